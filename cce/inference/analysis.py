"""A fitted ``Model``, which fits on different grids share; and its ``Analysis`` on one grid."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import numpy as np

from cce.core.arrays import Array
from cce.core.note import Note
from cce.inference.allowances import Allowances
from cce.inference.diagnostics import Diagnostics
from cce.inference.fitted_grid import FittedGrid
from cce.inference.ranks import Ranks, find_ranks
from cce.inference.sandwich.covariance import Covariance
from cce.inference.standard_errors import ErrorOptions, Offer, StandardErrors
from cce.quantiles.grid import Grid, fraction_labels
from cce.quantiles.integrals import COEFFICIENTS, Components, with_total
from cce.quantiles.process import LevelRange, QuantileProcess
from cce.runtime.lazy import lazy
from cce.runtime.work import Job, Resources
from cce.samples.sample import Sample


@dataclass(frozen=True, kw_only=True)
class Traits:
    """What results may ask of an estimator, so that none need know which estimator it is."""

    # Its fractions are right only if the quantiles are linear in the terms.
    assumes_linear_quantiles: bool
    # No cut ends, constraint or correction sets its fractions apart from other estimators'.
    has_exact_fractions: bool
    # It knows each coefficient at every level, and not just its mean in each fraction.
    has_coefficient_curves: bool
    # Its estimates are not smooth in the data where outcomes are tied, which undermines a sandwich.
    has_kinks_on_ties: bool
    # Its standard errors have a floor where few rows stand behind a coefficient.
    has_variance_floor: bool
    # Its fractions of everyone are corrected by the outcomes, and so reproduce the observed ones.
    is_doubly_robust: bool
    # It takes several sets of fixed effects after the bar.
    absorbs_effects: bool


class Model(ABC):
    """A fit before any grid is chosen, and the means of finding its standard errors."""

    as_given: Sample
    sample: Sample  # see ``Sample.for_residuals``
    terms: list[str]
    backend_name: str
    estimator: str  # in a manuscript's words
    why_chosen = ""  # follows the name, if another argument selected the backend
    process: QuantileProcess
    options: ErrorOptions  # as the user gave them
    offer: Offer
    diagnostics: Diagnostics
    resources: Resources
    traits: Traits

    @abstractmethod
    def on_grid(self, edges: Array) -> FittedGrid:
        """Its estimates for these fractions."""

    @abstractmethod
    def standardized(self) -> Callable[..., Any]:
        """Return the kind of ``OverRows`` that averages the rows' own fraction means."""

    @abstractmethod
    def fitted_effects(self) -> list[Array]:
        """With fixed effects: each set's, from the average unit."""

    @property
    def quantile_fit(self) -> tuple[Sample, QuantileProcess]:
        """The rows, and the process that gives their quantiles."""
        return self.sample, self.process

    def notes(self, edges: Array) -> list[Note]:
        """What a table on this grid must say about the estimator."""
        return []

    def allowances(self, fitted: FittedGrid, is_marginal: bool) -> Allowances:
        """What is added to the variance of its fractions, or of those of everyone."""
        return Allowances(fitted)

    def cautions(self, edges: Array) -> list[Note]:
        """The same, for faults that are warned of as soon as it is put on the grid."""
        return []

    @lazy
    def ranks(self) -> Ranks:
        """Of the sample's rows."""
        with self.resources.job("Ranking"):
            return find_ranks(*self.quantile_fit, self.diagnostics.on_plane)


class Analysis:
    """All the quantities of one fit rest on this."""

    def __init__(self, model: Model, grid: Grid) -> None:
        self.model, self.grid, self.edges = model, grid, np.array(grid)
        self.fitted = model.on_grid(self.edges)
        self.sample, self.terms, self.diagnostics = model.sample, model.terms, model.diagnostics
        self.fractions, self.widths = fraction_labels(grid), self.fitted.widths
        self.level_range = self.fitted.level_range
        self._refuse_uncovered()
        with self.working():
            net, absolute = self.fitted.components(COEFFICIENTS)
            means, noise = self.fitted.means, self.diagnostics.rounding(np.eye(len(self.terms)))
            self.means = np.where(np.abs(means) <= noise / 10, 0.0, means)  # (K + 1, q)
            self.parts = Components(np.where(self.means[: len(net)] == 0, 0.0, net), absolute)
            self.errors = StandardErrors(
                model.options.se,
                model.offer,
                self.fitted,
                model.diagnostics,
                model.traits.has_kinks_on_ties,
            )
        self.has_errors = self.errors.exist

    @lazy
    def reaches_horizon(self) -> bool:
        """Whether the grid ends among outcomes that are capped there."""
        sample = self.sample
        share = (
            sample.weights @ (sample.y >= sample.horizon) / (sample.weights @ sample.is_uncensored)
        )
        return bool(share > 0 and self.grid[-1] > 1 - share)

    def as_means(self, parts: Components) -> Array:
        """(..., K + 1, r) of each fraction, and then of the whole grid."""
        has_whole = parts.net.shape[-2] == len(self.edges)  # see ``FittedGrid.fractions_add_up``
        return (parts.net if has_whole else with_total(parts.net)) / self.widths

    def working(self) -> AbstractContextManager[Job]:
        """The user's threads, with no progress bar."""
        return self.model.resources.job()

    @lazy
    def covariance(self) -> Covariance:
        """Of the components, if the kind of standard error is analytic."""
        assert self.errors.analytic is not None
        return self.errors.analytic.covariance(self.fitted)

    def _refuse_uncovered(self) -> None:
        identified = LevelRange(self.level_range.identified, self.level_range.identified)
        is_identified = ~np.isnan(identified.stretch(self.edges))
        if (uncovered := is_identified & np.isnan(self.level_range.stretch(self.edges))).any():
            low, high = self.level_range.known
            raise ValueError(
                f"The grid's fraction {self.fractions[int(uncovered.argmax())]} lies outside this "
                f"backend's levels, {low:g} to {high:g}. Use wider end fractions, a smaller step, "
                "or backend='exact'."
            )
