"""Inputs that are hard on floating point, against an easy form of the same input."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cce import compound_expectation
from tests.helpers import fit_projection
from tests.simulations import cubic_trend_panel

NUMBERS = ["estimate", "std_error"]


@pytest.mark.parametrize("se", [None, "bootstrap"])
@pytest.mark.parametrize("terms", ["x + year + year2 + year3", "year3 + year2 + year + x"])
def test_raw_powers_of_the_year_give_the_within_slope(terms, se):
    data = cubic_trend_panel().assign(t=lambda d: d.year - 2005)
    columns = data[["y", "x", "t"]].assign(t2=data.t**2, t3=data.t**3)
    within = (columns - columns.groupby(data.unit).transform("mean")).to_numpy()
    slope = np.linalg.lstsq(within[:, 1:], within[:, 0], rcond=None)[0][0]
    raw, easy = (
        fit_projection(f"y ~ {each} | unit", data, 1, se=se, draws=20)
        .average()
        .set_index("term")[NUMBERS]
        for each in (terms, "x + poly(year, 3)")
    )
    assert raw.estimate["x"] == pytest.approx(slope, rel=1e-7)
    assert_allclose(raw.loc["x"], easy.loc["x"], rtol=1e-6)


@pytest.mark.parametrize("converted", [False, True])
@pytest.mark.parametrize(
    ("formula", "backend", "words"),
    [
        ("y ~ age + C(year) + x | unit", "projection", "'age' is a linear combination of 'C"),
        ("y ~ I(age / 10 - 4) + C(year) | unit", "projection", "is a linear combination of 'C"),
        ("y ~ age + year + x | unit", "exact", "'year' is a linear combination of 'age'\\."),
        ("y ~ age + x | unit + year", "projection", "'age' varies only by"),
        ("y ~ x + age + born + year", "projection", "'year' is a linear combination of 'age' and"),
        ("y ~ I(age + born) + year", "exact", "'year' is a linear combination of"),
    ],
)
def test_single_precision_is_refused_where_double_is(formula, backend, words, converted):
    single = cubic_trend_panel().astype({"age": "float32", "born": "float32"})
    for data in (cubic_trend_panel(), single.astype(float) if converted else single):
        with pytest.raises(ValueError, match=words):
            fit_projection(formula, data, 1, backend=backend)


def test_single_precision_does_not_alias_the_powers_of_one_column():
    data = cubic_trend_panel().assign(time=lambda d: (d.year + d.x / 9).astype("float32"))
    raw, easy = (
        fit_projection(f"y ~ x + {terms}", data, 1).coef().x
        for terms in ("time + I(time**2) + I(time**3)", "poly(time, 3)")
    )
    assert_allclose(raw, easy, rtol=1e-6)


@pytest.mark.parametrize("slip", [-1e-15, 1e-15])
def test_a_time_that_misses_the_horizon_by_rounding_reaches_it(slip):
    data = cubic_trend_panel(30).assign(time=lambda d: np.exp(d.y + 1).clip(upper=5))
    data["dead"] = data.time < 5
    slipped = data.assign(time=data.time.mask(data.index == data.time.idxmax(), 5 + slip))
    assert (slipped.time != data.time).sum() == 1
    for fitted in (
        lambda d: fit_projection("Surv(time, dead) ~ x", d, 2, horizon=5),
        lambda d: compound_expectation(d.time, 2, event=d.dead, horizon=5),
    ):
        assert_allclose(fitted(slipped).tidy()[NUMBERS], fitted(data).tidy()[NUMBERS])


def steps(effects):
    """Two arms of 400, with a quarter of the outcomes at each of four values."""
    rng, quarter = np.random.default_rng(0), np.repeat(np.arange(4), [140, 80, 80, 100])
    noise = rng.normal(size=(2, 400)) / 5 * (quarter > 0)
    y = 10 * quarter + noise + np.outer([0, 1], np.take(effects, quarter))
    return pd.DataFrame({"arm": np.repeat([0, 1], 400), "y": y.ravel()})


@pytest.mark.parametrize("backend", ["exact", "projection"])
def test_a_fraction_with_no_error_counts_in_a_test(backend):
    data = steps([0, 20, 20, 20])
    fit = fit_projection("y ~ arm", data, [0, 0.2, 0.8, 0.9, 1], backend=backend, draws=60)
    assert fit.coef().arm.iloc[0] == fit.se().arm.iloc[0] == 0
    test = fit.test_constant("arm")
    assert test.p_value < 1e-6 and test.df == 3 and "Taken as known" in test.note
    assert fit.test_zero("arm").df == 3


def test_fractions_with_no_error_can_contradict_a_hypothesis_alone():
    fit = fit_projection("y ~ arm", steps([1, 1, 1, 1]), [0, 0.2, 0.8, 1])
    assert fit.test_zero("arm").p_value == 0
    assert fit.test_constant("arm").p_value > 0.1
