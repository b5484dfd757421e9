"""`check` in Python, and the settings that a result keeps."""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from situations import grid, months, printed, refusal, rng, run, save

import xrsst
from xrsst import _roles
from xrsst.diagnostics import placement

pytestmark = pytest.mark.usefixtures("scratch")
GLACIER = Path(__file__).parents[2] / "data" / "glacier"


def product():
    """Observations of 100 m/yr, and a model whose right fields have unusual names."""
    units, dims = {"units": "m/yr"}, ("time", "y", "x")
    coords = {"x": np.arange(20) * 100.0, "y": np.arange(20) * 100.0}
    vx, vy = 100 + rng().normal(size=(2, 12, 20, 20))
    fields = {"vx": (dims, vx, units), "vy": (dims, vy, units)}
    speeds = {"vx": 90.0, "vy": 90.0, "u2": 100.0, "v2": 100.0}
    model = {name: (dims[1:], np.full((20, 20), speed), units) for name, speed in speeds.items()}
    return xr.Dataset(fields, coords | {"time": months(12)}), xr.Dataset(model, coords)


def test_python_gives_what_the_command_prints_from_paths_or_datasets(tmp_path):
    files = {name: GLACIER / f"{name}.geojson" for name in ("ice", "rock")}
    paths = GLACIER / "velocity.nc", GLACIER / "model.nc"
    arguments = paths[0], "--model", paths[1], "--mask", files["ice"], "--stable", files["rock"]
    findings = xrsst.check(*paths, mask=files["ice"], stable=files["rock"])
    found, expected = findings.to_dict(), printed(*arguments)
    expected["settings"]["command"] = ""
    assert json.loads(json.dumps(found)) == expected
    assert f"{findings}\n" == run(*arguments)[1]
    assert (findings.verdict, findings.caveats) == ("rejected", [])
    assert findings._repr_html_().startswith("<div><p><strong>Rejected")
    opened = xrsst.open_velocity(paths[0]).sst.check(
        xr.load_dataset(paths[1]), mask=files["ice"], stable=files["rock"]
    )
    assert opened.to_dict()["log_e"] == pytest.approx(found["log_e"])


def test_the_dimensions_are_resolved_once(monkeypatch):
    calls = []
    monkeypatch.setattr(
        placement, "resolve", lambda *a, **k: calls.append(1) or _roles.resolve(*a, **k)
    )
    xrsst.check(grid(rng().normal(size=(3, 20, 20)))).to_html("page.html")
    assert len(calls) == 1


@pytest.mark.parametrize(
    ("flag", "value", "other"),
    [
        ("--model-variables", "vx=u2,vy=v2", "vx=vx,vy=vy"),
        ("--model-units", "cm/yr", "m/yr"),
        ("--model-crs", "EPSG:3413", "EPSG:3031"),
        ("--units", "cm/yr", "m/yr"),
        ("--variables", "vx=vy,vy=vx", "vx=vx,vy=vy"),
        ("--crs", "EPSG:3413", "EPSG:3031"),
    ],
)
def test_a_result_keeps_every_reading_option(flag, value, other):
    observed, model = product()
    options = "--model", save(model, "m.nc"), "--sigma", 1, flag, value
    printed(save(observed.head(time=6)), *options, "-o", "r.nc")
    assert f"different {flag}" in refusal(save(observed), flag, other, "--resume", "r.nc")
    found = printed("a.nc", "--resume", "r.nc")
    assert found["settings"][flag[2:].replace("-", "_")] == value
    assert found["log_e"] == pytest.approx(printed("a.nc", *options)["log_e"])


def test_a_model_in_memory_must_be_passed_again():
    observed, model = product()
    model = model[["vx", "vy"]]
    first = xrsst.check(observed.head(time=6), model, sigma=1).result
    with pytest.raises(ValueError, match="Cannot resume without model="):
        xrsst.check(observed, resume=first)
    assert xrsst.check(observed, model, resume=first).result.n_obs == 9600
    other = model.assign(vx=model.vx.copy(data=model.vx.values + 10))
    changed = xrsst.check(observed.tail(time=6), other, resume=first)
    assert changed.verdict == "unreliable" and "--model has changed" in changed.caveats[0]


def test_other_settings_are_refused_when_nothing_is_new():
    printed(save(grid(rng().normal(size=(1, 20, 20))).isel(time=0)), "-o", "r.nc")
    assert "different alpha" in refusal("a.nc", "--resume", "r.nc", "--alpha", 0.001)
    assert "different noise" in refusal("a.nc", "--resume", "r.nc", "--noise", "unknown-scale")


def test_two_banks_of_your_own_are_never_confused():
    def spot(u, v):
        return xrsst.banks.from_patterns(
            {"spot": lambda x, y: 1.0 * ((abs(x - u) < 0.02) & (abs(y - v) < 0.02))}
        )

    values = rng().normal(size=(4, 100, 100))
    values[:, 38:42, 8:12] += 3
    data, here, there = grid(values).chunk(time=2), spot(0.1, 0.4), spot(0.9, 0.9)
    both = [xrsst.eprocess(data, bank).rejected for bank in (here, there)]
    assert xr.concat(both, "site").values.tolist() == [True, False]
    with pytest.raises(ValueError, match="different bank"):
        xrsst.eprocess(data.tail(time=2), there, resume=xrsst.eprocess(data.head(time=2), here))
    with pytest.raises(ValueError, match="Two different patterns"):
        len(here + there)


def test_stable_ground_for_a_quantity_that_is_not_zero_there():
    surface = grid(1500 + np.zeros((40, 40))).rename(residual="usurf").drop_vars("sigma")
    observed = grid(1500 + rng().normal(size=(8, 40, 40))).rename(residual="usurf")
    rock = ((surface.x < 800) | (surface.x > 3100)).broadcast_like(surface.usurf)
    findings = xrsst.check(observed, surface, var="usurf", sigma=1, stable=rock)
    assert (findings.verdict, findings.caveats) == ("not rejected", [])


def test_longitude_and_latitude_are_space_and_the_message_names_a_flag():
    data = grid(5 * rng().normal(size=(60, 60))).rename(x="lon", y="lat")
    assert xrsst.check_noise(data).understated.item()
    assert "--variables x=NAME,y=NAME" in refusal(save(data))
    assert printed("a.nc", "--variables", "x=lon,y=lat")["n_obs"] == 3600


def test_comparators_invent_no_sigma():
    data = grid(20 * rng().normal(size=(20, 20))).drop_vars("sigma")
    assert printed(save(data), "--noise", "unknown-scale")["comparison"] is None


def test_one_number_for_two_components_says_what_it_did():
    observed, _ = product()
    assert "both vx and vy" in xrsst.check(observed, 100, sigma=1).to_dict()["notes"][0]
    assert "both vx" not in str(xrsst.check(observed, (100, 100), sigma=1))
