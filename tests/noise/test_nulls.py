import io

import gstools
import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from reference import bound, cube, log_e_of_sums, pattern_values, record
from scipy.signal import fftconvolve
from scipy.spatial.distance import cdist

import xrsst
from xrsst import banks, eprocess
from xrsst.noise import AnyCorrelation, Correlated, Symmetric, UnknownScale

SMALL = banks.smooth(frequencies=3, domain={"x": (0, 1), "y": (0, 1)})


def covariance(distance):
    return 0.2 * (distance == 0) + 0.6 * np.exp(-distance / 0.04) + 0.2 * np.exp(-distance / 0.5)


def correlated(scenes, side=24, seed=0):
    data = cube(scenes, side, side, seed=seed)
    points = np.stack([array.values.ravel() for array in xr.broadcast(data.y, data.x)], axis=1)
    root = np.linalg.cholesky(covariance(cdist(points, points)))
    values = data.residual.values.reshape(scenes, -1) @ root.T
    return data.assign(residual=data.residual.copy(data=values.reshape(scenes, side, side)))


def as_runs(data):
    return data.drop_vars("time").rename(time="mc_run")


@pytest.mark.parametrize("bank", [None, banks.fourier_polynomial()])
def test_unknown_scale_ignores_the_stated_sigma_and_keeps_its_level(bank):
    data = record(200, 1000)
    result = eprocess(data, bank, noise=UnknownScale(), sigma=0.5)
    assert_allclose(
        result.log_e, eprocess(data, bank, noise=UnknownScale(), sigma=2).log_e, atol=1e-9
    )
    assert result.rejected.mean() <= 0.05 < eprocess(data, bank, sigma=0.5).rejected.mean()


@pytest.mark.parametrize("form", ["grid", "chunked", "points"])
@pytest.mark.parametrize("fitted", [False, True])
def test_correlated_matches_the_dense_formula(form, fitted):
    data = cube(2, 12, 14, signal=1, gaps=0.3)
    data["jacobian"] = np.exp(data.x + data.y)
    flat = data.stack(obs=("y", "x")).reset_index("obs")
    score = gram = 0
    for scene in range(2):
        one = flat.isel(time=scene).dropna("obs")
        p = pattern_values(SMALL, x=one.x.values, y=one.y.values)
        p = np.column_stack([p, one.jacobian]) if fitted else p
        points = np.column_stack([one.x, one.y])
        weigh = p.T @ p @ np.linalg.inv(p.T @ covariance(cdist(points, points)) @ p)
        score, gram = score + weigh @ p.T @ one.residual.values, gram + weigh @ p.T @ p
    if fitted:
        along = gram[:-1, -1] / gram[-1, -1]
        score, gram = (
            score[:-1] - along * score[-1],
            gram[:-1, :-1] - np.outer(along, gram[-1, :-1]),
        )
    given = {"grid": data, "chunked": data.chunk(x=5, y=5), "points": flat.chunk(obs=50)}[form]
    found = eprocess(
        given, SMALL, noise=Correlated(covariance), jacobian="jacobian" if fitted else None
    )
    assert_allclose(found.log_e[-1], log_e_of_sums(SMALL, ("x", "y"), score, gram), rtol=1e-4)


def stated_variances(data, model):
    """W, as the engine computes it."""
    from xrsst.diagnostics.placement import place
    from xrsst.engine import patterns, variance
    from xrsst.engine.sums import Sums

    observations = place(data, SMALL, None, None).as_scenes().observations()
    spec = bound(SMALL, ("x", "y")).spec(coupled=tuple(range(10)))
    sums = patterns.scene_sums(observations, spec).vectors
    found = np.asarray(variance.variances(observations, spec, model, sums))[0]
    return Sums(found, spec).gram(spec.coupled)


@pytest.mark.parametrize("length", [0.002, 0.02, 1.0])
@pytest.mark.parametrize("mask", ["full", "patches", "speckle"])
def test_binned_lattices_bound_the_exact_variance_closely(length, mask):
    from scipy.linalg import eigvalsh

    def model(distance):
        return 0.1 * (distance == 0) + np.exp(-distance / length)

    data = cube(1, 500, 620, gaps=0.5 * (mask == "speckle")).isel(time=0)
    if mask == "patches":
        data["residual"] = data.residual.where(np.sin(40 * data.x) * np.cos(31 * data.y) > 0.3)
    y, x = (array.values.ravel() for array in xr.broadcast(data.y, data.x))
    p = (pattern_values(SMALL, x=x, y=y) * data.residual.notnull().values.reshape(-1, 1)).T
    kernel = model(np.hypot(np.arange(-499, 500)[:, None] / 499, np.arange(-619, 620) / 619))
    exact = p @ np.stack(
        [fftconvolve(row.reshape(500, 620), kernel, "same").ravel() for row in p], 1
    )
    found = stated_variances(data, model)
    assert_allclose(stated_variances(data.chunk(x=101, y=250), model), found, rtol=1e-9, atol=1e-3)
    ratios = eigvalsh(found, exact)
    assert ratios.min() > 0.99 and ratios.max() < (2 if mask == "speckle" else 1.35)


@pytest.mark.parametrize(("length", "jitter"), [(0.002, 0.004), (0.05, 0.004), (0.002, 0)])
def test_many_scattered_points_match_all_pairs(length, jitter):
    from scipy.linalg import eigvalsh

    rng = np.random.default_rng(0)
    points = rng.uniform(size=(150, 2)).repeat(30, axis=0) + jitter * rng.standard_normal((4500, 2))
    data = record(4500).assign_coords(x=("obs", points[:, 0]), y=("obs", points[:, 1]))
    p = pattern_values(SMALL, x=points[:, 0], y=points[:, 1])
    exact = p.T @ np.exp(-cdist(points, points) / length) @ p
    assert_allclose(
        eigvalsh(stated_variances(data, lambda d: np.exp(-d / length)), exact), 1, atol=0.02
    )


def test_correlated_keeps_its_level_and_its_intervals_where_gaussian_fails():
    data = as_runs(correlated(1000))
    assert eprocess(data).rejected.mean() > 0.5
    result = eprocess(data, noise=Correlated(covariance))
    found = xrsst.attribute(result)
    assert result.rejected.mean() <= 0.05
    assert ((found.lower > 0) | (found.upper < 0)).any("pattern").mean() <= 0.05
    localised = eprocess(data.head(mc_run=200), banks.localised(), noise=Correlated(covariance))
    assert localised.rejected.mean() <= 0.05


@pytest.mark.parametrize("as_points", [False, True])
def test_a_fit_recovers_the_covariance_through_gaps(as_points):
    ground = correlated(300).where(cube(300, 24, 24, gaps=0.3, seed=5).residual.notnull())
    ground["sigma"] = 1.0
    fitted = Correlated.fit(
        xrsst.sample(ground) if as_points else ground.chunk(time=100), clip=None
    )
    distances = np.array([0, 0.05, 0.1, 0.3, 0.8])
    assert_allclose(fitted.covariance(distances), covariance(distances), atol=0.03)


def test_a_fit_is_stored_reused_and_plotted(tmp_path):
    fitted, data = Correlated.fit(correlated(20)), correlated(2, seed=1)
    eprocess(data.head(time=1), noise=fitted).to_netcdf(tmp_path / "r.nc")
    saved = xr.load_dataset(tmp_path / "r.nc")
    resumed = eprocess(data.tail(time=1), noise=Correlated.from_result(saved), resume=saved)
    assert_allclose(resumed.log_e, eprocess(data, noise=fitted).log_e)
    assert xrsst.attribute(resumed).lower.isnull().all()
    dots, line = fitted.plot(ax=Figure().add_subplot())
    assert_allclose(np.interp(dots.get_xdata(), *line.get_data()), dots.get_ydata(), atol=0.1)


def test_the_covariance_plot_takes_units_as_text():
    ground, figure = correlated(4), Figure()
    ground.x.attrs["units"] = "$x^$"
    line = Correlated.fit(ground).plot(ax=figure.add_subplot())[0]
    figure.savefig(io.BytesIO())
    assert line.axes.get_xlabel() == "distance [$x^$]"


def test_clipping_does_not_shrink_the_reported_amplitude():
    result = eprocess(cube(signal=50), noise=Correlated(covariance, clip=3))
    assert_allclose(xrsst.attribute(result).amplitude.sel(pattern="cos(2πx)·cos(πy)"), 50, atol=0.3)


def test_small_stable_ground_is_warned_of():
    data = correlated(20)
    with pytest.warns(UserWarning, match="stable ground is too small"):
        eprocess(data, noise=Correlated.fit(data.head(x=6, y=6)))
    with pytest.warns(UserWarning, match="only a few times"):
        eprocess(data, noise=Correlated.fit(data.head(time=2)))
    eprocess(data, noise=Correlated.fit(cube(1, 200, 200)))  # one map shows short ranges well
    with pytest.raises(ValueError, match="too small to fit"):
        Correlated.fit(cube(gaps=1))


@pytest.mark.parametrize("scale", [None, 2.0])
@pytest.mark.parametrize("form", ["grid", "chunked", "dated points"])
def test_any_correlation_takes_each_scene_as_one_observation(form, scale):
    data = cube(3, 5, 6, signal=9, gaps=0.3).assign(sigma=("time", [1.0, 2.0, 3.0]))
    bank = banks.smooth(frequencies=3, domain={"x": (0, 1), "y": (0, 1)}, scale=scale)
    score = gram = estimate = precision = 0
    for scene in range(3):
        one = data.isel(time=scene).stack(obs=("y", "x")).dropna("obs")
        raised = one.sigma.item() * np.sqrt(one.sizes["obs"])
        p, z = pattern_values(bank, x=one.x.values, y=one.y.values), one.residual.values / raised
        estimate, precision = estimate + z @ p / raised, precision + (p**2).sum(0) / raised**2
        p = p * (1 if scale is None else scale / raised)
        score, gram = score + z @ p, gram + p.T @ p
    flat = data.stack(obs=("time", "y", "x")).reset_index("obs")
    given = {"grid": data, "chunked": data.chunk(x=4, time=2), "dated points": flat.chunk(obs=40)}
    found = eprocess(given[form], bank, noise=AnyCorrelation()).compute()
    assert_allclose(found.log_e.values.flat[-1], log_e_of_sums(bank, ("x", "y"), score, gram))
    assert_allclose(found.basis_estimate, estimate / precision)


@pytest.mark.parametrize("shared", [0, 0.5, 1])
def test_any_correlation_keeps_its_level_and_its_intervals(shared):
    rng = np.random.default_rng(0)
    values = shared**0.5 * rng.standard_normal((1000, 20, 1, 1))
    values = values + (1 - shared) ** 0.5 * rng.standard_normal((1000, 20, 4, 4))
    data = xr.DataArray(values, {"x": range(4), "y": range(4)}, ("mc_run", "time", "y", "x"))
    result = eprocess(data, banks.smooth(frequencies=3), sigma=1, noise=AnyCorrelation())
    found = xrsst.attribute(result)
    assert result.rejected.mean() <= 0.05
    assert ((found.lower > 0) | (found.upper < 0)).any("pattern").mean() <= 0.05
    assert eprocess(data[:50] + 1.5, sigma=1, noise=AnyCorrelation()).rejected.all()


def test_a_gstools_model_serves_as_the_covariance():
    model = gstools.Exponential(dim=2, var=0.8, len_scale=0.1, nugget=0.2)
    own = Correlated(lambda d: 0.2 * (d == 0) + 0.8 * np.exp(-d / 0.1))
    assert_allclose(
        eprocess(cube(), noise=Correlated(model.cov_nugget)).log_e,
        eprocess(cube(), noise=own).log_e,
    )
    with pytest.raises(ValueError, match="variogram"):
        Correlated(model.variogram)


def test_symmetric_matches_a_plain_loop():
    data, bank = cube(9, signal=0.4, gaps=0.2), banks.fourier_polynomial(1, 1)
    data["residual"][2] = np.nan
    stakes = np.array([sign * size for size in (0.25, 0.5, 1, 2, 4) for sign in (1, -1)])
    wealth, history, expected = np.ones((3, 10)), [], []
    for scene in data.residual.stack(obs=("y", "x")):
        scene = scene.dropna("obs")
        if scene.size:
            p = pattern_values(bank, x=scene.x.values)
            history.append(scene.values @ p / np.linalg.norm(p, axis=0))
            bet = np.outer(history[-1] / np.sqrt(np.mean(np.square(history), axis=0)), stakes)
            wealth *= np.exp(bet) / np.cosh(bet)
        expected.append(np.log(wealth.mean()))
    for given in (data, data.chunk(time=2, y=4)):
        assert_allclose(eprocess(given, bank, noise=Symmetric()).log_e, expected, atol=1e-12)


def test_symmetric_keeps_its_level_under_wild_noise_and_finds_a_steady_error():
    rng = np.random.default_rng(0)
    values = rng.standard_cauchy((1000, 30, 1, 1)) * rng.exponential(size=(1000, 30, 4, 4))
    data = xr.DataArray(values, {"x": range(4), "y": range(4)}, ("mc_run", "time", "y", "x"))
    assert eprocess(data, SMALL, sigma=1e-3, noise=Symmetric()).rejected.mean() <= 0.05
    assert eprocess(cube(16, signal=0.5), sigma=70, noise=Symmetric()).rejected


def test_symmetric_says_when_it_can_never_reject():
    steady, one = (
        cube(6, signal=100),
        banks.from_patterns({"p": lambda x, y: np.cos(2 * np.pi * x) * np.cos(np.pi * y)}),
    )
    growing = steady.assign(sigma=("time", 100.0 ** -np.arange(6)))
    assert eprocess(growing, one, noise=Symmetric()).rejected
    with pytest.warns(UserWarning, match="never reject with 5"):
        assert not eprocess(growing.head(time=5), one, noise=Symmetric()).rejected


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (cube(9), {"noise": Symmetric(), "jacobian": cube().x}, "couples"),
        (record(), {"noise": Symmetric()}, "parts of one scene"),
        (cube(), {"noise": Symmetric(), "dim": "y"}, "parts of one scene"),
        (record(), {"noise": Correlated(covariance), "dim": "obs"}, "whole scene"),
        (cube(), {"noise": Correlated(covariance, clip=3), "jacobian": cube().x}, "clip"),
        (cube(), {"noise": Correlated(lambda d: 1.0 * (d < 0.5))}, "not positive definite"),
    ],
)
def test_invalid_combinations_are_refused_with_the_reason(data, options, message):
    with pytest.raises(ValueError, match=message):
        eprocess(data, **options)
