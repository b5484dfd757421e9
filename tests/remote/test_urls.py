"""Every input that may be a path may be a URL, also for workers that lack the client's disk."""

import shutil
import zipfile

import cloudpickle
import cubes
import meshio
import numpy as np
import pytest
import rasterio
import xarray as xr
from cubes import invented, outline, within
from numpy.testing import assert_allclose, assert_array_equal

import xrsst
from xrsst import open_velocity

CUBE = invented()
AREA = outline(CUBE, 0, 0, 15, 10)


def field(**values):
    arrays = {n: (("y", "x"), v * np.ones((20, 40)), {"units": "m/yr"}) for n, v in values.items()}
    return xr.Dataset(arrays, {"x": CUBE.x, "y": CUBE.y}, {"crs": "EPSG:32607"})


def write_raster(path, values):
    corner = rasterio.Affine(120, 0, cubes.X0, 0, -120, cubes.Y0)
    with rasterio.open(path, "w", "GTiff", 40, 20, 1, "EPSG:32607", corner, "float32") as raster:
        raster.write(values * np.ones((1, 20, 40), "f4"))
        raster.units = ["m/yr"]


def write_mesh(folder, speeds):
    """Write a run of one step for each speed, with a PVD file that lists them."""
    corners = [[cubes.X0 + x, cubes.Y0 - y, 0] for x in (0, 4800) for y in (0, 2400)]
    (folder / "steps").mkdir()
    entries = ""
    for step, speed in enumerate(speeds):
        values = {"velocity": np.tile([speed, 20.0, 0], (4, 1))}
        mesh = meshio.Mesh(corners, [("triangle", [[0, 1, 2], [1, 3, 2]])], values)
        mesh.write(folder / "steps" / f"{step}.vtu")
        entries += f'<DataSet timestep="{step}" file="steps/{step}.vtu"/>'
    (folder / "run.pvd").write_text(f"<VTKFile><Collection>{entries}</Collection></VTKFile>")


def test_every_input_of_a_check_may_be_a_url(served, cli):
    served.has_ranges = False
    folder = served.folder
    CUBE.drop_vars("granule_url").to_netcdf(folder / "observed.nc")
    cubes.write(CUBE, folder / "observed.zarr", "sharded")
    field(vx=100, vy=20).to_netcdf(folder / "the run.nc")
    field(vx=100, vy=20).to_zarr(folder / "run.zarr", consolidated=False)
    for name, speed in (("vx", 100), ("vy", 20)):
        write_raster(folder / f"run_{name}.tif", speed)
    flags = field(ice=within(CUBE, AREA), other=0)
    flags.to_netcdf(folder / "masks.nc")
    write_raster(folder / "ice.tif", within(CUBE, AREA))
    for ending in ("gpkg", "geojson"):
        AREA.to_file(folder / f"ice.{ending}")
    AREA.to_crs(3413).to_file(folder / "ice.shp")
    served.publish()
    for words in (
        "@/observed.nc|--model|@/the run.nc|--mask|@/ice.shp|--regions|@/ice.geojson:name",
        "@/observed.zarr|--model|@/run_*.tif|--mask|@/masks.nc:ice|--regions|@/ice.shp:name",
        "@/observed.zarr|--model|@/run.zarr|--mask|@/ice.tif|--regions|@/ice.gpkg:name",
    ):
        remote, local = (
            cli(*words.replace("@", str(at)).split("|")) for at in (served.url, folder)
        )
        assert isinstance(remote, dict), remote
        assert remote["n_obs"] == local["n_obs"] == 2 * 24 * 150
        assert remote["log_e"] == pytest.approx(local["log_e"])


@pytest.mark.parametrize("name", ["r.zarr", "r.nc"])
def test_a_result_may_be_resumed_from_a_url_unless_it_lacks_a_chunk(http, cli, name):
    cubes.write(CUBE, "a.zarr")
    cli("a.zarr", "--model", "100,20", "--end", "2017", "-o", http.folder / name)
    words = "a.zarr", "--end", "2019", "--resume", f"{http.url}/{name}"
    assert "with -o" in cli(*words)
    assert cli(*words, "-o", "new.nc")["n_obs"] == 2 * CUBE.vx.size
    if name == "r.zarr":
        shutil.rmtree(http.folder / name / "n_obs" / "c", ignore_errors=True)
        (http.folder / name / "n_obs" / "c").unlink(missing_ok=True)
        assert "chunks of n_obs are missing" in cli(*words, "-o", "other.nc")


def test_each_chunk_under_the_mask_is_fetched_once_and_no_other(http, cli):
    cubes.write(invented(60, 200, 200), http.folder / "a.zarr")
    outline(CUBE, (0, 0), (198, 0), (198, 8), (8, 8), (8, 198), (0, 198)).to_file("ice.gpkg")
    assert cli(f"{http.url}/a.zarr", "--model", "100,20", "--mask", "ice.gpkg")["n_obs"]
    under = {f"{v}/0.{a}.{b}" for v in ("vx", "vy") for n in range(20) for a, b in ((0, n), (n, 0))}
    assert http.fetched() == {(f"/a.zarr/{key}", None): 1 for key in under}


def test_a_reply_need_not_state_its_length(http):
    field(vx=100, vy=20).to_netcdf(http.folder / "v.nc")
    http.fault = lambda _: "no length"
    assert_array_equal(open_velocity(f"{http.url}/v.nc").vx, 100)


def test_a_file_is_fetched_once_until_it_changes(http):
    for speed in (100, 200):
        field(vx=speed, vy=20).to_netcdf(http.folder / "v.nc")
        for _ in range(2):
            assert_array_equal(open_velocity(f"{http.url}/v.nc").vx, speed)
        assert http.fetched("v.nc") == {("/v.nc", None): 1}


def test_a_model_that_changes_at_its_url_is_noticed_on_resuming(http):
    field(vx=100, vy=20).to_netcdf(http.folder / "run.nc")
    first = xrsst.check(CUBE, f"{http.url}/run.nc", end="2017")
    assert "--model" not in str(xrsst.check(CUBE, start="2018", end="2019", resume=first.result))
    field(vx=101, vy=20).to_netcdf(http.folder / "run.nc")
    assert "--model" in str(xrsst.check(CUBE, start="2018", end="2019", resume=first.result))


@pytest.mark.parametrize("name", ["v.nc", "v.zarr", "v_*.tif", "zip", "run.pvd"])
def test_lazy_data_do_not_need_the_clients_disk(http, name):
    data = field(vx=100, vy=20)
    data.to_netcdf(http.folder / "v.nc")
    data.to_zarr(http.folder / "v.zarr")
    for band in data:
        write_raster(http.folder / f"v_{band}.tif", 100)
    with zipfile.ZipFile(http.folder / "all.zip", "w") as archive:
        archive.write(http.folder / "v.nc", "v.nc")
    write_mesh(http.folder, [100, 100])
    http.has_ranges = False
    url = f"zip://v.nc::{http.url}/all.zip" if name == "zip" else f"{http.url}/{name}"
    sent = cloudpickle.dumps(open_velocity(url, units="m/yr").vx.data)
    xr.backends.file_manager.FILE_CACHE.clear()
    shutil.rmtree("cache")
    http.fetched()
    assert_allclose(np.asarray(cloudpickle.loads(sent)), 100)
    assert http.fetched(".")


def test_workers_fetch_each_chunk_once_between_them(http, cluster, cli):
    cube = invented(3000)
    outline(cube, 0, 0, 40, 20).to_file("ice.gpkg")
    catalog = cubes.publish(http, {"a": cube.drop_vars("granule_url")}, length=1000)
    words = "its-live", "--catalog", catalog, "--mask", "ice.gpkg", "--model", "100,20"
    facts = cli(*words, "--scheduler", cluster.scheduler_address)
    assert facts["n_obs"] == 2 * cube.vx.size
    assert list(http.fetched().values()) == [1] * 48
