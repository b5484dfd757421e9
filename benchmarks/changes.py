"""Seasons, trends and onsets: false alarms and delays.

python benchmarks/changes.py [alarms] [delays]
"""

import sys
import warnings

import numpy as np
import xarray as xr
from measure import row
from simulated import NULLS, noise_for

import xrsst
from xrsst import banks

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


if __name__ == "__main__":
    parts = {part.__name__: part for part in (alarms, delays)}
    for name in sys.argv[1:] or parts:
        parts[name]()
