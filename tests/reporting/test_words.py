"""What `check` says in words, against errors that were planted."""

import re

import numpy as np
import pytest
import xarray as xr
from situations import grid, months, rng

import xrsst

MONTH = np.arange(48)[:, None, None]


def said(data, **options):
    return " ".join(repr(xrsst.check(data, **options)).split())


def stack(error, scenes=48):
    return grid(rng().normal(size=(scenes, 12, 12)) + error)


@pytest.mark.parametrize("layout", ["vx, vy", "vy, vx", "along, across"])
def test_the_reach_is_named_rightly_or_not_at_all(layout):
    """The ice flows west, and the model is too slow in the east, which is the upper glacier."""
    axis, speed = ("x", 100.0 * np.arange(20), {"units": "m"}), {"units": "m/yr"}
    vx, vy = rng().normal(size=(2, 12, 20, 20))
    vx += -100 - 5 * (np.arange(20) >= 15)
    dims = ("time", "y", "x")
    observed = xr.Dataset(
        {"vx": (dims, vx, speed), "vy": (dims, vy, speed)}
        | dict.fromkeys(("vx_error", "vy_error"), ((), 1.0, speed)),
        {"time": months(12), "x": axis, "y": ("y", *axis[1:])},
    )
    model = observed[["vx", "vy"]].isel(time=0, drop=True)
    model = model.copy(data={"vx": np.full((20, 20), -100.0), "vy": np.zeros((20, 20))})
    data = xrsst.residuals(observed, model, along_flow="along" in layout)
    text = said(data.sel(component=layout.split(", ")), regions=500)
    assert " in 4 of 16 tiles" in text
    assert re.findall(r"on the (\w+) glacier", text) == ["upper"] * (layout == "vx, vy")


@pytest.mark.parametrize(("sign", "words"), [(1, "Too low"), (-1, "Too high")])
def test_one_wild_scene_does_not_reverse_the_direction_of_a_flag(sign, words):
    """Under Symmetric noise, a cloud over one tile pulls its mean to the other side of zero."""
    data = grid(sign * (rng().normal(size=(48, 60, 60)) + rng(1).normal(size=(48, 1, 1))))
    data["residual"][:, :2, :2] += sign * 3
    data["residual"][7, :2, :2] -= sign * 180
    findings = xrsst.check(data, noise="symmetric", regions=200)
    worst = findings.to_dict()["regions"]["worst"][0]
    assert worst["flagged"] and worst["lower"] < worst["bias"] < worst["upper"]
    assert worst["bias"] == pytest.approx(3 * sign, abs=0.5)
    assert f"{words} in 1 of 900 tiles" in findings.to_dict()["summary"]


def test_a_peak_of_the_evidence_is_told_even_if_its_p_value_underflows():
    data = stack(np.where(MONTH < 24, 1, -1))
    peak = re.search(r"log E reached ([\d,.]+),", said(data, noise="gaussian"))[1].replace(",", "")
    # The best bet comes close to the log-likelihood ratio of the true error, 1, against none.
    assert float(peak) == pytest.approx((data["residual"].values[:24] - 0.5).sum(), rel=0.02)


@pytest.mark.parametrize(
    ("first", "onset", "words"),
    [(-30, 30, "step 0, as the data have no dates"), (100, 0, "the first scene, or before it")],
)
def test_an_onset_is_at_the_first_scene_by_its_position_and_not_its_label(first, onset, words):
    data = stack(0.6 * (onset <= MONTH)).assign_coords(time=first + np.arange(48.0))
    assert f"Began about {words}" in said(data, onset=True)


@pytest.mark.parametrize(("alpha", "share"), [(0.001, "0.1%"), (0.025, "2.5%"), (0.07, "7%")])
def test_the_share_of_false_flags_is_not_rounded(alpha, share):
    assert f"at most {share} are expected to be false" in said(stack(1, 6), alpha=alpha)


def test_a_tolerance_with_an_exponent_stays_one_number():
    assert "the tolerance of 2e+10." in said(stack(1, 6), tolerance=2e10)


@pytest.mark.parametrize(
    ("error", "words"),
    [
        (np.cos(2 * np.pi * (MONTH - 1) / 12), "a season"),
        (
            np.cos(2 * np.pi * (MONTH - 1) / 12) * np.cos(np.linspace(0, np.pi, 12)),
            "a season with the shape cos(πx)",
        ),
        ((MONTH - 24) / 24, "a trend"),
    ],
)
def test_a_winning_season_or_trend_is_named(error, words):
    assert f"Winning bet {words}, with" in said(stack(error), bank="smooth+seasonal+trend")
