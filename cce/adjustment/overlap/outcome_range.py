"""A rough model of the outcome, which turns a change in prognostic scores into one in fractions.

A row's outcome is h(score + e), where e is normal noise. The rising function h gives the sample its
own distribution, with any ties, floor or ceiling. Past the sample's outcomes h goes on in a
straight line, though not below zero if the outcomes never do. Distributions are held as masses on a
fine grid of scores. In shapes, K is the number of fractions.
"""

from itertools import pairwise

import numpy as np
from scipy.signal import fftconvolve
from scipy.special import ndtr, ndtri

from cce.core.arrays import LONG_ROUNDING, Array
from cce.projection.first_stage.subsample import Subsample

_GRID, _STEP = np.linspace(-20, 20, 2001, retstep=True)
# Past each end of the sample's outcomes, h keeps the slope that it has from this level to that end.
_TAILS = np.array([0.1, 0.9])


class OutcomeModel:
    """The rough model, which gives the fractions' means for rows with any prognostic scores."""

    def __init__(
        self, subsample: Subsample, scores: Array, noise: float, edges: Array, is_marginal: bool
    ) -> None:
        """Fit h to a subsample whose rows have these ``scores``.

        ``noise`` is the standard deviation of e, and ``edges`` bound the fractions. Marginal
        fractions rank all the rows together. The others rank rows that have the same score.
        """
        self._edges, self._is_marginal = edges, is_marginal
        bounds = np.append(_GRID - _STEP / 2, np.inf) / max(noise, float(_STEP))
        self._noise_below = ndtr(bounds)
        below = self._with_noise(_tallied(scores, subsample.weights), 0, 1).cumsum()
        order = np.argsort(subsample.y)
        y, shares = subsample.y[order], subsample.weights[order] / subsample.weights.sum()
        ranks = shares.cumsum() - shares / 2
        self._outcomes = np.interp(below, ranks, y)
        for inner, end, sign in zip(_TAILS, (0, -1), (-1, 1), strict=True):
            last = np.interp(ranks[end], below, _GRID)
            run = max(abs(ndtri(ranks[end]) - ndtri(inner)), 1)
            slope = (y[end] - np.interp(inner, ranks, y)) / run
            self._outcomes += slope * np.maximum(sign * (_GRID - last), 0)
        self._outcomes = np.maximum(self._outcomes, 0 if y[0] >= 0 else -np.inf) - np.median(y)

    def means(self, scores: Array, weights: Array) -> Array:
        """Return the (K,) fraction means, from an arbitrary origin."""
        tallies, edges = _tallied(scores, weights), self._edges
        if not self._is_marginal:
            fractions = pairwise(edges)
            return np.array(
                [self._with_noise(tallies, *levels) @ self._outcomes for levels in fractions]
            )
        masses = self._with_noise(tallies, 0, 1)
        sums = np.interp(edges, masses.cumsum(), (masses * self._outcomes).cumsum())
        return np.diff(sums) / np.diff(edges)

    def deviations(self, scores: Array, weights: Array) -> Array:
        """Return the (K,) standard errors that one observation would give the fractions' means."""
        masses, edges = self._with_noise(_tallied(scores, weights), 0, 1), self._edges
        quantiles = np.interp(edges.clip(LONG_ROUNDING, 1), masses.cumsum(), self._outcomes)
        winsorized = np.clip(self._outcomes, quantiles[:-1, None], quantiles[1:, None])
        variances = np.square(winsorized - (winsorized @ masses)[:, None]) @ masses
        return np.sqrt(variances) / np.diff(edges)

    def _with_noise(self, tallies: Array, low: float, high: float) -> Array:
        """Return the binned distribution of score plus normal noise, cut at two of its levels."""
        noise = np.diff(self._noise_below.clip(low, high))
        masses = np.maximum(fftconvolve(tallies, noise, "same"), 0)
        return masses / masses.sum()


def _tallied(scores: Array, weights: Array) -> Array:
    """Share each weight between the two nearest points of the grid, which keeps the mean."""
    positions = (scores.clip(_GRID[0] / 2, _GRID[-1] / 2) - _GRID[0]) / _STEP
    lower = positions.astype(np.intp)
    upper = weights * (positions - lower)
    return np.bincount(lower, weights - upper, len(_GRID)) + np.bincount(
        lower + 1, upper, len(_GRID)
    )
