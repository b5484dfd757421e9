"""A table of parameters as people keep it, matched to the runs by their labels."""

import os
import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xrsst import remote
from xrsst._errors import InputError
from xrsst._store import NETCDF_SUFFIXES, open_store
from xrsst.products._options import ReadOptions, fold, listing
from xrsst.products.files.numerals import decimal_mark, parse_numbers, plain_digits
from xrsst.products.files.table import read_cells

_LABEL_HEADING = re.compile(
    r"(model|run|member|exp|experiment|case|sample|realization|simulation|file)?(id|name|label)?"
)
_NUMBER = r"[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?"
_INDEX = "(index)"
#: The headings under which pandas keeps an index that has no name.
_UNNAMED = r"Unnamed: \d+|\(index\)|index|"
_NAMED = 5


@dataclass(frozen=True)
class Design:
    """The values of the parameters in each run."""

    #: The labels of all the runs that were given.
    labels: pd.Index
    #: A column for each parameter, and a row for each run that counts, by its position.
    values: pd.DataFrame
    #: What was left out and why, as sentences. The caveats are about runs.
    notes: tuple[str, ...] = ()
    caveats: tuple[str, ...] = ()

    @property
    def runs(self) -> np.ndarray:
        return self.values.index.to_numpy()

    @cached_property
    def base(self) -> int:
        """The row from which the others differ in the fewest values, and then by the least."""
        values = self.values.to_numpy()
        differences = np.array([(values != row).sum() for row in values])
        offsets = np.abs((values - values.mean(axis=0)) / values.std(axis=0)).sum(axis=1)
        return int(np.lexsort((offsets.round(9), differences))[0])

    @property
    def is_one_at_a_time(self) -> bool:
        return bool(((self.values != self.values.iloc[self.base]).sum(axis=1) <= 1).all())

    @property
    def is_local(self) -> bool:
        """Whether the runs give only a slope: too few remain to test an emulator on."""
        runs, parameters = self.values.shape
        return runs <= (2 * parameters + 1 if self.is_one_at_a_time else parameters + 2)

    def without(self, is_dropped: np.ndarray, reason: str) -> "Design":
        """Leave out some rows, with a reason that follows "because each"."""
        if not is_dropped.any():
            return self
        count = int(is_dropped.sum())
        names = listing(self.labels[self.runs[is_dropped]], _NAMED)
        subject = "1 run is left out, because it" if count == 1 else None
        subject = subject or f"{count:,} runs are left out, because each"
        caveats = (*self.caveats, f"{subject} {reason}: {names}.")
        return replace(self, values=self.values[~is_dropped], caveats=caveats).checked()

    def checked(self) -> "Design":
        """Leave out constant columns, and refuse runs that cannot tell the parameters apart."""
        is_constant = self.values.nunique() < 2
        values = self.values.loc[:, ~is_constant]
        runs, parameters = values.shape
        notes = [
            f"{name} is the same in every run, so it is not calibrated."
            for name in self.values.columns[is_constant]
        ]
        if not parameters:
            problem = "No column of the table of parameters holds numbers that differ among runs."
        elif runs <= parameters:
            problem = (
                f"{runs} runs are too few for {parameters} parameters. Give at least "
                f"{parameters + 1}: a base run, and one more for each parameter."
            )
        else:
            return replace(self, values=values, notes=(*self.notes, *notes))
        raise InputError(" ".join([problem, *self.caveats]))


def read_design(given: Any, runs: xr.DataArray, reading: ReadOptions | None = None) -> Design:
    """Return the parameters of the runs, which are given as the coordinate of their dimension."""
    labels = runs.indexes.get(runs.name)
    if labels is None or not labels.is_unique:
        raise InputError(
            f"Each run needs a label of its own along {runs.name!r}, by which its row of "
            "parameters is found. Give them with assign_coords."
        )
    reading = reading or ReadOptions()
    table, separator, name = _table(given, reading)
    if table.columns.has_duplicates:
        twice = table.columns[table.columns.duplicated()][0]
        raise InputError(f"{name} has two columns called {twice!r}. Rename or remove one.")
    heading, positions = _matched(table, labels, name)
    others = [c for c in table if c != heading and not _holds_labels(table[c])]
    values, texts = _numbers(table.loc[positions >= 0, others], separator, name, reading)
    notes = [f"{text} holds text and not numbers, so it is not calibrated." for text in texts]
    empty = values.columns[values.isna().all()]
    notes += [f"{column} is empty, so it is not calibrated." for column in empty]
    if unused := int((positions < 0).sum()):
        notes.append(f"{unused:,} of the {len(table):,} rows of parameters matched no run.")

    rows = values.assign(**{_INDEX: positions[positions >= 0]}).drop_duplicates().set_index(_INDEX)
    if rows.index.has_duplicates:
        repeated = labels[rows.index[rows.index.duplicated()].unique()]
        raise InputError(
            f"{name} has rows with different values for the run {listing(repeated, _NAMED)}. "
            "Keep one row for each run."
        )
    design = Design(labels, rows.sort_index().drop(columns=empty), tuple(notes))
    is_blank = ~np.isfinite(design.values).all(axis="columns").to_numpy()
    return design.without(is_blank, "lacks a value in the table").checked()


def _table(given: Any, reading: ReadOptions) -> tuple[pd.DataFrame, str, str]:
    """Return the table with any labels as a column, its separator, and its name for messages."""
    name = "The table of parameters"
    if isinstance(given, str | os.PathLike):
        name = remote.as_path(os.fsdecode(given))
        if not os.path.exists(name):
            raise InputError(f"The table of parameters {name} does not exist. Check the path.")
        if not (name.lower().endswith(NETCDF_SUFFIXES) or os.path.isdir(name)):
            return *read_cells(name, reading), name
        with open_store(name) as stored:
            given = stored.compute()
    if isinstance(given, xr.DataArray) and given.ndim == 2:
        given = given.to_dataset("parameter" if "parameter" in given.dims else given.dims[1])
    if isinstance(given, xr.Dataset):
        columns = given[[key for key, array in given.items() if array.ndim == 1]]
        if len(columns.dims) != 1:
            raise InputError(f"{name} must hold a variable for each parameter, along the runs.")
        is_labelled = bool(columns.indexes)
        given = columns.drop_vars([c for c in columns.coords if not columns[c].ndim]).to_dataframe()
        given = given.reset_index(drop=not is_labelled)
    elif isinstance(given, Mapping) and all(isinstance(row, Mapping) for row in given.values()):
        given = pd.DataFrame.from_dict(dict(given), orient="index")
    if not isinstance(given, pd.DataFrame):
        raise InputError(
            "parameters must be a table with a row for each run: a path, a DataFrame or a "
            f"Dataset, not {type(given).__name__}."
        )
    table = given.rename(columns=str).reset_index(drop=True)
    # An index that pandas made up counts positions, and would match numbered runs by chance.
    if given.index.name is not None or not isinstance(given.index, pd.RangeIndex):
        heading = _INDEX if given.index.name in (None, *table) else str(given.index.name)
        table.insert(0, heading, given.index.to_flat_index())
    return table.set_axis(table.index + 1), ",", name


def _holds_labels(column: pd.Series) -> bool:
    """Tell by its heading, unless it holds fractions, as an exponent called "exp" would."""
    heading = str(column.name)
    if column.astype(str).str.fullmatch(r"[-+]?\d*[.,]\d*[1-9].*").any():
        return False
    is_usual = fold(heading) and _LABEL_HEADING.fullmatch(fold(heading))
    return bool(is_usual or re.fullmatch(_UNNAMED, heading))


def _matched(table: pd.DataFrame, labels: pd.Index, name: str) -> tuple[str, np.ndarray]:
    """Return the column that labels the rows, and each row's run or −1."""
    usual = [c for c in table if _holds_labels(table[c])]
    texts = [c for c in table if not table[c].astype(str).str.fullmatch(f"{_NUMBER}|").any()]
    # Beside a column of labels, an index may be no more than the rows' earlier positions.
    named = [c for c in usual if not re.fullmatch(_UNNAMED, c)]
    headings = named or usual or list(table.columns[:1])
    closest: tuple[pd.Index, str] | None = None
    for spelling in (_plain, _stem, _number):
        runs = pd.Index(map(spelling, labels))
        for heading in [*headings, *texts] if runs.is_unique else []:
            positions = runs.get_indexer(pd.Index(map(spelling, table[heading]), dtype=object))
            missing = labels.delete(positions[positions >= 0])
            if not len(missing):
                return heading, positions
            if len(missing) < len(labels if closest is None else closest[0]):
                closest = missing, heading
    if closest is None:
        raise InputError(
            f"{name} has no column with the runs' labels, which are {listing(labels, _NAMED)}. "
            "Add one called 'run', or make the labels a DataFrame's index. Rows are never matched "
            "to runs by their position."
        )
    raise InputError(
        f"{name} has no row for the run {listing(closest[0], _NAMED)}, in its column "
        f"{closest[1]!r}. Add a row for each. One with empty values leaves that run out."
    )


def _plain(label: Hashable) -> str:
    """Return a label as text, in which 7, 7.0 and 007 are the same."""
    text = (label.decode() if isinstance(label, bytes) else str(label)).strip()
    return re.sub(r"^0*(\d+)(\.0*)?$", r"\1", text)


def _stem(label: Hashable) -> str:
    """Return a label without the folders and the suffix of a file, and without its case."""
    return _plain(re.sub(r"^.*[/\\]|\.[a-z]\w{1,4}$", "", _plain(label).casefold()))


def _number(label: Hashable) -> str:
    """Return the one number in a label, as runs are named only by what differs in their paths."""
    numbers = re.findall(r"\d+", _stem(label))
    return _plain(numbers[0]) if len(numbers) == 1 else _stem(label)


def _numbers(
    table: pd.DataFrame, separator: str, name: str, reading: ReadOptions
) -> tuple[pd.DataFrame, list[str]]:
    """Return the columns of numbers, and the names of those that hold text."""
    columns: dict[str, Any] = {}
    written = {}
    texts = []
    for heading in table:
        column = table[heading]
        if column.dtype.kind in "iuf":
            columns[heading] = column.to_numpy(float, na_value=np.nan)
            continue
        cells = plain_digits(column.astype(object).where(column.notna(), "").map(str).str.strip())
        if 2 * cells.str.fullmatch(_NUMBER).sum() >= (cells != "").sum():
            columns[heading] = None
            written[heading] = cells.astype(object)
        else:
            texts.append(heading)
    decimal = reading.decimal or decimal_mark(written, separator, name, reading)
    for heading, cells in written.items():
        columns[heading] = parse_numbers(cells, decimal, f"{name}, column {heading}")
    return pd.DataFrame(columns, table.index), texts
