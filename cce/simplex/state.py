"""The arrays that the kernel works on. n counts rows and q terms.

The kernel follows the dual of the quantile regression LP. Each row has a *dual value*: its weight
if it lies below the plane, zero if above, and in between if it is one of the q *members* of the
basis, which the plane fits exactly. The rows times their dual values must add up to the right-hand
side, which at level p is p times the weighted sum of all rows.

A vector of the q terms is filled up with zeros to the length w, a whole number of lanes.
"""

import math
from typing import NamedTuple

import numpy as np

from cce.core.arrays import Array
from cce.simplex.compiled.lanes import LANES
from cce.simplex.compiled.vectors import GROUP, aligned, in_lanes

ABOVE, BASIC, BELOW = 1, 0, -1

# Columns of Problem.row_data.
OUTCOME, WEIGHT, LENGTH = 0, 1, 2
# Entries of Basis.scalars.
POSITION, ROUNDING_ERROR, LARGEST_PLANE = 0, 1, 2
# Entries of Log.counts.
MOVES, VALUES, PROBES = 0, 1, 2
# Kinds of move.
NO_JUMP, JUMP, PROBE = 0, 1, 2
# How a call of the kernel ended. An UNFINISHED walk goes on at the next call.
DONE, UNFINISHED, UNBOUNDED, NOT_OPTIMAL, AT_REST = 0, 1, 2, 3, 4

# Residuals are searched this many at a time, and every array of them has that much room to spare.
STRIDE = 7 * LANES
# Rows that an outer ratio test handles at a time.
STRIP = 1024
# By profiling: the innermost window holds about this many rows times sqrt(q), or more where a
# pivot's own cost is high. Each window holds this many times as many as the next one in.
_INNER_ROWS, _WINDOW_GROWTH = 55, 5
# The log holds about this many numbers, or this many operations' worth of pivots if that is less.
_LOG_NUMBERS, _LOG_OPERATIONS = 2**16, 2**23


class Problem(NamedTuple):
    """The LP, read-only and shared by threads. Each row is scaled to unit length."""

    columns: Array  # (q + 1, padded(n)): the rows by column, then the perturbed outcome
    # The form that the ratio test reads. Without loadings it is `columns`. With them, a row has d
    # parts along the first d loadings, and then the size and the number of one further loading.
    stored: Array  # (d + 2, padded(n))
    loadings: Array  # (m, w)
    row_data: Array  # (n, 3): unperturbed outcome, weight, and length before scaling
    rhs_shift: Array  # (w,): added to the right-hand side, to choose among optimal vertices
    pivot_tolerance: float  # a row whose cosine with an edge is smaller is parallel to it


class Path(NamedTuple):
    """A straight path of right-hand sides, ``origin + position * direction``."""

    origin: Array  # (w,)
    direction: Array  # (w,)
    end: float  # the walk stops at this position
    limit: float  # and at any breakpoint that, without rhs_shift, lies here or beyond
    upward: bool  # whether the level rises with the position
    probes: Array  # (m, 2): increasing positions to probe at, and the span each stands for
    probe_below: float  # edges crossed at less than this share of the usual rate are probed
    measures: bool = False  # whether to find the size of each move, which a covariance needs
    rest: Array = np.empty(0)  # (w,) or empty: the walk stops AT_REST when it lands on this plane


class Basis(NamedTuple):
    """A vertex: q rows fitted exactly, and the side of every other row."""

    members: Array  # (q,) row numbers; -1 before the first vertex is reached
    rows: Array  # (q, w) their columns
    row_data: Array  # (q, 3)
    edges: Array  # (q, w): edges[j] moves the fit of member j by one, and of no other member
    plane: Array  # (w,) coefficients for the perturbed outcome
    value: Array  # (w,) coefficients for the outcome itself
    side: Array  # (n,) state, never read back from a rounded residual
    below: Array  # (2, w) weighted sum of the rows below the plane, and its rounding error
    dual: Array  # (w,) the vertex is optimal while each dual value lies in [0, weight]
    slope: Array  # (w,) change of the dual value per unit of position
    scalars: Array  # position, rounding error in `edges`, and the largest plane so far
    move: Array  # (w,) the direction being tested
    entering: Array  # (w,) columns of the row that the ratio test found
    work: Array  # (q + 1, 2w) scratch


class Windows(NamedTuple):
    """Nested sets of the rows nearest the plane. Level 0 is the whole problem.

    While the plane stays within ``radius[l]`` of ``centre[l]``, no row outside level l can change
    side, because rows have unit length.
    """

    columns: Array  # levels 1, 2, ... side by side, in the form of `Problem.stored`
    rows: Array  # (total,) row numbers
    start: Array  # (levels,)
    capacity: Array  # (levels,)
    filled: Array  # (levels,)
    radius: Array  # (levels,)
    centre: Array  # (levels, w)
    sign: Array  # innermost level: each row's side
    gap: Array  # its residual times its side
    rate: Array  # how fast the tested move closes that gap
    ratio: Array  # and the step at which it does
    slot: Array  # (q,) where each member sits in the innermost level, or -1
    scratch: Array  # (n,) or more
    picks: Array  # scratch for positions,
    spare: Array  # for a vector,
    products: Array  # and for its product with each loading


class Log(NamedTuple):
    """What a walk saw. Read upward, a move puts a row on a side and then may move the plane."""

    position: Array
    kind: Array
    row: Array
    side: Array
    size: Array  # norm of the move's share of the inverse Hessian
    values: Array  # (capacity, w) coefficients just above each JUMP
    probes: Array  # (capacity, w) direction of each PROBE
    counts: Array


def own_copy(basis: Basis) -> Basis:
    """A copy for another thread."""
    copies = [aligned(array.shape, array.dtype) for array in basis]
    for copy, array in zip(copies, basis, strict=True):
        copy[:] = array
    return Basis(*copies)


def vector(terms: Array) -> Array:
    """(w,) from (q,). There is room for a row's outcome after its terms."""
    return in_lanes(terms, terms.shape[-1] + 1)


def padded(rows: int) -> int:
    """Room for ``project`` to overrun, in an odd number of cache lines so that columns spread."""
    return ((rows + GROUP + 7) // 8 | 1) * 8


def new_basis(problem: Problem, plane: Array) -> Basis:
    """A plane that touches no row yet."""
    q, w = len(plane), len(vector(plane))
    above = (problem.columns[q] >= plane @ problem.columns[:q])[: len(problem.row_data)]
    basis = Basis(
        members=np.full(q, -1),
        rows=np.zeros((q, w)),
        row_data=np.zeros((q, 3)),
        edges=np.eye(q, w),
        plane=vector(plane),
        value=vector(plane),
        side=above.astype(np.int8) * np.int8(2) - np.int8(1),
        below=np.zeros((2, w)),
        dual=np.zeros(w),
        slope=np.zeros(w),
        scalars=np.zeros(3),
        move=np.zeros(w),
        entering=np.zeros(w),
        work=np.zeros((q + 1, 2 * w)),
    )
    return own_copy(basis)


def new_windows(problem: Problem) -> Windows:
    """Empty windows, which the first ratio test fills."""
    n, q, w = len(problem.row_data), len(problem.columns) - 1, len(problem.rhs_shift)
    wanted = min(max(_INNER_ROWS * q**0.5, 12 * q, q * q / 10), n)
    inner = GROUP * math.ceil(wanted / GROUP)
    sizes = [inner]
    while sizes[0] * _WINDOW_GROWTH * 2 < n:
        sizes.insert(0, sizes[0] * _WINDOW_GROWTH)
    levels = len(sizes) + 1
    return Windows(
        columns=aligned((len(problem.stored), padded(sum(sizes)))),
        rows=aligned(sum(sizes), np.int32),
        start=np.cumsum([0, 0, *sizes[:-1]]),
        capacity=np.array([n, *sizes]),
        filled=np.array([n] + [0] * len(sizes)),
        radius=np.array([np.inf] + [0.0] * len(sizes)),
        centre=aligned((levels, w)),
        sign=aligned(inner + STRIDE),
        gap=aligned(inner + STRIDE),
        rate=aligned(inner + STRIDE),
        ratio=aligned(inner + STRIDE),
        slot=np.full(q, -1),
        scratch=aligned(max(n, 2 * STRIP) + 3 * STRIDE),
        picks=aligned(sizes[0] + STRIDE, np.uint32),
        spare=aligned(w),
        products=aligned(len(problem.loadings)),
    )


def new_log(q: int) -> Log:
    """A log small enough that the kernel returns, and Ctrl-C is seen, many times a second."""
    capacity = max(min(_LOG_NUMBERS // q, _LOG_OPERATIONS // q**2), 16) + 2 * q
    w = len(vector(np.zeros(q)))
    return Log(
        position=np.empty(capacity),
        kind=np.empty(capacity, np.int8),
        row=np.empty(capacity, np.int32),
        side=np.empty(capacity, np.int8),
        size=np.empty(capacity),
        values=np.empty((capacity, w)),
        probes=np.empty((capacity, w)),
        counts=np.zeros(3, np.int64),
    )
