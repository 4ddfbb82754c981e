"""Each row's pseudo-outcome for each fraction, whose mean is that fraction's mean.

For an edge at level p and a first-stage quantile q, let psi = p q - max(q - y, 0), with psi = 0 at
level 0 and y at level 1. At the true quantile the mean of psi is the integral of Q from 0 to p,
ties or not. That mean is at its greatest there, so an error in q matters only to second order:
psi is Neyman orthogonal (Barendse 2026; Chetverikov, Liu and Tsyvinski 2022).

Here Q is the true quantile function. There are n rows, and K fractions between K + 1 edges.
"""

from functools import singledispatch

import numpy as np

from cce.core.arrays import Array, Rows, median
from cce.quantiles.grid import widths_and_total
from cce.runtime.lazy import lazy
from cce.samples.sample import RestrictedSample, Sample


class PseudoOutcome:
    """The pseudo-outcomes of a sample whose outcomes are all observed.

    Another kind of sample overrides ``outcome``, ``shortfall``, ``is_below`` and ``masses``, and
    ``distinct`` if its values differ.

    Attributes
    ----------
    origin : a typical outcome, which psi is measured from so as to keep its digits. It is zero if
        the terms hold no constant, or there is a link.
    weights : (n,) the weights under which the sample's y have the outcome's distribution. A first
        stage is fitted with them.
    """

    def __init__(self, sample: Sample) -> None:
        self.sample, self.weights = sample, sample.weights
        origin_is_free = sample.coordinates.constant.any() and not sample.has_link
        self.origin = median(sample.y) if origin_is_free else 0.0

    def outcome(self, rows: Rows) -> Array:
        """Return the (rows,) outcomes y."""
        return self.sample.y[rows]

    def shortfall(self, rows: Rows, quantiles: Array) -> Array:
        """Return max(q - y, 0), for (levels, rows) quantiles q.

        The quantiles may be (levels, 1), if the rows share them.
        """
        return np.maximum(quantiles - self.sample.y[rows], 0)

    def is_below(self, rows: Rows, quantiles: Array) -> Array:
        """Return whether y <= q, for (levels, rows) or (levels, 1) quantiles q."""
        return self.sample.y[rows] <= quantiles

    def masses(self, weights: Array) -> tuple[Array, Array]:
        """Return the distinct outcomes, and the mass of each under (n,) weights.

        Their shortfalls, weighted by the masses, add up to the rows' weighted shortfalls.

        The shortfall of an outcome y at a quantile q is max(q - y, 0).
        """
        values, place = self.distinct
        return values, np.bincount(place, weights)

    def psi(self, rows: Rows, quantiles: Array, edges: Array) -> Array:
        """Return psi = p q - max(q - y, 0) at each edge's level p and quantile q: (K + 1, rows).

        Psi is 0 at level 0 and y at level 1, and its mean is the integral of the quantile function
        up to p. Both y and q are measured from ``origin``, a typical outcome, to keep their digits.
        """
        psi = edges[:, None] * (quantiles - self.origin) - self.shortfall(rows, quantiles)
        if edges[0] == 0:
            psi[0] = 0.0
        if edges[-1] == 1:
            psi[-1] = self.outcome(rows) - self.origin
        return psi

    def of_fractions(self, rows: Rows, quantiles: Array, edges: Array) -> Array:
        """Return the (K, rows) pseudo-outcomes of the fractions.

        Each is psi at the upper edge less psi at the lower edge, over the fraction's width.

        At level p and quantile q, psi = p q - max(q - y, 0).
        """
        return np.diff(self.psi(rows, quantiles, edges), axis=0) / np.diff(edges)[:, None]

    def of_fractions_and_whole(self, rows: Rows, quantiles: Array, edges: Array) -> Array:
        """Return the (K + 1, rows) pseudo-outcomes of the fractions, and then of the whole grid.

        A pseudo-outcome has its fraction's mean as its mean. It is the rise of psi = p q - max(q -
        y, 0) from the lower edge to the upper, over the width, where p is an edge's level and q its
        quantile.
        """
        psi = self.psi(rows, quantiles, edges)
        whole = psi[-1] - psi[0]
        psi[:-1], psi[-1] = np.diff(psi, axis=0), whole
        return psi / widths_and_total(tuple(edges))[:, None]

    @lazy
    def distinct(self) -> tuple[Array, Array]:
        """The distinct outcomes that ``masses`` uses, and the (n,) place of each row among them."""
        return np.unique(self.outcome(slice(None)), return_inverse=True)


class FromKaplanMeier(PseudoOutcome):
    """The pseudo-outcomes of a sample with censored survival times.

    Psi needs only min(y, q), and a Kaplan-Meier pseudo-observation takes its place.
    """

    sample: RestrictedSample

    def __init__(self, sample: RestrictedSample) -> None:
        super().__init__(sample)
        self.weights = sample.curves.weights(sample.is_uncensored)

    def outcome(self, rows: Rows) -> Array:
        """Return the rows' Kaplan-Meier pseudo-observations of the time, capped at the horizon."""
        return self.sample.observations[rows]

    def shortfall(self, rows: Rows, quantiles: Array) -> Array:
        """Return the pseudo-observations of max(q - T, 0), for the survival time T.

        They are q less the Kaplan-Meier pseudo-observations of min(T, q), at each quantile q.
        """
        return quantiles - self.sample.curves.capped(rows, quantiles)

    def is_below(self, rows: Rows, quantiles: Array) -> Array:
        """Return the Kaplan-Meier pseudo-observations of whether the time is at most a quantile."""
        return self.sample.curves.is_below(rows, quantiles)

    def masses(self, weights: Array) -> tuple[Array, Array]:
        """Return the Kaplan-Meier times, and masses at them that stand for the weighted rows."""
        return self.sample.curves.times, self.sample.curves.masses(weights)

    @lazy
    def distinct(self) -> tuple[Array, Array]:  # type: ignore[override]
        """The distinct observed times, and the (n,) place of each row's time among them."""
        return np.unique(self.sample.y, return_inverse=True)


@singledispatch
def pseudo_outcome(sample: Sample) -> PseudoOutcome:
    """Return the pseudo-outcome that suits this kind of sample.

    A new kind of sample registers its own.
    """
    return PseudoOutcome(sample)


@pseudo_outcome.register
def _restricted(sample: RestrictedSample) -> PseudoOutcome:
    """Return the pseudo-outcomes up to a horizon: plain, or Kaplan-Meier's if any is censored."""
    return PseudoOutcome(sample) if sample.is_uncensored.all() else FromKaplanMeier(sample)
