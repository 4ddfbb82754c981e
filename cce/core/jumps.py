"""The exact process's own estimate of its sensitivity, as a list of rank-one events.

Event j stands for M_j = c_j d_j d_j', its share of the integral of H(p)^-1 over the levels. See
docs/methods.md.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cce.core.arrays import Array, blocks
from cce.core.coordinates import Coordinates
from cce.core.process import LEVEL_TOLERANCE
from cce.runtime.work import current_job

# Events times terms.
_THREADS_PAY_FROM = 400_000


@dataclass(frozen=True, eq=False)
class Jumps:
    """E events in order of level, for weights that sum to one.

    An event is a pivot or a probe. It first puts one of the solver's rows on a side of the plane.
    The direction of a pivot is read from the process, so that it is not stored twice.
    """

    level: Array  # (E,)
    size: Array  # (E,) the norm of M_j; zero where the plane did not move
    row: Array  # (E,)
    below: Array  # (E,) the side that the row takes
    jumps_before: Array  # (E + 1,) the row of `values` in force before each event
    is_probe: Array  # (E,)
    probes: Array  # directions of the probes, in working coordinates
    values: Array  # the steps of the process
    starts_below: Array  # the side of each of the solver's rows at level 0
    row_of: Array  # (n,) the solver's row for each row of the sample, or -1
    coordinates: Coordinates

    @property
    def are_few(self) -> bool:
        """Whether a pass over them is over too soon for threads to help."""
        return len(self.level) * self.values.shape[1] < _THREADS_PAY_FROM

    def span(self, low: float, high: float) -> tuple[int, int]:
        """The events from ``low`` to ``high``, both included."""
        first, stop = np.searchsorted(self.level, [low - LEVEL_TOLERANCE, high + LEVEL_TOLERANCE])
        return int(first), int(stop)

    def between(self, low: float, high: float) -> Iterator[tuple[slice, Array, Array]]:
        """Blocks of the events in a fraction, each with its d_j (in working coordinates) and c_j.

        On an edge of the fraction only one-sided derivatives exist, so such an event counts half.
        """
        to_working = np.ascontiguousarray(self.coordinates.to_working)
        for block in blocks(*self.span(low, high), self.values.shape[1]):
            current_job().advance()
            before = self.jumps_before[block.start : block.stop + 1]
            steps = self.values.take(before, axis=0)
            vectors = (steps[1:] - steps[:-1]) @ to_working
            probed = np.flatnonzero(self.is_probe[block])
            first = np.searchsorted(self._probe_events, block.start)
            vectors[probed] = self.probes[first : first + len(probed)]
            level = self.level[block]
            on_edge = (level < low + LEVEL_TOLERANCE) | (level > high - LEVEL_TOLERANCE)
            size = np.where(on_edge, 0.5, 1.0) * self.size[block]
            square = np.einsum("ij,ij->i", vectors, vectors)
            yield block, vectors, size / np.where(square > 0, square, np.inf)

    @cached_property
    def _probe_events(self) -> Array:
        return np.flatnonzero(self.is_probe)
