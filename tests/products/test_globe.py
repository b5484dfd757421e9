"""Outlines hold the same pixels in whatever CRS they are saved, and places keep their units."""

import sqlite3
from contextlib import closing

import geopandas
import numpy as np
import pyproj
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from situations import printed, refusal

import xrsst
from xrsst.products import inside

GEOD = pyproj.Geod(ellps="WGS84")
#: Centres of outlines, with maps that can show them.
SITES = {
    "south pole": ((20, -89), [3031, 6932, "+proj=stere +lat_0=-90 +lon_0=100 +units=km"]),
    "north pole": ((-150, 89), [3413, 3995, 6931]),
    "Ross Ice Shelf": ((180, -80), [3031, 32760, 32701, 3857]),
    "Wrangel Island": ((-180, 71), [3413, 32601, 3338, 6933]),
    "Greenwich": ((0, -71), [3031, 32731, 3857]),
    "Alaska": ((-140, 61), [32607, 3413, 3338]),
}
#: These maps are themselves cut at 180°, so no one could save such an outline in them.
CUT = (3857, 6933)


def transform(source, target, x, y):
    return pyproj.Transformer.from_crs(source, target, always_xy=True).transform(x, y)


def on_grid(x, y, crs):
    residual = ("y", "x"), np.ones((len(y), len(x)))
    return xr.Dataset(
        {"residual": residual},
        {"x": x, "y": y, "spatial_ref": ((), 0, {"crs_wkt": pyproj.CRS(crs).to_wkt()})},
    )


def degrees_of(data):
    return transform(data.spatial_ref.crs_wkt, 4326, *np.meshgrid(data.x, data.y))


class Blob:
    """A wavy ring around a centre, with a hole. Geodesics alone say what lies in it."""

    def __init__(self, random, site):
        self.centre = GEOD.fwd(*site, random.uniform(0, 360), random.uniform(0, 1e5))[:2]
        self.size = random.uniform(1.5e5, 4e5)
        self.hole = random.uniform(0.1, 0.5)
        self.phases = random.uniform(0, 2 * np.pi, 3)
        self.azimuths = random.uniform(0, 360) + random.choice([-1, 1]) * np.arange(0, 360, 0.25)

    def radius(self, azimuth):
        waves = np.cos(np.radians(azimuth)[..., None] * [2, 3, 7] + self.phases)
        return self.size * (1 + 0.12 * waves.sum(axis=-1))

    def polygon(self, crs):
        centre = [np.full(len(self.azimuths), each) for each in self.centre]
        rings = []
        for share in (1, self.hole):
            lon, lat, _ = GEOD.fwd(*centre, self.azimuths, share * self.radius(self.azimuths))
            rings.append(np.column_stack(transform(4326, crs, lon, lat)))
        return shapely.Polygon(rings[0], rings[1:])

    def holds(self, lon, lat):
        """Return which places lie inside, and which are over 200 m from an edge."""
        azimuth, _, distance = GEOD.inv(*(np.full(lon.shape, c) for c in self.centre), lon, lat)
        radius = self.radius(azimuth)
        margin = np.minimum(radius - distance, distance - self.hole * radius)
        return margin > 0, abs(margin) > 200

    def grid(self, crs):
        """Return a grid over it, with pixels on the poles' and the seam's own meridians."""
        if crs == 4326:
            return on_grid(np.arange(-180.0, 180), np.arange(-90, 90.1, 0.5), "EPSG:4326")
        bounds = np.reshape(self.polygon(crs).bounds, (2, 2))
        step = np.round(np.ptp(bounds[:, 1]) / 40)
        x, y = (step * np.arange(low // step + 1, high // step + 1) for low, high in bounds.T)
        return on_grid(x, y, crs)


@pytest.mark.filterwarnings("ignore:.*winding order")
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("site", SITES)
def test_a_random_outline_holds_the_same_pixels_from_any_crs(tmp_path, site, seed):
    centre, maps = SITES[site]
    blob = Blob(np.random.default_rng([seed, list(SITES).index(site)]), centre)
    eastward = shapely.transform(blob.polygon(4326), lambda p: np.c_[p[:, 0] % 360, p[:, 1]])
    saved = [(blob.polygon(4326), 4326, "shp"), (eastward, 4326, "geojson")]
    saved += [(blob.polygon(crs), crs, "gpkg") for crs in maps if crs not in CUT]
    files = []
    for number, (polygon, crs, suffix) in enumerate(saved):
        files.append(tmp_path / f"outline{number}.{suffix}")
        geopandas.GeoSeries([polygon], crs=crs).to_file(files[-1])
    for crs in [4326, *maps]:
        data = blob.grid(crs)
        expected, is_clear = blob.holds(*degrees_of(data))
        assert expected.sum() > 10
        for file in files:
            held = inside(data, file).values
            assert_array_equal(held[is_clear], expected[is_clear], f"{file.name} on {crs}")


POLAR = on_grid(*[np.arange(-3e6, 3.1e6, 1e5)] * 2, "EPSG:3031")
WEDGE = shapely.Polygon([(0, -90), (150.5, -75), (-140.5, -75)])
HALVES = shapely.box(170.5, -85, 180, -75), shapely.box(-180, -85, -160.5, -75)


@pytest.mark.parametrize(
    ("shape", "west", "width", "south", "north"),
    [
        (shapely.box(-180, -90, 180, -70), 0, 360, -90, -70),
        (shapely.box(0, -80, 360, -70), 0, 360, -80, -70),
        (shapely.box(-180, -90, 180, 90), 0, 360, -90, 90),
        (shapely.box(-44.5, -85, 170.5, -70), -44.5, 215, -85, -70),
        (shapely.box(160.5, -85, -150.5, -70), 160.5, 49, -85, -70),
        (shapely.box(160.5, -85, 209.5, -70), 160.5, 49, -85, -70),
        (shapely.Polygon([(lon, -75) for lon in (0, 120, -120)]), 0, 360, -90, -75),
        (shapely.Polygon([(lon, -75) for lon in range(-180, 181, 30)]), 0, 360, -90, -75),
        (shapely.MultiPolygon(HALVES), 170.5, 29, -85, -75),
        (WEDGE, 150.5, 69, -90, -75),
    ],
)
def test_outlines_as_people_write_them_in_degrees(shape, west, width, south, north):
    lon, lat = degrees_of(POLAR)
    expected = (((lon - west) % 360 <= width) | (lat == -90)) & (lat >= south) & (lat <= north)
    assert_array_equal(inside(POLAR, geopandas.GeoSeries([shape], crs=4326)), expected)


def test_two_basins_that_hold_the_pole():
    shapes = [
        shapely.Polygon([*zip(range(-180, 181, 60), rim, strict=True), (180, -90), (-180, -90)])
        for rim in ([-88, -79, -84, -87, -87, -77, -88], [-88.1, -76, -80, -78, -80, -76, -88.1])
    ]
    basins = geopandas.GeoDataFrame({"name": ["a", "b"]}, geometry=shapes, crs=4326)
    expected = [shapely.intersects_xy(shape, *degrees_of(POLAR)).sum() for shape in shapes]
    assert_array_equal(xrsst.by_region(POLAR, basins, sigma=1).n_obs, expected)


@pytest.mark.parametrize("crs", [3031, 32719, "+proj=ortho +lat_0=-90"])
def test_what_a_map_cannot_show_is_left_out(crs):
    x, y = transform(4326, crs, -69, -70)
    data = on_grid(x + 1e4 * np.arange(5), y + 1e4 * np.arange(5), crs)
    far = [shapely.box(-180, 60, 180, 90), shapely.box(10, -10, 130, 10)]
    world = geopandas.GeoSeries([shapely.box(-80, -75, -60, -65), *far], crs=4326)
    assert_array_equal(xrsst.by_region(data, world, sigma=1).n_obs, [25, 0, 0])
    with pytest.raises(ValueError, match="do not overlap"):
        inside(data, geopandas.GeoSeries([shapely.Point(0, 0).buffer(1e6)], crs=3413))


UTM = on_grid(500_050 + 100.0 * np.arange(20), 6_700_050 + 100.0 * np.arange(20), "EPSG:32607")
BOX = shapely.box(500_200, 6_700_400, 501_000, 6_701_000)
IN_BOX = shapely.contains_xy(BOX, *np.meshgrid(UTM.x, UTM.y))


@pytest.mark.parametrize("code", [-1, 0])
def test_an_undefined_crs_is_a_missing_one(tmp_path, code):
    for name, shift in {"utm.gpkg": [0, 0], "local.gpkg": [500_000, 6_700_000]}.items():
        unit = 100 if any(shift) else 1
        shape = shapely.transform(BOX, lambda p, shift=shift, unit=unit: (p - shift) / unit)
        geopandas.GeoSeries([shape], crs=32607).to_file(tmp_path / name)
        with closing(sqlite3.connect(tmp_path / name)) as database, database:
            for table in ("gpkg_contents", "gpkg_geometry_columns"):
                database.execute(f"UPDATE {table} SET srs_id = {code}")
    assert_array_equal(inside(UTM, tmp_path / "utm.gpkg"), IN_BOX)
    local = UTM.drop_vars("spatial_ref").assign_coords(x=np.arange(20) + 0.5, y=np.arange(20) + 0.5)
    assert_array_equal(inside(local, tmp_path / "local.gpkg"), IN_BOX)


def in_km(data):
    return data.assign_coords({a: (a, data[a].values / 1e3, {"units": "km"}) for a in "xy"})


def test_masks_on_kilometres():
    outline = geopandas.GeoSeries([BOX], crs=32607)
    raster = UTM.copy(data={"residual": IN_BOX * 1})
    flipped = in_km(raster).isel(y=slice(None, None, -1))
    bare = shapely.transform(BOX, lambda p: p / 1e3)
    for mask in (
        outline,
        outline.to_crs(4326),
        bare,
        raster,
        flipped,
        flipped.drop_vars("spatial_ref").drop_attrs(),
    ):
        assert_array_equal(inside(in_km(UTM), mask), IN_BOX)


@pytest.mark.usefixtures("scratch")
@pytest.mark.parametrize("regions", ["2", "box.gpkg", "labels.nc"])
def test_regions_of_residuals_in_kilometres_are_saved_in_their_place(regions):
    mapping = pyproj.CRS(32607).to_cf() | {"false_easting": 500.0}
    del mapping["crs_wkt"]
    in_km(UTM).drop_vars("spatial_ref").assign(mapping=((), 0, mapping)).to_netcdf("km.nc")
    geopandas.GeoSeries([BOX], crs=32607).to_crs(4326).to_file("box.gpkg")
    labels = UTM.copy(data={"residual": np.where(IN_BOX, 1, np.nan)})
    shifted = "+proj=tmerc +lon_0=-141 +k=0.9996 +datum=WGS84"
    labels = labels.drop_vars("spatial_ref").assign_attrs(crs=shifted)
    labels.assign_coords(x=labels.x - 5e5).to_netcdf("labels.nc")
    printed("km.nc", "--sigma", 1, "--regions", regions, "--table", "saved.gpkg")
    saved = geopandas.read_file("saved.gpkg").to_crs(32607)
    expected = [500_000, 6_700_000, 502_000, 6_702_000] if regions == "2" else BOX.bounds
    assert_allclose(saved.total_bounds, expected, atol=0.01, rtol=0)
    assert saved.n_obs.item() == (400 if regions == "2" else IN_BOX.sum())


@pytest.mark.usefixtures("scratch")
def test_tiles_on_degrees():
    data = on_grid(160 + np.arange(20.0), np.arange(-89.5, -80), "EPSG:4326")
    data.to_netcdf("degrees.nc")
    assert "0.009 degrees" in refusal("degrees.nc", "--sigma", 1, "--regions", 1000)
    printed("degrees.nc", "--sigma", 1, "--regions", 8, "--table", "saved.gpkg")
    saved = geopandas.read_file("saved.gpkg")
    assert_allclose(saved.total_bounds, [160, -90, 184, -80])
    assert saved.y.min() == -90
