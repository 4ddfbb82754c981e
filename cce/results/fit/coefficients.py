"""A fit's coefficients, with their standard errors, as frames and as a table.

There are K fractions and q terms. The estimates have K + 1 rows, of which the last is the Average.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cce.core.arrays import FARTHEST_LOG, Array
from cce.core.note import Note, NoteKind
from cce.core.phrases import Terms
from cce.core.terms import Term
from cce.cross_checks.departure import MeanRegression
from cce.inference.analysis import Analysis
from cce.inference.infer import Inference, infer
from cce.inference.intervals.estimates import Exponentiated
from cce.inference.quantities.curves import Coefficients
from cce.inference.quantities.quantity import Means
from cce.inference.single_fit import SingleFit
from cce.report.sheet import Sheets
from cce.results.checks.collector import Collector
from cce.results.common.ratios import ON_LOG_SCALE, beyond_reach
from cce.results.common.result import Answer
from cce.results.common.sheets import (
    average_notes,
    formed_among_notes,
    mutual_adjustment_notes,
    sheet_of,
)
from cce.runtime.lazy import lazy

_EFFECT = NoteKind.in_print(
    "A coefficient is the {effect} one unit of its term changes the fraction's {mean}."
)
_INTERCEPT = NoteKind.defining(
    "The Intercept is no ratio, but the mean where the other terms{offset} are zero."
)


@dataclass(frozen=True, eq=False)
class CoefficientTable:
    """The coefficients of one model, fitted to one data set or to several imputed ones."""

    fits: tuple[SingleFit, ...]

    @lazy
    def inference(self) -> Inference:
        """The (K + 1, q) coefficients with their standard errors, pooled over any imputations."""
        return infer([Means(Coefficients(fit.analysis), fit.identified) for fit in self.fits])

    @lazy
    def notes(self) -> Collector:
        """The collector of notes and warnings that all the results of this model share."""
        return Collector(self.fits)

    @property
    def terms(self) -> list[Term]:
        """The q terms, one for each column of the table."""
        return self.fits[0].design.encoder.named

    @property
    def are_log_ratios(self) -> bool:
        """Whether the coefficients are the logs of ratios of means."""
        return self.fits[0].design.sample.has_link

    def mean_of(self, function: Callable[[Analysis], Array]) -> Array:
        """Average a function of each imputation's analysis, whose last axis runs over the terms.

        A term that the fixed effects leave arbitrary gets NaN.
        """
        mean = np.mean([function(analysis) for _, analysis in self.fits], axis=0)
        return mean * self.fits[0].identified.diagonal()

    def by_fraction(self, values: Array) -> pd.DataFrame:
        """Return (K, q) values as a frame, labelled by fraction and term."""
        analysis = self.fits[0].analysis
        return pd.DataFrame(
            values.copy(), pd.Index(analysis.fractions, name="fraction"), analysis.terms
        )

    def answer(self, as_ratios: bool) -> Answer:
        """Return the coefficients, or with ``as_ratios`` their exponentials."""
        answer = Answer.of(self.inference, self.terms)
        if as_ratios and not (self.are_log_ratios or self._logged_variable):
            raise ValueError(
                "exponentiate=True needs coefficients on the log scale. For ratios of means, fit "
                "with family='gamma' or 'poisson'."
            )
        return answer.exponentiated() if as_ratios else answer

    def tidy(self, level: float, as_ratios: bool) -> pd.DataFrame:
        """Return a frame of (K + 1) q rows: each fraction's terms, and then the Average's.

        A pooled fit also gets ``fmi``, the fraction of missing information.
        """
        table = self.answer(as_ratios).tidy(level)
        if len(self.fits) == 1:
            return table
        return table.assign(fmi=self.inference.missing_information.ravel())

    def sheets(self, with_least_squares: bool, as_ratios: bool) -> Sheets:
        """Return the table of coefficients with its title and notes: the paper's Table 2."""
        design = self.fits[0].design
        result_notes = average_notes(self.inference) + formed_among_notes(self.fits)
        result_notes += mutual_adjustment_notes(design)
        title = f"Conditional compound expectation of {design.fitted_outcome}"
        quantity = f"Coefficient ({design.fitted_outcome})"
        mean = f"mean {design.fitted_outcome}"
        if not self.are_log_ratios:
            mean = f"geometric mean {self._logged_variable}"
        if as_ratios or self.are_log_ratios:
            quantity = f"{'Ratio' if as_ratios else 'Log ratio'} of {mean}"
            title = f"{quantity} by fraction"
        if as_ratios:
            logs = zip(self.terms, np.abs(self.inference.estimates.estimate).T, strict=True)
            far = [term.name for term, sizes in logs if (sizes > FARTHEST_LOG).any()]
            result_notes += self._ratio_notes() + ([beyond_reach(far)] if far else [])
        effect = "factor by which" if as_ratios else "amount by which"
        moved = "log mean" if self.are_log_ratios and not as_ratios else "mean"
        moved = "geometric mean" if as_ratios and not self.are_log_ratios else moved
        if any(term.group for term in self.terms):
            result_notes.insert(0, _EFFECT.note(effect=effect, mean=moved))
        sheet = sheet_of(self.notes, self.inference, title, self.terms, result_notes, of_terms=True)
        sheet = replace(sheet, values=self.answer(as_ratios).values, null=1.0 * as_ratios)
        if with_least_squares:
            regressions = [MeanRegression(analysis) for _, analysis in self.fits]
            estimates = infer(regressions).estimates
            notes = regressions[0].notes() + regressions[0].degrees_of_freedom(estimates.df)
            estimates = Exponentiated.of(estimates) if as_ratios else estimates
            sheet = sheet.above(MeanRegression.label, estimates, notes)
        return Sheets(replace(sheet, quantity=quantity))

    @property
    def _logged_variable(self) -> str:
        """The variable whose natural logarithm was fitted, such as "cost", or "" if none was."""
        match = re.fullmatch(r"(?:np\.)?log\(([^(),]*)\)", self.fits[0].design.fitted_outcome)
        return match[1] if match else ""

    def _ratio_notes(self) -> list[Note]:
        """Return the notes for a table of ratios, with one on the Intercept if there is one."""
        if self.terms[0].group:
            return [ON_LOG_SCALE]
        offset = " and the offset" if self.fits[0].design.encoder.offsets else ""
        return [ON_LOG_SCALE, _INTERCEPT.note(offset=offset, terms=Terms(("Intercept",)))]
