"""A read that fails is never data, and leaves the cache whole."""

import itertools
import os
import subprocess
import sys
import threading
from pathlib import Path

import cubes
import numpy as np
import pytest
import xarray as xr
from cubes import LAYOUTS, invented, outline, publish
from numpy.testing import assert_allclose, assert_array_equal

import xrsst
from xrsst import open_its_live, open_velocity
from xrsst.remote import _downloads, _requests

CUBE = invented()
AREA = outline(CUBE, 0, 0, 40, 20)
VALUES = CUBE.vx.sortby("mid_date").values


def is_chunk(request):
    return "/vx/" in request.path


def cached(folder="cache"):
    return [file for file in Path(folder).rglob("*") if file.is_file()]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_lost_chunk_is_a_gap_and_not_ice_at_rest(http, layout):
    catalog = publish(http, {"a": CUBE}, layout)
    (http.folder / "a.zarr" / "vx" / ("0.1.1" if layout == "current" else "c/0/0/1")).unlink()
    lost = np.s_[:, 10:20, 10:20] if layout == "current" else np.s_[:, :16, 16:32]
    values = VALUES.astype(float)
    values[lost] = np.nan
    assert_array_equal(open_its_live(AREA, catalog=catalog).vx, values)
    for place in (http.folder / "a.zarr", f"{http.url}/a.zarr"):
        assert_array_equal(open_velocity(place).vx, values)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_zeros_that_a_writer_left_out_stay_zeros_in_a_model(zarr_format):
    """No missing value is declared, and Zarr writes no chunk that is all zeros."""
    values = np.where(np.arange(40) < 20, 0, 100).astype("i2") * np.ones((20, 1), "i2")
    field = ("y", "x"), values, {"units": "m/yr"}
    data = xr.Dataset({"vx": field, "vy": field}, {"x": CUBE.x, "y": CUBE.y})
    data.chunk(10).to_zarr("v.zarr", zarr_format=zarr_format)
    assert_allclose(xrsst.residuals(CUBE, "v.zarr").isel(time=0).modelled[0], values, 1e-2)
    assert_array_equal(open_velocity("v.zarr").vx.isnull(), values == 0)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_one_request_in_ten_may_fail(http, layout):
    catalog = publish(http, {"a": CUBE}, layout, 5)
    options = {"mask": AREA, "catalog": catalog}
    faults = [503, "cut short", 500, "hang up", 429, "cut short"]
    plan = itertools.cycle([each for fault in faults for each in (fault, *[None] * 9)])
    http.fault = lambda _: next(plan)
    troubled = xrsst.check("its-live", (100, 20), **options).to_dict()
    assert len(http.requests) > 10 * len(faults)
    local = xrsst.check(http.folder / "a.zarr", (100, 20), mask=AREA).to_dict()
    assert troubled["n_obs"] == local["n_obs"] == 2 * VALUES.size
    assert troubled["log_e"] == pytest.approx(local["log_e"])


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (403, "refused it with 403 Forbidden"),
        (503, "answered 503 Service Unavailable"),
        ("cut short", "cut short"),
        ("half a file", "cut short"),
        ("silence", "timed out"),
    ],
)
def test_a_lasting_failure_is_named_and_is_not_kept(http, monkeypatch, fault, message):
    catalog = publish(http, {"a": CUBE})
    monkeypatch.setattr(_requests, "TIMEOUT", 0.5 if fault == "silence" else 20)
    data = open_its_live(AREA, catalog=catalog)
    http.fault = lambda request: fault if request.path.endswith("vx/0.0.1") else None
    with pytest.raises(ValueError, match=f"a.zarr/vx/0.0.1 cannot be read: .*{message}"):
        data.vx.compute()
    http.fault = lambda _: None
    assert_array_equal(data.vx, VALUES)


def test_a_failure_leaves_the_result_as_it_was(http, cli):
    outline(CUBE, 0, 0, 20, 10).to_file("ice.gpkg")
    catalog = publish(http, {"a": CUBE.isel(mid_date=slice(12))})
    cli("its-live", "--catalog", catalog, "--mask", "ice.gpkg", "--model", "100,20", "-o", "r.nc")
    result = Path("r.nc").read_bytes()
    publish(http, {"a": CUBE})
    http.fault = lambda request: 503 if request.path.endswith("vx/0.0.1") else None
    assert "503" in cli("its-live", "--resume", "r.nc")
    assert Path("r.nc").read_bytes() == result
    http.fault = lambda _: None
    assert cli("its-live", "--resume", "r.nc")["n_obs"] == 2 * 24 * 200


def test_a_kill_in_mid_download_leaves_a_cache_that_works(http):
    publish(http, {"a": CUBE}, length=2)
    midway = threading.Event()
    count = itertools.count()

    def stall(request):
        if is_chunk(request) and next(count) >= 70:
            midway.set()
            return "cut short"
        return None

    http.fault = stall
    code = "import sys, xrsst; xrsst.open_velocity(sys.argv[1]).vx.values"
    with subprocess.Popen([sys.executable, "-c", code, f"{http.url}/a.zarr"]) as process:
        assert midway.wait(120)
        process.kill()
    http.fault = lambda _: None
    http.fetched()
    assert_array_equal(open_velocity(f"{http.url}/a.zarr").vx, VALUES)
    assert 0 < len(http.fetched("/vx/")) < 96


def test_a_damaged_entry_is_fetched_again(http):
    catalog = publish(http, {"a": CUBE})
    open_its_live(AREA, catalog=catalog).compute()
    for file in cached():
        if file.name != "catalog.json":
            os.truncate(file, file.stat().st_size - 1)
    assert_array_equal(open_its_live(AREA, catalog=catalog).vx, VALUES)


def test_the_cache_keeps_to_its_limit_and_to_its_own_files(http, monkeypatch):
    monkeypatch.setenv("XRSST_CACHE_SIZE", "100kB")
    Path("mine/ab").mkdir(parents=True)
    Path("mine/ab/notes.txt").write_bytes(bytes(50_000))
    data = open_its_live(AREA, catalog=publish(http, {"a": CUBE}), cache="mine")
    assert_array_equal(data.compute().vx, VALUES)
    assert 40_000 < sum(file.stat().st_size for file in cached("mine")) - 50_000 <= 100_000


def test_without_a_cache_nothing_is_kept(http):
    data = open_its_live(AREA, catalog=publish(http, {"a": CUBE}), cache=False)
    assert_array_equal(data.vx, VALUES)
    assert not cached()


def test_a_chunk_that_is_rewritten_alone_is_read_again(served):
    publish(served, {"a": CUBE})
    assert_array_equal(open_velocity(f"{served.url}/a.zarr").vx, VALUES)
    chunks = served.folder / "a.zarr" / "vx"
    (chunks / "0.0.0").write_bytes((chunks / "0.0.1").read_bytes())
    served.publish()
    served.fetched()
    assert_array_equal(open_velocity(f"{served.url}/a.zarr").vx[:, 0, :10], VALUES[:, 0, 10:20])
    assert list(served.fetched()) == [("/a.zarr/vx/0.0.0", None)]


@pytest.mark.parametrize("by_catalog", [True, False])
def test_a_large_download_is_announced_and_made_many_at_once(http, monkeypatch, capsys, by_catalog):
    monkeypatch.setattr(_downloads, "_LARGE_IN_MEMORY", 0)
    monkeypatch.setattr(_downloads, "_LARGE", 1000)
    monkeypatch.setattr(_downloads, "_SECONDS_BETWEEN_LINES", 0)
    monkeypatch.setattr(_downloads, "_in_words", lambda size: f"{size:.0f} bytes")
    catalog = publish(http, {"a": CUBE}, length=6)
    size = sum(file.stat().st_size for file in http.folder.glob("a.zarr/v[xy]/[0-9]*"))
    observed = "its-live" if by_catalog else f"{http.url}/a.zarr"
    options = {"mask": AREA, "catalog": catalog if by_catalog else None}
    http.delay = 0.05
    xrsst.check(observed, 0, **options)
    said = capsys.readouterr().err
    assert f"fetching about {size} bytes" in said and "fetched 50% of" in said
    assert http.most_at_once >= 16
    xrsst.check(observed, 0, **options)
    assert not capsys.readouterr().err


def test_a_bucket_is_asked_anonymously_unless_it_refuses_and_there_are_keys(s3, monkeypatch):
    cubes.write(CUBE, s3.folder / "a.zarr")
    s3.publish("private")
    with pytest.raises(ValueError, match=r"403 Forbidden.*AWS_ACCESS_KEY_ID"):
        open_velocity(f"{s3.url}/a.zarr")
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "test")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "test")
    assert_array_equal(open_velocity(f"{s3.url}/a.zarr").vx, VALUES)
    s3.publish()
    s3.fetched()
    assert_array_equal(open_velocity(f"{s3.url}/a.zarr").vx, VALUES)
    assert s3.requests and not any(request.is_signed for request in s3.requests)


def test_without_obstore_fsspec_reads_a_server(http, monkeypatch):
    cubes.write(CUBE, http.folder / "a.zarr")
    monkeypatch.setitem(sys.modules, "obstore", None)
    monkeypatch.setitem(sys.modules, "obstore.store", None)
    assert_array_equal(open_velocity(f"{http.url}/a.zarr").vx, VALUES)


def test_a_message_shows_no_password_or_signature(http, cli):
    http.fault = lambda _: 500
    said = cli(f"{http.url.replace('://', '://me:hunter2@')}/v.nc?signature=abc123", "--model", "0")
    assert "/v.nc cannot be read" in said and "hunter2" not in said and "abc123" not in said
