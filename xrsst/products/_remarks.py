"""What reading has to tell: as warnings, or gathered for the caveats and notes of a check."""

import json
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from xrsst._errors import ReliabilityWarning, sentence

ATTRIBUTE = "remarks"
#: The topic of the doubt about gaps that are stored as zeros.
ZEROS = "zeros"
#: The topic of the remark that says why a series has no dates.
UNDATED = "undated steps"


class Remark(NamedTuple):
    topic: str
    text: str
    #: Whether the file itself looks wrong, whatever the verdict.
    is_doubt: bool = False
    #: For an assumption that could make a true model look wrong: what to blame, in a few words.
    cause: str = ""
    #: If it is known, the share of the speed that is at stake.
    share: float | None = None
    #: Whether only a check tells it: it was a warning once already, or is not worth one.
    is_quiet: bool = False


_GATHERED: ContextVar[list[Remark] | None] = ContextVar("remarks", default=None)


def tell(*remarks: Remark) -> None:
    """Outside `gathered`, doubts and weighty assumptions are warnings, and the rest is dropped."""
    found = _GATHERED.get()
    for remark in remarks:
        if found is not None:
            found += [] if remark in found else [remark]
        elif (remark.is_doubt or remark.cause) and not remark.is_quiet:
            category = UserWarning if remark.is_doubt else ReliabilityWarning
            warnings.warn(remark.text, category, stacklevel=2)


def doubt(topic: str, text: str) -> None:
    tell(Remark(topic, sentence(text), is_doubt=True))


def note(
    topic: str, text: str, *, cause: str = "", share: float | None = None, is_quiet: bool = False
) -> None:
    tell(Remark(topic, sentence(text), cause=cause, share=share, is_quiet=is_quiet))


@contextmanager
def gathered() -> Iterator[list[Remark]]:
    found: list[Remark] = []
    token = _GATHERED.set(found)
    try:
        yield found
    finally:
        _GATHERED.reset(token)


def one_for_each_topic(remarks: Iterable[Remark]) -> list[Remark]:
    """A folder of like files gives the same remark many times, with other names in it."""
    first: dict[str, Remark] = {}
    for remark in remarks:
        first.setdefault(remark.topic, remark)
    return list(first.values())


def as_attribute(remarks: list[Remark]) -> dict[str, str]:
    """Remarks as an attribute, by which a Dataset opened earlier brings them to a check."""
    return {ATTRIBUTE: json.dumps(remarks, ensure_ascii=False)} if remarks else {}


def for_later(remarks: Iterable[Remark]) -> dict[str, str]:
    """`as_attribute` for remarks already told, but for zeros, which the user may yet mask."""
    return as_attribute([each._replace(is_quiet=True) for each in remarks if each.topic != ZEROS])


def from_attribute(attrs: dict) -> list[Remark]:
    try:
        return [Remark(*fields[:6]) for fields in json.loads(attrs.get(ATTRIBUTE, "[]"))]
    except (ValueError, TypeError, LookupError):
        return []  # Someone else's remarks.
