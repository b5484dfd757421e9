"""No output replaces a file that the same command reads, whatever name it goes by."""

import os
import resource
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import geopandas
import numpy as np
import pytest
import rasterio.shutil
import shapely
import xarray as xr
from situations import grid, printed, refusal, rng, stakes

import xrsst
from xrsst._lock import locked

pytestmark = pytest.mark.usefixtures("scratch")


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.fixture
def inputs(scratch, monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    noise = grid(rng().normal(size=(3, 8, 8))).residual.assign_attrs(units="m/yr")
    observed = xr.Dataset({"vx": noise, "vy": noise, "sigma": 1.0})
    Path("runs").mkdir()
    for name in ("observed.nc", "runs/a.nc", "runs/b.nc"):
        observed.to_netcdf(name)
    observed.to_zarr("cube.zarr", consolidated=False)
    (noise[0] * 0 + 1).to_dataset(name="ice").to_netcdf("cube.zarr/mask.nc")
    (noise[0] * 0 + 1).to_dataset(name="ice").to_netcdf("mask.nc")
    corner = rasterio.Affine(100, 0, -50, 0, -100, 750)
    with rasterio.open("mask.tif", "w", "GTiff", 8, 8, 1, None, corner, "uint8") as raster:
        raster.write(np.ones((1, 8, 8), "uint8"))
    rasterio.shutil.copy("mask.tif", "mask.vrt", driver="VRT")
    outline = geopandas.GeoDataFrame(
        {"name": ["a"]}, geometry=[shapely.box(0, 0, 450, 450)], crs=3413
    )
    for layer in ("ice", "rock"):
        outline.to_file("glacier.gpkg", layer=layer)
    outline.to_file("basins.shp")
    stakes(rng(), 9).to_excel("stakes.xlsx", sheet_name="summer")
    stakes(rng(), 9).to_csv("stakes.csv")
    np.save("penalty.npy", np.eye(2))
    Path("run.pvd").write_text('<a><DataSet file="run.pvtu"/></a>')
    Path("run.pvtu").write_text('<a><Piece Source="piece.vtu"/></a>')
    Path("piece.vtu").touch()
    Path("link.gpkg").symlink_to("glacier.gpkg")
    Path("linked").symlink_to("runs")
    os.link("glacier.gpkg", "twin.gpkg")
    with zipfile.ZipFile("all.zip", "w") as archive:
        archive.write("observed.nc")


@pytest.mark.usefixtures("inputs")
@pytest.mark.parametrize(
    "words",
    [
        "observed.nc --mask glacier.gpkg:ice --table glacier.gpkg",
        "observed.nc --stable ~/glacier.gpkg:rock --table glacier.gpkg",
        "observed.nc --mask link.gpkg:ice --table glacier.gpkg",
        "observed.nc --mask glacier.gpkg:ice --table link.gpkg",
        "observed.nc --mask glacier.gpkg:ice --table twin.gpkg",
        "observed.nc --mask mask.nc:ice -o mask.nc",
        "observed.nc --mask mask.vrt --report mask.tif",
        "observed.nc --regions basins.shp:name --report basins.dbf",
        "observed.nc --model runs/*.nc -o runs/b.nc",
        "observed.nc --model all=runs -o linked/b.nc",
        "observed.nc --model runs --resume runs/b.nc",
        "observed.nc --model run.pvd --report piece.vtu",
        "observed.nc --penalty penalty.npy -o penalty.npy",
        "observed.nc --mask cube.zarr/mask.nc -o cube.zarr",
        "cube.zarr --report cube.zarr/zarr.json",
        "cube.zarr -o cube.zarr/vx",
        "stakes.xlsx:summer -o stakes.xlsx",
        "*.csv --table stakes.csv",
        "file://observed.nc -o observed.nc",
        "zip://observed.nc::all.zip -o all.zip",
        "observed.nc --table new.csv --report runs/../new.csv",
    ],
)
def test_an_input_is_never_replaced(words):
    before = contents()
    assert "already an input" in refusal(*words.split(), "--overwrite")
    assert contents() == before


@pytest.mark.usefixtures("inputs")
def test_the_inputs_that_a_result_recorded_are_kept_too():
    printed("observed.nc", "--model", 0, "--mask", "glacier.gpkg:ice", "-o", "r.nc")
    resumed = "observed.nc", "--resume", "r.nc", "--overwrite"
    assert "already an input" in refusal(*resumed, "--table", "glacier.gpkg")
    assert "already an input" in refusal(*resumed, "--report", "r.nc")
    assert list(geopandas.list_layers("glacier.gpkg").name) == ["ice", "rock"]


@pytest.mark.usefixtures("inputs")
def test_files_beside_the_inputs_may_be_replaced():
    for name in ("runs/table.csv", "basins.nc"):
        Path(name).write_text("old")
    given = "observed.nc", "--model", "runs/a*", "--regions", "basins.shp:name", "--overwrite"
    printed(*given, "--table", "runs/table.csv", "-o", "basins.nc")
    assert "bias" in Path("runs/table.csv").read_text()
    assert xr.load_dataset("basins.nc").attrs["xrsst_kind"] == "result"


@pytest.mark.parametrize("name", ["tiles.gpkg", "tiles.csv"])
def test_a_full_disk_under_a_table(name):
    xrsst.by_region(grid(rng().normal(size=(3, 30, 30))), 200).to_netcdf("table.nc")
    Path(name).write_text("earlier")
    code = (
        "import xarray, xrsst; "
        f"xrsst.save_regions(xarray.load_dataset('table.nc'), '{name}', overwrite=True)"
    )
    done = subprocess.run(
        [sys.executable, "-c", code],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (2048, 2048)),
    )
    assert f"{name} cannot be written (File too large). Is the disk full?" in done.stderr
    assert Path(name).read_text() == "earlier"
    assert not list(Path().glob(".*"))


@pytest.fixture
def foreign_lock(monkeypatch):
    """Leave a lock that may be opened only in the given modes, which root would not notice."""

    def leave(*modes):
        def restricted(file, mode="r"):
            if mode not in modes:
                raise PermissionError(13, "Permission denied")
            return open(file, mode)

        Path(".r.nc.lock").touch()
        monkeypatch.setattr("xrsst._lock.open", restricted, raising=False)

    return leave


@pytest.mark.skipif(not shutil.which("flock"), reason="needs the flock command")
def test_another_users_stale_lock_still_excludes_other_jobs(foreign_lock):
    foreign_lock("r")
    with locked("r.nc", pytest.fail):
        assert subprocess.run(["flock", "-n", ".r.nc.lock", "true"]).returncode == 1


def test_a_lock_that_cannot_even_be_read_stops_no_job(foreign_lock):
    foreign_lock()
    with pytest.warns(UserWarning, match="one job at a time"), locked("r.nc", pytest.fail):
        Path("r.nc").touch()
    assert Path("r.nc").exists()
