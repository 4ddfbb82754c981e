"""Least-squares models for the fractions of everyone in each group or arm."""

import numpy as np

from cce.core.arrays import Array
from cce.inference.diagnostics import Diagnostics
from cce.inference.standard_errors import ErrorOptions
from cce.projection.first_stage.cells import SortedOutcomes
from cce.projection.first_stage.quantile_regression import Predictor
from cce.projection.first_stage.subsample import Subsample, draw_subsample
from cce.projection.model import TwoStageModel
from cce.projection.second_stage.least_squares import least_squares
from cce.projection.second_stage.pseudo_outcomes import pseudo_outcome
from cce.quantiles.process import QuantileProcess
from cce.runtime.lazy import lazy
from cce.runtime.work import Resources
from cce.samples.sample import Sample


class GroupsModel(TwoStageModel):
    """For the fractions of everyone in a group or an arm: each one's own quantiles serve."""

    def __init__(
        self,
        sample: Sample,
        terms: list[str],
        groups: Array,
        errors: ErrorOptions,
        resources: Resources,
    ) -> None:
        super().__init__(sample, terms, errors, resources)
        present, self._group = np.unique(groups, return_inverse=True)
        self._weights = pseudo_outcome(sample).weights
        self._outcomes = [SortedOutcomes(sample.y, groups == g) for g in present]
        medians = self._own(np.array([0.5]))
        plane = least_squares(sample, lambda rows: medians[:, self._group[rows]]).coefficients
        self.process = QuantileProcess([0, 1], plane)
        self.diagnostics = Diagnostics(sample, self.process)

    def _own(self, levels: Array) -> Array:
        """(levels, groups)"""
        return np.column_stack([x.quantiles(levels, self._weights) for x in self._outcomes])

    def quantiles_at(self, edges: Array) -> Predictor:
        own = self._own(edges)
        return lambda rows, _: own.take(self._group[rows], axis=1)


class GapModel(GroupsModel):
    """Each of two groups has its own terms, and only the first's are applied to other rows."""

    @lazy
    def subsample(self) -> Subsample:
        return draw_subsample(self.sample).reweighted(self._group == 0)


class FlexibleModel(GroupsModel):
    """Its least squares gives the flexible adjustment only degrees of freedom and a floor."""

    estimator = "distribution regression, with regression weights"
    backend_name = "flexible adjustment (distribution regression, with regression weights)"
