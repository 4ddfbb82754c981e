"""The exact backend's covariance: the sum over independent units of their squared influences.

It holds whether or not the quantiles are linear in the terms.
"""

from collections.abc import Callable, Iterator
from functools import reduce

import numpy as np
from scipy import sparse

from cce.core.arrays import Array, blocks
from cce.core.jumps import Jumps
from cce.core.sampling import IndependentRows, SamplingDesign
from cce.inference.covariance import Covariance, quadratic_forms
from cce.inference.degrees import Degrees
from cce.inference.influence import Influence, Influences
from cce.inference.intervals import Estimates
from cce.inference.scores import Sandwich
from cce.runtime.work import current_job

# A running sum starts afresh when it has shrunk by more than this, and so lost that many digits.
_MOST_SHRINKAGE = 1e5


def exact_sandwich(jumps: Jumps, degrees: Degrees) -> Covariance:
    """The covariance of the components on the grid of ``degrees``."""
    design, influences = degrees.sample.design, Influences(jumps, degrees.sample.X, degrees.edges)
    if isinstance(design, IndependentRows):
        return RowSandwich(influences, design, degrees)
    return Sandwich(ClusterScores(influences, design), design, degrees)


class RowSandwich:
    """For independent rows. Those that stay on one side enter through two Gram matrices."""

    rank = np.inf

    def __init__(self, influences: Influences, design: IndependentRows, degrees: Degrees) -> None:
        self._influences, self._degrees = influences, degrees
        squares = np.bincount(influences.row_of + 1, design.score_factors**2, influences.size + 1)
        self._mass = squares[1:] * design.correction
        self._blocks = np.array(list(self._by_fraction()))

    def variances(self, contrasts: Array) -> Array:
        """See ``Covariance``."""
        return quadratic_forms(self._blocks, contrasts, self._influences.coordinates)

    def joint(self, contrasts: Array) -> Array:
        """See ``Covariance``."""
        rows, fractions = self._influences.coordinates.rows(contrasts), list(self._influences)
        result = np.zeros((len(fractions) * len(rows),) * 2)
        for block in blocks(0, self._influences.size, min(len(result), 32)):
            current_job().advance()
            Z = self._influences.rows(block)
            stacked = np.hstack([each.of_rows(block, Z) @ rows.T for each in fractions])
            stacked *= np.sqrt(self._mass[block, None])
            result += stacked.T @ stacked
        return result

    def estimates(self, estimate: Array, se: Array, contrasts: Array) -> Estimates:
        """See ``Covariance``."""
        return Estimates(estimate, se, self._degrees.of_sandwich(contrasts))

    def _by_fraction(self) -> Iterator[Array]:
        """The (q, q) covariance of each fraction, and then of their sum."""
        gram_above, gram_below = _RunningSum(self._gram), _RunningSum(self._gram)
        whole = _SumOfInfluences(self._influences)
        for each in self._influences:
            stays = np.ones(len(self._mass), bool)
            stays[each.crossing] = False
            below = each.above - each.total
            yield (
                each.above @ gram_above.over(stays & ~each.ends_below) @ each.above
                + below @ gram_below.over(stays & each.ends_below) @ below
                + _cross_product(each.of_crossing(), self._mass[each.crossing])
            )
            whole.add(each)
        yield reduce(np.add, (_cross_product(part, self._mass[i]) for i, part in whole.by_block()))

    def _gram(self, rows: Array) -> Array:
        q = len(self._influences.coordinates.centre)
        parts = (rows[block] for block in blocks(0, len(rows), q))
        grams = (_cross_product(self._influences.rows(part), self._mass[part]) for part in parts)
        return sum(grams, np.zeros((q, q)))


class ClusterScores:
    """See ``Scores``: the sums of the influences over each cluster."""

    def __init__(self, influences: Influences, design: SamplingDesign) -> None:
        self._influences, self.coordinates = influences, influences.coordinates
        # The scores are linear in the influences of the solver's rows, with this matrix.
        n, solved = len(influences.row_of), np.flatnonzero(influences.row_of >= 0)
        entries = (np.ones(len(solved)), (solved, influences.row_of[solved]))
        stands_for = sparse.csr_array(entries, (n, influences.size))
        self._members = sparse.csc_array(design.scores(np.ones(n), stands_for))

    def __iter__(self) -> Iterator[Array]:
        everyone = self._members @ self._influences.rows(slice(None))
        below = _RunningSum(lambda rows: self._members[:, rows] @ self._influences.rows(rows))
        for each in self._influences:
            yield (
                everyone @ each.above
                - below.over(each.ends_below) @ each.total
                + self._members[:, each.crossing] @ each.correction
            )


class _RunningSum:
    """A sum over a set of rows, which is updated from the last set that it was asked for."""

    def __init__(self, sum_over: Callable[[Array], Array]) -> None:
        self._sum_over, self._peak = sum_over, 0.0
        self._members, self._value = np.zeros(1, bool), np.zeros(1)

    def over(self, members: Array) -> Array:
        joined, left = members & ~self._members, self._members & ~members
        value = self._value + self._sum_over(np.flatnonzero(joined))
        self._peak = max(self._peak, np.abs(value).max())
        value -= self._sum_over(np.flatnonzero(left))
        if np.abs(value).max() * _MOST_SHRINKAGE < self._peak:
            value, self._peak = self._sum_over(np.flatnonzero(members)), 0.0
        self._members, self._value = members, value
        return value


class _SumOfInfluences:
    """The influence on the sum of consecutive fractions, in the same form as that on one."""

    def __init__(self, influences: Influences) -> None:
        q = len(influences.coordinates.centre)
        self._influences, self._correction = influences, np.zeros((influences.size, q))
        self._above, self._total = np.zeros((2, q, q))
        self._below = np.zeros(influences.size, bool)

    def add(self, each: Influence) -> None:
        rows = each.crossing
        sank = each.ends_below[rows] - self._below[rows].astype(float)
        self._correction[rows] += each.correction + (each.Z * sank[:, None]) @ self._total
        self._above += each.above
        self._total += each.total
        self._below = each.ends_below

    def by_block(self) -> Iterator[tuple[slice, Array]]:
        for rows in blocks(0, *self._correction.shape):
            Z = self._influences.rows(rows)
            plain = Z @ self._above - (Z * self._below[rows, None]) @ self._total
            yield rows, plain + self._correction[rows]


def _cross_product(rows: Array, mass: Array) -> Array:
    scaled = rows * np.sqrt(mass)[:, None]
    return scaled.T @ scaled
