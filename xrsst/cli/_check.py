"""``xrsst check``: test a model against observations, and print the verdict."""

import argparse
import glob
import json
import os
import re
import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import fields
from typing import Any

from xrsst._errors import InputError
from xrsst._lock import locked
from xrsst._store import write
from xrsst.cli._cluster import add_scheduler, running_on
from xrsst.cli._outputs import check_outputs, resumes_in_place
from xrsst.regions.export import save_regions
from xrsst.reporting import terminal
from xrsst.reporting.findings import Findings
from xrsst.workflow import run as workflow
from xrsst.workflow.settings import OPTIONS, READING, SCENES, TEST, Settings, flag

_COMPILING = "xrsst: compiling its kernels, which takes up to a minute; later checks reuse them"


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "check",
        help="test whether residuals hold a spatial pattern",
        description="Test a file of residuals, or observations against a model.",
        epilog="Exit status: 0 if it ran, 2 if anything stopped it, 1 if --fail-on-reject applies.",
    )
    parser.set_defaults(run=run)
    parser.add_argument(
        "observed",
        nargs="+",
        metavar="OBSERVED",
        help="residuals or a velocity product: NetCDF, Zarr, GeoTIFFs, a table, a folder or a URL; "
        "or its-live, for ITS_LIVE's cubes under --mask",
    )
    groups = {name: parser.add_argument_group(name) for name in (READING, SCENES, TEST)}
    for name, option in OPTIONS.items():
        text = option.help.replace("%", "%%")
        groups[option.group].add_argument(flag(name), help=text, **option.parsing)

    add = parser.add_argument_group("output").add_argument
    add(
        "-o",
        "--output",
        metavar="RESULT",
        help="save the result: NetCDF if it ends in .nc, else Zarr",
    )
    add(
        "--resume",
        metavar="RESULT",
        help="add the scenes that RESULT has not seen, and replace it (or write -o)",
    )
    add("--table", metavar="FILE", help="save the regions' table, as .csv or .gpkg")
    add("--calibration", metavar="FILE", help="save what --parameters finds, as -o saves a result")
    add("--report", metavar="HTML", help="write a self-contained page with the figures")
    add(
        "--overwrite",
        action="store_true",
        help="replace the files of -o, --table, --calibration and --report if they exist",
    )
    add("--details", action="store_true", help="also print the bets and the other tests")
    add("--json", action="store_true", help="print one JSON object in place of the text")
    add("--fail-on-reject", action="store_true", help="exit with 1 if any run rejects")
    add_scheduler(parser)


def run(options: argparse.Namespace) -> int:
    target = options.output or options.resume
    in_place = resumes_in_place(options)
    check_outputs(options)
    given = {f.name: getattr(options, f.name) for f in fields(Settings) if f.name != "command"}
    given["model"] = _models(options.model)
    settings = Settings(**given, command=shlex.join(["xrsst", *options.arguments]))
    with (
        locked(target, _say_waiting) if target else nullcontext(),
        running_on(options.scheduler),
        _saying_if_compiling(),
    ):
        checked = workflow.run(settings)
        findings = Findings(checked)
        if target and not (in_place and checked.scenes["new"] == 0):
            write(findings.result, target, overwrite=options.overwrite or in_place)
        if options.table:
            _save_table(findings, options)
        if options.calibration and findings.calibration is not None:
            write(findings.calibration, options.calibration, overwrite=options.overwrite)
        if options.report:
            findings.to_html(options.report, overwrite=options.overwrite)
    if options.json:
        print(json.dumps(findings.to_dict(), allow_nan=False))
    else:
        print(terminal.text(checked, details=options.details))
    return int(options.fail_on_reject and checked.fails)


def _models(given: list[str] | None) -> Any:
    """One model, several files, or runs by name."""
    texts = list(dict.fromkeys(given or ()))
    named = [
        None if os.path.exists(t) or glob.glob(t) else re.fullmatch(r"([^/\\:*?=]+)=(.+)", t)
        for t in texts
    ]
    if not any(named):
        return texts[0] if len(texts) == 1 else texts or None
    runs: dict[str, list[str]] = {}
    for text, match in zip(texts, named, strict=True):
        if match is None:
            raise InputError(
                f"Some runs have a name, but {text} has none. Write --model NAME={text}."
            )
        runs.setdefault(match[1], []).append(match[2])
    return {name: files[0] if len(files) == 1 else files for name, files in runs.items()}


def _save_table(findings: Findings, options: argparse.Namespace) -> None:
    if findings.regions is None:
        raise InputError("--table needs regions, and this check has none. Give --regions.")
    save_regions(findings.regions, options.table, overwrite=options.overwrite)


def _say_waiting() -> None:
    print("xrsst: waiting for another job on the same result", file=sys.stderr, flush=True)


@contextmanager
def _saying_if_compiling() -> Iterator[None]:
    from numba.core import event

    class Once(event.Listener):
        said = False

        def on_start(self, _: object) -> None:
            if not self.said:
                print(_COMPILING, file=sys.stderr, flush=True)
            self.said = True

        def on_end(self, _: object) -> None:
            pass

    with event.install_listener("numba:compile", Once()):
        yield
