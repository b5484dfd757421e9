"""Reasons to doubt a verdict, and other things that the user should know."""

import json
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from xrsst import products
from xrsst._errors import InputError
from xrsst.diagnostics.audit import Audit
from xrsst.diagnostics.ledger import MOST_POINTS
from xrsst.engine.noise_measures import Measures
from xrsst.noise._null import Concern, null_of
from xrsst.regions.by_region import Survey
from xrsst.workflow.settings import Resumed, Settings

#: The topics that each check works out afresh. Those of earlier batches stand otherwise.
_AFRESH = ("noise", "null", "ground", "split", "memory", "dates", "empty", "assumed")
#: Begins the topics of the readers' doubts, which no other noise model would answer.
_READING = "reading "


@dataclass
class Caveats:
    """Gathered as a check goes along."""

    concerns: dict[str, Concern] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    scenes: dict[str, int] = field(default_factory=dict)
    #: The readers' assumptions, which are told after the notes on the test itself.
    assumed: list[products.Remark] = field(default_factory=list)

    def add(self, *concerns: Concern) -> None:
        self.concerns.update({concern.topic: concern for concern in concerns})

    def recorded(self) -> dict[str, str]:
        return {"caveats": json.dumps({topic: c.text for topic, c in self.concerns.items()})}

    def of_the_result(self, saved: xr.Dataset, resumed: Resumed) -> None:
        earlier = json.loads(saved.attrs.get("caveats", "{}"))
        self.add(
            *(
                Concern(
                    topic, text, undermines=topic != "partial" and not topic.startswith(_READING)
                )
                for topic, text in earlier.items()
                if topic not in _AFRESH
            )
        )
        if resumed.changed:
            text = (
                f"The content of {' and '.join(resumed.changed)} has changed since earlier scenes "
                "were tested. Unless it only grew in time, start a new result."
            )
            self.add(Concern("changed", text))
        if resumed.unknown:
            self.notes.append(
                f"The result does not say what was given for {', '.join(resumed.unknown)}. Pass "
                "any that you used before; they are kept from now on."
            )

    def of_the_reading(self, remarks: list[products.Remark]) -> None:
        for remark in remarks:
            if remark.is_doubt:
                self.add(Concern(_READING + remark.topic, remark.text, undermines=False))
            else:
                self.assumed.append(remark)

    def of_the_input(self, data: xr.Dataset, settings: Settings) -> None:
        if data.attrs.get("quantity") == "speed":
            self.notes.append(
                "Only speed is given. Where ice is slow beside the noise, measured speed is too "
                "high and not Gaussian; test vx and vy if you can."
            )
        constant = None if settings.model is None else products.as_constant(settings.model)
        if constant is not None and len(constant) == 1 and constant[0] and "component" in data.dims:
            self.notes.append(
                f"The model {constant[0]:g} was taken as both vx and vy, which is a speed of "
                f"{abs(constant[0]) * 2**0.5:,.4g}. Give the two as --model=VX,VY."
            )
        if "jacobian" in data and not settings.jacobian:
            self.notes.append(
                "The data hold a Jacobian: --jacobian allows for a fit to these data."
            )

    def of_the_regions(
        self, survey: Survey | None, settings: Settings, *, is_partial: bool
    ) -> None:
        """``is_partial``: whether the check resumed a result that had no regions."""
        if survey is None and is_partial and settings.tolerance is not None:
            raise InputError(
                "The result has no regions to hold against a tolerance, and there are no new "
                "scenes. Start a new result."
            )
        if survey is None:
            return
        if survey.attrs["comment"]:
            self.notes.append(survey.attrs["comment"])
        if is_partial:
            text = "The earlier result had no regions, so these rest on the later scenes only."
            self.add(Concern("partial", text, undermines=False))
        if {"along", "vx"} <= set(np.ravel(survey.labels.get("component", ())).tolist()):
            self.notes.append(
                "Where the model is at rest it has no direction of flow, so there the regions are "
                "tested in vx and vy."
            )

    def of_the_outcome(self, result: xr.Dataset, audit: Audit) -> None:
        self.add(*audit.concerns())
        causes = [remark.cause for remark in self.assumed if remark.cause]
        if causes and result["rejected"].any():
            text = f"The misfit may be due to {' or to '.join(causes)}, as the notes explain."
            self.add(Concern("assumed", text, undermines=False))
        scale = np.nan_to_num(Measures.of(audit.measures).scale).max()
        weak = "understated" in null_of(audit.noise).contradicted_by and 0 < scale < 0.5
        if weak and not result["rejected"].all() and "noise" not in self.concerns:
            self.notes.append(
                f"The noise looks only {scale:.2g} times the stated σ, which makes the test weak. "
                "--noise unknown-scale does not rely on σ's size."
            )
        if (runs := result["rejected"]).size > 1:
            names = " and ".join(repr(dim) for dim in runs.dims if runs.sizes[dim] > 1)
            self.notes.append(
                f"Each position along {names} was taken as a separate test. If that is time, say "
                "so with --variables time=NAME."
            )
        if audit.ledger.points > MOST_POINTS and "memory" not in self.concerns:
            self.notes.append(
                f"The result remembers only its first {MOST_POINTS:,} points, so resume it with "
                "new points only."
            )
        if empty := int((result["n_obs"] == 0).sum()):
            text = f"{empty:,} of the runs have no valid observation, and test nothing."
            self.add(Concern("empty", text, undermines=False))
        self.notes += [remark.text for remark in self.assumed]
