"""Labels, and values that other programs' files leave behind."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from cce import SimilarLevelsWarning, SuspectValuesWarning, cce, compound_expectation
from tests.helpers import assert_same


@pytest.mark.parametrize(
    "levels", [["a", "b", "__other__"], ["<18", "18-64", ">=65"], ["<5", ">5", "=5"]]
)
def test_any_text_is_a_level(stays, levels):
    data = stays.assign(g=stays.ward.map(dict(zip("abc", levels, strict=True))))
    assert_allclose(cce("y ~ g", data).predict(data), cce("y ~ ward", data).predict(data))


def test_levels_that_are_fractions(stays):
    data = stays.assign(dose=stays.ward.map({"a": 0.5, "b": 1, "c": 2}))
    found = cce("y ~ C(dose)", data, 1).predict({"dose": [0.5, 1, 2]})
    assert_allclose(found.iloc[:, 0], data.groupby("dose").y.mean())


@pytest.mark.parametrize("dtype", [object, "category"])
def test_a_code_read_both_as_a_number_and_as_text(stays, dtype):
    codes = [str(code) if i % 2 else code for i, code in enumerate(stays.hospital)]
    data = stays.assign(hospital=pd.Series(codes, dtype=object).astype(dtype))
    assert_same(cce("y ~ x", data, cluster="hospital"), cce("y ~ x", stays, cluster="hospital"))
    fit, expected = (cce("y ~ C(hospital)", d, 1, se="none") for d in (data, stays))
    assert_allclose(fit.predict(data), expected.predict(stays))


@pytest.mark.parametrize(
    "store",
    [
        dict,
        pl.DataFrame,
        pa.table,
        lambda d: pa.table(d).to_pandas(types_mapper=pd.ArrowDtype),
        lambda d: d | {"id": [x and Decimal(x) for x in d["id"]]},
        lambda d: d | {"id": pl.Series(d["id"])},
        lambda d: pl.DataFrame(d).cast({"id": pl.Decimal(30, 0)}),
        lambda d: [dict(zip(d, row, strict=True)) for row in zip(*d.values(), strict=True)],
    ],
)
def test_long_identifiers_with_a_missing_one(stays, store):
    ids = [None, *(2**60 + int(h) for h in stays.hospital[1:])]
    data = store({"y": list(stays.y), "x": list(stays.x), "id": ids})
    assert_same(cce("y ~ x", data, cluster="id"), cce("y ~ x", stays[1:], cluster="hospital"))


@pytest.mark.parametrize(
    ("labels", "category", "message"),
    [
        (lambda h: h.astype(str).mask(h < 5, " "), SimilarLevelsWarning, "'site' has the blank"),
        (lambda h: ("h" + h.astype(str)).mask(h == 1, "H2 "), SimilarLevelsWarning, "of 'site'"),
        (lambda h: 2.0**60 + 100 * h, SuspectValuesWarning, "'site' holds labels too long"),
    ],
)
def test_slips_in_clusters_are_named(stays, labels, category, message):
    with pytest.warns(category, match=message):
        cce("y ~ x", stays.assign(site=labels(stays.hospital)), cluster="site")


def test_several_columns_as_strata(stays):
    with pytest.raises(ValueError, match=r"groupby\(\['ward', 'sex'\]\).ngroup"):
        cce("y ~ x", stays, strata=["ward", "sex"])


@pytest.mark.parametrize(
    "store",
    [
        lambda d: d.astype({"dose": "float32"}),
        lambda d: d.astype({"dose": "Float32"}),
        lambda d: d.astype({"dose": "float32[pyarrow]"}),
        lambda d: pl.from_pandas(d).cast({"dose": pl.Float32}),
    ],
)
def test_single_precision_reads_as_typed(stays, store):
    data = stays.assign(dose=stays.k / 10)
    for formula in ("y ~ I(dose > 0.2)", "y ~ C(dose)"):
        fit, expected = cce(formula, store(data)), cce(formula, data)
        assert fit.coef().equals(expected.coef())
        assert fit.predict({"dose": 0.1}).equals(expected.predict({"dose": 0.1}))


def test_other_kinds_of_number(stays):
    decimals = stays.k.map(Decimal).mask(stays.k == 1).fillna(1)
    wide = pl.from_pandas(stays).cast({"k": getattr(pl, "Int128", pl.Int64)})
    for data in (stays.assign(k=decimals), wide):
        assert_same(cce("y ~ k", data), cce("y ~ k", stays))


def test_statas_missing_values_and_partial_labels(stays, tmp_path):
    holed, path = stays.assign(x=stays.x.mask(stays.index < 4)), tmp_path / "d.dta"
    holed.to_stata(path, value_labels={"hospital": {0: "none"}})
    fit = cce("y ~ x", pd.read_stata(path, convert_missing=True))
    assert_same(fit, cce("y ~ x", holed))
    assert "4 dropped" in str(fit)
    with pytest.warns(SuspectValuesWarning, match="'hospital' mixes.*convert_categoricals=False"):
        cce("y ~ hospital", pd.read_stata(path), 1)


def test_the_zero_of_a_sas_file(stays):
    with pytest.warns(SuspectValuesWarning, match="'w' is 5.4e-79 in 2 rows"):
        cce("y ~ np.log(w)", stays.assign(w=stays.w.mask(stays.index < 2, 5.397605346934028e-79)))


def test_times_tied_but_for_rounding(stays):
    entry, days, event = stays.w, stays.y.round() / 10, stays.urgent | (stays.k > 2)
    assert ((entry + days) - entry).nunique() > days.nunique()
    expected = compound_expectation(days, 4, event=event).means
    assert_allclose(compound_expectation(entry + days - entry, 4, event=event).means, expected)
    data = {"entry": entry, "exit": entry + days, "e": event}
    found = cce("Surv(exit - entry, e) ~ 1", data, 4, se="none").coef().Intercept
    assert_allclose(found[:3], expected[:3], rtol=2e-3)


def test_negative_survival_times(stays):
    data = stays.assign(y=stays.y.mask(stays.index < 3, -99))
    with pytest.warns(SuspectValuesWarning, match="negative in 3 rows"):
        cce("Surv(y, k > 1) ~ x", data, se="none")
    with pytest.warns(SuspectValuesWarning, match="negative in 3 rows"):
        compound_expectation(data.y, event=data.k > 1)
    assert np.isfinite(cce("Surv(log(w), k > 1) ~ x", stays, se="none").coef().iloc[0]).all()
