"""The options of a check. Each is declared once, with its flag, its help and how it is resumed."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

from xrsst import banks
from xrsst._errors import InputError
from xrsst.noise._null import NULLS

BANKS: dict[str, Callable[[], banks.Bank]] = {
    "smooth": banks.smooth,
    "paper": banks.fourier_polynomial,
    "localised": banks.localised,
    "seasonal": banks.seasonal,
    "trend": banks.trend,
}
GROUPINGS = ("sensor", "pair-length", "month", "year")

#: The groups of options. Those of the first are the keywords of ``products.load``.
READING, SCENES, TEST = "reading the data", "choosing scenes", "the test"
#: The rules for resuming. Under each, an option that is left out is taken from the result. It must
#: stay as it was, given or not; or stay as it was once it has been given; or it may change.
FIXED, FIXED_ONCE_GIVEN, FREE = "fixed", "fixed once given", "free"


class Option(NamedTuple):
    group: str
    help: str
    #: Its rule for resuming, or None if a result does not record it among its inputs.
    on_resume: str | None
    #: Whether it may name files, whose content a result then knows again.
    names_files: bool
    #: Further keywords for ``argparse``.
    parsing: dict[str, Any]


def _option(
    group: str,
    placeholder: str | None,
    text: str,
    on_resume: str | None = None,
    *,
    names_files: bool = False,
    **parsing: Any,
) -> Any:
    parsing |= {"metavar": placeholder} if placeholder else {}
    option = Option(group, text, on_resume, names_files, parsing)
    return field(default=None, metadata={"option": option})


def _switch(group: str, text: str) -> Any:
    option = Option(group, text, None, False, {"action": "store_true"})
    return field(default=False, metadata={"option": option})


@dataclass(frozen=True)
class Settings:
    """The arguments of ``check``. None stands for the resumed result's choice, or the default."""

    observed: Any
    model: Any = _option(
        READING,
        "[NAME=]FILE",
        "the model's output, on any grid or mesh; or a number, such as 0 for stable ground. Give "
        "it several times, or as a glob, to rank several runs",
        FIXED,
        names_files=True,
        action="append",
    )
    var: str | None = _option(
        READING,
        "NAME",
        "the residual, or with --model the variable to compare in both files",
        FIXED,
    )
    sigma: float | str | None = _option(
        READING, "NAME|NUMBER", "the noise level (default: the product's errors, or 'sigma')", FIXED
    )
    mask: Any = _option(
        READING, "FILE", "test only inside this outline or mask", FIXED, names_files=True
    )
    catalog: Any = _option(
        READING,
        "URL",
        "the catalogue of cubes for its-live (default: the public one)",
        FREE,
        names_files=True,
    )
    units: str | None = _option(
        READING,
        "UNITS",
        "of the observations, if their files do not say, such as m/day",
        FIXED_ONCE_GIVEN,
    )
    variables: Any = _option(
        READING,
        "vx=NAME,...",
        "which variables hold vx, vy, v, their errors, x, y or time",
        FIXED_ONCE_GIVEN,
    )
    crs: Any = _option(
        READING,
        "CRS",
        "of the observations, if their files do not say, such as EPSG:3413",
        FIXED_ONCE_GIVEN,
    )
    model_units: str | None = _option(READING, "UNITS", "as --units, for the model", FIXED)
    model_variables: Any = _option(READING, "vx=NAME,...", "as --variables, for the model", FIXED)
    model_crs: Any = _option(READING, "CRS", "as --crs, for the model", FIXED)
    metres: str | None = _option(
        READING,
        "map|ground",
        "whether the observations' distances are the map's or the ground's",
        FIXED_ONCE_GIVEN,
    )
    year_days: float | str | None = _option(
        READING, "N", "the length of the observations' year, such as 365", FIXED_ONCE_GIVEN
    )
    dates: str | None = _option(
        READING,
        "KIND",
        "what the observations' dates mean: instants, pairs, means, years or months",
        FIXED_ONCE_GIVEN,
    )
    model_metres: str | None = _option(
        READING, "map|ground|same", "as --metres, for the model; same converts nothing", FIXED
    )
    model_year_days: float | str | None = _option(
        READING, "N|same", "as --year-days, for the model", FIXED
    )
    model_dates: str | None = _option(READING, "KIND", "as --dates, for the model", FIXED)
    model_time: Any = _option(
        READING,
        "WHEN",
        "the model's period or day: 2016, 2015/2018, 2016-07-01, first, last, mean",
        FIXED,
    )
    date_order: str | None = _option(
        READING, "ORDER", "dmy or mdy, for dates in tables and file names, such as 01/02/2024", FREE
    )
    decimal: str | None = _option(
        READING, "MARK", "the decimal mark of a CSV file, if it is ambiguous", FREE
    )
    encoding: str | None = _option(
        READING, "NAME", "the text encoding of a CSV file, if it is ambiguous", FREE
    )

    start: Any = _option(SCENES, "DATE", "only scenes that begin on or after this date", FREE)
    end: Any = _option(SCENES, "DATE", "only scenes that end by this date, month or year", FREE)
    min_days: float | None = _option(
        SCENES, "N", "only pairs of at least this length", FREE, type=float
    )
    max_days: float | None = _option(
        SCENES, "N", "only pairs of at most this length", FREE, type=float
    )
    keep_all: bool = _switch(SCENES, "keep scenes that share an image or overlap in time")

    bank: Any = _option(
        TEST,
        "NAME[+NAME]",
        f"the patterns to bet on: {', '.join(BANKS)}, or a sum (default: smooth)",
    )
    noise: Any = _option(
        TEST,
        None,
        "the null (default: correlated with --stable, else robust for image pairs, else gaussian)",
        choices=NULLS,
    )
    stable: Any = _option(TEST, "FILE", "an outline or mask of stable ground, to fit the noise on")
    regions: Any = _option(
        TEST,
        "FILE:COLUMN|SIZE",
        "outlines with the column of their names, or the side of tiles (default: some tens)",
        FIXED,
        names_files=True,
    )
    tolerance: Any = _option(
        TEST,
        "T",
        "the bias that does not matter, as 10, 10% or 20+10% of the modelled speed; the verdict is "
        "then about the regions",
        FIXED,
        names_files=True,
    )
    by: str | None = _option(
        TEST, None, "also give the regions' figures for each of these groups", choices=GROUPINGS
    )
    weights: Any = _option(
        TEST, None, "rank runs by their relative error, so slow ice counts", choices=["relative"]
    )
    parameters: Any = _option(
        TEST,
        "FILE",
        "a table with each run's label and parameters: calibrate them, and say if no values fit",
    )
    onset: bool = _switch(TEST, "look for an error that began at some date, and say when")
    last_look: bool = _switch(
        TEST, "no more data will come: find fainter errors, in a result that cannot be resumed"
    )
    alpha: float | None = _option(TEST, "A", "the false-alarm rate (default: 0.05)", type=float)
    jacobian: Any = _switch(TEST, "allow for a fit to these data, by their 'jacobian'")
    penalty: Any = _option(
        TEST,
        "NAME|FILE",
        "the matrix of that fit's quadratic penalty: a variable, or a .npy, .npz or .mtx file",
    )
    theta: Any = _option(
        TEST,
        "NAME|FILE",
        "the fitted parameters, so that the model may be refitted before --resume; with --penalty, "
        "less their prior mean",
    )

    resume: Any = None
    #: The command line, if there was one.
    command: str = ""

    def __post_init__(self) -> None:
        if self.by not in (None, *GROUPINGS):
            raise InputError(f"by must be one of {', '.join(GROUPINGS)}, not {self.by!r}.")
        if self.last_look and self.tolerance is not None:
            raise InputError(
                "last_look (--last-look) is for the patterns, and with a tolerance the verdict is "
                "about the regions. Leave out one of the two."
            )

    def of_group(self, group: str) -> dict[str, Any]:
        return {name: getattr(self, name) for name in OPTIONS if OPTIONS[name].group == group}


OPTIONS: dict[str, Option] = {
    each.name: each.metadata["option"] for each in fields(Settings) if each.metadata
}


def flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"
