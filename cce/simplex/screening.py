"""The ratio test, and the nested windows that make its cost nearly independent of n.

The *ratio test* finds the first of the n rows that the plane meets as it moves along an edge. A
row's *gap* is its residual times its side, and its *rate* is how fast the move closes that gap. The
first row met has the least ratio of gap to rate.

A *window* holds the rows whose residuals from a plane, its centre, are within a radius. While the
plane stays in the *ball* of that radius around the centre, no other row can be met. In this file a
*level* is the depth of a window, and not a quantile level: level 0 holds all rows, and the last
level is the innermost. See ``Windows`` in state.py.
"""

import math
from typing import Any

import numpy as np

from cce.core.arrays import Array
from cce.simplex.compiled.jit import helper
from cce.simplex.compiled.lanes import (
    LANES,
    least,
    less,
    load,
    lowest_bit,
    minimum,
    multiply,
    prefetch,
    quotient,
    splat,
    store,
)
from cce.simplex.compiled.vectors import add_scaled, dot, gather, project, set_scaled
from cce.simplex.state import (
    LARGEST_PLANE,
    STRIDE,
    STRIP,
    Basis,
    Problem,
    Windows,
)
from cce.simplex.tolerances import HISTORY_TOLERANCE, SIDE_TOLERANCE

# The ratio test returns one of these in place of a row.
NO_ROW = -1  # the move meets no row
WRONG_SIDE = -2  # some row lies on the wrong side of the plane

# A window is rebuilt once the plane has used up all but this share of its radius.
_LEAST_ROOM = 0.2
# The plane drifts on, so an outer window is centred ahead of it, by this share of its last move.
_LEAD = 0.5
# The search for a window's radius aims to fill this share of its capacity.
_AIMED_FILL = 0.85
# A radius is accepted if it fills at least this share.
_LEAST_FILL = 0.6
# Among ties, the search multiplies or divides the radius by this factor.
_BOLD_FACTOR = 64.0
# The search ends when a radius that fits and one that overflows are within this ratio.
_CLOSE_RATIO = 1.5
# The search also ends after this many attempts.
_ATTEMPTS = 24
# This is longer than any real step, and still finite when it multiplies a rate and is squared.
_ENDLESS = 1e150
_ALL_LANES = 2**LANES - 1
# This stands for row 0. Given a literal 0, numba would compile a helper once more.
_FIRST: Any = np.int64(0)


@helper
def ratio_test(problem: Problem, basis: Basis, windows: Windows) -> tuple[int, int, float]:
    """Find the first row that the plane meets along ``basis.move``.

    Returns the row, its slot in the innermost window (-1 if it lay outside) and the step. The row's
    columns are left in ``basis.entering``. If the test fails, the row is ``NO_ROW`` or
    ``WRONG_SIDE``.
    """
    inner = len(windows.radius) - 1
    least_pivot = problem.pivot_tolerance * math.sqrt(dot(basis.move, basis.move))
    level, is_rebuilt = inner, False
    while level >= 0:
        if level == inner:
            slot, step = _test_innermost(problem, basis, windows, least_pivot)
        else:
            slot, step = _test_outer(problem, basis, windows, level, least_pivot)
        if slot >= 0 and _room(basis, windows, level, basis.plane, step) > 0:
            columns, index = windows.columns, windows.start[level] + slot
            row = windows.rows[index] if level else index
            if level == 0 or len(problem.loadings):
                columns, index = problem.columns, row
            for k in range(len(columns)):
                basis.entering[k] = columns[k, index]
            return row, slot if level == inner else -1, step
        if is_rebuilt:
            level -= 1
            continue
        # Rebuild the innermost window, and each outer one with too little room.
        while level > 1 and not _has_room(basis, windows, level - 1):
            level -= 1
        for stale in range(level, inner + 1):
            _fill_window(problem, basis, windows, stale)
        if not load_innermost(problem, basis, windows):
            return WRONG_SIDE, -1, 0.0
        level, is_rebuilt = inner, True
    return NO_ROW, -1, 0.0


@helper
def _room(basis: Basis, windows: Windows, level: int, plane: Array, step: float) -> float:
    """Return how far inside a level's ball ``plane`` would be after a step along ``basis.move``."""
    offset = windows.spare
    set_scaled(offset, -1.0, windows.centre[level])
    add_scaled(offset, 1.0, plane)
    add_scaled(offset, step, basis.move)
    return windows.radius[level] - math.sqrt(dot(offset, offset))


@helper
def _has_room(basis: Basis, windows: Windows, level: int) -> bool:
    """Return whether the plane is far enough inside a level's ball for the window to be kept."""
    return _room(basis, windows, level, basis.plane, 0.0) > _LEAST_ROOM * windows.radius[level]


@helper
def _test_innermost(
    problem: Problem, basis: Basis, windows: Windows, least_pivot: float
) -> tuple[int, float]:
    """Run the ratio test on the innermost window, and return the first row's slot and the step.

    The step is the least gap / rate among the gaps that close faster than ``least_pivot``. If there
    are none, the slot is ``NO_ROW``. The rates are left in ``windows.rate`` for the exchange.

    The loops have no branch that depends on the data, since no processor could predict one.
    """
    inner = len(windows.radius) - 1
    gap, rate, ratio, count = windows.gap, windows.rate, windows.ratio, windows.filled[inner]
    _products(problem, windows, inner, _FIRST, count, basis.move, rate)
    sign, shortest = windows.sign, splat(_ENDLESS)
    for at in range(0, count, LANES):
        closing = multiply(load(rate, at), load(sign, at))
        steps = quotient(load(gap, at), closing, splat(least_pivot))
        store(rate, at, closing)
        store(ratio, at, steps)
        shortest = minimum(steps, shortest)
    step, slot = least(shortest), 0
    if step == _ENDLESS:
        return NO_ROW, step
    for at in range(0, count, LANES):
        is_first = less(splat(step), load(ratio, at)) ^ _ALL_LANES
        slot = max(slot, (is_first != 0) * (at + lowest_bit(is_first | 1 << LANES)))
    return slot, max(step, 0.0)


@helper
def _test_outer(
    problem: Problem, basis: Basis, windows: Windows, level: int, least_pivot: float
) -> tuple[int, float]:
    """Run the ratio test on an outer level, for a step too long for the innermost window.

    Returns the first row's slot in that level, or ``NO_ROW``, and the step.
    """
    side, rows = basis.side, windows.rows
    start, count = windows.start[level], windows.filled[level]
    residual, rate = windows.scratch, windows.scratch[STRIP + STRIDE :]
    slot, step = NO_ROW, _ENDLESS
    for first in range(0, count, STRIP):
        size = min(STRIP, count - first)
        _residuals(problem, basis.plane, windows, level, first, size, residual)
        _products(problem, windows, level, first, size, basis.move, rate)
        for at in range(0, size, LANES):
            # Whatever its side, a row matters only if the move could cover its residual sooner.
            distance, reach = load(residual, at), multiply(splat(step), load(rate, at))
            near = less(multiply(distance, distance), multiply(reach, reach))
            while near:
                i = at + lowest_bit(near)
                near &= near - 1
                sign = side[rows[start + first + i] if level else first + i]
                gap, closing = max(sign * residual[i], 0.0), sign * rate[i]
                if (gap < step * closing) & (closing > least_pivot):
                    slot, step = first + i, gap / closing
    return slot, max(step, 0.0)


@helper
def _fill_window(problem: Problem, basis: Basis, windows: Windows, level: int) -> None:
    """Fill a level with the nearest rows of the next level out.

    A level is one of the nested windows of rows that lie nearest the fitted plane.
    """
    parent, centre = level - 1, windows.centre[level]
    is_outer = level < len(windows.radius) - 1
    leads = is_outer and _room(basis, windows, level, basis.plane, 0.0) > 0
    while True:
        set_scaled(centre, -_LEAD * leads, centre)
        add_scaled(centre, 1 + _LEAD * leads, basis.plane)
        _residuals(
            problem, centre, windows, parent, _FIRST, windows.filled[parent], windows.scratch
        )
        room = max(_room(basis, windows, parent, centre, 0.0), 0.0)
        windows.radius[level], count = _choose_radius(windows, level, room)
        if not leads or _has_room(basis, windows, level):
            break
        # The rows lie closer together ahead, and so small a ball would leave the plane out.
        leads = False
    source = windows.columns if parent else problem.stored
    offset = windows.start[parent]
    picks, target, rows = windows.picks, windows.columns, windows.rows
    start = windows.start[level]
    for i in range(count):
        rows[start + i] = rows[offset + picks[i]] if parent else np.int32(picks[i])
    gather(source, offset, picks, count, target, start)
    windows.filled[level] = count


@helper
def _choose_radius(windows: Windows, level: int, room: float) -> tuple[float, int]:
    """Find a radius, at most ``room``, whose rows fill most of the level's capacity.

    Returns the radius and the number of rows within it. The residuals of the next level out must be
    in ``windows.scratch``, and the chosen rows' slots there are left in ``windows.picks``.
    """
    capacity, size = windows.capacity[level], windows.filled[level - 1]
    fits = 0.0  # the largest radius that is known to fit
    overflows = math.inf  # the smallest that is known to hold too many rows
    attempt = 0
    radius = room if size <= capacity else min(windows.radius[level] or 1.0, room)
    while True:
        count = _pick_within(windows.scratch, size, radius, windows.picks, capacity)
        if count > capacity:
            overflows = radius
        elif count >= _LEAST_FILL * capacity or radius in (room, fits):
            return radius, count
        else:
            fits = radius
        # Counts grow in proportion to the radius, except at ties, which call for bolder moves.
        bold = 1 / _BOLD_FACTOR if count > capacity else _BOLD_FACTOR
        radius = min(radius * (_AIMED_FILL * capacity / (count + 1) if attempt < 2 else bold), room)
        if fits * _CLOSE_RATIO > overflows or attempt > _ATTEMPTS:
            radius = fits
        elif not fits < radius < overflows:
            radius = math.sqrt(fits * overflows)
        attempt += 1


@helper
def _pick_within(residual: Array, size: int, radius: float, picks: Array, capacity: int) -> int:
    """Write to ``picks`` the slots of the residuals smaller than ``radius``, and return the count.

    Once the count passes ``capacity`` the search stops, and the full count is only estimated.
    """
    count, limit = 0, splat(radius * radius)
    for first in range(0, size, STRIDE):
        near = 0
        for at in range(0, STRIDE, LANES):
            values = load(residual, first + at)
            near |= less(multiply(values, values), limit) << at
        while near:
            picks[count] = first + lowest_bit(near)
            near &= near - 1
            count += 1
        if count > capacity:
            return max(count, count * size // (first + STRIDE))
    return count


@helper
def load_innermost(problem: Problem, basis: Basis, windows: Windows) -> bool:
    """Recompute the residuals of the rows nearest the plane, and find the basis among them.

    Returns False if a row lies on the wrong side of the plane.
    """
    inner = len(windows.radius) - 1
    start, count = windows.start[inner], windows.filled[inner]
    tolerance = SIDE_TOLERANCE * (1 + math.sqrt(dot(basis.plane, basis.plane)))
    tolerance += HISTORY_TOLERANCE * basis.scalars[LARGEST_PLANE]
    gap, sign, rows, side = windows.gap, windows.sign, windows.rows, basis.side
    _residuals(problem, basis.plane, windows, inner, _FIRST, count, gap)
    for i in range(count):
        prefetch(problem.row_data, 3 * rows[start + i])
        sign[i] = side[rows[start + i]]
        gap[i] *= sign[i]
        if gap[i] < -tolerance:
            return False
    store(sign, count, splat(0.0))
    for j in range(len(basis.members)):
        # The rows are stored in increasing order, so bisection finds the member.
        low, high = 0, count
        while high - low > 1:
            middle = (low + high) >> 1
            later = rows[start + middle] <= basis.members[j]
            low, high = (middle if later else low), (high if later else middle)
        windows.slot[j] = low if count and rows[start + low] == basis.members[j] else -1
    return True


@helper
def _residuals(
    problem: Problem, plane: Array, windows: Windows, level: int, first: int, count: int, out: Array
) -> None:
    """Write to ``out`` the perturbed residuals from ``plane`` of some of a level's rows.

    The rows are the ``count`` from slot ``first`` on. A ``STRIDE`` of infinities follows them, so
    that a search may run past the end.
    """
    set_scaled(windows.spare, -1.0, plane)
    windows.spare[len(problem.columns) - 1] = 1.0
    _products(problem, windows, level, first, count, windows.spare, out)
    for at in range(0, STRIDE, LANES):
        store(out, count + at, splat(math.inf))


@helper
def _products(
    problem: Problem,
    windows: Windows,
    level: int,
    first: int,
    count: int,
    vector: Array,
    out: Array,
) -> None:
    """Write to ``out`` the inner products of ``vector`` with some of a level's rows.

    The rows are the ``count`` from slot ``first`` on. The last entry of each is its outcome.
    """
    columns = windows.columns if level else problem.stored
    start = windows.start[level] + first
    loadings, products = problem.loadings, windows.products
    for k in range(len(loadings)):
        products[k] = dot(vector, loadings[k])
    if len(loadings):
        project(columns, start, count, products, len(columns) - 2, out)
        sizes, numbers = columns[-2, start:], columns[-1, start:]
        for i in range(count):
            out[i] += sizes[i] * products[np.uint32(numbers[i])]
    else:  # a move has no part in the outcome, whose column is then not read
        project(columns, start, count, vector, len(columns) - (vector[len(columns) - 1] == 0), out)
