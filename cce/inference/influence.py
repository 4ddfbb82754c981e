"""The influence of each row on the exact components: the derivative of B_k in the row's weight.

For row i it is the sum over the fraction's events j of M_j z_i (p_j - I_ij), where I_ij is 1 if the
row is below the plane during the event. Most rows stay on one side throughout a fraction, and for
them this is one of two matrices times z_i. Only the rows that cross need work of their own.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from cce.core.arrays import Array
from cce.core.jumps import Jumps
from cce.runtime.work import current_job, thread_map
from cce.simplex.compiled.jit import kernel
from cce.simplex.compiled.vectors import add_scaled, dot


@dataclass(frozen=True, eq=False)
class Influence:
    """The influences on one fraction, for the solver's rows and in its working coordinates."""

    above: Array  # (q, q) the sum of p M: the matrix of a row that stays above the plane
    total: Array  # (q, q) the sum of M: a row that stays below has `above` less this
    ends_below: Array  # (rows,) each row's side where the fraction ends
    crossing: Array  # (c,) the rows that the plane touches, in increasing order
    Z: Array  # (c, q) those rows,
    correction: Array  # (c, q) and what they get beyond the matrix of their final side

    def of_crossing(self) -> Array:
        """(c, q): the influences of the rows that cross."""
        return self._by_final_side(self.Z, self.crossing) + self.correction

    def of_rows(self, rows: slice, Z: Array) -> Array:
        """(rows, q): the influences of consecutive rows, whose coordinates are Z."""
        result = self._by_final_side(Z, rows)
        inside = slice(*np.searchsorted(self.crossing, [rows.start, rows.stop]))
        result[self.crossing[inside] - rows.start] += self.correction[inside]
        return result

    def _by_final_side(self, Z: Array, rows: Array | slice) -> Array:
        return Z @ self.above - (Z * self.ends_below[rows, None]) @ self.total


class Influences:
    """The ``Influence`` on each fraction. Each pass computes them afresh, to bound memory."""

    def __init__(self, jumps: Jumps, X: Array, edges: Array) -> None:
        self._jumps, self._X, self._edges = jumps, X, edges
        self.coordinates, self.row_of = jumps.coordinates, jumps.row_of
        self.size = len(jumps.starts_below)
        # One row of the sample for each of the solver's, which stands for all that are identical.
        self._example = np.zeros(self.size + 1, np.int32)
        self._example[self.row_of] = np.arange(len(X), dtype=np.int32)

    def rows(self, which: Array | slice) -> Array:
        """Some of the solver's rows, in working coordinates."""
        return self.coordinates.design(self._X.take(self._example[:-1][which], axis=0))

    def __iter__(self) -> Iterator[Influence]:
        jumps, threads = self._jumps, current_job().threads
        below, done, tasks = jumps.starts_below.copy(), 0, []
        for low, high in pairwise(self._edges.tolist()):
            first = jumps.span(low, high)[0]
            below[jumps.row[done:first]], done = jumps.below[done:first], first
            tasks.append((low, high, below.copy()))
            if len(tasks) == threads or high == self._edges[-1]:
                yield from thread_map(lambda task: self._on(*task), tasks, light=jumps.are_few)
                tasks = []

    def _on(self, low: float, high: float, below: Array) -> Influence:
        """``below`` holds the sides where the fraction starts, and is carried to its end."""
        jumps, q = self._jumps, self._X.shape[1]
        touched = np.zeros(self.size, bool)
        touched[jumps.row[slice(*jumps.span(low, high))]] = True
        crossing, place = np.flatnonzero(touched), np.empty(self.size, np.int32)
        place[crossing] = np.arange(len(crossing))
        Z = self.rows(crossing)
        above, total, correction = np.zeros((q, q)), np.zeros((q, q)), np.zeros(Z.shape)
        for block, vectors, size in jumps.between(low, high):
            changes = (jumps.row[block], jumps.below[block], below, place)
            _credit_changes(*changes, vectors, size, Z, total, correction)
            above += (vectors.T * (jumps.level[block] * size)) @ vectors
        return Influence(above, total, below, crossing, Z, correction)


@kernel
def _credit_changes(
    row: Array,
    takes_below: Array,
    below: Array,
    place: Array,
    vectors: Array,
    size: Array,
    Z: Array,
    total: Array,
    correction: Array,
) -> None:
    """Summation by parts: when a row changes side, credit it with the sum of M so far."""
    for event in range(len(row)):
        r, vector = row[event], vectors[event]
        if below[r] != takes_below[event]:
            below[r] = takes_below[event]
            sign = 1.0 if below[r] else -1.0
            for k in range(len(vector)):
                correction[place[r], k] += sign * dot(total[k], Z[place[r]])
        for k in range(len(vector)):
            add_scaled(total[k], size[event] * vector[k], vector)
