"""The outputs of ``xrsst check``: whether each can be written without the loss of an input."""

import argparse
import json
import os
from contextlib import suppress
from pathlib import Path

from xrsst import remote
from xrsst._errors import InputError, require
from xrsst._store import check_target, open_store
from xrsst.products.files.paths import files_behind
from xrsst.regions.export import check_name

#: The options that may name files to read, and those that name files to write.
_INPUTS = (
    *("observed", "model", "mask", "stable", "regions", "catalog"),
    *("penalty", "theta", "parameters"),
)
_OUTPUTS = ("output", "table", "calibration", "report")


def resumes_in_place(options: argparse.Namespace) -> bool:
    """Return whether the new result takes the place of the one that is resumed."""
    if not options.resume:
        return False
    return Path(options.output or options.resume).resolve() == Path(options.resume).resolve()


def check_outputs(options: argparse.Namespace) -> None:
    """Refuse any output that would replace an input or could not be written, before the work."""
    outputs = {name: path for name in _OUTPUTS if (path := getattr(options, name))}
    in_place = resumes_in_place(options)
    if in_place:
        outputs = {"output": options.resume} | outputs
    for path in filter(remote.is_url, outputs.values()):
        raise InputError(
            f"{remote.shown(path)} cannot be written, as it is a URL. Name a file on this "
            "machine; for a result that is resumed from a URL, with -o."
        )
    taken = _files_read(options) if outputs else []
    if options.resume and not in_place:
        taken.append(options.resume)
    for name, path in outputs.items():
        for other in taken:
            if _lies_in(path, other) or _lies_in(other, path):
                raise InputError(
                    f"{path} cannot be written, because {other} is already an input or an output. "
                    "Choose another name."
                )
        check_target(path, overwrite=options.overwrite or (in_place and name == "output"))
        taken.append(path)
    if options.calibration and not options.parameters:
        raise InputError("--calibration saves what --parameters finds. Give that too.")
    if options.table:
        check_name(options.table)
    if options.report:
        require("matplotlib", "plot")


def _files_read(options: argparse.Namespace) -> list[str]:
    texts = _recorded_inputs(options.resume)
    for name in _INPUTS:
        given = getattr(options, name) or []
        texts += [given] if isinstance(given, str) else given
    # A run may be given as NAME=FILE.
    texts += [text.partition("=")[2] for text in texts]
    return [file for text in texts if text for file in files_behind(text)]


def _recorded_inputs(result: str | None) -> list[str]:
    """Return the inputs that a resumed check takes from its result."""
    recorded = {}
    if result and os.path.exists(result):
        # The check itself says what is wrong with a result.
        with suppress(ValueError), open_store(result) as saved:
            recorded = json.loads(saved.attrs.get("inputs", "{}"))
    texts = [recorded[name][0] for name in _INPUTS if name in recorded]
    return texts + [part for text in texts for part in text.split(",")]


def _lies_in(path: str, other: str) -> bool:
    """Return whether a path is the other one under any name, or lies in it as in a Zarr store."""
    inner = Path(path).resolve()
    if not os.path.exists(other):
        return inner.is_relative_to(Path(other).resolve())
    places = (inner, *inner.parents)
    return any(place.exists() and place.samefile(other) for place in places)
