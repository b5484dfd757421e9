"""Archives of image pairs: false matches, versions, neighbouring cubes, and sensors that differ."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
from numpy.testing import assert_allclose
from situations import printed, refusal, rng, run, save
from velocities import X0, Y0, model, of_pairs, pairs

import xrsst

pytestmark = pytest.mark.usefixtures("scratch")
#: The west is a fast trunk, and the east a slow tributary.
SPEED = np.where(np.arange(20) < 10, 3000.0, 30.0)


def archive(false=10.0):
    """Pairs of 16 days, and precise ones of 360 that find the trunk almost at rest."""
    days = pd.date_range("2016", periods=200, freq="8D")
    first = np.r_[0:198:3, 1:155:3]
    is_long = np.arange(len(first)) >= 66
    speed = np.where(is_long[:, None, None] & (SPEED > 100), false, SPEED)
    end = days[first + np.where(is_long, 45, 2)]
    return of_pairs(days[first], end, speed, 0, np.where(is_long, 3, 80.0), sensor="L8"), is_long


@pytest.mark.parametrize("noise", [None, "gaussian", "any-correlation", "symmetric"])
def test_false_matches_do_not_make_a_true_model_too_fast(noise):
    data, is_long = archive()
    findings = xrsst.check(data, model(SPEED, 0), noise=noise, regions=1000)
    assert findings.verdict == "not rejected" and abs(findings.regions.bias).max() < 10
    found = findings.to_dict()
    assert "Landsat pairs of over 256 days in 2 of the tiles (x=500500," in found["notes"][0]
    # Only the robust test keeps the long pairs where they are sound.
    dropped = 2 * is_long.sum() * (200 if noise is None else 400)
    assert found["observations"]["set_aside"] == {"false_match": dropped}
    assert found["n_obs"] == found["observations"]["tested"] == findings.regions.n_obs.sum()


def test_the_long_pairs_still_show_an_error_on_the_slow_ice():
    findings = xrsst.check(archive()[0], model(SPEED - 8 * (SPEED < 100), 0), regions=1000)
    flagged = findings.regions.flagged.sel(component="along")
    assert flagged.values.tolist() == (flagged.x > X0 + 1000).values.tolist()


def test_a_wrong_model_does_not_choose_the_pairs():
    """The model agrees with the false matches."""
    findings = xrsst.check(archive()[0], model(np.where(SPEED > 100, 10, 30), 0), regions=1000)
    assert_allclose(findings.regions.bias.sel(component="along").max(), 2990, rtol=0.01)


def test_sound_long_pairs_are_kept():
    found = xrsst.check(archive(2700)[0], model(SPEED, 0)).to_dict()
    assert found["observations"]["set_aside"] == {}


@pytest.mark.parametrize("noise", ["robust", "any-correlation"])
def test_a_series_and_a_ranking_set_false_matches_aside_too(noise):
    data = archive()[0]
    series = data.isel(x=0, y=0, drop=True)
    columns = {f"{name} [m/yr]": series[name] for name in ("vx", "vy", "vx_error", "vy_error")}
    dates = {"start_date": series.acquisition_date_img1, "end_date": series.acquisition_date_img2}
    table = pd.DataFrame({"x": 0, "y": 0, "sensor": "L8", **dates, **columns})
    found = printed(save(table), "--model", "3000,0", "--noise", noise)
    assert (found["verdict"], found["scenes"]["false_matches"]) == ("not rejected", 52)
    runs = {"slow": model(SPEED / 2, 0), "true": model(SPEED, 0)}
    assert xrsst.check(data, runs, noise=noise).ranking.plausible.values.tolist() == [False, True]


def test_a_length_that_was_set_aside_stays_so_for_later_batches():
    """One pair that shows 60% of the speed would not be set aside by itself."""
    data, is_long = archive(false=1800.0)
    is_early = data.acquisition_date_img2.dt.year.values < 2019
    first = xrsst.check(data.isel(time=is_early), model(SPEED, 0), regions=1000)
    one = data.isel(time=np.flatnonzero(is_long & ~is_early)[:1])
    later = xrsst.check(one, model(SPEED, 0), resume=first.result)
    assert later.to_dict()["observations"]["set_aside"] == {"false_match": 400}


def test_a_rejection_by_false_matches_is_withdrawn_once_short_pairs_show_them():
    data, is_long = archive()
    first = xrsst.check(data.isel(time=is_long), model(SPEED, 0))
    later = xrsst.check(data, model(SPEED, 0), resume=first.result)
    assert (first.verdict, later.verdict) == ("rejected", "unreliable")
    assert "52 pairs that were tested earlier are now known" in " ".join(later.caveats)


def test_of_pairs_that_share_an_image_gaussian_noise_takes_only_one():
    days = pd.date_range("2019", periods=11, freq="16D")
    facts = xrsst.check(of_pairs(days[:-1], days[1:]), model(), noise="gaussian").to_dict()
    assert facts["observations"]["set_aside"] == {"dependent": 5 * 2 * 400}


def test_independent_pairs_drops_false_matches_and_prefers_the_informative():
    data = archive()[0]
    with pytest.warns(UserWarning, match="Landsat pairs of over 256 days"):
        assert (xrsst.independent_pairs(xrsst.open_velocity(data)).vx_error == 80).all()
    days = pd.date_range("2016", periods=60, freq="16D")
    first, second = np.r_[0:59, 0:30], np.r_[1:60, 30:60]
    slow = of_pairs(days[first], days[second], 20, 0, np.where(second - first > 1, 3, 80.0))
    assert xrsst.independent_pairs(xrsst.open_velocity(slow)).vx_error.values.tolist() == [3] * 30
    for noise in (None, "gaussian"):
        assert xrsst.check(slow, model(15, 0), noise=noise).verdict == "rejected"


@pytest.mark.parametrize("noise", ["robust", "gaussian"])
def test_two_adjacent_cubes_of_the_same_pairs_are_both_tested(noise):
    data = pairs(vx=100 + 40 * (np.arange(20) < 10))
    files = save(data.head(x=10), "west.nc"), save(data.tail(x=10), "east.nc")
    found = printed(*files, "--model", "100,20", "--noise", noise)
    assert (found["verdict"], found["n_obs"]) == ("rejected", 2 * 24 * 400)


def test_of_several_versions_of_a_pair_one_is_taken_and_named(tmp_path):
    place = rasterio.Affine(100, 0, X0, 0, -100, Y0)
    for band in ("vx", "vy"):
        for version in ("", "_pass-two"):
            name = f"20190302-20190318_{band}{version}.tif"
            with rasterio.open(name, "w", "GTiff", 20, 20, 1, 32607, place, "float32") as file:
                file.write(rng(len(name)).normal(0, 5, (1, 20, 20)).astype("f4"))
    found = xrsst.check(tmp_path, 0, units="m/yr", sigma=5).to_dict()
    assert (found["n_obs"], found["observations"]["set_aside"]) == (800, {"other_version": 800})
    assert "was taken, and not 20190302-20190318_pass-two" in found["notes"][0]


def test_symmetric_noise_takes_a_dated_table():
    x, y = np.tile(rng().uniform(60, 1900, (2, 25)), 10)
    years = np.repeat(np.arange(2010, 2020), 25)
    dates = {"start_date": [f"{y}-06-01" for y in years], "end_date": [f"{y}-08-30" for y in years]}
    vx, vy = rng(1).normal([[100], [20]], 3, (2, 250))
    table = pd.DataFrame({"x": x, "y": y, **dates, "vx [m/yr]": vx, "vy [m/yr]": vy})
    found = printed(save(table), "--model", "100,20", "--sigma", 3, "--noise", "symmetric")
    assert (found["steps"], found["verdict"]) == (10, "not rejected")


def test_runs_are_ranked_under_a_covariance_that_cannot_be_hashed():
    @dataclass
    class Exponential:
        length: float

        def __call__(self, distance):
            return np.exp(-distance / self.length)

    noise, runs = xrsst.noise.Correlated(Exponential(50.0)), {"a": model(), "b": model(103)}
    assert xrsst.check(pairs(4), runs, noise=noise).to_dict()["ranking"]["best"] == "a"


def two_sensors(first, second):
    errors = np.resize([first, second], 80)[:, None, None]
    return pairs(80, days=365, vx=100 + errors, vy=0, sensor=["L8", "S1A"])


def test_the_figures_of_each_group_are_those_of_its_scenes_alone():
    data = two_sensors(30, -5)
    groups = xrsst.check(data, model(100, 0), by="sensor", regions=1000).groups
    assert groups.group.values.tolist() == ["Landsat", "Sentinel-1"]
    residuals = xrsst.residuals(data.isel(time=slice(0, None, 2)), model(100, 0), along_flow=True)
    alone = xrsst.by_region(residuals, 1000, noise=xrsst.noise.Robust())
    for name in ("bias", "lower", "upper", "rmse", "chi2", "n_obs", "flagged"):
        assert_allclose(groups[name].sel(group="Landsat"), alone[name])


@pytest.mark.parametrize(
    ("by", "labels"),
    [
        ("pair-length", ["over 256 days"]),
        ("month", [*range(1, 13)]),
        ("year", [*range(2019, 2026)]),
    ],
)
def test_groups_by_length_and_date(by, labels):
    findings = xrsst.check(two_sensors(0, 0), model(100, 0), by=by)
    assert findings.groups.group.values.tolist() == labels
    assert findings.groups.n_obs.sum() == findings.regions.n_obs.sum()
    findings.to_html("report.html")
    assert 'alt="The bias by group"' in Path("report.html").read_text(encoding="utf-8")


def test_groups_that_the_labels_cannot_give_are_refused():
    assert "name no sensor" in refusal(save(pairs()), "--model", "100,20", "--by", "sensor")
    with pytest.raises(xrsst.InputError, match="sensor, pair-length, month, year"):
        xrsst.check("a.nc", (100, 20), by="season")


@pytest.mark.parametrize(
    ("errors", "words"),
    [((30, 10), "The sensors disagree:"), ((15, -1), "the model lies between"), ((9, 9), None)],
)
def test_sensors_that_disagree_are_told_unasked(errors, words):
    caveats = xrsst.check(two_sensors(*errors), model(100, 0)).caveats
    assert caveats == [] if words is None else words in caveats[0]


def test_the_bets_are_behind_details_but_for_residuals():
    arguments = save(pairs(vx=160, vy=0)), "--model", "100,0"
    brief, detailed = run(*arguments)[1], run(*arguments, "--details")[1]
    assert re.search(r"That is 6\d% of the modelled speed", " ".join(brief.split()))
    assert "19,200 observations in 24 scenes, from 2019-01-01 to 2020-12-03" in brief
    assert not any(word in brief for word in ("log E", "cos(", "Morozov"))
    assert all(word in detailed for word in ("log E", "cos(", "Morozov"))


def test_a_model_that_points_the_wrong_way_is_judged_by_its_speed():
    summary = xrsst.check(pairs(days=365, vx=-5, vy=24, sigma=3), model(5, 0)).to_dict()["summary"]
    assert "Too slow and pointing the wrong way" in summary and "oo fast" not in summary
    assert "20 m/yr and 10" in summary


def test_not_rejected_says_what_is_ruled_out():
    found = xrsst.check(pairs(days=365), model()).to_dict()
    limit = max(max(row["upper"], -row["lower"]) for row in found["regions"]["overall"])
    assert f"A mean error of more than {limit:.1f} m/yr" in found["summary"]


def test_a_model_that_is_a_copy_of_the_observations_gets_a_caveat():
    field = model(*rng().uniform(100, 200, (2, 20, 20)))
    assert "a copy of them" in xrsst.check(field, field.copy(), sigma=10).caveats[0]
