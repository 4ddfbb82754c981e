"""Results that are averaged over rows: ``Fit.population`` and ``Fit.standardized``."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from cce.core.note import Fact, Note
from cce.core.options import choice
from cce.design.matrix.fitted_rows import Scenario, describe
from cce.design.study.subgroups import Subgroups, find_subgroups
from cce.inference.cautions import small_groups
from cce.inference.hypotheses.wald import WaldTest, with_warning
from cce.inference.infer import Inference
from cce.inference.intervals.estimates import Estimates
from cce.inference.overlap import FittedRange
from cce.inference.quantities.means import Means
from cce.inference.quantities.over_rows import OverRows, Target
from cce.inference.quantities.quantity import OfCurves
from cce.inference.quantities.shares import Shares
from cce.quantiles.grid import Grid
from cce.quantiles.integrals import Components
from cce.report import layouts
from cce.report.numbers import Writer, p_value
from cce.report.sheet import Sheet, relabel
from cce.report.table import PathLike, Table, Tabular
from cce.results.common import hypotheses, views
from cce.results.common.checks import among_predictions, of_the_average_unit
from cce.results.common.notes import Collector, collect, inferred
from cce.results.common.sheets import sheet_of
from cce.results.common.single import SingleFit, observed

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_KINDS = ("means", "contributions")
_TOGETHER = "Fractions are formed among {}, ranked together by outcome, as the model implies."
_APART = "Fractions are formed among people with the same covariates, and their means averaged."


class Question(NamedTuple):
    """The name of the method that was called, and its arguments."""

    kind: str
    set: Scenario | None
    versus: Scenario | None
    among: Any
    by: Any

    @property
    def scenarios(self) -> dict[str, Scenario | None]:
        """By the names of their arguments."""
        return {"set": self.set} | ({} if self.versus is None else {"versus": self.versus})


@dataclass(frozen=True, eq=False, repr=False)
class Scenarios(Tabular):
    """Fraction means over the rows, from ``Fit.population`` or ``Fit.standardized``.

    With two scenarios the result is the first less the second, and the table shows all three. With
    ``by``, the table has a column for each group's result.
    """

    _implied: list[Sheet]  # the result's means, and then its shares: a column for each group
    _observed: list[Sheet]  # the same for the sample's own outcomes, or none
    _sides: list[Sheet]  # the two scenarios of a difference, or none
    _grid: Grid
    _levels: list[Any]
    _test: WaldTest | None

    def tidy(self, what: str = "means", level: float = 0.95) -> pd.DataFrame:
        """The "means", by fraction and then the Average; or the "contributions", in percent.

        The columns are those of ``Fit.tidy``, less ``term``; with ``by``, ``group`` takes its
        place. A population with no scenario also has ``observed``.
        """
        kind = _KINDS.index(choice("what", what, _KINDS))
        values = self._implied[kind].values
        table = views.tidy_cells(values, self._grid, self._levels or [""], level, "group")
        if self._observed:
            table["observed"] = self._observed[kind].estimate.ravel()
        return table if self._levels else table.drop(columns="group")

    def test_groups(self) -> WaldTest:
        """Test that the groups of ``by`` have the same result in every fraction."""
        if self._test is None:
            raise ValueError("test_groups needs groups, from by=, and a fit with standard errors.")
        return with_warning(self._test)

    def summary(
        self,
        *,
        digits: int | None = None,
        brackets: str = "se",
        level: float = 0.95,
        labels: Mapping[str, str] | None = None,
    ) -> Table:
        """The table, with the options of ``Fit.summary``. ``labels`` renames its columns."""
        sheets = [*self._sides, self._implied[0], *self._observed[:1]]
        if not self._levels:
            sheets += [self._implied[1], *self._observed[1:]]
        return layouts.wide(relabel(sheets, labels), layouts.Style(digits, brackets, level))

    def plot(
        self,
        *,
        labels: Mapping[str, str] | None = None,
        level: float = 0.95,
        scale: str = "linear",
        ax: "Axes | None" = None,
        path: PathLike | None = None,
    ) -> "Axes":
        """Plot the means by fraction, with intervals, beside any observed ones."""
        from cce.report import plots

        shown = [self._implied[0], *self._observed[:1]]
        sheets = relabel([*shown, *self._sides, self._implied[1], *self._observed[1:]], labels)
        canvas = plots.Canvas(ax, path, scale)
        return plots.profiles(sheets[: len(shown)], self._grid, level, canvas)


def find_scenarios(notes: Collector, asked: Question) -> Scenarios:
    """The fractions for ``set``, less ``versus`` if that is given, in each group."""
    fits = notes.fits
    groups = [find_subgroups(each.design.rows.column, asked.among, asked.by) for each in fits]
    first, sides = groups[0], len(asked.scenarios)
    if any(each.levels != first.levels for each in groups):
        raise ValueError("The imputations differ in the levels of by=. Merge the rare ones.")
    curves, cautions = zip(*map(partial(_curves, asked), fits, groups), strict=True)
    # The curves run by group and then by scenario. A difference comes after all of them.
    results = np.kron(np.eye(len(first.rows)), [1.0, -1.0][:sides])
    combination = results if sides == 1 else np.vstack([np.eye(results.shape[1]), results])
    means = [Means(each, combination) for each in curves]
    shares = [Shares(each, "absolute", results) for each in curves]
    found, own = inferred(means), list(range(len(combination)))[-len(results) :]

    levels = [[each.estimate[:, : results.shape[1]]] for each in means]
    cautioned = collect(list, cautions) + collect(among_predictions, fits, levels)
    test, of_test = _test_of_groups(found, own, first)
    whole = _sheet(notes, asked, found, first, of_test + cautioned)
    names = _names(asked, first)
    sheet = whole.holding(found.estimates.columns(own), names.means)
    sheet = replace(sheet, writer=Writer.of(None, sheet.estimate, sheet.se))
    of_shares = replace(sheet.holding(inferred(shares).estimates, names.shares), writer=Writer(2))
    both = [sheet.holding(found.estimates.columns([0, 1]), names.sides)] if names.sides else []
    seen = []
    if curves[0].is_of_everyone and not asked.set and sides == 1:
        parts = [observed(fit, each.rows) for fit, each in zip(fits, groups, strict=True)]
        seen = [_beside(sheet, means[0], parts), _beside(of_shares, shares[0], parts)]
    return Scenarios([sheet, of_shares], seen, both, found.analysis.grid, first.levels, test)


def _beside(implied: Sheet, quantity: OfCurves, parts: list[Components]) -> Sheet:
    """The quantity for each member's own outcomes."""
    values = Estimates.without_errors(np.mean([quantity.value(each) for each in parts], axis=0))
    names = implied.columns if len(implied.columns) > 1 else [implied.columns[0].lower()]
    return implied.holding(values, [f"Observed {name}" for name in names])


def _curves(asked: Question, fit: SingleFit, groups: Subgroups) -> tuple[OverRows, list[Note]]:
    """With what a table must say about the groups and the scenarios."""
    design, analysis = fit
    with analysis.working():
        designs = [design.rows.design(each, side) for side, each in asked.scenarios.items()]
        targets = [Target(X, rows) for rows in groups.rows for X in designs]
        curves = analysis.model.averaged(asked.kind == "population")(analysis, targets, fit.back)
        notes = _overlap_notes(asked, fit, targets)
    notes += small_groups(analysis, dict(zip(groups.names, groups.rows, strict=True)))
    for name in (asked.among, asked.by):
        if isinstance(name, str) and name not in design.rows.covariates():
            text = f"{name!r} is not in the model, so its rows differ only by their covariates."
            notes.append(Note(text, advice="To let it matter in itself, add it to the formula."))
    return curves, notes


def _overlap_notes(asked: Question, fit: SingleFit, targets: list[Target]) -> list[Note]:
    """For each scenario that changes anything, in the group where it reaches farthest."""
    sample, scenarios = fit.design.sample, list(asked.scenarios.values())
    if not any(scenarios):
        return []
    fitted, notes = FittedRange(sample.X, sample.weights, fit.design.encoder.named), []
    for j, scenario in enumerate(scenarios):
        if scenario:
            each = targets[j :: len(scenarios)]
            worst = max(fitted.overlap(x.X, x.shares(sample.weights)) for x in each)
            rows = "the rows" if len(each) == 1 else "a group's rows"
            share = f"with {describe(scenario)}, {worst.outside:.0%} of {rows}"
            notes += worst.notes(f"{share} lie beyond those that were fitted")
    return notes


def _sheet(
    notes: Collector, asked: Question, found: Inference, groups: Subgroups, own: list[Note]
) -> Sheet:
    """The words that go with all the columns."""
    outcome, is_population = notes.fits[0].design.outcome, asked.kind == "population"
    names = [describe(each) for each in asked.scenarios.values()]
    quantity, fact = f"Mean {outcome}", Fact("Covariates", names[0], f"Covariates: {names[0]}")
    if len(names) == 2:
        quantity, value = f"Difference in mean {outcome}", "({}) - ({})".format(*names)
        fact = Fact("Difference", value, f"Difference: {value}")
    title = quantity if groups.levels else f"Mean {outcome}"
    title += f" by fraction{' of everyone' if is_population else ', standardized'}"
    who = "everyone" if groups.rows[0] is None else "everyone in a group"
    definition = _TOGETHER.format(who) if is_population else _APART
    own = [*own, *of_the_average_unit(notes.fits[0]), Note.defining(definition)]
    sheet = sheet_of(notes, found, title, [], own)
    facts = [sheet.facts[0], fact, *groups.facts, *sheet.facts[1:]]
    return replace(sheet, facts=facts, quantity=quantity, is_of_everyone=is_population)


class _Names(NamedTuple):
    """Of the columns."""

    means: list[str]
    shares: list[str]
    sides: list[str]


def _names(asked: Question, groups: Subgroups) -> _Names:
    if groups.levels:
        return _Names(groups.names, groups.names, [])
    if asked.versus is None:
        return _Names(["Mean"], ["Contribution (%)"], [])
    sides = [describe(asked.set), describe(asked.versus)]
    if sides[0] == sides[1]:
        sides = ["First", "Second"]
    return _Names(["Difference"], ["Change in contribution (points)"], sides)


def _test_of_groups(
    found: Inference, columns: list[int], groups: Subgroups
) -> tuple[WaldTest | None, list[Note]]:
    if not (groups.levels and found.analysis.has_errors):
        return None, []
    every, average = hypotheses.of_groups(found, columns, groups.names)
    rounding = np.broadcast_to(found.singles[0].quantity.rounding, found.estimates.se.shape)
    is_same = np.ptp(found.estimates.estimate[:, columns], axis=1) <= rounding[:, columns].max(1)
    advice = "To let them differ, add an interaction to the formula."
    if is_same.all():
        return every, [Note("The model gives every group the same result.", advice=advice)]
    if np.isnan(every.p_value):
        notes = [Note(every.note)]
    else:
        result = f"F = {every.f_statistic:.2f} on {every.df} and {every.df_denominator:,.0f} df"
        notes = [Note(f"Test that {every.hypothesis}: {result}, {_p(every)}. {every.note}".strip())]
    if is_same[-1]:
        text = "The model gives every group the same Average, and so restricts how they differ."
        notes.append(Note(text, advice=advice))
    elif not np.isnan(average.p_value):
        notes.append(Note(f"Test that their Averages are equal: {_p(average)}."))
    return every, notes


def _p(test: WaldTest) -> str:
    text = p_value(test.p_value).text
    return f"p < {text[1:]}" if text.startswith("<") else f"p = {text}"
