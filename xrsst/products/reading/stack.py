"""Several files as one stack, or one list of points. Nothing is resampled."""

import numpy as np
import xarray as xr

from xrsst._errors import InputError
from xrsst.products import meshes
from xrsst.products._blocks import BLOCK_CELLS, is_lazy
from xrsst.products._crs import Crs, find_crs, in_one_piece, is_geographic, projection, with_crs
from xrsst.products._options import listing
from xrsst.products._remarks import note
from xrsst.products.reading.grids import DIMS, on_one_stack, placed_in
from xrsst.products.reading.spans import KIND, SLACK, STATED

_LARGEST_AXIS = 200_000


def join(parts: list[xr.Dataset], names: list[str], frame: Crs | None) -> xr.Dataset:
    """Put files end to end in the order in which they could have been made: by their last date.

    They are placed in the CRS ``frame``, or else in the first one's.
    """
    dim = "obs" if "obs" in parts[0].dims else "time"
    frame = None if meshes.is_mesh(parts[0]) else frame
    if len(parts) == 1 and (dim == "obs" or not _differs(parts[0], frame)):
        return placed_in(parts[0], frame)
    for part, name in zip(parts, names, strict=True):
        _check_alike(part, name, parts[0], names[0], dim)
    if "time_end" in parts[0].coords:
        keys = [(part["time_end"].values.max(), part["time"].values.max()) for part in parts]
        parts = [parts[i] for i in sorted(range(len(parts)), key=lambda i: (keys[i], names[i]))]
    stated = [found for part in parts if (found := find_crs(part))]
    crs = frame if frame and stated else next(iter(stated), None)
    if 0 < len(stated) < len(parts):
        note("some CRS", "Some of the files state no CRS, and were taken to share the others'.")
    if dim == "obs":
        parts = [placed_in(part, crs) for part in parts]
    else:
        aligned = None if any(_differs(part, crs) for part in parts) else _on_one_grid(parts, names)
        parts = aligned or on_one_stack(parts, crs)
    one_grid = "x" in parts[0].dims or meshes.is_mesh(parts[0])

    counts = [part.sizes.get(dim, 1) for part in parts]
    first = parts[0]

    def joined(name: str) -> xr.Variable:
        pieces = [part.variables.get(name, xr.Variable((), np.array("", object))) for part in parts]
        others = {d: n for piece in pieces for d, n in piece.sizes.items() if d != dim}
        others = {d: others[d] for d in DIMS if d in others} | others
        pieces = [p.set_dims({dim: n, **others}) for p, n in zip(pieces, counts, strict=True)]
        data = np.concatenate([piece.data for piece in pieces])
        return xr.Variable((dim, *others), data, pieces[0].attrs)

    along = ["time", "time_start", "time_end", "sensor", "scene", "grid", *("xy" * (not one_grid))]
    coords = {name: joined(name) for name in along if any(name in part.coords for part in parts)}
    ranks = [np.argsort(np.argsort(part["layer"].values.ravel(), kind="stable")) for part in parts]
    offsets = np.repeat(np.cumsum([0, *counts[:-1]]), counts)
    coords["layer"] = xr.Variable(dim, np.concatenate(ranks) + offsets)
    if one_grid:
        coords |= {axis: first[axis].variable for axis in "xy"} | meshes.topology(first)
    elif is_geographic(crs) and dim == "obs":
        coords["x"] = coords["x"].copy(data=in_one_piece(coords["x"].values))
    if "time_start" in coords:
        attrs = [part["time_start"].attrs for part in parts]
        kinds = {each[KIND] for each in attrs}
        # Where kinds are mixed, the rule for mosaics is the stricter.
        kind = next(kind for kind in ("mosaics", "pairs", "instants") if kind in kinds)
        slack = max(each.get(SLACK, 0) for each in attrs)
        coords["time_start"].attrs = {KIND: kind} | ({SLACK: slack} if slack else {})
        coords["time_start"].attrs |= {STATED: 1} if all(STATED in each for each in attrs) else {}
    arrays = {name: joined(str(name)) for name in first.data_vars}
    source = f"{first.attrs['source']} and {len(parts) - 1} more"
    return with_crs(xr.Dataset(arrays, coords, _shared(parts) | {"source": source}), crs)


def _shared(parts: list[xr.Dataset]) -> dict[str, object]:
    """The first file's attributes, but a measure only if all the files have it."""
    attrs = dict(parts[0].attrs)
    for key in ("metres", "year_days"):
        if len({part.attrs.get(key) for part in parts}) > 1:
            attrs.pop(key, None)
    return attrs


def _differs(part: xr.Dataset, crs: Crs | None) -> bool:
    return projection(find_crs(part), crs, part["x"].values, part["y"].values) is not None


def _check_alike(part: xr.Dataset, name: str, first: xr.Dataset, first_name: str, dim: str) -> None:
    meshes.check_same(part, name, first, first_name)
    if ("obs" in part.dims) != (dim == "obs"):
        raise InputError(f"Of {first_name} and {name}, one holds points. Open them separately.")
    if set(part.data_vars) != set(first.data_vars):
        raise InputError(
            f"{first_name} comes with {listing(first.data_vars)}, but {name} with "
            f"{listing(part.data_vars)}. Give the same bands for every scene; or, if only errors "
            "are lacking, one noise level for all with --sigma NUMBER."
        )
    if "time_start" not in part.coords and (dim == "time" or "time_start" in first.coords):
        raise InputError(
            f"{name} has no date, so it cannot be stacked with other files. Put its dates in its "
            "name, as in 20180304-20180314, or open it alone. If they are there in another order, "
            "say which, as in date_order='dmy' (--date-order dmy)."
        )
    if ("time" in part.coords) != ("time" in first.coords):
        raise InputError(f"Of {first_name} and {name}, only one has dates. Open them separately.")


def _on_one_grid(parts: list[xr.Dataset], names: list[str]) -> list[xr.Dataset] | None:
    """Scenes that cover parts of one lattice of pixels, padded to their common extent; or None."""
    grown = False
    for axis in "xy":
        first = parts[0][axis].values
        if all(np.array_equal(part[axis].values, first) for part in parts):
            continue
        step = (first[-1] - first[0]) / max(len(first) - 1, 1) or np.nan
        places = [(part[axis].values - first[0]) / step for part in parts]
        for place in places:
            whole = np.round(place)
            if not (abs(place - whole) < 0.02).all() or (abs(np.diff(whole)) != 1).any():
                return None
        places = [np.round(place).astype(int) for place in places]
        low, high = min(map(np.min, places)), max(map(np.max, places))
        if high - low > _LARGEST_AXIS:
            raise InputError(f"{listing(names, 4)} lie far apart. Open each region separately.")
        labels = first[0] + step * np.arange(low, high + 1)
        labels[-low : len(first) - low] = first
        parts = [_pad(p, axis, at - low, labels) for p, at in zip(parts, places, strict=True)]
        grown = True
    if grown and any(is_lazy(array.variable) for array in parts[0].data_vars.values()):
        side = int(BLOCK_CELLS**0.5 / max(part.sizes.get("time", 1) for part in parts) ** 0.5)
        parts = [
            part.assign(
                {
                    k: v.variable.chunk({"y": side, "x": side})
                    for k, v in part.items()
                    if "x" in v.dims
                }
            )
            for part in parts
        ]
    return parts


def _pad(part: xr.Dataset, axis: str, places: np.ndarray, labels: np.ndarray) -> xr.Dataset:
    attrs = part[axis].attrs
    part = part.drop_vars(axis)
    if places[0] > places[-1]:
        part = part.isel({axis: slice(None, None, -1)})
    widths = int(places.min()), int(len(labels) - 1 - places.max())
    return part.pad({axis: widths}, keep_attrs=True).assign_coords({axis: (axis, labels, attrs)})
