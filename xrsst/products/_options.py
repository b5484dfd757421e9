"""What the user has said about how to read a file."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import xarray as xr

from xrsst._errors import InputError

VALUE_ROLES = ("vx", "vy", "v", "vx_error", "vy_error", "v_error")
_ROLES = (*VALUE_ROLES, "east", "north", "x", "y", "time", "time_start", "time_end", "sensor")
DATE_KINDS = ("instants", "pairs", "means", "years", "months")
#: For a model's metres or year: whatever the observations' are, so that nothing is converted.
SAME = "same"
#: The dimension of several runs.
MODEL = "model"

Variables = Mapping[str, str] | Sequence[str] | str | None


@dataclass(frozen=True)
class ReadOptions:
    """The options of one read. ``var`` asks for one variable of any kind, read as ``v``."""

    variables: Mapping[str, str] = field(default_factory=dict)
    units: str | None = None
    crs: Any = None
    chunks: Any = "auto"
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    is_model: bool = False
    var: str | None = None
    sigma: str | None = None
    needs_errors: bool = True
    metres: str | None = None
    year_days: float | str | None = None
    dates: str | None = None
    time: Any = None
    #: The CRS in which to place the data, whatever their own.
    frame: dict[str, Any] | None = None
    #: The file's dimension of runs, which becomes `MODEL`; and how many runs are read side by side.
    members: Hashable | None = None
    runs: int = field(default=1, compare=False)
    #: Whether the values are for one pass, which looks them over itself and counts those that lack
    #: an error; whether that pass has a mask; and whether it needs a stack in order of time.
    one_pass: bool = False
    masked: bool = False
    in_order: bool = True

    def __post_init__(self) -> None:
        if self.metres not in (None, "map", "ground", SAME):
            raise InputError(
                f"The metres are map, ground or {SAME}, not {self.metres!r}, as in "
                f"{self.option('metres', 'map')}."
            )
        if self.dates not in (None, *DATE_KINDS):
            raise InputError(
                f"The dates are one of {listing(DATE_KINDS)}, not {self.dates!r}, as in "
                f"{self.option('dates', 'means')}."
            )
        if self.year_days not in (None, SAME) and not _is_year(self.year_days):
            raise InputError(
                f"A year has 360 to 366 days, not {self.year_days!r}, as in "
                f"{self.option('year_days', '365')}."
            )
        if self.date_order not in (None, "dmy", "mdy", "ymd"):
            raise InputError(
                f"date_order= (--date-order) is dmy, mdy or ymd, not {self.date_order!r}."
            )
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal= (--decimal) is '.' or ',', not {self.decimal!r}.")

    def option(self, name: str, example: str) -> str:
        """How to pass an option, in Python and on the command line."""
        value = repr(parse_variables(example) if name == "variables" else example)
        flag = name.replace("_", "-")
        if self.is_model and name not in ("date_order", "decimal", "encoding"):
            return f"open_velocity(model, {name}={value}) or --model-{flag} {example}"
        return f"{name}={value} (--{flag} {example})"

    def names(self) -> list[str]:
        """The variables that the user has named."""
        return [name for name in (*self.variables.values(), self.var, self.sigma) if name]


def _is_year(days: Any) -> bool:
    try:
        return 360 <= float(days) <= 366
    except (TypeError, ValueError):
        return False


@dataclass(frozen=True)
class Source:
    """One file, or the files of one scene, opened but not yet understood."""

    data: xr.Dataset
    name: str
    scene: str | None = None
    #: The path of its first file, which is empty for data in memory.
    path: str = ""


def parse_variables(variables: Variables) -> dict[str, str]:
    """Roles and names, from a mapping, from ``"vx=A,vy=B"``, or from the names alone."""
    if variables is None:
        return {}
    if not isinstance(variables, Mapping):
        # A heading may hold commas, so among roles only a comma before the next role divides.
        comma = r",(?=\s*\w+\s*=)" if "=" in variables else ","
        items = re.split(comma, variables) if isinstance(variables, str) else list(variables)
        if all("=" in item for item in items):
            variables = dict(item.split("=", 1) for item in items)
        elif len(items) in (1, 2, 4) and not any("=" in item for item in items):
            roles = ("v",) if len(items) == 1 else ("vx", "vy", "vx_error", "vy_error")
            variables = dict(zip(roles, items, strict=False))
        else:
            raise InputError(
                f"variables= (--variables) cannot be {variables!r}. Write vx=NAME,vy=NAME."
            )
    parsed = {role.strip(): name.strip() for role, name in variables.items()}
    if unknown := [role for role in parsed if role not in _ROLES]:
        raise InputError(
            f"variables= (--variables) has no role {unknown[0]!r}. Write ROLE=NAME, as in "
            f"vx=NAME,vy=NAME; the roles are {listing(_ROLES)}."
        )
    return parsed


@lru_cache(maxsize=4096)
def fold(name: Hashable) -> str:
    """A name without its letter case, spaces and punctuation."""
    return "".join(letter for letter in str(name).casefold() if letter.isalnum())


def find(names: Iterable[Hashable], *wanted: str) -> str | None:
    """The first of the wanted names that is present, in any spelling."""
    present = [str(name) for name in names]
    folded = {fold(other): other for other in reversed(present)}
    for name in wanted:
        if name in present:
            return name
        if fold(name) in folded:
            return folded[fold(name)]
    return None


def named(source: Source, name: str) -> str:
    """A variable that the user has named, which must exist."""
    found = find(source.data.variables, name)
    if found is None:
        raise InputError(
            f"{source.name} has no variable {name!r}. It has {listing(source.data.variables)}."
        )
    return found


def stated(array: xr.Variable | xr.DataArray | xr.Dataset) -> dict[Any, Any]:
    """Its attributes, with those that xarray's decoding has moved to the encoding."""
    return {**array.encoding, **array.attrs}


def as_word(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def only_choice(choices: list[dict[str, str]], name: str, reading: ReadOptions) -> dict[str, str]:
    """The variable for each role, provided that the file holds no more than one velocity."""
    if len(choices) > 1:
        words = [",".join(f"{k}={v}" for k, v in roles.items()) for roles in choices]
        raise InputError(
            f"{name} holds several velocities: {' or '.join(words)}. "
            f"Choose one, as in {reading.option('variables', words[0])}."
        )
    return choices[0] if choices else {}


def listing(names: Iterable[Hashable], most: int = 24) -> str:
    words = [str(name) for name in names]
    more = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + more if words else "none"
