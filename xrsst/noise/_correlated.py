"""Errors that are correlated within a scene."""

import json
from collections.abc import Callable
from dataclasses import KW_ONLY, asdict, dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xrsst._errors import InputError, require
from xrsst._roles import Roles, resolve
from xrsst.banks._options import positive
from xrsst.engine.weighing import Stationary
from xrsst.noise._covariance import FittedCovariance, fit_covariance
from xrsst.noise._null import Concern, Noise, Null, register

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

#: Where a covariance is probed, to recognise it on resume.
_PROBES = np.append(0, np.logspace(-6, 7, 53))


@dataclass(frozen=True)
class Correlated(Noise):
    """Errors with a known covariance within each scene, and none between scenes.

    A scene is a map, a layer of a stack, or all the points of a table that share a date. The
    evidence from each pattern is weighed by how much noise of this covariance would resemble it.
    Scenes must share no image, which :func:`xrsst.independent_pairs` ensures. If you do not know
    the covariance, measure it on stable ground with :meth:`fit`.

    Parameters
    ----------
    covariance
        The covariance of residual/σ, as a function of an array of distances in the units of
        ``x`` and ``y``. Its value at 0 is the variance, including any nugget. For a model from
        gstools, pass ``model.cov_nugget``.
    clip
        Clip residual/σ at ± this value, against outliers. ``covariance`` is then that of the
        clipped values. Clipping shrinks large errors, so amplitudes are estimated from the
        unclipped residuals, and come without intervals.

    Examples
    --------
    >>> noise = Correlated(lambda distance: np.exp(-distance / 500))
    """

    covariance: Callable[[np.ndarray], Any]
    _: KW_ONLY
    clip: float | None = None

    def __post_init__(self) -> None:
        if self.clip is not None:
            object.__setattr__(self, "clip", positive("clip", self.clip))
        try:
            values = _evaluate(self.covariance, _PROBES)
        except (TypeError, ValueError) as error:
            raise InputError(
                "covariance must be a function from an array of distances to an array of "
                f"covariances, such as a gstools model's cov_nugget, but: {error}"
            ) from error
        if not (np.isfinite(values).all() and 0 < np.abs(values).max() <= values[0] * (1 + 1e-9)):
            raise InputError(
                "A covariance is finite, and positive and largest at distance 0, but this one is "
                f"{values[0]:g} there and reaches {np.abs(values).max():g}. Is it a variogram?"
            )

    @classmethod
    def fit(
        cls,
        stable_ground: xr.Dataset | xr.DataArray,
        *,
        var: str | None = None,
        sigma: float | str | xr.DataArray | None = None,
        clip: float | None = 3.0,
    ) -> "Correlated":
        """Measure the covariance on stable ground. This reads the data, even if they are lazy.

        The fitted covariance is the sum of a nugget, exponentials of many ranges, and an offset
        that a whole scene shares.

        Parameters
        ----------
        stable_ground
            Residuals where the truth is known, such as ``residuals(observed, 0, mask=rock)``,
            and NaN elsewhere. They may be maps, stacks or points. Scenes and components are
            pooled. No mean is removed, because a scene's bias is part of its noise.
        var, sigma
            The residual's name and its errors, as for :func:`xrsst.eprocess`.
        clip
            Clip residual/σ at ± this value, both here and in the test. None clips nothing.
        """
        clip = None if clip is None else positive("clip", clip)
        return cls(fit_covariance(resolve(stable_ground, var, sigma), clip), clip=clip)

    @classmethod
    def from_result(cls, result: xr.Dataset) -> "Correlated":
        """Return the fitted noise model that a result records, so that you can resume with it.

        Parameters
        ----------
        result
            A result of :func:`xrsst.eprocess` whose noise model came from :meth:`fit`.
        """
        saved = json.loads(result.attrs.get("noise", "{}"))
        if "fit" not in saved:
            raise InputError(
                "This result holds no covariance from Correlated.fit. Build its noise model "
                "again as you first did."
            )
        fields: dict[str, Any] = {
            k: tuple(v) if isinstance(v, list) else v for k, v in saved["fit"].items()
        }
        return cls(FittedCovariance(**fields), clip=saved["clip"])

    def plot(self, *, ax: "Axes | None" = None) -> "list[Line2D]":
        """Draw the fitted covariance against the measured one, and return the two lines.

        Parameters
        ----------
        ax
            Where to draw. The default is a new figure.
        """
        fit = self.covariance
        if not isinstance(fit, FittedCovariance):
            raise InputError(
                "Only a model from Correlated.fit has an empirical covariance to plot."
            )
        if ax is None:
            ax = require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
        distances = np.geomspace(fit.distances[0], fit.distances[-1], 200)
        lines = ax.plot(fit.distances, fit.empirical, "o", color="0.3", ms=4, label="stable ground")
        lines += ax.plot(distances, fit(distances), color="#0072B2", label="fitted")
        ax.axhline(0, color="0.7", linewidth=0.8, zorder=0)
        unit = f" [{fit.units}]" if fit.units else ""
        ax.set(xscale="log", ylabel="covariance of residual / σ")
        ax.set_xlabel(f"distance{unit}", parse_math=False)
        ax.legend(title=f"variance {fit(np.zeros(1))[0]:.2f}", frameon=False)
        return lines


def _evaluate(covariance: Callable[[np.ndarray], Any], distances: np.ndarray) -> np.ndarray:
    return np.asarray(covariance(distances.ravel()), dtype=np.float64).reshape(distances.shape)


def _parameters(noise: Correlated) -> dict[str, Any]:
    if isinstance(noise.covariance, FittedCovariance):
        return {"clip": noise.clip, "fit": asdict(noise.covariance)}
    values = _evaluate(noise.covariance, _PROBES)
    return {"clip": noise.clip, "probes": [float(f"{value:.8g}") for value in values]}


def _concerns(noise: Correlated, roles: Roles) -> list[Concern]:
    if roles.parameters and noise.clip is not None:
        text = (
            "clip= cannot be combined with jacobian=: clipped residuals do not change "
            "linearly with the fit. Use clip=None, or test data that the fit did not use."
        )
        return [Concern("fit", text, refuses=True)]
    fit, extent = noise.covariance, roles.extent
    if not isinstance(fit, FittedCovariance):
        return []
    if extent and fit.reach < extent / 2:
        lack = f"it reaches {fit.reach:.3g}, and the patterns span {extent:.3g}"
    elif fit.thin:
        lack = "it shows the longest only a few times"
    else:
        return []
    text = (
        f"The stable ground is too small to show the ranges that the bank depends on: {lack}. "
        "That can cause a false alarm. Fit on ground spread over the whole area and on more scenes."
    )
    return [Concern("ground", text)]


register(
    Null(
        Correlated,
        "correlated",
        weighing=lambda noise: Stationary(
            clip=noise.clip, covariance=partial(_evaluate, noise.covariance)
        ),
        contradicted_by=("rougher", "scattered", "wild"),
        allowance="weighed",
        concerns=_concerns,
        parameters=_parameters,
        fit=Correlated.fit,
        from_result=Correlated.from_result,
    )
)
