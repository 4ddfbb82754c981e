"""The first stage under a log link, which must get each quantile right in relative terms.

Under a log link the means may span orders of magnitude. A first stage that is fitted to the outcome
itself hardly counts the rows with small means, yet the gamma family weighs a row by one over its
mean. So quantile regression is fitted to the outcome's log. Many zeros have no log, so there
distribution regression is fitted to the outcome over its fitted mean, which keeps them together.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from cce.core.arrays import Array
from cce.core.note import NoteKind
from cce.core.terms import Term
from cce.exceptions import MisfitWarning
from cce.projection.first_stage.conditional_quantiles import FirstStage, QuantileModel
from cce.projection.first_stage.distribution_regression import DistributionRegression
from cce.projection.first_stage.quantile_regression import Predictor, towards_ties
from cce.projection.first_stage.regressors.basis import BasisExpansion
from cce.projection.first_stage.scales import LogScale
from cce.projection.first_stage.subsample import Subsample
from cce.projection.first_stage.unequal_spreads import row_spreads
from cce.projection.first_stage.verification import SimpleModel
from cce.samples.sample import Sample


@dataclass(frozen=True, eq=False)
class _TimesMeans:
    """A model of the outcome's quantiles, made from a model of the outcome over its mean."""

    of_ratios: QuantileModel
    means: Array  # the fitted mean of each row of the sample
    to_ties: Callable[[Array], Array]

    def at(self, levels: Array) -> Predictor:
        """Return a function that gives rows' quantiles: those of y / mean, times their means.

        The results are then drawn towards the outcome's tied values.
        """
        ratios = self.of_ratios.at(levels)
        return lambda rows, shift: self.to_ties(ratios(rows, shift) * self.means[rows])


class RelativeFirstStage(FirstStage):
    """The first stage under a log link.

    ``means`` holds each row's fitted mean from the GLM of the outcome. ``v`` holds the weight that
    the second stage gives to each row's residual: 1 for Poisson, and one over the mean for gamma.
    """

    _scale = LogScale
    _unequal_spreads_note = NoteKind(
        "In a few rows the outcome varies far more than its fitted mean suggests, and those rows "
        "decide the ratios. Every fraction, and the Average, can be biased, with too narrow an "
        "interval.",
        MisfitWarning,
        "The formula may lack a strong interaction or curve: try some, as in a * b or ns(x, 3).",
    )

    def __init__(self, sample: Sample, terms: Sequence[Term], means: Array, v: Array) -> None:
        super().__init__(sample, terms)
        self._means, self._v = means, v
        self._ratios = self.subsample.y / means[self.subsample.rows]
        # Dividing by the means would scatter a point mass at any other value.
        self._has_many_zeros = self._has_point_mass and 0 in self._masses

    def _select(self, subsample: Subsample, terms: Sequence[Term]) -> BasisExpansion:
        """Select the expanded basis, for the outcome over its mean if there are many zeros."""
        y = self._ratios if self._has_many_zeros else subsample.y
        return super()._select(replace(subsample, y=y), terms)

    def _distribution_regression(self) -> QuantileModel:
        """Return the distribution regression, of the outcome over its mean if many are zero."""
        if not self._has_many_zeros:
            return super()._distribution_regression()
        return self._times_means(DistributionRegression(self.covariates, self._ratios))

    def _simple_model(self) -> QuantileModel:
        """Return the fallback model of the quantiles, fitted to the outcome over its mean."""
        return self._times_means(SimpleModel(self.covariates, self._ratios))

    def _times_means(self, of_ratios: QuantileModel) -> QuantileModel:
        """Turn a model of the quantiles of y / mean into a model of the quantiles of y."""
        to_ties = towards_ties(self.subsample.y, self.subsample.weights, self.covariates.window)
        return _TimesMeans(of_ratios, self._means, to_ties)

    @property
    def _importance(self) -> Array:
        """The second stage's weight on each subsample row: 1 for Poisson, 1 / mean for gamma."""
        return self._v[self.subsample.rows]

    def _spreads(self) -> tuple[Array, Array]:
        """Return each subsample row's spread relative to its mean, and its weight in the GLM."""
        means = self._means[self.subsample.rows]
        working_weights = self.subsample.weights * self._importance * means
        if self._has_many_zeros:  # The basis was selected for the ratios.
            return row_spreads(self.covariates, self._ratios), working_weights
        spreads = row_spreads(self.covariates, self.subsample.y)
        return spreads * (means.max() / means), working_weights
