"""What a release stored must keep opening and resuming. Never remake these fixtures.

They are synthetic. simulation-1.zarr is `xrsst simulate poisson --runs 2 --elements 100`, and
result-1.nc is `eprocess` of its first 60 observations, with `jacobian="jacobian"`. format_1.py,
format_2.py, rankings_and_fits.py and released_checks.py describe the others.
"""

import json
import shutil
from pathlib import Path

import format_1
import format_2
import pytest
import rankings_and_fits
import released_checks
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import xrsst
from xrsst.cli import main

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.fixture
def simulation():
    return xr.open_zarr(FIXTURES / "simulation-1.zarr").load()


@pytest.fixture
def result():
    return xr.load_dataset(FIXTURES / "result-1.nc")


def test_a_format_1_simulation_opens_whole(simulation, capsys):
    assert (simulation.xrsst_kind, simulation.xrsst_format) == ("simulation", 1)
    assert all(array.notnull().all() for array in simulation.values())
    assert_allclose(simulation.residual, simulation.observed - simulation.modelled)
    assert main(["check", str(FIXTURES / "simulation-1.zarr"), "--jacobian"]) == 0
    assert "of 2 runs" in capsys.readouterr().out


def test_a_format_1_result_is_attributed_and_resumed(simulation, result):
    assert (result.xrsst_kind, result.xrsst_format) == ("result", 1)
    again = xrsst.eprocess(simulation.head(obs=60), jacobian="jacobian")
    xr.testing.assert_allclose(xrsst.attribute(result), xrsst.attribute(again))
    resumed = xrsst.eprocess(simulation.tail(obs=41), jacobian="jacobian", resume=result)
    whole = xrsst.eprocess(simulation, jacobian="jacobian")
    for name in ("log_e", "log_wealth", "stop", "n_obs"):
        assert_allclose(resumed[name], whole[name], atol=1e-8)
    with pytest.raises(ValueError, match="already seen"):
        xrsst.eprocess(simulation, jacobian="jacobian", resume=result)


@pytest.mark.parametrize("name", format_1.runs())
def test_every_kind_of_format_1_result_opens_resumes_and_plots(name):
    data, dim, steps, options = format_1.runs()[name]
    saved = xr.load_dataset(format_1.FOLDER / f"{name}.nc")
    assert saved.xrsst_format == 1
    if name == "fitted-covariance":
        options = {"noise": xrsst.noise.Correlated.from_result(saved)}

    def tested(part, **more):
        result = xrsst.eprocess(part, **options, **more)
        return xrsst.combine(result, "component") if name == "combined" and not more else result

    xr.testing.assert_allclose(
        xrsst.attribute(saved), xrsst.attribute(tested(data.head({dim: steps}))), 1e-6, 1e-9
    )
    resumed, whole = tested(data.isel({dim: slice(steps, None)}), resume=saved), tested(data)
    for variable in ("log_e", "log_wealth", "stop", "n_obs", "basis_estimate", "basis_margin"):
        assert_allclose(resumed[variable], whole[variable], 1e-6, 1e-8)
    for known in (saved, resumed):
        with pytest.raises(ValueError, match="already seen"):
            tested(data.head({dim: 6}), resume=known)
    panels = saved.sst.plot.summary(fig=Figure()).subfigs
    assert_allclose(panels[0].axes[0].lines[0].get_ydata(), saved.log_e)
    assert len(panels) == 3


def printed(capsys, *arguments):
    assert main(["check", *arguments, "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_a_format_1_result_of_the_command_resumes_and_reports(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.unpack_archive(format_1.FOLDER / "check.zip", "check.zarr")
    file, *model = format_1.monitored(12)
    found = printed(capsys, file, "--resume", "check.zarr", "--report", "page.html")
    whole = printed(capsys, file, *model, "--noise", "gaussian")
    assert (found["scenes"]["new"], found["n_obs"]) == (4, whole["n_obs"])
    assert found["log_e"] == pytest.approx(whole["log_e"], rel=1e-9)
    assert "<img" in Path("page.html").read_text(encoding="utf-8")


def assert_holds(found, pinned, where):
    """Everything that was printed then is printed now. Keys and remarks may be added."""
    if isinstance(pinned, dict):
        for key, value in pinned.items():
            assert_holds(found[key], value, f"{where}.{key}")
    elif where.endswith(".notes"):
        assert set(pinned) <= set(found), where
    elif isinstance(pinned, list):
        assert len(found) == len(pinned), where
        for new, old in zip(found, pinned, strict=True):
            assert_holds(new, old, where)
    elif isinstance(pinned, float):
        assert found == pytest.approx(pinned, rel=1e-6, abs=1e-9), where
    elif not where.endswith(".xrsst"):
        here = f"{Path.cwd()}/"
        assert (found.replace(here, "") if isinstance(found, str) else found) == pinned, where


def assert_has_keys(found, pinned, where):
    if isinstance(pinned, dict):
        for key, value in pinned.items():
            assert_has_keys(found[key], value, f"{where}.{key}")
    elif isinstance(pinned, list) and pinned and found:
        assert_has_keys(found[0], pinned[0], where)
    elif where.endswith(".verdict"):
        assert found == pinned, where


def test_the_json_of_the_manuals_commands_only_grows(tmp_path, monkeypatch, capsys):
    shutil.copytree(FIXTURES.parents[1] / "data", tmp_path / "data")
    monkeypatch.chdir(tmp_path)
    pinned = json.loads((format_1.FOLDER / "commands.json").read_text(encoding="utf-8"))
    for name, words in format_1.COMMANDS.items():
        found = printed(capsys, *words.split())
        # Of image pairs, the more informative ones are now taken, and so the numbers differ.
        (assert_has_keys if "glacier" in words else assert_holds)(found, pinned[name], name)


@pytest.fixture(scope="module")
def second(tmp_path_factory):
    folder = tmp_path_factory.mktemp("format-2")
    shutil.unpack_archive(format_2.ARCHIVE, folder)
    return folder


@pytest.mark.parametrize("name", format_2.runs())
def test_format_2_results_and_format_1_tables_open_and_resume(second, name):
    data, dim, steps, test = format_2.runs()[name]
    saved = xr.load_dataset(second / f"{name}.nc")
    table = name.startswith("regions")
    assert (saved.xrsst_kind, saved.xrsst_format) == (("regions", 1) if table else ("result", 2))
    resumed, whole = test(data.isel({dim: slice(steps, None)}), resume=saved), test(data)
    own = ("bias", "lower", "upper", "rmse") if table else ("log_wealth", "stop", "basis_estimate")
    for variable in ("log_e", "n_obs", *own):
        assert_allclose(resumed[variable], whole[variable], 1e-6, 1e-8)
    with pytest.raises(xrsst.InputError, match="already"):
        test(data.head({dim: 6}), resume=saved).compute()


def test_a_format_2_result_of_the_command_resumes_with_its_regions(second, monkeypatch, capsys):
    monkeypatch.chdir(second)
    file, *model = format_1.monitored(12)
    found = printed(capsys, file, "--resume", "check.zarr")
    whole = printed(capsys, file, *model, *format_2.CHECK, "--noise", "gaussian")
    assert found["scenes"]["new"] == 4
    for key in ("log_e", "n_obs", "verdict", "regions"):
        assert_holds(found[key], whole[key], key)


def test_rankings_and_fits_open_and_resume(tmp_path, monkeypatch, capsys):
    made = rankings_and_fits
    shutil.unpack_archive(made.ARCHIVE, tmp_path)
    monkeypatch.chdir(tmp_path)
    ranking = xr.load_dataset("ranking.nc")
    assert (ranking.xrsst_kind, ranking.xrsst_format) == ("ranking", 1)
    xr.testing.assert_allclose(made.ranking()[list(ranking)], ranking)
    kept, out = ranking.sst.plot(ax=Figure().add_subplot())
    assert (len(kept.get_xdata()), len(out.get_xdata())) == (2, 1)

    resumed = made.refitted(slice(120, None), [1.0, -1.0], resume=xr.load_dataset("refitted.nc"))
    assert_allclose(resumed.log_e, made.refitted(slice(None), [0.1, 0.2]).log_e, atol=1e-8)
    amplitudes = (
        xrsst.attribute(r) for r in (xr.load_dataset("regularised.nc"), made.regularised())
    )
    xr.testing.assert_allclose(*amplitudes)

    file, *model = format_1.monitored(12)
    found = printed(capsys, file, "--resume", "check.zarr")
    assert found["settings"]["model_metres"] == "ground"
    assert_holds(found["log_e"], printed(capsys, file, *model, *made.MEASURES)["log_e"], "log_e")


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    shutil.unpack_archive(released_checks.ARCHIVE, folder)
    return folder


@pytest.mark.parametrize("name", released_checks.checks())
def test_a_check_resumes_under_the_defaults_that_it_began_with(released, name):
    data, _, options = released_checks.checks()[name]
    model, expected = released_checks.model(3), xr.load_dataset(released / f"{name}-resumed.nc")
    findings = xrsst.check(data, model, resume=released / f"{name}.nc", **options)
    assert_allclose(findings.result.log_e, expected.trajectory, atol=1e-8)
    regions = findings.regions.sel(component=expected.component, region=expected.region)
    assert_allclose(regions.n_obs, expected.n_obs)
    if findings.to_dict()["fallback"] is None and name != "onset":
        assert_allclose(regions.bias, expected.bias, atol=1e-8)
        assert_allclose(regions.log_e, expected.log_e, atol=1e-8)
    again = xrsst.check(data, model, resume=findings.result, **options)
    assert (again.to_dict()["scenes"]["new"], again.verdict) == (0, findings.verdict)


def test_a_released_table_of_regions_resumes_and_rankings_are_the_same(released):
    saved, expected = (xr.load_dataset(released / f"regions{n}.nc") for n in ("", "-resumed"))
    resumed = released_checks.regions(released_checks.pairs().tail(time=6), resume=saved)
    for name in ("bias", "log_e", "flagged"):
        assert_allclose(resumed[name], expected[name], atol=1e-8)
    for name in ("Gaussian", "AnyCorrelation", "Symmetric"):
        ranking = xr.load_dataset(released / f"ranking-{name}.nc")
        anew = xrsst.rank(released_checks.runs(), noise=getattr(xrsst.noise, name)())
        xr.testing.assert_allclose(anew[list(ranking)], ranking)
