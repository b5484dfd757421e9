"""Several files as one stack, or one list of points. Nothing is resampled."""

import numpy as np
import xarray as xr

from xrsst._errors import InputError
from xrsst.products._blocks import BLOCK_CELLS, is_lazy
from xrsst.products._crs import find_crs, projection, with_crs
from xrsst.products._options import listing
from xrsst.products.reading.scenes import KIND, SLACK

_LARGEST_AXIS = 200_000


def join(parts: list[xr.Dataset], names: list[str]) -> xr.Dataset:
    """Put files end to end in the order in which they could have been made: by their last date."""
    dim = "obs" if "obs" in parts[0].dims else "time"
    for part, name in zip(parts, names, strict=True):
        _check_alike(part, name, parts[0], names[0], dim)
    if "time_end" in parts[0].coords:
        keys = [(part["time_end"].values.max(), part["time"].values.max()) for part in parts]
        parts = [parts[i] for i in sorted(range(len(parts)), key=lambda i: (keys[i], names[i]))]
    if dim == "time":
        parts = _on_one_grid(parts, names)

    counts = [part.sizes.get(dim, 1) for part in parts]
    first = parts[0]

    def joined(name: str) -> xr.Variable:
        pieces = [part.variables.get(name, xr.Variable((), np.array("", object))) for part in parts]
        others = {d: n for piece in pieces for d, n in piece.sizes.items() if d != dim}
        pieces = [p.set_dims({dim: n, **others}) for p, n in zip(pieces, counts, strict=True)]
        data = np.concatenate([piece.data for piece in pieces])
        return xr.Variable((dim, *others), data, pieces[0].attrs, fastpath=data.dtype == object)

    along = ["time", "time_start", "time_end", "sensor", "scene", *(("x", "y") * (dim == "obs"))]
    coords = {name: joined(name) for name in along if any(name in part.coords for part in parts)}
    ranks = [np.argsort(np.argsort(part["layer"].values.ravel(), kind="stable")) for part in parts]
    offsets = np.repeat(np.cumsum([0, *counts[:-1]]), counts)
    coords["layer"] = xr.Variable(dim, np.concatenate(ranks) + offsets)
    if dim == "time":
        coords |= {axis: first[axis].variable for axis in "xy"}
    if "time_start" in coords:
        attrs = [part["time_start"].attrs for part in parts]
        kinds = {each[KIND] for each in attrs}
        # Where kinds are mixed, the rule for mosaics is the stricter.
        kind = next(kind for kind in ("mosaics", "pairs", "instants") if kind in kinds)
        slack = max(each.get(SLACK, 0) for each in attrs)
        coords["time_start"].attrs = {KIND: kind} | ({SLACK: slack} if slack else {})
    arrays = {name: joined(str(name)) for name in first.data_vars}
    source = f"{first.attrs['source']} and {len(parts) - 1} more"
    return with_crs(xr.Dataset(arrays, coords, first.attrs | {"source": source}), find_crs(first))


def _check_alike(part: xr.Dataset, name: str, first: xr.Dataset, first_name: str, dim: str) -> None:
    if ("obs" in part.dims) != (dim == "obs"):
        raise InputError(f"Of {first_name} and {name}, one holds points. Open them separately.")
    if set(part.data_vars) != set(first.data_vars):
        raise InputError(
            f"{first_name} comes with {listing(first.data_vars)}, but {name} with "
            f"{listing(part.data_vars)}. Give the same bands for every scene."
        )
    if "time_start" not in part.coords and (dim == "time" or "time_start" in first.coords):
        raise InputError(
            f"{name} has no date, so it cannot be stacked with other files. Put its dates in its "
            "name, as in 20180304-20180314, or open it alone."
        )
    if ("time" in part.coords) != ("time" in first.coords):
        raise InputError(f"Of {first_name} and {name}, only one has dates. Open them separately.")
    if projection(find_crs(part), find_crs(first), part["x"].values, part["y"].values):
        raise InputError(
            f"{name} has another CRS than {first_name}. Observations are never resampled: open "
            "the files of each CRS separately."
        )


def _on_one_grid(parts: list[xr.Dataset], names: list[str]) -> list[xr.Dataset]:
    """Pad scenes that cover different parts of one lattice of pixels to their common extent."""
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
                raise InputError(
                    f"The pixels of {listing(names, 4)} do not line up in {axis}. Observations "
                    "are never resampled: open the files of each grid separately."
                )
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
