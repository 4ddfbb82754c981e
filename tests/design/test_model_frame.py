"""Expressions mean what they say, for the fitted rows and for new ones."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cce import CCEWarning, SuspectValuesWarning, cce
from cce.design.formula.constraints import inequalities
from tests.helpers import assert_same, design_of


def assert_column(terms, data, expected, **context):
    found = design_of(f"y ~ {terms}", data, context).sample.X[:, 1]
    assert_allclose(found, np.asarray(expected, float), atol=1e-12)


@pytest.mark.parametrize(
    "terms",
    [
        'I(age * d["w"])',
        "I(d.w * age)",
        "I(age * np.abs(d.w))",
        "I(age * d.loc[:, 'w'])",
        "np.multiply(age, outside)",
        "times_w(age)",
        "fresh(age * w)",
    ],
)
@pytest.mark.parametrize(
    "rows", [lambda d: d.sort_values("age"), lambda d: d[d.k > 2][::-1], lambda d: d]
)
def test_outside_series_are_matched_by_index(stays, terms, rows):
    data = rows(stays)
    helpers = {"times_w": lambda x: x * stays.w, "fresh": lambda x: pd.Series(x.to_numpy())}
    assert_column(terms, data, data.age * data.w, d=stays, outside=stays.w, **helpers)


def test_outside_data_at_predict(stays):
    d, new = stays, pd.DataFrame({"age": [30, 60], "w": [1, 2]})
    fit = cce('y ~ I(age * np.abs(d["w"]) - d.x.mean())', stays[:200], context={"d": d, "np": np})
    expected = cce(f"y ~ I(age * w - {d.x.mean()})", stays[:200])
    assert_allclose(fit.predict(new), expected.predict(new))


def test_a_table_to_look_up_is_not_a_column(stays):
    rates = pd.Series(np.arange(400) ** 0.5)
    assert_column("{k.map(rates)}", stays[::-1], stays.k[::-1] ** 0.5, rates=rates)


@pytest.mark.parametrize(
    ("code", "meaning"),
    [
        ("w.clip(upper=w.quantile(0.95))", lambda new, d: new.w.clip(upper=d.w.quantile(0.95))),
        ("w - mean(w)", lambda new, d: new.w - d.w.mean()),
        ("(w - np.mean(w)) / w.std()", lambda new, d: (new.w - d.w.mean()) / d.w.std()),
        ("w / max(w)", lambda new, d: new.w / d.w.max()),
        ("w - w.sum() / len(w)", lambda new, d: new.w - d.w.mean()),
        ("w + np.ones(len(w))", lambda new, d: new.w + 1),
        ("w > w[k > 2].median()", lambda new, d: new.w > d.w[d.k > 2].median()),
        ("np.clip(w, *w.quantile([0, 0.9]))", lambda new, d: new.w.clip(*d.w.quantile([0, 0.9]))),
        ("k.map(w.groupby(k).mean())", lambda new, d: new.k.map(d.groupby("k").w.mean())),
        ("scale(w) * (scale(w) > 0)", lambda new, d: (new.w - d.w.mean()).clip(0) / d.w.std()),
        ("w.apply(lambda v: np.log(v))", lambda new, d: np.log(new.w)),
        ("[v * 2 for v in w]", lambda new, d: 2 * new.w),
    ],
)
def test_what_is_computed_from_a_column_is_remembered(stays, code, meaning):
    data = stays.assign(y=stays.y.mask(stays.index < 30))
    design = pickle.loads(pickle.dumps(design_of(f"y ~ I({code})", data)))
    new = pd.DataFrame({"w": [500.0, 0.7], "k": [1, 4]})
    assert_allclose(design.sample.X[:, 1], meaning(stays[30:], stays[30:]))
    assert_allclose(design.encoder.encode(new)[0][:, 1], meaning(new, stays[30:]))
    assert_allclose(design.encoder.encode(new[:1])[0][:, 1], meaning(new[:1], stays[30:]))


@pytest.mark.parametrize(
    "terms", ["capped(w)", "I(w.rank())", "pd.qcut(w, 3)", "lag(w)", "I(w.cumsum())"]
)
def test_what_cannot_be_remembered_is_refused(stays, terms):
    context = {"capped": lambda x: x.clip(upper=x.quantile(0.95)), "pd": pd}
    with pytest.raises(ValueError, match="depends on the other rows"):
        cce(f"y ~ {terms}", stays, context=context).predict({"w": 500})


@pytest.mark.parametrize("holes", [[], ["y"], ["y", "age"]])
@pytest.mark.parametrize(
    "code",
    [
        "age.shift(1).bfill()",
        "age.shift(2).fillna(0)",
        "age.diff() * x",
        "age.groupby(ward).shift()",
        "age.rolling(2).mean()",
        "np.cumsum(x)",
        "np.roll(age, 1)",
        "previous(age)",
    ],
)
def test_a_lag_is_as_if_made_beforehand(stays, code, holes):
    data = stays.assign(
        **{c: stays[c].mask(stays.index % (4 + i) == 0) for i, c in enumerate(holes)}
    )
    context = {"np": np, "previous": lambda x: x.shift()}
    made = data.assign(made=eval(code, context | dict(data.items())))
    for wrapper in ("I", "scale"):
        fit = cce(f"y ~ {wrapper}({code})", data, context=context)
        expected = cce(f"y ~ {wrapper}(made)", made)
        assert_same(fit, expected)
        assert fit.nobs == expected.nobs


@pytest.mark.filterwarnings("error")
def test_lag_drops_its_first_row(stays):
    assert "306 used, 1 dropped" in str(cce("y ~ lag(y)", stays))


def test_each_variable_is_evaluated_once_and_the_data_is_safe(stays):
    calls, before = [], stays.copy()

    def meddling(x):
        calls.append(1)
        x.iloc[:] = x.to_numpy() ** 2
        return x

    fit = cce("y ~ meddling(x) * sex + x", stays)
    assert calls == [1] and stays.equals(before)
    assert_same(fit, cce("y ~ I(x**2) * sex + x", stays))


def test_the_index_is_the_frames_own(stays):
    data = stays.set_axis(1700 + 2 * stays.index)
    assert_column("I(age.index)", data, data.index)


@pytest.mark.parametrize(
    ("code", "meaning"),
    [
        ("k == 1 & urgent", lambda d: (d.k == 1) & d.urgent),
        ("age > 50 & k < 3 | x > 1", lambda d: (d.age > 50) & (d.k < 3) | (d.x > 1)),
        (
            "urgent | age > 50 & (k < 3 | x > 1)",
            lambda d: d.urgent | (d.age > 50) & ((d.k < 3) | (d.x > 1)),
        ),
        ("(urgent & (k > 2)) == False", lambda d: ~(d.urgent & (d.k > 2))),
        ("-urgent", lambda d: -1 * d.urgent),
        ("urgent - (k > 2)", lambda d: 1 * d.urgent - (d.k > 2)),
        ("np.log1p(urgent)", lambda d: np.log(2) * d.urgent),
        ("exp10(x)", lambda d: 10**d.x),
    ],
)
def test_operators(stays, code, meaning):
    assert_column(f"I({code})", stays, meaning(stays))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("I(urgent + age.between(60, 80))", "between booleans"),
        ("I(np.isin(k, [1]) + ~urgent)", "between booleans"),
        ("I(urgent.add(k > 1))", "between booleans"),
        ("x + (-age)", r"I\(-age\)"),
        ("log(age", "brackets do not pair up"),
        ("I(age * pd.Series(1.0, [-1, -2]))", "index .* does not match"),
        ("(age - 65)", r"I\(age - 65\)"),
        ("(age - 1)", r"I\(age - 1\)"),
        ("(age - 65)**2", r"I\(\(age - 65\)\*\*2\)"),
        ("x + (age - k)", r"I\(age - k\)"),
        ("age:10", r"I\(age \* 10\)"),
        ("age / 10", r"I\(age / 10\)"),
        ("1e-3 * log(age)", r"I\(1e-3 \* log\(age\)\)"),
        ("1 / age", r"I\(1 / age\)"),
        ("age - 65", r"I\(age - 65\)"),
        (". - HOSPITAL", "'HOSPITAL'. Did you mean 'hospital'"),
        ("ward * I(1 * (k > 2) * (ward != 'a'))", r"No row has ward = 'a' and I\(.*\) = 1"),
    ],
)
def test_slips_are_named(stays, terms, message):
    with pytest.raises(ValueError, match=message):
        cce(f"y ~ {terms}", stays)


@pytest.mark.parametrize(
    ("terms", "shown", "same_as"),
    [
        ("C(ph.ecog)", "C(ph.ecog)[T.2]", "C(k)"),
        ("I(ph.ecog.clip(2, 4))", "I(ph.ecog.clip(2, 4))", "I(k.clip(2, 4))"),
        ("C(`class`)", "C(`class`)[T.b]", "ward"),
        ("np.log(`dose_\u00b5g`)", "np.log(`dose_\u00b5g`)", "log(w)"),
        ("log(dose_\u00b5g)", "log(dose_\u00b5g)", "log(w)"),
        ("I(`age group 2` - `age group`)", "I(`age group 2` - `age group`)", "I(w - x)"),
        ("scale(`CD4+`) + scale(`CD4-`)", "scale(`CD4+`)", "scale(age) + scale(x)"),
    ],
)
def test_awkward_names_are_shown_as_typed(stays, terms, shown, same_as):
    copies = {"ph.ecog": "k", "class": "ward", "dose_\u00b5g": "w", "age group": "x"}
    copies |= {"age group 2": "w", "CD4+": "age", "CD4-": "x"}
    data = stays.assign(**{name: stays[source] for name, source in copies.items()})
    fit, expected = cce(f"y ~ {terms}", data), cce(f"y ~ {same_as}", data)
    assert list(fit.coef())[1] == shown
    assert_allclose(fit.predict(data[:3]), expected.predict(data[:3]))


def test_a_dot_takes_columns_whose_labels_are_numbers(stays):
    data = pd.DataFrame({0: stays.x, 1: stays.age, "y": stays.y})
    assert_allclose(cce("y ~ .", data).predict(data), cce("y ~ x + age", stays).predict(stays))


@pytest.mark.parametrize("formula", ["y ~ y + age", "log(y) ~ I(y > 4)", "y - x ~ x + y"])
def test_the_outcome_on_both_sides(stays, formula, recwarn):
    cce("y - x ~ x", stays)
    assert not recwarn
    with pytest.warns(SuspectValuesWarning, match="both sides"):
        cce(formula, stays)


@pytest.mark.parametrize(
    "terms",
    [
        "scale(x) + center(age)",
        "poly(age, 2)",
        "bs(age, df=5)",
        "bs(age, df=5, include_intercept=True)",
        "ns(age, df=3)",
        "cr(age, df=3, constraints='center')",
        "I(x > x.median())",
        "C(pd.qcut(x, 3))",
        "poly(x.rank(), 2)",
    ],
)
def test_transforms_learn_from_counts_as_from_repeated_rows(stays, terms):
    data, formula = stays.assign(n=1 + stays.age // 20 + 3 * (stays.x > 0)), f"scale(y) ~ {terms}"
    counted = cce(formula, data, freq_weights="n", se="none")
    repeated = cce(formula, data.loc[data.index.repeat(data.n)], se="none")
    pd.testing.assert_frame_equal(counted.coef(), repeated.coef(), rtol=1e-6)


def test_counts_too_large_to_repeat_are_named(stays, monkeypatch):
    monkeypatch.setattr("cce.design.formula.recipes.MAX_REPEATED_ROWS", 10**5)
    with pytest.warns(CCEWarning, match="scaled down"):
        X = design_of("y ~ center(x)", stays, freq_weights=stays.k * 10**9).sample.X
    assert np.average(X[:, 1], weights=stays.k) == pytest.approx(0, abs=1e-3)


def test_a_spline_names_its_range(stays):
    with pytest.raises(ValueError, match=r"500.0 lies outside the spline's range, 20 to 89.*ns\("):
        cce("y ~ bs(age, df=4)", stays).predict({"age": 500})


def test_headings_and_counts_are_right(stays):
    fit = cce("y ~ w", stays.assign(y=stays.y * stays.w))
    assert list(fit.summary(at={"w": [1234567, 1234568]}).to_frame()) == [
        "w = 1234567",
        "w = 1234568",
    ]
    with pytest.warns(CCEWarning, match="830 rows.* and 825 more"):
        fit.predict({"w": -40 - np.arange(830)})


@pytest.mark.parametrize(
    ("text", "row", "bound"),
    [
        ("a >= 1e-5", [1, 0], 1e-5),
        ("a + -b >= 0", [1, -1], 0),
        ("a * -2 + b >= 0", [-2, 1], 0),
        ("(a - 1) / 2 <= 3 * b", [-0.5, 3], -0.5),
    ],
)
def test_constraints(text, row, bound):
    A, c = inequalities([text], ["a", "b"])
    assert (A.tolist(), c.tolist()) == ([row], [bound])
