"""What scenarios and gaps share about ``adjust=``: its words, its model, and its check."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from cce.adjustment.discrepancy import Unchecked, discrepancy
from cce.adjustment.flexible.population import People
from cce.adjustment.models import FlexibleModel
from cce.core.arrays import Array
from cce.core.note import Note
from cce.core.options import LINEAR, choice, short
from cce.cross_checks.departure import MeanRegression
from cce.exceptions import MisfitWarning
from cce.inference.analysis import Analysis
from cce.inference.intervals.estimates import Estimates
from cce.inference.quantities.curves import OverRows, Target
from cce.inference.quantities.quantity import Means
from cce.inference.single_fit import SingleFit
from cce.quantiles.integrals import unchanged
from cce.report.sheet import Sheet
from cce.results.common.notes import inferred
from cce.runtime.lazy import lazy
from cce.samples.sample import Sample

_LEAST_SQUARES = (
    MeanRegression.label,
    Note.defining("Least squares takes the mean to be linear in the terms."),
)
# A difference of up to so many of its standard errors would not be significant.
_UNSEEN = 2
_GLM = "GLM", Note.defining("GLM is the mean of that model's predictions.")


def is_flexible(adjust: str, has_link: bool = False) -> bool:
    """From the user's value. A log link has no linear adjustment."""
    if has_link and adjust == "linear" and adjust is not LINEAR:
        raise ValueError("With family=, population() is always flexible. Leave out adjust=.")
    return choice("adjust", adjust, ("linear", "flexible")) == "flexible" or has_link


def untransformed(fit: SingleFit) -> Sample:
    """Its sample, with the outcome in its own units and any offset as a column."""
    sample = fit.design.sample.without_link()
    return replace(sample, y=fit.back(sample.y.copy())) if fit.design.transform else sample


def flexibly(fit: SingleFit, people: People) -> SingleFit:
    """The same rows and options, without the fit's own estimator."""
    design, analysis = fit
    options = analysis.model.options, analysis.model.resources
    model = FlexibleModel(people.sample, [x.name for x in people.terms], people.arms, *options)
    design = replace(design, sample=people.sample, transform=None)
    return SingleFit(design, Analysis(model, analysis.grid))


@dataclass(frozen=True, eq=False)
class UsualAverage:
    """Least squares' or the GLM's, to stand under that of a flexible adjustment."""

    each: Sequence[tuple[Analysis, Sequence[Target]]]  # for each imputation
    combination: Array

    def under(self, sheet: Sheet, columns: Sequence[int]) -> Sheet:
        """These of its columns are the sheet's last row, if the grid is the whole."""
        analysis = self.each[0][0]
        if (analysis.grid[0], analysis.grid[-1]) != (0, 1):
            return sheet
        label, note = _GLM if analysis.fitted.has_link else _LEAST_SQUARES
        return sheet.above(label, self._found.columns(columns), [note])

    @lazy
    def _found(self) -> Estimates:
        means = []
        for analysis, targets in self.each:
            whole = Analysis(analysis.model, (0.0, 1.0))
            curves = analysis.model.standardized()(whole, targets, unchanged)
            means.append(Means(curves, self.combination))
        return inferred(means).estimates.last_row()


def compared(
    linear: OverRows, people: People, errors: Array, results: Sequence[tuple[str, Array]]
) -> list[Note]:
    """For named combinations of linearly adjusted curves, whose standard errors are (K + 1, m)."""
    names, combination = zip(*results, strict=True)
    if (found := discrepancy(linear, people, combination, errors)) is None:
        return []
    if isinstance(found, Unchecked):
        text = (
            f"The linear adjustment may be biased here: {names[found.column]} rests on the mean "
            "being linear in the terms, which these data cannot confirm. Its Average has a "
            f"standard error of {short(found.error)}, but a curve could move it by "
            f"{short(_UNSEEN * found.noise)} unseen."
        )
        return [Note(text, MisfitWarning, "Use adjust='flexible'.")]
    analysis = linear.analysis
    where = [*(f"fraction {x}" for x in analysis.fractions), "the Average"][found.row]
    text = (
        f"The linear adjustment is biased here. In {where}, {names[found.column]} is "
        f"{short(found.linear)}, and a flexible adjustment gives about {short(found.flexible)}."
    )
    return [Note(text, MisfitWarning, "Use adjust='flexible'.")]
