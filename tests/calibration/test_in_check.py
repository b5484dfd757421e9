import json

import numpy as np
import pytest
import xarray as xr

import xrsst
from xrsst.cli import main


@pytest.fixture
def files(glacier, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = glacier.ensemble(factor=1 + glacier.bump)
    error = xr.full_like(data["observed"], 2.0)
    xr.Dataset({"v": data["observed"], "v_error": error}).to_netcdf("observed.nc")
    data["modelled"].to_dataset(name="velsurf_mag").to_netcdf("runs.nc")
    glacier.table[::-1].to_csv("parameters.csv")
    return data


def test_the_command_leads_with_the_answer_that_calibrate_gives(glacier, files, capsys):
    given = "check observed.nc --model runs.nc --parameters parameters.csv --regions 5000"
    assert main([*given.split(), "--report", "page.html", "--calibration", "saved.nc"]) == 0
    text = capsys.readouterr().out
    assert text.startswith("Within the sampled ranges, no values of the 3 parameters fit")
    assert text.index("What remains?") < text.index("Which run is best?")
    with open("page.html", encoding="utf-8") as file:
        page = file.read()
    assert page.index("no values of the 3") < page.index("<img") < page.index("fits best")
    assert all(f'alt="{name}"' in page for name in ("Ranges", "Trade-offs", "Sensitivities"))
    direct = xrsst.calibrate(files, glacier.table, regions=5000)
    saved = xr.load_dataset("saved.nc")
    for name in ("estimate", "remaining", "weight"):
        np.testing.assert_allclose(saved[name], direct[name], rtol=0.05, atol=0.02)


def test_a_failed_run_is_left_out_of_the_ranking_too(files):
    runs = xr.load_dataset("runs.nc")
    runs["velsurf_mag"][2] = np.nan
    findings = xrsst.check("observed.nc", runs, parameters="parameters.csv")
    assert "r2" not in findings.ranking["model"] and findings.ranking["n_obs"] == 400
    facts = json.loads(json.dumps(findings.to_dict(), allow_nan=False))["calibration"]
    assert facts["weights"]["r2"] == 0 and facts["rejected"]
    assert "as a failed run does: r2" in facts["caveats"][0]
    assert "What should I change?" in findings._repr_html_()


@pytest.mark.parametrize("call", ["calibrate", "check"])
def test_each_block_is_read_once(glacier, call, monkeypatch):
    monkeypatch.setattr("xrsst.workflow.area.SMALL", 0)
    data = glacier.ensemble()[["residual", "sigma"]].chunk(x=10).assign_attrs(members="model")
    reads = []

    def counted(block, block_id=None):
        reads.append(block_id)
        return block

    lazy = data["residual"].data
    data["residual"].data = lazy.map_blocks(counted, meta=np.empty((0, 0, 0)))
    getattr(xrsst, call)(data, parameters=glacier.table, regions=5000)
    assert sorted(reads) == [(0, 0, 0), (0, 0, 1)]


def test_parameters_need_several_runs(files):
    with pytest.raises(xrsst.InputError, match="--parameters needs several runs"):
        xrsst.check("observed.nc", 100, parameters="parameters.csv")
