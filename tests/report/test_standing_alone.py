"""An export needs nothing beside it, and a comparison joins tables by what their rows are."""

from functools import cache
from itertools import combinations_with_replacement

import docx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from cce import MisfitWarning, cce, compare, compound_expectation, decompose, describe, pool
from tests.combinations import DESIGNS, WITH_A_LINK, gap_between_arms, refusal, simulated
from tests.helpers import text

A, B = {"arm": "a"}, {"arm": "b"}
LABELS = {"y": "Stay", "x": "Frailty", "arm": "Arm"}
AT = {"x": [0, 1], "arm": "a", "k": 2}
# For each kind of result: how a fit makes it, its name among the refusals, and how its export must
# name the covariates.
KINDS = {
    "fit": (lambda fit: fit.summary(labels=LABELS), None, "adjusted for all the others"),
    "one term": (lambda fit: fit.summary(terms="arm", labels=LABELS), None, "Adjusted for Frailty"),
    "predictions": (
        lambda fit: fit.summary(at=AT, labels=LABELS),
        None,
        "All columns have Arm = a",
    ),
    "contributions": (lambda fit: fit.contributions(), None, "adjusted for all the others"),
    "standardized": (lambda fit: fit.standardized(B, A), None, "Adjusted for Frailty"),
    "everyone": (lambda fit: fit.population(), "`population`", "covariates are Frailty"),
    "flexible": (
        lambda fit: fit.population(B, A, adjust="flexible"),
        '`adjust="flexible"`',
        "Adjusted for Frailty",
    ),
}


def word_table(result, path):
    """The caption and the footnotes of a result's Word table."""
    (result.summary(labels=LABELS) if hasattr(result, "summary") else result).to_docx(path)
    caption, *notes = (paragraph.text for paragraph in docx.Document(path).paragraphs)
    return caption, text(" ".join(notes))


@pytest.mark.parametrize("design", DESIGNS)
def test_every_export_names_its_outcome_ranking_covariates_size_estimator_and_errors(
    design, tmp_path
):
    data = simulated("continuous")
    options = {"draws": 5} if design == "censored" else {"grid": 2, "backend": "projection"}
    fit = DESIGNS[design](data, **options)
    results = [
        (make(fit), words)
        for make, name, words in KINDS.values()
        if not refusal(design, None, name)
    ]
    if not refusal(design, None, "`decompose`") and design not in (*WITH_A_LINK, "censored"):
        results.append(
            (DESIGNS[design](data, call=gap_between_arms, grid=2), "Adjusted for Frailty")
        )
    if not refusal(design, None, "`describe`"):
        results.append((DESIGNS[design](data, call=describe, grid=2), ""))
    for result, covariates in results:
        caption, notes = word_table(result, tmp_path / "table.docx")
        assert "Stay" in caption and covariates in notes, (caption, notes)
        for words in ("N = ", "Estimator: ", "Fractions are formed among ", "Standard errors ("):
            assert words in notes, (caption, notes)


def test_one_sample_and_the_model_check_stand_alone_too(stays):
    sample = text(compound_expectation(stays.y).to_markdown())
    assert all(x in sample for x in ("of y", "N = 307", "among everyone", "Standard errors: asym"))
    check = text(cce("y ~ x + age", stays, 2).check().to_markdown())
    assert all(x in check for x in ("of y", "N = 307", "Estimator: ", "covariates are x and age"))


@pytest.mark.parametrize(
    ("among", "words"),
    [
        ("treated", "the {} treated"),
        ("urgent", "the {} rows (Urgent = 1)"),
        (lambda d: d.urgent, "the {} chosen rows"),
    ],
)
def test_a_target_is_named_in_the_title_the_axis_and_the_note(stays, among, words):
    data, labels = stays.assign(treated=stays.urgent), {"urgent": "Urgent"}
    fit = cce("y ~ treated + x", data, 2, backend="projection")
    effect, words = (
        fit.population({"treated": True}, {"treated": False}, among=among),
        words.format(stays.urgent.sum()),
    )
    exported = text(effect.summary(labels=labels).to_markdown())
    assert f"fraction of {words}" in exported and f"formed among {words}" in exported
    assert "everyone" not in exported and words in effect.plot(labels=labels).get_xlabel()


def test_strata_of_censoring_and_the_last_row_of_contributions_are_named(stays):
    data = stays.assign(died=stays.k > 1)
    for groups, words in [
        (pd.qcut(data.age, 3), "3 groups of age"),
        (np.arange(307) % 2, "2 groups"),
    ]:
        fit = cce("Surv(y, died) ~ x", data, 2, horizon=4.5, censoring=groups)
        assert f"within {words} (" in text(fit.to_markdown())
    table = cce("y ~ x", stays, 2).contributions().summary(labels={"y": "days"})
    assert "Average (in units of days)" in table.to_markdown()
    assert table.to_frame().index[-1] == "Average"


def test_compared_scenarios_keep_their_common_title_and_no_note_on_hidden_shares(stays):
    data = stays.assign(placebo=stays.index % 2, first=stays.index < 200)
    fit = cce("y ~ x + placebo", data, 2, backend="projection")
    arms = {"placebo": 1}, {"placebo": 0}
    effects = {"All": fit.population(*arms), "Some": fit.population(*arms, among="first")}
    assert "Weak:" in effects["All"].to_markdown()
    export = compare(effects).to_markdown()
    assert export.startswith("**Mean y by fraction**") and "Weak" not in export
    assert "Weak:" in compare([fit.contributions()] * 2, "placebo").to_markdown()


def test_advice_to_merge_fractions_leaves_two():
    data = pd.DataFrame({"y": np.r_[np.arange(200), np.full(200, 500)], "g": [0, 1] * 200})
    halves, quarters = (text(cce("y ~ g", data, k, horizon=300)) for k in (2, 4))
    assert "near an edge" in halves and "regrid" not in halves
    assert "regrid([0, 0.25, 0.75, 1])" in quarters


def test_columns_of_like_precision_have_the_same_decimals():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(100, 3)), columns=["a", "b", "c"])
    data = data.assign(y=2 * data.a + 0.3 * data.b + 2 * rng.normal(size=100), c=100 * data.c)
    row = cce("y ~ a + b + c", data, 2).summary(brackets="none").to_frame().loc["Average"]
    assert [len(row[name].split(".")[1]) for name in "ab"] == [2, 2] and len(row.c) > 5


def test_least_squares_degrees_of_freedom_are_those_of_the_terms_shown(stays):
    fit = cce("y ~ x + I(hospital < 6)", stays, 2, cluster="hospital", backend="projection")
    df = fit.average().set_index("term").df
    assert f"({df.x:.1f} df)" in text(fit.summary(ols=True, terms="x"))
    assert f"({df.min():.1f} to {df.max():.1f} df)" in text(fit.summary(ols=True))


def test_the_note_on_nonlinear_quantiles_always_warns_and_agrees_with_the_check():
    rng = np.random.default_rng(1)
    x = rng.uniform(0, 2, 4000)
    fit = cce("y ~ x", {"x": x, "y": np.exp(1.5 * x + rng.normal(0, 0.5, 4000))}, 4)
    with pytest.warns(MisfitWarning, match=r"not linear.*backend='projection'.*check\(\)"):
        str(fit)
    with pytest.warns(MisfitWarning, match="a spline in x. Or use backend='projection'"):
        fit.check()


@cache
def results():
    """One result of each kind, on the same grid."""
    data = simulated("continuous")
    fit = cce("y ~ x + arm", data, 2, backend="projection")
    return {
        "default": cce("y ~ x", data, 2),
        "projection": fit,
        "ratios": cce("y ~ x + arm", data, 2, family="gamma"),
        "pooled": pool([fit, fit]),
        "contributions": fit.contributions(),
        "signed": fit.contributions(kind="signed", at=AT),
        "as observed": fit.population(),
        "linear": fit.population(B, A),
        "flexible": fit.population(B, A, adjust="flexible"),
        "by": fit.population(B, A, by="adult", adjust="flexible"),
        "standardized": fit.standardized(B, A),
        "gap": decompose("y ~ x", data, "arm", 2),
        "flexible gap": decompose("y ~ x", data, "arm", 2, adjust="flexible"),
        "sample": compound_expectation(data.y, 2),
        "distribution": compound_expectation(stats.expon(), 2),
        "description": describe("y ~ x + arm", data, 2),
        "description by x": describe("x ~ y", data, 2),
        "check": cce("y ~ x", data, 2).check(),
        "balance": fit.population(B, A).balance(),
    }


def cells_of(result):
    """The texts of a result's own table, by term and row."""
    table = result.summary(layout="long", digits=4).to_frame()
    return table.Estimate.rename({f"arm: {x} (%)": f"arm[{x}]" for x in "ab"}).to_dict()


@pytest.mark.slow
def test_every_pair_of_results_gives_a_right_table_or_a_clear_error(tmp_path):
    for first, second in combinations_with_replacement(results().values(), 2):
        pair = {"First": first, "Second": second}
        if type(first) is not type(second) or not hasattr(first, "confint"):
            with pytest.raises(TypeError, match="all of one kind"):
                compare(pair)
            continue
        comparison = compare(pair)
        across = comparison.summary(brackets="none", digits=4).to_frame()
        blocks = comparison.summary(layout="terms", brackets="none", digits=4).to_frame()
        for name, result in pair.items():
            expected = cells_of(result)
            shown = {key: cell.split()[0] for key, cell in across[name].items() if key[1] and cell}
            assert shown == expected and across[name]["N"].item() in ("288", "")
            assert {key: blocks.loc[name].loc[key].split()[0] for key in expected} == expected
        for export in (
            str,
            type(comparison).to_latex,
            type(comparison).to_markdown,
            type(comparison).to_html,
        ):
            assert "Second" in export(comparison)
        comparison.to_docx(tmp_path / "table.docx")
        comparison.to_excel(tmp_path / "table.xlsx")


@pytest.mark.parametrize("layout", ["wide", "terms", "long"])
@pytest.mark.parametrize(
    ("name", "term", "shown"),
    [
        ("projection", "x", "x"),
        ("ratios", "x", "x"),
        ("flexible", None, "Difference"),
        ("by", "adult = True", "adult = True"),
        ("gap", "explained", "Explained"),
        ("description", "x", "x"),
    ],
)
def test_a_summary_with_tests_has_test_constants_p_value(name, term, shown, layout):
    result, row = results()[name], "p, equal fractions"
    p, summary = result.test_constant(term).p_value, result.summary(tests=True, layout=layout)
    table = summary.to_frame()
    cell = {
        "wide": lambda: table.loc[row, shown],
        "terms": lambda: table.loc[shown, row],
        "long": lambda: table.p[shown, row],
    }[layout]()
    assert cell == ("<0.001" if p < 0.001 else f"{p:.3f}")
    assert "same in every fraction" in text(summary.to_markdown())


def test_tests_and_least_squares_reach_comparisons_and_are_refused_where_they_mean_nothing():
    made = results()
    both = compare([made["linear"], made["flexible"]])
    rows = both.summary(tests=True).to_frame().loc["Difference"]
    assert rows.index[-2:].tolist() == ["Least squares", "p, equal fractions"]
    assert rows.loc["Least squares"].tolist() == ["", rows.loc["Average", "Model 1"]]
    for result in (made["flexible"], made["flexible gap"], both):
        assert "Least squares" in str(result) and "Least squares" not in str(
            result.summary(ols=False)
        )
    assert "Least squares" not in str(made["by"])
    assert "Least squares" in str(compare([made["default"]]).summary(ols=True))
    for name in ("contributions", "as observed", "sample"):
        with pytest.raises(ValueError, match="tests=True has no meaning"):
            made[name].summary(tests=True)


@pytest.mark.parametrize("design", ["plain", "clusters", "pooled"])
def test_one_restriction_has_an_estimate_and_an_interval(design):
    fit = DESIGNS[design](simulated("continuous"), grid=2, backend="projection")
    test, contrast = fit.wald("2 * x[50-100%] = x[0-50%] + 1"), np.array([0, -1, 0, 0, 2, 0])
    assert test.estimate == pytest.approx(contrast @ fit.tidy().estimate - 1)
    assert test.std_error**2 == pytest.approx(contrast @ fit.vcov() @ contrast)
    at_limit = fit.wald(contrast, test.conf_low + 1)
    assert at_limit.p_value == pytest.approx(0.05) and "95% CI" in str(test)
    cell, columns = fit.wald("x[0-50%] = 0"), ["estimate", "std_error", "conf_low", "conf_high"]
    assert_allclose(
        [getattr(cell, name) for name in columns], fit.tidy()[columns].loc[1], rtol=1e-5
    )
    assert np.isnan([getattr(fit.test_zero("x"), name) for name in columns]).all()


def test_the_mean_effect_after_a_policy_is_one_line():
    data = simulated("continuous").assign(treated=lambda d: d.site % 2)
    fit = cce("y ~ i(k, treated, ref=1) | site + k", data, 2, backend="projection")
    test = fit.wald("(k::2:treated[Average] + k::3:treated[Average]) / 2 = 0")
    assert test.estimate == pytest.approx(fit.average().estimate[1:].mean())
