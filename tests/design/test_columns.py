"""Each argument that takes a column, from each kind of frame and of column, with missing values."""

import pickle
import warnings
from datetime import date
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cce import SuspectValuesWarning, cce, compound_expectation
from cce.design.study.groups import find_subgroups
from tests.helpers import design_of

N = 90
CODE = np.random.default_rng(1).permutation(N) % 3
IS_KNOWN = np.arange(N) % 10 != 4
X, Y = np.random.default_rng(2).normal(size=(2, N))
SIZES = ["small", "medium", "large"]
# In UTC these hours would be 14, 18 and 1 the next day.
TIMES = [pd.Timestamp(f"2020-01-01 {hour}:00", tz="America/New_York") for hour in (9, 13, 20)]


def column(values, kind=None):
    """An Arrow array with the three values, by ``CODE``, and nulls."""
    return pa.array(
        [values[k] if known else None for k, known in zip(CODE, IS_KNOWN, strict=True)], kind
    )


def dictionary(values, ordered=False):
    return pa.DictionaryArray.from_arrays(column(range(3), pa.int8()), values, ordered=ordered)


# Each kind of column, and a function that picks the rows whose code is 2.
COLUMNS = {
    "text": (column(list("abc")), lambda f: f.c == "c"),
    "bytes": (column([b"a", b"b", b"c"]), lambda f: f.c == "c"),
    "dictionary": (dictionary(list("abc")), lambda f: f.c == "c"),
    "ordered": (dictionary(SIZES, True), lambda f: f.c > "medium"),
    "whole": (column([1, 2, 100], pa.int8()), lambda f: f.c > 2),
    "R's whole": (column([1, 2, 3], pa.int32()).fill_null(-(2**31)), lambda f: f.c.abs() > 2),
    "single": (column([0.1, 0.2, 0.3], pa.float32()), lambda f: f.c > 0.25),
    "decimal": (column([Decimal(x) for x in ("0.1", "0.2", "0.3")]), lambda f: f.c > 0.25),
    "zoned": (column(TIMES), lambda f: f.c.dt.hour > 19),
    "date": (column([date(2020, 1, k) for k in (1, 2, 3)]), lambda f: f.c == f.c.dropna().max()),
}
FLAGS = {
    "boolean": column([False, False, True]),
    "dictionary": pa.DictionaryArray.from_arrays(column([0, 0, 1], pa.int8()), [False, True]),
    "whole": column([0, 0, 1]),
}


def as_polars(table):
    if pa.types.is_dictionary(kind := table["c"].type):
        frame = pl.from_arrow(table.set_column(2, "c", table["c"].cast(kind.value_type)))
        is_text = pa.types.is_string(kind.value_type)
        return frame.cast(
            {"c": pl.Enum(SIZES) if kind.ordered else pl.Categorical} if is_text else {}
        )
    return pl.from_arrow(table)


FRAMES = {
    "Arrow": lambda table: table,
    "polars": as_polars,
    "pandas": lambda table: table.to_pandas(),
    "pandas on Arrow": lambda table: table.to_pandas(types_mapper=pd.ArrowDtype),
}


@pytest.fixture(params=FRAMES)
def frame_of(request):
    return lambda values: FRAMES[request.param](pa.table({"y": Y, "x": X, "c": values}))


def kept(data, **design):
    return design_of("y ~ x", data, **design).selection.keep


def groups(data, among=None, by=None):
    """The number of each row's group, or -1."""

    found = find_subgroups(design_of("y ~ x", data).rows, among, by).rows
    return np.select(found, range(len(found)), -1)


@pytest.mark.parametrize("kind", COLUMNS)
@pytest.mark.slow
def test_a_function_sees_the_same_column_in_any_frame(frame_of, kind):
    values, function = COLUMNS[kind]
    data, expected = frame_of(values), IS_KNOWN & (CODE == 2)
    assert_array_equal(kept(data, subset=function), expected)
    assert_array_equal(groups(data, among=function) == 0, expected)
    assert_array_equal(groups(data, by=function) == 1, expected)
    assert_array_equal(groups(data, by=lambda f: f.c), np.where(IS_KNOWN, CODE, -1))
    changed = (rows := design_of("y ~ x", data).rows).design(
        rows.changes({"x": lambda f: f.c.notna()}, "set")
    )
    assert_array_equal(changed[:, 1], IS_KNOWN)


@pytest.mark.parametrize("kind", COLUMNS)
@pytest.mark.slow
def test_labels_are_the_same_from_any_column_by_name_or_by_value(frame_of, kind):
    values, codes = COLUMNS[kind][0], CODE[IS_KNOWN]
    data = frame_of(values)
    for given in ("c", data["c"], values):
        assert_array_equal(groups(data, by=given), np.where(IS_KNOWN, CODE, -1))
        cluster = design_of("y ~ x", data, cluster=given).sample.sampling.cluster
        assert_array_equal(pd.factorize(cluster)[0], pd.factorize(codes)[0])
        strata = design_of("y ~ x", data, strata=given).sample.sampling.sizes
        assert sorted(strata) == sorted(np.bincount(codes))
        censored = design_of("Surv(x * x, y > 0) ~ 1", data, horizon=0.1, censoring=given)
        assert_array_equal(pd.factorize(censored.strata.codes)[0], pd.factorize(codes)[0])
    assert_array_equal(design_of("y ~ C(c)", data).sample.X[:, 1:] @ [1, 2], codes)
    assert len(design_of("y ~ x | c", data).sample.y) == len(codes)


@pytest.mark.parametrize("kind", FLAGS)
def test_a_condition_is_the_same_from_any_column(frame_of, kind):
    data, expected = frame_of(FLAGS[kind]), IS_KNOWN & (CODE == 2)
    for given in ("c", data["c"], lambda f: f.c):
        assert_array_equal(kept(data, subset=given), expected)
        assert_array_equal(groups(data, among=given) == 0, expected)
    assert "9 with missing values" in design_of("y ~ x", data, subset="c").selection.describe()
    assert_allclose(compound_expectation(Y, subset=data["c"]).mean, Y[expected].mean())
    assert_array_equal(design_of("Surv(x * x, c) ~ 1", data).sample.event, expected[IS_KNOWN])


@pytest.mark.parametrize(("kind", "values"), [("R's whole", [1, 2, 3]), ("decimal", [1, 2, 3])])
def test_weights_are_the_same_from_any_column(frame_of, kind, values):
    data, expected = frame_of(COLUMNS[kind][0]), np.take(values, CODE[IS_KNOWN])
    for given in ("c", data["c"]):
        assert_allclose(
            design_of("y ~ x", data, weights=given).sample.weights, expected / expected.mean()
        )
    counted = design_of("y ~ x", frame_of(COLUMNS["R's whole"][0]), freq_weights="c")
    assert_array_equal(counted.sample.weights, expected)


def test_a_function_keeps_whole_numbers_dates_and_pandas_own_missing_values(stays):
    stays = stays.assign(age=stays.age.astype("int8"), day=date(2020, 1, 1), odd=1j)
    stays["maybe"] = stays.ward.astype("string").mask(stays.urgent)
    for function, expected in [
        (lambda f: f.k.astype(str) == "2", stays.k == 2),
        (lambda f: f.age**2 > 2500, stays.age > 50),
        (lambda f: (f.day < date(2021, 1, 1)) & f.urgent, stays.urgent),
        (lambda f: f.maybe != "a", (stays.ward != "a") & ~stays.urgent),
    ]:
        assert_array_equal(kept(stays, subset=function), expected)


def test_a_function_cannot_change_the_data(stays):
    def spoil(frame):
        frame.loc[:, "w"] = 0.0
        return frame.urgent

    before = stays.copy()
    cce("y ~ x", stays, 2, subset=spoil, se="none").standardized(among=spoil)
    assert stays.equals(before)


def test_a_function_is_warned_of_sass_false_zeros_in_the_columns_that_it_names(stays):
    data = stays.assign(packs=np.where(stays.urgent, 1, 16.0**-65))
    with pytest.warns(SuspectValuesWarning, match="how pd.read_sas reads zero"):
        kept(data, subset=lambda f: f.packs > 0)
    with warnings.catch_warnings(action="error"):
        kept(data, subset=lambda f: f.age > 50)


def test_a_series_is_matched_by_its_labels_after_pickling_too(stays):
    data = stays.assign(x=stays.x.mask(stays.index < 9)).set_axis(stays.index * 3)
    fit = cce("y ~ x + age", data, 2, se="none")
    shuffled, used = data.sample(frac=1, random_state=0), data[9:]
    slopes = fit.average().estimate.to_numpy()
    for each in (fit, pickle.loads(pickle.dumps(fit))):
        among = each.standardized(among=shuffled.age > 60).tidy().estimate.iloc[-1]
        assert_allclose(among, slopes @ [1, *used[used.age > 60][["x", "age"]].mean()])
        by = each.standardized(by=shuffled.age > 60).tidy().estimate.iloc[-1]
        assert_allclose(by, among)
        moved = each.standardized({"age": shuffled.k}, among=shuffled.age > 60).tidy()
        assert_allclose(
            moved.estimate.iloc[-1], slopes @ [1, *used[used.age > 60][["x", "k"]].mean()]
        )


def test_a_column_that_was_added_later_is_explained(stays):
    fit = cce("y ~ x", stays, 2, se="none")
    stays["old"] = stays.age > 65
    with pytest.raises(ValueError, match=r"keeps the data as it was.*by=data\['old'\]"):
        fit.standardized(by="old")


@pytest.mark.parametrize("kind", COLUMNS)
def test_a_value_taken_from_a_column_names_its_level(frame_of, kind):
    data, row = frame_of(COLUMNS[kind][0]), int(np.argmax(IS_KNOWN & (CODE == 1)))
    value, rows = data["c"][row], IS_KNOWN & (CODE < 2)
    found = design_of("y ~ x", data, group="c", subset=rows, reference=value).groups
    assert_array_equal(found.is_other, CODE[rows] == 0)
    value = value.as_py() if isinstance(value, pa.Scalar) else value
    rows = design_of("y ~ C(c)", data).rows
    assert (rows.design(rows.changes({"c": value}, "set")) == [1, 1, 0]).all()
