"""The whole quantile process, from walks up and down that are joined end to end.

The levels from 0 to 1 are divided at *cuts*. An *anchor* is the optimal vertex at every second cut.
From each anchor one walk goes down to the cut below, and one goes up to the cut above. The stretch
between two cuts is a *segment*, and segments can be walked on separate threads.

n counts the rows of the linear program (LP), and q its terms. walk.py explains *probes*, which only
the covariance needs.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from cce.core.arrays import Array
from cce.exceptions import SolverError
from cce.quantiles.process import QuantileProcess
from cce.quantiles.solution import Jumps
from cce.runtime.work import thread_map
from cce.simplex import state
from cce.simplex.problem import Prepared, Scaling, prepare
from cce.simplex.tolerances import AT_THE_END, NEAR_THE_END, OVERRUN, TOLERANCES
from cce.simplex.walker import MOVE, NO_PROBES, Trail, Walker, walker_at

R = TypeVar("R")
# An edge that the path crosses at less than this share of the usual rate is probed.
PROBE_BELOW = 0.5
# In the tails, probes are never farther apart in level than this.
_WIDEST_PROBE = 0.01
# In a large sample, probes are thinned to at most this many on each side of the median.
_PROBES_TO_THE_MEDIAN = 750
# From this many rows, walks start from several levels, so that more cores can share them.
_MANY_ROWS = 200_000
# They then start from this many levels.
_MANY_ANCHORS = 4
# Threads share the joining of a process that holds at least this many numbers.
_THREADS_PAY_FROM = 400_000


class Detail(NamedTuple):
    """What a walk records beyond the process. ``state.Path`` explains the fields."""

    probes: Array = NO_PROBES
    probe_below: float = 0.0
    measures: bool = False


class Walked(NamedTuple):
    """What is kept of a finished walk."""

    trail: Trail
    low: float  # the segment's lowest level
    lowest: Array  # (1, q) the coefficients at the walk's lower end
    sides: tuple[Array, Array]  # (n,) each: the rows' sides at the lower end and at the upper


class Segment:
    """The walk between cuts k and k + 1, which can be paused and resumed.

    ``vertices`` holds the anchors of the odd-numbered cuts. So a segment with odd k walks up from
    cut k, and one with even k walks down from cut k + 1.
    """

    def __init__(
        self, prepared: Prepared, cuts: Array, vertices: list[state.Basis], k: int, detail: Detail
    ) -> None:
        low, high = cuts[k : k + 2]
        upward = k % 2 == 1
        vertex = vertices[k // 2]
        self._walker = Walker(prepared, state.own_copy(vertex))
        self._trail = Trail(prepared, high - low, upward)
        self._low = low
        self._at_anchor = vertex.side, self._walker.coefficients
        self._status = state.AT_REST
        # On a downward walk, the position is minus the level.
        order = 1 if upward else -1
        self._position, end = (low, high) if upward else (-high, -low)
        inside = (detail.probes[:, 0] > low) & (detail.probes[:, 0] < high)
        detail = detail._replace(probes=detail.probes[inside][::order] * [order, 1])
        stop, limit = (end + OVERRUN, end - AT_THE_END) if end in (0, 1) else (end, np.inf)
        self._path = state.Path(
            0 * prepared.total, order * prepared.total, stop, limit, upward, *detail
        )

    def walk(self, rest: Array | None = None) -> int:
        """Walk on to the end of the segment, and return the status with which the walk stopped.

        Given the plane ``rest``, the walk pauses with the status ``AT_REST`` if it lands on that
        plane. A walk that has already reached its end does nothing.
        """
        if self._status == state.AT_REST:
            path = self._path if rest is None else self._path._replace(rest=rest)
            self._status = self._walker.follow(path, self._position, self._trail)
            self._position = self._walker.position
            if self._status == state.UNBOUNDED and self._position < path.limit - NEAR_THE_END:
                raise SolverError("an edge of the problem met no row")
        return self._status

    def so_far(self) -> Walked:
        """Return what is worth keeping of the walk, as far as it has gone."""
        ends = [self._at_anchor, (self._walker.basis.side, self._walker.coefficients)]
        (lower_sides, lowest), (upper_sides, _) = ends if self._path.upward else ends[::-1]
        return Walked(self._trail, self._low, lowest, (lower_sides, upper_sides))


def with_retries(X: Array, y: Array, weights: Array, solver: Callable[[Prepared], R]) -> R:
    """Run ``solver`` on the prepared LP, breaking ties another way if it fails."""
    for tolerances in TOLERANCES:
        try:
            return solver(prepare(X, y, weights, tolerances))
        except SolverError as error:
            reason = str(error)
    raise SolverError(
        f"The exact solver stopped because {reason}. The design is probably close to collinear, "
        "or its values or weights span too many orders of magnitude. Simplify or rescale the model."
    )


def solve(X: Array, y: Array, weights: Array) -> QuantileProcess:
    """Return the exact regression quantile process."""
    return join(with_retries(X, y, weights, lambda lp: _walk_all(lp, Detail())))


def solve_between(X: Array, y: Array, weights: Array, windows: Array) -> list[QuantileProcess]:
    """Return a process for each of the (m, 2) pairs of levels in ``windows``.

    The levels must lie inside (0, 1). Each process is right only between its two levels.
    """

    def walk(prepared: Prepared) -> list[QuantileProcess]:
        def around(window: Array) -> QuantileProcess:
            cuts = np.array([window[0], window.mean(), window[1]])
            vertices = anchors(prepared, cuts[1:2])
            return join(
                [_walk_to_end(Segment(prepared, cuts, vertices, k, Detail())) for k in (0, 1)]
            )

        return thread_map(around, windows)

    return with_retries(X, y, weights, walk)


def solve_prepared(prepared: Prepared) -> QuantileProcess:
    """Return the process of an LP that is already set up, with no second attempt on failure."""
    return join(_walk_all(prepared, Detail()))


def anchors(
    prepared: Prepared, levels: Array, near: Sequence[state.Basis] = ()
) -> list[state.Basis]:
    """Return the optimal vertex at each of these levels.

    ``near`` may hold the vertices at the same levels under other weights on the same rows. The
    search then starts from those.
    """

    def vertex(k: int) -> state.Basis:
        walker = walker_at(prepared, levels[k] * prepared.total, near[k] if near else levels[k])
        if walker is None:
            raise SolverError("it found no vertex to start from")
        return walker.basis

    return thread_map(vertex, range(len(levels)))


def solve_with_jumps(
    X: Array, y: Array, weights: Array, probe_below: float = PROBE_BELOW
) -> tuple[QuantileProcess, Jumps]:
    """Return the exact process, and the jumps that its covariance needs.

    With ``probe_below=0`` nothing is probed.

    A jump is the change in the coefficients at a pivot. A probe measures one that is not taken.
    """

    def walk(prepared: Prepared) -> tuple[list[Walked], Scaling]:
        size = len(prepared.problem.row_data), len(prepared.total)
        probes = _probe_levels(*size) if probe_below else NO_PROBES
        return _walk_all(prepared, Detail(probes, probe_below, measures=True)), prepared.scaling

    # The LP is let go before the pieces are joined, which keeps the peak of memory down.
    segments, scaling = with_retries(X, y, weights, walk)
    process = join(segments)
    return process, _jumps(scaling, segments, process)


def _walk_all(prepared: Prepared, detail: Detail) -> list[Walked]:
    """Walk all the levels from 0 to 1, and return the segments in order of rising level."""
    # The problem fixes the segments, never the number of cores, so results do not depend on it.
    starts = 1 if len(prepared.problem.row_data) < _MANY_ROWS else _MANY_ANCHORS
    cuts = np.linspace(0, 1, 2 * starts + 1)
    vertices = anchors(prepared, cuts[1::2])

    def run(k: int) -> Walked:
        return _walk_to_end(Segment(prepared, cuts, vertices, k, detail))

    return thread_map(run, range(2 * starts))


def _walk_to_end(segment: Segment) -> Walked:
    """Walk a segment of the quantile levels to its end, and return what the walk recorded."""
    segment.walk()
    return segment.so_far()


def _probe_levels(n: int, q: int) -> Array:
    """Return an (m, 2) array of the levels to probe at, and the span that each stands for.

    A vertex stays optimal over about q / n of the levels, and there is about one probe to each such
    stretch. In the middle of a large sample the probes are thinned.

    A probe measures how the coefficients would jump at pivots that the walk does not take, for the
    covariance.
    """
    finest = min(q / n, _WIDEST_PROBE)
    edges = np.sin(np.linspace(0, np.pi / 4, _PROBES_TO_THE_MEDIAN + 1)) ** 2
    wide = np.flatnonzero(np.diff(edges) >= finest)
    first = wide[0] if len(wide) else len(edges) - 1
    even = np.linspace(0, edges[first], int(np.ceil(edges[first] / finest)) + 1)
    edges = np.concatenate([even, edges[first + 1 :]])
    edges = np.concatenate([edges, 1 - edges[-2::-1]])
    return np.column_stack([(edges[1:] + edges[:-1]) / 2, np.diff(edges)])


def join(segments: list[Walked]) -> QuantileProcess:
    """Join walks that cover all the levels, in rising order, into one process."""
    trails = [segment.trail for segment in segments]
    return join_trails(segments[0].lowest, trails, 1.0)


def join_trails(lowest: Array, trails: list[Trail], end: float) -> QuantileProcess:
    """Join consecutive trails into one process on the levels from 0 to ``end``.

    ``lowest`` holds the (1, q) coefficients below the first knot. The trails give up their memory
    as the process is built.
    """
    pieces = [trail.knots for trail in trails]
    knots = np.maximum.accumulate(np.clip(np.concatenate([[0.0], *pieces, [end]]), 0, end))
    values = np.empty((len(knots) - 1, lowest.shape[1]))
    values[0] = lowest
    parts = np.split(values, np.cumsum([1, *map(len, pieces)]))[1:]
    is_small = values.size < _THREADS_PAY_FROM
    thread_map(lambda k: trails[k].move_values(parts[k]), range(len(trails)), light=is_small)
    return QuantileProcess(knots, values, identified=(0.0, end))


def _jumps(scaling: Scaling, segments: list[Walked], process: QuantileProcess) -> Jumps:
    """Gather the moves of all the segments, in order of rising level, for the covariance."""
    pieces, side = [], segments[0].sides[0]
    for segment in segments:
        # Walks from two anchors may settle a tie at their meeting point differently.
        rows = np.flatnonzero(segment.sides[0] != side)
        settled = np.zeros(len(rows), MOVE)
        settled["level"] = segment.low
        settled["row"] = rows
        settled["side"] = segment.sides[0][rows]
        pieces += [settled, segment.trail.moves]
        side = segment.sides[1]
    level, size, row, kind, side = (
        np.concatenate([piece[name] for piece in pieces]) for name in MOVE.names or ()
    )
    return Jumps(
        level=np.maximum.accumulate(np.clip(level, 0, 1, out=level), out=level),
        size=np.multiply(size, scaling.y_scale, out=size),
        row=row,
        below=side == state.BELOW,
        jumps_before=_count_before(kind == state.JUMP),
        probes_before=_count_before(kind == state.PROBE),
        probes=np.ascontiguousarray(np.concatenate([segment.trail.probes for segment in segments])),
        values=process.values,
        starts_below=segments[0].sides[0] == state.BELOW,
        row_of=scaling.row_of,
        coordinates=scaling.coordinates,
    )


def _count_before(flags: Array) -> Array:
    """Return how many flags are set before each position, and last of all their total."""
    counts = np.zeros(len(flags) + 1, np.int32)
    np.cumsum(flags, out=counts[1:])
    return counts
