"""How much each fraction contributes to a mean."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cce.core.grid import Grid
from cce.core.note import Note
from cce.core.options import choice, quoted
from cce.core.terms import Term
from cce.inference.infer import infer
from cce.inference.quantities.curves import Coefficients
from cce.inference.quantities.shares import Shares
from cce.report import layouts
from cce.report.numbers import Writer
from cce.report.sheet import Sheet
from cce.report.table import PathLike, Table, Tabular
from cce.results import views
from cce.results.member import Member, Members
from cce.results.profiles import profile_curves
from cce.results.sheets import kind_of_fraction, sheet_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DEFINITIONS = {
    "absolute": "Each fraction's percent of {}, integrated in absolute value over all levels.",
    "net": "Each fraction's integral of {}, in absolute value, as a percent of their sum.",
}
_NOISY = (
    "The whole effect of {} is so uncertain that noise distorts the contributions, and their "
    "intervals can miss by far."
)


@dataclass(frozen=True, eq=False, repr=False)
class Contributions(Tabular):
    """Percent contributions of the fractions, from ``Fit.contributions``.

    Their standard errors come from the fit's bootstrap. With ``se="none"`` there are none.
    """

    _sheet: Sheet
    _grid: Grid

    @property
    def estimate(self) -> pd.DataFrame:
        """Percent, fractions down; a column for each term, or for each row of ``at``."""
        return self._sheet.frame(self._sheet.estimate)

    @property
    def se(self) -> pd.DataFrame:
        """Bootstrap standard errors, in percentage points."""
        return self._sheet.frame(self._sheet.se)

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """The columns of ``Fit.tidy``, in percent. Limits stay between 0 and 100."""
        return views.tidy_cells(self._sheet.values, self._grid, self._sheet.columns, level)

    def confint(self, level: float = 0.95) -> pd.DataFrame:
        """The limits alone, indexed by (fraction, term)."""
        cells = views.cells(self._sheet.rows, self._sheet.columns)
        return self.tidy(level)[["conf_low", "conf_high"]].set_axis(cells)

    def summary(
        self,
        *,
        digits: int | None = None,
        brackets: str = "se",
        terms: str | Sequence[str] | None = None,
        labels: Mapping[str, str] | None = None,
        level: float = 0.95,
    ) -> Table:
        """The table, with the options of ``Fit.summary``."""
        return layouts.wide(
            [self._sheet.select(terms, labels)], layouts.Style(digits, brackets, level)
        )

    def plot(
        self,
        kind: str = "bars",
        *,
        terms: str | Sequence[str] | None = None,
        labels: Mapping[str, str] | None = None,
        scale: str = "linear",
        ax: "Axes | None" = None,
        path: PathLike | None = None,
    ) -> "Axes":
        """Draw "bars" with 95% intervals, or a "concentration" curve. See ``Fit.plot``."""
        from cce.report import plots

        bars = choice("kind", kind, ("bars", "concentration")) == "bars"
        draw = plots.contribution_bars if bars else plots.concentration
        return draw(self._sheet.select(terms, labels), self._grid, plots.Canvas(ax, path, scale))


def find_contributions(members: Members, kind: str, at: Any) -> Contributions:
    """Compute them, starting the bootstrap if this model has not run it yet."""
    choice("kind", kind, _DEFINITIONS)
    design, quantities = members[0].design, [_shares(member, kind, at) for member in members]
    curve, terms = "the term's quantile coefficient", design.encoder.named
    if at is not None:
        curve = "the fitted quantile function"
        terms = list(map(Term, design.encoder.describe_rows(at)))
    definitions = [Note(_DEFINITIONS[kind].format(curve)), *kind_of_fraction(members)]
    title = f"Contributions (%) of the fractions of {design.outcome}"
    sheet = sheet_of(members, infer(quantities), title, terms, definitions)
    if sheet.has_errors and (noisy := np.any([q.are_noisy for q in quantities], axis=0)).any():
        sheet.notes.append(Note(_NOISY.format(quoted(np.array(sheet.columns)[noisy]))))
    return Contributions(replace(sheet, writer=Writer(2)), members[0].analysis.grid)


def _shares(member: Member, kind: str, at: Any) -> Shares:
    if at is not None:
        X = member.design.encoder.encode(at, "at")[0]
        if np.isnan(X).any(axis=1).all():
            raise ValueError("at has no complete row. Give a value for every covariate.")
        curves, (picks,) = profile_curves(member, [X])
        return Shares(curves, kind, picks)
    if member.design.transform is not None:
        raise ValueError(
            "With a transform, the mean on the original scale does not split by term. "
            "Give covariate values: contributions(at=newdata)."
        )
    return Shares(Coefficients(member.analysis), kind)
