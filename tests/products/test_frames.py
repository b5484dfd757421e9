"""CRSs, map and ground metres, the length of a year, and the direction of north."""

import geopandas
import numpy as np
import pyproj
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from xrsst import ReliabilityWarning
from xrsst.products import gathered, inside, load, open_velocity, residuals

GEOD = pyproj.Geod(ellps="WGS84")
ALASKA, GREENLAND = (-139.0, 60.7), (-49.0, 69.0)
BAMBER = "+proj=stere +lat_0=90 +lat_ts=71 +lon_0=-39 +datum=WGS84 +units=m"


def degrees(crs):
    return pyproj.Transformer.from_crs(crs, 4326, always_xy=True)


def around(crs, centre, step, count=5):
    middle = degrees(crs).transform(*centre, direction="INVERSE")
    return [axis + step * (np.arange(count) - count // 2) for axis in middle]


def drifting(make_map, crs, step, metres):
    """Ice that moves 500 m a year over the ground, towards 70° east of north."""

    def flow(x, y):
        lon, lat, _ = GEOD.fwd(*degrees(crs).transform(x, y), 70 + 0 * x, 1 + 0 * x)
        shift = np.array(degrees(crs).transform(lon, lat, direction="INVERSE")) - [x, y]
        return 500 * shift / (np.hypot(*shift) if metres == "ground" else 1)

    return make_map(flow, *around(crs, ALASKA, step), crs=f"EPSG:{crs}")


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ((3413, "map"), (32607, "map")),
        ((3413, "map"), (3413, "ground")),
        ((3413, "ground"), (3413, "map")),
        ((32607, "ground"), (3413, "map")),
        ((3413, "ground"), (3995, "ground")),
        ((6931, "map"), (3413, "map")),  # Equal-area maps stretch one way and squeeze the other.
        ((3413, "ground"), (6931, "map")),
    ],
)
def test_the_model_is_converted_to_the_observations_metres(make_map, no_compute, ours, theirs):
    observed, model = (
        open_velocity(drifting(make_map, crs, step, metres).chunk(3), metres=metres)
        for (crs, metres), step in ((ours, 200), (theirs, 1000))
    )
    with no_compute():
        found = residuals(observed, model)
    # Between maps that do not keep angles, the rotation is right to first order.
    assert_allclose(found.residual, 0, atol=0.1 if 6931 in (ours[0], theirs[0]) else 0.02)


def test_products_declare_their_metres(make_map):
    model = drifting(make_map, 32607, 1000, "map")
    its_live = drifting(make_map, 3413, 200, "map").assign(img_pair_info=0)
    names = {"vx": "land_ice_surface_east_velocity", "vy": "land_ice_surface_north_velocity"}
    assert_array_equal(open_velocity(its_live).vx, its_live.vx)
    for observed in (its_live, drifting(make_map, 3413, 200, "ground").rename(names)):
        assert_allclose(residuals(observed, model).residual, 0, atol=0.2)
    speeds = residuals(its_live, xr.Dataset({"v": (0 * model.vx + 500)}, attrs=model.attrs))
    assert_allclose(speeds.residual, 0, atol=0.2)


def test_unknown_metres_are_not_guessed(make_map):
    observed, model = drifting(make_map, 3413, 200, "map"), drifting(make_map, 32607, 1000, "map")
    with pytest.warns(ReliabilityWarning, match=r"scale.* 3\.6%.*--metres"):
        found = residuals(observed, model)
    assert_allclose(np.hypot(*found.modelled), 500, atol=0.2)


@pytest.mark.parametrize(
    ("units", "speed", "options", "expected"),
    [
        ("m/s", 1e4 / 365 / 86400, {}, 1e4),
        ("m/yr", 1e4, {}, 1e4),
        ("m/yr", 1e4, {"year_days": 360}, 1e4 * 365 / 360),
        ("m/day", 10, {"year_days": "same"}, 3652.5),
    ],
)
def test_the_model_is_converted_to_the_observations_year(make_map, units, speed, options, expected):
    def steady(value, **more):
        return make_map(lambda x, y: (value + 0 * x, 0 * y), [0, 1], [0, 1], **more)

    model = open_velocity(steady(speed, units=units), **options)
    found = residuals(steady(1.0).assign(img_pair_info=0), model)
    assert_allclose(found.modelled[0], expected)


def longitudes(crs, step, **attrs):
    """A speed that tells where it is."""
    x, y = around(crs, GREENLAND, step)
    lon, lat = degrees(crs).transform(*np.meshgrid(x, y))
    speed = ("y", "x"), 100 * (lon + 60) + 300 * (lat - 60), {"units": "m/yr"}
    places = {"lon": (("y", "x"), lon), "lat": (("y", "x"), lat)}
    return xr.Dataset({"v": speed}, {"x": x, "y": y, **places}, attrs)


def assert_placed(model):
    observed = open_velocity(longitudes(3413, 100), crs=3413, metres="same")
    assert_allclose(residuals(observed, model).residual, 0, atol=0.01)


ORIGIN = {"latitude_of_projection_origin": 65, "longitude_of_projection_origin": -45}
MERIDIAN = {"latitude_of_projection_origin": 65, "longitude_of_central_meridian": -45}
POLE = {"grid_north_pole_latitude": 18, "grid_north_pole_longitude": 140}
MAPPINGS = {
    "albers_conical_equal_area": (
        "aea +lat_1=60 +lat_2=75",
        MERIDIAN | {"standard_parallel": [60, 75]},
    ),
    "lambert_conformal_conic": ("lcc +lat_1=70 +lat_2=70", MERIDIAN | {"standard_parallel": 70}),
    "lambert_azimuthal_equal_area": ("laea", ORIGIN),
    "transverse_mercator": ("tmerc", MERIDIAN),
    "stereographic": ("stere", ORIGIN),
    "polar_stereographic": (
        "stere +lat_0=90 +lat_ts=71",
        ORIGIN | {"latitude_of_projection_origin": 90, "standard_parallel": 71},
    ),
}


@pytest.mark.parametrize("name", MAPPINGS)
def test_grid_mappings_of_parameters_alone(name):
    projection, attrs = MAPPINGS[name]
    crs = f"+proj={projection} +lat_0=65 +lon_0=-45 +x_0=7000 +datum=WGS84"
    model = longitudes(crs, 1000).drop_vars(["lon", "lat"])
    model = model.assign_coords({a: (a, model[a].values / 1e3, {"units": "km"}) for a in "xy"})
    attrs = attrs | {
        "grid_mapping_name": name,
        "false_easting": 7,
        "horizontal_datum_name": "WGS84",
    }
    assert_placed(model.assign(projection=((), 0, attrs)))


def test_a_rotated_pole(make_map):
    attrs = POLE | {
        "grid_mapping_name": "rotated_latitude_longitude",
        "horizontal_datum_name": "WGS84",
    }
    crs = pyproj.CRS.from_cf(attrs)
    model = longitudes(crs, 0.01).rename(x="rlon", y="rlat").assign(rotated_pole=((), 0, attrs))
    assert_placed(model)
    model = model.assign(ve=0 * model.v, vn=0 * model.v + 100).drop_vars("v")
    observed = make_map(lambda x, y: (x * 0, y * 0), [-49.0], [69.0], crs="EPSG:4326")
    assert_allclose(residuals(observed, model).modelled.squeeze(), [0, 100], atol=0.1)


@pytest.mark.parametrize(
    ("crs", "attrs"),
    [
        (BAMBER, {"pyproj_srs": BAMBER}),
        (32622, {"epsg": "EPSG:32622", "pyproj_srs": ""}),
        (32622, {"proj": "+init=epsg:32622", "projection": "UTM"}),
    ],
)
def test_a_crs_in_attributes(crs, attrs):
    assert_placed(longitudes(crs, 1000, **attrs))


def test_of_several_grid_mappings_that_of_x_and_y_counts():
    model = longitudes(32622, 1000)
    model["geo"], model["utm"] = (((), 0, pyproj.CRS(code).to_cf()) for code in (4326, 32622))
    model.v.attrs["grid_mapping"] = "geo: lat lon utm: x y"
    assert_placed(model)


@pytest.mark.parametrize("without", [[], ["lon"]])
def test_a_crs_is_held_against_the_files_latitudes(without):
    assert_placed(longitudes(3413, 1000).drop_vars(without))
    model = longitudes(32622, 1000).drop_vars(without)
    with pytest.raises(ValueError, match=r"km from the latitudes.*--model-crs"):
        assert_placed(model)
    with pytest.warns(UserWarning, match="km from its own latitudes"):
        open_velocity(model, crs=3413)
    unset = longitudes(3413, 1000)
    assert_placed(unset.assign_coords(lon=0 * unset.lon, lat=0 * unset.lat))


@pytest.mark.parametrize(
    ("nodes", "places"),
    [
        (np.arange(0, 360.0), [-49.5, -0.5]),
        (np.arange(-180, 180.0), [179.5, 310.5]),
        ([178.0, 179, -180, -179], [179.5, -179.5]),
    ],
)
def test_longitudes_in_either_convention(make_map, nodes, places):
    def flow(lon, lat):
        return np.cos(np.radians(lon)), np.sin(np.radians(lon))

    model, observed = (make_map(flow, x, [-80.0, -79], crs="EPSG:4326") for x in (nodes, places))
    assert_allclose(residuals(observed, model).residual, 0, atol=1e-4)


def test_an_outline_over_longitudes_up_to_360(make_map):
    data = make_map(lambda x, y: (x, y), [309.5, 310.5, 311.5], [69.0, 70], crs="EPSG:4326")
    outline = geopandas.GeoSeries([shapely.box(-50, 68, -49, 71)], crs=4326)
    assert_array_equal(inside(open_velocity(data), outline), [[False, True, False]] * 2)


@pytest.mark.parametrize(
    ("columns", "crs"), [("lon,lat,x,y", None), ("x,y", None), ("x,y", 3031), ("lon,lat", 3031)]
)
def test_east_and_north_are_rotated(tmp_path, make_map, columns, crs):
    lon, lat = 175.0, -80.0
    x, y = pyproj.Proj(3031)(lon, lat)
    place = {"lon": lon, "lat": lat, "x": x, "y": y}
    cells = ",".join(str(place[name]) for name in columns.split(","))
    (tmp_path / "a.csv").write_text(f"{columns},ve [m/yr],vn [m/yr]\n{cells},0,500\n")
    north = 500 * np.sin(np.radians(lon)), 500 * np.cos(np.radians(lon))
    axes = [x - 1e4, x + 1e4], [y - 1e4, y + 1e4]
    model = make_map(lambda x, y: [part + 0 * x for part in north], *axes, crs="EPSG:3031")
    observed = open_velocity(tmp_path / "a.csv", crs=crs)
    assert_allclose(residuals(observed, model).residual, 0, atol=0.01)


def test_errors_turn_with_east_and_north(make_map):
    """On this meridian, north is along x."""
    data = make_map(lambda x, y: (3 + 0 * x, 4 + 0 * y), [1e6], [0.0], crs="EPSG:3031")
    data = data.assign(vx_error=data.vx / 3, vy_error=data.vy / 2)
    found = open_velocity(data, variables="east=vx,north=vy")
    assert_allclose(found.to_dataarray().squeeze(), [4, -3, 2, 1], atol=1e-5)


@pytest.mark.parametrize("layout", ["grid", "curvilinear", "points"])
def test_residuals_on_longitude_and_latitude(layout):
    axes = {"latitude": [-80.0, -79], "longitude": [179.0, -179, -178]}
    data = xr.Dataset({"residual": (tuple(axes), np.arange(6.0).reshape(2, 3))}, axes)
    if layout == "points":
        data = data.stack(obs=tuple(axes)).reset_index("obs")
    elif layout == "curvilinear":
        lat, lon = (axis.values for axis in xr.broadcast(data.latitude, data.longitude))
        fields = {"residual": data.residual.values, "lon": lon, "lat": lat}
        data = xr.Dataset({name: (("y", "x"), values) for name, values in fields.items()})
    assert np.unique(load(data).x).tolist() == [179, 181, 182]
    projected = load(data, crs=3031)
    assert_allclose(projected.x.values.ravel()[1], pyproj.Proj(3031)(-179, -80)[0])
    assert projected.residual.values.ravel().tolist() == list(range(6))


@pytest.mark.parametrize(
    ("names", "attrs", "options", "expected", "remark"),
    [
        ("u v", {"long_name": "Eastward ice velocity"}, {}, [4, -3], "and rotated"),
        ("u v", {"description": "zonal_velocity"}, {}, [4, -3], "and rotated"),
        ("u v", {"long_name": "east-west velocity"}, {}, [3, 4], "may mean the map's axes"),
        ("u v", {"long_name": "grid eastward velocity"}, {}, [3, 4], "may mean the map's axes"),
        ("vx vy", {"long_name": "eastward velocity"}, {}, [3, 4], "may mean the map's axes"),
        ("u v", {"long_name": "eastward velocity"}, {"variables": "vx=u,vy=v"}, [3, 4], None),
        (
            "u v",
            {"long_name": "eastward", "standard_name": "land_ice_x_velocity"},
            {},
            [3, 4],
            None,
        ),
        ("u v", {"long_name": "least-squares velocity"}, {}, [3, 4], None),
        ("xvelsurf yvelsurf", {"long_name": "eastward velocity"}, {}, [3, 4], None),
    ],
)
def test_east_and_north_by_description(make_map, names, attrs, options, expected, remark):
    """On this meridian, north is along x."""
    data = make_map(lambda x, y: (3 + 0 * x, 4 + 0 * y), [1e6], [0.0], crs="EPSG:3031")
    data.vx.attrs |= attrs
    with gathered() as remarks:
        found = open_velocity(data.rename(dict(zip(data, names.split(), strict=True))), **options)
    assert_allclose(found.to_dataarray().squeeze(), expected, atol=1e-5)
    assert [remark in each.text for each in remarks if each.cause] == [True] * bool(remark)


@pytest.mark.parametrize("crs", ["EPSG:3031", None])
def test_a_model_described_as_eastward_is_turned_and_scaled_to_the_map(make_map, crs):
    axes = [1e6, 1.001e6], [0.0, 1.0]
    observed = make_map(lambda x, y: (1 + 0 * x, 1 + 0 * y), *axes, crs="EPSG:3031")
    model = make_map(lambda x, y: (300 + 0 * x, 400 + 0 * y), *axes, crs=crs)
    model.vx.attrs["long_name"], model.vy.attrs["long_name"] = "eastward flow", "northward flow"
    with pytest.warns(ReliabilityWarning, match="taken to point east and north"):
        found = residuals(open_velocity(observed, metres="map"), model.rename(vx="u", vy="v"))
    polar = pyproj.Proj(3031)
    scale = polar.get_factors(*polar(1e6, 0, inverse=True)).meridional_scale
    assert_allclose(found.modelled.sel(x=1e6, y=0), scale * np.array([400, -300]), rtol=1e-5)
