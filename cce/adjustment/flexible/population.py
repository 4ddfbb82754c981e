"""The flexible adjustment: the fractions of everyone, by augmented distribution regression.

With p(c | x) an arm's logit of y <= c, a its regression weights, and x' the target's rows,

    F(c) = sum(a 1{y <= c}) + mean(p(c | x')) - sum(a p(c | x)).

The last two terms move mass among the bins between the cuts. Within a bin it is spread as the arm's
own outcomes are. docs/scenarios.md has the method.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy.optimize import isotonic_regression

from cce.adjustment.flexible.arm_model import Arm, ArmModel
from cce.adjustment.flexible.arm_shares import (
    ArmShare,
    Correction,
    Influence,
    ModelledArmShare,
    corrections,
)
from cce.adjustment.flexible.window import narrowed
from cce.adjustment.populations import TargetPopulations
from cce.core.arrays import USERS_ROUNDING, Array
from cce.core.note import Note, NoteKind
from cce.core.options import counted
from cce.core.phrases import Condition, Figure
from cce.exceptions import MisfitWarning
from cce.inference.analysis import Analysis
from cce.inference.intervals.degrees import LEAST_DEGREES, RowDegrees
from cce.inference.quantities.curves import OverRows, Target
from cce.projection.at_mean_row import row_blocks
from cce.projection.first_stage.cells import LEVEL_NUDGE
from cce.projection.second_stage.pseudo_outcomes import pseudo_outcome
from cce.quantiles.integrals import Components, integrate
from cce.quantiles.process import QuantileProcess
from cce.runtime.lazy import lazy
from cce.runtime.work import current_job, in_batches, thread_map
from cce.samples.sampling import Estimated

# An arm has a model of its own from so many rows for each of its columns, and so many in all.
_ROWS_PER_COLUMN, _LEAST_ROWS = 5, 30

_POOLED_AS_SMALL = NoteKind(
    "One model serves all the arms, since {arm} has too few rows ({rows}) for one of its own."
)
_POOLED_AS_LACKING = NoteKind(
    "One model serves all the arms, since the rows with {arm} lack a level, or a combination, that "
    "others have."
)
_NOT_CONVERGED = NoteKind(
    "The distribution regression for {arm} did not converge, so the results can be biased.",
    MisfitWarning,
    "Look for extreme values of the covariates, or simplify the formula.",
)
_SEPARATED = NoteKind(
    "In the distribution regression for {arm}, the terms separate low outcomes from high ones "
    "perfectly. Only its penalty keeps it finite, so the results can be biased.",
    MisfitWarning,
    "Check that no term is made from the outcome, or use adjust='linear'.",
)


class FlexiblePopulation(OverRows):
    """``targets`` are in the analysis's design, for the degrees of freedom and the floor."""

    is_marginal = has_covariance = True

    def __init__(
        self, analysis: Analysis, targets: Sequence[Target], populations: TargetPopulations
    ) -> None:
        super().__init__(analysis, targets)
        if not populations.sample.coordinates.constant.any():
            raise ValueError("adjust='flexible' needs an Intercept. Leave out '- 1'.")
        self._populations, self._sample, self._notes = populations, populations.sample, list[Note]()
        self._pseudo = pseudo_outcome(populations.sample)
        self._split(populations.arms, populations.assigned)
        self._sizes = [min(piece.arm.size for piece in pieces) for pieces in self._pieces]
        can_pool = not populations.is_apart and len(populations.names) > 1
        reason = self._why_pool() if can_pool else None
        self._is_pooled = bool(reason)
        if reason:
            self._notes.append(reason)
            everyone = np.zeros(len(populations.arms), np.int8)
            self._split(everyone, [everyone] * len(populations.targets))
        self._narrow()

    @property
    def is_modelled(self) -> bool:
        """Whether any target is more than some arms as they were observed."""
        return bool(self._arms)

    def _split(self, arms: Array, assigned: Sequence[Array]) -> None:
        """Each target's rows are shared out among the arms."""
        self._assigned = assigned
        self._pieces: list[list[ArmShare]] = []
        self._numbered: dict[int, Arm] = {}  # the whole arms that need a model
        X = self._sample.X
        for target, own in zip(self._populations.targets, assigned, strict=True):
            among = np.ones(len(own), bool) if target.among is None else target.among
            self._pieces.append([])
            for k in np.unique(own[among]).tolist():
                is_in, name = (
                    (own == k) & among,
                    self._populations.names[k] if arms.any() or k else "",
                )
                arm = self._numbered.get(k) or Arm(self._pseudo, arms == k, name)
                if (is_in == arm.is_in).all() and (target.X == X).all(axis=1)[is_in].all():
                    self._pieces[-1].append(ArmShare(arm, target, is_in))
                else:
                    self._pieces[-1].append(ModelledArmShare(arm, target, is_in))
                    self._numbered[k] = arm

    @property
    def _arms(self) -> list[Arm]:
        """Those that need a model."""
        pieces = (piece for pieces in self._pieces for piece in pieces)
        return list(dict.fromkeys(x.arm for x in pieces if isinstance(x, ModelledArmShare)))

    def _narrow(self) -> None:
        """Give each narrow target the rows of its arm that are like it.

        One model for all the arms is left whole, since a window might leave out a small arm.
        """
        if self._is_pooled or not self._arms:
            return
        score, by_design = self._populations.prognostic_score, dict[int, Array]()

        def scores(X: Array) -> Array:
            if id(X) not in by_design:
                by_design[id(X)] = score(X)
            return by_design[id(X)]

        for pieces in self._pieces:
            for place, piece in enumerate(pieces):
                if isinstance(piece, ModelledArmShare):
                    X, rows = piece.target.X, piece.rows
                    arm = narrowed(piece.arm, scores(self._sample.X), scores(X)[rows], score.noise)
                    if arm is not piece.arm and arm.reaches(X, rows):
                        is_in = np.bincount(rows, minlength=len(X)) > 0
                        pieces[place] = ModelledArmShare(arm, piece.target, is_in)

    def _why_pool(self) -> Note | None:
        for arm in self._arms:
            rows = counted(self._sample.sampling.counts[arm.rows].sum(), "row")
            if arm.size < _LEAST_ROWS - 0.5 or arm.size < _ROWS_PER_COLUMN * len(arm.kept) - 0.5:
                return _POOLED_AS_SMALL.note(arm=Condition(arm.name), rows=Figure(rows))
            if not all(arm.reaches(each.target.X, each.rows) for each in self._served_by(arm)):
                return _POOLED_AS_LACKING.note(arm=Condition(arm.name))
        return None

    def _served_by(self, arm: Arm) -> list[ModelledArmShare]:
        each = (piece for pieces in self._pieces for piece in pieces)
        return [x for x in each if isinstance(x, ModelledArmShare) and x.arm is arm]

    def _scenarios_in(self, arm: Arm) -> Iterator[Target]:
        """Yield, for each scenario that needs the arm's model, all the rows that it puts there.

        Subgroups are ignored, so that a group's result does not depend on which others are shown.
        A narrow target has its arm to itself, and so is yielded as it is, unless it changes a
        number. Its window has then done what a hinge at that number would.
        Nothing is yielded if one model serves all the arms. Some arm then lacks rows like the
        others, and balance could only be had by extrapolation.
        """
        if self._is_pooled:
            return
        served, seen = self._served_by(arm), list[Array]()
        if arm.window is not None:
            X, columns = served[0].target.X, self._populations.covariate_columns
            is_in = np.bincount(served[0].rows, minlength=len(X)) > 0
            keeps_numbers = (X == self._sample.X)[:, columns].all()
            if keeps_numbers and self._populations.subsample.parts @ is_in:
                yield Target(X, is_in)
            return
        number = next(k for k, whole in self._numbered.items() if whole is arm)
        for pieces, assigned in zip(self._pieces, self._assigned, strict=True):
            X = pieces[0].target.X
            if any(piece in served for piece in pieces) and not any(X is other for other in seen):
                seen.append(X)
                yield Target(X, assigned == number)

    @lazy
    def _models(self) -> list[ArmModel]:
        job = current_job()
        subsample = self._populations.subsample if self._arms else None

        def fitted(arm: Arm) -> ArmModel:
            assert subsample is not None
            found = ArmModel(arm, subsample, self._populations.terms, self._scenarios_in(arm))
            job.advance(0.7 / len(self._arms))
            return found

        return thread_map(fitted, self._arms)

    def notes(self) -> list[Note]:
        """Of pooled arms, and of logits that cannot be trusted."""
        found, own = list(self._notes), self._own[1]
        for model in self._models:
            arm = Condition(model.arm.name or "these rows")
            moved = [own[each].moved for each in self._served_by(model.arm)]
            if not model.fit.has_converged:
                found.append(_NOT_CONVERGED.note(arm=arm))
            elif model.fit.separates and np.abs(moved).max() > USERS_ROUNDING:
                found.append(_SEPARATED.note(arm=arm))
        return found

    def regression_weights(self) -> Array:
        """Return the (r, n) weights with which the rows stand for each target."""
        weights, corrected = self._sample.weights, self._own[1]
        by_piece = (
            [piece.regression_weights(weights, corrected.get(piece)) for piece in pieces]
            for pieces in self._pieces
        )
        return np.array([np.sum(parts, axis=0) for parts in by_piece])

    @lazy
    def parts(self) -> Components:
        return self._integrated(self._own[0])

    def drawn(self, refit: Any, weights: Array) -> Components:
        """The logits take one Newton step."""
        return self._integrated(self._under(weights)[0])

    @property
    def sandwich(self) -> Estimated:  # type: ignore[override]
        return self._moments[0]

    def df(self, combination: Any) -> Array | float:
        """Where the arms overlap little, a few rows carry an end fraction.

        And a fraction's variance follows the squared distance between its quantiles. If m effective
        rows of an arm lie between them, that has m / 2 degrees of freedom.
        """
        dense = combination @ np.eye(len(self.rows))
        is_same = (dense[:, None] == self._populations.contrasts).all(axis=-1)
        own = np.where(is_same.any(axis=1), self._moments[1][:, is_same.argmax(axis=1)], np.inf)
        rows = self.analysis.widths * np.where(dense != 0, self._effective_rows, np.inf).min(axis=1)
        return np.minimum(own, LEAST_DEGREES + rows / 2)

    @lazy
    def _effective_rows(self) -> list[float]:
        """For each target, the least of its arms' effective sizes under the regression weights."""
        sizes = list(self._sizes)
        for j, pieces in enumerate(self._pieces):
            for piece in pieces:
                if correction := self._own[1].get(piece):
                    share = piece.target.shares(self._sample.weights)[piece.rows].sum()
                    inflation = correction.mean_row @ correction.mean_row / share**2
                    sizes[j] = min(sizes[j], piece.arm.size / inflation)
        return sizes

    @lazy
    def _moments(self) -> tuple[Estimated, Array]:
        degrees = RowDegrees(self._sample)

        def tallied() -> Iterator[tuple[slice, Array]]:
            for rows, block in self.influences():
                degrees.add(rows, of_contrasts(block, self._populations.contrasts))
                yield rows, block

        with self.analysis.model.resources.job("Standard errors"):
            found = self._sample.sampling.covariance(tallied())
        return found, degrees.result().reshape(len(self.analysis.edges), -1)

    def influences(self) -> Iterator[tuple[slice, Array]]:
        """(rows, K r) in blocks. A component's is that of the mean of a Winsorized outcome."""
        sample, job, edges = self._sample, current_job(), self.analysis.edges
        (curves, own), ends = self._own, self._pseudo.distinct[0][[0, -1]]

        def linearized(j: int) -> list[Influence]:
            quantiles = curves[j](np.minimum(edges + LEVEL_NUDGE, 1))[:, 0]
            quantiles = np.select([edges == 0, edges == 1], ends, quantiles)
            return [each.influence(quantiles, own.get(each)) for each in self._pieces[j]]

        each = thread_map(linearized, range(len(curves)))
        means = [np.sum([part.mean for part in parts], axis=0) for parts in each]

        def of_rows(block: slice) -> tuple[slice, Array]:
            job.advance((block.stop - block.start) / len(sample.y))
            found = np.zeros((len(edges) - 1, len(each), block.stop - block.start))
            evaluated = {model.arm: model.evaluated(block) for model in self._models}
            for j, parts in enumerate(each):
                for part in parts:
                    part.add(block, means[j], evaluated, found[:, j])
            return block, found.reshape(-1, found.shape[-1]).T

        return in_batches(of_rows, row_blocks(sample), each=4)

    @lazy
    def _own(self) -> tuple[list[QuantileProcess], dict[ArmShare, Correction]]:
        with self.analysis.model.resources.job("Adjusting"):
            return self._under(self._sample.weights)

    def _under(self, weights: Array) -> tuple[list[QuantileProcess], dict[ArmShare, Correction]]:
        """Each target's quantile function, and the correction of each piece that has a model."""
        found: dict[ArmShare, Correction] = {}
        for model in self._models:
            pieces = self._served_by(model.arm)
            found.update(zip(pieces, corrections(model, pieces, weights), strict=True))

        def curve(pieces: list[ArmShare]) -> QuantileProcess:
            mass = sum(each.masses(weights, found.get(each)) for each in pieces)
            return _quantile_function(self._pseudo.distinct[0], np.asarray(mass))

        return thread_map(curve, self._pieces), found

    def _integrated(self, curves: list[QuantileProcess]) -> Components:
        edges = self.analysis.edges
        parts = [integrate(each, edges).components(edges) for each in curves]
        return Components(*np.concatenate(parts, axis=-1))


def of_contrasts(influences: Array, contrasts: Array) -> Array:
    """(rows, (K + 1) m) from (rows, K r): on the contrasts' components, and then their sum."""
    by_fraction = influences.T.reshape(-1, contrasts.shape[1], len(influences))
    found = contrasts @ by_fraction
    return np.vstack([*found, found.sum(axis=0)]).T


def _quantile_function(values: Array, mass: Array) -> QuantileProcess:
    """Masses can be negative, so their running sum is made to rise by isotonic regression.

    It is then cut at 0 and 1, so that no outcome reaches beyond its own fraction by its size.
    """
    values, mass = values[mass != 0], mass[mass != 0]
    below = mass.cumsum()[:-1]
    if len(below):
        below = isotonic_regression(below, weights=np.diff(values)).x
    knots = np.concatenate([[0.0], np.clip(below, 0, 1), [1.0]])
    kept = np.diff(knots) > 0
    return QuantileProcess(np.append(0.0, knots[1:][kept]), values[kept, None])
