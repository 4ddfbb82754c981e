"""Python's side of a walk: start it, keep it bounded and interruptible, and collect its log."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from cce.core.arrays import Array
from cce.exceptions import SolverError
from cce.runtime.work import current_job
from cce.simplex import state
from cce.simplex.problem import Prepared, weighted_sum
from cce.simplex.starting import rough_plane
from cce.simplex.state import Basis, Path, vector
from cce.simplex.tolerances import HISTORY_TOLERANCE, SIDE_TOLERANCE
from cce.simplex.walk import walk

# See ``Log``. The level takes the place of the position.
MOVE = np.dtype([("level", "f8"), ("size", "f8"), ("row", "i4"), ("kind", "i1"), ("side", "i1")])
# Room, over n sqrt(q): a whole process takes about 0.7 of that. Small records get more, since only
# a large allocation is sure to go back to the system.
_ROOM_FOR_VALUES, _ROOM_FOR_MOVES = 1.5, 4.0
NO_PROBES = np.empty((0, 2))
# A whole process takes about 0.7 n sqrt(q) pivots. A walk that takes far more is cycling.
_PIVOTS_PER_ROW, _PIVOTS_PER_TERM = 50, 5000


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


class Walker:
    """A vertex of one LP, which can be moved along paths of right-hand sides."""

    def __init__(self, prepared: Prepared, basis: Basis) -> None:
        self.prepared, self.basis = prepared, basis
        n, q = len(basis.side), len(basis.members)
        self._windows, self._log = state.new_windows(prepared.problem), state.new_log(q)
        self._pivots_left = int(_PIVOTS_PER_ROW * n * q**0.5) + _PIVOTS_PER_TERM * q

    def follow(self, path: Path, start: float, trail: Trail | None = None) -> int:
        """Walk along ``path`` from position ``start``. Returns DONE, UNBOUNDED or AT_REST."""
        self.basis.scalars[state.POSITION], self.basis.scalars[state.ROUNDING_ERROR] = start, np.inf
        path = path._replace(origin=vector(path.origin), direction=vector(path.direction))
        return self.run(walk, (path,), trail)

    def run(
        self,
        kernel: Callable[..., int],
        extras: tuple[Any, ...],
        trail: Trail | None,
    ) -> int:
        """Call a resumable kernel until it finishes, and certify where it stopped."""
        job, problem, status = current_job(), self.prepared.problem, state.UNFINISHED
        unchecked = 0
        while status == state.UNFINISHED:
            before = self.position
            self._log.counts[:] = 0
            status = kernel(problem, self.basis, self._windows, self._log, *extras)
            if trail is not None:
                trail.take(self._log)
            job.advance(0.0 if trail is None else self.position - before)
            self._pivots_left -= self._log.counts[state.MOVES]
            if self._pivots_left < 0:
                raise SolverError("it reached its bound on the number of pivots")
            # The kernel checks the dual values and the nearest rows. Here all rows are checked.
            unchecked += self._log.counts[state.MOVES]
            if status != state.UNFINISHED or unchecked > len(problem.row_data) / 2:
                unchecked = 0
                if status == state.NOT_OPTIMAL or not self._sides_hold():
                    raise SolverError("a vertex failed the check of its optimality conditions")
        return status

    def _sides_hold(self) -> bool:
        basis = self.basis
        residual = np.append(-basis.plane[: len(basis.members)], 1.0)
        gaps = (residual @ self.prepared.problem.columns)[: len(basis.side)]
        gaps *= basis.side
        tolerance = SIDE_TOLERANCE * (1 + np.linalg.norm(basis.plane))
        return bool(
            gaps.min() >= -tolerance - HISTORY_TOLERANCE * basis.scalars[state.LARGEST_PLANE]
        )

    @property
    def position(self) -> float:
        """How far along its path the walker is."""
        return float(self.basis.scalars[state.POSITION])

    @property
    def coefficients(self) -> Array:
        """(1, q): the vertex in the user's units."""
        return self.prepared.scaling.coefficients(self.basis.value[None])


def walker_at(prepared: Prepared, target: Array, start: float | Basis) -> Walker | None:
    """The optimal vertex for right-hand side ``target``, or None if the LP is unbounded there.

    ``start`` is a vertex of the same rows, or says roughly at which level to look for one.
    """
    problem, q = prepared.problem, len(target)
    rows, row_data = problem.columns[:-1, : len(problem.row_data)].T, problem.row_data
    if isinstance(start, Basis):
        walker = Walker(prepared, state.own_copy(start))
        walker.basis.row_data[:] = row_data[start.members]
    else:
        plane = rough_plane(rows, row_data[:, state.OUTCOME], row_data[:, state.WEIGHT], start)
        walker = Walker(prepared, state.new_basis(problem, plane))
        walker.follow(Path(target, target, 0.0, np.inf, True, NO_PROBES, 0.0), 0.0)
    basis = walker.basis
    below = weighted_sum(rows.T, row_data[:, state.WEIGHT] * (basis.side == state.BELOW))
    basis.below[0], basis.below[1] = vector(below), 0.0
    # Any vertex is optimal for the right-hand side that puts its dual values midway in their range.
    origin = below + basis.row_data[:, state.WEIGHT] @ basis.rows[:, :q] / 2 - problem.rhs_shift[:q]
    path = Path(origin, target - origin, 1.0, np.inf, True, NO_PROBES, 0.0)
    return walker if walker.follow(path, 0.0) == state.DONE else None
