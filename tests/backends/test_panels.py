"""Fixed effects."""

from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats
from scipy.optimize import linprog

from cce import FewRowsWarning, KoenkerBackend, cce
from cce.backends.convex.koenker import penalised_effects
from tests.helpers import assert_same


def simulate(units, rows, seed=0):
    """x is related to the effects, and its coefficient at level p is 1 + z_p / 2."""
    rng, unit = np.random.default_rng(seed), np.repeat(np.arange(units), rows)
    effect = rng.normal(size=units)[unit]
    x = rng.random(len(unit)) + (effect > 0) / 2
    y = 2 + effect + x + (1 + x / 2) * rng.normal(size=len(unit))
    return pd.DataFrame({"id": unit, "x": x, "y": y, "site": unit // 2})


@pytest.fixture
def panel():
    return simulate(40, np.arange(40) % 7 + 4)


def test_it_is_the_jackknife_of_two_steps_with_dummies_on_some_even_split():
    """Every way to halve three units of four rows is tried."""

    def two_steps(rows):
        dummies = pd.get_dummies(rows.id, dtype=float)
        effects = np.linalg.lstsq(np.column_stack([dummies, rows.x]), rows.y, rcond=None)[0][:-1]
        without = rows.assign(y=rows.y - dummies @ (effects - effects.mean()))
        return cce("y ~ x", without, 3, se="none").coef().to_numpy()

    rows, pairs = simulate(3, 4), list(combinations(range(4), 2))
    found, whole, matches = cce("y ~ x | id", rows, 3).coef(), two_steps(rows), 0
    for split in product(pairs[:3], pairs, pairs):  # the first row is always in the first half
        first = np.concatenate([np.isin(range(4), pair) for pair in split])
        expected = 2 * whole - (two_steps(rows[first]) + two_steps(rows[~first])) / 2
        matches += np.allclose(found, expected, atol=1e-8)
    assert matches == 1


def test_it_finds_the_truth_where_pooling_does_not():
    data = simulate(4000, 10)
    truth = 1 - np.diff(stats.norm.pdf(stats.norm.ppf(np.arange(6) / 5))) / 0.2 / 2
    assert_allclose(cce("y ~ x | id", data, 5).coef().x, truth, atol=0.12)
    assert (cce("y ~ x", data, 5).coef().x - truth).min() > 1


@pytest.mark.parametrize("backend", ["exact", KoenkerBackend()])
@pytest.mark.parametrize("outcome", ["y", "np.round(y)"])
def test_row_order_changes_nothing(panel, backend, outcome):
    model = {"formula": f"{outcome} ~ x | id", "backend": backend, "draws": 3, "n_jobs": 1}
    assert_same(cce(data=panel.sample(frac=1, random_state=0), **model), cce(data=panel, **model))


def test_the_intercept_is_the_average_units(panel):
    shifts = np.random.default_rng(1).normal(0, 50, 40)
    fit, shifted = (
        cce("y ~ x | id", d) for d in (panel, panel.assign(y=panel.y + shifts[panel.id]))
    )
    assert_allclose(shifted.coef(), fit.coef() + np.array([shifts.mean(), 0]), atol=1e-8)
    assert_allclose(fit.predict({"x": 2}).iloc[0], fit.coef() @ [1, 2])


def test_the_mean_has_the_clustered_error_of_the_within_regression():
    data = simulate(150, 10)
    x, y = (data[c] - data.groupby("id")[c].transform("mean") for c in "xy")
    scores = (x * (y - x * (x @ y) / (x @ x))).groupby(data.id).sum()
    found = cce("y ~ x | id", data, 2, draws=100).average().std_error[1]
    assert found == pytest.approx(np.sqrt(scores @ scores) / (x @ x), rel=0.25)


def test_short_units_are_dropped_and_counted(panel):
    short = pd.DataFrame({"id": [90, 91, 91, 91], "x": 9.0, "y": 1.0, "site": 0})
    with pytest.warns(FewRowsWarning, match="only 6.9 rows"):
        fit = cce("y ~ scale(x) | id", pd.concat([short, panel]), 2, draws=4, cluster="site")
    assert_same(fit, cce("y ~ scale(x) | id", panel, 2, draws=4, cluster="site"))
    for fact in ("4 in units of fewer than 4 rows", "id (40 units)", "average unit", "20 clusters"):
        assert fact in " ".join(str(fit).split())
    assert fit.contributions().se.notna().all(axis=None)


@pytest.mark.parametrize("penalty", [0, 0.1, 2])
def test_koenkers_effects_reach_the_optimum_of_an_independent_lp(panel, penalty):
    X, y, unit = np.column_stack([np.ones(len(panel)), panel.x]), panel.y.to_numpy(), panel.id
    n, levels = len(y), np.repeat([0.25, 0.5, 0.75], len(y))
    dummies = sparse.vstack([sparse.csr_array(pd.get_dummies(unit, dtype=float))] * 3)
    slopes, residuals = sparse.block_diag([X] * 3), sparse.eye(3 * n)

    def optimum(outcome, effects):
        parts = [slopes, -slopes, residuals, -residuals, *[dummies, -dummies] * effects]
        cost = [np.zeros(12), levels / 3, (1 - levels) / 3, np.full(80 * effects, penalty / 2)]
        return linprog(
            np.concatenate(cost), A_eq=sparse.hstack(parts), b_eq=np.tile(outcome, 3)
        ).fun

    found = penalised_effects(X, y, np.ones(n), unit.to_numpy(), penalty)
    loss = optimum(y - found[unit], False) + penalty / 2 * np.abs(found).sum()
    assert loss == pytest.approx(optimum(y, True), rel=1e-8)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x + site | id", {}, "'site' is constant within each 'id'"),
        ("y ~ x + I(x + site) | id", {}, "Within each 'id'.*linear combination"),
        ("y ~ x - 1 | id", {}, "Leave out '- 1'"),
        ("y ~ x | id + site", {}, r"one column.*C\(year\)"),
        ("y ~ x | Id", {}, "Did you mean 'id'"),
        ("y ~ 1 | x", {}, "at least 4 complete rows"),
        ("y ~ x | site", {"cluster": "id"}, "several clusters"),
        ("Surv(y, x > 0.3) ~ x | id", {}, "censored outcome cannot"),
        ("y ~ x | id", {"backend": "trapezoid"}, "need backend='exact'"),
        ("y ~ x | id", {"se": "asymptotic"}, "ignores the estimation"),
        ("y ~ x | id", {"freq_weights": "site"}, "Repeat the rows"),
        ("y ~ x", {"backend": KoenkerBackend()}, "needs units"),
    ],
)
def test_what_is_not_supported_is_named(panel, formula, options, message):
    with pytest.raises(ValueError, match=message):
        cce(formula, panel, **options)


@pytest.mark.parametrize("penalty", [0.5, 100])
def test_ranks_rest_on_the_backends_own_effects(penalty):
    data = simulate(60, 10)
    fit = cce("y ~ x | id", data, 4, backend=KoenkerBackend(penalty), se="none")
    # Each of the 60 effects can hold one row on a quartile's plane, and so on an edge.
    assert_allclose(fit.ranks().fraction.value_counts(), 150, atol=60 / 3)
    if penalty == 100:  # which shrinks every effect to zero
        assert_allclose(fit.ranks()["rank"], cce("y ~ x", data, se="none").ranks()["rank"])
