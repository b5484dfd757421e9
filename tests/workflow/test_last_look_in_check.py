"""``check`` with a last look."""

import numpy as np
import pytest
import xarray as xr
from situations import printed

import xrsst


def faint():
    """Return noise that is free of the bank's patterns, plus one of 4.2 standard errors."""
    rng = np.random.default_rng(0)
    x = rng.uniform(size=400)
    patterns = np.linalg.qr(np.cos(np.pi * np.outer(x, np.arange(9))))[0]
    values = rng.standard_normal((2, 400))
    values += 4.2 * patterns[:, 3] - values @ patterns @ patterns.T
    coords = {"x": ("obs", x), "component": ["vx", "vy"]}
    return xr.Dataset({"residual": (("component", "obs"), values), "sigma": 1.0}, coords)


def test_the_verdict_the_text_and_the_page_follow_the_last_look(tmp_path):
    data = faint()
    expected = xrsst.combine(xrsst.eprocess(data, last_look=True), "component")
    findings = xrsst.check(data, last_look=True)
    assert xrsst.check(data).verdict == "not rejected"
    assert findings.verdict == "rejected"
    assert "a last look judges it" in str(findings)
    data.to_netcdf(tmp_path / "data.nc")
    outputs = "-o", tmp_path / "result.nc", "--report", tmp_path / "page.html"
    summary = printed(tmp_path / "data.nc", "--last-look", *outputs)
    assert summary["p_value"] == pytest.approx(float(expected.p_value))
    with pytest.raises(xrsst.InputError, match="had its last look"):
        xrsst.check(data, resume=tmp_path / "result.nc")


def test_it_is_refused_with_a_tolerance():
    with pytest.raises(xrsst.InputError, match="verdict is about the regions"):
        xrsst.check(faint(), last_look=True, tolerance=1)
