from datetime import datetime

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal

from xrsst.products import load, open_velocity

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
