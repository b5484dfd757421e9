"""Long records, in which experts are left out while they are far behind."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from reference import log_e_of_sums, pattern_values

import xrsst

pytestmark = pytest.mark.filterwarnings("ignore::xrsst.ReliabilityWarning")
LENGTH, TURN = 20_000, 12_500


def errors(x, y):
    late = np.arange(LENGTH) >= TURN
    coarse, fine = np.cos(np.pi * x), np.cos(7 * np.pi * x) * np.cos(np.pi * y)
    return {
        "none": 0 * x,
        "steady": 0.3 * np.cos(5 * x * y),
        "another pattern takes over at once": np.where(late, 30 * fine, 0.5 * coarse),
        "the error is undone": np.where(late, -3, 0.6) * coarse,
        "one outlier": 0.5 * coarse + 3000 * (np.arange(LENGTH) == TURN),
    }


@pytest.mark.parametrize("case", errors(np.zeros(LENGTH), 0))
def test_the_evidence_is_that_of_all_the_experts(case):
    rng, bank = np.random.default_rng(0), xrsst.banks.smooth()
    x, y = rng.uniform(size=(2, LENGTH))
    # The second run begins where the first one's leaders count for nothing.
    residual = rng.standard_normal((2, LENGTH)) + np.stack([errors(x, y)[case], 0 * x])
    residual[rng.random(residual.shape) < 0.05 * (np.arange(LENGTH) != TURN)] = np.nan
    coords = {name: ("obs", at, {"domain": [0, 1]}) for name, at in (("x", x), ("y", y))}
    data = xr.DataArray(residual, coords, ("mc_run", "obs"))
    found = xrsst.eprocess(data, bank, sigma=1).log_e.values

    patterns = pattern_values(bank, x=x, y=y)
    steps = [*range(1, LENGTH, 1499), *range(TURN, TURN + 700, 37), TURN + 1, LENGTH]
    for run, step in np.ndindex(2, len(steps)):
        z = residual[run, : steps[step]]
        seen = patterns[: len(z)][~np.isnan(z)]
        expected = log_e_of_sums(bank, ("x", "y"), z[~np.isnan(z)] @ seen, seen.T @ seen)
        assert_allclose(found[run, len(z) - 1], expected, rtol=1e-10, atol=1e-9)
