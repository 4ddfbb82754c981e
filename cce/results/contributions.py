"""How much each fraction contributes to a mean."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cce.core.grid import Grid
from cce.core.integrals import COEFFICIENTS, contribution_shares, integrate
from cce.core.note import Note
from cce.core.options import choice, quoted
from cce.core.terms import Term
from cce.design.build import Design
from cce.inference import notes
from cce.inference.analysis import Analysis
from cce.inference.cautions import cautions, range_notes
from cce.inference.intervals.estimates import Estimates
from cce.inference.quantities.shares import are_noisy, bootstrap_shares
from cce.report import layouts
from cce.report.numbers import Writer
from cce.report.sheet import Known, Sheet
from cce.report.table import PathLike, Table, Tabular
from cce.results import views
from cce.results.facts import model_facts
from cce.results.profiles import distinct_rows, fitted_curves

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
        return views.tidy_cells(self._sheet.inference(), self._grid, self._sheet.columns, level)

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


def find_contributions(design: Design, analysis: Analysis, kind: str, at: Any) -> Contributions:
    """Compute them, starting the bootstrap if this model has not run it yet."""
    edges, uncertainty = analysis.edges, analysis.uncertainty.for_draws()
    choice("kind", kind, _DEFINITIONS)
    if at is not None:
        rows, place = distinct_rows(design.encoder.encode(at, "at")[0])
        if len(rows) == 0:
            raise ValueError("at has no complete row. Give a value for every covariate.")
        curves, columns = fitted_curves(design, rows), design.encoder.describe_rows(at)
    elif design.transform is None:
        curves, columns, rows = COEFFICIENTS, analysis.terms, np.eye(len(analysis.terms))
        place = np.arange(len(columns))
    else:
        raise ValueError(
            "With a transform, the mean on the original scale does not split by term. "
            "Give covariate values: contributions(at=newdata)."
        )
    with analysis.working():
        net, absolute = integrate(analysis.process, edges, curves).components(edges)
    is_zero = (absolute.sum(axis=0) <= analysis.diagnostics.rounding(rows) / 10) & (
        design.transform is None
    )
    estimate = np.where(is_zero, np.nan, contribution_shares(net, absolute, kind))
    found = Estimates.without_errors(estimate)
    remarks = list(range_notes(analysis))
    if np.isnan(analysis.components).any():
        remarks.append(Note("Contributions need every fraction of the grid.", advice="Use regrid."))
    elif analysis.has_errors:
        draws = uncertainty.draws(edges, curves)
        with analysis.working():
            df = analysis.degrees.of_bootstrap(rows, curves.inverse)
        supported = ~analysis.diagnostics.rests_on_one_row(rows)
        found = bootstrap_shares(estimate, net, draws, kind, df, supported)
        remarks += analysis.notes_on(draws)
        if (noisy := are_noisy(draws)[place] & (place >= 0)).any():
            remarks.append(Note(_NOISY.format(quoted(np.array(columns)[noisy]))))
    if np.isnan(estimate).any() and not np.isnan(analysis.components).any():
        remarks.append(Note("A curve that is zero at every level has no contributions."))
    notes.raise_warnings(remarks)
    remarks += cautions(analysis, uncertainty)
    values = found.columns(place.tolist())
    curve = "the term's quantile coefficient" if at is None else "the fitted quantile function"
    definition = _DEFINITIONS[kind].format(curve)
    sheet = Sheet(
        title=f"Contributions (%) of the fractions of {design.outcome}",
        facts=model_facts(design, analysis.model.backend_name, uncertainty),
        rows=analysis.fractions,
        terms=design.encoder.named if at is None else list(map(Term, columns)),
        estimate=values.estimate,
        se=values.se,
        inference=Known(values),
        notes=[Note(definition), *views.kind_of_fraction(design), *remarks],
        writer=Writer(2),
    )
    return Contributions(sheet, analysis.grid)
