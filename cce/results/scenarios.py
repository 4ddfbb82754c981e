"""Results that are averaged over rows: ``Fit.population`` and ``Fit.standardized``."""

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from cce.core.note import Fact, Note
from cce.core.options import choice
from cce.core.terms import Term
from cce.design.matrix.fitted_rows import Scenario, describe
from cce.design.study.groups import Subgroups, find_subgroups
from cce.inference.cautions import small_groups
from cce.inference.hypotheses.wald import WaldTest, with_warning
from cce.inference.infer import Inference
from cce.inference.intervals.estimates import Estimates
from cce.inference.overlap import FittedRange
from cce.inference.quantities.curves import OverRows, Target
from cce.inference.quantities.quantity import Means, OfCurves
from cce.inference.quantities.shares import Shares
from cce.quantiles.integrals import Components
from cce.report.numbers import Writer, p_value
from cce.report.sheet import Sheet, Sheets
from cce.results.common import hypotheses
from cce.results.common.checks import among_predictions, of_the_average_unit
from cce.results.common.habits import Answer, Result
from cce.results.common.notes import Collector, collect, inferred
from cce.results.common.sheets import sheet_of
from cce.results.common.single import SingleFit, observed

if TYPE_CHECKING:
    pass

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
class Scenarios(Result):
    """Fraction means over the rows, from ``Fit.population`` or ``Fit.standardized``.

    With two scenarios the result is the first less the second, and the table shows all three. With
    ``by``, the table has a column for each group's result.
    """

    _tables: dict[str, tuple[Answer, Sheets]]
    _observed: dict[str, Sheet]  # the same of the sample's own outcomes, with no scenario
    _test: WaldTest | None
    _not_constant: str = ""

    def tidy(self, what: str = "means", level: float = 0.95) -> pd.DataFrame:
        """The "means", by fraction and then the Average; or the "contributions", in percent.

        The columns are those of ``Fit.tidy``, less ``term``; with ``by``, ``group`` takes its
        place. A population with no scenario also has ``observed``.
        """
        table = self._answer(what).tidy(level)
        if what in self._observed:
            table["observed"] = self._observed[what].estimate.ravel()
        return table

    def test_groups(self) -> WaldTest:
        """Test that the groups of ``by`` have the same result in every fraction."""
        if self._test is None:
            raise ValueError("test_groups needs groups, from by=, and a fit with standard errors.")
        return with_warning(self._test)

    def _answer(self, what: str | None) -> Answer:
        return self._tables[choice("what", what or "means", self._tables)][0]

    def _sheets(self, what: str | None) -> Sheets:
        return self._tables[what or "means"][1]

    def _draw(self, shown: Any, canvas: Any) -> Any:
        from cce.report import plots

        observed = shown.sheets.after[:1] if self._observed else []
        return plots.side_by_side(shown, canvas, observed)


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
    names, key = _names(asked, first), "group" if first.levels else None
    of_means = Answer.of(found, list(map(Term, names.means)), key, first.levels, own[0])
    of_shares = Answer.of(inferred(shares), list(map(Term, names.shares)), key, first.levels)
    sheet = whole.holding(of_means.values, names.means)
    sheet = replace(sheet, writer=Writer.of(None, sheet.estimate, sheet.se))
    percent = sheet.holding(of_shares.values, names.shares)
    percent = replace(percent, writer=Writer(2), quantity=_names(asked, None).shares[0])
    both = [sheet.holding(found.estimates.columns([0, 1]), names.sides)] if names.sides else []
    seen = []
    if curves[0].is_of_everyone and not asked.set and sides == 1:
        parts = [observed(fit, each.rows) for fit, each in zip(fits, groups, strict=True)]
        seen = [_beside(sheet, means[0], parts), _beside(percent, shares[0], parts)]
    after = seen[:1] if first.levels else [*seen[:1], percent, *seen[1:]]
    tables = {
        "means": (of_means, Sheets(sheet, both, after)),
        "contributions": (of_shares, Sheets(percent, [], seen[1:])),
    }
    no_test = "" if sides == 2 else "a scenario's own means rise by fraction. Give versus=."
    return Scenarios(tables, dict(zip(tables, seen, strict=False)), test, no_test)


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


def _names(asked: Question, groups: Subgroups | None) -> _Names:
    if groups and groups.levels:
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
