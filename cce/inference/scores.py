"""Covariances that are sums of squares of independent units' scores."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from cce.core.arrays import Array
from cce.core.coordinates import Coordinates
from cce.core.sample import Sample
from cce.inference.covariance import quadratic_forms
from cce.inference.degrees import Degrees
from cce.inference.intervals import Estimates


class Scores(Protocol):
    """Scores are computed afresh on each pass, because all of them at once may not fit."""

    @property
    def coordinates(self) -> Coordinates:
        """The working coordinates."""

    def __iter__(self) -> Iterator[Array]:
        """For each fraction, (units, q) scores in working coordinates."""


class ScoreCovariance:
    """Cov(B_k, B_l) is the cross-product of the scores of fractions k and l, times a correction."""

    def __init__(self, scores: Scores, sample: Sample, correction: float) -> None:
        self._scores, self._correction = scores, correction
        self.rank = np.inf if sample.clusters is None else sample.clusters - 1.0
        squares, total = [], np.zeros(1)
        for part in scores:
            squares.append(part.T @ part)
            total = total + part
        self._blocks = np.array([*squares, total.T @ total])

    def variances(self, contrasts: Array) -> Array:
        """See ``Covariance``."""
        return quadratic_forms(self._blocks, contrasts, self._scores.coordinates) * self._correction

    def joint(self, contrasts: Array) -> Array:
        """See ``Covariance``."""
        rows = self._scores.coordinates.rows(contrasts)
        stacked = np.hstack([part @ rows.T for part in self._scores])
        return stacked.T @ stacked * self._correction

    def estimates(self, estimate: Array, se: Array, contrasts: Array) -> Estimates:
        """Normal intervals, or with G clusters t on G - 1."""
        return Estimates(estimate, se, np.full(se.shape, self.rank))


class Sandwich(ScoreCovariance):
    """For scores that are influences. Its intervals allow for the noise in a standard error."""

    def __init__(self, scores: Scores, sample: Sample, degrees: Degrees) -> None:
        super().__init__(scores, sample, sample.correction)
        self._degrees = degrees

    def estimates(self, estimate: Array, se: Array, contrasts: Array) -> Estimates:
        """See ``Covariance``."""
        return Estimates(estimate, se, self._degrees.of_sandwich(contrasts))
