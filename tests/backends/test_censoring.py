"""Right-censored outcomes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cce import FailedDrawsWarning, QuantileProcess, cce, compound_expectation
from tests.helpers import assert_same, text

GRID = np.arange(8) / 10


def crq_means(table, grid):
    steps = table.filter(regex="^b").groupby(pd.cut(table.p, grid), observed=False)
    return steps.mean().to_numpy()


def test_agreement_with_crq(reference, support):
    for formula, data, name in (
        ("Surv(time, event) ~ x + z", reference("simulated"), "crq_simulated"),
        ("Surv(followup, death) ~ I(age - 65) + sex", support, "crq_support"),
    ):
        fit = cce(formula, data, GRID, draws=60)
        assert (abs(fit.coef() - crq_means(reference(name), GRID)) < fit.se() / 4).all(axis=None)


@pytest.mark.parametrize("outcome", ["y", "np.round(y)"])
@pytest.mark.parametrize("options", [{}, {"weights": "w", "cluster": "hospital"}])
def test_with_nothing_censored_it_is_the_ordinary_fit(stays, options, outcome):
    fit = cce(f"Surv({outcome}, y > 0) ~ x + sex", stays, draws=10, **options)
    assert_same(fit, cce(f"{outcome} ~ x + sex", stays, se="bootstrap", draws=10, **options), 1e-6)


def test_kaplan_meier_agrees_with_survfit(reference, support):
    curve = reference("kaplan_meier")
    reached = np.append(0, 1 - curve.survival)
    expected = [np.diff(np.clip(reached, a, a + 0.1)) @ curve.time / 0.1 for a in GRID[:-1]]
    found = compound_expectation(support.followup, event=support.death)
    assert_allclose(found.means[:7], expected, rtol=1e-9)
    assert found.means[7:].isna().all() and np.isnan(found.mean) and "not estimable" in str(found)
    fit = cce("Surv(followup, death) ~ 1", support, se="none")
    assert_allclose(fit.coef()["Intercept"], found.means, rtol=3e-3)


def test_the_top_is_never_extrapolated(support):
    fit = cce("Surv(followup, death) ~ age + sex", support, draws=20)
    assert fit.coef()[:7].notna().all(axis=None) and fit.coef()[8:].isna().all(axis=None)
    assert fit.average().estimate.isna().all() and fit.quantiles(0.9).isna().all(axis=None)
    assert "not estimable" in str(fit) and "bootstrap" in str(fit)
    assert fit.contributions().estimate.isna().all(axis=None)
    within = fit.regrid(GRID)
    assert_allclose(within.contributions().estimate.sum(), 100)
    assert "Average over 0-70%" in str(within)
    assert fit.choose_grid(3)[-1] < 0.8


@pytest.mark.parametrize(("every", "has_error"), [(50, True), (5, False)])
def test_draws_that_stop_short(stays, every, has_error, recwarn):
    class Short:
        calls = 0

        def fit(self, X, y, weights):
            self.calls += 1
            end = 0.7 if self.calls % every == 0 else 1.0
            return QuantileProcess([0, end], [[weights @ y]], identified=(0, end))

    fit = cce("y ~ 1", stays, 2, backend=Short(), draws=100, n_jobs=1)
    assert f"{101 // every} for 50-100%" in text(fit)
    assert list(fit.se()["Intercept"].notna()) == [True, has_error]
    assert any(w.category is FailedDrawsWarning for w in recwarn) != has_error


def test_counts_equal_repeated_rows(reference):
    data = reference("simulated").assign(count=lambda d: 1 + d.index % 3)
    model = {"formula": "Surv(time, event) ~ x", "grid": GRID, "draws": 5}
    repeated = data.loc[data.index.repeat(data["count"])]
    assert_same(cce(data=data, freq_weights="count", **model), cce(data=repeated, **model), 1e-6)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("Surv(y, k) ~ x", {}, "0/1 or boolean"),
        ("Surv(y, sex) ~ x", {}, "0/1 or boolean"),
        ("Surv(y, y < 0) ~ x", {}, "all outcomes are censored"),
        ("Surv(x, y, urgent) ~ x", {}, "only right-censored"),
        ("Surv(y, urgent) ~ urgent", {}, "No row with urgent = 0 had an event"),
        ("Surv(y, urgent) ~ I(x * (1 - urgent))", {}, "Among the rows with an event"),
        ("Surv(y, urgent) ~ x", {"se": "asymptotic"}, "censored outcomes has no closed-form"),
        ("Surv(y, urgent) ~ x", {"backend": "trapezoid"}, "needs backend='exact'"),
    ],
)
def test_errors(stays, formula, options, message):
    with pytest.raises(ValueError, match=message):
        cce(formula, stays, **options)
