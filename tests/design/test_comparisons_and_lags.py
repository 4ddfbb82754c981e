"""Formulas that Python would evaluate without complaint, but not as they were meant."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cce import SuspectValuesWarning, cce
from tests.helpers import assert_same, design_of, text


def columns(formula, data, **design):
    return design_of(formula, data, **design).sample.X


@pytest.mark.parametrize("stored", [object, "category"])
@pytest.mark.parametrize(
    "term",
    [
        "I(sex == 'male')",
        "ifelse('male' != sex, x, 1)",
        "I(sex.isin(['male']))",
        "I(sex.eq('male'))",
    ],
)
def test_a_label_that_the_fit_never_saw_is_refused_in_new_data(stays, term, stored):
    fit = cce(f"y ~ {term}", stays.astype({"sex": stored}), 2, se="none")
    assert fit.predict({"sex": ["male", "female"], "x": 2}).diff().iloc[1].abs().min() > 0
    for result in (fit.predict, fit.standardized):
        with pytest.raises(ValueError, match="'sex' has the value 'Male', which the fit never saw"):
            result({"sex": "Male"} | ({"x": 2} if result == fit.predict else {}))


def test_labels_compared_with_their_codes_are_refused(stays, tmp_path):
    path = tmp_path / "labelled.dta"
    labels = {"died": {0: "alive", 1: "dead"}, "k": {99: "refused"}}
    stays.assign(died=stays.urgent.astype(int)).to_stata(path, value_labels=labels)
    data = pd.read_stata(path)
    with pytest.raises(ValueError, match="compared with 0, but its values are 'alive' and 'dead'"):
        design_of("Surv(y, died != 0) ~ x", data)
    with pytest.raises(ValueError, match="compared with '1'"):
        design_of("Surv(y, age != '1') ~ x", data)
    with pytest.warns(SuspectValuesWarning, match="'k' holds numbers, but is stored as a categ"):
        design_of("y ~ k", data)
    with warnings.catch_warnings(action="error"):
        design_of("y ~ C(k) + I(died == 'dead')", data)
        design_of("y ~ k + factor(age > 50)", stays.astype({"k": "category"}))


@pytest.mark.parametrize(
    "formula",
    ["Surv(y, sex != 'Male') ~ x", "Surv(y, k != 0) ~ x", "y ~ I(ward.isin(['a', 'B']))"],
)
def test_a_value_that_a_column_never_takes_is_warned_of(stays, formula):
    with pytest.warns(SuspectValuesWarning, match="is compared with .* but its values are"):
        design_of(formula, stays)


@pytest.mark.parametrize(
    "term",
    [
        "I(LAG > 0)",
        "C(LAG > 0)",
        "I((LAG > 0).astype(int))",
        "ifelse(LAG > 0, 1, 0)",
        "I(LAG.gt(0))",
    ],
)
@pytest.mark.parametrize("lag", ["lag(x)", "x.groupby(hospital).shift()"])
def test_a_comparison_with_a_missing_lag_is_missing(stays, term, lag):
    before = stays.x.shift() if lag == "lag(x)" else stays.groupby("hospital").x.shift()
    assert_allclose(columns(f"y ~ {term.replace('LAG', lag)}", stays)[:, 1], before.dropna() > 0)


def test_a_lag_that_is_filled_keeps_its_rows(stays):
    assert len(columns("y ~ I(x.shift().fillna(0) > 0)", stays)) == len(stays)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("lag(x)", lambda g: g.shift()),
        ("lag(x, offset=2)", lambda g: g.shift(2)),
        ("I(x.diff() - x.mean())", lambda g: g.diff() - g.obj.mean()),
        ("x.cumsum()", lambda g: g.cumsum()),
        ("np.cumsum(x)", lambda g: g.cumsum()),
    ],
)
def test_a_panels_lags_stay_within_its_units(stays, term, expected):
    data = stays.assign(made=expected(stays.groupby("hospital").x))
    fit, made = (cce(f"y ~ {x} | hospital", data, 2, draws=3) for x in (term, "made"))
    assert_same(fit, made)
    assert "within hospital, by the order of the rows" in text(fit)
    with pytest.warns(SuspectValuesWarning, match="runs on from one 'hospital' to the next"):
        design_of(f"y ~ {term}", data, cluster="hospital")


def test_a_lag_that_cannot_be_kept_within_units_shows_groupby(stays):
    with pytest.raises(ValueError, match=r"x.groupby\(hospital\)"):
        design_of("y ~ I(x.rolling(2).mean()) | hospital", stays)
    with warnings.catch_warnings(action="error"):
        assert design_of("y ~ I(x.groupby(hospital).shift()) | hospital", stays).within == []
        design_of("y ~ I(x.groupby(hospital).shift()) + I(x.rank())", stays, cluster="hospital")


@pytest.mark.parametrize(
    "term",
    ["ifelse(urgent, packs, 0)", "log1p(np.where(urgent, packs, 0))", "I(packs.fillna(0))"],
)
def test_rows_dropped_for_a_value_that_is_not_needed_are_warned_of(stays, term):
    data = stays.assign(packs=stays.k.where(stays.urgent), x=stays.x.where(stays.index > 9))
    count = (~data.urgent[10:]).sum()
    with pytest.warns(SuspectValuesWarning, match=f"{count} rows .* missing 'packs'.* fill it in"):
        assert len(columns(f"y ~ x + {term}", data)) == data.urgent[10:].sum()
    with pytest.warns(SuspectValuesWarning, match="rows with urgent = False were dropped"):
        design_of(f"y ~ {term}:x + packs + urgent:age", data)
    with warnings.catch_warnings(action="error"):
        design_of("y ~ ifelse(packs > 2, age, 0)", data)


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("bs(age, knots=c(60, 30))", "bs(age, knots=[30, 60])"),
        ("bs(age, None, c(60, 30))", "bs(age, knots=[30, 60])"),
        ("bs(age, knots=50)", "bs(age, knots=[50])"),
        ("x %in% ward", "x:ward"),
        ("sex + (x + k) %in% ward", "sex + x:ward + k:ward"),
    ],
)
def test_rs_spellings_mean_what_they_do_in_r(stays, written, meant):
    assert_allclose(columns(f"y ~ {written}", stays), columns(f"y ~ {meant}", stays))


def test_rs_count_of_levels_is_not_silently_a_reference(stays):
    with pytest.warns(SuspectValuesWarning, match="not the number of levels"):
        design_of("y ~ C(k, contr.treatment(5))", stays)
    with pytest.raises(ValueError, match="leave out the number"):
        design_of("y ~ C(ward, contr.treatment(3))", stays)
    with warnings.catch_warnings(action="error"):
        design_of("y ~ C(k, contr.treatment(base=5))", stays)


@pytest.mark.parametrize("right", ["x | k ~ w", "x | ward | k ~ w", "x + [k ~ w]", "x + k | x + w"])
def test_instruments_are_refused_by_name(stays, right):
    with pytest.raises(ValueError, match="nstruments are not supported"):
        design_of(f"y ~ {right}", stays)


def test_numbers_as_reticulate_hands_them_over(stays):
    from_r = stays.assign(k=np.where(stays.index < 5, -(2**31), stays.k).astype(np.int32))
    fit = cce("y ~ k", from_r, 4.0, se="bootstrap", draws=6.0, seed=1.0, n_jobs=1.0)
    assert_same(fit, cce("y ~ k", stays[5:], 4, se="bootstrap", draws=6, seed=1))
    assert "5 with missing values" in str(fit.summary(digits=2.0))
