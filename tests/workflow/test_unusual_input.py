"""Ordinary data of less usual shapes and dates, and noise that is wrong only here and there."""

import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter
from situations import grid, lagged, months, refusal, rng, save

from xrsst import InputError, ReliabilityWarning, by_region, check, eprocess

pytestmark = pytest.mark.usefixtures("scratch")


def series(values, time=None):
    time = months(len(values)) if time is None else time
    return xr.Dataset({"residual": ("time", values), "sigma": 1.0}, {"time": time})


def stations(values):
    places = {"x": ("obs", np.linspace(0, 900, values.shape[1])), "time": months(len(values))}
    return xr.Dataset({"residual": (("time", "obs"), values), "sigma": 1.0}, places)


def test_points_of_one_day_are_rejected_on_that_day():
    day = stations(rng().normal(size=(3, 60)) + 1).isel(time=1)
    assert check(day).to_dict()["first_rejected"] == "2019-02-01"


def test_a_tolerance_may_be_a_field():
    data = grid(rng().normal(size=(20, 8, 8)) + 3)
    field = xr.full_like(data.residual.isel(time=0, drop=True), 1)
    verdicts = [check(data, tolerance=size * field).to_dict()["verdict"] for size in (1, 4)]
    assert verdicts == ["rejected", "not rejected"]


def test_an_empty_stack_tests_nothing():
    data = grid(np.zeros((0, 8, 8)))
    assert eprocess(data).n_obs == 0
    assert not by_region(data, 400).n_obs.any()
    assert "no valid observation" in refusal(save(data))


def test_a_table_without_observations_says_so_when_plotted():
    with pytest.raises(InputError, match="nothing to draw"):
        by_region(grid(np.full((3, 8, 8), np.nan)), 400).sst.plot(ax=Figure().add_subplot())


@pytest.mark.parametrize(("year", "calendar"), [("0001", "noleap"), ("2019", "360_day")])
def test_a_models_calendar_dates_the_onset_and_is_drawn(year, calendar):
    time = xr.date_range(year, periods=30, freq="ME", calendar=calendar, use_cftime=True)
    data = grid(rng().normal(size=(30, 8, 8)) + 2 * (np.arange(30) >= 13)[:, None, None], time=time)
    assert eprocess(data, onset=True).onset.item() == time[13]
    found = check(data, onset=True)
    assert found.to_dict()["onset"] == time[13].isoformat()[:10]
    found.to_html("page.html")
    assert "The residual by date" in Path("page.html").read_text(encoding="utf-8")
    assert by_region(data.chunk(time=7), 400, onset=True).compute().flagged.all()
    assert check(data, onset=True, regions=400).result.to_netcdf("result.nc") is None
    assert check(data, resume="result.nc").to_dict()["onset"] == found.to_dict()["onset"]


def test_dates_may_have_a_time_zone():
    data = grid(rng().normal(size=(6, 8, 8)))
    with warnings.catch_warnings(action="error"):
        zoned = eprocess(data.assign_coords(time=months(6).tz_localize("UTC")))
    assert_allclose(zoned.log_e, eprocess(data).log_e)


def test_onsets_of_stations_resume_date_by_date():
    data, result = stations(rng().normal(size=(12, 30)) + (np.arange(12) >= 8)[:, None]), None
    for scene in range(12):
        result = eprocess(data.isel(time=scene), onset=True, resume=result)
    whole = eprocess(data, onset=True)
    assert_allclose(result.log_e, whole.log_e)
    assert result.onset == whole.onset == data.time[8]


def test_check_takes_scenes_by_date_for_an_onset():
    data = series(rng().normal(size=60) + 5 * (np.arange(60) >= 40))
    found = check(data.isel(time=slice(None, None, -1)), onset=True).to_dict()
    assert found["onset"] == "2022-05-01"


def test_eprocess_warns_that_it_drops_the_regions_of_a_check():
    data = grid(rng().normal(size=(8, 8, 8)))
    with pytest.warns(ReliabilityWarning, match="neither its regions"):
        eprocess(data.tail(time=3), resume=check(data.head(time=5), tolerance=0.1).result)


def test_a_tolerance_is_not_said_to_cover_a_season():
    data = series(rng().normal(size=60) + 3 * np.cos(2 * np.pi * np.arange(60) / 12))
    assert "not to a season" in " ".join(str(check(data, bank="seasonal", tolerance=1)).split())


def false_matches(random):
    values = random.normal(size=(10, 20, 20))
    values[4, 1:4, 1:4] += 60
    return values


def smooth_and_understated(random):
    values = gaussian_filter(random.normal(size=(10, 30, 30)), (0, 5, 5), mode="wrap")
    return 3 * values / values.std()


@pytest.mark.parametrize("onset", [False, True])
def test_one_patch_of_false_matches_makes_no_confident_flag(onset):
    for seed in range(4):
        data = grid(false_matches(rng(seed)))
        with pytest.warns(ReliabilityWarning, match="only through a few scenes"):
            table = by_region(data, 500, onset=onset)
        assert table.flagged.any() and not table.reliable
        for noise, verdict in ((None, "not rejected"), ("any-correlation", "unreliable")):
            found = check(data, tolerance=0, regions=500, onset=onset, noise=noise).to_dict()
            assert found["verdict"] == verdict and not found["regions"]["flagged"]


def test_lazy_labels_may_have_other_chunks_than_the_values():
    data = grid(rng().normal(size=(12, 8, 8)))
    lazy = data.chunk(time=5).assign_coords(orbit=xr.Variable("time", np.arange(12)).chunk())
    xr.testing.assert_allclose(check(lazy, regions=400).regions.bias, by_region(data, 400).bias)
    xr.testing.assert_allclose(by_region(lazy, 400).bias, by_region(data, 400).bias)


def test_a_table_that_comes_back_in_parts_is_the_same():
    data = grid(rng().normal(size=(12, 12, 12)))
    whole, parts = (check(each, regions=500) for each in (data, data.chunk(time=6, y=2, x=1)))
    xr.testing.assert_allclose(parts.regions.bias, whole.regions.bias)
    xr.testing.assert_allclose(parts.result.log_e, whole.result.log_e)


def test_both_axes_of_a_map_far_from_its_origin_are_in_kilometres():
    data = grid(rng().normal(size=(12, 12)))
    data = data.assign_coords(x=data.x - 3e6)
    data.x.attrs["units"] = data.y.attrs["units"] = "m"
    ax = by_region(data, 400).sst.plot()[0].axes
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x [km]", "y [km]")


def test_a_large_error_stands_out_from_scenes_that_scatter():
    values = false_matches(rng())
    values[:, 15:, 15:] += 20
    table = check(grid(values), tolerance=1, regions=500, noise="any-correlation").regions
    assert table.flagged.sum() == 1 and table.bias[table.flagged] == pytest.approx(20, abs=0.3)


def test_smooth_noise_beyond_its_stated_size_makes_few_confident_flags():
    tables = [by_region(grid(smooth_and_understated(rng(seed))), 500) for seed in range(20)]
    assert sum(bool(table.flagged.any() & table.reliable) for table in tables) <= 2


def test_a_series_whose_noise_wanders_is_doubted():
    results = [eprocess(series(lagged(rng(seed).normal(size=60), 0.8))) for seed in range(30)]
    assert sum(bool(result.rejected) for result in results) > 5
    assert sum(bool(result.rejected & result.reliable) for result in results) <= 1
