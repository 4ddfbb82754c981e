"""Refits of one linear program (LP) under other weights, as for a bootstrap draw.

At a mass point of the outcome the plane stands still for thousands of pivots, so refits step over
the mass points. The fit itself shows where they are. A refit starts between each two, and walks
outward only until it comes to rest on one. If the walks from both sides rest on the same plane,
that plane is optimal at two levels, and so at all levels between them.
"""

from dataclasses import dataclass

import numpy as np

from cce.core.arrays import Array
from cce.quantiles.process import QuantileProcess
from cce.simplex import state
from cce.simplex.problem import Prepared
from cce.simplex.solve import Detail, Segment, anchors, join, solve_prepared
from cce.simplex.tolerances import AT_THE_END

# A further start costs as much as crossing this many tied rows, as profiling showed. A mass point
# at level 0 or 1 needs no further start, and is worth stepping over at a tenth of this size.
_LEAST_ROWS = 1500


@dataclass(frozen=True, eq=False)
class Route:
    """The levels at which the refits of one LP start and end their walks.

    Attributes
    ----------
    cuts : rising levels. Walks start at the odd-numbered ones, and end at the even-numbered ones.
    vertices : the original fit's vertex at each level where walks start.
    planes : for each level where walks end, the plane of the mass point there, or None.
    """

    prepared: Prepared
    cuts: Array
    vertices: list[state.Basis]
    planes: list[Array | None]

    @classmethod
    def of(cls, prepared: Prepared) -> "Route":
        """Plan the route, by solving the LP under its own weights to find its large mass points."""
        knots = solve_prepared(prepared).knots
        n = len(prepared.problem.row_data)
        at_an_end = (knots[:-1] <= AT_THE_END) | (knots[1:] >= 1 - AT_THE_END)
        is_large = np.diff(knots) * n >= np.where(at_an_end, _LEAST_ROWS / 10, _LEAST_ROWS)
        # A rest is the range of levels of a large mass point. Levels 0 and 1 count as empty rests.
        rests = [(knots[j], knots[j + 1]) for j in np.flatnonzero(is_large)]
        if not rests or rests[0][0] > AT_THE_END:
            rests.insert(0, (0.0, 0.0))
        if len(rests) == 1 or rests[-1][1] < 1 - AT_THE_END:
            rests.append((1.0, 1.0))
        first, last = np.transpose(rests)
        cuts = np.empty(2 * len(rests) - 1)
        cuts[::2], cuts[1::2] = (first + last) / 2, (last[:-1] + first[1:]) / 2
        if len(rests) == 2 and last[0] >= 1 - AT_THE_END:  # one plane serves every level
            cuts[1] = 0.5
        resting_vertices = iter(anchors(prepared, cuts[::2][first < last]))
        planes = [next(resting_vertices).value if low < high else None for low, high in rests]
        cuts[[0, -1]] = 0, 1
        return cls(prepared, cuts, anchors(prepared, cuts[1::2]), planes)

    def solve(self, weights: Array) -> QuantileProcess:
        """Return the quantile process under these weights, which must be of like size to the fit's.

        A ``SolverError`` is passed on: there is no second attempt with other tolerances.
        """
        prepared, cuts = self.prepared.reweighted(weights), self.cuts
        starts = anchors(prepared, cuts[1::2], self.vertices)
        segments = [Segment(prepared, cuts, starts, k, Detail()) for k in range(len(cuts) - 1)]
        for k, plane in enumerate(self.planes):
            # At level 0 or 1 one walk is enough, since no row lies beyond that plane.
            meeting = segments[max(2 * k - 1, 0) : 2 * k + 1]
            if plane is None or any(segment.walk(plane) != state.AT_REST for segment in meeting):
                for segment in meeting:
                    segment.walk()
        return join([segment.so_far() for segment in segments])
