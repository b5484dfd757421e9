import json
import shlex
import subprocess
import sys
import time

import pytest
import xarray as xr

from xrsst.cli import main
from xrsst.models import IceStream, Poisson, simulate

ICE = ["icestream", "--cells", "24", "2"]


def test_the_default_is_the_papers_misspecified_case(tmp_path, capsys):
    assert main(["simulate", "poisson", "-o", str(tmp_path / "runs.zarr")]) == 0
    assert "theta = (3.837, -1.799)" in capsys.readouterr().out
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "runs.zarr"), simulate(Poisson(), runs=100))


def test_the_command_that_it_suggests_can_be_pasted(tmp_path, capsys):
    store = str(tmp_path / "my runs.nc")
    assert main(["simulate", "poisson", "--runs", "1", "-o", store]) == 0
    suggested = capsys.readouterr().out.splitlines()[-1].partition(": ")[2]
    assert shlex.split(suggested) == ["xrsst", "check", store]


def test_options_reach_the_experiment(tmp_path):
    options = "--runs 2 --seed 3 --cells 10 2 --walls no-slip --parameters 4 --sigma 0.002 --refit"
    assert main(["simulate", "stokes", "-o", str(tmp_path / "runs.nc"), *options.split()]) == 0
    data = xr.load_dataset(tmp_path / "runs.nc")
    assert data.theta.shape == (2, 4)
    assert (data.sigma, data.attrs["seed"]) == (0.002, 3)
    assert data.fitted_vx.shape == (2, 5, 21)
    assert json.loads(data.attrs["settings"])["model"]["walls"] == "no-slip"


@pytest.mark.parametrize("where", ["--workers", "--scheduler"])
def test_other_processes_write_the_same_runs(where, request, tmp_path):
    value = "2" if where == "--workers" else request.getfixturevalue("cluster").scheduler_address
    store = str(tmp_path / "runs.zarr")
    assert main(["simulate", *ICE, "--runs", "12", "-o", store, where, value]) == 0
    expected = simulate(IceStream(cells=(24, 2)), runs=12)
    xr.testing.assert_allclose(xr.open_zarr(store).compute(), expected, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["poisson", "--runs", "0"], "runs"),
        (["poisson", "--strength", "3"], "between 0 and 1"),
        (["poisson", "--sigma", "-1"], "positive"),
        (["poisson", "--workers", "0"], "--workers"),
        (["icestream", "--backend", "icepack"], "icepack.github.io"),
    ],
)
def test_bad_input_is_one_message(arguments, message, tmp_path, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "icepack", None)
    assert main(["simulate", *arguments, "-o", str(tmp_path / "runs.zarr")]) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_a_killed_job_leaves_no_store(tmp_path):
    store = tmp_path / "runs.zarr"
    command = [sys.executable, "-m", "xrsst", "simulate", *ICE, "--runs", "2000", "-o", store]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as job:
        while job.poll() is None and not list(tmp_path.glob("*/draft/residual")):
            time.sleep(0.1)
        assert job.poll() is None
        job.kill()
    assert not store.exists()
