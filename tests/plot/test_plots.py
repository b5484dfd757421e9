import dask
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.patches import Ellipse
from reference import cube

import xrsst
from xrsst import banks, noise
from xrsst._errors import InputError
from xrsst._store import open_store, write
from xrsst.diagnostics.verdict import with_trajectory

SMALL = banks.smooth(frequencies=3)


def record(size=300, amplitude=1.0, runs=None):
    rng = np.random.default_rng(0)
    x = rng.uniform(size=size)
    values = amplitude * np.cos(2 * np.pi * x) + rng.standard_normal((runs or 1, size))
    residual = xr.DataArray(values, dims=("mc_run", "obs"), attrs={"units": "m/yr"})
    coords = {"x": ("obs", x, {"domain": [0, 1]})}
    return xr.Dataset({"residual": residual if runs else residual[0], "sigma": 1.0}, coords)


def stack(times, shape=(12, 16)):
    rng = np.random.default_rng(1)
    y, x = np.linspace(9e3, 0, shape[0]), np.linspace(0, 12e3, shape[1])
    values = rng.standard_normal((len(times), *shape)) + np.cos(np.pi * x / 12e3)
    sigma = rng.uniform(0.5, 2, len(times))
    return xr.Dataset(
        {"residual": (("time", "y", "x"), values, {"units": "m/yr"}), "sigma": ("time", sigma)},
        {"time": times, "y": ("y", y, {"units": "m"}), "x": ("x", x, {"units": "m"})},
    )


def labels(ticks):
    return [tick.get_text() for tick in ticks]


def test_evidence_shows_the_trajectory_the_stop_and_the_threshold():
    result, ax = xrsst.eprocess(record(), alpha=0.01), plt.subplots()[1]
    line, stop, threshold = result.sst.plot.evidence(ax=ax)
    assert line.axes is ax and len(plt.get_fignums()) == 1
    np.testing.assert_array_equal(line.get_xydata().T, [np.arange(1, 301), result.log_e])
    assert stop.get_xydata().tolist() == [[result.stop, result.log_e[int(result.stop) - 1]]]
    assert threshold.get_ydata()[0] == pytest.approx(np.log(100))


def test_no_stop_is_marked_without_a_rejection():
    result = xrsst.eprocess(record(amplitude=0))
    assert not result.rejected
    line, threshold = result.sst.plot.evidence()
    assert line.axes.get_ylim()[1] > threshold.get_ydata()[0]


@pytest.mark.parametrize("chunks", [None, 777_777])
def test_a_long_trajectory_keeps_its_extremes_in_few_points(chunks):
    values = np.linspace(-1, 1e6, 10**7)
    values[[3_333_333, 7_000_001]] = -500, 2e6
    log_e = xr.Variable("obs", values)
    result = xrsst.eprocess(record()).drop_dims("obs").assign(log_e=log_e)
    result = with_trajectory(result, log_e.chunk(chunks) if chunks else log_e)
    line = result.sst.plot.evidence()[0]
    steps, drawn = line.get_xydata().T
    assert len(steps) < 3000 and (np.diff(steps) >= 0).all()
    assert {1, 3_333_334, 7_000_002, 10**7} <= set(steps)
    np.testing.assert_array_equal(drawn, values[steps.astype(int) - 1])
    assert (line.axes.get_xscale(), line.axes.get_yscale()) == ("log", "symlog")


@pytest.mark.parametrize("size", [200, 3000])
def test_runs_are_a_median_and_a_band(size):
    data = record(size, amplitude=0.6, runs=21)
    result = xrsst.eprocess(data.chunk(mc_run=8), SMALL)
    line, band, stop, _ = result.sst.plot.evidence()
    steps, median = line.get_xydata().T
    np.testing.assert_allclose(median, np.median(result.log_e.values, 0)[steps.astype(int) - 1])
    highest = np.quantile(result.log_e.values[:, steps.astype(int) - 1], 0.95, axis=0).max()
    assert band.get_paths()[0].vertices[:, 1].max() == pytest.approx(highest)
    assert stop.get_xdata()[0] == np.median(result.stop.values)
    amplitudes = xrsst.attribute(result).amplitude.sel(pattern="cos(2πx)").values
    assert result.sst.plot.wealth()[0].get_offsets()[0, 0] == pytest.approx(np.median(amplitudes))
    assert "mc_run 0" in result.sst.plot.pattern(data)[0].get_label()


def test_many_tests_of_any_name_are_summarised():
    result = xrsst.eprocess(record(runs=9).rename(mc_run="member"), SMALL)
    assert "of 9" in result.sst.plot.evidence()[0].get_label()


@pytest.mark.parametrize(
    ("days", "axis"),
    [([1, 2, 2, 9], "date"), ([9, 2, 2, 1], "steps"), ([2, 2, 2, 2], "steps")],
)
def test_steps_are_dated_only_when_in_order(days, axis):
    data = stack(pd.Timestamp("2020") + pd.to_timedelta(days, "D"))
    result = xrsst.eprocess(data, SMALL)
    ax = result.sst.plot.summary(data).axes[0]
    assert ax.get_xlabel().startswith(axis)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), result.log_e)


def test_a_map_is_one_step():
    data = stack([0]).isel(time=0)
    result = xrsst.eprocess(data, SMALL)
    assert result.sst.plot.summary(data).axes[0].lines[0].get_ydata() == [float(result.log_e)]


def test_the_papers_experts_each_have_a_cell(poisson):
    result = xrsst.eprocess(poisson, banks.fourier_polynomial())
    (image,) = result.sst.plot.wealth()
    rows, columns = labels(image.axes.get_yticklabels()), labels(image.axes.get_xticklabels())
    assert rows == list(xrsst.attribute(result).sortby("rank").pattern.values)
    cell = image.get_array()[rows.index("sin(3πx)"), columns.index("−1")]
    assert cell == pytest.approx(float(result.wealth.sel(expert="-1σ·sin(3πx)")))
    assert image.get_array().sum() == pytest.approx(1)


def test_dots_agree_with_attribute_when_joint_experts_lead(poisson):
    result = xrsst.eprocess(poisson)
    assert result.kind[result.wealth.argmax("expert")] == "joint"
    ranked = xrsst.attribute(result).sortby("rank").head(pattern=4)
    dots, bars = result.sst.plot.wealth(top=4)
    assert labels(dots.axes.get_yticklabels()) == list(ranked.pattern.values)
    np.testing.assert_allclose(dots.get_offsets()[:, 0], ranked.amplitude)
    ends = np.array(bars.get_segments())[..., 0]
    np.testing.assert_allclose(ends.T, [ranked.lower, ranked.upper])


@pytest.mark.parametrize(
    ("null", "size", "said"),
    [
        (noise.Symmetric(), 30, "no intervals"),
        (noise.UnknownScale(), 2, "intervals unbounded"),
        (noise.UnknownScale(), 30, "with 95% intervals"),
    ],
)
def test_missing_intervals_are_said_to_be_missing(null, size, said):
    result = xrsst.eprocess(record(size), banks.fourier_polynomial(), noise=null, dim="obs")
    assert result.sst.plot.summary().axes[1].get_xlabel() == f"amplitude [m/yr], {said}"


def test_amplitudes_under_a_jacobian_say_that_they_hold_the_absorbed_part(poisson):
    _, wealth, pattern = xrsst.eprocess(poisson, jacobian="jacobian").sst.plot.summary().axes
    assert "absorbed" in wealth.get_xlabel()
    assert pattern.lines[0].get_label().endswith("before the fit")


def test_without_data_the_leading_pattern_spans_the_domain():
    data = record()
    data["x"] = (5e3 + 1e4 * data.x).assign_attrs(units="m", domain=[5e3, 15e3])
    result = xrsst.eprocess(data)
    (line,) = result.sst.plot.pattern()
    x, drawn = line.get_xydata().T
    amplitude = float(xrsst.attribute(result).amplitude.sel(pattern="cos(2πx)"))
    np.testing.assert_allclose(drawn, amplitude * np.cos(2 * np.pi * (x - 5e3) / 1e4), atol=1e-12)
    assert (x[0], x[-1], line.axes.get_xlabel()) == (5e3, 15e3, "x [km]")
    assert line.axes.xaxis.get_major_formatter()(7500, 0) == "7.5"
    assert line.axes.get_ylabel().endswith("[m/yr]")


def test_the_fit_is_that_of_correct_on_the_results_domain():
    data, bank = record().rename(residual="misfit"), banks.smooth(domain={"x": (-1, 2)})
    result = xrsst.eprocess(data, bank, var="misfit", sigma=2)
    line, points, _ = result.sst.plot.pattern(data, var="misfit", sigma=2, top=3)
    fit = xrsst.correct(data, bank, var="misfit", sigma=2, top=3, at={"x": line.get_xdata()})
    np.testing.assert_allclose(line.get_ydata(), fit.discrepancy, atol=1e-12)
    np.testing.assert_allclose(points.get_xydata().T, [data.x, data.misfit])


@pytest.mark.parametrize("chunks", [None, 4000])
def test_many_points_become_weighted_means(chunks):
    data = record(20_000).assign(sigma=lambda d: 1 + d.x)
    data.residual[::7], data.x[::11] = np.nan, np.nan
    table = data.to_dataframe().dropna()
    cells = np.floor(table.x * 200)
    means = (table.residual / table.sigma**2).groupby(cells).sum()
    means /= (table.sigma**-2).groupby(cells).sum()
    data = data.chunk(chunks) if chunks else data
    points = xrsst.eprocess(data, SMALL).sst.plot.pattern(data)[1]
    np.testing.assert_allclose(points.get_ydata(), means)


def test_a_cube_is_averaged_and_coarsened_without_being_loaded():
    data = stack(np.arange(6), shape=(30, 801))
    data.residual[2, :9] = np.nan
    result = xrsst.eprocess(data, SMALL)
    sizes = []

    def scheduler(graph, keys, **options):
        found = dask.get(graph, keys, **options)
        sizes.append(sum(np.size(part) for part in dask.core.flatten(list(found))))
        return found

    with dask.config.set(scheduler=scheduler):
        mesh = result.sst.plot.pattern(data.chunk(time=2, x=300))[0]
    assert 0 < max(sizes) < data.residual.size / 6
    weights = (data.sigma**-2).where(data.residual.notnull())
    total, weight = (v.sum("time").coarsen(x=3).sum() for v in (weights * data.residual, weights))
    np.testing.assert_allclose(mesh.get_array(), (total / weight).transpose("y", "x"))


def test_shuffled_columns_make_the_same_map():
    data = stack([0, 1])
    result = xrsst.eprocess(data, SMALL)
    shuffled = data.isel(x=np.random.default_rng(0).permutation(16))
    meshes = [result.sst.plot.pattern(d)[0].get_array() for d in (data, shuffled)]
    np.testing.assert_allclose(*meshes)


@pytest.mark.parametrize("suffix", [".zarr", ".nc"])
def test_a_reopened_result_rings_the_planted_bump(glacier, tmp_path, suffix):
    result = xrsst.eprocess(glacier, banks.localised(), noise=noise.Symmetric())
    write(result.sst.combine("component"), tmp_path / f"result{suffix}")
    with open_store(tmp_path / f"result{suffix}") as reopened:
        for data in (None, glacier.isel(component=[1, 0])):
            ax = reopened.sst.plot.summary(data).axes[2]
            (ring,) = (patch for patch in ax.patches if isinstance(patch, Ellipse))
            assert np.hypot(*np.subtract(ring.center, (506_720, 6_704_320))) < 1500
            assert ax.get_title().startswith("vx: ") and ax.collections[0].get_array().max() > 10


@pytest.mark.parametrize("null", [noise.Gaussian(), noise.Symmetric()])
def test_an_error_spread_over_many_patterns_peaks_where_it_was_planted(glacier, null):
    contours = xrsst.combine(xrsst.eprocess(glacier, noise=null), "component").sst.plot.pattern(
        glacier
    )[1]
    highest = contours.get_paths()[-1].vertices.mean(axis=0)
    assert np.hypot(*(highest - (506_720, 6_704_320))) < 600


def test_the_pattern_figure_ignores_the_scene_that_symmetric_noise_ignored():
    data = cube(16, 20, 20, signal=1)
    data["residual"][5] += 500 * np.cos(3 * np.pi * data.y)
    result = xrsst.eprocess(data, SMALL, noise=noise.Symmetric())
    colours, contours = result.sst.plot.pattern(data, top=1)
    assert np.abs(colours.get_array()).max() < 3 and 0.4 < contours.levels.max() < 1.2


def test_a_selected_component_picks_its_own_data(glacier):
    result = xrsst.eprocess(glacier, SMALL)
    assert [line.get_label()[:2] for line in result.sst.plot.evidence()[:2]] == ["vx", "vy"]
    plots = result.sel(component="vy").sst.plot
    meshes = [plots.pattern(d)[0].get_array() for d in (glacier, glacier.sel(component="vy"))]
    np.testing.assert_array_equal(*meshes)
    with pytest.raises(InputError, match="no component vy"):
        plots.pattern(glacier.sel(component=["vx"]))


def test_own_patterns_need_their_bank_and_their_names_stay_text():
    name = r"$\frac{$ wave"
    data, bank = record(), banks.from_patterns({name: lambda x: np.cos(2 * np.pi * x)})
    data.residual.attrs["units"] = r"$\nonsense$"
    plots = xrsst.eprocess(data, bank).sst.plot
    with pytest.raises(InputError, match="bank="):
        plots.pattern()
    with pytest.raises(InputError, match="not the bank"):
        plots.pattern(bank=SMALL)
    assert len(plots.summary().subfigs) == 2
    assert len(plots.summary(data, bank=bank).subfigs) == 3
    assert plots.pattern(bank=bank)[0].get_ydata()[0] == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("located", [(), ("x",), ("x", "y")])
def test_tabulated_patterns_are_drawn_where_they_lie(located):
    data = record().assign_coords(y=("obs", np.random.default_rng(2).uniform(size=300)))
    wave = np.cos(2 * np.pi * data.x)
    data, wave = (d.drop_vars({"x", "y"} - set(located)) for d in (data, wave.rename("wave")))
    bank = banks.from_patterns(wave.expand_dims(pattern=["wave"]))
    plots = xrsst.eprocess(data, bank).sst.plot
    for given in (None, data):
        artists = plots.pattern(given, bank=bank)
        assert artists[0].axes.get_xlabel() == ("x" if located else "obs")
        assert len(artists) > (given is not None)


@pytest.mark.parametrize("make", [record, lambda: stack([0, 1])])
def test_a_result_of_gaps_still_draws(make):
    data = make()
    data["residual"] = data.residual * np.nan
    for given in (None, data):
        figure = xrsst.eprocess(data, SMALL).sst.plot.summary(given)
        assert np.abs(figure.axes[0].lines[0].get_ydata()).max() < 1e-12


def test_summary_uses_the_figure_given_and_computes_a_lazy_result_once():
    result, figure, calls = xrsst.eprocess(record().chunk(100), SMALL), plt.figure(), []

    def scheduler(graph, keys, **options):
        calls.append(keys)
        return dask.get(graph, keys, **options)

    with dask.config.set(scheduler=scheduler):
        assert result.sst.plot.summary(fig=figure) is figure
    assert len(calls) == 1 and len(plt.get_fignums()) == 1


def test_what_is_not_a_result_is_refused_before_a_figure_opens():
    with pytest.raises(InputError, match="eprocess"):
        record().sst.plot.evidence()
    with pytest.raises(InputError, match="separate tests"):
        xrsst.eprocess(record()).sst.plot.pattern(record(runs=2))
    assert not plt.get_fignums()


@pytest.mark.parametrize("bank", [banks.smooth(), banks.localised()])
def test_greenland(real_data, bank):
    folder = real_data / "greenland"
    model = folder / "velsurf_mag_gris_g9000m_id_0_0_50.nc"
    data = xrsst.residuals(folder / "test_vel_g9000m.nc", model)
    evidence, _, pattern = xrsst.eprocess(data, bank).sst.plot.summary(data).axes[:3]
    assert evidence.lines[0].get_ydata()[0] > 1e6 and evidence.get_yscale() == "symlog"
    assert pattern.collections[0].get_array().count() == data.residual.count()


@pytest.mark.parametrize("figure", ["pattern", "summary"])
@pytest.mark.parametrize("top", [0, -1, 2.5])
def test_the_number_of_patterns_to_fit_must_be_a_count(poisson, figure, top):
    with pytest.raises(xrsst.InputError, match="top must be a whole number"):
        getattr(xrsst.eprocess(poisson).sst.plot, figure)(poisson, top=top)
