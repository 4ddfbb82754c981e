"""One arm's model for the flexible adjustment: regression weights, and distribution regression."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from cce.core.arrays import TINY, USERS_ROUNDING, Array, Rows
from cce.core.coordinates import Coordinates, independent_columns, working_coordinates
from cce.core.terms import Term
from cce.inference.quantities.curves import Target, as_shares
from cce.projection.first_stage.logits import BinomialRows, cuts_among, fit_logits, logistic
from cce.projection.first_stage.regressors.selection import ForwardSelection, TargetRows
from cce.projection.first_stage.subsample import Subsample
from cce.projection.second_stage.pseudo_outcomes import PseudoOutcome
from cce.runtime.lazy import lazy
from cce.simplex.merging import merge_rows

# There are so many cuts, less any with under so many rows on one side.
_CUTS, _LEAST_BEYOND = 32, 5.0
# The ridge penalty on uncorrelated columns of unit variance.
_RIDGE = 0.1


class Arm:
    """Some of a sample's rows, and the columns of its design that they can tell apart."""

    def __init__(
        self, pseudo: PseudoOutcome, is_in: Array, name: str, window: Array | None = None
    ) -> None:
        """A ``window`` is (n,) True for the only rows of the sample that its model is for."""
        is_in, self.window = is_in if window is None else is_in & window, window
        self.pseudo, self.is_in, self.rows, self.name = pseudo, is_in, np.flatnonzero(is_in), name
        weights, counts = pseudo.weights[is_in], pseudo.sample.sampling.counts[is_in]
        # Its effective number of uncensored rows.
        self.size = weights.sum() ** 2 / max(weights @ (weights / counts), TINY)

    @lazy
    def kept(self) -> list[int]:
        """Those columns."""
        sample = self.pseudo.sample
        return independent_columns(sample.X[self.rows], sample.weights[self.rows])

    @lazy
    def Z(self) -> Array:
        """Its own rows, ``whitened``."""
        return self.whitened(self.pseudo.sample.X[self.rows])

    def whitened(self, X: Array) -> Array:
        """Design rows in the arm's own orthonormal coordinates."""
        return self.coordinates.design(X[:, self.kept])

    def reaches(self, X: Array, rows: Array) -> bool:
        """Whether its model can predict for some rows of X: they lie in the span of its own."""
        sample, dropped = self.pseudo.sample, np.setdiff1d(np.arange(X.shape[1]), self.kept)
        fitted, own = sample.X[:, dropped][self.rows], X[:, dropped][rows]
        if (fitted == fitted[0]).all() and (own == fitted[0]).all():
            return True
        slopes = (self.Z.T * as_shares(sample.weights[self.rows])) @ fitted
        error = np.abs(own - self.whitened(X[rows]) @ slopes).max(axis=0, initial=0.0)
        return bool((error <= USERS_ROUNDING * np.abs(own).max(axis=0, initial=1.0)).all())

    @lazy
    def coordinates(self) -> Coordinates:
        """Those of ``whitened``, for the ``kept`` columns."""
        sample = self.pseudo.sample
        X = sample.X[self.rows][:, self.kept]
        return working_coordinates(X, sample.weights[self.rows])


class Evaluated(NamedTuple):
    """An arm's rows within a block of the sample."""

    places: slice  # among the arm's rows
    B: Array  # (w, rows)
    chances: Array  # (J, rows)
    residuals: Array  # (J, rows)


class ArmModel:
    """An arm's distribution regression, and the w columns that its regression weights balance.

    The J cuts divide the sample's distinct outcomes into J + 1 *bins*.

    Attributes
    ----------
    bins, within : for each distinct outcome, its bin, and its share of the arm's rows there.
    masses : (J + 1,) each bin's share of the arm.
    Z : (rows, w) the arm's own rows, ``whitened``.
    scale : takes the arm's weights to a sum of its effective size.
    fit : the logits, on the ``columns``.
    """

    def __init__(
        self, arm: Arm, subsample: Subsample, terms: Sequence[Term], scenarios: Iterable[Target]
    ) -> None:
        """``scenarios`` holds, for each that the arm serves, all the rows that it puts there."""
        self.arm, pseudo = arm, arm.pseudo
        values, place = pseudo.distinct
        mass = as_shares(np.bincount(place, pseudo.weights * arm.is_in, len(values)))
        seen, ranks = np.flatnonzero(mass), mass.cumsum()
        cuts = seen[cuts_among(mass[seen], _CUTS)]
        cuts = cuts[np.minimum(ranks[cuts], 1 - ranks[cuts]) * arm.size > _LEAST_BEYOND - 0.5]
        self.cuts, self.bins = values[cuts], np.searchsorted(cuts, np.arange(len(values)))
        self.masses = np.bincount(self.bins, mass, len(cuts) + 1)
        self.within = mass / self.masses[self.bins]

        own = subsample.reweighted(arm.is_in)
        own = replace(own, X=own.X[:, arm.kept], size=min(own.size, arm.size))
        selection = ForwardSelection(own, [terms[j] for j in arm.kept])
        selection.add_for_logits()
        for scenario in scenarios:
            selection.add_to_balance(_target_rows(arm, subsample, scenario))
        self._basis = selection.basis
        columns = self.columns(pseudo.sample.X[arm.rows]).T
        self._coordinates = working_coordinates(columns, pseudo.sample.weights[arm.rows])
        self.Z = self._coordinates.design(columns)
        # The penalty measures a function among everyone, and so tames it where the arm is sparse.
        subsample = subsample if arm.window is None else subsample.reweighted(arm.window)
        X, _, totals, _ = merge_rows(subsample.X, np.zeros(len(subsample.y)), subsample.weights)
        whiten = working_coordinates(self.columns(X).T, totals).to_original
        ridge = np.repeat([_RIDGE / 10, _RIDGE], [1, len(whiten) - 1])
        self.scale = arm.size / pseudo.sample.weights[arm.rows].sum()
        self.fit = fit_logits(self._distinct_rows(), whiten, ridge, ranks[cuts])

    def columns(self, X: Array) -> Array:
        """(w, rows) of design rows. The first is constant."""
        own, basis = X[:, self.arm.kept], self._basis
        found = np.empty((len(self.arm.kept) + len(basis.added), len(X)))
        found[0], found[1 : own.shape[1]] = 1.0, self._plain @ (own - basis.centre).T
        basis.added_columns(own, found[own.shape[1] :])
        return found

    def whitened(self, B: Array) -> Array:
        """Return (rows, w): some ``columns`` in coordinates that are orthonormal in the arm."""
        return self._coordinates.columns(B.T).T

    def chances(self, B: Array) -> Array:
        """(J, rows) of lying at or below each cut."""
        return logistic(self.fit.slopes @ B)

    def evaluated(self, block: slice) -> Evaluated:
        """For a block of the sample's rows."""
        places = slice(*np.searchsorted(self.arm.rows, [block.start, block.stop]))
        rows, pseudo = self.arm.rows[places], self.arm.pseudo
        chances = self.chances(B := self.columns(pseudo.sample.X[rows]))
        return Evaluated(places, B, chances, pseudo.is_below(rows, self.cuts[:, None]) - chances)

    @lazy
    def _plain(self) -> Array:
        """Takes a centred row to its coordinates other than the constant."""
        coordinates = self.arm.coordinates
        slopes = null_space((coordinates.constant @ coordinates.to_working)[None])
        return (coordinates.to_original.T @ slopes).T

    def _distinct_rows(self) -> BinomialRows:
        arm, pseudo, cuts = self.arm, self.arm.pseudo, self.cuts[:, None]
        weights = pseudo.sample.weights[arm.rows] * self.scale
        X, _, totals, group = merge_rows(pseudo.sample.X[arm.rows], np.zeros(len(weights)), weights)
        leverage = np.bincount(group, np.square(self.Z).mean(axis=1)) / np.bincount(group)
        if len(X) < len(group):
            each = (weights * pseudo.is_below(arm.rows, cut[None])[0] for cut in cuts)
            shares = np.reshape([np.bincount(group, x) for x in each], (-1, len(X))) / totals

        def below(rows: Rows) -> Array:
            return shares[:, rows] if len(X) < len(group) else pseudo.is_below(arm.rows[rows], cuts)

        return BinomialRows(lambda rows: self.columns(X[rows]), below, totals, leverage)


def _target_rows(arm: Arm, subsample: Subsample, scenario: Target) -> TargetRows:
    """Return the subsample's distinct rows under a scenario, in the arm's own columns."""
    shares, everyone = scenario.shares(subsample.parts), as_shares(subsample.parts)
    # A row that is in both the arm and the target adds no noise to their difference.
    differences = shares - as_shares(subsample.parts * arm.is_in)
    noise = (np.square(differences) / np.maximum(everyone, TINY)).sum() / subsample.size
    rows = np.flatnonzero(shares)
    X, _, totals, _ = merge_rows(scenario.X[rows][:, arm.kept], np.zeros(len(rows)), shares[rows])
    return TargetRows(X, as_shares(totals), noise)
