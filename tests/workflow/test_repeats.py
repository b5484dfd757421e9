"""Resuming never counts an observation twice, and never drops one."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from situations import grid, months, points, printed, refusal, rng, save, table

import xrsst
from xrsst.diagnostics import ledger, repeats

pytestmark = pytest.mark.usefixtures("scratch")
SMALL = xrsst.banks.smooth(frequencies=3)

RELABELLED = {
    "as they were": lambda time: time,
    "mid-month": lambda time: time + np.timedelta64(14, "D"),
    "a microsecond off": lambda time: time + np.timedelta64(1, "us"),
    "single-precision years": lambda time: (1970 + time.astype("M8[D]").astype(int) / 365).astype(
        "f4"
    ),
    "numbered": lambda time: np.unique(time, return_inverse=True)[1] + 100,
}
RE_ENCODED = {
    "as they were": lambda data: data,
    "single precision": lambda data: data.astype("f4"),
    "to four decimals": lambda data: data.assign(residual=data.residual.round(4)),
    "another sigma": lambda data: data.assign(sigma=1.1),
    "transposed and flipped": lambda data: data.transpose(*list(data.dims)[::-1]).isel(
        y=slice(None, None, -1), missing_dims="ignore"
    ),
    "chunked": lambda data: data.chunk(5 if "y" in data.dims else 40),
}


def stack_or_points(kind, seed):
    """Eight dates of data, and their first few dates."""
    random = rng(seed)
    if kind == "stack":
        data = grid(random.normal(size=(8, 6, 7)))
        return data, lambda given, dates: given.head(time=dates)
    x = random.uniform(0, 100, 12).astype("f4") if kind == "stations" else np.zeros(12)
    times = months(8).repeat(12) + pd.to_timedelta(
        np.tile(np.arange(12), 8) * (kind == "series"), "D"
    )
    data = points(random.normal(size=96), x=np.tile(x, 8), time=times)
    return data, lambda given, dates: given.head(obs=12 * dates)


@given(
    st.sampled_from(["stack", "stations", "series"]),
    st.sampled_from(sorted(RELABELLED)),
    st.sampled_from(sorted(RE_ENCODED)),
    st.integers(1, 7),
    st.integers(0, 99),
)
def test_the_same_data_stored_another_way_never_count_twice(kind, labels, encoding, seen, seed):
    data, head = stack_or_points(kind, seed)
    first = xrsst.eprocess(head(data, seen), SMALL)
    again = data.assign_coords(time=(data.time.dims, RELABELLED[labels](data.time.values)))
    again = RE_ENCODED[encoding](again)
    with pytest.raises(ValueError, match="already seen"):
        xrsst.eprocess(again, SMALL, resume=first).n_obs.compute()
    try:
        assert xrsst.check(again, bank=SMALL, resume=first).result.n_obs == data.residual.size
    except xrsst.InputError as error:
        lossy = encoding == "to four decimals" and kind != "stack" and labels != "as they were"
        assert (lossy and "have changed" in str(error)) or "another kind" in str(error)
        assert lossy or labels in ("numbered", "single-precision years")


@given(st.sampled_from(["stack", "stations", "series"]), st.integers(-1, 6), st.integers(0, 999))
def test_new_data_are_never_mistaken_for_old_however_coarse(kind, decimals, seed):
    data, head = stack_or_points(kind, seed)
    data = data.assign(residual=(9 * data.residual).round(decimals), sigma=9.0)
    first = xrsst.eprocess(head(data, 4), SMALL)
    assert xrsst.check(data, bank=SMALL, resume=first).result.n_obs == data.residual.size


def test_times_stored_as_float_days_are_the_same_scenes():
    stamps = months(12) + pd.to_timedelta(rng().uniform(0, 86400, 12).round(3), "s")
    data = grid(rng().normal(size=(12, 20, 20)), time=stamps)
    printed(save(data), "-o", "r.nc")
    save(data, encoding={"time": {"units": "days since 1970-01-01", "dtype": "f8"}})
    assert printed("a.nc", "--resume", "r.nc")["scenes"]["new"] == 0


def test_an_undated_table_may_grow_anywhere():
    data = table(rng(), 300)
    printed(save(data[100:200]), "-o", "r.nc")
    assert printed(save(data.sample(frac=1, random_state=0)), "--resume", "r.nc")["n_obs"] == 300


@pytest.mark.parametrize("kind", ["stack", "stations"])
def test_steps_that_were_empty_are_counted_once_filled(kind):
    data, _ = stack_or_points(kind, 0)
    early = data.where(data.time < months(8)[4]).assign(sigma=1.0)
    first, whole = xrsst.eprocess(early), xrsst.eprocess(data)
    later = data.isel({data.time.dims[0]: data.time.values >= months(8)[4]})
    for result in (xrsst.check(data, resume=first).result, xrsst.eprocess(later, resume=first)):
        assert result.log_e[-1].item() == pytest.approx(whole.log_e[-1].item())
        assert xrsst.check(data, resume=result).to_dict()["scenes"]["new"] == 0


@pytest.mark.parametrize("kind", ["stack", "stations"])
def test_other_data_under_known_labels_are_refused(kind):
    data, _ = stack_or_points(kind, 0)
    with pytest.raises(ValueError, match="have changed"):
        xrsst.check(stack_or_points(kind, 0)[0] + 1, resume=xrsst.eprocess(data))


def test_a_scene_that_gained_pixels_is_refused():
    data, _ = stack_or_points("stack", 0)
    with pytest.raises(ValueError, match="8 of these 8 steps were already seen, but have changed"):
        xrsst.check(data, resume=xrsst.eprocess(data.where(data.x > 0).assign(sigma=1.0)))


def test_the_limit_on_remembered_points_is_stated(monkeypatch):
    for module in (ledger, repeats):
        monkeypatch.setattr(module, "MOST_POINTS", 100)
    data = points(rng().normal(size=300), x=rng(1).uniform(size=300), time=months(300))
    first = xrsst.eprocess(data.head(obs=200))
    with pytest.warns(xrsst.ReliabilityWarning, match="only the first 100 of its 200 points"):
        assert xrsst.eprocess(data.tail(obs=100), resume=first).n_obs == 300


def test_coordinates_in_other_units_are_refused():
    data = grid(rng().normal(size=(4, 9, 9)))
    data.x.attrs["units"] = "m"
    later = data.tail(time=2).assign_coords(x=("x", data.x.values / 1000, {"units": "km"}))
    with pytest.raises(ValueError, match="x is in m, but that of these data in km"):
        xrsst.eprocess(later, resume=xrsst.eprocess(data.head(time=2)))


def test_a_result_that_lacks_any_chunk_is_refused():
    printed(save(grid(rng().normal(size=(10, 20, 20)) + 1)), "-o", "r.zarr")
    chunks = [
        path for path in Path("r.zarr").rglob("*") if path.is_file() and path.suffix != ".json"
    ]
    assert len(chunks) > 20
    for chunk in chunks:
        chunk.rename("aside")
        assert "incomplete" in refusal("a.nc", "--resume", "r.zarr"), chunk
        Path("aside").rename(chunk)


def test_your_own_store_without_its_times_is_refused():
    data = grid(rng().normal(size=(10, 9, 9)))
    xrsst.eprocess(data.head(time=5)).to_zarr("r.zarr")
    shutil.rmtree("r.zarr/time/c")
    with pytest.raises(ValueError, match="incomplete"):
        xrsst.eprocess(data.tail(time=5), resume=xr.open_zarr("r.zarr"))


def test_jobs_on_one_result_wait_their_turn():
    data = grid(rng().normal(size=(4, 20, 20)))
    printed(save(data.isel(time=[0])), "-o", "r.nc")
    command = [sys.executable, "-m", "xrsst", "check", "--resume", "r.nc"]
    files = [save(data.isel(time=[scene]), f"{scene}.nc") for scene in (1, 2, 3)]
    jobs = [subprocess.Popen([*command, file], stdout=subprocess.DEVNULL) for file in files]
    assert [job.wait() for job in jobs] == [0, 0, 0]
    assert xr.load_dataset("r.nc").n_obs == 1600 and not list(Path().glob(".*"))
