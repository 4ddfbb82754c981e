"""How much of each target's fractions rests on rows that lie beyond the arms.

Each such row is moved back to the edge of its arm's support (see ``support.py``), and then to the
edge of the arm's prognostic scores. The *extrapolation* is how far that moves each fraction's mean,
under a rough model of the outcome.

A *part* is a ``Borrowed``. In shapes, K is the number of fractions, and r the number of targets.
"""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cce.adjustment.overlap.outcome_range import OutcomeModel
from cce.adjustment.overlap.support import excess, moved_to_support
from cce.adjustment.populations import Request
from cce.core.arrays import USERS_ROUNDING, Array
from cce.inference.quantities.curves import as_shares
from cce.projection.first_stage.subsample import thinned
from cce.runtime.lazy import lazy

# A sample with more rows than this is thinned to about this many.
_ROWS = 50_000


class Borrowed(NamedTuple):
    """The m rows for which one arm must stand under one scenario, though they are not its own."""

    arm: int  # or -1, for all the rows together
    scenario: int
    rows: Array  # (m,) their places among the checked rows
    excess: Array  # (m,) each one's prognostic score, less that at the edge of the arm
    is_beyond: Array  # (m, directions) whether it lies beyond the arm in each
    is_unreached: Array  # (m,) whether it has a level, or a combination, that the arm lacks


class CheckedRows:
    """The rows on which overlap is checked: all of the sample's, or some that stand for them.

    The r targets run by group and then by scenario. Each target of a gap counts as a scenario.

    Attributes
    ----------
    kept : the places of the checked rows in the sample.
    X, arms : their design and their arms, as observed.
    weights, counts : their weights and counts, scaled up if the sample was thinned.
    designs, assigned : for each scenario, the design and the arms that the rows would have.
    shares : (r, rows) each row's share of each target.
    """

    def __init__(self, request: Request, is_marginal: bool) -> None:
        """Pick the rows to check, for marginal fractions or else for standardized ones."""
        self._populations = populations = request.populations
        self._edges, self._is_marginal = request.fit.analysis.edges, is_marginal
        sample, targets = populations.sample, populations.targets
        scenario_count = len(request.scenarios or targets)
        self.kept: Array | slice = slice(None)
        self.weights, self.counts = sample.weights, sample.sampling.counts
        if len(sample.y) > _ROWS:
            arms = [populations.arms == k for k in np.unique(populations.arms)]
            groups = [target.among for target in targets[::scenario_count]]
            self.kept, factors = thinned(sample, _ROWS, [*arms, *groups])
            self.weights = self.weights[self.kept] * factors
            self.counts = self.counts[self.kept] * factors
        self.X, self.arms = sample.X[self.kept], populations.arms[self.kept]
        self.designs = [target.X[self.kept] for target in targets[:scenario_count]]
        self.assigned = [arms[self.kept] for arms in populations.assigned[:scenario_count]]
        self.shares = [
            as_shares(self.weights * (True if target.among is None else target.among[self.kept]))
            for target in targets
        ]
        if not is_marginal and len(populations.terms) > len(request.fit.design.encoder.terms):
            # A standardized mean follows an offset exactly, however far that goes.
            typical = np.full(len(self.X), np.median(self.X[:, -1]))
            self.X, *self.designs = (
                np.column_stack([X[:, :-1], typical]) for X in (self.X, *self.designs)
            )

    def targets_of(self, scenario: int) -> range:
        """Return the numbers of a scenario's targets, one for each group."""
        return range(scenario, len(self.shares), len(self.designs))

    def weights_in(self, scenario: int) -> Array:
        """Return the rows' weights, with 0 for those in none of a scenario's targets."""
        return self.weights * np.any([self.shares[j] for j in self.targets_of(scenario)], axis=0)

    def rows_of(self, arm: int) -> Array:
        """Return a mask of the rows that stand for an arm: its own, or all if it has none."""
        is_in = self.arms == arm
        return is_in if is_in.any() else ~is_in

    @lazy
    def borrowed(self) -> list[Borrowed]:
        """The rows that each scenario changes, by the arm that it puts them in."""
        parts = []
        for scenario, (X, assigned) in enumerate(zip(self.designs, self.assigned, strict=True)):
            weights = self.weights_in(scenario)
            is_changed = ((assigned != self.arms) | (self.X != X).any(axis=1)) & (weights > 0)
            for arm in np.unique(assigned[is_changed]).tolist():
                score, is_in = self._populations.prognostic_score, self.rows_of(arm)
                rows, counts = np.flatnonzero(is_changed & (assigned == arm)), self.counts[is_in]
                moved = moved_to_support(self.X[is_in], counts, X[rows], weights[rows])
                scores = score(moved.X, arm)[:, None]
                in_score = excess(scores, self._observed_scores[is_in, None], counts)
                is_beyond = np.hstack([moved.is_beyond, in_score != 0])
                beyond = score(X[rows], arm) - (scores - in_score)[:, 0]
                parts.append(Borrowed(arm, scenario, rows, beyond, is_beyond, moved.is_unreached))
        return parts

    def borrowed_but_for(self, variables: Collection[str]) -> list[Borrowed]:
        """Return the rows that each scenario changes, ignoring terms that use these variables.

        The changed rows are compared with all the rows together, and not with one arm.
        """
        terms, score = self._populations.terms, self._populations.prognostic_score
        free = [
            j
            for j, term in enumerate(terms)
            if not any(factor.column in variables for factor in term.parts)
        ]
        parts = []
        for scenario, X in enumerate(self.designs):
            weights = self.weights_in(scenario)
            if len(rows := np.flatnonzero((self.X != X)[:, free].any(axis=1) & (weights > 0))):
                inside = X[rows]
                moved = moved_to_support(
                    self.X[:, free], self.counts, inside[:, free], weights[rows]
                )
                inside[:, free] = moved.X
                beyond = score(X[rows]) - score(inside)
                parts.append(Borrowed(-1, scenario, rows, beyond, *moved[1:]))
        return parts

    def mostly_beyond(self, parts: Sequence[Borrowed]) -> tuple[Borrowed, int] | None:
        """Return a part and a target of which over half lies beyond the arm in one direction.

        Return None if there is no such target.
        """
        for part in parts:
            for target in self.targets_of(part.scenario):
                if (self.shares[target][part.rows] @ part.is_beyond > 0.5).any():
                    return part, target
        return None

    def influence(self, part: Borrowed, target: int) -> Array:
        """Return a rough measure, for each checked row, of its blame for a target's extrapolation.

        It is the row's share of the target, times how far its predicted outcome lies beyond the
        data of the arm that must stand for it. ``part`` holds the rows that one arm stands for, and
        all other rows get zero.
        """
        sizes = np.abs(part.excess) + USERS_ROUNDING * part.is_beyond.any(axis=1)
        return np.bincount(part.rows, sizes, len(self.X)) * self.shares[target]

    def extrapolation(self, parts: Sequence[Borrowed]) -> tuple[Array, Array]:
        """Return the extrapolation in each target's fraction means, and their rough errors.

        Both are (K, r). The errors are the standard errors that the rough model gives the means.

        The extrapolation is how far a mean moves when the rows of ``parts``, which may lie beyond
        an arm's data, are moved back to the edge of those data.
        """
        moves, errors = np.zeros((2, len(self._edges) - 1, len(self.shares)))
        for scenario, assigned in enumerate(self.assigned if parts else []):
            model = self._outcome_model
            scores = self._populations.prognostic_score(self.designs[scenario], assigned)
            inside = scores.copy()
            for part in (part for part in parts if part.scenario == scenario):
                inside[part.rows] -= part.excess
            for j in self.targets_of(scenario):
                shares = self.shares[j]
                moves[:, j] = model.means(scores, shares) - model.means(inside, shares)
                rows = min(self._effective_rows(inside, shares, assigned))
                errors[:, j] = model.deviations(inside, shares) / rows**0.5
        return moves, errors

    @lazy
    def _outcome_model(self) -> OutcomeModel:
        """A rough model of the outcome given its prognostic score, fitted to the subsample.

        It turns a change in the rows' scores into a change in the fractions' means, and so measures
        extrapolation.
        """
        score, subsample = self._populations.prognostic_score, self._populations.subsample
        scores = score(subsample.X, self._populations.arms[subsample.rows])
        return OutcomeModel(subsample, scores, score.noise, self._edges, self._is_marginal)

    @lazy
    def _observed_scores(self) -> Array:
        """Each checked row's predicted normal score of the outcome, at its own covariates."""
        return self._populations.prognostic_score(self.X, self.arms)

    def _effective_rows(self, scores: Array, shares: Array, assigned: Array) -> Iterator[float]:
        """Yield a target's number of rows, and then the effective number in each of its arms.

        An arm's effective number is what is left if its rows are weighted to the target's mean
        score.
        """
        yield float(self.counts @ (shares > 0))
        for arm in np.unique(assigned[shares > 0]):
            counts = self.counts * self.rows_of(arm)
            mean = as_shares(counts) @ self._observed_scores
            variance = as_shares(counts) @ np.square(self._observed_scores - mean) + USERS_ROUNDING
            yield float(counts.sum() / (1 + (shares @ scores - mean) ** 2 / variance))
