"""What a walk has seen, kept until the walks are joined."""

import numpy as np
from numpy.typing import DTypeLike

from cce.core.arrays import Array
from cce.simplex import state
from cce.simplex.problem import Prepared

# See ``Log``. The level takes the place of the position.
MOVE = np.dtype([("level", "f8"), ("size", "f8"), ("row", "i4"), ("kind", "i1"), ("side", "i1")])
# Room, over n sqrt(q): a whole process takes about 0.7 of that. Small records get more, since only
# a large allocation is sure to go back to the system.
_ROOM_FOR_VALUES, _ROOM_FOR_MOVES = 1.5, 4.0


class _Pile:
    """Rows in one array, whose spare room costs nothing until it is filled."""

    def __init__(self, room: float, shape: tuple[int, ...], dtype: DTypeLike = float) -> None:
        self._rows, self._count = np.empty((int(room), *shape), dtype), 0

    def more(self, count: int) -> Array:
        """The next rows, to be filled in."""
        first, self._count, old = self._count, self._count + count, self._rows
        if self._count > len(old):
            self._rows = np.empty((2 * self._count, *old.shape[1:]), old.dtype)
            self._rows[:first] = old[:first]
        return self._rows[first : self._count]

    @property
    def rows(self) -> Array:
        return self._rows[: self._count]


class Trail:
    """The log of one walk. It is read in order of rising level."""

    def __init__(self, prepared: Prepared, span: float, upward: bool) -> None:
        self._scaling, self._order = prepared.scaling, 1 if upward else -1
        n, q = len(prepared.problem.row_data), len(prepared.total)
        self._values = _Pile(_ROOM_FOR_VALUES * n * q**0.5 * span, (q,))
        self._moves = _Pile(_ROOM_FOR_MOVES * n * q**0.5 * span, (), MOVE)
        self._probes = _Pile(0, prepared.problem.rhs_shift.shape)

    def take(self, log: state.Log) -> None:
        """Add what the log holds."""
        count, values, probes = log.counts
        moves = self._moves.more(count)
        moves["level"] = self._order * log.position[:count]
        for name in ("size", "row", "kind", "side"):
            moves[name] = getattr(log, name)[:count]
        self._values.more(values)[:] = log.values[:values, : len(self._scaling.x_sizes)]
        self._probes.more(probes)[:] = log.probes[:probes]

    @property
    def moves(self) -> Array:
        """Records of type ``MOVE``."""
        return self._moves.rows[:: self._order]

    @property
    def probes(self) -> Array:
        """The direction of each."""
        return self._probes.rows[:: self._order]

    @property
    def knots(self) -> Array:
        """The levels at which the plane moves."""
        return self.moves["level"][self.moves["kind"] == state.JUMP]

    def move_values(self, out: Array) -> None:
        """Write the coefficients just above each knot, in the user's units, and let them go."""
        values, self._values = self._values.rows, _Pile(0, ())
        self._scaling.coefficients(values, out, self._order)
