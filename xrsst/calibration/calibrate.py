"""``calibrate``: which values of the parameters fit, and whether any do."""

import json
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xrsst import _input, products
from xrsst._errors import InputError, naming_damage
from xrsst._roles import Roles, resolve
from xrsst.calibration import local, misfits
from xrsst.calibration.answer import pack
from xrsst.calibration.misfits import Misfits
from xrsst.calibration.parameters import read_design
from xrsst.calibration.study import Study, default_noise
from xrsst.diagnostics import doubts
from xrsst.diagnostics.fitted import with_fit
from xrsst.diagnostics.stats import Question, SceneStats
from xrsst.ensembles.runs import as_runs
from xrsst.noise import Noise
from xrsst.noise._null import Concern
from xrsst.regions.sums import COMPONENT, MOST_CELLS

_RUNS = "model"


def calibrate(
    data: xr.Dataset | xr.DataArray,
    parameters: Any = None,
    *,
    jacobian: Any = None,
    regions: Any = None,
    alpha: float = 0.05,
    var: str | None = None,
    sigma: float | str | xr.DataArray | None = None,
    noise: Noise | None = None,
) -> xr.Dataset:
    """Find the values of a model's parameters that fit, and say if none do. This computes.

    Many runs are calibrated through an emulator, whose error is measured on held-out runs. A base
    run with one or two more for each parameter, or a Jacobian, gives a first-order answer whose
    intervals hold however often you look. No run may have been fitted to these observations.

    Parameters
    ----------
    data
        The residuals of the runs along the dimension ``model``, as :func:`xrsst.residuals` makes
        them; or with ``jacobian``, those of one run. They are read once.
    parameters
        A table with a row for each run and a column for each parameter: the path of a CSV file, a
        DataFrame or a Dataset. One column, or the index, holds the labels of the runs.
    jacobian
        In place of ``parameters``, the derivative of the modelled values by the parameters, as
        :func:`xrsst.eprocess` takes it.
    regions
        As for :func:`xrsst.by_region`. The runs are compared by their means in these regions. The
        default is tiles, of which there are at most about 200.
    alpha
        The chance that a parameter's range misses, and that "no values fit" is said in error.
    var, sigma
        The residual's name and its errors, as for :func:`xrsst.eprocess`.
    noise
        A noise model from :mod:`xrsst.noise`. The default is ``Gaussian()`` for one survey of
        points, and ``Robust()`` for maps and series. Under any but ``Robust()``, scenes must share
        no image.

    Returns
    -------
    xarray.Dataset
        Its attribute ``summary`` gives the answer in words, and ``.sst.plot.summary()`` draws it.
        Each ``parameter`` has an ``estimate`` between ``lower`` and ``upper``, in its own units;
        with ``jacobian`` these are the change to make. ``constrained`` says whether the data narrow
        it. ``rejected`` and ``log_e`` say whether, and how surely, no values fit.

        Each ``region`` has the misfit ``remaining`` at the best values, and its ``sensitivity`` to
        each parameter. With an emulator, each ``model`` has a ``weight``, and the weights are worth
        ``effective_runs``.

    Warns
    -----
    ReliabilityWarning
        If runs have failed or are too few, if the emulator is poor, or if the best values lie at
        the edge of the sampled range.

    Examples
    --------
    >>> x, error = np.linspace(0, 1, 400), np.random.default_rng(0).standard_normal(400)
    >>> slope = xr.DataArray(np.linspace(0, 10, 11), {"model": list("abcdefghijk")})
    >>> along = xr.DataArray(x, {"x": ("obs", x)}, "obs")
    >>> residual = 4.2 * along + error - slope * along
    >>> result = calibrate(residual, slope.to_dataset(name="slope"), sigma=1)
    >>> bool(result.rejected), bool(result.lower < 4.2 < result.upper)
    (False, True)
    """
    alpha = _input.checked_alpha(alpha)
    if (parameters is None) == (jacobian is None):
        raise InputError(
            "Give either parameters, a table with a row for each run; or jacobian=, for one run."
        )
    roles = resolve(data, var, sigma, needs_sigma=False).one_sequence()
    noise = misfits.in_use(default_noise(roles) if noise is None else noise)
    quantity = str(data.attrs.get("quantity", ""))
    if parameters is None:
        roles, names = _with_columns_as_runs(roles, data, jacobian)
        roles = _as_runs(roles, roles.residual, _RUNS, noise)
        runs = np.arange(roles.runs)
        located = _located(roles, regions)
        stats = _reduced(roles, misfits.question(roles, located, runs, is_local=True))
        table = Misfits.of(stats, located, runs, noise)
        result = pack(local.from_jacobian(table, names, alpha), table, roles, None, quantity, alpha)
    else:
        dim = (isinstance(data, xr.Dataset) and products.members_of(data)) or _RUNS
        roles = _as_runs(roles, data, dim, noise)
        study = Study.of(
            roles, read_design(parameters, roles.residual[dim]), _located(roles, regions)
        )
        result = study.calibration(_reduced(roles, study.question), noise, quantity, alpha)
    doubts.warn([Concern("calibration", text) for text in json.loads(result.attrs["caveats"])])
    return result


def _as_runs(roles: Roles, data: Any, dim: str, noise: Noise) -> Roles:
    if dim not in roles.tests:
        raise InputError(
            f"The residual has no dimension {dim!r} of runs; it has {roles.residual.dims}. Give "
            "xrsst.residuals several models, or rename their dimension."
        )
    if others := [other for other in roles.tests if other not in (dim, COMPONENT)]:
        raise InputError(f"A calibration takes one set of observations. Select along {others}.")
    return misfits.whole_components(as_runs(roles, data, dim, None, noise).as_scenes())


@naming_damage()
def _reduced(roles: Roles, question: Question) -> SceneStats:
    return SceneStats.of(roles, roles.observations(), [question]).computed()


def _with_columns_as_runs(roles: Roles, data: Any, jacobian: Any) -> tuple[Roles, pd.Index]:
    """Put the Jacobian's columns behind the residual, so that the pass sums them as it does."""
    if _RUNS in roles.residual.dims:
        raise InputError(f"jacobian= takes the residuals of one run. Select along {_RUNS!r}.")
    given = _input.variable(data, jacobian, "jacobian=") if isinstance(jacobian, str) else jacobian
    columns = with_fit(roles, data, given, None, None).jacobian
    assert columns is not None
    residual = roles.residual
    own = [dim for dim in getattr(given, "dims", ()) if dim not in residual.dims]
    names = given.get_index(own[0]) if own else pd.RangeIndex(len(columns))
    columns = xr.Variable((_RUNS, *columns.dims[1:]), columns.data)
    layers = [
        part.set_dims({_RUNS: part.sizes.get(_RUNS, 1), **residual.sizes}).astype(np.float64)
        for part in (residual.variable, columns)
    ]
    stacked = xr.DataArray(xr.Variable.concat(layers, _RUNS), residual.coords, attrs=residual.attrs)
    return replace(roles, residual=stacked), names


def _located(roles: Roles, regions: Any) -> products.RegionMap:
    if regions is None and (side := _default_side(roles)) is not None:
        # Whole tiles would be too coarse, as a grid's empty margins count among them here.
        regions = side / 2
    return products.locate(roles.dataset(), regions, roles.steps * roles.runs, MOST_CELLS)


def _default_side(roles: Roles) -> float | None:
    """Return the side of some tens of tiles, from the coordinates alone."""
    places = [place.variable.to_base_variable().compute() for place in roles.places.values()]
    if not places:
        return None
    sizes = {dim: size for place in places for dim, size in place.sizes.items()}
    thinned = {dim: slice(None, None, 1 + size // 600) for dim, size in sizes.items()}
    axes = [place.set_dims(sizes).isel(thinned if len(sizes) > 1 else {}) for place in places]
    points = np.column_stack([axis.values.ravel() for axis in axes])
    return products.default_side(points[np.isfinite(points).all(axis=1)])
