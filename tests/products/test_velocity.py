import fsspec
import netCDF4
import numpy as np
import pytest
import rasterio
import rioxarray
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from xrsst._units import velocity_factor
from xrsst.products import open_velocity

VX = np.arange(1.0, 13.0).reshape(3, 4)
GRID = {"x": [50.0, 150, 250, 350], "y": [-50.0, -150, -250]}
SURFACE = "land_ice_surface_{}_velocity"


def product(names=("vx", "vy"), units="m/yr", errors=()):
    fields = dict(zip((*names, *errors), (VX, -VX, VX / 10, VX / 5), strict=False))
    attrs = {"units": units} if units else {}
    return xr.Dataset({k: (("y", "x"), v.copy(), attrs) for k, v in fields.items()}, GRID)


def assert_standard(data, factor=1.0):
    expected = {"vx": VX, "vy": -VX, "vx_error": VX / 10, "vy_error": VX / 5}
    assert list(data) == list(expected)
    for name, values in expected.items():
        assert_allclose(data[name].squeeze(), values * factor, rtol=1e-6)
        assert data[name].attrs["units"] == "m/yr"
    assert_array_equal(data.x, GRID["x"])
    assert_array_equal(data.y, GRID["y"])


@pytest.mark.parametrize(
    ("spellings", "factor"),
    [
        ("meter/year,m/y,m/yr,m / year,m year-1,meter year-1,m a⁻¹,M/A,m yr^-1,ma-1", 1),
        ("metres per day,m/d,m day-1,m.d-1", 365.25),
        ("m s-1,m/s,m s**-1,m second-1", 31_557_600),
        ("km/yr", 1000),
        ("cm/day", 3.6525),
        ("m,1,Pa,m2/yr,m/m,,pixels/day", None),
    ],
)
def test_units(spellings, factor):
    for units in spellings.split(","):
        assert velocity_factor(units) == (factor and pytest.approx(factor)), units


@pytest.mark.parametrize(
    ("names", "errors", "units", "recognised"),
    [
        (("VX", "VY"), ("ERRX", "ERRY"), "meter/year", "MEaSUREs Antarctica"),
        (("easting", "northing"), "_std", "metres per day", "PROMICE or ESA CCI"),
        (("east", "north"), "_stddev", "m/day", "ESA CCI"),
        (("uvelsurf", "vvelsurf"), "_error", "m year-1", "PISM or IGM"),
        (("uvelsurfobs", "vvelsurfobs"), "_error", "m/y", "IGM observations"),
    ],
)
def test_netcdf_conventions(tmp_path, no_compute, names, errors, units, recognised):
    names = [SURFACE.format(name) if name[:4] in ("east", "nort") else name for name in names]
    errors = [name + errors for name in names] if isinstance(errors, str) else errors
    product(names, units, errors).transpose("x", "y").to_netcdf(tmp_path / "a.nc")
    with no_compute():
        data = open_velocity(tmp_path / "a.nc")
    assert data.attrs["product"] == recognised
    assert_standard(data, 365.25 if "day" in units else 1)


def test_promice_mosaics_take_their_span_from_bounds(tmp_path):
    for name, day in (("b", 0), ("a", 12)):
        data = product([SURFACE.format("easting"), SURFACE.format("northing")], "m/day")
        data = data.expand_dims(time=[day + 12.0])
        data["time_bnds"] = ("time", "bnds"), [[day, day + 24.0]]
        data.time.attrs = {"units": "days since 2020-01-01", "bounds": "time_bnds"}
        data.to_netcdf(tmp_path / f"{name}.nc")
    data = open_velocity(tmp_path)
    assert_array_equal(data.time_start, np.array(["2020-01-01", "2020-01-13"], "M8[ns]"))
    assert_array_equal(data.time_end, np.array(["2020-01-25", "2020-02-06"], "M8[ns]"))
    assert data.time_start.attrs["scene_kind"] == "mosaics"
    assert data.layer.values.tolist() == [0, 1]


def test_its_live_composite_with_undeclared_fill_in_its_errors(tmp_path):
    data = product(errors=("vx_error", "vy_error"))
    data["vx_error"] = data.vx_error.copy(data=np.where(VX == 2, 32767, 3).astype("u2"))
    data.vx[0, 0] = -32767
    data.to_zarr(tmp_path / "c.zarr", zarr_format=2)
    opened = open_velocity(tmp_path / "c.zarr")
    assert_array_equal(opened.vx[0], [np.nan, 2, 3, 4])
    assert_array_equal(opened.vx_error[0], [3, np.nan, 3, 3])


def test_granules_of_different_extents_are_padded_not_resampled(tmp_path):
    for number, shift in enumerate((0, 200)):
        data = product().assign_coords(x=np.add(GRID["x"], shift))
        data.vx.attrs["error"], data.vy.attrs["error"] = 5.0 + number, 7.0
        dates = {f"acquisition_date_img{i}": f"20190{number + i}01T10:00:00." for i in (1, 2)}
        data["img_pair_info"] = (), "", dates | {"id_img1": f"A{number}", "id_img2": "B"}
        data.to_netcdf(tmp_path / f"{number}.nc")
    data = open_velocity(tmp_path / "*.nc")
    assert_array_equal(data.x, np.arange(50, 600, 100))
    assert_array_equal(data.vx[:, 0], [[1, 2, 3, 4, np.nan, np.nan], [np.nan, np.nan, 1, 2, 3, 4]])
    assert data.vx_error.values.tolist() == [5, 6]
    assert data.scene.values.tolist() == ["A0_X_B", "A1_X_B"]


@pytest.mark.parametrize(
    ("name", "bands", "recognised"),
    [
        ("GL_vel_mosaic_Annual_01Dec14_30Nov15_{}_v05.0.tif", "vx vy ex ey vv", "GrIMP"),
        ("{}_RGI-1.1_2021July01.tif", "VX VY STDX STDY V", "Millan"),
        ("{}_alps.tif", "VX VY STDX STDY V", "Millan"),
    ],
)
def test_geotiff_conventions(tmp_path, write_tiff, no_compute, name, bands, recognised):
    for band, values in zip(bands.split(), (VX, -VX, VX / 10, VX / 5, VX), strict=True):
        write_tiff(tmp_path / name.format(band), values.astype("f4"), nodata=-2e9)
    with no_compute():
        data = open_velocity(tmp_path)
    assert recognised in data.attrs["product"]
    assert_standard(data)
    assert rioxarray.raster_dataset.RasterDataset(data).crs.to_epsg() == 3413
    if recognised == "GrIMP":
        assert data.time_start == np.datetime64("2014-12-01")
        assert data.time_end == np.datetime64("2015-11-30")
    else:
        assert "time" not in data.coords


def test_geotiffs_with_other_band_names(tmp_path, write_tiff):
    for band, values in (("EW", VX), ("NS", -VX)):
        write_tiff(tmp_path / f"2019-05-01_2019-05-11_{band}.tif", values)
    with pytest.raises(ValueError, match="--variables"):
        open_velocity(tmp_path, units="m/yr")
    assert_array_equal(open_velocity(tmp_path, units="m/yr", variables="vx=EW,vy=NS").vy, -VX)


def test_bands_of_one_geotiff(tmp_path, write_tiff):
    path = write_tiff(tmp_path / "a.tif", [-VX, VX], names=("vy", "vx"))
    assert_array_equal(open_velocity(path, units="m/yr").vx, VX)
    path = write_tiff(tmp_path / "b.tif", [VX, -VX])
    with pytest.raises(ValueError, match="band1, band2"):
        open_velocity(path, units="m/yr")


def test_a_packed_geotiff(tmp_path, write_tiff):
    path = write_tiff(tmp_path / "a.tif", np.array([VX, VX], "i2"), nodata=2, names=("vx", "vy"))
    with rasterio.open(path, "r+") as raster:
        raster.scales, raster.offsets, raster.units = (0.5, 2), (0, 1), ("m/yr", "m/yr")
    data = open_velocity(path)
    assert_array_equal(data.vx[0], [0.5, np.nan, 1.5, 2])
    assert_array_equal(data.vy[::-2, 1], [21, np.nan])


def test_a_missing_or_shifted_band_is_refused(tmp_path, write_tiff):
    write_tiff(tmp_path / "a_vx.tif", VX)
    with pytest.raises(ValueError, match="not the other component"):
        open_velocity(tmp_path, units="m/yr")
    write_tiff(tmp_path / "a_vy.tif", VX, west=50)
    with pytest.raises(ValueError, match="another grid"):
        open_velocity(tmp_path, units="m/yr")


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("chunks", [(7, 2, 2), (1, 4, 4)])
def test_an_unsorted_cube(tmp_path, make_cube, no_compute, zarr_format, chunks):
    days = np.random.default_rng(1).integers(0, 12, 20)
    cube = make_cube([(day, day + 6) for day in days])
    cube.vx[3] = np.nan
    for name in ("vx", "vy"):
        cube[name].encoding["chunks"] = chunks
    cube.to_zarr(tmp_path / "cube", zarr_format=zarr_format)
    order = np.argsort(days, kind="stable")
    for source in (tmp_path / "cube", xr.open_zarr(tmp_path / "cube"), cube):
        with no_compute():
            data = open_velocity(source)
        assert_array_equal(data.layer, order)
        assert_array_equal(data.vx, cube.vx[order])
        assert_array_equal(data.vy_error.data, cube.vy_error[order])
        assert data.scene.dtype == data.sensor.dtype == object


def test_scene_names_outlast_growth_and_splitting(make_cube):
    cube = make_cube([(5, 9), (0, 4), (5, 9), (2, 3)])
    cube = cube.isel(mid_date=[0, 1, 2, 3, 0])

    def names(part):
        return open_velocity(cube.isel(mid_date=part)).sortby("layer").scene.values.tolist()

    whole = names(slice(None))
    assert len(set(whole)) == 5
    assert names(slice(2)) + names(slice(2, 4)) == whole[:4]
    assert whole[4] == whole[0] + "#2"


@pytest.mark.parametrize("suffix", ["nc", "zarr"])
def test_what_was_opened_can_be_saved_and_opened_again(tmp_path, glacier, suffix):
    data = open_velocity(glacier / "velocity.nc")
    (data.to_netcdf if suffix == "nc" else data.to_zarr)(tmp_path / f"a.{suffix}")
    again = open_velocity(tmp_path / f"a.{suffix}")
    xr.testing.assert_equal(again, data)
    assert again.time_start.attrs == data.time_start.attrs == {"scene_kind": "pairs"}


def test_urls(tmp_path, glacier):
    expected = open_velocity(glacier / "velocity.nc")
    memory = fsspec.filesystem("memory")
    memory.put(str(glacier / "velocity.nc"), f"/{tmp_path.name}/v.nc")
    with xr.open_dataset(glacier / "velocity.nc") as cube:
        cube.to_zarr(f"memory://{tmp_path.name}/v.zarr", zarr_format=2)
    for url in (f"memory://{tmp_path.name}/v.{end}" for end in ("nc", "zarr", "n*")):
        xr.testing.assert_equal(open_velocity(url), expected)
    xr.testing.assert_equal(open_velocity((glacier / "velocity.nc").as_uri()), expected)


@pytest.mark.parametrize("fill", [-9999, -999, -32767, -2e9, 9.969e36])
def test_undeclared_fill_values_are_gaps(fill):
    data = product()
    data.vx[1, 1] = fill
    assert open_velocity(data).vx.isnull().values.nonzero() == ([1], [1])


def test_values_outside_the_valid_range_are_gaps(tmp_path):
    data = product()
    data.vx.attrs["valid_range"] = np.array([4, 22], "i2")
    data.vx.encoding = {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -1}
    data.vy.attrs["valid_min"] = -10.0
    data.to_netcdf(tmp_path / "a.nc")
    opened = open_velocity(tmp_path / "a.nc")
    with netCDF4.Dataset(tmp_path / "a.nc") as file:
        for name in ("vx", "vy"):
            assert_array_equal(opened[name], file[name][:].filled(np.nan))
            assert opened[name].count() == 10


def test_a_component_is_not_taken_for_a_speed(tmp_path, write_tiff):
    (folder := tmp_path / "vx_and_vy").mkdir()
    for band, values in (("vx", VX), ("vy", -VX)):
        write_tiff(folder / f"ice_speed_20190101-20190111_{band}.tif", values)
    assert_array_equal(open_velocity(folder, units="m/yr").vy, -VX)
    with pytest.warns(UserWarning, match="negative"):
        open_velocity(write_tiff(tmp_path / "speed_y.tif", -VX), units="m/yr")


def test_pixel_centres_do_not_depend_on_how_a_geotiff_anchors_them(tmp_path, write_tiff):
    path = write_tiff(tmp_path / "a.tif", [VX, -VX], names=("vx", "vy"))
    with rasterio.open(path, "r+") as raster:
        raster.update_tags(AREA_OR_POINT="Point")
    assert_array_equal(open_velocity(path, units="m/yr").x, GRID["x"])


def test_speeds_beyond_any_glacier_are_warned_of():
    with pytest.warns(UserWarning, match="not plausible"):
        open_velocity(product() * 10, units="m/day")


def test_a_dataset_opened_without_decoding():
    data = product()
    data["vx"] = data.vx.astype("i2").assign_attrs(scale_factor=0.5, _FillValue=3)
    assert_array_equal(open_velocity(data).vx[0], [0.5, 1, np.nan, 2])


def test_an_error_that_is_not_positive_is_a_gap(make_cube):
    data = product(errors=("vx_error", "vy_error"))
    data.vx_error[0, :2] = [0, -1]
    opened = open_velocity(data)
    assert (opened.vx.count(), opened.vx_error.count(), opened.vy.count()) == (10, 10, 12)
    cube = make_cube([(0, 1), (2, 3)])
    cube.vy_error[1] = 0
    assert open_velocity(cube).vy.count(["y", "x"]).values.tolist() == [16, 0]


def test_errors_keep_their_own_units():
    data = product(units="m/day", errors=("vx_error", "vy_error"))
    data.vx_error.attrs["units"] = "m/yr"
    del data.vy_error.attrs["units"]
    opened = open_velocity(data)
    assert_allclose(opened.vx_error, VX / 10)
    assert_allclose(opened.vy_error, VX / 5 * 365.25)


@pytest.mark.parametrize("units", [None, "m", "m s-1"])
def test_missing_or_implausible_units(units):
    data = product(units=units, errors=("vx_error", "vy_error"))
    with pytest.raises(ValueError, match=r"units=.*--units"):
        open_velocity(data)
    assert_standard(open_velocity(data, units="m/day"), 365.25)


def test_ambiguous_variables():
    data = product(("uvelsurf", "vvelsurf"), errors=("uvelsurfobs", "vvelsurfobs"))
    with pytest.raises(ValueError, match=r"several velocities.*variables=.*--variables"):
        open_velocity(data)
    chosen = open_velocity(data, variables={"vx": "uvelsurfobs", "vy": "vvelsurfobs"})
    assert_array_equal(chosen.vx, VX / 10)
    with pytest.raises(ValueError, match="no variable 'east'"):
        open_velocity(data, variables={"vx": "east", "vy": "north"})


def test_gaps_stored_as_zeros_are_told_from_rounding(make_map):
    rng = np.random.default_rng(0)
    data = make_map(lambda x, y: rng.normal(0, 1, (2, *x.shape)).round(), range(50), range(50))
    open_velocity(data)
    data.vx[:25] = data.vy[:25] = 0
    with pytest.warns(UserWarning, match="stored as zeros"):
        open_velocity(data)


def test_coordinates_in_kilometres():
    data = (
        product().rename(x="X").assign_coords(X=("X", np.divide(GRID["x"], 1e3), {"units": "km"}))
    )
    assert_allclose(open_velocity(data).x, GRID["x"])


def test_one_pixel_of_a_cube_is_a_series_of_points(make_cube):
    data = open_velocity(make_cube([(4, 6), (0, 2)]).isel(x=1, y=0))
    assert data.vx.dims == data.x.dims == data.time.dims == ("obs",)


def test_series_at_stations_are_points(make_cube):
    cube = make_cube([(4, 6), (0, 2)]).isel(y=0).rename_dims(x="station")
    data = open_velocity(cube)
    assert_array_equal(data.vx, cube.vx[::-1].values.ravel())
    assert_array_equal(data.x, np.tile(cube.x, 2))
    assert_array_equal(data.vx_error, np.repeat(cube.vx_error[::-1].values, 4))


def test_chunks(glacier):
    assert open_velocity(glacier / "velocity.nc", chunks={"time": 20}).vx.chunks[0] == (20, 20)
    assert open_velocity(glacier / "velocity.nc", chunks=None).vx.chunks is None


def test_files_that_cannot_be_read(tmp_path):
    (tmp_path / "empty").mkdir()
    for name in ("a.nc", "a_vx.tif"):
        (tmp_path / name).write_text("not this")
    for paths, message in [
        (tmp_path / "absent.nc", "does not exist"),
        (tmp_path / "*.csv", "No file matches"),
        (tmp_path / "empty", "holds no"),
        (tmp_path, "several kinds"),
        (tmp_path / "a.nc", "cannot be read"),
        (tmp_path / "a_vx.tif", "cannot be read"),
        ([product(), product()], "has no date"),
        (product().drop_vars("x"), "no one-dimensional x"),
        (product().expand_dims(level=2), "Select one value of level"),
        ([], "No file"),
    ]:
        with pytest.raises(ValueError, match=message):
            open_velocity(paths)
