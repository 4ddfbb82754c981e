"""The table of ratios of means, which scenarios and gaps share.

A ratio is estimated on the log scale, and only where its means are clearly above zero.
"""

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
    """Estimate the logs of ratios of the curves' fraction means, with their standard errors.

    ``curves`` has an entry for each imputation. Each row of ``combination`` makes one ratio, with 1
    for its numerator and -1 for its denominator. No warning is raised here, since the curves'
    warnings were given with their means.
    """
    means = infer([Means(single, np.eye(len(single.rows))) for single in curves]).estimates
    is_positive = means.estimate > _CLEAR * np.nan_to_num(means.se)
    return infer([LogRatios(single, combination, is_positive) for single in curves])


def with_ratios(differences: Sheet, answer: Answer) -> Sheet:
    """Return a sheet of the answer's ratios, with the title, facts and notes of ``differences``."""
    sheet = differences.with_values(answer.values, [term.name for term in answer.terms])
    notes = [ON_LOG_SCALE]
    has_means = ~np.isnan(differences.estimate).any(axis=1)  # Another note explains any others.
    if (is_lacking := np.isnan(sheet.estimate).any(axis=1) & has_means).any():
        fractions = Fractions.of(np.array(sheet.rows)[is_lacking])
        wider = ", or use wider fractions" if len(sheet.rows) > 2 else ""
        notes.append(_NO_RATIO.note(fractions=fractions, wider=wider))
    writer = Writer.of(None, sheet.estimate, sheet.se, null=1.0)
    return replace(sheet, writer=writer, notes=[*sheet.notes, *notes], null=1.0)
