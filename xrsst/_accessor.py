"""``.sst`` on Datasets and DataArrays: the package's functions, with the data as first argument."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import xarray as xr

from xrsst.calibration.calibrate import calibrate
from xrsst.diagnostics.attribute import attribute
from xrsst.diagnostics.check_noise import check_noise
from xrsst.diagnostics.combine import combine
from xrsst.diagnostics.compare import compare
from xrsst.diagnostics.correct import correct
from xrsst.diagnostics.eprocess import eprocess
from xrsst.diagnostics.sample import sample
from xrsst.ensembles.rank import rank
from xrsst.products import independent_pairs, residuals
from xrsst.regions.by_region import by_region
from xrsst.regions.export import save_regions
from xrsst.workflow.check import check

if TYPE_CHECKING:
    from xrsst.plot import Plots

__all__: list[str] = []


def _method(function: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(function)
    def method(self: "Accessor", *arguments: Any, **options: Any) -> Any:
        return function(self._data, *arguments, **options)

    return method


class Accessor:
    """Each method is the function of the same name in :mod:`xrsst`."""

    def __init__(self, data: xr.Dataset | xr.DataArray) -> None:
        self._data = data

    attribute = _method(attribute)
    by_region = _method(by_region)
    calibrate = _method(calibrate)
    check = _method(check)
    check_noise = _method(check_noise)
    combine = _method(combine)
    compare = _method(compare)
    correct = _method(correct)
    eprocess = _method(eprocess)
    independent_pairs = _method(independent_pairs)
    rank = _method(rank)
    residuals = _method(residuals)
    sample = _method(sample)
    save_regions = _method(save_regions)

    @property
    def plot(self) -> "Plots":
        """Figures of a result, as ``plot.summary()``; or of regions or a ranking, as ``plot()``."""
        from xrsst.plot import Plots

        return Plots(self._data)


class _UnlessVariable:
    """Leaves ``ds.sst`` to a variable of that name: sea-surface temperature.

    xarray's own registration would hide it, and would cache the choice on the object.
    """

    def __get__(self, data: xr.Dataset | xr.DataArray | None, _: type) -> Any:
        if data is None:
            return Accessor
        names = data.variables if isinstance(data, xr.Dataset) else data.coords
        return data["sst"] if "sst" in names or "sst" in data.dims else Accessor(data)


for _labelled in (xr.Dataset, xr.DataArray):
    setattr(_labelled, "sst", _UnlessVariable())  # noqa: B010
