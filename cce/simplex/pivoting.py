"""One step of the simplex method: find the breakpoint, exchange two rows, refactorise.

A *breakpoint* is the position on the path at which a member's dual value reaches zero or its
weight. That member then leaves the basis, and the row that the ratio test finds enters it. A
*facet* is the boundary between the right-hand sides for which two neighbouring vertices are
optimal. state.py defines the other terms.
"""

import math

from cce.simplex.compiled.jit import helper
from cce.simplex.compiled.vectors import add_compensated, add_scaled, dot, set_scaled
from cce.simplex.state import (
    BASIC,
    BELOW,
    LARGEST_PLANE,
    LENGTH,
    OUTCOME,
    POSITION,
    ROUNDING_ERROR,
    WEIGHT,
    Basis,
    Path,
    Problem,
    Windows,
)
from cce.simplex.tolerances import (
    DUAL_TOLERANCE,
    LEAST_SLOPE,
    MOST_CORRECTION,
    PRODUCT_ERROR,
    TIED_RESIDUAL,
    TIED_UNSCALED_RESIDUAL,
)


@helper
def find_breakpoint(basis: Basis, path: Path) -> tuple[int, float]:
    """Return the member whose dual value reaches a bound first, and the distance along the path.

    If no dual value ever reaches a bound, the member is -1 and the distance is infinite.
    """
    dual, slope, row_data = basis.dual, basis.slope, basis.row_data
    while True:
        member, distance = -1, math.inf
        # This loop has no branches, since no processor could predict them.
        for j in range(len(row_data)):
            to_bound = ((slope[j] > 0) * row_data[j, WEIGHT] - dual[j]) / slope[j]
            is_sooner = (slope[j] != 0) & (to_bound < distance)
            member += is_sooner * (j - member)
            distance = min(distance, to_bound if slope[j] != 0 else math.inf)
        if member < 0:
            return member, distance
        edge = basis.edges[member]
        noise = LEAST_SLOPE**2 * dot(edge, edge) * dot(path.direction, path.direction)
        if basis.slope[member] * basis.slope[member] > noise:
            return member, max(distance, 0.0)
        # The slope is only rounding error: the path runs parallel to this facet.
        basis.slope[member] = 0.0


@helper
def exact_position(basis: Basis, path: Path, member: int) -> float:
    """Return the position that the breakpoint just reached would have without ``rhs_shift``.

    The position is computed afresh, so it is free of the rounding errors that the walk has
    gathered. If it differs from the walk's own position by ``MOST_CORRECTION`` or more, the walk's
    is returned.
    """
    edge = basis.edges[member]
    bound = basis.row_data[member, WEIGHT] if basis.slope[member] > 0 else 0.0
    position = (bound + dot(edge, basis.below[0]) - dot(edge, path.origin)) / dot(
        edge, path.direction
    )
    shifted = basis.scalars[POSITION]
    return position if abs(position - shifted) < MOST_CORRECTION else shifted


@helper
def exact_step(problem: Problem, basis: Basis, row: int) -> float:
    """Return the step along ``basis.move`` that fits the entering row's unperturbed outcome.

    The step is 0 at a tie, where the unperturbed plane already passes through that row.
    """
    residual = problem.row_data[row, OUTCOME] - dot(basis.value, basis.entering)
    tolerance = min(TIED_RESIDUAL, TIED_UNSCALED_RESIDUAL / problem.row_data[row, LENGTH])
    if abs(residual) <= tolerance + 2 * PRODUCT_ERROR * math.sqrt(dot(basis.value, basis.value)):
        return 0.0
    return residual / dot(basis.move, basis.entering)


@helper
def exchange(
    problem: Problem,
    basis: Basis,
    windows: Windows,
    member: int,
    side: int,
    row: int,
    slot: int,
    step: float,
) -> None:
    """Move the plane by ``step``, send ``member`` to ``side``, and let ``row`` take its place.

    ``slot`` is the entering row's place in the innermost window, or -1 if it lies outside.
    """
    add_scaled(basis.plane, step, basis.move)
    _update_innermost(windows, member, side, slot, step)
    if basis.members[member] >= 0:
        basis.side[basis.members[member]] = side
        if side == BELOW:
            add_compensated(basis.below, basis.row_data[member, WEIGHT], basis.rows[member])
            basis.dual[member] -= basis.row_data[member, WEIGHT]
    _update_edges(basis, member)
    basis.members[member] = row
    set_scaled(basis.rows[member], 1.0, basis.entering)
    for k in range(3):
        basis.row_data[member, k] = problem.row_data[row, k]
    if basis.side[row] == BELOW:
        add_compensated(basis.below, -basis.row_data[member, WEIGHT], basis.entering)
        basis.dual[member] += basis.row_data[member, WEIGHT]
    basis.side[row] = BASIC

    # Long edges, and a plane that comes back from far away, both cost digits.
    size = math.sqrt(dot(basis.plane, basis.plane))
    length = math.sqrt(dot(basis.move, basis.move))
    edge = basis.edges[member]
    basis.scalars[ROUNDING_ERROR] += length * (1 + 10 * step / (1 + size)) + math.sqrt(
        dot(edge, edge)
    )
    basis.scalars[LARGEST_PLANE] = max(basis.scalars[LARGEST_PLANE], size)


@helper
def _update_innermost(windows: Windows, member: int, side: int, slot: int, step: float) -> None:
    """Bring the innermost window's gaps and sides up to date after a pivot.

    If the entering or the leaving row lies outside the window, the window is emptied instead.
    """
    inner = len(windows.radius) - 1
    leaving = windows.slot[member]
    if slot < 0 or leaving < 0:
        windows.filled[inner] = 0  # the next ratio test rebuilds it
        return
    add_scaled(windows.gap[: windows.filled[inner]], -step, windows.rate)
    windows.sign[leaving], windows.gap[leaving] = side, step
    windows.sign[slot], windows.gap[slot] = BASIC, 0.0
    windows.slot[member] = slot


@helper
def _update_edges(basis: Basis, member: int) -> None:
    """Make the rank-one update of the edges for ``basis.entering`` in place of ``member``.

    The edges are the inverse of the members' rows. The dual values and their slopes derive from
    that inverse, so they are updated too.
    """
    edges, entering, dual, slope = basis.edges, basis.entering, basis.dual, basis.slope
    pivot = edges[member]
    scale = 1 / dot(pivot, entering)
    set_scaled(pivot, scale, pivot)
    dual[member] *= scale
    slope[member] *= scale
    for j in range(len(edges)):
        if j != member:
            share = dot(edges[j], entering)
            add_scaled(edges[j], -share, pivot)
            dual[j] -= share * dual[member]
            slope[j] -= share * slope[member]


@helper
def refactorise(problem: Problem, basis: Basis, path: Path) -> bool:
    """Recompute the vertex from its rows, and return whether its dual values show it optimal."""
    q = len(basis.members)
    _invert(basis)
    for _ in range(2):  # iterative refinement
        rounding = PRODUCT_ERROR * math.sqrt(dot(basis.value, basis.value))
        for j in range(q):
            row, edge = basis.rows[j], basis.edges[j]
            add_scaled(basis.plane, row[q] - dot(basis.plane, row), edge)
            # Among tied rows a basis can be nearly singular, and would magnify mere rounding.
            error = basis.row_data[j, OUTCOME] - dot(basis.value, row)
            if abs(error) > rounding:
                add_scaled(basis.value, error, edge)
    basis.scalars[ROUNDING_ERROR] = 0.0

    # The members must supply what the right-hand side holds beyond the rows below the plane.
    excess = basis.move  # serves as scratch
    position = basis.scalars[POSITION]
    magnitude = 0.0
    for k in range(q):
        target = path.origin[k] + position * path.direction[k]
        excess[k] = (target - basis.below[0, k]) + problem.rhs_shift[k]
        magnitude += abs(path.origin[k]) + abs(path.direction[k]) + abs(basis.below[0, k])
    optimal = True
    for j in range(q):
        edge, weight = basis.edges[j], basis.row_data[j, WEIGHT]
        basis.dual[j], basis.slope[j] = dot(edge, excess), dot(edge, path.direction)
        tolerance = DUAL_TOLERANCE * math.sqrt(dot(edge, edge)) * (magnitude + weight)
        optimal &= -tolerance <= basis.dual[j] <= weight + tolerance
    return optimal


@helper
def _invert(basis: Basis) -> None:
    """Set ``basis.edges`` to the inverse of the transposed rows of the members.

    The method is Gauss-Jordan elimination with partial pivoting.
    """
    work, edges = basis.work, basis.edges
    q, w = edges.shape
    for i in range(q):
        for k in range(w):
            work[i, k] = basis.rows[k, i] if k < q else 0.0
            work[i, w + k] = i == k
    for j in range(q):
        best = j
        for i in range(j + 1, q):
            if abs(work[i, j]) > abs(work[best, j]):
                best = i
        set_scaled(work[q], 1 / work[best, j], work[best])
        set_scaled(work[best], 1.0, work[j])
        set_scaled(work[j], 1.0, work[q])
        for i in range(q):
            if i != j:
                add_scaled(work[i], -work[i, j], work[j])
    for i in range(q):
        set_scaled(edges[i], 1.0, work[i, w:])
