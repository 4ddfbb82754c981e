"""Integrals of a quantile process over fractions, and the contributions that follow from them.

A *curve* is a function of the quantile level p: one of the q coefficients b(p), or the fitted
quantile of a design row. Its integral over fraction k is the *component* B_k. A *piece* is the
stretch of a process between two knots, which is flat (a step) or straight. A *cell* is an interval
of levels between two edges. Cells may be finer than the fractions, and are then added up.

In shapes, K is the number of fractions, and m the number of curves.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cce.core.arrays import MANY_BLOCKS, Array, blocks
from cce.quantiles.process import LEVEL_TOLERANCE, LevelRange, QuantileProcess
from cce.runtime.work import in_batches

# To be rearranged, a straight piece is cut into this many steps.
_STEPS_PER_PIECE = 64


class Curves:
    """A choice of curves to integrate. This base class chooses the q coefficients themselves."""

    @property
    def key(self) -> Hashable:
        """A value that tells these curves from the other curves of the same model."""
        return "coefficients"

    def count(self, terms: int) -> int:
        """Return the number of curves, in a model with this many terms."""
        return terms

    def at(self, values: Array) -> Array:
        """Return the (levels, m) heights of the curves, given (levels, q) coefficients."""
        return self.unchecked(values)

    def unchecked(self, values: Array) -> Array:
        """Return the curves' heights, finite or not. Here they are the coefficients themselves."""
        return values


def unchanged(values: Array) -> Array:
    """Return the values as they are, which is the inverse transform of a fit that has none."""
    return values


@dataclass(frozen=True, eq=False)
class FittedQuantiles(Curves):
    """The quantile curves of m design rows.

    Attributes
    ----------
    rows : (m, q) the design rows.
    back : takes fitted quantiles back to the outcome's own scale.
    rearrange : whether to sort each curve into increasing order first.
    offsets : (m,) added on the fitted scale, if there are any.
    """

    rows: Array
    back: Callable[[Array], Array] = unchanged
    rearrange: bool = False
    offsets: Array | float = 0.0

    @property
    def key(self) -> Hashable:
        """A hashable value that identifies these curves: their rows, offsets and ``rearrange``."""
        return self.rows.tobytes(), self.rearrange, np.asarray(self.offsets).tobytes()

    def count(self, terms: int) -> int:
        """Return the number of curves, which is one for each design row."""
        return len(self.rows)

    def unchecked(self, values: Array) -> Array:
        """Return the (levels, m) fitted quantiles on the outcome's scale, finite or not.

        ``values`` holds the (levels, q) coefficients.
        """
        with np.errstate(all="ignore"):
            return np.asarray(self.back(values @ self.rows.T + self.offsets), dtype=float)

    def at(self, values: Array) -> Array:
        """Return the (levels, m) fitted quantiles on the outcome's scale, from coefficients.

        Raise an error if any is not finite.
        """
        restored = self.unchecked(values)
        if not np.isfinite(restored).all():
            raise ValueError(
                "The inverse of the transform is not finite at some fitted quantiles. Choose "
                "covariate values inside the data, or a transform whose inverse takes any number."
            )
        return restored


COEFFICIENTS = Curves()


class Components(NamedTuple):
    """The integrals of m curves, and of their absolute values, over K fractions.

    Both arrays have the shape (..., K, m).
    """

    net: Array
    absolute: Array

    def sizes(self, kind: str) -> Array:
        """Return the amounts that contributions of this kind share out.

        "absolute" is the paper's definition, the integral of |Q|; "net" is |B_k|, as in the paper's
        application tables; "signed" is B_k.
        """
        if kind == "absolute":
            return self.absolute
        return np.abs(self.net) if kind == "net" else self.net


@dataclass(frozen=True, eq=False)
class Integrals:
    """The integrals of m curves, and of their absolute values, over the cells between edges."""

    edges: Array
    net: Array  # (cells, m)
    absolute: Array  # (cells, m)
    level_range: LevelRange

    def components(self, edges: Array) -> Components:
        """Add up the cells into the fractions between ``edges``, scaled to their nominal widths."""
        starts = np.searchsorted(self.edges, edges)
        stretch = self.level_range.stretch(edges)[:, None]
        net, absolute = (
            np.add.reduceat(cells[: starts[-1]], starts[:-1]) * stretch
            for cells in (self.net, self.absolute)
        )
        return Components(net, absolute)

    def as_steps(self, edges: Array | None = None) -> QuantileProcess:
        """Return a step process of the curves' means over the cells, or between coarser edges.

        Levels at which the curves are not known are left out.
        """
        edges = self.edges if edges is None else edges
        starts = np.searchsorted(self.edges, edges)
        net = np.add.reduceat(self.net[: starts[-1]], starts[:-1])
        knots = np.clip(edges, *self.level_range.known)
        kept = np.diff(knots) > LEVEL_TOLERANCE
        values = net[kept] / np.diff(knots)[kept, None]
        knots = np.append(knots[:-1][kept], knots[-1])
        return QuantileProcess(knots, values, identified=self.level_range.identified)


def integrate(process: QuantileProcess, edges: Array, curves: Curves = COEFFICIENTS) -> Integrals:
    """Integrate the curves of a process over the cells between ``edges``.

    The integrals are exact: a finite sum for steps, and the trapezoid rule for straight pieces.
    """
    m = curves.count(process.values.shape[1])
    net, absolute = np.zeros((2, len(edges) - 1, m))
    if isinstance(curves, FittedQuantiles) and curves.rearrange:
        for j, row in enumerate(curves.rows):
            offset = np.broadcast_to(curves.offsets, m)[j]
            identity = FittedQuantiles(np.ones((1, 1)), curves.back, offsets=offset)
            of_row = integrate(_rearranged(process, row), edges, identity)
            net[:, j], absolute[:, j] = of_row.net[:, 0], of_row.absolute[:, 0]
        return Integrals(edges, net, absolute, LevelRange.of(process))

    def of_block(block: slice) -> tuple[Array, Array, Array]:
        first_cell, lengths, left, right = _cut_at_edges(process, edges, block)
        if process.is_steps:
            heights = curves.at(left)
            sizes = np.abs(heights)
        else:
            heights, sizes = _trapezoids(curves.at(left), curves.at(right))
        cells = first_cell + np.arange(lengths.shape[0])
        inside = (cells >= 0) & (cells < len(net))
        return cells[inside], (lengths @ heights)[inside], (lengths @ sizes)[inside]

    piece_blocks = _blocks_between(process, edges, m)
    for cells, block_net, block_absolute in in_batches(
        of_block, piece_blocks, per_thread=16, light=len(piece_blocks) < MANY_BLOCKS
    ):
        net[cells] += block_net
        absolute[cells] += block_absolute
    return Integrals(edges, net, absolute, LevelRange.of(process))


def components(process: QuantileProcess, edges: Array, curves: Curves = COEFFICIENTS) -> Array:
    """Return the (K, m) components B_k of the coefficients, or of other curves.

    A fraction that is not estimable has NaN.
    """
    return integrate(process, edges, curves).components(edges).net


def components_of_steps(values: Array, edges: Array, curves: Curves) -> Components:
    """Return the curves' components, given (K, q) coefficients that are constant in a fraction."""
    curves.at(values)  # This raises an error if any height is not finite.
    return Components(*summing(values, edges, edges, curves)(values[None])[:, 0])


def summing(means: Array, cells: Array, edges: Array, curves: Curves) -> Callable[[Array], Array]:
    """Return a function that integrates many step processes over the fractions at once.

    The processes are constant between the edges in ``cells``. The function takes their (draws,
    cells, q) values, and returns a (2, draws, K, m) array of net and absolute components.

    If the curves are rearranged, the cells keep in every draw the order that they have under the
    (cells, q) ``means``. Normal noise could take a long tail's cell below all the others, which no
    refit would do.
    """
    lengths, starts = np.diff(cells)[:, None], cells[:-1, None]
    if isinstance(curves, FittedQuantiles) and curves.rearrange:
        order = np.argsort(means @ curves.rows.T, axis=0, kind="stable")
        ordered = lengths[order, 0]
        starts = np.take_along_axis(ordered.cumsum(axis=0) - ordered, order.argsort(axis=0), axis=0)
        starts += cells[0]
    # The (K, cells, m) overlaps are the lengths of the cells that lie in each fraction.
    overlaps = np.diff(np.clip(edges[:, None, None] - starts, 0, lengths), axis=0)

    def parts(values: Array) -> Array:
        heights = curves.unchecked(values.reshape(-1, values.shape[-1]))
        both = np.reshape([heights, np.abs(heights)], (2, *values.shape[:2], -1))
        with np.errstate(invalid="ignore"):
            if overlaps.shape[-1] == 1:  # All the curves have the same overlaps.
                return overlaps[..., 0] @ both
            return np.einsum("kjm,sbjm->sbkm", overlaps, both)

    return parts


def contribution_shares(parts: Components, kind: str) -> Array:
    """Return each fraction's percent of the sum over the fractions, or NaN if that sum is zero.

    ``kind`` says what is shared: the integral of abs(Q) ("absolute"), the absolute value of Q's
    integral ("net"), or that integral itself ("signed").
    """
    sizes = parts.sizes(kind)
    total = sizes.sum(axis=-2, keepdims=True)
    return 100 * sizes / np.where(total != 0, total, np.nan)


def with_total(parts: Array) -> Array:
    """Append the sum of the fractions, which run along the last axis but one."""
    return np.concatenate([parts, parts.sum(axis=-2, keepdims=True)], axis=-2)


def _trapezoids(left: Array, right: Array) -> tuple[Array, Array]:
    """Return the mean height and the mean absolute height of straight pieces with these ends."""
    heights, span = (left + right) / 2, np.abs(left) + np.abs(right)
    crosses = np.sign(left) * np.sign(right) < 0
    triangles = (left**2 + right**2) / np.where(crosses, 2 * span, 1.0)
    return heights, np.where(crosses, triangles, np.abs(heights))


def _rearranged(process: QuantileProcess, row: Array) -> QuantileProcess:
    """Return a design row's quantile curve, sorted into increasing order.

    The sorted curve takes each value over the same length of levels as the fitted one does.
    """
    knots, heights = process.knots, process.values @ row
    lengths = np.diff(knots)
    if not process.is_steps:
        share = (np.arange(_STEPS_PER_PIECE) + 0.5) / _STEPS_PER_PIECE
        heights = (heights[:-1, None] + np.diff(heights)[:, None] * share).ravel()
        lengths = np.repeat(lengths / _STEPS_PER_PIECE, _STEPS_PER_PIECE)
    order = np.argsort(heights)
    inner = np.minimum(knots[0] + np.cumsum(lengths[order])[:-1], knots[-1])
    return QuantileProcess(np.concatenate([knots[:1], inner, knots[-1:]]), heights[order, None])


class _Pieces(NamedTuple):
    """A block of the process, cut at the edges of some cells."""

    first_cell: int  # the cell in which the block starts, or -1 below the first edge
    lengths: Any  # sparse (cells, pieces): how much of each piece lies in each cell
    left: Array  # (pieces, q) the coefficients where each piece starts
    right: Array  # (pieces, q) the coefficients where each piece ends


def _blocks_between(process: QuantileProcess, edges: Array, width: int) -> list[slice]:
    """Return blocks of the pieces between the first and last edges, sized for ``width`` curves."""
    first = max(int(np.searchsorted(process.knots, edges[0])) - 1, 0)
    stop = min(int(np.searchsorted(process.knots, edges[-1])), len(process.knots) - 1)
    return list(blocks(first, stop, width // 4))


def _cut_at_edges(process: QuantileProcess, edges: Array, block: slice) -> _Pieces:
    """Cut one block of the process's pieces at the edges that fall inside it.

    A knot within rounding error of an edge is first moved onto that edge.
    """
    knots, values = process.knots, process.values
    ends = knots[block.start : block.stop + 1].copy()
    low, high = np.searchsorted(ends, [edges - LEVEL_TOLERANCE, edges + LEVEL_TOLERANCE])
    for k in np.flatnonzero(high > low):
        ends[low[k] : high[k]] = edges[k]
    cell = int(np.searchsorted(edges, ends[0], "right"))
    inner = edges[cell : np.searchsorted(edges, ends[-1])]
    places = np.searchsorted(ends, inner, "right")
    cuts = np.insert(ends, places, inner)
    piece = np.insert(np.arange(len(ends) - 1), places, places - 1)
    left = right = values[block]
    if not process.is_steps:
        base, following = left[piece], values[block.start + piece + 1]
        span = np.maximum(np.diff(ends), LEVEL_TOLERANCE)[piece]
        shares = (((levels - ends[piece]) / span)[:, None] for levels in (cuts[:-1], cuts[1:]))
        left, right = ((1 - share) * base + share * following for share in shares)
        piece = np.arange(len(piece))
    starts = np.concatenate([[0], places + np.arange(len(places)), [len(piece)]])
    lengths = sparse.csr_array((np.diff(cuts), piece, starts), (len(places) + 1, len(left)))
    return _Pieces(cell - 1, lengths, left, right)
