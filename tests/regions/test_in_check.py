"""Where and by how much, in the words of `xrsst check`."""

import re
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from situations import months, printed, refusal, rng, run, save

import xrsst

pytestmark = pytest.mark.usefixtures("scratch")
GLACIER = Path(__file__).parents[2] / "data" / "glacier"
SAMPLE = GLACIER / "velocity.nc", "--model", GLACIER / "model.nc", "--mask", GLACIER / "ice.geojson"


def velocity(vx, vy, **errors):
    axis, units = 100.0 * np.arange(20), {"units": "m/yr"}
    fields = {"vx": vx, "vy": vy}
    arrays = {k: (("time", "y", "x")[-np.ndim(v) :], v, units) for k, v in fields.items()}
    coords = {"x": ("x", axis, {"units": "m"}), "y": ("y", axis, {"units": "m"})}
    coords |= {"time": months(len(vx))} if np.ndim(vx) == 3 else {}
    return xr.Dataset(arrays | {k: ((), v, units) for k, v in errors.items()}, coords)


def southward(error=0.0):
    """Ice that flows towards −y at 100 m/yr, and a model that is this much faster in the east."""
    noise = rng().normal(size=(2, 12, 20, 20))
    model = velocity(np.zeros((20, 20)), -100 - error * (np.arange(20) >= 15) + np.zeros((20, 1)))
    return velocity(noise[0], noise[1] - 100, vx_error=1.0, vy_error=1.0), model


def test_along_the_flow_a_model_that_is_too_fast_is_negative_in_any_direction():
    observed = velocity(
        np.full((20, 20), -27.0), np.full((20, 20), -41.0), vx_error=1.0, vy_error=2.0
    )
    turned = xrsst.residuals(observed, (-30, -40), along_flow=True).isel(x=0, y=0)
    assert turned.component.values.tolist() == ["along", "across"]
    assert_allclose(turned.residual, [-1, 3])
    assert_allclose(turned.modelled, [50, 0], atol=1e-12)
    assert_allclose(turned.sigma**2, [0.36 + 0.64 * 4, 0.64 + 0.36 * 4])
    assert_allclose(turned.observed - turned.modelled, turned.residual)
    with pytest.raises(ValueError, match="at rest everywhere"):
        xrsst.residuals(observed, 0, along_flow=True)


def test_the_sample_names_the_lower_glacier_and_about_the_true_size():
    found = printed(*SAMPLE, "--stable", GLACIER / "rock.geojson", "--table", "t.csv")
    assert re.search(
        r"Too slow in \d of \d\d tiles\. Worst: .* on the lower glacier", found["summary"]
    )
    worst, side = found["regions"]["worst"][0], found["regions"]["tile_side"]
    x, y = np.meshgrid(*(worst[axis] + side * np.linspace(-0.45, 0.45, 10) for axis in "xy"))
    across = (y - 6_704_800 - 500 * np.sin(2 * np.pi * (x - 5e5) / 9600)) / 1900
    planted = 30 * np.exp(-(((x - 506_720) / 1800) ** 2)) * (1 - across**2) ** 2
    assert worst["lower"] < planted.mean() < worst["upper"] and planted.mean() > 20
    assert 0 < found["regions"]["stable_ground"]["least_tolerance"] < 5
    assert (pd.read_csv("t.csv").status == "flagged").sum() >= found["regions"]["flagged"] > 0


def test_a_tolerance_decides_the_verdict_and_the_status():
    observed, model = southward(8.0)
    arguments = save(observed), "--model", save(model, "m.nc"), "--regions", 500, "--fail-on-reject"
    status, out, _ = run(*arguments, "--tolerance", 5)
    text = " ".join(out.split())
    assert status == 1 and "Too fast in 4 of 16 tiles, by more than the tolerance of 5 m/yr" in text
    assert re.search(r"Worst: 8\.\d m/yr \([67]\.\d to [89]\.\d\), near x = 1\.75 km", text)
    for tolerance in (9, "9%", "4+5%"):
        status, out, _ = run(*arguments, "--tolerance", tolerance)
        assert status == 0 and out.startswith("Not rejected") and "None of the 16 tiles" in out
    assert run(*arguments)[0] == 1


def test_ice_that_moves_where_the_model_is_at_rest_is_not_lost():
    observed, model = southward()
    model["vy"][:, :5] = 0
    findings = xrsst.check(observed, model, regions=500, tolerance=10)
    assert findings.verdict == "rejected" and "Too high in vy where at rest in 4 of 16" in str(
        findings
    )
    assert findings.regions.n_obs.sum() == 2 * observed.vx.size


def test_flags_rest_on_the_fallback_where_the_noise_is_doubted():
    on_rock = GLACIER / "velocity.nc", "--model", 0, "--mask", GLACIER / "rock.geojson"
    on_rock += "--noise", "gaussian"
    found = printed(*on_rock, "--tolerance", 0)
    assert (found["verdict"], found["regions"]["flagged"]) == ("unreliable", 0)
    assert found["regions"]["noise"] == "Robust"
    assert printed(*on_rock, "--tolerance", 20)["verdict"] == "not rejected"
    assert printed(*SAMPLE, "--tolerance", 5, "--stable", on_rock[4])["verdict"] == "rejected"


@pytest.mark.parametrize("name", ["r.nc", "r.zarr"])
def test_regions_resume_with_their_options(name):
    observed, model = southward(6.0)
    options = "--model", save(model, "m.nc"), "--tolerance", "5%"
    printed(save(observed.head(time=5)), *options, "-o", name)
    assert "different --tolerance" in refusal(save(observed), "--tolerance", 1, "--resume", name)
    whole = printed("a.nc", *options)
    for _ in ("new scenes", "none"):
        found = printed("a.nc", "--resume", name)
        assert found["summary"] == whole["summary"]
        assert found["regions"]["worst"][0] == pytest.approx(whole["regions"]["worst"][0])


def test_bumps_outside_the_mask_have_no_amplitude():
    found = printed(*SAMPLE, "--bank", "localised")
    centres = [float(re.search(r"y=(\d+)", row["pattern"])[1]) for row in found["patterns"]]
    assert max(abs(row["amplitude"]) for row in found["patterns"]) < 60
    assert all(abs(centre - 6_704_800) < 4_500 for centre in centres)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--tolerance=-3"], "zero or more"),
        (["--regions", f"{GLACIER / 'ice.geojson'}:BASIN"], "has no column 'BASIN'. It has name"),
        (["--regions", f"{GLACIER / 'rock.geojson'}:name"], "No region holds an observation"),
        (["--regions", "absent.shp:NAME"], "does not exist"),
        (["--table", "t.xlsx"], ".csv or .gpkg"),
    ],
)
def test_bad_regions_give_one_message(arguments, message):
    assert message in refusal(*SAMPLE, *arguments)


@pytest.mark.parametrize("kind", ["moving", "partly at rest", "changing", "mapped errors"])
def test_regions_of_a_lazy_check_are_those_of_one_in_memory(kind):
    """A lazy one turns the residuals along the flow while it sums them."""
    observed, model = southward(3.0)
    model["vx"] = model.vx + model.x / 50
    observed["vy_error"] = 2 * observed.vy_error
    observed["vx"][0, :3] = np.nan
    if kind == "partly at rest":
        model = model.where(model.x > 400, 0)
    elif kind == "changing":
        dates = pd.Index(pd.to_datetime(["2010", "2030"]), name="time")
        model = xr.concat([model, model.assign(vx=-model.vx)], dates)
    elif kind == "mapped errors":
        errors = rng().uniform(1, 2, observed.vx.shape).astype("f4")
        observed["vx_error"] = observed.vx.copy(data=errors)
    options = {"regions": 500, "tolerance": "1+1%"}
    expected = xrsst.check(observed, model, **options).regions
    with dask.config.set(scheduler="synchronous"):
        found = xrsst.check(observed.chunk(time=5, x=7), model, **options).regions
    xr.testing.assert_allclose(found, expected, rtol=1e-9)
