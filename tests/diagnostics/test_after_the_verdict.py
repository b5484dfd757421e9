import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from reference import cube, paper_patterns, record

from xrsst import attribute, banks, combine, correct, eprocess, noise, sample

PAPER = banks.fourier_polynomial()


@pytest.mark.parametrize("bank", [None, banks.fourier_polynomial(coords=None)])
@pytest.mark.parametrize(("make", "planted"), [(record, "cos(2πx)"), (cube, "cos(2πx)·cos(πy)")])
def test_a_planted_pattern_comes_first_and_is_corrected(bank, make, planted):
    data, fresh = make(signal=1.0), make(signal=1.0, seed=1)
    found = attribute(eprocess(data, bank))
    assert found["rank"].idxmin() == found.share.idxmax() == planted
    assert found.lower.sel(pattern=planted) < 1 < found.upper.sel(pattern=planted)
    assert_allclose(found.share.sum(), 1)
    assert eprocess(fresh, bank).rejected
    assert not eprocess(correct(data, bank, top=1, at=fresh), bank).rejected


def test_ranks_follow_each_patterns_best_expert():
    result = eprocess(record(signal=0.3), PAPER)
    found, best = attribute(result), result.log_wealth.groupby("pattern").max()
    assert list(found.sortby("rank").pattern) == list(best.sortby(-best).pattern)
    shares = result.wealth.groupby("pattern").sum()
    assert_allclose(found.share, shares.sel(pattern=found.pattern))
    assert_allclose(found.effective_experts, 1 / (result.wealth**2).sum())


def test_a_joint_experts_wealth_is_shared_among_the_patterns_present():
    data = record(5000)
    data["residual"] += sum(
        a * np.cos(j * np.pi * data.x) for j, a in ((1, 0.6), (4, 0.4), (7, 0.3))
    )
    result = eprocess(data)
    assert result.kind[result.wealth.argmax("expert")] == "joint"
    leading = attribute(result).sortby("rank").head(pattern=3)
    assert list(leading.pattern) == ["cos(πx)", "cos(4πx)", "cos(7πx)"]
    assert_allclose(leading.share, np.array([36, 16, 9]) / 61, atol=0.06)


@pytest.mark.parametrize("bank", [PAPER, banks.fourier_polynomial(scale=3)])
@pytest.mark.parametrize("sigma", [2.5, "varying"])
def test_amplitudes_are_weighted_projections_in_the_residuals_units(bank, sigma):
    data = record(signal=2).assign(varying=("obs", np.linspace(0.5, 3, 200)))
    data.residual.attrs["units"] = "m/yr"
    weight = np.broadcast_to(data.varying.values if sigma == "varying" else sigma, 200) ** -2.0
    patterns = paper_patterns(data.x.values)
    found = attribute(eprocess(data.chunk(obs=70), bank, sigma=sigma))
    assert_allclose(
        found.amplitude, (weight * data.residual.values) @ patterns / (weight @ patterns**2)
    )
    assert found.amplitude.units == found.upper.units == "m/yr"


@pytest.mark.parametrize(("null", "stated"), [(None, 1.0), (noise.UnknownScale(), 0.4)])
def test_intervals_cover_the_projections_at_every_step(null, stated):
    data = record(100, 1000)
    error = 0.5 * np.sin(7 * data.x) + data.x**2
    data["residual"] += error
    patterns = paper_patterns(data.x.values)
    truth = (patterns * error.values[..., None]).cumsum(axis=1) / (patterns**2).cumsum(axis=1)
    missed, result = np.zeros(1000, bool), None
    for step in range(100):
        result = eprocess(data.isel(obs=[step]), PAPER, sigma=stated, noise=null, resume=result)
        found = attribute(result)
        missed |= (
            ((truth[:, step] < found.lower) | (truth[:, step] > found.upper)).any("pattern").values
        )
    assert 0 < missed.mean() <= 0.05


def test_localised_says_where_in_the_datas_coordinates():
    data = cube(1, 200, 200).isel(time=0)
    data = data.assign_coords(x=6e5 + 120 * np.arange(200), y=7e6 - 120 * np.arange(200))
    distance = np.hypot(data.x - 615_000, data.y - 6_995_000)
    data["residual"] += np.exp(-0.5 * (distance / 720) ** 2)
    first = attribute(eprocess(data, banks.localised())).sortby("rank").isel(pattern=0)
    assert np.hypot(first.centre_x - 615_000, first.centre_y - 6_995_000) < 12 * 120
    assert f"x={round(first.centre_x.item(), -1):.0f}±660" in first.pattern.item()


def test_correct_is_a_weighted_ridge_regression_for_any_chunking():
    data = record(120, 3, signal=1, gaps=0.1).assign(sigma=("obs", np.linspace(0.5, 2, 120)))
    top = attribute(eprocess(data, PAPER))["rank"].values <= 4
    for given in (data, data.chunk(obs=50, mc_run=2)):
        found = correct(given, PAPER, top=4, ridge=0.5).compute()
        elsewhere = correct(given, PAPER, top=4, ridge=0.5, at={"x": [0.2, 0.95]})
        for run in range(3):
            one = data.isel(mc_run=run).dropna("obs")
            design, weight = paper_patterns(one.x.values)[:, top[run]], one.sigma.values**-2
            weighted = design.T * weight / weight.mean()
            expected = np.linalg.solve(
                weighted @ design + 0.5 * np.eye(4), weighted @ one.residual.values
            )
            assert_allclose(found.coefficient[run][top[run]], expected)
            assert (found.coefficient[run][~top[run]] == 0).all()
            assert_allclose(found.residual[run].dropna("obs"), one.residual - design @ expected)
            at = paper_patterns(np.array([0.2, 0.95]))[:, top[run]]
            assert_allclose(elsewhere.discrepancy[run], at @ expected)


def test_correct_gives_a_map_for_a_cube_and_evaluates_on_a_new_grid():
    data = cube(30, signal=2, gaps=0.2)
    found = correct(data.chunk(time=7, x=4), top=1).compute()
    assert found.discrepancy.dims == ("y", "x") and found.residual.dims == ("time", "y", "x")
    xr.testing.assert_allclose(found, correct(data, top=1))
    grid = {name: xr.DataArray([0.0, 1.0], dims=name) for name in "xy"}
    corners = correct(data, top=1, at=grid).discrepancy.transpose("y", "x")
    assert_allclose(corners, [[2, 2], [-2, -2]], atol=0.15)


@pytest.mark.parametrize("ridge", [0, 1e-6])
def test_collinear_patterns_do_not_blow_up(ridge):
    twins = banks.from_patterns({"a": lambda x: x, "b": lambda x: x + 1e-12, "c": lambda x: 2 * x})
    found = correct(record(), twins, ridge=ridge)
    assert abs(found.coefficient).max() < 1 and abs(found.discrepancy).max() < 1


def test_combine_is_the_mean_of_the_e_processes():
    result = eprocess(record(60, 3, signal=0.9))
    for given in (result, result.chunk(mc_run=2)):
        combined = combine(given, "mc_run").compute()
        expected = np.log(np.exp(result.log_e).mean("mc_run"))
        assert_allclose(combined.log_e, expected)
        assert combined.stop == np.argmax(expected.values >= np.log(20)) + 1
        assert combined.n_obs == 180
        assert_allclose([combined.wealth.sum(), attribute(combined).share.sum()], 1)
    with pytest.raises(ValueError, match="independent tests"):
        combine(result, "obs")


def test_sample_reorders_without_changing_the_final_evidence():
    data = cube(1, signal=1, gaps=0.2).isel(time=0)
    drawn = sample(data, seed=3)
    assert drawn.residual.dims == ("obs",)
    assert_allclose(eprocess(drawn).log_e[-1], eprocess(data).log_e)
    assert_allclose(data.residual.sel(x=drawn.x, y=drawn.y), drawn.residual)
    xr.testing.assert_identical(drawn, sample(data.chunk(x=3).transpose(), seed=3).compute())
    assert not drawn.x.equals(sample(data, seed=4).x)
    assert eprocess(sample(data, 3)).domain.values.tolist() == [[0, 1], [0, 1]]
    with pytest.raises(ValueError, match="more than the 99 locations"):
        sample(data, 100)


def test_each_component_gets_its_own_correction_wherever_it_stands():
    data = xr.concat([record(signal=3), record(signal=-3)], "component", data_vars=["residual"])
    data["component"] = ["vx", "vy"]
    expected = correct(data).residual
    for chosen in (["vy", "vx"], ["vy"], "vy"):
        found = correct(data, at=data.sel(component=chosen)).residual
        xr.testing.assert_allclose(found, expected.sel(component=chosen))


def test_stacked_data_are_sampled_corrected_and_saved(tmp_path):
    stacked = cube(1).isel(time=0).stack(obs=["y", "x"])
    assert sample(stacked, 10).sizes == {"obs": 10}
    correct(stacked).to_netcdf(tmp_path / "c.nc")
    assert xr.load_dataset(tmp_path / "c.nc").x.size == 99
