"""How often a check reads each stored chunk, and that it is refused at once beyond its limits."""

import re
from collections import Counter

import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose
from velocities import model, outlines, pairs

import xrsst
from xrsst import _memory
from xrsst.products import _blocks
from xrsst.workflow import area, ranking

pytestmark = pytest.mark.usefixtures("scratch")
EVERY_TILE = {f"{row}.{column}" for row in range(4) for column in range(4)}


@pytest.fixture(params=["small", "large"], autouse=True)
def size(request, monkeypatch):
    if request.param == "large":
        monkeypatch.setattr(area, "SMALL", 0)
        monkeypatch.setattr(_blocks, "BLOCK_CELLS", 2**10)
        monkeypatch.setattr(_blocks, "_LONG", 1)


def write(name):
    """Unsorted, in two-byte tiles of 5 × 5 pixels, with empty scenes and an empty edge."""
    data = pairs().isel(time=np.random.default_rng(0).permutation(24))
    for band in ("vx", "vy"):
        data[band] = data[band].round().where(data.x > data.x[6]).where(data.time.dt.month % 3 > 0)
        data[band].attrs = pairs()[band].attrs
        data[band].encoding = {"dtype": "i2", "_FillValue": -32767, "chunks": (24, 5, 5)}
    data.to_zarr(name, zarr_format=2, write_empty_chunks=True)
    return data


@pytest.fixture
def reads(monkeypatch):
    """How often each tile of vx in `cube.zarr` was read."""
    counts, get = Counter(), zarr.storage.LocalStore.get

    def counting(store, key, *arguments, **options):
        if store.root.name == "cube.zarr" and (match := re.fullmatch(r"vx/0\.(.*)", key)):
            counts[match[1]] += 1
        return get(store, key, *arguments, **options)

    monkeypatch.setattr(zarr.storage.LocalStore, "get", counting)
    return counts


@pytest.mark.parametrize("noise", [None, "gaussian"])
def test_each_chunk_is_read_once_with_a_report(reads, noise):
    data = write("cube.zarr")
    findings = xrsst.check("cube.zarr", model(), noise=noise, by="month")
    findings.to_html("report.html")
    assert reads == dict.fromkeys(EVERY_TILE, 1)
    in_memory = xrsst.check(data, model(), noise=noise)
    assert_allclose(findings.result.log_e, in_memory.result.log_e, atol=1e-9)


def test_each_chunk_is_read_once_on_resuming(reads):
    first = xrsst.check(write("cube.zarr"), model(), end=2019)
    findings = xrsst.check("cube.zarr", model(), resume=first.result, end=2021)
    assert reads == dict.fromkeys(EVERY_TILE, 1)
    assert findings.to_dict()["scenes"]["new"] == findings.result.steps - first.result.steps > 0


@pytest.mark.parametrize(("room", "times"), [(2**26, 1), (0, 2)])
def test_a_ranking_reads_again_only_if_its_table_would_be_too_large(
    reads, monkeypatch, room, times
):
    monkeypatch.setattr(ranking, "_LARGEST_TABLE", room)
    write("cube.zarr")
    findings = xrsst.check("cube.zarr", {"a": model(150), "b": model()}, regions=1000)
    findings.to_html("report.html")
    assert set(reads) == EVERY_TILE and max(reads.values()) == (times if not area.SMALL else 1)
    alone = xrsst.check("cube.zarr", model(), regions=1000)
    assert findings.to_dict()["ranking"]["best"] == "b"
    assert_allclose(findings.result.log_e, alone.result.log_e, atol=1e-9)


def test_chunks_outside_the_mask_are_never_read_and_only_the_rock_twice(reads):
    write("cube.zarr")
    ice = outlines(a=(10, 0, 15, 5), b=(15, 11, 18, 20))
    xrsst.check("cube.zarr", model(), mask=ice).to_html("report.html")
    assert reads == {"0.2": 1, "2.3": 1, "3.3": 1}
    reads.clear()
    xrsst.check("cube.zarr", model(), mask=ice, stable=outlines(a=(10, 15, 20, 20)))
    assert reads == {"0.2": 1, "2.3": 1, "3.3": 2, "3.2": 1}


def test_tables_beyond_half_of_the_memory_are_refused_before_any_read(monkeypatch, no_compute):
    monkeypatch.setattr(_memory, "available", lambda: 1e6)
    data = xrsst.residuals(pairs().chunk(), {str(run): model(100 + run) for run in range(30)})
    with no_compute(), pytest.raises(xrsst.InputError, match="400 regions over 24 scenes"):
        xrsst.by_region(data.isel(model=0), 100)
    with no_compute(), pytest.raises(xrsst.InputError, match=r"30 runs over 24 .* noise\.Robust"):
        xrsst.rank(data)
    assert isinstance(xrsst.rank(data, noise=xrsst.noise.Robust()), xr.Dataset)
