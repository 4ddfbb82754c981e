"""The arrays that the solver's compiled kernel works on, and the terms that describe them.

The kernel follows the dual of the quantile regression linear program (LP), which has n rows and q
terms. A *vertex* is a plane that fits q rows exactly, the *members* of its basis. Each row has a
*dual value*: its weight if it lies below the plane, zero if above, and in between if it is a
member. The rows times their dual values must add up to the right-hand side, which at level p is p
times the weighted sum of all rows.

An *edge* is a direction in which the plane leaves one member and still fits the others. In a
*pivot* the plane moves along an edge until it meets another row, which becomes a member.

A vector of the q terms is filled up with zeros to the length w. That is a whole multiple of
``LANES``, the number of doubles that one vector operation handles.
"""

import math
from typing import NamedTuple

import numpy as np

from cce.core.arrays import Array
from cce.simplex.compiled.lanes import LANES
from cce.simplex.compiled.vectors import GROUP, aligned, in_lanes

# These are the sides of the plane that a row can be on. A member is BASIC.
ABOVE, BASIC, BELOW = 1, 0, -1

# Columns of Problem.row_data.
OUTCOME, WEIGHT, LENGTH = 0, 1, 2
# Entries of Basis.scalars.
POSITION, ROUNDING_ERROR, LARGEST_PLANE = 0, 1, 2
# Entries of Log.counts.
MOVES, VALUES, PROBES = 0, 1, 2

# The log records three kinds of move.
NO_JUMP = 0  # a pivot among tied rows, which leaves the coefficients as they were
JUMP = 1  # a pivot that changes the coefficients
PROBE = 2  # a jump that is measured for the covariance, but not taken

# A call of the kernel returns one of these statuses.
DONE = 0  # the path has ended
UNFINISHED = 1  # the walk goes on at the next call
UNBOUNDED = 2  # an edge met no row
NOT_OPTIMAL = 3  # a check of the vertex failed
AT_REST = 4  # the walk has landed on the plane `Path.rest`

# Residuals are searched this many at a time, and every array of them has that much room to spare.
STRIDE = 7 * LANES
# The ratio test on an outer window handles this many rows at a time.
STRIP = 1024
# The innermost window holds about this many rows times sqrt(q), or more where a pivot's own cost is
# high. This number and the next were chosen by profiling.
_INNER_ROWS = 55
# Each window holds this many times as many rows as the next one in.
_WINDOW_GROWTH = 5
# The log holds about this many coefficients, at q for each pivot.
_LOG_NUMBERS = 2**16
# It holds fewer pivots if they would take more than this many operations, at q^2 for each.
_LOG_OPERATIONS = 2**23


class Problem(NamedTuple):
    """The LP, read-only and shared by threads. Each row is scaled to unit length."""

    columns: Array  # (q + 1, padded(n)): the rows by column, then the perturbed outcome
    # `stored` is the form that the ratio test reads. Without loadings it is `columns`. With them, a
    # row has d parts along the first d loadings, and then the size and the number of one further
    # loading. `short_form` in problem.py makes both arrays.
    stored: Array  # (d + 2, padded(n))
    loadings: Array  # (m, w): vectors from which the rows are made up; m may be 0
    row_data: Array  # (n, 3): unperturbed outcome, weight, and length before scaling
    rhs_shift: Array  # (w,): added to the right-hand side, to choose among optimal vertices
    pivot_tolerance: float  # a row whose cosine with an edge is smaller is parallel to it


class Path(NamedTuple):
    """A straight path of right-hand sides, ``origin + position * direction``."""

    origin: Array  # (w,)
    direction: Array  # (w,)
    end: float  # the walk stops at this position
    limit: float  # it also stops at a breakpoint that, without rhs_shift, lies here or beyond
    upward: bool  # whether the level rises with the position
    probes: Array  # (m, 2): increasing positions to probe at, and the span each stands for
    probe_below: float  # edges crossed at less than this share of the usual rate are probed
    measures: bool = False  # whether to find the size of each move, which a covariance needs
    rest: Array = np.empty(0)  # (w,) or empty: the walk stops AT_REST when it lands on this plane


class Basis(NamedTuple):
    """A vertex: q rows fitted exactly, and the side of every other row."""

    members: Array  # (q,) row numbers; -1 before the first vertex is reached
    rows: Array  # (q, w) their columns
    row_data: Array  # (q, 3) their rows of `Problem.row_data`
    edges: Array  # (q, w): edges[j] moves the fit of member j by one, and of no other member
    plane: Array  # (w,) coefficients for the perturbed outcome
    value: Array  # (w,) coefficients for the outcome itself
    side: Array  # (n,) ABOVE, BASIC or BELOW; kept as state, never read from a rounded residual
    below: Array  # (2, w) weighted sum of the rows below the plane, and its rounding error
    dual: Array  # (w,) the vertex is optimal while each dual value lies in [0, weight]
    slope: Array  # (w,) change of the dual value per unit of position
    scalars: Array  # position, rounding error in `edges`, and the largest plane so far
    move: Array  # (w,) the direction being tested
    entering: Array  # (w,) columns of the row that the ratio test found
    work: Array  # (q + 1, 2w) scratch


class Windows(NamedTuple):
    """Nested sets of the rows nearest the plane, which spare the ratio test most of the rows.

    A *level* here is the depth of a window, and level 0 is the whole problem. While the plane stays
    within ``radius[l]`` of ``centre[l]``, no row outside level l can change side, because rows have
    unit length.
    """

    columns: Array  # levels 1, 2, ... side by side, in the form of `Problem.stored`
    rows: Array  # (total,) row numbers
    start: Array  # (levels,) where each level begins in `columns` and `rows`
    capacity: Array  # (levels,) how many rows each can hold
    filled: Array  # (levels,) how many rows each holds now
    radius: Array  # (levels,)
    centre: Array  # (levels, w)
    # The next four arrays have an entry for each row of the innermost level.
    sign: Array  # the row's side
    gap: Array  # the row's residual times its side
    rate: Array  # how fast the tested move closes the gap
    ratio: Array  # the step at which the gap is closed
    slot: Array  # (q,) where each member sits in the innermost level, or -1
    scratch: Array  # (n,) or more: scratch for residuals and rates
    picks: Array  # scratch for the slots of the rows that are chosen for a window
    spare: Array  # (w,) scratch for a vector
    products: Array  # (m,) scratch for a vector's product with each loading


class Log(NamedTuple):
    """The moves that one call of the kernel has made.

    Read in order of rising level, a move puts a row on a side and then may move the plane. The
    first five arrays have an entry for each move.
    """

    position: Array  # on the path
    kind: Array  # NO_JUMP, JUMP or PROBE
    row: Array
    side: Array
    size: Array  # norm of the move's share of the inverse Hessian
    values: Array  # (capacity, w) coefficients just above each JUMP
    probes: Array  # (capacity, w) direction of each PROBE
    counts: Array  # (3,) how many moves, values and probes have been logged


def own_copy(basis: Basis) -> Basis:
    """Return a copy of the basis that shares no cache line, for another thread to work on."""
    copies = [aligned(array.shape, array.dtype) for array in basis]
    for copy, array in zip(copies, basis, strict=True):
        copy[:] = array
    return Basis(*copies)


def vector(terms: Array) -> Array:
    """Return a copy of (q,) terms that is filled up with zeros to (w,).

    There is always room for a row's outcome after its terms.
    """
    return in_lanes(terms, terms.shape[-1] + 1)


def padded(rows: int) -> int:
    """Return the length at which to store a column of this many rows.

    The length leaves room for ``project`` to overrun. It is an odd number of cache lines, so that
    the columns spread over the cache.
    """
    return ((rows + GROUP + 7) // 8 | 1) * 8


def new_basis(problem: Problem, plane: Array) -> Basis:
    """Return a basis for a plane that touches no row yet, and so has no members."""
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
    """Allocate nested buffers for the rows nearest the plane, which the first ratio test fills."""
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
    """Return an empty log for a problem with q terms.

    The kernel returns when its log is full. The log is small enough for that to happen, and for
    Ctrl-C to be seen, many times a second.
    """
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
