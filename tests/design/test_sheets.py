"""Sheets as people save them: typed amounts, totals, titles, and one label in several spellings."""

import io
import re
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from cce import (
    CCEWarning,
    SimilarLevelsWarning,
    SuspectValuesWarning,
    cce,
    compound_expectation,
    decompose,
    describe,
)
from tests.helpers import design_of, warnings_of


@pytest.fixture
def sheet():
    rng, n = np.random.default_rng(3), 120
    return pd.DataFrame(
        {
            "ward": np.repeat(list("abcd"), n // 4),
            "arm": rng.choice(["drug", "placebo"], n),
            "t": rng.integers(0, 3, n),
            "age": rng.integers(20, 90, n),
            "cost": rng.lognormal(7, 0.8, n).round(2),
            "y": rng.lognormal(2, 0.5, n),
        }
    )


ENTRY_POINTS = {
    "cce": lambda data, **options: cce("cost ~ age", data, 1, backend="projection", **options),
    "decompose": lambda data, **options: decompose("cost ~ age", data, "arm", 1, **options),
    "describe": lambda data, **options: describe("cost ~ age", data, 2, **options),
    "compound_expectation": lambda data, **options: compound_expectation(data.cost, 2, **options),
}
entry_points = pytest.mark.parametrize("call", ENTRY_POINTS.values(), ids=ENTRY_POINTS)


def error_of(function, *arguments, **options):
    with pytest.raises(ValueError) as caught:
        function(*arguments, **options)
    return str(caught.value)


def cured(message, data):
    """Run each conversion that a message advises."""
    cures = re.findall(r"pd\.to_numeric\(data.*?\)(?=\. |\.$|, which)", message)
    return [eval(cure, {"pd": pd, "data": data}) for cure in cures]


def european(value):
    return f"{value:,.2f}".translate(str.maketrans(",.", ".,"))


TYPED = {
    "dollars": "${:,.2f}".format,
    "euros": "€{:.2f}".format,
    "euros after": "{:.2f} €".format,
    "pounds": "£{:,.2f}".format,
    "a code": "EUR {:.2f}".format,
    "reais": lambda value: f"R$ {european(value)}",
    "kroner": lambda value: f"{european(value)} kr.",
    "decimal comma": lambda value: f"{value:.2f}".replace(".", ","),
    "spaces": lambda value: european(value).replace(".", "\u202f") + "\xa0€",
    "apostrophes": lambda value: f"CHF {value:,.2f}".replace(",", "'"),
    "percent": "{:.2f} %".format,
    "minus sign": lambda value: f"{value:.2f}".replace("-", "\u2212"),
    "minus first": lambda value: f"{'-' * (value < 0)}£{abs(value):.2f}",
    "brackets": lambda value: f"(${-value:,.2f})" if value < 0 else f"${value:,.2f}",
    "minus last": lambda value: european(abs(value)) + "-" * (value < 0),
    "some cells": lambda value: european(value) if value > 900 else value,
}


@pytest.mark.parametrize("typed", TYPED.values(), ids=TYPED)
@pytest.mark.parametrize("formula", ["cost ~ age", "y ~ cost", "y ~ log(cost)"])
def test_typed_amounts_are_refused_with_a_cure_that_works(sheet, typed, formula):
    amounts = (sheet.cost - 500).round(2)
    data = sheet.assign(cost=[typed(value) for value in amounts])
    (converted,) = cured(error_of(design_of, formula, data), data)
    assert_allclose(converted, amounts)


@pytest.mark.parametrize(
    "use",
    [
        *("y ~ I(cost / 1000)", "y ~ I(cost * 2)", "y ~ I(cost + cost)", "y ~ I(cost > 500)"),
        *("y ~ scale(cost)", "y ~ ns(cost, 3)", "y ~ poly(cost, 2)", "y ~ cut(cost, 3)"),
        *("y ~ as.numeric(cost)", "y ~ sqrt(cost)", "y ~ age + offset(log(cost))", "log(cost) ~ 1"),
        *("y ~ ifelse(arm == 'drug', log(cost), 0)", "Surv(cost, t > 0) ~ 1"),
        *("weights", "freq_weights"),
    ],
)
def test_decimal_commas_are_named_wherever_they_are_used(sheet, use):
    data = sheet.assign(cost=sheet.cost.map(european))
    formula, options = (use, {}) if "~" in use else ("y ~ age", {use: "cost"})
    (converted,) = cured(error_of(design_of, formula, data, **options), data)
    assert_allclose(converted, sheet.cost)


@entry_points
@pytest.mark.parametrize("name", ["cost", "y"])
def test_every_entry_point_gives_the_cure(sheet, call, name):
    data = sheet.assign(**{name: sheet[name].map(european) + " €"})
    (converted,) = cured(error_of(call, data, weights=data.y), data)
    assert_allclose(converted, sheet[name].round(2))


def test_a_mark_with_two_readings_gets_both_cures():
    data = pd.DataFrame({"cost": ["1,250", "980", "12,500"]})
    as_thousands, as_decimals = cured(error_of(compound_expectation, data.cost), data)
    assert list(as_thousands) == [1250, 980, 12500] and list(as_decimals) == [1.25, 980, 12.5]


def test_the_cure_says_what_it_makes_missing():
    data = pd.DataFrame({"cost": ["1,5", "#DIV/0!", "2,25", "<1"]})
    message = error_of(compound_expectation, data.cost)
    assert "makes '#DIV/0!' and '<1' missing" in message
    assert_allclose(cured(message, data)[0], [1.5, np.nan, 2.25, np.nan])


@pytest.mark.parametrize(
    ("values", "words"), [(["€5", "$6"], "mix the units"), (["1,5", "2.5"], "No one decimal mark")]
)
def test_no_conversion_is_advised_where_it_would_be_wrong(values, words):
    message = error_of(compound_expectation, values)
    assert words in message and "to_numeric" not in message


def test_many_numbers_with_a_unit_are_warned_of(sheet):
    data = sheet.assign(stay=[f"{k} day{'s' * (k > 1)}" for k in sheet.age % 20 + 1])
    (message,) = warnings_of(SuspectValuesWarning, design_of, "y ~ stay", data)
    assert_allclose(cured(message, data)[0], sheet.age % 20 + 1)


@pytest.mark.parametrize(
    "levels", [["5 mg", "10 mg", "20 mg"], ["<€500", "€500-€999", "€1000+"], ["0-19", "20-", "60-"]]
)
def test_doses_and_bands_stay_factors(sheet, levels):
    data = sheet.assign(g=np.array(levels)[sheet.t])
    assert not warnings_of(CCEWarning, design_of, "y ~ g", data)


def test_codes_may_be_joined_into_a_factor(sheet):
    data = sheet.assign(a=sheet.t.astype(str), b=(sheet.age % 2).astype(str))
    for term in ("C(a + b)", "I(a + '_' + b)", "I(arm + a)"):
        assert design_of(f"y ~ {term}", data).sample.X.shape[1] == 6


@pytest.mark.parametrize("dtype", [object, "category"])
@pytest.mark.parametrize(
    "formula",
    [
        *("y ~ I(arm == 'drug')", "y ~ i(t, arm == 'drug')", "y ~ I('drug' != arm)"),
        *("y ~ arm.isin(['drug'])", "y ~ ifelse(arm == 'drug', age, 0)"),
        *("Surv(y, arm == 'drug') ~ 1", "y ~ age | ward + arm"),
    ],
)
def test_other_spellings_get_the_warning_of_a_factor(sheet, formula, dtype):
    data = sheet.assign(arm=pd.Series(["drug ", "Drug"] * 3 + list(sheet.arm[6:]), dtype=dtype))
    expected = warnings_of(SimilarLevelsWarning, design_of, "y ~ arm", data)
    assert len(expected) == 1
    assert warnings_of(SimilarLevelsWarning, design_of, formula, data, absorbs=True) == expected


def test_spellings_are_checked_in_descriptions_gaps_and_censoring_strata(sheet):
    data = sheet.assign(arm=["Drug"] * 20 + list(sheet.arm[20:]), old=sheet.age > 50)
    formula = "y ~ I(arm == 'drug')"
    assert warnings_of(SimilarLevelsWarning, describe, formula, data, 2)
    assert warnings_of(SimilarLevelsWarning, decompose, formula, data, "old", 1)
    options = {"horizon": 6, "censoring": "arm"}
    assert warnings_of(SimilarLevelsWarning, design_of, "Surv(y, t > 0) ~ 1", data, **options)


def test_spellings_that_cannot_change_a_comparison_are_passed(sheet):
    data = sheet.assign(arm=["Drug", *sheet.arm[1:]])
    for term in ("I(arm == 'placebo')", "I(arm.str.lower() == 'drug')"):
        assert not warnings_of(CCEWarning, design_of, f"y ~ {term}", data)


@pytest.mark.parametrize("other", ["Café noir ", "cafe\u0301 noir", "café\xa0noir", "café  noir"])
def test_the_advised_merge_of_spellings_works(sheet, other):
    data = sheet.assign(g=np.array(["café noir", other, "tea"])[sheet.t])
    (message,) = warnings_of(SimilarLevelsWarning, design_of, "y ~ I(g == 'café noir')", data)
    assert eval("data.g" + message.split("use ")[-1].rstrip(".")).nunique() == 2


def with_total(rows, **cells):
    total = {"ward": "Total", "arm": "drug", **rows.sum(numeric_only=True), **cells}
    return pd.concat([rows, pd.DataFrame([total])])


def totals_warned(function, *arguments, **options):
    messages = warnings_of(SuspectValuesWarning, function, *arguments, **options)
    return [message for message in messages if "total" in message]


@entry_points
def test_a_row_of_totals_is_warned_of_once_and_the_cure_works(sheet, call):
    data = with_total(sheet)
    (message,) = totals_warned(call, data)
    assert message.startswith("Row 121 of 121 looks like a total: its 'cost'")
    subset = eval(message.split("subset=")[1].rstrip("."))
    assert not totals_warned(call, data, subset=subset)
    assert_allclose(call(data, subset=subset).tidy().estimate, call(sheet).tidy().estimate)


TOTALS = {
    "first": lambda d: with_total(d)[::-1],
    "sorted in": lambda d: with_total(d).sample(frac=1, random_state=0),
    "rounded": lambda d: with_total(d[["cost", "ward"]]).round(-1).assign(age=range(121)),
    "then a mean": lambda d: pd.concat([with_total(d), d[:1].assign(cost=d.cost.mean())]),
    "then blanks": lambda d: with_total(d).reset_index(drop=True).reindex(range(125)),
    "of dropped rows": lambda d: with_total(d.assign(age=d.age.mask(d.t == 0))),
    "of a covariate": lambda d: with_total(d, cost=d.cost.mean()),
    "polars": lambda d: pl.from_pandas(with_total(d)),
}


@pytest.mark.parametrize("change", TOTALS.values(), ids=TOTALS)
def test_other_forms_of_a_total(sheet, change):
    assert len(totals_warned(design_of, "log(cost) ~ age", change(sheet))) == 1
    assert len(totals_warned(describe, "cost ~ age", change(sheet), 2)) == 1


def test_a_total_of_both_signs(sheet):
    assert totals_warned(design_of, "cost ~ 1", with_total(sheet.assign(cost=900 - sheet.cost)))


@pytest.mark.parametrize("has_grand_total", [False, True])
def test_subtotals(sheet, has_grand_total):
    parts = [with_total(rows) for _, rows in sheet.groupby("ward")]
    data = pd.concat(parts + [with_total(sheet)[-1:]] * has_grand_total)
    (message,) = totals_warned(design_of, "cost ~ age", data)
    assert ("31, 62, 93, 124 and 125" if has_grand_total else "31, 62, 93 and 124") in message
    assert not totals_warned(design_of, "cost ~ age", data, subset=(data.ward != "Total").values)


def test_a_total_that_is_dropped_is_not_warned_of(sheet):
    assert not totals_warned(design_of, "cost ~ age", with_total(sheet, age=np.nan))


@pytest.mark.parametrize(
    "values",
    [[1, 2, 3] * 20, np.repeat(range(1, 31), 2), [0] * 50 + [1, 1, 2], [4] * 60, range(-30, 32)],
)
def test_patterns_are_not_taken_for_totals(values):
    with warnings.catch_warnings():
        warnings.simplefilter("error", SuspectValuesWarning)
        design_of("y ~ 1", {"y": list(values)})


@pytest.mark.parametrize(
    ("title", "separator", "options"),
    [
        ("", ";", {}),
        ("", "\t", {}),
        ("Costs in 2024,,,,,\n", ",", {}),
        ("Costs in 2024\n\n", ",", {}),
        ("Costs in 2024,,,,,\nBy ward,,,,,\n,,,,,\n", ",", {}),
        ("", ",", {"header": None}),
    ],
)
def test_a_misread_file_shows_its_columns_and_a_cure_that_works(sheet, title, separator, options):
    file = title + sheet.to_csv(index=False, sep=separator)
    data = pd.read_csv(io.StringIO(file), **options)
    for name in ("cce", "decompose", "describe"):
        message = error_of(ENTRY_POINTS[name], data)
        assert f"It has {str(data.columns[0])!r}" in message
        cure = eval("dict({})".format(re.search(r"read the file with (\S+)\.", message)[1]))
        assert_allclose(pd.read_csv(io.StringIO(file), **cure).cost, sheet.cost)
