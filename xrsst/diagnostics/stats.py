"""The table of each scene's raw sums, from which every question is answered."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xrsst import _pairs
from xrsst._pairs import Pairs
from xrsst._roles import Roles
from xrsst.engine import lazy
from xrsst.engine.lazy import Array
from xrsst.engine.observations import Observations
from xrsst.engine.reduce import Part, Reduction, reduce


class Question(NamedTuple):
    """Something to be summed in the one pass."""

    part: Part
    #: What the part reads beside the residuals, by name.
    extras: Mapping[str, xr.Variable] = {}
    #: Under a covariance: gives further tables (tests…, scene, …), which need whole scenes.
    of_whole_scenes: Callable[[Observations], dict[str, Array]] | None = None

    @property
    def row_size(self) -> int:
        """Return how many numbers its tables hold for each test and scene."""
        layouts = self.part.tables.values()
        return sum(math.prod(layout.tail) for layout in layouts if layout.groups is None)


@dataclass(frozen=True)
class SceneStats:
    """The tables of one pass, for some of its scenes and perhaps for one of its runs."""

    #: The labels of those scenes. Only a record of points is sure to hold its values too.
    roles: Roles
    questions: Sequence[Question]
    reduction: Reduction
    whole_scene_tables: dict[str, Array]
    #: For each axis of the pass's tests, and then for its scenes: the part that is meant.
    index: tuple[Any, ...]
    #: Over (scene, region), where scenes hold false matches. They count only in other regions.
    suspect: np.ndarray | None = None
    _tables: dict[str, Array] = field(default_factory=dict, init=False)

    @classmethod
    def of(
        cls, roles: Roles, observations: Observations, questions: Sequence[Question]
    ) -> "SceneStats":
        """Ask the questions of the observations, lazily if those are lazy."""
        extras = {
            name: roles.laid_out(values, f"The {name.partition(' ')[0]}")
            for question in questions
            for name, values in question.extras.items()
        }
        for name in roles.extras.keys() & {"observed", "subtracted", "inside"}:
            extras[name] = roles.laid_out(roles.extras[name], "The mask")
        observations = replace(observations, extras=extras)
        reduction = reduce(observations, [question.part for question in questions])
        tables: dict[str, Array] = {}
        for question in questions:
            if question.of_whole_scenes is not None:
                tables |= question.of_whole_scenes(observations)
        return cls(roles, questions, reduction, tables, (slice(None),) * len(reduction.shape))

    def computed(self) -> "SceneStats":
        return self.computed_with(None)[0]

    def computed_with(self, others: Any) -> tuple["SceneStats", Any]:
        """Compute the tables, in the same pass as any other arrays of the same observations."""
        reduction, (tables, others) = self.reduction.computed(self.whole_scene_tables, others)
        if reduction is self.reduction:
            return self, others
        return replace(self, reduction=reduction, whole_scene_tables=tables), others

    def part(self, table: str) -> Any:
        """Return the part that fills this table, or None if it was not asked for."""
        return next((q.part for q in self.questions if table in q.part.tables), None)

    def holds(self, table: str) -> bool:
        """Tell whether a table was asked for, and is not known to be empty."""
        return table in self.reduction.layouts and self.reduction.holds(table)

    def table(self, name: str) -> Array:
        """Return a table over (tests…, scene or group, …)."""
        if name not in self._tables:
            self._tables[name] = self._table(name)
        return self._tables[name]

    def _table(self, name: str) -> Array:
        if name in self.whole_scene_tables:
            return lazy.indexed(self.whole_scene_tables[name], self.index)
        by_scene = self.reduction.layouts[name].groups is None
        return self.reduction.table(name, self.index if by_scene else self.index[:-1])

    @property
    def scenes(self) -> np.ndarray:
        """The position that each of its scenes had in the pass."""
        return np.arange(self.reduction.shape[-1])[self.index[-1]]

    def at_scenes(self, positions: np.ndarray) -> "SceneStats":
        """Return the table of these scenes of a stack, in this order."""
        if np.array_equal(positions, np.arange(self.roles.steps)):
            return self
        index = (*self.index[:-1], self.scenes[positions])
        suspect = None if self.suspect is None else self.suspect[positions]
        return replace(self, roles=self.roles.labels_at(positions), index=index, suspect=suspect)

    def at_test(self, dim: Hashable, position: int) -> "SceneStats":
        """Return the table of one position along a dimension of tests."""
        index = list(self.index)
        index[self.roles.tests.index(dim)] = position
        roles = self.roles.selected(lambda data: data.isel({dim: position}, drop=True))
        return replace(self, roles=roles, index=tuple(index))


def pairs_of(roles: Roles) -> Pairs:
    """Describe each step as an image pair."""
    spans = roles.spans()
    if spans is None or not set(spans[0].dims) <= {roles.sequence}:
        unlabelled = roles.residual.drop_vars(["sensor", "time_start"], errors="ignore")
        return _pairs.describe(unlabelled, np.full((2, roles.steps), np.nan))
    sides = np.array([np.broadcast_to(side.values, roles.steps) for side in spans])
    return _pairs.describe(roles.residual, sides)
