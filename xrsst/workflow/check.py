"""``check``: from files or Datasets to findings."""

import os
from collections.abc import Mapping
from typing import Any

import xarray as xr

from xrsst.banks import Bank
from xrsst.noise import Noise
from xrsst.reporting.findings import Findings
from xrsst.workflow.run import run
from xrsst.workflow.settings import Settings


def check(
    observed: Any,
    model: Any = None,
    *,
    mask: Any = None,
    stable: Any = None,
    var: str | None = None,
    sigma: float | str | None = None,
    regions: Any = None,
    tolerance: float | str | xr.DataArray | None = None,
    by: str | None = None,
    weights: str | xr.DataArray | None = None,
    parameters: Any = None,
    bank: Bank | str | None = None,
    noise: Noise | str | None = None,
    alpha: float | None = None,
    onset: bool = False,
    last_look: bool = False,
    start: Any = None,
    end: Any = None,
    min_days: float | None = None,
    max_days: float | None = None,
    jacobian: Any = False,
    penalty: Any = None,
    theta: Any = None,
    keep_all: bool = False,
    resume: xr.Dataset | str | os.PathLike[str] | None = None,
    units: str | None = None,
    variables: Mapping[str, str] | str | None = None,
    crs: Any = None,
    model_units: str | None = None,
    model_variables: Mapping[str, str] | str | None = None,
    model_crs: Any = None,
    metres: str | None = None,
    year_days: float | str | None = None,
    dates: str | None = None,
    model_metres: str | None = None,
    model_year_days: float | str | None = None,
    model_dates: str | None = None,
    model_time: Any = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    catalog: str | os.PathLike[str] | None = None,
) -> Findings:
    """Test a model against observations, as ``xrsst check`` does. This computes.

    It reads the observations once, sets false matches aside, and tests the velocity components
    together. If the data contradict the noise model, ``noise.Robust()`` decides instead.

    Parameters
    ----------
    observed
        A velocity product, as for :func:`open_velocity`; or without ``model``, residuals. Paths,
        a Dataset or a DataArray. "its-live" stands for ITS_LIVE's cubes under ``mask``.
    model
        As for :func:`residuals`: a path, a Dataset, or one or two numbers in m/yr. Several runs
        are ranked, and the best one is tested.
    mask
        Test only inside this outline or mask.
    stable
        An outline or mask of stable ground, on which ``noise.Correlated`` is fitted.
    var
        The residual's name, or with ``model`` the variable to compare.
    sigma
        The noise level, as a number or a variable's name. The default is the product's errors.
    regions
        As for :func:`by_region`. The default is some tens of tiles over the observations.
    tolerance
        As for :func:`by_region`. If it is given, the verdict is about the regions.
    by
        Also give the regions' figures for each "sensor", "pair-length", "month" or "year".
    weights
        For several runs, as for :func:`rank`.
    parameters
        For several runs, a table of their parameters, as for :func:`calibrate`.
    bank
        From :mod:`xrsst.banks`, or by name: "smooth" (the default), "localised", "paper",
        "seasonal" or "trend", or a sum such as "smooth+seasonal".
    noise
        From :mod:`xrsst.noise`, or a name that ``--noise`` takes. The default is "correlated"
        with ``stable``; otherwise "robust" for image pairs, and "gaussian" for other data.
    alpha
        The false-alarm rate. The default is 0.05.
    onset
        Let bets begin at every scene, and estimate when the error began.
    last_look
        As for :func:`eprocess`: find fainter errors in data that are complete.
    start, end
        Take only the scenes that lie wholly between these dates, as in "2019-04" or "2019-04-15".
    min_days, max_days
        Take only the pairs of at least, and at most, this length.
    jacobian
        Allow for a fit to these data, by their variable ``jacobian`` if it is true. It may also
        be a Jacobian as :func:`eprocess` takes it.
    penalty, theta
        As for :func:`eprocess`, or a .npy, .npz or .mtx file. Each implies ``jacobian``.
    keep_all
        Keep scenes that share an image or overlap in time.
    resume
        An earlier result, or its path. The scenes that it has not seen are added, and the options
        that you leave out are taken from it. No file is changed.
    units, variables, crs, metres, year_days, dates, date_order, decimal, encoding
        How to read the observations, as for :func:`open_velocity`.
    model_units, model_variables, model_crs, model_metres, model_year_days, model_dates, model_time
        The same for the model.
    catalog
        For ``observed="its-live"``, the catalogue of cubes, as for :func:`open_its_live`.

    Returns
    -------
    Findings

    Examples
    --------
    >>> import numpy as np
    >>> x, error = np.random.default_rng(0).standard_normal((2, 500))
    >>> check(xr.DataArray(x + error, dims="obs", coords={"x": ("obs", x)}), sigma=1).verdict
    'rejected'
    """
    return Findings(run(Settings(**locals())))
