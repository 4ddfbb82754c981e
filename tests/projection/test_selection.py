"""Forward selection finds the few hinges and products that matter among many covariates."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

from cce import cce, deciles, decompose
from cce.projection.first_stage.regressors.basis import Hinge, Product
from tests.helpers import assert_near
from tests.simulations import ARMS, normal_means

CONFOUNDERS = {
    "absolute value": lambda data: (data.x0.abs() - 0.8) / 0.6,
    "product": lambda data: data.x0 * data.x1,
}


def covariates(count, n=1500, seed=0):
    """Return independent normal covariates, their sum as a formula, and the generator."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, count))).add_prefix("x")
    return data, " + ".join(data), rng


def confounded(confounder, count=30):
    """The arm has no effect, but it depends on the covariates just as the outcome does."""
    data, terms, rng = covariates(count)
    signal = CONFOUNDERS[confounder](data)
    data["t"] = 1 * (rng.random(len(data)) < special.expit(0.8 * signal))
    return data.assign(y=2 * signal + rng.normal(size=len(data))), terms


def added_columns(formula, data):
    fit = cce(formula, data, 2, backend="projection", se="none")
    return fit._analysis.model.first_stage.covariates.basis.added


@pytest.mark.parametrize("confounder", CONFOUNDERS)
def test_a_nonlinear_confounder_is_found_among_thirty_covariates(confounder):
    data, terms = confounded(confounder)
    effect = cce(f"y ~ t + {terms}", data, 5, backend="projection")
    assert_near(effect.population(*ARMS, adjust="flexible").tidy(), 0, errors=3)
    gap = decompose(f"y ~ {terms}", data, "t", 5, adjust="flexible").tidy()
    assert_near(gap.query("part == 'unexplained'"), 0, errors=3)


def test_the_first_stage_finds_a_product_among_thirty_covariates():
    """The arm doubles the noise, and nothing else. The product would hide that from a plane."""
    data, terms, rng = covariates(30, 4000)
    data["t"] = np.arange(4000) % 2
    data["y"] = 3 * data.x0 * data.x1 + (1 + data.t) * rng.normal(size=4000)
    fit = cce(f"y ~ t + {terms}", data, backend="projection")
    assert_near(fit.tidy().query("term == 't'"), normal_means(deciles), errors=3)


def test_a_linear_model_gets_hardly_any_columns():
    counts = []
    for seed in range(5):
        data, terms, rng = covariates(20, seed=seed)
        counts.append(len(added_columns(f"y ~ {terms}", data.assign(y=rng.normal(size=1500)))))
    assert np.mean(counts) < 3 + 1  # The three hinges in the index take no test.


def test_a_product_is_found_where_there_are_too_many_to_test():
    data, terms, rng = covariates(60)
    data["y"] = data.x17 * data.x42 + rng.normal(size=1500)
    assert added_columns(f"y ~ {terms}", data)[3] == Product(17, 42)


def test_a_handful_of_rows_get_no_column_of_their_own():
    """However steep their own slope is, five rows cannot pass the sandwich's statistic."""
    data, _, rng = covariates(1)
    data["rare"] = 1 * (np.arange(1500) < 5)
    data["y"] = 50 * data.rare * data.x0 + rng.normal(size=1500)
    assert Product(0, 1) not in added_columns("y ~ x0 + rare", data)


def test_knots_lie_on_whole_numbers():
    """Otherwise the basis could swing between them, where a scenario may ask for it."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.poisson(3, 3000)})
    data["y"] = np.abs(data.x - 3) + rng.normal(size=3000) / 2
    knots = [column.knot for column in added_columns("y ~ x", data) if isinstance(column, Hinge)]
    values = (np.arange(15) - data.x.mean()) / data.x.std(ddof=0)
    assert knots and all(np.abs(np.abs(values) - abs(knot)).min() < 1e-9 for knot in knots)


def test_a_curve_too_weak_to_be_selected_is_balanced_if_the_scenario_rests_on_it():
    """Halving x0 lowers the mean of 0.05 x0^2 by 0.0375, and leaves every linear term as it was."""
    data, terms, rng = covariates(3)
    data["y"] = 0.05 * data.x0**2 + rng.normal(size=1500)
    fit = cce(f"y ~ {terms}", data, [0, 1], backend="projection")
    change = fit.population({"x0": data.x0 / 2}, {}, adjust="flexible").tidy()
    assert_near(change, -0.0375, errors=3)
    # Least squares on the square itself has an error of 0.75 / sqrt(2 n), which is 0.014.
    assert change.std_error.between(0.011, 0.025).all()


@pytest.mark.parametrize("outcome", ["y", "np.maximum(y, 0)"])
def test_no_order_origin_unit_or_reference_level_changes_what_is_selected(outcome):
    data, _ = confounded("absolute value", 3)
    data["g"] = np.array(list("abc"))[np.arange(1500) % 3]
    data["y"] += 1.5 * (data.g == "a") * data.x1 + data.x0.abs() * data.x2

    def results(terms):
        fit = cce(f"{outcome} ~ {terms}", data, 4, backend="projection")
        effect = fit.population(*ARMS, adjust="flexible")
        both = pd.concat([fit.tidy().query("term == 't'"), effect.tidy()])
        return both[["estimate", "std_error"]]

    recoded = "I(x2 / 1000) + C(g, contr.sum) + I(x1 + 50) + I(7 - 3 * x0) + t"
    assert_allclose(results(recoded), results("t + x0 + x1 + x2 + g"), rtol=1e-4, atol=1e-8)
