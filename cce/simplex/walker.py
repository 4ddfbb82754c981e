"""Python's side of a walk: start it, keep it bounded and interruptible, and collect its log."""

import mmap
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cce.core.arrays import Array
from cce.exceptions import SolverError
from cce.runtime.work import current_job
from cce.simplex import state
from cce.simplex.problem import Prepared, weighted_sum
from cce.simplex.starting import rough_plane
from cce.simplex.state import Basis, Log, Path
from cce.simplex.tolerances import HISTORY_TOLERANCE, SIDE_TOLERANCE
from cce.simplex.walk import walk

NO_PROBES = np.empty((0, 2))
# From this many rows, the pieces of the process take a large share of the memory.
_LARGE = 200_000
# A whole process takes about 0.7 n sqrt(q) pivots. A walk that takes far more is cycling.
_PIVOTS_PER_ROW, _PIVOTS_PER_TERM = 50, 5000


@dataclass
class Trail:
    """The log of a walk, in pieces, with coefficients already in the user's units."""

    detailed: bool
    knots: list[Array] = field(default_factory=list)
    values: list[Array] = field(default_factory=list)
    probes: list[Array] = field(default_factory=list)
    events: list[tuple[Array, ...]] = field(default_factory=list)

    def take(self, log: Log, prepared: Prepared, upward: bool) -> None:
        """Add what the log holds, keeping everything in order of rising level."""
        events, values, probes = log.counts
        order, where = (1, len(self.knots)) if upward else (-1, 0)
        level = order * log.position[:events][::order]
        kind = log.kind[:events][::order]
        self.knots.insert(where, level[kind == state.JUMP])
        piece = prepared.units.coefficients(log.values[:values])[::order]
        self.values.insert(
            where, _mapped(piece) if len(prepared.problem.row_data) > _LARGE else piece
        )
        if self.detailed:
            self.probes.insert(where, log.probes[:probes][::order].copy())
            rest = (part[:events][::order].copy() for part in (log.row, log.side, log.size))
            self.events.insert(where, (level, kind.copy(), *rest))


def _mapped(piece: Array) -> Array:
    """A copy in pages of its own, which go back to the system as soon as it is dropped.

    The allocator would keep them, and joining the pieces would double the memory of the process.
    """
    pages = mmap.mmap(-1, max(piece.nbytes, 8))
    copy = np.frombuffer(pages, count=piece.size).reshape(piece.shape)
    copy[:] = piece
    return copy


class Walker:
    """A vertex of one LP, which can be moved along paths of right-hand sides."""

    def __init__(self, prepared: Prepared, basis: Basis) -> None:
        self.prepared, self.basis = prepared, basis
        n, q = len(basis.side), len(basis.plane)
        self._windows, self._log = state.new_windows(n, q), state.new_log(q)
        self._pivots_left = int(_PIVOTS_PER_ROW * n * q**0.5) + _PIVOTS_PER_TERM * q

    def follow(self, path: Path, start: float, trail: Trail | None = None) -> int:
        """Walk along ``path`` from position ``start``. Returns DONE or UNBOUNDED."""
        self.basis.scalars[state.POSITION], self.basis.scalars[state.ROUNDING_ERROR] = start, np.inf
        return self.run(walk, (path,), trail, path.upward)

    def run(
        self,
        kernel: Callable[..., int],
        extras: tuple[Any, ...],
        trail: Trail | None,
        upward: bool = True,
    ) -> int:
        """Call a resumable kernel until it finishes, and certify where it stopped."""
        job, problem, status = current_job(), self.prepared.problem, state.UNFINISHED
        unchecked = 0
        while status == state.UNFINISHED:
            before = self.position
            self._log.counts[:] = 0
            status = kernel(problem, self.basis, self._windows, self._log, *extras)
            if trail is not None:
                trail.take(self._log, self.prepared, upward)
            job.advance(0.0 if trail is None else self.position - before)
            self._pivots_left -= self._log.counts[state.EVENTS]
            if self._pivots_left < 0:
                raise SolverError("it reached its bound on the number of pivots")
            # The kernel checks the dual values and the nearest rows. Here all rows are checked.
            unchecked += self._log.counts[state.EVENTS]
            if status != state.UNFINISHED or unchecked > len(problem.row_data) / 8:
                unchecked = 0
                if status == state.NOT_OPTIMAL or not self._sides_hold():
                    raise SolverError("a vertex failed the check of its optimality conditions")
        return status

    def _sides_hold(self) -> bool:
        basis = self.basis
        gaps = (np.append(-basis.plane, 1.0) @ self.prepared.problem.columns)[: len(basis.side)]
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
        return self.prepared.units.coefficients(self.basis.value[None])


def walker_at(prepared: Prepared, target: Array, level: float) -> Walker | None:
    """The optimal vertex for right-hand side ``target``, or None if the LP is unbounded there.

    ``level`` says roughly where in the distribution to start looking.
    """
    problem = prepared.problem
    rows, row_data = problem.columns[:-1, : len(problem.row_data)].T, problem.row_data
    plane = rough_plane(rows, row_data[:, state.OUTCOME], row_data[:, state.WEIGHT], level)
    walker = Walker(prepared, state.new_basis(problem, plane))
    basis = walker.basis
    walker.follow(Path(target, target, 0.0, np.inf, True, NO_PROBES, 0.0), 0.0)
    below = row_data[:, state.WEIGHT] * (basis.side == state.BELOW)
    basis.below[0], basis.below[1] = weighted_sum(rows.T, below), 0.0
    # Any vertex is optimal for the right-hand side that puts its dual values midway in their range.
    origin = (
        basis.below[0]
        + basis.row_data[:, state.WEIGHT] @ basis.rows[:, :-1] / 2
        - problem.rhs_shift
    )
    path = Path(origin, target - origin, 1.0, np.inf, True, NO_PROBES, 0.0)
    return walker if walker.follow(path, 0.0) == state.DONE else None
