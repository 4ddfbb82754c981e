"""Standard errors for very large tied samples, where all the draws would take many minutes.

So large a sample is seldom near a kink, and the sandwich holds wherever it is not. A few draws are
enough to show where it is. Each standard error is the larger of the two.
"""

from dataclasses import dataclass

import numpy as np

from cce.core.arrays import Array, blocks
from cce.core.integrals import Curves, components, with_total
from cce.core.sample import Sample
from cce.inference.draws.bootstrap import Bootstrap, Draws
from cce.inference.intervals.degrees import Degrees
from cce.inference.intervals.estimates import Estimates
from cce.inference.kinds.registry import Asymptotic, Bootstrapped
from cce.inference.kinds.uncertainty import Uncertainty
from cce.inference.sandwich.covariance import Covariance
from cce.simplex.merging import merge_rows

# From this many distinct rows, one draw in so many is made, but no fewer than the last number.
LEAST_DISTINCT_ROWS, _THINNING, _LEAST_DRAWS = 250_000, 8, 25


def for_ties(plain: Uncertainty, on_ties: Uncertainty, sample: Sample) -> Uncertainty:
    """The kind ``on_ties``, unless that is a bootstrap of very many distinct rows."""
    if not (isinstance(plain, Asymptotic) and isinstance(on_ties, Bootstrapped)):
        return on_ties
    if plain.name != "sandwich" or len(sample.y) < LEAST_DISTINCT_ROWS:
        return on_ties
    if len(merge_rows(sample.X, sample.y, sample.weights)[1]) < LEAST_DISTINCT_ROWS:
        return on_ties
    draws = on_ties.bootstrap.draws
    count = min(max(draws // _THINNING, _LEAST_DRAWS), draws)
    return FewDraws(plain, on_ties.bootstrap.first(count), on_ties)


@dataclass(frozen=True)
class FewDraws:
    """See ``Uncertainty``. What has no sandwich, as contributions do not, gets all the draws."""

    plain: Asymptotic
    few: Bootstrap
    full: Bootstrapped
    label = "sandwich and bootstrap"
    is_deferred = True

    @property
    def description(self) -> str:
        draws = f"{self.few.draws:,} bootstrap draws (seed {self.few.seed})"
        return f"the larger of the sandwich's and that of {draws}{self.full.reason}"

    def covariance(self, degrees: Degrees) -> Covariance:
        estimate = components(degrees.process, degrees.edges)
        return _Larger(self.plain.covariance(degrees), self.few(degrees.edges), estimate)

    def draws(self, edges: Array, curves: Curves) -> Draws:
        return self.full.draws(edges, curves)

    def for_draws(self) -> Uncertainty:
        return self.full


class _Larger:
    """See ``Covariance``."""

    def __init__(self, sandwich: Covariance, draws: Draws, estimate: Array) -> None:
        self.draws, self.max_df, self._sandwich = draws, sandwich.max_df, sandwich
        self._shifts = with_total(draws.net - estimate) * draws.inflation**0.5

    def variances(self, contrasts: Array) -> Array:
        """A kink cuts the draws short on one side, so the wider side stands for both."""
        result = self._sandwich.variances(contrasts)
        for block in blocks(0, len(contrasts), self._shifts[..., 0].size):
            shifts = self._shifts @ contrasts[block].T
            for side in (np.maximum(shifts, 0), np.minimum(shifts, 0)):
                result[:, block] = np.maximum(result[:, block], 2 * np.square(side).mean(axis=0))
        return result

    def joint(self, contrasts: Array) -> Array:
        matrix = self._sandwich.joint(contrasts)
        np.fill_diagonal(matrix, self.variances(contrasts)[:-1].ravel())
        return matrix

    def estimates(self, estimate: Array, se: Array, contrasts: Array) -> Estimates:
        return self._sandwich.estimates(estimate, se, contrasts)
