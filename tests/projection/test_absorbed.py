"""Fixed effects on the projection, against pyfixest (reference/feols.py), dummies and the truth."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from cce import CCEWarning, FewRowsWarning, SolverError, cce, compare, pool
from cce.samples import within
from tests.helpers import assert_same, fit_projection, text
from tests.simulations import normal_means

TWO_WAY = "y ~ x + d | unit + year"


def simulated(units=60, years=12, seed=0):
    rng = np.random.default_rng(seed)
    unit, year = np.divmod(np.arange(units * years), years)
    level, start = rng.normal(size=units)[unit], rng.integers(2 * years, size=units)[unit]
    x, d = stats.norm.cdf(level / 2 + rng.normal(size=len(unit))), 1.0 * (year >= start)
    y = level + np.sin(year) + x + d / 2 + (1 + x) * rng.normal(size=len(unit))
    others = {"w": rng.uniform(1, 5, len(unit)), "ward": rng.integers(6, size=len(unit))}
    return pd.DataFrame({"y": y, "x": x, "d": d, "unit": unit, "year": year, **others})


def by_dummies(data, sets, outcome="y"):
    """The slopes of x and d, their errors clustered by unit, and the fitted values."""
    dummies = [pd.get_dummies(data.groupby(each.split("^")).ngroup()) for each in sets]
    X, w = np.column_stack([data.x, data.d, *dummies]).astype(float), data.w.to_numpy()
    influences = np.linalg.pinv(X * w[:, None] ** 0.5, 1e-10) * w**0.5
    fitted = X @ influences @ data[outcome]
    sums = (influences[:2] * (data[outcome] - fitted).to_numpy()) @ pd.get_dummies(
        data.unit
    ).astype(float)
    se = np.sqrt((sums**2).sum(axis=1) * sums.shape[1] / (sums.shape[1] - 1))
    return influences[:2] @ data[outcome], se, fitted


def test_the_average_and_its_error_are_those_of_feols(reference):
    rows, models = reference("feols_rows").astype({"unit": str}), reference("feols")
    for (panel, effects, cluster, weighted), expected in models.groupby(list(models.columns[:4])):
        design = {"weights": "w" if weighted else None}
        design["cluster"] = None if effects.startswith(cluster) else cluster
        fit = fit_projection(f"y ~ x + z | {effects}", rows[rows.panel == panel], 4, **design)
        found = fit.average()[1:]
        assert_allclose(found[["estimate", "std_error"]], expected[["estimate", "se"]], rtol=1e-8)
        assert_allclose(fit.coef().mean()[1:], expected.estimate, rtol=1e-8)
        assert fit.nobs == expected.n.iloc[0]


@pytest.mark.parametrize(
    "sets",
    [
        ["unit"],
        ["unit", "year", "ward"],
        ["unit", "region"],  # nested
        ["unit", "region^year"],  # no row links two regions
        ["unit", "firm"],  # a long chain
    ],
)
@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_any_sets_give_least_squares_on_dummies(sets, seed):
    data = simulated(seed=seed).sample(frac=0.8, random_state=seed)
    data = data.assign(region=data.unit // 20, firm=data.unit + data.year % 2)
    fit = fit_projection(f"y ~ x + d | {' + '.join(sets)}", data, 3, weights="w")
    slopes, se, fitted = by_dummies(data, sets)
    assert_allclose(fit.average()[1:][["estimate", "std_error"]].T, [slopes, se], rtol=1e-8)
    assert_allclose(fit.coef().mean(), fit.average().estimate)
    effects, found = fit.effects().effect, fit.predict(data).mean(axis=1)
    for name in sets:
        labels = (
            data[name] if "^" not in name else data.region.astype(str) + "^" + data.year.astype(str)
        )
        found += (effects[name] if len(sets) > 1 else effects).loc[labels].to_numpy()
    assert_allclose(found, fitted, atol=1e-8)


def test_effects_that_cannot_be_told_apart_are_warned_of():
    data = simulated().assign(region=lambda d: d.unit // 20)
    for sets in ("unit + region", "unit + region^year"):
        with pytest.warns(CCEWarning, match="only sums of their effects"):
            fit_projection(f"y ~ x | {sets}", data, 1).effects()


def test_with_one_set_the_average_unit_is_the_defaults():
    data = simulated().sample(frac=0.7, random_state=0)
    fit = fit_projection("y ~ x | unit", data, 2)
    rest = (data.y - data.x * fit.average().estimate[1]).groupby(data.unit).mean()
    assert_allclose(fit.average().estimate[0], rest.mean())
    pd.testing.assert_frame_equal(fit.effects(), cce("y ~ x | unit", data, 1).effects())


@pytest.mark.parametrize("apart", [0, 100])
@pytest.mark.slow
def test_the_fractions_are_not_attenuated_towards_the_average(apart):
    data = simulated(6000, 6).assign(y=lambda d: d.y + apart * np.cos(d.unit))
    fit = fit_projection(TWO_WAY, data, 5)
    truth = 1 + normal_means(fit.grid)
    assert (np.abs(fit.coef().x - truth) < 3 * fit.se().x).all() and fit.se().x.max() < 0.2
    assert np.ptp(fit.coef().x) == pytest.approx(np.ptp(truth), rel=0.06)


@pytest.mark.parametrize("units", [2, 3, 8])
def test_a_few_long_units_do_not_give_a_rows_outcome_away(units):
    data = simulated(units, 6000 // units).assign(y=lambda d: d.y - np.sin(d.year) - d.d / 2)
    fit = fit_projection("y ~ x | unit", data, 5, cluster=np.arange(6000))
    truth = 1 + normal_means(fit.grid)
    assert (np.abs(fit.coef().x - truth) < 3 * fit.se().x).all() and fit.se().x.max() < 0.2


@pytest.mark.parametrize("is_tied", [False, True])
@pytest.mark.slow
def test_the_order_of_many_rows_and_their_units_change_nothing(is_tied):
    data = simulated(700, 10).assign(y=lambda d: d.y.round().clip(lower=0) if is_tied else d.y)
    formula = "y ~ d | unit + year"
    fit = fit_projection(formula, data, 3)
    assert_same(fit, fit_projection(formula, data.sample(frac=1, random_state=0), 3))
    assert_allclose(fit_projection(formula, data.assign(y=60 * data.y), 3).coef(), 60 * fit.coef())


@pytest.mark.slow
def test_the_bootstrap_agrees_with_the_sandwich():
    data = simulated(80)
    analytic, drawn = (
        fit_projection(TWO_WAY, data, 3, se=se, draws=150, n_jobs=1) for se in (None, "bootstrap")
    )
    assert_allclose(drawn.se(), analytic.se(), rtol=0.2)


def test_a_horizon_absorbs_them_from_the_pseudo_observations():
    data = simulated(30).assign(time=lambda d: np.exp(d.y / 3), dead=lambda d: d.ward > 0, w=1.0)
    data.loc[data.year == data.unit % 12, "time"] = 4.0  # so that dummies have the follow-up
    fit = fit_projection("Surv(time, dead) ~ x + d | unit + year", data, 3, horizon=3)
    dummies = fit_projection(
        "Surv(time, dead) ~ x + d + C(unit) + C(year)", data, 1, horizon=3, cluster="unit"
    )
    numbers = ["estimate", "std_error"]
    assert_allclose(fit.average()[numbers][1:], dummies.average()[numbers][1:3])
    assert "Horizon: 3" in text(fit)


def test_singletons_are_dropped_repeatedly_and_counted():
    data = simulated(20)
    # The last is alone in its year. Without it, so is the one before in its unit, and so on.
    chain = data[:4].assign(unit=[0, 50, 50, 51], year=[40, 40, 41, 42])
    fit = fit_projection(TWO_WAY, pd.concat([data, chain]), 2)
    assert "240 used, 4 dropped (4 alone in a level of a fixed effect)" in text(fit)
    assert_same(fit, fit_projection(TWO_WAY, data, 2))
    assert fit_projection("y ~ x | unit", data[data.year < 2], 1).nobs == 40
    assert (
        fit_projection(
            "y ~ x | unit + ward^year", data.assign(ward=data.ward.where(data.unit > 0) * 0), 1
        ).nobs
        == 228
    )


def test_absorbed_terms_are_named():
    data = simulated().assign(age=lambda d: d.unit / 7 + d.year, early=lambda d: d.unit % 2)
    with pytest.raises(ValueError, match="'age' varies only by 'unit \\+ year'"):
        fit_projection("y ~ x + age | unit + year", data.sample(frac=0.8, random_state=0))
    fit = fit_projection("y ~ early:C(year) | unit + year", data, 2)
    assert "C(year) = 0" in text(fit) and fit.coef().shape == (2, 12)


def test_a_solver_that_does_not_converge_says_so(monkeypatch):
    monkeypatch.setattr(within, "_MOST_STEPS", 3)
    with pytest.raises(SolverError, match="did not converge"):
        fit_projection(
            "y ~ x | unit + firm", simulated().assign(firm=lambda d: d.unit + d.year % 2)
        )


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        (TWO_WAY, {"backend": "exact"}, 'need backend="projection"'),
        (TWO_WAY, {"freq_weights": "unit"}, "Repeat the rows"),
        ("y ~ x | unit | d ~ w", {}, "instruments are not"),
        ("y ~ x | unit * year", {}, "must be followed by columns"),
        ("y ~ x | unit^year", {}, "No rows are left"),
        ("y ~ x | unit + yaer", {}, "year"),
        ("y ~ x - 1 | unit + year", {}, "Leave out '- 1'"),
        ("Surv(w, d) ~ x | unit", {}, "needs a horizon"),
    ],
)
def test_what_has_no_meaning_is_refused(formula, options, words):
    with pytest.raises((ValueError, KeyError), match=words):
        cce(formula, simulated(), **{"backend": "projection"} | options)


def test_scenarios_in_groups_differ_by_the_coefficients():
    data = simulated().assign(early=lambda d: d.unit % 2)
    fit = fit_projection("y ~ x + d + d:early | unit + year", data, 2)
    found = fit.standardized({"d": 1}, {"d": 0}, by="early").tidy()
    first = found[found.group == 0][:2]
    assert_allclose(first[["estimate", "std_error"]].T, [fit.coef().d, fit.se().d])


@pytest.mark.parametrize(
    ("backend", "sets"), [("exact", "unit"), ("projection", "unit"), ("projection", "unit + year")]
)
@pytest.mark.slow
def test_a_group_has_its_own_units_effects(backend, sets):
    data = simulated().assign(g=lambda d: d.unit % 2).assign(y=lambda d: d.y + 5 * d.g)
    fit = cce(f"y ~ x + d | {sets}", data, 2, backend=backend, draws=60)
    found, units = fit.standardized(by="g"), data.groupby(["g", "unit"]).y.mean().groupby("g")
    averages = found.tidy()[-2:]
    assert_allclose(averages.estimate, units.mean(), atol=0.03 if backend == "exact" else 1e-9)
    assert_allclose(averages.std_error, units.sem(), rtol=0.25 if backend == "exact" else 0.02)
    assert found.test_groups().p_value < 0.001
    sides = fit.standardized({"d": 1}, {}, among=data.g == 1).summary(brackets="none").to_frame()
    assert_allclose(float(sides["as observed"].iloc[-1]), units.mean()[1], atol=0.03)
    assert f"Fraction of {fit._analysis.sample.formed_among} (%)" == fit.plot("x").get_xlabel()
    assert "people" not in fit.plot("x").get_xlabel() + str(found)


def test_a_groups_fractions_have_its_own_spread_and_the_bootstrap_agrees():
    rng, unit, year = np.random.default_rng(0), *np.indices((100, 30)).reshape(2, -1)
    data = pd.DataFrame({"unit": unit, "year": year, "x": rng.normal(size=3000), "g": unit % 2})
    data["y"] = data.x + rng.normal(size=100)[unit] / 9 + (1 + 2 * data.g) * rng.normal(size=3000)
    fit, drawn = (fit_projection("y ~ x | unit", data, 2, se=se) for se in (None, "bootstrap"))
    spread = np.diff(fit.standardized(by="g").tidy().estimate[:4].to_numpy().reshape(2, 2), axis=0)
    assert_allclose(spread[0], np.array([1, 3]) * (8 / np.pi) ** 0.5, rtol=0.05)
    for by in ("g", data.x > 0):
        errors = [each.standardized(by=by).tidy().std_error for each in (fit, drawn)]
        assert_allclose(*errors, rtol=0.2)


def test_exports_have_a_line_for_each_set():
    data = simulated()
    formulas = {"None": "y ~ x + d", "Unit": "y ~ x + d | unit", "Both": TWO_WAY}
    fits = {name: fit_projection(formula, data, 2) for name, formula in formulas.items()}
    table = compare(fits, "d").summary()
    lines = text(table.to_markdown().replace("|", " "))
    assert "unit fixed effects no yes yes year fixed effects no no yes N 720" in lines
    assert "& no & no & yes" in table.to_latex()
    assert "year fixed effects: yes" in fits["Both"].summary(layout="terms").to_markdown()
    assert "Fixed effects for year (12 levels)" in fits["Both"].summary().to_markdown()
    with pytest.raises(ValueError, match="fixed effects"):
        pool([fits["Unit"], fits["Both"]])


def test_short_units_are_warned_of():
    with pytest.warns(FewRowsWarning, match="With 5.0 rows to each unit"):
        fit_projection(TWO_WAY, simulated(60, 5), 2)


@pytest.mark.parametrize("backend", ["exact", "projection"])
def test_dummies_for_short_units_get_a_note_that_shows_the_bar(backend):
    with pytest.warns(FewRowsWarning, match=r"only 6 rows to a level.*'\| unit'"):
        cce("y ~ x + C(unit)", simulated(25, 6), 2, backend=backend, se="none")
    long = cce("y ~ x + C(unit)", simulated(20, 40), 2, backend=backend, se="none")
    assert "rows to a level" not in text(long)


def test_a_survey_a_subset_and_imputations_agree_with_dummies():
    data = simulated(48).assign(site=lambda d: d.unit // 2, region=lambda d: d.unit // 12)
    design = {"weights": "w", "cluster": "site", "strata": "region", "subset": data.unit % 9 > 1}
    versions = [data, data.assign(y=data.y + np.cos(np.arange(len(data))))]
    found, expected = (
        pool(fit_projection(formula, rows, grid, **design) for rows in versions).average()[1:3]
        for formula, grid in [(TWO_WAY, 3), ("y ~ x + d + C(unit) + C(year)", 1)]
    )
    assert_allclose(found[["estimate", "std_error"]], expected[["estimate", "std_error"]])
