"""The exact backend's covariance: the sum over independent PSUs of their squared influences.

It holds whether or not the quantiles are linear in the terms. A PSU is what was sampled
independently: a cluster, or else a row.

There are K fractions, q terms and m contrasts, and z is a row in working coordinates. The form of
the influences, the *crossing* rows and the *solver's rows* are explained in ``influence.py``. The
*mass* of one of the solver's rows is the factor that its squared influence has in the covariance.
A *Gram matrix* is the sum of mass times z z' over some rows.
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

# A running sum is recomputed once it has shrunk by this factor, since cancellation loses digits.
_MOST_SHRINKAGE = 1e5


def exact_sandwich(jumps: Jumps, fitted: FittedGrid) -> Covariance:
    """Return the covariance of the exact process's components, under the sampling design."""
    sampling, influences = fitted.sample.sampling, Influences(jumps, fitted.sample.X, fitted.edges)
    if sampling.is_by_row_alone:
        return RowSandwich(fitted, influences, sampling)
    return Sandwich(fitted, ClusterScores(influences, sampling))


class _Crossing(NamedTuple):
    """The (q, q) sums over a fraction's crossing rows, with each row counted by its mass."""

    covariance: Array  # the sum of their squared influences
    above: Array  # the Gram matrix of the rows that start and end above the plane
    sink: Array  # the Gram matrix of the rows that go from above to below
    rise: Array  # the Gram matrix of the rows that go from below to above
    below: Array  # the Gram matrix of the rows that start and end below


class RowSandwich(Covariance):
    """The exact process's covariance when the rows are independent.

    The rows that stay on one side of the plane enter through two Gram matrices, one for each side.
    """

    def __init__(
        self, fitted: FittedGrid, influences: Influences, sampling: SamplingDesign
    ) -> None:
        super().__init__(fitted)
        self._influences = influences
        squares = np.bincount(influences.row_of + 1, sampling.score_factors**2, influences.size + 1)
        self._mass = squares[1:] * sampling.correction

    def variances(self, contrasts: Array) -> Array:
        """Return the (K + 1, m) variances of m contrasts' integrals: by fraction, then in all."""
        return quadratic_forms(self._blocks, contrasts, self._influences.coordinates)

    def joint(self, contrasts: Array) -> Array:
        """Return the (K m, K m) covariance, ordered by fraction and then by contrast.

        Most rows are *plain*: they sink through the plane in one fraction, and touch it in no
        other. Within that fraction, their influences are all one linear function of z and the
        correction, so the Gram matrix of those two is enough. The other rows' influences are
        written out.
        """
        influences = self._influences
        is_once = influences.times_touched() == 1
        rows = influences.coordinates.rows(contrasts)
        is_plain = np.zeros(influences.size, bool)

        def split(fraction: Influence) -> tuple[Array, Influence]:
            """Return the plain rows' Gram matrix, and the influence without those rows."""
            plain = is_once[fraction.crossing] & (fraction.sank == 1)
            is_plain[fraction.crossing[plain]] = True
            both = np.hstack([fraction.Z, fraction.correction[:, : rows.shape[1]]])
            both *= np.sqrt(self._mass[fraction.crossing] * plain)[:, None]
            return both.T @ both, fraction.only(~plain)

        grams, fractions = zip(*(pair for _, pair in influences.map(split)), strict=True)
        # These (q, K m) matrices take z to the influences of a row that is always above or below.
        above, below = np.concatenate(
            [fraction.matrices @ rows.T for fraction in fractions], axis=-1
        )
        of_plain_rows = _of_plain_rows(grams, above, below, rows)
        return of_plain_rows + self._of_other_rows(np.flatnonzero(~is_plain), fractions, rows)

    def _of_other_rows(self, others: Array, fractions: Sequence[Influence], rows: Array) -> Array:
        """Return the part of ``joint`` that comes from ``others``, the rows that are not plain.

        ``rows`` holds the (m, q) contrasts in working coordinates.
        """
        m = len(rows)
        covariance = np.zeros((len(fractions) * len(rows),) * 2)
        matrices = [rows @ fraction.matrices for fraction in fractions]

        def product(block: slice) -> Array:
            current_job().advance()
            which = others[block]
            Z = self._influences.rows(which).T
            stacked = np.empty((len(fractions), m, len(which)))
            for influence, fraction, (above, below) in zip(
                stacked, fractions, matrices, strict=True
            ):
                influence[:] = np.where(fraction.ends_below[which], below @ Z, above @ Z)
                inside = slice(*np.searchsorted(fraction.crossing, [which[0], which[-1] + 1]))
                places = np.searchsorted(which, fraction.crossing[inside])
                influence[:, places] += rows @ fraction.correction[inside, : len(Z)].T
            stacked *= np.sqrt(self._mass[which])
            flat = stacked.reshape(len(covariance), -1)
            return flat @ flat.T

        for part in in_batches(product, blocks(0, len(others), min(len(covariance), 16))):
            covariance += part
        return covariance

    @lazy
    def _blocks(self) -> Array:
        """The (K + 1, q, q) covariances of each fraction, and then of their sum."""
        return np.array(list(self._by_fraction()))

    def _by_fraction(self) -> Iterator[Array]:
        """Yield the (q, q) covariance of each fraction, and then that of their sum.

        A fraction's is ``crossing.covariance + sum(matrix @ gram @ matrix)`` over the two sides of
        the plane, where ``gram`` sums z z' over the rows that stay on that side throughout the
        fraction.
        """
        stayers = [_RunningSum(self._gram), _RunningSum(self._gram)]  # above, and below
        whole = _SumOfInfluences(self._influences)
        for fraction, crossing in self._influences.map(self._of_crossing):
            covariance = crossing.covariance
            starting = crossing.above + crossing.sink, crossing.rise + crossing.below
            ending = crossing.above + crossing.rise, crossing.sink + crossing.below
            for is_below, (running, matrix) in enumerate(
                zip(stayers, fraction.matrices, strict=True)
            ):
                stays = fraction.ends_below == bool(is_below)
                stays[fraction.crossing] = False
                gram = running.changed(-starting[is_below], stays)
                covariance += matrix @ gram @ matrix
                running.add(ending[is_below])
            yield covariance
            whole.add(fraction)
        parts = in_batches(
            lambda rows: self._of_crossing(whole.part(rows)).covariance,
            blocks(0, self._influences.size, len(covariance) // 4),
            per_thread=4,
            light=self._influences.is_light,
        )
        yield sum(parts, np.zeros(1))

    def _of_crossing(self, fraction: Influence) -> _Crossing:
        """Sum the squared influences, and z z', over one fraction's crossing rows."""
        q, width = fraction.total.shape
        sums, scratch = aligned((5, q, width)), aligned((2, width))
        matrices = in_lanes(fraction.matrices)
        for part in fraction.in_parts():
            kind = 2 * part.starts_below + part.ends_below[part.crossing]
            mass = self._mass[part.crossing]
            _add_squares(part.Z, part.correction, kind, mass, matrices, sums, scratch)
        return _Crossing(*sums[..., :q])

    def _gram(self, rows: Array) -> Array:
        """Return the (q, q) Gram matrix of the solver's rows with these numbers.

        The rows are in whitened coordinates, and each is weighted by its mass.
        """

        def of_block(block: slice) -> Array:
            Z = self._influences.rows(rows[block]) * np.sqrt(self._mass[rows[block], None])
            return Z.T @ Z

        q = len(self._influences.coordinates.centre)
        return np.zeros((q, q)) + sum_over_rows(of_block, len(rows), q)


def _of_plain_rows(grams: Sequence[Array], above: Array, below: Array, rows: Array) -> Array:
    """Return the part of ``RowSandwich.joint`` that comes from the plain rows.

    That part is the sum of L'GL over the fractions. G is the Gram matrix of (z, correction) for the
    rows that sink in a fraction, and L takes (z, correction) to their K m influences. Such a row is
    above the plane in earlier fractions, and below it in later ones.
    """
    m, q = rows.shape
    maps = np.zeros((len(grams), 2 * len(above), above.shape[1]))
    for k, L in enumerate(maps):
        L[:q, : k * m], L[:q, k * m :] = above[:, : k * m], below[:, k * m :]
        L[q:, k * m : (k + 1) * m] = rows.T
    weighted = np.array(grams) @ maps
    covariance = maps.reshape(-1, maps.shape[-1]).T @ weighted.reshape(-1, maps.shape[-1])
    return (covariance + covariance.T) / 2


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
    """Add each row's squared influence to ``sums[0]``, and its z z' to ``sums[1 + kind]``.

    A row's ``kind`` is 2 if it starts below the plane, plus 1 if it ends below. So ``sums`` is in
    the order of the fields of ``_Crossing``.
    """
    row, influence = scratch[0], scratch[1]
    for i in range(len(Z)):
        for k in range(Z.shape[1]):
            row[k], influence[k] = Z[i, k], correction[i, k]
        add_product(influence, row, matrices[kind[i] % 2])
        add_square(sums[0], mass[i], influence)
        add_square(sums[1 + kind[i]], mass[i], row)


class ClusterScores:
    """The ``Scores`` of the exact process: the sums of the influences over each cluster."""

    def __init__(self, influences: Influences, sampling: SamplingDesign) -> None:
        self._influences, self.coordinates = influences, influences.coordinates
        # The scores are linear in the influences of the solver's rows, with this matrix.
        n, solved = len(influences.row_of), np.flatnonzero(influences.row_of >= 0)
        entries = (np.ones(len(solved)), (solved, influences.row_of[solved]))
        stands_for = sparse.csr_array(entries, (n, influences.size))
        self._members = sparse.csc_array(sampling.scores(np.ones(n), stands_for))

    @lazy
    def _over_all_rows(self) -> Array:
        """The (clusters, q) weighted sums of z over all the rows of each cluster."""
        return self._sum_over(np.arange(self._influences.size))

    def __iter__(self) -> Iterator[Array]:
        below = _RunningSum(self._sum_over)
        for fraction, (sunk, correction) in self._influences.map(self._of_crossing):
            scores = (
                self._over_all_rows @ fraction.above
                - below.changed(sunk, fraction.ends_below) @ fraction.total
            )
            yield (scores + correction)[:, : len(fraction.total)]

    def _of_crossing(self, fraction: Influence) -> tuple[Array, Array]:
        """Return, by cluster, the change in the sum of z below the plane, and the corrections."""
        members = self._members[:, fraction.crossing]
        return members @ (fraction.Z * fraction.sank[:, None]), members @ fraction.correction

    def _sum_over(self, rows: Array) -> Array:
        """Return the (clusters, q) weighted sums of z over the solver's rows with these numbers."""
        return np.asarray(self._members[:, rows] @ self._influences.rows(rows))


class _RunningSum:
    """A sum over a changing set of rows, recomputed only when cancellation has cost digits."""

    def __init__(self, sum_over: Callable[[Array], Array]) -> None:
        self._sum_over = sum_over
        self._value = np.zeros(1)
        self._peak = np.inf  # so that the first call of ``changed`` computes the sum

    def add(self, change: Array) -> None:
        """Add a change to the sum, and record the largest size that the sum has reached."""
        self._value = self._value + change
        self._peak = max(self._peak, np.abs(self._value).max())

    def changed(self, change: Array, members: Array) -> Array:
        """Apply a change and return the sum. ``members`` is True for the rows now in the set."""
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

    def add(self, fraction: Influence) -> None:
        """Add the influences on the next fraction."""

        def carry(part: Influence) -> None:
            total, summed, scratch = self._total, self._correction, aligned(self._total.shape[1])
            _carry(part.Z, part.sank, total, part.correction, part.crossing, summed, scratch)

        thread_map(carry, fraction.in_parts())  # no two parts share a row
        self._above += fraction.above
        self._total += fraction.total
        self._below = fraction.ends_below

    def part(self, rows: slice) -> Influence:
        """Return the summed ``Influence``, with this block of rows listed as the crossing ones."""
        below, numbers = self._below, np.arange(rows.start, rows.stop)
        Z, correction = self._influences.rows(rows), self._correction[rows]
        return Influence(self._above, self._total, below, numbers, Z, below[rows], correction)


@kernel
def _carry(
    Z: Array,
    sunk: Array,
    total: Array,
    correction: Array,
    rows: Array,
    summed: Array,
    scratch: Array,
) -> None:
    """Compute ``summed[rows] += correction + sunk * Z @ total``, in place.

    The last term is there because a row that changes side in this fraction was on the other side in
    the earlier ones. ``total`` is the sum of M over those earlier fractions.
    """
    q = len(total)
    for i in range(len(Z)):
        prefetch_row(summed, rows[min(i + AHEAD, len(Z) - 1)])
        set_scaled(scratch, 0.0, total[0])
        add_product(scratch, Z[i], total)
        for k in range(q):
            summed[rows[i], k] += correction[i, k] + sunk[i] * scratch[k]
