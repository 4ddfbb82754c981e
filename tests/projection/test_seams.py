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
from tests.helpers import design_of, sorted_means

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
class PrecisionSample(Sample):
    """A new kind of sample, with a known precision for each row.

    The precisions must be a function of the formula's covariates. The first stage does not see
    them, and only then do they leave the quantiles at each value of the covariates unchanged.
    """

    precisions: np.ndarray


@least_squares.register(PrecisionSample)
class PrecisionWeighted(SecondStage):
    """Least squares in which a row counts by its weight times its precision."""

    def __init__(self, sample, outcomes, weights=None):
        weights = sample.weights if weights is None else weights
        Y = outcomes(slice(None)) if callable(outcomes) else outcomes
        Z, shares = sample.coordinates.design(sample.X), weights / weights.sum()
        weighted = Z.T * sample.precisions
        self._directions = np.linalg.solve((weighted * shares) @ Z, weighted).T
        self.working = (Y * shares) @ self._directions
        self.coefficients = self.working @ sample.coordinates.to_original
        self._residuals = Y - self.working @ Z.T

    def residuals(self, rows):
        return self._residuals[:, rows]

    def directions(self, rows):
        return self._directions[rows]


# Precisions matter only if the formula has fewer terms than cells: here three and four.
FORMULAS = {CappedSample: "y ~ male", PrecisionSample: "y ~ male + urgent"}


def precisions(data):
    """Return each row's inverse variance, up to a constant: men's errors are 1.5 times as large."""
    return (1 + data.male.to_numpy() / 2) ** -2


def toy_fit(kind, data, se=None):
    design = design_of(FORMULAS[kind], data, cluster="hospital")
    old, more = design.sample, [precisions(data)] if kind is PrecisionSample else []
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


def test_a_new_least_squares_gives_the_weighted_plane_through_the_cells_fractions(sets):
    data, fits = sets[0], [toy_fit(PrecisionSample, imputed) for imputed in sets]
    cells = data.assign(precision=precisions(data)).groupby(["male", "urgent"])
    assert cells.size().min() >= 50  # so the first stage takes each cell's sample quantiles
    X = np.array([[1, *covariates] for covariates, _ in cells])
    means = np.array([[*sorted_means(y.to_numpy(), GRID), y.mean()] for _, y in cells.y])

    def plane(weights):
        return np.linalg.solve((X.T * weights) @ X, (X.T * weights) @ means).T

    expected = plane(cells.precision.sum().to_numpy())
    assert_allclose(fits[0].coef(), expected[:-1], atol=1e-10)
    assert_allclose(fits[0].average().estimate, expected[-1], atol=1e-10)
    # Without the precisions, every fraction would have another plane.
    assert (np.abs(plane(cells.size().to_numpy()) - expected).max(axis=1) > 1e-4).all()
    shown = fits[0].summary(ols=True, digits=6).to_frame()
    assert shown.loc["Least squares"].tolist() == shown.loc["Average"].tolist()
    assert_allclose(pool(fits).coef(), (fits[0].coef() + fits[1].coef()) / 2)


def test_a_new_least_squares_gives_each_fraction_its_clustered_sandwich(sets, no_floor):
    data, fit = sets[0], toy_fit(PrecisionSample, sets[0])
    y, X = data.y.to_numpy(), np.column_stack([np.ones(len(data)), data.male, data.urgent])

    def psi(level):
        cells = data.groupby(["male", "urgent"]).y
        quantiles = cells.transform(lambda cell: np.sort(cell)[int(level * len(cell))]).to_numpy()
        return level * quantiles - np.maximum(quantiles - y, 0)

    at_edges = np.column_stack([np.zeros(len(y)), *map(psi, GRID[1:-1]), y])
    outcomes = np.column_stack([np.diff(at_edges) / np.diff(GRID), y])  # fractions, then Average
    weighted = X.T * precisions(data)
    projector = np.linalg.solve(weighted @ X, weighted)
    residuals = outcomes - X @ projector @ outcomes
    members = pd.get_dummies(data.hospital).to_numpy(float)
    totals = np.einsum("ig,ik,ji->gkj", members, residuals, projector)
    errors = np.sqrt((totals**2).sum(axis=0) * len(totals) / (len(totals) - 1))
    assert_allclose(fit.se(), errors[:-1])
    assert_allclose(fit.average().std_error, errors[-1])


@pytest.mark.parametrize("kind", [CappedSample, PrecisionSample])
def test_each_works_with_the_bootstrap_scenarios_and_the_exports(sets, kind, tmp_path):
    fit = pool(toy_fit(kind, data) for data in sets)
    drawn = pool(toy_fit(kind, data, "bootstrap") for data in sets)
    assert_allclose(drawn.average().std_error, fit.average().std_error, rtol=0.2)
    effect = fit.standardized({"male": 1}, {"male": 0})
    assert_allclose(effect.tidy().std_error[:-1], fit.se().male)
    for result in (fit, effect, fit.contributions()):
        assert "40 clusters" in result.to_latex() and "2 imputations" in result.to_markdown()
        result.to_docx(tmp_path / "table.docx")
