"""compound_expectation."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from cce import cce, compound_expectation, deciles
from tests.helpers import sorted_means


def test_figure_1():
    found = compound_expectation(stats.norm(), [0, 0.3, 1])
    assert list(found.means.round(3)) == [-1.159, 0.497]
    assert list(found.contributions.round(1)) == [43.6, 56.4]
    assert found.mean == pytest.approx(0, abs=1e-12)
    assert "-1.159" in str(found)


@pytest.mark.parametrize(
    ("law", "integral"),
    [
        (stats.expon(scale=1e-9), lambda p: 1e-9 * (p + np.log((1 - p) ** (1 - p)))),
        (stats.pareto(1.1), lambda p: -11 * (1 - p) ** (1 / 11)),
        (stats.lognorm(2), lambda p: np.exp(2) * stats.norm.cdf(stats.norm.ppf(p) - 2)),
        (stats.t(2), lambda p: -np.sqrt(2 * p * (1 - p))),
        (stats.bernoulli(0.25), lambda p: np.maximum(p - 0.75, 0)),
        (stats.randint(-2, 0), lambda p: -p - np.minimum(p, 0.5)),
        (
            stats.rv_discrete(values=([0.5, 2.5], [0.35, 0.65])),
            lambda p: p / 2 + 2 * np.maximum(p - 0.35, 0),
        ),
    ],
)
def test_closed_forms(law, integral):
    expected = np.diff(integral(np.array(deciles)))
    assert_allclose(compound_expectation(law).components, expected, rtol=1e-6, atol=1e-16)


def test_an_unbounded_count_distribution():
    found = compound_expectation(stats.poisson(3), [0, 0.5, 1])
    low = stats.poisson.pmf([1, 2], 3) @ [1, 2] + 3 * (0.5 - stats.poisson.cdf(2, 3))
    assert_allclose(found.components, [low, 3 - low])


@pytest.mark.skipif(not hasattr(stats, "Normal"), reason="needs scipy 1.15")
def test_scipys_newer_distributions():
    assert_allclose(
        compound_expectation(stats.Normal(), 2).means, np.sqrt(2 / np.pi) * np.array([-1, 1])
    )


@pytest.mark.parametrize("law", [stats.cauchy(), stats.pareto(0.9), stats.t(1)])
def test_a_distribution_with_no_mean(law):
    with pytest.raises(ValueError, match="no finite mean"):
        compound_expectation(law)


@pytest.mark.parametrize("store", [list, np.array, pd.Series, pl.Series, pd.array])
def test_a_sample_however_it_is_stored(stays, store):
    found = compound_expectation(store([*stays.y, np.nan]))
    assert_allclose(found.means, sorted_means(stays.y, deciles), rtol=1e-12)
    assert_allclose(found.quantiles, np.quantile(stays.y, deciles[1:], method="inverted_cdf"))
    assert found.mean == pytest.approx(stays.y.mean())
    assert "1 dropped" in str(found)


def test_weights_are_repeated_rows(stays):
    found = compound_expectation(stays.y, weights=stays.k[::-1] * 1e-7)
    assert_allclose(found.means, sorted_means(stays.y.repeat(stays.k), deciles))


@pytest.mark.parametrize(
    "design", [{}, {"weights": "w"}, {"freq_weights": "k"}, {"weights": "w", "cluster": "hospital"}]
)
@pytest.mark.parametrize("tied", [False, True])
def test_the_intervals_are_those_of_a_regression_on_a_constant(stays, design, tied):
    data = stays[:300].assign(y=stays.y.round() if tied else stays.y)
    one = compound_expectation(data.y, draws=40, **{k: data[v] for k, v in design.items()})
    expected = cce("y ~ 1", data, draws=40, **design).tidy().drop(columns="term")
    pd.testing.assert_frame_equal(one.tidy(), expected, rtol=1e-6, atol=1e-9)
    assert ("bootstrap" in str(one)) >= tied


@pytest.mark.parametrize("shift", [0, -5])
def test_the_errors_of_shares_are_the_delta_methods(stays, shift):
    y, w, unit = stays.y + shift, stays.w, stays.hospital

    def shares(weights):
        return compound_expectation(y, 4, weights=weights).contributions

    slopes = [(shares(w * (1 + 1e-7 * (unit == g))) - shares(w)) / 1e-7 for g in range(40)]
    found = compound_expectation(y, 4, weights=w, cluster=unit).tidy("contributions")
    assert_allclose(found.std_error**2, np.square(slopes).sum(axis=0) * 40 / 39, rtol=1e-4)


def test_the_errors_of_an_exponential_sample():
    """Above its upper decile an exponential is exponential again, so the variance is 19 / n."""
    one = compound_expectation(np.random.default_rng(0).exponential(size=200_000))
    assert one.tidy().std_error.iloc[-1] == pytest.approx((19 / 200_000) ** 0.5, rel=0.03)


@pytest.mark.slow
def test_a_censored_sample_gets_the_bootstrap(support):
    one = compound_expectation(support.followup, [0, 0.2, 0.4, 0.6], event=support.death)
    expected = cce("Surv(followup, death) ~ 1", support, one.grid).tidy()
    assert_allclose(one.tidy().std_error, expected.std_error, rtol=0.02)
    assert one.tidy("contributions").conf_low.gt(0).all()


@pytest.mark.parametrize("x", [stats.norm(), [3.0], [0, 0, 0], [2.0] * 50])
def test_nothing_to_vary_gives_no_intervals(x):
    one = compound_expectation(x, 2)
    for what in ("means", "contributions"):
        assert one.tidy(what).conf_low.isna().all()
    assert "Mean" in str(one.summary(brackets="ci"))


def test_an_outlier_on_the_edge_stays_in_its_fraction():
    assert_allclose(compound_expectation([*range(9), 1e12]).means, [*range(9), 1e12], rtol=1e-12)


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (["1", "<2"], {}, "'<2'"),
        ([1, np.inf], {}, "not finite"),
        ([], {}, "no rows"),
        (np.ones((3, 2)), {}, "one-dimensional"),
        (pd.to_timedelta([1, 2], "D"), {}, "days"),
        ([1, 2], {"weights": [1, -1]}, "negative"),
        ([1, 2], {"weights": [1]}, "length"),
        ([1, 2], {"event": [1, 2]}, "0/1"),
        (stats.gamma, {}, "parameters"),
    ],
)
def test_bad_samples(x, options, message):
    with pytest.raises(ValueError, match=message):
        compound_expectation(x, **options)
