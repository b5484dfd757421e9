"""What a result records of its check, and how a later check takes that up."""

import json
import os
from dataclasses import dataclass, field, replace
from typing import Any

import xarray as xr

from xrsst import remote
from xrsst._errors import InputError
from xrsst._store import open_store
from xrsst.diagnostics import old_formats
from xrsst.diagnostics.stored import check_result, storable
from xrsst.regions import table as tables
from xrsst.workflow.caveats import Caveats
from xrsst.workflow.identity import IN_MEMORY, Identity, as_text, identity, pieces, plain
from xrsst.workflow.settings import FIXED, FIXED_ONCE_GIVEN, OPTIONS, READING, Settings, flag

#: The attribute by which a result says that it is of the best of several runs.
BEST = "best_run"
_RECORDED = [name for name, option in OPTIONS.items() if option.on_resume]


@dataclass(frozen=True)
class Earlier:
    """The result that is resumed, and apart from it its table of regions. A new check has none."""

    result: xr.Dataset | None = None
    table: xr.Dataset | None = None
    attrs: dict[str, Any] = field(default_factory=dict)


def restore(settings: Settings, caveats: Caveats) -> tuple[Settings, Earlier]:
    """Open any result to be resumed, and complete the settings from it."""
    if settings.resume is None:
        return settings, Earlier()
    saved = old_formats.result_for_check(_opened(settings.resume))
    if BEST in saved.attrs:
        raise InputError(
            f"This result is of {saved.attrs[BEST]}, the best of several runs, and cannot be "
            "resumed. Rank the runs afresh, or start a result with that run alone."
        )
    caveats.of_the_result(saved)
    return _completed(settings, saved, caveats), Earlier(*tables.taken_out(saved), saved.attrs)


def recorded(settings: Settings) -> dict[str, str]:
    """Return the attributes that hold each given option, and the names of all that could be."""
    options = {name: getattr(settings, name) for name in _RECORDED}
    given = {name: identity(name, value) for name, value in options.items() if value is not None}
    given |= {"keep_all": Identity("True", "")} if settings.keep_all else {}
    return {"inputs": json.dumps(given), "inputs_known": " ".join(_RECORDED)}


def shown(settings: Settings) -> dict[str, str]:
    """Return what it takes to repeat a check, as text."""
    observed = settings.observed
    given = {
        name: getattr(settings, name)
        for name in (*_RECORDED, "stable", "penalty", "weights", "parameters")
    }
    return {
        "command": settings.command,
        "observed": ", ".join(
            map(as_text, observed if isinstance(observed, list | tuple) else [observed])
        ),
        **{name: as_text(value) for name, value in given.items() if value is not None},
    }


def _opened(resume: object) -> xr.Dataset:
    if not isinstance(resume, str | os.PathLike):
        return check_result(resume, "resume=").compute()
    try:
        stored = open_store(remote.as_path(resume))
    except InputError as error:
        raise InputError(f"{error} To start a new result, use -o in place of --resume.") from error
    with stored:
        return storable(check_result(stored.compute(scheduler="synchronous"), f"--resume {resume}"))


def _completed(settings: Settings, saved: xr.Dataset, caveats: Caveats) -> Settings:
    """Take the options that are left out from the result, and refuse what would change its test."""
    attrs = saved.attrs
    before = {name: Identity(*old) for name, old in json.loads(attrs.get("inputs", "{}")).items()}
    known = attrs.get("inputs_known", "").split()
    taken: dict[str, Any] = {
        name: _read_back(name, before[name].text)
        for name in _RECORDED
        if name in before and getattr(settings, name) is None
    }
    was_fitted = bool(attrs["fitted_parameters"])
    settings = replace(
        settings,
        **taken,
        alpha=attrs["alpha"] if settings.alpha is None else settings.alpha,
        jacobian=was_fitted if settings.jacobian is False else settings.jacobian,
        onset=settings.onset or "onset_step" in saved,
        keep_all=settings.keep_all or "keep_all" in before,
    )
    changed = [
        flag(name)
        for name in _RECORDED
        if name in known and _has_changed(name, getattr(settings, name), before.get(name))
    ]
    # Releases that did not record how to convert velocities did not convert them.
    unknown = [name for name in _RECORDED if OPTIONS[name].group == READING and name not in known]
    unknown = [name for name in unknown if not name.endswith(old_formats.MEASURES)]
    caveats.of_the_options(changed, list(map(flag, unknown)))
    return settings


def _read_back(name: str, text: str) -> str | list[str]:
    if text == IN_MEMORY:
        raise InputError(
            f"Cannot resume without {name}=: the result's was {IN_MEMORY}, which it does not "
            "store. Pass the same one again, in Python."
        )
    files = pieces(text)
    return files if name == "model" and len(files) > 1 else text


def _has_changed(name: str, given: Any, old: Identity | None) -> bool:
    """Tell whether an option's files have changed in place. Refuse another option altogether."""
    rule = OPTIONS[name].on_resume
    if given is None or not (rule == FIXED or (rule == FIXED_ONCE_GIVEN and old is not None)):
        return False
    old = old or Identity("none", "")
    new = identity(name, given)
    if new.text == plain(name, old.text):
        return not new.holds(old)
    if not (old.content and new.holds(old)):
        raise InputError(
            f"Cannot resume with a different {flag(name)}: the result has {old.text}, and this "
            f"call {new.text}. Leave it out to use the result's, or start a new result."
        )
    return False
