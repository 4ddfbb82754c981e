"""The sandwich of the projection's second stage, and the allowances that its first stage needs."""

from collections.abc import Iterator, Sequence

import numpy as np

from cce.core.arrays import Array, sum_over_rows
from cce.inference.fitted_grid import FittedGrid
from cce.inference.sandwich.covariance import Covariance, quadratic_forms
from cce.projection.second_stage import EVERY_ROW, SecondStage
from cce.quantiles.integrals import with_total


class RegressionSandwich(Covariance):
    """That of the components, whose influences are the coefficients' times the widths."""

    def __init__(
        self, fitted: FittedGrid, regression: SecondStage, scores: Sequence[Array] = ()
    ) -> None:
        """``scores`` holds each fraction's, if they are already known."""
        super().__init__(fitted)
        self._regression, self._scores = regression, scores
        is_by_row = fitted.sample.sampling.is_by_row_alone and regression.shares_directions
        self._blocks = self._in_one_pass() if is_by_row else self._fraction_by_fraction()

    def variances(self, contrasts: Array) -> Array:
        return quadratic_forms(self._blocks, contrasts, self.fitted.sample.coordinates)

    def joint(self, contrasts: Array) -> Array:
        rows = self.fitted.sample.coordinates.rows(contrasts)
        scores = np.hstack([part @ rows.T for part in self._each_score()])
        return self.fitted.sample.sampling.cross_product(scores)

    def _each_score(self) -> Iterator[Array]:
        sampling, widths = self.fitted.sample.sampling, np.diff(self.fitted.edges)
        if self._scores:
            return iter(self._scores)
        influences = zip(self._regression.influences(EVERY_ROW), widths, strict=True)
        return (sampling.scores(x * width, Z) for (x, Z), width in influences)

    def _fraction_by_fraction(self) -> Array:
        """(K + 1, q, q) the last is for their sum."""
        squares, total, sampling = [], np.zeros(1), self.fitted.sample.sampling
        for part in self._each_score():
            squares.append(sampling.cross_product(part))
            total = total + part
        return np.array([*squares, sampling.cross_product(total)])

    def _in_one_pass(self) -> Array:
        """The same for independent rows, with no scores held."""
        sample, widths = self.fitted.sample, np.diff(self.fitted.edges)[:, None]
        sampling, (n, q) = sample.sampling, sample.X.shape
        factors = sample.weights * sampling.sampling_weights / sample.size**2

        def of_block(rows: slice) -> Array:
            Z = self._regression.directions(rows).T
            squares = (
                np.square(with_total(self._regression.residuals(rows) * widths)) * factors[rows]
            )
            return np.hstack([squares @ (Z[j:] * Z[j]).T for j in range(q)])

        found, (i, j) = np.empty((len(widths) + 1, q, q)), np.triu_indices(q)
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
        self._correction = correction  # (K, q) of the components

    def variances(self, contrasts: Array) -> Array:
        """See ``Allowance``."""
        return np.square(with_total(self._correction @ contrasts.T))

    def joint(self, contrasts: Array) -> Array:
        """See ``Allowance``."""
        return np.outer(*[self._correction @ contrasts.T] * 2)
