"""A fit's coefficients, with their standard errors, as frames and as a table."""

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
from cce.results.common.sheets import average_notes, formed_among_notes, sheet_of
from cce.runtime.lazy import lazy

_INTERCEPT = NoteKind.defining(
    "The Intercept is no ratio, but the mean where the other terms{offset} are zero."
)


@dataclass(frozen=True, eq=False)
class CoefficientTable:
    """Those of one model, on one or several imputed data sets."""

    fits: tuple[SingleFit, ...]

    @lazy
    def inference(self) -> Inference:
        """With their standard errors."""
        return infer([Means(Coefficients(fit.analysis), fit.identified) for fit in self.fits])

    @lazy
    def notes(self) -> Collector:
        """For all the results of the model."""
        return Collector(self.fits)

    @property
    def terms(self) -> list[Term]:
        """One for each column."""
        return self.fits[0].design.encoder.named

    @property
    def are_log_ratios(self) -> bool:
        """Whether the coefficients are the logs of ratios of means."""
        return self.fits[0].design.sample.has_link

    def mean_of(self, function: Callable[[Analysis], Array]) -> Array:
        """Over the imputations."""
        found = np.mean([function(analysis) for _, analysis in self.fits], axis=0)
        return found * self.fits[0].identified.diagonal()

    def by_fraction(self, values: Array) -> pd.DataFrame:
        """(K, q) values, labelled."""
        analysis = self.fits[0].analysis
        return pd.DataFrame(
            values.copy(), pd.Index(analysis.fractions, name="fraction"), analysis.terms
        )

    def answer(self, as_ratios: bool) -> Answer:
        """The coefficients, or their exponentials."""
        answer = Answer.of(self.inference, self.terms)
        if as_ratios and not (self.are_log_ratios or self._logged):
            raise ValueError(
                "exponentiate=True needs coefficients on the log scale. For ratios of means, fit "
                "with family='gamma' or 'poisson'."
            )
        return answer.exponentiated() if as_ratios else answer

    def tidy(self, level: float, as_ratios: bool) -> pd.DataFrame:
        """(K + 1) q rows: each fraction's terms, then the Average's."""
        table = self.answer(as_ratios).tidy(level)
        if len(self.fits) == 1:
            return table
        return table.assign(fmi=self.inference.missing_information.ravel())

    def sheets(self, with_least_squares: bool, as_ratios: bool) -> Sheets:
        """The paper's Table 2."""
        design, own = (
            self.fits[0].design,
            average_notes(self.inference) + formed_among_notes(self.fits),
        )
        title = f"Conditional compound expectation of {design.fitted_outcome}"
        quantity, mean = f"Coefficient ({design.fitted_outcome})", f"mean {design.fitted_outcome}"
        if not self.are_log_ratios:
            mean = f"geometric mean {self._logged}"
        if as_ratios or self.are_log_ratios:
            quantity = f"{'Ratio' if as_ratios else 'Log ratio'} of {mean}"
            title = f"{quantity} by fraction"
        if as_ratios:
            logs = zip(self.terms, np.abs(self.inference.estimates.estimate).T, strict=True)
            far = [term.name for term, sizes in logs if (sizes > FARTHEST_LOG).any()]
            own += self._of_ratios() + ([beyond_reach(far)] if far else [])
        sheet = sheet_of(self.notes, self.inference, title, self.terms, own, of_terms=True)
        sheet = replace(sheet, values=self.answer(as_ratios).values, null=1.0 * as_ratios)
        if with_least_squares:
            each = [MeanRegression(analysis) for _, analysis in self.fits]
            found = infer(each).estimates
            notes = each[0].notes() + each[0].degrees_of_freedom(found.df)
            found = Exponentiated.of(found) if as_ratios else found
            sheet = sheet.above(MeanRegression.label, found, notes)
        return Sheets(replace(sheet, quantity=quantity))

    @property
    def _logged(self) -> str:
        """Such as "cost", if its natural logarithm was fitted."""
        found = re.fullmatch(r"(?:np\.)?log\(([^(),]*)\)", self.fits[0].design.fitted_outcome)
        return found[1] if found else ""

    def _of_ratios(self) -> list[Note]:
        if self.terms[0].group:
            return [ON_LOG_SCALE]
        rate = " and the offset" * bool(self.fits[0].design.encoder.offsets)
        return [ON_LOG_SCALE, _INTERCEPT.note(offset=rate, terms=Terms(("Intercept",)))]
