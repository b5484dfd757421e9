"""Whatever stops a command gives one message and status 2, and leaves the earlier result whole."""

import gzip
import os
import resource
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import netCDF4
import pytest
from situations import grid, printed, refusal, rng, run, save, table

import xrsst
from xrsst._netcdf3 import promised_length
from xrsst.workflow import run as workflow

pytestmark = pytest.mark.usefixtures("scratch")
COMMAND = [sys.executable, "-m", "xrsst", "check"]


@pytest.fixture
def data():
    return grid(rng().normal(size=(20, 30, 30)))


@pytest.mark.parametrize("name", ["r.nc", "r.zarr"])
def test_a_full_disk(data, name):
    earlier = printed(save(data.head(time=4)), "-o", name)
    done = subprocess.run(
        [*COMMAND, save(data, "all.nc"), "--resume", name, "--fail-on-reject"],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (2048, 2048)),
    )
    messages = [line for line in done.stderr.splitlines() if "compiling" not in line]
    assert done.returncode == 2 and len(messages) == 1, done.stderr
    assert printed("a.nc", "--resume", name)["log_e"] == earlier["log_e"]
    assert not list(Path().glob(".*"))


@pytest.mark.parametrize("kind", ["zarr", "nc", "gz"])
def test_a_damaged_input(data, kind):
    if kind == "zarr":
        data.chunk(time=10).to_zarr(name := "a.zarr", consolidated=False)
        chunk = Path("a.zarr/residual/c/1/0/0")
        chunk.write_bytes(chunk.read_bytes()[:100])
    elif kind == "nc":
        name = save(data, encoding={"residual": {"zlib": True, "chunksizes": (5, 30, 30)}})
        raw = bytearray(Path(name).read_bytes())
        raw[len(raw) // 2 : len(raw) // 2 + 4096] = bytes(4096)
        Path(name).write_bytes(raw)
    else:
        raw = gzip.compress(table(rng(), 500).to_csv(index=False).encode())
        Path(name := "a.csv.gz").write_bytes(raw[: len(raw) // 2])
    assert "damaged" in refusal(name)
    with pytest.raises(xrsst.InputError, match="damaged"):
        xrsst.check(name)


@pytest.mark.parametrize("unlimited", [[], ["time"]])
@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF3_64BIT_DATA"])
def test_a_classic_netcdf_file_that_is_cut_short(data, form, unlimited):
    data = data.assign_coords(time=range(20)).assign_attrs(title="odd")
    whole = Path(save(data, format=form, engine="netcdf4", unlimited_dims=unlimited)).read_bytes()
    assert promised_length(Path("a.nc")) == len(whole) and printed("a.nc")["n_obs"] == 18_000
    for length in (40, len(whole) // 2, len(whole) - 1):
        Path("cut.nc").write_bytes(whole[:length])
        assert "Check that it is whole" in refusal("cut.nc")


def test_a_lone_record_variable_has_no_padding():
    with netCDF4.Dataset("a.nc", "w", format="NETCDF3_CLASSIC") as file:
        file.createDimension("time", None)
        file.createVariable("v", "i2", "time")[:] = range(7)
    assert 0 <= Path("a.nc").stat().st_size - promised_length(Path("a.nc")) < 4


def test_a_workbook_is_named_as_the_cause():
    with zipfile.ZipFile("a.xlsx", "w") as book:
        book.writestr("xl/workbook.xml", "<workbook/>")
    assert "Save its sheet as CSV" in refusal("a.xlsx")


@pytest.mark.parametrize("error", [MemoryError(), ZeroDivisionError("unforeseen")])
def test_no_failure_passes_for_a_rejection(data, monkeypatch, error):
    def fail(_):
        raise error

    monkeypatch.setattr(workflow, "run", fail)
    assert "Traceback" not in refusal(save(data), "--fail-on-reject")


def test_control_characters_do_not_reach_the_terminal(data):
    hostile = "m\x1b[31m\r\n\x9b\u202eyr"
    data["residual"].attrs["units"] = hostile
    shown = run(save(data.expand_dims(component=[hostile])))[1]
    shown += refusal(save(data.rename(residual="a\x9b\u202e")))
    assert not set(shown) & set("\x1b\r\x9b\u202e") and "[31m" in shown


def test_a_flag_given_twice(data):
    assert "--alpha was given twice" in refusal(save(data), "--alpha", 0.1, "--alpha", 0.2)
    assert printed("a.nc", "--alpha", 0.1, "--alpha", 0.1)["alpha"] == 0.1


def test_kernels_compile_with_nowhere_to_cache_them(tmp_path):
    """A file in place of each folder is as unwritable for root as for anyone."""
    package = Path(xrsst.__file__).parent
    shutil.copytree(package, "xrsst", ignore=shutil.ignore_patterns("__pycache__"))
    for blocked in ("xrsst/engine/__pycache__", "home"):
        Path(blocked).touch()
    home = dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(tmp_path / "home"))
    settings = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"} | home
    code = (
        "from xrsst.engine.kernel_regions import *; out = np.zeros((1, 1, 3)); "
        "add_plain(np.ones((1, 3)), np.array([[0, 3, 0]]), out); print(out[0, 0, 1])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], env=settings) == b"3.0\n"
