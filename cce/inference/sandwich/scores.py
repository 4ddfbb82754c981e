"""Covariances that are sums of squares of independent PSUs' scores."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from cce.core.arrays import Array
from cce.core.coordinates import Coordinates
from cce.core.fitted_grid import FittedGrid
from cce.inference.sandwich.covariance import Covariance, quadratic_forms


class Scores(Protocol):
    """Scores are computed afresh on each pass, because all of them at once may not fit."""

    @property
    def coordinates(self) -> Coordinates:
        """The working coordinates."""

    def __iter__(self) -> Iterator[Array]:
        """For each fraction, (PSUs, q) scores in working coordinates."""


class Sandwich(Covariance):
    """Cov(B_k, B_l) is the cross-product of the scores of fractions k and l."""

    def __init__(self, fitted: FittedGrid, scores: Scores) -> None:
        super().__init__(fitted)
        self._scores, squares, total = scores, [], np.zeros(1)
        for part in scores:
            squares.append(self._cross_product(part))
            total = total + part
        self._blocks = np.array([*squares, self._cross_product(total)])

    def variances(self, contrasts: Array) -> Array:
        return quadratic_forms(self._blocks, contrasts, self._scores.coordinates)

    def joint(self, contrasts: Array) -> Array:
        rows = self._scores.coordinates.rows(contrasts)
        return self._cross_product(np.hstack([part @ rows.T for part in self._scores]))

    def _cross_product(self, scores: Array) -> Array:
        return self.fitted.sample.design.cross_product(scores)
