"""The first stage: an estimate of each row's quantile at each edge of the grid.

A row in a large cell takes that cell's own quantile. The others take a regression: the first of
these that passes verification at that level.

1. If the outcome has a point mass, distribution regression on the expanded basis.
2. Quantile regression on the expanded basis.
3. Quantile regression on the terms alone.

If none does, the simple model that they were judged against takes their place, with a warning.

A *cell* is a set of rows that share all their covariates. The *expanded basis* is the terms with
selected hinges and products, and has w columns. The regressions are fitted to the *subsample*,
which is all the rows unless they are very many. A grid of K fractions has K + 1 edges.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Protocol

import numpy as np
from scipy.special import expit, logit

from cce.core.arrays import LONG_ROUNDING, ROUNDING, Array, Rows
from cce.core.note import Note, NoteKind
from cce.core.phrases import Fractions
from cce.core.terms import Term
from cce.exceptions import MisfitWarning
from cce.projection.first_stage.cells import LargeCells
from cce.projection.first_stage.distribution_regression import DistributionRegression
from cce.projection.first_stage.point_masses import find_point_masses, point_mass_notes
from cce.projection.first_stage.quantile_regression import (
    FAILURES,
    PLANE_NUDGE,
    Predictor,
    Stacked,
    fit_process_with_fallbacks,
    predicted,
)
from cce.projection.first_stage.regressors.basis import BasisExpansion
from cce.projection.first_stage.regressors.covariates import Covariates, Shift
from cce.projection.first_stage.regressors.selection import ForwardSelection
from cce.projection.first_stage.regressors.unit_effects import UnitEffects, unit_effects
from cce.projection.first_stage.scales import NormalScores, OwnScale
from cce.projection.first_stage.subsample import Subsample, draw_subsample
from cce.projection.first_stage.unequal_spreads import are_unequal, row_spreads
from cce.projection.first_stage.verification import SimpleModel, verify
from cce.projection.second_stage.least_squares import least_squares
from cce.projection.second_stage.pseudo_outcomes import pseudo_outcome
from cce.quantiles.grid import fraction_labels
from cce.quantiles.process import QuantileProcess
from cce.runtime.lazy import lazy
from cce.runtime.work import thread_map
from cce.samples.absorbed import AbsorbedSample
from cce.samples.sample import Sample

# Near a point mass, quantiles are also found this many standard errors of the level away.
# Two would be too few, since they leave out the error from columns that were not selected.
_NEARBY_ERRORS = 3.0
# The models are numbered in the order in which they are tried: the three regressions in the list
# above, and then the simple model.
_DISTRIBUTION, _EXPANDED, _LINEAR, _UNVERIFIED = range(4)

_FAILURES = {
    _LINEAR: NoteKind(
        "For {fractions}, the flexible first stage failed its checks, so linear quantile "
        "regression took its place. If the quantiles curve, that can bias them."
    ),
    _UNVERIFIED: NoteKind(
        "For {fractions}, no first-stage regression passed its checks, so the estimates can be "
        "biased, and their intervals can miss. The Average is not affected.",
        MisfitWarning,
        "Look for extreme values of the covariates, or simplify the formula.",
    ),
}


class QuantileModel(Protocol):
    """A regression that gives each row's quantiles."""

    def at(self, levels: Array) -> Predictor:
        """Return the predictor of the quantiles at levels inside (0, 1)."""


class FirstStage:
    """The estimator of each row's conditional quantiles.

    Quantiles are fitted when they are first asked for. Those at one level depend on no other level.
    """

    # Quantile regression is fitted on this scale, and on normal scores.
    _scale = OwnScale
    _unequal_spreads_note = NoteKind(
        "The covariates make the outcome far more variable in a few rows than in the rest, and "
        "those rows decide the slopes. Every fraction, and the Average, can be biased towards "
        "zero, with too narrow an interval.",
        MisfitWarning,
        "If the covariates multiply the outcome, use family='gamma', or model its log.",
    )

    def __init__(self, sample: Sample, terms: Sequence[Term]) -> None:
        self._sample, self._weights = sample, pseudo_outcome(sample).weights
        effects: list[UnitEffects] = []  # on the outcome's own scale, and on its normal scores
        if isinstance(sample, AbsorbedSample):
            effects = thread_map(partial(unit_effects, sample), (OwnScale, NormalScores))
        self.subsample = draw_subsample(sample, effects[1].columns if effects else None)
        self._cells = LargeCells(sample, self._weights, not isinstance(sample, AbsorbedSample))
        self._masses = find_point_masses(self.subsample.y, self.subsample.weights)
        if sample.sampling.is_weighted:  # One row with a heavy weight is not a point mass.
            row_counts = [sample.sampling.counts @ (sample.y == value) for value in self._masses]
            self._masses = self._masses[np.array(row_counts) > 1]
        self._has_point_mass = len(self._masses) > 0 and not self._cells.are_saturated
        make_covariates = partial(Covariates, sample.X, self.subsample, terms, self._select)
        # ``_covariates_for_scores`` serves the regressions on normal scores. It differs from
        # ``covariates`` only with fixed effects, since each scale has its own unit effects.
        self.covariates = self._covariates_for_scores = make_covariates()
        if effects:
            self.covariates, self._covariates_for_scores = both = list(
                map(make_covariates, effects)
            )
            # Both bases will be needed, so they are selected now, in parallel.
            thread_map(lambda on_scale: on_scale.basis, both)
        self._models: dict[int, QuantileModel] = {}
        self._verified: dict[float, int] = {}  # the number of the model that serves each level

    @lazy
    def process(self) -> QuantileProcess:
        """The quantile regression of the outcome itself at every level, on the expanded basis."""
        subsample, basis = self.covariates.subsample, self.covariates.basis
        return fit_process_with_fallbacks(
            basis(subsample.X), subsample.y, subsample.weights, len(basis.kept)
        )

    def design(self, rows: slice) -> Array:
        """Return some rows of the expanded basis, the (rows, w) design that ``process`` has."""
        return self.covariates.basis(self.covariates.of(rows))

    def at(self, edges: Array, levels: Array | None = None) -> Predictor:
        """Return the predictor of the quantiles at the edges, or at other ``levels``.

        Other levels come in runs as long as ``edges``, and each takes the model of its edge.
        """
        levels = edges if levels is None else levels
        cell_quantiles = self._cells.quantiles(levels + PLANE_NUDGE)
        cells = self._cells
        if cells.hold_every_row:
            return lambda rows, shift: cell_quantiles[:, cells.cell[rows]]
        chosen = np.resize(self._choose_models(edges), len(levels))
        parts = [
            (chosen == model, self._model_at(model, levels[chosen == model]))
            for model in set(chosen) - {-1}
        ]

        def predict(rows: Rows, shift: Shift | None) -> Array:
            cell = cells.cell[rows]
            quantiles = np.zeros((len(levels), len(cell)))
            for is_served, predictor in parts:
                quantiles[is_served] = predictor(rows, shift)
            if cells.count:
                quantiles[:, cell >= 0] = cell_quantiles[:, cell[cell >= 0]]
            return quantiles

        return predict

    def for_grid(self, edges: Array) -> Predictor:
        """Return the predictor of the quantiles at a grid's K + 1 edges.

        If the outcome has a point mass, those at K + 1 lower levels and K + 1 higher ones follow.
        """
        if not self._has_point_mass:
            return self.at(edges)
        unknowns_per_row = (
            max(self._covariates_for_scores.basis.width, self._cells.count) / self.subsample.size
        )
        inner = np.clip(edges, ROUNDING, 1 - ROUNDING)
        reach = _NEARBY_ERRORS * np.sqrt(unknowns_per_row / (inner * (1 - inner)))
        nearby = np.where(inner == edges, expit(logit(inner) + np.outer([-1, 1], reach)), edges)
        return self.at(edges, np.append(edges, nearby))

    def notes(self, edges: Array) -> list[Note]:
        """Return the notes on cells with no spread, unequal spreads, and failed regressions."""
        notes = self._cells.notes(self._sample) if len(edges) > 2 else []
        if self._cells.hold_every_row:
            return notes
        notes += [self._unequal_spreads_note.note()] if self._has_unequal_spreads else []
        chosen, labels = self._choose_models(edges), np.array(fraction_labels(tuple(edges)))
        for model, kind in _FAILURES.items():
            if model in chosen:
                affected = labels[(chosen[:-1] == model) | (chosen[1:] == model)]
                notes.append(kind.note(fractions=Fractions.of(affected)))
        return notes

    def point_mass_notes(self, edges: Array) -> list[Note]:
        """Return the notes on point masses that the standard errors do not allow for."""
        if not (self._cells.are_saturated and self._cells.hold_every_row):
            return []
        return point_mass_notes(self._sample, self._weights, self._cells.cell, self._masses, edges)

    def _choose_models(self, edges: Array) -> Array:
        """Return, for each edge, the number of the first model that passes verification there.

        Levels 0 and 1 need no quantile, and get -1.
        """
        waiting = np.array([p for p in edges.tolist() if 0 < p < 1 and p not in self._verified])
        for model in range(_DISTRIBUTION if self._has_point_mass else _EXPANDED, _UNVERIFIED):
            if len(waiting):
                with suppress(*FAILURES):
                    fitted_and_simple = (
                        self._model_at(model, waiting),
                        self._model_at(_UNVERIFIED, waiting),
                    )
                    passes = verify(waiting, *fitted_and_simple, self.covariates, self._importance)
                    self._verified |= dict.fromkeys(waiting[passes].tolist(), model)
                    waiting = waiting[~passes]
        self._verified |= dict.fromkeys(waiting.tolist(), _UNVERIFIED)
        return np.array([self._verified.get(p, -1) for p in edges.tolist()])

    def _model_at(self, model: int, levels: Array) -> Predictor:
        """Return the predictor of the model with this number, which is built on first use."""
        if model not in self._models:
            scales = [(self.covariates, self._scale), (self._covariates_for_scores, NormalScores)]
            makers: list[Callable[[], QuantileModel]] = [
                self._distribution_regression,
                lambda: Stacked(scales, is_expanded=True, importance=self._importance),
                lambda: Stacked(scales, is_expanded=False, importance=self._importance),
                self._simple_model,
            ]
            self._models[model] = makers[model]()
        return self._models[model].at(levels)

    def _select(self, subsample: Subsample, terms: Sequence[Term]) -> BasisExpansion:
        """Return the expanded basis, selected for the kind of regression that is tried first."""
        selection = ForwardSelection(subsample, terms)
        selection.add_index_hinges()
        if self._has_point_mass:
            selection.add_for_logits()
        else:
            scale = self._scale(subsample.y, subsample.weights)
            selection.add_for_quantiles(scale.forward(subsample.y))
        return selection.basis

    def _distribution_regression(self) -> QuantileModel:
        """Return the model that finds quantiles by inverting logits of y <= c, on the subsample."""
        return DistributionRegression(self._covariates_for_scores, self.subsample.y)

    def _simple_model(self) -> QuantileModel:
        """Return the fallback model of the quantiles: a location shift, or a constant."""
        return SimpleModel(self.covariates, self.subsample.y)

    @property
    def _importance(self) -> Array:
        """The weight that the second stage gives to an error in each row of the subsample."""
        return np.ones(len(self.subsample.y))

    @lazy
    def _has_unequal_spreads(self) -> bool:
        """Whether the outcome's spread differs so much between rows that a note is needed."""
        return are_unequal(*self._spreads(), self._sample.sampling.effective_size)

    def _spreads(self) -> tuple[Array, Array]:
        """Return the spread and the weight that the second stage sees in each subsample row."""
        return row_spreads(self._covariates_for_scores, self.subsample.y), self.subsample.weights

    def rough_median(self) -> QuantileProcess:
        """Return the least-squares plane through the subsample's fitted medians.

        It comes as a quantile process that is the same at every level.
        """
        subsample, coordinates = self.subsample, self._sample.coordinates
        medians = predicted(self.at(np.array([0.5])), subsample.rows)[0]
        root = np.sqrt(subsample.weights)
        Z = coordinates.design(subsample.X)
        both = np.column_stack([medians, subsample.y])
        working, mean_plane = np.linalg.lstsq(Z * root[:, None], both * root[:, None], rcond=None)[
            0
        ].T
        # The solver breaks ties, and so can miss a plane that every row lies on.
        if np.abs(subsample.y - Z @ mean_plane).max() <= LONG_ROUNDING * np.ptp(subsample.y):
            working = mean_plane
        return QuantileProcess([0, 1], [working @ coordinates.to_original])

    def projected_process(self) -> QuantileProcess:
        """Return the least-squares plane through the rows' quantiles, at every level."""
        planes = least_squares(self._sample, lambda rows: self.design(rows).T).coefficients
        return QuantileProcess(self.process.knots, self.process.values @ planes)
