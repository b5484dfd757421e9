"""Block-wise work by position, on Dask or NumPy arrays, in graphs that stay small."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr

BLOCK_CELLS = 2**22
# A block may be this large to hold a whole time axis, or to leave a stored chunk undivided.
_LARGEST_BLOCK = 4 * BLOCK_CELLS
# So many stored chunks side by side may each be a block of their own.
_MOST_TILES = 20_000
# A chunk of so many scenes is large enough on its own, and is often whole or empty in a scene.
_LONG = 4096


def is_lazy(variable: xr.Variable) -> bool:
    return variable.chunks is not None


def is_on_disk(variable: xr.Variable) -> bool:
    """Whether values are read from a file on demand, without Dask."""
    # xarray has no public way to ask. Without this one, data get chunks, which is only slower.
    return not is_lazy(variable) and not getattr(variable, "_in_memory", False)


def small(variable: xr.Variable) -> xr.Variable:
    """Metadata in memory: read here and now, never on a cluster."""
    return variable.to_base_variable().compute(scheduler="synchronous")


def stored_chunks(variable: xr.Variable) -> dict[Hashable, int]:
    """A file's own chunks, or single rows if it has none."""
    stated = variable.encoding.get("preferred_chunks", {})
    rows = dict.fromkeys(variable.dims[:-1], 1) | {variable.dims[-1]: variable.shape[-1]}
    sizes = {dim: stated.get(dim, rows[dim]) for dim in variable.dims}
    return {dim: max(1, min(int(np.max(n)), variable.sizes[dim])) for dim, n in sizes.items()}


def choose_chunks(
    stored: Mapping[Hashable, int],
    sizes: Mapping[Hashable, int],
    *,
    to_sort: bool,
    runs: int = 1,
    masked: bool = False,
) -> dict[Hashable, int]:
    """Blocks made of whole stored chunks, so that each chunk is read once.

    If they are to be ``masked``, they join no chunks side by side, so that any can stay unread.
    """
    chunks, cells = dict(stored), cells_for_each(runs)
    if to_sort and math.prod({**chunks, "time": sizes["time"]}.values()) <= _LARGEST_BLOCK:
        chunks["time"] = sizes["time"]  # The sort then happens inside each block.
    while math.prod(chunks.values()) > _LARGEST_BLOCK:
        dim = next(dim for dim, size in chunks.items() if size > 1)
        chunks[dim] = -(-chunks[dim] // 2)
    steps = dict(chunks)
    tiles = math.prod(-(-sizes[dim] // stored[dim]) for dim in "yx" if dim in stored)
    is_long = chunks.get("time", 1) >= _LONG and not to_sort
    across = () if (masked or is_long) and tiles <= _MOST_TILES else ("y", "x")
    for dims in ((*across, "obs", "node", "face"), ("time",)):
        while growing := [dim for dim in dims if dim in chunks and chunks[dim] < sizes[dim]]:
            dim = min(growing, key=lambda dim: chunks[dim])
            step = steps[dim] * max(1, chunks[dim] // steps[dim] // 8)
            grown = {**chunks, dim: min(chunks[dim] + step, sizes[dim])}
            if math.prod(grown.values()) > cells * chunks.get("model", 1):
                break
            chunks = grown
    if "model" in chunks:
        fitting = max(1, BLOCK_CELLS // math.prod(chunks.values()))
        chunks["model"] = min(chunks["model"] * fitting, sizes["model"])
    return chunks


def cells_for_each(runs: int) -> int:
    """The size of a block, of which that of every run must be in memory at once."""
    return max(BLOCK_CELLS // runs, 2**16)


def apply(
    function: Callable[..., np.ndarray],
    *variables: xr.Variable,
    dims: Sequence[Hashable],
    dtype: Any,
    new: Mapping[Hashable, int] | None = None,
) -> xr.Variable:
    """Call a function on blocks that broadcast over ``dims``. It may put ``new`` axes first."""
    ordered = [v.transpose(*(dim for dim in dims if dim in v.dims)) for v in variables]
    axes = [tuple(slice(None) if dim in v.dims else None for dim in dims) for v in ordered]
    call = partial(_broadcasting, function, axes)
    out = (*(new or {}), *dims)
    if not any(map(is_lazy, ordered)):
        return xr.Variable(out, call(*(variable.values for variable in ordered)))

    import dask.array as da

    # The first variable's blocks are the ones to keep: it is the largest.
    chunks = {dim: size for v in ordered[::-1] for dim, size in v.chunksizes.items()}
    pairs: list[Any] = []
    for variable in ordered:
        wanted = {dim: chunks.get(dim, -1) for dim in variable.dims}
        pairs += [variable.to_base_variable().chunk(wanted).data, variable.dims]
    meta = np.empty((0,) * len(out), dtype)
    label = getattr(function, "func", function).__name__.strip("_")
    # The blocks are aligned already. Dask would warn where a row and a column make a grid of them.
    array = da.blockwise(
        call, out, *pairs, new_axes=new, meta=meta, token=label, align_arrays=False
    )
    return xr.Variable(out, array)


def _broadcasting(function: Callable[..., np.ndarray], axes: list[Any], *blocks: Any) -> Any:
    return function(*(np.asarray(block)[index] for block, index in zip(blocks, axes, strict=True)))


def take(data: xr.Dataset, dim: Hashable, positions: np.ndarray) -> xr.Dataset:
    """``data.isel``, with the positions held once in the graph where ``dim`` is one chunk."""
    if np.array_equal(positions, np.arange(data.sizes[dim])):
        return data
    whole = {
        name: array.variable
        for name, array in data.data_vars.items()
        if len(array.variable.chunksizes.get(dim, ())) == 1 and len(positions)
    }
    taken = data.drop_vars(whole).isel({dim: positions}, missing_dims="ignore")
    for name, variable in whole.items():
        import dask.array as da

        # Not as a contraction over `dim`, which would stop Dask from fusing it with the read.
        array = da.blockwise(
            partial(np.take, axis=variable.get_axis_num(dim)),
            variable.dims,
            *(variable.data, variable.dims, da.from_array(positions, chunks=-1), (dim,)),
            adjust_chunks={dim: len(positions)},
            align_arrays=False,
            meta=variable.data._meta,
            token="take",
        )
        encoding = {k: v for k, v in variable.encoding.items() if k == "grid_mapping"}
        taken[name] = xr.Variable(variable.dims, array, variable.attrs, encoding)
    return taken[[*data.data_vars]].assign_coords(taken.coords)


def tiles(chunks: Sequence[int], longest: int) -> list[slice]:
    """Stretches of an axis, of at most ``longest``, that end where its chunks do if they can."""
    ends = np.cumsum(chunks)
    edges = [0]
    while edges[-1] < ends[-1]:
        within = ends[(ends > edges[-1]) & (ends <= edges[-1] + longest)]
        edges.append(int(within[-1]) if len(within) else edges[-1] + longest)
    return [slice(start, stop) for start, stop in pairwise(edges)]
