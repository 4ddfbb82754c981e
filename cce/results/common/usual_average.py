"""The row of least squares, or of the GLM, that stands under a flexible adjustment's table.

The flexible adjustment has a model of its own, so its Average can differ from the usual regression
estimate. The extra row lets a reader compare the two.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from cce.adjustment.entry import Adjusted
from cce.core.arrays import Array
from cce.core.note import NoteKind
from cce.cross_checks.departure import MeanRegression
from cce.inference.analysis import Analysis
from cce.inference.infer import infer
from cce.inference.intervals.estimates import Estimates
from cce.inference.quantities.curves import Target
from cce.inference.quantities.quantity import Means
from cce.quantiles.integrals import unchanged
from cce.report.sheet import Sheet
from cce.runtime.lazy import lazy
from cce.samples.capabilities import Capability

_LEAST_SQUARES = (
    MeanRegression.label,
    NoteKind.defining("Least squares takes the mean to be linear in the terms."),
)
_GLM = "GLM", NoteKind.defining("GLM is the mean of that model's predictions.")


@dataclass(frozen=True, eq=False)
class UsualAverage:
    """The Average by least squares or by the GLM, for the targets of a flexible adjustment."""

    imputations: Sequence[tuple[Analysis, Sequence[Target]]]  # the model and targets of each
    combination: Array  # (columns, targets) from the targets' means to the result's columns

    @classmethod
    def of(cls, adjusted: Sequence[Adjusted], combination: Array) -> "UsualAverage | None":
        """Return the row for the imputations' adjustments, or None if they are not flexible."""
        usual = [single.usual for single in adjusted if single.usual]
        return cls(usual, combination) if usual else None

    def under(self, sheet: Sheet, columns: Sequence[int]) -> Sheet:
        """Return the sheet with these ``columns`` of the usual Average as its last row.

        The sheet is unchanged unless its grid runs from 0 to 1.
        """
        analysis = self.imputations[0][0]
        if (analysis.grid[0], analysis.grid[-1]) != (0, 1):
            return sheet
        label, kind = _LEAST_SQUARES if analysis.sample.can(Capability.LEAST_SQUARES) else _GLM
        return sheet.above(label, self._averages.columns(columns), [kind.note()])

    @lazy
    def _averages(self) -> Estimates:
        """The usual Average of every column, with its standard error, as one row."""
        means = []
        for analysis, targets in self.imputations:
            whole = Analysis(analysis.model, (0.0, 1.0))
            curves = analysis.model.standardized()(whole, targets, unchanged)
            means.append(Means(curves, self.combination))
        return infer(means).estimates.last_row()
