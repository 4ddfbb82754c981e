"""Whether the linear adjustment is biased: it is set beside the flexible one, in each fraction.

The standard error of their difference comes from both influence functions, as in Hausman's test.
The rule for when a difference matters is our own.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from cce.adjustment.flexible.population import FlexiblePopulation, of_contrasts
from cce.adjustment.linear import linear_population
from cce.adjustment.models import GapModel, GroupsModel
from cce.adjustment.populations import TargetPopulations
from cce.core.arrays import TINY, Array
from cce.core.note import Note, NoteKind
from cce.core.options import short
from cce.core.phrases import Figure, Phrase
from cce.exceptions import MisfitWarning, SolverError
from cce.inference.analysis import Analysis
from cce.inference.intervals.degrees import RowDegrees
from cce.inference.quantities.curves import OverRows
from cce.inference.quantities.quantity import Means
from cce.inference.standard_errors import ErrorOptions
from cce.projection.at_mean_row import Projected
from cce.projection.first_stage.subsample import thinned

# A sample of over so many rows is thinned to about the second number.
_ROWS, _THINNED = 60_000, 40_000
# A difference must pass so many standard errors of the estimate, and be significant at this level
# after Bonferroni's allowance for the table's columns. Both were chosen by simulation.
_MATERIAL, _LEVEL = 2.0, 0.05
# A difference of up to so many of its standard errors would not be significant.
_UNSEEN = 2

_UNCHECKED = NoteKind(
    "The linear adjustment may be biased here: {result} rests on the mean being linear in the "
    "terms, which these data cannot confirm. Its Average has a standard error of {error}, but a "
    "curve could move it by {unseen} unseen.",
    MisfitWarning,
    "Use adjust='flexible'.",
)
_BIASED = NoteKind(
    "The linear adjustment is biased here. In {where}, {result} is {linear}, and a flexible "
    "adjustment gives about {flexible}.",
    MisfitWarning,
    "Use adjust='flexible'.",
)


class Discrepancy(NamedTuple):
    """The cell in which the two adjustments differ most clearly."""

    row: int
    column: int
    linear: float
    flexible: float


class Unchecked(NamedTuple):
    """A column whose interval is far narrower than any bias that the comparison could show.

    A scenario that leaves the terms' means as they were has almost no linear effect, and almost no
    standard error. Its whole effect is then in a curve that the formula lacks. This cannot happen
    between arms, whose difference always has the noise of their outcomes.
    """

    column: int
    error: float  # the Average's standard error
    noise: float  # that of its difference from the flexible adjustment


def bias_notes(
    linear: OverRows,
    populations: TargetPopulations,
    errors: Array,
    results: Sequence[tuple[Phrase, Array]],
    extrapolation: Array,
) -> list[Note]:
    """Warn if any of m named combinations of the curves is biased. See ``discrepancy``."""
    names, combination = zip(*results, strict=True)
    if (finding := discrepancy(linear, populations, combination, errors, extrapolation)) is None:
        return []
    result = names[finding.column]
    if isinstance(finding, Unchecked):
        error, unseen = Figure(short(finding.error)), Figure(short(_UNSEEN * finding.noise))
        return [_UNCHECKED.note(result=result, error=error, unseen=unseen)]
    rows = [*(f"fraction {label}" for label in linear.analysis.fractions), "the Average"]
    note = _BIASED.note(
        where=Figure(rows[finding.row]),
        result=result,
        linear=Figure(short(finding.linear)),
        flexible=Figure(short(finding.flexible)),
    )
    return [note]


def discrepancy(
    linear: OverRows,
    populations: TargetPopulations,
    combination: Sequence[Array],
    errors: Array,
    extrapolation: Array,
) -> Discrepancy | Unchecked | None:
    """Compare m combinations of the curves, whose (K + 1, m) standard errors may be NaN.

    ``extrapolation`` is (K, r): how much of each curve's means lies beyond the arms. The flexible
    estimate may miss that part, so only the rest of a difference counts. Where that part is itself
    material, all its fractions can be off, and it is no judge.
    """
    analysis, contrasts = linear.analysis, np.array(combination)
    shown = Means(linear, contrasts)
    with analysis.working(), suppress(SolverError, np.linalg.LinAlgError):
        difference, noise, df = _difference(linear, populations, contrasts)
        of_flexible = np.hypot(noise, np.nan_to_num(errors) * isinstance(linear, Projected))[:-1]
        beyond = np.abs(extrapolation) @ np.abs(contrasts.T)
        if (beyond > _MATERIAL * of_flexible)[of_flexible > 100 * shown.rounding[:-1]].any():
            return None
        df = np.minimum(df, analysis.sample.sampling.max_df)
        critical = -stdtrit(df, _LEVEL / 2 / len(contrasts))
        if not isinstance(linear, Projected):  # its influences are not known
            noise = np.fmax(noise, errors)
        least = np.fmax(critical * noise, _MATERIAL * errors)
        least += np.vstack([beyond, analysis.widths[:-1].T @ beyond / analysis.widths[-1]])
        ratios = np.nan_to_num(np.abs(difference) / (least + 100 * shown.rounding + TINY))
        if ratios.max() > 1:
            row, column = divmod(int(ratios.argmax()), len(contrasts))
            estimate = shown.estimate[row, column]
            return Discrepancy(row, column, estimate, estimate - difference[row, column])
        # The noise that all the rows would have left, if they were thinned.
        noise = noise[-1] * (
            np.sqrt(_THINNED / len(populations.arms)) if _is_large(populations) else 1
        )
        is_unchecked = (noise > _MATERIAL * errors[-1]) & (errors[-1] > 0)
        if len(populations.names) == 1 and is_unchecked.any():
            column = int(is_unchecked.argmax())
            return Unchecked(column, errors[-1, column], noise[column])
    return None


def _is_large(populations: TargetPopulations) -> bool:
    return len(populations.arms) > _ROWS


def _difference(
    linear: OverRows, populations: TargetPopulations, contrasts: Array
) -> tuple[Array, Array, Array]:
    """(K + 1, m) each: linear less flexible, its standard error, and the degrees of freedom.

    Except on the projection, that error is the flexible estimate's alone.
    """
    analysis, targets, is_projected = linear.analysis, linear.targets, isinstance(linear, Projected)
    sample = analysis.sample if populations.is_apart else populations.sample
    if is_thinned := _is_large(populations):
        rows, factors = thinned(populations.sample, _THINNED, [x.among for x in targets])
        sample, populations = sample.thinned(rows, factors), populations.thinned(rows, factors)
        targets = [x.of(rows) for x in targets]
    if is_thinned or not is_projected:
        options = ErrorOptions(None, 2, 0), analysis.model.resources
        model = (GapModel if populations.is_apart else GroupsModel)(
            sample, analysis.terms, populations.arms, *options
        )
        analysis = Analysis(model, analysis.grid)
        if is_projected:
            linear = linear_population(analysis, targets)
    flexible, degrees = FlexiblePopulation(analysis, targets, populations), RowDegrees(sample)
    difference = (linear.means() - flexible.means()) @ contrasts.T
    if not flexible.is_modelled:
        return 0 * difference, 0 * difference, np.ones(difference.shape)

    def influences() -> Iterator[tuple[slice, Array]]:
        others = linear.influences() if isinstance(linear, Projected) else None
        for rows, own in flexible.influences():
            found = of_contrasts(own if others is None else next(others)[1] - own, contrasts)
            degrees.add(rows, found)
            yield rows, found

    covariance = sample.sampling.covariance(influences()).matrix
    noise = np.sqrt(np.diag(covariance)).reshape(difference.shape)
    return difference, noise / analysis.widths, degrees.result().reshape(difference.shape)
