"""Passes over the rows, shared among the job's threads."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from cce.core.arrays import Array, blocks
from cce.runtime.work import current_job, thread_map

R = TypeVar("R")

# In a pass of fewer blocks, the threads lose as much in waking as they gain.
MANY_BLOCKS = 20
# The blocks fall into at most so many runs, whatever the cores, which fixes the order of a sum.
_MOST_SUMS = 16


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
