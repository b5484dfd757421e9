"""What a date means, in names, attributes and time axes; and picking a model's time."""

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from xrsst.products import independent_pairs, load, open_velocity, residuals

ONES = np.ones((2, 2), "f4")
LANDSAT = "LC08_L1TP_061018_2018{}_2020{}_02_T1"
SENTINEL_2 = "S2A_MSIL1C_2018{}T204219_N0206_R114_T07VEH_2018{}T221234"
SENTINEL_1 = "S1A_IW_SLC__1SSH_2018{0}T204710_2018{0}T204737_015387_0193F6_AB07"
PAIR = "2018-03-04 2018-04-05 pairs"


def series(times, speeds=1.0, names=("vx", "vy"), attrs=None, dim="time", **coords):
    values = np.broadcast_to(speeds, len(times))[:, None, None] * ONES
    fields = dict.fromkeys(names, ((dim, "y", "x"), values, {"units": "m/yr"}))
    axes = {dim: (dim, times, attrs or {}), "x": [0.0, 100], "y": [0.0, 100]}
    return xr.Dataset(fields, axes | coords)


def one_map(**attrs):
    return series([0]).isel(time=0, drop=True).assign_attrs(attrs)


def span(data):
    if "time" not in data.coords:
        return ""
    days = [
        str(np.ravel(data[side].values)[0].astype("M8[D]")) for side in ("time_start", "time_end")
    ]
    return " ".join([*days, data.time_start.attrs["scene_kind"]])


NAMED = {
    f"{LANDSAT.format('0304', '0901')}_B8__{LANDSAT.format('0405', '0902')}_B8": PAIR,
    f"{SENTINEL_2.format('0304', '0305')}_{SENTINEL_2.format('0405', '0406')}": PAIR,
    f"{SENTINEL_1.format('0304')}_{SENTINEL_1.format('0405')}": PAIR,
    "LC80610182018063LGN00_LC80610182018095LGN00": PAIR,
    "L8_061_018_032_2018_063_2018_095_T1T1_v1.1": PAIR,
    "TSX_W69.10N_04Mar18_05Apr18_10-05-51": PAIR,
    "greenland_iv_500m_s1_20180304_20180405_v1_0": "2018-03-04 2018-04-05 mosaics",
    "median_20180304_20180405": "2018-03-04 2018-04-05 mosaics",
    "OPT_W69.10N_2016-03": "2016-03-01 2016-04-01 mosaics",
    "flow_Dec2016": "2016-12-01 2017-01-01 mosaics",
    "flow_201602": "2016-02-01 2016-03-01 mosaics",
    "flow_2016_Q4": "2016-10-01 2017-01-01 mosaics",
    "greenland_vel_mosaic500_2015_2016": "2015-09-01 2016-06-01 mosaics",
    "winter_2011-12": "2011-09-01 2012-06-01 mosaics",
    "Antarctica_ice_velocity_2015_2016_1km": "2015-07-01 2016-07-01 mosaics",
    "antarctica_ice_velocity_2014-2017_450m": "2014-07-01 2017-07-01 mosaics",
    "flow_2015_2017": "2015-01-01 2018-01-01 mosaics",
    "ITS_LIVE_velocity_120m_RGI05A_2016_v02": "2016-01-01 2017-01-01 mosaics",
    "GRE_G0240_2016": "2016-01-01 2017-01-01 mosaics",
    "flow_2016.5": "2016-07-02 2016-07-02 instants",
    "ITS_LIVE_velocity_120m_RGI05A_0000_v02": "",
    "flow_2000m": "",
}


@pytest.mark.parametrize("name", NAMED)
def test_dates_in_the_names_of_netcdf_files_and_geotiffs(tmp_path, write_tiff, name):
    one_map().to_netcdf(tmp_path / f"{name}.nc")
    for band in ("vx", "vy"):
        write_tiff(tmp_path / f"{name}_{band}.tif", ONES)
    for pattern in ("*.nc", "*.tif"):
        assert span(open_velocity(tmp_path / pattern, units="m/yr")) == NAMED[name]


@pytest.mark.parametrize(
    ("attrs", "expected"),
    [
        ({"year": "01-Jan-2016"}, "2016-01-01 2017-01-01 mosaics"),
        ({"start_date": "2018-03-04T00:00:00", "end_date": "2018-04-05T00:00:00"}, PAIR),
        ({"date1": "04-Mar-2018", "date2": "05-Apr-2018"}, PAIR),
        (
            {"time_coverage_start": "20180304", "time_coverage_end": "20180405"},
            "2018-03-04 2018-04-05 mosaics",
        ),
    ],
)
def test_dates_in_attributes_and_tags(tmp_path, write_tiff, attrs, expected):
    with rasterio.open(
        write_tiff(tmp_path / "a.tif", [ONES] * 2, names=("vx", "vy")), "r+"
    ) as file:
        file.update_tags(**attrs)
    for source in (one_map(**attrs), tmp_path / "a.tif"):
        assert span(open_velocity(source, units="m/yr")) == expected


def test_dates_that_a_product_keeps_in_a_variable():
    dates = {"start_date": "2018-03-04T00:00:00", "end_date": "2018-04-05T00:00:00"}
    assert span(open_velocity(one_map().assign(image_pair_times=((), 0, dates)))) == PAIR


def test_dates_in_the_name_of_a_scenes_folder(tmp_path, write_tiff):
    (tmp_path / "20180304_20180405").mkdir()
    for band in ("vx", "vy"):
        write_tiff(tmp_path / "20180304_20180405" / f"{band}.tif", ONES)
    assert span(open_velocity(tmp_path / "*" / "*.tif", units="m/yr")) == PAIR


@pytest.mark.parametrize("style", ["{}.0", "00{}"])
def test_igms_geotiffs_are_snapshots(tmp_path, write_tiff, style):
    for year in (2016, 2017):
        for band in ("uvelsurf", "vvelsurf"):
            write_tiff(tmp_path / f"{band}-{style.format(year)}.tif", ONES)
    assert span(open_velocity(tmp_path, units="m/yr")) == "2016-01-01 2016-01-01 instants"
    means = open_velocity(tmp_path, units="m/yr", dates="years")
    assert span(means) == "2016-01-01 2017-01-01 mosaics"


def seasons():
    days = pd.date_range("2015", "2020", freq="5D")
    return series(days, 100 - 50 * np.cos(2 * np.pi * (days.day_of_year.values - 1) / 365.25))


def test_means_are_compared_with_the_models_mean_over_their_span():
    new_years = pd.date_range("2016", periods=3, freq="YS")
    plain, meant = series(new_years), series(new_years)
    meant.vx.attrs = meant.vx.attrs | {"cell_methods": "time: mean"}
    end = new_years + pd.Timedelta(days=365)
    for observed in (
        plain.assign_attrs(title="ITS_LIVE annual composites of image pair velocities"),
        open_velocity(plain, dates="years"),
        meant,
        series([2016, 2017, 2018], dim="year"),
        series(new_years + pd.Timedelta(days=182), time1=("time", new_years), time2=("time", end)),
    ):
        assert_allclose(residuals(observed, seasons()).modelled, 100, atol=0.2)
    assert_allclose(residuals(plain, seasons()).modelled, 50, atol=0.2)


def test_overlapping_windows_are_dependent_unless_they_are_pairs():
    start = pd.date_range("2015", periods=24, freq="5D")
    dates = {"date1": ("time", start), "date2": ("time", start + pd.Timedelta(days=30))}
    windows = series(start + pd.Timedelta(days=15), **dates)
    uneven = windows.drop_isel(time=1)

    def kept(data, **options):
        return independent_pairs(open_velocity(data, **options)).sizes["time"]

    assert kept(windows) == 4
    assert kept(windows, dates="pairs") == 12
    assert kept(uneven.assign_attrs(source="Temporal inversion on cube a.nc")) == 4
    assert kept(uneven, dates="means") == 4 < kept(uneven)


HYDROLOGICAL = {"calendar_year": ("time", [2016, 2017]), "calendar_month": ("time", [7, 7])}


@pytest.mark.parametrize(
    ("times", "attrs", "more"),
    [
        ([2016.5, 2017.5], {}, {"names": ("uvelsurf", "vvelsurf")}),
        ([2016.5, 2017.5], {}, {}),
        ([2016.5, 2017.5], {"units": "yr"}, {}),
        ([2016.5, 2017.5], {"description": "Floating year"}, {}),
        ([2017.0, 2018.0], {"description": "Floating hydrological year"}, HYDROLOGICAL),
        ([2015.5, 2016.5], {"units": "years since 1-1-1", "calendar": "365_day"}, {}),
        ([2016.5, 2017.5], {"units": "common_year since 0000-01-01 0:0:0"}, {}),
        ([0, 1], {"units": "years since 2016-07-01"}, {}),
        ([6, 18], {"units": "months since 2016-01-01"}, {}),
        ([180, 540], {"units": "days since 2016-01-01", "calendar": "360_day"}, {}),
        ([20160701.0, 20170701.0], {"units": "day as %Y%m%d.%f"}, {}),
    ],
)
def test_the_time_axes_of_models(times, attrs, more):
    model = series(times, [0, 365], attrs=attrs, **more)
    observed = series(pd.to_datetime(["2017-01-01"]))
    assert_allclose(residuals(observed, model).modelled, 183.3, atol=1)


@pytest.mark.parametrize(
    ("when", "snapshots", "means"),
    [
        ("2017", 20, 10),
        ("2017/2018", 35, 20),
        (("2017", "2018"), 35, 20),
        ("2018-01-01", 30, 30),
        ("2017.5", 20, 10),
        ("2017-01", 10 + 20 * 15.5 / 365, 10),
        ("first", 10, 10),
        ("last", 70, 70),
        ("mean", 35, 110 / 3),
    ],
)
def test_picking_a_models_time(when, snapshots, means):
    model = series(pd.date_range("2017", periods=3, freq="YS"), [10, 30, 70])
    assert_allclose(open_velocity(model.chunk(), time=when).vx, snapshots)
    found = load(one_map(), model=model, model_time=when, model_dates="years")
    assert_allclose(found.modelled, means)


def test_times_and_meanings_that_cannot_be_used():
    model = series(pd.date_range("2017", periods=3, freq="YS"))
    with pytest.raises(ValueError, match="--model-time"):
        residuals(one_map(), model)
    for options, message in [
        ({"time": "2019"}, "from 2017-01-01 to 2019-01-01, which does not cover 2019"),
        ({"time": "summer"}, "none of"),
        ({"time": "2018/2017-06"}, "none of"),
        ({"dates": "mosaic"}, "one of instants"),
    ]:
        with pytest.raises(ValueError, match=message):
            open_velocity(model, **options)
    assert_array_equal(open_velocity(series([0, 5], [1, 2]), time=5).vx, 2)


@pytest.mark.parametrize("calendar", ["360_day", "360_DAYS"])
def test_years_from_the_middle_of_a_360_day_year(make_map, calendar):
    data = make_map(lambda x, y: (1 + x, 1 + y), [0, 1], [0, 1]).expand_dims(time=[0.0, 1.0])
    data.time.attrs = {"units": "years since 2001-07-01", "calendar": calendar}
    assert open_velocity(data).time[0] == np.datetime64("2001-07-02T12")  # 182.5 of 365 days
