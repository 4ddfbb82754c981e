"""Grids of fractions: how the user's ``grid=`` is checked, and how fractions are labelled.

A *grid* is K + 1 increasing proportions, called *edges*. They bound K *fractions* of the outcome's
distribution. For example, the grid (0, 0.9, 1) has the fractions 0-90% and 90-100%.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from cce.core.arrays import LARGEST_WHOLE, LONG_ROUNDING, ROUNDING, Array
from cce.core.options import MAX_FRACTIONS, choice, is_whole, whole_number

# An edge within rounding error of a number with this many decimals is taken to be that number.
_TYPED_DECIMALS = 6
# This is the rounding error allowed in an edge that arrives as float32.
_SINGLE_PRECISION = 2e-7

Grid = tuple[float, ...]
GridLike = str | int | Sequence[float] | Array


class ChosenGrid(tuple[float, ...]):
    """A grid that was chosen from the data, marked so that tables can say so."""


def _equal_fractions(fractions: int) -> Grid:
    return tuple(k / fractions for k in range(fractions + 1))


deciles, quintiles, quartiles = _equal_fractions(10), _equal_fractions(5), _equal_fractions(4)
_NAMED = {"deciles": deciles, "quintiles": quintiles, "quartiles": quartiles}


def as_grid(grid: GridLike) -> Grid:
    """Check a name, a number of fractions or a list of proportions, and return its edges."""
    if isinstance(grid, ChosenGrid):
        return grid
    if isinstance(grid, str):
        return _NAMED[choice("grid", grid, _NAMED)]
    if is_whole(grid):
        return _equal_fractions(_within_limit(whole_number("grid", grid, 1)))
    try:
        given = np.asarray(grid)
        edges = given.astype(float)
    except (TypeError, ValueError):
        edges = np.empty(0)
    if edges.ndim != 1 or len(edges) < 2:
        raise ValueError(
            "grid must be a name such as 'deciles', a whole number of fractions, or at least two "
            f"increasing proportions such as [0, 0.9, 1]; got {grid!r}."
        )
    _within_limit(len(edges) - 1)
    if np.isnan(edges).any():
        raise ValueError("grid contains NaN (a missing value). Give every edge as a proportion.")
    rounded = np.round(np.clip(edges, -LARGEST_WHOLE, LARGEST_WHOLE), _TYPED_DECIMALS) + 0.0
    slack = _SINGLE_PRECISION if given.dtype == np.float32 else ROUNDING
    edges = np.where(np.abs(edges - rounded) < slack, rounded, edges)
    if edges.min() < 0 or edges.max() > 1:
        raise ValueError(
            f"grid must hold proportions between 0 and 1, but runs from {edges.min():g} to "
            f"{edges.max():g}. If these are percentages, divide them by 100."
        )
    for low, high in pairwise(edges):
        if abs(high - low) < LONG_ROUNDING:
            raise ValueError(f"grid has the repeated edge {low:g}. Give each edge once.")
        if high < low:
            raise ValueError(f"grid must be increasing, but {high:g} follows {low:g}. Sort it.")
    return tuple(edges.tolist())


def _within_limit(fractions: int) -> int:
    """Return the number of fractions, or raise an error if there are too many."""
    if fractions > MAX_FRACTIONS:
        raise ValueError(
            f"grid has {fractions:,} fractions, and the limit is {MAX_FRACTIONS:,}. Use a coarser "
            "grid; quantiles(p) gives the coefficients at any level."
        )
    return fractions


def fraction_labels(grid: Sequence[float]) -> list[str]:
    """Return a label for each fraction, such as "90-100%".

    The labels have as many decimals as it takes to tell the edges apart.
    """
    for decimals in range(2, 9):
        edges = [np.format_float_positional(100 * edge, decimals, trim="-") for edge in grid]
        if len(set(edges)) == len(edges):
            break
    return [f"{low}-{high}%" for low, high in pairwise(edges)]


def average_label(grid: Grid) -> str:
    """Return the label of a table's last row, with the grid's range unless that is 0 to 1."""
    if (grid[0], grid[-1]) == (0, 1):
        return "Average"
    return f"Average over {fraction_labels([grid[0], grid[-1]])[0]}"


def widths_and_total(grid: Grid) -> Array:
    """Return the (K + 1,) widths of the K fractions, and then of the whole grid."""
    return np.append(np.diff(grid), grid[-1] - grid[0])
