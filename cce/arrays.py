"""Array types and helpers shared by every stage."""

from collections.abc import Iterator
from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]

# Numbers in a block: 512 KB of doubles, which stays in a core's own cache.
_BLOCK = 2**16


def blocks(start: int, stop: int, width: int) -> Iterator[slice]:
    """Split rows ``start:stop`` of a ``width``-column array, so that temporaries stay small."""
    rows = max(_BLOCK // max(width, 1), 256)
    for first in range(start, stop, rows):
        yield slice(first, min(first + rows, stop))
