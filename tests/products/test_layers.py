"""Which of a product's files, bands and layers are the velocity."""

import json
import zipfile

import fsspec
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from xrsst import ReliabilityWarning
from xrsst.products import load, open_velocity

ONES = np.ones((2, 3), "f4")
GRID = {"y": [0.0, 1], "x": [0.0, 1, 2]}


def layers(**values):
    fields = {name: (("y", "x"), v * ONES, {"units": "m/yr"}) for name, v in values.items()}
    return xr.Dataset(fields, GRID)


def means(data):
    return [float(array.mean()) for array in data.values()]


def test_bands_as_a_dimension():
    bands = layers(vx=100, vy=-40, ex=2, ey=3).to_dataarray("band", name="VelocityMap")
    numbered = bands.assign_coords(band=[1, 2, 3, 4]).assign_attrs(
        long_name=("vx", "vy", "ex", "ey")
    )
    for source in (bands, bands.to_dataset(), numbered):
        assert means(open_velocity(source, units="m/yr")) == [100, -40, 2, 3]
    assert load(bands.to_dataset(), var="vy", units="m/yr").residual.mean() == -40
    both = xr.Dataset({"velocity": bands[:2], "velocity_error": abs(bands[:2]) / 10})
    assert means(open_velocity(both, units="m/yr")) == [100, -40, 10, 4]


@pytest.mark.parametrize("ending", ["masked", "filtered"])
def test_filtered_layers_are_read_in_place_of_the_raw_ones(tmp_path, write_tiff, ending):
    values = {"vx": 9, "vy": 9, f"vx_{ending}": 1, f"vy_{ending}": 2, "errx": 3, "erry": 4}
    for name, value in values.items():
        write_tiff(tmp_path / f"20180304-20180405_{name}.tif", value * ONES)
    for source in (layers(**values), tmp_path):
        assert means(open_velocity(source, units="m/yr")) == [1, 2, 3, 4]
    assert means(open_velocity(layers(**values), variables="vx,vy")) == [9, 9, 3, 4]
    assert f"vx_{ending} was read" in open_velocity(layers(**values)).attrs["remarks"]


def test_seasonal_amplitudes_are_not_scenes(tmp_path, write_tiff):
    for band in ("v", "vx", "vy"):
        for ending, value in {
            "": 100,
            "_error": 2,
            "_amp": 7,
            "_amp_error": 7,
            "_phase": 7,
        }.items():
            name = f"ITS_LIVE_velocity_120m_RGI05A_0000_v02_{band}{ending}.tif"
            write_tiff(tmp_path / name, value * ONES)
    data = open_velocity(tmp_path, units="m/yr")
    assert means(data) == [100, 100, 2, 2]
    assert data.attrs["product"] == "ITS_LIVE mosaic or composite"


@pytest.fixture
def ismip6(tmp_path):
    def write(**values):
        time = "time", [360.0, 720.0], {"units": "days since 2015-01-01", "calendar": "360_day"}
        for name, value in values.items():
            data = layers(**{name: value / 31557600}).expand_dims(time=2).assign_coords(time=time)
            data[name].attrs["units"] = "m s-1"
            data.to_netcdf(tmp_path / f"{name}_GIS_LAB_MODEL_exp05.nc")
        return tmp_path

    return write


def test_ismip6_has_a_file_for_each_variable(ismip6, no_compute):
    folder = ismip6(xvelsurf=100, yvelsurf=-40, xvelmean=80, yvelmean=-30, lithk=1, orog=2)
    with no_compute():
        data = open_velocity(folder)
    assert_allclose(means(data), [100, -40], rtol=1e-6)
    assert data.time.dt.year.values.tolist() == [2016, 2017]
    assert data.attrs["product"] == "ISMIP6"


def test_a_depth_average_is_said_to_be_one(ismip6):
    with pytest.warns(ReliabilityWarning, match="xvelmean.* is a depth average"):
        data = open_velocity(ismip6(xvelmean=80, yvelmean=-30, lithk=1), time="last")
    assert_allclose(means(data), [80, -30], rtol=1e-6)
    assert "depth average" in json.dumps(data.attrs)


def test_components_at_other_times_are_refused(tmp_path):
    for name, time in (("xvelsurf", 1), ("yvelsurf", 2)):
        layers(**{name: 1}).expand_dims(time=[time]).to_netcdf(tmp_path / f"{name}_run.nc")
    with pytest.raises(ValueError, match="other grids or times"):
        open_velocity(tmp_path)


def test_a_file_at_a_url_is_read_again_once_it_changes(tmp_path):
    for speed in (100, 200):
        layers(vx=speed, vy=1).to_netcdf(tmp_path / f"{speed}.nc")
        fsspec.filesystem("memory").put(str(tmp_path / f"{speed}.nc"), f"/{tmp_path.name}/v.nc")
        assert_array_equal(open_velocity(f"memory://{tmp_path.name}/v.nc").vx, speed)


def test_files_inside_an_archive(tmp_path, write_tiff):
    layers(vx=1, vy=2).to_netcdf(tmp_path / "v.nc")
    files = [write_tiff(tmp_path / f"a_{b}.tif", v * ONES) for b, v in (("vx", 1), ("vy", 2))]
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        for file in (tmp_path / "v.nc", *files):
            archive.write(file, file.name)
    for inner in ("v.nc", "*.tif"):
        assert means(open_velocity(f"zip://{inner}::{tmp_path}/all.zip", units="m/yr")) == [1, 2]
