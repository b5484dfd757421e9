"""What each noise model declares, and the registry through which everything else asks."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from xrsst._errors import InputError
from xrsst._roles import Roles
from xrsst.betting import RULES, Rule
from xrsst.engine.weighing import Weighing


class Noise:
    """The base of the classes in :mod:`xrsst.noise`, which say what "only noise" means.

    It is there for type annotations and ``isinstance``, and is not meant to be subclassed.
    """


class Concern(NamedTuple):
    """Something that speaks against using a noise model here, in words for the user."""

    topic: str
    text: str
    #: Whether the test must not run at all.
    refuses: bool = False
    #: Whether a rejection may be false because of it.
    undermines: bool = True
    #: A further way out, for those who have the means.
    hint: str = ""


@dataclass(frozen=True)
class Null:
    """The facts about one class of noise model. Each function takes an instance of it."""

    kind: type[Noise]
    #: Its name after ``--noise``.
    flag: str
    #: The name of its betting rule, and how it weighs a scene's sums before the bets.
    rule: str = "mixture"
    weighing: Callable[[Any], Weighing] = lambda _: Weighing()
    #: Whether the size of σ matters to it.
    needs_sigma: bool = True
    #: The faults of the noise that contradict it, beside those that contradict every checked null.
    #: None if it assumes nothing that those checks could contradict.
    contradicted_by: tuple[str, ...] | None = ()
    #: How much variance it allows between scenes: a key of ``_faults.ALLOWANCES``.
    allowance: str = "independent"
    concerns: Callable[[Any, Roles], list[Concern]] = lambda *_: []
    #: What a result records beside its name; two nulls are the same if these are equal.
    parameters: Callable[[Any], dict[str, Any]] = lambda _: {}
    #: For one that is learnt from stable ground: how, and how it is read back from a result.
    fit: Callable[[Any], Noise] | None = None
    from_result: Callable[[Any], Noise] | None = None


#: By flag.
NULLS: dict[str, Null] = {}


def register(null: Null) -> None:
    NULLS[null.flag] = null


def null_of(noise: object) -> Null:
    for null in NULLS.values():
        if isinstance(noise, null.kind):
            return null
    raise InputError(f"noise must come from xrsst.noise, as in noise.Gaussian(), not {noise!r}.")


def needs_sigma(noise: Noise) -> bool:
    """Tell whether a call must give σ. Only a rule that learns the scale can tell that it lacks."""
    return not RULES[null_of(noise).rule].replays


def rule_of(null: Null, *, onset: bool) -> Rule:
    rule = RULES[null.rule]
    return RULES[f"{null.rule} with onsets"] if onset and rule.onset is None else rule


def recorded(noise: Noise) -> str:
    """The JSON by which a result knows its noise model."""
    return json.dumps({"name": type(noise).__name__, **null_of(noise).parameters(noise)})


def recorded_null(record: str) -> Null:
    name = json.loads(record)["name"]
    for null in NULLS.values():
        if null.kind.__name__ == name:
            return null
    raise InputError(f"This result has the noise model {name}, which is unknown. Upgrade xrsst.")
