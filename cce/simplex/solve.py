"""The whole quantile process: walks up and down from fixed anchors, joined end to end."""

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
# Probes are never farther apart than this in the tails, and number at most twice this many in the
# middle of a large sample.
_WIDEST_PROBE, _PROBES_TO_THE_MEDIAN = 0.01, 750
# From this many rows, walks start from several levels, so that more cores can share them.
_MANY_ROWS, _MANY_ANCHORS = 200_000, 4
# Numbers in a process.
_THREADS_PAY_FROM = 400_000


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
    """The exact regression quantile process."""
    return join(with_retries(X, y, weights, lambda lp: _walk_all(lp, Detail())))


def solve_between(X: Array, y: Array, weights: Array, windows: Array) -> list[QuantileProcess]:
    """For each of (m, 2) pairs of levels inside (0, 1), a process that is right between them."""

    def walk(prepared: Prepared) -> list[QuantileProcess]:
        def around(window: Array) -> QuantileProcess:
            cuts = np.array([window[0], window.mean(), window[1]])
            vertices = anchors(prepared, cuts[1:2])
            return join([_walked(Segment(prepared, cuts, vertices, k, Detail())) for k in (0, 1)])

        return thread_map(around, windows)

    return with_retries(X, y, weights, walk)


def solve_prepared(prepared: Prepared) -> QuantileProcess:
    """The process of an LP that is already set up, with no second attempt."""
    return join(_walk_all(prepared, Detail()))


def anchors(
    prepared: Prepared, levels: Array, near: Sequence[state.Basis] = ()
) -> list[state.Basis]:
    """The vertices at these levels. ``near`` may hold them for other weights on the same rows."""

    def vertex(k: int) -> state.Basis:
        walker = walker_at(prepared, levels[k] * prepared.total, near[k] if near else levels[k])
        if walker is None:
            raise SolverError("it found no vertex to start from")
        return walker.basis

    return thread_map(vertex, range(len(levels)))


def solve_with_jumps(
    X: Array, y: Array, weights: Array, probe_below: float = PROBE_BELOW
) -> tuple[QuantileProcess, Jumps]:
    """The process, and what its covariance needs. With ``probe_below=0`` nothing is probed."""

    def walk(prepared: Prepared) -> tuple[list[Walked], Scaling]:
        size = len(prepared.problem.row_data), len(prepared.total)
        probes = _probe_levels(*size) if probe_below else NO_PROBES
        return _walk_all(prepared, Detail(probes, probe_below, measures=True)), prepared.scaling

    # The LP is let go before the pieces are joined, which keeps the peak of memory down.
    segments, scaling = with_retries(X, y, weights, walk)
    process = join(segments)
    return process, _jumps(scaling, segments, process)


def _walk_all(prepared: Prepared, detail: Detail) -> list[Walked]:
    # The problem fixes the segments, never the number of cores, so results do not depend on it.
    starts = 1 if len(prepared.problem.row_data) < _MANY_ROWS else _MANY_ANCHORS
    cuts = np.linspace(0, 1, 2 * starts + 1)
    vertices = anchors(prepared, cuts[1::2])

    def run(k: int) -> Walked:
        return _walked(Segment(prepared, cuts, vertices, k, detail))

    return thread_map(run, range(2 * starts))


def _walked(segment: Segment) -> Walked:
    segment.walk()
    return segment.so_far()


def _probe_levels(n: int, q: int) -> Array:
    """Levels and spans: about one to a vertex's life, thinned in the middle of large samples."""
    finest = min(q / n, _WIDEST_PROBE)
    edges = np.sin(np.linspace(0, np.pi / 4, _PROBES_TO_THE_MEDIAN + 1)) ** 2
    wide = np.flatnonzero(np.diff(edges) >= finest)
    first = wide[0] if len(wide) else len(edges) - 1
    even = np.linspace(0, edges[first], int(np.ceil(edges[first] / finest)) + 1)
    edges = np.concatenate([even, edges[first + 1 :]])
    edges = np.concatenate([edges, 1 - edges[-2::-1]])
    return np.column_stack([(edges[1:] + edges[:-1]) / 2, np.diff(edges)])


def join(segments: list[Walked]) -> QuantileProcess:
    """One process from walks that cover all the levels."""
    trails = [segment.trail for segment in segments]
    return join_trails(segments[0].lowest, trails, 1.0)


def join_trails(lowest: Array, trails: list[Trail], end: float) -> QuantileProcess:
    """One process from consecutive trails, which give up their memory as it is built."""
    pieces = [trail.knots for trail in trails]
    knots = np.maximum.accumulate(np.clip(np.concatenate([[0.0], *pieces, [end]]), 0, end))
    values = np.empty((len(knots) - 1, lowest.shape[1]))
    values[0], parts = lowest, np.split(values, np.cumsum([1, *map(len, pieces)]))[1:]
    is_small = values.size < _THREADS_PAY_FROM
    thread_map(lambda k: trails[k].move_values(parts[k]), range(len(trails)), light=is_small)
    return QuantileProcess(knots, values, identified=(0.0, end))


def _jumps(scaling: Scaling, segments: list[Walked], process: QuantileProcess) -> Jumps:
    pieces, side = [], segments[0].sides[0]
    for segment in segments:
        # Walks from two anchors may settle a tie at their meeting point differently.
        rows = np.flatnonzero(segment.sides[0] != side)
        settled = np.zeros(len(rows), MOVE)
        settled["level"], settled["row"], settled["side"] = (
            segment.low,
            rows,
            segment.sides[0][rows],
        )
        pieces += [settled, segment.trail.moves]
        side = segment.sides[1]
    level, size, row, kind, side = (
        np.concatenate([p[name] for p in pieces]) for name in MOVE.names or ()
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
    counts = np.zeros(len(flags) + 1, np.int32)
    np.cumsum(flags, out=counts[1:])
    return counts
