"""From a result of any size to the few numbers that its figures show."""

import itertools
import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xrsst._errors import InputError
from xrsst.diagnostics.ranking import Ranked, ranked
from xrsst.diagnostics.stored import LEDGER_DIMS, check_result, combined_dims, sequence_of
from xrsst.engine.lazy import Array, is_lazy
from xrsst.plot._style import COLOURS, plain

#: The dimension of a thinned trajectory.
POINT = "thinned_point"
_BINS = 500

Index = dict[Hashable, int]


@dataclass(frozen=True)
class PlottedResult:
    """A result in memory, without its sums, and with ``log_e`` thinned to some ``step``s."""

    result: xr.Dataset
    #: Tests that are summarised by their median, where others are drawn one by one.
    ensemble: tuple[Hashable, ...]
    steps: int
    #: The steps' dates, if they have any and are in order.
    dates: np.ndarray | None

    @property
    def runs(self) -> int:
        return math.prod(self.result.sizes[dim] for dim in self.ensemble)

    @property
    def units(self) -> str:
        return self.result.attrs["residual_units"]

    @property
    def joint_share(self) -> float:
        """Of the wealth, held by experts that bet on many patterns at once."""
        wealth = self.result["wealth"]
        return float(wealth.where(wealth["kind"] == "joint").sum() / wealth.sum())

    def tests(self, variable: str, *own: Hashable) -> Iterator[Index]:
        """Each test of a variable that is drawn by itself; ``own`` are its other dimensions."""
        dims = [dim for dim in self.result[variable].dims if dim not in (*self.ensemble, *own)]
        for index in np.ndindex(*(self.result.sizes[dim] for dim in dims)):
            yield dict(zip(dims, index, strict=True))

    def name(self, test: Index) -> str:
        labels = {dim: self.result[dim].values[place] for dim, place in test.items()}
        # A legend hides any label that starts with an underscore.
        return ", ".join(
            plain(label if isinstance(label, str) and label[:1] != "_" else f"{dim} {label}")
            for dim, label in labels.items()
        )

    @cached_property
    def rows(self) -> list[Ranked]:
        return ranked(self.result, self.ensemble)


def plotted_result(result: xr.Dataset, *, trajectory: bool) -> PlottedResult:
    """Compute what the figures need, in one pass over a lazy result."""
    result = check_result(result, "A plot")
    if not result["rejected"].size:
        raise InputError("This result holds no test, so there is nothing to plot.")
    sequence = sequence_of(result)
    ensemble = _ensemble(result)
    steps = 1 if sequence is None else result.sizes[sequence]
    unused = [sequence, "term", *LEDGER_DIMS]
    small = result.drop_vars("log_e").drop_dims(unused, errors="ignore")
    if trajectory:
        log_e = result["log_e"].variable
        log_e = log_e.set_dims([POINT, *log_e.dims]) if sequence is None else log_e
        log_e = log_e.transpose(..., sequence or POINT)
        dims = (*log_e.dims[:-1], POINT)
        step, values = _sampled(log_e.data) if ensemble else _thinned(log_e.data)
        small = small.assign(log_e=(dims, values), step_of_point=(dims[-step.ndim :], step))
    return PlottedResult(small.compute(), ensemble, steps, _dates(result, sequence))


def _ensemble(result: xr.Dataset) -> tuple[Hashable, ...]:
    dims = [dim for dim in result["rejected"].dims if dim not in combined_dims(result)]
    ensemble: list[Hashable] = [dim for dim in dims if dim == "mc_run" and result.sizes[dim] > 1]
    others = sorted((dim for dim in dims if dim not in ensemble), key=lambda d: result.sizes[d])
    while math.prod(result.sizes[dim] for dim in others) > len(COLOURS):
        ensemble.append(others.pop())
    return tuple(ensemble)


def _dates(result: xr.Dataset, sequence: str | None) -> np.ndarray | None:
    dated = "time" in result.coords and result["time"].dims == (sequence,)
    index = result["time"].to_index() if dated else result.indexes.get(sequence)
    if index is None or index.dtype.kind != "M" or not len(index):
        return None
    return index.values if index.is_monotonic_increasing and index[0] < index[-1] else None


def _edges(steps: int) -> np.ndarray:
    """Bins that are fine on both a linear and a logarithmic axis; the last step has its own."""
    if steps <= 4 * _BINS:
        return np.arange(steps + 1)
    even, growing = np.linspace(0, steps, _BINS), np.geomspace(1, steps, _BINS)
    return np.unique(np.r_[even, growing, steps - 1, steps].astype(np.int64))


def _sampled(log_e: Array) -> tuple[np.ndarray, Array]:
    """Steps that all runs share, so that quantiles over the runs are exact."""
    step = _edges(log_e.shape[-1])[1:]
    return step, log_e if len(step) == log_e.shape[-1] else log_e[..., step - 1]


def _thinned(log_e: Array) -> tuple[Array, Array]:
    """The lowest and the highest point of each bin, so that no crossing is lost."""
    edges = _edges(log_e.shape[-1])
    if len(edges) > log_e.shape[-1]:
        return edges[1:], log_e
    if not is_lazy(log_e):
        found = _extremes(log_e, edges)
    else:
        cuts = np.cumsum([0, *log_e.chunks[-1]])
        edges = np.union1d(edges, cuts)
        counts = tuple(2 * np.diff(np.searchsorted(edges, cuts)))
        found = log_e.map_blocks(
            _extremes_of_block,
            edges=edges,
            chunks=(*log_e.chunks[:-1], counts, (2,)),
            new_axis=log_e.ndim,
            meta=np.empty((0,) * (log_e.ndim + 1)),
        )
    return found[..., 0], found[..., 1]


def _extremes_of_block(block: np.ndarray, edges: np.ndarray, block_info: Any = None) -> np.ndarray:
    start, end = block_info[0]["array-location"][-1]
    return _extremes(block, edges[(edges >= start) & (edges <= end)])


def _extremes(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Steps, counted from 1, and their values, along a new last axis."""
    places = np.empty((*values.shape[:-1], 2 * (len(edges) - 1)), np.int64)
    for count, (low, high) in enumerate(itertools.pairwise(edges - edges[0])):
        places[..., 2 * count] = low + values[..., low:high].argmin(axis=-1)
        places[..., 2 * count + 1] = low + values[..., low:high].argmax(axis=-1)
    places.sort(axis=-1)
    return np.stack([places + edges[0] + 1, np.take_along_axis(values, places, axis=-1)], axis=-1)
