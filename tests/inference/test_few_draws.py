"""The default's draws on very large tied samples, with the sizes scaled down."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cce import cce
from cce.inference import few_draws
from tests.helpers import text


@pytest.fixture
def days(monkeypatch):
    monkeypatch.setattr(few_draws, "LEAST_DISTINCT_ROWS", 5000)
    rng, n = np.random.default_rng(0), 8000
    x, site = rng.random(n), np.arange(n) // 4
    y = np.ceil(3 * x + rng.normal(size=n // 4)[site] + rng.normal(size=n))
    return pd.DataFrame({"y": y, "x": x, "site": site})


@pytest.mark.parametrize("design", [{}, {"cluster": "site"}, {"strata": "half"}])
@pytest.mark.slow
def test_the_larger_error_is_close_to_that_of_all_the_draws(days, design):
    model = {"formula": "y ~ x", "data": days.assign(half=days.site % 2), "grid": 2, **design}
    fit = cce(**model)
    assert "the sandwich's and that of 25 bootstrap draws" in text(fit)
    full, plain = (cce(**model, se=se, draws=80).se() for se in ("bootstrap", "asymptotic"))
    assert (fit.se() >= plain).all(axis=None) and (fit.se() > plain).any(axis=None)
    assert_allclose(fit.se(), full, rtol=0.35)


@pytest.mark.parametrize("design", [{}, {"cluster": "site"}])
def test_at_a_kink_it_is_at_most_35_percent_short_and_the_sandwich_is_more(days, design):
    """Half of these outcomes are zero, so the lower half's Intercept lies at a kink."""
    rng = np.random.default_rng(0)
    x, shared = rng.random(len(days)), rng.normal(size=len(days) // 4)[days.site]
    y = np.ceil(0.3 * x + shared / 2 + rng.normal(size=len(days)) - 0.15).clip(0)
    model = {"formula": "y ~ x", "data": days.assign(y=y), "grid": 2, **design}
    least = 0.65 * cce(**model, se="bootstrap", draws=80).se()
    assert (cce(**model).se() > least).all(axis=None)
    assert (cce(**model, se="asymptotic").se() < least).any(axis=None)


def test_one_covariance_stands_behind_the_table_the_tests_and_the_predictions(days):
    fit = cce("y ~ x", days, 4)
    V, average = fit.vcov().to_numpy(), fit.average()
    assert_allclose(np.diag(V), fit.tidy().std_error ** 2)
    assert fit.wald("x[Average] = 0").statistic == pytest.approx(average.statistic[1] ** 2)
    R = np.kron(np.vstack([np.eye(4), np.full(4, 0.25)]), [1, 0.3])
    assert_allclose(fit.predictions({"x": 0.3}, average=True).std_error ** 2, np.diag(R @ V @ R.T))
    assert np.linalg.eigvalsh(V).min() >= 0


def test_the_draws_see_a_kink_that_the_sandwich_misses(monkeypatch):
    """Of 0s and 1s, the lower half's mean is 2 (1/2 - share of 0s), or 0 if that is negative."""
    monkeypatch.setattr(few_draws, "LEAST_DISTINCT_ROWS", 0)
    n = 10_000
    data = {"y": 1.0 * (np.arange(n) >= n / 2 + 5)}
    assert cce("y ~ 1", data, 2, se="asymptotic").se().iloc[0, 0] == 0
    # The share of 0s has a standard deviation of 1 / (2 sqrt(n)).
    assert cce("y ~ 1", data, 2, draws=1600).se().iloc[0, 0] == pytest.approx(n**-0.5, rel=0.25)


@pytest.mark.parametrize(("asked", "made"), [(3, 3), (100, 25), (240, 30)])
def test_an_eighth_of_the_draws_are_made_but_no_fewer_than_25(days, asked, made):
    assert f"that of {made} bootstrap draws" in text(cce("y ~ x", days, 2, draws=asked))


def test_all_the_draws_are_kept_where_they_are_cheap_needed_or_asked_for(days):
    for result in [
        cce("y ~ I(x > 0.5)", days, 2, draws=30),
        cce("y ~ x", days, 2, draws=30).contributions(),
        cce("y ~ x", days, 2, draws=30, se="bootstrap"),
    ]:
        assert "bootstrap (30 draws" in text(result)
