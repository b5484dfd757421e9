"""Cubes as ITS_LIVE stores them, in both layouts, and their catalogue."""

import json
import warnings
from pathlib import Path

import geopandas
import numpy as np
import pyproj
import shapely
import xarray as xr
from zarr.codecs import BloscCodec

GAP = -32767
X0, Y0 = 500_000.0, 6_700_000.0
LAYOUTS = ("current", "sharded")
IMAGES = ("acquisition_date_img1", "acquisition_date_img2")


def invented(layers=24, rows=20, columns=40, *, epsg=32607, corner=(X0, Y0), noise=10):
    """Return the stored numbers of unsorted pairs of (100, 20) m/yr, with white noise."""
    first = 17_000.0 + 30 * np.random.default_rng(layers).permutation(layers)
    values = np.random.default_rng(0).normal(0, noise, (2, layers, rows, columns))
    values = np.round(values + np.reshape([100, 20], (2, 1, 1, 1))).astype("i2")
    days = {"units": "days since 1970-01-01"}
    units = {"units": "meter/year"}
    attrs = units | {"grid_mapping": "mapping", "missing_value": GAP}
    error = "mid_date", np.full(layers, 10, "f4"), units
    return xr.Dataset(
        {
            "vx": (("mid_date", "y", "x"), values[0], attrs),
            "vy": (("mid_date", "y", "x"), values[1], attrs),
            "vx_error": error,
            "vy_error": error,
            IMAGES[0]: ("mid_date", first, days),
            IMAGES[1]: ("mid_date", first + 12, days),
            "satellite_img1": ("mid_date", np.full(layers, "2A")),
            "granule_url": ("mid_date", np.array([f"a/{day:.0f}.nc" for day in first], "U1024")),
            "mapping": ((), 0, pyproj.CRS(epsg).to_cf()),
        },
        {
            "mid_date": ("mid_date", first + 6, days),
            "x": corner[0] + 120 * (np.arange(columns) + 0.5),
            "y": corner[1] - 120 * (np.arange(rows) + 0.5),
        },
    ).copy(deep=True)


def real(file):
    """Return the stored numbers of a real cube."""
    with xr.open_zarr(file, decode_cf=False) as cube:
        return cube.load().drop_encoding()


def write(cube, path, layout="current", length=20_000):
    """Store a cube with chunks of so many layers. Its shards are small, so that it has several."""
    cube = cube.copy()
    fields = [name for name in cube.data_vars if cube[name].ndim == 3]
    if layout == "current":
        codec = {"id": "blosc", "cname": "zlib", "clevel": 2, "shuffle": 1}
        stored = {"chunks": (length, 10, 10), "compressors": [codec]}
    else:
        cube = cube.rename(mid_date="time")
        codec = BloscCodec(cname="lz4", clevel=1, shuffle="bitshuffle")
        stored = {"chunks": (length, 8, 8), "shards": (length, 16, 16), "compressors": [codec]}
        stored["fill_value"] = GAP
    with warnings.catch_warnings(action="ignore"):  # Zarr 3 does not yet specify fixed-width text.
        cube.to_zarr(
            path,
            mode="w",
            zarr_format=2 if layout == "current" else 3,
            encoding=dict.fromkeys(fields, stored),
        )


def crs_of(cube):
    return pyproj.CRS(cube["mapping"].attrs["crs_wkt"])


def feature(cube, url):
    x, y = cube["x"].values, cube["y"].values
    box = shapely.box(x.min() - 60, y.min() - 60, x.max() + 60, y.max() + 60)
    in_degrees = geopandas.GeoSeries([box], crs=crs_of(cube)).to_crs(4326)[0]
    facts = {
        "zarr_url": url,
        "datacube_exist": 1,
        "data_epsg": f"EPSG:{crs_of(cube).to_epsg()}",
        "geometry_epsg": box.__geo_interface__,
    }
    return {"type": "Feature", "geometry": in_degrees.__geo_interface__, "properties": facts}


def write_catalog(folder, features):
    collection = {"type": "FeatureCollection", "features": features}
    Path(folder, "catalog.json").write_text(json.dumps(collection))


def publish(served, cubes, layout="current", length=20_000):
    """Put cubes on a server by their names, and return the URL of their catalogue."""
    for name, cube in cubes.items():
        write(cube, served.folder / f"{name}.zarr", layout, length)
    features = [feature(cube, f"{served.url}/{name}.zarr") for name, cube in cubes.items()]
    write_catalog(served.folder, features)
    served.publish()
    return f"{served.url}/catalog.json"


def outline(cube, *corners):
    """Return a polygon, from its corners as (column, row) or from those of a box."""
    shape = shapely.Polygon(corners) if np.ndim(corners) == 2 else shapely.box(*corners)
    origin = np.array([cube["x"][0] - 60, cube["y"][0] + 60])
    shape = shapely.transform(shape, lambda places: origin + places * [120, -120])
    return geopandas.GeoDataFrame({"name": ["ice"]}, geometry=[shape], crs=crs_of(cube))


def within(cube, area):
    """Tell which pixels have their centres in an outline."""
    shape = area.to_crs(crs_of(cube)).geometry[0]
    return shapely.contains_xy(shape, cube["x"].values, cube["y"].values[:, None])
