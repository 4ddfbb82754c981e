"""Influences in one sample: a fraction's is the outcome, clipped at the fraction's quantiles."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from cce.core.arrays import Array
from cce.core.coordinates import Coordinates
from cce.core.fitted_grid import FittedGrid
from cce.core.process import LEVEL_TOLERANCE
from cce.inference.sandwich.scores import Sandwich


@dataclass(frozen=True, eq=False)
class WinsorizedScores:
    """See ``Scores``. They are for the integrals of ``function(Q)`` over the fractions."""

    fitted: FittedGrid
    function: Callable[[Array], Array] = np.asarray

    @property
    def coordinates(self) -> Coordinates:
        return self.fitted.sample.coordinates

    def __iter__(self) -> Iterator[Array]:
        sample, process, edges = self.fitted.sample, self.fitted.process, self.fitted.edges
        # A jump on an edge counts half on each side, as in a regression.
        cuts = (process(edges) + process(np.minimum(edges + 3 * LEVEL_TOLERANCE, 1)))[:, 0] / 2
        Z = self.coordinates.design(sample.X)
        for low, high in pairwise(cuts):
            values = self.function(np.clip(sample.y, low, high)) - self.function(low)
            yield sample.design.scores(values - np.average(values, weights=sample.weights), Z)


def winsorized_covariance(fitted: FittedGrid) -> Sandwich:
    """Of the components."""
    return Sandwich(fitted, WinsorizedScores(fitted))
