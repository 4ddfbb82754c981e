"""Dates and periods as the levels of a factor, and the errors of i()."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cce import SuspectValuesWarning
from cce.core.terms import matching
from tests.helpers import design_of, fit_projection

MONTHS = pd.date_range("2020-09-01", periods=6, freq="MS")
QUARTERS = pd.period_range("2019Q2", periods=6, freq="Q")


def panel(when=MONTHS):
    unit, step = np.indices((20, 6)).reshape(2, -1)
    rows = {"id": unit, "step": step, "when": pd.Index(when)[step], "treated": unit % 2}
    return pd.DataFrame(rows).assign(y=np.random.default_rng(0).normal(size=120))


def columns(terms, data):
    with warnings.catch_warnings(action="error"):
        return design_of(f"y ~ {terms}", data).sample.X


@pytest.mark.parametrize(
    ("when", "fourth"),
    [
        (MONTHS, "2020-12-01"),
        (MONTHS.date, "2020-12-01"),
        (MONTHS.tz_localize("CET"), "2020-12-01"),
        (MONTHS + pd.offsets.MonthEnd(), "2020-12"),
        (MONTHS.to_period(), "2020-12-01"),
        (QUARTERS, "2020Q1"),
        (QUARTERS.to_timestamp(), "2020Q1"),
        (pd.date_range("2017", periods=6, freq="YS"), "2020"),
    ],
)
def test_a_date_names_a_reference_and_bounds_a_test(when, fourth):
    data = panel(when)
    assert_array_equal(
        columns(f"i(when, treated, ref='{fourth}')", data), columns("i(step, treated, ref=3)", data)
    )
    for term in (f"relevel(factor(when), '{fourth}')", f"C(when, contr.treatment('{fourth}'))"):
        assert_array_equal(columns(term, data), columns("i(step, ref=3)", data))
    terms = design_of("y ~ i(when, treated)", data).encoder.named
    with warnings.catch_warnings(action="error"):
        assert matching(f"when < {fourth}", terms) == [1, 2, 3]
        assert matching(f"when <= '{fourth}'", terms) == [1, 2, 3, 4]
        assert matching(f"when == {fourth}", terms) == [4]


@pytest.mark.parametrize("reference", ["2020", "2020-12-15", "01/12/2020", "12/01/2020", "2020-13"])
def test_a_date_that_is_not_clearly_one_level_is_refused(reference):
    with pytest.raises(ValueError, match=r"not a level.*'2020-09-01', '2020-10-01'"):
        columns(f"i(when, ref='{reference}')", panel())


def test_the_months_before_treatment_are_tested_by_date():
    dated = fit_projection("y ~ i(when, treated, ref='2020-12-01') | id + when", panel(), 1)
    counted = fit_projection("y ~ i(step, treated, ref=3) | id + step", panel(), 1)
    expected = counted.test_zero("step < 3").statistic
    assert dated.test_zero("when < 2020-12-01").statistic == pytest.approx(expected)
    with pytest.raises(ValueError, match="no term"):
        dated.test_zero("when < 01/12/2020")


@pytest.mark.parametrize("form", ["%b %Y", "%d/%m/%Y", "%m/%d/%Y", "%d%b%Y", "%B %d, %Y"])
def test_dates_as_text_are_warned_of_if_they_sort_wrongly(form):
    data = panel(MONTHS.strftime(form))
    for stored in (data, data.astype({"when": "category"})):
        with pytest.warns(SuspectValuesWarning, match="dates as text.*pd.to_datetime"):
            design_of("y ~ i(when, treated)", stored)
    for cured in (pd.to_datetime(data.when, format=form), pd.Categorical(data.when, data.when[:6])):
        assert_array_equal(
            columns("i(when, treated)", data.assign(when=cured)), columns("i(step, treated)", data)
        )


@pytest.mark.parametrize("when", [MONTHS.astype(str), QUARTERS.astype(str), list("fedcba")])
def test_other_text_is_not(when):
    columns("i(when, treated)", panel(when))


@pytest.mark.parametrize("never", [-1000, np.inf, -np.inf])
@pytest.mark.parametrize("term", ["i(since, treated, {})", "i(since, {}):treated"])
def test_the_code_of_the_never_treated_is_to_be_a_reference(never, term):
    data = panel().assign(since=lambda data: (data.step - 3.0).where(data.treated == 1, never))
    with warnings.catch_warnings(action="error"), pytest.raises(ValueError, match="never") as error:
        design_of(f"y ~ {term.format('ref=-1')}", data)
    (cure,) = re.findall(r"ref=\[.*\]", str(error.value))
    assert_array_equal(columns(term.format(cure), data), columns("i(step, treated, ref=2)", data))


@pytest.mark.parametrize("argument", ["bin='bin::2'", "keep=c(1, 2)", "ref2=0"])
def test_fixests_other_arguments_show_how_to_pool_levels(argument):
    data = panel().assign(since=lambda data: 2 * data.step - 5)
    with pytest.raises(ValueError, match="= is not supported") as error:
        columns(f"i(since, {argument})", data)
    cures = str(error.value).rstrip(".").partition("write ")[2].split(", or ")
    assert [columns(cure, data).shape[1] for cure in cures] == [6, 3]


def test_an_error_names_a_function_as_the_formula_does():
    with pytest.raises(ValueError, match=r": cut\(\) got an unexpected"):
        columns("cut(step, 2, digits=2)", panel())


@pytest.mark.parametrize("zone", [None, "CET"])
def test_a_scenario_takes_a_date_as_text(zone):
    data = panel(MONTHS.tz_localize(zone))
    fit, means = fit_projection("y ~ C(when)", data, 1), data.groupby("step").y.mean()
    assert_allclose(fit.predict({"when": "2020-12-01"}), means[3])
    difference = fit.population({"when": "2020-12-01"}, {"when": "2020-09-01"}).tidy().estimate
    assert difference.iloc[-1] == pytest.approx(means[3] - means[0])
    with pytest.raises(ValueError, match="2020-12-31"):
        fit.predict({"when": "01/12/2020"})
