"""The sandwich of the projection's second stage, and the allowances that its first stage needs."""

from collections.abc import Iterable, Sequence

import numpy as np

from cce.core.arrays import Array, sum_over_rows
from cce.inference.fitted_grid import FittedGrid
from cce.inference.sandwich.covariance import Blocks, Covariance
from cce.projection.second_stage.least_squares import SecondStage
from cce.runtime.work import in_batches
from cce.samples.sampling import Estimated


class RegressionSandwich(Covariance):
    """That of the components, whose influences are the coefficients' times the widths."""

    def __init__(
        self, fitted: FittedGrid, regression: SecondStage, scores: Sequence[Array] = ()
    ) -> None:
        """``scores`` holds the regression's, if they are already known."""
        super().__init__(fitted)
        self._regression, self._scores, sampling = regression, scores, fitted.sample.sampling
        if sampling.is_by_row_alone and regression.shares_directions:
            each: Iterable[Estimated] = map(Estimated, self._in_one_pass())
        else:
            each = in_batches(sampling.estimated, self._each_score())
        self._blocks = Blocks(each, fitted.sample.coordinates)
        self.notes = self._blocks.notes

    def variances(self, contrasts: Array) -> Array:
        return self._blocks.variances(contrasts) * self.fitted.widths**2

    def joint(self, contrasts: Array) -> Array:
        sample = self.fitted.sample
        rows = sample.coordinates.rows(contrasts).T
        each = zip(self.fitted.widths[:-1], self._each_score(), strict=False)
        scores = np.hstack([x @ (width * rows) for width, x in each])
        if len(self.fitted.edges) == 2:  # as the usual tools have it
            return sample.sampling.cross_product(scores)
        return sample.sampling.estimated(scores).matrix

    def _each_score(self) -> Iterable[Array]:
        return self._scores or self._regression.scores(self.fitted.sample.sampling)

    def _in_one_pass(self) -> Array:
        """(K + 1, q, q) for independent rows, with no scores held."""
        sampling, (n, q) = self.fitted.sample.sampling, self.fitted.sample.X.shape
        factors = np.square(sampling.score_factors)

        def of_block(rows: slice) -> Array:
            Z = self._regression.directions(rows).T
            squares = np.square(self._regression.residuals(rows)) * factors[rows]
            return np.hstack([squares @ (Z[j:] * Z[j]).T for j in range(q)])

        found, (i, j) = np.empty((len(self.fitted.edges), q, q)), np.triu_indices(q)
        found[:, i, j] = found[:, j, i] = sum_over_rows(of_block, n, min(q, 16))
        return found * sampling.correction


class PointMassAllowance(RegressionSandwich):
    """Near a point mass the score is not orthogonal to the first stage, whose noise then matters.

    Its regression is that of a share of the change in the pseudo-outcomes, between quantiles at
    levels below and above each edge. That change adds up to zero over the whole distribution.
    """

    name, is_in_average = "a point mass", True


class BiasAllowance:
    """Estimated unit effects attenuate the slopes. SIMEX corrects that only to first order.

    So the square of its correction is added to the variance. The correction adds up to zero over
    the whole distribution.
    """

    name, is_in_average = "estimated fixed effects", True

    def __init__(self, correction: Array) -> None:
        self._correction = correction  # (K + 1, q) of the components and the whole

    def variances(self, contrasts: Array) -> Array:
        """See ``Allowance``."""
        return np.square(self._correction @ contrasts.T)

    def joint(self, contrasts: Array) -> Array:
        """See ``Allowance``."""
        return np.outer(*[self._correction[:-1] @ contrasts.T] * 2)
