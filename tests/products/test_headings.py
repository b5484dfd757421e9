"""Tables and folders as people keep them: their headings, their dates and their names."""

import re

import numpy as np
import openpyxl
import pyproj
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from xrsst import open_velocity
from xrsst.products import load


@pytest.fixture
def read(tmp_path):
    def opened(text, **options):
        (tmp_path / "a.csv").write_text(text, "utf-8")
        return open_velocity(tmp_path / "a.csv", **options)

    return opened


@pytest.mark.parametrize("crs", [4326, 3031])
@pytest.mark.parametrize(
    ("header", "variables"),
    [
        ("start lat (°S);start lon (°W)", "x=start lon,y=start lat"),
        ("start lat (°S);start lon (°W)", "x=start lon (°W),y=start lat (°S)"),
        ("start lat, °S;start lon, °W", "x=start lon, °W,y=start lat, °S"),
        ("phi [deg S];lambda [degrees_west]", "x=lambda,y=phi"),
        ("phi;lambda;speed (m/yr)\n°S;°W", "x=lambda,y=phi"),
        ("GPS lat S (deg);GPS lon W (deg)", "x=GPS lon W,y=GPS lat S"),
        ("lat (2019) (S);lon (2019) (W)", "x=lon (2019),y=lat (2019)"),
        ("lat, °S;lon, °W", None),
        ("lat°S;lon°W", None),
        ("lat (ºS);lon (ºW)", None),
        ("Latitude S;Longitude W", None),
        ("lat (decimal degrees south, WGS84);lon (decimal degrees west, WGS84)", None),
    ],
)
def test_a_hemisphere_in_a_heading(read, header, variables, crs):
    header = header + (";m/yr" if "\n" in header else ";speed (m/yr)")
    data = read(f"{header}\n78.25;105.5;20\n79.75;110.5;30\n", variables=variables, crs=crs)
    way = pyproj.Transformer.from_crs(4326, crs, always_xy=True)
    assert_allclose([data.x, data.y], way.transform([-105.5, -110.5], [-78.25, -79.75]))


def test_named_degrees_without_units_are_projected(read):
    data = read("GPS lat,GPS lon,v [m/yr]\n-78,105,2\n", variables="x=GPS lon,y=GPS lat", crs=3031)
    assert_allclose([data.x.item(), data.y.item()], pyproj.Proj(3031)(105, -78))


def test_named_degrees_in_a_table_of_residuals(tmp_path):
    (tmp_path / "a.csv").write_text("phi (°S),lambda (°W),residual\n78,105,2\n", "utf-8")
    data = load(tmp_path / "a.csv", variables="x=lambda,y=phi", crs=3031)
    assert_allclose([data.x.item(), data.y.item()], pyproj.Proj(3031)(-105, -78))


def test_letters_of_the_compass_do_not_make_degrees_of_metres(read):
    data = read("x (E),y (N),v [m/yr],sigma_e,sigma_n\n10,20,3,1,1\n", crs=32607)
    assert (data.x.item(), data.y.item()) == (10, 20)


@pytest.mark.parametrize(
    ("text", "variables"),
    [
        ("x, km;y, km;speed, m/d\n1;2;3", None),
        ('"x, km","y, km","speed, m/d"\n1,2,3', None),
        ("x (km, UTM),y (km, UTM),speed (GPS) [m/d]\n1,2,3", None),
        ("x [km] y [km] speed [m d-1]\n1 2 3", None),
        ("x (km),y (km),speed (m d^(-1))\n1,2,3", None),
        ("x_km,y_km,rate (GPS) [m/d]\n1,2,3", "v=rate (GPS) [m/d]"),
        ("x_km,y_km,v (2017) [m/d],v (2018) [m/d],v (2019) [m/d]\n1,2,9,3,9", "v=v (2018)"),
        ("site;old x, km;old y, km;rate, m/d\nStake A;1,0;2,0;3,0", "x=old x,y=old y,v=rate"),
    ],
)
def test_commas_and_brackets_in_headings(read, text, variables):
    data = read(text, variables=variables)
    assert [data[name].item() for name in "xyv"] == [1000, 2000, 3 * 365.25]


def test_unknown_headings_with_commas_blame_no_row(read):
    text = "site;old lat, °N;old lon, °E;rate, m/y\nA;78.5;15.5;20\nB;78.6;15.7;30\n"
    with pytest.raises(ValueError, match="name the columns with variables"):
        read(text)
    assert_array_equal(read(text, variables="x=old lon,y=old lat,v=rate").y, [78.5, 78.6])


@pytest.mark.parametrize(
    ("heading", "cell", "variables", "expected"),
    [
        ("date", "43582", None, "2019-04-27"),
        ("date", "43582,75", None, "2019-04-27T18:00"),
        ("date;time", "43582;14:30", None, "2019-04-27T14:30"),
        ("start date;end date", "43582;2019-04-29", None, "2019-04-28"),
        ("visit", "36526", "time=visit", "2000-01-01"),
    ],
)
def test_serial_dates(read, heading, cell, variables, expected):
    data = read(f"x;y;v [m/yr];{heading}\n1;2;3;{cell}\n", variables=variables)
    assert data.time.values[0] == np.datetime64(expected)


def test_serial_dates_in_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in (["x", "y", "v [m/yr]", "date"], [1, 2, 3, 43582.5]):
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    assert open_velocity(tmp_path / "a.xlsx").time.values[0] == np.datetime64("2019-04-27T12")


def test_other_counts_of_time_are_not_serial_dates(read):
    for heading, cell in [("date (MJD)", 43582), ("date", 58600), ("time [s]", 43582)]:
        with pytest.raises(ValueError, match="is not a date"):
            read(f"x,y,v [m/yr],{heading}\n1,2,3,{cell}\n")
    text = "x,y,v [m/yr],time\n1,2,3,43582\n"
    with pytest.raises(ValueError, match="--variables time=time"):
        read(text)
    assert read(text, variables="time=time").time.values[0] == np.datetime64("2019-04-27")


@pytest.mark.parametrize(
    ("first", "second", "order"),
    [
        ("20190302_20190403", "20190505_20190606", None),
        ("20190302_20190403", "20190505_20190606", "mdy"),
        ("02-03-2019_03-04-2019", "05-05-2019_06-06-2019", "dmy"),
        ("03_02_2019_04_03_2019", "5_5_2019_6_6_2019", "mdy"),
        ("02032019-03042019", "05052019-06062019", "dmy"),
        ("02.03.19-03.04.19", "05.05.19-06.06.19", "dmy"),
        ("190302_190403", "190505_190606", "ymd"),
    ],
)
def test_speed_maps_named_only_by_their_dates(tmp_path, write_tiff, first, second, order):
    for name, speed in ((first, 100.0), (second, 140.0)):
        write_tiff(tmp_path / f"{name}.tif", np.full((4, 5), speed))
    with pytest.raises(ValueError) as refusal:
        open_velocity(tmp_path, units="m/yr")
    mend = re.search(r"--variables (v=\w+)", str(refusal.value))[1]
    data = open_velocity(tmp_path, units="m/yr", variables=mend, date_order=order)
    assert_allclose(data.v.mean(["x", "y"]), [100, 140])
    assert_array_equal(data.time_start, np.array(["2019-03-02", "2019-05-05"], "M8[ns]"))
    assert_array_equal(data.time_end, np.array(["2019-04-03", "2019-06-06"], "M8[ns]"))


def test_the_order_of_a_name_is_never_guessed(tmp_path, write_tiff):
    write_tiff(tmp_path / "v_25-03-2019_03-04-2019.tif", np.ones((4, 5)))
    assert open_velocity(tmp_path, units="m/yr").time_end == np.datetime64("2019-04-03")
    write_tiff(tmp_path / "v_02-05-2019_03-06-2019.tif", np.ones((4, 5)))
    with pytest.raises(ValueError, match="--date-order dmy"):
        open_velocity(tmp_path, units="m/yr")


def test_bands_in_folders_of_their_own(tmp_path, write_tiff):
    for band, speed in (("vx", 3.0), ("vy", 4.0)):
        (tmp_path / band).mkdir()
        for name in ("20190302_20190403", "20190505_20190606"):
            write_tiff(tmp_path / band / f"{name}.tif", np.full((4, 5), speed))
    data = open_velocity(f"{tmp_path}/*/*", units="m/yr")
    assert_allclose(data[["vx", "vy"]].mean(["x", "y"]).to_array(), [[3, 3], [4, 4]])
