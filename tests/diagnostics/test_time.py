"""Seasons, trends and onsets."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from reference import cube, pattern_values
from scipy.special import logsumexp
from situations import grid, points, printed, refusal, rng, run, save

import xrsst
from xrsst import attribute, banks, by_region, eprocess
from xrsst.noise import AnyCorrelation, Correlated, Gaussian, Symmetric, UnknownScale

pytestmark = pytest.mark.usefixtures("scratch")
NULLS = [
    Gaussian(),
    UnknownScale(),
    Correlated(lambda d: 0.5 * (d == 0) + 0.5 * np.exp(-d / 100)),
    AnyCorrelation(),
    Symmetric(),
]
every_null = pytest.mark.parametrize("null", NULLS, ids=lambda null: type(null).__name__)
DAY = np.timedelta64(86400, "s")


def pairs(count, shortest=6, longest=400, years=4, seed=0):
    """Coordinates of irregular pairs, in order."""
    random = rng(seed)
    middle = np.datetime64("2018-01-01", "s") + np.sort(random.uniform(0, 365 * years, count)) * DAY
    half = np.exp(random.uniform(np.log(shortest), np.log(longest), count)) / 2 * DAY
    return {
        "time": middle,
        "time_start": ("time", middle - half),
        "time_end": ("time", middle + half),
    }


def mean_over_pairs(function, coords):
    """Of a function of the years since 2018, by the midpoint rule."""
    start, end = (
        (coords[n][1] - np.datetime64("2018-01-01")) / DAY / 365.2425
        for n in ("time_start", "time_end")
    )
    return function(start + (end - start) * np.linspace(0.0005, 0.9995, 1000)[:, None]).mean(axis=0)


def seasonal(years):
    """30 at its peak on 25 May, a steady 20, and a rise of 4 a year."""
    return 30 * np.cos(2 * np.pi * (years - 144.5 / 365.2425)) + 20 + 4 * years


def stack(function, count=120, side=4, **options):
    coords = pairs(count, **options)
    signal = mean_over_pairs(function, coords)[:, None, None]
    return grid(signal + rng(1).normal(size=(count, side, side)), **coords)


def as_points(data):
    return data.stack(obs=["time", "y", "x"]).reset_index("obs")


@every_null
@pytest.mark.parametrize("form", ["stack", "series"])
def test_a_planted_season_and_trend_are_recovered_from_irregular_pairs(null, form):
    data = (
        stack(seasonal)
        if form == "stack"
        else stack(seasonal, side=1).isel(y=0, drop=True).isel(x=0)
    )
    if form == "series":
        data = data.drop_vars("x") if null is not NULLS[2] else data.expand_dims("x")
    result = eprocess(data, banks.seasonal() + banks.trend(), noise=null)
    found = attribute(result)
    season, trend = found.sel(pattern="cos(2πt)"), found.sel(pattern="t")
    assert result.rejected and result.reliable
    assert season.season_amplitude == pytest.approx(30, abs=0.5)
    assert abs(season.season_peak.values - np.datetime64("2018-05-25T12")) < 2 * DAY
    assert trend.trend == pytest.approx(4, abs=0.3)
    assert not (trend.lower > 4 or trend.upper < 4)


def test_a_scenes_sums_are_those_of_its_points_times_the_factor():
    data = stack(lambda years: np.sin(2 * np.pi * years), 9).chunk(time=4, x=3)
    bank = banks.smooth(frequencies=2) + banks.seasonal(frequencies=1) + banks.trend(frequencies=1)
    by_scene, by_point = eprocess(data, bank), eprocess(as_points(data), bank)
    assert_allclose(by_scene.log_e, by_point.log_e[15::16], atol=1e-9)
    assert_allclose(by_scene.basis_estimate, by_point.basis_estimate, atol=1e-7)
    factor = mean_over_pairs(lambda years: np.sin(2 * np.pi * years), pairs(9))
    score, information = factor @ data.residual.sum(["x", "y"]).values, 16 * factor @ factor
    expected = 0.25 * score**2 / (2 + 0.5 * information) - np.log1p(0.25 * information) / 2
    assert by_scene.log_wealth.sel(expert="about ±0.5σ·sin(2πt)") == pytest.approx(
        expected, rel=0.01
    )


def test_year_long_pairs_carry_no_season_and_say_so():
    data = stack(lambda years: 9 + 0 * years, 20, shortest=365.2425, longest=365.2425)
    with pytest.warns(xrsst.ReliabilityWarning, match="hardly any season"):
        assert np.abs(eprocess(data, banks.seasonal()).log_e).max() < 1e-3
    with pytest.warns(xrsst.ReliabilityWarning, match="too short to tell a season from a constant"):
        eprocess(stack(seasonal, 20, years=0.3), banks.seasonal())
    with pytest.raises(ValueError, match="needs dates"):
        eprocess(cube().drop_vars("time"), banks.trend())


@every_null
@pytest.mark.parametrize("test", ["seasonal", "trend", "onset"])
def test_false_alarms_are_rare_and_resuming_changes_nothing(null, test):
    values = rng().normal(size=(100 if null is NULLS[2] else 400, 30, 1, 2))
    if isinstance(null, AnyCorrelation):
        values[..., 1] = values[..., 0]
    data = xr.DataArray(
        values, {**pairs(30), "y": [0.0], "x": [0.0, 1e4]}, ("mc_run", "time", "y", "x")
    )
    bank = getattr(banks, test.replace("onset", "smooth"))(coords="x", frequencies=1)
    options = {"bank": bank, "sigma": 1, "noise": null, "onset": test == "onset"}
    first = eprocess(data.head(time=11).chunk(time=4), **options)
    resumed = eprocess(data.tail(time=19), resume=first, **options).compute()
    assert resumed.rejected.mean() <= 0.05
    assert_allclose(resumed.log_e, eprocess(data, **options).log_e, atol=1e-8)


def test_onsets_match_a_sum_over_every_start():
    data, bank = cube(9, 4, 5, gaps=0.2), banks.fourier_polynomial(1, 0)
    data["residual"][5:] += 2 * np.cos(np.pi * data.x)
    data["residual"][2] = np.nan
    stakes, gains = np.outer(2.0 ** np.arange(-3, 3), [1, -1]).ravel(), []
    for scene in data.residual.stack(obs=("y", "x")).dropna("time", how="all"):
        scene = scene.dropna("obs")
        p = pattern_values(bank, x=scene.x.values)
        gains.append(np.outer(scene.values @ p / np.linalg.norm(p, axis=0), stakes) - stakes**2 / 2)
    weights = -np.diff(1 / np.log2(np.arange(2, 11)))
    expected = [
        np.log(
            1
            - weights[:t].sum()
            + sum(w * np.exp(np.sum(gains[k:t], 0)).mean() for k, w in enumerate(weights[:t]))
        )
        for t in range(1, 9)
    ]
    result = eprocess(data, bank, onset=True)
    assert_allclose(np.delete(result.log_e.values, 2), expected)
    likeliest = np.argmax([np.log(w) + np.sum(gains[k:], 0).max() for k, w in enumerate(weights)])
    assert result.log_e[2] == result.log_e[1] and result.onset == data.time[likeliest + 1]
    assert logsumexp(result.log_wealth, b=result.prior) == pytest.approx(expected[-1])
    assert np.isnat(eprocess(data.head(time=5), bank, onset=True).onset.values)


@every_null
@pytest.mark.parametrize("form", ["stack", "dated points", "series"])
def test_a_change_is_dated_and_not_taken_for_bad_noise(null, form):
    data = grid(rng().normal(size=(90, 3, 3)) + 6 * (np.arange(90) >= 50)[:, None, None])
    began = data.time.values[50]
    data = {
        "stack": data,
        "dated points": as_points(data),
        "series": as_points(data.head(x=1, y=1)),
    }[form]
    result, table = eprocess(data, noise=null, onset=True), by_region(data, noise=null, onset=True)
    assert result.rejected and table.flagged and result.reliable and table.reliable
    for onset in (result.onset.values, table.onset.values[0]):
        assert abs(onset - began) < 5 * 31 * DAY
    assert table.bias_since == pytest.approx(6, abs=0.8)


def test_which_glaciers_have_changed_and_since_when():
    values = rng().normal(size=(80, 1, 6))
    values[30:, 0, 1] += 4
    values[60:, 0, 4] -= 4
    values[20:, 0, 5] += 0.9
    data, table = grid(values), None
    for part in (slice(45), slice(45, 46), slice(46, None)):
        table = by_region(
            data.isel(time=part).chunk(time=20), 100, tolerance=1, onset=True, resume=table
        )
    whole = by_region(data, 100, tolerance=1, onset=True)
    xr.testing.assert_allclose(table.compute()[["log_e", "onset"]], whole[["log_e", "onset"]])
    assert whole.flagged.values.tolist() == [False, True, False, False, True, False]
    assert (abs(whole.onset.dropna("region").values - data.time.values[[30, 60]]) < 62 * DAY).all()


def test_components_share_the_onset_of_the_one_that_changed():
    data = grid(rng().normal(size=(40, 5, 5))).expand_dims(component=["vx", "vy"]).copy(deep=True)
    data["residual"][1, 25:] += 2
    assert xrsst.combine(eprocess(data.chunk(), onset=True), "component").onset == data.time[25]


def test_late_scenes_are_bet_on_as_they_arrive_and_that_is_said():
    data = grid(rng().normal(size=(20, 5, 5)))
    first = eprocess(data.tail(time=15), onset=True)
    with pytest.warns(xrsst.ReliabilityWarning, match="came after later ones"):
        result = eprocess(data.head(time=5), onset=True, resume=first)
    assert_allclose(result.log_e[:15], first.log_e)
    with pytest.raises(ValueError, match="onset="):
        eprocess(data.head(time=5), resume=first)


def test_check_gives_dates_and_tells_the_season():
    found = printed(save(stack(seasonal)), "--bank", "seasonal+trend")
    assert found["season"]["amplitude"] == pytest.approx(30, abs=0.2)
    assert found["season"]["peak"] == "05-25" and found["caveats"] == []
    assert found["trend"]["per_year"] == pytest.approx(4, abs=0.1)
    assert "around 25 May" in " ".join(run("a.nc", "--bank", "seasonal+trend")[1].split())
    data = grid(rng().normal(size=(60, 5, 5)) + 0.5 * (np.arange(60) >= 40)[:, None, None])
    printed(save(data.head(time=30)), "--onset", "-o", "r.nc")
    found = printed(save(data), "--resume", "r.nc")
    assert "2022-03" < found["onset"] < "2022-07" < found["first_rejected"]
    assert f"Began about     {found['onset']}" in run("a.nc", "--onset")[1]


def test_a_series_at_one_place_gets_no_patterns_and_a_fall_is_explained():
    values = np.repeat([1.5, -1.5], 30) + rng().normal(size=60)
    series = points(
        values, x=np.full(60, 7.0), y=np.zeros(60), time=pd.date_range("2020", periods=60)
    )
    findings = xrsst.check(series)
    text = " ".join(str(findings).split())
    assert (
        "cos(" not in text and "has since fallen" in text and "First rejected on 2020-01-" in text
    )
    findings.to_html("page.html")
    with open("page.html", encoding="utf-8") as page:
        assert [part.partition('"')[0] for part in page.read().split('<img alt="')[1:]] == [
            "The residual by date",
            "log E and its threshold",
        ]


def test_scenes_are_chosen_by_date_and_length():
    data = stack(lambda years: 0 * years, 60)
    start, end = data.time_start.values, data.time_end.values
    wanted = (start >= np.datetime64("2019-03-01")) & (end < np.datetime64("2021-01-01"))
    wanted &= np.round((end - start) / DAY) <= 90
    options = "--start", "2019-03", "--end", "2020", "--max-days", 90, "--keep-all"
    assert printed(save(data), *options)["steps"] == wanted.sum() > 5
    assert "The data run from" in refusal("a.nc", "--min-days", 500)
    assert "must be a date" in refusal("a.nc", "--start", "01/02/2019")
    assert "no dates" in refusal(save(cube().drop_vars("time")), "--end", "2020")
