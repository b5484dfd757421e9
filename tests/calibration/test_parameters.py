import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xrsst
from xrsst.calibration.parameters import read_design

RUNS = xr.DataArray(np.zeros(4), {"model": [7, 8, 9, 10]})["model"]
VALUES = {"a": [1.5, 2.5, 3.5, 4.5], "b": [0.25, 0.5, 0.125, 1.0]}
TABLE = pd.DataFrame(VALUES, pd.Index([7, 8, 9, 10], name="id"))
TEXT = "id,a,b\n10,4.5,1\n8,2.5,0.5\n7,1.5,0.25\n9,3.5,0.125\n"


def read(given, tmp_path, runs=RUNS):
    if isinstance(given, str | bytes):
        path = tmp_path / "parameters.csv"
        path.write_bytes(given.encode() if isinstance(given, str) else given)
        given = path
    return read_design(given, runs)


@pytest.mark.parametrize(
    "given",
    [
        TEXT,
        TEXT.replace(",", ";").replace(".", ","),
        TEXT.replace(",", "\t").encode("utf-16"),
        TEXT.replace(",", "  "),
        "My ensemble,,\n\n" + TEXT.replace("\n", "\r\n"),
        TEXT.replace("id", ""),
        TEXT + "007,1.5,0.25\n11,9,9\n",
        "a,b,file\n4.5,1,out/run_10.nc\n2.5,.5,out/run_8.nc\n1.5,.25,run_7.nc\n3.5,.125,run_9.nc",
        TABLE[::-1],
        TABLE[::-1].rename_axis(None),
        TABLE.reset_index().sample(frac=1, random_state=0),
        TABLE.rename(index=float).reset_index(names="Run ID"),
        TABLE[::-1].to_xarray(),
        TABLE.assign(fixed=3.0, law=list("wxyz"), empty=np.nan),
    ],
)
def test_rows_are_matched_by_label_however_the_table_is_kept(given, tmp_path):
    assert read(given, tmp_path).values.to_dict("list") == VALUES


def test_a_parameter_may_have_a_name_that_labels_often_have(tmp_path):
    assert list(read(TEXT.replace("b", "exp"), tmp_path).values) == ["a", "exp"]


def test_what_is_left_out_is_told(tmp_path):
    design = read(TABLE.assign(fixed=3.0, law=list("wxyz"), a=[1, np.nan, 3, 4]), tmp_path)
    assert design.runs.tolist() == [0, 2, 3]
    assert "lacks a value in the table: 8." in design.caveats[0]
    assert [note.split()[0] for note in design.notes] == ["law", "fixed"]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (TABLE.drop(9), "no row for the run 9"),
        (TABLE.rename(index=lambda label: label + 1), "no row for the run 7"),
        (TEXT + "8,2.6,0.5\n", "different values for the run 8"),
        (TEXT.replace("2.5", "crashed"), "column a, line 3: 'crashed' is not a number"),
        (TEXT.replace("b", "a"), "two columns called 'a'"),
        (TABLE.reset_index(drop=True), "never matched to runs by their position"),
        (TABLE * 0, "No column"),
        (TABLE.assign(c=TABLE.a**2, d=TABLE.b**2), "4 runs are too few for 4 parameters"),
        (TABLE.to_numpy(), "not ndarray"),
        ("", "no header"),
    ],
)
def test_a_faulty_table_is_refused_with_its_fault(given, message, tmp_path):
    with pytest.raises(xrsst.InputError, match=message):
        read(given, tmp_path)


def test_positions_are_no_labels_even_where_they_would_match(tmp_path):
    numbered = RUNS.assign_coords(model=range(4))["model"]
    with pytest.raises(xrsst.InputError, match="never matched"):
        read(TABLE.reset_index(drop=True), tmp_path, numbered)
    with pytest.raises(xrsst.InputError, match="label of its own"):
        read(TABLE, tmp_path, RUNS.drop_vars("model")["model"])
