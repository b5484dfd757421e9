"""What the readers doubt or assume reaches the findings of a check."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xrsst


def stack(mean=100.0, scenes=4, seed=0, **attrs):
    values = np.random.default_rng(seed).normal(mean, 5, (2, scenes, 10, 12))
    fields = {
        n: (("time", "y", "x"), v, {"units": "m/yr"})
        for n, v in zip(("vx", "vy"), values, strict=True)
    }
    axes = {"y": -2.2e6 + 200.0 * np.arange(10), "x": 200.0 * np.arange(12)}
    return xr.Dataset(
        fields, {"time": pd.date_range("2018", periods=scenes, freq="20D"), **axes}, attrs
    )


def steady(speed=100.0, names=("vx", "vy"), units="m/yr", **attrs):
    data = stack(**attrs).isel(time=0, drop=True)
    field = ("y", "x"), np.full((10, 12), speed), {"units": units}
    return data.drop_vars(["vx", "vy"]).assign(dict.fromkeys(names, field))


def said(words, remarks):
    return any(words in remark for remark in remarks)


def test_zeros_are_a_caveat_unless_they_are_masked(tmp_path):
    data = stack()
    data.vx[..., :4] = data.vy[..., :4] = 0
    data.to_netcdf(tmp_path / "a.nc")
    for observed in (tmp_path / "a.nc", data.chunk()):
        found = xrsst.check(observed, "100,100", sigma=5)
        assert said("stored as zeros", found.caveats)
    assert said("stored as zeros", json.loads(found.result.attrs["caveats"]).values())
    assert xrsst.check(tmp_path / "a.nc", "100,100", sigma=5, mask=data.vx[0] != 0).caveats == []


def test_a_doubt_outlasts_the_opening_of_the_file():
    with pytest.warns(UserWarning, match="not plausible"):
        model = xrsst.open_velocity(steady(units="m/day")).chunk()
    assert said("not plausible", xrsst.check(stack(), model, sigma=5).caveats)


def test_residuals_that_were_formed_earlier_bring_their_remarks(tmp_path):
    xrsst.residuals(stack(crs="EPSG:3413"), steady()).to_netcdf(tmp_path / "r.nc")
    assert said(
        "The model states no CRS", xrsst.check(tmp_path / "r.nc", sigma=5).to_dict()["notes"]
    )


def test_observations_outside_the_model_are_counted():
    data = stack(crs="EPSG:3413")
    data.vx[0, :, 0] = data.vy[0, :, 0] = np.nan
    found = xrsst.check(data, steady().isel(x=slice(3, None)), sigma=5)
    notes = found.to_dict()["notes"]
    assert said("220 of the 940 observations (23.4%) lie outside the model", notes)
    assert said("The model states no CRS", notes)
    assert found.caveats == []


@pytest.mark.parametrize(("speed", "blamed"), [(100.0, False), (90.0, True)])
def test_an_assumption_is_a_caveat_if_it_could_explain_a_rejection(speed, blamed):
    found = xrsst.check(stack(), steady(speed, ("xvelmean", "yvelmean")), sigma=5)
    assert said("depth average", found.to_dict()["notes"])
    assert said("depth average", found.caveats) == blamed == (found.verdict == "rejected")


@pytest.mark.parametrize(("speed", "matters"), [(100.0, False), (9000.0, True)])
def test_an_unknown_year_is_mentioned_where_it_matters(speed, matters):
    found = xrsst.check(stack(speed, title="ITS_LIVE datacube"), steady(speed), sigma=5)
    assert said("--model-year-days", found.to_dict()["notes"]) == matters


def test_a_result_from_before_models_were_converted_resumes(tmp_path):
    data = stack(9000.0, title="ITS_LIVE datacube")
    steady(9000 / 365.25, units="m/day").to_netcdf(model := tmp_path / "model.nc")
    unconverted = {"sigma": 5, "model_year_days": "same"}
    early = xrsst.check(data.head(time=2), model, **unconverted).result
    inputs = json.loads(early.attrs["inputs"])
    del inputs["model_year_days"]
    early.attrs |= {"inputs": json.dumps(inputs), "inputs_known": "model mask var sigma"}
    resumed = xrsst.check(data, resume=early)
    whole = xrsst.check(data, model, **unconverted)
    assert resumed.to_dict()["log_e"] == pytest.approx(whole.to_dict()["log_e"])
    assert xrsst.check(data, resume=resumed.result).to_dict()["scenes"]["new"] == 0
    assert (whole.verdict, xrsst.check(data, model, sigma=5).verdict) == (
        "not rejected",
        "rejected",
    )


def test_a_series_at_one_place_is_explained_by_a_constant():
    series = stack(scenes=40).isel(x=0, y=0)
    found = xrsst.check(series, "80,100", sigma=5).to_dict()
    assert found["patterns"][0]["pattern"] == "constant"


def test_stable_ground_gives_sigma_to_data_that_state_none():
    data = stack(0.0, scenes=12)
    rock = xr.ones_like(data.vx[0], bool).drop_vars("time")
    first = xrsst.check(data.head(time=10), 0, stable=rock)
    assert first.result.attrs["sigma_from_ground"] == pytest.approx(5, rel=0.1)
    resumed = xrsst.check(data, resume=first.result)
    assert resumed.to_dict()["scenes"]["new"] == 2
    assert first.verdict == resumed.verdict == "not rejected"


@pytest.mark.parametrize(
    ("speed", "shift", "blamed"), [(90.0, 50, True), (90.0, 0, False), (100.0, 50, False)]
)
def test_an_assumed_crs_is_a_caveat_of_a_rejection_on_another_grid(speed, shift, blamed):
    model = steady(speed)
    found = xrsst.check(stack(crs="EPSG:3413"), model.assign_coords(x=model.x + shift), sigma=5)
    assert found.verdict == ("rejected" if speed == 90 else "not rejected")
    assert said("the assumed CRS", found.caveats) == blamed


def test_rows_without_a_date_are_counted(tmp_path):
    (tmp_path / "a.csv").write_text("x,date,residual\n1,2019-02-01,1\n2,,2\n3,2019-03-01,1\n")
    notes = xrsst.check(tmp_path / "a.csv", sigma=5).to_dict()["notes"]
    assert said("empty in 1 of 3 rows, first in line 3", notes)


def test_data_in_memory_have_a_capital_only_at_the_start_of_a_sentence():
    with pytest.raises(ValueError, match=r"^vx in the model has no units"):
        xrsst.residuals(stack(), steady(units=""))
    with pytest.raises(ValueError, match=r"^The model has no known velocity"):
        xrsst.residuals(stack(), steady(names=("a", "b")))
    with pytest.warns(UserWarning, match=r"^The Dataset is empty"):
        xrsst.open_velocity(steady(np.nan))
