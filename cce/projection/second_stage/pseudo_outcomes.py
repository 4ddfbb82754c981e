"""Each row's pseudo-outcome for each fraction, whose mean is that fraction's mean.

For an edge at level p and a first-stage quantile q, let psi = p q - max(q - y, 0), with psi = 0 at
level 0 and y at level 1. At the true quantile the mean of psi is the integral of Q from 0 to p,
ties or not. That mean is at its greatest there, so an error in q matters only to second order:
psi is Neyman orthogonal (Barendse 2026; Chetverikov, Liu and Tsyvinski 2022).
"""

from functools import singledispatch

import numpy as np

from cce.core.arrays import Array, Rows, median
from cce.quantiles.grid import widths_and_total
from cce.runtime.lazy import lazy
from cce.samples.sample import RestrictedSample, Sample


class PseudoOutcome:
    """Of a sample whose outcomes are all seen. Another kind overrides the first four methods.

    Attributes
    ----------
    origin : a typical outcome, which psi is measured from so as to keep its digits. It is zero if
        the terms hold no constant, or there is a link.
    weights : (n,) under which the sample's y have the outcome's distribution, for a first stage.
    """

    def __init__(self, sample: Sample) -> None:
        self.sample, self.weights = sample, sample.weights
        is_free = sample.coordinates.constant.any() and not sample.has_link
        self.origin = median(sample.y) if is_free else 0.0

    def outcome(self, rows: Rows) -> Array:
        """(rows,) y"""
        return self.sample.y[rows]

    def shortfall(self, rows: Rows, quantiles: Array) -> Array:
        """max(q - y, 0), for (levels, rows) quantiles; or (levels, 1) if the rows share them."""
        return np.maximum(quantiles - self.sample.y[rows], 0)

    def is_below(self, rows: Rows, quantiles: Array) -> Array:
        """y <= q, for the same."""
        return self.sample.y[rows] <= quantiles

    def masses(self, weights: Array) -> tuple[Array, Array]:
        """The distinct outcomes and their masses, whose shortfalls add up as the rows' do."""
        values, place = self.distinct
        return values, np.bincount(place, weights)

    def psi(self, rows: Rows, quantiles: Array, edges: Array) -> Array:
        """(K + 1, rows) at each edge."""
        found = edges[:, None] * (quantiles - self.origin) - self.shortfall(rows, quantiles)
        if edges[0] == 0:
            found[0] = 0.0
        if edges[-1] == 1:
            found[-1] = self.outcome(rows) - self.origin
        return found

    def of_fractions(self, rows: Rows, quantiles: Array, edges: Array) -> Array:
        """(K, rows): psi at each upper edge less psi at the lower, over the width."""
        return np.diff(self.psi(rows, quantiles, edges), axis=0) / np.diff(edges)[:, None]

    def with_whole(self, rows: Rows, quantiles: Array, edges: Array) -> Array:
        """(K + 1, rows): those, and then that of the whole grid as one fraction."""
        psi = self.psi(rows, quantiles, edges)
        whole = psi[-1] - psi[0]
        psi[:-1], psi[-1] = np.diff(psi, axis=0), whole
        return psi / widths_and_total(tuple(edges))[:, None]

    @lazy
    def distinct(self) -> tuple[Array, Array]:
        """The values of ``masses``, and (n,) each row's place among them."""
        return np.unique(self.outcome(slice(None)), return_inverse=True)


class FromKaplanMeier(PseudoOutcome):
    """Under censoring. Psi needs only min(y, q), and a pseudo-observation takes its place."""

    sample: RestrictedSample

    def __init__(self, sample: RestrictedSample) -> None:
        super().__init__(sample)
        self.weights = sample.curves.weights(sample.is_uncensored)

    def outcome(self, rows: Rows) -> Array:
        return self.sample.observations[rows]

    def shortfall(self, rows: Rows, quantiles: Array) -> Array:
        return quantiles - self.sample.curves.capped(rows, quantiles)

    def is_below(self, rows: Rows, quantiles: Array) -> Array:
        return self.sample.curves.is_below(rows, quantiles)

    def masses(self, weights: Array) -> tuple[Array, Array]:
        return self.sample.curves.times, self.sample.curves.masses(weights)

    @lazy
    def distinct(self) -> tuple[Array, Array]:  # type: ignore[override]
        return np.unique(self.sample.y, return_inverse=True)


@singledispatch
def pseudo_outcome(sample: Sample) -> PseudoOutcome:
    """That of this kind of sample. A new kind registers its own."""
    return PseudoOutcome(sample)


@pseudo_outcome.register
def _restricted(sample: RestrictedSample) -> PseudoOutcome:
    return PseudoOutcome(sample) if sample.is_uncensored.all() else FromKaplanMeier(sample)
