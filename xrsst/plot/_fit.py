"""What the pattern figure shows: a fitted error over the domain, and the residuals behind it."""

import json
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xrsst import _input
from xrsst._errors import InputError
from xrsst._input import Data, Sigma
from xrsst.banks import Bank
from xrsst.banks._bank import bind, with_domain
from xrsst.banks._bound import BoundBank
from xrsst.diagnostics.correct import RIDGE, evaluate
from xrsst.diagnostics.placement import BankOnData, place
from xrsst.diagnostics.ranking import Ranked
from xrsst.diagnostics.stored import BASIS, saved_bank, saved_rule
from xrsst.engine import regression
from xrsst.engine.domain import coordinate_range
from xrsst.engine.observations import Observations
from xrsst.plot._fields import Field, reduced
from xrsst.plot._plotted import Index, PlottedResult
from xrsst.plot._style import plain, rounded

_FEWEST = 5
#: A mean over time of up to so many bytes is kept in memory, if it is a small part of the data.
_LARGEST_HELD = 2**29
_RESOLUTION = {1: 600, 2: 200}


@dataclass(frozen=True)
class Fit:
    #: Each axis's name and units, and its (axis, 2) bounds.
    axes: dict[str, str]
    bounds: np.ndarray
    fitted: Field
    residuals: Field | None
    label: str
    #: The leading pattern's centre and width along each axis, if it is a bump.
    bump: np.ndarray | None


def fit_of(
    plotted: PlottedResult,
    data: Data | BankOnData | None,
    bank: Bank | None = None,
    var: str | None = None,
    sigma: Sigma = None,
    top: int | None = None,
) -> Fit:
    bank = _bank_of(plotted, bank)
    if is_series(plotted):
        raise InputError("This result is of a series at one place, which has no pattern in space.")
    # An error that changes with time has no place on a map of the mean.
    if data is None or bind(bank, _coords(plotted)).patterns[plotted.rows[0].column].timing:
        return _leading_pattern(plotted, bank)
    if not isinstance(data, BankOnData):
        data = place(data, bank, var, sigma, _sequence(plotted, data))
    return _correction(plotted, data, top)


def is_series(plotted: PlottedResult) -> bool:
    return not plotted.result.sizes["coordinate"] and saved_bank(plotted.result) is not None


def _sequence(plotted: PlottedResult, data: Data) -> str | None:
    sequence = plotted.result.attrs["sequence"]
    return sequence if sequence in data.dims else None


def _enough(plotted: PlottedResult, bank: BoundBank) -> int:
    """An error that takes a joint bet to capture is spread over more patterns than a few."""
    rejected = plotted.result["rejected"].isel(plotted.rows[0].test, missing_dims="ignore")
    if not rejected.all() or all(e.kind != "joint" for e in bank.experts):
        return _FEWEST
    if (plotted.result["kind"] != "joint").all():
        # Bets on one pattern at a time say nothing of how far the error is spread.
        return max(_FEWEST, len(bank.patterns) // 2)
    held = np.cumsum([row.share for row in plotted.rows if row.test == plotted.rows[0].test])
    return max(_FEWEST, 1 + int(np.searchsorted(held, 0.9 * held[-1])))


def _bank_of(plotted: PlottedResult, bank: Bank | None) -> Bank:
    """The result's bank on the result's domain."""
    result = plotted.result
    if not isinstance(bank, Bank | None):
        raise InputError(f"bank must come from xrsst.banks, not {bank!r}.")
    bank = saved_bank(result) if bank is None else bank
    if bank is None:
        raise InputError(
            "This result was made with your own patterns or prior, which it does not store. Pass "
            "the same bank again, with bank=."
        )
    domain = dict(zip(_coords(plotted), map(tuple, _domain(plotted).tolist()), strict=True))
    if bind(bank, tuple(domain)).digest != result.attrs["bank_digest"]:
        raise InputError("This is not the bank that made the result. Pass that one as bank=.")
    return with_domain(bank, domain)


def _leading_pattern(plotted: PlottedResult, bank: Bank) -> Fit:
    row, bound = plotted.rows[0], bind(bank, _coords(plotted))
    amplitude = float(np.nan_to_num(row.amplitude))
    units = "" if plotted.units in ("", "1") else f" {plain(plotted.units)}"
    label = f"{rounded(amplitude)}{units} × {plain(row.pattern)}"
    label += ", before the fit" * bool(plotted.result.attrs["fitted_parameters"])
    label = _titled(plotted, row.test, f"median {label}" if plotted.ensemble else label)
    if (table := bound.patterns[row.column].table) is not None:
        axes, places, bounds = _own_places(table, table)
        fitted = reduced(amplitude * table.variable, xr.Variable((), 1.0), places, bounds)
        return Fit(axes, bounds, fitted, None, label, None)
    coefficients = amplitude * (
        np.arange(len(bound.patterns)) == bound.column[bound.patterns[row.column].steady]
    )
    fitted = _evaluated(bound, _domain(plotted), coefficients)
    return Fit(_axes(plotted), _domain(plotted), fitted, None, label, _bump(plotted, row))


def _correction(plotted: PlottedResult, placed: BankOnData, top: int | None) -> Fit:
    """A fit of the leading patterns of the test that leads; of an ensemble, of its first member."""
    row, bound = plotted.rows[0], placed.bank
    test: Index = {**dict.fromkeys(plotted.ensemble, 0), **row.test}
    roles = placed.roles.selected(partial(_one_test, plotted, test))
    if roles.tests:
        raise InputError(
            f"The data hold separate tests along {list(roles.tests)}, and the result does not. "
            "Select the same test from both."
        )
    over_time = bool(roles.pooled) and roles.sequence is not None and not roles.through_space
    tables = [pattern.table for pattern in bound.patterns if pattern.table is not None]
    placing = (*roles.places.values(), *roles.coordinates.values(), *tables)
    if over_time and not any(roles.sequence in array.dims for array in placing):
        is_median = saved_rule(plotted.result).resists_outliers
        roles = roles.selected(partial(_over_time, roles.sequence, is_median))
        roles = replace(roles, times=(), chosen=None)
    placed = replace(placed, roles=roles, domain=_domain(plotted))
    if bound.timings and roles.spans() is None:  # The map has no date, and needs none.
        placed = replace(
            placed,
            roles=replace(roles, residual=roles.residual.assign_coords(time=np.datetime64(0, "s"))),
        )
    top = min(_enough(plotted, bound) if top is None else top, len(bound.patterns))
    steady = (other for other in plotted.rows if not bound.patterns[other.column].timing)
    chosen = np.array([other.column for other in steady if other.test == row.test][:top])
    # The map of a mean stands for all the observations, and so gets the fit that they would.
    ridge = RIDGE * min(1, roles.residual.size / max(int(plotted.result["n_obs"].max()), 1))
    coefficients = np.asarray(regression.fit(placed.observations(), bound.spec(), chosen, ridge))
    label = "fit of the leading pattern" if top == 1 else f"fit of the {top} leading patterns"

    if any(pattern.table is not None for pattern in bound.patterns):
        located = roles.residual.assign_coords({**roles.places, **roles.coordinates})
        axes, places, bounds = _own_places(located, located)
        discrepancy = evaluate(placed, located, xr.Variable("pattern", coefficients))
        fitted, bump = reduced(discrepancy, roles.sigma, places, bounds), None
    else:
        axes, bounds, bump = _axes(plotted), _domain(plotted), _bump(plotted, row)
        places = [roles.coordinates[name].variable for name in axes]
        fitted = _evaluated(bound, bounds, coefficients)
    residuals = reduced(roles.residual.variable, roles.sigma, places, bounds)
    residuals = residuals._replace(averaged=residuals.averaged or over_time)
    return Fit(axes, bounds, fitted, residuals, _titled(plotted, test, label), bump)


def _over_time(sequence: Any, is_median: bool, data: xr.Dataset) -> xr.Dataset:
    """Return the weighted mean or the median, with the σ that the mean has."""
    residual = data["residual"].where(data["sigma"] > 0)
    weights = data["sigma"].where(residual.notnull()).astype(np.float64) ** -2
    weight = weights.sum(sequence).where(lambda total: total > 0)
    if is_median:  # The padding keeps NumPy from warning of pixels that were never seen.
        middle = residual.where(weight > 0, 0).median(sequence).where(weight > 0)
    else:
        middle = (weights * residual).sum(sequence) / weight
    mean = data.drop_dims(sequence).assign(residual=middle, sigma=weight**-0.5)
    return mean.compute() if mean.nbytes <= min(_LARGEST_HELD, data.nbytes / 12) else mean


def _one_test(plotted: PlottedResult, test: Index, chosen: xr.Dataset) -> xr.Dataset:
    chosen = chosen.drop_vars("jacobian", errors="ignore")
    labels = plotted.result.isel(test).coords
    index: dict[Hashable, int] = {dim: place for dim, place in test.items() if dim in chosen.dims}
    for dim in chosen.dims:
        if dim in chosen.indexes and dim in labels and not labels[dim].ndim:
            same = np.flatnonzero(chosen[dim].values == labels[dim].values)
            if not len(same):
                raise InputError(
                    f"The data have no {dim} {labels[dim].values}, which the result is about. "
                    "Pass the data that were tested."
                )
            index[dim] = index[dim] if index.get(dim) in same else same[0]
    return chosen.isel(index)


def _own_places(
    data: Data, values: xr.DataArray
) -> tuple[dict[str, str], list[xr.Variable], np.ndarray]:
    """Tabulated patterns have no domain: they lie at x and y, or else along their dimensions."""
    places = _input.places(data, values) or [values[dim] for dim in values.dims[-2:]]
    places = [
        p if p.dtype.kind in "fiu" else p.copy(data=np.arange(p.size)) for p in map(_base, places)
    ]
    axes = {str(place.name): str(place.attrs.get("units", "")) for place in places}
    bounds = np.array([np.asarray(coordinate_range(place.data)) for place in places])
    return axes, [place.variable for place in places], bounds


def _base(place: xr.DataArray) -> xr.DataArray:
    return xr.DataArray(place.variable.to_base_variable(), name=place.name)


def _evaluated(bank: BoundBank, bounds: np.ndarray, coefficients: np.ndarray) -> Field:
    places = tuple(np.linspace(low, high, _RESOLUTION[len(bounds)]) for low, high in bounds)
    blank = np.zeros([len(place) for place in places])
    grid = Observations(blank, blank + 1, np.ix_(*places), bounds, (), 0)
    return Field(
        places, regression.predict(grid, bank.spec(), coefficients), blank + 1, True, False
    )


def _coords(plotted: PlottedResult) -> tuple[str, ...]:
    return tuple(map(str, plotted.result["coordinate"].values))


def _domain(plotted: PlottedResult) -> np.ndarray:
    return plotted.result["domain"].transpose("coordinate", "bound").values


def _axes(plotted: PlottedResult) -> dict[str, str]:
    units = json.loads(plotted.result.attrs["coordinate_units"])
    if len(units) > 2:
        raise InputError(
            f"This bank spans {', '.join(units)}, and a figure has two axes. Evaluate the fit "
            "where you want it, with xrsst.correct(data, bank, at=...)."
        )
    return {name: units[name] for name in _coords(plotted)}


def _bump(plotted: PlottedResult, row: Ranked) -> np.ndarray | None:
    names = [[f"{BASIS}_{what}_{c}" for what in ("centre", "width")] for c in _coords(plotted)]
    if any(centre not in plotted.result.coords for centre, _ in names):
        return None
    bump = np.array([[plotted.result[name].values[row.column] for name in pair] for pair in names])
    return bump if np.isfinite(bump).all() else None


def _titled(plotted: PlottedResult, test: Index, label: str) -> str:
    return f"{plotted.name(test)}: {label}" if test else label
