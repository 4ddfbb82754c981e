"""Covariances that are sums of squares of independent units' scores."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np
from scipy import sparse

from cce.arrays import Array
from cce.coordinates import Coordinates
from cce.inference.covariance import (
    Covariance,
    quadratic_forms,
    satterthwaite,
    sum_of_squared_shares,
)
from cce.sample import Sample


class Scores(Protocol):
    """Scores are computed afresh on each pass, because all of them at once may not fit."""

    coordinates: Coordinates

    def __iter__(self) -> Iterator[Array]:
        """For each fraction, (units, q) scores in working coordinates."""


class ScoreCovariance:
    """Cov(B_k, B_l) is the cross-product of the scores of fractions k and l."""

    def __init__(self, scores: Scores, sample: Sample) -> None:
        self._scores, self._sample = scores, sample
        self.rank = np.inf if sample.clusters is None else sample.clusters - 1.0
        self._units = sample.clusters or sample.size
        self._correction = self._units / max(self._units - 1, 1) if sample.needs_sandwich else 1.0
        self._blocks = np.array([part.T @ part for part in self._with_total()])

    def variances(self, contrasts: Array) -> Array:
        """See ``Covariance``."""
        return quadratic_forms(self._blocks, contrasts, self._scores.coordinates) * self._correction

    def joint(self, contrasts: Array) -> Array:
        """See ``Covariance``."""
        rows = self._scores.coordinates.rows(contrasts)
        stacked = np.hstack([part @ rows.T for part in self._scores])
        return stacked.T @ stacked * self._correction

    def degrees_of_freedom(self, contrasts: Array) -> Array:
        """The normal distribution, or with G clusters t on G - 1."""
        return np.full((len(self._blocks), len(contrasts)), self.rank)

    def _with_total(self) -> Iterator[Array]:
        total = None
        for part in self._scores:
            total = part.copy() if total is None else np.add(total, part, out=total)
            yield part
        assert total is not None
        yield total


class SatterthwaiteSandwich(ScoreCovariance):
    """A sandwich whose intervals allow for noise in both its bread and its filling."""

    def __init__(self, scores: Scores, sample: Sample, bread: "CovarianceMaker") -> None:
        super().__init__(scores, sample)
        self._bread = bread

    def degrees_of_freedom(self, contrasts: Array) -> Array:
        """Satterthwaite's over the events and over the units, combined, and at most G - 1."""
        sample, rows = self._sample, self._scores.coordinates.rows(contrasts)
        # A row with count f holds f units, each with 1/f of the row's share.
        counts = sample.counts if sample.cluster is None else None
        split = 1.0 if counts is None else 1 / np.sqrt(counts)[:, None]
        variances = self.variances(contrasts) / self._correction
        over_units = [
            satterthwaite(v, sum_of_squared_shares([(part, part * split)], rows), self._units, 1.0)
            for v, part in zip(variances, self._with_total(), strict=True)
        ]
        over_events = self._bread().degrees_of_freedom(contrasts)
        return np.minimum(
            np.maximum(1 / (1 / np.array(over_units) + 1 / over_events), 2.0), self.rank
        )


class CovarianceMaker(Protocol):
    """Builds a covariance when it is first needed."""

    def __call__(self) -> Covariance: ...


def unit_sums(sample: Sample, factors: Array, Z: Array) -> Array:
    """(units, q): the sum of weight times factor times z over each unit's rows."""
    weights = sample.unit_weights * factors
    if sample.cluster is None:
        return weights[:, None] * Z
    pointers = np.arange(len(Z) + 1, dtype=np.int32)
    return sparse.csc_array((weights, sample.cluster, pointers), (sample.clusters, len(Z))) @ Z
