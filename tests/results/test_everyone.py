"""``population`` and ``standardized``, against closed forms and brute force."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from cce import Replicates, cce, compound_expectation, deciles, pool, quartiles
from tests.helpers import sorted_means
from tests.simulations import normal_means

MALE, FEMALE = {"sex": "male"}, {"sex": "female"}


@pytest.fixture(scope="module")
def normal():
    rng, n = np.random.default_rng(1), 40_000
    x, treated = rng.normal(size=n), rng.integers(2, size=n)
    y = 2 * x + treated + (1 + treated) * rng.normal(size=n)
    return pd.DataFrame({"y": y, "x": x, "treated": treated})


def test_a_normal_population_has_the_spread_of_covariates_and_errors(normal):
    fit, z = cce("y ~ x + treated", normal, se="none"), normal_means(deciles)
    both = fit.population({"treated": 1}, {"treated": 0}).tidy().estimate
    assert_allclose(fit.population({"treated": 1}).tidy().estimate[:10], 1 + 8**0.5 * z, atol=0.07)
    assert_allclose(both[:10], 1 + (8**0.5 - 5**0.5) * z, atol=0.06)
    alike = fit.standardized({"treated": 1}, {"treated": 0}).tidy().estimate
    assert_allclose(alike[:10], 1 + z, atol=0.07)
    assert both[10] == pytest.approx(alike[10], rel=1e-9)


def test_a_lognormal_population(normal):
    fit = cce("y ~ x + treated", normal.assign(y=np.exp(normal.y / 4)), transform="log", se="none")
    cuts = stats.norm.ppf(deciles)

    def means(sd):
        return np.exp(5 / 32) * np.diff(stats.norm.cdf(cuts - sd)) * 10

    assert_allclose(fit.population({"treated": 0}).tidy().estimate[:10], means(5**0.5 / 4), 0.02)
    assert_allclose(fit.standardized({"treated": 0}).tidy().estimate[:10], means(1 / 4), 0.02)


@pytest.mark.parametrize("grid", [deciles, (0, 0.5, 0.99, 0.999, 1)])
def test_with_one_factor_the_population_is_the_sample(stays, grid):
    found = cce("y ~ ward", stays, grid, se="none").population().tidy()
    for column in ("estimate", "observed"):
        assert_allclose(found[column], [*sorted_means(stays.y, grid), stays.y.mean()], rtol=1e-6)


@pytest.mark.slow
def test_the_mixture_is_that_of_every_row_at_every_level(stays):
    fit = cce("y ~ x + age", stays, se="none")
    planes = fit.quantiles((np.arange(20_000) + 0.5) / 20_000).to_numpy()
    values = (planes @ np.array([np.ones(len(stays)), stays.x + 1, stays.age])).ravel()
    found, means = fit.population({"x": lambda d: d.x + 1}), sorted_means(values, deciles)
    assert_allclose(found.tidy().estimate[:10], means, rtol=1e-3)
    assert_allclose(found.tidy("contributions").estimate, 100 * means / means.sum(), rtol=1e-3)


@pytest.mark.parametrize("transform", [None, "log"])
def test_standardized_is_the_weighted_mean_of_the_predictions(stays, transform):
    fit = cce("y ~ sex * ns(age, 2)", stays, weights="w", transform=transform, se="none")
    each = fit.predict(stays.assign(**MALE)) - fit.predict(stays.assign(**FEMALE))
    found = fit.standardized(MALE, FEMALE).tidy().estimate
    assert_allclose(found[:10], np.average(each, axis=0, weights=stays.w), rtol=1e-9)


@pytest.mark.parametrize("design", [{}, {"cluster": "hospital", "weights": "w"}])
def test_a_shift_in_an_additive_model_has_the_coefficient_s_draws(stays, design):
    fit = cce("y ~ x + sex", stays, 4, se="bootstrap", draws=40, **design)
    found, columns = (
        fit.standardized(MALE, FEMALE).tidy()[:4],
        ["estimate", "std_error", "conf_low"],
    )
    assert_allclose(found[columns], fit.tidy().query("term == 'sex[T.male]'")[columns], rtol=1e-8)


@pytest.mark.parametrize("method", ["population", "standardized"])
def test_intervals_allow_for_the_sampling_of_covariates_and_follow_the_design(stays, method):
    """With one factor the Average is the sample mean, and nearly all its noise is the factor's."""
    data = stays.assign(y=stays.y + 100 * stays.urgent)
    dropping_one = (data.hospital.to_numpy()[:, None] != np.arange(40)) * data[["w"]].to_numpy()
    fit = cce("y ~ urgent", data, 2, weights="w", replicates=Replicates(dropping_one, "jk1"))
    means = data.y.to_numpy() @ dropping_one / dropping_one.sum(axis=0)
    assert getattr(fit, method)().tidy().std_error[2] == pytest.approx((39 * means.var()) ** 0.5)


def test_the_draws_of_a_saturated_population_are_those_of_the_sample(stays):
    fit = cce("y ~ ward", stays, quartiles, cluster="hospital", se="bootstrap", draws=60)
    found = fit.population()
    one = compound_expectation(stays.y, 4, cluster=stays.hospital, se="bootstrap", draws=60)
    for what in ("means", "contributions"):
        assert_allclose(found.tidy(what).std_error[:4], one.tidy(what).std_error, rtol=0.03)


def test_counts_are_repeated_rows(stays):
    fits = (
        cce("y ~ x", stays, 3, freq_weights="k", draws=10),
        cce("y ~ x", stays.loc[stays.index.repeat(stays.k)], 3, draws=10),
    )
    a, b = (fit.population({"x": lambda d: d.x / 2}, {}).tidy(level=0.5) for fit in fits)
    assert_allclose(a[["estimate", "std_error"]], b[["estimate", "std_error"]], rtol=1e-3)


def test_pooling_follows_rubin(stays):
    fits = [cce("y ~ x", stays.assign(y=stays.y + s / 5), 2, draws=40, seed=s) for s in range(3)]
    each = [fit.population().tidy() for fit in fits]
    estimates, errors = (np.array([t[name] for t in each]) for name in ("estimate", "std_error"))
    found = pool(fits).population().tidy()
    assert_allclose(found.estimate, estimates.mean(axis=0))
    assert_allclose(found.observed, each[1].observed)
    assert_allclose(found.std_error**2, (errors**2).mean(0) + 4 / 3 * estimates.var(0, ddof=1))


def test_censoring_leaves_the_lower_fractions_of_everyone():
    rng = np.random.default_rng(2)
    group = np.arange(6000) % 2
    time = rng.exponential(1 + group)
    data = {"time": np.minimum(time, 2.0), "event": time < 2, "group": group}
    found = cce("Surv(time, event) ~ group", data, se="none").population()
    assert_allclose(found.tidy().estimate[:5], sorted_means(time, deciles)[:5], rtol=1e-4)
    # The process ends at 1 - exp(-1), where the first group's quantile is 1 and everyone's is 51%.
    assert found.tidy().estimate[5:].isna().all()
    assert "not estimable" in str(found)


def test_cut_ends_stay_cut(stays):
    fit = cce("y ~ 1", stays, backend="trapezoid", se="none")
    for found in (fit.population(), fit.standardized()):
        assert_allclose(found.tidy().estimate[:10], fit.coef().Intercept, rtol=1e-5)


def test_a_scenario_applies_to_the_rows_used_whatever_happens_to_the_data(stays):
    data = stays.assign(x=stays.x.where(stays.k > 1)).set_axis(stays.index[::-1] * 2)
    used = data.dropna()
    fit = cce("y ~ x + ward", data, 2, se="none")
    expected = fit.predict(used.assign(x=used.x * used.k)).mean()
    for scenario in (lambda d: d.x * d.k, (used.x * used.k).to_numpy(), data.x * data.k):
        assert_allclose(fit.standardized({"x": scenario}).tidy().estimate[:2], expected)
    data.iloc[:] = data.iloc[::-1].to_numpy()
    assert_allclose(fit.standardized({"x": lambda d: d.x * d.k}).tidy().estimate[:2], expected)
    other = cce("y ~ x + ward", pl.DataFrame(used.to_dict("list")), 2, se="none")
    assert_allclose(other.standardized({"x": lambda d: d.x * d.k}).tidy().estimate[:2], expected)


def test_a_pickle_holds_only_the_model_s_columns(stays):
    payload = pickle.dumps(cce("y ~ x", stays.assign(name="a secret"), 2, se="none"))
    fit = pickle.loads(payload)
    assert b"a secret" not in payload
    shift = fit.standardized({"x": lambda d: d.x + 1}, {}).tidy().estimate[:2]
    assert_allclose(shift, fit.coef().x)
    with pytest.raises(ValueError, match="covariates alone"):
        fit.standardized({"x": lambda d: d.k})


def test_a_panel_s_rows_keep_their_own_values(stays):
    fit = cce("y ~ x * age | hospital", stays[stays.hospital < 20], 2, se="none")
    used = stays.loc[fit.ranks().index]
    expected = fit.predict(used.assign(x=used.k)).mean()
    assert_allclose(fit.standardized({"x": lambda d: d.k}).tidy().estimate[:2], expected)
    with pytest.raises(ValueError, match="spread of the fixed effects"):
        fit.population()


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ({"Sex": "male"}, "Did you mean 'sex'"),
        ({"sex": "other"}, "'other'"),
        ({"x": np.nan}, "missing in 306 rows"),
        ({"x": [1, 2]}, "length 2"),
        ({"age": 50}, "depends on the other rows"),
        ("sex", "must be a dict"),
    ],
)
def test_a_bad_scenario_is_named(stays, scenario, message):
    fit = cce("y ~ sex + x + age + I(age.shift(1))", stays, 2, se="none")
    with pytest.raises((ValueError, TypeError), match=message):
        fit.population(scenario)


def test_tables_and_plots_say_which_kind_of_fraction(stays):
    fit = cce("y ~ sex", stays, 2, draws=40)
    everyone, alike = fit.population(MALE, FEMALE), fit.standardized(MALE, FEMALE)
    assert list(everyone.to_frame())[:3] == ["sex = male", "sex = female", "Difference"]
    assert "among everyone" in str(everyone) and "the same covariates" in str(alike)
    assert "everyone" in everyone.plot().get_xlabel()
    assert "same covariates" in alike.plot().get_xlabel()
