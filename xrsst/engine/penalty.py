"""A fit's quadratic penalty R: its checks, the directions that it leaves free, and its inverse."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from xrsst._errors import InputError

#: The side of the largest penalty that is taken as a dense array. It is copied three times.
MOST_DENSE = 8000
#: Free directions are sought up to this number.
MOST_FREE = 256
#: Shares of R's diagonal. The least of these that makes R definite is added before it is inverted;
#: the last one allows for single precision.
_SHIFTS = (1e-12, 1e-9, 1e-6)
_ASYMMETRY, _ROUNDING = 1e-6, 1e-14

Solve = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Penalty:
    """A symmetric, positive semi-definite matrix, as a NumPy array or in SciPy's CSC format."""

    matrix: Any
    #: The root of its diagonal, which is the scale of each parameter.
    scales: np.ndarray = field(repr=False)

    @classmethod
    def of(cls, given: Any, parameters: int) -> "Penalty":
        from scipy import sparse

        if np.shape(given) != (parameters, parameters):
            raise InputError(
                f"The penalty has the shape {np.shape(given)}, and the Jacobian {parameters:,} "
                f"columns. It must be the {parameters:,} × {parameters:,} matrix R of the term "
                "(θ − θ₀)ᵀR(θ − θ₀)/2, with the weight multiplied in."
            )
        if given.dtype.kind not in "fiu":
            raise InputError(f"The penalty must hold real numbers, not {given.dtype}.")
        if sparse.issparse(given):
            matrix = sparse.csc_array(given, dtype=np.float64)
        elif parameters > MOST_DENSE:
            raise InputError(
                f"A dense penalty may have up to {MOST_DENSE:,} rows, and this one has "
                f"{parameters:,}. Pass it as a SciPy sparse matrix."
            )
        else:
            matrix = np.asarray(given, dtype=np.float64)
        if not np.isfinite(largest := abs(matrix).max()):
            raise InputError("The penalty holds NaN or infinite values. Mend them.")
        if (gap := abs(matrix - matrix.T).max()) > _ASYMMETRY * largest:
            raise InputError(
                f"The penalty is not symmetric: R − Rᵀ reaches {gap:.3g}, and R {largest:.3g}. If "
                "the fit penalised |Lθ|²/2, pass L.T @ L."
            )
        diagonal = matrix.diagonal()
        typical = diagonal[diagonal > 0].mean() if (diagonal > 0).any() else largest or 1.0
        scales = np.sqrt(np.where(diagonal > 0, diagonal, typical))
        penalty = cls((matrix + matrix.T) / 2 if gap else matrix, scales)
        penalty._inverse  # noqa: B018 (only a factorisation shows that it is positive)
        return penalty

    def __reduce__(self) -> tuple[Any, ...]:
        """A sparse factorisation cannot be pickled, so each worker makes its own."""
        return Penalty, (self.matrix, self.scales)

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        """Nearly R⁻¹ times some columns. Free directions come out very large."""
        scales = self.scales[:, None]
        return self._inverse(vectors / scales) / scales

    @cached_property
    def free(self) -> np.ndarray:
        """Columns that span the null space, or ``MOST_FREE`` dimensions of it."""
        size, scales, count = len(self.scales), self.scales[:, None], 4
        while True:
            basis = np.random.default_rng(0).standard_normal((size, min(count, size)))
            for _ in range(3):
                basis = np.linalg.qr(self._inverse(basis))[0]
            basis = basis / scales
            values, axes = np.linalg.eigh(basis.T @ (self.matrix @ basis))
            if values[-1] > _ROUNDING or count >= min(size, MOST_FREE):
                return basis @ axes[:, values <= _ROUNDING]
            count *= 4

    @cached_property
    def _inverse(self) -> Solve:
        """Of R scaled to a unit diagonal."""
        factorised = _dense if isinstance(self.matrix, np.ndarray) else _sparse
        for shift in _SHIFTS:
            if (solve := factorised(self.matrix, 1 / self.scales, shift)) is not None:
                return solve
        raise InputError(
            "The penalty is not positive semi-definite: it would reward some change of the "
            "parameters. Check its sign; the Laplacian, for one, must be negated."
        )


def _dense(matrix: np.ndarray, scaling: np.ndarray, shift: float) -> Solve | None:
    from scipy.linalg import cho_factor, cho_solve

    scaled = np.multiply(matrix, scaling, order="F")
    scaled *= scaling[:, None]
    scaled[np.diag_indices_from(scaled)] += shift
    try:
        factor = cho_factor(scaled, overwrite_a=True, check_finite=False)
    except np.linalg.LinAlgError:
        return None
    return partial(cho_solve, factor, check_finite=False)


def _sparse(matrix: Any, scaling: np.ndarray, shift: float) -> Solve | None:
    from scipy import sparse
    from scipy.sparse.linalg import splu

    both = sparse.diags_array(scaling)
    scaled = (both @ matrix @ both + shift * sparse.eye_array(len(scaling))).tocsc()
    try:
        factor = splu(scaled, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:
        return None
    # With pivots from the diagonal alone, theirs are the signs of the eigenvalues.
    definite = np.array_equal(factor.perm_r, factor.perm_c) and (factor.U.diagonal() > 0).all()
    return factor.solve if definite else None
