"""The ratio test, and the nested windows that make its cost nearly independent of n."""

import math

import numpy as np

from cce.arrays import Array
from cce.backends.simplex.state import BASIC, PEAK, Basis, Problem, Windows
from cce.runtime.jit import helper, kernel
from cce.runtime.lanes import less, load, lowest_bit, multiply, multiply_add, splat, store
from cce.runtime.vectors import GROUP, dot, project, set_scaled

NO_ROW, WRONG_SIDE = -1, -2

# Rows that an outer ratio test handles at a time.
_STRIP = 1024
# A window is rebuilt once the plane has used up all but this share of its radius.
_LEAST_ROOM = 0.2


@helper
def ratio_test(problem: Problem, basis: Basis, windows: Windows) -> tuple[int, int, float]:
    """Find the first row that the plane meets along ``basis.move``.

    Returns the row, its slot in the innermost window (-1 if it lay outside) and the step. The
    row's columns are left in ``basis.entering``.
    """
    inner = len(windows.radius) - 1
    floor = problem.pivot_floor * math.sqrt(dot(basis.move, basis.move))
    level, centred = inner, False
    while level >= 0:
        if level == inner:
            found, step = _test_innermost(basis, windows, floor)
        else:
            found, step = _test_outer(problem, basis, windows, level, floor)
        if found >= 0 and _room(basis, windows, level, step) > 0:
            columns, entering = windows.columns if level else problem.columns, basis.entering
            index = windows.start[level] + found
            for k in range(len(entering)):
                entering[k] = columns[k, index]
            return windows.rows[index] if level else index, found if level == inner else -1, step
        if centred:
            level -= 1
            continue
        # Centre the innermost window on the plane, and each outer one with too little room.
        while level > 1 and (
            _room(basis, windows, level - 1, 0.0) <= _LEAST_ROOM * windows.radius[level - 1]
        ):
            level -= 1
        for stale in range(level, inner + 1):
            if not _fill(problem, basis, windows, stale):
                return WRONG_SIDE, -1, 0.0
        if not _load_innermost(basis, windows):
            return WRONG_SIDE, -1, 0.0
        level, centred = inner, True
    return NO_ROW, -1, 0.0


@helper
def _room(basis: Basis, windows: Windows, level: int, step: float) -> float:
    """How far inside a level's ball the plane would be after the step."""
    plane, move, centre, square = basis.plane, basis.move, windows.centre[level], 0.0
    for k in range(len(plane)):
        offset = plane[k] + step * move[k] - centre[k]
        square += offset * offset
    return windows.radius[level] - math.sqrt(square)


@helper
def _test_innermost(basis: Basis, windows: Windows, floor: float) -> tuple[int, float]:
    """The least gap / rate among the gaps that close. Leaves the rates for the exchange."""
    inner = len(windows.radius) - 1
    gap, rate, sign, count = windows.gap, windows.rate, windows.sign, windows.count[inner]
    project(windows.columns, windows.start[inner], count, basis.move, rate)
    # A longer step would leave the ball, whichever row ended it.
    found, step = (
        NO_ROW,
        min(2 * windows.radius[inner] / math.sqrt(dot(basis.move, basis.move)), 1e300),
    )
    for first in range(0, count, GROUP):
        sooner = 0
        for at in range(0, GROUP, 4):
            closing = multiply(load(rate, first + at), load(sign, first + at))
            store(rate, first + at, closing)
            bits = less(load(gap, first + at), multiply(splat(step), closing))
            sooner |= (bits & less(splat(floor), closing)) << at
        while sooner:
            i = first + lowest_bit(sooner)
            sooner &= sooner - 1
            ratio = gap[i] / rate[i]
            found, step = (i if ratio < step else found), min(ratio, step)
    return found, max(step, 0.0)


@helper
def _test_outer(
    problem: Problem, basis: Basis, windows: Windows, level: int, floor: float
) -> tuple[int, float]:
    """The ratio test over an outer level, for a step too long for the innermost."""
    columns, side, rows = windows.columns if level else problem.columns, basis.side, windows.rows
    start, count = windows.start[level], windows.count[level]
    residual, rate = windows.scratch, windows.scratch[_STRIP + GROUP :]
    found, step = NO_ROW, 1e300
    for first in range(0, count, _STRIP):
        size = min(_STRIP, count - first)
        _residuals(columns, start + first, size, basis.plane, residual)
        project(columns, start + first, size, basis.move, rate)
        for i in range(size):
            sign = side[rows[start + first + i] if level else first + i]
            gap, closing = sign * residual[i], sign * rate[i]
            if (gap < step * closing) & (closing > floor):
                found, step = first + i, gap / closing
    return found, max(step, 0.0)


@helper
def _fill(problem: Problem, basis: Basis, windows: Windows, level: int) -> bool:
    """Fill a level with the nearest rows of the next level out. False if a side is wrong."""
    parent = level - 1
    source, offset = windows.columns if parent else problem.columns, windows.start[parent]
    residual, size = windows.scratch, windows.count[parent]
    _residuals(source, offset, size, basis.plane, residual)
    if parent == 0 and not sides_hold(basis.side, residual, basis.plane, basis.gauges):
        return False
    room = _room(basis, windows, parent, 0.0)
    radius, count = _nearest(windows, level, room)
    picks, target, rows = windows.picks, windows.columns, windows.rows
    start = np.uint64(windows.start[level])  # unsigned indices need no test for wrap-around
    for i in range(np.uint64(count)):
        pick = np.uint64(offset + picks[i])
        rows[start + i] = rows[pick] if parent else np.int32(pick)
        for k in range(target.shape[0]):
            target[k, start + i] = source[k, pick]
    windows.count[level], windows.radius[level] = count, radius
    set_scaled(windows.centre[level], 1.0, basis.plane)
    return True


@helper
def _nearest(windows: Windows, level: int, room: float) -> tuple[float, int]:
    """Pick the rows within a radius, at most ``room``, that fills most of the level's capacity."""
    capacity, size = windows.capacity[level], windows.count[level - 1]
    fits, overflows, attempt = 0.0, math.inf, 0
    radius = room if size <= capacity else min(windows.radius[level] or 1.0, room)
    while True:
        count = _pick(windows.scratch, size, radius, windows.picks)
        if count > capacity:
            overflows = radius
        elif count >= 0.6 * capacity or radius in (room, fits):
            return radius, count
        else:
            fits = radius
        # Counts grow in proportion to the radius, except at ties, which call for bolder moves.
        bold = 1 / 64 if count > capacity else 64.0
        radius = min(radius * (0.85 * capacity / (count + 1) if attempt < 2 else bold), room)
        if fits * 1.5 > overflows or attempt > 24:
            radius = fits
        elif not fits < radius < overflows:
            radius = math.sqrt(fits * overflows)
        attempt += 1


@helper
def _pick(residual: Array, size: int, radius: float, picks: Array) -> int:
    """Count the residuals smaller than ``radius``, and list as many as ``picks`` has room for."""
    count, last, limit = 0, len(picks) - 1, splat(radius * radius)
    for first in range(0, size, 60):
        near, at = 0, 0
        while at < min(60, size - first):
            values = load(residual, first + at)
            near |= less(multiply(values, values), limit) << at
            at += 4
        while near:
            picks[min(count, last)] = first + lowest_bit(near)
            near &= near - 1
            count += 1
    return count


@helper
def _load_innermost(basis: Basis, windows: Windows) -> bool:
    """Take the innermost window's sides and gaps afresh. False if a side is wrong."""
    inner = len(windows.radius) - 1
    start, count = windows.start[inner], windows.count[inner]
    tolerance = _side_tolerance(basis.plane, basis.gauges)
    gap, sign, rows, side = windows.gap, windows.sign, windows.rows, basis.side
    _residuals(windows.columns, start, count, basis.plane, gap)
    for i in range(count):
        sign[i] = side[rows[start + i]]
        gap[i] *= sign[i]
        if gap[i] < -tolerance:
            return False
    for j in range(len(basis.members)):
        low, high = 0, count  # rows are stored in increasing order
        while high - low > 1:
            middle = (low + high) >> 1
            later = rows[start + middle] <= basis.members[j]
            low, high = (middle if later else low), (high if later else middle)
        windows.slot[j] = low if count and rows[start + low] == basis.members[j] else -1
    return True


@helper
def _residuals(columns: Array, start: int, count: int, plane: Array, out: Array) -> None:
    """Perturbed residuals of ``count`` stored rows, then a GROUP of infinities."""
    project(columns, start, count, plane, out)
    outcome, first = len(plane) * columns.shape[1] + start, 0
    while first < count:
        store(
            out, first, multiply_add(splat(-1.0), load(out, first), load(columns, outcome + first))
        )
        first += 4
    for at in range(0, GROUP, 4):
        store(out, count + at, splat(math.inf))


@kernel
def sides_hold(side: Array, residual: Array, plane: Array, gauges: Array) -> bool:
    """Half of the optimality conditions: every row is on the side recorded for it."""
    tolerance = _side_tolerance(plane, gauges)
    for i in range(len(side)):  # noqa: SIM110 (numba has no generators)
        if not side[i] * residual[i] >= -tolerance:
            return False
    return True


@helper
def _side_tolerance(plane: Array, gauges: Array) -> float:
    return 1e-10 * (1 + math.sqrt(dot(plane, plane))) + 1e-14 * gauges[PEAK]
