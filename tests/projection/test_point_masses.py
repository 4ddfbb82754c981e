"""The projection on outcomes with point masses, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from cce import deciles
from tests.helpers import fit_projection, text

# For each: the outcome as a function of a latent x + e, and the latent values where it has a kink.
SHAPES = {
    "floor": lambda v: 10 * np.maximum(v, 0),
    "ceiling": lambda v: np.where(v > 0.3, 1.0, v / 4),
    "middle": lambda v: np.sign(v) * np.maximum(np.abs(v) - 0.6, 0),
    "counts": lambda v: np.floor(np.exp(v)),
}


def simulated(shape, n, seed=0):
    rng = np.random.default_rng(seed)
    x, e = rng.normal(size=(2, n))
    return pd.DataFrame(
        {"x": x, "e": e, "g": rng.choice(list("abc"), n), "y": SHAPES[shape](x + e)}
    )


def true_slopes(shape):
    """The slope of a fraction's mean in a standard normal x is the mean of x times it."""
    x, e = (stats.norm.ppf((np.arange(m) + 0.5) / m) for m in (2000, 5000))
    means = SHAPES[shape](x[:, None] + e).reshape(len(x), 10, -1).mean(axis=2)
    return x @ means / (x @ x)


@pytest.mark.parametrize("is_weighted", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_fractions_follow_a_point_mass_and_the_average_is_least_squares(shape, is_weighted):
    data = simulated(shape, 30_000).assign(w=1.0)
    if is_weighted:  # rows with high errors are kept five times as often
        chance = 0.2 + 0.8 * stats.norm.cdf(data.e)
        data = data.assign(w=1 / chance)[np.random.default_rng(1).random(len(data)) < chance]
    fit = fit_projection("y ~ x", data, deciles, weights="w")
    assert (np.abs(fit.coef().x - true_slopes(shape)) < 3.5 * fit.se().x).all()
    assert fit.se().x.max() < 0.06 * np.abs(true_slopes(shape)).max()
    assert_allclose(fit.average().estimate[::-1], np.polyfit(data.x, data.y, 1, w=data.w**0.5))
    assert_allclose(fit.average().std_error, fit.regrid(1).se().iloc[0])


@pytest.mark.parametrize("n", [600, pytest.param(7000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("shape", SHAPES)
def test_order_units_reference_levels_counts_and_seeds_change_nothing(shape, n):
    data = simulated(shape, n).assign(k=np.arange(n) % 2 + 1)

    def predicted(formula, rows, **options):
        refit = fit_projection(formula, rows, 5, **options)
        return refit.predictions(data[:4])[["estimate", "std_error"]]

    expected = predicted("y ~ x + g", data)
    shuffled = data.sample(frac=1, random_state=0)
    assert_allclose(predicted("y ~ x + g", shuffled, seed=1), expected, 1e-6, 1e-9)
    assert_allclose(predicted("y ~ relevel(g, 'c') + I(9 - 1e5 * x)", data), expected, 1e-6, 1e-9)
    repeated = predicted("y ~ x + g", data.loc[data.index.repeat(data.k)])
    assert_allclose(predicted("y ~ x + g", data, freq_weights="k"), repeated, 1e-6, 1e-9)


def test_the_allowance_reaches_scenarios_and_the_bootstrap():
    data = simulated("floor", 1000)
    fit, drawn = (fit_projection("y ~ x", data, se=se, draws=600) for se in (None, "bootstrap"))
    assert_allclose(fit.standardized({"x": 1}, {"x": 0}).tidy().std_error[:-1], fit.se().x)
    assert_allclose(drawn.se(), fit.se(), rtol=0.12)


@pytest.mark.parametrize("users", [0, 1, 3])
def test_an_outcome_that_is_all_but_constant_is_fitted(users):
    data = simulated("floor", 300).assign(y=lambda d: 1.0 * (d.index < users))
    fit = fit_projection("y ~ x + g", data)
    assert np.isfinite(fit.se()).all(axis=None)
    assert fit.predict(data).mean(axis=None) == pytest.approx(users / 300)


def test_a_cut_that_a_term_separates_is_fitted():
    data = simulated("floor", 500).assign(y=lambda d: (d.x > 0) * (5 + d.x))
    found = fit_projection("y ~ I(x > 0) * x", data, 4).coef()
    assert_allclose(found.mean(), [0, 5, 0, 1], atol=1e-9)
    assert np.abs(found - found.mean()).max(axis=None) < 0.3


def test_the_note_names_an_edge_at_a_groups_own_point_mass_and_a_grid_without_it():
    rank = np.tile(np.arange(400) / 400, 2)
    data = pd.DataFrame({"arm": np.repeat([0, 1], 400), "x": np.sin(np.arange(800))})
    data["y"] = np.maximum(rank - np.where(data.arm, 0.26, 0.62), 0)
    said = text(fit_projection("y ~ arm", data, 4))
    assert "can miss in 0-25%, 25-50%. Merge the fractions there: regrid([0, 0.5, 0.75, 1])" in said
    for clean in (
        fit_projection("y ~ arm", data, [0, 0.5, 0.75, 1]),
        fit_projection("y ~ arm + x", data, 4),
    ):
        assert "can miss in" not in str(clean)
