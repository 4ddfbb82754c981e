"""A few random studies, of kinds on which the estimators have gone wrong in silence."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.accuracy.random_studies import judge, questions
from benchmarks.populations.random_populations import Population, draw_study

pytestmark = pytest.mark.slow
STUDIES = {
    "a product among 30 covariates": (42, ["flexible effect", "flexible scenario", "poisson"]),
    "a product, with a horizon": (107, ["projection", "poisson", "flexible effect"]),
    "a strong product, rounded": (190, ["poisson"]),
    "a weak curve that a scenario rests on": (176, ["flexible scenario", "linear scenario"]),
    "a few rows with huge means": (346, ["projection"]),
    "a panel that multiplies": (47, ["projection"]),
}


@pytest.mark.parametrize("name", STUDIES)
def test_no_result_misses_in_silence(name):
    seed, kinds = STUDIES[name]
    population = Population(draw_study(seed))
    asked = questions(population)
    for kind in kinds:
        result = judge(population, kind, asked[kind])
        assert result.judged.size and not result.misses_silently, kind


def test_the_true_slopes_of_a_linear_study_with_constant_noise_are_alike():
    """The fractions then differ only in their level, and the arm adds the same to each."""
    studies = map(draw_study, range(1000))
    study = next(
        x for x in studies if x.has_linear_quantiles and x.spread == "constant" and x.effect
    )
    population = Population(study)
    slopes = population.true_slopes()
    assert_allclose(slopes[:, 0], study.effect, atol=0.01)
    assert_allclose(slopes[:, 1 + len(study.slopes) : 1 + len(study.names)], 0, atol=0.01)
    assert np.ptp(slopes, axis=0).max() < 0.02
    assert_allclose(population.true_effect(), study.effect, atol=1e-9)
