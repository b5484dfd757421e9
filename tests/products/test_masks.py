import geopandas
import numpy as np
import pytest
import rasterio.features
import shapely
import xarray as xr
from numpy.testing import assert_array_equal

from xrsst import by_region
from xrsst.products import inside, residuals

X, Y = 5e5 + 50 + 100 * np.arange(120), 6.7e6 - 50 - 100 * np.arange(90)
RING = shapely.Point(5.06e5 + 3, 6.696e6 + 7).buffer(3500) - shapely.Point(5.05e5, 6.696e6).buffer(
    900
)
EXPECTED = rasterio.features.geometry_mask(
    [RING], (90, 120), rasterio.Affine(100, 0, 5e5, 0, -100, 6.7e6), invert=True
)


@pytest.fixture
def data(make_map):
    return make_map(lambda x, y: (x / 1e4, y / 1e5), X, Y, crs="EPSG:32607").chunk(x=50, y=40)


@pytest.mark.parametrize(("suffix", "crs"), [("shp", 32607), ("gpkg", 3413), ("geojson", 4326)])
def test_outlines(tmp_path, data, no_compute, suffix, crs):
    geopandas.GeoSeries([RING], crs=32607).to_crs(crs).to_file(tmp_path / f"a.{suffix}")
    with no_compute():
        result = residuals(data, 0, mask=tmp_path / f"a.{suffix}")
    assert_array_equal(result.residual.notnull(), [EXPECTED] * 2)
    assert_array_equal(inside(data.compute(), tmp_path / f"a.{suffix}"), EXPECTED)


def test_geojson_in_metres(tmp_path, data):
    (tmp_path / "a.geojson").write_text(shapely.to_geojson(RING))
    assert_array_equal(inside(data, tmp_path / "a.geojson"), EXPECTED)


def test_points_in_an_outline():
    x, y = (axis.ravel() for axis in np.meshgrid(X, Y))
    points = xr.DataArray(x, {"x": ("obs", x), "y": ("obs", y)}, "obs")
    assert_array_equal(inside(points, RING), EXPECTED.ravel())
    assert_array_equal(inside(points, xr.DataArray(EXPECTED, {"y": Y, "x": X})), EXPECTED.ravel())


def test_arrays_and_rasters(tmp_path, data, write_tiff):
    labelled = xr.DataArray(EXPECTED, {"y": Y, "x": X})
    turned = labelled[::-1].T.assign_coords(x=X + 20)
    xr.Dataset({"ice": turned.astype("i1"), "rock": ~turned}).to_netcdf(tmp_path / "m.nc")
    tiff = write_tiff(
        tmp_path / "m.tif", EXPECTED.astype("u1"), west=5e5, north=6.7e6, crs="EPSG:32607", nodata=0
    )
    for mask in (EXPECTED, labelled, turned, f"{tmp_path}/m.nc:ice", tiff):
        assert_array_equal(inside(data, mask), EXPECTED)
    with pytest.raises(ValueError, match="FILE:NAME"):
        inside(data, tmp_path / "m.nc")


def test_bad_masks(data, glacier):
    for mask, message in [
        (EXPECTED.T, "has the shape"),
        (EXPECTED * 4, "holds the value 4"),
        (shapely.box(0, 0, 1, 1), "do not overlap"),
        (RING.boundary, "no polygon"),
        ("absent.shp", "does not exist"),
    ]:
        with pytest.raises(ValueError, match=message):
            inside(data, mask)
    with pytest.raises(ValueError, match="--crs"):
        inside(data.drop_attrs(), glacier / "ice.geojson")


def test_regions_are_placed_by_a_crs_that_only_the_attributes_of_a_dataset_state():
    axes = {"x": 500_050.0 + 100 * np.arange(10), "y": 6_700_050.0 + 100 * np.arange(10)}
    fields = {"residual": (("y", "x"), np.ones((10, 10))), "sigma": 1.0}
    data = xr.Dataset(fields, axes, {"crs": "EPSG:32607"})
    west = shapely.box(500_000, 6_700_000, 500_300, 6_701_000)
    regions = geopandas.GeoDataFrame({"name": ["west"]}, geometry=[west], crs=32607).to_crs(4326)
    assert by_region(data, regions).n_obs.values.tolist() == [30]
