"""The labels of a fit's parameters, by which its Jacobian, penalty and θ are matched."""

import json
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xrsst._errors import InputError
from xrsst._roles import PARAMETER, Roles

#: The attribute of a Jacobian, and of a result, that lists the labels as JSON.
LABELS = "parameter_labels"


def labelled(given: Any) -> Any:
    """Return a table of pandas as a DataArray, in which its labels count. Row numbers are none."""
    if not isinstance(given, pd.Series | pd.DataFrame):
        return given
    dims = [f"axis {number}" for number in range(given.ndim)]
    axes = zip(dims, given.axes, strict=True)
    coords = {
        dim: axis.to_flat_index() for dim, axis in axes if not axis.equals(pd.RangeIndex(len(axis)))
    }
    return xr.DataArray(given.to_numpy(), coords, dims)


def as_attrs(labels: pd.Index | None) -> dict[str, str]:
    return {} if labels is None else {LABELS: json.dumps(list(map(str, labels)))}


def check_agreement(arrays: Sequence[Any], tests: Sequence[Hashable]) -> None:
    """Refuse a penalty and a θ in different orders, for a Jacobian whose own order is unknown."""
    indexes = [
        index
        for array in arrays
        if isinstance(array, xr.DataArray)
        for dim, index in array.indexes.items()
        if dim in array.dims and dim not in tests
    ]
    if any(len(index) == len(indexes[0]) and not index.equals(indexes[0]) for index in indexes):
        raise InputError(
            "The penalty's rows, its columns and theta do not have the same labels in the same "
            "order, and the Jacobian's parameters have no labels to match them with. Label those, "
            "or put all of them in the Jacobian's order."
        )


def positions(index: pd.Index | None, labels: pd.Index | None, what: str) -> Any:
    """Return where each of ``labels`` lies in ``index``, or a whole slice if they cannot differ."""
    if labels is None or index is None or len(index) != len(labels) or index.equals(labels):
        return slice(None)
    is_unique = index.is_unique and labels.is_unique
    if not is_unique or (order := index.get_indexer(labels)).min() < 0:
        raise InputError(
            f"{what} has other labels than the Jacobian's parameters: it begins with "
            f"{index[:4].tolist()}, and the Jacobian with {labels[:4].tolist()}. Give both the "
            "same ones, each once, or drop them."
        )
    return order


def penalty_in_order(penalty: xr.DataArray, labels: pd.Index | None) -> Any:
    """Return its values. A side without labels is in the order of the other."""
    indexes = [penalty.indexes.get(dim) for dim in penalty.dims]
    known = next((index for index in indexes if index is not None), None)
    if penalty.ndim != 2 or penalty.shape[0] != penalty.shape[1]:
        return penalty.data
    rows, columns = (
        positions(known if index is None else index, labels, "The penalty") for index in indexes
    )
    return penalty.data[rows][:, columns]


def in_saved_order(roles: Roles, saved: xr.Dataset) -> Roles:
    """Return the roles with their parameters in the order of a result's running sums."""
    # Earlier releases kept the labels only beside theta.
    before = json.loads(saved.attrs.get("fit", "{}")).get("labels")
    before = json.loads(saved.attrs[LABELS]) if LABELS in saved.attrs else before
    if roles.jacobian is None or before is None:
        return roles
    order: Any = slice(None)
    if LABELS in roles.jacobian.attrs:
        now = pd.Index(json.loads(roles.jacobian.attrs[LABELS]))
        order = positions(pd.Index(before), now, "The result that is resumed")
        order = order if isinstance(order, slice) else np.argsort(order)
    jacobian = roles.jacobian.isel({PARAMETER: order})
    jacobian.attrs = as_attrs(pd.Index(before))
    theta = None if roles.theta is None else roles.theta.isel({PARAMETER: order})
    return replace(roles, jacobian=jacobian, theta=theta)
