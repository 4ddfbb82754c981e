"""The collector, which runs a fit's checks, raises their warnings, and orders a table's notes.

A *check* is a function that yields notes about one data set. The collector runs it on every
imputation, and keeps each finding once. Finding a note never raises a warning: only the functions
and methods whose names start with ``warn`` do.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from itertools import compress

from cce.core.note import Note, NoteKind
from cce.core.phrases import Terms
from cce.exceptions import warn
from cce.inference.analysis import Analysis
from cce.inference.cautions import cautions, estimate_notes
from cce.inference.infer import Inference
from cce.inference.sandwich.covariance import Analytic
from cce.inference.single_fit import Fits
from cce.report.sheet import at_horizon
from cce.results.checks.estimable import unidentified_terms
from cce.results.checks.fitted_means import among_the_rows
from cce.results.checks.follow_up import follow_up
from cce.results.checks.imputations import other_meanings, other_rows
from cce.results.checks.nonlinearity import nonlinear_notes
from cce.results.checks.panel_biases import (
    lagged_outcome,
    serial_errors,
    short_dummies,
    staggered_adoption,
)
from cce.runtime.lazy import lazy

ZERO = NoteKind(
    "A standard error of 0 means that the estimate does not move with small changes to the data "
    "(ties, or an exact fit). No interval or p-value is given for it.",
    brief="A standard error of 0 comes from ties or an exact fit, and gives no interval.",
)
_AT_HORIZON = NoteKind.defining(
    "At horizon: everyone in that fraction reaches the horizon, which fixes the estimate. It has "
    "no interval.",
    "At horizon: everyone in that fraction reaches the horizon.",
)


def collect(check: Callable[..., Iterable[Note]], *arguments: Iterable[object]) -> list[Note]:
    """Run a check on each imputation's arguments, and return its findings."""
    return merged([list(check(*single)) for single in zip(*arguments, strict=True)])


def warn_of(notes: Iterable[Note]) -> None:
    """Raise a warning for each of these notes that calls for action."""
    for note in notes:
        if note.category is not None:
            warn(str(note), note.category)


def cautions_of(analyses: Sequence[Analysis]) -> list[Note]:
    """Return the reasons to distrust the standard errors of each imputation's model."""
    return collect(lambda analysis: _cautions(analysis, analysis.errors.analytic), analyses)


class Collector:
    """The notes of one regression, shared by all its results, and the warnings raised so far.

    ``fits`` has an entry for each imputation. It is empty for ``compound_expectation``, which has
    no regression.
    """

    def __init__(self, fits: Fits = ()) -> None:
        self.fits = fits
        self._raised = set[Note]()

    def for_other(self, fits: Fits) -> "Collector":
        """Return a collector for another estimator on the same rows, which repeats no warning."""
        other = Collector(fits)
        other._raised = set(self._raised)
        vars(other).update(study_notes=self.study_notes, cautions=self.cautions)
        return other

    def warn_once(self, notes: Iterable[Note]) -> None:
        """Raise the warnings of those notes that this fit has not yet raised."""
        for note in notes:
            if note not in self._raised:
                warn_of([note])
                self._raised.add(note)

    def warn_on_fitting(self) -> None:
        """Raise the fit's warnings that cost little to find."""
        self.warn_once(self.cautions + self.study_notes + self.impossible_means)

    def warn(self, inference: Inference | None = None) -> None:
        """Raise all the fit's warnings, and any of one result's standard errors, once each.

        Every method that gives an interval, a p-value, a table or a plot takes this step.
        """
        self.warn_on_fitting()
        self.warn_once(self.misfit)
        if inference is not None:
            self.warn_of_errors(inference)

    def warn_of_errors(self, inference: Inference) -> None:
        """Raise the warnings of one result's own estimates and draws, such as failed draws."""
        self.warn_once(merged([single.own_notes for single in inference.singles]))

    @lazy
    def cautions(self) -> list[Note]:
        """The reasons to distrust the fit's standard errors."""
        return cautions_of([fit.analysis for fit in self.fits])

    @lazy
    def impossible_means(self) -> list[Note]:
        """The note on fitted rows whose means are negative, though the outcome never is."""
        return collect(among_the_rows, self.fits)

    @lazy
    def study_notes(self) -> list[Note]:
        """The notes on lost rows, on a censored outcome's follow-up, and on what biases a panel."""
        panel_checks = unidentified_terms, short_dummies, lagged_outcome, staggered_adoption
        checks = (lambda fit: fit.design.notes), follow_up, *panel_checks, serial_errors
        return [note for check in checks for note in collect(check, self.fits)]

    @lazy
    def misfit(self) -> list[Note]:
        """The note on quantiles that are not linear. Finding it costs a pass over the rows."""
        return nonlinear_notes(self.fits) if self.fits else []

    def for_table(
        self,
        inference: Inference,
        result_notes: Iterable[Note] = (),
        of_terms: bool = False,
        columns: Sequence[str] = (),
    ) -> list[Note]:
        """Return all the notes under one table, in order.

        First come ``result_notes``, which are particular to the result. Then come those on the
        study, the estimates, the standard errors, the imputations and the model. A page later moves
        the definitions to the end.

        ``of_terms`` says that the table is of coefficients, and ``columns`` holds its columns'
        names.
        """
        by_imputation = [
            [
                *estimate_notes(single.analysis),
                *single.own_notes,
                *_cautions(single.analysis, single.analytic),
            ]
            for single in inference.singles
        ]
        is_zero = inference.estimates.se == 0
        is_capped = at_horizon(inference.estimates.se, len(inference.analysis.fractions))
        is_capped &= inference.analysis.reaches_horizon
        notes = [*result_notes, *self.study_notes, *merged(by_imputation)]
        notes += [_AT_HORIZON.note()] if is_capped.any() else []
        if (has_zero := (is_zero & ~is_capped).any(axis=0)).any():
            notes.append(ZERO.note(terms=Terms.of(compress(columns, has_zero))))
        if len(self.fits) > 1:
            notes += other_rows(self.fits) + (other_meanings(self.fits) if of_terms else [])
        return notes + self.misfit + (self.impossible_means if of_terms else [])


def _cautions(analysis: Analysis, analytic: Analytic | None) -> list[Note]:
    """Return the notes that give reasons to distrust one fit's standard errors."""
    with analysis.working():
        return list(cautions(analysis, analytic))


def merged(by_imputation: Sequence[Sequence[Note]]) -> list[Note]:
    """Merge the imputations' lists of notes into one, with no repeats.

    Notes that differ only in their figures become one: the longest.
    """
    if len(by_imputation) == 1:
        return list(dict.fromkeys(by_imputation[0]))
    versions: dict[Hashable, list[Note]] = {}
    for note in (note for notes in by_imputation for note in notes):
        versions.setdefault(note.without_figures(), []).append(note)
    return [
        replace(max(notes, key=_length), varies=len({note.text for note in notes}) > 1)
        for notes in versions.values()
    ]


def _length(note: Note) -> int:
    """Return the number of characters in a note's text."""
    return len(note.text)
