"""The projection's scenarios and gaps, against known truths."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cce import MisfitWarning, cce, datasets, deciles, decompose, pool
from tests.helpers import assert_near, fit_projection, sorted_means, text
from tests.simulations import ARMS, normal_means, shifted_groups


def test_a_gap_that_a_continuous_covariate_explains_has_no_unexplained_part():
    tidy = decompose("y ~ x + t", shifted_groups(10_000), "g").tidy()
    assert_near(tidy[tidy.part == "explained"], 1)
    assert_near(tidy[tidy.part == "unexplained"], 0)
    assert tidy.std_error.max() < 0.07


def test_an_additive_effect_is_the_same_in_groups_whose_covariates_differ():
    found = fit_projection("y ~ x + t", shifted_groups(10_000)).population(*ARMS, by="g")
    assert_near(found.tidy(), 1)
    assert found.test_groups().p_value > 0.01 and found.tidy().std_error.max() < 0.07


def test_everyone_at_one_value_has_the_distribution_of_the_errors():
    data = shifted_groups(10_000).assign(y=lambda d: d.x + (2 + d.x / 3) * d.e)
    found = fit_projection("y ~ x", data).population({"x": 2.4})
    assert_near(found.tidy(), 2.4 + 2.8 * np.append(normal_means(deciles), 0))
    assert found.tidy().std_error.max() < 0.15


@pytest.mark.slow
def test_the_errors_allow_for_the_noise_in_the_working_model():
    data = shifted_groups(1500)
    sandwich, drawn = (
        fit_projection("y ~ x", data, 5, se=se).population({"x": 2.5}) for se in (None, "bootstrap")
    )
    assert_allclose(sandwich.tidy().std_error, drawn.tidy().std_error, rtol=0.2)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.slow
def test_fractions_are_in_order_and_add_up_on_any_grid(seed):
    rng, n = np.random.default_rng(seed), 60 + 40 * seed
    x, z = rng.standard_t(3, n), rng.integers(2, size=n)
    y = np.exp(x.clip(-3, 3) / 2 + rng.normal(size=n))
    y = [y, y.round(), np.maximum(y - 1, 0), np.clip(y, 0.6, 2)][seed % 4]
    data = pd.DataFrame({"x": x, "z": z, "y": y, "w": rng.lognormal(size=n)})
    fit = fit_projection("y ~ x + z", data, 20, weights="w", se="none")
    for level in (0.01, 0.9):
        scenario = {"x": np.quantile(x, level)}
        means = fit.population(scenario).tidy().estimate.to_numpy()
        assert (np.diff(means[:-1]) > -1e-9).all()
        assert means[-1] == pytest.approx(fit.standardized(scenario).tidy().estimate.iloc[-1])
        coarse = fit.regrid([0, 0.25, 0.5]).population(scenario).tidy().estimate[:2]
        assert_allclose(coarse, means[:10].reshape(2, 5).mean(axis=1), atol=1e-9)
    table = decompose("y ~ x", data, "z", 20, se="none").summary(brackets="none", digits=9)
    parts = table.to_frame().astype(float)
    assert (np.diff((parts["z = 0"] + parts.Explained)[:-1]) > -1e-8).all()
    assert_allclose(parts.Explained + parts.Unexplained, parts.Gap, atol=1e-8)


def test_real_weights_at_a_tall_height_are_in_order():
    found = (
        fit_projection("weight ~ height", datasets.load_nhefs()).population({"height": 185}).tidy()
    )
    assert (np.diff(found.estimate[:-1]) > 0).all()


def test_no_one_is_put_below_a_floor():
    data = shifted_groups(2000).assign(y=lambda d: np.maximum(d.y - 11, 0))
    means = fit_projection("y ~ x + t", data).population({"x": 0.5}).tidy().estimate
    assert (means[:3] == 0).all() and (means >= 0).all()


def test_a_negative_mean_of_a_positive_outcome_is_warned_of():
    data = shifted_groups(2000).assign(y=lambda d: np.exp(d.x / 2 + d.e / 2))
    with pytest.warns(MisfitWarning, match="A fitted mean is -.*never negative"):
        assert fit_projection("y ~ x", data).population({"x": -1.8}).tidy().estimate[0] < 0
    with pytest.warns(MisfitWarning, match="never negative"):
        str(decompose("y ~ x", data[(data.g == 1) | (data.x < -0.5)], "g", reference=1))


@pytest.mark.parametrize("backend", ["exact", "projection"])
@pytest.mark.parametrize("method", ["population", "standardized"])
def test_shares_are_those_of_the_difference(backend, method):
    data, grid = shifted_groups(1000).assign(y=lambda d: d.t * (1 + d.e) + d.e), [0, 0.5, 0.9, 1]
    fit = cce("y ~ t", data, grid, backend=backend)
    found = getattr(fit, method)(*ARMS)
    untreated, treated = (sorted_means(y, grid) for _, y in data.y.groupby(data.t))
    parts, shares = (treated - untreated) * np.diff(grid), found.tidy("shares")
    assert_allclose(shares.estimate, 100 * parts / parts.sum(), atol=0.01)
    signed = fit.contributions(kind="signed").tidy().query("term == 't'")
    limits = ["conf_low", "conf_high"]
    assert np.abs(shares[limits] - signed[limits].to_numpy()).max(axis=None) < 2
    assert list(found.to_frame())[-1] == "Share of difference (%)"
    assert found.tidy("contributions").estimate.sum() == pytest.approx(0, abs=1e-9)


def test_shares_by_group_pooled_weak_and_refused():
    data = shifted_groups(1000)
    fit = pool(
        fit_projection("y ~ t * x + e", data.assign(e=data.e.round(d) + data.x**3), 4)
        for d in (0, 1)
    )
    shares = fit.population(*ARMS, by="g").tidy("shares")
    assert_allclose(shares.groupby("group").estimate.sum(), 100)
    assert (shares.conf_low < shares.estimate).all()
    none = fit_projection("y ~ g + x + t", data, 4).population({"g": 1}, {"g": 0})
    assert none.tidy("shares").conf_low.isna().all() and "Marked weak" in text(none)
    with pytest.raises(ValueError, match="Give versus="):
        fit.population({"t": 1}).tidy("shares")
