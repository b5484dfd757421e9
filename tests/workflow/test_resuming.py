"""A resumed check knows its model, from any folder, and takes a batch with nothing new."""

import os

import numpy as np
import pytest
import xarray as xr
from situations import printed, refusal, save
from velocities import model, pairs

import xrsst

pytestmark = pytest.mark.usefixtures("scratch")


def write_run(vx, years=(2018, 2021)):
    os.makedirs("run", exist_ok=True)
    for year in years:
        save(model(vx, times=[f"{year}-12-31"]), f"run/out_{year}.nc")


@pytest.fixture(params=["glob", "list", "folder"])
def monitored(request):
    save(pairs().head(time=12), "first.nc"), save(pairs().tail(time=12), "later.nc")
    write_run(100)
    given = {
        "glob": ["run/out_*.nc"],
        "list": ["run/out_2018.nc", "run/out_2021.nc"],
        "folder": ["run"],
    }
    printed("first.nc", *(w for f in given[request.param] for w in ("--model", f)), "-o", "r.nc")


def test_from_another_folder(monitored, monkeypatch):
    os.mkdir("elsewhere")
    monkeypatch.chdir("elsewhere")
    found = printed("../later.nc", "--resume", "../r.nc")
    assert (found["scenes"]["new"], found["caveats"]) == (12, [])


def test_the_same_files_may_be_named_in_another_way(monitored):
    assert printed("later.nc", "--model", "run/*.nc", "--resume", "r.nc")["caveats"] == []
    other = save(model(), "other.nc")
    assert "different --model" in refusal("later.nc", "--model", other, "--resume", "r.nc")


def test_a_run_that_was_redone_in_place_is_noticed_but_one_that_grew_is_not_doubted(monitored):
    write_run(100, [2022])
    assert printed("later.nc", "--resume", "r.nc", "-o", "grown.nc")["caveats"] == []
    write_run(20)
    found = printed("later.nc", "--resume", "r.nc")
    assert found["verdict"] == "unreliable" and "--model has changed" in found["caveats"][0]


@pytest.mark.parametrize("noise", [None, "gaussian"])
def test_a_lazy_model_is_known_by_its_values(noise):
    model().to_zarr("a.zarr"), model(20).to_zarr("b.zarr")
    first = xrsst.check(pairs(12), xr.open_zarr("a.zarr"), noise=noise).result
    later = pairs().tail(time=12)
    assert xrsst.check(later, xr.open_zarr("a.zarr"), resume=first).caveats == []
    assert xrsst.check(later, xr.open_zarr("b.zarr"), resume=first).verdict == "unreliable"


def test_numbers_are_the_same_however_they_are_written():
    first = xrsst.check(pairs().head(time=6), (100, 20), sigma=10).result
    assert xrsst.check(pairs(), "1e2,20.0", sigma="10", resume=first).result.n_obs == 19200


@pytest.mark.parametrize("noise", ["robust", "gaussian"])
@pytest.mark.parametrize("scene", [1, 2, [1, 2]])
def test_a_batch_that_was_seen_or_is_all_cloud_changes_nothing(scene, noise):
    data = pairs(3)
    data["vx"][2] = data["vy"][2] = np.nan
    first = printed(save(data.head(time=2)), "--model", "100,20", "--noise", noise, "-o", "r.nc")
    found = printed(save(data.isel(time=scene)), "--resume", "r.nc")
    assert (found["scenes"]["new"], found["log_e"]) == (0, first["log_e"])


def test_a_cloudy_batch_leaves_no_lasting_caveat():
    data, result = pairs(), None
    data["vx"][12:14] = data["vy"][12:14] = np.nan
    for part in (slice(12), slice(12, 14), slice(14, None)):
        findings = xrsst.check(data.isel(time=part), model(), resume=result)
        result = findings.result
    assert (findings.caveats, result.n_obs) == ([], 22 * 800)


def test_old_pairs_that_arrive_late_revise_no_bet():
    data = pairs(40, vx=125)
    first = xrsst.check(data.isel(time=slice(10, 30)), model()).result
    later = xrsst.check(data, model(), resume=first).result
    np.testing.assert_array_equal(later.log_e[:20], first.log_e)
    assert later.sizes["time"] == 40 and later.log_e[-1] > first.log_e[-1]
