"""Which test a check runs: its bank, its noise model and its regions, chosen before any value."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from xrsst import _memory, banks, products
from xrsst._errors import InputError
from xrsst._input import checked_alpha, loaded
from xrsst._pairs import KIND
from xrsst._roles import Roles, spans
from xrsst._units import METRES_PER_YEAR
from xrsst.diagnostics import doubts, eprocess
from xrsst.diagnostics.bettors import Bettors
from xrsst.diagnostics.placement import BankOnData, place
from xrsst.diagnostics.resume import Start
from xrsst.diagnostics.stored import saved_bank
from xrsst.engine.robust_terms import OPENING_STEPS
from xrsst.noise import Noise
from xrsst.noise._null import NULLS, Null, needs_sigma, null_of, recorded_null, rule_of
from xrsst.regions.export import tile_side
from xrsst.regions.sums import BYTES_A_CELL, COMPONENT, Regions
from xrsst.workflow import fit
from xrsst.workflow.caveats import Caveats
from xrsst.workflow.inputs import Inputs
from xrsst.workflow.resuming import Earlier
from xrsst.workflow.settings import BANKS, Settings

#: The attribute that says whether the noise model is the user's own choice.
CHOSEN = "noise_chosen"


@dataclass(frozen=True)
class Plan:
    settings: Settings
    earlier: Earlier
    inputs: Inputs
    noise: Noise
    bettors: Bettors
    start: Start

    @property
    def roles(self) -> Roles:
        return self.start.placed.roles

    @property
    def alpha(self) -> float:
        return self.bettors.alpha

    @property
    def is_robust(self) -> bool:
        return self.bettors.rule.replays

    @property
    def is_noise_chosen(self) -> bool:
        """Whether the user chose the noise model. Results of earlier releases do not say."""
        if self.earlier.result is None:
            return self.settings.noise is not None
        return self.earlier.attrs.get(CHOSEN, "yes") == "yes"

    @property
    def shows_regions(self) -> bool:
        """Whether they are wanted. Of many separate tests, they have to be asked for."""
        roles, settings = self.roles, self.settings
        several = any(roles.residual.sizes[d] > 1 for d in roles.tests if d != COMPONENT)
        return not several or settings.regions is not None or settings.tolerance is not None

    @cached_property
    def default_side(self) -> float | None:
        """The side of the tiles that are used if no regions are given."""
        if self.earlier.table is not None and self.settings.regions is None:
            return tile_side(self.earlier.table)
        return products.default_side(self.inputs.area.points)

    @cached_property
    def regions(self) -> Regions:
        given = self.settings.regions
        size = BYTES_A_CELL * 100 * self.roles.as_scenes().steps * math.prod(self.roles.shape)
        if given is None and (self.shows_regions or self.roles.ranked or _memory.fits(size)):
            given = self.default_side
        return self.in_regions(given)

    def in_regions(self, given: Any) -> Regions:
        table, tolerance = self.earlier.table, self.settings.tolerance
        return Regions.of(
            self.roles.as_scenes(),
            given,
            0 if tolerance is None else tolerance,
            self.bettors.weighing,
            earlier=0 if table is None else int(table.attrs["scenes"]),
            for_robust=True,
            turn=True,
        )

    def with_roles(self, roles: Roles) -> "Plan":
        """Return the plan for some of the scenes, or for one of the runs."""
        start = self.start._replace(placed=replace(self.start.placed, roles=roles))
        if roles.shape != self.roles.shape:
            start = start._replace(sums=self.bettors.at_the_start(roles.shape))
        return replace(self, start=start)


def make_plan(settings: Settings, earlier: Earlier, inputs: Inputs, caveats: Caveats) -> Plan:
    alpha = checked_alpha(0.05 if settings.alpha is None else settings.alpha)
    noise = _noise(settings, earlier, inputs)
    placed = _placed(_bank(settings, earlier, noise), earlier, inputs)
    if not placed.roles.has_sigma:
        _check_needs_no_sigma(noise, placed.roles, caveats)
    bettors, start = eprocess.prepare(
        placed, noise, alpha, settings.onset, earlier.result, last_look=settings.last_look
    )
    fit.remark_on(start.placed.roles, settings, products.from_images(inputs.data), caveats)
    return Plan(settings, earlier, inputs, noise, bettors, start)


def _bank(settings: Settings, earlier: Earlier, noise: Noise) -> banks.Bank:
    if isinstance(settings.bank, banks.Bank):
        return settings.bank
    if settings.bank is not None or earlier.result is None:
        names = str(settings.bank or "smooth").split("+")
        is_robust = rule_of(null_of(noise), onset=False).replays
        # The robust test bets on the regions too, which do better than short waves would.
        builders = BANKS | ({"smooth": partial(banks.smooth, frequencies=4)} if is_robust else {})
        first, *rest = (_named(builders, name, "bank")() for name in names)
        return sum(rest, first)
    if (bank := saved_bank(earlier.result)) is None:
        raise InputError(
            "The result was made with patterns of your own. Resume it from Python, and pass the "
            "same bank again."
        )
    return bank


def _placed(bank: banks.Bank, earlier: Earlier, inputs: Inputs) -> BankOnData:
    """Place the bank on the area of the data, with what the pass needs to form their residuals."""
    data = inputs.data
    automatic = _coordinates(data, earlier)
    placed = place(data, bank, None, None, automatic=automatic, needs_sigma=False, **inputs.fit)
    roles = placed.roles
    if "observed" in data:
        sources = {"observed": "observed", "subtracted": "modelled", "inside": "inside"}
        extras = {name: data[own].variable for name, own in sources.items() if own in data}
        roles = replace(roles, extras=roles.extras | extras)
    spanned = {
        name: placed.stated.get(name) or inputs.area.bounds.get(name) for name in placed.bank.coords
    }
    rows = [own or np.asarray(placed.domain[row]) for row, own in enumerate(spanned.values())]
    domain = np.array(rows, np.float64).reshape(-1, 2)
    known = {name: (low, high) for name, (low, high) in zip(spanned, domain.tolist(), strict=True)}
    placed = replace(placed, roles=roles, domain=domain, known=known)
    if placed.bank.timings and products.UNSORTED in data.attrs and (dates := roles.spans()):
        placed = replace(placed, origin=float(np.nanmin(dates[0].values, initial=np.inf)))
    return placed


def _coordinates(data: xr.Dataset, earlier: Earlier) -> tuple[str, ...] | None:
    """Return no coordinates for a series at one place, where patterns in space are only noise."""
    if earlier.result is not None:
        return None if earlier.result.sizes["coordinate"] else ()
    places = [data[axis] for axis in "xy" if axis in data.variables]
    is_known = bool(places) and all(place.size and not place.chunks for place in places)
    return () if is_known and all(place.min() == place.max() for place in places) else None


def _noise(settings: Settings, earlier: Earlier, inputs: Inputs) -> Noise:
    if isinstance(settings.noise, Noise):
        return settings.noise
    before = None if earlier.result is None else recorded_null(earlier.attrs["noise"])
    null = before or _default_null(inputs)
    if settings.noise is not None:
        null = _named(NULLS, settings.noise, "noise")
    if null.fit is None:
        return null.kind()
    if null is before and null.from_result is not None:
        return null.from_result(earlier.result)
    if inputs.ground is None:
        raise InputError(
            f"--noise {null.flag} learns the noise from stable ground. Give its outline or mask "
            "with --stable FILE; without any, use --noise any-correlation."
        )
    return null.fit(inputs.ground)


def _default_null(inputs: Inputs) -> Null:
    data = inputs.data
    if inputs.ground is not None:
        return NULLS["correlated"]
    if inputs.is_fitted:
        return NULLS["gaussian"]
    time = data.coords.get("time")
    is_series = time is not None and time.ndim == 1
    is_long = is_series and len(np.unique(loaded(data["time"]).values)) > OPENING_STEPS
    if is_series and _are_velocities_over_spans(data):
        are_mosaics = data["time_start"].attrs.get(KIND) == "mosaics"
        if is_long or not are_mosaics:
            return NULLS["robust"]
    if "sigma" not in data and is_long:
        return NULLS["robust"]
    return NULLS["unknown-scale" if "sigma" not in data and "observed" in data else "gaussian"]


def _are_velocities_over_spans(data: xr.Dataset) -> bool:
    dates = spans(data)
    if dates is None or not (dates[1].values > 0).any():
        return False
    return data["residual"].attrs.get("units") == METRES_PER_YEAR and products.from_images(data)


def _check_needs_no_sigma(noise: Noise, roles: Roles, caveats: Caveats) -> None:
    null = null_of(noise)
    if null.needs_sigma:
        free = [n for n in NULLS.values() if not n.needs_sigma and needs_sigma(n.kind())]
        usable = [other.flag for other in free if not doubts.about_the_layout(other.kind(), roles)]
        raise InputError(
            "The data state no errors. Give the noise level with --sigma NUMBER or --sigma NAME, "
            f"or use {' or '.join(f'--noise {flag}' for flag in usable)}, which need none."
        )
    caveats.notes.append(
        "The data state no errors, so all observations weigh the same."
        if needs_sigma(noise)
        else "The data state no errors, so their size is learnt from the scenes."
    )


def _named(options: dict[str, Any], name: object, what: str) -> Any:
    if not isinstance(name, str) or name not in options:
        raise InputError(
            f"{what} must be one of {', '.join(options)}, or come from xrsst, not {name!r}."
        )
    return options[name]
