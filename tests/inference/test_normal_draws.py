"""Draws from the sandwich: where they serve, and that they have the right spread."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cce import FewDrawsWarning, cce, compound_expectation
from cce.inference.draws import bootstrap
from tests.helpers import text

AT = {"x": [0.5], "g": [1]}
RESULTS = {
    "contributions": lambda fit: fit.contributions(at=AT),
    "rearranged": lambda fit: fit.summary(at=AT, rearrange=True),
}


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    x, g, site = rng.random(2400), rng.integers(2, size=2400), np.arange(2400) // 8
    noise = rng.normal(size=2400) + rng.normal(size=300)[site] / 2
    y = np.exp(x + g / 2 + noise / 3)
    return pd.DataFrame({"y": y, "x": x, "g": g, "site": site, "w": 1 + rng.random(2400)})


def errors(result):
    return result.tidy().std_error.to_numpy()[:5]


@pytest.mark.parametrize("transform", [None, "log"])
def test_nothing_is_fitted_again_and_the_table_says_so(rows, transform, monkeypatch):
    monkeypatch.delattr(bootstrap, "run_draws")
    fit = cce("y ~ x + g", rows, 5, transform=transform, draws=40, seed=3)
    for result in RESULTS.values():
        assert "200 normal draws from the sandwich (seed 3)" in str(result(fit))
    for scenario in (fit.population({"g": 1}, {"g": 0}), fit.standardized()):
        assert "asymptotic (sandwich)" in str(scenario)
        assert (scenario.tidy("contributions").std_error > 0).all()


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + g", {"se": "bootstrap"}),
        ("y // 1 ~ x + g", {}),
        ("y // 1 ~ x + g", {"se": "asymptotic"}),
        ("pmax(y, 2) ~ x + g", {"grid": [0.9, 1]}),  # the ties lie outside the grid
        ("Surv(y, w > 1.1) ~ x + g", {"grid": [0, 0.5]}),
        ("y ~ x + g | site", {}),
        ("y ~ x + g", {"grid": 100}),  # eight rows to a fraction
        ("y ~ x + g", {"backend": "trapezoid"}),
    ],
)
def test_where_the_sandwich_does_not_hold_the_draws_are_refits(rows, formula, options):
    fit = cce(formula, rows[:800], draws=4, **options)
    assert "bootstrap (4 draws" in str(fit.standardized())


@pytest.mark.parametrize("transform", [None, "log"])
@pytest.mark.parametrize("design", [{}, {"weights": "w"}, {"cluster": "site"}])
def test_a_saturated_population_has_the_errors_of_the_outcomes_themselves(rows, design, transform):
    fit = cce("y ~ g", rows, 5, transform=transform, **design)
    one = compound_expectation(rows.y, 5, **{role: rows[name] for role, name in design.items()})
    assert_allclose(errors(fit.population()), errors(one), rtol=0.03)
    own = compound_expectation(rows.y[rows.g == 1], 5)
    if not design:
        assert_allclose(errors(fit.standardized(among=rows.g == 1)), errors(own), rtol=0.05)


@pytest.mark.slow
def test_the_rows_and_the_process_covary_as_in_the_jackknife():
    """The quantiles are far from linear here, so the two parts are not independent."""
    rng = np.random.default_rng(1)
    x = rng.exponential(size=3000)
    data = pd.DataFrame({"x": x, "y": np.sqrt(x) + rng.normal(size=3000) / 5})
    block = np.arange(3000) // 30

    def means(part, **options):
        return cce("y ~ x", part, 2, **options).standardized()

    left_out = [means(data[block != b], se="none").tidy().estimate for b in range(100)]
    jackknife = np.sqrt(99 * np.var(left_out, axis=0))
    assert_allclose(errors(means(data, cluster=block)), jackknife, rtol=0.07)


def test_curves_that_do_not_cross_keep_their_errors_when_rearranged(rows):
    fit = cce("y ~ x + g", rows, 5, draws=2000)
    plain, drawn = (fit.predictions(AT, rearrange=each).std_error for each in (False, True))
    assert_allclose(drawn, plain, rtol=0.04)


def test_they_follow_the_seed_and_not_the_cores_the_order_or_an_origin(rows):
    def found(data, at=AT, **options):
        fit = cce("y ~ x + g", data, 5, draws=20, **options)
        shares = fit.population().tidy("contributions").std_error
        return np.array([errors(fit.contributions(at=at)), shares])

    first = found(rows, n_jobs=1)
    assert_array_equal(found(rows, n_jobs=2), first)
    assert_allclose(found(rows[::-1]), first, rtol=1e-6)
    assert_allclose(found(rows.assign(x=rows.x + 1e6), {"x": 1e6 + 0.5, "g": 1}), first, rtol=1e-4)
    assert (found(rows, seed=1) != first).all()


def test_a_draw_that_the_inverse_transform_cannot_take_is_counted(rows):
    top = np.log(rows.y).max()
    capped = np.log, lambda v: np.where(v <= top + 1e-9, np.exp(v), np.nan)
    table = cce("y ~ 1", rows, 5, transform=capped).summary(at={"x": [0]})
    assert "of 1000 normal draws failed" in text(table)


def test_they_go_by_their_own_name_and_the_advice_gives_enough_of_them(stays):
    with pytest.warns(FewDrawsWarning, match="of 10 normal draws, .* Use draws=8 or more"):
        cce("y ~ x", stays, 2, draws=2).contributions().tidy()
    assert "extrapolated" not in str(
        cce("y ~ x", stays, 2, draws=8).contributions().summary(brackets="ci")
    )


def test_too_many_draws_are_refused_at_once(stays):
    for call in (partial(cce, "y ~ x", stays), partial(compound_expectation, stays.y)):
        with pytest.raises(ValueError, match="past the limit of 100,000"):
            call(draws=10**9)
