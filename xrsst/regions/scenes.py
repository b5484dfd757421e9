"""All the scenes so far in their regions, on which a table of regions rests."""

import json
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xrsst import _pairs
from xrsst._input import loaded
from xrsst._roles import Roles
from xrsst.betting import SceneMeans
from xrsst.diagnostics import stored
from xrsst.diagnostics.ledger import STEP, step_labels
from xrsst.diagnostics.stats import SceneStats, pairs_of
from xrsst.engine.lazy import Array
from xrsst.products import as_text, find_crs
from xrsst.regions.sums import COMPONENT, Regions


@dataclass(frozen=True)
class RegionScenes:
    """Its arrays begin with the axes of the tests, and their last region is the whole area."""

    #: Over (…, scene, region); and ``RegionTotals`` over (…, region, term).
    means: SceneMeans
    totals: Array
    #: A row for each region but the last.
    regions: pd.DataFrame
    #: The dimensions of the tests, and their labels.
    tests: tuple[Hashable, ...]
    test_labels: dict[Hashable, xr.Variable]
    #: The dimension of scenes, if they have one; their labels; and their table of ``Pairs``.
    sequence: str | None
    labels: dict[str, xr.Variable]
    pairs: np.ndarray
    #: The attributes that say what the regions are, and how they were summed.
    attrs: dict[str, Any]

    @classmethod
    def of(
        cls, stats: SceneStats, regions: Regions, terms: Array, components: list[str] | None = None
    ) -> "RegionScenes":
        """Return a batch's scenes, from the terms that ``regions`` has read from its table."""
        roles, located = stats.roles, regions.map
        test_labels = stored.kept_coords(roles.residual, roles.tests)
        if components is not None:
            test_labels = {n: v for n, v in test_labels.items() if COMPONENT not in v.dims}
            test_labels[COMPONENT] = xr.Variable(COMPONENT, np.array(components, object))
        crs = find_crs(roles.residual)
        units = {name: str(place.attrs.get("units", "")) for name, place in roles.places.items()}
        attrs = {
            "tolerance": regions.tolerance.text,
            "has_sigma": "yes" if roles.has_sigma else "no",
            "region_kind": located.kind,
            "regions": f"{located.kind} {located.identity}".strip(),
            "comment": " ".join(located.notes),
            "crs": "" if crs is None else as_text(crs),
            "residual_units": roles.units,
            "coordinate_units": json.dumps(units),
        }
        means, totals = regions.means(stats, terms, components)
        scenes = _labels(roles, regions.dates)
        return cls(means, totals, located.table, roles.tests, test_labels, *scenes, attrs)

    @property
    def count(self) -> int:
        return len(self.pairs)

    @property
    def has_sigma(self) -> bool:
        return self.attrs.get("has_sigma") != "no"

    @property
    def components(self) -> list[str]:
        """The label of each test, where the only tests are components."""
        return np.ravel(self.test_labels.get(COMPONENT, "")).astype(str).tolist()

    def then(self, later: "RegionScenes") -> "RegionScenes":
        """Add a later batch, whose points may fall in tiles that had none."""
        known = self.regions
        regions = pd.concat([known, later.regions[~later.regions.index.isin(known.index)]])
        first, second = self._on_regions(regions), later._on_regions(regions)
        dated = "time" in self.labels and "time" in later.labels
        labels = {
            name: xr.Variable.concat([self.labels[name], values], STEP)
            for name, values in later.labels.items()
            if name in self.labels
        }
        joined = (
            np.concatenate(both, -2)
            for both in zip(first.means.known, second.means.known, strict=True)
        )
        return replace(
            second,
            means=SceneMeans(*joined),
            totals=first.totals + second.totals,
            sequence=self.sequence or later.sequence or ("time" if dated else "step"),
            labels=labels,
            pairs=_pairs.joined(self.pairs, later.pairs),
        )

    def at(self, scenes: np.ndarray) -> "RegionScenes":
        """Return some of the scenes. Their totals take σ as even over each scene in a region."""
        means = SceneMeans(*(values[..., scenes, :] for values in self.means))
        count, weight = means.count, means.sigma**-2
        squares = count * means.mean**2 + (count > 1) * (count * means.scatter) ** 2
        terms = count, squares, count * weight, count * weight * means.mean, weight * squares
        totals = np.stack([np.nansum(term, axis=-2) for term in terms], axis=-1)
        labels = {name: values[scenes] for name, values in self.labels.items()}
        return replace(self, means=means, totals=totals, labels=labels, pairs=self.pairs[scenes])

    def whole_area(self) -> "RegionScenes":
        """Return the scenes without their regions."""
        means = SceneMeans(*(values[..., -1:] for values in self.means))
        return replace(self, means=means, totals=self.totals[..., -1:, :], regions=self.regions[:0])

    def _on_regions(self, regions: pd.DataFrame) -> "RegionScenes":
        rows = self.regions.index.get_indexer(regions.index)
        if np.array_equal(rows, np.arange(len(self.regions))):
            return replace(self, regions=regions)
        known, at = np.append(rows >= 0, True), np.append(rows, -1)
        means = SceneMeans(
            *(np.where(known, values[..., at], np.nan) for values in self.means.known)
        )
        totals = self.totals[..., at, :] * known[:, None]
        return replace(self, means=means, totals=totals, regions=regions)


def _labels(
    roles: Roles, dates: xr.Variable | None
) -> tuple[str | None, dict[str, xr.Variable], np.ndarray]:
    if dates is None:
        sequence = None if roles.sequence is None else str(roles.sequence)
        return sequence, step_labels(roles.residual.coords, sequence), pairs_of(roles).table()
    first = np.unique(dates.values, return_index=True)[1]
    coords = roles.residual.coords
    names = [
        n for n in ("time", "time_start", "time_end") if n in coords and coords[n].dims == ("obs",)
    ]
    labels = {name: xr.Variable(STEP, loaded(coords[name]).values[first]) for name in names}
    spans = roles.spans()
    sides = [np.full(len(first), np.nan)] * 2 if spans is None else [s.values[first] for s in spans]
    each = xr.DataArray(np.zeros(dates.size), dims="obs", attrs=roles.residual.attrs)
    each = each.assign_coords({n: c.variable for n, c in coords.items() if c.dims == ("obs",)})
    return "time", labels, _pairs.describe(each.isel(obs=first), np.array(sides)).table()
