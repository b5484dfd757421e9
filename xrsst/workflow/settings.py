"""The settings of one check, and how a resumed check takes them from its result."""

import hashlib
import json
import os
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xrsst._errors import InputError
from xrsst.products import parse_variables

#: A result that does not know these was made before models were converted, and goes on so.
_UNCONVERTED = {"model_metres": "same", "model_year_days": "same"}
#: How the model and the observations measure velocity and time. Early results record none.
_OF_MODEL, _MEASURES = (
    (*_UNCONVERTED, "model_dates", "model_time"),
    ("metres", "year_days", "dates"),
)
#: What is tested: a resumed check must keep these as they were, given or not.
_TESTED = (
    "model",
    "mask",
    "var",
    "sigma",
    "model_units",
    "model_variables",
    "model_crs",
    *_OF_MODEL,
)
#: How the observations are read. A later file may need one that the earlier ones did not.
_MEANING = ("units", "variables", "crs", *_MEASURES)
#: How a table is written down, which may differ from file to file.
_SPELLING = ("date_order", "decimal", "encoding")
#: The keywords of ``products.load``.
READING = (*_TESTED, *_MEANING, *_SPELLING)
#: Which scenes to take. A later check may choose others.
_CHOOSING = ("start", "end", "min_days", "max_days")
_RECORDED = (*READING, "regions", "tolerance", *_CHOOSING)
#: A result of format 1 recorded only these.
_FORMAT_1 = ("model", "mask", "var", "sigma")
_FILES = ("model", "mask", "regions", "tolerance")
_NUMBERS = ("model", "sigma", "regions", "tolerance", "year_days", "model_year_days")
_IN_MEMORY = "an object in memory"
_LARGEST_HASHED = 2**28


class Resumed(NamedTuple):
    settings: "Settings"
    #: The flags whose files have changed in place, and those of which the result says nothing.
    changed: list[str]
    unknown: list[str]


@dataclass(frozen=True)
class Settings:
    """The arguments of ``check``. None stands for the resumed result's choice, or the default."""

    observed: Any
    model: Any = None
    mask: Any = None
    stable: Any = None
    var: str | None = None
    sigma: float | str | None = None
    units: str | None = None
    variables: Any = None
    crs: Any = None
    model_units: str | None = None
    model_variables: Any = None
    model_crs: Any = None
    metres: str | None = None
    year_days: float | str | None = None
    dates: str | None = None
    model_metres: str | None = None
    model_year_days: float | str | None = None
    model_dates: str | None = None
    model_time: Any = None
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    regions: Any = None
    tolerance: Any = None
    weights: Any = None
    bank: Any = None
    noise: Any = None
    alpha: float | None = None
    onset: bool = False
    start: Any = None
    end: Any = None
    min_days: float | None = None
    max_days: float | None = None
    jacobian: Any = False
    penalty: Any = None
    theta: Any = None
    keep_all: bool = False
    resume: Any = None
    #: The command line, if there was one.
    command: str = ""

    @property
    def reading(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in READING}

    @property
    def _options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _RECORDED}

    def recorded(self) -> dict[str, str]:
        """As attributes: each given option's value and any file's hash, and which are known."""
        given = {name: _record(name, v) for name, v in self._options.items() if v is not None}
        given |= {"keep_all": ["True", ""]} if self.keep_all else {}
        return {"inputs": json.dumps(given), "inputs_known": " ".join(_RECORDED)}

    def shown(self) -> dict[str, str]:
        several = isinstance(self.observed, list | tuple)
        given = {**self._options, "stable": self.stable, "penalty": self.penalty}
        given["weights"] = self.weights
        return {
            "command": self.command,
            "observed": ", ".join(map(_text, self.observed if several else [self.observed])),
            **{name: _text(value) for name, value in given.items() if value is not None},
        }

    def resumed(self, saved: xr.Dataset) -> Resumed:
        """Completed from the result's own. What would change its meaning is refused."""
        attrs = saved.attrs
        before = json.loads(attrs.get("inputs", "{}"))
        known = attrs.get("inputs_known", " ".join(_FORMAT_1) * ("inputs" in attrs)).split()
        taken: dict[str, Any] = {}
        changed = []
        for name, given in self._options.items():
            old, old_hash = before.get(name, ("none", ""))
            if given is None and name in before:
                if old == _IN_MEMORY:
                    raise InputError(
                        f"Cannot resume without {name}=: the result's was {_IN_MEMORY}, which it "
                        "does not store. Pass the same one again, in Python."
                    )
                parts = old.split(",") if name == "model" and not os.path.exists(old) else [""]
                given = taken[name] = parts if all(map(os.path.exists, parts)) else old
            if given is None and name in _UNCONVERTED and name not in known and _is_early(attrs):
                taken[name] = _UNCONVERTED[name]
            free = name in (*_SPELLING, *_CHOOSING) or (name in _MEANING and name not in before)
            if given is None or name not in known or free:
                continue
            new, new_hash = _record(name, given)
            if new == old and new_hash != old_hash:
                changed.append(_flag(name))
            elif new != old and not (new_hash and new_hash == old_hash):
                raise InputError(
                    f"Cannot resume with a different {_flag(name)}: the result has {old}, and this "
                    f"call {new}. Leave it out to use the result's, or start a new result."
                )
        settings = replace(
            self,
            **taken,
            alpha=attrs["alpha"] if self.alpha is None else self.alpha,
            jacobian=bool(attrs["fitted_parameters"]) if self.jacobian is False else self.jacobian,
            onset=self.onset or "onset_step" in saved,
            keep_all=self.keep_all or "keep_all" in before,
        )
        unknown = [name for name in READING if name not in (*known, *_OF_MODEL, *_MEASURES)]
        return Resumed(settings, changed, list(map(_flag, unknown)))


def _is_early(attrs: dict[str, Any]) -> bool:
    """Without recorded inputs, a result of today's format comes from ``eprocess``, at any time."""
    return "inputs" in attrs or int(attrs.get("xrsst_format", 1)) == 1


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _text(value: Any) -> str:
    if isinstance(value, str | os.PathLike):
        return os.fsdecode(value)
    if isinstance(value, dict):
        return ",".join(f"{role}={_text(name)}" for role, name in value.items())
    if isinstance(value, list | tuple) and _IN_MEMORY not in map(_text, value):
        return ",".join(map(_text, value))
    if hasattr(value, "to_string") and hasattr(value, "to_wkt") and not hasattr(value, "geometry"):
        return str(value.to_string())  # A CRS.
    return (
        str(value)
        if isinstance(value, int | float | np.number | np.datetime64 | date)
        else _IN_MEMORY
    )


def _record(name: str, value: Any) -> list[str]:
    """Text that reads back as the option, with any path absolute; and a hash of the content."""
    if name.endswith("variables"):
        return [_text(dict(sorted(parse_variables(value).items()))), ""]
    is_period = name == "model_time" and isinstance(value, list | tuple)
    text = "/".join(map(str, value)) if is_period else _text(value)
    if name in _FILES and text == _IN_MEMORY:
        return [text, _hash_of(value)]
    file, colon, part = (text, "", "") if os.path.exists(text) else text.rpartition(":")
    if name in _FILES and file and (path := Path(file)).exists():
        small = path.is_file() and path.stat().st_size <= _LARGEST_HASHED
        return [f"{path.resolve()}{colon}{part}", _hash(path.read_bytes()) if small else ""]
    try:
        return [
            repr(float(text)) if name in _NUMBERS else text,
            "",
        ]
    except ValueError:
        return [text, ""]


def _hash_of(value: Any) -> str:
    """Of values that are at hand. Lazy ones are not read for this."""
    if hasattr(value, "geom_type") and not isinstance(value, xr.Dataset):
        shapes = value.geometry if hasattr(value, "geometry") else [value]
        return _hash(b"".join(shape.wkb for shape in shapes if shape is not None))
    arrays = list(value.data_vars.values()) if isinstance(value, xr.Dataset) else [value]
    at_hand = all(
        isinstance(array, np.ndarray | xr.DataArray)
        and array.dtype.kind != "O"
        and not getattr(array, "chunks", None)
        and array.nbytes <= _LARGEST_HASHED
        for array in arrays
    )
    return _hash(b"".join(np.asarray(array).tobytes() for array in arrays)) if at_hand else ""


def _hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
