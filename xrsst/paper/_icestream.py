"""The ice-stream experiment, whose locations and noise the paper does not publish."""

import functools
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

import xrsst
from xrsst.models import IceStream, simulate
from xrsst.paper import _flow_figures as figures
from xrsst.paper._outcome import REPETITIONS, Outcome, Progress, Rows, Table, listed
from xrsst.paper._runs import (
    SEQUENTIAL,
    Case,
    bank,
    mean_wealth,
    normal,
    percent_error,
    power_and_level,
)

_RUNS = 100
LEADING_PATTERN = "cos(5πx)"
OTHER_SEEDS = range(1, REPETITIONS + 1)
_INTERIOR = slice(5e3, 45e3)


@functools.cache
def case(parameters: int, location_seed: int = 0) -> Case:
    experiment = IceStream().experiment(parameters=parameters, location_seed=location_seed)
    if location_seed:
        experiment = replace(experiment, start=case(parameters).theta.tolist())
    return Case.of(experiment)


@functools.cache
def refits(parameters: int) -> xr.Dataset:
    """Nonlinear refits at the model's default locations. The seed of the noise is K."""
    data = simulate(case(parameters).experiment, runs=_RUNS, seed=parameters)
    return data[["residual", "sigma"]]


def repetition(parameters: int, location_seed: int) -> xr.Dataset:
    """Linearised refits at other locations, with other noise."""
    noise = normal(1000 * parameters + location_seed, _RUNS, 200, 1)
    return case(parameters, location_seed).linear_refits(noise)


def by_location(measured: list[tuple[Rows, Rows]]) -> Table:
    """A row for each set of locations, from its table and its single numbers."""
    rows: Rows = {}
    for seed, (table, text) in enumerate(measured):
        rows[f"location seed {seed}"] = {
            **{f"{name}: {key}": value for name in table for key, value in table[name].items()},
            **{name: row["value"] for name, row in text.items()},
        }
    return Table(rows)


def icestream(progress: Progress) -> Outcome:
    progress(f"{_RUNS} refits with K = 3")
    wrong = refits(3)
    progress(f"{_RUNS} refits with K = 4")
    rows, text = measure(case(3), wrong, refits(4))
    repeated = []
    for seed in OTHER_SEEDS:
        if seed % 10 == 1:
            progress(f"location set {seed} of {REPETITIONS}")
        repeated.append(measure(case(3, seed), repetition(3, seed), repetition(4, seed)))
    spread = by_location([(rows, text), *repeated])
    true = case(3).quantities()[0]
    text |= listed({f"true {name}": true[name] for name in true if str(name).endswith("speed")})
    return Outcome(
        {
            "table-4": Table(rows, [tests for tests, _ in repeated]),
            "text": Table(text, [numbers for _, numbers in repeated]),
            "locations": spread,
        },
        {"figure-6": partial(figures.icestream, case(3), wrong, xrsst.eprocess(wrong, bank()))},
    )


def measure(reference: Case, wrong: xr.Dataset, right: xr.Dataset) -> tuple[Rows, Rows]:
    """The table of tests, and the other numbers, for one set of locations."""
    compared = xrsst.compare(wrong, bank())
    rms = compared["statistic"].sel(test="morozov")
    wealth = mean_wealth(xrsst.eprocess(wrong, bank()))
    true, fitted = reference.fields()
    true_values, values = reference.quantities()
    speeds = reference.best["observed"]
    friction = percent_error(fitted["friction"], true["friction"])
    text = {
        **{f"fitted θ{k}": value for k, value in enumerate(reference.theta)},
        "least observed speed": speeds.min(),
        "mean observed speed": speeds.mean(),
        "greatest observed speed": speeds.max(),
        "σ as % of the mean speed": 100 * reference.experiment.sigma / speeds.mean(),
        "RMS model error": reference.rms,
        "mean model error": reference.error.mean(),
        "largest model error": abs(reference.error).max(),
        "mean RMS / σ": rms.mean(),
        "least RMS / σ": rms.min(),
        "greatest RMS / σ": rms.max(),
        **{f"{test} mean stop": compared["stop"].sel(test=test).mean() for test in SEQUENTIAL},
        **{
            f"wealth on {expert}": wealth.sel(expert=expert)
            for expert in (f"+1σ·{LEADING_PATTERN}", f"+0.5σ·{LEADING_PATTERN}")
        },
        "median velocity error %": np.median(percent_error(reference.best["modelled"], speeds)),
        "largest friction error %": friction.max(),
        "largest interior friction error %": friction.sel(x=_INTERIOR).max(),
        "fitted / true friction at the inflow": fitted["friction"][0] / true["friction"][0],
        **{f"fitted {name}": values[name] for name in values if str(name).endswith("speed")},
        **{f"{name} error %": percent_error(values[name], true_values[name]) for name in values},
    }
    return power_and_level(compared, xrsst.compare(right, bank())), listed(text)
