"""The exact backend's covariance: the sum over independent PSUs of their squared influences.

It holds whether or not the quantiles are linear in the terms.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cce.core.arrays import Array, blocks, sum_over_rows
from cce.inference.fitted_grid import FittedGrid
from cce.inference.sandwich.covariance import Covariance, Sandwich, quadratic_forms
from cce.inference.sandwich.influence import Influence, Influences
from cce.quantiles.solution import Jumps
from cce.runtime.lazy import lazy
from cce.runtime.work import current_job, in_batches, thread_map
from cce.samples.sampling import SamplingDesign
from cce.simplex.compiled.jit import kernel
from cce.simplex.compiled.vectors import (
    AHEAD,
    add_product,
    add_square,
    aligned,
    in_lanes,
    prefetch_row,
    set_scaled,
)

# A running sum starts afresh when it has shrunk by more than this, and so lost that many digits.
_MOST_SHRINKAGE = 1e5


def exact_sandwich(jumps: Jumps, fitted: FittedGrid) -> Covariance:
    """The covariance of the components."""
    sampling, influences = fitted.sample.sampling, Influences(jumps, fitted.sample.X, fitted.edges)
    if sampling.is_by_row_alone:
        return RowSandwich(fitted, influences, sampling)
    return Sandwich(fitted, ClusterScores(influences, sampling))


class _Crossing(NamedTuple):
    """(q, q) sums over the rows that a fraction's planes touch, each row counted by its mass."""

    covariance: Array  # of their squared influences
    above: Array  # of z z', for those that start and end above the plane,
    sink: Array  # that go from above to below,
    rise: Array  # that go from below to above,
    below: Array  # and that start and end below


class RowSandwich(Covariance):
    """For independent rows. Those that stay on one side enter through two Gram matrices."""

    def __init__(
        self, fitted: FittedGrid, influences: Influences, sampling: SamplingDesign
    ) -> None:
        super().__init__(fitted)
        self._influences = influences
        squares = np.bincount(influences.row_of + 1, sampling.score_factors**2, influences.size + 1)
        self._mass = squares[1:] * sampling.correction

    def variances(self, contrasts: Array) -> Array:
        return quadratic_forms(self._blocks, contrasts, self._influences.coordinates)

    def joint(self, contrasts: Array) -> Array:
        """Most rows are *plain*: they sink through the plane in one fraction, and touch no other.

        Their influences are all one linear function of z and the correction, so their Gram matrix
        is enough. The other rows' influences are written out.
        """
        influences, is_once = self._influences, self._influences.times_touched() == 1
        rows = influences.coordinates.rows(contrasts)
        is_plain = np.zeros(influences.size, bool)

        def split(each: Influence) -> tuple[Array, Influence]:
            plain = is_once[each.crossing] & (each.sank == 1)
            is_plain[each.crossing[plain]] = True
            both = np.hstack([each.Z, each.correction[:, : rows.shape[1]]])
            both *= np.sqrt(self._mass[each.crossing] * plain)[:, None]
            return both.T @ both, each.only(~plain)

        grams, fractions = zip(*(found for _, found in influences.map(split)), strict=True)
        # (q, K m) each: from z to the influences, for a row that is always above or always below.
        above, below = np.concatenate([each.matrices @ rows.T for each in fractions], axis=-1)
        result = _of_plain_rows(grams, above, below, rows)
        return result + self._of_other_rows(np.flatnonzero(~is_plain), fractions, rows)

    def _of_other_rows(self, others: Array, fractions: Sequence[Influence], rows: Array) -> Array:
        m, result = len(rows), np.zeros((len(fractions) * len(rows),) * 2)
        matrices = [rows @ each.matrices for each in fractions]

        def product(block: slice) -> Array:
            current_job().advance()
            which = others[block]
            Z = self._influences.rows(which).T
            stacked = np.empty((len(fractions), m, len(which)))
            for out, each, (above, below) in zip(stacked, fractions, matrices, strict=True):
                out[:] = np.where(each.ends_below[which], below @ Z, above @ Z)
                inside = slice(*np.searchsorted(each.crossing, [which[0], which[-1] + 1]))
                places = np.searchsorted(which, each.crossing[inside])
                out[:, places] += rows @ each.correction[inside, : len(Z)].T
            stacked *= np.sqrt(self._mass[which])
            flat = stacked.reshape(len(result), -1)
            return flat @ flat.T

        for part in in_batches(product, blocks(0, len(others), min(len(result), 16))):
            result += part
        return result

    @lazy
    def _blocks(self) -> Array:
        return np.array(list(self._by_fraction()))

    def _by_fraction(self) -> Iterator[Array]:
        """The (q, q) covariance of each fraction, and then of their sum.

        It is ``crossing.covariance + sum(matrix @ gram @ matrix)`` over the two sides of the plane,
        where ``gram`` sums z z' over the rows that stay on that side throughout the fraction.
        """
        stayers = [_RunningSum(self._gram), _RunningSum(self._gram)]  # above, and below
        whole = _SumOfInfluences(self._influences)
        for each, crossing in self._influences.map(self._of_crossing):
            covariance = crossing.covariance
            starting = crossing.above + crossing.sink, crossing.rise + crossing.below
            ending = crossing.above + crossing.rise, crossing.sink + crossing.below
            for is_below, (running, matrix) in enumerate(zip(stayers, each.matrices, strict=True)):
                stays = each.ends_below == bool(is_below)
                stays[each.crossing] = False
                gram = running.changed(-starting[is_below], stays)
                covariance += matrix @ gram @ matrix
                running.add(ending[is_below])
            yield covariance
            whole.add(each)
        parts = in_batches(
            lambda rows: self._of_crossing(whole.part(rows)).covariance,
            blocks(0, self._influences.size, len(covariance) // 4),
            each=4,
            light=self._influences.is_light,
        )
        yield sum(parts, np.zeros(1))

    def _of_crossing(self, each: Influence) -> _Crossing:
        q, width = each.total.shape
        sums, scratch = aligned((5, q, width)), aligned((2, width))
        matrices = in_lanes(each.matrices)
        for part in each.in_parts():
            kind = 2 * part.starts_below + part.ends_below[part.crossing]
            mass = self._mass[part.crossing]
            _add_squares(part.Z, part.correction, kind, mass, matrices, sums, scratch)
        return _Crossing(*sums[..., :q])

    def _gram(self, rows: Array) -> Array:
        def of_block(block: slice) -> Array:
            Z = self._influences.rows(rows[block]) * np.sqrt(self._mass[rows[block], None])
            return Z.T @ Z

        q = len(self._influences.coordinates.centre)
        return np.zeros((q, q)) + sum_over_rows(of_block, len(rows), q)


def _of_plain_rows(grams: Sequence[Array], above: Array, below: Array, rows: Array) -> Array:
    """The sum of L'GL over the fractions k, where L takes (z, correction) to the K m influences."""
    (m, q), maps = rows.shape, np.zeros((len(grams), 2 * len(above), above.shape[1]))
    for k, each in enumerate(maps):
        each[:q, : k * m], each[:q, k * m :] = above[:, : k * m], below[:, k * m :]
        each[q:, k * m : (k + 1) * m] = rows.T
    weighted = np.array(grams) @ maps
    result = maps.reshape(-1, maps.shape[-1]).T @ weighted.reshape(-1, maps.shape[-1])
    return (result + result.T) / 2


@kernel
def _add_squares(
    Z: Array,
    correction: Array,
    kind: Array,
    mass: Array,
    matrices: Array,
    sums: Array,
    scratch: Array,
) -> None:
    """Each row's squared influence goes into ``sums[0]``, and its own square into 1 + its kind."""
    row, influence = scratch[0], scratch[1]
    for i in range(len(Z)):
        for k in range(Z.shape[1]):
            row[k], influence[k] = Z[i, k], correction[i, k]
        add_product(influence, row, matrices[kind[i] % 2])
        add_square(sums[0], mass[i], influence)
        add_square(sums[1 + kind[i]], mass[i], row)


class ClusterScores:
    """See ``Scores``: the sums of the influences over each cluster."""

    def __init__(self, influences: Influences, sampling: SamplingDesign) -> None:
        self._influences, self.coordinates = influences, influences.coordinates
        # The scores are linear in the influences of the solver's rows, with this matrix.
        n, solved = len(influences.row_of), np.flatnonzero(influences.row_of >= 0)
        entries = (np.ones(len(solved)), (solved, influences.row_of[solved]))
        stands_for = sparse.csr_array(entries, (n, influences.size))
        self._members = sparse.csc_array(sampling.scores(np.ones(n), stands_for))

    @lazy
    def _everyone(self) -> Array:
        return self._sum_over(np.arange(self._influences.size))

    def __iter__(self) -> Iterator[Array]:
        below = _RunningSum(self._sum_over)
        for each, (sunk, correction) in self._influences.map(self._of_crossing):
            scores = self._everyone @ each.above - below.changed(sunk, each.ends_below) @ each.total
            yield (scores + correction)[:, : len(each.total)]

    def _of_crossing(self, each: Influence) -> tuple[Array, Array]:
        members = self._members[:, each.crossing]
        return members @ (each.Z * each.sank[:, None]), members @ each.correction

    def _sum_over(self, rows: Array) -> Array:
        return np.asarray(self._members[:, rows] @ self._influences.rows(rows))


class _RunningSum:
    """A sum over a changing set of rows, which is computed afresh only when it must be."""

    def __init__(self, sum_over: Callable[[Array], Array]) -> None:
        self._sum_over, self._value, self._peak = sum_over, np.zeros(1), np.inf

    def add(self, change: Array) -> None:
        self._value = self._value + change
        self._peak = max(self._peak, np.abs(self._value).max())

    def changed(self, change: Array, members: Array) -> Array:
        """The sum after a change that leaves these members."""
        self.add(change)
        if np.abs(self._value).max() * _MOST_SHRINKAGE < self._peak:
            self._value = self._sum_over(np.flatnonzero(members))
            self._peak = np.abs(self._value).max()
        return self._value


class _SumOfInfluences:
    """The influence on the sum of consecutive fractions, in the same form as that on one."""

    def __init__(self, influences: Influences) -> None:
        q = len(influences.coordinates.centre)
        self._influences, self._correction = influences, np.zeros((influences.size, q))
        self._above, self._total = in_lanes(np.zeros((2, q, q)))

    def add(self, each: Influence) -> None:
        def carry(part: Influence) -> None:
            total, out, scratch = self._total, self._correction, aligned(self._total.shape[1])
            _carry(part.Z, part.sank, total, part.correction, part.crossing, out, scratch)

        thread_map(carry, each.in_parts())  # no two parts share a row
        self._above += each.above
        self._total += each.total
        self._below = each.ends_below

    def part(self, rows: slice) -> Influence:
        """With these rows as the ones that cross."""
        below, numbers = self._below, np.arange(rows.start, rows.stop)
        Z, correction = self._influences.rows(rows), self._correction[rows]
        return Influence(self._above, self._total, below, numbers, Z, below[rows], correction)


@kernel
def _carry(
    Z: Array, sunk: Array, total: Array, correction: Array, rows: Array, out: Array, scratch: Array
) -> None:
    """``out[rows] += correction + sunk * Z @ total``: the earlier fractions saw the other side."""
    q = len(total)
    for i in range(len(Z)):
        prefetch_row(out, rows[min(i + AHEAD, len(Z) - 1)])
        set_scaled(scratch, 0.0, total[0])
        add_product(scratch, Z[i], total)
        for k in range(q):
            out[rows[i], k] += correction[i, k] + sunk[i] * scratch[k]
