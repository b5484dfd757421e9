"""What each product calls things. A new product is one more row of ``CONVENTIONS``."""

import re
from dataclasses import dataclass

from xrsst._errors import InputError
from xrsst.products._options import VALUE_ROLES, ReadOptions, Source, find, listing, named


@dataclass(frozen=True)
class Convention:
    """One product. Names are matched in any letter case."""

    product: str
    velocity: tuple[str, str]
    errors: tuple[str, ...] = ()  # vx's and vy's
    speed: tuple[str, ...] = ()  # its name, then its error's
    error_attribute: str | None = None
    # A row with a mark applies only if a variable, the file name or the title bears it.
    mark: str | None = None
    units: str | None = None  # for files that state none
    scenes: str | None = None  # "pairs" or "mosaics"
    east_north: bool = False  # on longitude and latitude, the names settle the directions


_SURFACE = "land_ice_surface_{}_velocity"
_EASTING = (_SURFACE.format("easting"), _SURFACE.format("northing"))
_EAST = (_SURFACE.format("east"), _SURFACE.format("north"))
_MAGNITUDE = "land_ice_surface_velocity_magnitude"
_V, _V_ERRORS = ("vx", "vy"), ("vx_error", "vy_error")

# The first row that fits wins. ITS_LIVE's v_error is derived from the measured velocity, so it
# is not listed as the error of a pair's speed.
CONVENTIONS = (
    Convention(
        "ITS_LIVE cube", _V, _V_ERRORS, ("v",), mark="acquisition_date_img1", scenes="pairs"
    ),
    Convention("ITS_LIVE granule", _V, (), ("v",), "error", mark="img_pair_info", scenes="pairs"),
    Convention("ITS_LIVE point series", _V, _V_ERRORS, ("v",), mark="date_dt", scenes="pairs"),
    Convention(
        "ITS_LIVE mosaic or composite",
        _V,
        _V_ERRORS,
        ("v", "v_error"),
        mark=r"its_live.*(mosaic|composite)|_G0\d{3}_\d{4}(?!\d)|^vx_amp$",
        scenes="mosaics",
    ),
    Convention(
        "MEaSUREs Greenland (GrIMP)",
        _V,
        ("ex", "ey"),
        ("vv",),
        mark="(GL|greenland)_vel_mosaic",
        units="m/yr",
        scenes="mosaics",
    ),
    Convention(
        "Millan 2022",
        ("VX", "VY"),
        ("STDX", "STDY"),
        ("V",),
        mark=r"^V[XY]?_.*RGI|(?-i:^V[XY]_.*\.tif$)(?=(.|\n)*^STDX$)",
        units="m/yr",
        scenes="mosaics",
    ),
    Convention("MEaSUREs Antarctica", ("VX", "VY"), ("ERRX", "ERRY"), mark="(?-i:^ERRX$)"),
    Convention(
        "PROMICE or ESA CCI",
        _EASTING,
        tuple(f"{name}_std" for name in _EASTING),
        (_MAGNITUDE, f"{_MAGNITUDE}_std"),
        scenes="mosaics",
        east_north=True,
    ),
    Convention("ESA CCI", _EAST, scenes="mosaics", east_north=True),
    Convention("PISM or IGM", ("uvelsurf", "vvelsurf"), speed=("velsurf_mag", "velsurf_mag_error")),
    Convention(
        "IGM observations",
        ("uvelsurfobs", "vvelsurfobs"),
        speed=("velsurfobs_mag", "velsurfobs_mag_error"),
    ),
    Convention("generic", _V, speed=("v", "v_error")),
    Convention("generic", ("u", "v"), speed=("speed", "speed_error")),
    Convention("generic", ("ve", "vn"), east_north=True),
    Convention("generic", ("v_east", "v_north"), east_north=True),
)
_UNKNOWN = Convention("generic", _V)
_STANDARD_NAMES = (_SURFACE.format("x"), _SURFACE.format("y"))

# Other names of errors, tried for every product.
_ERROR_NAMES = ("{}_error", "{}_err", "{}_std", "{}_stddev", "{}_sigma", "sigma_{}", "error_{}")
_AXIS_ERROR_NAMES = ("err{}", "e{}", "std{}", "sigma_{}")

# The names of coordinates and per-scene metadata, best first.
LONGITUDES, LATITUDES = ("lon", "longitude", "long", "lng"), ("lat", "latitude")
NAMES = {
    "x": ("x", "easting", "x1", "xc", *LONGITUDES),
    "y": ("y", "northing", "y1", "yc", *LATITUDES),
    "time": ("mid_date", "datetime", "date", "time", "timestamp", "date_center"),
    "time_start": ("time_start", "acquisition_date_img1", "start_date", "date1", "start"),
    "time_end": ("time_end", "acquisition_date_img2", "end_date", "date2", "end"),
    "duration": ("date_dt", "dt"),
    "mission": ("mission_img1", "mission"),
    "sensor": ("satellite_img1", "satellite", "sensor"),
    "scene": ("scene", "granule_url"),
    "epsg": ("epsg",),
}


def error_names(name: str, role: str) -> list[str]:
    """What the error of a variable may be called."""
    names = [pattern.format(name) for pattern in _ERROR_NAMES]
    names.append(f"{name.removesuffix('_velocity')}_stddev")
    if role != "v":
        names += [pattern.format(role[1]) for pattern in _AXIS_ERROR_NAMES]
    return [*names, "sigma"]


def value_names() -> list[str]:
    """Every name under which a velocity or its error is recognised."""
    names = []
    for row in CONVENTIONS:
        names += [*row.errors, *row.speed]
        for role, name in zip(("vx", "vy", "v"), row.velocity + row.speed[:1], strict=False):
            names += [name, *error_names(name, role)]
    return list(dict.fromkeys(names))


def is_speed(name: str) -> bool:
    return any(find(row.speed[:1], name) for row in CONVENTIONS)


def holds_velocity(source: Source) -> bool:
    rows = CONVENTIONS
    return any(find(source.data.variables, row.velocity[0], *row.speed[:1]) for row in rows)


def recognise(source: Source, reading: ReadOptions) -> tuple[Convention, dict[str, str]]:
    """The product, and the file's variable for each role: vx and vy, or v, and their errors."""
    present = [str(name) for name in source.data.variables]
    marks = "\n".join([source.name, str(source.data.attrs.get("title", "")), *present])
    rows = [row for row in CONVENTIONS if not row.mark or re.search(row.mark, marks, re.I | re.M)]
    given = {k: named(source, v) for k, v in reading.variables.items() if k in VALUE_ROLES}
    roles = {role: name for role, name in given.items() if not role.endswith("_error")}
    if reading.var:
        roles = {"v": next(iter(roles.values())) if len(roles) == 1 else named(source, reading.var)}
    roles = roles or _search(source, rows, reading)
    if set(roles) >= {"vx", "vy"}:
        roles.pop("v", None)
    elif set(roles) != {"v"}:
        raise InputError(
            f"Name both components of {source.name}, or its speed as v: "
            f"{reading.option('variables', 'vx=NAME,vy=NAME')}."
        )

    first = next(iter(roles.values()))
    row = next((row for row in rows if find(row.velocity + row.speed[:1], first)), _UNKNOWN)
    for role, name in list(roles.items()):
        error = named(source, reading.sigma) if reading.sigma else given.get(f"{role}_error")
        if error := error or find(present, *_errors_of(row, name, role)):
            roles[f"{role}_error"] = error
    if ("vx_error" in roles) != ("vy_error" in roles) and not reading.is_model:
        raise InputError(
            f"{source.name} has an error for one component only. Name both: "
            f"{reading.option('variables', 'vx_error=NAME,vy_error=NAME')}."
        )
    return row, roles


def _errors_of(row: Convention, name: str, role: str) -> list[str]:
    for axis, component in enumerate(row.velocity):
        if find([component], name) and (role != "v" or not is_speed(name)):
            return [*row.errors[axis : axis + 1], *error_names(name, ("vx", "vy")[axis])]
    if find(row.speed[:1], name) and len(row.speed) == 1:
        return []
    return error_names(name, role) + list(row.speed[1:] if find(row.speed[:1], name) else ())


def _search(source: Source, rows: list[Convention], reading: ReadOptions) -> dict[str, str]:
    present = [str(name) for name, variable in source.data.variables.items() if variable.ndim]
    pairs = [tuple(find(present, name) for name in row.velocity) for row in rows]
    found = [{"vx": x, "vy": y} for x, y in dict.fromkeys(pairs) if x and y]
    if not found:
        standard = {name: source.data[name].attrs.get("standard_name") for name in present}
        xs, ys = ([k for k, v in standard.items() if v == name] for name in _STANDARD_NAMES)
        found = [{"vx": x, "vy": y} for x in xs for y in ys]
    lone = next((x or y for x, y in pairs if x or (y and not is_speed(y))), None)
    if not found and not lone:
        speeds = dict.fromkeys(find(present, *row.speed[:1]) for row in rows)
        found = [{"v": name} for name in speeds if name]
    if len(found) == 1:
        return found[0]
    if found:
        choices = [",".join(f"{k}={v}" for k, v in roles.items()) for roles in found]
        raise InputError(
            f"{source.name} holds several velocities: {' or '.join(choices)}. "
            f"Choose one, as in {reading.option('variables', choices[0])}."
        )
    cause = f"has {lone} but not the other component" if lone else "has no known velocity variable"
    raise InputError(
        f"{source.name} {cause}. It holds {listing(present)}. Give both components, and name "
        f"them with {reading.option('variables', 'vx=NAME,vy=NAME')}, or a speed with v=NAME."
    )
