"""Strata, subsets and replicate weights, against R's survey package."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from cce import (
    FailedDrawsWarning,
    FewDrawsWarning,
    MassPointWarning,
    Replicates,
    SparseTermWarning,
    SuspectValuesWarning,
    cce,
    compound_expectation,
)
from tests.helpers import assert_same, design_of, text

DESIGNS = {
    "strata cluster": {"strata": "stratum", "cluster": "psu", "weights": "w"},
    "strata": {"strata": "stratum", "weights": "w"},
    "cluster": {"cluster": "id", "weights": "w"},
    "rows": {"weights": "w"},
}
FULL = DESIGNS["strata cluster"]


@pytest.fixture
def survey(reference):
    return reference("survey_rows")


@pytest.mark.parametrize("rows", ["all", "subset", "holed"])
@pytest.mark.parametrize("design", DESIGNS)
def test_group_means_have_svyglms_standard_errors(survey, reference, design, rows):
    expected = reference("survey").query("design == @design and rows == @rows")
    # Without strata or a subset, rows with missing values leave the design.
    everyone = np.ones(len(survey), bool) if rows == "holed" and "strata" not in design else None
    formula = "holed ~ g" if rows == "holed" else "y ~ g"
    subset = "domain" if rows == "subset" else everyone
    for grid in (1, 4):
        found = cce(formula, survey, grid, subset=subset, **DESIGNS[design]).average()
        assert_allclose(found[["estimate", "std_error"]], expected[["estimate", "se"]], rtol=1e-8)


@pytest.mark.parametrize("subset", [None, "domain"])
@pytest.mark.parametrize("design", ["strata cluster", "strata"])
def test_draws_give_a_total_its_design_variance(survey, design, subset):
    sample = design_of("y ~ 1", survey, subset=subset, **DESIGNS[design]).sample
    reweighting, rng = sample.reweighting(), np.random.default_rng(0)
    weights = np.array([reweighting.draw(i, rng) for i in range(8000)])
    values = sample.y - np.average(sample.y, weights=sample.weights)
    drawn = np.var(weights @ values / sample.size) * sample.sampling.inflation
    expected = cce("y ~ 1", survey, 1, subset=subset, **DESIGNS[design]).se().iloc[0, 0] ** 2
    assert weights.min() > 0 and drawn == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("options", [{}, {"se": "bootstrap"}, {"backend": "trapezoid"}])
@pytest.mark.parametrize("design", ["strata cluster", "strata"])
def test_row_order_changes_nothing(survey, design, options):
    model = {"formula": "y ~ g", "grid": 3, "subset": "domain", "draws": 10}
    fit, other = (
        cce(data=d, **model, **DESIGNS[design], **options) for d in (survey, survey[::-1])
    )
    assert_same(fit, other)


def test_the_degrees_of_freedom_and_the_table(survey):
    fit = cce("y ~ g", survey, 2, **FULL, subset="domain")
    inside = survey[survey.domain]
    assert fit.tidy().df.max() <= inside.id.nunique() - inside.stratum.nunique()
    for fact in ("stratum (7)", "stratified and clustered", f"{(~survey.domain).sum()} outside"):
        assert fact in text(fit)


@pytest.mark.parametrize("tied", [False, True])
def test_one_sample_follows_the_design(survey, tied):
    data = survey.assign(y=survey.y.round() if tied else survey.y)
    one = compound_expectation(data.y, 4, **{role: data[name] for role, name in FULL.items()})
    columns = ["estimate", "std_error", "df", "conf_low"]
    assert_allclose(one.tidy()[columns], cce("y ~ 1", data, 4, **FULL).tidy()[columns], rtol=1e-6)
    assert one.tidy("contributions").std_error.gt(0).all()


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ("id != 31", FULL, "stratum 3 of 'stratum' has a single cluster.*Merge.*subset="),
        ("id > 0", {"subset": "g"}, "True or False"),
        ("not domain", {"subset": "domain"}, "in no row"),
        ("id > 0", {"strata": "stratum", "freq_weights": "psu"}, "needs cluster="),
    ],
)
def test_bad_designs_are_named(survey, rows, options, message):
    with pytest.raises(ValueError, match=message):
        cce("y ~ g", survey.query(rows), **options)


def replicates(survey, method):
    columns = survey.filter(regex=f"^{'fay' if method == 'successive' else method}_")
    return Replicates(list(columns), method, rho=0.3 * (method == "fay"))


@pytest.mark.parametrize("se", [None, "asymptotic", "bootstrap"])
@pytest.mark.parametrize("method", ["brr", "fay", "jk1", "bootstrap", "successive"])
@pytest.mark.slow
def test_replicate_weights_give_the_survey_packages_standard_errors(survey, reference, method, se):
    expected = reference("survey").query("design == @method")
    design = {"weights": "w", "replicates": replicates(survey, method), "se": se}
    fit = cce("y ~ g", survey, 4, subset=survey.stratum != 8, **design)
    assert_allclose(
        fit.average()[["estimate", "std_error"]], expected[["estimate", "se"]], rtol=1e-8
    )
    assert f"replicate weights ({method.replace('fay', 'fay, rho 0.3')})" in str(fit)
    assert ("percentile" in str(fit)) == (method == "bootstrap")


@pytest.mark.parametrize("method", ["brr", "fay", "jk1", "bootstrap", "successive"])
def test_contributions_vary_as_the_replicates_own_shares_do(survey, method):
    """With one factor, the Intercept's are the first group's. The outcomes are made positive."""
    given, rows = replicates(survey, method), survey[survey.g == "a"].sort_values("y")
    fit = cce("y ~ g", survey.assign(y=survey.y + 10), 2, weights="w", replicates=given)
    found, y = fit.contributions().tidy().iloc[0], rows.y.to_numpy() + 10

    def lower_share(weights):
        reached = np.append(0, weights.cumsum()) / weights.sum()
        return 100 * (np.diff(reached.clip(0, 0.5)) @ y) / (np.diff(reached) @ y)

    each = np.array([lower_share(rows[name]) for name in given.columns])
    se = (given.factor(len(each)) * len(each) * each.var()) ** 0.5
    assert (found.estimate, found.std_error) == pytest.approx((lower_share(rows.w), se))
    width, slack = 2 * stats.t.ppf(0.975, found.df) * se, 0.3 if method == "bootstrap" else 1e-6
    assert found.conf_high - found.conf_low == pytest.approx(width, rel=slack)
    assert found.conf_low < found.estimate < found.conf_high


@pytest.mark.parametrize(
    ("outcome", "options"), [("Surv(y, w > 1.5)", {}), ("y", {"backend": "trapezoid"})]
)
def test_a_zero_weight_leaves_the_row_out(survey, outcome, options):
    model = {"formula": f"{outcome} ~ g", "data": survey, "grid": [0.1, 0.5, 0.8], **options}
    columns = survey.filter(regex="^brr_")
    each = [cce(**model, weights=name, se="none").coef() for name in columns]
    fit = cce(**model, weights="w", replicates=Replicates(columns.to_numpy(), "brr"))
    assert_allclose(fit.se(), np.std(each, axis=0), rtol=1e-6)


def test_what_replicates_cannot_do_is_named(survey):
    design = {"weights": "w", "replicates": replicates(survey, "jk1")}
    with pytest.warns(MassPointWarning, match="these replicates"):
        cce("np.round(y) ~ g", survey, **design)
    for method, words in [("fay", "needs rho"), ("jkn", "needs scale=")]:
        with pytest.raises(ValueError, match=words):
            Replicates(["a", "b"], method)
    with pytest.raises(ValueError, match="one for each of the 2"):
        Replicates(["a", "b"], "jkn", scale=[1, 1, 1])
    with pytest.raises(ValueError, match="Leave out cluster="):
        cce("y ~ g", survey, cluster="id", **design)
    with pytest.raises(ValueError, match="needs weights="):
        cce("y ~ g", survey, replicates=design["replicates"])
    with pytest.raises(TypeError, match="names the method"):
        cce("y ~ g", survey, weights="w", replicates=["jk1_1", "jk1_2"])
    with pytest.raises(ValueError, match="rho belongs to"):
        Replicates(["a", "b"], "brr", rho=0.5)


@pytest.mark.parametrize("backend", ["exact", "projection"])
@pytest.mark.parametrize("centre", ["replicates", "estimate"])
@pytest.mark.parametrize("method", ["jkn", "jk2", "fay"])
def test_scales_and_centres_are_the_survey_packages(survey, reference, method, centre, backend):
    case, jkn = f"{method} {str(centre == 'estimate').upper()}", reference("replicates_jkn")
    columns = survey.filter(regex="^fay_") if method == "fay" else jkn[:-1]
    options = {"jkn": {"scale": jkn.iloc[-1]}, "fay": {"rho": 0.3}}.get(method, {})
    given = Replicates(columns, method, centre=centre, **options)
    with warnings.catch_warnings(action="error", category=SuspectValuesWarning):
        fit = cce("y ~ g", survey, 2, weights="w", replicates=given, backend=backend)
    expected = reference("replicates").pipe(lambda d: d[d.case == case]).se
    assert_allclose(fit.average().std_error, expected, rtol=1e-8)
    assert_allclose(np.diag(fit.regrid(1).vcov()) ** 0.5, expected, rtol=1e-8)
    table = fit.summary(ols=True, layout="long", digits=10).to_frame().xs("Least squares", level=1)
    assert_allclose(table.SE.astype(float), expected, rtol=1e-8)


@pytest.mark.parametrize("backend", ["exact", "projection", "trapezoid"])
def test_a_replicate_that_empties_a_level_is_left_out_as_in_r(survey, reference, backend):
    design = {"weights": "w", "replicates": replicates(survey, "brr"), "backend": backend}
    with pytest.warns(FailedDrawsWarning, match="6 of 12 replicate weights .* 'brr_"):
        fit = cce("y ~ I(id == 11)", survey, 2, **design)
    expected = reference("replicates").query("case == 'emptied'").se
    assert_allclose(fit.average().std_error, expected, rtol=0.1 if backend == "trapezoid" else 1e-8)
    assert fit.summary(ols=True).to_frame().map(len).max().max() < 20
    with pytest.warns(FailedDrawsWarning, match="6 of 12"):
        assert cce("y ~ 1", survey, 2, subset=survey.id == 11, **design).se().max().max() < 1
    with pytest.warns(FailedDrawsWarning, match="6 of 12 replicate weights failed"):
        cce("y ~ g", survey, 2, **design).population(among=survey.id == 11)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda d, c: c.gt(0).astype(int), "'brr_1', .* multiply each"),
        (lambda d, c: (c / 2).add(d.w / 2, axis=0).div(d.w, axis=0), "multiply each"),
        (lambda d, c: c.assign(flag=1), "weights 'flag' do not .* Take it out"),
        (lambda d, c: c.assign(brr_2=c.brr_2.mask(d.index < 3, -1)), "3 negative .* 'brr_2'"),
    ],
)
def test_what_is_no_replicate_weight_is_warned_of(survey, change, words):
    columns = change(survey, survey.filter(regex="^brr_"))
    with pytest.warns(SuspectValuesWarning, match=words):
        fit = cce("y ~ g", survey, 2, weights="w", replicates=Replicates(columns, "brr"))
    clipped = Replicates(columns.clip(lower=0), "brr")
    assert_same(fit, cce("y ~ g", survey, 2, weights="w", replicates=clipped))


@pytest.mark.parametrize("design", DESIGNS)
def test_weights_that_are_missing_outside_the_subset_are_as_zeros(survey, design):
    holed, zeros = (survey.assign(w=survey.w.where(survey.domain, x)) for x in (np.nan, 0))
    assert_same(*(cce("y ~ g", d, 2, subset="domain", **DESIGNS[design]) for d in (holed, zeros)))


def test_advice_fits_its_cause(survey):
    assert "clusters" not in str(cce("y ~ 1", survey[:24], 2, strata="g"))
    fit = cce("y ~ g", survey, 2, weights="w", replicates=replicates(survey, "bootstrap"))
    with pytest.warns(FewDrawsWarning, match="need 39 replicate weights: use a lower level"):
        fit.tidy()
    with pytest.warns(SparseTermWarning, match="A few large weights"):
        cce("y ~ g", survey, 2, weights=np.where(survey.index % 50 == 0, 142, 1))
    for several in (["id", "g", "w"], survey[["id", "g"]]):
        with pytest.raises(ValueError, match="one column, or the names of two"):
            cce("y ~ 1", survey, cluster=several)


@pytest.mark.parametrize("seed", range(6))
def test_the_note_on_linear_quantiles_allows_for_replicate_weights(seed):
    rng, psu = np.random.default_rng(seed), np.arange(3000) // 300
    x, noise = rng.normal(size=(2, 10))[:, psu] + rng.normal(size=(2, 3000)) / 2
    data = {"y": x / 3 + noise, "x": x, "w": np.ones(3000)}
    replicates = Replicates(1.0 * (psu[:, None] != np.arange(10)), "jk1")
    assert "not linear" not in str(
        cce("y ~ x", data, weights="w", replicates=replicates, se="none")
    )


def test_rows_that_only_the_replicates_weight_are_warned_of_and_the_cure_counts_them(stays):
    columns = np.random.default_rng(0).uniform(0.2, 1.8, (len(stays), 12)) * stays[["w"]].to_numpy()
    full = stays.w.mask(stays.index % 9 == 0, 0)
    options = {"replicates": Replicates(columns, "brr"), "backend": "projection"}
    with pytest.warns(SuspectValuesWarning, match=r"zero, as it is in 35 rows.*clip\(lower=1e-9\)"):
        cce("y ~ x", stays, 2, weights=full, **options)
    slopes = [np.polyfit(stays.x, stays.y, 1, w=each**0.5)[0] for each in columns.T]
    cured = cce("y ~ x", stays, 2, weights=full.clip(lower=1e-9), **options)
    assert_allclose(cured.average().std_error[1], np.std(slopes))
