"""Python's side of a walk: start it, keep it bounded and interruptible, and collect its log.

n counts the rows of the linear program (LP), and q its terms. state.py defines the other terms.
"""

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

# A move has the fields of ``state.Log``, with the quantile level in place of the position.
MOVE = np.dtype([("level", "f8"), ("size", "f8"), ("row", "i4"), ("kind", "i1"), ("side", "i1")])
# A trail over all levels has room for this many rows of coefficients, times n sqrt(q). A whole
# process takes about 0.7 n sqrt(q).
_ROOM_FOR_VALUES = 1.5
# It has room for this many moves, times n sqrt(q). These small records get more room, since only a
# large allocation is sure to go back to the system.
_ROOM_FOR_MOVES = 4.0
NO_PROBES = np.empty((0, 2))
# A whole process takes about 0.7 n sqrt(q) pivots. A walk that takes far more is cycling, so it
# is stopped after _PIVOTS_PER_ROW * n * sqrt(q) + _PIVOTS_PER_TERM * q pivots.
_PIVOTS_PER_ROW, _PIVOTS_PER_TERM = 50, 5000


class _GrowingArray:
    """An array to which rows are appended. Its spare room costs nothing until it is filled."""

    def __init__(self, room: float, shape: tuple[int, ...], dtype: DTypeLike = float) -> None:
        self._rows, self._count = np.empty((int(room), *shape), dtype), 0

    def more(self, count: int) -> Array:
        """Append ``count`` rows, and return a view of them for the caller to fill in."""
        first, old = self._count, self._rows
        self._count = first + count
        if self._count > len(old):
            self._rows = np.empty((2 * self._count, *old.shape[1:]), old.dtype)
            self._rows[:first] = old[:first]
        return self._rows[first : self._count]

    @property
    def rows(self) -> Array:
        """A view of the rows that have been appended so far."""
        return self._rows[: self._count]


class Trail:
    """The moves of one whole walk, gathered from the logs of its calls of the kernel.

    Whichever way the walk went, they are read in order of rising level. ``span`` is the width of
    the levels that the walk will cover.
    """

    def __init__(self, prepared: Prepared, span: float, upward: bool) -> None:
        self._scaling = prepared.scaling
        self._order = 1 if upward else -1
        n, q = len(prepared.problem.row_data), len(prepared.total)
        self._values = _GrowingArray(_ROOM_FOR_VALUES * n * q**0.5 * span, (q,))
        self._moves = _GrowingArray(_ROOM_FOR_MOVES * n * q**0.5 * span, (), MOVE)
        self._probes = _GrowingArray(0, prepared.problem.rhs_shift.shape)

    def take(self, log: state.Log) -> None:
        """Append the moves, coefficients and probes that the log holds."""
        n_moves, n_values, n_probes = log.counts
        moves = self._moves.more(n_moves)
        moves["level"] = self._order * log.position[:n_moves]
        for name in ("size", "row", "kind", "side"):
            moves[name] = getattr(log, name)[:n_moves]
        self._values.more(n_values)[:] = log.values[:n_values, : len(self._scaling.x_sizes)]
        self._probes.more(n_probes)[:] = log.probes[:n_probes]

    @property
    def moves(self) -> Array:
        """The walk's moves, as records of type ``MOVE``.

        A move is a pivot or a probe. They are in order of rising quantile level.
        """
        return self._moves.rows[:: self._order]

    @property
    def probes(self) -> Array:
        """The direction of each probe, as a row of length w.

        A probe measures the change in the coefficients at a pivot that the walk does not take.
        """
        return self._probes.rows[:: self._order]

    @property
    def knots(self) -> Array:
        """The levels at which the plane moves."""
        return self.moves["level"][self.moves["kind"] == state.JUMP]

    def move_values(self, out: Array) -> None:
        """Write to ``out`` the coefficients just above each knot, in the user's units.

        The trail then lets its own copy go, so this can be called only once.
        """
        values, self._values = self._values.rows, _GrowingArray(0, ())
        self._scaling.coefficients(values, out, self._order)


class Walker:
    """A vertex of one LP, which can be moved along paths of right-hand sides."""

    def __init__(self, prepared: Prepared, basis: Basis) -> None:
        self.prepared, self.basis = prepared, basis
        n, q = len(basis.side), len(basis.members)
        self._windows, self._log = state.new_windows(prepared.problem), state.new_log(q)
        self._pivots_left = int(_PIVOTS_PER_ROW * n * q**0.5) + _PIVOTS_PER_TERM * q

    def follow(self, path: Path, start: float, trail: Trail | None = None) -> int:
        """Walk along ``path`` from position ``start``, and return DONE, UNBOUNDED or AT_REST."""
        self.basis.scalars[state.POSITION] = start
        # An infinite error makes the kernel refactorise first, which sets the dual values.
        self.basis.scalars[state.ROUNDING_ERROR] = np.inf
        path = path._replace(origin=vector(path.origin), direction=vector(path.direction))
        return self.run(walk, (path,), trail)

    def run(
        self,
        kernel: Callable[..., int],
        extras: tuple[Any, ...],
        trail: Trail | None,
    ) -> int:
        """Call a resumable kernel until it finishes, certify the vertex, and return the status.

        The kernel is given the problem, the basis, the windows and the log, and then ``extras``.
        What it logs is added to ``trail``, if there is one.
        """
        job = current_job()
        problem = self.prepared.problem
        status = state.UNFINISHED
        unchecked_moves = 0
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
            unchecked_moves += self._log.counts[state.MOVES]
            if status != state.UNFINISHED or unchecked_moves > len(problem.row_data) / 2:
                unchecked_moves = 0
                if status == state.NOT_OPTIMAL or not self._sides_hold():
                    raise SolverError("a vertex failed the check of its optimality conditions")
        return status

    def _sides_hold(self) -> bool:
        """Return whether every row lies on its recorded side of the plane, within tolerance."""
        basis = self.basis
        to_residuals = np.append(-basis.plane[: len(basis.members)], 1.0)
        gaps = (to_residuals @ self.prepared.problem.columns)[: len(basis.side)]
        gaps *= basis.side
        tolerance = SIDE_TOLERANCE * (1 + np.linalg.norm(basis.plane))
        return bool(
            gaps.min() >= -tolerance - HISTORY_TOLERANCE * basis.scalars[state.LARGEST_PLANE]
        )

    @property
    def position(self) -> float:
        """The walker's position t on its path of right-hand sides, origin + t * direction.

        On a walk through the quantile process, t is the level, or minus the level going down.
        """
        return float(self.basis.scalars[state.POSITION])

    @property
    def coefficients(self) -> Array:
        """The (1, q) coefficients of the vertex, in the user's units."""
        return self.prepared.scaling.coefficients(self.basis.value[None])


def walker_at(prepared: Prepared, target: Array, start: float | Basis) -> Walker | None:
    """Return a walker at the optimal vertex for the right-hand side ``target``.

    Returns None if the LP is unbounded there. ``start`` is a vertex of the same rows, or says
    roughly at which level to look for one.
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
