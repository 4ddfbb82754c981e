"""i(), what fixed effects leave estimable, and plot_levels."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cce as package
from cce import CCEWarning, NotEstimableWarning, compare
from tests.helpers import REFERENCE, assert_same, text, warnings_of

PYFIXEST = pd.read_csv(REFERENCE / "events.csv")
STUDY = "y ~ i(year, treated, ref=2013) | id + year"


def cce(formula, data, grid=2, **options):
    return package.cce(formula, data, grid, **{"backend": "projection"} | options)


@pytest.fixture
def panel():
    """Half of 60 units gain 2 from 2014. `since` is for a study in which all are treated."""
    rng, (unit, step) = np.random.default_rng(0), np.indices((60, 10)).reshape(2, -1)
    data = pd.DataFrame({"id": unit, "year": 2010 + step, "x": rng.normal(size=600)})
    data = data.assign(treated=unit % 2, post=1 * (step >= 4), since=step - 3 - unit % 4)
    data["age"] = data.year - rng.integers(1950, 1990, 60)[unit]
    noise = rng.normal(size=60)[unit] + step / 5 + rng.normal(size=600)
    return data.assign(y=data.x + 2 * data.treated * data.post + noise)


def panel_of(name, reference):
    if name == "guns":
        return reference("events_rows").fillna(-1)
    return reference("feols_rows").query("panel == @name").assign(treated=lambda d: d.kind < 5)


@pytest.mark.parametrize(
    ("model", "expected"), list(PYFIXEST.groupby(["panel", "formula", "cluster"]))
)
def test_averages_and_errors_are_pyfixests(model, expected, reference):
    name, formula, cluster = model
    found = cce(formula, panel_of(name, reference), cluster=cluster).average().set_index("term")
    assert set(found.index) - set(expected.term) <= {"Intercept"}
    own = found.loc[expected.term, ["estimate", "std_error"]]
    assert_allclose(own, expected[["estimate", "se"]], rtol=1e-7)


@pytest.mark.parametrize("never", [-1000, np.inf])
def test_the_never_treated_may_be_a_second_reference(never, reference):
    rows, context = reference("events_rows"), {"never": never}
    expected = cce("y ~ i(since, ref=-1) | unit + year", rows.fillna(-1))
    found = cce("y ~ i(since, ref=c(-1, never)) | unit + year", rows.fillna(never), context=context)
    assert_same(found, expected)
    assert found.plot_levels("since")[0].get_xlim() == expected.plot_levels("since")[0].get_xlim()
    assert "start treatment at different dates" in text(found)


@pytest.mark.parametrize(
    "term",
    [
        "C(year, contr.treatment(2013)):treated",
        "relevel(factor(year), ref='2013'):treated",
        "treated * C(year, contr.treatment(2013))",
        "i(year, var=treated == 1, ref='2013')",
    ],
)
def test_the_reference_that_was_chosen_is_kept(panel, term):
    found = cce(f"y ~ {term} | id + year", panel)
    assert_allclose(found.average().estimate[1:], cce(STUDY, panel).average().estimate[1:])
    assert "= 2013" in text(found) and not any("[2013]" in name for name in found.coef())


def test_i_works_on_the_default_estimator_and_in_predictions(panel):
    options = {"backend": "exact", "se": "none"}
    ours = cce("y ~ C(year) + i(year, treated, ref=2010) | id", panel, **options)
    assert_allclose(ours.coef(), cce("y ~ C(year) * treated | id", panel, **options).coef())
    plain = cce("y ~ i(year) + i(post, x)", panel, **options)
    by_hand = cce("y ~ C(year) + C(post):x", panel, **options)
    assert_allclose(plain.predict(panel[:5]), by_hand.predict(panel[:5]))
    assert "year: 2015 \N{MULTIPLICATION SIGN} treated" in ours.to_markdown()


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ("i(since, ref=-1)", "confounded with the fixed effects of 'id' and 'year'. A second ref"),
        ("C(since)", "second reference level"),
        ("relevel(factor(since), ref=-1)", "second reference level"),
        ("i(year, treated, ref=1999)", "1999 is not a level"),
        ("i(year, C(treated))", "must be numeric"),
        ("i(year, factor(treated))", r"Write factor\(treated\) == 0"),
        ("i(year, ref=2013)", "the fixed effects absorb it"),
    ],
)
def test_what_is_not_identified_or_not_there_is_refused(panel, terms, words):
    with pytest.raises(ValueError, match=words):
        cce(f"y ~ {terms} | id + year", panel)


def test_two_references_identify_a_study_in_which_all_are_treated(panel):
    found = cce("y ~ i(since, ref=[-1, -6]) | id + year", panel).average().estimate[1:]
    dummies = pd.get_dummies(panel.since).drop(columns=[-1, -6])
    X = pd.concat([dummies, pd.get_dummies(panel.id), pd.get_dummies(panel.year)], axis=1)
    assert_allclose(found, np.linalg.lstsq(1.0 * X, panel.y, rcond=None)[0][: len(found)])


def test_a_spline_whose_straight_part_is_absorbed_adjusts_but_is_not_printed(panel):
    with pytest.warns(NotEstimableWarning, match=r"ns\(age, 3\).*confounded.*'id' and 'year'"):
        fit = cce("y ~ x + ns(age, 3) | id + year", panel)
    assert fit.coef().filter(like="age").isna().all(axis=None) and fit.se().x.notna().all()
    assert fit.standardized({"x": 1}, {"x": 0}).tidy().estimate.iloc[0] == pytest.approx(
        fit.coef().x.iloc[0]
    )
    assert fit.contributions().estimate.filter(like="age").isna().all(axis=None)
    with pytest.raises(ValueError, match="not estimable"):
        fit.standardized({"age": 50}, {"age": 40})


@pytest.mark.parametrize("backend", ["projection", "exact"])
def test_scenarios_and_predictions_that_move_an_absorbed_column_are_refused(panel, backend):
    fit = cce("y ~ treated * x | id", panel, backend=backend, se="none")
    at = {"treated": 1, "x": 1}
    for call in [
        lambda: fit.standardized({"treated": 1}, {"treated": 0}),
        lambda: fit.standardized({"treated": 1}),
        lambda: fit.contributions(at=at),
        lambda: fit.standardized(at, at | {"x": 0}).tidy("ratios"),
    ]:
        with pytest.raises(
            ValueError, match="'treated' is confounded with the fixed effects of 'id'"
        ):
            call()
    with pytest.warns(NotEstimableWarning, match="Not estimable for 1 row: 'treated' is conf"):
        assert fit.predict(at).isna().all(axis=None)
        found = fit.comparisons(at, {"treated": [0, 1], "x": 0})
    assert found.estimate.isna().tolist() == [True, True, False, False]
    slopes = fit.coef()[["x", "treated:x"]].sum(axis=1)
    assert_allclose(fit.comparisons(at, at | {"x": 0}).estimate, slopes)
    difference = fit.standardized(at, at | {"x": 0})
    assert_allclose(difference.tidy().estimate[:2], slopes)
    assert next(iter(difference.to_frame())) == "Difference"


def test_a_years_effect_is_never_left_out_in_silence(panel):
    with pytest.raises(ValueError, match="'post' is confounded with the fixed effects of 'year'"):
        cce("y ~ treated * post | id + year", panel).standardized({"post": 1}, {"post": 0})
    with pytest.raises(ValueError, match=r"name 'year'.*standardized\(by='year'\)"):
        cce("y ~ x | id + year", panel).predict({"x": 1, "year": 2015})
    fit, at = cce(STUDY, panel), {"year": 2015, "treated": 1}
    assert_allclose(
        fit.comparisons(at, at | {"treated": 0}).estimate, fit.coef()["year::2015:treated"]
    )
    with pytest.raises(ValueError, match="cannot change 'year'"):
        fit.standardized({"year": 2015}, {"year": 2013})


def segments(ax):
    return np.array(ax.collections[0].get_segments())


def test_plot_levels_draws_each_periods_interval_and_the_reference(panel):
    fit = cce(STUDY, panel, 3)
    axes = fit.plot_levels("year", fractions=["66.67-100%"], labels={"year": "Year"})
    assert [ax.get_title() for ax in axes] == ["66.67-100%", "Average"]
    for ax, tidy in zip(axes, [fit.tidy().tail(9), fit.average().tail(9)], strict=True):
        assert segments(ax)[:, 0, 0].tolist() == [x for x in range(2010, 2020) if x != 2013]
        assert_allclose(segments(ax)[..., 1], tidy[["conf_low", "conf_high"]])
        assert [[2013, 0]] in [line.get_xydata().tolist() for line in ax.lines]
    assert axes[0].figure._supxlabel.get_text() == "Year"
    bands = fit.plot_levels("year", fractions=-1, simultaneous=True)
    for band, single in zip(bands, axes, strict=True):
        ratios = np.diff(segments(band)[..., 1]) / np.diff(segments(single)[..., 1])
        assert ((ratios > 1.25) & (ratios < 1.7)).all()  # Bonferroni's is 1.41 for a normal
    assert len(fit.plot_levels("year")) == 4


def test_plot_levels_takes_any_categorical_term(stays):
    fit = package.cce("y ~ ward * sex + x", stays, 2, family="gamma")
    ax = fit.plot_levels("ward", simultaneous=True)[0]
    assert [x.get_text() for x in ax.get_xticklabels()] == ["a", "b", "c"]
    assert ax.get_yscale() == "log" and [[0, 1]] in [x.get_xydata().tolist() for x in ax.lines]
    for options, words in [
        ({"term": "x"}, "one categorical term"),
        ({"term": "ward", "fractions": "top"}, "no fraction 'top'"),
    ]:
        with pytest.raises(ValueError, match=words):
            fit.plot_levels(**options)


def test_the_periods_before_treatment_are_tested_in_one_line(panel):
    fit = cce(STUDY, panel)
    earlier = fit.test_zero([f"year::{year}:treated" for year in (2010, 2011, 2012)])
    assert fit.test_zero("year < 2013").statistic == pytest.approx(earlier.statistic)
    assert earlier.df == 6 and earlier.p_value > 0.05 > fit.test_zero("year >= 2014").p_value
    assert fit.wald("year::2010:treated[Average] = 0").df == 1


def test_only_staggered_adoption_and_serial_errors_get_their_notes(panel):
    staggered = panel.assign(d=panel.treated * (panel.since >= 0))
    for formula in ("y ~ d | id + year", "y ~ d + C(year) | id", "y ~ d | year + id"):
        assert "start treatment at different dates" in text(cce(formula, staggered))
    gaps = panel.drop(index=panel.index[(panel.id % 4 == 1) & (panel.year == 2014)])
    for formula in (STUDY, "y ~ x + treated:post | id + year"):
        assert (
            "start treatment" not in (found := text(cce(formula, gaps)))
            and "correlated" not in found
        )
    walks = panel.assign(y=panel.x.groupby(panel.id).cumsum()).sample(frac=1, random_state=0)
    assert "errors are correlated over time" in text(cce("y ~ treated:post | id + year", walks))


def test_a_treatment_that_is_taken_up_and_kept_is_no_lagged_outcome(panel):
    data = panel.assign(offered=1 * (panel.since >= 0))
    data["y"] = data.offered * (data.id % 30 > 0)
    assert "Nickell" not in " ".join(warnings_of(CCEWarning, cce, "y ~ offered | id + year", data))


def test_crossed_sets_are_one_in_any_order_and_with_any_labels(panel):
    data = panel.assign(g=np.where(panel.treated, "a^", "a"), h=np.where(panel.post, "b", "^b"))
    first, second = (cce(f"y ~ x | id + {pair}", data) for pair in ("g^h", "h^g"))
    assert_same(first, cce("y ~ x | id + treated^post", data))
    assert str(compare([first, second]).to_frame().index).count("fixed effects") == 2
    with pytest.raises(ValueError, match=r"varying slopes cannot be absorbed.*C\(g\):year"):
        cce("y ~ x | id + g[year]", data)
    assert "C(g) = a" in text(cce("y ~ x + C(g):year | id + year", data))


@pytest.mark.parametrize("ref", ["-1", "'-1'"])
def test_a_negative_reference_is_a_level_of_whole_floats_too(panel, ref):
    fit = cce(f"y ~ relevel(factor(since), ref={ref})", panel.astype({"since": float}))
    assert_allclose(fit.average().estimate, cce("y ~ i(since, ref=-1)", panel).average().estimate)
