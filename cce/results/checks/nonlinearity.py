"""The check that a fit's quantiles are linear in its terms, as the default estimator assumes.

If they are, the fit agrees with the projection. A term *departs* if the two differ clearly.
``cce.cross_checks.departure`` finds such terms, and this module words the note.
"""

from collections import Counter

import numpy as np

from cce.core.note import Note, NoteKind
from cce.core.options import short
from cce.core.phrases import Figure, Names, Phrase, Terms
from cce.exceptions import MisfitWarning
from cce.inference.infer import estimate
from cce.inference.single_fit import Fits
from cce.samples.capabilities import Capability

# The note gives least squares' slope for at most this many terms.
_MOST_FIGURES = 3

_FINDING = (
    "The quantiles are not linear in the terms, so the fractions misstate the effects of {terms}."
)
_NONLINEAR = NoteKind(
    _FINDING + " On the mean, least squares gives {slopes}.",
    MisfitWarning,
    "Use backend='projection', whose fractions add up to least squares.{other_cure}",
    _FINDING,
)


def nonlinear_notes(fits: Fits) -> list[Note]:
    """Return a note that names the terms whose effects depart from the projection's.

    A term is named if it departs in at least half of the imputations.

    The projection does not take the quantiles to be linear in the terms, so a clear difference from
    it suggests that they are not. The list is empty if no term departs, or the check does not
    apply.
    """
    # This import loads numba, so it waits until it is needed.
    from cce.cross_checks.departure import MeanRegression, departures

    design, analysis = fits[0]
    traits = analysis.model.traits
    if not (traits.assumes_linear_quantiles and traits.has_exact_fractions):
        return []
    if design.transform or design.groups:
        return []
    if len(analysis.terms) == 1 or not design.sample.can(Capability.PROJECTION):
        return []
    with analysis.working():
        counts = Counter(j for fit in fits for j in departures(fit.analysis))
    if not (departing := [j for j, count in counts.items() if 2 * count >= len(fits)]):
        return []
    with analysis.working():
        least_squares = estimate([MeanRegression(fit.analysis) for fit in fits])[0]
    averages = np.mean([fit.analysis.means[-1] for fit in fits], axis=0)
    is_whole = (analysis.grid[0], analysis.grid[-1]) == (0, 1)
    slopes = [
        Phrase(
            "{slope} for {term} (Average: {average})" if is_whole else "{slope} for {term}",
            slope=Figure(short(least_squares[j])),
            term=Names.of(analysis.terms[j]),
            average=Figure(short(averages[j])),
        )
        for j in departing[:_MOST_FIGURES]
    ]
    terms = Terms.of(analysis.terms[j] for j in departing)
    other_cure = (
        " Or add the terms that check() suggests." if design.sample.can(Capability.CHECK) else ""
    )
    return [_NONLINEAR.note(other_cure=other_cure, terms=terms, slopes=Phrase.joined(", ", slopes))]
