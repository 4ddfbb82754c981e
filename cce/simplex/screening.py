"""The ratio test, and the nested windows that make its cost nearly independent of n."""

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

NO_ROW, WRONG_SIDE = -1, -2

# A window is rebuilt once the plane has used up all but this share of its radius.
_LEAST_ROOM = 0.2
# The plane drifts on, so an outer window is centred ahead of it, by this share of its last move.
_LEAD = 0.5
# A window's radius is sought so as to fill this share of it, and accepted from the second share.
_AIMED_FILL, _LEAST_FILL = 0.85, 0.6
# Among ties the search moves by this factor, and ends within this ratio or after so many attempts.
_BOLD_FACTOR, _CLOSE_RATIO, _ATTEMPTS = 64.0, 1.5, 24
# Longer than any real step, and still finite when it multiplies a rate and is squared.
_ENDLESS = 1e150
_ALL_LANES = 2**LANES - 1
# Not a literal, for which numba would compile a helper once more.
_FIRST: Any = np.int64(0)


@helper
def ratio_test(problem: Problem, basis: Basis, windows: Windows) -> tuple[int, int, float]:
    """Find the first row that the plane meets along ``basis.move``.

    Returns the row, its slot in the innermost window (-1 if it lay outside) and the step. The
    row's columns are left in ``basis.entering``.
    """
    inner = len(windows.radius) - 1
    least_pivot = problem.pivot_tolerance * math.sqrt(dot(basis.move, basis.move))
    level, centred = inner, False
    while level >= 0:
        if level == inner:
            found, step = _test_innermost(problem, basis, windows, least_pivot)
        else:
            found, step = _test_outer(problem, basis, windows, level, least_pivot)
        if found >= 0 and _room(basis, windows, level, basis.plane, step) > 0:
            columns, index = windows.columns, windows.start[level] + found
            row = windows.rows[index] if level else index
            if level == 0 or len(problem.loadings):
                columns, index = problem.columns, row
            for k in range(len(columns)):
                basis.entering[k] = columns[k, index]
            return row, found if level == inner else -1, step
        if centred:
            level -= 1
            continue
        # Rebuild the innermost window, and each outer one with too little room.
        while level > 1 and not _has_room(basis, windows, level - 1):
            level -= 1
        for stale in range(level, inner + 1):
            _fill(problem, basis, windows, stale)
        if not load_innermost(problem, basis, windows):
            return WRONG_SIDE, -1, 0.0
        level, centred = inner, True
    return NO_ROW, -1, 0.0


@helper
def _room(basis: Basis, windows: Windows, level: int, plane: Array, step: float) -> float:
    """How far inside a level's ball a plane would be after a step along ``basis.move``."""
    offset = windows.spare
    set_scaled(offset, -1.0, windows.centre[level])
    add_scaled(offset, 1.0, plane)
    add_scaled(offset, step, basis.move)
    return windows.radius[level] - math.sqrt(dot(offset, offset))


@helper
def _has_room(basis: Basis, windows: Windows, level: int) -> bool:
    return _room(basis, windows, level, basis.plane, 0.0) > _LEAST_ROOM * windows.radius[level]


@helper
def _test_innermost(
    problem: Problem, basis: Basis, windows: Windows, least_pivot: float
) -> tuple[int, float]:
    """The least gap / rate among the gaps that close. Leaves the rates for the exchange.

    It has no branch that depends on the data, since no processor could predict one.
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
    step, found = least(shortest), 0
    if step == _ENDLESS:
        return NO_ROW, step
    for at in range(0, count, LANES):
        is_first = less(splat(step), load(ratio, at)) ^ _ALL_LANES
        found = max(found, (is_first != 0) * (at + lowest_bit(is_first | 1 << LANES)))
    return found, max(step, 0.0)


@helper
def _test_outer(
    problem: Problem, basis: Basis, windows: Windows, level: int, least_pivot: float
) -> tuple[int, float]:
    """The ratio test over an outer level, for a step too long for the innermost."""
    side, rows = basis.side, windows.rows
    start, count = windows.start[level], windows.filled[level]
    residual, rate = windows.scratch, windows.scratch[STRIP + STRIDE :]
    found, step = NO_ROW, _ENDLESS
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
                    found, step = first + i, gap / closing
    return found, max(step, 0.0)


@helper
def _fill(problem: Problem, basis: Basis, windows: Windows, level: int) -> None:
    """Fill a level with the nearest rows of the next level out."""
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
        windows.radius[level], count = _nearest(windows, level, room)
        if not leads or _has_room(basis, windows, level):
            break
        leads = False  # the rows lie closer there, and the ball would leave the plane out
    source, offset = windows.columns if parent else problem.stored, windows.start[parent]
    picks, target, rows = windows.picks, windows.columns, windows.rows
    start = windows.start[level]
    for i in range(count):
        rows[start + i] = rows[offset + picks[i]] if parent else np.int32(picks[i])
    gather(source, offset, picks, count, target, start)
    windows.filled[level] = count


@helper
def _nearest(windows: Windows, level: int, room: float) -> tuple[float, int]:
    """Pick the rows within a radius, at most ``room``, that fills most of the level's capacity."""
    capacity, size = windows.capacity[level], windows.filled[level - 1]
    fits, overflows, attempt = 0.0, math.inf, 0
    radius = room if size <= capacity else min(windows.radius[level] or 1.0, room)
    while True:
        count = _pick(windows.scratch, size, radius, windows.picks, capacity)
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
def _pick(residual: Array, size: int, radius: float, picks: Array, capacity: int) -> int:
    """List the residuals smaller than ``radius``. Past ``capacity``, only estimate their number."""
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
    """Take the innermost window's sides and gaps afresh. False if a side is wrong."""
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
        low, high = 0, count  # rows are stored in increasing order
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
    """Perturbed residuals of some of a level's rows, then a STRIDE of infinities."""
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
    """Of a vector with some of a level's rows, whose last entry is the outcome."""
    columns, start = windows.columns if level else problem.stored, windows.start[level] + first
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
