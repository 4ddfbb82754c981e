"""Formulas as R users type them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cce import cce
from tests.helpers import REFERENCE, assert_same, design_of

MATRICES = pd.read_csv(REFERENCE / "model_matrix.csv")


@pytest.mark.parametrize("term", MATRICES.term.unique())
def test_the_matrix_is_rs_at_fit_and_at_predict(reference, term):
    rows, columns = reference("model_matrix_rows"), MATRICES[MATRICES.term == term]
    expected = np.array([cell.split() for cell in columns["values"]], float).T
    design = design_of(f"y ~ {term}", rows)  # the new rows have no outcome
    assert_allclose(design.sample.X, expected[:40], atol=1e-10)
    for i in range(38, len(expected)):
        assert_allclose(design.encoder.encode(rows[i : i + 1])[0][0], expected[i], atol=1e-10)
    if term.startswith(("cut", "relevel", "factor(k)")):
        for ours, rs in zip(design.encoder.terms[1:], columns.column[1:], strict=True):
            assert rs.replace(" ", "").endswith(ours.partition("[T.")[2][:-1])


def test_a_column_or_a_name_of_the_callers_wins(stays):
    data = stays.assign(cut=stays.ward, c=stays.x, TRUE=stays.w)
    found = cce("y ~ cut + I(c * TRUE) + cut(age, c(0, 50, Inf))", data)
    assert_same(found, cce("y ~ ward + I(x * w) + I(age > 50)", stays))
    assert_same(cce("y ~ ns(age)", stays, context={"ns": np.sqrt}), cce("y ~ sqrt(age)", stays))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("C(ward, 'b')", r"contr.treatment\('b'\)"),
        ("x + (1 | hospital)", "cluster="),
        ("x + cluster(hospital)", "cluster='hospital'"),
        ("I(x + offset(w))", "a term by itself"),
        ("factor(k, ordered=TRUE)", "contr.poly"),
        ("s(age)", r"ns\(age, df=4\)"),
        ("splines::ns(age, 3)", "without its package"),
        ("I(k %in% c(1, 2))", r"isin"),
        ("I(!urgent)", "~x"),
        ("I(urgent && k > 1)", "& and"),
        ("I(urgent and k > 1)", "use &"),
        ("d$age", "name alone"),
        ("age > 65", r"inside I\("),
        ("relevel(factor(ward), ref='d')", "no level 'd'"),
        ("cut(age, c(30, 50))", "outside the breaks"),
        ("factor(ward, levels=c('a', 'b'))", "leave out 'c'"),
        ("ns(pmin(age, 30), df=4)", "smaller df"),
    ],
)
def test_what_does_not_run_says_how_to_write_it(stays, terms, message):
    with pytest.raises(ValueError, match=message):
        cce(f"y ~ {terms}", stays)
