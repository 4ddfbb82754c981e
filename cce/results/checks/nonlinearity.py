"""The check that a fit's quantiles are linear in its terms, as the default estimator assumes."""

import numpy as np

from cce.core.note import Note
from cce.core.options import short
from cce.core.terms import listed
from cce.exceptions import MisfitWarning
from cce.inference.infer import estimate
from cce.inference.single_fit import Fits
from cce.samples.capabilities import Capability

_MOST_FIGURES = 3


def nonlinear_notes(fits: Fits) -> list[Note]:
    """A term is named if it departs in at least half of the imputations."""
    from cce.cross_checks.departure import Departure, MeanRegression, departures  # it loads numba

    design, analysis = fits[0]
    traits = analysis.model.traits
    if not (traits.assumes_linear_quantiles and traits.has_exact_fractions):
        return []
    if design.transform or design.groups:
        return []
    if len(analysis.terms) == 1 or not design.sample.can(Capability.PROJECTION):
        return []
    by_term: dict[int, list[Departure]] = {}
    with analysis.working():
        for each in (each for fit in fits for each in departures(fit.analysis)):
            by_term.setdefault(each.term, []).append(each)
    by_term = {j: found for j, found in by_term.items() if 2 * len(found) >= len(fits)}
    if not by_term:
        return []
    with analysis.working():
        plane = estimate([MeanRegression(fit.analysis) for fit in fits])[0]
    averages = np.mean([fit.analysis.means[-1] for fit in fits], axis=0)
    figures = []
    for j in list(by_term)[:_MOST_FIGURES]:
        figures.append(f"{short(plane[j])} for {analysis.terms[j]!r}")
        if (analysis.grid[0], analysis.grid[-1]) == (0, 1):
            figures[-1] += f" (Average: {short(averages[j])})"
    names = tuple(analysis.terms[j] for j in by_term)
    finding = (
        "The quantiles are not linear in the terms, so the fractions misstate the effects of "
        f"{listed(names)}."
    )
    text = f"{finding} On the mean, least squares gives {', '.join(figures)}."
    is_gross = any(each.is_gross for found in by_term.values() for each in found)
    cure = "Use backend='projection', whose fractions add up to least squares."
    return [Note(text, MisfitWarning if is_gross else None, cure, brief=finding, terms=names)]
