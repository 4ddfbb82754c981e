"""The linear adjustment's working model: each row's whole distribution, given its covariates.

Regression weights alone cannot carry a distribution to a target population, so this model
extrapolates and the weights correct it (see ``linear.py``).

The model is the projection itself, on 41 fractions that are narrowest in the tails. A row with
covariates x takes the value x'b of each fraction, with the fraction's width as its probability.
Since the b are least squares on all the rows, their influences are known, and the model's mean is
that of least squares. Its first stage is the exact process on the user's terms.

A *cut* is a value c on the outcome's scale. The *shortfall* g(c | x) is the model's mean of max(c -
y, 0). In shapes, q is the number of design columns.
"""

import numpy as np

from cce.core.arrays import Array, sum_over_rows
from cce.core.coordinates import independent_columns
from cce.inference.quantities.mixture import Bins
from cce.projection.first_stage.quantile_regression import PLANE_NUDGE, fit_process_with_fallbacks
from cce.projection.first_stage.subsample import Subsample
from cce.projection.second_stage.least_squares import least_squares
from cce.projection.second_stage.pseudo_outcomes import PseudoOutcome
from cce.simplex.compiled.jit import kernel

_FRACTIONS = 41


class WorkingModel:
    """The working model, fitted under any weights of the sample's rows.

    All its values are measured from the pseudo-outcome's origin. Its methods take design rows X,
    and ``shares`` that weight those rows. A share may be negative or zero.
    """

    def __init__(self, pseudo: PseudoOutcome, subsample: Subsample, weights: Array) -> None:
        sample = pseudo.sample
        self._pseudo, self._coordinates = pseudo, sample.coordinates
        self._levels = np.sin(np.linspace(0, np.pi / 2, _FRACTIONS + 1)) ** 2
        self._widths = np.diff(self._levels)
        reweighted = subsample.reweighted(weights / sample.weights)
        # A gap's subsample has only one group's rows, which leaves some columns dependent.
        kept = independent_columns(reweighted.X, reweighted.weights)
        process = fit_process_with_fallbacks(
            reweighted.X[:, kept], reweighted.y, reweighted.weights, len(kept)
        )
        levels = np.clip(self._levels + PLANE_NUDGE, 0, 1 - PLANE_NUDGE)
        self._quantile_planes = np.zeros((len(levels), reweighted.X.shape[1]))
        self._quantile_planes[:, kept] = process(levels)
        self._regression = least_squares(sample, self._pseudo_outcomes, weights)
        self._planes = self._regression.working  # (fractions, q)

    def tallies(self, X: Array, shares: Array, bins: Bins) -> Array:
        """Tally the rows' modelled distributions into bins.

        The (bins + 1, 2) result has each bin's probability, and its first moment about the centre.
        """

        def of_block(block: slice) -> Array:
            Z, row_shares = self._nonzero_rows(X[block], shares[block])
            tallies = np.zeros((bins.number + 1, 2))
            bins.tally(Z @ self._planes.T, row_shares, self._widths, tallies)
            return tallies

        return sum_over_rows(of_block, len(X), 16)

    def shortfalls(self, X: Array, cuts: Array) -> Array:
        """Return the model's mean of max(c - y, 0) for each cut c and design row: (cuts, rows).

        This is the shortfall g(c | x). A cut is a value on the outcome's scale.
        """
        shortfalls = np.zeros((len(cuts), len(X)))
        _add_shortfalls(self._planes @ self._coordinates.columns(X), self._widths, cuts, shortfalls)
        return shortfalls

    def sum_of_shortfalls(self, X: Array, shares: Array, cuts: Array) -> tuple[Array, Array]:
        """Return the weighted sum of the rows' shortfalls, and its slopes in the coefficients.

        The sum has the shape (cuts,), and the slopes (cuts, 41 q).

        A row's shortfall at a cut c is the model's mean of max(c - y, 0), given its covariates.
        """

        def of_block(block: slice) -> Array:
            Z, row_shares = self._nonzero_rows(X[block], shares[block])
            changes = np.zeros((len(cuts) + 1, *self._planes.shape))
            places = np.full((2, len(Z)), len(cuts))  # Every row starts above all the cuts.
            _add_changes(self._planes @ Z.T, Z * row_shares[:, None], cuts, changes, places)
            return changes

        below = (
            sum_over_rows(of_block, len(X), 16)[:-1].cumsum(axis=0).cumsum(axis=1)
            * self._widths[:, None]
        )
        constant = self._coordinates.constant @ self._coordinates.to_working
        sums = cuts * (below @ constant).sum(axis=1) - (below * self._planes).sum(axis=(1, 2))
        return sums, -below.reshape(len(cuts), -1)

    def influences(self, rows: slice, slopes: Array) -> Array:
        """Return the (m, rows) influences that the rows have through the model's coefficients.

        The influences are on m estimates, whose (m, 41 q) ``slopes`` in the coefficients are given.
        """
        residuals = self._regression.residuals(rows)
        Z = self._coordinates.columns(self._pseudo.sample.X[rows])
        influences = np.zeros((len(slopes), Z.shape[1]))
        by_term = slopes.reshape(len(slopes), len(residuals), -1).transpose(2, 0, 1).copy()
        for term_slopes, z in zip(by_term, Z, strict=True):
            influences += term_slopes @ residuals * z
        return influences

    def _pseudo_outcomes(self, rows: slice) -> Array:
        """Return the (41, rows) pseudo-outcomes whose regressions give the model's fractions."""
        quantiles = self._quantile_planes @ self._pseudo.sample.X[rows].T
        return self._pseudo.of_fractions(rows, quantiles, self._levels)

    def _nonzero_rows(self, X: Array, shares: Array) -> tuple[Array, Array]:
        """Return the working coordinates and the shares of the rows whose shares are not zero."""
        kept = slice(None) if shares.all() else shares != 0
        return self._coordinates.design(X[kept]), shares[kept]


@kernel
def _add_shortfalls(values: Array, widths: Array, cuts: Array, shortfalls: Array) -> None:
    """Add each row's mean of max(cut - value, 0) to the (cuts, rows) ``shortfalls``.

    ``values`` is (fractions, rows), and the fractions' ``widths`` are their probabilities. The
    inner loop is over the rows, so that it vectorises.
    """
    for j in range(len(widths)):
        half = widths[j] / 2
        for k in range(len(cuts)):
            cut = cuts[k]
            for i in range(values.shape[1]):
                gap = cut - values[j, i]
                shortfalls[k, i] += half * (gap + abs(gap))


@kernel
def _add_changes(values: Array, Z: Array, cuts: Array, sums: Array, places: Array) -> None:
    """Move a row of Z within ``sums`` wherever its place changes from one fraction to the next.

    A value's *place* is the number of cuts at or below it, and seldom changes. ``values`` is
    (fractions, rows), and ``sums`` is (cuts + 1, fractions, q). The (2, rows) ``places`` hold the
    previous fraction's places and the current one's, in turn.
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
