"""Reasons to doubt a verdict, and other things that the user should know."""

import json
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xrsst import products
from xrsst.diagnostics.audit import Audit
from xrsst.diagnostics.ledger import MOST_POINTS
from xrsst.engine.noise_measures import Measures
from xrsst.noise._null import Concern, null_of
from xrsst.regions.scenes import RegionScenes
from xrsst.reporting import agreement
from xrsst.reporting.checked import Regional
from xrsst.workflow.accounting import DEPENDENT, EMPTY, FALSE_MATCH, SEEN, Account

#: The topics that each check works out afresh. Those of earlier batches stand otherwise.
_AFRESH = (
    *("noise", "null", "ground", "split", "memory", "dates", "empty", "assumed", "erratic"),
    *("sensors", "copy", "no sigma"),
)
#: Begins the topics of the readers' doubts, which no other noise model would answer.
_READING = "reading "
#: What the observations do that are lost for each reason, as the rest of a sentence.
_LOST = {
    "no_model": "lie outside the model's area or times, or in its gaps",
    "no_sigma": "have no stated error",
    "no_place": "have no coordinates",
}
#: Residuals below this share of σ, or of the speed, are no more than rounding.
_COPIED_SIGMA, _COPIED_SPEED = 0.01, 1e-6


@dataclass
class Caveats:
    """Gathered as a check goes along."""

    concerns: dict[str, Concern] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    #: What became of the scenes, and of the observations.
    scenes: dict[str, int] = field(default_factory=dict)
    account: Account = field(default_factory=Account)
    #: The readers' assumptions, which are told after the notes on the test itself.
    assumed: list[products.Remark] = field(default_factory=list)
    #: What else the result must record.
    attrs: dict[str, str] = field(default_factory=dict)

    def add(self, *concerns: Concern) -> None:
        self.concerns.update({concern.topic: concern for concern in concerns})

    @property
    def undermined(self) -> bool:
        """Whether anything but a fault of the noise may have caused a false rejection."""
        return self.undermined_by(self.concerns.keys() - {"noise"})

    def undermined_by(self, topics: set[str]) -> bool:
        return any(self.concerns[topic].undermines for topic in topics & self.concerns.keys())

    def texts(self, *, with_hints: bool) -> list[str]:
        return [f"{c.text} {c.hint * with_hints}".strip() for c in self.concerns.values()]

    def recorded(self) -> dict[str, str]:
        texts = {topic: concern.text for topic, concern in self.concerns.items()}
        return {"caveats": json.dumps(texts), **self.attrs}

    def of_the_result(self, saved: xr.Dataset) -> None:
        for topic, text in json.loads(saved.attrs.get("caveats", "{}")).items():
            if topic not in _AFRESH:
                is_harmless = topic == "partial" or topic.startswith(_READING)
                self.add(Concern(topic, text, undermines=not is_harmless))
        # That a batch was empty says nothing of the next.
        self.concerns.pop(f"{_READING}empty", None)

    def of_the_options(self, changed: list[str], unknown: list[str]) -> None:
        if changed:
            text = (
                f"The content of {' and '.join(changed)} has changed since earlier scenes were "
                "tested. Unless it only grew in time, start a new result."
            )
            self.add(Concern("changed", text))
        if unknown:
            self.notes.append(
                f"The result does not say what was given for {', '.join(unknown)}. Pass any that "
                "you used before; they are kept from now on."
            )

    def of_false_matches(self, dropped: list[str]) -> None:
        if dropped:
            self.notes.append(
                "Some pairs are far slower than the short pairs, as false matches are, and were "
                f"set aside: {'; and '.join(dropped)}."
            )

    def of_the_scenes(self, kept: int, counts: dict[str, int]) -> None:
        """Tell how many scenes were kept, given how many had each reason."""
        empty, dependent, false = (counts.get(key, 0) for key in (EMPTY, DEPENDENT, FALSE_MATCH))
        self.scenes.update(kept=kept, empty=empty, dependent=dependent, false_matches=false)
        parts = {
            "that are empty": empty,
            "that hold false matches": false,
            "that share an image or overlap with a kept one (--keep-all keeps them)": dependent,
        }
        if dropped := [f"{count:,} {why}" for why, count in parts.items() if count]:
            new = sum(counts.values()) - counts.get(SEEN, 0)
            self.notes.append(f"Kept {kept:,} of {new:,} scenes: dropped {', and '.join(dropped)}.")

    def of_resuming(self, count: int, noun: str) -> None:
        self.scenes["new"] = count
        unchanged = "" if count else "; the result is unchanged"
        self.notes.append(f"Resumed with {count:,} new {noun}{'s' * (count != 1)}{unchanged}.")

    def of_the_reading(self, remarks: list[products.Remark]) -> None:
        for remark in remarks:
            if remark.is_doubt:
                self.add(Concern(_READING + remark.topic, remark.text, undermines=False))
            else:
                self.assumed.append(remark)

    def of_the_account(self, without_sigma: list[str]) -> None:
        """Tell of the observations that have no residual, and of components that have no σ."""
        read = self.account.read
        for reason, words in _LOST.items():
            if count := self.account.set_aside[reason]:
                text = f"{count:,} of the {read:,} observations ({count / read:.1%}) {words}"
                self.assumed.append(products.Remark(reason, f"{text}, and are not tested."))
        if without_sigma:
            text = (
                f"No error is stated for {' or '.join(without_sigma)}, which is therefore not "
                "tested. Give the noise level with --sigma."
            )
            self.add(Concern("no sigma", text, undermines=False))

    def of_the_input(self, data: xr.Dataset, model: Any, *, is_fitted: bool) -> None:
        if data.attrs.get("quantity") == "speed":
            self.notes.append(
                "Only speed is given. Where ice is slow beside the noise, measured speed is too "
                "high and not Gaussian; test vx and vy if you can."
            )
        constant = None if model is None else products.as_constant(model)
        if constant is not None and len(constant) == 1 and constant[0] and "component" in data.dims:
            self.notes.append(
                f"The model {constant[0]:g} was taken as both vx and vy, which is a speed of "
                f"{abs(constant[0]) * 2**0.5:,.4g}. Give the two as --model=VX,VY."
            )
        if "jacobian" in data and not is_fitted:
            self.notes.append(
                "The data hold a Jacobian: --jacobian allows for a fit to these data."
            )

    def of_the_regions(self, scenes: RegionScenes, *, is_partial: bool) -> None:
        """``is_partial`` is whether the check resumed a result that had no regions."""
        if scenes.attrs["comment"]:
            self.notes.append(scenes.attrs["comment"])
        if is_partial:
            text = "The earlier result had no regions, so these rest on the later scenes only."
            self.add(Concern("partial", text, undermines=False))
        counts = scenes.totals[..., 0]
        if (outside := int((counts[..., -1] - counts[..., :-1].sum(axis=-1)).sum())) > 0:
            self.notes.append(
                f"{outside:,} of the {int(counts[..., -1].sum()):,} observations lie in no region. "
                "They count for the whole area, but are not held against any tolerance."
            )
        if {"along", "vx"} <= set(scenes.components):
            self.notes.append(
                "Where the model is at rest, or only one component was observed, there is no "
                "direction of flow, so there the regions are tested in vx and vy."
            )

    def of_the_outcome(self, result: xr.Dataset, audit: Audit) -> None:
        self.add(*audit.concerns())
        scale = np.nan_to_num(Measures.of(audit.measures).scale).max()
        is_weak = "understated" in (null_of(audit.noise).contradicted_by or ()) and 0 < scale < 0.5
        if is_weak and not result["rejected"].all() and "noise" not in self.concerns:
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

    def of_the_sensors(self, sensors: pd.DataFrame | None, units: str) -> None:
        if sensors is not None and (text := agreement.disagreement(sensors, units)):
            self.add(Concern("sensors", text, undermines=False))

    def of_a_copy(self, overall: pd.DataFrame, *, has_sigma: bool) -> None:
        rows = overall[overall["n_obs"] > 0]
        is_tiny = rows["rmse"] <= _COPIED_SPEED * rows["speed"]
        if (is_tiny | (has_sigma & (rows["chi2"] < _COPIED_SIGMA**2))).all():
            text = (
                "The model equals the observations, noise and all, so it seems to be a copy of "
                "them, and nothing was really tested. Check that it is the model's own output, "
                "and not a field that it was given as input."
            )
            self.add(Concern("copy", text, undermines=False))

    def of_the_assumptions(self, regional: Regional | None, *, is_rejected: bool) -> None:
        """Blame an assumption of the readers for a misfit only if it is large enough for that."""
        causes = [
            remark.cause
            for remark in self.assumed
            if remark.cause
            and not (remark.share and regional and regional.exceeds(3 * remark.share))
        ]
        if causes and is_rejected:
            text = f"The misfit may be due to {' or to '.join(causes)}, as the notes explain."
            self.add(Concern("assumed", text, undermines=False))
        self.notes += [remark.text for remark in self.assumed]
