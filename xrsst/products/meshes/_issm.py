"""ISSM's model, ``md``, saved as a structure or exported to NetCDF."""

import re

import numpy as np
import xarray as xr

from xrsst._errors import InputError
from xrsst.products._conventions import DEPTH_AVERAGE
from xrsst.products._options import ReadOptions, find, listing
from xrsst.products._remarks import Remark, as_attribute
from xrsst.products.meshes._structures import Fields, text
from xrsst.products.meshes._surface import Block, upper_surface
from xrsst.products.meshes._topology import named_values, new_mesh, only_velocity, with_default

_VELOCITY = re.compile(r"(^|\.)(v[xy]|vel)(surface|base|average|shear|_obs)?$", re.I)
_SHAPES = {3: "triangle", 4: "tetrahedron", 6: "wedge"}


def models(fields: Fields) -> list[str]:
    """What comes before the fields of each model: ``md.`` as a rule, and nothing in NetCDF."""
    return [name.removesuffix("mesh.elements") for name in fields if name.endswith("mesh.elements")]


def read(fields: Fields, name: str, reading: ReadOptions) -> xr.Dataset:
    prefixes = models(fields)
    prefixes = [
        p for p in prefixes if any(w.startswith(p) for w in named_values(reading))
    ] or prefixes
    if len(prefixes) > 1:
        raise InputError(f"{name} holds the models {listing(p[:-1] for p in prefixes)}. Save one.")
    prefix = prefixes[0]
    fields = {k.removeprefix(prefix): v for k, v in fields.items() if k.startswith(prefix)}
    mesh, kept, sizes = _mesh(fields, name)

    roles = {} if named_values(reading) else _velocity(fields, name, reading)
    for word in [*roles.values(), *named_values(reading)]:
        path = word.removeprefix(prefix or "md.")
        path = find(fields, path, f"results.{path}")  # type: ignore[assignment]
        if path is None:
            known = listing(k for k in fields if _VELOCITY.search(k) and _holds(fields, k))
            raise InputError(f"{name} has no field {word!r}. Its velocities are {known}.")
        field, times = _field(fields, path, sizes, name)
        field = field.isel({dim: kept[dim] for dim in field.dims if dim in kept})
        field.attrs = {"units": "m/yr"} if _VELOCITY.search(path) else {}
        if times is not None:
            if "time" in mesh.coords and not np.array_equal(mesh["time"], times):
                raise InputError(f"The fields of {name} have different times. Name those of one.")
            mesh.coords["time"] = "time", times, {"units": "years"}
        mesh[word] = field
        if _is_depth_average(fields, path):
            words = f"{path} in {name} is {DEPTH_AVERAGE}. Save VxSurface and VySurface instead."
            mesh.attrs |= as_attribute([Remark("substitute True", words, cause="a depth average")])

    code, definition = (_first(fields, f"mesh.{key}") for key in ("epsg", "proj"))
    if code.size == 1 and code.dtype.kind in "iuf" and code > 0:
        mesh.attrs["epsg_code"] = f"EPSG:{int(code.item())}"
    elif text(definition).startswith("+"):
        mesh.attrs["proj4text"] = text(definition)
    if (seconds := _first(fields, "constants.yts")).size == 1:
        mesh.attrs["year_days"] = seconds.item() / 86400
    places = {"lon": _first(fields, "mesh.long"), "lat": _first(fields, "mesh.lat")}
    if all(axis.size == sizes["node"] for axis in places.values()):
        mesh.coords.update({k: ("node", v[kept["node"]]) for k, v in places.items()})
    return with_default(mesh, "ISSM", roles)


def _first(fields: Fields, path: str) -> np.ndarray:
    return np.squeeze(fields[path]()[0]) if path in fields else np.empty(0)


def _is_depth_average(fields: Fields, path: str) -> bool:
    """Return whether it is one by name, or a result of MOLHO (once MLHO) on a flat mesh."""
    if re.search(r"\.v[xy]average$", path, re.I):
        return True
    flags = (_first(fields, f"flowequation.is{name}") for name in ("MOLHO", "MLHO"))
    is_molho = any(flag.size == 1 and str(flag.item()) in ("1", "1.0", "True") for flag in flags)
    is_flat = _first(fields, "mesh.z").size < 2
    return is_molho and is_flat and bool(re.fullmatch(r"results\..*\.(Vx|Vy|Vel)", path))


def _holds(fields: Fields, path: str) -> bool:
    """ISSM leaves NaN in the fields that were never set."""
    return any(array.size > 1 for array in fields[path]())


def _mesh(fields: Fields, name: str) -> tuple[xr.Dataset, dict[str, np.ndarray], dict[str, int]]:
    """The upper surface, the nodes and elements that it keeps, and how many there were."""
    x, y, z = (_first(fields, f"mesh.{axis}") for axis in "xyz")
    elements = np.atleast_2d(_first(fields, "mesh.elements"))
    if not x.size == y.size > 2 or elements.size < 3:
        raise InputError(f"The ISSM model in {name} has no mesh yet. Save it after the run.")
    solid = z.size == x.size
    widths = (4, 6) if solid else (3,)
    count = _first(fields, "mesh.numberofelements")
    if elements.shape[1] not in widths or (count.size == 1 and len(elements) != count):
        elements = elements.T
    elif elements.shape[0] in widths and "MATLAB_class" in fields:
        elements = elements.T  # HDF5 holds MATLAB's tables transposed, which a square one hides.
    if elements.shape[1] not in widths or (not solid and "mesh.vertexonbase" in fields):
        raise InputError(
            f"The ISSM model in {name} is a flowline or covers the globe. Give one in plan view."
        )
    if not (elements >= 1).all() or elements.max() > x.size:
        raise InputError(f"The elements of {name} refer to vertices that it does not have.")
    points = np.column_stack([x, y, z if solid else 0 * x]).astype(float)
    block = Block(_SHAPES[elements.shape[1]], elements.astype("i8") - 1, np.arange(len(elements)))
    surface = upper_surface(points, [block], name)
    x, y = (xr.Variable("node", axis[surface.nodes], {"units": "m"}) for axis in (x, y))  # type: ignore[assignment]
    kept = {"node": surface.nodes, "face": surface.cells}
    return new_mesh(name, x, y, surface.corners), kept, {"node": len(points), "face": len(elements)}


def _velocity(fields: Fields, name: str, reading: ReadOptions) -> dict[str, str]:
    """That of the one solution. Other fields are never taken: they often hold the observations."""
    pairs = {}
    # Where a model gives both, Vx is a depth average.
    for end in ("", "Surface"):
        for path in fields:
            stem = path.removesuffix(f"Vx{end}")
            if stem != path and stem.startswith("results.") and f"{stem}Vy{end}" in fields:
                pairs[stem] = (path, f"{stem}Vy{end}")
    if roles := only_velocity(list(pairs.values()), name, reading):
        return roles
    known = [path for path in fields if _VELOCITY.search(path) and _holds(fields, path)]
    first = next((k for k in ("initialization.vx", *known) if k in known and "vx" in k), "NAME")
    example = f"vx={first},vy={first.replace('vx', 'vy')}"
    raise InputError(
        f"The ISSM model in {name} has no velocity among its results. Its other velocities are "
        f"{listing(known)}. Name the ones to test, as in {reading.option('variables', example)}."
    )


def _field(
    fields: Fields, path: str, sizes: dict[str, int], name: str
) -> tuple[xr.Variable, np.ndarray | None]:
    """A field's values, and its times in years if it has several."""
    solution = path.rpartition(".")[0]
    if f"{solution}.MeshElements" in fields:
        raise InputError(
            f"The mesh of {solution} in {name} adapts over time. Interpolate it to one mesh, as "
            "with InterpFromMeshToMesh2d."
        )
    steps = [np.squeeze(array) for array in fields[path]()]
    times = np.zeros(1)
    if f"{solution}.time" in fields:
        times = np.concatenate([np.ravel(time) for time in fields[f"{solution}.time"]()])
    if len(steps) == 1 and steps[0].ndim == 2:
        table = steps[0] if steps[0].shape[1] in sizes.values() else steps[0].T
        steps = list(table)
    saved = [i for i, step in enumerate(steps) if step.size > 1]
    shapes = {steps[i].shape for i in saved}
    dim = next((dim for dim, size in sizes.items() if shapes == {(size,)}), None)
    if dim is None or len(times) != len(steps) or steps[saved[0]].dtype.kind not in "iuf":
        raise InputError(
            f"{path} in {name} does not have one value for each vertex or element"
            f"{' at each of its times' if len(steps) > 1 or len(times) > 1 else ''}. Name another."
        )
    if len(steps) == 1:
        return xr.Variable(dim, steps[0].astype(float)), None
    return xr.Variable(("time", dim), np.array([steps[i] for i in saved], float)), times[saved]
