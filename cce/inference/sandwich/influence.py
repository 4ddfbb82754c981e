"""The influence of each row on the exact components: the derivative of B_k in the row's weight.

For row i it is the sum over the fraction's moves j of M_j z_i (p_j - I_ij), where I_ij is 1 if the
row is below the plane during the move. Most rows stay on one side throughout a fraction, and for
them this is one of two matrices times z_i. Only the rows that cross need work of their own.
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

    What the kernels add to is filled up with zeros from q columns to w, a whole number of lanes.
    """

    above: Array  # (q, w) the sum of p M: the matrix of a row that stays above the plane
    total: Array  # (q, w) the sum of M: a row that stays below has `above` less this
    ends_below: Array  # (rows,) each row's side where the fraction ends
    crossing: Array  # (c,) the rows that the plane touches, in increasing order
    Z: Array  # (c, q) those rows,
    starts_below: Array  # (c,) their sides where the fraction before ends,
    correction: Array  # (c, w) and what they get beyond the matrix of their final side

    @property
    def matrices(self) -> Array:
        """(2, q, q): of a row that stays above, and of one that stays below."""
        return np.array([self.above, self.above - self.total])[..., : len(self.above)]

    @property
    def sank(self) -> Array:
        """(c,) 1 for a row that went from above to below, -1 for the reverse, and otherwise 0."""
        return self.ends_below[self.crossing] - self.starts_below.astype(float)

    def only(self, kept: Array | slice) -> "Influence":
        """With some of the crossing rows."""
        names = ("crossing", "Z", "starts_below", "correction")
        return replace(self, **{name: getattr(self, name)[kept] for name in names})

    def in_parts(self) -> Iterator["Influence"]:
        """With a block of the crossing rows in each, so that a kernel soon returns."""
        for part in blocks(0, len(self.Z), self.total.size // 64):
            current_job().advance()
            yield self.only(part)


class _Moves(NamedTuple):
    """Consecutive ones. See ``Jumps``."""

    level: Array
    size: Array
    place: Array  # of each one's row, among those that cross
    below: Array
    jumps_before: Array
    probes_before: Array


class _Sums(NamedTuple):
    """What the kernel adds to, in whole lanes. See ``Influence``."""

    above: Array
    total: Array
    correction: Array
    is_below: Array  # (c,) the sides so far


class Influences:
    """The ``Influence`` on each fraction. Each pass computes them afresh, to bound memory."""

    def __init__(self, jumps: Jumps, X: Array, edges: Array) -> None:
        self._jumps, self._X, self._edges = jumps, X, edges
        self.coordinates, self.row_of = jumps.coordinates, jumps.row_of
        self.size, self.is_light = len(jumps.starts_below), jumps.are_few
        # One row of the sample for each of the solver's, which stands for all that are identical.
        self._example = np.zeros(self.size + 1, np.int32)
        self._example[self.row_of] = np.arange(len(X), dtype=np.int32)

    def rows(self, which: Array | slice) -> Array:
        """Some of the solver's rows, in working coordinates."""
        return self.coordinates.design(self._X.take(self._example[:-1][which], axis=0))

    def times_touched(self) -> Array:
        """For each of the solver's rows, the number of fractions in which the plane touches it."""
        times = np.zeros(self.size, np.int32)
        for low, high in pairwise(self._edges.tolist()):
            times[self._jumps.row[slice(*self._jumps.span(low, high))]] += 1  # once for repeats
        return times

    def on_sums(self, loadings: Array) -> Callable[[slice], Array]:
        """From a block of the sample's rows to their (rows, m) influences on sum(L_k B_k).

        The L_k are the (K, m, q) loadings.
        """
        (_, m, q), below = loadings.shape, self._jumps.starts_below
        found, (above, total) = np.zeros((self.size + 1, m)), np.zeros((2, q, m))
        for (each, _), loading in zip(self.map(lambda _: None), loadings, strict=True):
            working, below = self.coordinates.rows(loading).T, each.ends_below
            # A row that sinks here was on the other side in the fractions before.
            earlier = (each.Z * each.sank[:, None]) @ total
            found[each.crossing] += each.correction[:, :q] @ working + earlier
            above += each.above[:, :q] @ working
            total += each.total[:, :q] @ working

        def of_rows(rows: slice) -> Array:
            Z, solved = self.coordinates.design(self._X[rows]), self.row_of[rows]
            return found[solved] + Z @ above - (Z * below[solved, None]) @ total

        return of_rows

    def map(self, function: Callable[[Influence], R]) -> Iterator[tuple[Influence, R]]:
        """Each fraction's in turn, with a function of it that is computed on the same thread."""

        def run(task: tuple[float, float, Array]) -> tuple[Influence, R]:
            return (each := self._on(*task)), function(each)

        at_once = 1 if self._X.size > _LARGE else 8
        return in_batches(run, self._starts(), at_once, light=self.is_light)

    def _starts(self) -> Iterator[tuple[float, float, Array]]:
        jumps, below, done = self._jumps, self._jumps.starts_below.copy(), 0
        for low, high in pairwise(self._edges.tolist()):
            first = jumps.span(low, high)[0]
            below[jumps.row[done:first]], done = jumps.below[done:first], first
            yield low, high, below.copy()

    def _on(self, low: float, high: float, below: Array) -> Influence:
        """``below`` holds the sides where the fraction starts, and is carried to its end."""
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
        starts = below[crossing]
        scratch = aligned((2, to_working.shape[1]))
        for block in blocks(first, stop, q * q // 64):
            current_job().advance()
            level, counts = jumps.level[block], slice(block.start, block.stop + 1)
            # On an edge of the fraction only one-sided derivatives exist, so a move counts half.
            on_edge = (level < low + LEVEL_TOLERANCE) | (level > high - LEVEL_TOLERANCE)
            size, rows = (
                np.where(on_edge, 0.5, 1.0) * jumps.size[block],
                place.take(jumps.row[block]),
            )
            before = jumps.jumps_before[counts], jumps.probes_before[counts]
            moves = _Moves(level, size, rows, jumps.below[block], *before)
            _add_moves(moves, jumps.values, jumps.probes, to_working, Z, sums, scratch)
        below[crossing] = sums.is_below
        return Influence(above, total, below, crossing, Z, starts, correction)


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
    """Summation by parts: when a row changes side, credit it with the sum of M so far."""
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
