"""Observations as a function of a model's nodal velocities, one row for each residual."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
import xarray as xr

from xrsst._errors import InputError

Sampler = Callable[[np.ndarray], tuple[Any, np.ndarray]]


def check_data(data: Any) -> None:
    if not isinstance(data, xr.Dataset):
        raise InputError(f"data is a {type(data).__name__}. Pass the Dataset of xrsst.residuals.")
    if lacking := [name for name in ("residual", "modelled", "x", "y") if name not in data]:
        raise InputError(f"data lack {', '.join(lacking)}. Pass the Dataset of xrsst.residuals.")
    if "sigma" not in data:
        raise InputError(
            "data have no sigma, and the penalty's scale depends on it. Add the observations' "
            "errors in m/yr, as in data.assign(sigma=10)."
        )
    components = np.ravel(data.get("component", [])).tolist()
    if not set(components) <= {"vx", "vy"} or ("component" in data.dims and not components):
        raise InputError(
            f"data have the components {components}. Pass residuals of vx and vy, or of speed, "
            "without along_flow."
        )


class Observed:
    """Rows are the residual's elements in C order. A gap has the weight 0 and an empty row."""

    def __init__(self, data: xr.Dataset, sampler: Sampler) -> None:
        self._data = data

        def rows(array: xr.DataArray) -> np.ndarray:
            return array.variable.set_dims(dict(data["residual"].sizes)).values.ravel()

        values = rows(data["residual"]).astype(float) + rows(data["modelled"])
        sigma, places = rows(data["sigma"]), rows(data["x"]) + 1j * rows(data["y"]).astype(float)
        given = np.flatnonzero(np.isfinite(values) & np.isfinite(places) & ~np.isnan(sigma))
        if not given.size or (sigma[given] <= 0).any():
            raise InputError("data must hold some residuals, and a positive sigma for each.")
        distinct, point = np.unique(places[given], return_inverse=True)
        matrix, inside = sampler(np.column_stack([distinct.real, distinct.imag]))
        given, point = given[inside[point]], point[inside[point]]
        if not given.size:
            raise InputError("No observation lies on the mesh. Give x and y in the mesh's units.")
        spread = scipy.sparse.csr_array(
            (np.ones(given.size), (given, point)), (values.size, distinct.size)
        )
        self._vx, self._vy = spread @ matrix[0::2], spread @ matrix[1::2]
        self._is_vx = rows(data["component"]) == "vx" if "component" in data else None
        self._values, self.weights = np.zeros((2, values.size))
        self._values[given], self.weights[given] = values[given], 1 / sigma[given]
        self.count, self.has_components = given.size, self._is_vx is not None

    def tangent(self, velocity: np.ndarray) -> Any:
        """The derivative of what is observed by the velocity. Times the velocity, it is that."""
        if self._is_vx is None:
            vx, vy = self._vx @ velocity, self._vy @ velocity
            speed = np.maximum(np.hypot(vx, vy), np.finfo(float).tiny)
            along = vx / speed, vy / speed
        else:
            along = 1.0 * self._is_vx, 1.0 * ~self._is_vx
        first, second = (scipy.sparse.diags_array(share) for share in along)
        return first @ self._vx + second @ self._vy

    def residual(self, velocity: np.ndarray) -> np.ndarray:
        return np.asarray(self._values - self.tangent(velocity) @ velocity)

    def labelled(self, residual: np.ndarray) -> xr.Dataset:
        like = self._data["residual"]
        residual = np.where(self.weights > 0, residual, np.nan)
        arrays = {"residual": residual, "modelled": self._values - residual}
        return self._data.assign(
            {
                name: (like.dims, values.reshape(like.shape), self._data[name].attrs)
                for name, values in arrays.items()
            }
        )
