"""The figures that users ask for."""

from typing import TYPE_CHECKING, Any

import xarray as xr

from xrsst._errors import require
from xrsst.banks import Bank
from xrsst.banks._options import whole
from xrsst.diagnostics.stored import saved_bank
from xrsst.plot._calibration import draw_calibration, is_calibration, panels
from xrsst.plot._evidence import draw_evidence
from xrsst.plot._fit import Fit, fit_of, is_series
from xrsst.plot._groups import draw_table_of_groups
from xrsst.plot._pattern import aspect, draw_pattern, figure_size
from xrsst.plot._plotted import plotted_result
from xrsst.plot._ranking import draw_ranking, is_ranking, ranking_size
from xrsst.plot._regions import draw_regions, map_size, rows_of
from xrsst.plot._style import PANEL_SIZE, axes
from xrsst.plot._wealth import draw_wealth

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: In inches.
_SUMMARY_SIZE = (10.0, 6.4)


class Plots:
    """The figures of a result, which you reach as ``result.sst.plot``.

    Each figure computes what it shows, so compute a lazy result first if you want several.

    Up to six tests, such as velocity components, are drawn side by side. The runs along
    ``mc_run``, and any larger set of tests, are drawn as a median with a band from 5% to 95%. To
    see one test, select it first, as in ``result.sel(component="vx").sst.plot``.

    Parameters
    ----------
    result
        A result of :func:`xrsst.eprocess` or :func:`xrsst.combine`, which may have been saved and
        reopened. It may also be a table of :func:`xrsst.by_region` or :func:`xrsst.rank`, which
        you draw by calling this object itself, as in ``table.sst.plot()``. That call and
        :meth:`summary` also draw the result of :func:`xrsst.calibrate`.
    """

    def __init__(self, result: xr.Dataset | xr.DataArray) -> None:
        self._result: Any = result

    def __call__(self, *, ax: "Axes | None" = None) -> "list[Artist]":
        """Draw a table of :func:`xrsst.by_region` as a map of its biases, with flags outlined.

        If there are several components, it shows the one with most flags, so select any other
        first. Regions that lie on a line, or have no place on a map, are drawn as intervals. A
        table of :func:`xrsst.rank` is drawn as each model's misfit, with a filled dot for each
        model that may be the best. A calibration is drawn as each parameter's range, and
        ``findings.groups`` as the regions' biases in each group.

        Parameters
        ----------
        ax
            Where to draw. The default is a new figure.

        Returns
        -------
        list of matplotlib.artist.Artist
            For a map, these are the regions' colours and then the flagged outlines. Otherwise
            they are the dots.
        """
        if is_calibration(self._result):
            ranges = panels(self._result)[0]
            return ranges.draw(ax=axes(ax, ranges.size))
        if is_ranking(self._result):
            return draw_ranking(self._result, axes(ax, ranking_size(self._result)))
        if "group" in self._result.dims and "by" in self._result.attrs:
            return draw_table_of_groups(self._result, axes(ax, PANEL_SIZE))
        rows = rows_of(self._result)
        return draw_regions(self._result, rows, axes(ax, map_size(rows)))

    def evidence(self, *, ax: "Axes | None" = None) -> "list[Artist]":
        """Draw log E after each step against its threshold, with the stop marked.

        A long record is thinned to the lowest and highest point of each stretch. Where log E is
        large, the axis is linear within ±10 and logarithmic beyond. Steps are placed by their
        dates if those are in order. A single map is one step, and is drawn as a stem.

        Parameters
        ----------
        ax
            Where to draw. The default is a new figure.

        Returns
        -------
        list of matplotlib.artist.Artist
            A line for each test comes first, and the threshold last.
        """
        found = plotted_result(self._result, trajectory=True)
        return draw_evidence(found, axes(ax, PANEL_SIZE))

    def wealth(self, *, top: int | None = None, ax: "Axes | None" = None) -> "list[Artist]":
        """Draw the final wealth by pattern and signed amplitude, strongest pattern first.

        Where each expert bets on one signed amplitude, as in the paper's bank, each has a cell.
        Otherwise each pattern is a dot at its estimated amplitude, with its interval from
        :func:`xrsst.attribute`; the dot grows with the pattern's share of the wealth.

        Parameters
        ----------
        top
            How many patterns to show. The default is 13 rows of cells, or 8 dots.
        ax
            Where to draw. The default is a new figure.

        Returns
        -------
        list of matplotlib.artist.Artist
            These are the image of the cells, or else the dots and their intervals.
        """
        top = _checked(top)
        found = plotted_result(self._result, trajectory=False)
        return draw_wealth(found, axes(ax, PANEL_SIZE), top)

    def pattern(
        self,
        data: xr.Dataset | xr.DataArray | None = None,
        *,
        bank: Bank | None = None,
        var: str | None = None,
        sigma: float | str | xr.DataArray | None = None,
        top: int | None = None,
        ax: "Axes | None" = None,
    ) -> "list[Artist]":
        """Draw the model's error: a line for a bank in one coordinate, and a map for two.

        If there are several tests, it shows the one with the strongest pattern, and the data of
        the first run along ``mc_run``. A leading bump is outlined at one standard deviation. Like
        :func:`xrsst.correct`, this is exploratory: it draws a pattern even if there is only noise.

        Parameters
        ----------
        data
            The residuals that were tested. They are drawn beneath a fit of the result's leading
            patterns, averaged over time and coarsened with weights 1/σ². Under ``Symmetric``
            noise, which ignores a wild scene, the median over time takes the mean's place. A map's
            colours saturate on the largest 5%. Without data, the leading pattern is drawn alone,
            at its amplitude.
        bank
            The bank that made the result, if it held your own patterns.
        var, sigma
            The residual's name and its errors, as for :func:`xrsst.eprocess`.
        top
            How many patterns to fit to the data. The default is 5, or more where a rejection
            under the smooth bank may rest on many patterns.
        ax
            Where to draw. The default is a new figure.

        Returns
        -------
        list of matplotlib.artist.Artist
            These are the fitted line and then the residuals, or a map's colours and then its
            contours.
        """
        found = plotted_result(self._result, trajectory=False)
        fit = fit_of(found, data, bank, var, sigma, _checked(top))
        return draw_pattern(fit, found.units, axes(ax, figure_size(fit)))

    def summary(
        self,
        data: xr.Dataset | xr.DataArray | None = None,
        *,
        bank: Bank | None = None,
        var: str | None = None,
        sigma: float | str | xr.DataArray | None = None,
        top: int | None = None,
        fig: "Figure | None" = None,
    ) -> "Figure":
        """Draw :meth:`evidence`, :meth:`wealth` and :meth:`pattern` in one figure.

        Of a calibration, it draws the parameters' ranges, the pairs that trade off, the
        sensitivities by region, and the misfit that remains.

        Parameters
        ----------
        data, bank, var, sigma, top
            These are passed to :meth:`pattern`. That panel is left out for a series at one place,
            and for a bank of your own patterns if you give neither ``data`` nor ``bank``.
        fig
            An empty figure to draw on. The default is a new one.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.
        """
        if is_calibration(self._result):
            return draw_calibration(self._result, fig)
        top = _checked(top)
        found = plotted_result(self._result, trajectory=True)
        unknown = data is None and bank is None and saved_bank(found.result) is None
        fit = None if unknown or is_series(found) else fit_of(found, data, bank, var, sigma, top)
        if fig is None:
            size = (_SUMMARY_SIZE[0], PANEL_SIZE[1]) if fit is None else _SUMMARY_SIZE
            fig = require("matplotlib.pyplot", "plot").figure(figsize=size)
        panels = _panels(fig, fit)
        draw_evidence(found, panels[0])
        draw_wealth(found, panels[1], None)
        if fit is not None:
            draw_pattern(fit, found.units, panels[2])
        for ax, title in zip(panels, ("a  Evidence", "b  Wealth", "c  Pattern"), strict=False):
            ax.figure.suptitle(title, x=0.01, ha="left", fontsize="medium", fontweight="bold")
        return fig


def _checked(top: int | None) -> int | None:
    return None if top is None else whole("top", top, 1)


def _panels(fig: "Figure", fit: Fit | None) -> "list[Axes]":
    """Each in a subfigure, so that the long names of patterns do not squeeze the others."""
    if fig.get_layout_engine() is None:
        fig.set_layout_engine("constrained")
    if fit is None:
        grid = fig.add_gridspec(1, 2)
        cells = [grid[0], grid[1]]
    elif (aspect(fit) or 0) > 0.6:
        grid = fig.add_gridspec(2, 2)
        cells = [grid[0, 0], grid[1, 0], grid[:, 1]]
    else:
        grid = fig.add_gridspec(2, 2, height_ratios=(1.1, 1))
        cells = [grid[0, 0], grid[0, 1], grid[1, :]]
    return [fig.add_subfigure(cell).add_subplot() for cell in cells]
