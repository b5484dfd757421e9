"""A cube in small tiles that are long in time, as ITS_LIVE stores them."""

import dask
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xrsst
from xrsst.plot._fit import fit_of
from xrsst.plot._plotted import plotted_result

pytestmark = pytest.mark.filterwarnings("ignore::xrsst.ReliabilityWarning")
UNITS = {"units": "m/yr"}


def cube(scenes, side=20, errors=("time",)):
    """Tiles of 10 × 10 pixels are empty, speckled with gaps or complete. The model is (100, 50)."""
    rng, shape = np.random.default_rng(0), (scenes, side, side)
    share = np.kron(rng.choice([0, 0.3, 1], (scenes, side // 10, side // 10)), np.ones((10, 10)))
    start = np.datetime64("1950", "ns") + np.arange(scenes) * np.timedelta64(5, "D")
    coords = {"time": start, "y": 100.0 * np.arange(side), "x": 100.0 * np.arange(side)}
    arrays = {}
    for name, speed in (("vx", 100 + np.linspace(0, 3, side)), ("vy", 50)):
        sigma = rng.uniform(4, 6, shape[: len(errors)])
        noise = (rng.standard_normal(shape).T * sigma.T).T
        values = np.where(rng.random(shape) < share, np.nan, speed + noise)
        arrays[name] = ("time", "y", "x"), values, UNITS
        arrays[f"{name}_error"] = errors, sigma, UNITS
    return xr.Dataset(arrays, coords)


def drawn(findings):
    checked = findings._checked
    return fit_of(plotted_result(checked.shown, trajectory=False), checked.placed)


@pytest.mark.parametrize("errors", [("time",), ("time", "y", "x")])
def test_tiles_give_the_findings_of_the_whole_and_the_report_reads_nothing_more(errors, tmp_path):
    data = cube(80, 30, errors)
    whole = xrsst.check(data, (100, 50), regions=700)
    with dask.config.set(scheduler="synchronous"):
        tiled = xrsst.check(data.chunk(y=10, x=10), (100, 50), regions=700)
    xr.testing.assert_allclose(tiled.result.log_e, whole.result.log_e, rtol=1e-9)
    xr.testing.assert_allclose(tiled.regions.bias, whole.regions.bias, rtol=1e-9)
    assert_allclose(drawn(tiled).fitted.values, drawn(whole).fitted.values, atol=1e-9)

    weight = data.vx.notnull() / data.vx_error**2
    mean = ((data.vx - 100) * weight).sum("time") / weight.sum("time")
    assert_allclose(drawn(tiled).residuals.values, mean.transpose("x", "y"))

    def refuse(*_, **__):
        raise AssertionError("The report read the data again.")

    with dask.config.set(scheduler=refuse):
        tiled.to_html(tmp_path / "report.html")


@pytest.mark.parametrize(("scenes", "thinned"), [(50, False), (4100, True)])
def test_the_timeline_says_when_it_leaves_out_whiskers(scenes, thinned, tmp_path):
    xrsst.check(cube(scenes, 10), (100, 50)).to_html(page := tmp_path / "report.html")
    assert ("One scene in 2 is drawn with them." in page.read_text()) == thinned
