"""Mosaics on several maps as one Dataset, in which every pixel keeps its own place and value."""

import numpy as np
import xarray as xr

from xrsst.products._crs import find_crs, with_crs
from xrsst.products._options import ReadOptions
from xrsst.products.its_live.cube import COMPONENTS, ERRORS
from xrsst.products.reading.grids import DIMS, placed_in
from xrsst.products.reading.velocity import read


def side_by_side(mosaics: list[xr.Dataset]) -> xr.Dataset:
    """Put mosaics of the same pairs beside each other, all placed on the first one's map.

    A pair then stays one scene, as it would not if each mosaic gave scenes of its own.
    """
    parts = [read(mosaic, ReadOptions()) for mosaic in mosaics]
    first = parts[0]
    crs = find_crs(first)
    rows = max(part.sizes["y"] for part in parts)
    pieces = [_as_rows(placed_in(_grown(part, rows), crs)) for part in parts]
    joined = {
        name: xr.Variable.concat([piece[name] for piece in pieces], DIMS[1]) for name in pieces[0]
    }
    coords = {name: joined.pop(name) for name in "xy"} | {"grid": ("time", [0] * len(first.time))}
    labels = first.drop_dims(["y", "x"]).coords
    return with_crs(xr.Dataset(joined, {**labels.variables, **coords}, first.attrs), crs)


def _grown(data: xr.Dataset, rows: int) -> xr.Dataset:
    """Add empty rows, which have places like any others."""
    y = data["y"].values
    places = y[0] + (y[1] - y[0]) * np.arange(rows)
    padded = {name: data[name].variable.pad(y=(0, rows - len(y))) for name in COMPONENTS}
    longest = max(data["vx"].variable.chunksizes["y"])
    for name, variable in padded.items():
        blocks = data[name].variable.chunksizes["y"]
        added = [min(longest, rows - start) for start in range(len(y), rows, longest)]
        padded[name] = variable.chunk({"y": (*blocks, *added)})
    data = data.drop_dims("y").assign(padded)
    return data.assign_coords(y=("y", places, {"units": "m"}))


def _as_rows(data: xr.Dataset) -> dict[str, xr.Variable]:
    """Return the values, their errors and the places, each for every pixel."""
    values = data["vx"].variable
    arrays = {}
    for name in (*COMPONENTS, *ERRORS):
        array = data[name].variable.chunk({"time": values.chunksizes["time"]})
        array = array.set_dims(values.sizes).chunk(values.chunksizes)
        arrays[name] = xr.Variable(("time", *DIMS), array.data, data[name].attrs)
    for axis in "xy":
        places = data[axis].variable.to_base_variable()
        places = places.set_dims({dim: values.sizes[dim] for dim in values.dims[1:]})
        arrays[axis] = xr.Variable(DIMS, places.values, {"units": "m"})
    return arrays
