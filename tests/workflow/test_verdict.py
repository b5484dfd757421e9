"""Which test decides, and that its verdict, flags and intervals agree and grow with the error."""

import warnings

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from situations import grid, printed, rng, run, save
from velocities import model, pairs, stack

import xrsst

pytestmark = pytest.mark.usefixtures("scratch")
ACROSS = np.linspace(0, 1, 20)
#: Errors of the model in vx, over (time, y, x).
ERRORS = {
    "steady": np.ones((1, 1, 20)),
    "wave": np.cos(np.pi * ACROSS)[None, None],
    "bump": np.exp(-((ACROSS - 0.6) ** 2 + (ACROSS[:, None] - 0.4) ** 2) / 0.05)[None],
    "surge": np.clip(np.arange(24) - 11, 0, None)[:, None, None] / 6,
}
KINDS = {
    "pairs": pairs,
    "pairs without σ": lambda **options: pairs(**options).drop_vars(["vx_error", "vy_error"]),
    "three pairs": lambda **options: pairs(**options).tail(time=3),
    "stack": stack,
    "map": lambda **options: stack(**options).isel(time=-1),
}


def assert_consistent(findings):
    table, facts = findings.regions, findings.to_dict()
    tested = table.n_obs > 0
    assert ((table.lower <= table.bias) & (table.bias <= table.upper)).equals(tested)
    assert facts["rejected"] == (findings.verdict == "rejected") == (facts["p_value"] <= 0.05)
    if findings.verdict != "rejected":
        assert not table.flagged.any()
        assert ((table.lower <= 0) & (table.upper >= 0)).equals(tested)
        assert all(row["lower"] is None or row["lower"] <= 0 for row in facts["regions"]["overall"])


@settings(max_examples=20)
@given(st.sampled_from(list(KINDS)), st.sampled_from(list(ERRORS)), st.integers(0, 1000))
def test_more_of_the_same_error_never_weakens_the_verdict(kind, error, seed):
    verdicts = []
    for size in (0, 3, 10, 30, 100, 1000, 10_000):
        findings = xrsst.check(KINDS[kind](vx=100 + size * ERRORS[error], seed=seed), model())
        assert_consistent(findings)
        verdicts.append(findings.verdict)
    assert verdicts == sorted(verdicts) and set(verdicts) <= {"not rejected", "rejected"}
    assert verdicts[-1] == "rejected"


@pytest.mark.parametrize(
    ("data", "options", "noise"),
    [
        (pairs(), {}, "Robust()"),
        (pairs(2), {}, "Robust()"),
        (pairs().isel(time=0), {}, "Gaussian()"),
        (stack(), {}, "Gaussian()"),
        (
            stack().assign_coords(time=xr.date_range("1990", periods=24, freq="YS")),
            {"dates": "years"},
            "Robust()",
        ),
        (stack().drop_vars(["vx_error", "vy_error"]), {}, "Robust()"),
        (stack().drop_vars(["vx_error", "vy_error"]).isel(time=0), {}, "UnknownScale()"),
    ],
)
def test_the_default_test_suits_the_data(data, options, noise):
    found = xrsst.check(data, model(), **options).to_dict()
    assert (found["settings"]["noise"], found["verdict"]) == (noise, "not rejected")


@pytest.mark.parametrize("options", [{}, {"noise": "symmetric", "onset": True}])
def test_a_hundredfold_surge_rejects_a_steady_model(options):
    month = np.arange(85)[:, None, None]
    speed = 40 + 4 * np.clip(month - 36, 0, None) + 3900 * np.exp(-0.5 * ((month - 77) / 3) ** 2)
    findings = xrsst.check(stack(85, vx=speed, vy=0, sigma=30), model(40, 0), **options)
    assert findings.verdict == "rejected"


@pytest.mark.parametrize(("speed", "is_blamed"), [(41.5, True), (400, False)])
def test_the_maps_scale_is_blamed_only_for_an_error_of_its_size(speed, is_blamed):
    """So far from the pole, this projection stretches distances by 4%."""
    places = {"x": -3_285_000 + 100.0 * np.arange(20), "y": 180_000 + 100.0 * np.arange(20)}
    series = pairs(24, vx=speed, vy=0, sigma=0.1).rename(
        acquisition_date_img1="date1", acquisition_date_img2="date2", time="mid_date"
    )
    series["xcount_x"] = series["xcount_y"] = xr.ones_like(series.vx)  # As TICOI writes it.
    observed, steady = (each.assign_coords(places) for each in (series, model(40, 0)))
    findings = xrsst.check(observed, steady, crs=3413, model_crs=3413, noise="gaussian")
    assert findings.verdict == "rejected"
    assert any("map's scale" in caveat for caveat in findings.caveats) == is_blamed


def patchy(size=1.0):
    return grid(size * np.kron(rng().normal(size=(15, 15)), np.ones((4, 4))))


def test_one_map_is_allowed_three_times_its_sigma_and_any_correlation():
    assert xrsst.check(patchy(3)).verdict == "not rejected"
    wrong = patchy(3).assign(residual=lambda data: data.residual + 30 * (data.x > 4000))
    findings = xrsst.check(wrong, regions=1000)
    assert findings.verdict == "rejected"
    assert findings.regions.flagged.values.tolist() == (findings.regions.x > 4000).values.tolist()
    np.testing.assert_allclose(findings.regions.breakdown, abs(findings.regions.bias) / 1.96)


def test_only_a_chosen_noise_model_or_a_map_without_errors_is_unreliable():
    assert run(save(patchy()), "--fail-on-reject")[0] == 0
    assert printed("a.nc", "--noise", "gaussian")["verdict"] == "unreliable"
    assert run("a.nc", "--noise", "gaussian", "--fail-on-reject")[0] == 1
    data = stack(1, sigma=1e-3, vx=100 + patchy().residual.values[:20, :20]).isel(time=0)
    assert xrsst.check(data.drop_vars(["vx_error", "vy_error"]), model()).verdict == "unreliable"


def test_the_choice_of_the_noise_model_is_remembered():
    data = grid(np.kron(rng().normal(size=(12, 5, 5)), np.ones((4, 4))))
    for noise, verdict in ((None, "not rejected"), ("gaussian", "unreliable")):
        first = xrsst.check(data.head(time=6), noise=noise).result
        assert xrsst.check(data, resume=first).verdict == verdict


def test_a_wild_value_alone_in_its_tile_rejects_nothing():
    data = patchy().isel(x=slice(41))
    data["residual"].values[1:, -1] = np.nan
    data["residual"].values[0, -1] = 1e4
    assert xrsst.check(data, regions=1000).verdict == "not rejected"


def test_a_region_that_the_patterns_miss_rejects_only_on_strong_evidence():
    """One tile of 900 is wrong, by just enough for a flag, and then by more."""
    for size, verdict in ((4.75, "not rejected"), (7, "rejected")):
        values = rng().normal(size=(60, 60))
        values[20:22, 20:22] = size / 2 * 1.13
        alone = xrsst.by_region(grid(values), 200, noise=xrsst.noise.Gaussian())
        findings = xrsst.check(grid(values), regions=200)
        assert alone.flagged.sum() == 1 and not findings.result.rejected
        assert (findings.verdict, findings.regions.flagged.any()) == (
            verdict,
            verdict == "rejected",
        )
        assert_consistent(findings)


def test_offsets_that_single_pixels_keep_do_not_reject_through_their_regions():
    data = grid(0.8 * rng().normal(size=(40, 20, 20)) + 0.6 * rng(1).normal(size=(20, 20)))
    with warnings.catch_warnings(action="ignore"):
        assert xrsst.by_region(data, 100).log_e.max() > np.log(400 * 400)
    assert xrsst.check(data, regions=100, noise="any-correlation").verdict == "not rejected"


def test_pairs_that_are_kept_although_they_may_share_images_cannot_reject_a_faint_error():
    options = {"model": model(99.5), "noise": "gaussian"}
    assert xrsst.check(pairs(), **options).verdict == "rejected"
    assert xrsst.check(pairs(), **options, keep_all=True).verdict == "unreliable"


def test_a_rough_error_on_one_map_is_rejected_with_its_tiles():
    error = 60 * rng(1).standard_normal((60, 60))
    error[:, 27:33] += 400
    findings = xrsst.check(grid(error / 20 + rng().normal(size=(60, 60))), regions=300)
    assert findings.verdict == "rejected" and findings.regions.flagged.sum() == 40


def test_under_symmetric_noise_the_bias_lies_inside_its_interval():
    """The few precise scenes see less of the error than the many noisy ones."""
    is_precise = rng(2).random(300) < 0.2
    sigma = np.where(is_precise, 3, 60.0)
    speed = np.where(is_precise, 50, 80) + sigma * rng(3).standard_normal(300)
    data = stack(300, vx=speed[:, None, None], vy=0, sigma=sigma)
    residuals = xrsst.residuals(data, model(50, 0))
    with warnings.catch_warnings(action="ignore", category=xrsst.ReliabilityWarning):
        table = xrsst.by_region(residuals, 1000, noise=xrsst.noise.Symmetric())
    assert ((table.lower <= table.bias) & (table.bias <= table.upper)).all()
