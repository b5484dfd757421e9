import json
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from reference import cube, record

import xrsst
from xrsst.cli import main

DATA = Path(__file__).parents[2] / "data"
GLACIER = DATA / "glacier"
ON_ICE = ["--model", GLACIER / "model.nc", "--mask", GLACIER / "ice.geojson"]


@pytest.fixture
def check(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        assert main(["check", *map(str, arguments)]) == status
        out, err = capsys.readouterr()
        if status == 2:
            assert not out and err.count("xrsst: error:") == 1
            return err
        return json.loads(out) if "--json" in arguments else " ".join(out.split())

    return run


def test_the_verdict_matches_the_api_in_text_json_and_store(check):
    expected = xrsst.eprocess(xr.load_dataset(DATA / "poisson.nc"))
    text = check(DATA / "poisson.nc", "-o", "r.zarr", "--fail-on-reject", status=1)
    assert text.startswith("Rejected:") and f"at observation {int(expected.stop)} of 501" in text
    assert "cos(2πx)" in text and "95% interval" in text and "Morozov * does not reject" in text
    found = check(DATA / "poisson.nc", "--json", "-o", "r.nc")
    assert (found["rejected"], found["stop"], found["n_obs"]) == (True, expected.stop, 501)
    assert found["log_e"] == pytest.approx(expected.log_e[-1].item()) and not found["caveats"]
    for saved in (xr.open_zarr("r.zarr"), xr.load_dataset("r.nc")):
        xr.testing.assert_allclose(saved.log_e, expected.log_e)


def test_not_rejected_is_no_endorsement(check):
    record().to_zarr("noise.zarr")
    text = check("noise.zarr", "--fail-on-reject")
    assert text.startswith("Not rejected") and "may remain" in text
    assert not {"right", "correct", "passes", "accepted"} & set(text.split())
    assert check("noise.zarr", "--json")["stop"] is None


def test_many_runs_give_a_rate_and_a_median_stop(check):
    data = record(100, 30, signal=0.5)
    data.to_zarr("runs.zarr")
    expected, found = xrsst.eprocess(data), check("runs.zarr", "--json")
    assert found["detection_rate"] == expected.rejected.mean()
    assert found["median_stop"] == expected.stop.median()
    assert f"Rejected in {int(expected.rejected.sum())} of 30 runs" in check("runs.zarr")


def test_the_jacobian_flag_uses_the_stores(check):
    expected = xrsst.eprocess(xr.load_dataset(DATA / "icestream.nc"), jacobian="jacobian")
    found = check(DATA / "icestream.nc", "--jacobian", "--json")
    assert found["log_e"] == pytest.approx(expected.log_e[-1].item())
    assert found["patterns"][0]["pattern"] == "cos(5πx)"


def test_localised_names_a_place_in_the_datas_units(check):
    data = record(2000).assign_coords(x=lambda d: ("obs", 1000 * d.x.values))
    data["residual"] += 2 * np.exp(-0.5 * ((data.x - 312) / 28) ** 2)
    data.to_netcdf("bump.nc")
    assert "bump(x=312±28)" in check("bump.nc", "--bank", "localised")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.nc"], "does not exist"),
        (["broken.nc"], "broken.nc"),
        (["empty.nc"], "no valid observation"),
        (["infinite.nc"], "infinite"),
        (["bare.nc"], "--sigma"),
        (["good.nc", "--var", "misfit"], "misfit"),
        (["good.nc", "--sigma", "-1"], "positive"),
        (["good.nc", "--alpha", "2"], "between 0 and 1"),
        (["good.nc", "--jacobian"], "jacobian"),
        (["good.nc", "--noise", "correlated"], "--stable"),
        (["good.nc", "--noise", "symmetric"], "stack"),
        (["good.nc", "-o", "bare.nc"], "--overwrite"),
        (["good.nc", "-o", "good.nc", "--overwrite"], "already an input"),
        (["good.nc", "--resume", "bare.nc"], "xrsst.eprocess returned"),
        (["good.nc", "--resume", "absent.zarr"], "does not exist"),
    ],
)
def test_bad_input_is_one_message_and_loses_nothing(check, tmp_path, arguments, message):
    record().to_netcdf("good.nc")
    record(gaps=1).to_netcdf("empty.nc")
    record().drop_vars("sigma").to_netcdf("bare.nc")
    record(signal=np.inf).to_netcdf("infinite.nc")
    Path("broken.nc").write_text("not NetCDF")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert message in check(*arguments, status=2)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_satellite_noise_is_not_taken_for_an_error_of_the_model(check):
    on_rock = [GLACIER / "velocity.nc", "--model", 0, "--mask", GLACIER / "rock.geojson"]
    found = check(*on_rock, "--json")
    assert (found["verdict"], found["caveats"], found["scenes"]["kept"]) == ("not rejected", [], 38)
    found = check(*on_rock, "--noise", "gaussian", "--json")
    assert found["rejected"] and "--noise correlated" in found["caveats"][0]
    assert check(*on_rock, "--noise", "gaussian").startswith("Unreliable")
    for null in (["--noise", "symmetric"], ["--stable", GLACIER / "rock.geojson"]):
        assert not check(*on_rock, *null, "--json")["rejected"]
        found = check(GLACIER / "velocity.nc", *ON_ICE, *null, "--json")
        assert found["rejected"] and not found["caveats"]
        assert found["patterns"][0]["lower"] is None


def test_an_understated_sigma_names_its_mend(check):
    record(2000).to_netcdf("noise.nc")
    assert "--noise unknown-scale" in check("noise.nc", "--sigma", 0.6)
    found = check("noise.nc", "--sigma", 0.6, "--noise", "unknown-scale", "--json")
    assert not found["rejected"] and not found["caveats"]


def test_too_few_filled_scenes_are_said_beside_the_verdict(check):
    data = cube(9, signal=9)
    data["residual"][4:] = np.nan
    data.to_netcdf("few.nc")
    assert "never reject" in check("few.nc", "--noise", "symmetric", "--json")["caveats"][0]


def grown(source, dim, lengths):
    with xr.open_dataset(source, decode_cf=False) as whole:
        for length in lengths:
            whole.isel({dim: slice(length)}).drop_encoding().to_netcdf(f"{length}.nc")
            yield f"{length}.nc"


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "options", [[], ["--noise", "gaussian", "--keep-all"], ["--stable", GLACIER / "rock.geojson"]]
)
def test_monitoring_takes_each_scene_once(check, options):
    first, *later = grown(GLACIER / "velocity.nc", "mid_date", (15, 27, 40))
    steps = check(first, *ON_ICE, *options, "--alpha", 0.01, "-o", "r.zarr", "--json")["steps"]
    for file in later:
        found = check(file, *ON_ICE, *options, "--resume", "r.zarr", "--json")
        assert found["scenes"]["new"] == found["steps"] - steps
        steps = found["steps"]
    whole = check(later[-1], *ON_ICE, *options, "--json")
    assert found["alpha"] == 0.01
    if "--stable" in options:  # The first 28 pairs came first, and have taken all the images.
        assert steps == 28
    else:
        assert found["n_obs"] == whole["n_obs"]
    if "--keep-all" in options:  # The robust test's bets depend on the order of arrival.
        assert found["log_e"] == pytest.approx(whole["log_e"], rel=1e-9)

    before = contents("r.zarr")
    again = check(later[-1], *ON_ICE, *options, "--resume", "r.zarr", "--json")
    assert again["scenes"]["new"] == 0 and again["caveats"] == found["caveats"]
    assert again["log_e"] == found["log_e"] and contents("r.zarr") == before
    assert "different bank" in check(
        file, *ON_ICE, *options, "--resume", "r.zarr", "--bank", "paper", status=2
    )


def test_monitoring_a_plain_residual_cube(check):
    data = cube(6, signal=0.2)
    data.isel(time=[0, 2, 5]).to_netcdf("early.nc")
    data.to_netcdf("all.nc")
    check("early.nc", "-o", "r.nc")
    assert "3 new scenes" in check("all.nc", "--resume", "r.nc")
    assert xr.load_dataset("r.nc").log_e[-1] == pytest.approx(xrsst.eprocess(data).log_e[-1].item())


@pytest.mark.parametrize("name", ["r.zarr", "r.nc"])
def test_a_kill_in_mid_write_leaves_the_earlier_result_whole(check, tmp_path, name):
    cube().head(time=3).to_netcdf("early.nc")
    cube().to_netcdf("all.nc")
    earlier = check("early.nc", "-o", name, "--json")
    killed_after_one_variable = """
import os, signal, sys
from xarray.backends.common import ArrayWriter
from xrsst.cli import main
add = ArrayWriter.add
ArrayWriter.add = lambda *a, **k: (add(*a, **k), os.kill(os.getpid(), signal.SIGKILL))
main(sys.argv[1:])
"""
    command = [sys.executable, "-c", killed_after_one_variable, "check", "all.nc", "--resume", name]
    assert subprocess.run(command).returncode == -signal.SIGKILL
    (draft,) = tmp_path.glob(".*partial*/draft")
    assert "error" in check("all.nc", "--resume", draft, status=2)
    assert check("early.nc", "--resume", name, "--json")["log_e"] == earlier["log_e"]


def test_a_scheduler_gives_the_local_answer(check, cluster):
    arguments = [GLACIER / "velocity.nc", *ON_ICE, "--stable", GLACIER / "rock.geojson", "--json"]
    found = check(*arguments, "--scheduler", cluster.scheduler_address, "-o", "r.zarr")
    assert found["log_e"] == pytest.approx(check(*arguments)["log_e"], rel=1e-7)


def test_greenland(check, real_data):
    folder = real_data / "greenland"
    found = check(
        folder / "test_vel_g9000m.nc",
        *("--model", folder / "velsurf_mag_gris_g9000m_id_0_0_50.nc", "--var", "velsurf_mag"),
        *("--sigma", "velsurf_mag_error", "--bank", "paper", "--noise", "gaussian", "--json"),
    )
    assert found["n_obs"] == 19_926 and found["log_e"] > 1e6
    # Over the ice's extent, plain sums give these two the largest Σpz/√Σp²: -2,483 and 2,141.
    assert [each["pattern"] for each in found["patterns"][:2]] == ["cos(4πx)", "sin(πx)"]


def test_the_real_its_live_cube_in_three_batches(check, real_data):
    source = real_data / "its_live" / "cube_2019.zarr"
    mean = xrsst.open_velocity(source)[["vx", "vy"]].mean("time", keep_attrs=True).fillna(0)
    model = mean.sortby("y").coarsen(x=3, y=3, boundary="trim").mean(keep_attrs=True)
    model.to_netcdf("model.nc")
    whole = check(source, "--model", "model.nc", "--json")
    for number, file in enumerate(grown(source, "mid_date", (400, 800, 1141))):
        found = check(
            file, "--model", "model.nc", "--resume" if number else "-o", "r.zarr", "--json"
        )
    assert found["n_obs"] == whole["n_obs"] > 10_000
    along = found["regions"]["overall"][0]
    assert along["lower"] < whole["regions"]["overall"][0]["bias"] < along["upper"]


def test_a_resumed_check_keeps_its_model_mask_and_sigma(check):
    first, second = grown(GLACIER / "velocity.nc", "mid_date", (20, 40))
    Path("model.nc").write_bytes((GLACIER / "model.nc").read_bytes())
    inputs = ["--model", "model.nc", "--mask", GLACIER / "ice.geojson", "--noise", "symmetric"]
    check(first, *inputs, "-o", "r.nc")
    for flag, value in (("--model", 50), ("--sigma", 1), ("--mask", GLACIER / "rock.geojson")):
        assert f"different {flag}" in check(second, flag, value, "--resume", "r.nc", status=2)
    found = check(second, "--resume", "r.nc", "--json")
    assert found["scenes"]["new"] == 8 and not found["caveats"]
    assert "0 new scenes" in check(second, *ON_ICE, "--resume", "r.nc")  # a copy is the same model
    xr.load_dataset(GLACIER / "model.nc").assign_attrs(title="refitted").to_netcdf("new.nc")
    Path("new.nc").replace("model.nc")
    assert "--model has changed" in check(second, "--resume", "r.nc")


def test_a_table_that_grows_adds_its_new_rows_only(check):
    speeds = np.random.default_rng(0).standard_normal((300, 2))
    rows = [
        f"{100 * (i % 30)},{70 * (i % 7)},2020-01-{1 + i // 30:02},{vx:.3f},{vy:.3f}\n"
        for i, (vx, vy) in enumerate(speeds)
    ]
    for name, count in (("part.csv", 135), ("all.csv", 300)):
        Path(name).write_text("x,y,time,vx (m/yr),vy (m/yr)\n" + "".join(rows[:count]))
    check("part.csv", "--model", 0, "--sigma", 1, "--keep-all", "-o", "r.nc")
    assert "165 new observations" in check("all.csv", "--keep-all", "--resume", "r.nc")
    assert xr.load_dataset("r.nc").n_obs == 600
    assert "0 new observations" in check("all.csv", "--keep-all", "--resume", "r.nc")


def test_it_says_once_that_it_is_compiling(monkeypatch, capsys):
    import numba

    from xrsst.workflow import run as workflow

    def compiling(settings, run=workflow.run):
        assert numba.njit(lambda x: x + 1)(1) == numba.njit(lambda x: 2 * x)(1)
        return run(settings)

    command = ["check", str(Path(__file__).parents[2] / "data" / "poisson.nc")]
    for expected in (None, 0, 1):
        assert main(command) == 0
        said = capsys.readouterr().err.count("compiling")
        assert expected is None or said == expected
        if expected == 0:
            monkeypatch.setattr(workflow, "run", compiling)
