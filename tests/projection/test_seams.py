"""A new pseudo-outcome, or a new least squares, is one small file. Each is tried here."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cce import Fit, cce, pool
from cce.inference.standard_errors import ErrorOptions
from cce.projection.model import ProjectionModel
from cce.projection.second_stage.least_squares import SecondStage, least_squares
from cce.projection.second_stage.pseudo_outcomes import PseudoOutcome, pseudo_outcome
from cce.runtime.work import Resources
from cce.samples.sample import Sample
from tests.helpers import design_of

CAP, GRID = 6.0, (0.0, 0.25, 0.5, 1.0)


class CappedSample(Sample):
    """A new kind of sample, whose outcome counts only up to a cap."""


@pseudo_outcome.register(CappedSample)
class Capped(PseudoOutcome):
    def outcome(self, rows):
        return np.minimum(super().outcome(rows), CAP)

    def shortfall(self, rows, quantiles):
        return np.maximum(quantiles - self.outcome(rows), 0)

    def psi(self, rows, quantiles, edges):
        return super().psi(rows, np.minimum(quantiles, CAP), edges)


@dataclass(frozen=True, eq=False)
class InstrumentedSample(Sample):
    """A new kind of sample, with an instrument for each term."""

    instruments: np.ndarray


@least_squares.register(InstrumentedSample)
class Instrumented(SecondStage):
    def __init__(self, sample, outcomes, weights=None):
        weights = sample.weights if weights is None else weights
        Y, W = outcomes(slice(None)) if callable(outcomes) else outcomes, sample.instruments
        influences = np.linalg.solve((W.T * weights) @ sample.X / weights.sum(), W.T).T
        self.coefficients = (Y * weights) @ influences / weights.sum()
        self._residuals = Y - self.coefficients @ sample.X.T
        self._directions = influences @ sample.coordinates.to_working

    def residuals(self, rows):
        return self._residuals[:, rows]

    def directions(self, rows):
        return self._directions[rows]


def instruments(data):
    return np.column_stack([np.ones(len(data)), data.male + (data.k == 1)])


def toy_fit(kind, data, se=None):
    design = design_of("y ~ male", data, cluster="hospital")
    old, more = design.sample, [instruments(data)] if kind is InstrumentedSample else []
    sample = kind(old.X, old.y, old.coordinates, old.sampling, *more)
    model = ProjectionModel(sample, design.encoder.named, ErrorOptions.of(se, 200, 0), Resources())
    return Fit._on_grid([(replace(design, sample=sample), model)], GRID)


@pytest.fixture
def sets(stays):
    data = stays.assign(male=1.0 * (stays.sex == "male"))
    return [data, data.assign(y=data.y.round(1))]


def test_a_new_pseudo_outcome_gives_the_projection_of_the_capped_outcome(sets):
    ours = [toy_fit(CappedSample, data) for data in sets]
    options = {"backend": "projection", "cluster": "hospital"}
    plain = [
        cce("y ~ male", data.assign(y=data.y.clip(upper=CAP)), GRID, **options) for data in sets
    ]
    for found, expected in [(ours[0], plain[0]), (pool(ours), pool(plain))]:
        assert_allclose(found.coef(), expected.coef(), atol=1e-10)
        assert_allclose(found.vcov(), expected.vcov(), atol=1e-10)


def test_a_new_least_squares_gives_the_textbooks_instrumental_variables(sets):
    data, fits = sets[0], [toy_fit(InstrumentedSample, each) for each in sets]
    W, X = instruments(data), np.column_stack([np.ones(len(data)), data.male])
    bread = np.linalg.inv(W.T @ X)
    b = bread @ W.T @ data.y
    sums = pd.DataFrame(W * (data.y - X @ b).to_numpy()[:, None]).groupby(data.hospital).sum()
    se = np.sqrt(
        np.diag(bread @ (sums.T @ sums).to_numpy() @ bread.T) * len(sums) / (len(sums) - 1)
    )
    assert_allclose(fits[0].average()[["estimate", "std_error"]].T, [b, se])
    shown = fits[0].summary(ols=True, digits=6).to_frame()
    assert shown.loc["Least squares"].tolist() == shown.loc["Average"].tolist()
    assert_allclose(pool(fits).coef(), (fits[0].coef() + fits[1].coef()) / 2)


@pytest.mark.parametrize("kind", [CappedSample, InstrumentedSample])
def test_each_works_with_the_bootstrap_scenarios_and_the_exports(sets, kind, tmp_path):
    fit = pool(toy_fit(kind, data) for data in sets)
    drawn = pool(toy_fit(kind, data, "bootstrap") for data in sets)
    assert_allclose(drawn.average().std_error, fit.average().std_error, rtol=0.2)
    effect = fit.standardized({"male": 1}, {"male": 0})
    assert_allclose(effect.tidy().std_error[:-1], fit.se().male)
    for result in (fit, effect, fit.contributions()):
        assert "40 clusters" in result.to_latex() and "2 imputations" in result.to_markdown()
        result.to_docx(tmp_path / "table.docx")
