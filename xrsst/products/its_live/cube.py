"""One cube: its grid, its pairs and the stored numbers of its velocities, in either layout."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xrsst import remote
from xrsst._errors import InputError
from xrsst.products._conventions import is_velocity
from xrsst.products._crs import Crs, find_crs
from xrsst.products._dates import as_dates
from xrsst.products._options import as_word
from xrsst.products.files.paths import name_of

COMPONENTS = ("vx", "vy")
ERRORS = ("vx_error", "vy_error")
IMAGES = ("acquisition_date_img1", "acquisition_date_img2")
SENSOR = ("mission_img1", "satellite_img1")
MIDDLE = "mid_date"
#: The stored number that stands for no value, in every cube.
GAP = -32767


@dataclass(frozen=True)
class Velocities:
    """A cube's stored components, which are all of it that travels to a cluster's workers."""

    arrays: dict[str, Any]
    #: None for a cube on this machine.
    chunks: remote.Chunks | None

    def shape_of_chunks(self, name: str) -> tuple[int, ...]:
        return tuple(self.arrays[name].chunks)

    def chunk(self, name: str, index: tuple[int, ...]) -> np.ndarray | None:
        """Return the numbers of one chunk, or None for one that is known to be absent."""
        from numcodecs import Blosc

        array = self.arrays[name]
        if self.chunks is None or (layout := self.chunks.layouts[name]).plain_type is None:
            return np.asarray(array.get_block_selection(index))
        # Zarr would take longer to pass a small chunk between its threads than to decode it.
        if (content := self.chunks.read(layout.key(index))) is None:
            return None
        values = np.frombuffer(Blosc().decode(content), layout.plain_type).reshape(layout.chunks)
        ends = np.subtract(array.shape, np.multiply(index, layout.chunks))
        return values[tuple(map(slice, ends))]


@dataclass(frozen=True)
class Cube:
    name: str
    crs: Crs
    x: np.ndarray
    y: np.ndarray
    #: A row for each layer, with its dates, its sensor and its errors.
    pairs: pd.DataFrame
    #: The attributes of the components and of their errors.
    attrs: dict[str, dict[str, Any]]
    velocities: Velocities


def open_cube(place: str, cache: remote.Cache) -> Cube:
    """Read the coordinates, and the few facts about each layer that a test needs."""
    import zarr

    name = remote.shown(place)
    store = remote.open_zarr(place, is_velocity, cache, changes_with_metadata=True)
    if store is None:
        raise InputError(
            f"The catalogue lists {name}, but there is no cube there. Check that the catalogue "
            "is the current one."
        )
    group = zarr.open_group(store.store, mode="r", zarr_format=store.zarr_format)
    wanted = {*COMPONENTS, *ERRORS, *IMAGES, *SENSOR, MIDDLE, "time", "x", "y"}
    unread = [key for key, array in group.arrays() if array.ndim and key not in wanted]
    data = store.dataset(decode_cf=False, drop_variables=unread, cache=False)
    _check(data, name)
    crs = find_crs(data, "vx")
    if crs is None or not all(np.isfinite(data[axis].values).all() for axis in "xy"):
        raise InputError(f"{name} lacks its CRS or a part of x or y. Check that it is whole.")
    attrs = {key: {"units": data[key].attrs.get("units", "")} for key in (*COMPONENTS, *ERRORS)}
    velocities = Velocities({key: group[key] for key in COMPONENTS}, store.chunks)
    x, y = (data[axis].values.astype(float) for axis in "xy")
    return Cube(name_of(place), crs, x, y, _pairs(data, name), attrs, velocities)


def _check(data: xr.Dataset, name: str) -> None:
    if lacking := [key for key in (*COMPONENTS, *ERRORS, *IMAGES, "x", "y") if key not in data]:
        raise InputError(f"{name} is not an ITS_LIVE cube: it lacks {', '.join(lacking)}.")
    for array in (data[key] for key in COMPONENTS):
        gaps = {array.attrs.get(key, GAP) for key in ("missing_value", "_FillValue")}
        is_scaled = (array.attrs.get("scale_factor", 1), array.attrs.get("add_offset", 0)) != (1, 0)
        has_other_gaps = any(gap != GAP and gap == gap for gap in gaps)
        if array.dims[1:] != ("y", "x") or has_other_gaps or is_scaled:
            raise InputError(
                f"{array.name} in {name} is not stored as in ITS_LIVE's cubes, over time, y and x, "
                f"unscaled and with {GAP} for gaps. Check the store by its own address."
            )


def _pairs(data: xr.Dataset, name: str) -> pd.DataFrame:
    along = data["vx"].dims[0]
    columns: dict[str, Any] = {}
    for key, stored in {MIDDLE: along, **dict(zip(IMAGES, IMAGES, strict=True))}.items():
        dates = as_dates(_unpacked(data, stored)) if stored in data.variables else None
        if dates is None:
            raise InputError(f"{stored} in {name} holds no dates. Check that the cube is whole.")
        columns[key] = dates.astype("M8[ns]")
    for key in (key for key in SENSOR if key in data):
        words, numbers = np.unique(data[key].values, return_inverse=True)
        columns[key] = pd.Series(np.array([*map(as_word, words)], object)[numbers], dtype=object)
    return pd.DataFrame(columns | {key: _unpacked(data, key).values for key in ERRORS})


def _unpacked(data: xr.Dataset, name: Any) -> xr.Variable:
    alone = xr.Dataset({"values": data.variables[name].to_base_variable()})
    return xr.decode_cf(alone, decode_times=False, decode_timedelta=False).variables["values"]
