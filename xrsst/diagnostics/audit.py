"""What every test does beside betting: it enters a batch in the ledger, and checks the noise."""

from dataclasses import dataclass, replace

import numpy as np

from xrsst._roles import Roles
from xrsst.betting import Rule
from xrsst.diagnostics import doubts, regularised, repeats
from xrsst.diagnostics.ledger import Ledger
from xrsst.diagnostics.stats import SceneStats
from xrsst.engine import noise_measures
from xrsst.engine.lazy import Array, is_lazy
from xrsst.engine.noise_measures import Change, Measures, Totals
from xrsst.engine.penalised import Adjusted
from xrsst.noise._faults import FAULTS, faults
from xrsst.noise._null import Concern, Noise, null_of


@dataclass(frozen=True)
class Audit:
    """Of all the observations so far. Arrays are over the tests."""

    roles: Roles
    noise: Noise
    rule: Rule
    alpha: float
    ledger: Ledger
    #: The concerns that need no values.
    standing: list[Concern]
    count: Array
    measures: Array
    #: For a regularised fit: its packed ``FitChecks``.
    fit: Array = None

    @classmethod
    def of(
        cls,
        ledger: Ledger,
        roles: Roles,
        noise: Noise,
        rule: Rule,
        alpha: float,
        totals: Totals,
        change: Change,
        concerns: list[Concern],
    ) -> "Audit":
        lasting = ledger.concerns | {c.topic: c.text for c in concerns if c.undermines}
        standing = doubts.about_the_layout(noise, roles) + [c for c in concerns if not c.undermines]
        standing += [Concern(topic, text) for topic, text in lasting.items()]
        standing += doubts.about_the_dates(ledger, roles, change)
        change = change._replace(
            is_level=bool(roles.times and not (roles.coordinates or roles.pooled))
        )
        is_checked = null_of(noise).contradicted_by is not None
        record = ledger.noise if is_checked else ledger.noise._replace(scenes=None)
        measures = noise_measures.measure(record, totals, change)
        ledger = replace(ledger, concerns=lasting)
        return cls(roles, noise, rule, alpha, ledger, standing, totals.count, measures)

    def of_a_fit(self, adjusted: Adjusted | None) -> "Audit":
        return self if adjusted is None else replace(self, fit=adjusted.checks)

    @property
    def reliable(self) -> Array:
        sound = not any(concern.undermines for concern in self.standing)
        if self.fit is not None:
            sound = regularised.reliable(self.fit, self.roles) & sound
        return doubts.reliable(self.measures, self.count, self.noise) & sound

    @property
    def has_offsets(self) -> bool:
        """Whether places keep offsets of their own, even if the noise model allows for them."""
        return bool(FAULTS["persistent"].shows_alone(Measures.of(self.measures)).any())

    def faults(self) -> set[str]:
        """Return the names of the faults that the measured noise shows in any test."""
        null = null_of(self.noise)
        shown = faults(Measures.of(self.measures), null, null.weighing(self.noise))
        return {name for name, flags in shown.items() if (flags & (self.count > 0)).any()}

    def concerns(self) -> list[Concern]:
        """Those about the noise too, unless that would take a computation."""
        scenes, measured = self.ledger.steps, []
        if not is_lazy(self.measures, self.count):
            count = np.asarray(self.count)
            measured = doubts.about_the_noise(
                self.measures, count, self.noise, self.roles, self.alpha
            )
            if self.ledger.scene_table is not None:
                scenes = int(Measures.of(self.measures).filled.max(initial=0))
        if self.fit is not None and not is_lazy(self.fit):
            measured += regularised.concerns(self.fit, self.roles)
        return (
            measured
            + self.standing
            + doubts.about_the_record_length(self.noise, self.rule, scenes, self.alpha)
        )


def enter(
    earlier: Ledger,
    batch: Ledger,
    roles: Roles,
    stats: SceneStats | None,
    noise: Noise,
    sigma: Array,
) -> tuple[Ledger, Array, list[Concern]]:
    """The ledger with the batch; a zero that waits for the check against repeats; and concerns."""
    if not earlier.steps:
        return earlier.then(batch, roles, stats), 0.0, []
    null = null_of(noise)
    by_scene = null.allowance != "independent" and null.contradicted_by is not None
    zero = repeats.guard(earlier, batch, sigma)
    return (
        earlier.then(batch, roles, stats),
        zero,
        repeats.concerns(earlier, batch, roles, by_scene=by_scene),
    )
