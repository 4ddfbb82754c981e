"""What counts as rounding error follows each result's own scale."""

import pytest
from numpy.testing import assert_allclose

from cce import cce

NUMBERS = ["estimate", "std_error", "conf_low", "conf_high"]
SCENARIOS = ({"urgent": True}, {"urgent": False})


@pytest.mark.parametrize("method", ["population", "standardized"])
def test_a_far_origin_leaves_a_difference_of_scenarios_alone(stays, method):
    fits = (cce("y ~ urgent + x", stays.assign(y=stays.y + c), 4, draws=40) for c in (1.7e9, 0))
    far, near = (getattr(fit, method)(*SCENARIOS).tidy()[NUMBERS] for fit in fits)
    assert_allclose(far, near, atol=1e-4)


@pytest.mark.parametrize("method", ["population", "standardized"])
def test_one_huge_outcome_leaves_the_other_fractions_of_a_scenario_alone(stays, method):
    is_top = stays.y == stays.y.max()
    fits = (
        cce("y ~ urgent", stays.assign(y=stays.y.mask(is_top, size)), 4, draws=40)
        for size in (1e12, 100)
    )
    huge, large = (getattr(fit, method)(*SCENARIOS).tidy()[NUMBERS][:3] for fit in fits)
    assert_allclose(huge, large, rtol=1e-3)


@pytest.mark.parametrize("factor", [1e-12, 1e12])
@pytest.mark.parametrize("transform", ["log", "sqrt"])
def test_the_errors_of_a_transformed_fit_follow_the_outcomes_units(stays, transform, factor):
    fits = [
        cce("y ~ urgent", stays.assign(y=stays.y * c), 3, transform=transform, draws=40)
        for c in (factor, 1)
    ]
    for result in (
        lambda fit: fit.predictions(SCENARIOS[0]),
        lambda fit: fit.comparisons(*SCENARIOS),
        lambda fit: fit.standardized(*SCENARIOS).tidy(),
    ):
        assert_allclose(result(fits[0])[NUMBERS] / factor, result(fits[1])[NUMBERS], rtol=1e-6)
