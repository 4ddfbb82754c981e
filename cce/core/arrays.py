"""Array types, tolerances, and passes over the rows in blocks that threads share.

A computation on all n rows at once would make temporary arrays as large as the data. So the rows
are split into *blocks*, each small enough to stay in a core's cache.
"""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from cce.runtime.work import current_job, thread_map

Array = NDArray[Any]
# A choice of a sample's rows is either a block (a slice) or an array of their positions.
Rows = Array | slice

# After a few operations, a relative difference below this is rounding error.
ROUNDING = 1e-12
# After a long computation, a relative difference below this is rounding error.
LONG_ROUNDING = 1e-9
# In a number that the user's own code produced, a relative difference below this is rounding error.
USERS_ROUNDING = 1e-6
# Up to here, a double shows every digit of a whole number.
LARGEST_WHOLE = 1e15
# The exponential of a larger number means nothing in any study, and its powers overflow.
FARTHEST_LOG = 100.0
# This stands in for zero as a divisor.
TINY = 1e-300

# A block holds this many numbers. That is 512 KB of doubles, which stays in a core's own cache.
_BLOCK = 2**16
R = TypeVar("R")
# In a pass of fewer blocks than this, the threads lose as much in waking as they gain.
MANY_BLOCKS = 20
# A sum over blocks is split into at most this many partial sums. Their number does not depend on
# the number of cores, so the order of the additions, and hence the rounding, is always the same.
_MOST_SUMS = 16


def blocks(start: int, stop: int, width: int, least: int = 256) -> Iterator[slice]:
    """Split rows ``start:stop`` of a ``width``-column array, so that temporaries stay small.

    Every block but the last has at least ``least`` rows.
    """
    rows = max(_BLOCK // max(width, 1), least)
    for first in range(start, stop, rows):
        yield slice(first, min(first + rows, stop))


def median(values: Array) -> float:
    """Return the median of finite numbers, several times faster than numpy does."""
    half = len(values) // 2
    parted = np.partition(values, half)
    return float(parted[half] if len(values) % 2 else parted[:half].max() / 2 + parted[half] / 2)


def mid_ranks(values: Array, weights: Array) -> Array:
    """Return each value's mid-rank: the share of the weight below it, plus half that at it."""
    place = np.unique(values, return_inverse=True)[1]
    mass = np.bincount(place, weights) / weights.sum()
    return (mass.cumsum() - mass / 2)[place]


def distinct_rows(X: Array) -> tuple[Array, Array]:
    """Return the distinct rows of X, and the position of each row of X among them."""
    distinct, places = np.unique(X, axis=0, return_inverse=True)
    return distinct, places.ravel()


def over_rows(
    function: Callable[[slice], R], rows: int, width: int, alone: bool = False
) -> list[R]:
    """Call ``function`` on each block of rows, and return its results in order.

    There are ``rows`` rows, with ``width`` numbers in each. Threads share the blocks, unless there
    are few of them or ``alone`` is True.
    """

    def run(block: slice) -> R:
        current_job().advance()
        return function(block)

    row_blocks = list(blocks(0, rows, width))
    return thread_map(run, row_blocks, light=alone or len(row_blocks) < MANY_BLOCKS)


def sum_over_rows(function: Callable[[slice], Array], rows: int, width: int) -> Array:
    """Call ``function`` on each block of rows, and return the sum of its results.

    The arguments are as for ``over_rows``. However many blocks there are, only a few partial sums
    are held in memory.
    """
    row_blocks = list(blocks(0, rows, width))
    blocks_per_sum = len(row_blocks) // _MOST_SUMS + 1

    def run(first: int) -> Array:
        total = np.zeros(1)
        for block in row_blocks[first : first + blocks_per_sum]:
            current_job().advance()
            total = total + function(block)
        return total

    sums = thread_map(
        run, range(0, len(row_blocks), blocks_per_sum), light=len(row_blocks) < MANY_BLOCKS
    )
    return sum(sums, np.zeros(1))


def is_positive_semidefinite(matrix: Array) -> bool:
    """Return whether a symmetric matrix is positive semi-definite, but for rounding error.

    The matrix is scaled to correlations first, so that the tolerance does not depend on units.
    """
    scale = np.sqrt(np.abs(np.diag(matrix))) + TINY**0.5
    return bool(
        np.linalg.eigvalsh(matrix / np.outer(scale, scale)).min(initial=0.0) > -LONG_ROUNDING
    )
