"""A model that was fitted to the data under test: its Jacobian, its penalty and its parameters."""

import json
import math
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xrsst import _input
from xrsst._errors import InputError
from xrsst._input import Data
from xrsst._roles import PARAMETER, Fit, Roles
from xrsst.diagnostics import parameters
from xrsst.engine import lazy
from xrsst.engine.curvature import MOST_VALUES
from xrsst.engine.penalty import Penalty

#: Without a penalty, each pair of columns has a running sum.
MOST_COLUMNS = 1000
#: Of what a result stores about a fit, beyond the number of its parameters.
FORMAT = 1
#: The attribute of a Jacobian from which observations were left out.
THINNED = "rows_left_out"
#: The tests along the first share one fit. Along the others each has its own.
_SHARED, _SEPARATE = "component", ("mc_run", "model")


def with_fit(roles: Roles, data: Data, jacobian: Any, penalty: Any, theta: Any) -> Roles:
    """Check the arguments of these names, and put them with the residuals."""
    if jacobian is None:
        if penalty is not None or theta is not None:
            raise InputError(
                f"{'theta' if penalty is None else 'penalty'}= needs jacobian= too: the derivative "
                "of the model's predictions with respect to its parameters."
            )
        return roles
    jacobian, penalty, theta = (
        _input.variable(data, given, f"{name}=") if isinstance(given, str) else given
        for name, given in (("jacobian", jacobian), ("penalty", penalty), ("theta", theta))
    )
    labels = None
    if isinstance(jacobian, xr.DataArray):
        jacobian, labels = _labelled(jacobian, roles.residual)
        count, dims = jacobian.shape[0], jacobian.dims[1:]
    else:
        jacobian, dims = _matrix(jacobian, roles)
        count = jacobian.shape[1]
    penalty = parameters.labelled(penalty)
    theta = parameters.labelled(theta)
    if labels is None:
        parameters.check_agreement([penalty, theta], roles.tests)
    theta = None if theta is None else _theta(theta, roles, count, labels)
    if penalty is None:
        columns = _columns(jacobian, count, dims, roles)
        columns.attrs = parameters.as_attrs(labels)
        return replace(roles, jacobian=columns, theta=theta)
    if not count:
        raise InputError("The Jacobian has no columns. Leave out jacobian= and penalty=.")
    shared = _shared(jacobian, dims, theta, roles)
    penalty = Penalty.of(_penalty(penalty, labels), count)
    return replace(roles, fit=Fit(jacobian, dims, shared, penalty), theta=theta)


def _labelled(jacobian: xr.DataArray, residual: xr.DataArray) -> tuple[xr.Variable, Any]:
    """With the parameters first; and their labels, if they have any."""
    values = _input.matched(_input.numeric(jacobian, "The Jacobian"), residual, "the Jacobian")
    extra = [dim for dim in values.dims if dim not in residual.dims]
    if len(extra) > 1 or (extra and len(values.dims) == 1):
        raise InputError(
            f"The Jacobian has the dimensions {values.dims}, and the residual {residual.dims}. It "
            "needs the residual's, and one more that counts the fitted parameters."
        )
    cut = {dim for dim in values.dims if values.sizes[dim] < jacobian.sizes[dim]}
    is_thinned = THINNED in jacobian.attrs or bool(cut.difference(_SEPARATE))
    values = values.transpose(*extra, ...) if extra else values.set_dims([PARAMETER, *values.dims])
    columns = xr.Variable((PARAMETER, *values.dims[1:]), values.data, {THINNED: is_thinned})
    return columns, jacobian.indexes.get(extra[0]) if extra else None


def _matrix(jacobian: Any, roles: Roles) -> tuple[Any, tuple[Hashable, ...]]:
    """The matrix or operator, and the dimensions that its rows run through."""
    from scipy import sparse
    from scipy.sparse.linalg import LinearOperator

    known = isinstance(jacobian, np.ndarray | LinearOperator) or sparse.issparse(jacobian)
    if not known or len(jacobian.shape) != 2 or np.dtype(jacobian.dtype).kind not in "fiu":
        raise InputError(
            "jacobian must be a variable's name or a DataArray, as in "
            'xr.DataArray(values, dims=("obs", "parameter")); or else a real 2-D array, sparse '
            "matrix or LinearOperator with a row for each residual."
        )
    if sparse.issparse(jacobian):
        jacobian = sparse.csr_array(jacobian, dtype=np.float64)
    elif isinstance(jacobian, np.ndarray):
        jacobian = (
            np.ma.filled(jacobian, np.nan) if np.ma.is_masked(jacobian) else np.asarray(jacobian)
        )
    sizes = roles.residual.sizes
    one_run = tuple(dim for dim in sizes if dim == _SHARED or dim not in roles.tests)
    for dims in (one_run, tuple(sizes)):
        if math.prod(sizes[dim] for dim in dims) == jacobian.shape[0]:
            return jacobian, dims
    raise InputError(
        f"The Jacobian has the shape {jacobian.shape}, and the residual {roles.residual.size:,} "
        f"elements on {dict(sizes)}. It needs a row for each, gaps included, in the order of "
        "residual.values.ravel(), and a column for each parameter."
    )


def _columns(jacobian: Any, count: int, dims: tuple[Hashable, ...], roles: Roles) -> xr.Variable:
    if count > MOST_COLUMNS:
        raise InputError(
            f"The Jacobian has {count:,} columns, and without a penalty the limit is "
            f"{MOST_COLUMNS:,}. If the fit was regularised, pass its penalty= too. Otherwise test "
            "data that the fit did not use."
        )
    if isinstance(jacobian, xr.Variable):
        return jacobian
    if not isinstance(jacobian, np.ndarray):
        if math.prod(jacobian.shape) > MOST_VALUES:
            raise InputError(
                f"Without a penalty the Jacobian is written out, and {jacobian.shape} is past the "
                f"limit of {MOST_VALUES:,} numbers (2 GB). Pass it as a DataArray in chunks."
            )
        jacobian = np.array([jacobian @ unit for unit in np.eye(count)]).T
    shape = [roles.residual.sizes[dim] for dim in dims]
    return xr.Variable((PARAMETER, *dims), jacobian.T.reshape(count, *shape))


def _shared(
    jacobian: Any, dims: tuple[Hashable, ...], theta: xr.Variable | None, roles: Roles
) -> tuple[Hashable, ...]:
    """The dimensions of tests that one fit covers. Taking those apart would cause false alarms."""
    own = () if theta is None else theta.dims
    if isinstance(jacobian, xr.Variable):
        known = (_SHARED, *_SEPARATE, *own)
        for dim in (d for d in roles.tests if d in dims and d not in known):
            if roles.residual.sizes[dim] > 1:
                raise InputError(
                    f"With penalty=, it matters whether one fit covered all of {dim!r}. If it did, "
                    f"rename that dimension to {_SHARED!r}; if each has a fit of its own, to "
                    f"{_SEPARATE[0]!r}."
                )
        return tuple(dim for dim in roles.tests if dim == _SHARED and dim not in own)
    if clash := [dim for dim in dims if dim in own]:
        raise InputError(
            f"theta differs along {clash}, but the Jacobian's rows make those one fit. Test each "
            "fit in a call of its own."
        )
    return tuple(dim for dim in roles.tests if dim in dims)


def _penalty(penalty: Any, labels: Any) -> Any:
    if isinstance(penalty, xr.DataArray):
        return parameters.penalty_in_order(penalty, labels)
    if hasattr(penalty, "matvec"):
        raise InputError("The penalty must be an array or a sparse matrix, as it is factorised.")
    return penalty if hasattr(penalty, "dtype") else np.asarray(penalty)


def _theta(theta: Any, roles: Roles, count: int, labels: Any) -> xr.Variable:
    """With the parameters last."""
    if not isinstance(theta, xr.DataArray):
        array = np.atleast_1d(theta)
        fits = array.shape[:-1] == roles.shape
        dims = (*roles.tests, PARAMETER) if fits else [f"axis {i}" for i in range(array.ndim)]
        theta = xr.DataArray(array, dims=dims)
    extra = [dim for dim in _input.numeric(theta, "theta").dims if dim not in roles.tests]
    if not extra:
        theta, extra = theta.expand_dims(PARAMETER), [PARAMETER]
    if len(extra) > 1 or extra[0] in roles.residual.dims or theta.sizes[extra[0]] != count:
        raise InputError(
            f"theta has the sizes {dict(theta.sizes)}. It needs one value for each of the "
            f"Jacobian's {count:,} columns, and may otherwise differ only between separate tests."
        )
    order = parameters.positions(theta.indexes.get(extra[0]), labels, "theta")
    theta = theta.isel({extra[0]: order})
    values = _input.matched(theta, roles.residual, "theta").transpose(..., *extra)
    checked = lazy.checked(values.data.astype(np.float64), _check_finite)
    return xr.Variable((*values.dims[:-1], PARAMETER), checked)


def _check_finite(theta: np.ndarray) -> None:
    if not np.isfinite(theta).all():
        raise InputError("theta holds NaN or infinite values. Leave out the fits that failed.")


def recorded(roles: Roles) -> tuple[dict[str, Any], dict[str, Any]]:
    """The variables and attributes by which a result knows the fit."""
    attrs = {} if roles.jacobian is None else dict(roles.jacobian.attrs)
    if roles.fit is not None or roles.theta is not None:
        attrs["fit"] = json.dumps({"format": FORMAT, "penalty": roles.fit is not None})
    if roles.fit is not None or roles.theta is None:
        return {}, attrs
    sizes = dict(zip((*roles.tests, PARAMETER), (*roles.shape, roles.fitted), strict=True))
    theta = roles.theta.set_dims(sizes)
    name = {"long_name": "parameters at which the residuals are summed"}
    return {"theta": (theta.dims, theta.data + 0.0, name)}, attrs


def is_regularised(result: xr.Dataset) -> bool:
    return bool(json.loads(result.attrs.get("fit", "{}")).get("penalty"))


def check_resumable(saved: xr.Dataset, roles: Roles) -> None:
    fit = json.loads(saved.attrs.get("fit", "{}"))
    if fit.get("format", FORMAT) > FORMAT:
        raise InputError("This result describes its fit in a newer format. Upgrade xrsst.")
    if roles.fit is not None or is_regularised(saved):
        raise InputError(
            "resume= cannot be combined with a regularised fit, whose data are one step. Refit and "
            "test all the data afresh, or monitor new data with the model fixed and no jacobian=."
        )
    if fit and roles.theta is None:
        raise InputError(
            "Cannot resume without theta=: the result has it, so the model may have been refitted. "
            "Pass the parameters at which these residuals were computed."
        )
    if roles.theta is not None and "theta" not in saved:
        raise InputError(
            "Cannot resume with theta=: the result does not say at which parameters it began. "
            "Start a new result with theta=, or compute these residuals at the first parameters "
            "and leave it out."
        )


def mapped_back(roles: Roles, first: lazy.Array) -> Roles:
    """The residuals that the ``first`` parameters (tests…, parameter) give, to first order."""
    assert roles.theta is not None and roles.jacobian is not None
    theta = xr.Variable((*roles.tests, PARAMETER), lazy.checked(first, _check_finite))
    moved = xr.dot(
        *map(xr.DataArray, (roles.jacobian, roles.theta - theta)), dim=PARAMETER
    ).variable
    # A fault of the Jacobian must be found as such, and not pass for a gap.
    moved = moved.where(np.isfinite(moved), 0)
    residual = (roles.residual.variable + moved).transpose(*roles.residual.dims)
    extras = {
        n: v - moved if n in ("modelled", "subtracted") else v for n, v in roles.extras.items()
    }
    return replace(
        roles, residual=roles.residual.copy(data=residual.data), theta=theta, extras=extras
    )
