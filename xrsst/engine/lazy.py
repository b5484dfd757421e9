"""Operations that take NumPy or Dask arrays alike, and compute neither."""

import math
import uuid
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

#: A NumPy or a Dask array.
Array = Any

#: How many float64 values a task's intermediate arrays should hold.
BUDGET = 2**21
#: So many numbers, with a few temporaries of their size, stay in the cache.
_CACHED = 2**16
#: A few results' worth.
_MOST_LAYERS = 500


def is_lazy(*arrays: Array) -> bool:
    return any(hasattr(array, "dask") for array in arrays)


def chunked(array: Array, chunks: Any) -> Array:
    import dask.array

    if is_lazy(array):
        # On a cluster, Dask would pass even a small sample through the workers' disks.
        return array.rechunk(chunks, method="tasks" if array.nbytes < 2**28 else None)
    return dask.array.from_array(np.asarray(array), chunks)


def as_output(array: Array, name: str) -> Array:
    """Fit for a variable of a Dataset: in equal chunks, which Zarr insists on, and in a layer of
    its own. ``dask.compute(a, b)`` loses a variable that another of the same Dataset depends on.
    """
    if not is_lazy(array):
        return array
    array = array.rechunk(array.chunksize) if array.size else array
    return array.map_blocks(np.asarray, token=name, meta=array._meta)


def in_one_layer(arrays: list[Array]) -> list[Array]:
    """The same Dask arrays, with all their history as one layer if it has grown to many.

    Each operation on an array copies its list of layers, so a chain of resumes would be quadratic.
    """
    import dask.array
    from dask.highlevelgraph import HighLevelGraph

    graph = HighLevelGraph.merge(*(array.dask for array in arrays))
    if len(graph.layers) <= _MOST_LAYERS:
        return arrays
    history, flat = f"earlier-{uuid.uuid4().hex}", []
    shared = HighLevelGraph({history: graph.to_dict()}, {history: set()}).layers
    for number, array in enumerate(arrays):
        name = f"{history}-{number}"
        aliases: Any = {(name, *at): (array.name, *at) for at in np.ndindex(array.numblocks)}
        own = HighLevelGraph({**shared, name: aliases}, {history: set(), name: {history}})
        flat.append(dask.array.Array(own, name, array.chunks, meta=array._meta))
    return flat


def with_axes(array: Array, axes: tuple[int, ...]) -> Array:
    """With new axes of length 1, in a layer that Dask fuses into the tasks that read it.

    A small task of its own may be run so late that every large block waits in memory for it.
    """
    if not axes:
        return array
    if not is_lazy(array):
        return np.expand_dims(array, axes)
    import dask.array

    # The axes come from a second array: Dask's own new axes are fused wrongly where they broadcast.
    every, unit = range(array.ndim + len(axes)), chunked(np.ones((1,) * len(axes)), -1)
    own, meta = (
        [axis for axis in every if axis not in axes],
        np.empty((0,) * len(every), array.dtype),
    )
    options = {"concatenate": True, "meta": meta, "token": "with-axes"}
    return dask.array.blockwise(partial(_with_axes, axes), every, array, own, unit, axes, **options)


def _with_axes(axes: tuple[int, ...], block: np.ndarray, _: np.ndarray) -> np.ndarray:
    return np.expand_dims(block, axes)


def whole_last(array: Array) -> Array:
    """One chunk along the last axis."""
    return array.rechunk({array.ndim - 1: -1}) if is_lazy(array) else array


def with_blocks(array: Array, blocks: dict[tuple[int, ...], Any]) -> Array:
    """Return a Dask array with these blocks in place of its own, which are then never read."""
    import dask.array
    from dask.highlevelgraph import HighLevelGraph
    from dask.task_spec import Alias, DataNode

    if not blocks:
        return array
    name = f"known-{uuid.uuid4().hex}"
    tasks: Any = {}
    for at in np.ndindex(array.numblocks):
        key = (name, *at)
        tasks[key] = DataNode(key, blocks[at]) if at in blocks else Alias(key, (array.name, *at))
    graph = HighLevelGraph.from_collections(name, tasks, [array])
    return dask.array.Array(graph, name, array.chunks, meta=array._meta)


def pick(array: Array, positions: dict[int, np.ndarray]) -> Array:
    """The elements at these ascending positions, axis by axis. Each chunk is met by one task."""
    positions = {axis: at for axis, at in positions.items() if len(at) != array.shape[axis]}
    if not (is_lazy(array) and positions):
        return _picked({axis: [at] for axis, at in positions.items()}, array)
    chunks, local = list(array.chunks), {}
    for axis, at in positions.items():
        starts = np.cumsum((0, *chunks[axis][:-1]))
        parts = np.split(at, np.searchsorted(at, starts[1:]))
        used = [block for block, part in enumerate(parts) if len(part)] or [0]
        array = array.blocks[(*[slice(None)] * axis, used)]
        local[axis] = [parts[block] - starts[block] for block in used]
        chunks[axis] = tuple(map(len, local[axis]))
    return array.map_blocks(partial(_picked, local), chunks=chunks, meta=array._meta, token="pick")


def _picked(
    positions: dict[int, list[np.ndarray]], block: Array, block_id: Any = None
) -> np.ndarray:
    for axis, parts in positions.items():
        block = block[(*[slice(None)] * axis, parts[block_id[axis] if block_id else 0])]
    return block


def indexed(array: Array, index: tuple[Any, ...]) -> Array:
    """Index the first axes one by one, each by a slice, a position or an array of positions."""
    for axis, positions in reversed(list(enumerate(index if np.ndim(array) else ()))):
        everything = np.ndim(positions) and np.array_equal(positions, np.arange(array.shape[axis]))
        array = array if everything else array[(*[slice(None)] * axis, positions)]
    return array


def stacked(arrays: list[Array], shape: tuple[int, ...], axis: int, dtype: Any) -> Array:
    """The arrays, broadcast to a shape, along a new axis. Those from there on are one chunk."""
    if is_lazy(*arrays):
        lead = next((a.chunks for a in arrays if is_lazy(a) and a.shape == shape), shape)[:axis]
        chunks = (*lead, *[-1] * (len(shape) - axis))
        arrays = [chunked(np.broadcast_to(array, shape), chunks) for array in arrays]
        return chunked(np.stack(arrays, axis).astype(dtype), {axis: -1})
    return np.stack([np.broadcast_to(array, shape) for array in arrays], axis, dtype=dtype)


def read_again(array: Array) -> Array:
    """The same values by tasks of their own, if they come straight from a store.

    A pass that must end before another starts would otherwise keep every chunk in memory for it.
    """
    from dask.blockwise import Blockwise
    from dask.graph_manipulation import clone

    layers = array.dask.layers
    # Dask's copies of other kinds of layer do not survive its own optimiser.
    if len(layers) == 2 and isinstance(layers[array.name], Blockwise):
        source = layers[next(name for name in layers if name != array.name)]
        if len(source) == 1 < array.npartitions:
            return clone(array)
    return array


def over_tests(
    function: Callable[..., np.ndarray], tests: int, tail: tuple[int, ...], *arrays: Array
) -> Array:
    """Apply a function that is independent along the first ``tests`` axes.

    It sees the other axes whole, and returns the shape ``tail`` in their place.
    """
    if not is_lazy(*arrays):
        return function(*arrays)
    import dask.array

    lead = next(array for array in arrays if is_lazy(array)).chunks[:tests]
    shared, arguments = tuple(map(str, range(tests))), []
    for place, array in enumerate(arrays):
        own = tuple(f"{place}.{axis}" for axis in range(tests, array.ndim))
        arguments += [chunked(array, lead + (-1,) * len(own)), (*shared, *own)]
    new = {f"new.{axis}": size for axis, size in enumerate(tail)}
    return dask.array.blockwise(
        function,
        (*shared, *new),
        *arguments,
        new_axes=new,
        concatenate=True,
        meta=np.empty((0,) * (tests + len(tail))),
    )


def summed_over_steps(
    function: Callable[..., np.ndarray], tests: int, tail: tuple[int, ...], *arrays: Array
) -> Array:
    """Apply a function that adds up the axis after the tests', chunk by chunk along that one."""
    if not is_lazy(*arrays):
        return function(*arrays)
    each = over_tests(partial(_keeping_axis, function, tests), tests + 1, tail, *arrays)
    chunks = (*each.chunks[:tests], (1,) * each.numblocks[tests], *each.chunks[tests + 1 :])
    return each.map_blocks(np.asarray, chunks=chunks, meta=each._meta).sum(axis=tests)


def _keeping_axis(function: Callable[..., np.ndarray], axis: int, *arrays: Array) -> np.ndarray:
    return np.expand_dims(function(*arrays), axis)


def scan(
    advance: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]],
    steps: Array,
    state: Array,
) -> tuple[Array, Array]:
    """Carry a state (…, size) through (…, step, sum), collecting one value a step."""
    length, size = steps.shape[-2], state.shape[-1]
    if is_lazy(steps):
        edges = np.cumsum((0, *steps.chunks[-2]))
    else:
        edges = np.append(np.arange(0, length, max(1, BUDGET // (state.size or 1))), length)
    values = [] if length else [np.empty(steps.shape[:-1])]
    for start, stop in zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True):
        piece, tail = steps[..., start:stop, :], (size + stop - start,)
        both = over_tests(partial(_joined, advance), state.ndim - 1, tail, piece, state)
        values.append(both[..., :-size])
        state = both[..., -size:]
    return np.concatenate(values, axis=-1), state


def _joined(function: Callable[..., tuple[np.ndarray, ...]], *arrays: np.ndarray) -> np.ndarray:
    return np.concatenate(function(*arrays), axis=-1)


def first_positive(values: Array) -> Array:
    """The first positive value along the last axis, or 0."""
    if not values.shape[-1]:
        return np.zeros(values.shape[:-1])
    if is_lazy(values):
        chunks = (*values.chunks[:-1], (1,) * values.numblocks[-1])
        values = values.map_blocks(_first_positive, chunks=chunks, dtype=float)
    return over_tests(_first_positive, values.ndim - 1, (1,), values)[..., 0]


def _first_positive(values: np.ndarray) -> np.ndarray:
    found = np.take_along_axis(values, np.argmax(values > 0, axis=-1, keepdims=True), axis=-1)
    return np.where(found > 0, found, 0.0)


def largest(values: Array) -> Array:
    """The maximum along the last axis, or −∞ if that is empty."""
    return values.max(axis=-1) if values.shape[-1] else np.full(values.shape[:-1], -np.inf)


def first_step(crossed: Array) -> Array:
    """The first step, counted from 1, at which the last axis is true; NaN if there is none."""
    if not crossed.shape[-1]:
        return np.full(crossed.shape[:-1], np.nan)
    return np.where(crossed.any(axis=-1), crossed.argmax(axis=-1) + 1.0, np.nan)


def checked(values: Array, check: Callable[[np.ndarray], None]) -> Array:
    """Run a check that may raise: now for NumPy, inside the tasks for Dask."""
    if is_lazy(values):
        return values.map_blocks(partial(_passed, check), meta=values._meta)
    return _passed(check, values)


def _passed(check: Callable[[np.ndarray], None], values: np.ndarray) -> np.ndarray:
    check(values)
    return values


def in_stretches(function: Callable[..., np.ndarray], axes: int, *arrays: np.ndarray) -> np.ndarray:
    """Apply a function to a few rows at a time, so that its temporaries stay in the cache.

    The rows are the first ``axes`` axes of the arrays, which the function must leave as they are.
    """
    lead = arrays[0].shape[:axes]
    rows = [array.reshape(math.prod(lead), *array.shape[axes:]) for array in arrays]
    length = max(1, _CACHED * len(rows[0]) // max(rows[0].size, 1))
    head = function(*(array[:length] for array in rows))
    out = np.empty((len(rows[0]), *head.shape[1:]))
    out[:length] = head
    for start in range(length, len(out), length):
        out[start : start + length] = function(*(array[start : start + length] for array in rows))
    return out.reshape(*lead, *out.shape[1:])
