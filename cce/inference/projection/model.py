"""A model whose fractions come from least squares on pseudo-outcomes."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cce.backends.projection.backend import HiddenQuantiles, ProjectionBackend
from cce.core.arrays import Array
from cce.core.coordinates import working_coordinates
from cce.core.note import Note
from cce.core.terms import Term
from cce.inference.analysis import Model
from cce.inference.diagnostics import Diagnostics
from cce.inference.draws.normal import NormalDraws
from cce.inference.fitted_grid import FittedGrid
from cce.inference.projection.draws import Reweighted
from cce.inference.projection.heaps import heap_notes
from cce.inference.projection.regression import Regression, RegressionScores
from cce.inference.projection.scenarios import ProjectedPopulation, ProjectedStandardized
from cce.inference.sandwich.covariance import Analytic, Sandwich
from cce.inference.standard_errors import ErrorOptions, Offer
from cce.quantiles.process import QuantileProcess
from cce.quantiles.pseudo_outcomes import SortedOutcomes
from cce.runtime.lazy import lazy
from cce.runtime.work import Resources
from cce.samples.sample import Sample
from cce.simplex.solve import solve


def _sandwich(fitted: FittedGrid) -> Sandwich:
    return Sandwich(fitted, RegressionScores(fitted))


_SANDWICH = Analytic("asymptotic (sandwich)", "asymptotic", _sandwich, holds_on_ties=True)


class _ByLeastSquares(Model):
    """Its subclasses supply the quantiles that the pseudo-outcomes need."""

    backend_name = ProjectionBackend.name
    has_linear_quantiles = False

    def __init__(
        self, sample: Sample, terms: list[str], errors: ErrorOptions, resources: Resources
    ) -> None:
        sample.require("projection")
        self.as_given, self.sample, self.resources = sample, sample, resources
        self.terms, self._latest = terms, list[Regression]()
        refits = Reweighted(self.regression, sample, errors.draws, errors.seed, resources)
        self.se, self.offer = errors.se, Offer(refits)
        if errors.wants_analytic(sample):
            normal = NormalDraws(self.on_grid, _sandwich, errors.draws, errors.seed)
            self.offer = Offer(refits, _SANDWICH, normal)

    def averaged(self, of_everyone: bool) -> Callable[..., Any]:
        return ProjectedPopulation if of_everyone else ProjectedStandardized

    @abstractmethod
    def _quantiles(self, edges: Array) -> Callable[[slice], Array]:
        """See ``Regression.of_fractions``."""

    def regression(self, edges: Array) -> Regression:
        """On a grid. It holds K numbers for each row, so only the latest is kept."""
        for each in self._latest:
            if each.edges.tolist() == edges.tolist():
                return each
        with self.resources.job():
            found = Regression.of_fractions(self.sample, edges, self._quantiles(edges))
            found.residuals  # noqa: B018 (made in place, so before any thread can ask for them)
        self._latest = [found]
        return found

    def on_grid(self, edges: Array) -> FittedGrid:
        return self.regression(edges).on_grid()


class ProjectionModel(_ByLeastSquares):
    """With the first-stage quantiles, for the fractions of people who are alike."""

    def __init__(
        self, sample: Sample, terms: Sequence[Term], errors: ErrorOptions, resources: Resources
    ) -> None:
        super().__init__(sample, [term.name for term in terms], errors, resources)
        self._notes: dict[tuple[float, ...], list[Note]] = {}
        with resources.job("Fitting"):
            self.hidden = HiddenQuantiles(sample, terms)
            self.diagnostics = Diagnostics(sample, self.hidden.rough_median())

    @lazy
    def process(self) -> QuantileProcess:  # type: ignore[override]
        """The least-squares plane through the first-stage quantiles."""
        with self.resources.job("Fitting"):
            return self.hidden.on_the_terms()

    def notes(self, edges: Array) -> list[Note]:
        if (key := tuple(edges)) not in self._notes:
            with self.resources.job():
                self._notes[key] = heap_notes(self.sample, self.hidden, edges)
        return self._notes[key]

    @lazy
    def quantile_fit(self) -> tuple[Sample, QuantileProcess]:
        """The hidden design and its process, which is now fitted to all the rows."""
        sample, hidden = self.sample, self.hidden
        W = hidden.widening(sample.X)
        process = hidden.process if hidden.is_of_all_rows else solve(W, sample.y, sample.weights)
        return replace(sample, X=W, coordinates=working_coordinates(W, sample.weights)), process

    def _quantiles(self, edges: Array) -> Callable[[slice], Array]:
        return self.hidden.at(edges)


class TwoGroupsModel(_ByLeastSquares):
    """For a decomposition, whose fractions are of everyone: each group's own quantiles serve.

    The design starts with the constant and the indicator of the second group.
    """

    def __init__(
        self, sample: Sample, terms: list[str], errors: ErrorOptions, resources: Resources
    ) -> None:
        super().__init__(sample, terms, errors, resources)
        self._group = sample.X[:, 1].astype(np.intp)
        self._outcomes = [SortedOutcomes(sample.y, self._group == g) for g in (0, 1)]
        medians = np.zeros(len(terms))
        medians[:2] = np.diff(self._own(np.array([0.5]))[0], prepend=0)
        self.process = QuantileProcess([0, 1], [medians])
        self.diagnostics = Diagnostics(sample, self.process)

    def _own(self, levels: Array) -> Array:
        """(levels, 2)"""
        return np.column_stack([x.quantiles(levels, self.sample.weights) for x in self._outcomes])

    def _quantiles(self, edges: Array) -> Callable[[slice], Array]:
        own = self._own(edges)
        return lambda rows: own.take(self._group[rows], axis=1)
