"""False alarms and power of the banks and nulls, with Monte Carlo standard errors. α = 0.05.

python benchmarks/power.py [false_alarms] [faint] [last_look] [random_errors] [stops] [large]
[bump] [intervals]
"""

import dataclasses
import sys
import warnings

import numpy as np
import xarray as xr
from measure import rate, row

import xrsst
from xrsst import banks, eprocess, noise
from xrsst.models import Poisson, simulate

warnings.simplefilter("ignore", xrsst.ReliabilityWarning)
RUNS = 2000
PAPER = banks.fourier_polynomial()
FAINT = [("piecewise", 0.02), ("piecewise", 0.05), ("bump", 0.02), ("three-step", 0.02)]
FAINT += [("linear", 0.10), ("linear", 0.15), ("linear", 0.20)]


def points(x: np.ndarray, residual: np.ndarray) -> xr.Dataset:
    dims = ("mc_run", "obs")
    located = {"x": (dims[-x.ndim :], x, {"domain": [0.0, 1.0]})}
    return xr.Dataset({"residual": (dims, residual), "sigma": 1.0}, located)


def poisson(
    kind: str, strength: float, seed: int, runs: int = RUNS, refit: bool = False
) -> xr.Dataset:
    experiment = Poisson().experiment(misspecification=kind, strength=strength)
    return simulate(dataclasses.replace(experiment, refit=refit), runs=runs, seed=seed).compute()


def at_most_alpha(case: str, hits: xr.DataArray) -> None:
    row(case, rate(hits), "≤ 0.05", hits.mean() <= 0.05)


def false_alarms() -> None:
    rng = np.random.default_rng(1)
    record = points(rng.uniform(size=(RUNS, 501)), rng.standard_normal((RUNS, 501)))
    stack = xr.Dataset(
        {"residual": (("mc_run", "time", "x"), rng.standard_normal((RUNS, 30, 60))), "sigma": 1.0},
        {"x": np.arange(60.0)},
    )
    lags = np.abs(np.subtract.outer(np.arange(60), np.arange(60)))
    root = np.linalg.cholesky(np.exp(-lags / 5))
    correlated = stack.assign(residual=stack.residual.copy(data=stack.residual.values @ root.T))
    nulls = {
        "Gaussian": (record, {}),
        **{
            f"UnknownScale, σ stated at {factor}×": (
                record,
                {"noise": noise.UnknownScale(), "sigma": factor},
            )
            for factor in (0.5, 1, 2)
        },
        "Correlated": (correlated, {"noise": noise.Correlated(lambda d: np.exp(-d / 5))}),
        "Symmetric": (correlated, {"noise": noise.Symmetric()}),
    }
    own = banks.from_patterns({"ramp": lambda x: x, "front": lambda x: x**8})
    for name, bank in {
        "paper's": PAPER,
        "smooth": None,
        "localised": banks.localised(),
        "own": own,
    }.items():
        for null, (data, options) in nulls.items():
            at_most_alpha(
                f"Pure noise, {name} bank, {null}", eprocess(data, bank, **options).rejected
            )
    refitted = poisson("linear", 0, seed=2, refit=True)
    for name, null in (("Gaussian", None), ("UnknownScale", noise.UnknownScale())):
        hits = eprocess(refitted, jacobian="jacobian", noise=null).rejected
        at_most_alpha(f"Correct Poisson model refitted, jacobian=, {name}", hits)


def faint() -> None:
    hits = {"paper's bank": [], "default bank": [], "default bank, refitted, jacobian=": []}
    for seed, (kind, strength) in enumerate(FAINT, 10):
        fixed, refitted = poisson(kind, strength, seed), poisson(kind, strength, seed, 1000, True)
        results = (eprocess(fixed, PAPER), eprocess(fixed), eprocess(refitted, jacobian="jacobian"))
        for found, result in zip(hits.values(), results, strict=True):
            found.append(result.rejected.values)
        row(f"  {kind} {strength}", "  ".join(f"{found[-1].mean():.2f}" for found in hits.values()))
    for (name, found), target in zip(hits.items(), (None, 0.52, 0.56), strict=True):
        goal = (f"≥ {target}", np.mean(found) >= target) if target else ()
        row(f"Seven faint Poisson cases, {name}", rate(np.array(found)), *goal)


def last_look() -> None:
    detected = {"fixed": [], "refitted, jacobian=": []}
    for seed, (kind, strength) in enumerate(FAINT, 10):
        fixed = eprocess(poisson(kind, strength, seed), last_look=True)
        refitted = poisson(kind, strength, seed, 100, True)
        results = fixed, eprocess(refitted, jacobian="jacobian", last_look=True)
        for hits, result in zip(detected.values(), results, strict=True):
            hits.append(result.rejected.values)
        row(f"  {kind} {strength}", "  ".join(f"{r.rejected.mean():.2f}" for r in results))
    for name, hits in detected.items():
        met = np.mean(hits) >= 0.72
        row(f"Seven faint Poisson cases, last look, {name}", rate(np.array(hits)), "≥ 0.72", met)
    right = poisson("linear", 0, seed=30, runs=5000)
    for name, options in {
        "Gaussian": {},
        "UnknownScale": {"noise": noise.UnknownScale()},
        "jacobian=": {"jacobian": "jacobian"},
        "paper's bank": {"bank": PAPER},
    }.items():
        hits = eprocess(right, last_look=True, **options).rejected
        at_most_alpha(f"Correct Poisson model, 5,000 runs, last look, {name}", hits)
    x = right.x.values.reshape(-1, 501)[0]
    for name, bank in (("default bank", None), ("paper's bank", PAPER)):
        rng = np.random.default_rng(31)
        batches = (points(x, rng.standard_normal((5000, 501))) for _ in range(8))
        hits = xr.concat([eprocess(b, bank, last_look=True).rejected for b in batches], "mc_run")
        at_most_alpha(f"Pure noise at the same nodes, 40,000 runs, {name}", hits)
    for factor in (1.05, 1.1, 1.2):
        result = eprocess(right, sigma=right.sigma / factor, last_look=True)
        figure = f"{rate(result.rejected)}; undoubted {rate(result.rejected & result.reliable)}"
        row(f"  with noise {factor:g} times the stated σ", figure)


def random_errors() -> None:
    """The errors that the default priors were chosen on, drawn afresh.

    Gaussian random fields of lengths 0.06 to 0.5, less 0 to 3 polynomials that a fit would have
    absorbed, and scaled to 3 to 7 standard errors.
    """
    rng, runs = np.random.default_rng(3), 1000
    for n in (50, 500, 5000):
        x, errors = rng.uniform(size=(runs, n)), np.empty((runs, n))
        for run in range(runs):
            waves = rng.standard_normal(24) / np.exp(rng.uniform(np.log(0.06), np.log(0.5)))
            error = np.cos(np.outer(x[run], waves) + rng.uniform(0, 2 * np.pi, 24)).sum(axis=1)
            absorbed = np.linalg.qr(np.vander(x[run], run % 4))[0]
            error -= absorbed @ (absorbed.T @ error)
            errors[run] = error / np.linalg.norm(error) * np.exp(rng.uniform(np.log(3), np.log(7)))
        data = points(x, errors + rng.standard_normal((runs, n)))
        figures = [rate(eprocess(data, bank).rejected) for bank in (PAPER, None)]
        row(f"Random smooth errors, {n} points: paper's, default", ",  ".join(figures))


def stops() -> None:
    cases = (("bump", 0.1), ("linear", 1.0), ("three-step", 0.15))
    runs = [poisson(*case, seed) for seed, case in enumerate(cases, 20)]
    found = np.array(
        [[eprocess(data, bank).stop.fillna(np.inf) for data in runs] for bank in (None, PAPER)]
    )
    medians = np.median(found, axis=-1)
    again = np.median(
        found[..., np.random.default_rng(4).integers(RUNS, size=(300, RUNS))], axis=-1
    )
    ratio, spread = np.divide(*medians.sum(axis=1)), np.divide(*again.sum(axis=1)).std()
    figure = f"{ratio:.2f} ± {spread:.2f}: {medians[0].tolist()} to {medians[1].tolist()}"
    row("Sum of median stops, default over paper's", figure, "≤ 1.1", ratio <= 1.1)


def large() -> None:
    rng, hits = np.random.default_rng(5), []
    for _ in range(100):
        x = rng.uniform(size=10**6)
        data = points(x, 0.05 * np.cos(4 * np.pi * x) + rng.standard_normal((1, 10**6)))
        hits.append([eprocess(data, bank).rejected.item() for bank in (PAPER, None)])
    paper, default = np.transpose(hits)
    row("0.05σ·cos(4πx), 10⁶ points, paper's bank", rate(paper))
    row("0.05σ·cos(4πx), 10⁶ points, default bank", rate(default), "≥ 0.99", default.mean() >= 0.99)


def bump() -> None:
    rng, axis, runs = np.random.default_rng(6), np.arange(200.0), 1000
    maps = xr.DataArray(
        rng.standard_normal((runs, 200, 200)), {"y": axis, "x": axis}, ("mc_run", "y", "x")
    )
    x, y = (xr.DataArray(rng.uniform(0, 199, runs), dims="mc_run") for _ in range(2))
    maps += np.exp(-0.5 * ((maps.x - x) / 6) ** 2) * np.exp(-0.5 * ((maps.y - y) / 6) ** 2)
    result = eprocess(maps, banks.localised(), sigma=1)
    found = xrsst.attribute(result)
    first = found.isel(pattern=found["rank"].argmin("pattern"))
    hits = result.rejected & (np.hypot(first.centre_x - x, first.centre_y - y) <= 12)
    row(
        "A 1σ bump of 6 pixels, found and placed within 12",
        rate(hits),
        "≥ 0.90",
        hits.mean() >= 0.9,
    )


def intervals() -> None:
    rng, n = np.random.default_rng(7), 501
    x = rng.uniform(size=(RUNS, n))
    error = 0.5 * np.sin(7 * x) + x**2
    data = points(x, error + rng.standard_normal(x.shape))
    patterns = np.cos(np.pi * np.arange(9) * x[..., None])
    truth = (patterns * error[..., None]).cumsum(axis=1) / (patterns**2).cumsum(axis=1)
    for name, null in (("Gaussian", None), ("UnknownScale", noise.UnknownScale())):
        missed = np.zeros(RUNS, bool)
        for step in range(n):
            # One scene of the first points gives the sums of that step, without a trajectory.
            so_far = data.head(obs=step + 1).expand_dims("time")
            found = xrsst.attribute(eprocess(so_far, noise=null))
            missed |= ((truth[:, step] < found.lower) | (truth[:, step] > found.upper)).values.any(
                axis=1
            )
        row(
            f"Intervals cover at all {n} steps, {name}",
            rate(~missed),
            "≥ 0.95",
            missed.mean() <= 0.05,
        )


if __name__ == "__main__":
    every = (false_alarms, faint, last_look, random_errors, stops, large, bump, intervals)
    parts = {part.__name__: part for part in every}
    for name in sys.argv[1:] or parts:
        parts[name]()
