"""Packing and gaps, for velocities, errors and residuals, held against netCDF4's own reading."""

import netCDF4
import numpy as np
import pytest
import rasterio
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from xrsst.products import load, open_velocity

NAMES = ("vx", "vy", "vx_error", "vy_error", "residual", "sigma")
NAN = np.nan


@pytest.fixture
def stored(tmp_path):
    """Write numbers as they are. A None is never written."""

    def write(kind, numbers, fill=None, **attrs):
        with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
            file.createDimension("obs", len(numbers))
            for axis in "xy":
                file.createVariable(axis, "f8", "obs")[:] = np.arange(len(numbers))
            for name in NAMES:
                variable = file.createVariable(name, kind, "obs", fill_value=fill)
                variable.setncatts({"units": "m/yr", **attrs})
                variable.set_auto_maskandscale(False)
                for i, number in enumerate(numbers):
                    if number is not None:
                        variable[i] = number
        return tmp_path / "a.nc"

    return write


def assert_read_as(path, expected):
    with xr.open_dataset(path, mask_and_scale=False) as raw:
        found = [open_velocity(path), open_velocity(raw), load(path), load(raw)]
        for data, names in zip(found, [NAMES[:4]] * 2 + [NAMES[4:]] * 2, strict=True):
            for name in names:
                assert_allclose(data[name], expected, rtol=1e-6, err_msg=name)


@pytest.mark.parametrize("kind", ["i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8"])
def test_the_default_fill_of_each_type(stored, kind):
    path = stored(kind, [None, 10, 20], scale_factor=np.float32(1e-6), add_offset=np.float32(300))
    with netCDF4.Dataset(path) as file:
        expected = file["vx"][:].filled(NAN)
    assert np.isnan(expected).tolist() == [True, False, False]
    if kind[1] == "2":  # Steps of 1e-6 are finer than float32 can tell apart beside 300.
        path, expected = (
            stored(kind, [None, 10, 20], scale_factor=0.5, add_offset=300.0),
            [NAN, 305, 310],
        )
    assert_read_as(path, expected)


@pytest.mark.parametrize(
    ("attrs", "expected"),
    [
        ({"valid_range": np.int16([200, 3000])}, [NAN, 25, 305, NAN]),
        ({"valid_range": np.float32([25, 305])}, [NAN, 25, 305, NAN]),
        ({"valid_max": np.int16(200)}, [15, 25, NAN, NAN]),
        ({"valid_min": np.float32(20), "valid_max": np.int16(3000)}, [NAN, 25, 305, NAN]),
        (
            {"valid_max": np.int16(200), "scale_factor": -0.1, "add_offset": 500.0},
            [490, 480, NAN, NAN],
        ),
        ({"valid_min": np.int16(200), "scale_factor": 1.0}, [NAN, 205, 3005, 4005]),
        ({"missing_value": np.int16(200)}, [15, NAN, 305, 405]),
    ],
)
def test_limits_packed_or_not(stored, attrs, expected):
    packing = {"scale_factor": np.float32(0.1), "add_offset": np.float32(5)}
    assert_read_as(stored("i2", [100, 200, 3000, 4000], **packing | attrs), expected)


def test_unsigned_numbers_in_a_signed_type(stored):
    numbers = [None, *np.uint16([100, 40_000, 60_000]).view("i2")]
    limits = np.uint16([0, 50_000]).view("i2")
    path = stored("i2", numbers, _Unsigned="true", scale_factor=0.1, valid_range=limits)
    assert_read_as(path, [NAN, 10, 4000, NAN])


def test_a_declared_fill_frees_the_default_one(stored):
    assert_read_as(stored("u2", [0, 65535], fill=0, scale_factor=0.1), [NAN, 6553.5])


def test_bytes_have_no_default_fill(stored):
    assert_read_as(stored("u1", [1, 255], scale_factor=2.0), [2, 510])


@pytest.mark.parametrize("attrs", [{"missing_value": 7777.7}, {"nodata": "7777.7"}])
def test_a_missing_value_of_another_type_or_name(stored, attrs):
    assert_read_as(stored("f4", [7777.7, 1], **attrs), [NAN, 1])


def test_chunks_that_zarr_3_fills_with_a_chosen_value(tmp_path, make_map):
    data = make_map(lambda x, y: (x + 1, y + 1), [0, 1], [0, 1]).astype("i2")
    options = {"fill_value": -7, "chunks": (1, 2)}
    data.to_zarr(tmp_path / "a.zarr", zarr_format=3, encoding=dict.fromkeys(data, options))
    zarr.open_group(tmp_path / "a.zarr")["vx"][0] = -7
    assert_array_equal(open_velocity(tmp_path / "a.zarr").vx, [[NAN, NAN], [1, 2]])


@pytest.mark.parametrize(
    ("attrs", "vy"),
    [({}, 100), ({"scales": (0.1, 0.2), "offsets": (0.0, 1.0)}, 201)],
)
def test_packing_that_splitting_by_band_left_on_the_dataset(make_map, attrs, vy):
    data = make_map(lambda x, y: (1000 - 1001 * x, 1000 + 0 * y), [0, 1], [0, 1]).astype("i2")
    opened = open_velocity(data.assign_attrs(scale_factor=0.1, _FillValue=-1, **attrs))
    assert_allclose(opened.vx[0], [100, NAN])
    assert_allclose(opened.vy, vy)


def test_a_geotiff_with_cf_packing_in_its_tags(tmp_path, write_tiff):
    values = np.array([[[-32767, 100, 9000]]] * 2, "i2")
    with rasterio.open(write_tiff(tmp_path / "a.tif", values, names=("vx", "vy")), "r+") as raster:
        raster.update_tags(scale_factor="0.5", valid_range="{-8000,8000}", units="m/yr")
    assert_array_equal(open_velocity(tmp_path / "a.tif").vx[0], [NAN, 50, NAN])
