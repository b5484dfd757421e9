"""The robust test, against a plain loop and on noise that breaks every other noise model."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from situations import grid, rng
from velocities import model, pairs

import xrsst
from xrsst.noise import Robust

PRIORS = np.array([0.18] * 5 + [0.1])


def wealth_in_a_loop(means, sigma):
    """E of one column of daily scenes, as docs/method.md states it, without the opening bet."""
    waiting = 0.5 / np.log2(np.arange(len(means)) + 3)
    shares = -np.diff(waiting, prepend=1)
    held, changes, precision, wealth = np.zeros((2, 6)), [], 0, []
    for step, (mean, error) in enumerate(zip(means, sigma, strict=True)):
        variance = (3 + sum(changes)) / (3 + len(changes))
        scale = error * variance**0.5
        precision += scale**-2
        sizes = np.array([0.5, 1, 2, 4, 16]) * ((step + 1) / precision) ** 0.5
        wide = max(scale, error)
        for side, sign in enumerate((1, -1)):
            clipped = np.clip(sign * mean / scale, -1, 1)
            plain = 1 + np.clip(sizes / scale - 0.25, 0, 0.75) * (clipped - 0.25)
            ramp = np.clip((sign * mean / wide - 1) / 2, 0, 1)
            gross = 1 + 0.7 * np.clip((sizes[-1] / wide - 1) / 2, 0, 1) * (ramp / 0.1 - 1)
            held[side] = (held[side] + shares[step] * PRIORS / 2) * [*plain, gross]
        wealth.append(0.75 * (held.sum() + waiting[step]))
        if step:
            change = (mean - means[step - 1]) ** 2 / (error**2 + sigma[step - 1] ** 2)
            changes.append(min(change, 9 * variance))
    return np.array(wealth)


def series(values, sigma=1.0, **labels):
    time = pd.date_range("2019", periods=values.shape[-1])
    coords = {"time": time, **{name: ("time", own) for name, own in labels.items()}}
    residual = xr.DataArray(
        values, coords, ("mc_run", "time")[-values.ndim :], attrs={"units": "m/yr"}
    )
    return xr.Dataset({"residual": residual, "sigma": ("time", np.zeros(len(time)) + sigma)})


@pytest.mark.parametrize("error", [0, 1.5, -20])
def test_the_evidence_is_that_of_a_loop(error):
    sigma = rng(1).uniform(1, 3, 40)
    means = sigma * rng().standard_t(3, 40) + error * (np.arange(40) > 9)
    means[:2] = 1, -1  # The first steps then show nothing together.
    expected = np.log(wealth_in_a_loop(means, sigma))
    data = series(means, sigma)
    assert_allclose(xrsst.by_region(data, noise=Robust()).log_e, expected[-1], atol=1e-9)
    assert_allclose(xrsst.eprocess(data, noise=Robust()).log_e, expected, atol=1e-9)


def test_one_map_follows_its_formula():
    sizes, z = 10.0 ** np.arange(5), 25 / (3 * 2)
    opening = np.mean(np.exp(sizes * z**2 / (2 * (1 + sizes))) / np.sqrt(1 + sizes))
    table = xrsst.by_region(grid(np.full((9, 9), 25.0)), sigma=2, noise=Robust())
    assert np.exp(table.log_e.item()) == pytest.approx(opening / 4, abs=1)


NOISE = {
    "Gaussian": lambda random, shape: random.standard_normal(shape),
    "Cauchy": lambda random, shape: random.standard_cauchy(shape),
    "thrice σ": lambda random, shape: 3 * random.standard_normal(shape),
    "a tenth of σ": lambda random, shape: 0.1 * random.standard_normal(shape),
    "one-sided outliers": lambda random, shape: (
        random.standard_normal(shape) + 1000 * (random.random(shape) < 0.03)
    ),
}


@pytest.mark.parametrize("has_sigma", [True, False])
@pytest.mark.parametrize("kind", NOISE)
def test_false_alarms_are_rare_and_intervals_cover(kind, has_sigma):
    data = series(NOISE[kind](rng(), (300, 150)))
    data = data if has_sigma else data.drop_vars("sigma")
    assert xrsst.eprocess(data, noise=Robust()).rejected.mean() <= 0.05
    table = xrsst.by_region(data + 7, noise=Robust())
    assert ((table.lower < 7) & (table.upper > 7)).mean() >= 0.95


def test_pairs_that_share_an_image_raise_no_alarm():
    """Each of 40 images has an error of its own, and is paired with every later one."""
    first, second = np.triu_indices(40, 1)
    days = np.datetime64("2000", "ns") + np.arange(40) * np.timedelta64(365 * 24 + 6, "h")
    errors, years = rng().standard_normal((200, 40)), second - first
    values = (errors[:, second] - errors[:, first]) / years
    data = series(values, 1.4 / years, time_start=days[first], time_end=days[second])
    assert xrsst.eprocess(data, noise=Robust()).rejected.mean() <= 0.05
    assert xrsst.eprocess(data + 1, noise=Robust()).rejected.mean() > 0.9


def test_one_first_image_does_not_count_again_in_every_pair():
    """Its own error is thrice that of the later images, and is in all of their pairs."""
    days = np.datetime64("2000", "ns") + np.arange(41) * np.timedelta64(365 * 24 + 6, "h")
    errors, years = rng().standard_normal((200, 41)), np.arange(1, 41)
    values = (errors[:, 1:] - 3 * errors[:, :1]) / years
    data = series(values, 3.2 / years, time_start=days[[0] * 40], time_end=days[1:])
    assert xrsst.eprocess(data, noise=Robust()).rejected.mean() <= 0.05


def test_running_means_count_once_where_they_overlap():
    means = np.lib.stride_tricks.sliding_window_view(rng().normal(size=(200, 329)), 30, -1).mean(-1)
    start = pd.date_range("2019", periods=300)
    data = series(means, 30**-0.5, time_start=start, time_end=start + pd.Timedelta(days=30))
    data.time_start.attrs["scene_kind"] = "mosaics"
    assert xrsst.eprocess(data, noise=Robust()).rejected.mean() <= 0.05


@pytest.mark.parametrize(("speed", "verdict"), [(5000, "not rejected"), (300, "rejected")])
def test_a_pair_may_be_off_by_a_share_of_the_speed_whatever_its_sigma(speed, verdict):
    observed = pairs(2, vx=speed + 400, sigma=1)
    assert xrsst.check(observed, model(speed)).verdict == verdict


@pytest.mark.parametrize(("sensor", "rejected"), [("L8", False), ("S1A", True)])
def test_the_seasons_shadows_are_allowed_for_in_optical_pairs_only(sensor, rejected):
    start = np.datetime64("2019", "ns") + np.arange(300) * np.timedelta64(3, "D")
    shift = 8 * np.sin(2 * np.pi * np.arange(300) * 3 / 365.25)
    dates = {"time_start": start, "time_end": start + np.timedelta64(10, "D")}
    data = series(shift + rng().normal(size=300), sensor=[sensor] * 300, **dates)
    assert xrsst.eprocess(data, noise=Robust()).rejected == rejected


def test_each_sensor_has_a_scale_of_its_own():
    """The second states σ a hundred times too small."""
    is_second = np.arange(200) % 2 == 1
    values = 1.5 + rng().normal(size=200) * np.where(is_second, 100, 1)
    table = xrsst.by_region(series(values, sensor=np.where(is_second, "S1A", "L8")), noise=Robust())
    assert table.flagged.item() and table.bias.item() == pytest.approx(1.5, abs=0.4)


@pytest.mark.parametrize("chunked", [False, True])
def test_batches_and_chunks_change_nothing(chunked, no_compute):
    data = grid(rng().normal(size=(30, 12, 12)) + 2 * (np.arange(30) > 12)[:, None, None])
    whole = xrsst.eprocess(data, noise=Robust()), xrsst.by_region(data, 600, noise=Robust())
    data = data.chunk(time=7, x=5) if chunked else data
    with no_compute():
        first = xrsst.eprocess(data.head(time=11), noise=Robust())
        table = xrsst.by_region(data.head(time=11), 600, noise=Robust())
    result = xrsst.eprocess(data.tail(time=19), noise=Robust(), resume=first.compute())
    table = xrsst.by_region(data.tail(time=19), 600, noise=Robust(), resume=table.compute())
    assert_allclose(result.log_e, whole[0].log_e, atol=1e-9)
    xr.testing.assert_allclose(
        table[["bias", "lower", "onset"]].compute(), whole[1][["bias", "lower", "onset"]]
    )
    assert (table.onset == data.time[13]).all() and result.onset == data.time[13]


def test_an_error_that_was_only_too_faint_at_first_has_no_onset():
    sigma = np.where(np.arange(200) < 100, 20, 1)
    data = series(2 + sigma * rng().normal(size=200), sigma)
    table = xrsst.by_region(data, noise=Robust())
    assert table.onset == data.time[0] and table.bias_since == table.bias


def test_a_few_wild_scenes_do_not_choose_the_best_run():
    values = rng().normal(size=(60, 5, 5))
    values[::20] -= 500
    runs = grid(values).residual + xr.DataArray([0.0, 3.0], {"model": ["true", "off"]})
    assert xrsst.rank(runs, sigma=1)["rank"].values.tolist() == [2, 1]
    assert xrsst.rank(runs, sigma=1, noise=Robust()).plausible.values.tolist() == [True, False]


def test_it_cannot_allow_for_a_fit():
    data = grid(rng().normal(size=(9, 5, 5)))
    with pytest.raises(xrsst.InputError, match="cannot be combined with jacobian"):
        xrsst.eprocess(data, noise=Robust(), jacobian=data.residual.expand_dims(p=1))
