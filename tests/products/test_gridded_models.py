"""Gridded models as they write: their latitudes, levels, staggering and bounds of time."""

import numpy as np
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from xrsst import open_velocity, residuals
from xrsst.products import inside, load

PER_YEAR = {"units": "m/yr"}
BAMBER = "+proj=stere +lat_0=90 +lat_ts=71 +lon_0=-39 +datum=WGS84"
SPHERE = "+proj=stere +lat_0=-90 +lat_ts=-71 +lon_0=110 +x_0=5000 +R=6371000"


def misdescribed(crs, place, names=("lon2D", "lat2D"), attrs=({}, {})):
    """Return a grid on `crs` with true latitudes, a wrong mapping, and latitude as its speed."""
    centre = np.round(np.array(pyproj.Proj(crs)(*place)) / 1e3)
    x, y = (middle + 16.0 * np.arange(-8, 9) for middle in centre)
    lon, lat = pyproj.Proj(crs)(*np.meshgrid(x * 1e3, y * 1e3), inverse=True)
    mapping = {
        "grid_mapping_name": "polar_stereographic",
        "latitude_of_projection_origin": 70.0 if place[1] > 0 else -90.0,
        "straight_vertical_longitude_from_pole": -45.0 if place[1] > 0 else 0.0,
        "scale_factor_at_projection_origin": 1.0,
    }
    dims = ("yc", "xc")
    fields = {
        n: (dims, v.astype("f4"), a) for n, v, a in zip(names, (lon, lat), attrs, strict=True)
    }
    fields["speed"] = dims, 100 * abs(lat) + 10 * (lon - place[0]), PER_YEAR
    axes = {"xc": ("xc", x, {"units": "km"}), "yc": ("yc", y, {"units": "km"})}
    return xr.Dataset(fields | {"polar_stereographic": ((), 0, mapping)}, axes)


def stake(lon, lat):
    place = {"lon": ("obs", [lon]), "lat": ("obs", [lat])}
    return xr.Dataset({"v": ("obs", [100.0 * abs(lat)], PER_YEAR)}, place)


def assert_placed(model, place):
    assert_allclose(residuals(open_velocity(stake(*place)), model).residual, 0, atol=0.02)


@pytest.mark.parametrize(
    ("crs", "place"),
    [
        (3413, (-45.0, 70.0)),
        (3031, (100.0, -75.0)),
        (3031, (100.0, -88.0)),  # Here the mapping is wrong by less than a pixel.
        (BAMBER, (-49.0, 69.0)),
        (SPHERE, (70.0, -72.0)),
        (32607, (-140.0, 61.0)),
    ],
)
def test_latitudes_are_believed_over_a_mapping(crs, place):
    model = misdescribed(crs, place)
    opened = open_velocity(model)
    assert "latitudes were believed" in opened.attrs["remarks"]
    way = pyproj.Transformer.from_crs(4326, opened.spatial_ref.crs_wkt, always_xy=True)
    assert_allclose(
        way.transform(model.lon2D, model.lat2D), np.meshgrid(opened.x, opened.y), atol=3
    )


@pytest.mark.parametrize(
    ("names", "attrs"),
    [
        (("nav_lon", "nav_lat"), ({}, {})),
        (("a", "b"), ({"units": "degrees_east"}, {"units": "degrees_north"})),
        (("a", "b"), ({"units": "degreeE"}, {"units": "degreeN"})),
        (("a", "b"), ({"long_name": "Longitude"}, {"long_name": "Latitude"})),
    ],
)
def test_latitudes_under_any_name(names, attrs):
    model = misdescribed(3413, (-45.0, 70.0), names, attrs)
    assert_placed(model, (-45.0, 70.0))
    assert_placed(model.expand_dims(time=1), (-45.0, 70.0))


def test_latitudes_on_a_second_grid():
    model = misdescribed(3413, (-45.0, 70.0))
    thickness = model[["lon2D", "lat2D"]].rename(xc="x1", yc="y1")
    assert_placed(model.assign(thickness).rename(xc="x0", yc="y0"), (-45.0, 70.0))


def test_every_file_of_a_set_is_placed_by_its_latitudes(tmp_path):
    for year in range(2010, 2016):
        misdescribed(3413, (-45.0, 70.0)).to_netcdf(tmp_path / f"{year}.nc")
    assert open_velocity(tmp_path).v.dims == ("time", "y", "x")


def test_masks_and_residuals_are_placed_by_their_latitudes():
    model = misdescribed(3413, (-45.0, 70.0))
    mask = model.assign(speed=model.lat2D > 70.3)
    assert_array_equal(inside(open_velocity(model), mask), mask.speed)
    data = load(model.rename(xc="x", yc="y", speed="residual"))
    assert pyproj.CRS(data.spatial_ref.crs_wkt).to_epsg() == 3413


def test_latitudes_on_an_unknown_map_are_a_doubt():
    with pytest.warns(UserWarning, match="km from its own latitudes"):
        open_velocity(misdescribed(3338, (-140.0, 61.0)))


def on_levels(names, dims, level, speeds, attrs):
    values = np.broadcast_to(np.array(speeds, float)[:, None, None], (len(speeds), 4, 5))
    fields = {name: (dims, values * k, PER_YEAR) for k, name in enumerate(names, 1)}
    coords = {dims[1]: 1e3 * np.arange(4), dims[2]: 1e3 * np.arange(5)}
    return xr.Dataset(fields, coords | {dims[0]: (dims[0], level, attrs)})


SIGMA = {"standard_name": "land_ice_sigma_coordinate"}
CISM = ("uvel", "vvel"), ("level", "y0", "x0")


@pytest.mark.parametrize(
    "model",
    [
        on_levels(*CISM, [0, 0.5, 1], [30, 20, 0], SIGMA | {"positive": "down"}),
        on_levels(*CISM, [1, 0.5, 0], [0, 20, 30], {}),
        on_levels(("vx", "vy"), ("s", "y", "x"), [0, 1], [0, 30], SIGMA | {"positive": "up"}),
        on_levels(("ux", "uy"), ("zeta", "yc", "xc"), [0, 0.5, 1], [0, 20, 30], {}),
    ],
)
def test_sigma_levels_are_read_at_the_surface(model):
    assert_allclose(open_velocity(model).to_array().mean(["x", "y"]), [30, 60])


def test_a_top_level_below_the_surface_is_named():
    with pytest.warns(UserWarning, match="25% of the thickness"):
        open_velocity(on_levels(*CISM, [0.25, 0.75], [30, 20], SIGMA))


def test_a_surface_velocity_comes_before_levels_and_these_before_a_mean():
    model = on_levels(*CISM, [0, 1], [30, 0], SIGMA)
    top = model.uvel.variable[0]
    assert open_velocity(model.assign(ubar=top, vbar=top)).source_variables == "vx=uvel,vy=vvel"
    assert "xvelsurf" in open_velocity(model.assign(xvelsurf=top, yvelsurf=top)).source_variables


@pytest.mark.filterwarnings("ignore:.*depth average")
@pytest.mark.parametrize(("ending", "offset"), [("s", 500), ("bar", 500), ("srf", 0)])
@pytest.mark.parametrize("step", [1, -1])
def test_yelmos_components_lie_on_the_faces(ending, offset, step, no_compute):
    def flow(x, y):
        return 10 + 0.02 * x + 0.01 * y, 5 - 0.01 * x + 0.03 * y

    x, y = np.meshgrid(1e3 * np.arange(5), 1e3 * np.arange(4)[::step])
    fields = {
        f"ux_{ending}": (("yc", "xc"), flow(x + offset, y)[0], PER_YEAR),
        f"uy_{ending}": (("yc", "xc"), flow(x, y + offset)[1], PER_YEAR),
    }
    with no_compute():
        model = open_velocity(xr.Dataset(fields, {"xc": x[0], "yc": y[:, 0]}).chunk(2))
    assert_allclose([model.vx, model.vy], flow(x, y))
    assert_allclose(open_velocity(model).vx, flow(x, y)[0])


@pytest.mark.parametrize("is_decoded", [False, True])
@pytest.mark.parametrize(("units", "seconds"), [("seconds", 1), ("s", 1), ("days", 86400), ("", 1)])
def test_time_bounds_without_an_origin(units, seconds, is_decoded):
    edges = np.arange(2015, 2019) * 365 * 86400.0  # 1 January 2016 to 2019
    time = {"units": "seconds since 1-1-1", "calendar": "365_day", "bounds": "time_bounds"}
    speed = np.array([100.0, 200, 300])[:, None, None] * np.ones((2, 2))
    model = xr.Dataset(
        {
            "velsurf_mag": (("time", "y", "x"), speed, PER_YEAR | {"cell_methods": "time: mean"}),
            "time_bounds": (
                ("time", "nv"),
                np.c_[edges[:-1], edges[1:]] / seconds,
                {"units": units},
            ),
        },
        {"time": ("time", edges[1:], time), "x": [0.0, 1], "y": [0.0, 1]},
    )
    in_seconds = xr.coders.CFTimedeltaCoder("s")
    model = xr.decode_cf(model, decode_timedelta=in_seconds) if is_decoded else model
    assert_allclose(open_velocity(model, time="2017").v, 200)


def test_layouts_that_are_not_supported_are_named():
    ufemism = xr.Dataset(
        {
            "V": (("two", "vi"), np.ones((2, 4))),
            "Tri": (("three", "ti"), np.ones((3, 2), int)),
            "u_surf": ("ti", [1.0, 2], PER_YEAR),
            "v_surf": ("ti", [1.0, 2], PER_YEAR),
        }
    )
    for variables in (None, "vx=u_surf,vy=v_surf"):
        with pytest.raises(ValueError, match="UFEMISM's own triangular mesh"):
            open_velocity(ufemism, variables=variables)
    with pytest.raises(ValueError, match="curvilinear grid is not supported"):
        open_velocity(misdescribed(3413, (-45.0, 70.0)).drop_vars(["xc", "yc"]))
