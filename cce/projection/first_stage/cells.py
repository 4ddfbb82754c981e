"""Sample quantiles within *cells*, which are sets of rows that share all their covariates.

The rows of a large cell need no regression, since the cell's sample quantiles serve as their first
stage. A formula is *saturated* if it has a term for each cell. The sample has n rows.
"""

import numpy as np

from cce.core.arrays import Array
from cce.core.note import Note, NoteKind
from cce.exceptions import SuspectValuesWarning
from cce.samples.sample import Sample
from cce.simplex.merging import merge_rows

# A sample quantile is read this far above its level. If a step of the distribution function ends
# exactly on the level, rounding error then does not decide which value is taken.
LEVEL_NUDGE = 1e-10
# A cell is large if it has at least this many rows, and at least the root of the sample's size.
_LEAST_ROWS = 50
# A table warns if this share of the observations lie in large cells of one row.
_MANY_ALONE = 0.1

_LONE_CELLS = NoteKind(
    "By the counts, {share:.0%} of the observations have the same outcome as all others with "
    "their covariates, so the fractions differ too little.",
    SuspectValuesWarning,
    "If the counts are survey weights, use weights=.",
)


class LargeCells:
    """The cells that take their own sample quantiles: the large ones, or all if saturated.

    ``exist`` is False if rows with the same terms form no cell, as with fixed effects.

    Attributes
    ----------
    cell : (n,) each row's number among the large cells, or -1.
    count : the number of large cells.
    are_saturated : whether each cell has a term of its own.
    hold_every_row : whether every row lies in a large cell.
    """

    def __init__(self, sample: Sample, weights: Array, exist: bool) -> None:
        X, y = sample.X, sample.y
        least_rows = max(_LEAST_ROWS, sample.size**0.5)
        if exist and (sample.sampling.has_counts or not _has_a_fine_column(X, least_rows)):
            rows, _, sizes, cell = merge_rows(X, np.zeros(len(y)), sample.sampling.counts)
        else:  # No cell can be large, so all the rows go into one whose size is zero.
            rows, sizes, cell = np.empty(0), np.zeros(1), np.zeros(len(y), int)
        is_large = sizes >= least_rows
        self.are_saturated = len(rows) == X.shape[1]
        if self.are_saturated:
            is_large[:] = True
        is_large &= np.bincount(cell, weights) > 0  # All of a cell's rows may be censored.
        self.cell = np.where(is_large, np.cumsum(is_large) - 1, -1).astype(np.int32)[cell]
        self.hold_every_row, self.count = bool(is_large.all()), int(is_large.sum())
        members = np.flatnonzero(self.cell >= 0)
        members = members[np.lexsort([y[members], self.cell[members]])]
        self._sorted = y[members]
        member_cell = self.cell[members]
        # The cells' distribution functions are laid end to end, so that one search serves them
        # all. Cell c takes the stretch from c to c + 1.
        self._reached = np.cumsum(
            weights[members] / np.bincount(member_cell, weights[members])[member_cell]
        )
        self._last = np.cumsum(np.bincount(member_cell)) - 1

    def quantiles(self, levels: Array) -> Array:
        """Return the (levels, cells) sample quantiles of the large cells."""
        places = np.searchsorted(self._reached, levels[:, None] + np.arange(len(self._last)))
        return self._sorted[np.minimum(places, self._last)]

    def notes(self, sample: Sample) -> list[Note]:
        """Return a note if many observations lie in large cells that are a single row.

        A row with a large frequency weight is such a cell, and all its fractions are the same.
        """
        is_alone = (np.bincount(self.cell + 1)[self.cell + 1] == 1) & (self.cell >= 0)
        if self.are_saturated or (share := sample.weights @ is_alone / sample.size) < _MANY_ALONE:
            return []
        return [_LONE_CELLS.note(share=share)]


def _has_a_fine_column(X: Array, rows: float) -> bool:
    """Return whether one column alone shows that no cell has as many as ``rows`` rows.

    True also means that there are more cells than terms. The test is quick, since it sorts only the
    column with most distinct values in about 200 rows. False proves nothing.
    """
    if len(X) <= rows * X.shape[1]:
        return False
    distinct_counts = np.count_nonzero(
        np.diff(np.sort(X[:: len(X) // 200 + 1], axis=0), axis=0), axis=0
    )
    ordered, apart = np.sort(X[:, distinct_counts.argmax()]), int(rows) - 1
    return bool((ordered[apart:] != ordered[:-apart]).all())


class SortedOutcomes:
    """The outcomes of the rows in a mask, sorted once to give their quantiles under any weights."""

    def __init__(self, y: Array, rows: Array) -> None:
        self._order = np.flatnonzero(rows)[np.argsort(y[rows])]
        self._sorted = y[self._order]

    def quantiles(self, levels: Array, weights: Array) -> Array:
        """Return the quantiles at these levels, under (n,) weights for all the sample's rows."""
        reached = np.cumsum(weights[self._order])
        return self._sorted[np.searchsorted(reached[:-1], (levels + LEVEL_NUDGE) * reached[-1])]
