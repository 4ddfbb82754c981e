"""The working model of everyone's fractions: each row's whole distribution, given its covariates.

It is the projection itself, on 41 fractions that are narrowest in the tails. A row with covariates
x takes the value x'b of each fraction, with the fraction's width as its probability. Since the b
are least squares on all the rows, their influences are known, and the model's mean is least
squares' own. Its first stage is the exact process on the user's terms.
"""

import numpy as np

from cce.core.arrays import Array, sum_over_rows
from cce.core.coordinates import independent_columns
from cce.inference.quantities.mixture import Bins
from cce.projection.first_stage.quantile_regression import PLANE_NUDGE, whole_process
from cce.projection.first_stage.subsample import Subsample
from cce.projection.second_stage.least_squares import least_squares
from cce.projection.second_stage.pseudo_outcomes import PseudoOutcome
from cce.simplex.compiled.jit import kernel

_FRACTIONS = 41


class WorkingModel:
    """Under any weights of the sample's rows. All its values are from the pseudo-outcome's origin.

    Its methods take design rows X, and ``shares`` that weight them, which may be negative or zero.
    """

    def __init__(self, pseudo: PseudoOutcome, subsample: Subsample, weights: Array) -> None:
        sample = pseudo.sample
        self._pseudo, self._coordinates = pseudo, sample.coordinates
        self._levels = np.sin(np.linspace(0, np.pi / 2, _FRACTIONS + 1)) ** 2
        self._widths = np.diff(self._levels)
        own = subsample.reweighted(weights / sample.weights)
        kept = independent_columns(own.X, own.weights)  # a gap needs only one group's rows
        process = whole_process(own.X[:, kept], own.y, own.weights, len(kept))
        levels = np.clip(self._levels + PLANE_NUDGE, 0, 1 - PLANE_NUDGE)
        self._quantile_planes = np.zeros((len(levels), own.X.shape[1]))
        self._quantile_planes[:, kept] = process(levels)
        self._regression = least_squares(sample, self._outcomes, weights)
        self._planes = self._regression.working  # (fractions, q)

    def tallies(self, X: Array, shares: Array, bins: Bins) -> Array:
        """(bins + 1, 2): each bin's probability, and its first moment about the centre."""

        def of_block(block: slice) -> Array:
            Z, own = self._counted(X[block], shares[block])
            found = np.zeros((bins.number + 1, 2))
            bins.tally(Z @ self._planes.T, own, self._widths, found)
            return found

        return sum_over_rows(of_block, len(X), 16)

    def shortfalls(self, X: Array, cuts: Array) -> Array:
        """(cuts, rows): g(q | x), the mean of max(q - y, 0), at each cut q."""
        found = np.zeros((len(cuts), len(X)))
        _add_shortfalls(self._planes @ self._coordinates.columns(X), self._widths, cuts, found)
        return found

    def sum_of_shortfalls(self, X: Array, shares: Array, cuts: Array) -> tuple[Array, Array]:
        """(cuts,) the weighted sum of those; and (cuts, 41 q) its slopes in the coefficients."""

        def of_block(block: slice) -> Array:
            Z, own = self._counted(X[block], shares[block])
            found = np.zeros((len(cuts) + 1, *self._planes.shape))
            places = np.full((2, len(Z)), len(cuts))  # every row starts above all the cuts
            _add_changes(self._planes @ Z.T, Z * own[:, None], cuts, found, places)
            return found

        below = (
            sum_over_rows(of_block, len(X), 16)[:-1].cumsum(axis=0).cumsum(axis=1)
            * self._widths[:, None]
        )
        one = self._coordinates.constant @ self._coordinates.to_working
        sums = cuts * (below @ one).sum(axis=1) - (below * self._planes).sum(axis=(1, 2))
        return sums, -below.reshape(len(cuts), -1)

    def influences(self, rows: slice, slopes: Array) -> Array:
        """(m, rows) through the coefficients, on m results with these (m, 41 q) slopes."""
        residuals = self._regression.residuals(rows)
        Z = self._coordinates.columns(self._pseudo.sample.X[rows])
        found = np.zeros((len(slopes), Z.shape[1]))
        by_term = slopes.reshape(len(slopes), len(residuals), -1).transpose(2, 0, 1).copy()
        for own, z in zip(by_term, Z, strict=True):
            found += own @ residuals * z
        return found

    def _outcomes(self, rows: slice) -> Array:
        quantiles = self._quantile_planes @ self._pseudo.sample.X[rows].T
        return self._pseudo.of_fractions(rows, quantiles, self._levels)

    def _counted(self, X: Array, shares: Array) -> tuple[Array, Array]:
        """The working coordinates and the shares of the rows whose shares are not zero."""
        kept = slice(None) if shares.all() else shares != 0
        return self._coordinates.design(X[kept]), shares[kept]


@kernel
def _add_shortfalls(values: Array, widths: Array, cuts: Array, found: Array) -> None:
    """From (fractions, rows) values. The inner loop is over the rows, so that it vectorises."""
    for j in range(len(widths)):
        half = widths[j] / 2
        for k in range(len(cuts)):
            cut = cuts[k]
            for i in range(values.shape[1]):
                gap = cut - values[j, i]
                found[k, i] += half * (gap + abs(gap))


@kernel
def _add_changes(values: Array, Z: Array, cuts: Array, sums: Array, places: Array) -> None:
    """Where a row's place changes from one fraction to the next, move it in ``sums``.

    A value's *place* is the number of cuts at or below it, and seldom changes.
    """
    for j in range(len(values)):
        before, now = places[j % 2], places[1 - j % 2]
        for i in range(len(Z)):
            now[i] = 0
        for cut in cuts:
            for i in range(len(Z)):
                now[i] += cut <= values[j, i]
        for i in range(len(Z)):
            if now[i] != before[i]:
                for column in range(Z.shape[1]):
                    sums[now[i], j, column] += Z[i, column]
                    sums[before[i], j, column] -= Z[i, column]
