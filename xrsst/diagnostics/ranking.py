"""The one ranking of patterns, behind ``attribute``, the text, the JSON and the figures."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xrsst.diagnostics.stored import BASIS


@dataclass(frozen=True)
class Ranked:
    """One pattern in one test. Over an ensemble: the mean share, and the median of the rest."""

    test: dict[Hashable, int]
    column: int
    pattern: str
    #: Its amplitude in each member of the ensemble.
    amplitudes: np.ndarray
    share: float
    amplitude: float
    lower: float
    upper: float


def strength(best: Any, amplitude: Any) -> Any:
    """A pattern that the data do not show has lost no bet, but it has nothing to tell."""
    return xr.where(np.isnan(amplitude), -np.inf, best)


def ranks(strengths: np.ndarray) -> np.ndarray:
    """1 for the largest along the last axis; ties go to the earlier pattern."""
    return np.argsort(np.argsort(-strengths, axis=-1, kind="stable"), axis=-1) + 1.0


def ranked(result: xr.Dataset, ensemble: Sequence[Hashable]) -> list[Ranked]:
    """Strongest first, for a result in memory whose tests along ``ensemble`` are summarised."""
    dims = [dim for dim in result[f"{BASIS}_best"].dims if dim not in (*ensemble, BASIS)]
    tests = list(np.ndindex(*(result.sizes[dim] for dim in dims)))
    best, share, amplitude, margin = (
        result[f"{BASIS}_{name}"]
        .transpose(*dims, *ensemble, BASIS)
        .values.reshape(len(tests), -1, result.sizes[BASIS])
        for name in ("best", "share", "estimate", "margin")
    )
    middle, lower, upper = map(_median, (amplitude, amplitude - margin, amplitude + margin))
    columns, labels = (share.mean(axis=1), middle, lower, upper), result[BASIS].values
    order = np.argsort(-strength(np.median(best, axis=1), middle), axis=None, kind="stable")
    return [
        Ranked(
            dict(zip(dims, tests[test], strict=True)),
            int(column),
            str(labels[column]),
            amplitude[test, :, column],
            *(float(values[test, column]) for values in columns),
        )
        for test, column in zip(*np.unravel_index(order, middle.shape), strict=True)
    ]


def _median(values: np.ndarray) -> np.ndarray:
    shown = ~np.isnan(values).all(axis=1, keepdims=True)
    return np.where(shown[:, 0], np.nanmedian(np.where(shown, values, 0), axis=1), np.nan)
