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
from xrsst.noise._null import NULLS
from xrsst.regions.export import save_regions
from xrsst.reporting.findings import Findings
from xrsst.workflow import run as workflow
from xrsst.workflow.choices import BANKS
from xrsst.workflow.settings import Settings

_COMPILING = "xrsst: compiling its kernels, which takes up to a minute; later checks reuse them"
#: The options that say how to read the files: each one's placeholder and help.
_READING = {
    "var": ("NAME", "the residual, or with --model the variable to compare in both files"),
    "sigma": ("NAME|NUMBER", "the noise level (default: the product's errors, or 'sigma')"),
    "mask": ("FILE", "test only inside this outline or mask"),
    "units": ("UNITS", "of the observations, if their files do not say, such as m/day"),
    "variables": ("vx=NAME,...", "which variables hold vx, vy, v, their errors, x, y or time"),
    "crs": ("CRS", "of the observations, if their files do not say, such as EPSG:3413"),
    "model_units": ("UNITS", "as --units, for the model"),
    "model_variables": ("vx=NAME,...", "as --variables, for the model"),
    "model_crs": ("CRS", "as --crs, for the model"),
    "metres": ("map|ground", "whether the observations' distances are the map's or the ground's"),
    "year_days": ("N", "the length of the observations' year, such as 365"),
    "dates": ("KIND", "what the observations' dates mean: instants, pairs, means, years or months"),
    "model_metres": ("map|ground|same", "as --metres, for the model; same converts nothing"),
    "model_year_days": ("N|same", "as --year-days, for the model"),
    "model_dates": ("KIND", "as --dates, for the model"),
    "model_time": (
        "WHEN",
        "the model's period or day: 2016, 2015/2018, 2016-07-01, first, last, mean",
    ),
    "date_order": ("ORDER", "dmy or mdy, for CSV dates such as 01/02/2024"),
    "decimal": ("MARK", "the decimal mark of a CSV file, if it is ambiguous"),
    "encoding": ("NAME", "the text encoding of a CSV file, if it is ambiguous"),
}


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
        help="residuals or a velocity product: NetCDF, Zarr, GeoTIFFs, a table, a folder or a URL",
    )
    reading = parser.add_argument_group("reading the data")
    reading.add_argument(
        "--model",
        action="append",
        metavar="[NAME=]FILE",
        help="the model's output, on any grid or mesh; or a number, such as 0 for stable ground. "
        "Give it several times, or as a glob, to rank several runs",
    )
    for name, (placeholder, text) in _READING.items():
        reading.add_argument(f"--{name.replace('_', '-')}", metavar=placeholder, help=text)

    add = parser.add_argument_group("choosing scenes").add_argument
    add("--start", metavar="DATE", help="only scenes that begin on or after this date")
    add("--end", metavar="DATE", help="only scenes that end by this date, month or year")
    add("--min-days", type=float, metavar="N", help="only pairs of at least this length")
    add("--max-days", type=float, metavar="N", help="only pairs of at most this length")

    add = parser.add_argument_group("the test").add_argument
    add(
        "--bank",
        metavar="NAME[+NAME]",
        help=f"the patterns to bet on: {', '.join(BANKS)}, or a sum (default: smooth)",
    )
    add("--noise", choices=NULLS, help="the null (default: gaussian, or correlated with --stable)")
    add("--stable", metavar="FILE", help="an outline or mask of stable ground, to fit the noise on")
    add(
        "--regions",
        metavar="FILE:COLUMN|SIZE",
        help="outlines with the column of their names, or the side of tiles (default: some tens)",
    )
    add(
        "--tolerance",
        metavar="T",
        help="the bias that does not matter, as 10, 10%% or 20+10%% of the modelled speed; the "
        "verdict is then about the regions",
    )
    add(
        "--weights",
        choices=["relative"],
        help="rank runs by their relative error, so slow ice counts",
    )
    add(
        "--onset",
        action="store_true",
        help="look for an error that began at some date, and say when",
    )
    add("--alpha", type=float, metavar="A", help="the false-alarm rate (default: 0.05)")
    add(
        "--jacobian", action="store_true", help="allow for a fit to these data, by their 'jacobian'"
    )
    add(
        "--penalty",
        metavar="NAME|FILE",
        help="the matrix of that fit's quadratic penalty: a variable, or a .npy, .npz or .mtx file",
    )
    add(
        "--theta",
        metavar="NAME|FILE",
        help="the fitted parameters, so that the model may be refitted before --resume; with "
        "--penalty, less their prior mean",
    )
    add(
        "--keep-all", action="store_true", help="keep scenes that share an image or overlap in time"
    )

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
    add("--report", metavar="HTML", help="write a self-contained page with the figures")
    add(
        "--overwrite",
        action="store_true",
        help="replace the files of -o, --table and --report if they exist",
    )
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
        if options.report:
            findings.to_html(options.report, overwrite=options.overwrite)
    print(json.dumps(findings.to_dict(), allow_nan=False) if options.json else findings)
    # Without a tolerance, E's crossing fails a job even if the verdict is in doubt.
    crossed = checked.crossed and not (checked.regional and checked.regional.decides)
    return int(options.fail_on_reject and (crossed or findings.verdict == "rejected"))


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
