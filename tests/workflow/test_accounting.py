"""Every observation is tested or counted, whatever the chunks, scheduler, batches or margin."""

import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from velocities import X0, Y0, model, outlines, pairs, stack

import xrsst
from xrsst.workflow import area


@pytest.fixture
def lazily(monkeypatch):
    """Small data then take the path of large ones."""
    monkeypatch.setattr(area, "SMALL", 0)


def gappy(make, seed):
    """With clouds, empty scenes, scenes without σ, and a model that has holes and rests in part."""
    rng = np.random.default_rng(seed)
    data, run = make(12, vx=100 + 40 * rng.random(), seed=seed), model()
    for name in ("vx", "vy"):
        data[name].values[rng.random(data[name].shape) < 0.1] = np.nan
        data[name].values[4 + rng.integers(4)] = np.nan
        data[f"{name}_error"] = data[f"{name}_error"].where(np.arange(12) != 4 + rng.integers(8))
        run[name].values[:, 16:] = 0
        run[name].values[tuple(rng.integers(2, 14, (2, 5)))] = np.nan
    return data, run


def widened(data, margin):
    steps = 100 * (np.arange(-margin, 20 + 2 * margin) + 0.5)
    wide = data.reindex(x=X0 + steps, y=Y0 + steps)
    return wide.assign_coords({axis: wide[axis].assign_attrs(data[axis].attrs) for axis in "xy"})


def assert_same(found, expected):
    assert (found.verdict, found.regions.attrs) == (expected.verdict, expected.regions.attrs)
    assert_allclose(found.result.log_e, expected.result.log_e, rtol=1e-7, atol=1e-9)
    for name in ("bias", "lower", "upper", "n_obs", "flagged"):
        assert_allclose(found.regions[name], expected.regions[name], rtol=1e-7, atol=1e-9)


@settings(max_examples=12)
@given(
    make=st.sampled_from([pairs, stack]),
    seed=st.integers(0, 1000),
    chunks=st.tuples(st.integers(3, 12), st.integers(9, 30), st.integers(9, 30)),
    scheduler=st.sampled_from(["threads", "synchronous"]),
    margin=st.integers(0, 9),
    masked=st.booleans(),
)
def test_the_findings_depend_on_the_observations_alone(
    lazily, make, seed, chunks, scheduler, margin, masked
):
    data, run = gappy(make, seed)
    mask = outlines(ice=(1, 2, 19, 17)) if masked else None
    whole = xrsst.check(data, run, mask=mask)

    inside = data.isel(x=slice(1, 19), y=slice(2, 17)) if masked else data
    tested = dict.fromkeys(("no_sigma", "no_model", "tested"), 0)
    for name in ("vx", "vy"):
        seen, has_sigma = inside[name].notnull(), inside[f"{name}_error"].notnull()
        has_model = run[name].notnull()
        tested["no_sigma"] += int((seen & ~has_sigma).sum())
        tested["no_model"] += int((seen & has_sigma & ~has_model).sum())
        tested["tested"] += int((seen & has_sigma & has_model).sum())
    account = whole.to_dict()["observations"]
    assert account["read"] == inside.vx.count() + inside.vy.count() == sum(tested.values())
    assert {**account["set_aside"], "tested": account["tested"]} == {
        reason: count for reason, count in tested.items() if count
    }
    assert account["tested"] == whole.result.n_obs == whole.regions.n_obs.sum()

    lazy = widened(data, margin).chunk(dict(zip(("time", "y", "x"), chunks, strict=True)))
    with dask.config.set(scheduler=scheduler):
        found = xrsst.check(lazy, run, mask=mask)
        assert_same(found, whole)
        assert found.to_dict()["observations"] == account
        first = xrsst.check(lazy.head(time=7), run, mask=mask)
        resumed = xrsst.check(lazy, run, mask=mask, resume=first.result)
    assert_same(resumed, whole)
    again = resumed.to_dict()["observations"]
    assert again["read"] == account["read"]
    assert again["set_aside"]["seen_before"] == first.result.n_obs


def test_an_empty_margin_does_not_make_the_stable_ground_too_small():
    data = stack(8, vx=4.0 * (abs(np.arange(20) - 9.5) < 5)[:, None], vy=0)
    areas = {
        "mask": outlines(a=(0, 5, 20, 15)),
        "stable": outlines(a=(0, 0, 20, 5), b=(0, 15, 20, 20)),
    }
    for margin in (0, 20):
        findings = xrsst.check(widened(data, margin), 0, **areas)
        assert (findings.verdict, findings.caveats) == ("rejected", [])


def test_ice_that_the_model_stops_later_is_tested():
    run = model(times=["2018-12-01", "2019-06-01", "2019-06-10", "2021-06-01"])
    run["vx"][2:, :, 12:] = run["vy"][2:, :, 12:] = 0
    findings = xrsst.check(pairs(), run, tolerance=10, regions=500)
    assert (findings.verdict, findings.regions.n_obs.sum()) == ("rejected", 2 * 24 * 400)


def test_ice_at_rest_that_was_cloudy_at_first_is_tested_on_resume():
    run, data = model(), pairs()
    run["vx"][:, 12:] = run["vy"][:, 12:] = 0
    data["vx"][:3, :, 12:] = data["vy"][:3, :, 12:] = np.nan
    first = xrsst.check(data.head(time=3), run, tolerance=10, regions=500)
    assert first.regions.component.values.tolist() == ["along", "across"]
    later = xrsst.check(data, run, resume=first.result)
    assert (later.verdict, later.regions.sizes["component"]) == ("rejected", 4)


def test_the_flow_is_found_when_the_model_starts_after_the_first_scene():
    findings = xrsst.check(pairs(), model(70, times=["2019-03-01", "2021-06-01"]), regions=1000)
    assert findings.regions.component.values.tolist() == ["along", "across"]
    assert findings.to_dict()["observations"]["set_aside"] == {"no_model": 2 * 2 * 400}


def test_one_pixel_at_rest_leaves_a_share_of_the_speed_as_it_is():
    speed = np.full((20, 20), 100.0)
    speed[0, 0] = 0
    data, run = stack(vx=1.12 * speed, vy=0, sigma=1), model(speed, 0)
    findings = xrsst.check(data, run, tolerance="10%", regions=1000)
    assert_allclose(findings.regions.tolerance.sel(component="along"), 10)
    assert findings.verdict == "rejected"


def test_a_component_without_any_sigma_is_named():
    data = pairs()
    findings = xrsst.check(data.assign(vx_error=data.vx_error.where(False)), model())
    assert "No error is stated for vx" in findings.caveats[0] and "in vy" in str(findings)


def test_observations_in_no_region_are_counted_and_not_held_against_the_tolerance():
    data = pairs(vx=100 + 100 * (np.arange(20) >= 10))
    findings = xrsst.check(data, model(), regions=outlines(a=(0, 0, 5, 5)), tolerance=5)
    assert findings.verdict == "not rejected"
    assert "18,000 of the 19,200 observations lie in no region" in findings.to_dict()["notes"][0]


def test_a_small_model_on_a_large_grid_gets_its_own_tiles(lazily):
    run = model().isel(x=slice(8), y=slice(8))
    found, cropped = (xrsst.check(d, run) for d in (pairs().chunk(), pairs().head(x=8, y=8)))
    assert_same(found, cropped)
    assert "was not read" in found.to_dict()["notes"][0]


def test_scenes_on_several_grids_make_one_test_and_are_ranked():
    grids = [pairs().head(time=12), pairs().isel(time=slice(12, None), x=slice(1, None, 2))]
    assert xrsst.check(grids, model(), bank="paper").result.rejected.dims == ()
    findings = xrsst.check(grids, {"a": model(), "b": model(90)})
    assert findings.ranking["rank"].values.tolist() == [1, 2]
    assert findings.ranking.n_obs == 2 * 12 * (400 + 200)


def test_the_end_of_a_year_keeps_that_years_mosaic_but_not_the_next_midnight():
    data = stack(4).assign_coords(
        time=np.array([f"{y}-07-01" for y in range(2018, 2022)], "M8[ns]")
    )
    assert xrsst.check(data, model(), dates="years", start=2019, end=2020).result.steps == 2
    instants = data.assign_coords(time=xr.date_range("2018", periods=4, freq="YS"))
    assert xrsst.check(instants, model(), dates="instants", end=2020).result.steps == 3
