"""The table of ratios that scenarios and gaps share."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cce.core.arrays import Array
from cce.core.note import Note, NoteKind
from cce.core.phrases import Fractions, Terms
from cce.inference.infer import Inference, infer
from cce.inference.quantities.curves import ModelCurves
from cce.inference.quantities.log_ratios import LogRatios
from cce.inference.quantities.quantity import Means
from cce.report.numbers import Writer
from cce.report.sheet import Sheet
from cce.results.common.result import Answer

# A mean is clearly positive from this many standard errors above zero.
_CLEAR = 2.0
ON_LOG_SCALE = NoteKind.defining("Limits and p-values of ratios are found on the log scale.").note()

_BEYOND_REACH = NoteKind(
    "For {terms}, the model is taken so far from the data that it has no meaning.",
    advice="Centre or rescale the covariates, as in I(year - 2015).",
)
_NO_RATIO = NoteKind(
    "There is no ratio where a mean is not clearly above zero, as in {fractions}.",
    advice="Read the differences there{wider}.",
)


def beyond_reach(names: Sequence[str]) -> Note:
    """Return the note for terms whose exponentials are too large or too small to mean anything."""
    return _BEYOND_REACH.note(terms=Terms.of(names))


def log_ratios(curves: Sequence[ModelCurves], combination: Array) -> Inference:
    """Of each imputation's curves. Their warnings have been given with their means."""
    means = infer([Means(each, np.eye(len(each.rows))) for each in curves]).estimates
    is_positive = means.estimate > _CLEAR * np.nan_to_num(means.se)
    return infer([LogRatios(each, combination, is_positive) for each in curves])


def with_ratios(words: Sheet, answer: Answer) -> Sheet:
    """The words of the differences, around an answer's ratios."""
    sheet = words.holding(answer.values, [term.name for term in answer.terms])
    notes = [ON_LOG_SCALE]
    has_means = ~np.isnan(words.estimate).any(axis=1)  # if not, another note says why
    if (is_lacking := np.isnan(sheet.estimate).any(axis=1) & has_means).any():
        fractions = Fractions.of(np.array(sheet.rows)[is_lacking])
        wider = ", or use wider fractions" * (len(sheet.rows) > 2)
        notes.append(_NO_RATIO.note(fractions=fractions, wider=wider))
    writer = Writer.of(None, sheet.estimate, sheet.se, null=1.0)
    return replace(sheet, writer=writer, notes=[*sheet.notes, *notes], null=1.0)
