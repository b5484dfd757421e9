"""Solves with JᵀJ + R, the curvature of a regularised fit, from few products with J.

All right-hand sides share one subspace, which grows along R⁻¹ times what is still unexplained.
So the number of products follows the number of directions that the data inform, and not the mesh.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from xrsst._errors import InputError
from xrsst.engine.lazy import BUDGET
from xrsst.engine.observations import BAD_COLUMN, raise_faults
from xrsst.engine.penalty import Penalty

#: The most numbers in any one array of a fit: 2 GB.
MOST_VALUES = 2**28
#: The subspace holds at most this many directions, and this many numbers.
_MOST_DIRECTIONS, _MOST_IN_BASIS = 5000, 2**26
#: A Jacobian that is at hand is solved for in one step, up to this many parameters.
_MOST_DIRECT = 600
#: An iteration takes about this many products for each right-hand side, or more.
_PRODUCTS = 6
#: Directions whose error is this share of the largest are taken up in the same round.
_TOGETHER = 1e-2
_DEPENDENT, _MISMATCH = 1e-13, 1e-5


class Jacobian:
    """J over σ, at the observations that were seen."""

    def __init__(self, given: Any, rows: np.ndarray, weights: np.ndarray, sides: int) -> None:
        """``given`` is an array, a sparse matrix or an operator, and ``rows`` its rows in use.

        ``sides`` is how many right-hand sides there will be.
        """
        self.rows, self.weights, self.given = rows, weights[:, None], given
        count, self.parameters = len(rows), given.shape[1]
        if hasattr(given, "matvec"):
            self._check_adjoint()
            if min(count, self.parameters) > _PRODUCTS * sides:
                return
            if count * self.parameters > _MOST_IN_BASIS:
                return
            by_rows = count < self.parameters
            whole = self.adjoint(np.eye(count)).T if by_rows else self @ np.eye(self.parameters)
            self.rows, self.weights, self.given = np.arange(count), np.ones((1, 1)), whole
            return
        if count < given.shape[0]:  # Gaps may hold NaN.
            self.rows, given = np.arange(count), given[rows]
        self.given = given.astype(np.float64, copy=False)

    @property
    def at_hand(self) -> bool:
        return not hasattr(self.given, "matvec")

    def __matmul__(self, directions: np.ndarray) -> np.ndarray:
        if self.at_hand:
            return _finite(self.weights * (self.given @ directions)[self.rows])
        columns = [self.given.matvec(np.array(column))[self.rows] for column in directions.T]
        return _finite(self.weights * np.reshape(columns, (-1, len(self.rows))).T)

    def adjoint(self, values: np.ndarray) -> np.ndarray:
        spread = np.zeros((self.given.shape[0], values.shape[1]), order="F")
        spread[self.rows] = self.weights * values
        if self.at_hand:
            with np.errstate(invalid="ignore"):
                return _finite(self.given.T @ spread)
        try:
            columns = [np.array(self.given.rmatvec(column)) for column in spread.T]
        except NotImplementedError:
            raise InputError("The Jacobian's operator needs rmatvec, the adjoint solve.") from None
        return _finite(np.reshape(columns, (-1, self.parameters)).T)

    def normal(self, directions: np.ndarray) -> np.ndarray:
        """JᵀJ times some columns, a few at a time."""
        parts = -(-directions.shape[1] * self.given.shape[0] // (4 * BUDGET))
        return np.hstack(
            [self.adjoint(self @ part) for part in np.array_split(directions, parts, 1)]
        )

    def _check_adjoint(self) -> None:
        values = np.random.default_rng(0).standard_normal((len(self.rows), 1))
        back = self.adjoint(values)
        there, expected = float((values * (self @ back)).sum()), float((back**2).sum())
        if abs(there - expected) > _MISMATCH * expected:
            raise InputError(
                f"The Jacobian's rmatvec is not the transpose of its matvec: u·J(v) is {there:.7g} "
                f"where Jᵀ(u)·v is {expected:.7g}. Check signs and mass matrices, and tighten the "
                "tolerance of both solves."
            )


def _finite(values: np.ndarray) -> np.ndarray:
    raise_faults(BAD_COLUMN * (not np.isfinite(values).all()))
    return values


class Curvature:
    """H = JᵀJ + R on a subspace. Bᵀ·solve(B) never exceeds BᵀH⁻¹B, however small that is."""

    def __init__(self, jacobian: Jacobian, penalty: Penalty) -> None:
        self.jacobian, self.penalty, size = jacobian, penalty, jacobian.parameters
        #: V with VᵀHV = I, and HV.
        self.basis, self.image = np.empty((size, 0)), np.empty((size, 0))
        #: Whether every solve has reached its tolerance.
        self.converged = True
        self._extend(penalty.free)
        shares, axes = np.linalg.eigh(self.basis.T @ (penalty.matrix @ self.basis))
        #: The part of V that the data alone determine, and of HV.
        self.free, self.free_image = (a @ axes[:, shares < 1e-6] for a in (self.basis, self.image))
        self._whole = jacobian.at_hand and size <= _MOST_DIRECT
        if self._whole:
            self.basis, self.image = self.basis[:, :0], self.image[:, :0]
            self._extend(np.eye(size))

    def solve(self, sides: np.ndarray, allowed: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """H⁻¹B. ``allowed`` gives the error that each bᵀH⁻¹b may have, from its value so far."""
        most = min(_MOST_DIRECTIONS, _MOST_IN_BASIS // len(sides))
        while not self._whole and self.basis.shape[1] < len(sides):
            parts = self.basis.T @ sides
            limits = np.maximum(allowed((parts**2).sum(axis=0)), 1e-200)
            left = (sides - self.image @ parts) / np.sqrt(limits)
            directions = self.penalty.solve(left)
            errors = left.T @ directions  # An upper bound, as H exceeds R.
            if errors.diagonal().max() <= 1:
                break
            values, axes = np.linalg.eigh(errors)
            chosen = directions @ axes[:, values >= max(1, _TOGETHER * values[-1])]
            if self.basis.shape[1] >= most:
                self.converged = False
                break
            if not self._extend(chosen):  # What is left is rounding error, or J and R ignore it.
                break
        return self.basis @ (self.basis.T @ sides)

    def _extend(self, directions: np.ndarray) -> int:
        """Add these to the subspace, and say how many were new."""
        if not directions.shape[1]:
            return 0
        for _ in range(2):
            directions = directions - self.basis @ (self.image.T @ directions)
        image = self.jacobian.normal(directions) + self.penalty.matrix @ directions
        inner = directions.T @ image
        sizes = inner.diagonal()
        scaling = (sizes > 0) / np.sqrt(np.where(sizes > 0, sizes, 1))
        values, axes = np.linalg.eigh((inner + inner.T) / 2 * scaling * scaling[:, None])
        kept = values > _DEPENDENT
        mixing = scaling[:, None] * axes[:, kept] / np.sqrt(values[kept])
        self.basis = np.hstack([self.basis, directions @ mixing])
        self.image = np.hstack([self.image, image @ mixing])
        return int(kept.sum())
