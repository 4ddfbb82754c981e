"""What scenarios and gaps share about ``adjust=``: its words, its model, and its check."""

from collections.abc import Sequence
from dataclasses import replace

from cce.core.arrays import Array
from cce.core.note import Note
from cce.core.options import choice, short
from cce.exceptions import MisfitWarning
from cce.inference.analysis import Analysis
from cce.inference.infer import Inference
from cce.inference.intervals.estimates import Estimates
from cce.inference.quantities.curves import OverRows
from cce.inference.quantities.quantity import Means
from cce.projection.averaged import ProjectedStandardized
from cce.projection.departure import MeanRegression
from cce.projection.discrepancy import discrepancy
from cce.projection.flexible import People
from cce.projection.model import FlexibleModel
from cce.quantiles.integrals import unchanged
from cce.report.sheet import Sheet
from cce.results.common.notes import inferred
from cce.results.common.single import SingleFit
from cce.samples.sample import Sample

_BESIDE = Note.defining(
    "Least squares is the Average under adjust='linear', which takes the mean to be linear in the "
    "terms.",
    "Least squares takes the mean to be linear in the terms.",
)


def is_flexible(adjust: str) -> bool:
    """From the user's value."""
    return choice("adjust", adjust, ("linear", "flexible")) == "flexible"


def untransformed(fit: SingleFit) -> Sample:
    """Its sample, with the outcome in its own units."""
    sample = fit.design.sample
    return replace(sample, y=fit.back(sample.y.copy())) if fit.design.transform else sample


def flexibly(fit: SingleFit, people: People) -> SingleFit:
    """The same rows and options, without the fit's own estimator."""
    design, analysis = fit
    options = analysis.model.options, analysis.model.resources
    model = FlexibleModel(people.sample, analysis.terms, people.arms, *options)
    design = replace(design, sample=people.sample, transform=None)
    return SingleFit(design, Analysis(model, analysis.grid))


def least_squares(found: Inference) -> Estimates | None:
    """Its figures for the columns of some flexible means, if their grid is the whole."""
    if (found.analysis.grid[0], found.analysis.grid[-1]) != (0, 1):
        return None
    each = []
    for means in (single.quantity for single in found.singles):
        assert isinstance(means, Means) and isinstance(means.curves, OverRows)
        whole = Analysis(means.analysis.model, (0.0, 1.0))
        curves = ProjectedStandardized(whole, means.curves.targets, unchanged)
        each.append(Means(curves, means.combination))
    return inferred(each).estimates.last_row()


def beside(sheet: Sheet, figures: Estimates | None, columns: Sequence[int]) -> Sheet:
    """With these columns of ``least_squares`` as its last row."""
    if figures is None:
        return sheet
    return sheet.above(MeanRegression.label, figures.columns(columns), [_BESIDE])


def compared(
    linear: OverRows, people: People, errors: Array, results: Sequence[tuple[str, Array]]
) -> list[Note]:
    """For named combinations of linearly adjusted curves, whose standard errors are (K + 1, m)."""
    names, combination = zip(*results, strict=True)
    if (found := discrepancy(linear, people, combination, errors)) is None:
        return []
    analysis = linear.analysis
    where = [*(f"fraction {x}" for x in analysis.fractions), "the Average"][found.row]
    text = (
        f"The linear adjustment is biased here. In {where}, {names[found.column]} is "
        f"{short(found.linear)}, and a flexible adjustment gives about {short(found.flexible)}."
    )
    return [Note(text, MisfitWarning, "Use adjust='flexible'.")]
