"""The one entry to adjustment, which decides the method that a scenario or a gap gets.

``adjust`` takes fits with their targets, and returns a curve for each target, with notes on
overlap. ``populations.py`` defines *target* and *arm*. *Marginal* fractions rank all of a target's
people together. In shapes, K is the number of fractions.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum

from cce.adjustment.arm_balance import Balanced, balance
from cce.adjustment.by_term import ByTerm
from cce.adjustment.discrepancy import bias_notes
from cce.adjustment.flexible.population import FlexiblePopulation
from cce.adjustment.linear import linear_population
from cce.adjustment.models import FlexibleModel
from cce.adjustment.overlap.assessment import Overlap
from cce.adjustment.overlap.design import refuse_unseen_under_a_link
from cce.adjustment.populations import Request
from cce.core.arrays import Array
from cce.core.note import Note, NoteKind
from cce.core.options import LINEAR, choice
from cce.core.phrases import Phrase
from cce.exceptions import OverlapWarning
from cce.inference.analysis import Analysis
from cce.inference.quantities.curves import ModelCurves, Target, TargetCurves
from cce.inference.single_fit import SingleFit
from cce.projection.at_mean_row import LeastSquaresCurves
from cce.projection.link_means import differences_by_term
from cce.projection.second_stage.least_squares import regression_weights
from cce.samples.capabilities import Capability
from cce.samples.sample import Sample

_NO_OVERLAP = NoteKind(
    "The flexible adjustment needs overlap, but {obstacle}. So this is the linear adjustment, "
    "which rests on the formula as it is written.",
    OverlapWarning,
    "If the formula is what you mean to assume, give adjust='linear'.",
)


class Method(Enum):
    """How the fractions of a target population are found."""

    STANDARDIZED = "standardized"  # the rows' own fraction means, averaged
    LINEAR = "linear"  # marginal fractions, under the formula as it is written
    FLEXIBLE = "flexible"  # marginal fractions, by distribution regression in each arm

    @classmethod
    def named(cls, adjust: str, sample: Sample | None = None) -> "Method":
        """Check the user's ``adjust=``, and return the method that it names.

        A sample with a log link has no linear adjustment, so it gets the flexible one. If the user
        typed "linear", that is an error.
        """
        has_link = sample is not None and sample.has_link
        if has_link and adjust == "linear" and adjust is not LINEAR:
            raise ValueError("With family=, population() is always flexible. Leave out adjust=.")
        method = cls(choice("adjust", adjust, ("linear", "flexible")))
        return cls.FLEXIBLE if has_link else method


@dataclass(frozen=True, eq=False)
class Adjusted:
    """One data set's adjusted curves, one for each target.

    Attributes
    ----------
    method : the method that was applied, which without overlap may not be the one asked for.
    fit : the fit that the curves rest on. The flexible adjustment has a model of its own.
    notes : what the check of overlap has to say.
    """

    request: Request
    method: Method
    fit: SingleFit
    curves: TargetCurves
    notes: list[Note]
    overlap: Overlap

    @property
    def usual(self) -> tuple[Analysis, Sequence[Target]] | None:
        """The least squares or GLM that a flexible result is set beside, and its targets."""
        if self.method is not Method.FLEXIBLE:
            return None
        fit = self.request.fit if self.request.fit.design.sample.has_link else self.fit
        return fit.analysis, self.request.targets

    def bias(self, errors: Array, results: Sequence[tuple[Phrase, Array]]) -> list[Note]:
        """Return a warning note if the linear adjustment is biased, or cannot be confirmed.

        ``results`` has m named combinations of the curves, whose standard errors are the (K + 1, m)
        ``errors``. The flexible adjustment is the judge, so there is no check where it lacks
        overlap.
        """
        if self.method is not Method.LINEAR or not self._has_flexible_counterpart:
            return []
        with self.fit.analysis.working():
            extrapolation = self.overlap.extrapolation()
        if extrapolation is None:
            return []
        # An extrapolation too small to be warned of must not silence this check.
        extrapolation *= any(note.category for note in self.notes)
        return bias_notes(self.curves, self.request.populations, errors, results, extrapolation)

    def by_term(self) -> TargetCurves:
        """Return a curve for each term's part of an explained gap, and then the gap's own."""
        if self.method is Method.FLEXIBLE:
            raise ValueError(
                "The split by term needs a model that is a sum of the terms, which the flexible "
                "one is not. Use adjust='linear', or compare gaps with and without a term."
            )
        populations = self.request.populations
        populations.sample.require(Capability.BY_TERM)
        if len(populations.terms) == 1:
            return self.curves
        with self.fit.analysis.working():
            return ByTerm(self.curves, populations.sample, populations.arms == 1, populations.terms)

    def balance(self) -> Balanced:
        """Compare each arm with its target, under the weights that the estimate uses."""
        sample, curves = self.fit.analysis.sample, self.curves
        with self.fit.analysis.working():
            if isinstance(curves, FlexiblePopulation):
                return balance(self.request, curves.regression_weights())
            if self.fit.design.panel:
                raise ValueError(
                    "balance() is not offered with fixed effects, which compare rows within a "
                    "unit, and not one arm with another. Leave out the '|' and use population()."
                )
            if not isinstance(curves, LeastSquaresCurves):
                raise ValueError(
                    "balance() shows the weights that an estimate uses, and this one is a model's "
                    "prediction, which has none. Use adjust='flexible', in population() or "
                    "decompose(); or backend='projection' with no family=."
                )
            return balance(self.request, regression_weights(sample, sample.weights, curves.rows))

    @property
    def _has_flexible_counterpart(self) -> bool:
        """Whether the flexible adjustment applies here, and estimates the same fractions.

        Backends without exact fractions differ from it by design, as by cutting off the end levels.
        """
        model, sample = self.fit.analysis.model, self.fit.design.sample
        has_intercept = bool(sample.coordinates.constant.any())
        return (
            model.traits.has_exact_fractions and has_intercept and sample.can(Capability.FLEXIBLE)
        )


def adjust(requests: Sequence[Request], method: Method) -> list[Adjusted]:
    """Adjust each imputation's fit to its targets.

    Distribution regression only interpolates. So where the design rules out overlap in any
    imputation, all get the linear adjustment in place of the flexible one.
    """
    overlaps = [Overlap(request, method is not Method.STANDARDIZED) for request in requests]
    notes = []
    if method is Method.FLEXIBLE and (obstacle := _obstacle_to_flexible(requests, overlaps)):
        method, notes = Method.LINEAR, [_NO_OVERLAP.note(obstacle=obstacle)]
    return [_adjusted(*pair, method, notes) for pair in zip(requests, overlaps, strict=True)]


def changes_by_term(fit: SingleFit) -> ModelCurves:
    """Return what one more unit of each term adds to the standardized means, under a log link."""
    return differences_by_term(fit.analysis, fit.design.encoder.named)


def _obstacle_to_flexible(
    requests: Sequence[Request], overlaps: Sequence[Overlap]
) -> Phrase | None:
    """Return why the design rules out overlap, if it does. Under a log link, raise an error."""
    for request, overlap in zip(requests, overlaps, strict=True):
        design, analysis = request.fit
        design.sample.require(Capability.FLEXIBLE)
        with analysis.working():
            if design.sample.has_link:
                refuse_unseen_under_a_link(request)
            obstacle = overlap.obstacle
        if obstacle and design.sample.has_link:
            raise ValueError(
                f"With family=, population() needs overlap, but {obstacle}. Use standardized(), "
                "which follows the fitted model of the means."
            )
        if obstacle:
            return obstacle
    return None


def _adjusted(request: Request, overlap: Overlap, method: Method, notes: list[Note]) -> Adjusted:
    """Estimate the targets' curves in one data set, by this method of covariate adjustment.

    The result holds the curves, and ``notes`` followed by the notes on overlap. The caller's list
    is not changed.
    """
    fit, targets, populations = request.fit, request.targets, request.populations
    analysis = fit.analysis
    with analysis.working():
        if method is Method.STANDARDIZED:
            curves = analysis.model.standardized()(analysis, targets, fit.back)
        elif method is Method.LINEAR:
            curves = linear_population(analysis, targets, fit.back)
        else:
            fit = _flexible_fit(request)
            targets = targets if populations.is_apart else populations.targets
            curves = FlexiblePopulation(fit.analysis, targets, populations)
        notes = notes + overlap.notes(curves, is_flexible=method is Method.FLEXIBLE)
    return Adjusted(request, method, fit, curves, notes, overlap)


def _flexible_fit(request: Request) -> SingleFit:
    """Return a fit of the same rows and options, under the flexible adjustment's own model."""
    (design, analysis), populations = request.fit, request.populations
    sample, terms = populations.sample, [term.name for term in populations.terms]
    if populations.is_apart:
        sample, terms = analysis.sample, analysis.terms
    options, resources = analysis.model.options, analysis.model.resources
    model = FlexibleModel(sample, terms, populations.arms, options, resources)
    design = replace(design, sample=populations.sample, transform=None)
    return SingleFit(design, Analysis(model, analysis.grid))
