"""Ratios by fraction, from family=; and offsets."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from cce import NotEstimableWarning, Replicates, SolverError, cce, compare, decompose, pool
from tests.helpers import assert_near, assert_same, sorted_means, text
from tests.simulations import ARMS, lognormal_deciles_and_mean, lognormal_groups, shifted_groups

FAMILIES = ["poisson", "gamma"]
GRID = [0, 0.5, 0.9, 1]


def visits(n=1500, seed=0):
    """Counts over unequal times, about a third of them zero."""
    rng, data = np.random.default_rng([1, seed]), shifted_groups(n, seed)
    years = rng.uniform(0.5, 3, n)
    mean = years * np.exp(0.3 * data.x - 0.4 * data.t + data.e / 2)
    return data.assign(years=years, y=rng.poisson(mean))


def as_in_r(case, support, reference):
    costs = support.query("cost > 0").assign(ward=lambda d: np.arange(len(d)) % 50)
    schools = reference("glm_schools")
    kept = np.arange(1, 201)[:, None] % 10 != np.arange(10)
    replicates = Replicates(kept * schools[["pw"]].to_numpy(), "jk1")
    return {
        "costs": ("cost ~ age + comorbidities + sex", costs, {}),
        "clustered costs": ("cost ~ age + comorbidities + sex", costs, {"cluster": "ward"}),
        "claims": ("claims ~ district + age + offset(log(holders))", reference("glm_claims"), {}),
        "schools": (
            "enroll ~ ell + meals",
            schools,
            {"weights": "pw", "strata": "stype", "cluster": "dnum"},
        ),
        "replicates": (
            "enroll ~ ell + meals",
            schools,
            {"weights": "pw", "replicates": replicates},
        ),
    }[case]


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("case", ["costs", "clustered costs", "claims", "schools", "replicates"])
def test_the_average_is_rs_glm(case, family, support, reference):
    formula, data, options = as_in_r(case, support, reference)
    expected = reference("glm").set_index("case").loc[f"{case} {family}"]
    fit = cce(formula, data, 2, family=family, **options)
    assert_allclose(fit.average()[["estimate", "std_error"]], expected, rtol=1e-8, atol=1e-10)
    assert_allclose(
        fit.regrid(1).tidy()[["estimate", "std_error"]], expected, rtol=1e-8, atol=1e-10
    )


@pytest.mark.parametrize("backend", ["exact", "projection"])
def test_an_offset_without_a_family_is_lms(backend, support, reference):
    formula, data, _ = as_in_r("claims", support, reference)
    fit = cce(formula, data, 2, backend=backend, se="asymptotic")
    by_hand = cce(
        "claims - log(holders) ~ district + age", data, 2, backend=backend, se="asymptotic"
    )
    assert_same(fit, by_hand)
    ours, theirs = (x.predictions(data[:3], average=True) for x in (fit, by_hand))
    assert_allclose(ours.estimate, theirs.estimate + np.log(data.holders[:3]).to_numpy().repeat(3))
    assert_allclose(ours.std_error, theirs.std_error)
    assert "claims - log(holders)" in text(fit)
    if backend == "projection":
        expected = reference("glm").query("case == 'claims gaussian'")
        assert_allclose(fit.average()[["estimate", "std_error"]], expected[["estimate", "se"]])


@pytest.mark.parametrize("family", FAMILIES)
def test_one_indicator_gives_the_ratios_of_the_groups_own_fractions(family):
    data = lognormal_groups(600)
    first, second = (np.append(sorted_means(y, GRID), y.mean()) for _, y in data.y.groupby(data.t))
    fit = cce("y ~ t", data, GRID, family=family)
    both = pd.concat([fit.tidy(exponentiate=True), fit.average(exponentiate=True)])
    assert_allclose(both.estimate, np.column_stack([first, second / first]).ravel())
    assert_allclose(np.exp(fit.confint()), fit.confint(exponentiate=True))
    assert_allclose(fit.predictions({"t": 1}, average=True).estimate, second)
    differences = cce("y ~ t", data, GRID, backend="projection").comparisons(*ARMS, average=True)
    for found in (fit.comparisons(*ARMS, average=True), fit.standardized(*ARMS).tidy()):
        assert_allclose(found.estimate, second - first)
        assert found.std_error.iloc[-1] == pytest.approx(differences.std_error.iloc[-1])
    ratios = fit.standardized(*ARMS).tidy("ratios")[["estimate", "std_error"]]
    assert_allclose(ratios, both.query("term == 't'")[["estimate", "std_error"]])
    parts = (second - first)[:-1] * np.diff(GRID)
    assert_allclose(fit.contributions(kind="signed").estimate.t, 100 * parts / parts.sum())


@pytest.mark.parametrize("family", FAMILIES)
def test_a_lognormal_outcome_with_an_offset_has_its_true_ratios(family):
    data = shifted_groups(6000).assign(years=lambda d: np.exp(np.sin(5 * d.x) + d.g / 2))
    data["y"] = data.years * np.exp(0.3 * data.x + (0.4 + 0.3 * data.t) * data.e)
    fit = cce("y ~ x + t + offset(log(years))", data, family=family)
    low, high = (np.log(lognormal_deciles_and_mean(0, sigma)[:-1]) for sigma in (0.4, 0.7))
    assert_near(fit.tidy(), np.column_stack([low, np.full(10, 0.3), high - low]).ravel())
    assert fit.test_constant("x").p_value > 0.001 > fit.test_constant("t").p_value
    assert "pure change of scale" in str(fit.test_constant("t"))


@pytest.mark.usefixtures("no_link_floor")
def test_the_gamma_sandwich_is_that_of_the_stacked_equations():
    """The formula is wrong, so that the estimated weights matter. Its slopes are numerical."""
    data = lognormal_groups(500).assign(y=lambda d: d.y + d.x**2)
    fit, X = cce("y ~ x", data, [0, 0.5], family="gamma"), np.column_stack([np.ones(500), data.x])
    q = fit._analysis.model.quantiles_at(np.array([0, 0.5]))(slice(None), None)[1]
    z, y = q - 2 * np.maximum(q - data.y.to_numpy(), 0), data.y.to_numpy()

    def scores(b):
        mean, own = np.exp(X @ b[:2]), np.exp(X @ b[2:])
        return np.hstack([X * (y / mean - 1)[:, None], X * ((z - own) / mean)[:, None]])

    b = optimize.root(lambda b: scores(b).sum(axis=0), np.zeros(4), tol=1e-12).x
    bread = np.linalg.inv(optimize.approx_fprime(b, lambda b: scores(b).sum(axis=0), 1e-7))
    errors = np.sqrt(np.diag(bread @ scores(b).T @ scores(b) @ bread.T) * 500 / 499)
    assert_allclose(fit.tidy()[["estimate", "std_error"]].T, [b[2:], errors[2:]], rtol=1e-5)


@pytest.fixture
def no_link_floor(monkeypatch):
    monkeypatch.setattr("cce.projection.link_model.variance_floor", lambda *_: [])


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.slow
def test_each_result_has_the_same_errors_by_the_bootstrap(family):
    data, at = visits(), {"x": 1, "t": [0, 1], "years": 2}
    fits = [
        cce("y ~ x + t + offset(log(years))", data, [0, 0.7, 1], family=family, se=se)
        for se in (None, "bootstrap")
    ]
    for result in [
        lambda fit: pd.concat([fit.tidy(), fit.average()]),
        lambda fit: fit.predictions(at, average=True),
        lambda fit: fit.standardized({"t": 1}).tidy(),
        lambda fit: fit.standardized(*ARMS, among="g").tidy("ratios"),
        lambda fit: fit.contributions().tidy(),
    ]:
        sandwich, drawn = map(result, fits)
        assert_allclose(sandwich.estimate, drawn.estimate)
        assert_allclose(sandwich.std_error, drawn.std_error, rtol=0.2)
        assert ((drawn.conf_low < drawn.estimate) & (drawn.estimate < drawn.conf_high)).all()


def test_a_small_group_gets_the_floor_in_its_top_fraction_alone(request):
    data = lognormal_groups(1000)
    data["few"] = 1 * (data.index.isin(data[data.e < 1].index[:40]))  # none of them is extreme
    floored = cce("y ~ x + few", data, family="gamma")
    request.getfixturevalue("no_link_floor")
    plain = cce("y ~ x + few", data, family="gamma")
    assert (
        "few effective rows" in text(floored)
        and floored.se().few.iloc[-1] > 2 * plain.se().few.iloc[-1]
    )
    assert_allclose(floored.average().std_error, plain.average().std_error)


def test_predictions_and_scenarios_follow_the_offset():
    data = visits()
    fit = cce("y ~ x + t + offset(log(years))", data, [0, 0.7, 1], family="poisson")
    one, two = fit.predict({"x": 0, "t": 0, "years": [1, 2]}).to_numpy()
    assert_allclose([one, two / 2], [np.exp(fit.coef().Intercept)] * 2)
    as_observed = fit.standardized().tidy().estimate
    assert as_observed.iloc[-1] == pytest.approx(data.y.mean())  # as in any Poisson regression
    assert_allclose(as_observed[:-1], fit.predict(data).mean())
    assert_allclose(
        fit.standardized({"years": lambda d: 2 * d.years}, {}).tidy("ratios").estimate, 2
    )
    plain = cce("y ~ x + t + log(years)", data, [0, 0.7, 1]).population(*ARMS, adjust="flexible")
    assert_allclose(fit.population(*ARMS).tidy().estimate, plain.tidy().estimate)
    last = fit.population(*ARMS).to_frame().Difference["GLM"]
    assert last == fit.standardized(*ARMS).to_frame().Difference["Average"]


@pytest.mark.parametrize("family", FAMILIES)
def test_units_move_only_the_intercept_and_counts_are_repeated_rows(family):
    data, formula = visits(400).assign(k=lambda d: 1 + d.g), "y ~ x + t + offset(log(years))"
    fit = cce(formula, data, [0, 0.8, 1], family=family, freq_weights="k")
    assert_same(fit, cce(formula, data.loc[data.index.repeat(data.k)], [0, 0.8, 1], family=family))
    other = data.assign(y=data.y * 1e12, years=data.years * 1e-9)
    other = cce(formula, other, [0, 0.8, 1], family=family, freq_weights="k")
    assert_allclose(other.coef() - [np.log(1e21), 0, 0], fit.coef(), atol=1e-6)
    assert_allclose(other.se(), fit.se(), rtol=1e-5)


def test_a_horizon_gives_ratios_of_restricted_means():
    data = lognormal_groups(600).assign(dead=lambda d: d.index % 5 > 0)
    ratios = cce("Surv(y, dead) ~ t", data, 2, horizon=2).standardized(*ARMS).tidy("ratios")
    for family in FAMILIES:
        fit = cce("Surv(y, dead) ~ t", data, 2, horizon=2, family=family)
        found = pd.concat([fit.tidy(exponentiate=True), fit.average(exponentiate=True)])
        assert_allclose(found.query("term == 't'").estimate, ratios.estimate)


def test_tables_and_plots_show_ratios_unless_told_not_to():
    data = lognormal_groups(400)
    fit = cce("y ~ t + x", data, 2, family="Gamma")
    pooled = pool([fit, cce("y ~ t + x", data.assign(x=data.x.round(1)), 2, family="gamma")])
    options = {"brackets": "none", "digits": 8}
    for each in (fit, pooled):
        assert_allclose(each.summary(**options).to_frame()[:2].astype(float), np.exp(each.coef()))
        logs = each.summary(exponentiate=False, **options).to_frame()[:2].astype(float)
        assert_allclose(logs, each.coef(), atol=1e-8)
    assert "Ratio of mean y" in fit.to_latex() and "gamma GLM" in fit.to_markdown()
    both = compare([fit, pooled], "t")
    assert_allclose(both.tidy().estimate[:2], fit.coef().t)
    assert_allclose(
        both.summary(**options).to_frame().iloc[:2, 0].astype(float), np.exp(fit.coef().t)
    )
    for ax in (fit.plot("t"), both.plot()):
        assert ax.get_yscale() == "log" and any(list(x.get_ydata()) == [1, 1] for x in ax.lines)
        assert np.isclose(ax.get_yticks(), 1).any()
    assert fit.plot("t", scale="linear").get_yscale() == "linear"
    assert fit.plot("t", exponentiate=False).get_yscale() == "linear"
    assert_same(cce("y ~ t", data, 2, family="gaussian"), cce("y ~ t", data, 2))


@pytest.mark.parametrize("family", FAMILIES)
def test_a_fraction_on_the_zeros_is_withheld_and_the_grid_that_is_advised_works(family):
    data = lognormal_groups(800).assign(y=lambda d: d.y * (d.index % 10 > 3))
    fit = cce("y ~ t + x", data, 4, family=family)
    assert fit.coef().isna().all(axis=1).tolist() == [True, False, False, False]
    assert "no ratio in 0-25%" in text(fit) and "grid=[0, 0.5, 0.75, 1]" in text(fit)
    assert fit.regrid([0, 0.5, 0.75, 1]).tidy().std_error.notna().all()
    assert fit.test_constant("x").df == 2 and fit.confint(simultaneous=True)[3:].notna().all(
        axis=None
    )
    assert fit.standardized(*ARMS).tidy().std_error.notna().tolist() == [False, *[True] * 4]


def test_a_fraction_that_is_zero_in_one_group_is_named():
    data = lognormal_groups(800).assign(t=lambda d: 1 * (d.index < 200))
    data["y"] *= (data.t == 0) | (data.index % 5 > 1)
    with pytest.warns(NotEstimableWarning, match="no ratio in 0-25%, where the fit does not conv"):
        fit = cce("y ~ t", data, 4, family="poisson")
    assert fit.coef().t.isna().tolist() == [True, False, False, False]


@pytest.mark.parametrize("family", FAMILIES)
def test_rows_that_are_all_zero_are_named(family):
    data = lognormal_groups(400).assign(ward=lambda d: np.array(list("abc"))[d.index % 3])
    with pytest.raises(ValueError, match="zero in every row with ward = 'c'"):
        cce("y ~ ward", data.assign(y=data.y * (data.ward != "c")), family=family)
    with pytest.raises(SolverError, match="did not converge: the coefficients of 't:g'"):
        cce("y ~ t * g", data.assign(y=data.y * (data.t * data.g == 0)), family=family)


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y - 1 ~ x", {}, "is negative in"),
        ("y ~ x + offset(log(t))", {}, r"'log\(t\)' is not finite"),
        ("y ~ x + offset(C(t))", {}, "one numeric column"),
        ("y ~ x * offset(e)", {}, "stands alone"),
        ("y ~ x | g", {}, r"among the terms, as in '\+ C\(g\)'"),
        ("y ~ x", {"transform": "log"}, "leave out transform="),
        ("y ~ x", {"backend": "trapezoid"}, "Leave backend= out"),
        ("y ~ x", {"backend": "exact"}, "Leave backend= out"),
        ("y ~ x", {"family": "binomial"}, "'poisson' and 'gamma'"),
        ("Surv(y, t) ~ x", {}, "Give horizon="),
        ("y ~ x + offset(e)", {"family": "gaussian", "transform": "log"}, "family='poisson'"),
    ],
)
def test_what_is_not_offered_is_refused_with_what_to_type(formula, options, words):
    with pytest.raises(ValueError, match=words):
        cce(formula, lognormal_groups(200), 2, **{"family": "gamma"} | options)


def test_results_that_have_no_meaning_are_refused():
    data = lognormal_groups(200)
    fit, plain = cce("y ~ t", data, 2, family="gamma"), cce("y ~ t + offset(x)", data, 2)
    for call, words in [
        (fit.components, "Ratios do not add"),
        (lambda: fit.population(*ARMS, adjust="linear"), "always flexible"),
        (lambda: fit.wald("t[Average] = 0"), r"average\(\)"),
        (lambda: plain.tidy(exponentiate=True), "family='gamma'"),
        (lambda: plain.standardized(*ARMS), "write the outcome as 'y - x'"),
        (lambda: decompose("y ~ e + offset(x)", data, "t"), "ordinary term"),
        (lambda: pool([fit, cce("y ~ t", data, 2, family="poisson")]), "family"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()


def test_a_function_of_the_users_that_is_named_offset_keeps_its_meaning():
    fit = cce("y ~ offset(x)", lognormal_groups(200), 2, context={"offset": lambda x: x - 1})
    assert list(fit.coef()) == ["Intercept", "offset(x)"]
