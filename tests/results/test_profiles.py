"""Predictions, comparisons, contributions, transforms and the choice of a grid."""

import pickle
from itertools import combinations, pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from cce import CrossingWarning, QuantileProcess, cce, deciles
from cce.results.fit.grids import cheapest_cuts
from tests.helpers import ROOT, sorted_means

PEOPLE = pd.DataFrame({"age": [50, 70], "sex": ["female", "male"]}, index=["she", "he"])


def test_predictions_and_comparisons_follow_from_coef_and_vcov(stays, backend):
    fit = cce("y ~ age + sex", stays, 4, backend=backend)
    X, V = np.array([[1, 50, 0], [1, 70, 1]]), fit.vcov().to_numpy()
    assert list(fit.predict(PEOPLE).index) == ["she", "he"]
    assert_allclose(fit.predict(PEOPLE), X @ fit.coef().T)
    for found, rows in (
        (fit.predictions(PEOPLE), X),
        (fit.comparisons(PEOPLE[1:], PEOPLE[:1]), X[1:] - X[:1]),
    ):
        R = np.vstack([np.kron(np.eye(4), row) for row in rows])
        assert_allclose(found.estimate, R @ fit.tidy().estimate)
        assert_allclose(found.std_error**2, np.diag(R @ V @ R.T))


@pytest.mark.parametrize("options", [{}, {"weights": "w"}])
def test_a_comparison_of_one_term_is_its_coefficient(stays, options):
    fit = cce("y ~ age + sex", stays, **options)
    found = fit.comparisons(stays.assign(sex="male")[:3], stays.assign(sex="female")[:3])
    wanted = fit.tidy().query("term == 'sex[T.male]'")
    assert_allclose(found[["df", "conf_low"]][:10], wanted[["df", "conf_low"]])
    assert_allclose(fit.predictions(stays).df[:10], fit.predictions(stays[:1]).df, rtol=1e-6)


def test_crossing_is_reported_and_rearranged(stays):
    fit, far = cce("y ~ w", stays.assign(y=stays.y * stays.w), draws=10), {"w": [1.5, -40]}
    with pytest.warns(CrossingWarning, match="1 row"):
        assert list(fit.predictions(far).crossing[::10]) == [False, True]
    curve = fit.quantiles((np.arange(100_000) + 0.5) / 100_000) @ [1, -40]
    assert_allclose(
        fit.predict(far, rearrange=True).iloc[1], sorted_means(curve, deciles), rtol=1e-3
    )
    assert (fit.predictions(far, rearrange=True).std_error > 0).all()


def test_both_kinds_of_contribution():
    y = np.array([-4.0, -1, 3, 2, 6, 8])
    fit = cce("y ~ 1", {"y": y}, 2, draws=10)
    assert_allclose(fit.contributions().estimate["Intercept"], [700 / 24, 1700 / 24])
    assert_allclose(fit.contributions(kind="net").estimate["Intercept"], [15, 85])
    assert fit.contributions() is fit.contributions()


def test_contributions_at_covariate_values_are_the_groups_own(stays):
    found = cce("y ~ sex", stays, draws=300).contributions(at={"sex": ["female", "male"]})
    y, rng = stays.y[stays.sex == "male"].to_numpy(), np.random.default_rng(0)

    def shares(sample):
        return 10 * sorted_means(sample, deciles) / sample.mean()

    assert_allclose(found.estimate["sex = male"], shares(y))
    resampled = np.std([shares(rng.choice(y, len(y))) for _ in range(1000)], axis=0)
    assert_allclose(found.se["sex = male"], resampled, rtol=0.2)


@pytest.mark.parametrize("kind", ["absolute", "net"])
@pytest.mark.parametrize("at", [None, {"x": [0, np.nan, 0], "k": 1}])
def test_the_limits_of_contributions_stay_between_0_and_100(stays, kind, at):
    fit = cce("y ~ x + k", stays, [0, 0.1, 0.15, 1])
    found = fit.contributions(kind=kind, at=at)
    tidy = found.tidy(0.99)
    assert list(tidy) == list(fit.tidy())
    assert_allclose(
        tidy[["estimate", "std_error"]].T, np.reshape([found.estimate, found.se], (2, -1))
    )
    assert_allclose(found.confint(0.99), tidy[["conf_low", "conf_high"]])
    tidy = tidy.dropna(subset="std_error")
    assert len(tidy) >= 6
    assert tidy.conf_low.between(0, tidy.estimate).all()
    assert tidy.conf_high.between(tidy.estimate, 100).all()
    assert (tidy.conf_low > 0).equals(tidy.p_value < 0.01)


def test_a_fraction_with_no_effect_may_contribute_nothing():
    rng = np.random.default_rng(0)
    x, level = rng.integers(0, 2, 2000), rng.random(2000)
    fit = cce("y ~ x", {"x": x, "y": level + 5 * x * np.maximum(level - 0.6, 0)}, 4)
    low = fit.contributions().confint().conf_low.xs("x", level="term")
    assert list(low > 0) == [False, False, True, True]


def test_printing_starts_no_bootstrap(stays, monkeypatch):
    monkeypatch.setattr("cce.inference.draws.bootstrap.run_draws", lambda *_: pytest.fail("drew"))
    fit = cce("y ~ age", stays)
    assert "asymptotic" in str(fit) and "asymptotic" in fit._repr_html_()


class Given:
    """A backend that returns a known process."""

    def __init__(self, knots, values):
        self.process = QuantileProcess(knots, values)

    def fit(self, X, y, weights):
        return self.process


def test_a_straight_piece_that_changes_sign(stays):
    fit = cce("y ~ 1", stays, 2, backend=Given([0, 1], [[-1], [3]]), se="none")
    assert_allclose(fit.coef()["Intercept"], [0, 2], atol=1e-11)
    assert_allclose(fit.contributions().estimate["Intercept"], [20, 80])


@pytest.mark.parametrize(
    ("coefficients", "contributions", "columns", "grid"),
    [
        ("table4", "table5", ["reference", "obese", "age"], deciles),
        ("table2", "table3", ["reference", "severe"], (0.01, *deciles[1:-1], 0.99)),
    ],
)
def test_the_papers_contributions_follow_from_its_coefficients(
    stays, coefficients, contributions, columns, grid
):
    means, published = (
        pd.read_csv(ROOT / "data" / "paper" / f"{name}.csv")[columns][:10]
        for name in (coefficients, contributions)
    )
    formula = "y ~ x + age" if len(columns) == 3 else "y ~ x"
    fit = cce(formula, stays, grid, backend=Given(grid, means), se="none")
    assert_allclose(fit.contributions(kind="net").estimate, published, atol=0.1)


def test_a_log_model_gives_the_lognormals_closed_form():
    rng, n = np.random.default_rng(2), 6000
    x = rng.random(n)
    data = {"x": x, "cost": np.exp(1 + x + (0.5 + x / 2) * rng.normal(size=n))}
    fit = cce("cost ~ x", data, 5, transform="log", draws=60)

    def truth(x):
        sigma, z = 0.5 + x / 2, stats.norm.ppf(fit.grid)
        return np.exp(1 + x + sigma**2 / 2) * np.diff(stats.norm.cdf(z - sigma)) / 0.2

    a, b = {"x": 0.8}, {"x": 0.2}
    for found, wanted in (
        (fit.predictions(a), truth(0.8)),
        (fit.comparisons(a, b), truth(0.8) - truth(0.2)),
    ):
        assert (abs(found.estimate - wanted) < 3 * found.std_error).all()
        assert (found.std_error < 0.15 * wanted).all()
    assert_allclose(
        fit.contributions(at=a).estimate.iloc[:, 0], 100 * truth(0.8) / truth(0.8).sum(), atol=1.5
    )
    assert_allclose(fit.coef(), cce("np.log(cost) ~ x", data, 5).coef())


@pytest.mark.parametrize("transform", ["log", "log1p", "sqrt", (np.cbrt, lambda z: z**3)])
def test_a_transform_leaves_each_groups_means_unchanged(support, transform):
    data = support.query("cost > 0")
    found = cce("cost ~ sex", data, transform=transform, se="none").predict({"sex": "male"})
    assert_allclose(found.iloc[0], sorted_means(data.cost[data.sex == "male"], deciles), rtol=1e-9)


@pytest.mark.parametrize(
    ("transform", "message"),
    [
        ((np.negative, np.negative), "not increasing"),
        ((np.log, np.expm1), "not the inverse"),
        (np.log, "a pair"),
        ((lambda y: np.log(y - 4), np.exp), "not finite"),
    ],
)
def test_bad_transforms(stays, transform, message):
    with pytest.raises(ValueError, match=message):
        cce("y ~ x", stays, transform=transform)


def test_dynamic_programming_agrees_with_brute_force():
    cost = np.where(np.tri(9, dtype=bool), np.inf, np.random.default_rng(0).random((9, 9)))
    options = [[0, *inner, 8] for inner in combinations(range(1, 8), 3)]
    assert cheapest_cuts(cost, 4)[0] == min(options, key=lambda c: cost[c[:-1], c[1:]].sum())


def test_the_chosen_grid_is_the_best_partition_of_a_small_sample():
    y = np.sort(np.random.default_rng(1).lognormal(size=20))

    def error(cuts):
        return sum(y[a:b].var() * (b - a) for a, b in pairwise(cuts))

    best = min(([0, *inner, 20] for inner in combinations(range(1, 20), 3)), key=error)
    assert_allclose(cce("y ~ 1", {"y": y}).choose_grid(4), np.array(best) / 20)


@pytest.mark.parametrize("cuts", [[-0.6120, 0.6120], [-0.9816, 0, 0.9816]])
def test_the_chosen_grid_of_a_normal_is_lloyd_and_maxs(cuts):
    fit = cce("y ~ 1", {"y": stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)})
    grid = fit.choose_grid(len(cuts) + 1)
    assert_allclose(grid[1:-1], stats.norm.cdf(cuts), atol=0.001)
    assert "intervals ignore that choice" in str(fit.regrid(grid))


def test_a_grid_of_equal_precision():
    rng = np.random.default_rng(0)
    fit = cce("y ~ x", {"x": rng.normal(size=20_000), "y": rng.standard_t(5, 20_000)}, 4)
    chosen = fit.regrid(fit.choose_grid(4, method="precision", term="x")).se()["x"]
    assert chosen.max() / chosen.min() < 1.2 < fit.se()["x"].max() / fit.se()["x"].min()


def test_predictions_leave_no_growing_pile_of_draws(stays):
    fit, sizes = cce("y ~ x", stays, transform="log", draws=10), []
    for shift in range(4):
        fit.predictions({"x": stays.x[:50] + shift / 10})
        sizes.append(len(pickle.dumps(fit)))
    assert sizes[-1] < 1.01 * sizes[0]
