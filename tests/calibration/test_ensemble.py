import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import xrsst
from xrsst._store import open_store, write
from xrsst.calibration.emulator import Emulator, families


def calibrate(data, table, **options):
    return xrsst.calibrate(data, table, regions=5000, **options)


def caveats(result):
    return " ".join(json.loads(result.attrs["caveats"]))


@pytest.fixture(scope="module")
def right(glacier):
    return calibrate(glacier.ensemble(), glacier.table)


@pytest.fixture(scope="module")
def wrong(glacier):
    return calibrate(glacier.ensemble(factor=1 + glacier.bump), glacier.table)


def test_the_ranges_hold_the_truth_and_an_idle_parameter_keeps_its_prior(glacier, right):
    truth = list(glacier.truth.values())
    assert ((right.lower <= truth) & (truth <= right.upper)).all()
    assert right.constrained.values.tolist() == [True, True, False]
    idle = right.sel(parameter="idle")
    assert (idle.lower, idle.upper) == (glacier.table["idle"].min(), glacier.table["idle"].max())
    assert not right.rejected and not caveats(right)
    assert "hardly constrain idle" in right.attrs["summary"]


def test_sensitivities_are_the_slopes_of_the_formula(glacier, right):
    tiles = glacier.speed(**glacier.truth).coarsen(x=5, y=5).mean().values.ravel()
    slopes = right.sensitivity
    np.testing.assert_allclose(slopes.sel(parameter="softness"), tiles / 1.3, rtol=0.05)
    by_sliding = tiles * 2 * (right.x / 20_000 - 0.5)
    np.testing.assert_allclose(slopes.sel(parameter="sliding"), by_sliding, rtol=0.1, atol=3)


def test_a_bump_that_no_parameter_makes_is_found_and_placed(wrong):
    assert wrong.rejected
    worst = wrong.isel(region=wrong.remaining.argmax("region"))
    assert (worst.x, worst.y) == (7500, 12500) and worst.stands_out
    assert "no values of the 3 parameters fit" in wrong.attrs["summary"]
    assert "too slow" in wrong.attrs["summary"]


def test_a_larger_error_never_weakens_the_verdict(glacier, wrong):
    for height in (10, 1000):
        larger = calibrate(glacier.ensemble(factor=1 + height * glacier.bump), glacier.table)
        assert larger.log_e > wrong.log_e
        assert larger.log_e_heavy_tails > max(wrong.log_e_heavy_tails, 3)


def test_a_linear_model_gets_the_posterior_and_the_weights_of_the_textbook():
    x = xr.DataArray(np.linspace(0, 1, 60), dims="obs")
    x = x.assign_coords(x=x)
    table = pd.DataFrame(stats.qmc.LatinHypercube(2, seed=0).random(200), columns=["a", "b"])
    table = table.rename_axis("model")
    observed = 0.5 + 0.4 * x + 0.2 * np.random.default_rng(0).standard_normal(60)
    runs = table.to_xarray()
    result = xrsst.calibrate(observed - runs.a - runs.b * x, table, sigma=0.2, regions=0.02)

    design = np.column_stack([np.ones(60), x])
    mean = np.linalg.lstsq(design, observed.values)[0]
    covariance = 0.04 * np.linalg.inv(design.T @ design)
    errors = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose((result.estimate - mean) / errors, 0, atol=0.15)
    # The chance of a discrepancy widens the ranges a little.
    widths = (result.upper - result.lower) / (2 * 1.96 * errors)
    assert ((widths > 0.95) & (widths < 1.4)).all()
    assert result.correlation[0, 1] == pytest.approx(covariance[0, 1] / errors.prod(), abs=0.1)
    density = stats.multivariate_normal(mean, covariance).pdf(table)
    assert abs(result.weight - density / density.sum()).sum() < 0.25
    assert result.weight.sum() == pytest.approx(1)
    assert result.effective_runs == pytest.approx(1 / (result.weight**2).sum())


def test_the_emulators_error_is_that_of_fits_without_each_family():
    generator = np.random.default_rng(0)
    points = np.repeat(generator.random((12, 3)), 4, axis=0)
    points[np.arange(48), np.arange(48) % 3] = generator.random(48)
    assert len(set(zip(families(points), np.arange(48) // 4, strict=True))) == 12
    # Each family has an offset of its own, which no other family can foretell.
    offsets = np.repeat(generator.standard_normal((12, 5)), 4, axis=0)
    emulator = Emulator.fit(points, offsets, np.full(5, 0.01))
    assert emulator.families == 12
    assert emulator.errors.std() > 0.9 * offsets.std()


def test_it_says_when_the_best_values_lie_at_the_edge(glacier):
    with pytest.warns(xrsst.ReliabilityWarning, match="softness lie at the upper edge"):
        result = calibrate(glacier.ensemble(truth={"softness": 2.2}), glacier.table)
    assert result.at_edge.values.tolist() == [True, False, False]


def test_it_says_when_the_runs_are_few_or_the_emulator_is_poor(glacier):
    few = glacier.table[:9]
    assert "few for 3 parameters" in caveats(calibrate(glacier.ensemble(few), few))
    mixed_up = calibrate(glacier.ensemble(), glacier.table[::-1].set_axis(glacier.table.index))
    assert "The emulator is poor" in caveats(mixed_up)
    assert not mixed_up.rejected


def test_failed_runs_get_no_weight_and_cost_no_observations(glacier, right):
    data = glacier.ensemble()
    modelled = data["modelled"]
    modelled[3] = np.nan
    modelled[4, :12] = np.nan
    modelled[5] *= 1e6
    modelled[6, 0, :2] = np.inf
    data["residual"].values = (data["observed"].values - modelled).values
    result = calibrate(data, glacier.table)
    assert result.weight[3:7].values.astype(bool).tolist() == [False, False, False, True]
    assert "r3, r4" in caveats(result) and "blown up: r5" in caveats(result)
    assert result.n_obs.sum() == 400
    np.testing.assert_allclose(result.estimate[:2], right.estimate[:2], atol=0.02)


def test_neither_chunks_nor_the_order_of_the_runs_matter(glacier, right):
    data = glacier.ensemble().isel(model=slice(None, None, -1)).chunk(model=7, x=6, y=11)
    result = calibrate(data, glacier.table).sel(model=right.model)
    for name in ("estimate", "lower", "upper", "remaining", "weight", "log_e"):
        xr.testing.assert_allclose(result[name], right[name], rtol=1e-3, atol=1e-3)


def test_a_parameter_that_spans_decades_is_sampled_in_its_logarithm(glacier):
    table = glacier.table.assign(softness=1e-25 * 10 ** (2 * glacier.table["softness"]))
    result = calibrate(glacier.ensemble(), table)
    assert result.logarithmic.values.tolist() == [True, False, False]
    assert result.lower[0] < 1e-25 * 10**2.6 < result.upper[0] < 3 * result.lower[0]


@pytest.mark.parametrize("name", ["saved.nc", "saved.zarr"])
def test_it_saves_and_opens_with_its_format(wrong, tmp_path, name):
    write(wrong, tmp_path / name)
    with open_store(tmp_path / name) as opened:
        xr.testing.assert_identical(opened.compute(), wrong)
        assert (opened.attrs["xrsst_kind"], opened.attrs["xrsst_format"]) == ("calibration", 1)
        assert len(opened.sst.plot.summary().subfigs) == 4
    write(wrong.assign_attrs(xrsst_format=2), tmp_path / f"newer {name}")
    with pytest.raises(xrsst.InputError, match="Upgrade"):
        open_store(tmp_path / f"newer {name}")


def test_the_ranges_are_drawn_within_the_sampled_ones(right):
    places = [dot.get_xdata()[0] for dot in right.sst.plot()]
    spans = right.prior_upper - right.prior_lower
    np.testing.assert_allclose(places, (right.estimate - right.prior_lower) / spans)


def test_a_family_of_real_runs_is_calibrated_by_the_others(real_data):
    data = xrsst.residuals(
        real_data / "greenland" / "test_vel_g9000m.nc", real_data / "ensemble" / "runs.nc"
    ).compute()
    table = real_data / "ensemble" / "parameters.csv"
    others = data.sel(model=data["model"] >= 10)
    residual = data["modelled"].sel(model=0, drop=True) - others["modelled"]
    others["residual"].values = residual.transpose(*others["residual"].dims).values
    softness = (result := xrsst.calibrate(others, table)).sel(parameter="SIAE")
    assert not result.rejected
    assert softness.lower < 1.659 < softness.upper < softness.lower + 0.6
