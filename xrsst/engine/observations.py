"""The engine's input, and how a function is mapped over its blocks."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from xrsst._errors import InputError
from xrsst.engine.factors import Factor
from xrsst.engine.lazy import Array, chunked, is_lazy, pick
from xrsst.engine.spec import SumSpec

#: Faults that a kernel reports, as bits, and the message for each.
BAD_SIGMA, BAD_RESIDUAL, BAD_COORDINATE, BAD_COLUMN, BAD_TOLERANCE = 1, 2, 4, 8, 16
_FAULTS = (
    "sigma must be positive and finite wherever there is a residual. Mask the other "
    "observations, as in sigma.where(sigma > 0), or pass a valid sigma.",
    "A residual is infinite, or too large for float64 once divided by sigma. Mask it with "
    "NaN, as in residual.where(np.isfinite(residual)), or mend the model's output.",
    "An observation has an infinite coordinate. Mend it, or mask the observation with NaN.",
    "A pattern or the Jacobian is NaN or infinite where there is a residual. Make it cover "
    "every observation, or mask those observations with NaN.",
    "The tolerance is negative or NaN where there is a residual. Make it zero or more at every "
    "observation, or mask those observations with NaN.",
)


def raise_faults(bits: int) -> None:
    for bit, message in enumerate(_FAULTS):
        if bits >> bit & 1:
            raise InputError(message)


def check_values(residual: np.ndarray, sigma: np.ndarray, seen: np.ndarray) -> None:
    """The kernels' checks, for code that reads observations without them."""
    raise_faults(BAD_SIGMA * (seen & ~((sigma > 0) & np.isfinite(sigma))).any())
    raise_faults(BAD_RESIDUAL * (seen & np.isinf(residual)).any())


@dataclass(frozen=True)
class Observations:
    """Arrays with axes (tests…, step, pooled…). All but ``residual`` may broadcast."""

    residual: Array
    sigma: Array
    #: The bank's coordinates, and the (coordinate, 2) bounds that map them to [0, 1].
    coordinates: tuple[Array, ...]
    domain: Array
    #: Tabulated patterns, then the Jacobian's columns.
    columns: tuple[Array, ...]
    tests: int
    #: The coordinates that distances are measured in, and the scene each point belongs to.
    places: tuple[Array, ...] = ()
    groups: np.ndarray | None = None
    #: By name, whatever else a part of the reduction needs beside each block.
    extras: Mapping[str, Array] = field(default_factory=dict)
    #: For the slabs of one block: what has been worked out from their pixels alone.
    memo: dict[Any, Any] | None = None

    @property
    def arrays(self) -> tuple[Array, ...]:
        return (self.residual, self.sigma, *self.coordinates, *self.columns, *self.extras.values())

    @property
    def pooled(self) -> tuple[int, ...]:
        return tuple(range(self.tests + 1, self.residual.ndim))

    @property
    def lazy(self) -> bool:
        return is_lazy(*self.arrays, self.domain)

    def with_arrays(self, *arrays: Array) -> "Observations":
        split = 2 + len(self.coordinates)
        end = split + len(self.columns)
        return replace(
            self,
            residual=arrays[0],
            sigma=arrays[1],
            coordinates=arrays[2:split],
            columns=arrays[split:end],
            extras=dict(zip(self.extras, arrays[end:], strict=True)),
        )

    def each(self, change: Callable[[Array], Array]) -> "Observations":
        return self.with_arrays(*map(change, self.arrays))

    def cut(self, index: tuple[slice, ...]) -> "Observations":
        """Slice every array, leaving alone the axes along which it broadcasts."""
        return self.each(
            lambda a: a[
                tuple(s if n > 1 else slice(None) for s, n in zip(index, a.shape, strict=True))
            ]
        )

    def pick(self, positions: dict[int, np.ndarray]) -> "Observations":
        """As ``cut``, at ascending positions along some axes."""
        shape = self.residual.shape
        return self.each(
            lambda a: pick(a, {i: at for i, at in positions.items() if a.shape[i] == shape[i]})
        )

    def chunk(self, chunks: Any = None) -> "Observations":
        """Dask arrays that share their chunks: those given, or else the first that has any."""
        shape = self.residual.shape
        if chunks is None:
            lazy = [array for array in self.arrays if is_lazy(array)]
            chunks = tuple(
                next((a.chunks[axis] for a in lazy if a.shape[axis] == size), "auto")
                for axis, size in enumerate(shape)
            )
        residual = chunked(self.residual, chunks)

        def alike(array: Array) -> Array:
            sizes = zip(residual.chunks, array.shape, shape, strict=True)
            return chunked(array, tuple(c if own == full else -1 for c, own, full in sizes))

        return self.with_arrays(residual, *map(alike, self.arrays[1:]))

    def scenes(self, positions: np.ndarray) -> "Observations":
        """Return the scenes of an in-memory block at these ascending positions."""
        in_a_row = positions[-1] - positions[0] < len(positions)
        at = slice(positions[0], positions[-1] + 1) if in_a_row else positions
        before = (slice(None),) * self.tests

        def taken(array: np.ndarray) -> np.ndarray:
            if array.shape[self.tests] == 1:
                return array
            return array[(*before, at)] if in_a_row else array.take(positions, self.tests)

        return self.each(taken)

    def along(self, axes: Iterable[int], values: np.ndarray) -> np.ndarray:
        """Lay out values that vary along these axes only."""
        varying = set(axes)
        sizes = enumerate(self.residual.shape)
        return values.reshape([size if axis in varying else 1 for axis, size in sizes])

    def by_pixel(self, array: np.ndarray, dtype: Any = np.float64) -> np.ndarray:
        """Lay out an array of an in-memory block for a kernel, as (tests and scene, pixel).

        Either axis has the length 1 if the array does not vary along it.
        """
        split = self.tests + 1
        shapes = [
            full if math.prod(own) > 1 else own
            for own, full in (
                (array.shape[:split], self.residual.shape[:split]),
                (array.shape[split:], self.residual.shape[split:]),
            )
        ]
        whole = np.broadcast_to(array, shapes[0] + shapes[1])
        return packed(whole, dtype).reshape(*map(math.prod, shapes))

    def by_scene(self, array: np.ndarray, dtype: Any = np.float64, *, full: bool = True) -> Array:
        """Lay out an array as (test, scene, pixel), with length 1 where it does not vary.

        If it is to be ``full``, it has every pixel all the same.
        """
        step, shape = self.tests, self.residual.shape
        parts = (slice(step), slice(step, step + 1), slice(step + 1, None))
        varies = [math.prod(array.shape[part]) > 1 for part in parts]
        varies[-1] |= full
        shapes = [(shape if own else array.shape)[p] for p, own in zip(parts, varies, strict=True)]
        whole = np.broadcast_to(array, sum(shapes, ()))
        return packed(whole, dtype).reshape(*map(math.prod, shapes))

    def unit(self) -> list[np.ndarray]:
        """The coordinates of an in-memory block, mapped to [0, 1]."""
        return [
            np.subtract(values, low, dtype=np.float64) / (high - low)
            for values, (low, high) in zip(self.coordinates, self.domain, strict=True)
        ]

    def given(self, spec: SumSpec) -> list[np.ndarray]:
        """The values, on an in-memory block, of the columns that are not separable."""
        if not (spec.functions or spec.timed):
            return [*self.columns]
        return list(map(self.patterns(spec), range(len(spec.separable), spec.columns)))

    def patterns(self, spec: SumSpec) -> Callable[[int], np.ndarray]:
        """A function from a column's number to its unweighted values on an in-memory block."""
        unit, separable, functions = self.unit(), len(spec.separable), len(spec.functions)

        def values(column: int) -> np.ndarray:
            if column < separable:
                one = np.ones((1,) * self.residual.ndim)
                return reduce(np.multiply, map(Factor.at, spec.separable[column], unit), one)
            if column < separable + functions:
                return spec.functions[column - separable](self.coordinates, unit)
            if (place := column - separable - functions) < len(spec.timed):
                steady, factor = spec.timed[place]
                return values(steady) * self.coordinates[factor]
            return self.columns[place - len(spec.timed)]

        return values

    def seen(self) -> Array:
        """Where there is an observation: the one mask behind every sum."""
        gaps = np.isnan(self.residual)
        for array in (self.sigma, *self.coordinates):
            gaps = gaps | np.isnan(array)
        return ~gaps

    def placed(self) -> "Observations":
        """An in-memory block, with gaps for the observations whose coordinates are NaN."""
        if all(np.isfinite(values).all() for values in self.coordinates):
            return self
        return replace(self, residual=np.where(self.seen(), self.residual, np.nan))

    def largest_scene(self) -> int:
        """The most observations that any scene of an in-memory block has, over all its tests."""
        scenes = np.arange(self.residual.shape[self.tests]).reshape(-1, *[1] * len(self.pooled))
        seen = self.seen()
        scenes = np.broadcast_to(scenes if self.groups is None else self.groups, seen.shape)
        return int(np.bincount(scenes[seen]).max(initial=0))

    def map(
        self,
        function: Callable[..., Any],
        *others: Array,
        sizes: dict[int, Any] | None = None,
        tail: int | None = None,
    ) -> Array:
        """Call ``function(block, *others)`` on every block of chunked observations.

        It returns a block's shape, but for the axes in ``sizes`` and a new last axis ``tail``.
        Each of ``others`` has one block for each of ours, and a last axis of its own.
        """
        import dask.array

        axes = tuple(range(self.residual.ndim))
        arguments = [item for array in self.arrays for item in (array, axes)]
        coordinate, bound, own, last = range(len(axes), len(axes) + 4)
        domain = np.empty((0, 2)) if self.domain is None else self.domain
        # Dask fuses nothing into a task that joins blocks, as it must those of a lazy domain.
        arguments += (
            [chunked(domain, -1), (coordinate, bound)] if is_lazy(domain) else [domain, None]
        )
        for other in others:
            arguments += [other, (*axes, own)]
        shell = replace(self.each(lambda _: None), domain=None, places=(), groups=None)
        new = {} if tail is None else {last: tail}
        return dask.array.blockwise(
            partial(_on_block, function, shell),
            (*axes, *new),
            *arguments,
            token=getattr(function, "func", function).__name__.strip("_"),
            new_axes=new,
            adjust_chunks=sizes,
            align_arrays=False,
            concatenate=True,
            meta=np.empty((0,) * (len(axes) + len(new))),
        )


def _on_block(
    function: Callable[..., np.ndarray], shell: Observations, *arrays: np.ndarray
) -> np.ndarray:
    count = len(shell.arrays)
    block = replace(shell.with_arrays(*arrays[:count]), domain=arrays[count])
    return function(block, *arrays[count + 1 :])


def slabs(shape: tuple[int, ...], cells: int) -> Iterator[tuple[slice, ...]]:
    """Cut a shape into pieces of at most ``cells``, in C order, whole last axes first."""
    sizes: list[int] = []
    for length in reversed(shape):
        sizes.insert(0, max(1, min(length, cells)))
        cells //= sizes[0]
    for place in np.ndindex(
        *(-(-length // size) for length, size in zip(shape, sizes, strict=True))
    ):
        yield tuple(slice(i * size, (i + 1) * size) for i, size in zip(place, sizes, strict=True))


def packed(array: np.ndarray, dtype: Any = np.float64) -> np.ndarray:
    """A contiguous, read-only view or copy, so that each kernel is compiled for one type."""
    view = np.ascontiguousarray(array, dtype=dtype).view()
    view.flags.writeable = False
    return view
