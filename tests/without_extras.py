"""The wheel, installed with no extras. Only `python3 scripts/run.py bare` collects this file."""

import re
import subprocess
import sys
import sysconfig
import zipfile
from importlib import metadata
from pathlib import Path

import pytest
import xarray as xr
from packaging.requirements import Requirement
from situations import grid, printed, rng, save

import xrsst
from xrsst.cli import main

pytestmark = pytest.mark.usefixtures("scratch")
CHECKOUT = Path(__file__).parents[1]
GLACIER = CHECKOUT / "data" / "glacier"
SAMPLE = [GLACIER / "velocity.nc", "--model", GLACIER / "model.nc"]


def test_this_is_the_whole_package_and_no_extra():
    def files(folder):
        found = (path for path in folder.rglob("*") if "__pycache__" not in path.parts)
        return {path.relative_to(folder) for path in found if path.is_file()}

    installed = Path(xrsst.__file__).parent
    assert installed.parent.samefile(sysconfig.get_path("purelib"))
    assert files(installed) == files(CHECKOUT / "xrsst")
    needs = map(Requirement, metadata.requires("xrsst"))
    optional = {n.name for n in needs if n.marker and not n.marker.evaluate({"extra": "test"})}
    assert "matplotlib" in optional
    assert not optional & {found.name.lower() for found in metadata.distributions()}


def test_the_installed_command_checks_a_model_and_resumes():
    command = [Path(sys.executable).with_name("xrsst"), "check", *SAMPLE]
    outputs = ["--end", "2019", "-o", "r.zarr", "--table", "regions.csv"]
    done = subprocess.run([*command, *outputs], capture_output=True, text=True)
    assert done.returncode == 0 and "warning" not in done.stderr.lower(), done.stderr
    assert "bias" in Path("regions.csv").read_text()
    before = xr.open_zarr("r.zarr").attrs["steps"]
    resumed = printed(SAMPLE[0], "--resume", "r.zarr", "--end", "2030")
    assert resumed["n_obs"] == printed(*SAMPLE)["n_obs"]
    assert xr.open_zarr("r.zarr").attrs["steps"] > before


def test_the_poisson_model_needs_no_extra():
    assert main(["simulate", "poisson", "--runs", "2", "--elements", "100", "-o", "runs.nc"]) == 0
    assert xr.load_dataset("runs.nc").residual.notnull().sum() == 2 * 101


@pytest.fixture
def files(scratch):
    """The first bytes of each kind of file, which is as far as xrsst gets without its reader."""
    Path("vx.tif").write_bytes(b"II*\0" + bytes(100))
    Path("run.vtu").write_text('<?xml version="1.0"?><VTKFile type="UnstructuredGrid"/>')
    with zipfile.ZipFile("stakes.xlsx", "w") as book:
        book.writestr("xl/workbook.xml", "<workbook/>")
    save(grid(rng().normal(size=(8, 20, 20))))


@pytest.mark.usefixtures("files")
@pytest.mark.parametrize(
    ("extra", "arguments"),
    [
        ("cluster", ["check", "a.nc", "--scheduler", "tcp://127.0.0.1:1"]),
        ("geo", ["check", *SAMPLE, "--mask", GLACIER / "ice.geojson"]),
        ("geo", ["check", "vx.tif", "--model", "0"]),
        ("geo", ["check", "stakes.xlsx", "--model", "0"]),
        ("geo", ["check", "a.nc", "--table", "regions.gpkg"]),
        ("mesh", ["check", SAMPLE[0], "--model", "run.vtu"]),
        ("models", ["simulate", "stokes", "--runs", "1", "-o", "runs.zarr"]),
        ("models", ["simulate", "icestream", "--runs", "1", "-o", "runs.zarr"]),
        ("plot", ["check", "a.nc", "--report", "page.html"]),
        ("plot", ["reproduce", "geometry"]),
        ("remote", ["check", "http://127.0.0.1:1/v.nc", "--model", "0"]),
    ],
)
def test_a_command_names_the_extra_that_it_lacks(extra, arguments, capsys):
    before = set(Path().iterdir())
    assert main(list(map(str, arguments))) == 2
    message = capsys.readouterr().err
    assert f'pip install ".[{extra}]"' in message and "Error" not in message
    assert set(Path().iterdir()) == before


def test_python_names_the_extra_that_it_lacks():
    findings = xrsst.check(grid(rng().normal(size=(8, 20, 20))))
    assert findings.verdict in findings._repr_html_().lower()
    for draw in (
        findings.result.sst.plot.summary,
        findings.regions.sst.plot,
        lambda: findings.to_html("page.html"),
    ):
        with pytest.raises(xrsst.MissingPackageError, match=re.escape('pip install ".[plot]"')):
            draw()
