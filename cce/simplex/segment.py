"""One walk over a range of levels, from the vertex at one of its ends."""

from typing import NamedTuple

import numpy as np

from cce.core.arrays import Array
from cce.exceptions import SolverError
from cce.simplex import state
from cce.simplex.problem import Prepared
from cce.simplex.tolerances import AT_THE_END, NEAR_THE_END, OVERRUN
from cce.simplex.trail import Trail
from cce.simplex.walker import NO_PROBES, Walker


class Detail(NamedTuple):
    """What a walk records beyond the process. See ``Path``."""

    probes: Array = NO_PROBES
    probe_below: float = 0.0
    measures: bool = False


class Walked(NamedTuple):
    """A finished walk: its lowest level and coefficients there, and the sides at its two ends."""

    trail: Trail
    low: float
    lowest: Array
    sides: tuple[Array, Array]


class Segment:
    """Number k runs between cuts k and k + 1. The odd cuts have vertices, so the odd ones go up."""

    def __init__(
        self, prepared: Prepared, cuts: Array, vertices: list[state.Basis], k: int, detail: Detail
    ) -> None:
        (low, high), upward, vertex = cuts[k : k + 2], k % 2 == 1, vertices[k // 2]
        self._walker = Walker(prepared, state.own_copy(vertex))
        self._trail, self._low = Trail(prepared, high - low, upward), low
        self._first, self._status = (vertex.side, self._walker.coefficients), state.AT_REST
        # Downward, the position is minus the level.
        order, (self._position, end) = (1, (low, high)) if upward else (-1, (-high, -low))
        inside = (detail.probes[:, 0] > low) & (detail.probes[:, 0] < high)
        detail = detail._replace(probes=detail.probes[inside][::order] * [order, 1])
        stop, limit = (end + OVERRUN, end - AT_THE_END) if end in (0, 1) else (end, np.inf)
        self._path = state.Path(
            0 * prepared.total, order * prepared.total, stop, limit, upward, *detail
        )

    def walk(self, rest: Array | None = None) -> int:
        """On to the end, or until it is ``AT_REST`` on that plane. Returns how it stopped."""
        if self._status == state.AT_REST:
            path = self._path if rest is None else self._path._replace(rest=rest)
            self._status = self._walker.follow(path, self._position, self._trail)
            self._position = self._walker.position
            if self._status == state.UNBOUNDED and self._position < path.limit - NEAR_THE_END:
                raise SolverError("an edge of the problem met no row")
        return self._status

    def so_far(self) -> Walked:
        """All that is worth keeping of it."""
        ends = [self._first, (self._walker.basis.side, self._walker.coefficients)]
        (below, lowest), (above, _) = ends if self._path.upward else ends[::-1]
        return Walked(self._trail, self._low, lowest, (below, above))
