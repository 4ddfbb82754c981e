"""Data as users bring it: the right answer, or an error that names the cause."""

import decimal
import pickle
import threading

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from cce import SimilarLevelsWarning, cce, compare, compound_expectation, deciles
from tests.helpers import assert_same

MODEL = "y ~ scale(age) + I(age**2) + age:k + sex + urgent + C(k)"


def through_file(write, read):
    def convert(frame, path):
        write(frame, path)
        return read(path)

    return convert


STORAGE = {
    "nullable": lambda d, _: d.convert_dtypes(),
    "arrow": lambda d, _: d.convert_dtypes(dtype_backend="pyarrow"),
    "object": lambda d, _: d.astype(object),
    "small": lambda d, _: d.astype({"age": "Int8", "k": "int8", "sex": "string"}),
    "float32": lambda d, _: d.astype({"age": "float32", "k": "float32"}),
    "categorical": lambda d, _: d.astype({"sex": pd.CategoricalDtype(["?", "female", "male"])}),
    "dictionary": lambda d, _: pa.table(d.astype({"sex": "category"})).to_pandas(
        types_mapper=pd.ArrowDtype
    ),
    "decimal": lambda d, _: d.assign(y=d.y.map(decimal.Decimal)),
    "bytes": lambda d, _: d.assign(sex=d.sex.map(str.encode, na_action="ignore")),
    "repeated index": lambda d, _: d.set_axis(np.arange(len(d)) % 50),
    "multi-index": lambda d, _: d.set_index(["hospital", "ward"]),
    "polars": lambda d, _: pl.from_pandas(d, nan_to_null=False),
    "polars categorical": lambda d, _: pl.from_pandas(d).cast({"sex": pl.Categorical}),
    "polars enum": lambda d, _: pl.from_pandas(d).cast({"sex": pl.Enum(["female", "male"])}),
    "arrow table": lambda d, _: pa.table(d),
    "dict": lambda d, _: {name: d[name].to_numpy() for name in d},
    "csv": through_file(pd.DataFrame.to_csv, pd.read_csv),
    "parquet": through_file(pd.DataFrame.to_parquet, pd.read_parquet),
}


@pytest.mark.parametrize("storage", STORAGE)
@pytest.mark.slow
def test_storage_and_missing_values_do_not_matter(stays, storage, tmp_path):
    holed = stays.astype({"age": float, "urgent": object})
    holed.loc[3, "age"], holed.loc[5, "sex"], holed.loc[8, "urgent"] = np.nan, None, None
    data, clean = STORAGE[storage](holed, tmp_path / "file"), stays.drop([3, 5, 8])
    fit, expected = cce(MODEL, data), cce(MODEL, clean)
    assert_same(fit, expected)
    assert list(fit.coef()) == list(expected.coef())
    assert "304 used, 3 dropped" in str(fit) and "sex = female" in str(fit)
    for model in (fit, expected):
        predicted = model.predict(data).to_numpy()
        assert np.isnan(predicted[[3, 5, 8]]).all()
        assert_allclose(np.delete(predicted, [3, 5, 8], axis=0), expected.predict(clean))


def test_a_stata_file(stays, tmp_path):
    stays.astype({"age": "int8", "k": "int8", "sex": "category"}).to_stata(tmp_path / "d.dta")
    assert_same(cce(MODEL, pd.read_stata(tmp_path / "d.dta")), cce(MODEL, stays))


def test_one_mask_serves_every_variable_and_the_data_is_untouched(stays, backend):
    data = stays.astype({"hospital": float, "ward": object})
    for row, column in enumerate(["y", "x", "w", "hospital"]):
        data.loc[row, column] = np.nan
    data.loc[4, "w"] = 0
    data.loc[:4, "ward"] = "0 only in dropped rows"
    before, options = data.copy(), {"weights": "w", "cluster": "hospital", "backend": backend}
    fit = cce("y ~ center(x) + ward", data, **options)
    assert_same(fit, cce("y ~ center(x) + ward", stays[5:], **options))
    assert "5 dropped (4 with missing values, 1 with zero weight)" in str(fit)
    assert fit.nobs == 302 and data.equals(before)


def test_a_fit_shares_nothing_with_the_user(stays):
    data = {"y": stays.y.to_numpy().copy(), "x": stays.x.to_numpy().copy()}
    fit = cce("y ~ x", data, draws=5)
    data["y"][:] = 0
    frame = fit.coef()
    frame.iloc[:] = 0
    fresh = cce("y ~ x", stays, draws=5)
    assert fit.coef().equals(fresh.coef()) and fit.contributions().se.equals(
        fresh.contributions().se
    )
    with pytest.raises(AttributeError):
        fit.nobs = 3


def test_arrays_beside_the_data(stays):
    expected = cce("y ~ x", stays, weights="w")
    assert_same(cce("y ~ x", stays, weights=list(stays.w)), expected)
    assert_same(cce("y ~ x", stays, weights=stays.w[::-1]), expected)
    x = stays.x.to_numpy()  # noqa: F841 (the formula finds it)
    assert_same(cce("y ~ x", stays.drop(columns="x"), weights="w"), expected)


@pytest.mark.parametrize(
    ("formula", "same_as"),
    [
        ("y - x ~ age", "I(y - x) ~ age"),
        ("-y / 7 ~ age", "I(y / -7) ~ age"),
        ("y ~ np.where(age > 50, 'old', 'new')", "y ~ I(age > 50)"),
        ("y ~ pd.cut(age, [0, 5, 50, 99])", "y ~ I(age > 50)"),
        ("y ~ C(sex, contr.treatment('male'))", "y ~ I(sex == 'female')"),
        ("y ~ Q('age')", "y ~ age"),
        ("y ~ . - k - x - sex - ward - urgent - w - hospital", "y ~ age"),
    ],
)
def test_formulas_mean_what_they_say(stays, formula, same_as):
    fit, expected = cce(formula, stays), cce(same_as, stays)
    assert_same(fit, expected)
    assert_allclose(fit.predict(stays[:3]), expected.predict(stays[:3]))


@pytest.mark.parametrize("terms", ["bs(age, df=4)", "cr(age, df=3) - 1", "poly(age, 2) * sex"])
def test_splines_remember_the_fitted_data(stays, terms):
    fit = cce(f"y ~ {terms}", stays)
    assert_allclose(fit.predict(stays[5:7]), fit.predict(stays)[5:7])


def test_awkward_names(stays):
    data = stays.rename(columns={"y": "length of stay", "age": "âge.yrs", "x": "1/0", "w": "C"})
    fit = cce("np.log(`length of stay`) ~ `âge.yrs` + `1/0` + C(k)", data)
    assert_same(fit, cce("np.log(y) ~ age + x + C(k)", stays))
    assert list(fit.coef())[1:3] == ["âge.yrs", "1/0"] and "`length of stay`" in str(fit)
    assert fit.predict(data[:2]).notna().all(axis=None)


def test_names_and_values_are_never_evaluated(stays, capsys):
    code = "print('ran')"
    data = pd.DataFrame({"y": stays.y, code: stays.x, "g": np.where(stays.urgent, code, "{0}")})
    assert list(cce("y ~ .", data).coef()) == ["Intercept", code, "g[T.{0}]"]
    assert capsys.readouterr().out == ""


def text(column, **odd):
    return lambda d: d.assign(
        **{column: d[column].astype(str).mask(d.index < len(odd), pd.Series(list(odd.values())))}
    )


ERRORS = [
    ("y ~ I(age^2)", None, r"\*\*"),
    ("y ~ age^2", None, r"I\(age\*\*2\)"),
    ("y ~ I(urgent + (age > 50))", None, "between booleans"),
    ("y ~ age", text("age"), r"'age' holds numbers as text.*pd.to_numeric.*C\(age\)"),
    ("y ~ age", text("y"), "'y' holds text.*pd.to_numeric"),
    ("y ~ age", text("age", a="1,5", b=".", c="<1"), r"'\.', '1,5' and '<1'"),
    ("y ~ np.log(age)", text("age"), "'age' holds text"),
    ("y ~ age", lambda d: d.assign(y=pd.to_timedelta(d.y, "D")), r"Timedelta\(days=1\)"),
    ("b - a ~ x", lambda d: d.assign(a=pd.Timestamp(0), b=pd.Timestamp(9)), "timedelta.*days"),
    ("y ~ t", lambda d: d.assign(t=pd.to_datetime(d.age, unit="D")), "datetime.*days"),
    ("y ~ t", lambda d: d.assign(t=pd.to_datetime(d.age, unit="D").dt.date), "datetime.*days"),
    ("y ~ poly(t, 2)", lambda d: d.assign(t=pd.to_timedelta(d.age, "D")), "timedelta.*days"),
    ("y ~ Intercept", lambda d: d.assign(Intercept=d.x), "both named 'Intercept'"),
    ("y ~ C + C(k)", lambda d: d.assign(C=d.x), "'C' clashes"),
    ("y ~ x", lambda d: pd.concat([d, d.x], axis=1), "2 columns named 'x'"),
    ("y ~ np.log(k - 1)", None, r"'np.log\(k - 1\)' is not finite.* in \d+ rows"),
    ("y ~ np.sqrt(x)", None, "not finite"),
    ("y ~ x", lambda d: d.assign(x=d.x.mask(d.index < 2, np.inf)), "'x' is not finite.*2 rows"),
    ("y ~ aeg", None, "Did you mean 'age'"),
    ("y ~ np.log(Age)", None, "Did you mean 'age'"),
    ("y ~ category(k)", None, r"use C\(\)"),
    ("y ~ C(ward, levels=['a', 'b'])", None, "leave out 'c'"),
    ("y ~ (x", None, "could not be read"),
    ("y + x", None, "one '~'"),
    ("y ~ 0", None, "no terms"),
    ("y ~ x + (x | hospital)", None, "cluster="),
    (
        "y ~ male + female",
        lambda d: d.assign(male=d.sex == "male", female=d.sex == "female"),
        "'female' is a linear combination of 'Intercept' and 'male'",
    ),
    ("y ~ x + one", lambda d: d.assign(one=0.3), "'one' is a linear combination of 'Intercept'"),
    ("y ~ x + I(x / 3 + k) + k", None, "'k' is a linear combination of 'x' and 'I"),
    ("y ~ sex", lambda d: d[d.sex == "male"], "'sex' is constant"),
    ("y ~ sex * ward", lambda d: d.query("sex != 'male' or ward != 'c'"), r"male\]:ward\[T.c"),
    ("y ~ sex * ward", lambda d: d.query("sex != 'male' or ward != 'a'"), "linear combination"),
    ("y ~ x + age", lambda d: d[:2], "3 terms but only 2"),
    ("y ~ x", lambda d: d.assign(x=None), "No rows are left.*'x'"),
    ("y ~ x", lambda d: d[:0], "no rows"),
]


@pytest.mark.filterwarnings("ignore:Data has categories", "ignore:Constructing a Categorical")
@pytest.mark.parametrize(("formula", "change", "message"), ERRORS)
def test_bad_data_is_named(stays, formula, change, message):
    with pytest.raises(ValueError, match=message):
        cce(formula, change(stays) if change else stays)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grid": [10, 50, 90]}, "divide them by 100"),
        ({"grid": [0, 0.6, 0.3]}, "increasing"),
        ({"grid": [0, 0.5, 0.5, 1]}, "repeated"),
        ({"grid": [0, np.nan, 1]}, "NaN"),
        ({"grid": 0}, "at least 1"),
        ({"grid": 0.5}, "at least two"),
        ({"grid": 10**9}, "limit is 1,000"),
        ({"grid": "decile"}, "Did you mean 'deciles'"),
        ({"backend": "exakt"}, "Did you mean 'exact'"),
        ({"se": "boot"}, "'bootstrap'"),
        ({"draws": 1}, "draws"),
        ({"seed": -1}, "seed"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"progress": "yes"}, "progress"),
        ({"weights": np.zeros(307)}, "zero in all rows"),
        ({"weights": "x"}, "negative"),
        ({"weights": np.full(307, np.inf)}, "not finite"),
        ({"weights": [1, 2]}, "length 2"),
        ({"weights": pd.Series(1.0, range(1, 308))}, "index"),
        ({"weights": "wt"}, "Did you mean 'w'"),
        ({"freq_weights": "w"}, "whole counts"),
        ({"cluster": np.ones(307)}, "one cluster"),
    ],
)
def test_bad_options_are_named(stays, options, message):
    with pytest.raises(ValueError, match=message):
        cce("y ~ age", stays, **options)


@pytest.mark.parametrize(
    "grid",
    [np.arange(0, 1.01, 0.1), np.cumsum([0] + [0.1] * 10), np.float32(deciles), "deciles", 10],
)
def test_rounding_in_a_grid_is_forgiven(stays, grid):
    assert cce("y ~ 1", stays, grid).grid == deciles


@pytest.mark.parametrize(("level", "message"), [("Male ", "'Male ' and 'male'"), ("", "blank")])
def test_similar_levels_are_named(stays, level, message):
    with pytest.warns(SimilarLevelsWarning, match=message):
        cce("y ~ sex", stays.assign(sex=stays.sex.mask(stays.index < 40, level)))


@pytest.mark.parametrize(
    ("formula", "newdata", "message"),
    [
        ("y ~ sex", {"sex": ["other"]}, "'sex' has the value 'other'"),
        ("y ~ sex", {"sex": [1]}, "'sex' was fitted as a category.*value 1"),
        ("y ~ I(sex == 'male')", {"sex": [1]}, "'sex' was fitted as a category"),
        ("y ~ C(k)", {"k": [9]}, r"C\(k\)' has the value 9"),
        ("y ~ age", {"age": ["50"]}, "'age' holds text"),
        ("y ~ age", {"aeg": [50]}, "no column 'age'"),
        ("y ~ np.log(age)", {"age": [0]}, "not finite"),
        ("y ~ bs(age, df=4)", {"age": [500]}, "could not be evaluated"),
        ("y ~ I(age.rank())", {"age": [50]}, "depends on the other rows"),
    ],
)
def test_bad_new_data_is_named(stays, formula, newdata, message):
    with pytest.raises(ValueError, match=message):
        cce(formula, stays).predict(newdata)


def test_a_local_function_survives_a_pickle(stays):
    def decades(age):
        return age / 10

    fit = cce("y ~ decades(age) + C(sex)", stays, cluster="hospital", draws=5)
    fit.contributions()
    again = pickle.loads(pickle.dumps(fit))
    assert str(again) == str(fit) and str(again.contributions()) == str(fit.contributions())
    assert again.predictions(stays[:2]).equals(fit.predictions(stays[:2]))


def test_what_cannot_be_pickled_is_named(stays):
    lock = threading.Lock()
    fit = cce("y ~ guarded(age)", stays, context={"guarded": lambda age: age + lock.locked()})
    again = pickle.loads(pickle.dumps(fit))
    assert str(again) == str(fit)
    with pytest.raises(ValueError, match="'guarded' in the formula"):
        again.predict(stays)


def test_rs_lists_as_reticulate_hands_them_over(stays):
    fit = cce("y ~ x", stays, 2)
    assert fit.standardized({"x": 1}, []).tidy().equals(fit.standardized({"x": 1}, {}).tidy())
    assert str(fit.summary(labels=[])) == str(fit)
    for result in (fit, fit.contributions(), compare([fit, fit]), compound_expectation(stays.y)):
        with pytest.raises(TypeError, match=r"in R list\(age"):
            result.summary(labels="Per mph")
    with pytest.raises(TypeError, match=r"in R list\(treated = 1\)"):
        fit.population(1.0)
