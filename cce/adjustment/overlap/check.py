"""The one check of overlap, for every scenario and gap.

What matters is not how many of a target's rows lie beyond the arm that stands for them, but how
much of the answer rests on those rows. So each is moved back to the edge of the arm's support, and
then to the edge of the arm's prognostic scores. The *extrapolation* is how far that moves each
fraction's mean, under a rough model of the outcome. docs/scenarios.md has the rule.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cce.adjustment.overlap.description import leading_terms, simplest_rule
from cce.adjustment.overlap.design import group_and_period, is_separated
from cce.adjustment.overlap.outcomes import OutcomeModel
from cce.adjustment.overlap.support import excess, moved_to_support
from cce.adjustment.populations import Request
from cce.core.arrays import TINY, USERS_ROUNDING, Array
from cce.core.note import Note
from cce.core.options import quoted, short
from cce.exceptions import OverlapWarning
from cce.inference.infer import infer
from cce.inference.quantities.curves import OverRows, as_shares
from cce.inference.quantities.quantity import Means
from cce.projection.subsample import thinned
from cce.runtime.lazy import lazy

# A sample of over so many rows is thinned to about that number.
_ROWS = 50_000
# An extrapolation is warned of from so many standard errors.
_MATERIAL = 1.0
# A design rules out overlap if an arm lacks the levels of this share of the target.
_UNREACHED = 0.1
# Chance does not explain a lack of rows where so many would be expected: exp(-7) is under 0.001.
_EXPECTED = 7.0


class _Stretch(NamedTuple):
    """The rows for which one arm must stand under one scenario, though they are not its own."""

    arm: int
    scenario: int
    rows: Array  # (m,) among those that are checked
    excess: Array  # (m,) each one's prognostic score, less that at the edge of the arm
    is_beyond: Array  # (m, directions) whether it lies beyond the arm in each
    is_unreached: Array  # (m,) whether it has a level, or a combination, that the arm lacks


class Overlap:
    """How much of each target lies beyond the arms, and how much that matters."""

    def __init__(self, request: Request, is_marginal: bool) -> None:
        """Marginal fractions rank everyone together; the others are standardized."""
        self._request, self._is_marginal = request, is_marginal
        self._populations = populations = request.populations
        sample, targets = populations.sample, populations.targets
        self._rows: Array | slice = slice(None)
        self._weights, self._counts = sample.weights, sample.sampling.counts
        if len(sample.y) > _ROWS:
            arms = [populations.arms == k for k in range(len(populations.names))]
            groups = [target.among for target in targets[:: self._scenario_count]]
            self._rows, factors = thinned(sample, _ROWS, [*arms, *groups])
            self._weights = self._weights[self._rows] * factors
            self._counts = self._counts[self._rows] * factors
        self._X, self._arms = sample.X[self._rows], populations.arms[self._rows]
        self._designs = [target.X[self._rows] for target in targets[: self._scenario_count]]
        if not is_marginal:  # A standardized mean follows an offset exactly, however far it goes.
            q = len(request.fit.design.encoder.terms)
            self._designs = [np.hstack([X[:, :q], self._X[:, q:]]) for X in self._designs]
        self._assigned = [arms[self._rows] for arms in populations.assigned]
        # (r, rows) each row's share of each target
        self._shares = [
            as_shares(self._weights * (True if x.among is None else x.among[self._rows]))
            for x in targets
        ]

    @lazy
    def obstacle(self) -> str:
        """Why the design rules out overlap, or "" if it does not."""
        names = self._populations.names
        if self._separated_arm is not None:
            if self._pair:
                return f"{quoted(self._pair)} settle the treatment"
            return f"the covariates settle who has {names[self._separated_arm]}"
        for stretch in self._stretches:
            unreached = stretch.rows[stretch.is_unreached]
            of_targets = np.max(self._shares[stretch.scenario :: self._scenario_count], axis=0) > 0
            in_arm = self._counts @ (self._arms == stretch.arm)
            expected = in_arm * self._counts[unreached].sum() / self._counts.sum()
            share = as_shares(self._weights * of_targets)[unreached].sum()
            if share >= _UNREACHED and expected >= _EXPECTED:
                return (
                    f"{share:.0%} of the rows have a level, or a combination, that none with "
                    f"{names[stretch.arm] or 'the fitted covariates'} has"
                )
        return ""

    def notes(self, curves: OverRows) -> list[Note]:
        """Warn if these curves, one for each target, rest on rows that lie beyond the arms."""
        if not any(stretch.is_beyond.any() for stretch in self._stretches):
            return self._parallel_trends if self._separated_arm is not None else []
        errors = infer([Means(curves, self._populations.contrasts)]).estimates.se[:-1]
        if self._separated_arm is None and not (warning := self._warning(self._stretches, errors)):
            return []
        if self._pair:
            return self._warning(self._beside_the_design(), errors) + self._parallel_trends
        return warning if self._separated_arm is None else self._warning(self._stretches, errors)

    @property
    def _scenario_count(self) -> int:
        """The targets run by group and then by scenario. Each of a gap's counts as a scenario."""
        return len(self._request.scenarios or self._populations.targets)

    @lazy
    def _stretches(self) -> list[_Stretch]:
        return list(self._each_stretch())

    def _each_stretch(self) -> Iterator[_Stretch]:
        for scenario, X in enumerate(self._designs):
            assigned = self._assigned[scenario]
            is_changed = (assigned != self._arms) | (X != self._X).any(axis=1)
            weights = self._weights * np.any(self._shares[scenario :: len(self._designs)], axis=0)
            for arm in np.unique(assigned[is_changed & (weights > 0)]).tolist():
                rows = np.flatnonzero(is_changed & (assigned == arm) & (weights > 0))
                score, is_in = self._populations.prognostic_score, self._arms == arm
                counts = self._counts[is_in]
                moved = moved_to_support(self._X[is_in], counts, X[rows], weights[rows])
                scores = score(moved.X, arm)[:, None]
                in_score = excess(scores, self._observed_scores[is_in, None], counts)
                is_beyond = np.hstack([moved.is_beyond, in_score != 0])
                beyond = score(X[rows], arm) - (scores - in_score)[:, 0]
                yield _Stretch(arm, scenario, rows, beyond, is_beyond, moved.is_unreached)

    def _beside_the_design(self) -> list[_Stretch]:
        """Check a difference in differences, in the terms other than its treatment and its pair."""
        score, stretches = self._populations.prognostic_score, []
        of_design = {*self._pair, *self._treatment}
        free = [
            j
            for j, term in enumerate(self._populations.terms)
            if not any(part.column in of_design for part in term.parts)
        ]
        for scenario, X in enumerate(self._designs):
            rows = np.flatnonzero((X != self._X)[:, free].any(axis=1))
            if len(rows):
                inside, weights = X[rows], self._weights[rows]
                moved = moved_to_support(self._X[:, free], self._counts, inside[:, free], weights)
                inside[:, free] = moved.X
                beyond = score(X[rows]) - score(inside)
                stretches.append(_Stretch(-1, scenario, rows, beyond, *moved[1:]))
        return stretches

    @lazy
    def _observed_scores(self) -> Array:
        return self._populations.prognostic_score(self._X, self._arms)

    @lazy
    def _separated_arm(self) -> int | None:
        """The first arm that must stand for other rows, and shares no kind of row with them."""
        if len(self._populations.names) == 1:
            return None
        others = self._populations.covariate_columns
        arms = list(dict.fromkeys(stretch.arm for stretch in self._stretches))
        for arm in arms[:1] if len(self._populations.names) == 2 else arms:
            is_in = self._arms == arm
            is_large = min(self._counts @ is_in, self._counts @ ~is_in) >= _EXPECTED
            if is_large and is_separated(self._X[:, others], is_in):
                return int(arm)
        return None

    @property
    def _treatment(self) -> list[str]:
        return list(self._populations.variables)

    @lazy
    def _pair(self) -> tuple[str, ...]:
        """The group and the period of a difference in differences, if the study is one."""
        treatment = self._treatment or self._request.changed
        return group_and_period(self._request.fit, treatment) if treatment else ()

    @property
    def _parallel_trends(self) -> list[Note]:
        if not self._pair:
            return []
        text = f"The treatment is settled by {quoted(self._pair)}, so the result rests on"
        return [Note.defining(f"{text} parallel trends.")]

    def _extrapolation(self, stretches: list[_Stretch]) -> tuple[Array, Array]:
        """Return (K, r) each: the move in each target's fractions, and a rough standard error."""
        populations, edges = self._populations, self._request.fit.analysis.edges
        score, subsample = populations.prognostic_score, populations.subsample
        fitted = score(subsample.X, populations.arms[subsample.rows])
        model = OutcomeModel(subsample, fitted, score.noise, edges, self._is_marginal)
        moves, errors = np.zeros((2, len(edges) - 1, len(self._shares)))
        for scenario, X in enumerate(self._designs):
            scores = score(X, self._assigned[scenario])
            inside = scores.copy()
            for stretch in (x for x in stretches if x.scenario == scenario):
                inside[stretch.rows] -= stretch.excess
            for j in range(scenario, len(self._shares), len(self._designs)):
                shares = self._shares[j]
                moves[:, j] = model.means(scores, shares) - model.means(inside, shares)
                errors[:, j] = (
                    model.deviations(inside, shares) / (self._counts @ (shares > 0)) ** 0.5
                )
        return moves, errors

    def _warning(self, stretches: list[_Stretch], errors: Array) -> list[Note]:
        """Warn of a material extrapolation, or of a target that is mostly beyond in one direction.

        ``errors`` is (K, m) for the contrasts. A cell that has none takes a rough one.
        """
        pieces = [
            (stretch, j)
            for stretch in stretches
            for j in range(stretch.scenario, len(self._shares), len(self._designs))
        ]
        for stretch, j in pieces:
            by_direction = self._shares[j][stretch.rows] @ stretch.is_beyond
            if by_direction.max(initial=0) > 0.5:
                return [self._worded(stretches, stretch, j, "The result is mostly extrapolation")]
        if not pieces:
            return []

        contrasts, analysis = self._populations.contrasts, self._request.fit.analysis
        moves, rough = self._extrapolation(stretches)
        errors = np.where(errors > 0, errors, np.sqrt(np.square(rough) @ np.square(contrasts.T)))
        sizes = np.abs(moves @ contrasts.T)
        ratios = sizes / (errors + USERS_ROUNDING * rough.max() + TINY)
        if ratios.max() <= _MATERIAL:
            return []
        fraction, contrast = np.unravel_index(ratios.argmax(), ratios.shape)
        target = int(np.abs(moves[fraction] * contrasts[contrast]).argmax())
        stretch = max(
            (stretch for stretch, j in pieces if j == target),
            key=lambda stretch: self._influence(stretch, target).sum(),
        )
        finding = (
            f"In fraction {analysis.fractions[fraction]}, about "
            f"{short(sizes[fraction, contrast])} of the result is extrapolation"
        )
        if analysis.has_errors:
            finding += f", which is {ratios.max():.1f} standard errors"
        return [self._worded(stretches, stretch, target, finding)]

    def _influence(self, stretch: _Stretch, target: int) -> Array:
        """Return how much each checked row adds to a target's extrapolation through a stretch."""
        sizes = np.abs(stretch.excess) + USERS_ROUNDING * stretch.is_beyond.any(axis=1)
        return np.bincount(stretch.rows, sizes, len(self._X)) * self._shares[target]

    def _worded(
        self, stretches: list[_Stretch], worst: _Stretch, target: int, finding: str
    ) -> Note:
        """Say which of a target's rows lie beyond the worst stretch's arm, and what to type."""
        populations, scenarios = self._populations, self._request.scenarios
        shares, influence = self._shares[target], self._influence(worst, target)
        arm = self._X if worst.arm < 0 else self._X[self._arms == worst.arm]
        X = self._designs[worst.scenario][worst.rows]
        terms = leading_terms(populations.terms, arm, X, influence[worst.rows])

        share = shares[worst.rows] @ worst.is_beyond.any(axis=1)
        percent = f"{share:.0%}" if share >= 0.01 else "under 1%"
        name = populations.names[worst.arm] if worst.arm >= 0 else ""
        fitted = f"those with {name}" if name else "those that were fitted"
        if scenarios:
            whose = "the rows" if len(self._shares) == len(scenarios) else "a group's rows"
            beyond = f"with {scenarios[worst.scenario]}, {percent} of {whose} lie beyond {fitted}"
        else:
            beyond = f"{percent} of those with {populations.names[1]} lie beyond {fitted}"

        covariates = {
            name: column.iloc[self._rows]
            for name, column in self._request.fit.design.rows.covariates().items()
            if name not in self._treatment
        }
        if rule := simplest_rule(covariates, influence, shares):
            beyond += f", chiefly where {rule.words}"
        # The rows to keep must also overlap under any other scenario.
        in_any = np.sum([self._influence(stretch, target) for stretch in stretches], axis=0)
        cure = "Choose a target that is like the fitted rows, or report this as an extrapolation."
        if rule := simplest_rule(covariates, in_any, shares):
            argument = "among" if scenarios else "subset"
            cure = f"To keep to the rows that overlap, give {argument}=lambda d: {rule.code}"
        text = f"There is little overlap along {quoted(terms)}: {beyond}. {finding}."
        return Note(text, OverlapWarning, cure)
