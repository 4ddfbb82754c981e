"""The walk: follow the optimal vertex as the right-hand side moves along a straight path."""

import math

from cce.simplex.compiled.jit import by_reference, helper, kernel
from cce.simplex.compiled.vectors import add_scaled, dot, set_scaled
from cce.simplex.pivoting import (
    exact_position,
    exact_step,
    exchange,
    find_breakpoint,
    refactorise,
)
from cce.simplex.screening import NO_ROW, load_innermost, ratio_test
from cce.simplex.state import (
    ABOVE,
    AT_REST,
    BELOW,
    DONE,
    JUMP,
    LENGTH,
    MOVES,
    NO_JUMP,
    NOT_OPTIMAL,
    POSITION,
    PROBE,
    PROBES,
    ROUNDING_ERROR,
    UNBOUNDED,
    UNFINISHED,
    VALUES,
    WEIGHT,
    Basis,
    Log,
    Path,
    Problem,
    Windows,
)
from cce.simplex.tolerances import REFACTORISE_BASE, REFACTORISE_SLOPE, TIED_UNSCALED_RESIDUAL


@kernel
def walk(problem: Problem, basis: Basis, windows: Windows, log: Log, path: Path) -> int:
    """``follow_path``, for Python to call."""
    return follow_path(problem, basis, windows, log, path)


@helper
def follow_path(problem: Problem, basis: Basis, windows: Windows, log: Log, path: Path) -> int:
    """Pivot until the path ends or the log is full. A later call carries on from there.

    A basis without members is first brought to a nearby vertex, and the call ends there.
    """
    problem, basis, windows = by_reference(problem), by_reference(basis), by_reference(windows)
    path, log = by_reference(path), by_reference(log)
    q = len(basis.members)
    if basis.members[q - 1] < 0:
        return _reach_vertex(problem, basis, windows)
    error_limit = (REFACTORISE_BASE + REFACTORISE_SLOPE * q) * math.sqrt(q)
    probe = 0
    while probe < len(path.probes) and path.probes[probe, 0] <= basis.scalars[POSITION]:
        probe += 1
    while log.counts[MOVES] + 2 * q < len(log.kind):
        is_at_rest = _is_at_rest(basis, path)
        if is_at_rest or not basis.scalars[ROUNDING_ERROR] < error_limit:
            # That moves the plane a little, and among ties stale gaps would pick the wrong row.
            if not (refactorise(problem, basis, path) and load_innermost(problem, basis, windows)):
                return NOT_OPTIMAL
            if path.upward and log.counts[VALUES] > 0:  # the last value logged is now more exact
                set_scaled(log.values[log.counts[VALUES] - 1], 1.0, basis.value)
        if is_at_rest:
            return AT_REST
        member, distance = find_breakpoint(basis, path)
        stop = path.probes[probe, 0] if probe < len(path.probes) else path.end
        if basis.scalars[POSITION] + distance < stop:
            add_scaled(basis.dual, distance, basis.slope)
            basis.scalars[POSITION] += distance
            status = _pivot(problem, basis, windows, path, log, member)
            if status != UNFINISHED:
                return status
        else:
            add_scaled(basis.dual, stop - basis.scalars[POSITION], basis.slope)
            basis.scalars[POSITION] = stop
            if probe == len(path.probes):
                return DONE if refactorise(problem, basis, path) else NOT_OPTIMAL
            if not _probe(problem, basis, windows, path, log, path.probes[probe, 1]):
                return NOT_OPTIMAL
            probe += 1
    return UNFINISHED


@helper
def _pivot(
    problem: Problem, basis: Basis, windows: Windows, path: Path, log: Log, member: int
) -> int:
    """Cross the breakpoint of ``member``. Returns UNFINISHED if the walk goes on."""
    position = exact_position(basis, path, member)
    if position >= path.limit:
        return DONE
    side = BELOW if basis.slope[member] > 0 else ABOVE
    set_scaled(basis.move, -1.0 * side, basis.edges[member])
    row, slot, step = ratio_test(problem, basis, windows)
    if row < 0:
        return UNBOUNDED if row == NO_ROW else NOT_OPTIMAL
    jump = exact_step(problem, basis, row)
    size = 0.0
    if jump != 0:
        if path.measures:
            size = abs(jump) * _share_of_inverse_hessian(problem, basis, path, member, row)
        set_scaled(log.values[log.counts[VALUES]], 1.0, basis.value)
        add_scaled(basis.value, jump, basis.move)
        if path.upward:
            set_scaled(log.values[log.counts[VALUES]], 1.0, basis.value)
        log.counts[VALUES] += 1
    kind = JUMP if jump != 0 else NO_JUMP
    # Seen from below, the row that leaves a downward walk's next vertex is the one entering now.
    moved = basis.members[member] if path.upward else row
    _record(log, position, kind, moved, side if path.upward else basis.side[row], size)
    exchange(problem, basis, windows, member, side, row, slot, step)
    return UNFINISHED


@helper
def _is_at_rest(basis: Basis, path: Path) -> bool:
    for k in range(len(path.rest)):
        if abs(basis.value[k] - path.rest[k]) > TIED_UNSCALED_RESIDUAL:
            return False
    return len(path.rest) > 0


@helper
def _share_of_inverse_hessian(
    problem: Problem, basis: Basis, path: Path, member: int, row: int
) -> float:
    """The norm of M_j (see ``Jumps``) for a unit step along ``basis.move``, from member to row.

    The facet counts half from each of its sides, less the part that probes stand for.
    """
    square, rate = dot(basis.move, basis.move), abs(basis.slope[member])
    near = _least_rate(problem, path, basis.members[member], 1.0, square)
    far = _least_rate(problem, path, row, abs(dot(basis.move, basis.entering)), square)
    return square * 0.5 * (1 / max(rate, near) + 1 / max(rate, far))


@helper
def _least_rate(problem: Problem, path: Path, row: int, reach: float, square: float) -> float:
    """The crossing rate below which an edge is probed.

    ``square`` is the edge's squared length, and ``reach`` how far it moves the fit of ``row``.
    The first bound spares the edges of a one-way layout, the second any edge at a usual angle to
    the path. Light rows are seldom members when a probe falls, so they are left to the crossings.
    """
    length, n = problem.row_data[row, LENGTH], len(problem.row_data)
    usual = min(square / (reach * length), math.sqrt(square / (len(problem.columns) - 1)))
    return path.probe_below * usual * min(1.0, 4 * n * problem.row_data[row, WEIGHT] / length)


@helper
def _probe(
    problem: Problem, basis: Basis, windows: Windows, path: Path, log: Log, span: float
) -> bool:
    """Measure, without taking them, the jumps across facets that the path seldom crosses."""
    for member in range(len(basis.members)):
        edge, own = basis.edges[member], basis.members[member]
        square = dot(edge, edge)
        missed = 1 - abs(basis.slope[member]) / _least_rate(problem, path, own, 1.0, square)
        if missed <= 0:
            continue
        for side in range(BELOW, ABOVE + 1, 2):
            set_scaled(basis.move, -1.0 * side, edge)
            row, _, _ = ratio_test(problem, basis, windows)
            if row < NO_ROW:
                return False
            jump = exact_step(problem, basis, row) if row >= 0 else 0.0
            if jump != 0:
                size = 0.5 * span * missed * abs(jump) * square / basis.row_data[member, WEIGHT]
                set_scaled(log.probes[log.counts[PROBES]], 1.0, edge)
                log.counts[PROBES] += 1
                _record(log, basis.scalars[POSITION], PROBE, own, side, size)
    return True


@helper
def _record(log: Log, position: float, kind: int, row: int, side: int, size: float) -> None:
    move = log.counts[MOVES]
    log.position[move], log.kind[move], log.size[move] = position, kind, size
    log.row[move], log.side[move] = row, side
    log.counts[MOVES] += 1


@helper
def _reach_vertex(problem: Problem, basis: Basis, windows: Windows) -> int:
    """Tilt the plane along each free edge in turn, the shorter way, until it touches a row."""
    for member in range(len(basis.members)):
        best, shortest = ABOVE, math.inf
        for attempt in range(3):
            side = best if attempt == 2 else 2 * attempt - 1
            set_scaled(basis.move, -1.0 * side, basis.edges[member])
            row, slot, step = ratio_test(problem, basis, windows)
            if row >= 0 and step < shortest:
                best, shortest = side, step
        if row < 0:
            return NOT_OPTIMAL
        exchange(problem, basis, windows, member, best, row, slot, step)
    return DONE
