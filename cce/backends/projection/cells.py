"""Rows with the very same covariates. If there are many, their own quantiles need no model."""

import numpy as np

from cce.core.arrays import Array
from cce.samples.sample import Sample
from cce.simplex.merging import merge_rows

# A cell's own quantiles are used from this many rows, and from the root of the sample's size.
_LEAST_ROWS = 50


class LargeCells:
    """The large ones; or all of them, if each has a term of its own."""

    def __init__(self, sample: Sample) -> None:
        X, y, weights = sample.X, sample.y, sample.weights
        rows, _, sizes, cell = merge_rows(X, np.zeros(len(y)), sample.sampling.counts)
        is_large = sizes >= max(_LEAST_ROWS, sample.size**0.5)
        self.are_saturated = len(rows) == X.shape[1]  # each has a term of its own
        if self.are_saturated:
            is_large[:] = True
        # (n,) each row's number among the large cells, or -1
        self.cell = np.where(is_large, np.cumsum(is_large) - 1, -1).astype(np.int32)[cell]
        self.hold_everyone = bool(is_large.all())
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
