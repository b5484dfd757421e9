"""Whether the data contradict the null, and what to tell the user if they do."""

import warnings
from functools import partial

import numpy as np

from xrsst._errors import InputError, ReliabilityWarning
from xrsst._roles import Roles
from xrsst.betting import RULES, Rule
from xrsst.diagnostics.ledger import Ledger
from xrsst.engine import lazy
from xrsst.engine.lazy import Array
from xrsst.engine.noise_measures import Change, Measures
from xrsst.engine.time_factors import SEASON, YEAR
from xrsst.engine.weighing import Weighing
from xrsst.noise._faults import FAULTS, faults
from xrsst.noise._null import NULLS, Concern, Noise, Null, null_of

#: Of tests with sound noise, about this share is doubted by chance, or less.
_BY_CHANCE = 0.03


def about_the_layout(noise: Noise, roles: Roles) -> list[Concern]:
    """What can be said before any value is read."""
    null = null_of(noise)
    if null.weighing(noise).whole_scenes and roles.as_scenes().through_space:
        text = (
            f"Under {null.kind.__name__} noise a step is a whole scene, as its parts depend on "
            "each other. Leave out dim=, or name the dimension that counts scenes."
        )
        return [Concern("layout", text, refuses=True)]
    return null.concerns(noise, roles)


def refuse(concerns: list[Concern]) -> None:
    for concern in concerns:
        if concern.refuses:
            raise InputError(concern.text)


def warn(concerns: list[Concern]) -> None:
    """From the line that called the public function which calls this."""
    for concern in concerns:
        warnings.warn(f"{concern.text} {concern.hint}".strip(), ReliabilityWarning, stacklevel=3)


def reliable(measures: Array, count: Array, noise: Noise) -> Array:
    """For each test. One with no observation has no verdict to doubt."""
    null = null_of(noise)
    if null.contradicted_by is None:
        return np.ones(np.shape(count), bool)
    judge = partial(_doubted, null.flag, null.weighing(noise))
    return (lazy.over_tests(judge, np.ndim(count), (), measures) == 0) | (count == 0)


def beyond_chance(doubted: np.ndarray) -> bool:
    """Whether these tests are doubted more often than sound ones would be."""
    from scipy.special import bdtrc

    few = doubted.size <= 8
    return bool(
        doubted.any() and (few or bdtrc(doubted.sum() - 1, doubted.size, _BY_CHANCE) < 0.01)
    )


def about_the_noise(
    measures: np.ndarray, count: np.ndarray, noise: Noise, roles: Roles, alpha: float
) -> list[Concern]:
    """The faults that the measures show, with the mends that are valid for these data."""
    null, measured = null_of(noise), Measures.of(measures)
    shown = {n: f & (count > 0) for n, f in faults(measured, null, null.weighing(noise)).items()}
    doubted = np.any(list(shown.values()), axis=0)
    if not (doubted.any() and beyond_chance(doubted)):
        return []
    usual = max(flags.sum() for flags in shown.values()) / 4
    told = [name for name, flags in shown.items() if flags.sum() > usual]
    told = ["repeated"] if "repeated" in told else told  # It causes the others.
    sentences = [
        FAULTS[name].text.format(**Measures.of(measures[shown[name]][0])._asdict()) for name in told
    ]
    if told != ["unchecked"]:
        where = f" in {doubted.sum():,} of {doubted.size:,} tests" if doubted.size > 2 else ""
        sentences.append(
            f"That contradicts {null.kind.__name__} noise{where}, and can cause a false alarm"
        )
    sentences += dict.fromkeys(FAULTS[name].mend for name in told if FAULTS[name].mend)
    others = [o for o in NULLS.values() if o is not null]
    valid = [o for o in others if _suits(o, Measures.of(measures[doubted]), roles, alpha)]
    if ready := [f"--noise {o.flag} (noise.{o.kind.__name__})" for o in valid if o.fit is None]:
        sentences.append(f"These data suit {' or '.join(ready)}")
    concerns = [Concern("noise", ". ".join(sentences) + ".")]
    for other in (o for o in valid if o.fit is not None):
        text = (
            f"If stable ground is in view, --noise {other.flag} with --stable OUTLINE "
            f"(noise.{other.kind.__name__}.fit) learns the noise there."
        )
        concerns[0] = concerns[0]._replace(hint=text)
    return concerns


def about_the_record_length(noise: Noise, rule: Rule, scenes: int, alpha: float) -> list[Concern]:
    null = null_of(noise)
    if scenes >= (needed := rule.fewest_steps(alpha)):
        return []
    text = (
        f"Too few scenes: {null.kind.__name__} noise can never reject with {scenes} of them. At "
        f"α = {alpha:g} it takes at least {needed}, so add scenes."
    )
    return [Concern("null", text, undermines=False)]


def about_the_dates(ledger: Ledger, roles: Roles, change: Change) -> list[Concern]:
    """What they cannot show of a season, a trend or an onset."""
    spans = roles.spans() if change.timings or change.onset is not None else None
    if spans is None:
        return []
    times = ledger.label_times() if "time" in ledger.labels else ledger.point_time
    times = spans[0].values.ravel() if times is None else times
    days, lacks = (np.nanmax(times, initial=-np.inf) - np.nanmin(times, initial=np.inf)) / 86400, []
    if change.timings and 0 <= days < YEAR / 86400 / 2:
        what = "a season" if SEASON[0] in change.timings else "a trend"
        lacks.append(
            f"The record spans {days:,.0f} days, which is too short to tell {what} from a constant "
            "error. It takes at least half a year."
        )
    elif SEASON[0] in change.timings and not (np.abs(np.sinc(spans[1].values / YEAR)) > 0.25).any():
        lacks.append("These pairs span most of a year or more, so they show hardly any season.")
    if change.onset is not None and (np.diff(times) < 0).any():
        lacks.append(
            "Some scenes came after later ones, and were bet on in that order. The false-alarm "
            "rate holds, but for the best onset start a new result with the scenes sorted by date."
        )
    return [Concern("dates", " ".join(lacks), undermines=False)] if lacks else []


def _doubted(flag: str, weighing: Weighing, measures: np.ndarray) -> np.ndarray:
    shown = faults(Measures.of(measures), NULLS[flag], weighing)
    return np.any(list(shown.values()), axis=0).astype(np.float64)


def _suits(null: Null, measured: Measures, roles: Roles, alpha: float) -> bool:
    """Whether the same data could be tested under this null, and would not contradict it."""
    if null.fit is not None:
        shown = faults(measured, null, Weighing())
        sound = not any(flags.any() for name, flags in shown.items() if FAULTS[name].universal)
        needed = any(FAULTS[name].shows_alone(measured).any() for name in ("correlated", "striped"))
        return sound and needed and len(roles.places) == 2 and not roles.parameters
    noise = null.kind()
    own = roles.as_scenes(null.weighing(noise).whole_scenes)
    if null.contradicted_by is None:  # Which is what ``check`` falls back on by itself.
        return False
    enough = np.all(measured.scenes >= 1.5 * RULES[null.rule].fewest_steps(alpha))
    sound = not any(flags.any() for flags in faults(measured, null, null.weighing(noise)).values())
    return bool(enough and sound and not about_the_layout(noise, own))
