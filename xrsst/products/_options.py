"""What the user has said about how to read a file."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import xarray as xr

from xrsst._errors import InputError

VALUE_ROLES = ("vx", "vy", "v", "vx_error", "vy_error", "v_error")
ROLES = (*VALUE_ROLES, "x", "y", "time", "time_start", "time_end", "sensor")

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

    def __post_init__(self) -> None:
        if self.date_order not in (None, "dmy", "mdy", "ymd"):
            raise InputError(
                f"date_order= (--date-order) is dmy, mdy or ymd, not {self.date_order!r}."
            )
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal= (--decimal) is '.' or ',', not {self.decimal!r}.")

    def option(self, name: str, example: str) -> str:
        """How to pass an option, in Python and on the command line."""
        value = repr(parse_variables(example) if name == "variables" else example)
        if self.is_model and name in ("variables", "units", "crs"):
            return f"open_velocity(model, {name}={value}) or --model-{name} {example}"
        return f"{name}={value} (--{name.replace('_', '-')} {example})"

    def names(self) -> list[str]:
        """The variables that the user has named."""
        return [name for name in (*self.variables.values(), self.var, self.sigma) if name]


@dataclass(frozen=True)
class Source:
    """One file, or the files of one scene, opened but not yet understood."""

    data: xr.Dataset
    name: str
    scene: str | None = None


def parse_variables(variables: Variables) -> dict[str, str]:
    """Roles and names, from a mapping, from ``"vx=A,vy=B"``, or from the names alone."""
    if variables is None:
        return {}
    if not isinstance(variables, Mapping):
        items = variables.split(",") if isinstance(variables, str) else list(variables)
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
    if unknown := [role for role in parsed if role not in ROLES]:
        raise InputError(
            f"variables= (--variables) has no role {unknown[0]!r}. Write ROLE=NAME, as in "
            f"vx=NAME,vy=NAME; the roles are {listing(ROLES)}."
        )
    return parsed


def fold(name: Hashable) -> str:
    """A name without its letter case, spaces and punctuation."""
    return "".join(letter for letter in str(name).casefold() if letter.isalnum())


def find(names: Iterable[Hashable], *wanted: str) -> str | None:
    """The first of the wanted names that is present, in any spelling."""
    present = [str(name) for name in names]
    for name in wanted:
        if name in present:
            return name
        for other in present:
            if fold(other) == fold(name):
                return other
    return None


def named(source: Source, name: str) -> str:
    """A variable that the user has named, which must exist."""
    found = find(source.data.variables, name)
    if found is None:
        raise InputError(
            f"{source.name} has no variable {name!r}. It has {listing(source.data.variables)}."
        )
    return found


def listing(names: Iterable[Hashable], most: int = 24) -> str:
    words = [str(name) for name in names]
    more = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + more if words else "none"
