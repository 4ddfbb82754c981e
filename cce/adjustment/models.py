"""Least-squares models for the marginal fractions of each group or arm.

Marginal fractions rank all of a group's rows together, whatever their covariates. So these models
need no regression as a first stage: each row takes the sample quantiles of its group.
"""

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
    """A projection whose first stage is the sample quantiles of each group or arm."""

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
        medians = self._group_quantiles(np.array([0.5]))
        plane = least_squares(sample, lambda rows: medians[:, self._group[rows]]).coefficients
        self.process = QuantileProcess([0, 1], plane)
        self.diagnostics = Diagnostics(sample, self.process)

    def _group_quantiles(self, levels: Array) -> Array:
        """Return the (levels, groups) sample quantiles."""
        return np.column_stack(
            [outcomes.quantiles(levels, self._weights) for outcomes in self._outcomes]
        )

    def quantiles_at(self, edges: Array) -> Predictor:
        """Return a function that gives some rows their own group's sample quantiles.

        The function takes the rows and a shift, which it ignores. It returns (K + 1, rows)
        quantiles at the levels ``edges``.
        """
        quantiles = self._group_quantiles(edges)
        return lambda rows, _: quantiles.take(self._group[rows], axis=1)


class GapModel(GroupsModel):
    """The model of a gap, in which each of the two groups has its own terms.

    Only the reference group's coefficients are applied to other rows, so the subsample for the
    working model holds only that group.
    """

    @lazy
    def subsample(self) -> Subsample:
        """The rows that quantile regressions are fitted to, weighted to the reference group."""
        return draw_subsample(self.sample).reweighted(self._group == 0)


class FlexibleModel(GroupsModel):
    """The model that accompanies the flexible adjustment.

    Its least squares gives that adjustment only degrees of freedom and a variance floor.
    """

    estimator = "distribution regression, with regression weights"
    backend_name = "flexible adjustment (distribution regression, with regression weights)"
