"""A fit's coefficients, with their standard errors, as frames and as a table."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cce.core.arrays import Array
from cce.core.terms import Term
from cce.inference.analysis import Analysis
from cce.inference.infer import Inference
from cce.inference.quantities.curves import Coefficients
from cce.inference.quantities.quantity import Means
from cce.projection.departure import MeanRegression
from cce.report.sheet import Sheets
from cce.results.common.notes import Collector, inferred
from cce.results.common.result import Answer
from cce.results.common.sheets import kind_of_fraction, sheet_of
from cce.results.common.single import SingleFit
from cce.runtime.lazy import lazy


@dataclass(frozen=True, eq=False)
class CoefficientTable:
    """Those of one model, on one or several imputed data sets."""

    fits: tuple[SingleFit, ...]

    @lazy
    def found(self) -> Inference:
        """With their standard errors."""
        return inferred([Means(Coefficients(analysis)) for _, analysis in self.fits])

    @lazy
    def notes(self) -> Collector:
        """For all the results of the model."""
        return Collector(self.fits)

    @property
    def terms(self) -> list[Term]:
        """One for each column."""
        return self.fits[0].design.encoder.named

    def mean_of(self, function: Callable[[Analysis], Array]) -> Array:
        """Over the imputations."""
        return np.mean([function(analysis) for _, analysis in self.fits], axis=0)

    def by_fraction(self, values: Array) -> pd.DataFrame:
        """(K, q) values, labelled."""
        analysis = self.fits[0].analysis
        return pd.DataFrame(
            values.copy(), pd.Index(analysis.fractions, name="fraction"), analysis.terms
        )

    def tidy(self, level: float) -> pd.DataFrame:
        """(K + 1) q rows: each fraction's terms, then the Average's."""
        found, _ = self.found, self.notes.misfit
        table = Answer.of(found, self.terms).tidy(level)
        return table.assign(fmi=found.missing_information.ravel()) if len(self.fits) > 1 else table

    def sheets(self, with_least_squares: bool) -> Sheets:
        """The paper's Table 2."""
        outcome = self.fits[0].design.fitted_outcome
        title, own = f"Conditional compound expectation of {outcome}", kind_of_fraction(self.fits)
        sheet = sheet_of(self.notes, self.found, title, self.terms, own, of_terms=True)
        if with_least_squares:
            each = [MeanRegression(analysis) for _, analysis in self.fits]
            found = inferred(each).estimates
            notes = each[0].notes() + each[0].degrees_of_freedom(found.df)
            sheet = sheet.above(MeanRegression.label, found, notes)
        return Sheets(replace(sheet, quantity=f"Coefficient ({outcome})"))
