"""One folder of scenes with several pixel sizes, offsets and CRSs."""

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xrsst

WEST, NORTH, SIGMA = 655e3, 6.74e6, 5.0
GRIDS = [("S2", 200, 0, 32607), ("L8", 300, 45, 32607), ("L8", 250, 15, 32608)]


def flow(x, y):
    return 100 + 0.01 * (x - WEST), -50 + 0.005 * (y - NORTH)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """Six scenes in files; and each one's pixels, in the first one's CRS, with their noise."""
    folder, rng, pixels = tmp_path_factory.mktemp("site"), np.random.default_rng(0), []
    (folder / "pairs").mkdir()
    for i, start in enumerate(pd.date_range("2018", periods=6, freq="20D")):
        sensor, size, offset, crs = GRIDS[i % 3]
        own = pyproj.Transformer.from_crs(32607, crs, always_xy=True).transform
        (west, north), count = own(WEST + offset, NORTH + offset), 4000 // size
        centres = size * (np.arange(count) + 0.5)
        here = np.meshgrid(west + centres, north - centres[:-1])
        x, y = own(*here, direction="INVERSE")
        noise = rng.normal(0, SIGMA, (2, *x.shape))
        velocity = np.array(own(*([x, y] + 1e-3 * (flow(x, y) + noise)))) - here
        pixels.append((x, y, noise))
        dates = f"{start:%Y%m%d}-{start + pd.Timedelta(days=16):%Y%m%d}"
        place = rasterio.Affine(size, 0, west, 0, -size, north)
        with rasterio.open(
            folder / "pairs" / f"{sensor}_{dates}.tif",
            "w",
            "GTiff",
            count,
            count - 1,
            4,
            crs,
            place,
            "float64",
        ) as raster:
            raster.write(np.concatenate([1e3 * velocity, SIGMA + 0 * noise]))
            raster.descriptions, raster.units = ("vx", "vy", "errx", "erry"), ["m/yr"] * 4
    halves = [shapely.box(WEST + a, NORTH - 5e3, WEST + a + 2e3, NORTH + 1e3) for a in (0, 2e3)]
    outlines = geopandas.GeoDataFrame({"NAME": ["west", "east"]}, geometry=halves, crs=32607)
    outlines.to_file(folder / "halves.gpkg")
    axes = {"y": NORTH + np.arange(-6e3, 2e3, 500), "x": WEST + np.arange(-2e3, 6e3, 500)}
    fields = zip(("vx", "vy"), flow(*np.meshgrid(axes["x"], axes["y"])), strict=True)
    model = xr.Dataset({k: (("y", "x"), v, {"units": "m/yr"}) for k, v in fields}, axes)
    model.assign_attrs(crs="EPSG:32607").to_netcdf(folder / "model.nc")
    return folder, pixels


def test_every_pixel_keeps_its_place_and_value(site, no_compute):
    folder, pixels = site
    with no_compute():
        observed = xrsst.open_velocity(folder / "pairs")
        found = xrsst.residuals(observed, folder / "model.nc", mask=folder / "halves.gpkg")
    found = found.compute()
    assert found.sensor.values.tolist() == ["S2", "L8", "L8"] * 2
    for i, (x, y, noise) in enumerate(pixels):
        scene = found.isel(time=i, row=slice(len(x)), column=slice(x.shape[1]))
        assert_allclose([scene.x, scene.y], [x, y], atol=1e-6)
        inside = (x > WEST) & (x < WEST + 4e3)
        assert_allclose(scene.residual, np.where(inside, noise, np.nan), atol=0.02)
        assert found.residual[:, i].count() == 2 * inside.sum()


def test_a_model_that_runs_during_only_some_scenes(site):
    folder, _ = site
    model = xr.load_dataset(folder / "model.nc")
    model = model.expand_dims(time=pd.to_datetime(["2018-01-20", "2018-03-01"]))
    found = xrsst.residuals(folder / "pairs", model).residual
    assert_array_equal(found.notnull().any(["component", "row", "column"]), [0, 1, 1, 0, 0, 0])


def test_granules_in_two_crss_with_one_error_each(make_map):
    granules = []
    for day, crs in enumerate((32607, 3413), 1):
        own = pyproj.Transformer.from_crs(32607, crs, always_xy=True).transform
        x, y = own(WEST, NORTH)
        step = np.subtract(own(WEST + 1, NORTH), (x, y))
        axes = x + 120 * np.arange(day + 1), y - 120 * np.arange(3)
        data = make_map(
            lambda x, y, step=step: 500 * step[:, None, None] + 0 * x, *axes, crs=f"EPSG:{crs}"
        )
        data.vx.attrs = data.vy.attrs = {"units": "m/yr", "error": 7.0}
        dates = {f"acquisition_date_img{i}": f"2019-0{i}-0{day}" for i in (1, 2)}
        granules.append(data.assign(img_pair_info=((), 0, dates)).chunk())
    found = xrsst.residuals(granules, (500, 0))
    assert found.residual.count() == 2 * (6 + 9)
    assert abs(found.residual).max() < 0.1
    assert_allclose(found.sigma[0, :, 0, 0], [7, 7 / 1.036], rtol=1e-3)


def test_one_verdict_with_regions_in_one_run_or_two(site):
    folder, pixels = site
    files = sorted((folder / "pairs").iterdir(), key=lambda file: file.name[3:])
    options = {"model": folder / "model.nc", "regions": f"{folder}/halves.gpkg:NAME"}
    whole = xrsst.check(folder / "pairs", **options)
    assert (whole.verdict, whole.caveats) == ("not rejected", [])
    assert whole.to_dict()["n_obs"] == sum(noise.size for *_, noise in pixels)
    east = sum(((x > WEST + 2e3) & (x < WEST + 4e3)).sum() for x, *_ in pixels)
    assert_array_equal(whole.regions.n_obs.sel(region="east"), east)

    # The later scene alone is in another CRS than the result.
    first = xrsst.check(files[:5], **options)
    resumed = xrsst.check(files[5], resume=first.result)
    assert resumed.to_dict()["log_e"] == pytest.approx(whole.to_dict()["log_e"], abs=1e-6)
    assert_allclose(resumed.regions.bias, whole.regions.bias)


def test_a_wrong_model_is_rejected_under_noise_from_stable_ground(site):
    folder, _ = site
    found = xrsst.check(folder / "pairs", "90,-50", stable=folder / "halves.gpkg", noise="gaussian")
    assert found.verdict == "rejected"
    assert found.to_dict()["regions"]["stable_ground"]


def test_scenes_on_several_grids_have_no_mean(site):
    with pytest.raises(ValueError, match="no mean at a pixel"):
        xrsst.open_velocity(site[0] / "pairs", units="m/yr", time="mean")
