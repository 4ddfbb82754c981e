"""Least squares, to set beside the Average."""

import numpy as np

from cce.core.arrays import Array
from cce.core.note import Note
from cce.inference.analysis import Analysis
from cce.inference.quantities.quantity import Quantity
from cce.runtime.lazy import lazy


class LeastSquares(Quantity):
    """(1, q), with the sampling design's errors; for a panel, with its fixed effects."""

    label = "Least squares"
    has_deviations = True

    def __init__(self, analysis: Analysis) -> None:
        analysis.sample.require("least squares")
        self.analysis, self._sample = analysis, analysis.model.as_given

    @lazy
    def estimate(self) -> Array:
        return self._sample.least_squares(self._sample.weights)[None]

    @property
    def design_rows(self) -> Array:
        return np.eye(len(self.analysis.terms))

    @property
    def rounding(self) -> Array:
        return self.analysis.diagnostics.rounding(self.design_rows)

    def df(self, of_means: Array) -> Array:
        """Those of the Average."""
        return of_means[-1:]

    def deviations(self) -> list[Array]:
        sample = self._sample
        influences = sample.least_squares_influences()
        return [sample.sampling.deviations_of(sample.least_squares, influences)]

    def notes(self) -> list[Note]:
        text = "Least squares fits the same terms to the mean"
        if self.analysis.has_errors:
            text += ", with the design's sandwich standard errors"
        if not self.analysis.model.has_linear_quantiles:
            return [Note.defining(f"{text}.", brief="")]
        caveat = "It can differ from the Average where the quantiles are not linear in the terms."
        return [Note.defining(f"{text}. {caveat}", brief="")]
