"""Real files, against reads that use none of xrsst's code."""

import csv

import geopandas
import netCDF4
import numpy as np
import pyproj
import pytest
import rasterio
import rasterio.features
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from xrsst.products import independent_pairs, load, open_velocity, residuals


def read_band(path):
    with rasterio.open(path) as raster:
        x = [raster.transform.c + raster.transform.a * (i + 0.5) for i in range(raster.width)]
        y = [raster.transform.f + raster.transform.e * (i + 0.5) for i in range(raster.height)]
        return raster.read(1, masked=True).astype(float).filled(np.nan), x, y


def test_greenland_mosaic_and_model_runs(real_data, no_compute):
    names = {"vx": "uvelsurf", "vy": "vvelsurf", "v": "velsurf_mag"}
    files = sorted((real_data / "greenland").glob("*.nc"))
    assert len(files) == 4
    for path in files:
        with no_compute():
            data = open_velocity(path)
        assert len(data.data_vars) == (4 if path.name.startswith("test") else 1)
        with netCDF4.Dataset(path) as file:
            assert_array_equal(data.y, file["y"][:])
            for name, array in data.items():
                role, _, error = name.partition("_")
                stored = file["_".join(filter(None, [names[role], error]))]
                assert_array_equal(array, stored[:].filled(np.nan))


def test_greenland_residuals(real_data):
    folder = real_data / "greenland"
    observed, model = folder / "test_vel_g9000m.nc", folder / "velsurf_mag_gris_g9000m_id_0_0_50.nc"
    data = load([observed], model=model, var="velsurf_mag", sigma="velsurf_mag_error")
    assert data.residual.dims == ("y", "x")
    assert data.residual.count() == 19_926
    assert data.attrs["quantity"] == "speed"
    with netCDF4.Dataset(observed) as one, netCDF4.Dataset(model) as other:
        expected = one["velsurf_mag"][:] - other["velsurf_mag"][0]
    assert_array_equal(data.residual, expected.filled(np.nan))


def test_its_live_cube(real_data, no_compute):
    path = real_data / "its_live" / "cube_2019.zarr"
    with no_compute():
        data = open_velocity(path)
    assert data.attrs["product"] == "ITS_LIVE cube"
    assert data.vx.count() == 86_317
    assert float(data.vx.astype(float).mean()) == pytest.approx(4.95919, abs=1e-5)
    assert data.indexes["time"].is_monotonic_increasing
    assert len(set(data.scene.values)) == 1141
    stored, layer = zarr.open_group(path, mode="r"), data.layer.values
    for name in ("vx", "vy", "vx_error", "vy_error"):
        values = stored[name][:][layer]
        assert_array_equal(data[name], np.where(values == -32767, np.nan, values))
    days = (data.time_end.values - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")
    assert_allclose(days, stored["acquisition_date_img2"][:][layer], rtol=1e-12)
    assert independent_pairs(data).vx.notnull().any(["y", "x"]).all()


def test_empty_granule(real_data):
    with pytest.warns(UserWarning, match="is empty"):
        data = open_velocity(real_data / "its_live" / "LT05_*.nc")
    assert data.vx.count() == 0
    assert float(data.vx_error) == pytest.approx(189.8)
    assert data.time_start == np.datetime64("1984-12-06T12:52:19.377")
    assert data.sensor == "L5"


@pytest.mark.parametrize(
    ("pattern", "units"), [("its_live/crop_*_{}.tif", None), ("measures/*_{}.tif", "m/yr")]
)
def test_mosaic_crops(real_data, pattern, units):
    data = open_velocity(real_data / pattern.format("*"), units=units)
    assert list(data) == ["vx", "vy"]
    for name in data:
        values, x, y = read_band(next(real_data.glob(pattern.format(name))))
        assert_array_equal(data[name], values)
        assert_allclose(data.x, x, rtol=1e-14)
        assert_allclose(data.y, y, rtol=1e-14)


@pytest.mark.parametrize("folder", ["measures", "kaskawulsh"])
def test_missing_units_are_not_guessed(real_data, folder):
    with pytest.raises(ValueError, match=r"no units.*units=.*--units"):
        open_velocity(real_data / folder)


def test_kaskawulsh(real_data, no_compute):
    folder = real_data / "kaskawulsh"
    with no_compute():
        data = open_velocity(folder, units="m/day")
        rock = residuals(data, 0, mask=folder / "bedrock_V2.shp")
    for name, band in {"vx": "vx", "vy": "vy", "vx_error": "errx", "vy_error": "erry"}.items():
        files = sorted(folder.glob(f"*_{band}_*.tif"))
        assert_allclose(data[name], [365.25 * read_band(file)[0] for file in files], rtol=1e-14)
    spans = zip(
        data.time_start.dt.strftime("%Y%m%d"), data.time_end.dt.strftime("%Y%m%d"), strict=True
    )
    assert [f"{a.item()}-{b.item()}" for a, b in spans] == [f.name.split("_")[1] for f in files]
    with rasterio.open(files[0]) as raster:
        outline = geopandas.read_file(folder / "bedrock_V2.shp").geometry
        outside = rasterio.features.geometry_mask(outline, raster.shape, raster.transform)
    assert_array_equal(rock.residual.sel(component="vx"), np.where(outside, np.nan, data.vx))
    assert np.diff(independent_pairs(rock).layer).min() == 2  # Successive pairs share an image.


def test_point_series(real_data):
    path = next((real_data / "its_live").glob("LAT*.csv"))
    data = open_velocity(path)
    with path.open() as file:
        rows = sorted(csv.DictReader(file), key=lambda row: row["mid_date"])
    for name in ("vx", "vy", "vx_error", "vy_error"):
        assert_array_equal(data[name], [float(row[f"{name} [m/yr]"]) for row in rows])
    assert_array_equal(data.time, [np.datetime64(row["mid_date"], "ns") for row in rows])
    x, y = pyproj.Transformer.from_crs(4326, 3413).transform(69.1117, -49.4604)
    assert_allclose([data.x[0], data.y[-1]], [x, y])
