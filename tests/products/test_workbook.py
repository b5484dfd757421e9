from datetime import datetime

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal

from xrsst.products import gathered, load, open_velocity

HEADER = ["X", "Y", "Date", "vx [m/yr]", "vy [m/yr]"]
ROWS = [
    [1e6, 2.5, datetime(2019, 2, 1), 1.234, -4],
    [2e6, 3, datetime(2019, 3, 1, 6), "#N/A", 1e-5],
]


def save(path, **sheets):
    book = openpyxl.Workbook()
    book.active.append(["Stakes, measured at some date"])
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_the_sheet_with_the_table_is_found(tmp_path):
    save(
        tmp_path / "a.xlsx", stakes=[["Summer, 2019"], [], HEADER, *ROWS, ["Total", None, None, 1]]
    )
    data = open_velocity(tmp_path)
    assert_array_equal(data.vx, [1.234, np.nan])
    assert_array_equal(data.vy, [-4, 1e-5])
    assert_array_equal(data.time, np.array(["2019-02-01", "2019-03-01T06"], "M8[ns]"))


def test_of_several_tables_one_must_be_named(tmp_path):
    path = save(tmp_path / "a.xlsx", old=[HEADER, *ROWS], new=[["x", "residual"], [1, 0.5]])
    with pytest.raises(ValueError, match=r"old, new\. Pick one, as FILE:SHEET"):
        open_velocity(path)
    assert_array_equal(load(f"{path}:new").residual, [0.5])


def test_workbooks_that_cannot_be_read(tmp_path):
    with pytest.raises(ValueError, match="row 2: a formula has no saved result"):
        open_velocity(save(tmp_path / "a.xlsx", stakes=[HEADER, [*ROWS[0][:4], "=1+1"]]))
    (tmp_path / "b.xlsx").write_text("x,y")
    with pytest.raises(ValueError, match="cannot be read as a workbook"):
        open_velocity(tmp_path / "b.xlsx")


def merged(path, rows, *ranges):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in ranges:
        book.active.merge_cells(cells)
    book.save(path)
    return path


@pytest.mark.parametrize(
    ("heading", "ranges"),
    [
        ([["Stakes"], ["X [km]", "Y [km]", "Date", "v [m/yr]", "sigma"]], ["A1:XFD1"]),
        (
            [["X [km]", "Y [km]", "Date", "v", "sigma"], [None, None, None, "m/yr", "m/yr"]],
            ["A1:A2", "B1:B2", "C1:C2"],
        ),
        (
            [["X [km]", "Y [km]", "Date", "Motion"], [None, None, None, "v [m/yr]", "sigma"]],
            ["A1:A2", "B1:B2", "C1:C2", "D1:E1"],
        ),
    ],
)
def test_a_merged_cell_holds_for_each_of_its_rows(tmp_path, heading, ranges):
    rows = [
        [1, 5, datetime(2019, 2, 1), 10.5, 2],
        [2, None, None, 20],
        [3, 6, datetime(2019, 3, 1), 30],
    ]
    path = merged(tmp_path / "a.xlsx", heading + rows, "B3:B4", "C3:C4", "E3:E5", *ranges)
    data = open_velocity(path)
    assert_array_equal(data.time, np.array(["2019-02-01", "2019-02-01", "2019-03-01"], "M8[ns]"))
    assert_array_equal([data.x, data.y], [[1e3, 2e3, 3e3], [5e3, 5e3, 6e3]])
    assert_array_equal([data.v, data.v_error], [[10.5, 20, 30], [2, 2, 2]])


def test_a_merged_measurement_counts_once(tmp_path):
    rows = [["date", "stake", "residual"], ["2019-02-01", "A", 0.5], [None, "B"], [None, "C", 0.7]]
    rows.append([None, "Mean", 0.6])
    path = merged(tmp_path / "a.xlsx", rows, "C2:C3", "A2:A5")
    with gathered() as remarks:
        assert_array_equal(load(path).residual, [0.5, np.nan, 0.7])
    assert "first row only" in remarks[0].text


def test_a_decimal_comma_is_for_text_and_leaves_numbers_alone(tmp_path):
    path = save(tmp_path / "a.xlsx", stakes=[["x", "residual"], [1, 1.234], [2, "2,345"]])
    assert_array_equal(load(path, decimal=",").residual, [1.234, 2.345])


def test_a_style_in_the_last_cell_adds_no_rows(tmp_path):
    book = openpyxl.Workbook()
    for row in (["x", "residual"], [1, 0.5]):
        book.active.append(row)
    book.active["XFD1048576"].number_format = "0.00"
    book.save(tmp_path / "a.xlsx")
    assert_array_equal(load(tmp_path / "a.xlsx").residual, [0.5])
