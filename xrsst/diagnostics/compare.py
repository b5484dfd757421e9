"""The e-process beside the usual checks."""

import math
from collections.abc import Callable, Hashable

import numpy as np
import xarray as xr

from xrsst._input import checked_alpha
from xrsst._version import __version__
from xrsst.banks import Bank
from xrsst.banks._options import positive
from xrsst.diagnostics import doubts, last_look
from xrsst.diagnostics.eprocess import Outcome, prepare, run
from xrsst.diagnostics.placement import BankOnData, place
from xrsst.diagnostics.stored import kept_coords, storable
from xrsst.diagnostics.verdict import final_log_e
from xrsst.engine import lazy, points
from xrsst.engine.lazy import Array
from xrsst.engine.sums import Sums
from xrsst.engine.tails import log_chi2_tail, log_normal_tails, normal_of_log_tails
from xrsst.noise import Gaussian

#: Each test: whether its false-alarm rate is at most α, and what its statistic is.
TESTS = {
    "eprocess": (True, "final log E"),
    "morozov": (False, "root mean square of residual/sigma"),
    "chi2": (True, "sum of squares of residual/sigma"),
    "projection": (True, "largest |S|/sqrt(V) over the patterns"),
    "bonferroni": (False, "log(alpha / nominal p-value)"),
    "pocock": (False, "log(alpha / nominal p-value)"),
    "obrien_fleming": (False, "log(alpha / nominal p-value)"),
}

TAU = 1.5

_Row = dict[str, Array]


def compare(
    data: xr.Dataset | xr.DataArray,
    bank: Bank | None = None,
    *,
    var: str | None = None,
    sigma: float | str | xr.DataArray | None = None,
    alpha: float = 0.05,
    dim: Hashable | None = None,
    tau: float = TAU,
) -> xr.Dataset:
    """Run the e-process and the paper's six comparators, all under Gaussian noise.

    With pₜ the χ² tail after t of T observations, and M patterns, they reject when:

    - ``morozov``: the root mean square of residual/σ exceeds ``tau``;
    - ``chi2``: p_T ≤ α;
    - ``projection``: some pattern's |S|/√V exceeds Φ⁻¹(1 − α/2M);
    - ``bonferroni``: pₜ ≤ α/t after some step;
    - ``pocock``: pₜ ≤ α/√T after some step;
    - ``obrien_fleming``: pₜ ≤ 2(1 − Φ(Φ⁻¹(1 − α/2)·√(T/t))) after some step.

    Morozov's rule and the last three have no exact level: their false-alarm rate is not α.

    Parameters
    ----------
    data, bank, var, sigma, alpha, dim
        As for :func:`eprocess`.
    tau
        Morozov's threshold.

    Returns
    -------
    xarray.Dataset
        ``rejected``, ``stop``, ``statistic``, ``p_value`` and ``log_p_value`` along ``test``,
        whose coordinate ``exact_level`` marks the tests that keep α. A test that looks once
        stops at the last step. A sequential rule's p-value is nominal: the least α at which it
        would have rejected. Morozov's is NaN. ``reliable`` is as for :func:`eprocess`.
    """
    alpha, tau = checked_alpha(alpha), positive("tau", tau)
    placed, noise = place(data, bank, var, sigma, dim), Gaussian()
    outcome = run(*prepare(placed, noise, alpha, False, None), noise)
    doubts.warn(outcome.audit.concerns())
    reliable = outcome.result["reliable"].variable
    return beside_comparators(placed, outcome, tau).assign(reliable=reliable)


def beside_comparators(placed: BankOnData, outcome: Outcome, tau: float) -> xr.Dataset:
    """Return the comparison, with a first batch's outcome as its e-process."""
    result, roles = outcome.result, placed.roles
    alpha = result.attrs["alpha"]
    log_e = result["log_e"].data if roles.sequence is not None else result["log_e"].data[..., None]
    own = {
        "stop": result["stop"].data,
        "statistic": final_log_e(result).data,
        "log_p_value": -np.maximum(lazy.largest(log_e), 0),
    }
    if last_look.P_VALUE in result:
        own["log_p_value"] = np.log(np.maximum(result["p_value"].data, np.finfo(np.float64).tiny))
    rows = [own, *_comparators(*_sums(placed, outcome.scene_sums), alpha, tau)]
    found = {name: lazy.whole_last(np.stack([row[name] for row in rows], -1)) for name in own}
    found = {"rejected": ~np.isnan(found["stop"]), **found, "p_value": np.exp(found["log_p_value"])}
    exact, meanings = zip(*TESTS.values(), strict=True)
    coords = {
        **kept_coords(roles.residual, roles.tests),
        "test": list(TESTS),
        "exact_level": ("test", list(exact)),
        "statistic_name": ("test", list(meanings)),
    }
    inexact = ", ".join(name for name, (keeps, _) in TESTS.items() if not keeps)
    comment = f"These have no exact level, so their false-alarm rate is not alpha: {inexact}."
    attrs = {"alpha": alpha, "tau": tau, "comment": comment, "xrsst_version": __version__}
    variables = {name: ((*roles.tests, "test"), values) for name, values in found.items()}
    return storable(xr.Dataset(variables, coords, attrs))


def _sums(
    placed: BankOnData, scenes: tuple[Array, Array, Sums] | None
) -> tuple[Array, Array, Sums]:
    """Return each step's n and Q, and the sums of all the steps."""
    observations = placed.observations()
    if scenes is not None and observations.pooled:
        return scenes
    spec = placed.bank.spec(bets=False, fitted=placed.roles.fitted)
    seen = observations.seen()
    sigma = np.where(seen, observations.sigma, 1).astype(np.float64)
    z = np.where(seen, observations.residual, 0) / sigma
    return seen.astype(np.float64), z * z, points.totals(observations, spec)


def _comparators(
    counts: Array, squares: Array, totals: Sums, alpha: float, tau: float
) -> list[_Row]:
    n, chi2, length = totals.count, totals.squares, counts.shape[-1]
    log_alpha = math.log(alpha)

    def once(statistic: Array, log_p: Array, rejected: Array | None = None) -> _Row:
        rejected = log_p <= log_alpha if rejected is None else rejected
        return {
            "stop": np.where(rejected, length, np.nan),
            "statistic": statistic,
            "log_p_value": log_p,
        }

    def sequential(log_level: Array) -> _Row:
        """From the least log α at which each step would reject."""
        least = -lazy.largest(-log_level)
        stop = lazy.first_step(log_level <= log_alpha)
        return {"stop": stop, "statistic": log_alpha - least, "log_p_value": np.minimum(least, 0)}

    rms = np.sqrt(chi2 / np.where(n > 0, n, np.nan))
    largest = _largest_projection(totals)
    union = _each(log_normal_tails, largest) + math.log(totals.spec.patterns)
    so_far = counts.cumsum(axis=-1)
    log_p = _each(log_chi2_tail, squares.cumsum(axis=-1), so_far)
    so_far, overall = np.maximum(so_far, 1), np.maximum(n, 1)[..., None]
    shrunk = _each(normal_of_log_tails, log_p) * np.sqrt(so_far / overall)
    return [
        once(rms, rms * np.nan, rms > tau),
        once(chi2, _each(log_chi2_tail, chi2, n)),
        once(largest, np.minimum(union, 0)),
        sequential(log_p + np.log(so_far)),
        sequential(log_p + np.log(overall) / 2),
        sequential(_each(log_normal_tails, shrunk)),
    ]


def _each(function: Callable[..., np.ndarray], *arrays: Array) -> Array:
    return lazy.over_tests(function, arrays[0].ndim, (), *arrays)


def _largest_projection(totals: Sums) -> Array:
    information = np.where(totals.informed, totals.information, np.inf)
    return (np.abs(totals.score) / np.sqrt(information)).max(axis=-1)
