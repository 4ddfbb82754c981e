"""A process in blocks, cut at the edges of some cells."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cce.core.arrays import Array, blocks
from cce.core.process import LEVEL_TOLERANCE, QuantileProcess


class Pieces(NamedTuple):
    """A block of the process, cut at the edges of some cells."""

    first_cell: int  # -1 below the first edge
    lengths: Any  # sparse (cells, m): how much of each piece lies in each cell
    left: Array  # (m, q) the value where each piece starts
    right: Array  # and where it ends


def reaching(process: QuantileProcess, edges: Array, width: int) -> list[slice]:
    """The blocks of pieces between the first and last edges, sized for ``width`` curves."""
    first = max(int(np.searchsorted(process.knots, edges[0])) - 1, 0)
    stop = min(int(np.searchsorted(process.knots, edges[-1])), len(process.knots) - 1)
    return list(blocks(first, stop, width // 4))


def pieces(process: QuantileProcess, edges: Array, block: slice) -> Pieces:
    """Of one of those blocks."""
    knots, values = process.knots, process.values
    ends = knots[block.start : block.stop + 1].copy()
    low, high = np.searchsorted(ends, [edges - LEVEL_TOLERANCE, edges + LEVEL_TOLERANCE])
    for k in np.flatnonzero(high > low):
        ends[low[k] : high[k]] = edges[k]
    cell = int(np.searchsorted(edges, ends[0], "right"))
    inner = edges[cell : np.searchsorted(edges, ends[-1])]
    at = np.searchsorted(ends, inner, "right")
    cuts = np.insert(ends, at, inner)
    piece = np.insert(np.arange(len(ends) - 1), at, at - 1)
    left = right = values[block]
    if not process.is_steps:
        base, following = left[piece], values[block.start + piece + 1]
        span = np.maximum(np.diff(ends), LEVEL_TOLERANCE)[piece]
        shares = (((x - ends[piece]) / span)[:, None] for x in (cuts[:-1], cuts[1:]))
        left, right = ((1 - share) * base + share * following for share in shares)
        piece = np.arange(len(piece))
    starts = np.concatenate([[0], at + np.arange(len(at)), [len(piece)]])
    lengths = sparse.csr_array((np.diff(cuts), piece, starts), (len(at) + 1, len(left)))
    return Pieces(cell - 1, lengths, left, right)
