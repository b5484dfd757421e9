"""Models on unstructured meshes: opened for the readers of grids, and sampled like a grid.

A mesh is a Dataset whose fields lie along ``node`` or ``face``, and perhaps a time. Its
coordinates are ``x`` and ``y`` of each node, and its `topology`: ``face_nodes`` lists the corners
of each face in turn, and ``face_extra_nodes`` the other nodes of faces of higher order. Both count
from 0 and are padded with -1. Values, units, times and the CRS are left as the file states them,
since ``reading/`` interprets those for grids and meshes alike.

- `open_files` opens the formats that are not plain NetCDF, and names those that cannot be read.
  `unwrapped` does as much for xugrid's objects, and `refuse` names a file given in the wrong place.
  `listed_files` gives the files that one refers to.
- `prepare` turns UGRID and MPAS Datasets into meshes, and names a format's own velocity.
- `is_mesh`, `location`, `topology`, `at_values` and `check_same` answer the readers' questions,
  and take grids and points too.
- `Sampler` locates the observations once, and then evaluates any number of fields there.
"""

from xrsst.products.meshes._formats import (
    is_named_as_a_mesh,
    open_files,
    prepare,
    refuse,
    unwrapped,
)
from xrsst.products.meshes._sampling import Sampler
from xrsst.products.meshes._series import SUFFIXES, listed_files
from xrsst.products.meshes._topology import (
    LOCATIONS,
    at_values,
    check_same,
    is_mesh,
    location,
    topology,
)

__all__ = [
    "LOCATIONS",
    "SUFFIXES",
    "Sampler",
    "at_values",
    "check_same",
    "is_mesh",
    "is_named_as_a_mesh",
    "listed_files",
    "location",
    "open_files",
    "prepare",
    "refuse",
    "topology",
    "unwrapped",
]
