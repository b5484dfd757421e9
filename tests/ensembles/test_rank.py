"""`rank`, against plain loops and by simulation."""

from string import ascii_letters

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.integrate import quad
from scipy.spatial.distance import cdist
from situations import months, rng

import xrsst
from xrsst import noise


def exponential(distance):
    return np.exp(-distance / 250)


NULLS = {
    "gaussian": noise.Gaussian(),
    "unknown scale": noise.UnknownScale(),
    "correlated": noise.Correlated(exponential),
    "any correlation": noise.AnyCorrelation(),
    "symmetric": noise.Symmetric(),
}
SMALL = (3, 2, 6, 5, 7)


def ensemble(seed=0, shape=SMALL):
    """Models × components × scenes on a grid, with gaps in the data and in one model."""
    random, dims = rng(seed), ("model", "component", "time", "y", "x")
    sigma = random.uniform(0.5, 2, shape[1:])
    errors = random.normal(size=(shape[0], shape[1], 1, *shape[3:])) * 0.7
    residual = errors + np.arange(shape[0])[:, None, None, None, None] * 0.6
    residual = residual + sigma * random.normal(size=shape[1:])
    residual[:, random.random(shape[1:]) < 0.1] = np.nan
    residual[1, :, :, 0, :2] = np.nan
    coords = {"model": list(ascii_letters[: shape[0]]), "component": ["vx", "vy"][: shape[1]]}
    coords |= {"y": 100.0 * np.arange(shape[3]), "x": 100.0 * np.arange(shape[4])}
    weights = dims[3:], random.uniform(0, 2, shape[3:])
    arrays = {"residual": (dims, residual), "sigma": (dims[1:], sigma), "w": weights}
    return xr.Dataset(arrays, coords | {"time": months(shape[2])})


def wealth(difference, variance, first):
    """The half-normal mixtures, by quadrature."""
    priors, total = 1 / np.arange(1, 13) / np.arange(2, 14), 0
    for prior, size in zip(priors / priors.sum(), 8 / 16.0 ** np.arange(12), strict=True):

        def density(u, scale=(size / first) ** 0.5):
            return np.exp(u * scale * difference - ((u * scale) ** 2 * variance + u**2) / 2)

        total += prior * quad(density, 0, 40, points=[0.1, 1, 5])[0] * (2 / np.pi) ** 0.5
    return total


@pytest.mark.parametrize("null", ["gaussian", "correlated", "any correlation", "symmetric"])
def test_it_matches_a_plain_loop(null):
    data = ensemble()
    found = xrsst.rank(data, weights="w", noise=NULLS[null])
    shared = data.residual.notnull().all("model")
    r = data.residual.where(shared, 0).values.reshape(3, 2, 6, -1)
    sigma, w = data.sigma.values.reshape(2, 6, -1), data.w.values.ravel()
    places = np.stack(np.meshgrid(data.x, data.y), -1).reshape(-1, 2)
    correlation = exponential(cdist(places, places)) if null == "correlated" else np.eye(35)
    for a in range(3):
        wealths = []
        for b in {0, 1, 2} - {a}:
            each = (w * (r[a] ** 2 - r[b] ** 2)).sum(axis=(0, 2))
            p = 2 * w * sigma * (r[a] - r[b])
            errors = np.sqrt(np.einsum("cti,ij,ctj->ct", p, correlation, p)).sum(axis=0)
            errors = {"any correlation": abs(p).sum(axis=(0, 2)), "symmetric": each}.get(
                null, errors
            )
            wealths.append(wealth(each.sum(), (errors**2).sum(), errors[0] ** 2))
            if null == "symmetric":
                signs = np.mean(
                    [np.prod(1 + np.tanh(stake * np.sign(each))) for stake in (1, 2, 4)]
                )
                clear = each.sum() >= np.linalg.norm(each)
                wealths[-1] = (wealths[-1] + (signs if clear else min(signs, 1))) / 2
        assert found.log_e[a] == pytest.approx(np.log(np.mean(wealths)), abs=1e-6)
    kept, rest = data.residual.where(shared), ["time", "y", "x"]
    np.testing.assert_allclose(found.rmse, np.sqrt((kept**2).mean([*rest, "component"])))
    np.testing.assert_allclose(found.bias, kept.mean([*rest, "component"]))
    np.testing.assert_allclose(found.chi2, ((kept / data.sigma) ** 2).mean([*rest, "component"]))
    np.testing.assert_allclose(found.loss, (kept**2 * data.w).mean([*rest, "component"]))
    np.testing.assert_allclose(found.component_bias.T, kept.mean(rest))
    assert found["rank"].values.tolist() == pd.Series(found.loss).rank().tolist()
    lost = int(data.residual[0].count() - shared.sum())
    assert (found.n_obs, found.lost, found.lost_by.values.tolist()) == (
        shared.sum(),
        lost,
        [0, lost, 0],
    )


def as_points(data, dated):
    points = data.stack(obs=("time", "y", "x")).reset_index("obs")
    return points if dated else points.drop_vars("time")


@pytest.mark.parametrize("null", NULLS)
@pytest.mark.parametrize("layout", ["stack", "dated points"])
def test_it_is_lazy_and_chunks_do_not_matter(null, layout, no_compute):
    data = ensemble(1, (7, *SMALL[1:]))
    expected = xrsst.rank(data, noise=NULLS[null])
    chunks = {"time": 4, "x": 3, "y": 3}
    if layout != "stack":
        data, chunks = as_points(data, dated=True), {"obs": 80}
        if null not in ("gaussian", "unknown scale"):  # For those, every point is a step.
            np.testing.assert_allclose(xrsst.rank(data, noise=NULLS[null]).log_e, expected.log_e)
        expected = xrsst.rank(data, noise=NULLS[null])
    with no_compute():
        lazy = xrsst.rank(
            data.assign(
                residual=data.residual.variable.chunk(chunks | {"model": 2, "component": 1})
            ),
            noise=NULLS[null],
        )
    xr.testing.assert_allclose(lazy.compute(), expected, rtol=1e-9)


def test_an_unknown_scale_does_not_matter():
    data = ensemble()
    data.residual[1:] += 2
    first, second = (
        xrsst.rank(data, sigma=data.sigma * k, noise=noise.UnknownScale()) for k in (1, 30)
    )
    np.testing.assert_allclose(first.log_e, second.log_e)
    assert first.plausible.values.tolist() == [True, False, False]


def close_models(null, runs, scenes, random):
    """Twenty models whose errors have one size, the first a hair less; and a poor one."""
    x = 100.0 * np.arange(24)
    errors = np.cos(np.outer(random.uniform(0, 4, 21), x / 1000) + random.uniform(0, 6, (21, 1)))
    errors /= np.sqrt((errors**2).mean(axis=1, keepdims=True))
    errors *= np.array([0.4999, *[0.5] * 19, 3])[:, None]
    white = random.normal(size=(runs, 1, scenes, 24))
    values = {
        "unknown scale": 1.5 * white,
        "correlated": white @ np.linalg.cholesky(exponential(abs(x[:, None] - x))).T,
        "any correlation": white[..., :1] * np.sign(errors[0] - errors[1]),
        "symmetric": (white + white[..., :1]) * random.lognormal(0, 0.5, (runs, 1, scenes, 1)),
    }.get(null, white)
    return xr.DataArray(values + errors[:, None], {"x": x}, ("mc_run", "model", "time", "x"))


@pytest.mark.parametrize("null", NULLS)
def test_the_best_stays_at_every_step_and_a_poor_one_goes(null):
    data, stayed = close_models(null, 15 if null == "correlated" else 100, 24, rng(2)), True
    for scenes in (1, 2, 4, 8, 16, 24):
        found = xrsst.rank(data.head(time=scenes), sigma=1, noise=NULLS[null])
        stayed &= found.plausible[:, 0]
    assert stayed.mean() >= 0.95
    assert found.plausible[:, -1].mean() <= 0.05


@pytest.mark.parametrize("null", NULLS)
def test_a_model_that_is_best_in_the_end_is_plausible_though_it_began_badly(null):
    errors = np.array([[2.0] * 20 + [0] * 10, [0.0] * 20 + [6] * 10])[..., None]
    values = errors + rng().normal(size=(30, 12))
    data = xr.DataArray(values, {"x": 100.0 * np.arange(12)}, ("model", "time", "x"))
    early, late = (xrsst.rank(data.head(time=n), sigma=1, noise=NULLS[null]) for n in (20, 30))
    assert early.plausible.values.tolist() == [False, True]
    assert late.plausible[0] and late["rank"][0] == 1


@pytest.mark.parametrize("null", NULLS)
def test_one_model_and_identical_models(null):
    data = ensemble()
    one = xrsst.rank(data.isel(model=[0]), noise=NULLS[null])
    assert (one["rank"].item(), one.log_e.item(), one.plausible.item()) == (1, 0, True)
    twins = xrsst.rank(data.isel(model=[0, 2, 0]), noise=NULLS[null])
    assert twins["rank"].values.tolist() == [1, 3, 1]
    assert twins.plausible[[0, 2]].all() and twins.log_e[0] == twins.log_e[2]


def test_relative_weights_let_slow_ice_count():
    speed = xr.DataArray(np.repeat([10.0, 1000], 20), {"x": np.arange(40.0)})
    wrong = xr.concat([5.0 * (speed < 100), 20.0 * (speed > 100)], "model")
    residual = wrong + xr.DataArray(rng().normal(size=(10, 40)), dims=("time", "x"))
    data = xr.Dataset({"residual": residual, "modelled": speed - wrong, "sigma": 1.0})
    assert data.sst.rank().plausible.values.tolist() == [True, False]
    assert data.sst.rank(weights="relative").plausible.values.tolist() == [False, True]
    blown = data.isel(model=[0, 1, 1])
    blown.modelled[{"model": 2}] += 1e5
    blown.residual[{"model": 2}] -= 1e5
    assert blown.sst.rank(weights="relative")["rank"].values.tolist() == [2, 1, 3]


def test_residuals_that_were_joined_by_hand_each_bring_sigma():
    data = ensemble().drop_vars("w")
    joined = xr.concat([data.sel(model=name) for name in "abc"], "model", data_vars="all")
    assert "model" in joined.sigma.dims
    xr.testing.assert_allclose(xrsst.rank(joined.chunk()).compute(), xrsst.rank(data))


@pytest.mark.filterwarnings("ignore::xrsst.ReliabilityWarning")
def test_the_best_stays_though_it_loses_most_scenes():
    errors = np.zeros((2, 30, 12))
    errors[0], errors[:, ::10] = 1, np.array([0, 3.001])[:, None, None]
    values = errors + rng().normal(size=(100, 1, 30, 12)) / 2
    data = xr.DataArray(values, {"x": 100.0 * np.arange(12)}, ("mc_run", "model", "time", "x"))
    assert xrsst.rank(data, sigma=1, noise=noise.Symmetric()).plausible[:, 0].mean() >= 0.95


@pytest.mark.parametrize("models", [3, 7, 30])
def test_the_noise_is_doubted_and_a_rough_model_is_not_taken_for_it(models):
    random = rng(3)
    data = ensemble(3, (models, 1, 6, 30, 30))
    pure = data.sigma * random.normal(size=data.sigma.shape)
    data["residual"] = (pure + 0 * data.residual).transpose(*data.residual.dims)
    data.residual[0] += 30 * random.normal(size=(30, 30))
    assert xrsst.rank(data).reliable
    with pytest.warns(xrsst.ReliabilityWarning, match="σ"):
        assert not xrsst.rank(data, sigma=data.sigma / 4).reliable


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.isel(model=0), {}, "no dimension 'model'"),
        (
            lambda d: d.where((d.x > 450) == (d.model == "b")).assign(sigma=1.0),
            {},
            "no observation in common.*'b'",
        ),
        (lambda d: d.assign(residual=d.residual * np.nan), {}, "no valid observation"),
        (lambda d: d.assign(sigma=abs(d.residual)), {}, "sigma must be the same for all"),
        (lambda d: d.assign(sigma=-d.sigma), {}, "sigma must be positive"),
        (lambda d: d.assign(residual=d.residual.fillna(np.inf)), {}, "'a' is infinite"),
        (lambda d: d.assign(residual=d.residual.where(d.model != "c", 1e200)), {}, "'c' is inf"),
        (lambda d: d.assign(w=-d.w), {"weights": "w"}, "zero or more"),
        (lambda d: d.assign(w=d.w.where(d.x > 0)), {"weights": "w"}, "must be finite"),
        (lambda d: d, {"weights": "residual"}, "weights must be the same for all"),
        (lambda d: d, {"weights": "relative"}, "need the variable 'modelled'"),
        (lambda d: d, {"weights": np.ones(7)}, "must be a DataArray"),
        (lambda d: as_points(d, dated=False), {"noise": noise.Symmetric()}, "stack of independent"),
    ],
)
def test_bad_input_is_named(change, options, message):
    with pytest.raises(xrsst.InputError, match=message):
        xrsst.rank(change(ensemble()), **options)


@pytest.mark.parametrize("name", ["a.nc", "a.zarr"])
def test_a_ranking_survives_being_stored(tmp_path, name):
    found, path = xrsst.rank(ensemble()), tmp_path / name
    found.to_netcdf(path) if name.endswith("nc") else found.to_zarr(path)
    xr.testing.assert_identical(xr.load_dataset(path), found)
