"""How the verdict depends on the fit, on the assumed noise level and on the bank."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

import xrsst
from xrsst.models import fit, simulate
from xrsst.paper import _icestream, _stokes
from xrsst.paper._outcome import REPETITIONS, Outcome, Progress, Rows, Table, listed
from xrsst.paper._runs import (
    ACCEPTED,
    BANKS,
    KINDS,
    Case,
    accepted_runs,
    bank,
    label,
    mean_wealth,
    normal,
    poisson,
    summary,
)

_STOKES_REFITS = 25
_SIGMA_RATIOS = (0.5, 0.8, 0.9, 1.0, 1.1, 1.2, 1.5, 2.0)


def _detection(runs: xr.Dataset) -> dict[str, float]:
    return summary(xrsst.eprocess(runs, bank()))


def poisson_refits(kind: str, strength: float) -> xr.Dataset:
    case = poisson(kind, strength)
    noise = xr.DataArray(normal(ACCEPTED[kind, strength] + 1, 200, 501), dims=("mc_run", "obs"))
    observed = case.best["observed"] + case.experiment.sigma * noise
    return case.arriving(fit(case.experiment.model, observed, start=case.theta)["residual"].values)


def refit(progress: Progress) -> Outcome:
    rows = {}
    for case in ACCEPTED:
        progress(label(*case))
        rows[f"{label(*case)}, oracle"] = _detection(accepted_runs(*case))
        rows[f"{label(*case)}, noisy"] = _detection(poisson_refits(*case))
    progress("Stokes")
    stokes = _stokes.case(3)
    rows["Stokes, oracle"] = _detection(_stokes.runs(3))
    rows["Stokes, noisy"] = _detection(simulate(stokes.experiment, runs=_STOKES_REFITS, refit=True))
    repeated = [
        {"Stokes, noisy": _detection(stokes.linear_refits(normal(seed, _STOKES_REFITS, 200, 2)))}
        for seed in range(REPETITIONS)
    ]
    return Outcome({"table-6": Table(rows, repeated)})


def _detection_assuming(ratio: float, case: Case, first_seed: int) -> dict[str, float]:
    """Test the case as if its σ were this multiple of the true one."""
    runs = case.runs(normal(first_seed + round(100 * ratio), 200, 501))
    true = case.experiment.sigma
    # The amplitudes stay multiples of the true σ, whatever is assumed.
    fixed = xrsst.banks.fourier_polynomial(scale=true)
    with warnings.catch_warnings():
        if ratio != 1:
            # σ is misstated on purpose, so a warning of that would be no news.
            warnings.simplefilter("ignore", xrsst.ReliabilityWarning)
        return summary(xrsst.eprocess(runs, fixed, sigma=ratio * true))


def sigma(progress: Progress) -> Outcome:
    rows = {}
    for ratio in _SIGMA_RATIOS:
        right = _detection_assuming(ratio, poisson(KINDS[0], 0), 7000)
        wrong = _detection_assuming(ratio, poisson("linear", 1), 7100)
        rows[f"{ratio:g} σ"] = {
            "type I": right["rate"],
            "power": wrong["rate"],
            "stop": wrong["stop"],
        }
    return Outcome({"table-7": Table(rows)})


def try_banks(name: str, runs: xr.Dataset, pattern: str | None = None) -> tuple[Rows, Rows]:
    """Each bank's detection, and how far two of them concentrate their wealth on a pattern."""
    rows: Rows = {}
    text: dict[str, Any] = {}
    for size in BANKS:
        result = xrsst.eprocess(runs, bank(size))
        rows[f"{name}, {size}"] = summary(result)
        if pattern is not None and size in ("default", "Fourier only"):
            wealth = mean_wealth(result)
            share = wealth.where(wealth["pattern"] == pattern).sum()
            text[f"{name}, {size}: wealth on {pattern}"] = share
            held = wealth[wealth > 0]
            text[f"{name}, {size}: effective bank size"] = np.exp(-(held * np.log(held)).sum())
    return rows, listed(text)


def banks(progress: Progress) -> Outcome:
    # This table alone takes the Poisson observations in spatial order.
    linear = poisson("linear", 1).runs(normal(1000, 200, 501), shuffle=False)
    bump = poisson("bump", 0.1).runs(normal(2000, 200, 501), shuffle=False)
    parts = [try_banks("linear 1", linear), try_banks("bump 0.1", bump, "sin(3πx)")]
    progress("the ice stream")
    leading = _icestream.LEADING_PATTERN
    parts.append(try_banks("ice stream", _icestream.refits(3), leading))
    progress("other location sets")
    repeated = [
        try_banks("ice stream", _icestream.repetition(3, seed), leading)
        for seed in _icestream.OTHER_SEEDS
    ]
    rows = {name: row for table, _ in parts for name, row in table.items()}
    text = {name: row for _, table in parts for name, row in table.items()}
    for size in BANKS:
        experts = bank(size).experts
        text |= listed({f"{size}: patterns": experts["pattern"].nunique()})
        text |= listed({f"{size}: experts": len(experts)})
    return Outcome(
        {
            "table-8": Table(rows, [table for table, _ in repeated]),
            "text": Table(text, [table for _, table in repeated]),
            "locations": _icestream.by_location([parts[-1], *repeated]),
        }
    )
