"""The row of least squares, or of the GLM, that stands under a flexible adjustment's table."""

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
    """Least squares' or the GLM's, to stand under that of a flexible adjustment."""

    each: Sequence[tuple[Analysis, Sequence[Target]]]  # for each imputation
    combination: Array

    @classmethod
    def of(cls, adjusted: Sequence[Adjusted], combination: Array) -> "UsualAverage | None":
        """Return the row for each imputation's adjustment, or None if that needs no such row."""
        usual = [single.usual for single in adjusted if single.usual]
        return cls(usual, combination) if usual else None

    def under(self, sheet: Sheet, columns: Sequence[int]) -> Sheet:
        """These of its columns are the sheet's last row, if the grid is the whole."""
        analysis = self.each[0][0]
        if (analysis.grid[0], analysis.grid[-1]) != (0, 1):
            return sheet
        label, kind = _LEAST_SQUARES if analysis.sample.can(Capability.LEAST_SQUARES) else _GLM
        return sheet.above(label, self._found.columns(columns), [kind.note()])

    @lazy
    def _found(self) -> Estimates:
        means = []
        for analysis, targets in self.each:
            whole = Analysis(analysis.model, (0.0, 1.0))
            curves = analysis.model.standardized()(whole, targets, unchanged)
            means.append(Means(curves, self.combination))
        return infer(means).estimates.last_row()
