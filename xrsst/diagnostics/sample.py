"""Observations in random order."""

import math
from typing import TypeVar

import numpy as np
import xarray as xr

from xrsst._errors import InputError
from xrsst._input import DRAWN, places
from xrsst._roles import dimensions
from xrsst.banks._options import whole
from xrsst.diagnostics.fitted import THINNED
from xrsst.engine.domain import coordinate_range
from xrsst.engine.lazy import is_lazy

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)


def sample(data: Labelled, n: int | None = None, *, seed: int = 0) -> Labelled:
    """A record or a map as ``obs``, in seeded random order.

    A map is one step, and a record sorted in space shows its patterns late. In random order the
    evidence builds point by point, and ``stop`` says how many observations were enough.

    Parameters
    ----------
    data
        With an ``obs`` dimension, or with ``x`` and perhaps ``y``. Other dimensions are kept.
    n
        How many locations to draw, without replacement. The default is all. The values are not
        looked at, so gaps are drawn too.
    seed
        Fix it beforehand: picking the order that rejects voids the guarantee.

    Returns
    -------
    xarray.Dataset or xarray.DataArray
        The same variables along ``obs``, labelled by their old positions if they had no labels.
        ``x`` and ``y`` carry the range of all the data as
        their ``domain`` attribute, unless they had one or are lazy.

    Examples
    --------
    >>> grid = xr.DataArray(np.zeros((2, 3)), coords={"y": [0, 1], "x": [0, 1, 2]})
    >>> dict(sample(grid, 4).sizes)
    {'obs': 4}
    """
    if getattr(data.indexes.get("obs"), "nlevels", 1) > 1:
        data = data.reset_index("obs")
    located = places(data, data)
    dims = sorted(dimensions(data, located).space, key=str)
    if not dims:
        raise InputError(
            f"There is nothing to sample along {tuple(data.dims)}. The data need an 'obs' "
            "dimension, or x and y coordinates."
        )
    shape = [data.sizes[dim] for dim in dims]
    size = math.prod(shape)
    if n is not None and whole("n", n, 1) > size:
        raise InputError(f"n={n} is more than the {size} locations. Ask for fewer, or for all.")
    random = np.random.default_rng(whole("seed", seed, 0))
    order = random.permutation(size) if n is None else random.choice(size, n, replace=False)
    indices = np.unravel_index(order, shape)
    drawn = data.isel({dim: xr.Variable("obs", i) for dim, i in zip(dims, indices, strict=True)})
    drawn = drawn.drop_encoding()
    if len(order) < size and isinstance(drawn, xr.Dataset) and "jacobian" in drawn:
        drawn["jacobian"] = drawn["jacobian"].assign_attrs({THINNED: "by sample"}).variable
    for place in located:
        if "domain" not in place.attrs and not is_lazy(place.data):
            domain = coordinate_range(place.data).tolist()
            drawn[place.name] = drawn[place.name].assign_attrs(domain=domain).variable
    return (
        drawn
        if "obs" in drawn.coords
        else drawn.assign_coords(obs=("obs", order, {"long_name": DRAWN}))
    )
