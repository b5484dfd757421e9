"""Files and Datasets that already hold residuals, in any layout."""

from typing import Any

import numpy as np
import xarray as xr

from xrsst._errors import InputError
from xrsst._store import check_stamp
from xrsst._units import conversion, velocity_factor
from xrsst.products import _crs, meshes
from xrsst.products._blocks import small
from xrsst.products._conventions import LATITUDES, LONGITUDES, NAMES, is_speed
from xrsst.products._options import ReadOptions, Source, find, listing, named
from xrsst.products._remarks import from_attribute, tell
from xrsst.products.files import paths
from xrsst.products.files.paths import Item
from xrsst.products.reading.decoding import decoded, gaps_of, unpacked
from xrsst.products.reading.grids import DIMS
from xrsst.products.reading.latitudes import believed_crs, landmarks_of_grid
from xrsst.products.reading.layout import without_unplaced
from xrsst.products.reading.variables import holds_velocity

_IN_DEGREES = "x_and_y_are_longitude_and_latitude"


def is_geotiff(item: Item) -> bool:
    return isinstance(item, str) and paths.kind_of(item) == "geotiff"


def from_residual_files(files: list[Item], reading: ReadOptions) -> xr.Dataset:
    parts = [residual_file(file, reading) for file in files]
    if len(parts) == 1:
        return parts[0]
    dim = next(
        (dim for dim in ("obs", "time") if dim in parts[0].dims or dim in parts[0].coords), None
    )
    units = {str(part["residual"].attrs.get("units")) for part in parts}
    if dim is None or len(units) > 1:
        raise InputError(
            "Several files of residuals must continue one another along obs or time, in the same "
            "units. Check one at a time; a model's file goes after --model."
        )
    crs = _crs.find_crs(parts[0])
    for part in parts[1:]:
        axes = [small(part[axis].variable).values for axis in "xy" if axis in part.variables]
        if len(axes) == 2 and _crs.projection(_crs.find_crs(part), crs, *axes):
            raise InputError(
                "The files of residuals have different CRSs, so their places cannot be compared. "
                "Check one at a time, or form the residuals from all the observations at once."
            )
    changing = [name for name in ("residual", "sigma") if name in parts[0]]
    try:
        return xr.concat(
            parts,
            dim,
            data_vars=changing,
            coords="minimal" if dim in parts[0].dims else "different",
            compat="equals",
            join="exact",
        )  # type: ignore[arg-type]
    except (ValueError, KeyError) as error:
        raise InputError(
            f"The files do not fit together along {dim} ({error}). Check one at a time."
        ) from error


def residual_file(file: Item, reading: ReadOptions) -> xr.Dataset:
    source = unpacked(_open(file, reading))
    data = source.data
    tell(*from_attribute(data.attrs))
    if reading.var is None and "residual" not in data.variables:
        if holds_velocity(source):
            raise _needs_model(source.name)
        raise InputError(
            f"{source.name} has no variable 'residual'. It has {listing(data.data_vars)}. Name "
            "the residual with --var, or give a model to subtract with --model."
        )
    name = named(source, reading.var or "residual")
    if data[name].dtype.kind not in "iuf":
        raise InputError(f"{name} in {source.name} does not hold numbers. Name another with --var.")
    error = named(source, reading.sigma) if reading.sigma else find(data.variables, "sigma")
    residual = _without_gaps(data[name])
    if reading.units:
        residual.attrs = residual.attrs | {"units": reading.units}
    arrays = {"residual": residual}
    if error:
        arrays["sigma"] = _in_units_of(data[error], residual, data[name].attrs.get("units"))
    data = data.drop_vars([name, "residual", "sigma"], errors="ignore").assign(arrays)
    # A map from a model run often has a time of length 1, in a calendar of its own.
    if data.sizes.get("time") == 1 and data["time"].dtype == object:
        data = data.isel(time=0, drop=True)
    for key, coordinate in data.coords.items():
        # Labels as results can store them, and dates at hand as they are for products.
        if coordinate.dtype.kind in "UT":
            labels = small(coordinate.variable).values.astype(object)
            data = data.assign_coords({key: (coordinate.dims, labels)})
        elif coordinate.dims == ("time",) and key != "time":
            data = data.assign_coords({key: small(coordinate.variable)})
    if reading.var and is_speed(reading.var):
        data = data.assign_attrs(quantity="speed")
    crs = _crs.find_crs(data) if reading.crs is None else _crs.from_user(reading.crs)
    if data.attrs.pop(_IN_DEGREES, False):
        return _from_degrees(data, crs)
    crs = believed_crs(crs, landmarks_of_grid(data, ("x", "y"), crs), source.name, reading)
    is_attached = _crs.COORDINATE in data.coords and crs == _crs.find_crs(data)
    return data if is_attached else _crs.with_crs(data, crs)


def _without_gaps(array: xr.DataArray) -> xr.Variable:
    stored = array.variable.to_base_variable()
    if stored.dtype.kind not in "iuf":
        return stored
    gaps = gaps_of(stored, is_velocity=velocity_factor(stored.attrs.get("units")) is not None)
    attrs = {key: value for key, value in stored.attrs.items() if not str(key).startswith("valid_")}
    return xr.Variable(stored.dims, decoded(stored, gaps).data, attrs)


def _from_degrees(data: xr.Dataset, crs: _crs.Crs | None) -> xr.Dataset:
    """Projected into the CRS if there is one, and otherwise left as longitude and latitude."""
    x, y = small(data["x"].variable), small(data["y"].variable)
    if crs is None or _crs.is_geographic(crs):
        x = x.copy(data=_crs.in_one_piece(x.values))
        x.attrs, y.attrs = {"units": "degrees_east"} | x.attrs, {"units": "degrees_north"} | y.attrs
        return _crs.with_crs(data.assign_coords(x=x, y=y), crs or _crs.LONGITUDE_LATITUDE)
    sizes = {**y.sizes, **x.sizes}
    places = _crs.Projection("EPSG:4326", _crs.as_text(crs))(
        *(a.set_dims(sizes).values for a in (x, y))
    )
    names = {dim: new for dim, new in zip("yx", DIMS, strict=True) if dim in sizes}
    dims = [names.get(str(dim), dim) for dim in sizes]
    data = data.drop_vars(["x", "y"]).rename_dims(names)
    coords = {axis: (dims, p, {"units": "m"}) for axis, p in zip("xy", places, strict=True)}
    return _crs.with_crs(data.assign_coords(coords), crs)


def _open(file: Item, reading: ReadOptions) -> Source:
    if isinstance(file, xr.DataArray):
        file = file.drop_vars("residual", errors="ignore").to_dataset(
            name=reading.var or "residual"
        )
    if isinstance(file, xr.Dataset):
        check_stamp(file)
        return _with_named_axes(Source(file, "the Dataset"), reading, {})
    if paths.kind_of(file) == "store":
        meshes.refuse(file)
        source = Source(paths.open_store(file, reading), paths.name_of(file))
        return _with_named_axes(source, reading, {})
    if is_geotiff(file) and reading.var is None:
        raise _needs_model(paths.name_of(file))
    source = _with_named_axes(paths.open_sources(file, reading)[0], reading, NAMES)
    return Source(without_unplaced(source.data), source.name)


def _with_named_axes(source: Source, reading: ReadOptions, usual: dict[str, Any]) -> Source:
    """With x, y and time called so, where the user or else the ``usual`` names say which."""
    data, chosen = source.data, dict(reading.variables)
    lon, lat = (_in_degrees(data, *known) for known in ((LONGITUDES, "east"), (LATITUDES, "north")))
    x, y = (chosen.get(axis) or find(data.variables, *usual.get(axis, [axis])) for axis in "xy")
    if all(name in data and data[name].attrs.get("units") == "degrees" for name in (x, y)):
        lon, lat = x, y
    if lon and lat and x in (None, lon) and y in (None, lat) and not {x, y} & {"x", "y"}:
        chosen |= {"x": lon, "y": lat}
        if data[lon].ndim > 1:
            data = data.rename_dims(
                {d: n for d, n in zip("yx", DIMS, strict=True) if d in data.dims}
            )
        data = data.assign_attrs({_IN_DEGREES: True})
    for role in ("x", "y", "time"):
        given = chosen.get(role)
        if given in data.dims and given not in data.variables:
            data = data.rename({given: role})
        elif name := named(source, given) if given else find(data.variables, *usual.get(role, ())):
            data = data.set_coords(name)
            data = (
                data if name == role else data.drop_vars(role, errors="ignore").rename({name: role})
            )
    return Source(data, source.name)


def _in_degrees(data: xr.Dataset, names: tuple[str, ...], side: str) -> str | None:
    """The variable of longitudes or latitudes. A lone number places nothing, nor do metres."""
    usable = {str(k): v for k, v in data.variables.items() if v.ndim and v.dtype.kind in "iuf"}
    by_units = (k for k, v in usable.items() if v.attrs.get("units") == f"degrees_{side}")
    name = find(usable, *names) or next(by_units, None)
    limit = 360 if side == "east" else 90
    return None if name is None or (abs(small(usable[name]).values) > limit).any() else name


def _needs_model(name: str) -> InputError:
    return InputError(
        f"{name} holds velocities, not residuals. Pass the model to test with --model FILE, or "
        "--model 0 for stable ground. If a variable already is a residual, name it with --var."
    )


def _in_units_of(sigma: xr.DataArray, residual: xr.Variable, stated: object) -> xr.Variable:
    have, want = sigma.attrs.get("units"), residual.attrs.get("units")
    variable = _without_gaps(sigma)
    if not have or not want or have == stated:
        return variable
    factor = conversion(have, want)
    if factor is None:
        raise InputError(
            f"{sigma.name} has the units {have!r}, but the residual has {want!r}. Give it in the "
            "residual's units, or give --sigma a number."
        )
    return xr.Variable(variable.dims, variable.data * np.float64(factor), {"units": want})
