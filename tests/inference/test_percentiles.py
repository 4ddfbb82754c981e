"""Bootstrap intervals: percentile limits, their stretch, and the p-values that go with them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from cce import FewDrawsWarning, cce
from cce.inference.intervals.percentiles import PercentileEstimates
from tests.helpers import text

AT = pd.DataFrame({"x": [0.0, 1, np.nan], "sex": ["male", "female", "male"]})


def from_draws(draws, estimate, df):
    cell = np.ones((1, 1))
    se = np.nanstd(draws) * cell
    return PercentileEstimates(estimate * cell, se, df * cell, [draws[:, None, None]], cell, 1.0)


@pytest.mark.parametrize("df", [3, 1e6])
@pytest.mark.parametrize("level", [0.8, 0.95, 0.99])
def test_limits_are_order_statistics_stretched_by_t_over_z(level, df):
    draws = np.random.default_rng(0).lognormal(size=205)
    draws[::41] = np.nan  # these stopped short
    tails = np.array([1 - level, 1 + level]) / 2
    arms = np.nanquantile(draws, tails, method="weibull") - 1
    expected = 1 + arms * stats.t.ppf(tails, df) / stats.norm.ppf(tails)
    assert_allclose(np.ravel(from_draws(draws, 1, df).interval(level)), expected)


def test_a_limit_on_a_mass_point_holds_it():
    draws = np.minimum(np.random.default_rng(0).normal(-0.1, 0.1, 200), 0)
    found = from_draws(draws, -0.1, 1e6)
    assert 0 <= found.interval(0.95)[1] < 1e-5
    assert found.p_value == pytest.approx(2 * np.mean(draws == 0), abs=0.01)


TABLES = {
    "coefficients": lambda fit, level: pd.concat([fit.tidy(level), fit.average(level)]),
    "predictions": lambda fit, level: fit.predictions(AT, level=level),
    "comparisons": lambda fit, level: fit.comparisons(AT, AT[:1], level=level),
    "rearranged": lambda fit, level: fit.comparisons(AT, AT[:1], level=level, rearrange=True),
}


@pytest.mark.parametrize(
    ("outcome", "options"),
    [
        ("y", {"cluster": "hospital"}),
        ("np.round(y)", {}),
        ("y", {"transform": "log"}),
        ("Surv(np.minimum(y, 7), y < 7)", {}),
    ],
)
@pytest.mark.slow
def test_p_is_below_alpha_exactly_when_the_interval_leaves_out_zero(stays, outcome, options):
    fit = cce(f"{outcome} ~ x + sex", stays, 5, se="bootstrap", draws=60, **options)
    for table in TABLES.values():
        p = table(fit, 0.95).p_value
        near = p[p.between(1e-6, 0.99)].iloc[::4]
        for alpha in [0.001, 0.05, 0.5, *(near * 1.00001), *(near * 0.99999)]:
            found = table(fit, 1 - alpha)
            assert ((found.conf_low > 0) | (found.conf_high < 0)).equals(p < alpha)
        assert found.conf_low.notna().equals(found.std_error > 0)
        assert not (found.conf_low > found.estimate).any()


def test_the_interval_of_a_long_tail_leans_its_way_and_is_stretched():
    y = np.random.default_rng(3).lognormal(0, 1.3, 300)
    top = cce("y ~ 1", {"y": y}, se="bootstrap", draws=400).tidy().iloc[-1]
    assert top.conf_high - top.estimate > 1.2 * (top.estimate - top.conf_low)
    assert top.conf_high - top.conf_low > 1.3 * 3.92 * top.std_error


@pytest.mark.slow
def test_a_transform_gives_the_limits_of_the_original_scale(stays):
    """With one factor, each draw of a group's means is the same on any scale."""
    plain, logged = (
        cce("y ~ sex", stays, 4, se="bootstrap", transform=transform).predictions(AT[:1])
        for transform in (None, "log")
    )
    columns = ["estimate", "std_error", "df", "conf_low", "conf_high"]
    assert_allclose(logged[columns], plain[columns], rtol=1e-6)


@pytest.mark.filterwarnings("error")
def test_limits_beyond_the_draws_are_named(stays):
    fit = cce("y ~ x", stays, se="bootstrap")
    usual = fit.confint(0.99)
    with pytest.warns(FewDrawsWarning, match="Use draws=1999") as caught:
        assert (fit.confint(0.999).conf_high > usual.conf_high).all()
    assert caught[0].filename == __file__
    with pytest.warns(FewDrawsWarning, match=r"Use draws=[23]\d\d"):
        fit.confint(simultaneous=True)
    assert "below 0.01 are extrapolated" in text(fit.summary(stars=True))


@pytest.mark.slow
def test_a_test_takes_the_spread_of_the_draws_on_the_side_of_its_hypothesis():
    """Of half 0s and half 1s, the lower half's mean is max(0, Z) / sqrt(n) for a normal Z.

    Its draws have 0.34 of Z's variance in all, and the whole of it on the side above zero.
    """
    n = 2500
    fit = cce("y ~ 1", {"y": np.arange(n) % 2}, 2, draws=3000)
    above, below = (fit.wald([1, 0], side * 2 / n**0.5) for side in (1, -1))
    assert above.statistic == pytest.approx(4 / 0.34, rel=0.12)
    assert above.f_statistic == pytest.approx(4, rel=0.12)
    assert below.f_statistic == pytest.approx(below.statistic)


@pytest.mark.parametrize("se", [None, "bootstrap"])
def test_a_test_that_reaches_a_heavy_tail_says_not_to_trust_it(se):
    rng = np.random.default_rng(0)
    fit = cce("y ~ x", {"y": rng.pareto(1.2, 3000), "x": np.arange(3000) % 2}, 4, se=se, draws=40)
    assert "Do not trust this test: the upper tail" in str(fit.test_constant("x"))
    assert fit.wald("x[0-25%] = x[25-50%]").note == ""
    assert fit.regrid([0, 0.5, 0.9]).test_zero("x").note == ""
