"""The flexible adjustment, and the check of the linear one against it."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cce import (
    MisfitWarning,
    OverlapWarning,
    Replicates,
    cce,
    compare,
    datasets,
    deciles,
    decompose,
)
from tests.helpers import assert_near, sorted_means, text
from tests.simulations import ARMS, lognormal_deciles_and_mean, lognormal_groups, shifted_groups

FLEXIBLE = {"adjust": "flexible"}


def part(gap, name, what="parts"):
    return gap.tidy(what).query("part == @name")


def test_a_linear_formula_gives_the_true_gap_of_a_lognormal_outcome():
    data, sigma = lognormal_groups(16_000).query("t == 0"), 0.5**0.5
    gap = decompose("y ~ x", data, "g", **FLEXIBLE)
    explained = lognormal_deciles_and_mean(0.5, sigma) - lognormal_deciles_and_mean(0, sigma)
    assert_near(part(gap, "explained"), explained)
    assert_near(part(gap, "unexplained"), 0)
    assert_near(part(gap, "explained", "ratios"), np.exp(0.5))
    assert (part(gap, "explained").std_error < 0.15 * explained).all()


def test_it_gives_the_true_effect_on_the_treated_on_either_estimator():
    data, sigma = lognormal_groups(6000).assign(t=lambda d: d.g), 0.5**0.5
    data["y"] = np.exp((data.x + data.t + data.e) / 2)
    first, second = (
        cce("y ~ t + x", data, backend=backend).population(*ARMS, among="t", **FLEXIBLE).tidy()
        for backend in ("exact", "projection")
    )
    assert_near(
        first, lognormal_deciles_and_mean(1, sigma) - lognormal_deciles_and_mean(0.5, sigma)
    )
    pd.testing.assert_frame_equal(first, second)


def test_a_real_gap_agrees_with_reweighting_in_r(support, reference):
    with pytest.warns(MisfitWarning, match="In fraction 0-10%"):
        str(decompose("charges ~ age + comorbidities + disease", support, "sex"))
    gap = decompose("charges ~ age + comorbidities + disease", support, "sex", **FLEXIBLE)
    found = part(gap, "explained")[:-1]
    for _, theirs in reference("reweighting").items():
        assert (np.abs(found.estimate - theirs.to_numpy()) < 0.75 * found.std_error).all()


def test_a_saturated_formula_is_an_exact_reweighting():
    data = lognormal_groups(900).assign(z=lambda d: 1 * (d.x > 0.5))
    found = cce("y ~ t * z", data).population({"t": 1}, **FLEXIBLE).tidy().estimate[:-1]
    treated = data[data.t == 1]
    weights = treated.z.map(data.z.value_counts() / treated.z.value_counts())
    assert_allclose(found, sorted_means(treated.y, deciles, weights), rtol=1e-7)


def test_the_gap_is_the_observed_one_and_least_squares_stands_beside_it():
    data = lognormal_groups(900)
    gap = decompose("y ~ x + t", data, "g", 4, **FLEXIBLE)
    first, second = (sorted_means(y, np.linspace(0, 1, 5)) for _, y in data.y.groupby(data.g))
    assert_allclose(part(gap, "gap").estimate[:-1], second - first)
    X = np.column_stack([np.ones(900), data.x, data.t])
    slopes = np.linalg.lstsq(X[data.g == 0], data.y[data.g == 0], rcond=None)[0]
    explained = (X[data.g == 1].mean(axis=0) - X[data.g == 0].mean(axis=0)) @ slopes
    table = gap.summary(brackets="none", digits=8).to_frame().astype(float)
    assert table.Explained["Least squares"] == pytest.approx(explained, abs=1e-7)
    assert abs(table.Explained["Average"] - explained) > 0.01


@pytest.mark.parametrize("order", [("linear", "flexible"), ("flexible", "linear")])
def test_a_comparison_of_the_adjustments_keeps_each_number_in_its_row(order):
    fit = cce("y ~ t + x", shifted_groups(300), 2, backend="projection")
    table = compare({x: fit.population(*ARMS, adjust=x) for x in order}).to_frame()
    assert table.loc["N"].to_numpy().tolist() == [["300", "300"]]
    least_squares, average = (table.xs(row, level=1) for row in ("Least squares", "Average"))
    assert least_squares.linear.item() == ""
    assert least_squares.flexible.item().split()[0] == average.linear.item().split()[0]


def test_one_wild_outcome_stays_in_its_own_fraction():
    data = datasets.load_nhefs()
    wild = data.weight_change.mask(data.index == data.weight_change.idxmax(), 99_999)
    before, after = (
        cce("weight_change ~ quit_smoking + age + sex + weight", rows, 5)
        .population({"quit_smoking": 1}, {"quit_smoking": 0}, **FLEXIBLE)
        .tidy()[:4]
        for rows in (data, data.assign(weight_change=wild))
    )
    assert (np.abs(after.estimate - before.estimate) < 0.25 * before.std_error).all()


@pytest.mark.parametrize("design", ["plain", "clusters", "horizon"])
@pytest.mark.slow
def test_the_sandwich_agrees_with_the_bootstrap(design):
    data, formula, options = lognormal_groups(1200), "y ~ t + x", {}
    if design == "clusters":
        data = data.sort_values("e").assign(site=np.arange(1200) // 8, w=lambda d: 1 + d.g)
        options = {"cluster": "site", "weights": "w"}
    if design == "horizon":
        lost = np.random.default_rng(1).exponential(8, 1200)
        data = data.assign(y=np.minimum(data.y, lost), dead=data.y < lost)
        formula, options = "Surv(y, dead) ~ t + x", {"horizon": 5}
    sandwich, drawn = (
        cce(formula, data, 3, backend="projection", se=se, **options)
        .population(*ARMS, among="g", **FLEXIBLE)
        .tidy()
        for se in (None, "bootstrap")
    )
    assert_allclose(sandwich.std_error, drawn.std_error, rtol=0.2)


@pytest.mark.parametrize("seed", range(8))
def test_fractions_are_in_order_within_the_outcomes_and_add_up(seed):
    rng, n = np.random.default_rng(seed), 80 + 60 * seed
    data = lognormal_groups(n, seed).assign(w=rng.lognormal(size=n))
    data["y"] = [data.y, data.y.round(), np.maximum(data.y - 1, 0), data.y.clip(0.6, 2)][seed % 4]
    fit, scenario = cce("y ~ x + t", data, 20, weights="w", se="none"), {"x": 1.5, "t": 1}
    means = fit.population(scenario, **FLEXIBLE).tidy().estimate.to_numpy()[:-1]
    assert (np.diff([data.y.min(), *means, data.y.max()]) > -1e-9).all()
    coarse = fit.regrid([0, 0.25, 0.5]).population(scenario, **FLEXIBLE).tidy().estimate[:2]
    assert_allclose(coarse, means[:10].reshape(2, 5).mean(axis=1), atol=1e-9)


def test_each_arm_has_its_own_model_unless_it_is_too_small():
    data = shifted_groups(4000).assign(y=lambda d: d.t * d.x + d.e / 2)
    found = cce("y ~ t + x", data, 2).population(*ARMS, by="g", **FLEXIBLE)
    assert_near(found.tidy().tail(2), [0, 1])  # the formula has no interaction
    assert "One model serves" not in text(found)
    few = pd.concat([data[data.t == 0][:500], data[data.t == 1][:20]])
    pooled = cce("y ~ t + x", few, 2).population(*ARMS, **FLEXIBLE)
    assert "One model serves all the arms, since t = 1 has too few rows (20 rows)" in text(pooled)


def test_a_small_arm_leaves_few_degrees_of_freedom():
    data = shifted_groups(2000).assign(t=1 * (np.arange(2000) < 60))
    found = cce("y ~ t + x", data).population(*ARMS, adjust="flexible").tidy()
    x, arm = data.x, data.x[:60]
    effective_rows = 60 / (1 + (x.mean() - arm.mean()) ** 2 / arm.var(ddof=0))  # Kish's
    assert_allclose(found.df[3:7], 2 + effective_rows / 10 / 2)


def test_a_logit_that_separates_or_does_not_converge_is_warned_of(monkeypatch):
    data = shifted_groups(600)
    with pytest.warns(MisfitWarning, match="separate low outcomes from high ones"):
        str(decompose("y ~ x", data.assign(y=np.exp(data.x)), "g", **FLEXIBLE))
    monkeypatch.setattr("cce.projection.first_stage.logits._DECREMENT", -1.0)
    with pytest.warns(MisfitWarning, match="g = 0 did not converge"):
        str(decompose("y ~ x", data, "g", **FLEXIBLE))


def test_poor_overlap_is_still_warned_of():
    data = shifted_groups(600).assign(x=lambda d: d.x + 3 * d.g)
    with pytest.warns(OverlapWarning):
        decompose("y ~ x", data, "g", **FLEXIBLE)


def test_what_it_cannot_serve_is_refused_with_what_to_use():
    data = shifted_groups(300).assign(unit=np.arange(300) // 10, dead=lambda d: d.e < 1)
    with pytest.raises(ValueError, match=r"Use standardized\(\)"):
        cce("y ~ t | unit", data, 2, backend="projection").population(*ARMS, **FLEXIBLE)
    with pytest.raises(ValueError, match="Use adjust='linear'"):
        decompose("y ~ x", data, "g", 2, **FLEXIBLE).tidy("terms")
    with pytest.raises(ValueError, match="Give horizon="):
        cce("Surv(y, dead) ~ t", data, [0, 0.5]).population(*ARMS, **FLEXIBLE)
    with pytest.raises(ValueError, match="'linear' and 'flexible'"):
        decompose("y ~ x", data, "g", adjust="spline")


def test_a_biased_linear_adjustment_gives_both_figures_and_the_cure():
    data = lognormal_groups(6000)
    words = (
        r"In fraction 0-10%, the explained part is (\S+), .* about (\S+)\. Use adjust='flexible'"
    )
    with pytest.warns(MisfitWarning, match=words) as caught:
        own = part(decompose("y ~ x + t", data, "g"), "explained").estimate.iloc[0]
    flexible = part(decompose("y ~ x + t", data, "g", **FLEXIBLE), "explained").estimate.iloc[0]
    figures = pd.Series([str(x.message) for x in caught]).str.extract(words).dropna().astype(float)
    assert_allclose(figures.iloc[0], [own, flexible], rtol=0.1)


@pytest.mark.parametrize("backend", ["exact", "projection"])
def test_a_missing_interaction_is_warned_of_in_its_group(backend):
    data = shifted_groups(3000).assign(y=lambda d: d.x * d.t + d.e)
    with pytest.warns(MisfitWarning, match="adjustment is biased.*the difference where g = "):
        cce("y ~ x + t", data, 4, backend=backend).population(*ARMS, by="g")


def test_a_large_sample_is_checked_on_a_subsample(monkeypatch):
    monkeypatch.setattr("cce.adjustment.discrepancy._ROWS", 4000)
    monkeypatch.setattr("cce.adjustment.discrepancy._THINNED", 3000)
    assert "adjustment is biased" in text(decompose("y ~ x + t", lognormal_groups(8000), "g"))
    assert "adjustment is biased" not in text(decompose("y ~ x + t", shifted_groups(8000), "g"))


@pytest.mark.parametrize("design", ["plain", "clusters", "replicates"])
@pytest.mark.slow
def test_a_right_formula_is_not_warned_of(design):
    """Rows come in identical fives, which only the design can tell."""
    for seed in range(2 if design == "replicates" else 6):
        data, options = shifted_groups(600, seed), {}
        if design != "plain":
            data = data.loc[data.index.repeat(5)].assign(w=1.0, site=lambda d: d.index % 30)
            dropping_one = 1.0 * (data.site.to_numpy()[:, None] != np.arange(30))
            options = {"weights": "w", "replicates": Replicates(dropping_one, "jk1")}
        options = {"cluster": "site"} if design == "clusters" else options
        with warnings.catch_warnings(action="error", category=MisfitWarning):
            str(decompose("y ~ x + t", data, "g", 2, **options))


def test_a_linear_scenario_that_rests_on_an_unseen_curve_says_so():
    """Halving x moves no mean of a term, so the linear adjustment is sure that nothing changes."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=1500), "y": rng.normal(size=1500)})
    fit = cce("y ~ x", data.assign(y=data.y + data.x / 10), 4, backend="projection")
    with pytest.warns(MisfitWarning, match="which these data cannot confirm"):
        fit.population({"x": data.x / 2}, {})
    assert "linear adjustment" not in text(fit.population({"x": data.x + 0.2}, {}))
