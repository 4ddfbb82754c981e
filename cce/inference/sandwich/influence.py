"""The influence of each row on the exact components: the derivative of B_k in the row's weight.

B_k is the component of fraction k. As the level rises, the fitted plane makes *moves* (see
``Jumps``). Move j is at level p_j, and has a (q, q) matrix M_j, for q terms. Let z_i be row i in
working coordinates, and let I_ij be 1 if that row is below the plane during move j. The row's
influence is the sum over the fraction's moves of M_j z_i (p_j - I_ij).

Most rows stay on one side throughout a fraction, and for them this is one of two matrices times
z_i. Only the c *crossing* rows, which the plane touches in the fraction, need work of their own.

The *solver's rows* are the sample's rows after identical ones have been merged.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np

from cce.core.arrays import Array, blocks
from cce.quantiles.process import LEVEL_TOLERANCE
from cce.quantiles.solution import Jumps
from cce.runtime.work import current_job, in_batches
from cce.simplex.compiled.jit import kernel
from cce.simplex.compiled.vectors import (
    AHEAD,
    add_product,
    add_square,
    aligned,
    dot,
    in_lanes,
    prefetch_row,
    set_scaled,
)

R = TypeVar("R")

# With more numbers than this in X, no more fractions are held at once than there are threads.
_LARGE = 2**21


@dataclass(frozen=True, eq=False)
class Influence:
    """The influences on one fraction, for the solver's rows and in its working coordinates.

    Arrays that the kernels add to are padded with zeros from q columns to w, which is a whole
    number of the processor's vector lanes.
    """

    above: Array  # (q, w) the sum of p M: the matrix of a row that stays above the plane
    total: Array  # (q, w) the sum of M: a row that stays below has `above` less this
    ends_below: Array  # (rows,) whether each row is below the plane where the fraction ends
    crossing: Array  # (c,) the rows that the plane touches, in increasing order
    Z: Array  # (c, q) the crossing rows, in working coordinates
    starts_below: Array  # (c,) whether each is below the plane where the fraction before ends
    correction: Array  # (c, w) each one's influence, less what the matrix of its final side gives

    @property
    def matrices(self) -> Array:
        """The (2, q, q) matrices from z to the influence, for rows that stay above and below."""
        return np.array([self.above, self.above - self.total])[..., : len(self.above)]

    @property
    def sank(self) -> Array:
        """The (c,) changes of side: 1 from above to below, -1 for the reverse, and otherwise 0."""
        return self.ends_below[self.crossing] - self.starts_below.astype(float)

    def only(self, kept: Array | slice) -> "Influence":
        """Return a copy with only the ``kept`` ones among the crossing rows."""
        names = ("crossing", "Z", "starts_below", "correction")
        return replace(self, **{name: getattr(self, name)[kept] for name in names})

    def in_parts(self) -> Iterator["Influence"]:
        """Yield copies with a block of the crossing rows each, so that a kernel soon returns."""
        for part in blocks(0, len(self.Z), self.total.size // 64):
            current_job().advance()
            yield self.only(part)


class _Moves(NamedTuple):
    """A run of consecutive moves. The fields other than ``place`` are as in ``Jumps``."""

    level: Array
    size: Array
    place: Array  # the position of each move's row among the crossing rows
    below: Array
    jumps_before: Array
    probes_before: Array


class _Sums(NamedTuple):
    """The arrays that ``_add_moves`` updates. The first three are as in ``Influence``."""

    above: Array
    total: Array
    correction: Array
    is_below: Array  # (c,) whether each crossing row is below the plane, after the moves so far


class Influences:
    """The ``Influence`` on each fraction. Each pass computes them afresh, to bound memory."""

    def __init__(self, jumps: Jumps, X: Array, edges: Array) -> None:
        self._jumps, self._X, self._edges = jumps, X, edges
        self.coordinates, self.row_of = jumps.coordinates, jumps.row_of
        self.size = len(jumps.starts_below)  # the number of the solver's rows
        self.is_light = jumps.has_few_moves
        # Each of the solver's rows is read from one of the identical sample rows that it stands
        # for. The last slot takes the sample rows that the solver does not have, numbered -1.
        self._example = np.zeros(self.size + 1, np.int32)
        self._example[self.row_of] = np.arange(len(X), dtype=np.int32)

    def rows(self, which: Array | slice) -> Array:
        """Return some of the solver's rows, in working coordinates."""
        return self.coordinates.design(self._X.take(self._example[:-1][which], axis=0))

    def times_touched(self) -> Array:
        """Count, for each of the solver's rows, the fractions in which the plane touches it."""
        times = np.zeros(self.size, np.int32)
        for low, high in pairwise(self._edges.tolist()):
            # An index that is repeated still adds only 1.
            times[self._jumps.row[slice(*self._jumps.span(low, high))]] += 1
        return times

    def on_sums(self, loadings: Array) -> Callable[[slice], Array]:
        """Return a function that gives the rows' influences on the m sums ``sum_k L_k B_k``.

        The L_k are the (K, m, q) loadings. The function takes a block of the sample's rows, and
        returns their (rows, m) influences.
        """
        _, m, q = loadings.shape
        below = self._jumps.starts_below
        corrections = np.zeros((self.size + 1, m))
        above, total = np.zeros((2, q, m))
        for (fraction, _), loading in zip(self.map(lambda _: None), loadings, strict=True):
            working = self.coordinates.rows(loading).T
            below = fraction.ends_below
            # A row that sinks here was on the other side in the fractions before.
            earlier = (fraction.Z * fraction.sank[:, None]) @ total
            corrections[fraction.crossing] += fraction.correction[:, :q] @ working + earlier
            above += fraction.above[:, :q] @ working
            total += fraction.total[:, :q] @ working

        def of_rows(rows: slice) -> Array:
            Z, solved = self.coordinates.design(self._X[rows]), self.row_of[rows]
            return corrections[solved] + Z @ above - (Z * below[solved, None]) @ total

        return of_rows

    def map(self, function: Callable[[Influence], R]) -> Iterator[tuple[Influence, R]]:
        """Yield each fraction's ``Influence`` in turn, paired with ``function`` of it.

        The function runs on the thread that computed the influence.
        """

        def run(task: tuple[float, float, Array]) -> tuple[Influence, R]:
            influence = self._on_fraction(*task)
            return influence, function(influence)

        at_once = 1 if self._X.size > _LARGE else 8
        return in_batches(run, self._starts(), at_once, light=self.is_light)

    def _starts(self) -> Iterator[tuple[float, float, Array]]:
        """Yield each fraction's edges, and whether each row is below the plane where it starts."""
        jumps, below, done = self._jumps, self._jumps.starts_below.copy(), 0
        for low, high in pairwise(self._edges.tolist()):
            first = jumps.span(low, high)[0]
            below[jumps.row[done:first]] = jumps.below[done:first]
            done = first
            yield low, high, below.copy()

    def _on_fraction(self, low: float, high: float, below: Array) -> Influence:
        """Compute the influences on the fraction from level ``low`` to level ``high``.

        ``below`` holds the rows' sides where the fraction starts. It is updated in place to their
        sides where the fraction ends.
        """
        jumps, q = self._jumps, self._X.shape[1]
        first, stop = jumps.span(low, high)
        touched = np.zeros(self.size, bool)
        touched[jumps.row[first:stop]] = True
        crossing, place = np.flatnonzero(touched), np.empty(self.size, np.int32)
        place[crossing] = np.arange(len(crossing))
        Z, to_working = self.rows(crossing), in_lanes(self.coordinates.to_working)
        above, total, correction = (aligned((m, to_working.shape[1])) for m in (q, q, len(Z)))
        sums = _Sums(above, total, correction, below[crossing])
        shared = slice(*jumps.span(low, low))  # the moves on the edge belong to both fractions
        below[jumps.row[shared]] = jumps.below[shared]
        starts_below = below[crossing]
        scratch = aligned((2, to_working.shape[1]))
        for block in blocks(first, stop, q * q // 64):
            current_job().advance()
            level, counts = jumps.level[block], slice(block.start, block.stop + 1)
            # On an edge of the fraction only one-sided derivatives exist, so a move counts half.
            on_edge = (level < low + LEVEL_TOLERANCE) | (level > high - LEVEL_TOLERANCE)
            size = np.where(on_edge, 0.5, 1.0) * jumps.size[block]
            rows = place.take(jumps.row[block])
            before = jumps.jumps_before[counts], jumps.probes_before[counts]
            moves = _Moves(level, size, rows, jumps.below[block], *before)
            _add_moves(moves, jumps.values, jumps.probes, to_working, Z, sums, scratch)
        below[crossing] = sums.is_below
        return Influence(above, total, below, crossing, Z, starts_below, correction)


@kernel
def _add_moves(
    moves: _Moves,
    values: Array,
    probes: Array,
    to_working: Array,
    Z: Array,
    sums: _Sums,
    scratch: Array,
) -> None:
    """Add each move's M and p M to ``sums``, and correct the rows that change side.

    The correction is a summation by parts: a row that sinks is credited with z times the sum of M
    so far, and a row that rises is debited with the same.
    """
    level, size, place, below, jumps_before, probes_before = moves
    above, total, correction, is_below = sums
    direction, change = scratch[0], scratch[1]
    q = len(to_working)
    for move in range(len(level)):
        ahead = place[min(move + AHEAD, len(level) - 1)]
        prefetch_row(Z, ahead)
        prefetch_row(correction, ahead)
        step, following = jumps_before[move], jumps_before[move + 1]
        if probes_before[move + 1] > probes_before[move]:
            set_scaled(direction, 1.0, probes[probes_before[move]])
        else:
            for k in range(q):
                change[k] = values[following, k] - values[step, k]
            set_scaled(direction, 0.0, to_working[0])
            add_product(direction, change, to_working)
        row = place[move]
        if below[move] != is_below[row]:
            is_below[row] = below[move]
            for k in range(q):
                change[k] = Z[row, k] * (2.0 * below[move] - 1)
            add_product(correction[row], change, total)
        square = dot(direction, direction)
        if square > 0:
            add_square(total, size[move] / square, direction)
            add_square(above, size[move] / square * level[move], direction)
