"""The influence of each row on the exact components, summed by independent unit.

The derivative of B_k in w_i is the sum over the fraction's events of M_j x_i (p_j - I_ij), where
I_ij says whether row i is below the plane during event j. A row changes side only at its own
events, so each event costs O(q^2) however many rows there are.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from cce.arrays import Array
from cce.inference.events import Events
from cce.inference.scores import unit_sums
from cce.runtime.jit import kernel
from cce.runtime.vectors import add_scaled, dot
from cce.runtime.work import current_job, thread_map
from cce.sample import Sample


class InfluenceScores:
    """See ``Scores``."""

    def __init__(self, events: Events, sample: Sample, edges: Array) -> None:
        self._events, self._sample, self._edges = events, sample, edges
        self.coordinates = events.coordinates

    def __iter__(self) -> Iterator[Array]:
        events, sample = self._events, self._sample
        Z = self.coordinates.design(sample.X)
        everyone = unit_sums(sample, np.ones(len(Z)), Z)
        # The sample's rows, grouped by the solver's row that stands for them.
        order = np.argsort(events.row_of, kind="stable")
        starts = np.cumsum(np.bincount(events.row_of + 1, minlength=len(events.starts_below) + 1))
        unit = order if sample.cluster is None else sample.cluster[order].astype(np.int64)
        members = (starts, Z[order[starts[:-1]]], unit, sample.unit_weights[order])

        def scores(task: tuple[float, float, Array]) -> Array:
            low, high, below = task
            result, q = np.zeros(everyone.shape), Z.shape[1]
            total, rising, scratch = np.zeros((q, q)), np.zeros((q, q)), np.empty(q)
            for block, vectors, size in events.between(low, high):
                changes = (events.row[block], events.below[block], below)
                _credit_changes(*changes, vectors, size, *members, total, scratch, result)
                rising += (vectors.T * (events.level[block] * size)) @ vectors
            result += everyone @ rising
            result -= unit_sums(sample, below[events.row_of], Z) @ total
            return result

        below, done, tasks = events.starts_below.copy(), 0, []
        for low, high in pairwise(self._edges.tolist()):
            first = events.span(low, high)[0]
            below[events.row[done:first]], done = events.below[done:first], first
            tasks.append((low, high, below.copy()))
            # Few units make small results, and then many fractions can be in hand at once.
            batch = current_job().threads * (1 if everyone.size > 2**20 else 8)
            if len(tasks) == batch or high == self._edges[-1]:
                yield from thread_map(scores, tasks, light=events.are_few)
                tasks = []


@kernel
def _credit_changes(
    row: Array,
    takes_below: Array,
    below: Array,
    vectors: Array,
    size: Array,
    starts: Array,
    Z: Array,
    unit: Array,
    weight: Array,
    total: Array,
    product: Array,
    scores: Array,
) -> None:
    """Summation by parts: when a row changes side, credit it with the sum of M so far."""
    q = len(product)
    for event in range(len(row)):
        r, vector = row[event], vectors[event]
        if below[r] != takes_below[event]:
            below[r] = takes_below[event]
            for k in range(q):
                product[k] = dot(total[k], Z[r])
            for i in range(starts[r], starts[r + 1]):
                add_scaled(scores[unit[i]], weight[i] if below[r] else -weight[i], product)
        for k in range(q):
            add_scaled(total[k], size[event] * vector[k], vector)
