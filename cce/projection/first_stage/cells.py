"""Sample quantiles within *cells*: rows that share all their covariates need no regression."""

import numpy as np

from cce.core.arrays import Array
from cce.core.note import Note, NoteKind
from cce.exceptions import SuspectValuesWarning
from cce.samples.sample import Sample
from cce.simplex.merging import merge_rows

# A sample's level is passed by this much, so that a step which ends on it is settled in one way.
LEVEL_NUDGE = 1e-10
# A cell's own quantiles are used from this many rows, and from the root of the sample's size.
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
    """The large ones; or all of them, if each has a term of its own."""

    def __init__(self, sample: Sample, weights: Array, exist: bool) -> None:
        X, y = sample.X, sample.y
        least = max(_LEAST_ROWS, sample.size**0.5)
        if exist and (sample.sampling.has_counts or not _has_a_fine_column(X, least)):
            rows, _, sizes, cell = merge_rows(X, np.zeros(len(y)), sample.sampling.counts)
        else:  # with fixed effects, rows with the same terms are not alike
            rows, sizes, cell = np.empty(0), np.zeros(1), np.zeros(len(y), int)
        is_large = sizes >= least
        self.are_saturated = len(rows) == X.shape[1]  # each has a term of its own
        if self.are_saturated:
            is_large[:] = True
        is_large &= np.bincount(cell, weights) > 0  # all its rows may be censored
        # (n,) each row's number among the large cells, or -1
        self.cell = np.where(is_large, np.cumsum(is_large) - 1, -1).astype(np.int32)[cell]
        self.hold_every_row, self.count = bool(is_large.all()), int(is_large.sum())
        members = np.flatnonzero(self.cell >= 0)
        members = members[np.lexsort([y[members], self.cell[members]])]
        self._sorted, own = y[members], self.cell[members]
        # Cell c takes the stretch from c to c + 1.
        self._reached = np.cumsum(weights[members] / np.bincount(own, weights[members])[own])
        self._last = np.cumsum(np.bincount(own)) - 1

    def quantiles(self, levels: Array) -> Array:
        """(levels, cells)"""
        places = np.searchsorted(self._reached, levels[:, None] + np.arange(len(self._last)))
        return self._sorted[np.minimum(places, self._last)]

    def notes(self, sample: Sample) -> list[Note]:
        """A large count makes a cell of one row, whose fractions are all alike."""
        is_alone = (np.bincount(self.cell + 1)[self.cell + 1] == 1) & (self.cell >= 0)
        if self.are_saturated or (share := sample.weights @ is_alone / sample.size) < _MANY_ALONE:
            return []
        return [_LONE_CELLS.note(share=share)]


def _has_a_fine_column(X: Array, rows: float) -> bool:
    """A quick sign that no cell has so many rows, and that there are more cells than terms."""
    if len(X) <= rows * X.shape[1]:
        return False
    kinds = np.count_nonzero(np.diff(np.sort(X[:: len(X) // 200 + 1], axis=0), axis=0), axis=0)
    ordered, apart = np.sort(X[:, kinds.argmax()]), int(rows) - 1
    return bool((ordered[apart:] != ordered[:-apart]).all())


class SortedOutcomes:
    """Gives the quantiles of some of the rows, under any weights."""

    def __init__(self, y: Array, rows: Array) -> None:
        self._order = np.flatnonzero(rows)[np.argsort(y[rows])]
        self._sorted = y[self._order]

    def quantiles(self, levels: Array, weights: Array) -> Array:
        """``weights`` has one for each of all the rows."""
        reached = np.cumsum(weights[self._order])
        return self._sorted[np.searchsorted(reached[:-1], (levels + LEVEL_NUDGE) * reached[-1])]
