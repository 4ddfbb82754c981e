"""Covariances that are sums of squares of independent PSUs' scores."""

from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np

from cce.core.arrays import Array
from cce.core.coordinates import Coordinates
from cce.core.sampling import SamplingDesign
from cce.inference.intervals.degrees import Degrees
from cce.inference.intervals.estimates import Estimates
from cce.inference.sandwich.covariance import quadratic_forms


class Scores(Protocol):
    """Scores are computed afresh on each pass, because all of them at once may not fit."""

    @property
    def coordinates(self) -> Coordinates:
        """The working coordinates."""

    def __iter__(self) -> Iterator[Array]:
        """For each fraction, (PSUs, q) scores in working coordinates."""


class ScoreCovariance:
    """Cov(B_k, B_l) is the cross-product of the scores of fractions k and l."""

    def __init__(
        self, scores: Scores, cross_product: Callable[[Array], Array], max_df: float
    ) -> None:
        self._scores, self._cross_product, self.max_df = scores, cross_product, max_df
        squares, total = [], np.zeros(1)
        for part in scores:
            squares.append(cross_product(part))
            total = total + part
        self._blocks = np.array([*squares, cross_product(total)])

    def variances(self, contrasts: Array) -> Array:
        """See ``Covariance``."""
        return quadratic_forms(self._blocks, contrasts, self._scores.coordinates)

    def joint(self, contrasts: Array) -> Array:
        """See ``Covariance``."""
        rows = self._scores.coordinates.rows(contrasts)
        return self._cross_product(np.hstack([part @ rows.T for part in self._scores]))

    def estimates(self, estimate: Array, se: Array, contrasts: Array) -> Estimates:
        """Normal intervals, or with G clusters t on G - 1."""
        return Estimates(estimate, se, np.full(se.shape, self.max_df))


class Sandwich(ScoreCovariance):
    """For scores that are influences. Its intervals allow for the noise in a standard error."""

    def __init__(self, scores: Scores, design: SamplingDesign, degrees: Degrees) -> None:
        super().__init__(scores, design.cross_product, design.max_df)
        self._degrees = degrees

    def estimates(self, estimate: Array, se: Array, contrasts: Array) -> Estimates:
        """See ``Covariance``."""
        return Estimates(estimate, se, self._degrees.of_sandwich(contrasts))
