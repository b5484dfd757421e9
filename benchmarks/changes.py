"""Seasons, trends and onsets: false alarms, delays, and real glaciers.

python benchmarks/changes.py [alarms] [delays] [lowell]

The last part reads the real files of XRSST_TEST_DATA.
"""

import os
import sys
import warnings
from pathlib import Path

import numpy as np
import xarray as xr
from measure import row
from simulated import NULLS, noise_for

import xrsst
from xrsst import banks
from xrsst.noise import AnyCorrelation, Symmetric

warnings.simplefilter("ignore", xrsst.ReliabilityWarning)
RANDOM = np.random.default_rng(0)
DAY = np.timedelta64(86400, "s")


def alarms() -> None:
    """60 irregular pairs of 6 to 400 days, of which the last 35 resume the first 25."""
    middle = np.datetime64("2018-01-01", "s") + np.sort(RANDOM.uniform(0, 1460, 60)) * DAY
    half = np.exp(RANDOM.uniform(np.log(6), np.log(400), 60)) / 2 * DAY
    dates = {
        "time": middle,
        "time_start": ("time", middle - half),
        "time_end": ("time", middle + half),
    }
    tests = {
        "seasonal": {"bank": banks.seasonal(frequencies=1)},
        "trend": {"bank": banks.trend(frequencies=1)},
        "onset": {"bank": banks.smooth(frequencies=1), "onset": True},
    }
    for null in NULLS:
        data, rates = noise_for(null, 2000, 60, 2, RANDOM).assign_coords(dates), []
        for options in tests.values():
            first = xrsst.eprocess(data.head(time=25), sigma=1, noise=null, **options)
            both = xrsst.eprocess(data.tail(time=35), sigma=1, noise=null, resume=first, **options)
            rates.append(float(both.rejected.mean()))
        figure = ", ".join(f"{rate:.3f}" for rate in rates)
        name = type(null).__name__
        row(f"False alarms, {', '.join(tests)}: {name}", figure, "≤ 0.05", max(rates) <= 0.05)


def delays() -> None:
    """The default bank on 12 × 12 pixels. The error is one of its patterns, drawn for each run."""
    axis, runs, found = np.linspace(0, 1, 12), 200, {}
    orders = RANDOM.integers(0, 3, (2, runs, 1))
    waves = np.cos(np.pi * orders * axis)
    error = waves[0, :, None, :, None] * waves[1, :, None, None, :]
    error /= np.sqrt((error**2).sum(axis=(2, 3), keepdims=True))
    for quiet, after in ((500, 300), (0, 100)):
        values = RANDOM.standard_normal((runs, quiet + after, 12, 12))
        values[:, quiet:] += error
        data = xr.DataArray(values, {"y": axis, "x": axis}, ("mc_run", "time", "y", "x"))
        for onset in (False, True):
            stop = xrsst.eprocess(data, sigma=1, onset=onset).stop.fillna(np.inf).values
            found[quiet, onset] = np.median(stop[stop > quiet] - quiet)
        if quiet:
            alarmed = np.flatnonzero((stop > quiet) & np.isfinite(stop))
            seen = data.where(np.arange(quiet + after)[:, None, None] < stop[:, None, None, None])
            began = xrsst.eprocess(seen[alarmed], sigma=1, onset=True).onset.values
            miss = np.median(np.abs(began - quiet))
    for quiet, most in ((500, 0.5), (0, 1.3)):
        plain, ours = found[quiet, False], found[quiet, True]
        figure = f"{ours:g} against {plain:g}: {ours / plain:.2f}×"
        row(
            f"Median delay after {quiet} quiet scenes, with onsets",
            figure,
            f"≤ {most}×",
            ours <= most * plain,
        )
    row("Median error of the onset, at the alarm", f"{miss:g} scenes", "≤ 5", miss <= 5)


def lowell() -> None:
    """Every seventh window, against the median of 2013–2016. σ is the scatter of those years."""
    file = Path(os.environ["XRSST_TEST_DATA"]) / "lowell" / "Lowell_example_interp.nc"
    observed = xrsst.open_velocity(file, units="m/yr", chunks=None).thin(time=7)
    model = observed.sel(time=slice("2013", "2016")).median("time", keep_attrs=True)
    data = xrsst.residuals(observed, model, along_flow=True).sel(component="along")
    data["sigma"] = data.residual.sel(time=slice("2013", "2016")).std().item()
    for null in (AnyCorrelation(), Symmetric()):
        table = None
        for scene in range(data.sizes["time"]):
            table = xrsst.by_region(data.isel(time=[scene]), noise=null, onset=True, resume=table)
            if table.flagged.item():
                break
        flagged, began = (str(d)[:10] for d in (data.time_end.values[scene], table.onset.values[0]))
        figure = f"flagged on {flagged}; began about {began}"
        row(f"Lowell's surge, by_region under {null}", figure, "before 2020", flagged < "2020")
    found = xrsst.check(observed, model, noise="symmetric", onset=True, end="2019").to_dict()
    figure = f"{found['first_rejected']}; began about {found['onset']}; {found['verdict']}"
    row("The same with check, up to 2019, under Symmetric()", figure)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (alarms, delays, lowell)}
    for name in sys.argv[1:] or parts:
        parts[name]()
