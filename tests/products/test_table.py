import numpy as np
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from xrsst.products import open_velocity

CLEAN = """site,x,y,date,vx [m/day],vy [m/day]
Névé,600360.5,6754820.25,2019-04-27,1.25,-0.5
B,601360.5,6753820.25,2019-05-02,0.125,
"""
SEMICOLONS = CLEAN.replace(",", ";")


@pytest.fixture
def read(tmp_path):
    def read(text, saved_as="utf-8", **options):
        (tmp_path / "points.csv").write_bytes(text.encode(saved_as))
        return open_velocity(tmp_path / "points.csv", **options)

    return read


def with_dates(first, second):
    return CLEAN.replace("2019-04-27", first).replace("2019-05-02", second)


def test_a_clean_table(read):
    data = read(CLEAN)
    assert_array_equal(data.vx, [1.25 * 365.25, 0.125 * 365.25])
    assert_array_equal(data.vy, [-0.5 * 365.25, np.nan])
    assert_array_equal(data.y, [6754820.25, 6753820.25])
    assert_array_equal(data.time, np.array(["2019-04-27", "2019-05-02"], "M8[ns]"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252", "mac-roman"])
def test_encodings(read, encoding):
    xr.testing.assert_equal(read(CLEAN, encoding), read(CLEAN))


VARIANTS = {
    "decimal commas": SEMICOLONS.replace(".", ","),
    "thousands": SEMICOLONS.replace(".", ",").replace("6754820", "6.754.820"),
    "quoted thousands": CLEAN.replace("600360.5", '"600,360.5"'),
    "tabs and Windows": CLEAN.replace(",", "\t").replace("\n", "\r\n"),
    "spaces": CLEAN.replace(",\n", ",NaN\n").replace(",", "   "),
    "Excel's hint": "sep=;\n" + SEMICOLONS,
    "capitals": CLEAN.upper(),
    "title": "Stakes: x, y and vx\n\n" + CLEAN.replace("\nB", "\n,,,,,\n\nB"),
    "commented header": "# surveyed in 2019\n# " + CLEAN,
    "header again": CLEAN.replace("\nB", "\n" + CLEAN.splitlines()[0] + "\nB"),
    "totals": CLEAN + "Total,1201721,13508640.5,,1.375,-0.5\n",
    "a row without a place": CLEAN + "C,,,2019-06-01,1.0,1.0\n",
    "units in brackets": CLEAN.replace(" [m/day]", " (m d⁻¹)"),
    "units in names": CLEAN.replace(" [m/day]", "_m_per_day"),
    "units below": CLEAN.replace(" [m/day]", "").replace("vy\n", "vy\n,m,m,,m/d,m/d\n"),
    "typeset minus": CLEAN.replace("-0.5", "−0.5"),
    "fill": CLEAN.replace(",\n", ",-9999\n"),
    "day first": with_dates("27/04/2019", "02/05/2019"),
    "month first": with_dates("4/27/2019 12:00 AM", "5/2/2019 12:00 AM"),
    "dots": with_dates("27.04.2019", "2.5.2019"),
    "words": with_dates("27 Apr 2019", '"May 2, 2019"'),
    "compact": with_dates("20190427", "20190502"),
    "zones": with_dates("2019-04-27T02:00:00+02:00", "2019-05-02T00:00:00Z"),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_a_table_as_people_save_it(read, name):
    xr.testing.assert_equal(read(VARIANTS[name]), read(CLEAN))


def test_ambiguous_dates(read):
    text = with_dates("01/04/2019", "02/05/2019")
    with pytest.raises(ValueError, match=r"line 2.*01/04/2019.*date_order=.*--date-order"):
        read(text)
    assert read(text, date_order="dmy").time[0] == np.datetime64("2019-04-01")
    assert read(text, date_order="mdy").time[0] == np.datetime64("2019-01-04")


@pytest.mark.parametrize("mark", ".,")
def test_ambiguous_numbers(read, mark):
    text = f"x;y;vx [m/a];vy [m/a]\n0;0;1{mark}234;5\n"
    with pytest.raises(ValueError, match=r"line 2.*decimal=.*--decimal"):
        read(text)
    assert read(text, decimal=mark).vx == 1.234
    assert read(text, decimal=",."[mark == ","]).vx == 1234


def test_minus_999_among_such_speeds_is_a_speed(read):
    assert read("x,y,vx,vy\n0,0,-999,1\n0,0,-1003,1\n", units="m/yr").vx.count() == 2


def test_longitude_and_latitude(read):
    text = "Latitude,Longitude,vx,vy\n69.1,-49.4,3,4\n"
    assert read(text, units="m/yr").x == -49.4
    data = read(text, units="m/yr", crs="EPSG:3413")
    expected = pyproj.Transformer.from_crs(4326, 3413).transform(69.1, -49.4)
    assert_allclose([data.x[0], data.y[0]], expected)


def test_other_column_names(read):
    names = {"x": "E", "y": "N", "vx": "Ost", "vy": "Nord"}
    assert read("E,N,Ost (m/a),Nord (m/a)\n1,2,3,4\n", variables=names).vy == 4


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        (CLEAN.splitlines()[0], "no rows"),
        (CLEAN.replace("1.25", "fast"), "vx, line 2: 'fast' is not a number"),
        (CLEAN.replace("1.25", "1,25"), "line 2: found 7 cells"),
        (SEMICOLONS.replace("1.25", "1,25"), "mixes decimal"),
        (with_dates("4358", "4359"), "line 2: '4358' is not a date"),
        (CLEAN.replace("site", "VX"), "two columns"),
        (CLEAN.replace(" [m/day]", ""), "no units"),
        ("1,2,3,4\n", "no header"),
    ],
)
def test_bad_tables(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("in_header", "in_rows"), [("\t", "\t"), (", ", ","), ("; ", "; "), (" | ", "|")]
)
def test_spaces_within_headings_do_not_separate_them(tmp_path, in_header, in_rows):
    header = ["x", "y", "start date", "end date", "vx [m/yr]", "vy [m/yr]"]
    row = ["1", "2", "2019-06-14", "2019-08-20", "124.5", "-14.25"]
    (tmp_path / "a.csv").write_text(f"{in_header.join(header)}\n{in_rows.join(row)}\n")
    data = open_velocity(tmp_path / "a.csv")
    assert (data.vx.values[0], data.vy.values[0]) == (124.5, -14.25)
    assert data.time_end[0] == np.datetime64("2019-08-20")
