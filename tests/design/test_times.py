"""Lags that know the time, and the warnings for those that do not."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cce import CCEWarning, FewRowsWarning, SuspectValuesWarning, cce
from tests.helpers import design_of


@pytest.fixture
def panel():
    """Simulated. x is 100 times the unit plus the period, so that a lag shows where it is from."""
    rng, unit, period = np.random.default_rng(0), *np.indices((12, 8)).reshape(2, -1)
    data = pd.DataFrame({"id": unit, "year": 2000 + period, "x": 100.0 * unit + period})
    return data.assign(y=rng.normal(size=96), z=rng.normal(size=96))


def lagged(formula, data, **design):
    """For the rows used: how far x lies above the last column of the design."""
    found = design_of(formula, data, absorbs=True, **design)
    return data.x[found.rows.index] - found.sample.X[:, -1]


TIMES = {
    "numbers": lambda year: year,
    "years": lambda year: pd.to_datetime(year.astype(str)),
    "quarters": lambda year: (year - 2000).map(
        dict(enumerate(pd.date_range("2001", periods=8, freq="QE")))
    ),
    "weeks": lambda year: pd.Timestamp("2020-03-02") + pd.to_timedelta(7 * (year - 2000), "D"),
    "levels": lambda year: pd.cut(year, 8, labels=list("hgfedcba")),
}


@pytest.mark.parametrize("time", TIMES)
@pytest.mark.parametrize(
    ("formula", "design"),
    [
        ("lag(x, time=when) | id", {}),
        ("lag(x, time=when)", {"cluster": "id"}),
        ("C(id) + lag(x, time=when)", {}),
        ("lag(x, time=when, unit=id)", {}),
    ],
)
def test_a_lag_goes_by_its_time_whatever_the_rows_order_and_gaps(panel, formula, design, time):
    is_absent = (panel.year == 2003) & (panel.id < 5)
    data = panel.assign(when=TIMES[time](panel.year), y=panel.y.mask(panel.year == 2005))
    data = data[~is_absent].sample(frac=1, random_state=0)
    with warnings.catch_warnings(action="error"):
        gaps = lagged(f"y ~ {formula}", data, **design)
    assert len(gaps) == 12 * 6 - 2 * 5 and (gaps == 1).all()


@pytest.mark.parametrize("lag", ["x, 2", "x, k=2", "x, n=2", "x, offset=2.0", "x, k=2, time=year"])
def test_each_name_for_the_number_of_periods(panel, lag):
    assert_allclose(lagged(f"y ~ lag({lag}) | id", panel), np.full(72, 2))
    assert_allclose(lagged(f"y ~ lag({lag})", panel[:8]), np.full(6, 2))


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("lag(x, 1:2) | id", r"lag\(x, 1\) \+ lag\(x, 2\)"),
        ("lag(x, c(1, 2)) | id", r"lag\(x, 1\) \+ lag\(x, 2\)"),
        ("lag(x, order_by=year) | id", r"Write lag\(x, k=1, time=year\)"),
        ("lag(x, time='year')", "no quotes"),
        ("lag(x, time=year)", "unit=id"),
        ("lag(x, time=year // 2) | id", "same time in one unit"),
        ("lag(x, time=2 * year) | id", "2 or more apart"),
        ("lag(x, time=z) | id", "whole numbers, dates"),
    ],
)
def test_a_lag_that_cannot_be_taken_shows_what_to_write(panel, term, words):
    with pytest.raises(ValueError, match=words):
        design_of(f"y ~ {term}", panel)


@pytest.mark.parametrize(
    ("formula", "name"),
    [("lag(x) + C(k) | id", "k"), ("I(x.diff() * z) | id + k", "k"), ("lag(x) | id", "year")],
)
def test_rows_that_are_out_of_order_or_have_gaps_are_warned_of(panel, formula, name):
    panel = panel.rename(columns={"year": name}).assign(x=panel.z)
    for data, words in [(panel[::-1], "out of order"), (panel.drop(3), "periods are absent")]:
        with pytest.warns(SuspectValuesWarning, match=f"{words}.*time={name}"):
            design_of(f"y ~ {formula}", data, absorbs=True)
    with warnings.catch_warnings(action="error"):
        for data in (panel, panel.sort_values([name, "id"]), panel[panel[name] % 2 == 0]):
            design_of(f"y ~ {formula}", data, absorbs=True)


def test_one_series_with_its_newest_row_first_is_warned_of(panel):
    with pytest.warns(SuspectValuesWarning, match="out of order"):
        design_of("y ~ lag(z)", panel[7::-1])


@pytest.mark.parametrize(
    "terms", ["lag(z) + C(id)", "z.cumsum() + C(year) + factor(id)", "lag(z) + name"]
)
def test_a_lag_that_crosses_the_units_of_a_factor_is_warned_of(panel, terms):
    panel["name"] = "unit " + panel.id.astype(str)
    for data in (panel, panel.sort_values("year", kind="stable")):
        with pytest.warns(SuspectValuesWarning, match="runs on from one '(id|name)' to the next"):
            design_of(f"y ~ {terms}", data)


def test_a_series_with_seasons_and_a_lag_by_groups_are_not(panel):
    series = panel[["y", "z"]].assign(month=np.arange(96) % 12, late=panel.id > 5)
    with warnings.catch_warnings(action="error"):
        design_of("y ~ lag(z) + C(month) + C(late)", series)
        design_of("y ~ z.groupby(id).shift() + C(year) + C(id)", panel)


@pytest.mark.parametrize("backend", ["exact", "projection"])
def test_an_earlier_outcome_beside_fixed_effects_names_nickells_bias(panel, backend):
    panel["before"], panel["rare"] = panel.groupby("id").y.shift(), 1 * (panel.z > 1.2)
    options = {"grid": 1, "backend": backend, "se": "none"}
    for terms, data in [("lag(y)", panel), ("lag(y, time=year)", panel), ("before", panel[::-1])]:
        with pytest.warns(FewRowsWarning, match="Nickell's bias"):
            assert "Nickell" in cce(f"y ~ z + {terms} | id", data, **options).to_markdown()
    long = panel.assign(id=panel.index // 48, year=panel.index)
    with warnings.catch_warnings(action="error", category=CCEWarning):
        cce("y ~ lag(z) | id", panel, **options)
        cce("I(y > 1.2) ~ rare | id", panel, **options)
        cce("y ~ lag(y) | id", pd.concat([long[["y", "id"]]] * 2), **options)
