import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from xrsst._store import write
from xrsst.products import load, residuals


@pytest.fixture
def save(tmp_path):
    def save(name, coords=None, **variables):
        xr.Dataset(variables, coords).to_netcdf(tmp_path / name)
        return str(tmp_path / name)

    return save


def test_a_residual_file_keeps_its_other_variables(save):
    path = save(
        "r.nc",
        {"x": ("obs", [0.3, 0.1])},
        misfit=("obs", [1.0, 2.0], {"units": "m/yr"}),
        noise=("obs", [1.0, 2.0], {"units": "m/day"}),
        jacobian=(("obs", "parameter"), np.eye(2)),
    )
    data = load([path], var="misfit", sigma="noise", mask=np.array([True, False]))
    assert set(data) == {"residual", "sigma", "noise", "jacobian"}
    assert_array_equal(data.residual, [1, np.nan])
    assert_array_equal(data.sigma, [365.25, 730.5])
    assert load([path], var="misfit", sigma="0.5").sigma == 0.5
    with pytest.raises(ValueError, match=r"no variable 'residual'.*misfit.*--var"):
        load([path])
    with pytest.raises(ValueError, match="must be positive"):
        load([path], var="misfit", sigma="-1")


def test_residuals_in_tables_keep_their_order(tmp_path):
    for name, rows in (("a", "0,9;-1,5;2\n0,1;2;2\n"), ("b", "0,5;3;1\n")):
        (tmp_path / f"{name}.csv").write_text("X;Residual;Sigma\n" + rows)
    data = load([tmp_path / "a.csv", tmp_path / "b.csv"])
    assert_array_equal(data.x, [0.9, 0.1, 0.5])
    assert_array_equal(data.residual / data.sigma, [-0.75, 1, 3])


def test_products(glacier):
    cube, model = str(glacier / "velocity.nc"), str(glacier / "model.nc")
    expected = residuals(cube, model)
    xr.testing.assert_identical(load([cube], model=model), expected)
    one = load([cube], model=model, var="vy", model_variables="vvelsurf")
    assert_allclose(one.residual, expected.residual.sel(component="vy"), atol=1e-12)
    assert_array_equal(one.sigma, expected.sigma.sel(component="vy"))
    still = load([cube], model="0", sigma=7)
    assert_array_equal(still.residual, expected.observed)
    assert still.sigma == 7
    assert_array_equal(load([cube], var="vx").residual, expected.observed[0])
    with pytest.raises(ValueError, match="--model 0"):
        load([cube])


@pytest.mark.parametrize("suffix", ["nc", "zarr"])
def test_saved_residuals_in_two_files(tmp_path, glacier, suffix):
    expected = residuals(glacier / "velocity.nc", 0)
    for name, part in (("a", slice(15)), ("b", slice(15, None))):
        write(expected.isel(time=part), tmp_path / f"{name}.{suffix}")
    data = load([tmp_path / f"*.{suffix}"])
    xr.testing.assert_equal(data.residual, expected.residual)
    assert data.scene.dtype == data.component.dtype == object
    assert data.time_start.chunks is None


def test_one_netcdf_file_can_be_opened_many_times(glacier):
    """With a handle for each opening, this crashes HDF5."""
    cube, model = glacier / "velocity.nc", glacier / "model.nc"
    first = residuals(cube, model)
    for _ in range(4):
        again = load([cube], model=model, var="vy", model_variables="vvelsurf")
        assert again.residual.count() == first.residual.count() / 2


def test_any_variable_on_another_grid(save):
    def thickness(name, x, **attrs):
        values = np.add.outer([0, 0], x) * 1e9 / (1e3 if attrs.get("units") == "km" else 1)
        return save(name, {"x": x, "y": [0, 1]}, thk=(("y", "x"), values, attrs))

    for first, second in (({}, {}), ({"units": "m"}, {"units": "km"})):
        observed, model = (
            thickness("o.nc", [1.0, 2.0], **first),
            thickness("m.nc", [0.0, 4.0], **second),
        )
        data = load([observed], model=model, var="thk")
        assert_array_equal(data.residual, 0)
        assert data.residual.attrs == first
        assert data.attrs["quantity"] == "thk"
        del data
    with pytest.raises(ValueError, match="same units"):
        load([observed], model=thickness("k.nc", [0.0, 4.0], units="Pa"), var="thk")


def test_a_record_minus_a_model_at_the_same_places(save):
    x = np.array([0.1, 0.2, 0.3])
    observed = save("o.nc", {"x": x}, u=(("mc_run", "x"), [[1, 2, 3], [2, 3, 4]]))
    data = load([observed], model=save("m.nc", {"x": x.astype("f4")}, u=("x", [1, 2, 3])), var="u")
    assert_array_equal(data.residual, [[0] * 3, [1] * 3])
    for name, other in (("a.nc", x[:2]), ("b.nc", x + 0.01)):
        with pytest.raises(ValueError, match="grids do not match"):
            load([observed], model=save(name, {"x": other}, u=("x", other)), var="u")


def test_the_base_install_is_enough_and_nothing_heavy_is_imported(save, glacier):
    path = save("r.nc", {"x": [0.0, 1.0]}, residual=("x", [1.0, 2.0]))
    script = f"""
import sys
from xrsst.products import load
load([{path!r}]).residual.values
heavy = {{"pyproj", "rioxarray", "geopandas", "shapely", "rasterio", "scipy.stats"}}
assert not heavy & set(sys.modules), heavy & set(sys.modules)
sys.modules.update(dict.fromkeys(heavy))
folder = {str(glacier)!r}
assert load([folder + "/velocity.nc"], model=folder + "/model.nc").residual.count()
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_file_of_residuals_that_is_named_twice_counts_once(save, tmp_path):
    path = save("r.nc", residual=("obs", [1.0, 2.0]))
    assert_array_equal(load([path, tmp_path / "*.nc"]).residual, [1, 2])


def test_files_of_residuals_must_share_their_crs(tmp_path):
    places = {"x": ("obs", [5e5]), "y": ("obs", [7e6])}
    zones = [xr.Dataset({"residual": ("obs", [1.0])}, places, {"epsg": n}) for n in (32607, 32608)]
    with pytest.raises(ValueError, match="different CRSs"):
        load(zones)
    assert load([zones[0], zones[0].assign_attrs(epsg="EPSG:32607")]).sizes["obs"] == 2


def test_a_pair_of_numbers_as_the_model_of_one_variable(save, glacier):
    path = save(
        "a.nc",
        {"component": ["vy", "vx"]},
        both=(("component", "obs"), [[10.0], [20.0]]),
        speed=("obs", [7.0]),
        height=("obs", [7.0]),
    )
    assert_array_equal(load(path, var="both", model="3,-4").residual, [[14], [17]])
    assert_array_equal(load(path, var="speed", model="3,-4").residual, [2])
    for file, name in ((path, "height"), (glacier / "velocity.nc", "vy")):
        with pytest.raises(ValueError, match=f"{name} does not have the components"):
            load(file, var=name, model="3,-4")
    assert_array_equal(load(path, var="height", model="0,0").residual, [7])


def test_a_dataframe_is_not_taken_for_a_list_of_paths():
    with pytest.raises(ValueError, match="not DataFrame"):
        load(xr.Dataset({"residual": ("obs", [1.0])}).to_dataframe())
