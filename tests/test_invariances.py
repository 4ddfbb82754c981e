"""Seeded property tests: changes to the data that must not change the answer."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cce as package
from tests.helpers import assert_columns_close, assert_same

MODEL = "y ~ x + g"
# Tied data would otherwise get the bootstrap, whose draws differ by chance.
cce = partial(package.cce, se="asymptotic")


@pytest.fixture(params=["exact", "trapezoid", pytest.param("cvxpy", marks=pytest.mark.slow)])
def backend(request):
    return package.CvxpyBackend(step=0.05) if request.param == "cvxpy" else request.param


@pytest.fixture(params=[0, 1, 2, *(pytest.param(k, marks=pytest.mark.slow) for k in (3, 4, 5))])
def data(request):
    """Continuous, tied, and balanced tied data, whose optimum is not unique."""
    rng, kind = np.random.default_rng(request.param), request.param % 3
    n = 4 * rng.integers(30, 120)
    x = np.arange(n) // 2 % 2 if kind == 2 else rng.normal(size=n).round(3)
    frame = pd.DataFrame({"x": 1.0 * x, "g": np.arange(n) % 2, "count": rng.integers(1, 4, n)})
    y = 3 * rng.lognormal(0, 0.7, n) + frame.x + frame.g
    # Multiples of 2^-16 stay exact when 1e9 is added.
    return frame.assign(
        y=np.ceil(y * 2**16) / 2**16 if kind == 0 else np.ceil(y), w=rng.uniform(1, 4, n)
    )


@pytest.mark.parametrize("options", [{}, {"weights": "w"}])
def test_row_order(data, backend, options):
    fit = cce(MODEL, data, backend=backend, **options)
    for rows in (data.sample(frac=1, random_state=0), data.sort_values("y")):
        assert_same(cce(MODEL, rows, backend=backend, **options), fit)


def test_row_order_in_the_bootstrap(data):
    options = {"se": "bootstrap", "draws": 8}
    assert_same(cce(MODEL, data[::-1], **options), cce(MODEL, data, **options))


@pytest.mark.parametrize(
    ("y_times", "y_plus", "x_times"), [(1e-8, 0, 1), (1, 1e9, 1), (1, 0, 1e9), (1e12, 0, 1e-9)]
)
@pytest.mark.slow
def test_units(data, backend, y_times, y_plus, x_times):
    fit = cce(MODEL, data, backend=backend)
    other = cce(
        MODEL, data.assign(y=data.y * y_times + y_plus, x=data.x * x_times), backend=backend
    )
    back = np.array([1, x_times, 1]) / y_times
    assert_columns_close((other.coef() - [y_plus, 0, 0]) * back, fit.coef(), 1e-6)
    assert_columns_close(other.se() * back, fit.se(), 1e-4 if y_plus else 1e-6)


def test_the_sign_of_y(data, backend):
    fit, mirrored = (cce(MODEL, data.assign(y=s * data.y), backend=backend) for s in (1, -1))
    assert_columns_close(-mirrored.coef()[::-1], fit.coef())
    assert_columns_close(mirrored.se()[::-1], fit.se(), 1e-6)


@pytest.mark.parametrize("terms", ["I(x + 2 * g) + I(5 - g)", "x + C(g) - 1"])
def test_a_reparametrised_design(data, terms):
    fit, other = (cce(formula, data).predictions(data[:4]) for formula in (MODEL, f"y ~ {terms}"))
    assert_columns_close(other[["estimate", "std_error"]], fit[["estimate", "std_error"]], 1e-6)


def test_calendar_years_and_their_squares(data, backend):
    data = data.assign(year=1990 + data.index % 31)
    raw = cce("y ~ year + I(year**2)", data, backend=backend).predictions(data[:9])
    centred = cce("y ~ I(year - 2005) + I((year - 2005)**2)", data, backend=backend).predictions(
        data[:9]
    )
    assert_columns_close(raw.estimate, centred.estimate, 1e-6)
    assert_columns_close(raw.std_error, centred.std_error, 1e-4)


@pytest.mark.parametrize(
    "options", [{}, {"weights": "w"}, {"se": "bootstrap", "draws": 3, "n_jobs": 1}]
)
def test_counts_equal_repeated_rows(data, backend, options):
    counted = cce(MODEL, data, freq_weights="count", backend=backend, **options)
    repeated = cce(MODEL, data.loc[data.index.repeat(data["count"])], backend=backend, **options)
    assert_same(counted, repeated, 1e-6)
    assert_allclose(counted.tidy().df, repeated.tidy().df, rtol=1e-5)
    assert counted.nobs == repeated.nobs


def test_rescaled_sampling_weights(data, backend):
    fit = cce(MODEL, data, weights="w", backend=backend)
    assert_same(cce(MODEL, data, weights=data.w * 1e7, backend=backend), fit, 1e-6)


@pytest.mark.parametrize("sign", [1, -1])
def test_one_huge_outcome_leaves_other_fractions_unharmed(stays, backend, sign):
    row = stays.x.abs().idxmin()
    huge, large = (
        cce(
            "y ~ x + sex",
            stays.assign(y=stays.y.mask(stays.index == row, sign * size)),
            backend=backend,
        )
        for size in (1e12, 1e3)
    )
    others = slice(0, 9) if sign > 0 else slice(1, 10)
    assert_columns_close(huge.coef()[others], large.coef()[others])
    assert_columns_close(huge.se()[others], large.se()[others], 0.05)


def test_rows_of_zeros_have_no_say_without_an_intercept(stays, backend):
    data = stays.assign(w=stays.w.mask(stays.index % 5 == 0, 0))
    fit = cce("y ~ w - 1", data, backend=backend)
    assert_columns_close(fit.coef(), cce("y ~ w - 1", data[data.w > 0], backend=backend).coef())
    assert (fit.se() > 0).all(axis=None)
