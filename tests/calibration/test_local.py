import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xrsst
from xrsst.models import IceStream
from xrsst.noise import AnyCorrelation, Gaussian

CHANGE = np.array([0.1, -0.2])


@pytest.fixture(scope="module")
def jacobian(glacier):
    effects = xr.broadcast(50 + 0 * glacier.y, 100 * glacier.x**2)
    return xr.concat(effects, pd.Index(["scale", "tongue"], name="parameter"))


def stack(jacobian, extra=0, scenes=40, seed=0):
    """Return scenes whose noise is heavy-tailed, and mostly shared by all their pixels."""
    generator = np.random.default_rng(seed)
    dates = {"time": pd.date_range("2020", periods=scenes, freq="12D")}
    noise = generator.standard_t(3, (scenes, 1, 1)) + generator.standard_normal((scenes, 20, 20))
    signal = (xr.DataArray(CHANGE, dims="parameter") * jacobian).sum("parameter") + extra
    return signal.expand_dims(dates) + noise


def test_the_change_is_that_of_least_squares_with_its_interval_by_hand():
    x = np.arange(40.0)
    columns = np.column_stack([np.ones(40), x])
    values = columns @ CHANGE + np.random.default_rng(0).standard_normal(40)
    residual = xr.DataArray(values, {"x": ("obs", x)}, "obs")
    result = xrsst.calibrate(residual, jacobian=columns, sigma=1, regions=1)
    np.testing.assert_allclose(result.estimate, np.linalg.lstsq(columns, values)[0])
    np.testing.assert_allclose(result.remaining, values - columns @ result.estimate.values)
    np.testing.assert_allclose(result.sensitivity, columns.T)
    errors = np.sqrt(np.diag(np.linalg.inv(columns.T @ columns)))
    widths = (result.upper - result.estimate) / errors
    assert ((widths > 1.96) & (widths < 3.3)).all()
    assert not result.rejected


@pytest.mark.parametrize("seed", range(3))
def test_on_a_stack_the_intervals_hold_at_every_look_and_narrow(jacobian, seed):
    residual = stack(jacobian, seed=seed)
    looks = [xrsst.calibrate(residual[:n], jacobian=jacobian, sigma=2) for n in (1, 4, 12, 40)]
    for look in looks:
        assert ((look.lower < CHANGE) & (look.upper > CHANGE)).all() and not look.rejected
    widths = [look.upper - look.lower for look in looks]
    assert (widths[-1] < widths[0] / 3).all()
    assert "Raise scale by" in looks[-1].attrs["summary"]
    assert "Lower tongue by" in looks[-1].attrs["summary"]


@pytest.mark.parametrize("noise", [None, AnyCorrelation()])
def test_a_bump_remains_where_it_is(glacier, jacobian, noise):
    residual = stack(jacobian, 40 * glacier.bump).chunk(time=7, x=8)
    result = xrsst.calibrate(residual, jacobian=jacobian, sigma=2, regions=5000, noise=noise)
    worst = result.isel(region=result.remaining.argmax("region"))
    assert result.rejected and worst.stands_out and (worst.x, worst.y) == (7500, 12500)
    assert len(result.sst.plot.summary().subfigs) == 3


def test_perturbed_runs_give_what_their_jacobian_gives(jacobian):
    residual = stack(jacobian)
    table = pd.DataFrame({"scale": [1.5, 1, 1], "tongue": [2, 2, 1.9]}, ["up", "base", "down"])
    steps = (table - table.loc["base"]).rename_axis(index="model", columns="parameter")
    runs = residual - (xr.DataArray(steps) * jacobian).sum("parameter")
    result = xrsst.calibrate(runs, table, sigma=2)
    direct = xrsst.calibrate(residual, jacobian=jacobian, sigma=2)
    np.testing.assert_allclose(result.change, direct.estimate)
    np.testing.assert_allclose(result.upper, direct.upper + np.array([1, 2]), rtol=1e-4)
    assert re.search(
        r"Lower tongue .*, or (10|10\.0|9\.\d)%, from 2 to 1\.[78]", result.attrs["summary"]
    )
    with pytest.raises(xrsst.InputError, match="The run down lacks much"):
        xrsst.calibrate(runs.where(runs.model != "down"), table, sigma=2)


def test_the_units_of_a_parameter_do_not_matter(jacobian):
    residual = stack(jacobian)
    units = xr.DataArray([1e-20, 1e12], dims="parameter")
    plain, scaled = (xrsst.calibrate(residual, jacobian=jacobian * u, sigma=2) for u in (1, units))
    np.testing.assert_allclose(scaled.upper * units, plain.upper, rtol=1e-6)


def test_parameters_with_one_effect_are_not_told_apart(jacobian):
    both = jacobian.isel(parameter=[0, 1, 1]).assign_coords(parameter=["a", "b", "c"])
    with pytest.warns(xrsst.ReliabilityWarning, match="change in b, c cannot be found"):
        result = xrsst.calibrate(stack(jacobian), jacobian=both, sigma=2)
    assert result.constrained.values.tolist() == [True, False, False]
    assert result.estimate[0] == pytest.approx(0.1, abs=0.02) and not result.rejected
    assert len(result.sst.plot()) == 1


def test_velocities_are_calibrated_along_and_across_the_flow(glacier):
    components = {"component": ["vx", "vy"]}
    field = 1 + 0 * glacier.y * glacier.x
    flow, left = (xr.DataArray(pair, components) * field for pair in ([-30, 40], [-40, -30]))
    data = xr.Dataset({"residual": 0.05 * flow + 0.02 * left, "modelled": flow, "sigma": 0.1})
    result = xrsst.calibrate(data.chunk(component=1), jacobian=flow, noise=Gaussian())
    assert result.estimate.item() == pytest.approx(0.05)
    np.testing.assert_allclose(result.sensitivity, 50)
    np.testing.assert_allclose(result.component_remaining.sel(component="across"), 1)
    assert result.rejected and "heads too far right" in result.attrs["summary"]


def test_three_modes_of_friction_cannot_fit_the_ice_stream_and_four_can():
    model = IceStream(cells=(48, 2))
    experiment = model.experiment()
    observed = experiment.noise_free().sel(component="vx", drop=True)
    observed = observed + 1.3 * np.random.default_rng(0).standard_normal(200)
    results = []
    for theta in ([-0.044, 0.94, -0.79], [-0.04, 0.17, 0.08, 0.39]):
        modelled, jacobian = (
            of(theta, experiment.locations).sel(component="vx", drop=True)
            for of in (model.predict, model.jacobian)
        )
        results.append(xrsst.calibrate(observed - modelled, jacobian=jacobian, sigma=1.3))
    three, four = results
    assert three.rejected and not four.rejected
    needed = np.subtract(experiment.true_theta, theta)
    assert ((four.lower < needed) & (needed < four.upper)).all()


def test_bad_arguments_are_named(jacobian):
    residual = stack(jacobian, scenes=1)
    with pytest.raises(xrsst.InputError, match="either parameters"):
        xrsst.calibrate(residual, sigma=2)
    with pytest.raises(xrsst.InputError, match="no dimension 'model'"):
        xrsst.calibrate(residual, pd.DataFrame(), sigma=2)
    with pytest.raises(xrsst.InputError, match="state no errors"):
        xrsst.calibrate(residual, jacobian=jacobian)
    with pytest.raises(xrsst.InputError, match="No region holds"):
        xrsst.calibrate(residual * np.nan, jacobian=jacobian, sigma=2)
