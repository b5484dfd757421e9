"""A synthetic inverse problem: a truth, the model fitted to it, and how it is observed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xrsst._errors import InputError
from xrsst.models._model import Model, as_theta, check_positive


@dataclass(frozen=True, eq=False, kw_only=True)
class Experiment:
    """A synthetic inverse problem. It is what :func:`simulate` runs.

    Each built-in model's ``experiment()`` returns the one in the paper. To change a setting, use
    ``dataclasses.replace``.

    Parameters
    ----------
    model
        The model that is fitted.
    truth
        The model that makes the data. It may be ``model`` itself.
    true_theta
        The parameters of ``truth``.
    start
        Where the fit starts. Its length is the number of fitted parameters.
    locations
        Where the truth is observed, as ``{"x": array}``. Add ``"y"`` for points in a plane.
    domain
        The interval that banks map to [0, 1] for each coordinate, as in ``{"x": (0, 50e3)}``.
    sigma
        The standard deviation of the Gaussian noise.
    components
        For a vector model, the components that are observed and fitted. Only the first is
        stored by :func:`simulate`.
    refit
        Whether to fit each run's noisy data. If not, all runs share the fit to the noise-free
        truth.
    shuffle
        Whether each run sees the locations in its own random order.
    """

    model: Model
    truth: Model
    true_theta: Sequence[float]
    start: Sequence[float]
    locations: Mapping[str, ArrayLike]
    domain: Mapping[str, tuple[float, float]]
    sigma: float
    components: Sequence[str] = ()
    refit: bool = False
    shuffle: bool = True

    def __post_init__(self) -> None:
        check_positive(sigma=self.sigma)
        as_theta(self.true_theta, "true_theta")
        as_theta(self.start, "start")
        shapes = {name: np.shape(values) for name, values in self.locations.items()}
        if len(set(shapes.values())) != 1 or any(len(s) != 1 or not s[0] for s in shapes.values()):
            raise InputError(f"locations must be flat arrays of one length, not shapes {shapes}.")
        for name, values in self.locations.items():
            bounds = self.domain.get(name, ())
            if len(bounds) != 2 or not bounds[0] <= np.min(values) <= np.max(values) <= bounds[1]:
                raise InputError(f"domain[{name!r}] must be (lo, hi) around every location.")

    def noise_free(self) -> xr.DataArray:
        """Return the true solution at the locations, ready for :func:`fit`.

        Returns
        -------
        xarray.DataArray
            It lies along ``obs``, with the locations as coordinates. A vector model adds the
            dimension ``component``.
        """
        values = self.truth.predict(as_theta(self.true_theta), self.locations)
        known = np.atleast_1d(values.coords.get("component", [])).tolist()
        if set(self.components) - set(known) or (known and not self.components):
            raise InputError(
                f"components is {list(self.components)}, but the model predicts {known}. "
                "Name those that are observed."
            )
        if self.components:
            values = values.sel(component=list(self.components))
        for name, positions in self.locations.items():
            attrs = values[name].attrs if name in values.coords else {}
            domain = np.array(self.domain[name], dtype=np.float64)
            values = values.assign_coords(
                {name: ("obs", np.asarray(positions, np.float64), {**attrs, "domain": domain})}
            )
        return values.transpose("obs", ...)
