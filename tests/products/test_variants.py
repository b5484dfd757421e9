"""Other ways in which producers write the same things."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xrsst
from xrsst.products import load

X, Y = 50.0 + 100 * np.arange(4), -50.0 - 100 * np.arange(3)
ONES = np.ones((3, 4))


def grid(names=("vx", "vy"), value=100.0, time=None, attrs=None, **stated):
    coords = ({} if time is None else {"time": time}) | {"y": Y, "x": X}
    data = xr.Dataset(coords=coords, attrs=attrs)
    values = np.broadcast_to(value, [data.sizes[dim] for dim in coords])
    return data.assign({n: (list(coords), values, {"units": "m/yr"} | stated) for n in names})


def days(data):
    return [
        np.ravel(data[name].values).astype("M8[D]").astype(str).tolist()
        for name in ("time_start", "time_end")
    ]


@pytest.mark.parametrize(
    ("layer", "is_error"),
    [
        *(("amp_{}", False), ("{}_mask", False), ("{}_mad", False)),
        *(("{}-error", True), ("{}_uncertainty", True), ("std_{}", True)),
    ],
)
def test_another_layer_of_a_scene_is_no_further_scene(tmp_path, write_tiff, layer, is_error):
    for band in ("vx", "vy"):
        write_tiff(tmp_path / f"mosaic_2018_{band}.tif", 100 * ONES)
        write_tiff(tmp_path / f"mosaic_2018_{layer.format(band)}.tif", 7 * ONES)
    data = xrsst.open_velocity(tmp_path, units="m/yr")
    np.testing.assert_array_equal(data.vx, 100 * ONES)
    assert ("vx_error" in data and (data.vx_error == 7).all()) == is_error


def test_a_place_in_the_name_is_no_band(tmp_path, write_tiff):
    for band, speed in (("vx", 1), ("vy", 2)):
        write_tiff(tmp_path / f"karakoram_east_velocity_2018_{band}.tif", speed * ONES)
    assert xrsst.open_velocity(tmp_path, units="m/yr").vy.mean() == 2


def test_netcdf_files_from_gdal_are_named_by_their_bands(tmp_path):
    for band, speed in (("vx", 1.0), ("vy", 2.0)):
        grid(["Band1"], speed).to_netcdf(tmp_path / f"20180304-20180405_{band}.nc")
    assert xrsst.open_velocity(tmp_path).vy.mean() == 2


def test_the_whole_folder_of_an_ismip6_run(tmp_path):
    for name, speed, years in (("velsurf", 100.0, ["2016", "2017"]), ("velmean", 80.0, ["2016"])):
        for axis in "xy":
            data = grid([axis + name], speed, pd.to_datetime(years))
            data["cell_area"] = ("y", "x"), ONES
            data.to_netcdf(tmp_path / f"{axis}{name}_GIS_LAB_M_exp05.nc")
    totals = xr.Dataset({name: ("time", [1.0, 2.0]) for name in ("lim", "iareagr")})
    totals.to_netcdf(tmp_path / "scalar_GIS_LAB_M_exp05.nc")
    np.testing.assert_array_equal(xrsst.open_velocity(tmp_path).vy, [100 * ONES] * 2)


@pytest.mark.parametrize(
    ("name", "start", "end"),
    [
        ("vel_2016_JJA", "2016-06-01", "2016-09-01"),
        ("vel_DJF2016", "2015-12-01", "2016-03-01"),
        ("vel_Mar-Aug2016", "2016-03-01", "2016-09-01"),
        ("vel_2016to2018", "2016-01-01", "2019-01-01"),
        ("LC08_L1TP_061018_20180304_20180319_01_T1_20180405", "2018-03-04", "2018-04-05"),
    ],
)
def test_periods_in_names(tmp_path, name, start, end):
    grid().to_netcdf(tmp_path / f"{name}.nc")
    assert days(xrsst.open_velocity(tmp_path)) == [[start], [end]]


@pytest.mark.parametrize(
    ("name", "time", "attrs"),
    [
        ("mosaic_2016", ["2016-01-01"], {}),
        ("v", ["2016-01-01", "2017-01-01"], {"title": "Annual mean ice velocity"}),
        (
            "v",
            ["2016-01-01"],
            {"time_coverage_start": "2016-01-01", "time_coverage_duration": "P1Y"},
        ),
        ("v", None, {"time_coverage_start": "2016-01", "time_coverage_end": "2016-12"}),
    ],
)
def test_the_mean_of_a_year_is_no_instant(tmp_path, name, time, attrs):
    grid(time=time and pd.to_datetime(time), attrs=attrs).to_netcdf(tmp_path / f"{name}.nc")
    assert [side[0] for side in days(xrsst.open_velocity(tmp_path))] == ["2016-01-01", "2017-01-01"]


def test_dates_as_digits_and_calendars_as_they_are_misspelt():
    pairs = grid(time=[0]).assign(date1=("time", [20180304]), date2=("time", [20180405]))
    assert days(xrsst.open_velocity(pairs)) == [["2018-03-04"], ["2018-04-05"]]
    time = "time", [730.0], {"units": "Days Since 2015-01-01", "calendar": "365_days"}
    assert days(xrsst.open_velocity(grid(time=time)))[0] == ["2017-01-01"]


def test_a_rejection_that_rests_on_a_guessed_span_has_a_caveat(tmp_path):
    """The model is true: ice moves at 150 m/yr in summer, and at 100 over the year."""
    noise = np.random.default_rng(0).normal(size=(3, 4))
    grid(value=150 + noise).to_netcdf(tmp_path / "summer_2016.nc")
    time = pd.date_range("2016-01-01", "2017-01-01", freq="MS")
    cycle = 100 - 50 * np.cos(2 * np.pi * np.arange(13) / 12)
    found = xrsst.check(tmp_path, grid(value=cycle[:, None, None], time=time), sigma=1)
    assert found.result.rejected
    assert any("guessed spans" in caveat for caveat in found.caveats)


def test_zeros_are_found_in_any_scene_of_a_folder(tmp_path, write_tiff):
    rng = np.random.default_rng(0)
    for month in range(1, 11):
        for band in ("vx", "vy"):
            values = rng.normal(100, 1, (3, 4)) * (month != 2)
            write_tiff(tmp_path / f"2018{month:02}01-2018{month:02}20_{band}.tif", values)
    found = xrsst.check(tmp_path, (100, 100), sigma=1, units="m/yr")
    assert any("exactly zero" in caveat for caveat in found.caveats)


def test_packed_limits_are_dropped_with_their_packing(tmp_path):
    data = grid(value=np.linspace(-500, 500, 12).reshape(3, 4), valid_range=np.uint16([0, 65534]))
    packing = {"dtype": "u2", "scale_factor": 0.1, "add_offset": -3000.0, "_FillValue": 65535}
    data.to_netcdf(tmp_path / "v.nc", encoding=dict.fromkeys(data, packing))
    cut = xr.load_dataset(tmp_path / "v.nc").where(data.x > 100)
    assert xrsst.open_velocity(cut).vx.count() == 9


def test_degrees_west_and_south_and_filled_places(tmp_path):
    rows = "Latitude (°S),Longitude (°W),residual\n80.1,170.5,1\n-999,-999,2\n80.2,171,3\n"
    (tmp_path / "r.csv").write_text(rows, "utf-8")
    data = load(tmp_path / "r.csv")
    assert [data.x.values.tolist(), data.y.values.tolist()] == [[-170.5, -171], [-80.1, -80.2]]


@pytest.mark.parametrize(
    ("attrs", "code"),
    [
        ({"Projection": "EPSG:3031"}, "EPSG:3031"),
        ({"CRS": "EPSG:3031", "pyproj_srs": "None"}, "EPSG:3031"),
        ({"crs": "WGS 84 / Antarctic Polar Stereographic (EPSG:3031)"}, "EPSG:3031"),
    ],
)
def test_a_crs_among_the_attributes(attrs, code):
    assert xrsst.open_velocity(grid(attrs=attrs)).spatial_ref.attrs["epsg_code"] == code


def test_longitudes_on_another_datum():
    data = grid(attrs={"crs": "EPSG:4269"}).assign_coords(x=X / 100 - 140, y=Y / 100 + 62)
    assert xrsst.open_velocity(data.rename(x="lon", y="lat")).x.attrs["units"] == "degrees_east"


def test_a_cube_that_was_opened_before_measures_were_recorded(make_cube):
    opened = xrsst.open_velocity(make_cube([(0, 10)]))
    del opened.attrs["metres"], opened.attrs["year_days"]
    model = grid(value=1.0, units="m/day").assign_coords(x=[-1, 0, 1, 400], y=[-1, 0, 400])
    assert xrsst.residuals(opened, model).modelled.mean() == pytest.approx(365)


def test_a_restarted_run_repeats_one_time(tmp_path):
    for year in (2015, 2016):
        time = pd.to_datetime([str(year), str(year + 1)])
        speeds = 100.0 * (time.year.values[:, None, None] - 2015)
        grid(value=speeds, time=time).to_netcdf(tmp_path / f"output_{year}.nc")
    observed = grid(time=pd.to_datetime(["2016-07-02"]))
    assert xrsst.residuals(observed, tmp_path).modelled.mean() == pytest.approx(150)


def test_a_model_in_seconds_that_is_read_in_years_is_doubted():
    found = xrsst.check(grid(), grid(value=100 / 3.15e7), sigma=1)
    assert any("not plausible" in caveat for caveat in found.caveats)


def test_an_attribute_year_days_that_is_no_number():
    assert "year_days" not in xrsst.open_velocity(grid(attrs={"year_days": "leap"})).attrs


def test_regions_do_not_depend_on_where_the_components_are():
    noise = np.random.default_rng(0).normal(size=(3, 4))
    data = xrsst.residuals(grid(value=105 + noise), grid())
    first, last = (
        xrsst.check(each, sigma=1, regions=200).regions
        for each in (data, data.transpose(..., "component"))
    )
    assert "along" in first["component"]
    xr.testing.assert_allclose(first, last)
