"""pool, against R's mice and Rubin's rules."""

import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import brentq

from cce import SuspectValuesWarning, cce, pool
from cce.inference.intervals import pooling
from cce.inference.intervals.estimates import Estimates
from tests.helpers import text


@pytest.fixture
def imputed(stays):
    """Stand-ins for imputations: a quarter of x is drawn afresh in each."""
    noise = np.random.default_rng(0).normal(size=(4, len(stays)))
    return [stays.assign(x=stays.x.mask(stays.index % 4 == 0, each)) for each in noise]


def rubin(estimates, errors):
    between = (1 + 1 / len(estimates)) * np.var(estimates, axis=0, ddof=1)
    return np.mean(estimates, axis=0), np.sqrt(np.mean(np.square(errors), axis=0) + between)


def test_a_mean_is_pooled_as_mice_pools_it(reference):
    sets = [rows for _, rows in reference("mice_rows").groupby(".imp")]
    found = pool(cce("y ~ 1", rows, 4) for rows in sets).average().iloc[0]
    for expected in reference("mice").itertuples():
        assert (found.estimate, found.std_error**2) == pytest.approx(
            (expected.estimate, expected.t)
        )
        cells = ([rows.y.mean(), rows.y.sem(), expected.dfcom] for rows in sets)
        parts = [Estimates(*np.reshape(each, (3, 1, 1))) for each in cells]
        df = pooling.pool_estimates(parts).df
        assert df == pytest.approx(expected.df)
        assert pooling.missing_information(parts, df) == pytest.approx(expected.fmi)


@pytest.mark.parametrize("options", [{}, {"se": "bootstrap"}, {"transform": "log"}])
def test_every_result_follows_rubins_rules(imputed, options):
    fits = [cce("y ~ x + sex", data, 4, draws=40, **options) for data in imputed]
    pooled, at = pool(fits), imputed[0][:2]
    for result in (
        lambda fit: fit.tidy(),
        lambda fit: fit.average(),
        lambda fit: fit.regrid(2).tidy(),
        lambda fit: fit.predictions(at),
        lambda fit: fit.comparisons(at[:1], at[1:]),
        lambda fit: fit.contributions(at=at).tidy(),
    ):
        found, each = result(pooled), [result(fit) for fit in fits]
        expected = rubin([x.estimate for x in each], [x.std_error for x in each])
        assert_allclose([found.estimate, found.std_error], expected)
        assert ((found.conf_low > 0) | (found.conf_high < 0)).equals(found.p_value < 0.05)
    tidy = pooled.tidy()
    assert_allclose(np.diag(pooled.vcov()), pooled.se().to_numpy().ravel() ** 2)
    assert_allclose(pooled.coef().to_numpy().ravel(), tidy.estimate)
    assert_allclose(pooled.quantiles(0.5), np.mean([fit.quantiles(0.5) for fit in fits], axis=0))
    assert tidy.fmi.between(0, 1).all() and len(pooled.confint(simultaneous=True)) == 12


def test_a_test_of_one_coefficient_is_its_t_test(imputed):
    pooled = pool(cce("y ~ x", data, 4) for data in imputed)
    row, test = pooled.tidy().iloc[3], pooled.wald(np.eye(8)[3])
    assert test.p_value == pytest.approx(2 * stats.t.sf(abs(row.statistic), row.df))
    assert pooled.test_constant("x").df == 3


def test_several_restrictions_take_the_mean_increase_in_variance(imputed):
    fits = [cce("y ~ x", data, 4) for data in imputed]
    b = np.array([fit.coef().x for fit in fits])
    inverse = np.linalg.inv(np.mean([fit.vcov().to_numpy()[1::2, 1::2] for fit in fits], axis=0))
    increase = 1.25 * np.trace(np.cov(b.T) @ inverse) / 4
    expected = b.mean(axis=0) @ inverse @ b.mean(axis=0) / (1 + increase)
    assert pool(fits).test_zero("x").statistic == pytest.approx(expected)


def test_percentile_limits_of_identical_fits_are_nearly_their_own(support):
    fit = cce("los ~ age + sex", support[:3000], 5)
    found, own = pool([fit, fit]).tidy(), fit.tidy()
    assert_allclose(found.std_error, own.std_error)
    assert (abs(found.conf_high - own.conf_high) <= 0.2 * own.std_error).all()


def test_tables_plots_and_pickles(imputed):
    pooled = pool(cce("y ~ x", data, 3, draws=5, seed=i) for i, data in enumerate(imputed))
    for table in (pooled, pooled.contributions(), pooled.summary(at={"x": 1}, layout="long")):
        assert "4, pooled by Rubin's rules" in str(table)
    assert str(pickle.loads(pickle.dumps(pooled))) == str(pooled)
    points = pooled.plot("x").containers[0][0]
    assert_allclose(points.get_ydata(orig=False), pooled.coef().x)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x + age", {}, "Fit 2 differs from fit 1 in its terms: 'age'"),
        ("y ~ x", {"grid": 2}, "in its grid: 0.25 and 0.75"),
        ("y ~ x", {"transform": "log"}, "in its outcome"),
        ("y ~ x", {"backend": "trapezoid"}, "in its backend"),
    ],
)
def test_fits_that_differ_are_refused(stays, formula, options, message):
    fit = cce("y ~ x", stays, 4)
    with pytest.raises(ValueError, match=message):
        pool([fit, cce(formula, stays, **{"grid": 4, **options})])
    with pytest.raises(ValueError, match="two or more"):
        pool([fit])


def test_a_joint_test_is_mitmls(reference):
    """The data are those of reference/mitml.R, which takes each set's own df as infinite."""
    i, expected = np.arange(1.0, 3001), reference("mitml").iloc[0]
    steady, is_imputed = np.sin(i**2) + (i % 4 == 1) / 10, i % 3 == 0
    sets = [steady + is_imputed * 1.5 * np.sin(m * i**2 / 7) for m in range(1, 6)]
    test = pool(cce("y ~ C(g)", {"y": y, "g": i % 4}, 1) for y in sets).test_zero("g")
    assert (test.f_statistic, test.df) == pytest.approx((expected.f, expected.df1))
    assert 0.75 * expected.df2 < test.df_denominator < expected.df2
    share = brentq(lambda g: pooling.pooled_df(1e12, g, 5, 3) - expected.df2, 1e-3, 0.999)
    assert share / (1 - share) == pytest.approx(expected.increase)


def test_a_coefficient_that_varies_only_between_imputations_can_be_tested():
    x = np.arange(400) % 2
    pooled = pool(cce("y ~ x", {"x": x, "y": slope * x}, 2, draws=5) for slope in (1, 2, 4))
    row, test = pooled.tidy().iloc[1], pooled.wald("x[0-50%] = 0")
    assert row.std_error**2 == pytest.approx(4 / 3 * np.var([1, 2, 4], ddof=1))
    assert (test.statistic, test.p_value) == pytest.approx(
        (row.statistic**2, 2 * stats.t.sf(row.statistic, row.df))
    )
    assert pooled.test_zero("x").statistic == pytest.approx(row.statistic**2)


def test_the_incomplete_original_is_named(stays):
    sets = [stays.assign(x=stays.x.where(stays.k > 1, fill)) for fill in (np.nan, 0, 1)]
    with pytest.warns(SuspectValuesWarning, match=f"307 rows: fit 1 has {(stays.k > 1).sum()}"):
        assert "fit 1 has" in pool(cce("y ~ x", data, 2) for data in sets).to_markdown()


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("", {"weights": "w"}, "its weights: 'w'"),
        ("", {"cluster": "hospital"}, "its clusters"),
        ("", {"strata": "sex"}, "its strata"),
        ("| hospital", {}, "its fixed effects"),
    ],
)
def test_fits_with_another_design_are_refused(stays, formula, options, words):
    with pytest.raises(ValueError, match=words):
        pool([cce("y ~ x", stays, 2), cce(f"y ~ x {formula}", stays, 2, **options)])


def test_levels_in_another_order_are_refused(stays):
    sets = (stays.assign(ward=pd.Categorical(stays.ward, list(order))) for order in ("abc", "acb"))
    with pytest.raises(ValueError, match="its levels: their order"):
        pool(cce("y ~ C(ward, contr.poly)", data, 2) for data in sets)


@pytest.mark.parametrize("spline", ["ns(x, 3)", "bs(x, 5)"])
def test_knots_that_differ_are_warned_of_with_those_to_use(stays, spline):
    sets = [stays.assign(x=stays.x.where(stays.k > 1, fill)) for fill in (0, 1)]
    with pytest.warns(SuspectValuesWarning, match="learnt afresh") as caught:
        pool(cce(f"y ~ {spline}", data, 2) for data in sets)
    advice = re.search(r"knots=.*\)", str(caught[-1].message))[0]
    fixed = f"y ~ {spline[:2]}(x, {advice}) + I(sex == 'male') + factor(k)"
    with warnings.catch_warnings(action="error", category=SuspectValuesWarning):
        assert pool(cce(fixed, data, 2) for data in sets).coef().shape[1] > 8


def test_a_note_that_varies_by_imputation_stands_once(stays):
    sets = [stays.assign(y=stays.y.clip(upper=end), seen=stays.y < end) for end in (4, 4.5, 5)]
    printed = text(pool(cce("Surv(y, seen) ~ x", d, draws=5) for d in sets))
    assert printed.count("The data identify only") == 1 >= printed.count("stopped short")
    assert "This varies by imputation" in printed


def test_cautions_on_terms_that_differ_by_a_digit_are_both_kept(stays):
    data = stays.assign(x1=stays.x, x2=stays.w - 2)
    sets = data.assign(x1=data.x1 / 9), data.assign(x2=data.x2 / 9)
    found = pool(cce("y ~ x1 + x2", each, 2) for each in sets).standardized({"x1": 0.7, "x2": 0.7})
    assert "along 'x1'" in str(found) and "along 'x2'" in str(found)
