"""The check that a fit's quantiles are linear in its terms, as the default estimator assumes."""

import numpy as np

from cce.core.note import Note, NoteKind
from cce.core.options import short
from cce.core.phrases import Figure, Names, Phrase, Terms
from cce.exceptions import MisfitWarning
from cce.inference.infer import estimate
from cce.inference.single_fit import Fits
from cce.samples.capabilities import Capability

_MOST_FIGURES = 3

_FINDING = (
    "The quantiles are not linear in the terms, so the fractions misstate the effects of {terms}."
)
_NONLINEAR = NoteKind(
    _FINDING + " On the mean, least squares gives {slopes}.",
    MisfitWarning,
    "Use backend='projection', whose fractions add up to least squares.",
    _FINDING,
)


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
    is_whole = (analysis.grid[0], analysis.grid[-1]) == (0, 1)
    slopes = [
        Phrase(
            "{slope} for {term} (Average: {average})" if is_whole else "{slope} for {term}",
            slope=Figure(short(plane[j])),
            term=Names.of(analysis.terms[j]),
            average=Figure(short(averages[j])),
        )
        for j in list(by_term)[:_MOST_FIGURES]
    ]
    terms = Terms.of(analysis.terms[j] for j in by_term)
    is_gross = any(departure.is_gross for of_term in by_term.values() for departure in of_term)
    return [_NONLINEAR.note(warns=is_gross, terms=terms, slopes=Phrase.joined(", ", slopes))]
