"""Reading from a server on loopback. XRSST_TEST_DATA must name the real crop.

python benchmarks/remote.py [latency] [faults] [layers] [cube[=SIDE]]

The whole cube, whose side is 833 pixels, takes about 45 minutes of processor time, and 10 GB of
disk for its cache.
"""

import multiprocessing
import os
import random
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numcodecs
import numpy as np
import zarr
from measure import in_new_process, row, seconds

import xrsst

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import cubes
import servers

CROP = Path(os.environ["XRSST_TEST_DATA"], "its_live", "cube_2019.zarr")
USED = ["vx", "vy", "vx_error", "vy_error", *cubes.IMAGES, "satellite_img1", "mapping"]
DELAY = 0.05
#: The dates of a large cube's layers are spread over so many days.
SPREAD = 30 * 365


def _serve(folder: Path, delay: float, failing: float, pipe: Any) -> None:
    chance = random.Random(0)
    faults = [500, 503, "cut short", "hang up"]
    with servers.over_http(folder) as served:
        served.delay = delay
        served.fault = lambda _: chance.choice(faults) if chance.random() < failing else None
        pipe.send(served.url)
        while pipe.recv():
            pipe.send(served.fetched())


@contextmanager
def serving(folder: Path, delay: float = 0, failing: float = 0) -> Iterator[tuple[str, Any]]:
    """Yield the catalogue of a server in another process, and a function that counts downloads."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve, args=(folder, delay, failing, theirs), daemon=True)
    process.start()

    def fetched() -> Any:
        ours.send(True)
        return ours.recv()

    try:
        yield f"{ours.recv()}/catalog.json", fetched
    finally:
        ours.send(False)
        process.join()


@contextmanager
def scratch() -> Iterator[Path]:
    """Yield a folder, with an empty cache in it."""
    with tempfile.TemporaryDirectory() as folder:
        os.environ["XRSST_CACHE"] = f"{folder}/cache"
        yield Path(folder)


def tiled(folder: Path, layers: int, rows: int, columns: int) -> Any:
    """Write a cube whose chunks are links to those of the real crop, and return its outline.

    The crop's layers are repeated, each time at other dates.
    """
    crop = cubes.real(CROP)[USED].isel(y=slice(30))
    repeat, layer = np.divmod(np.arange(layers), crop.sizes["mid_date"])
    labels = crop.drop_vars(["vx", "vy"]).isel(mid_date=layer)
    shift = np.round(repeat * -SPREAD / (repeat[-1] + 1))
    for name in ("mid_date", *cubes.IMAGES):
        labels[name] = labels[name].variable.copy(data=labels[name].values + shift)
    cubes.write(crop.isel(mid_date=layer[:20_000]), folder / "seed.zarr")
    labels["x"] = crop["x"].values[0] + 120 * np.arange(columns)
    labels["y"] = crop["y"].values[0] - 120 * np.arange(rows)
    labels.to_zarr(folder / "cube.zarr", zarr_format=2, consolidated=False)
    for name in ("vx", "vy"):
        seed, array = folder / "seed.zarr" / name, folder / "cube.zarr" / name
        array.mkdir()
        for document in (".zarray", ".zattrs"):
            (array / document).write_bytes((seed / document).read_bytes())
        zarr.open_array(array).resize((layers, rows, columns))
        for at in np.ndindex(-(-layers // 20_000), -(-rows // 10), -(-columns // 10)):
            os.link(seed / f"0.{at[1] % 3}.{at[2] % 4}", array / ".".join(map(str, at)))
    group = zarr.open_group(folder / "cube.zarr")
    urls = group.create_array(
        "granule_url", shape=layers, chunks=(20_000,), dtype="U1024", fill_value="a/granule.nc"
    )
    urls.attrs["_ARRAY_DIMENSIONS"] = ["mid_date"]
    zarr.consolidate_metadata(folder / "cube.zarr")
    cubes.write_catalog(folder, [cubes.feature(labels, "cube.zarr")])
    return cubes.outline(labels, 0, 0, columns, rows)


def thousand_chunks(folder: Path) -> Any:
    """Write 1,000 chunks with few layers, so that fetching them is most of the work."""
    cube = cubes.invented(24, 200, 250)
    cubes.write(cube, folder / "cube.zarr", length=24)
    cubes.write_catalog(folder, [cubes.feature(cube, "cube.zarr")])
    return cubes.outline(cube, 0, 0, 250, 200)


def latency() -> None:
    works = {
        "computing open_its_live": lambda area, catalog: xrsst.open_its_live(
            area, catalog=catalog
        ).compute(),
        "a whole check": lambda area, catalog: xrsst.check(
            "its-live", (100, 20), mask=area, catalog=catalog
        ),
    }
    for name, work in works.items():
        with scratch() as folder:
            area = thousand_chunks(folder)
            work(area, folder / "catalog.json")  # This compiles.
            with serving(folder, DELAY) as (catalog, fetched):
                began = time.process_time()
                took = seconds(partial(work, area, catalog), 1)
                busy = time.process_time() - began
                count = fetched().total()
                again = seconds(partial(work, area, catalog), 1)
                share = took / (count * DELAY)
                figure = f"{share:.3f} of one by one ({took:.1f} s; busy {busy:.1f} s)"
                row(f"{count:,} chunks at 50 ms: {name}", figure, "0.1", share <= 0.1)
                row("  Again", f"{fetched().total()} fetched ({again:.1f} s)")


def faults() -> None:
    with scratch() as folder:
        area = thousand_chunks(folder)
        local = xrsst.check(folder / "cube.zarr", (100, 20), mask=area).to_dict()
        with serving(folder, failing=0.1) as (catalog, fetched):
            remote = xrsst.check("its-live", (100, 20), mask=area, catalog=catalog).to_dict()
            requests = fetched().total()
    is_same = remote["n_obs"] == local["n_obs"] and np.isclose(remote["log_e"], local["log_e"])
    row("One request in ten fails", f"{requests:,} requests for 1,000 chunks", "the same", is_same)


def _opened(area: Any, catalog: str | None, store: Path) -> float:
    began = time.process_time()
    data = xrsst.open_its_live(area, catalog=catalog) if catalog else xrsst.open_velocity(store)
    assert data.sizes["time"] == 800_000
    return time.process_time() - began


def layers() -> None:
    with scratch() as folder:
        area = tiled(folder, 800_000, 200, 200)
        with serving(folder) as (catalog, _):
            for name, given in (("open_its_live", catalog), ("open_velocity", None)):
                took, memory = in_new_process(_opened, area, given, folder / "cube.zarr")
                figure = f"{memory:.2f} GB, {took:.0f} s"
                row(f"Opening 800,000 layers with {name}", figure, "1 GB", memory < 1)


def _usage() -> tuple[float, float]:
    peak = Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]
    return time.process_time(), int(peak) * 1024 / 1e9


def _decompressing(folder: Path) -> float:
    """Return the processor time of decompressing every chunk, from that of the distinct ones."""
    codec = numcodecs.Blosc()
    total = 0.0
    for file in (folder / "seed.zarr").glob("v[xy]/0.*"):
        content = file.read_bytes()
        began = time.process_time()
        for _ in range(10):
            codec.decode(content)
        total += (time.process_time() - began) / 10 * (file.stat().st_nlink - 1)
    return total


def _sent(dask_worker: Any) -> float:
    return float(dask_worker.transfer_outgoing_bytes_total)


def cube(side: str = "833") -> None:
    from distributed import Client, LocalCluster

    with scratch() as folder:
        area = tiled(folder, 48_000, int(side), int(side))
        options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
        with (
            serving(folder) as (catalog, fetched),
            LocalCluster(host="127.0.0.1", **options) as cluster,
            Client(cluster) as client,
        ):
            # This compiles, on the workers too.
            corner = cubes.outline(cubes.real(CROP), 0, 0, 20, 20)
            xrsst.check("its-live", (3, 0), mask=corner, catalog=catalog)
            before = [*client.run(_usage).values(), _usage()]
            began = time.perf_counter()
            facts = xrsst.check("its-live", (3, 0), mask=area, catalog=catalog).to_dict()
            wall = time.perf_counter() - began
            after = [*client.run(_usage).values(), _usage()]
            sent = sum(client.run(_sent).values())
            counts = fetched()
        floor = _decompressing(folder)
    work = sum(late[0] - early[0] for early, late in zip(before, after, strict=True))
    *workers, client_peak = (peak for _, peak in after)
    name = f"{side} × {side} × 48,000 on two workers"
    row(name, f"{facts['n_obs']:,} observations in {wall:.0f} s")
    figure = f"{work / floor:.1f} times ({work:.0f} s to {floor:.0f} s)"
    row("  Processor time, against decompressing alone", figure, "2", work <= 2 * floor)
    row("  Memory of each worker", f"{max(workers):.2f} GB", "2 GB", max(workers) <= 2)
    row("  Memory of the client and the scheduler", f"{client_peak:.2f} GB")
    row("  Chunks", f"{counts.total():,} downloads of {len(counts):,}")
    row("  Sent by the workers", f"{sent / 1e9:.2f} GB")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {part.__name__: part for part in (latency, faults, layers, cube)}
    for part, _, given in (word.partition("=") for word in sys.argv[1:] or parts):
        parts[part](*filter(None, [given]))
