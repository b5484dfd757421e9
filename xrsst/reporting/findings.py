"""What ``check`` returns."""

import os
from typing import Any

import xarray as xr

from xrsst._store import replacing
from xrsst.reporting import terminal
from xrsst.reporting.checked import Checked
from xrsst.reporting.summary import summary


class Findings:
    """What :func:`xrsst.check` found. Print it, or leave it last in a notebook's cell.

    Only :func:`xrsst.check` makes these objects. If it was given several runs, then
    :attr:`ranking` compares them, and everything else here is about the best of them.
    """

    def __init__(self, checked: Checked) -> None:
        self._checked = checked

    @property
    def verdict(self) -> str:
        """The verdict, which is ``"rejected"``, ``"not rejected"`` or ``"unreliable"``."""
        return self._checked.decision.verdict

    @property
    def caveats(self) -> list[str]:
        """The reasons to doubt the verdict or the numbers behind it, as sentences."""
        return list(self._checked.caveats)

    @property
    def result(self) -> xr.Dataset:
        """The result of :func:`xrsst.eprocess`, with the components combined into one test.

        Save it if you want to resume the check when more scenes arrive.
        """
        return self._checked.result

    @property
    def regions(self) -> xr.Dataset | None:
        """The table of :func:`xrsst.by_region` behind the findings, or None if there is none."""
        return None if self._checked.regional is None else self._checked.regional.table

    @property
    def groups(self) -> xr.Dataset | None:
        """The regions' figures along a further dimension ``group``, if ``by`` was given."""
        regional = self._checked.regional
        return None if regional is None or regional.groups is None else regional.groups[0]

    @property
    def ranking(self) -> xr.Dataset | None:
        """The table of :func:`xrsst.rank` if several runs were checked, and otherwise None."""
        return None if self._checked.ranked is None else self._checked.ranked.table

    @property
    def calibration(self) -> xr.Dataset | None:
        """The result of :func:`xrsst.calibrate` if ``parameters`` were given, or else None."""
        return self._checked.calibration

    def to_dict(self) -> dict[str, Any]:
        """Return the findings as the plain values that ``xrsst check --json`` prints."""
        return summary(self._checked)

    def to_html(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write one self-contained page with the figures. It needs the ``plot`` extra.

        Parameters
        ----------
        path
            Where to write. The page appears under this name only once it is whole.
        overwrite
            Whether to replace an existing file.
        """
        from xrsst.reporting.page import page

        with replacing(path, overwrite=overwrite) as draft:
            # A file's name may hold bytes that are no text.
            draft.write_text(page(self._checked), encoding="utf-8", errors="backslashreplace")

    def __repr__(self) -> str:
        return terminal.text(self._checked)

    def _repr_html_(self) -> str:
        from xrsst.reporting.page import fragment

        return fragment(self._checked)
