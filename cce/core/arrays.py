"""Array types, tolerances, and passes over the rows in blocks that threads share."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from cce.runtime.work import current_job, thread_map

Array = NDArray[Any]
# Some of a sample's rows: a block, or their places.
Rows = Array | slice

# Relative differences below these are rounding error: after a few operations, after a long
# computation, and in a number that the user's own code produced.
ROUNDING, LONG_ROUNDING, USERS_ROUNDING = 1e-12, 1e-9, 1e-6
# Up to here, a double shows every digit of a whole number.
LARGEST_WHOLE = 1e15
# The exponential of a larger number means nothing in any study, and its powers overflow.
FARTHEST_LOG = 100.0
# A divisor that stands in for zero.
TINY = 1e-300

# Numbers in a block: 512 KB of doubles, which stays in a core's own cache.
_BLOCK = 2**16
R = TypeVar("R")
# In a pass of fewer blocks, the threads lose as much in waking as they gain.
MANY_BLOCKS = 20
# The blocks fall into at most so many runs, whatever the cores, which fixes the order of a sum.
_MOST_SUMS = 16


def blocks(start: int, stop: int, width: int, least: int = 256) -> Iterator[slice]:
    """Split rows ``start:stop`` of a ``width``-column array, so that temporaries stay small."""
    rows = max(_BLOCK // max(width, 1), least)
    for first in range(start, stop, rows):
        yield slice(first, min(first + rows, stop))


def median(values: Array) -> float:
    """The median of finite numbers, several times faster than numpy's."""
    half = len(values) // 2
    parted = np.partition(values, half)
    return float(parted[half] if len(values) % 2 else parted[:half].max() / 2 + parted[half] / 2)


def mid_ranks(values: Array, weights: Array) -> Array:
    """Each value's share of the weight below it, with half of that of its ties."""
    place = np.unique(values, return_inverse=True)[1]
    mass = np.bincount(place, weights) / weights.sum()
    return (mass.cumsum() - mass / 2)[place]


def distinct_rows(X: Array) -> tuple[Array, Array]:
    """The distinct rows of X, and each row's place among them."""
    distinct, places = np.unique(X, axis=0, return_inverse=True)
    return distinct, places.ravel()


def over_rows(
    function: Callable[[slice], R], rows: int, width: int, alone: bool = False
) -> list[R]:
    """Its result for each block of so many rows, with ``width`` numbers in each."""

    def run(block: slice) -> R:
        current_job().advance()
        return function(block)

    parts = list(blocks(0, rows, width))
    return thread_map(run, parts, light=alone or len(parts) < MANY_BLOCKS)


def sum_over_rows(function: Callable[[slice], Array], rows: int, width: int) -> Array:
    """The sum of those results. However many the blocks, only a few sums are held."""
    parts = list(blocks(0, rows, width))
    length = len(parts) // _MOST_SUMS + 1

    def run(first: int) -> Array:
        total = np.zeros(1)
        for block in parts[first : first + length]:
            current_job().advance()
            total = total + function(block)
        return total

    sums = thread_map(run, range(0, len(parts), length), light=len(parts) < MANY_BLOCKS)
    return sum(sums, np.zeros(1))


def is_positive_definite(matrix: Array) -> bool:
    """Or nearly so: its correlations have no eigenvalue below zero by more than rounding."""
    scale = np.sqrt(np.abs(np.diag(matrix))) + TINY**0.5
    return bool(
        np.linalg.eigvalsh(matrix / np.outer(scale, scale)).min(initial=0.0) > -LONG_ROUNDING
    )
