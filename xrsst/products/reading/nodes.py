"""From where a gridded model keeps its velocity to the surface, above the centres of its cells."""

import re
from dataclasses import replace

import numpy as np
import xarray as xr

from xrsst.products._blocks import small
from xrsst.products._conventions import Convention
from xrsst.products._options import Source, find
from xrsst.products._remarks import note
from xrsst.products.reading.layout import Layout


def at_surface(source: Source, name: str, row: Convention) -> Source:
    """Keep the uppermost of any sigma levels, which run from 0 to 1 through the ice."""
    data = source.data
    for dim in data[name].dims:
        attrs = data[dim].attrs
        usual = row.levels[1] if row.levels and dim == row.levels[0] else None
        if not usual and not re.match("land_ice.*sigma", str(attrs.get("standard_name"))):
            continue
        direction = str(attrs.get("positive", usual or "down")).lower()
        sigma = small(data[dim].variable).values
        depth = sigma if direction == "down" else 1 - sigma
        if 1e-6 < depth.min() < 1:
            note(
                "top layer",
                f"The uppermost level of {name} in {source.name} lies {depth.min():.0%} of the "
                "thickness below the surface, which moves faster.",
                cause="the velocity below the surface",
            )
        return replace(source, data=data.isel({dim: int(depth.argmin())}, drop=True))
    return source


def at_centres(values: xr.Variable, name: str, row: Convention, layout: Layout) -> xr.Variable:
    """Average a staggered component over each cell's two faces, as its model does."""
    axes = [axis for axis, word in zip("xy", row.velocity, strict=True) if find([word], name)]
    if not row.is_staggered or not axes or values.sizes.get(axes[0], 0) < 2:
        return values
    axis = axes[0]
    order = np.argsort(layout.coords[axis].values)
    neighbours = np.empty_like(order)
    neighbours[order] = np.r_[order[1], order[:-1]]
    # The first cell has only one face in the file, so its value is extrapolated.
    weights = xr.Variable(axis, np.where(np.arange(len(order)) == order[0], -0.5, 0.5))
    centred = values + (values.isel({axis: neighbours}) - values) * weights
    return centred.chunk(values.chunksizes) if values.chunks else centred
