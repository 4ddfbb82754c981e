"""Restricted means, against R's survival (reference/restricted_mean.R) and known truths."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cce import (
    CCEWarning,
    FewRowsWarning,
    MisfitWarning,
    NotEstimableWarning,
    cce,
    compare,
    compound_expectation,
    decompose,
    pool,
)
from tests.helpers import assert_same, sorted_means, text, warnings_of

TRIALS = [(name, unit) for name in ("pbc", "colon") for unit in ("years", "months")]
FORMULA = "Surv(time, dead) ~ arm + x"


@pytest.fixture
def real(reference):
    """A trial's rows, its horizon, and R's regressions and curves."""

    def read(name, unit="years"):
        rows = reference("restricted_rows").query("trial == @name")
        time = rows.days / 365.25 if unit == "years" else np.ceil(rows.days / 30.4375)
        means, curves = (reference(f"restricted_{what}") for what in ("mean", "curves"))
        means, curves = (x[(x.trial == name) & (x.unit == unit)] for x in (means, curves))
        return rows.assign(time=time), means.horizon.iloc[0], means, curves

    return read


def true_time(arm, x, level):
    return 4 * (-np.log1p(-level) * np.exp(0.5 * arm - 0.4 * x)) ** 0.75


def simulated(n, seed=0, rate=lambda d: 0.12):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"arm": rng.integers(2, size=n), "x": rng.normal(size=n)})
    true, lost = true_time(data.arm, data.x, rng.random(n)), rng.exponential(size=n) / rate(data)
    design = {"w": rng.uniform(1, 4, n), "k": rng.integers(1, 4, n), "site": np.arange(n) % 25}
    return data.assign(true=true, time=np.minimum(true, lost), dead=true <= lost, **design)


def area_under_the_curve(data, weights, horizon):
    area, survival, last = 0.0, 1.0, 0.0
    for time in np.unique(data.time[data.dead & (data.time < horizon)]):
        area, last = area + survival * (time - last), time
        survival *= (
            1 - weights[data.dead & (data.time == time)].sum() / weights[data.time >= time].sum()
        )
    return area + survival * (horizon - last)


def fractions_of(curve, horizon, grid):
    masses = -np.diff([1, *curve.survival, 0])
    return sorted_means(np.append(curve.time, horizon), grid, masses)


@pytest.mark.parametrize(("name", "unit"), TRIALS)
def test_the_average_is_the_regression_on_rs_pseudo_observations(real, name, unit):
    rows, horizon, means, _ = real(name, unit)
    for (censoring, terms), expected in means.groupby(["censoring", "terms"]):
        options = {"horizon": horizon, "censoring": {"arm": "arm"}.get(censoring)}
        found = cce(f"Surv(time, dead) ~ {terms}", rows, **options).average()
        assert_allclose(found[["estimate", "std_error"]], expected[["estimate", "se"]], rtol=1e-9)


@pytest.mark.parametrize(("name", "unit"), TRIALS)
def test_each_arm_has_the_fractions_of_its_kaplan_meier_curve(real, name, unit):
    rows, horizon, _, curves = real(name, unit)
    grid, options = [0, 0.05, 0.2, 0.33, 0.5, 0.9, 1], {"horizon": horizon, "censoring": "arm"}
    control, treated = (fractions_of(curve, horizon, grid) for _, curve in curves.groupby("arm"))
    expected = [*(treated - control), np.diff(curves.groupby("arm")["mean"].first())[0]]
    fit = cce("Surv(time, dead) ~ arm", rows, grid, **options)
    assert_allclose(fit.coef().Intercept, control)
    assert_allclose([*fit.coef().arm, fit.average().estimate[1]], expected, atol=1e-9)
    for scenario in (fit.population, fit.standardized):
        assert_allclose(scenario({"arm": 1}, {"arm": 0}).tidy().estimate, expected, atol=1e-9)
    gap = decompose("Surv(time, dead) ~ age", rows, "arm", grid, **options).tidy()
    assert_allclose(gap.query("part == 'gap'").estimate, expected, atol=1e-9)
    own = rows[rows.arm == 0]
    alone = compound_expectation(own.time, grid, event=own.dead, horizon=horizon).tidy()[:6]
    assert_allclose(alone.estimate, control)
    assert_allclose(alone.std_error, fit.se().Intercept, rtol=0.01, atol=1e-9)


def test_with_weights_and_clusters_it_is_the_regression_on_derivatives_of_the_area():
    data = simulated(75).assign(time=lambda d: np.ceil(d.time * 2) / 2)
    w, step = data.w.to_numpy(), 1e-5
    slopes = [
        area_under_the_curve(data, w + move, 4) - area_under_the_curve(data, w - move, 4)
        for move in step * np.eye(len(w))
    ]
    pseudo = area_under_the_curve(data, w, 4) + w.sum() * np.array(slopes) / (2 * step)
    X = np.column_stack([np.ones(len(w)), data.arm, data.x])
    bread = np.linalg.inv(X.T * w @ X)
    b = bread @ (X.T * w) @ pseudo
    sums = pd.DataFrame(X * (w * (pseudo - X @ b))[:, None] @ bread).groupby(data.site).sum()
    found = cce(FORMULA, data, 2, horizon=4, weights="w", cluster="site").average()
    assert_allclose(found.estimate, b, rtol=1e-6)
    assert_allclose(found.std_error, np.sqrt((sums**2).sum() * 25 / 24), rtol=1e-6)


def test_with_nothing_censored_it_is_the_projection_of_the_capped_times():
    data = simulated(600).assign(time=lambda d: d.true, dead=True)
    expected = cce(
        "time ~ arm + x", data.assign(time=data.true.clip(upper=5)), backend="projection"
    )
    cut = data.assign(time=data.true.clip(upper=6), dead=data.true < 6)
    for formula, rows in [(FORMULA, data), ("time ~ arm + x", data), (FORMULA, cut)]:
        assert_same(cce(formula, rows, horizon=5), expected)
    alone = compound_expectation(data.true, 4, horizon=5).tidy().estimate[:4]
    assert_allclose(alone, sorted_means(data.true.clip(upper=5), np.linspace(0, 1, 5)))


@pytest.mark.parametrize(
    ("rate", "censoring"), [(lambda d: 0.12, None), (lambda d: 0.03 + 0.25 * d.arm, "arm")]
)
@pytest.mark.slow
def test_the_fractions_are_those_of_the_true_times(rate, censoring):
    fit = cce(FORMULA, simulated(20_000, 1, rate), 5, horizon=5, censoring=censoring)
    everyone, level = simulated(200_000, 2), np.random.default_rng(3).random(200_000)

    def capped(arm, level):
        return np.minimum(true_time(arm, everyone.x, level), 5)

    X = np.column_stack([np.ones(len(level)), everyone.arm, everyone.x])
    means = np.column_stack([capped(everyone.arm, (k + level) / 5) for k in range(5)])
    truth = np.linalg.lstsq(X, means, rcond=None)[0].T
    assert (np.abs(fit.coef() - truth) < 4 * fit.se()).all(axis=None)
    assert fit.se().max(axis=None) < 0.06
    truth = sorted_means(capped(1, level), fit.grid) - sorted_means(capped(0, level), fit.grid)
    found = fit.population({"arm": 1}, {"arm": 0}).tidy()[:5]
    assert (np.abs(found.estimate - truth) <= 3.5 * found.std_error + 1e-9).all()


@pytest.mark.parametrize("n", [400, 6000])
def test_counts_are_repeated_rows_and_the_unit_of_time_does_not_matter(n):
    data, options = simulated(n), {"grid": 4, "censoring": "arm"}
    fit = cce(FORMULA, data, horizon=5, freq_weights="k", **options)
    repeated = data.loc[data.index.repeat(data.k)].sample(frac=1, random_state=0)
    assert_same(fit, cce(FORMULA, repeated, horizon=5, **options))
    days = cce(
        FORMULA, data.assign(time=365 * data.time), horizon=1825, freq_weights="k", **options
    )
    assert_allclose([days.coef(), days.se()], [365 * fit.coef(), 365 * fit.se()], atol=1e-6)


def test_strata_are_a_name_a_list_or_an_array_and_a_missing_one_is_counted():
    data = simulated(400).assign(old=lambda d: d.x > 0)
    fit = cce(FORMULA, data, 3, horizon=3, censoring=["arm", "old"])
    assert_same(
        fit, cce(FORMULA, data, 3, horizon=3, censoring=(2 * data.arm + data.old).to_numpy())
    )
    assert "within arm and old (4 strata)" in str(fit)
    gaps = data.assign(site=data.arm.mask(data.index < 7))
    assert "393 used, 7 dropped" in str(cce(FORMULA, gaps, 3, horizon=3, censoring="site"))


def test_tables_state_the_horizon_and_mark_the_fractions_that_reach_it(real):
    rows = real("pbc")[0]
    fit = cce("Surv(time, dead) ~ arm", rows, 5, horizon=10)
    events, lost = ((rows.time < 10) & (rows.dead == dead) for dead in (1, 0))
    counts = f"{events.sum()} rows had an event, {lost.sum()} censored before it, 32 reached it"
    alone = compound_expectation(rows.time, 5, event=rows.dead, horizon=10)
    gap = decompose("Surv(time, dead) ~ age", rows, "arm", 5, horizon=10)
    for result in (fit, fit.population(), fit.standardized(), alone, gap):
        for printed in (str(result), result.summary().to_markdown()):
            assert (
                counts in printed
                and "at horizon" in printed
                and "standard error of 0" not in printed
            )
    assert "because of horizon=" in str(fit)
    top = fit.tidy()[-2:]
    assert_allclose(top.estimate, [10, 0], atol=1e-12)
    assert top[["conf_low", "conf_high", "p_value"]].isna().all(axis=None)
    shorter = cce(fit.formula, rows, 5, horizon=5)
    printed = str(compare({"ten": fit, "five": shorter}))
    assert "10 (120 rows" in printed and "5 (85 rows" in printed
    assert fit.test_constant("arm").p_value > 0.05
    assert fit.plot() is not None


def test_pooling_needs_one_horizon():
    fits = [cce(FORMULA, simulated(200), 2, horizon=horizon) for horizon in (4, 4, 5)]
    assert_allclose(pool(fits[:2]).coef(), fits[0].coef())
    with pytest.raises(ValueError, match="horizon"):
        pool(fits[1:])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        *(({"horizon": x}, "positive, finite number") for x in (0, -1, np.inf, np.nan, "5", True)),
        ({"censoring": "arm"}, "Give horizon= too"),
        ({"backend": "projection"}, "needs a horizon"),
        ({"horizon": 4, "backend": "exact"}, "projection"),
        ({"horizon": 4, "transform": "log"}, "transform"),
        ({"horizon": 4, "censoring": "x"}, "pd.qcut"),
        ({"horizon": 4, "censoring": "ward"}, "ward"),
        ({"horizon": 4, "censoring": []}, "empty list"),
        ({"horizon": 1e-9}, "Give a longer one"),
    ],
)
def test_bad_arguments_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        cce(FORMULA, simulated(200), **options)


def followed_to(data, ends):
    return data.assign(time=np.minimum(data.time, ends), dead=data.dead & (data.time <= ends))


@pytest.mark.parametrize(
    ("formula", "options", "whose"),
    [
        (FORMULA, {}, "arm = 1"),
        ("Surv(time, dead) ~ x + name", {}, "name = 'b'"),
        ("Surv(time, dead) ~ x:name", {}, "name = 'b'"),
        ("Surv(time, dead) ~ x", {"censoring": "name"}, "name = 'b'"),
    ],
)
def test_a_horizon_past_any_follow_up_is_refused_with_the_longest_possible(formula, options, whose):
    data = simulated(300).assign(name=lambda d: np.where(d.arm, "b", "a"))
    data = followed_to(data, np.where(data.arm, 2.3456789, 6))
    for horizon in (3, 7):
        with pytest.raises(ValueError, match=rf"rows with {whose},.* possible is 2\.34567:"):
            cce(formula, data, horizon=horizon, **options)
    assert cce(formula, data, horizon=2.34567, **options).coef().notna().all(axis=None)
    with pytest.raises(ValueError, match=r"rows with name = 'b',"):
        decompose("Surv(time, dead) ~ x", data, "name", horizon=3)
    with pytest.raises(ValueError, match=r"past the follow-up, .* possible is 6:"):
        compound_expectation(data.time, event=data.dead, horizon=7)


def test_a_level_in_which_everyone_has_had_the_event_sets_no_limit():
    data = simulated(300)
    data = data.assign(
        time=data.time.mask(data.arm == 1, data.true / 100), dead=data.dead | data.arm
    )
    fit = cce("Surv(time, dead) ~ arm", data, 2, horizon=5, censoring="arm")
    assert_allclose(fit.average().estimate.sum(), data.time[data.arm == 1].mean())


def test_few_rows_at_risk_are_warned_of():
    data = simulated(200)
    with pytest.warns(FewRowsWarning, match="at risk at the horizon: 4 rows"):
        cce(FORMULA.replace("arm + ", ""), data, 2, horizon=data.time.nlargest(4).min())
    assert not warnings_of(CCEWarning, lambda: str(cce(FORMULA, data, 2, horizon=4)))


@pytest.mark.parametrize(
    ("rate", "name", "cure"),
    [
        (lambda d: 0.05 + 0.2 * d.arm, "arm", "'arm'"),
        (lambda d: 0.1 * np.exp(0.6 * d.x), "x", "pd.qcut(data['x'], 5)"),
    ],
)
def test_censoring_that_depends_on_a_term_is_named_with_its_cure(rate, name, cure):
    data = simulated(1000, 0, rate)
    with pytest.warns(MisfitWarning, match=f"Censoring depends on '{name}',"):
        fit = cce(FORMULA, data, horizon=4)
    assert f"Pass censoring={cure}." in text(fit)
    assert "depends" not in str(cce(FORMULA, data, horizon=4, censoring=eval(cure)))


@pytest.mark.slow
def test_independent_censoring_is_seldom_warned_of():
    fits = (lambda s=seed: cce(FORMULA, simulated(150, s), 1, horizon=3) for seed in range(60))
    messages = [" ".join(warnings_of(CCEWarning, fit)) for fit in fits]
    assert sum("Censoring depends" in message for message in messages) <= 3


@pytest.mark.parametrize("seed", range(4))
def test_any_grid_adds_up_and_everyone_is_in_order_within_the_horizon(seed):
    data = simulated(250, seed).assign(time=lambda d: d.time.round(seed) + 0.5)
    fit = cce(FORMULA, data, horizon=4, weights="w", censoring=[None, "arm"][seed % 2])
    assert_allclose(fit.coef().mean(), fit.regrid(1).coef().iloc[0])
    means = fit.population({"arm": 1}).tidy().estimate[:-1]
    assert all(a <= b + 1e-9 for a, b in pairwise([*means, 4]))


def test_the_censored_default_names_an_arm_whose_follow_up_is_too_short():
    data = simulated(600)
    data = followed_to(data, np.where(data.arm, 25, 1))
    with pytest.warns(NotEstimableWarning, match="arm = 0 were followed only to 1. From"):
        cce(FORMULA, data, se="none")
    assert "followed" not in str(cce(FORMULA, data, [0, 0.05], se="none"))


def test_the_censored_default_notes_times_that_were_cut_by_hand(real):
    rows = real("colon")[0]
    cut = rows.assign(time=rows.time.clip(upper=5), dead=(rows.dead == 1) | (rows.time >= 5))
    for data in (cut, followed_to(rows.astype({"dead": bool}), 5)):
        assert "horizon=" in str(cce("Surv(time, dead) ~ arm + age", data, 4, se="none"))
    assert "as if cut" not in str(cce("Surv(time, dead) ~ arm + age", rows, 4, se="none"))


def test_a_level_with_no_events_is_named():
    data = simulated(300).assign(ward=lambda d: np.where(d.site < 3, "c", "a"))
    data = data.assign(dead=data.dead & (data.ward != "c"))
    with pytest.raises(ValueError, match="No row with ward = 'c' had an event"):
        cce("Surv(time, dead) ~ x + ward", data)
