import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from reference import cube, record
from scipy.special import logsumexp

from xrsst import banks, correct, eprocess
from xrsst.diagnostics.stored import saved_bank

PAPER = banks.fourier_polynomial()


def test_the_papers_bank_is_listed_readably():
    table = PAPER.experts
    assert (len(table), table.pattern.nunique()) == (156, 13)
    assert {"+8σ·sin(πx)", "-0.5σ·(x-½)³", "+2σ·cos(5πx)"} <= set(table.index)
    assert "13 patterns, 156 experts" in repr(PAPER)
    assert [len(banks.fourier_polynomial(*n)) for n in ((3, 2), (8, 4), (5, 0))] == [96, 240, 120]


def test_a_sum_of_banks_averages_their_evidence():
    data, other = record(signal=0.4), banks.localised()
    each = np.array([eprocess(data, bank).log_e for bank in (PAPER, other)])
    assert_allclose(eprocess(data, PAPER + other).log_e, logsumexp(each, 0, 0.5), atol=1e-12)
    weighted = logsumexp(each, 0, [[0.75], [0.25]])
    assert_allclose(eprocess(data, 3 * PAPER + other).log_e, weighted, atol=1e-12)
    assert len(PAPER + PAPER) == 156


def test_priors_weigh_the_experts():
    data, weights = record(signal=0.4), np.arange(1.0, 157)
    result = eprocess(data, PAPER.with_prior(weights))
    expected = logsumexp(eprocess(data, PAPER).log_wealth, b=weights / weights.sum())
    assert_allclose(result.log_e[-1], expected)
    prior = (PAPER.with_prior({"sin(πx)": 12}) + PAPER).experts.groupby("pattern").prior.sum()
    assert_allclose(prior["sin(πx)"], (1 / 2 + 1 / 13) / 2)


@pytest.mark.parametrize(
    "bank", [PAPER.with_prior({"sin(πx)": 2}), 2 * banks.smooth() + banks.localised()]
)
def test_a_result_records_its_bank(bank):
    result = eprocess(cube(), bank)
    assert eprocess(cube(), saved_bank(result)).bank_digest == result.bank_digest


def test_own_patterns_in_every_form_agree_with_the_built_in_ones():
    data = cube(signal=0.5, gaps=0.1).chunk(x=4)
    expected = eprocess(data, banks.fourier_polynomial(1, 0)).log_e
    functions = {"sin": lambda x: np.sin(np.pi * x), "cos": lambda x: np.cos(np.pi * x)}
    line = xr.concat([function(data.x) for function in functions.values()], "pattern")
    grid = (line + 0 * data.y).sortby("y")
    for patterns in (functions, line, grid, grid.drop_vars(["x", "y"])):
        bank = banks.from_patterns(patterns)
        assert_allclose(eprocess(data, bank).log_e, expected)
        assert_allclose(
            correct(data, bank).residual, correct(data, banks.fourier_polynomial(1, 0)).residual
        )


def test_patterns_along_obs_follow_their_labels():
    data = record().assign_coords(obs=np.arange(200))
    bank = banks.from_patterns(xr.concat([data.x, data.x**2], "pattern"))
    expected = eprocess(data, banks.from_patterns({"a": lambda x: x, "b": lambda x: x**2}))
    first = eprocess(data.head(obs=70), bank)
    assert_allclose(eprocess(data.tail(obs=130), bank, resume=first).log_e, expected.log_e)


def test_patterns_that_miss_the_data_are_refused():
    patterns = xr.DataArray([[0.0, 1, 2]], {"x": [0, 0.1, 0.2]}, ("pattern", "x"))
    with pytest.raises(ValueError, match="cover every observation"):
        eprocess(record(), banks.from_patterns(patterns))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: banks.fourier_polynomial(10**9), "the limit is 4,096"),
        (lambda: banks.localised(levels=99), "the limit is"),
        (lambda: banks.smooth(coords=("x", "y"), frequencies=30), "joint"),
        (lambda: banks.fourier_polynomial(0, 0), "no pattern"),
        (lambda: banks.fourier_polynomial(amplitudes=[0]), "positive"),
        (lambda: banks.smooth(domain={"x": (1, 1)}), "lower first"),
        (lambda: banks.fourier_polynomial(domain={"y": (0, 1)}), "coords="),
        (lambda: banks.smooth(scale=2) + PAPER, "scale"),
        (lambda: PAPER.with_prior([1, 2]), "156 weights"),
        (lambda: banks.from_patterns({}), "at least one pattern"),
        (lambda: len(banks.from_patterns({"sin(πx)": np.sin}) + PAPER), "Rename one"),
    ],
)
def test_bad_options_name_their_cause(make, message):
    with pytest.raises(ValueError, match=message):
        make()
