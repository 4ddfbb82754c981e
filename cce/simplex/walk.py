"""The walk: follow the optimal vertex as the right-hand side moves along a straight path.

Each vertex is optimal for a region of right-hand sides. The path leaves that region through a
*facet*, where one member's dual value reaches a bound, and the walk pivots there. The change in the
coefficients is a *jump*. state.py defines the other terms.

The covariance estimates the inverse Hessian from the jumps, each divided by the *rate* at which the
path crosses its facet. A facet that is nearly parallel to the path is seldom crossed, and would
count for very much when it is. So such facets are *probed* instead: at set positions the walk
measures the jumps across them, without taking those jumps.
"""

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
    """Pivot from vertex to vertex along a path of right-hand sides, and return a status code.

    ``basis`` is updated in place, and the pivots are written to ``log``. The status says why the
    walk stopped, as ``DONE`` does at the path's end, or ``UNFINISHED`` when the log is full. This
    is the entry point through which Python calls ``follow_path``.
    """
    return follow_path(problem, basis, windows, log, path)


@helper
def follow_path(problem: Problem, basis: Basis, windows: Windows, log: Log, path: Path) -> int:
    """Pivot until the path ends or the log is full, and return the status.

    A later call carries on from there. A basis without members is first brought to a nearby vertex,
    and the call ends there.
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
            # Refactorising moves the plane a little, so the gaps are loaded afresh. Among ties,
            # stale gaps would pick the wrong row.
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
    """Cross the breakpoint of ``member``, log the move, and return the status.

    The status is ``UNFINISHED`` if the walk goes on.
    """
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
    """Return whether the coefficients are ``path.rest``, at which the walk should pause."""
    for k in range(len(path.rest)):
        if abs(basis.value[k] - path.rest[k]) > TIED_UNSCALED_RESIDUAL:
            return False
    return len(path.rest) > 0


@helper
def _share_of_inverse_hessian(
    problem: Problem, basis: Basis, path: Path, member: int, row: int
) -> float:
    """Return the norm of this pivot's share of the inverse Hessian, for a unit step.

    The share is M_j in ``Jumps``. The step is along ``basis.move``, as ``member`` leaves and
    ``row`` enters. The facet counts half from each of its sides, less the part that probes stand
    for.

    The facet is the boundary, between the two vertices' regions of right-hand sides, that this
    pivot crosses.
    """
    squared_length, rate = dot(basis.move, basis.move), abs(basis.slope[member])
    near = _least_rate(problem, path, basis.members[member], 1.0, squared_length)
    far = _least_rate(problem, path, row, abs(dot(basis.move, basis.entering)), squared_length)
    return squared_length * 0.5 * (1 / max(rate, near) + 1 / max(rate, far))


@helper
def _least_rate(
    problem: Problem, path: Path, row: int, reach: float, squared_length: float
) -> float:
    """Return the crossing rate below which an edge is probed.

    ``squared_length`` is the edge's, and ``reach`` is how far the edge moves the fit of ``row``.
    The usual rate is the lesser of two bounds. The first spares the edges of a one-way layout, and
    the second any edge at a usual angle to the path. Rows of little weight are seldom members when
    a probe falls, so they are left to the crossings.

    To probe an edge is to measure the pivot along it without taking it, for the covariance.
    """
    length, n = problem.row_data[row, LENGTH], len(problem.row_data)
    usual = min(
        squared_length / (reach * length), math.sqrt(squared_length / (len(problem.columns) - 1))
    )
    return path.probe_below * usual * min(1.0, 4 * n * problem.row_data[row, WEIGHT] / length)


@helper
def _probe(
    problem: Problem, basis: Basis, windows: Windows, path: Path, log: Log, span: float
) -> bool:
    """Measure, without taking them, the jumps across facets that the path seldom crosses.

    A facet is where one basis member's dual value reaches a bound, and its jump is the change in
    the coefficients if that member left. Each jump's direction and size are appended to ``log``,
    for the covariance's estimate of the inverse Hessian.

    ``span`` is the width of the levels that this probe stands for. Returns False if a row is found
    on the wrong side of the plane.
    """
    for member in range(len(basis.members)):
        edge, member_row = basis.edges[member], basis.members[member]
        squared_length = dot(edge, edge)
        # The crossings leave this share of the facet to the probes.
        missed = 1 - abs(basis.slope[member]) / _least_rate(
            problem, path, member_row, 1.0, squared_length
        )
        if missed <= 0:
            continue
        for side in range(BELOW, ABOVE + 1, 2):
            set_scaled(basis.move, -1.0 * side, edge)
            row, _, _ = ratio_test(problem, basis, windows)
            if row < NO_ROW:
                return False
            jump = exact_step(problem, basis, row) if row >= 0 else 0.0
            if jump != 0:
                size = (
                    0.5
                    * span
                    * missed
                    * abs(jump)
                    * squared_length
                    / basis.row_data[member, WEIGHT]
                )
                set_scaled(log.probes[log.counts[PROBES]], 1.0, edge)
                log.counts[PROBES] += 1
                _record(log, basis.scalars[POSITION], PROBE, member_row, side, size)
    return True


@helper
def _record(log: Log, position: float, kind: int, row: int, side: int, size: float) -> None:
    """Append one move to the log.

    A move is a pivot or a probe: its position on the path, its kind, the row and the side that it
    concerns, and its size.
    """
    move = log.counts[MOVES]
    log.position[move], log.kind[move], log.size[move] = position, kind, size
    log.row[move], log.side[move] = row, side
    log.counts[MOVES] += 1


@helper
def _reach_vertex(problem: Problem, basis: Basis, windows: Windows) -> int:
    """Bring a plane that has no members to a vertex, and return the status.

    The plane is tilted along each free edge in turn, the shorter way, until it touches a row.
    """
    for member in range(len(basis.members)):
        best, shortest = ABOVE, math.inf
        # Both sides are tried. The better is then tested again, since the exchange reads what the
        # last ratio test left.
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
