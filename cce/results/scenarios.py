"""Results for all the rows together: ``Fit.population`` and ``Fit.standardized``."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cce.backends.registry import for_one_sample
from cce.core.arrays import Array
from cce.core.grid import Grid
from cce.core.integrals import FittedQuantiles, integrate
from cce.core.note import Note, raise_warnings
from cce.core.options import choice
from cce.core.terms import Term
from cce.design.matrix.fitted_rows import Scenario, describe
from cce.inference.infer import infer
from cce.inference.intervals.estimates import Estimates
from cce.inference.model import ProcessModel
from cce.inference.projection.model import ProjectionModel
from cce.inference.projection.scenarios import ProjectedPopulation, ProjectedStandardized
from cce.inference.quantities.means import Means
from cce.inference.quantities.over_rows import People
from cce.inference.quantities.quantity import OfCurves
from cce.inference.quantities.scenarios import Population, Standardized
from cce.inference.quantities.shares import Shares
from cce.report import layouts
from cce.report.numbers import Writer
from cce.report.sheet import Sheet
from cce.report.table import PathLike, Table, Tabular
from cce.results import views
from cce.results.impossible import among_predictions
from cce.results.member import Member, Members
from cce.results.sheets import sheet_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CURVES: dict[type, dict[str, Any]] = {
    ProcessModel: {"population": Population, "standardized": Standardized},
    ProjectionModel: {"population": ProjectedPopulation, "standardized": ProjectedStandardized},
}
_KINDS = ("means", "contributions")
_TOGETHER = "A fraction is one of everyone, ranked together by outcome, as the model implies it."
_APART = "A fraction is one of people who are alike. Its mean is averaged over the rows used."


@dataclass(frozen=True, eq=False, repr=False)
class Scenarios(Tabular):
    """Fraction means over all the rows, from ``Fit.population`` or ``Fit.standardized``.

    With two scenarios the result is the first less the second, and the table shows all three.
    """

    _implied: list[Sheet]  # the means of each scenario and of any difference; then the shares
    _observed: list[Sheet]  # the sample's own, or none
    _grid: Grid

    def tidy(self, what: str = "means", level: float = 0.95) -> pd.DataFrame:
        """The "means", by fraction and then the Average; or the "contributions", in percent.

        The columns are those of ``Fit.tidy``, less ``term``. A population with no scenario also
        has ``observed``.
        """
        kind = _KINDS.index(choice("what", what, _KINDS))
        values = self._result(kind).values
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


def find_scenarios(
    members: Members, name: str, set: Scenario | None, versus: Scenario | None, notes: list[Note]
) -> Scenarios:
    """The "population" or "standardized" fractions for ``set``, less ``versus`` if given."""
    given = {"set": set} if versus is None else {"set": set, "versus": versus}
    curves = []
    for member in members:
        with member.analysis.working():
            designs = [People(member.design.rows.design(x, side)) for side, x in given.items()]
            kind = _CURVES[type(member.analysis.model)][name]
            curves.append(kind(member.analysis, designs, member.back))
    combination = np.array([[1.0]] if versus is None else [[1.0, 0], [0, 1], [1, -1]])
    means = [Means(each, combination) for each in curves]
    shares = [Shares(each, "absolute", combination[-1:]) for each in curves]

    outcome, is_population = members[0].design.outcome, curves[0].is_of_everyone
    title = f"Mean {outcome} by fraction{' of everyone' if is_population else ', standardized'}"
    fact, columns, share_column = _headings([describe(each) for each in given.values()])
    definition = Note(_TOGETHER if is_population else _APART)
    sheet = sheet_of(members, infer(means), title, list(map(Term, columns)), [definition])
    impossible = among_predictions(members[0], [sheet.estimate[:, : len(given)]])
    raise_warnings(impossible)
    sheet = replace(
        sheet,
        notes=sheet.notes + notes + impossible,
        facts=[sheet.facts[0], fact, *sheet.facts[1:]],
        writer=Writer.of(None, sheet.estimate[:, -1], sheet.se[:, -1]),
        quantity=f"{'Mean' if versus is None else 'Difference in mean'} {outcome}",
        is_of_everyone=is_population,
    )
    of_shares = replace(sheet.holding(infer(shares).estimates, [share_column]), writer=Writer(2))
    observed = []
    if is_population and not set and versus is None:
        each = list(map(_observed, members, means, shares))
        seen = [Estimates.without_errors(np.mean(x, axis=0)) for x in zip(*each, strict=True)]
        observed.append(sheet.holding(seen[0], ["Observed mean"]))
        observed.append(of_shares.holding(seen[1], ["Observed contribution (%)"]))
    return Scenarios([sheet, of_shares], observed, members[0].analysis.grid)


def _headings(names: list[str]) -> tuple[tuple[str, str], list[str], str]:
    """The line above the table, the columns of the means, and that of the shares."""
    if len(names) == 1:
        return ("Covariates", names[0]), ["Mean"], "Contribution (%)"
    columns = names if names[0] != names[1] else ["First", "Second"]
    fact = ("Difference", f"({names[0]}) - ({names[1]})")
    return fact, [*columns, "Difference"], "Change in contribution (points)"


def _observed(member: Member, *quantities: OfCurves) -> list[Array]:
    """Their values for the outcomes themselves; by Kaplan and Meier if those are censored."""
    sample, edges = member.design.sample, member.analysis.edges
    process = for_one_sample(sample).fit(sample.X, sample.y, sample.weights)
    found = integrate(process, edges, FittedQuantiles(np.ones((1, 1)), member.back))
    return [quantity.value(found.components(edges)) for quantity in quantities]
