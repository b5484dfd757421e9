import dask
import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from situations import grid, months, points, rng

import xrsst
from xrsst import by_region
from xrsst.noise import AnyCorrelation, Correlated, Gaussian, Symmetric, UnknownScale


def covariance(distance):
    return 0.3 * (distance == 0) + 0.7 * np.exp(-distance / 250)


ERRORS = {
    Gaussian(): lambda sigma, _: np.sqrt(sigma @ sigma),
    Correlated(covariance): lambda sigma, at: np.sqrt(sigma @ covariance(cdist(at, at)) @ sigma),
    AnyCorrelation(): lambda sigma, _: sigma.sum(),
}
NULLS = [*ERRORS, UnknownScale(), Symmetric()]


def plain_loop(rows, error, alpha=0.05):
    """One region's bias, interval, log E and RMSE, from a table of its observations."""
    scenes = [
        (
            one.residual.mean(),
            error(one.sigma.values, one[["x", "y"]].values) / len(one),
            one.tolerance.mean(),
            one.sigma.mean(),
        )
        for _, one in rows.groupby("time")
    ]
    m, s, tau, sigma = np.transpose(scenes)
    g, v = max(sigma[0], 2 * s[0]) ** 2, np.sum(s**-2)
    bias = m @ s**-2 / v
    excess = v * max(0, abs(bias) - tau @ s**-2 / v)
    log_e = g * excess**2 / (2 * (1 + g * v)) - np.log(1 + g * v) / 2
    radius = np.sqrt((1 + g * v) * (np.log(1 + g * v) + 2 * np.log(1 / alpha)) / (g * v**2))
    return bias, bias - radius, bias + radius, log_e, np.sqrt(np.mean(rows.residual**2)), len(rows)


@given(st.data(), st.sampled_from(list(ERRORS)), st.sampled_from(["grid", "dated points"]))
def test_tiles_match_a_plain_loop_in_any_chunks_and_batches(drawn, null, form):
    random = rng(drawn.draw(st.integers(0, 99)))
    data = grid(random.normal(size=(4, 6, 7)) + np.arange(7))
    data["residual"] = data.residual.where(random.uniform(size=(4, 6, 7)) > 0.3)
    for name in ("sigma", "tolerance"):
        dims = drawn.draw(st.sampled_from([(), ("time",), ("y", "x"), ("time", "y", "x")]))
        data[name] = dims, random.uniform(0.5, 2, [data.sizes[dim] for dim in dims])
    rows = data.to_dataframe().dropna().reset_index()
    cut, table = drawn.draw(st.integers(1, 4)), None
    for part in (data.head(time=cut), data.tail(time=4 - cut))[: 1 + (cut < 4)]:
        if form == "dated points":
            part = (
                xr.broadcast(part)[0].stack(obs=["time", "y", "x"]).reset_index("obs").dropna("obs")
            )
        if drawn.draw(st.booleans()):
            part = part.chunk(
                {d: drawn.draw(st.integers(1 + n // 3, n)) for d, n in part.sizes.items()}
            )
        tolerance = part.tolerance.chunk() if part.chunks or cut < 4 else part.tolerance
        table = by_region(part, 300, tolerance=tolerance, noise=null, resume=table)
    table = table.compute()
    for (x, y), own in rows.groupby([rows.x // 300, rows.y // 300]):
        found = table.sel(region=f"x={300 * x + 150:g}, y={300 * y + 150:g}")
        values = [found[name] for name in ("bias", "lower", "upper", "log_e", "rmse", "n_obs")]
        assert_allclose(values, plain_loop(own, ERRORS[null]), 1e-9, 1e-9)
        assert_allclose(found.scene_bias.dropna("time"), own.groupby("time").residual.mean())


def test_flags_follow_e_bh_over_regions_and_components():
    values = rng().normal(size=(50, 2, 3, 1, 12)) + np.linspace(0, 4, 12)
    data = xr.DataArray(
        values, {"x": range(12), "y": [0]}, ("mc_run", "component", "time", "y", "x")
    )
    table = by_region(data.where(data.x != 3), 1, sigma=1)
    for run in range(50):
        e = np.exp(table.log_e[run].values.ravel())
        ranked = np.sort(e[~np.isnan(e)])[::-1]
        k = max(k for k in range(23) if k == 0 or ranked[k - 1] >= 22 / (0.05 * k))
        assert table.flagged[run].sum() == k
        assert (e[table.flagged[run].values.ravel()] >= ranked[k - 1]).all()
    untested = table.isel(region=3)
    assert not untested.n_obs.any() and not untested.flagged.any()
    assert untested[["bias", "lower", "upper", "log_e"]].to_dataarray().isnull().all()


def simulated(null, runs, scenes, bias):
    """Six tiles of 2 × 2 pixels, in noise that is the hardest for this null."""
    random, shape = rng(), (runs, scenes, 2, 12)
    y, x = np.meshgrid([0.0, 100], 100.0 * np.arange(12), indexing="ij")
    places = np.column_stack([x.ravel(), y.ravel()])
    root = np.linalg.cholesky(covariance(cdist(places, places)))
    noise = {
        Gaussian: lambda: random.normal(size=shape),
        UnknownScale: lambda: 3 * random.normal(size=shape),
        Correlated: lambda: (random.normal(size=(runs, scenes, 24)) @ root.T).reshape(shape),
        AnyCorrelation: lambda: random.normal(size=(runs, scenes, 1, 6)).repeat(2, -1) + 0 * x,
        Symmetric: lambda: random.standard_cauchy(size=shape),
    }[type(null)]()
    coords = {"y": y[:, 0], "x": x[0]}
    return xr.DataArray(noise + np.repeat(bias, 2), coords, ("mc_run", "time", "y", "x"))


@pytest.mark.parametrize("null", NULLS, ids=lambda null: type(null).__name__)
def test_intervals_cover_at_every_step_and_few_flags_are_false(null):
    bias = np.array([2, -2, 2, -2, 2, 4.5])
    data = simulated(null, 400, 24, bias)
    steps = [
        by_region(data.head(time=t), 200, sigma=1, tolerance=2, noise=null) for t in range(1, 25)
    ]
    missed = np.any([(table.lower > bias) | (table.upper < bias) for table in steps], axis=0)
    assert missed.mean(axis=0).max() <= 0.05
    flags = np.array([table.flagged for table in steps])
    first = flags[flags.any(axis=-1).argmax(axis=0), np.arange(400)]
    assert np.mean(first[:, :5].sum(axis=1) / np.maximum(first.sum(axis=1), 1)) <= 0.05
    assert first[:, 5].mean() > 0.5


def test_an_unknown_scale_ignores_a_factor_on_sigma_and_bounds_where_the_evidence_ends():
    data = simulated(UnknownScale(), 1, 9, np.full(6, 4.0))
    table = by_region(data, 200, sigma=1, noise=UnknownScale())
    other = by_region(data, 200, sigma=50, noise=UnknownScale())
    xr.testing.assert_allclose(
        table[["lower", "upper", "log_e"]], other[["lower", "upper", "log_e"]]
    )
    for bound in (table.lower, table.upper):
        shifted = by_region(data - bound[0].values.repeat(2), 200, sigma=1, noise=UnknownScale())
        assert_allclose(shifted.log_e, np.log(20))


def test_under_symmetric_noise_the_interval_is_the_hull_of_the_shifts_not_ruled_out():
    data = simulated(Symmetric(), 1, 30, np.zeros(6))[0]
    table = by_region(data, sigma=1, noise=Symmetric())
    for bound, outwards in ((table.lower.item(), -1e-6), (table.upper.item(), 1e-6)):
        inside, outside = (
            by_region(data - bound - step, sigma=1, noise=Symmetric()).log_e
            for step in (-outwards, outwards)
        )
        assert inside < np.log(20) <= outside
    assert np.isinf(by_region(data.head(time=4), sigma=1, noise=Symmetric()).upper)


def test_a_lazy_table_computes_nothing_and_survives_a_store(no_compute, tmp_path):
    data = grid(rng().normal(size=(6, 20, 20))).chunk(time=2, x=7)
    with no_compute():
        first = by_region(data.head(time=4), 500, noise=Correlated(covariance))
    assert all(dask.is_dask_collection(first[name]) for name in ("bias", "flagged", "reliable"))
    first.to_zarr(tmp_path / "t.zarr"), first.to_netcdf(tmp_path / "t.nc")
    whole = by_region(data, 500, noise=Correlated(covariance)).compute()
    for saved in (xr.open_zarr(tmp_path / "t.zarr"), xr.load_dataset(tmp_path / "t.nc")):
        resumed = by_region(data.tail(time=2), 500, noise=Correlated(covariance), resume=saved)
        xr.testing.assert_allclose(resumed.compute(), whole)
        with pytest.raises(ValueError, match="already seen"):
            by_region(data.tail(time=3), 500, noise=Correlated(covariance), resume=saved)


def test_a_relative_tolerance_is_a_share_of_the_modelled_speed():
    data = grid(np.zeros((2, 3, 4))).expand_dims(component=["vx", "vy"])
    data["modelled"] = ("component", "x"), [[30, 30, 60, 60], [-40, -40, 80, 80]]
    assert_allclose(by_region(data, 200, tolerance="20+10%").tolerance, [[25, 30, 25, 30]] * 2)
    with pytest.raises(ValueError, match="share of the modelled speed"):
        by_region(data.sel(component="vx"), tolerance="10%")


def outlines():
    """A bow tie, two that overlap, a speck, one in two parts, and one far away."""
    shapes = {
        "tie": shapely.Polygon([(-50, -50), (450, 450), (450, -50), (-50, 450)]),
        "wide": shapely.box(550, 550, 1450, 1450),
        "=tongue": shapely.box(950, 950, 1250, 1250),
        "speck": shapely.box(1510, 10, 1520, 20),
        "007": shapely.box(1550, 1550, 1750, 1750),
        "far": shapely.box(9000, 9000, 9900, 9900),
    }
    more = geopandas.GeoDataFrame({"NAME": ["007"]}, geometry=[shapely.box(50, 1550, 250, 1750)])
    frame = pd.concat(
        [geopandas.GeoDataFrame({"NAME": list(shapes)}, geometry=list(shapes.values())), more]
    )
    return frame.set_geometry(frame.translate(5e5, 6.7e6)).set_crs(32607).assign(area=1.0)


def mapped():
    data = grid(rng().normal(size=(3, 20, 20)) + 9)
    data = data.assign_coords(x=data.x + 5e5, y=data.y + 6.7e6)
    return data.assign_coords(spatial_ref=((), 0, {"crs_wkt": outlines().crs.to_wkt()}))


@pytest.mark.parametrize("lazy", [False, True])
def test_faulty_outlines_in_another_crs_are_tested_and_told(tmp_path, lazy):
    outlines().to_crs(4326).to_file(tmp_path / "o.gpkg")
    data = mapped()
    table = by_region(data.chunk(x=9) if lazy else data, f"{tmp_path}/o.gpkg:NAME").compute()
    counts = dict(zip(table.region.values, (table.n_obs // 3).values.tolist(), strict=True))
    assert counts.pop("tie") >= 8 and counts == {
        "wide": 81,
        "=tongue": 9,
        "speck": 0,
        "007": 8,
        "far": 0,
    }
    assert table.bias.sel(region="wide") == pytest.approx(
        data.residual[:, 6:15, 6:15].mean().item()
    )
    for name, fate in {
        "tie": "repaired",
        "wide": "overlap",
        "speck": "smaller",
        "007": "several",
    }.items():
        assert fate in table.note.sel(region=name).item() and fate in table.attrs["comment"]


def test_labels_of_any_kind_and_on_another_grid():
    data = mapped()
    names = xr.where(data.x < 500_500, "west", xr.where(data.y > 6_701_000, "north", ""))
    table = by_region(data, names.transpose("y", "x"))
    assert table.n_obs.to_series().to_dict() == {"north": 3 * 15 * 9, "west": 3 * 5 * 20}
    assert shapely.from_wkt(table.outline.values[1]).area == pytest.approx(500 * 2000)
    coarse = {"y": 6_700_450 + 1000 * np.arange(2), "x": 500_450 + 1000 * np.arange(2)}
    numbers = xr.DataArray([[7, 7], [np.nan, 3]], coarse, ("y", "x"))
    assert by_region(data, numbers).n_obs.to_series().to_dict() == {3: 300, 7: 600}


def test_later_points_may_open_new_tiles():
    data = points(rng().normal(size=40) + 5, x=np.arange(40.0), time=months(4).repeat(10))
    resumed = by_region(data.tail(obs=20), 10, resume=by_region(data.head(obs=20), 10))
    xr.testing.assert_allclose(resumed[["bias", "log_e"]], by_region(data, 10)[["bias", "log_e"]])


def test_the_table_is_saved_with_its_names_as_text_and_drawn(tmp_path):
    table = by_region(mapped(), outlines())
    table.sst.save_regions(tmp_path / "t.csv"), table.sst.save_regions(tmp_path / "t.gpkg")
    text, layer = (tmp_path / "t.csv").read_text(), geopandas.read_file(tmp_path / "t.gpkg")
    assert '"\'=tongue","flagged"' in text and '"007"' in text and '"far","not tested"' in text
    assert layer.region.tolist() == table.region.values.tolist() and layer.crs.to_epsg() == 32607
    assert_allclose(layer.bias, table.bias)
    assert layer.area[1] == pytest.approx(900**2)
    colours, flagged = table.sst.plot(ax=Figure().add_subplot())
    assert_allclose(np.sort(colours.get_array()), np.sort(table.bias.dropna("region")))
    assert len(flagged.get_paths()) == 4 and colours.axes.get_xlim()[1] < 503_000


@pytest.mark.parametrize(
    ("regions", "options", "message"),
    [
        (None, {"tolerance": -1}, "zero or more"),
        (None, {"tolerance": "-5%"}, "zero or more"),
        (None, {"tolerance": "ten"}, "20\\+10%"),
        (None, {"tolerance": "1 m/day"}, "in m/day, but the residual in m/yr"),
        (None, {"tolerance": xr.DataArray(1, attrs={"units": "m"})}, "in m, but the residual"),
        (None, {"tolerance": mapped().x * -1}, "negative or NaN"),
        (outlines().rename(columns={"NAME": "basin"}), {}, "which column names"),
        (outlines().iloc[[5]], {}, "do not overlap"),
        (outlines().iloc[[3]], {}, "No region holds an observation"),
        (0, {}, "must be positive"),
        ([1, 2], {}, "regions must be"),
        (500, {"resume": by_region(mapped(), 400)}, "different set of regions"),
        (500, {"resume": by_region(mapped(), 500, tolerance=1)}, "different tolerance"),
        (500, {"resume": by_region(mapped(), 500).head(region=2)}, "was cut"),
    ],
)
def test_bad_input_names_its_cause(regions, options, message):
    data = mapped()
    data.residual.attrs["units"] = "m/yr"
    with pytest.raises(ValueError, match=message):
        by_region(data, regions, **options)


def test_too_many_regions_and_scenes_are_refused_at_once(no_compute):
    axis = np.arange(1000.0)
    values = dask.array.zeros((4000, 1000, 1000), chunks=(100, 500, 500))
    data = xr.DataArray(values, {"y": axis, "x": axis}, ("time", "y", "x"))
    with no_compute():
        assert by_region(data[:2000], 5.7, sigma=1).sizes["region"] > 30_000
        with pytest.raises(ValueError, match="100,000,000 for regions × scenes"):
            by_region(data, 5.7, sigma=1)


def test_greenlands_basins_match_a_spatial_join(real_data):
    folder = real_data / "greenland"
    data = xrsst.residuals(
        folder / "test_vel_g9000m.nc", folder / "velsurf_mag_gris_g9000m_id_0_0_50.nc"
    )
    file = folder / "basins" / "Greenland_Basins_PS_v1.4.2.shp"
    table = by_region(data, f"{file}:NAME").compute()
    rows = data.residual.to_dataframe().dropna().reset_index()
    pixels = geopandas.GeoDataFrame(
        rows, geometry=geopandas.points_from_xy(rows.x, rows.y), crs=3413
    )
    basins = geopandas.read_file(file)
    joined = (
        pixels.sjoin(basins.set_geometry(basins.make_valid()).to_crs(3413)).groupby("NAME").residual
    )
    tested = table[["bias", "rmse"]].to_dataframe().dropna(subset="bias").sort_index()
    assert len(tested) == 207 and "2 of the regions are invalid" in table.attrs["comment"]
    assert_allclose(tested.bias, joined.mean())
    assert_allclose(tested.rmse, joined.agg(lambda values: np.sqrt(np.mean(values**2))))
    assert tested.bias[["JAKOBSHAVN_ISBRAE", "HELHEIMGLETSCHER"]].round(2).tolist() == [
        26.32,
        19.02,
    ]
