"""Lags and leads know the unit and the calendar."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from tests.helpers import design_of

MONTHS = pd.period_range("2019-07", periods=12, freq="M")
CALENDARS = {
    "months as 201912": 100 * MONTHS.year + MONTHS.month,
    "quarters as 20194": [20191 + 10 * (k // 4) + k % 4 for k in range(12)],
    "days as 20191231": pd.date_range("2019-12-25", periods=12).strftime("%Y%m%d").astype(int),
    "periods": MONTHS,
    "weekly periods": pd.period_range("2019-12-01", periods=12, freq="W"),
    "last trading days": pd.date_range("2019-07-01", periods=12, freq="BME"),
    "first trading days of quarters": pd.date_range("2019-01-01", periods=12, freq="BQS"),
    "trading days": pd.bdate_range("2019-12-04", periods=12),
    "hours, as clocks go back": pd.date_range("2019-10-26 20:00", periods=12, freq="h", tz="CET"),
    "hours, as they go forward": pd.date_range("2019-03-30 20:00", periods=12, freq="h", tz="CET"),
    "days, as they go forward": pd.date_range("2019-03-25", periods=12, tz="CET"),
}


def panel(times=range(2001, 2013)):
    unit, step = np.indices((6, 12)).reshape(2, -1)
    rows = {"id": unit, "step": step, "year": pd.Index(times)[step], "quarter": step % 4}
    rows["x"], rows["y"] = np.random.default_rng(0).normal(size=(2, 72))
    return pd.DataFrame(rows).assign(region=unit // 3)


def column(formula, data):
    design = design_of(formula, data, absorbs=True)
    return pd.Series(design.sample.X[:, 1], design.rows.index).sort_index()


@pytest.mark.parametrize("name", CALENDARS)
def test_each_calendar_gives_the_period_before_and_after(name):
    data = panel(CALENDARS[name])
    for function, k in [("lag", 1), ("lead", -1)]:
        found = column(f"y ~ {function}(x, time=year) | id", data.sample(frac=1, random_state=0))
        assert_array_equal(found, data.groupby("id").x.shift(k).dropna())


@pytest.mark.parametrize("time", ["", ", time=year"])
@pytest.mark.parametrize("sets", ["year + id", "id^quarter", "region + id", "region^year + id"])
def test_the_unit_is_found_among_the_sets(sets, time):
    data = panel()
    assert_array_equal(
        column(f"y ~ lag(x{time}) | {sets}", data), data.groupby("id").x.shift().dropna()
    )


def test_years_are_known_under_any_name_and_a_lead_goes_by_row():
    data = panel().rename(columns={"year": "fy"})
    assert_array_equal(
        column("y ~ lead(x, 2) | fy + id", data), data.groupby("id").x.shift(-2).dropna()
    )


@pytest.mark.parametrize(
    ("formula", "times", "words"),
    [
        ("y ~ lag(x) | year", range(12), "unit=id"),
        ("y ~ l(x, 1) | id", range(12), r"write lag\(x, k=2, time=year\)"),
        ("y ~ f(x, 1) | id", range(12), r"write lead\(x, k=2"),
        ("y ~ lag(x, time=year) | id", [*range(201947, 201953), *range(202001, 202007)], "%G%V%u"),
    ],
)
def test_what_cannot_be_known_is_refused_with_what_to_write(formula, times, words):
    with pytest.raises(ValueError, match=words):
        column(formula, panel(times))
