import copy
import sys

import pandas as pd
import pytest

from xrsst import cli
from xrsst.cli import _reproduce
from xrsst.paper import _published, _runs


@pytest.fixture
def reproduce(monkeypatch, capsys, tmp_path):
    monkeypatch.setattr(cli, "_COMMANDS", (_reproduce,))

    def call(*arguments):
        status = cli.main(["reproduce", *arguments, "-o", str(tmp_path / "out")])
        return status, *capsys.readouterr()

    return call


def test_it_writes_tables_and_figures_and_prints_the_comparison(reproduce, tmp_path):
    status, out, err = reproduce("calibration", "quantities")
    assert status == 0
    assert "eprocess: type I 0.0050 0.005 digit match" in " ".join(out.split())
    assert "*0.0057" in out
    assert "cut off" in out
    assert "[2/2" in err
    assert "[2/2" not in out
    folder = tmp_path / "out"
    assert len(list(folder.iterdir())) == 6
    assert (folder / "calibration-figure-2.png").read_bytes().startswith(b"\x89PNG")
    table = pd.read_csv(folder / "calibration-table-11.csv", index_col="row")
    assert table.loc["bonferroni", "type I"] == 0.085
    assert pd.read_csv(folder / "calibration-comparison.csv")["matches"].all()


def test_published_values_are_only_compared_with(reproduce, tmp_path, monkeypatch):
    reproduce("ordering")
    table = (tmp_path / "out/ordering-table-10.csv").read_text()
    altered = copy.deepcopy(_published.published())
    altered["ordering"]["table-10"]["rows"]["linear 1"] = "1.00 0.90 79.0 1.00 0.87 51.0"
    monkeypatch.setattr(_published, "published", lambda: altered)
    _, out, _ = reproduce("ordering", "--overwrite")
    assert out.count("DIFFERS") == 1
    assert (tmp_path / "out/ordering-table-10.csv").read_text() == table


def test_an_existing_file_stops_it_before_any_work(reproduce, tmp_path):
    (tmp_path / "out").mkdir()
    kept = tmp_path / "out/ordering-table-10.csv"
    kept.write_text("mine")
    status, _, err = reproduce("quantities", "ordering")
    assert status == 2
    assert "--overwrite" in err
    assert list(kept.parent.iterdir()) == [kept]
    assert reproduce("quantities")[0] == 0
    assert kept.read_text() == "mine"


def test_an_unknown_name_lists_the_known_ones(reproduce, tmp_path):
    status, _, err = reproduce("stoks")
    assert status == 2
    assert "stokes" in err
    assert not (tmp_path / "out").exists()


def test_the_output_must_be_a_folder(reproduce, tmp_path):
    (tmp_path / "out").write_text("mine")
    status, _, err = reproduce("quantities")
    assert status == 2
    assert "is a file" in err


def test_a_missing_extra_is_named_before_any_work(reproduce, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    status, _, err = reproduce("quantities", "geometry")
    assert status == 2
    assert "'plot' extra" in err
    assert not (tmp_path / "out").exists()


@pytest.mark.filterwarnings("always::xrsst.ReliabilityWarning")
def test_the_study_that_misstates_sigma_on_purpose_prints_no_warning(reproduce):
    status, _, err = reproduce("sigma")
    assert status == 0 and "warning" not in err


@pytest.mark.filterwarnings("always::xrsst.ReliabilityWarning")
@pytest.mark.parametrize("name", ["ordering", "sigma"])
def test_noise_that_is_wrong_by_mistake_is_warned_of(reproduce, monkeypatch, name):
    sound = _runs.Case.runs

    def too_noisy(case, noise, **options):
        return sound(case, 3 * noise, **options)

    monkeypatch.setattr(_runs.Case, "runs", too_noisy)
    status, _, err = reproduce(name)
    assert status == 0
    assert "σ is too small" in err
