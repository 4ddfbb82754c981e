"""Array types and helpers shared by every stage."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

# Relative differences below these are rounding error: after a few operations, after a long
# computation, and in a number that the user's own code produced.
ROUNDING, LONG_ROUNDING, USERS_ROUNDING = 1e-12, 1e-9, 1e-6
# Up to here, a double shows every digit of a whole number.
LARGEST_WHOLE = 1e15
# A divisor that stands in for zero.
TINY = 1e-300

# Numbers in a block: 512 KB of doubles, which stays in a core's own cache.
_BLOCK = 2**16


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


def distinct_rows(X: Array) -> tuple[Array, Array]:
    """The distinct rows of X, and each row's place among them."""
    distinct, places = np.unique(X, axis=0, return_inverse=True)
    return distinct, places.ravel()
