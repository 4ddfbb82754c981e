"""Results for all the rows together: ``Fit.population`` and ``Fit.standardized``."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from cce.core.arrays import Array
from cce.core.grid import Grid
from cce.core.integrals import unchanged
from cce.core.note import Note
from cce.core.options import choice
from cce.core.terms import Term
from cce.design.build import Design
from cce.design.matrix.fitted_rows import Scenario, describe
from cce.inference.analysis import Analysis
from cce.inference.cautions import cautions, range_notes
from cce.inference.kinds.registry import Bootstrapped
from cce.inference.notes import draw_notes, raise_warnings
from cce.inference.quantities.scenario_curves import Everyone
from cce.inference.quantities.scenarios import Scenarios, observed
from cce.report import layouts
from cce.report.numbers import Writer
from cce.report.sheet import Known, Sheet
from cce.report.table import PathLike, Table, Tabular
from cce.results import views
from cce.results.facts import model_facts

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_KINDS = ("means", "contributions")
_TOGETHER = "A fraction is one of everyone, ranked together by outcome, as the model implies it."
_APART = "A fraction is one of people who are alike. Its mean is averaged over the rows used."


@dataclass(frozen=True, eq=False, repr=False)
class OverRows(Tabular):
    """Fraction means over all the rows, from ``Fit.population`` or ``Fit.standardized``.

    With two scenarios the result is the first less the second, and the table shows all three.
    """

    _implied: list[Sheet]  # means and shares: a column for each scenario, then any difference
    _observed: list[Sheet]  # the sample's own, or none
    _grid: Grid

    def tidy(self, what: str = "means", level: float = 0.95) -> pd.DataFrame:
        """The "means", by fraction and then the Average; or the "contributions", in percent.

        The columns are those of ``Fit.tidy``, less ``term``. A population with no scenario also
        has ``observed``.
        """
        kind = _KINDS.index(choice("what", what, _KINDS))
        values = self._result(kind).inference()
        table = views.tidy_cells(values, self._grid, [""], level).drop(columns="term")
        return table.assign(observed=self._observed[kind].estimate) if self._observed else table

    def summary(
        self, *, digits: int | None = None, brackets: str = "se", level: float = 0.95
    ) -> Table:
        """The table, with the options of ``Fit.summary``."""
        sheets = [self._implied[0], *self._observed[:1], self._result(1), *self._observed[1:]]
        return layouts.wide(sheets, layouts.Style(digits, brackets, level))

    def plot(
        self,
        *,
        level: float = 0.95,
        scale: str = "linear",
        ax: "Axes | None" = None,
        path: PathLike | None = None,
    ) -> "Axes":
        """Plot the means by fraction, with intervals, beside any observed ones."""
        from cce.report import plots

        sheets = [self._result(0), *self._observed[:1]]
        return plots.profiles(sheets, self._grid, level, plots.Canvas(ax, path, scale))

    def _result(self, kind: int) -> Sheet:
        return self._implied[kind].select(self._implied[kind].columns[-1], None)


def over_rows(
    design: Design, analysis: Analysis, set: Scenario | None, versus: Scenario | None, mixed: bool
) -> OverRows:
    """For ``set``, less ``versus`` if that is given. See ``Everyone`` for ``mixed``."""
    if mixed:
        _refuse_unmixable(analysis)
    given = {"set": set} if versus is None else {"set": set, "versus": versus}
    back = design.transform.inverse.get() if design.transform else unchanged
    uncertainty = analysis.uncertainty.for_draws()
    with analysis.working():
        sides = [Everyone.of(design.rows.design(s, name), back, mixed) for name, s in given.items()]
        scenarios = Scenarios(sides, analysis.degrees)
    means, shares = scenarios.without_errors()
    is_known = ~np.isnan(means.estimate[:-1, -1])
    remarks = [Note(_TOGETHER if mixed else _APART), *_range_notes(analysis, is_known)]
    if isinstance(uncertainty, Bootstrapped):
        with analysis.working():
            draws = scenarios.draws(uncertainty.bootstrap)
            means, shares = scenarios.with_errors(draws, analysis.diagnostics)
        remarks += draw_notes(draws, analysis.fractions, is_known)
    raise_warnings(remarks)

    fact, columns, share_columns = _headings([describe(each) for each in given.values()])
    formula, *facts = model_facts(design, analysis.model.backend_name, uncertainty)
    sheet = Sheet(
        title=f"Mean {design.outcome} by fraction"
        + (" of everyone" if mixed else ", standardized"),
        facts=[formula, fact, *facts],
        rows=views.row_labels(analysis),
        terms=list(map(Term, columns)),
        estimate=means.estimate,
        se=means.se,
        inference=Known(means),
        notes=[*remarks, *cautions(analysis, uncertainty)],
        totals=1,
        writer=Writer.of(None, means.estimate[:, -1], means.se[:, -1]),
        quantity=f"{'Mean' if versus is None else 'Difference in mean'} {design.outcome}",
        is_of_everyone=mixed,
    )
    implied = [sheet, replace(sheet.holding(shares, share_columns), writer=Writer(2))]
    if not mixed or set or versus is not None:
        return OverRows(implied, [], analysis.grid)
    seen_means, seen_shares = observed(design.sample, analysis.edges, back)
    seen = [
        sheet.holding(seen_means, ["Observed mean"]),
        implied[1].holding(seen_shares, ["Observed contribution (%)"]),
    ]
    return OverRows(implied, seen, analysis.grid)


def _headings(names: list[str]) -> tuple[tuple[str, str], list[str], list[str]]:
    """The line above the table, and the columns of the means and of the shares."""
    if len(names) == 1:
        return ("Covariates", names[0]), ["Mean"], ["Contribution (%)"]
    columns = names if names[0] != names[1] else ["First", "Second"]
    fact = ("Difference", f"({names[0]}) - ({names[1]})")
    return fact, [*columns, "Difference"], [*columns, "Change in contribution (points)"]


def _refuse_unmixable(analysis: Analysis) -> None:
    analysis.sample.require("population")
    if analysis.process.identified[0] > 0:
        raise ValueError(
            "population() needs the lowest levels, which this backend does not identify. "
            "Use standardized()."
        )


def _range_notes(analysis: Analysis, is_known: Array) -> Iterator[Note]:
    yield from range_notes(analysis)
    if (lost := ~is_known & ~np.isnan(analysis.components[:, 0])).any():
        yield Note(
            f"From {analysis.fractions[lost.argmax()]} up, the fractions of everyone are not "
            "estimable: some rows' outcomes past the identified levels could fall in them."
        )
