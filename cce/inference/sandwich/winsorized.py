"""Influences in one sample: a fraction's is the outcome, clipped at the fraction's quantiles."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from cce.core.arrays import Array
from cce.core.coordinates import Coordinates
from cce.core.process import LEVEL_TOLERANCE
from cce.inference.intervals.degrees import Degrees
from cce.inference.intervals.estimates import Estimates
from cce.inference.quantities.shares import PERCENT, share_degrees, without_rounding
from cce.inference.sandwich.covariance import Covariance
from cce.inference.sandwich.scores import Sandwich


@dataclass(frozen=True, eq=False)
class WinsorizedScores:
    """See ``Scores``. They are for the integrals of ``function(Q)`` over the fractions."""

    degrees: Degrees
    function: Callable[[Array], Array] = np.asarray

    @property
    def coordinates(self) -> Coordinates:
        return self.degrees.sample.coordinates

    def __iter__(self) -> Iterator[Array]:
        sample, process, edges = self.degrees.sample, self.degrees.process, self.degrees.edges
        # A jump on an edge counts half on each side, as in a regression.
        cuts = (process(edges) + process(np.minimum(edges + 3 * LEVEL_TOLERANCE, 1)))[:, 0] / 2
        Z = self.coordinates.design(sample.X)
        for low, high in pairwise(cuts):
            values = self.function(np.clip(sample.y, low, high)) - self.function(low)
            yield sample.design.scores(values - np.average(values, weights=sample.weights), Z)


def winsorized_covariance(degrees: Degrees) -> Covariance:
    """Of the components."""
    return Sandwich(WinsorizedScores(degrees), degrees.sample.design, degrees)


def winsorized_shares(shares: Array, total: float, degrees: Degrees) -> Estimates:
    """The delta method, for (K, 1) percent shares of ``total``, the integral of |Q|."""
    scores = WinsorizedScores(degrees, np.abs)
    design, of_total = degrees.sample.design, sum(scores)
    variances = [
        design.cross_product((100 * part - share * of_total) / total)[0]
        for part, share in zip(scores, shares, strict=True)
    ]
    se = without_rounding(np.sqrt(variances))
    df = share_degrees(degrees.of_sandwich(np.ones((1, 1))))
    return Estimates(shares, se, df, bounds=PERCENT)
