"""All that is known of each product. A new product is one more record in ``CONVENTIONS``."""

from dataclasses import dataclass, replace

from xrsst.products._options import find


@dataclass(frozen=True)
class Convention:
    """One product. Names are matched in any letter case, and None means that it is not known."""

    product: str
    velocity: tuple[str, str] = ("vx", "vy")
    errors: tuple[str, ...] = ()  # vx's and vy's
    speed: tuple[str, ...] = ()  # its name, then its error's
    error_attribute: str | None = None
    standard_names: tuple[str, ...] = ()  # CF's, for vx and vy under any other names
    #: A record with marks applies only if one is found: the first in the file's name, its title or
    #: a variable's name, the second in its attribute ``source`` or ``institution``.
    mark: str | None = None
    maker: str | None = None
    #: For a velocity that is read only if the file has no other: what it is.
    substitute: str | None = None
    #: Of a file's several surface velocities, those with the lowest rank are read.
    rank: int = 0
    #: For a velocity on levels: their dimension, and whether its values grow "up" or "down".
    levels: tuple[str, str] | None = None
    #: Whether vx lies on the cells' faces towards larger x, and vy on those towards larger y.
    is_staggered: bool = False

    units: str | None = None  # for files that state none
    metres: str | None = None  # "map" or "ground"
    year_days: float | None = None
    #: When the components point east and north: "always", or "unprojected" if they do so only on
    #: longitude and latitude. Where only a description says so, it is "likely" or "possibly".
    east_north: str | None = None

    scenes: str | None = None  # what a span is: "pairs" or "mosaics"
    dates: str | None = None  # what a lone date or year stands for: one of DATE_KINDS
    season: tuple[int, int] | None = None  # the first and last month of a mosaic of two years
    dates_in: str | None = None  # a variable whose attributes hold the dates
    dated_by_name: bool = True


def _both(pattern: str, first: str = "x", second: str = "y") -> tuple[str, str]:
    return pattern.format(first), pattern.format(second)


_SURFACE = "land_ice_surface_{}_velocity"
_MAGNITUDE = "land_ice_surface_velocity_magnitude"
DEPTH_AVERAGE = "a depth average, which is slower than the surface where ice deforms"

# ITS_LIVE's v_error is derived from the measured velocity, so it is not listed as the error of a
# pair's speed. The metres are those of version 2; version 1 is left open.
_ITS_LIVE = Convention(
    "", errors=_both("v{}_error"), speed=("v",), metres="map", year_days=365, scenes="pairs"
)
_GRANULE = replace(
    _ITS_LIVE,
    product="ITS_LIVE granule",
    errors=(),
    error_attribute="error",
    dates_in="img_pair_info",
)
_COMPOSITE = replace(
    _ITS_LIVE,
    product="ITS_LIVE mosaic or composite",
    speed=("v", "v_error"),
    scenes="mosaics",
    dates="years",
)
_GRIMP = Convention(
    "MEaSUREs Greenland (GrIMP)", errors=("ex", "ey"), speed=("vv",), units="m/yr", scenes="mosaics"
)
_MILLAN = Convention(
    "Millan 2022", ("VX", "VY"), ("STDX", "STDY"), ("V",), units="m/yr", scenes="mosaics"
)
_EASTING = Convention(
    "PROMICE or ESA CCI",
    _both(_SURFACE, "easting", "northing"),
    _both(f"{_SURFACE}_std", "easting", "northing"),
    (_MAGNITUDE, f"{_MAGNITUDE}_std"),
    east_north="unprojected",
    scenes="mosaics",
)
_CCI = Convention("ESA CCI", speed=("vv",), metres="ground", scenes="mosaics")
_CCI_NAMES = r"^(greenland|antarctica?)_iv_\d+m_|ESACCI|^C3S_.*_IV_"
_MONTHLY_CCI = r"ESACCI.*[-_]1M[-_]"
_PISM = Convention(
    "PISM or IGM",
    ("uvelsurf", "vvelsurf"),
    speed=("velsurf_mag", "velsurf_mag_error"),
    dates="instants",
)
_YELMO = Convention("Yelmo", mark=r"^(xc|x2D|zeta|uxy_\w+)$", is_staggered=True, rank=1)
_UDUNITS_YEAR = 365.242198781

# The first record that fits wins.
CONVENTIONS = (
    Convention(
        "TICOI series",
        errors=_both("error_{}"),
        mark="^xcount_x$|ticoi",
        maker="temporal inversion|ticoi",
        scenes="mosaics",
    ),
    replace(_ITS_LIVE, product="ITS_LIVE cube", mark="acquisition_date_img1|its_live datacube"),
    replace(_GRANULE, mark=r"_G0\d{3}V01_P\d", metres=None),
    replace(_GRANULE, mark=r"img_pair_info|_G0\d{3}V02_P\d"),
    replace(_ITS_LIVE, product="ITS_LIVE point series", mark="date_dt"),
    replace(_COMPOSITE, mark=r"_G0\d{3}_\d{4}(?!\d)", metres=None),
    replace(
        _COMPOSITE, mark=r"its_live.*(mosaic|composite|regional glacier)|its_live_velocity|^vx_amp$"
    ),
    Convention(
        "pycorr or GoLIVE",
        speed=("vv",),
        mark=r"^image_pair_times$|^L8(_\d{3}){3}_\d{4}_",
        scenes="pairs",
        dates_in="image_pair_times",
    ),
    replace(_GRIMP, mark=r"^(TSX|CSK)_[EWS]\d\d\.\d\d[NW]", scenes="pairs"),
    replace(_GRIMP, mark=r"(GL|greenland)_vel_mosaic|^OPT_[EWS]\d\d\.\d\d[NW]", season=(9, 5)),
    replace(_GRIMP, mark="^time1$|^VelocityMap$", units=None),
    replace(_MILLAN, mark=r"^V[XY]?_.*RGI", dated_by_name=False),  # That date is of processing.
    replace(_MILLAN, mark=r"(?-i:^V[XY]_.*\.tif$)(?=(.|\n)*^STDX$)"),
    Convention(
        "MEaSUREs Antarctica",
        ("VX", "VY"),
        ("ERRX", "ERRY"),
        mark="(?-i:^ERRX$)|^antarctica?_ice_vel",
        scenes="mosaics",
        season=(7, 6),
    ),
    replace(_CCI, velocity=_EASTING.velocity, mark=_MONTHLY_CCI, dates="months"),
    replace(_EASTING, mark=rf"{_CCI_NAMES}|\bCCI\b", maker=r"ENVEO|\bCCI\b", metres="ground"),
    _EASTING,
    replace(_CCI, velocity=_both(_SURFACE, "east", "north"), east_north="unprojected"),
    replace(_CCI, mark=_CCI_NAMES),
    replace(_PISM, maker=r"^PISM\b", year_days=_UDUNITS_YEAR),
    _PISM,
    Convention(
        "IGM observations",
        ("uvelsurfobs", "vvelsurfobs"),
        speed=("velsurfobs_mag", "velsurfobs_mag_error"),
    ),
    Convention("ISMIP6", _both("{}velsurf"), speed=("velsurf",), dates="instants"),
    replace(_YELMO, velocity=_both("u{}_s"), speed=("uxy_s",)),
    replace(_YELMO, velocity=_both("u{}_srf"), speed=("uxy_srf",), is_staggered=False),
    replace(_YELMO, velocity=_both("u{}"), mark="^zeta$", levels=("zeta", "up"), rank=2),
    Convention(
        "CISM",
        ("uvel", "vvel"),
        speed=("velnorm",),
        mark="^(x0|level)$",
        levels=("level", "down"),
        rank=2,
    ),
    Convention("generic", speed=("v", "v_error"), standard_names=_both(_SURFACE)),
    Convention("generic", ("u", "v"), speed=("speed", "speed_error")),
    *(
        Convention("generic", names, east_north="always")
        for names in (
            ("ve", "vn"),
            *(
                _both(name, "east", "north")
                for name in ("v_{}", "vel_{}", "velocity_{}", "{}_velocity")
            ),
        )
    ),
    Convention(
        "generic",
        ("eastward_velocity", "northward_velocity"),
        standard_names=_both("{}ward_land_ice_velocity", "east", "north"),
        east_north="always",
    ),
    Convention(
        "ISMIP6",
        _both("{}velmean"),
        speed=("velmean",),
        standard_names=_both("land_ice_vertical_mean_{}_velocity"),
        substitute=DEPTH_AVERAGE,
        dates="instants",
    ),
    # As initMIP named them.
    Convention("ISMIP6", _both("{}velmean", "u", "v"), substitute=DEPTH_AVERAGE, dates="instants"),
    replace(_PISM, velocity=("ubar", "vbar"), speed=("velbar_mag",), substitute=DEPTH_AVERAGE),
    replace(_YELMO, velocity=_both("u{}_bar"), speed=("uxy_bar",), substitute=DEPTH_AVERAGE),
)
UNKNOWN = Convention("generic")

#: Endings of a layer without false matches, which is read in place of the plain one.
FILTERED = ("masked", "filtered", "filt")
#: Endings of layers that are named after a velocity, but are something else.
DERIVED = ("amp", "amplitude", "phase", "trend", "slope", "count", "cnt", "anomaly")

# Other names of errors, tried for every product.
_ERROR_NAMES = (
    *("{}_error", "{}_err", "{}_std", "{}_stddev", "{}_sigma", "sigma_{}", "error_{}"),
    *("{}_stdev", "{}_uncertainty", "err_{}", "std_{}"),
)
_AXIS_ERROR_NAMES = ("err{}", "e{}", "std{}", "sigma_{}")

# The names of coordinates and per-scene metadata, best first.
LONGITUDES, LATITUDES = ("lon", "longitude", "long", "lng"), ("lat", "latitude")
NAMES = {
    "x": ("x", "easting", "x1", "xc", "x0", "rlon", *LONGITUDES),
    "y": ("y", "northing", "y1", "yc", "y0", "rlat", *LATITUDES),
    "time": ("mid_date", "datetime", "date", "time", "timestamp", "date_center"),
    **{
        f"time_{side}": (
            *(f"time_{side}", f"acquisition_date_img{n}", f"{side}_date", f"date{n}", side),
            *(f"time{n}", f"date_{side}", f"acquisition_img{n}", f"aquisition_date_img{n}"),
        )
        for n, side in ((1, "start"), (2, "end"))
    },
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


def _value_names() -> tuple[str, ...]:
    names = []
    for row in CONVENTIONS:
        names += [*row.errors, *row.speed]
        for role, name in zip(("vx", "vy", "v"), row.velocity + row.speed[:1], strict=False):
            names += [name, *error_names(name, role)]
    return tuple(dict.fromkeys(names))


#: Every name under which a velocity or its error is recognised.
VALUE_NAMES = _value_names()


def is_speed(name: str) -> bool:
    return any(find(row.speed[:1], name) for row in CONVENTIONS)


def is_velocity(name: str | None) -> bool:
    """Whether the name is that of a velocity or its error. None stands for the product's own."""
    return name is None or find(VALUE_NAMES, name) is not None


def record_of(product: object) -> Convention:
    """The most general record of the product that an opened Dataset names."""
    return next((row for row in reversed(CONVENTIONS) if row.product == product), UNKNOWN)
