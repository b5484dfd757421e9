"""The part of the reduction that compares several runs, on the observations that they all share.

For the residuals r and r′ of two runs, and weights w, the difference of the losses is
D = Σw(r² − r′²). Its noise is 2Σw(r − r′)ε, and r − r′ is free of noise. So the standard error of D
follows from a distance between the two runs' fields x = wσr.

The last axis of tests is that of the runs. It reads the extra ``weights``, and
layers of regions as ``regions.py`` does.
"""

import math
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from xrsst._errors import InputError
from xrsst.engine import lazy, variance
from xrsst.engine.lazy import Array
from xrsst.engine.observations import BAD_RESIDUAL, Observations, check_values, packed, raise_faults
from xrsst.engine.patches import FIRST, Patch
from xrsst.engine.reduce import Layout, Patches
from xrsst.engine.regions import by_cell, cells_of, targets
from xrsst.engine.spec import SumSpec
from xrsst.engine.spectrum import Covariance

#: The tables: each run's sums; each scene's distances; the plain distances Σ|x − x′| over all the
#: scenes, with Σwσ on the diagonal; and (x − x′)² at the first observation where it is not zero.
RUNS, DISTANCES, TOTAL_DISTANCES, FIRST_DISTANCES = "runs", "distances", "total", "first"
#: Losses that differ by less than this share of themselves differ by rounding.
ROUNDING = 1e-12
_TILE = 1024


class RunTerms(NamedTuple):
    """Sums for each run. All but the first three are over the observations that all share."""

    count: Array
    #: How many observations this run lacks that another has, and how many any run lacks so.
    missing: Array
    lost: Array
    residual: Array
    squares: Array
    chi2: Array
    loss: Array
    #: Σσ; and Σwσ, to which the distances between runs are about proportional.
    sigma: Array
    spread: Array

    @classmethod
    def of(cls, table: Array) -> "RunTerms":
        return cls(*(table[..., term] for term in range(len(cls._fields))))


@dataclass(frozen=True)
class RunSums:
    names: tuple[str, ...]
    regions: int
    layers: tuple[str, ...]
    #: The power of |x − x′| that is summed for each scene, if any is.
    power: int | None
    #: Whether the total distances are wanted, and the first.
    total: bool
    first: bool

    @property
    def tables(self) -> dict[str, Layout]:
        distances = (self.regions, len(self.names))
        layouts = {RUNS: Layout((self.regions, len(RunTerms._fields)))}
        if self.power is not None:
            layouts[DISTANCES] = Layout(distances)
        if self.total:
            layouts[TOTAL_DISTANCES] = Layout(distances, groups=1)
        if self.first:
            layouts[FIRST_DISTANCES] = Layout(distances[1:], combine=FIRST)
        return layouts

    def of_slab(self, slab: Observations) -> Patches:
        slab = slab.placed()
        shape = slab.residual.shape
        rows = np.arange(math.prod(shape[: slab.tests + 1])).reshape(shape[: slab.tests + 1])
        tables: Patches = {name: [] for name in self.tables}
        varying = any(slab.extras[name].shape[slab.tests] > 1 for name in self.layers)
        by_scene = [slice(i, i + 1) for i in range(rows.shape[-1])] if varying else [slice(None)]
        for test in np.ndindex(shape[: slab.tests - 1]):
            for scenes in by_scene:
                index = (*(slice(i, i + 1) for i in test), slice(None), scenes)
                part = slab.cut((*index, *[slice(None)] * len(slab.pooled)))
                for name, patch in self._of_component(part, rows[index][(0,) * len(test)]).items():
                    tables[name].append(patch)
        return tables

    def _of_component(self, slab: Observations, rows: np.ndarray) -> dict[str, Patch]:
        from xrsst.engine.kernel_runs import add_cell

        runs, scenes = rows.shape
        residual = slab.by_pixel(slab.residual).reshape(runs, scenes, -1)
        one_run = slab.residual.shape[slab.tests :]
        sigma, weight = (
            packed(np.broadcast_to(array.reshape(array.shape[slab.tests :]), one_run))
            for array in (slab.sigma, slab.extras["weights"])
        )
        given = residual, sigma.reshape(scenes, -1), weight.reshape(scenes, -1)
        _check_weights(*given)
        cells, (stretches,) = cells_of(slab, self.layers)
        order, stretches = by_cell(stretches)
        pixels = np.split(order, stretches[:-1, 1])
        lengths = (scenes if self.power == 1 else int(self.total), scenes * (self.power == 2))
        sums = np.zeros((len(cells), runs, scenes, len(RunTerms._fields)))
        plain, squared = (np.zeros((len(cells), runs, length, runs)) for length in lengths)
        room = np.empty(_TILE, np.int64), np.empty((runs, _TILE))
        for cell, members in enumerate(pixels):
            add_cell(*given, members, room, sums[cell], (plain[cell], squared[cell]))
        self._check_finite(sums)
        raise_faults(BAD_RESIDUAL * (not np.isfinite(squared).all()))

        def patch(at: np.ndarray, table: np.ndarray) -> Patch:
            values = np.moveaxis(table, 0, 2).reshape(at.size, len(cells), -1)
            return Patch(at.ravel(), values, targets(cells, values.shape[-1]))

        tables = {RUNS: patch(rows, sums)}
        if self.power is not None:
            tables[DISTANCES] = patch(rows, plain if self.power == 1 else squared)
        if self.total:
            total = plain.sum(axis=2, keepdims=True)
            total[:, range(runs), 0, range(runs)] = sums[..., -1].sum(axis=2)
            tables[TOTAL_DISTANCES] = patch(rows[:, 0], total)
        if self.first:
            first = _first_distances(residual * given[1] * given[2])
            tables[FIRST_DISTANCES] = Patch.at(rows.ravel(), 0, first.reshape(rows.size, runs))
        return tables

    def _check_finite(self, sums: np.ndarray) -> None:
        finite = np.isfinite(sums).all(axis=(0, 2, 3))
        if not finite.all():
            raise InputError(
                f"The residual of {self.names[finite.argmin()]!r} is infinite, or too large to be "
                "squared. Leave that model out if it blew up, or mask those values with NaN."
            )


def _check_weights(residual: np.ndarray, sigma: np.ndarray, weight: np.ndarray) -> None:
    covered = ~np.isnan(np.fmax.reduce(residual)) & ~np.isnan(sigma)
    check_values(np.zeros(1), sigma, covered)
    if (covered & ~((weight >= 0) & (weight < np.inf))).any():
        raise InputError(
            "weights must be finite, and zero or more, wherever there is a residual. Give zero to "
            "observations that should not count."
        )


def _first_distances(fields: np.ndarray) -> np.ndarray:
    """Return (run, scene, other run), from the fields x over (run, scene, pixel)."""
    fields = np.where(np.isnan(fields).any(axis=0), 0, fields)
    distances = []
    for field in fields:
        gaps = fields - field
        first = np.argmax(gaps != 0, axis=-1, keepdims=True)
        distances.append(np.take_along_axis(gaps, first, axis=-1)[..., 0].T ** 2)
    return np.array(distances)


def correlated_distances(given: Observations, part: RunSums, covariance: Covariance) -> Array:
    """Return (x − x′)ᵀC(x − x′) in the layout of ``DISTANCES``. Each scene must fit in memory."""
    variance.check_places(given)
    names = ["weights", *part.layers]
    given = replace(
        given, coordinates=given.places, columns=(), extras={n: given.extras[n] for n in names}
    )
    step = given.tests
    width = part.regions * len(part.names)
    of_block = partial(_of_correlated_block, part, covariance)
    if given.lazy:
        chunks: list[Any] = list(given.chunk().residual.chunks)
        each = max(1, 8 * lazy.BUDGET // math.prod(given.residual.shape[step + 1 :]) // width)
        chunks[step - 1 :] = -1, min(each, max(chunks[step])), *[-1] * len(given.pooled)
        sizes = dict.fromkeys(given.pooled, 1)
        forms = given.chunk(tuple(chunks)).map(of_block, sizes=sizes, tail=width)
    else:
        forms = of_block(given)
    return forms.reshape(*given.residual.shape[: step + 1], part.regions, len(part.names))


def _of_correlated_block(part: RunSums, covariance: Covariance, block: Observations) -> np.ndarray:
    step = block.tests
    runs = len(part.names)
    lead = block.residual.shape[: step + 1]
    forms = np.zeros((*lead, part.regions, runs))
    for name in part.layers:
        layer = block.extras[name]
        for region in np.unique(layer[layer >= 0]).tolist():
            inside = layer == region
            box = block.cut((*[slice(None)] * (step + 1), *_box(inside, block.pooled)))
            weight = np.where(box.extras[name] == region, box.extras["weights"], np.nan)
            fields = np.moveaxis(box.placed().residual * (weight * box.sigma), step - 1, 0)
            places = tuple(place.squeeze(step - 1) for place in box.coordinates)
            between = _correlated(covariance, fields, places, step - 1)
            forms[..., region, :] = np.moveaxis(between, -2, -3)
    return forms.reshape(*lead, *[1] * len(block.pooled), -1)


def _box(inside: np.ndarray, axes: tuple[int, ...]) -> list[slice]:
    """Return the least slices that hold the region, of two pixels or more to keep it a lattice."""
    box = []
    for axis in axes:
        at = np.flatnonzero(inside.any(axis=tuple(set(range(inside.ndim)) - {axis})))
        box.append(slice(max(at[0] - 1, 0), at[-1] + 2) if inside.shape[axis] > 1 else slice(None))
    return box


def _correlated(
    covariance: Covariance, scaled: np.ndarray, places: tuple[np.ndarray, ...], tests: int
) -> np.ndarray:
    """Return (x − x′)ᵀC(x − x′) over (…, scene, run, run), for fields (run, …, scene, pooled…)."""
    # Without what the runs have in common, little is lost when their forms are subtracted.
    centre = np.median(scaled, axis=0)
    fields = np.nan_to_num(scaled - centre)
    lead = centre.shape[: tests + 1]
    spec, rows = _gram_spec(len(fields))
    flat = np.moveaxis(fields.reshape(len(fields), *lead, -1), 0, -2)
    plain = np.zeros((*lead, spec.size))
    plain[..., rows] = flat @ flat.mT
    sigma = np.ones((1,) * centre.ndim)
    scenes = Observations(centre, sigma, (), np.empty((0, 2)), tuple(fields), tests, places)
    gram = variance.variances(scenes, spec, covariance, plain)[..., rows]
    squares = np.diagonal(gram, axis1=-2, axis2=-1)
    both = squares[..., :, None] + squares[..., None, :]
    return np.maximum(both - 2 * gram, ROUNDING * np.abs(both)) * (1 - np.eye(len(fields)))


@cache
def _gram_spec(size: int) -> tuple[SumSpec, np.ndarray]:
    spec = SumSpec("models", (), tabulated=size, coupled=tuple(range(size)))
    return spec, spec.gram_rows(spec.coupled, spec.coupled)
