"""A true model is never rejected, whatever is wrong with the noise."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from reference import cube, record
from situations import grid, lagged, months, points, printed, rng, run, save, stakes, table

import xrsst
from xrsst import ReliabilityWarning
from xrsst.noise import AnyCorrelation, Correlated, Symmetric, UnknownScale

pytestmark = pytest.mark.usefixtures("scratch")


def traverse(count=400):
    seconds = pd.date_range("2019-06-01 10:00", periods=count, freq="s")
    return points(lagged(rng().normal(size=count), 0.9), x=np.arange(count) * 10.0, time=seconds)


def stations(as_stack=False):
    random = rng()
    x, y, offsets = *random.uniform(0, 5000, (2, 30)), random.normal(size=30)
    values = 0.5 * offsets + 0.866 * random.normal(size=(20, 30))
    if as_stack:
        return points(offsets, x=x, y=y).assign(residual=(("time", "obs"), values))
    return points(values.ravel(), x=np.tile(x, 20), y=np.tile(y, 20), time=months(20).repeat(30))


def with_outlier(data, at, size=1e4):
    data["residual"].values.flat[at] = size
    return data


def noise(*shape):
    return rng().normal(size=shape)


def offsets(*shape):
    return rng(1).normal(size=shape)


#: Each fault: its data, and what the caveat must say.
FAULTS = {
    "patchy": (lambda: grid(np.kron(noise(20, 20), np.ones((4, 4)))), "neighbours is correlated"),
    "small sigma": (lambda: grid(3 * noise(30, 30)), "σ is too small"),
    "scene offsets": (lambda: grid(noise(8, 30, 30) + 0.2 * offsets(8, 1, 1)), "scenes differ"),
    "scene tilts": (
        lambda: grid(noise(8, 30, 30) + offsets(8, 1, 1) * np.linspace(-0.4, 0.4, 30)),
        "scenes differ",
    ),
    "correlated in time": (lambda: grid(lagged(noise(30, 20, 20), 0.8)), "offset of its own"),
    "fixed pixels": (lambda: grid(0.9 * noise(20, 20, 20) + 0.4 * offsets(20, 20)), "of its own"),
    "stations": (stations, "offset of its own"),
    "stack of stations": (lambda: stations(as_stack=True), "offset of its own"),
    "traverse": (traverse, "a time of its own"),
    "drift at random places": (
        lambda: points(lagged(noise(600), 0.8), x=rng(2).uniform(size=600)),
        "successive observations",
    ),
    "rows": (lambda: grid(0.95 * noise(80, 80) + 0.3 * offsets(80, 1)), "rows or columns"),
    "columns": (lambda: grid(0.95 * noise(80, 80) + 0.3 * offsets(1, 80)), "rows or columns"),
    "one axis": (lambda: grid(lagged(noise(60, 60), 0.7)), "neighbours is correlated"),
    "scenes twice": (lambda: grid(np.tile(noise(5, 20, 20), (2, 1, 1))), "50% of the rows"),
    "rows thrice": (lambda: xr.concat([record(10)] * 3, "obs", data_vars="minimal"), "repeat"),
    "a long table twice": (
        lambda: xr.concat([record(60_000)] * 2, "obs", data_vars="minimal"),
        "repeat others",
    ),
    "outlier": (lambda: with_outlier(record(300), 7), "heavy tails"),
    "outlier beyond the sample": (lambda: with_outlier(record(300_000), 1001), "far larger"),
    "outlier in a large map": (lambda: with_outlier(grid(noise(900, 900)), 40 * 901), "far larger"),
    "a fill value": (lambda: with_outlier(grid(noise(900, 900)), 40 * 901, -2e9), "far larger"),
    "eleven points": (lambda: points(365 * noise(11), x=rng(1).uniform(size=11)), "too few"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_doubted_everywhere_and_its_mends_are_valid(fault):
    make, said = FAULTS[fault]
    data = make()
    with pytest.warns(ReliabilityWarning, match=said):
        assert not data.sst.eprocess().reliable
    with warnings.catch_warnings(action="error"):
        lazy = data.chunk({dim: -(-size // 3) for dim, size in data.sizes.items()}).sst.eprocess()
    assert lazy.reliable.chunks is not None and not lazy.reliable.compute()
    findings = xrsst.check(data)
    assert findings.verdict == "not rejected" and re.search(said, findings.caveats[0])
    assert xrsst.check(data, noise="gaussian").verdict == "unreliable"
    for flag in set(re.findall(r"--noise ([a-z-]+)", findings.caveats[0])) - {"correlated"}:
        mended = xrsst.check(data, noise=flag)
        assert (mended.verdict, mended.caveats) == ("not rejected", []), flag


@pytest.mark.parametrize("fault", ["outlier", "outlier beyond the sample", "patchy"])
def test_the_fallback_does_not_trust_a_narrow_pattern_on_an_outlier(fault):
    assert xrsst.check(FAULTS[fault][0](), bank="localised").verdict == "not rejected"


@pytest.mark.parametrize(
    "null", [Symmetric(), AnyCorrelation(), Correlated(lambda distance: np.exp(-distance / 100))]
)
def test_a_timestamp_on_every_point_does_not_make_scenes(null):
    with pytest.warns(ReliabilityWarning, match="not independent"):
        assert not xrsst.eprocess(traverse(), noise=null).reliable
    assert xrsst.check(traverse(), noise=null).verdict == "unreliable"


@pytest.mark.parametrize(
    ("data", "null", "said"),
    [
        (grid(0.4 * noise(60, 16, 16) + lagged(offsets(60, 1, 1), 0.9)), Symmetric(), "resemble"),
        (grid(0.4 * noise(60, 16, 16) + lagged(offsets(60, 1, 1), 0.9)), AnyCorrelation(), "rese"),
        (grid(noise(400, 4, 4) / 9 + np.exp(offsets(400, 1, 1)) - 1.65), Symmetric(), "lopsided"),
        (stations(as_stack=True), Symmetric(), "offset of its own"),
        (grid(noise(12, 20, 20) + 5 * offsets(12, 1, 1)), AnyCorrelation(), "scenes differ"),
        (grid(3 * noise(30, 30)), AnyCorrelation(), "more than this noise model allows"),
        (grid(noise(30, 30)), Correlated(lambda d: np.exp(-d / 900)), "more than this noise"),
        (grid(noise(12, 20, 20) + offsets(12, 1, 1)), Correlated(lambda d: d == 0), "differ"),
        (FAULTS["patchy"][0](), UnknownScale(), "correlated"),
    ],
)
def test_every_null_has_its_assumptions_measured(data, null, said):
    with pytest.warns(ReliabilityWarning, match=said):
        assert not xrsst.eprocess(data, noise=null).reliable


@pytest.mark.parametrize("signal", [0, 1, 5])
def test_sound_noise_is_rarely_doubted(signal):
    stacks = xr.concat(
        [cube(6, 24, 24, signal, seed, 0.1) for seed in range(100)],
        "mc_run",
        data_vars=["residual"],
    )
    for data in (record(300, 1000, signal), stacks):
        with warnings.catch_warnings(action="error"):
            assert xrsst.eprocess(data).reliable.mean() >= 0.95


@pytest.mark.parametrize("fault", ["scene offsets", "correlated in time", "stack of stations"])
def test_monitoring_scene_by_scene_doubts_what_one_run_doubts(fault):
    data, result = FAULTS[fault][0]().head(time=12), None
    for scene in range(data.sizes["time"]):
        result = xrsst.eprocess(data.isel(time=[scene]), resume=result)
        assert result.reliable or scene
    whole = xrsst.eprocess(data)
    assert not result.reliable and not whole.reliable
    xr.testing.assert_allclose(result.drop_vars("opening"), whole.drop_vars("opening"))


def test_points_that_come_one_by_one_are_checked_once_they_suffice():
    data, result, trusted = record(15), None, []
    for point in range(15):
        result = xrsst.eprocess(data.isel(obs=[point]), resume=result)
        trusted.append(bool(result.reliable))
    assert trusted == [False] * 11 + [True] * 4


def test_a_long_record_keeps_the_same_sample_in_any_batches():
    data, bank, result = record(40_000), xrsst.banks.fourier_polynomial(), None
    for part in (slice(100), slice(100, 9_000), slice(9_000, None)):
        result = xrsst.eprocess(data.isel(obs=part).chunk(obs=7_000), bank, resume=result)
    assert_allclose(result.noise_sample, xrsst.eprocess(data, bank).noise_sample)


def test_the_caveat_and_the_fallback_survive_resuming():
    data = FAULTS["scene offsets"][0]()
    printed(save(data.head(time=1)), "-o", "r.nc")
    for count in (*range(2, 9), 8):
        found = printed(save(data.head(time=count)), "--resume", "r.nc")
    whole = printed("a.nc")
    assert found["verdict"] == "not rejected" and found["caveats"] == whole["caveats"]
    assert found["fallback"] == pytest.approx(whole["fallback"])


def test_an_error_too_large_for_any_correlation_is_rejected_all_the_same():
    data = FAULTS["patchy"][0]()
    data["residual"] += 15 * np.cos(np.pi * data.x / 7900)
    found = xrsst.check(data).to_dict()
    assert (found["verdict"], found["reliable"]) == ("rejected", False)
    assert found["fallback"] == {"log_e": found["log_e"], "sigma_factor": 3}
    assert found["rejected"] and found["regions"]["flagged"]
    assert "stable ground" not in found["caveats"][0]


@pytest.mark.parametrize("null", [Symmetric(), AnyCorrelation()])
def test_a_date_in_two_batches_is_doubted_for_good(null):
    one, two, later = (
        points(rng(k).normal(size=30), x=np.full(30, k / 2), time=months(60)[part])
        for k, part in enumerate((slice(30), slice(30), slice(30, 60)))
    )
    result = xrsst.eprocess(one, noise=null)
    assert result.reliable
    for batch in (two, later):
        with pytest.warns(ReliabilityWarning, match="more than one batch"):
            result = xrsst.eprocess(batch, noise=null, resume=result)
        assert not result.reliable


def test_repeated_rows_of_a_small_table_are_told():
    for seed in range(5):
        found = printed(save(pd.concat([stakes(rng(seed), 10)] * 3)), "--model", 0)
        assert found["verdict"] == "not rejected" and "67% of the rows" in found["caveats"][0]


def test_coarse_values_are_not_taken_for_repeats():
    sites = table(rng(), 20)
    visits = pd.concat([sites] * 30).assign(residual=np.round(3 * noise(600)), sigma=3.0)
    assert printed(save(visits))["caveats"] == []
    less_a_model = visits.assign(residual=visits.residual + 0.1 * np.sin(visits.x / 900))
    assert printed(save(less_a_model))["caveats"] == []


def test_stakes_share_no_image():
    data = stakes(rng(), 20).assign(start_date="2019-06-01")
    data["end_date"] = np.repeat(pd.date_range("2019-08-01", periods=4), 5)
    found = printed(save(data), "--model", 0)
    assert (found["n_obs"], found["caveats"]) == (40, [])
    from_images = save(data.assign(sensor="S2A")), "--model", 0
    assert printed(*from_images, "--noise", "gaussian")["n_obs"] == 10
    assert printed(*from_images)["settings"]["noise"] == "Robust()"
    assert "overlap in time" in printed(save(data.assign(x=0, y=0)), "--model", 0)["caveats"][-1]


def test_a_dimension_of_separate_tests_is_named_and_can_be_made_time():
    data = grid(noise(40, 20, 20) + 0.05, time=np.arange(1980, 2020)).rename(time="year")
    assert "of 40 runs along year" in run(save(data))[1]
    assert printed("a.nc", "--variables", "time=year")["verdict"] == "rejected"


def test_real_bedrock_is_not_rejected(real_data):
    folder = real_data / "kaskawulsh"
    observed = xrsst.open_velocity(folder, units="m/day")
    rock = xrsst.residuals(observed, 0, mask=folder / "bedrock_V2.shp").compute()
    maps = rock.reset_coords(["time_start", "time_end", "scene", "sensor", "layer"], drop=True)
    maps = maps.drop_vars("time").rename(time="map", component="axis")
    result = maps.sst.eprocess()
    assert result.rejected.sum() == 32 and not result.reliable.any()
    assert np.ravel(xrsst.check(maps).to_dict()["verdicts"]).tolist() == ["not rejected"] * 32


def test_greenland_is_rejected_under_any_correlation(real_data):
    folder = real_data / "greenland"
    runs = [folder / f"velsurf_mag_gris_g9000m_id_{run}_0_50.nc" for run in (0, 1)]
    found, other = (xrsst.check(folder / "test_vel_g9000m.nc", run).to_dict() for run in runs)
    assert (found["verdict"], other["verdict"]) == ("rejected", "rejected")
    assert found["fallback"]["sigma_factor"] == 3


@pytest.mark.parametrize("share", [0, 0.5, 1])
def test_noise_that_lasts_for_many_scenes_is_not_taken_for_a_change(share):
    """Of the stated variance, this share is common to each scene. All of it lasts."""
    own, common = (
        lagged(rng(k).normal(size=(120, 40, side, side)), 0.9) for k, side in ((0, 8), (1, 1))
    )
    values = np.sqrt(1 - share) * own + np.sqrt(share) * common
    coords = {"time": months(120), "y": np.arange(8.0), "x": np.arange(8.0)}
    runs = xr.DataArray(values, coords, ("time", "mc_run", "y", "x"))
    assert xrsst.check(runs, sigma=1).to_dict()["verdicts"].count("rejected") <= 2


def test_a_change_beyond_the_stated_noise_is_rejected_although_it_lasts():
    data = grid(noise(48, 30, 30) + 1.5 * (np.arange(48) >= 24)[:, None, None])
    found = xrsst.check(data).to_dict()
    assert (found["verdict"], found["onset"]) == ("rejected", "2021-01-01")
    assert "resemble each other" in found["caveats"][0]
