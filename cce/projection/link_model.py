"""The projection's first stage, followed by a log link."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cce.core.arrays import Array
from cce.core.note import Note, NoteKind
from cce.core.phrases import Fractions, Names
from cce.core.terms import Term, listed, with_offset
from cce.design.study.outcomes import log_of_exposure
from cce.exceptions import NotEstimableWarning, SolverError, SuspectValuesWarning
from cce.inference.allowances import Allowance
from cce.inference.diagnostics import Diagnostics
from cce.inference.fitted_grid import Residuals
from cce.inference.ranks import Ranks
from cce.inference.standard_errors import ErrorOptions
from cce.projection.estimator import ProjectedGrid
from cce.projection.first_stage.quantile_regression import Predictor
from cce.projection.first_stage.relative import RelativeFirstStage
from cce.projection.link_means import Standardized
from cce.projection.model import ProjectionModel, TwoStageModel
from cce.projection.second_stage.least_squares import SecondStage
from cce.projection.second_stage.log_link import (
    LogLink,
    NoRoot,
    PearsonScale,
    family_weights,
    fit_glm,
    log_of_offset_fits_better,
)
from cce.projection.second_stage.zero_levels import terms_with_zero_levels
from cce.projection.variance_floor import LinkParts, variance_floor
from cce.quantiles.grid import fraction_labels
from cce.quantiles.integrals import Components, Curves
from cce.quantiles.process import QuantileProcess
from cce.runtime.lazy import lazy
from cce.runtime.work import Resources
from cce.samples.sample import Sample

_MOSTLY_ZERO = NoteKind(
    "There is no ratio in {fractions}, where the outcome is mostly zero.", advice="{cure}"
)
_ZERO_LEVEL = NoteKind(
    "There is no ratio in {fractions}, where the outcome is zero throughout a level of {term}.",
    NotEstimableWarning,
    "{cure} Or merge that level.",
)
_NO_ROOT = NoteKind(
    "There is no ratio in {fractions}, where the fit does not converge: some kind of row has a "
    "mean there that is not above zero.",
    NotEstimableWarning,
    "{cure}",
)
_FORGOTTEN_LOG = NoteKind(
    "The log of the offset fits far better than the offset, so the ratios may be biased.",
    SuspectValuesWarning,
    "{cure}",
)


@dataclass(frozen=True, eq=False)
class LinkedGrid(ProjectedGrid):
    """Its ``means`` are on the log scale, and NaN in a fraction that is withheld."""

    regression: LogLink
    fractions_add_up = False

    def components_at(self, means: Array, curves: Curves) -> Components:
        net = curves.unchecked(means) * self.widths
        return Components(net, np.abs(net))

    def residuals(self, back: Callable[[Array], Array]) -> Residuals:
        return lambda rows, which: self.regression.weighted_residuals(rows)[which]

    @lazy
    def floor(self) -> list[Allowance]:
        stage, pearson = self.regression, PearsonScale(self.sample, self.regression)
        link = LinkParts(stage.of_mean * pearson.roots, pearson.roots, stage.maps[:-1])
        return variance_floor(self.sample, self.edges, pearson, pearson, link)

    @property
    def is_withheld(self) -> Array:
        return np.isnan(self.means[:-1, 0])

    def notes(self) -> list[Note]:
        labels, on_zeros = np.array(fraction_labels(tuple(self.edges))), self.regression.on_zeros
        edges = [self.edges[0], *self.edges[1:-1][~self.is_withheld[:-1]], self.edges[-1]]
        advice, found = "End the grid higher.", []
        if len(edges) < len(self.edges):
            advice = f"Use wider fractions, as in grid=[{', '.join(f'{x:g}' for x in edges)}]."
        if on_zeros[:-1].any():
            fractions = Fractions.of(labels[on_zeros[:-1]])
            found.append(_MOSTLY_ZERO.note(fractions=fractions, cure=advice))
        zero_in = self.regression.zero_in[:-1]
        for term in dict.fromkeys(zero_in[zero_in != ""].tolist()):
            fractions = Fractions.of(labels[zero_in == term])
            found.append(_ZERO_LEVEL.note(fractions=fractions, term=Names.of(term), cure=advice))
        if (lacks_root := self.is_withheld & ~on_zeros[:-1] & (zero_in == "")).any():
            found.append(_NO_ROOT.note(fractions=Fractions.of(labels[lacks_root]), cure=advice))
        return found


class LogLinkModel(TwoStageModel):
    """The projection with a log link. In its first stage, any offset is one more column."""

    kind = LinkedGrid

    def __init__(
        self,
        sample: Sample,
        terms: Sequence[Term],
        offsets: Sequence[str],
        errors: ErrorOptions,
        resources: Resources,
    ) -> None:
        """``offsets`` holds the formula's text for each part of the offset."""
        super().__init__(sample, [term.name for term in terms], errors, resources)
        self._named = terms
        self.backend_name = f"projection, with a log link ({sample.family} family)"
        self.estimator = "projection of each fraction's mean, with a log link"
        with resources.job():
            try:
                self._glm = fit_glm(sample, sample.weights)
            except NoRoot as error:
                raise SolverError(self._why_no_root(error.direction)) from None
            self._of_offset = self._forgotten_log(offsets)
            plain = sample.without_link()
            self._plain = plain, with_offset(terms, plain.X.shape[1])
            weights = family_weights(sample, self._glm)
            self.first_stage = RelativeFirstStage(*self._plain, self._glm.fitted, weights)
        # What the diagnostics see is each outcome over its fitted mean, which lies about 1.
        one = QuantileProcess([0, 1], [sample.coordinates.constant])
        self.diagnostics = Diagnostics(replace(sample, y=sample.y / self._glm.fitted), one)

    def regress(self, edges: Array, outcomes: Array) -> SecondStage:
        zero_in = terms_with_zero_levels(self.sample, self._named, edges, outcomes)
        return LogLink(self.sample, outcomes, self._glm, zero_in)

    def quantiles_at(self, edges: Array) -> Predictor:
        return self.first_stage.for_grid(edges)

    def standardized(self) -> Callable[..., Any]:
        return Standardized

    def notes(self, edges: Array) -> list[Note]:
        return self.first_stage.point_mass_notes(edges) if self.options.se != "none" else []

    def cautions(self, edges: Array) -> list[Note]:
        return self._of_offset + self.first_stage.notes(edges)

    @lazy
    def ranks(self) -> Ranks:  # type: ignore[override]
        """The rows' ranks, which are those of the projection without a link."""
        return ProjectionModel(*self._plain, self.options, self.resources).ranks

    def _forgotten_log(self, offsets: Sequence[str]) -> list[Note]:
        """Return a note if an offset that does not mention a log seems to be an exposure itself."""
        advice = log_of_exposure(offsets)
        if not advice or not log_of_offset_fits_better(self.sample, self._glm):
            return []
        return [_FORGOTTEN_LOG.note(cure=advice)]

    def _why_no_root(self, direction: Array) -> str:
        coordinates = self.sample.coordinates
        moves = np.abs(direction @ coordinates.to_original) * np.ptp(self.sample.X, axis=0)
        names = np.array(self.terms)[~(moves < moves.max() / 10)]
        return (
            f"The {self.sample.family} GLM did not converge: the coefficients of {listed(names)} "
            "run off to infinity, as they do if some kind of row has only zeros. Merge levels, or "
            "remove a term."
        )
