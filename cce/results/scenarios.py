"""Results that are averaged over rows: ``Fit.population`` and ``Fit.standardized``."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from cce.adjustment.entry import Adjusted, Method, adjust
from cce.adjustment.populations import Request, for_scenarios
from cce.core.arrays import Array
from cce.core.note import Fact, Note, NoteKind
from cce.core.options import as_dict, choice
from cce.core.phrases import Condition, Figure, Names, Phrase
from cce.core.terms import Term
from cce.design.matrix.fitted_rows import Scenario, describe
from cce.design.study.groups import Subgroups, find_subgroups
from cce.inference.cautions import small_groups
from cce.inference.hypotheses.wald import WaldTest, with_warning
from cce.inference.infer import Inference, infer
from cce.inference.intervals.estimates import Estimates
from cce.inference.quantities.curves import Combined
from cce.inference.quantities.quantity import Means, OfCurves
from cce.inference.quantities.shares import Shares, SignedShares
from cce.inference.single_fit import SingleFit
from cce.quantiles.integrals import Components
from cce.report.numbers import LEAST_P, Writer, p_value
from cce.report.sheet import EVERYONE, Sheet, Sheets
from cce.results.balance import Balance
from cce.results.checks.collector import Collector, collect, warn_of
from cce.results.checks.estimable import obstacle_to_scenarios
from cce.results.checks.fitted_means import among_predictions
from cce.results.checks.panel_biases import average_unit_notes
from cce.results.common import hypotheses
from cce.results.common.ratios import log_ratios, with_ratios
from cce.results.common.result import Answer, Result
from cce.results.common.share_notes import shares_of_what, weak_shares
from cce.results.common.sheets import average_notes, sheet_of
from cce.results.common.single import observed
from cce.results.common.usual_average import UsualAverage
from cce.runtime.docstrings import documented
from cce.samples.capabilities import Capability

# For each table: of one scenario, and of a difference.
_HEADINGS = {
    "means": ("Mean", "Difference"),
    "ratios": ("", "Ratio"),
    "shares": ("", "Share of difference (%)"),
    "contributions": ("Contribution (%)", "Change in contribution (points)"),
}
_SIGNED = "For signed shares, divide each mean times its fraction's width by the sum of those."
_TOGETHER = NoteKind.defining(
    "Fractions are formed among {whom}, ranked together by outcome, as the model implies."
)
_APART = NoteKind.defining("Fractions are formed among {whom}, and their means averaged.")

_NOT_IN_THE_MODEL = NoteKind(
    "{variable} is not in the model, so its rows differ only by their covariates{effects}.",
    advice="To let it matter in itself, add it to the formula.",
)
_INTERACT = "To let them differ, add an interaction to the formula."
_SAME_RESULT = NoteKind("The model gives every group the same result.", advice=_INTERACT)
_SAME_AVERAGE = NoteKind(
    "The model gives every group the same Average, and so restricts how they differ.",
    advice=_INTERACT,
)
_TEST = NoteKind("Test that {hypothesis}: {result}.{caveat}")


class Question(NamedTuple):
    """The arguments of ``population`` or ``standardized``."""

    method: Method
    set: Scenario | None
    versus: Scenario | None
    among: Any
    by: Any

    @property
    def kind(self) -> str:
        """The name of the fit's method that was called."""
        return "standardized" if self.method is Method.STANDARDIZED else "population"

    @property
    def scenarios(self) -> dict[str, Scenario | None]:
        """By the names of their arguments."""
        given = {"set": self.set} | ({} if self.versus is None else {"versus": self.versus})
        return {k: as_dict(k, x, "{'treated': 1}", "list(treated = 1)") for k, x in given.items()}


@dataclass(frozen=True, eq=False, repr=False)
class Scenarios(Result):
    """Fraction means over the rows, from ``Fit.population`` or ``Fit.standardized``.

    With two scenarios the result is the first less the second, and the table shows all three. With
    ``by``, the table has a column for each group's result.
    """

    _sides: list[str]  # the one or two scenarios, in words
    _groups: Subgroups
    _found: Inference  # the means: of each curve if there are two scenarios, and then the results
    _words: Sheet
    _observed: list[Components]  # of each imputation's own outcomes, if there is no scenario
    _test: WaldTest | None
    _made: dict[str, Answer] = field(default_factory=dict)
    _of_test: list[Note] = field(default_factory=list)  # they concern the differences alone
    _obstacle: str = ""  # why two scenarios' own means are not estimable, if their difference is
    _usual: UsualAverage | None = None  # under a flexible adjustment
    _adjusted: Sequence[Adjusted] = ()  # for each imputation
    _notes: Collector = field(default_factory=Collector)

    @documented
    def tidy(self, what: str = "means", level: float = 0.95) -> pd.DataFrame:
        """One of the result's tables, as numbers.

        Parameters
        ----------
        what : {"means", "ratios", "shares", "contributions"}
            The means, by fraction and then the Average. With ``versus``, the first scenario's means
            over the second's; or each fraction's signed percent of the difference, which add up to
            100. Or each fraction's percent of a scenario's total, which for a difference is the
            change in that percent.
        {level}

        Returns
        -------
        DataFrame
            ``fraction, lower, upper``, any ``group``, and ``estimate, std_error, statistic, df,
            p_value, conf_low, conf_high``. A population with no scenario also has ``observed``.

        Examples
        --------
        >>> from cce import cce, datasets
        >>> fit = cce("weight_change ~ quit_smoking", datasets.load_nhefs(), grid=2)
        >>> effect = fit.population({"quit_smoking": 1}, {"quit_smoking": 0})
        >>> effect.tidy("shares")[["fraction", "estimate"]].round()
          fraction  estimate
        0    0-50%      27.0
        1  50-100%      73.0
        """
        table = self._reported(what).tidy(level)
        return table.assign(observed=self._seen(what).ravel()) if self._observed else table

    def test_groups(self) -> WaldTest:
        """Test that the groups of ``by`` have the same result in every fraction.

        Returns
        -------
        WaldTest
            It prints itself, and has ``statistic``, ``df`` and ``p_value``.

        Examples
        --------
        >>> from cce import cce, datasets
        >>> fit = cce("weight_change ~ quit_smoking * sex", datasets.load_nhefs(), grid=2)
        >>> by_sex = fit.standardized({"quit_smoking": 1}, {"quit_smoking": 0}, by="sex")
        >>> round(by_sex.test_groups().p_value, 1)
        0.6
        """
        if self._test is None:
            raise ValueError("test_groups needs groups, from by=, and a fit with standard errors.")
        return with_warning(self._test)

    def balance(self) -> Balance:
        """How like the target each arm is, before and after the weights that the estimate uses.

        Each scenario must set a categorical or binary variable, whose levels are the arms. The
        target is the rows that are averaged over. It needs adjust="flexible", or the projection.

        Returns
        -------
        Balance
            It prints a table, and has ``tidy``, ``weights`` and ``plot``.

        Examples
        --------
        >>> from cce import cce, datasets
        >>> fit = cce("weight_change ~ quit_smoking + age", datasets.load_nhefs(), grid=2)
        >>> effect = fit.population({"quit_smoking": 1}, {"quit_smoking": 0}, adjust="flexible")
        >>> effect.balance().tidy()[["arm", "term", "smd_before"]].round(2)
                        arm term  smd_before
        0  quit_smoking = 0  age       -0.07
        1  quit_smoking = 1  age        0.21
        """
        among = [f"everyone among {fact.value}" for fact in self._groups.facts]
        return Balance._of(self._adjusted, among[0] if among else "everyone")

    @property
    def _not_constant(self) -> str:  # type: ignore[override]
        return "" if self._is_difference else "a scenario's means rise by fraction. Give versus=."

    @property
    def _is_difference(self) -> bool:
        return len(self._sides) == 2

    def _warn(self, answer: Answer) -> None:
        self._notes.warn(answer.inference)

    def _answer(self, what: str | None) -> Answer:
        what = choice("what", what or "means", _HEADINGS)
        if not _HEADINGS[what][self._is_difference]:
            raise ValueError(
                f"{what!r} compare two scenarios. Give versus=, or ask for 'contributions'."
            )
        if self._obstacle and what in ("ratios", "contributions"):
            raise ValueError(f"Only the difference is estimable: {self._obstacle}. Use tidy().")
        if what not in self._made:
            groups, results = self._groups, _results(len(self._sides), self._groups)
            curves = [cast(Means, each.quantity).curves for each in self._found.singles]
            found = self._found
            if what == "shares":
                found = infer([SignedShares(Combined(x, results), "signed") for x in curves])
            elif what == "ratios":
                found = log_ratios(curves, results)
            elif what == "contributions":
                found = infer([Shares(each.of_fractions(), "absolute", results) for each in curves])
            names = groups.names if groups.levels else [_HEADINGS[what][self._is_difference]]
            first = found.estimates.estimate.shape[1] - len(results)
            key = "group" if groups.levels else None
            answer = Answer.of(found, list(map(Term, names)), key, groups.levels, first)
            self._made[what] = answer.exponentiated() if what == "ratios" else answer
        return self._made[what]

    def _sheets(self, what: str | None) -> Sheets:
        (own, *after), before = self._columns(what or "means"), []
        if what in (None, "means") and not self._groups.levels:
            shares = self._columns("shares" if self._is_difference else "contributions")
            own, after = replace(own, notes=shares[0].notes), after + shares
        has_sides = self._is_difference and not self._groups.levels and not self._obstacle
        if what in (None, "means", "ratios") and has_sides:
            sides = self._sides if len(set(self._sides)) == 2 else ["First", "Second"]
            means = self._columns("means")[0].holding(self._found.estimates.columns([0, 1]), sides)
            before = [replace(means, notes=own.notes, title=own.title, facts=own.facts)]
        if what in (None, "means") and self._usual:
            own = self._usual.under(own, self._answer("means").columns)
            before = [self._usual.under(each, [0, 1]) for each in before]
        return Sheets(own, before, after)

    def _columns(self, what: str) -> list[Sheet]:
        """The model's, and then any observed ones."""
        answer = self._reported(what)
        if what == "ratios":
            return [with_ratios(_as_ratio(self._words, self._sides, self._of_test), answer)]
        sheet = self._words.holding(answer.values, [term.name for term in answer.terms])
        sheet = replace(sheet, writer=Writer.of(None, sheet.estimate, sheet.se))
        if what != "means" and answer.inference:
            weak = np.flatnonzero(answer.inference.is_weak).tolist()
            notes = weak_shares([sheet.columns[j] for j in weak]) + sheet.notes
            parts = [cast(Means, each.quantity).curves.parts for each in self._found.singles]
            notes += shares_of_what(answer.grid, parts if what == "contributions" else [], _SIGNED)
            quantity = _HEADINGS[what][self._is_difference]
            sheet = replace(
                sheet, writer=Writer(2), quantity=quantity, weak=frozenset(weak), notes=notes
            )
        if not self._observed:
            return [sheet]
        names = sheet.columns if self._groups.levels else [sheet.columns[0].lower()]
        seen = Estimates.without_errors(self._seen(what))
        return [sheet, sheet.holding(seen, [f"Observed {name}" for name in names])]

    def _seen(self, what: str) -> Array:
        found = self._answer(what).inference
        assert found is not None
        quantity = cast(OfCurves, found.singles[0].quantity)
        return np.mean([quantity.value(each) for each in self._observed], axis=0)

    def _draw(self, shown: Any, canvas: Any) -> Any:
        from cce.report import plots

        return plots.side_by_side(shown, canvas, shown.sheets.after[:1] if self._observed else [])


def find_scenarios(notes: Collector, asked: Question) -> Scenarios:
    """The fractions for ``set``, less ``versus`` if that is given, in each group."""
    fits = notes.fits
    groups = [find_subgroups(each.design.rows, asked.among, asked.by) for each in fits]
    first = groups[0]
    if any(each.levels != first.levels for each in groups):
        raise ValueError("The imputations differ in the levels of by=. Merge the rare ones.")
    requests, cautions, obstacles = zip(*map(partial(_request, asked), fits, groups), strict=True)
    adjusted = adjust(requests, asked.method)
    fits, curves = [single.fit for single in adjusted], [single.curves for single in adjusted]
    if adjusted[0].method is Method.FLEXIBLE:
        notes = notes.for_other(fits)
    results, combination = _results(len(asked.scenarios), first), _shown(asked, first)
    found = infer([Means(each, combination) for each in curves])
    own = list(range(len(combination)))[-len(results) :]

    each = [single.estimates for single in found.singles]
    means = [[] if any(obstacles) else [x.estimate[:, : results.shape[1]]] for x in each]
    is_a_distribution = curves[0].is_marginal and found.analysis.model.traits.is_doubly_robust
    cautioned = collect(lambda single, others: single.notes + others, adjusted, cautions)
    names = _subjects(asked, first)
    shown = [*own, 0, 1][: len(names)]
    subjects = list(zip(names, combination[shown], strict=True))
    cautioned += collect(lambda single, x: single.bias(x.se[:, shown], subjects), adjusted, each)
    cautioned += collect(partial(among_predictions, is_strict=is_a_distribution), fits, means)
    notes.warn(found)
    warn_of(cautioned)
    test, of_test = _test_of_groups(found, own, first)
    words, seen = _sheet(notes, asked, found, first, of_test + cautioned), []
    if curves[0].is_marginal and not asked.set and asked.versus is None:
        seen = [observed(fit, each.rows) for fit, each in zip(fits, groups, strict=True)]
    sides = list(map(describe, asked.scenarios.values()))
    beside = UsualAverage.of(adjusted, combination)
    return Scenarios(
        _sides=sides,
        _groups=first,
        _found=found,
        _words=words,
        _observed=seen,
        _test=test,
        _of_test=of_test,
        _obstacle=max(obstacles),
        _usual=beside,
        _adjusted=adjusted,
        _notes=notes,
    )


def _results(sides: int, groups: Subgroups) -> Array:
    """From the curves, which run by group and then by scenario, to a result for each group."""
    return np.kron(np.eye(len(groups.rows)), [1.0, -1.0][:sides])


def _shown(asked: Question, groups: Subgroups) -> Array:
    """The same, after each curve itself if there are two scenarios."""
    results = _results(len(asked.scenarios), groups)
    return results if asked.versus is None else np.vstack([np.eye(results.shape[1]), results])


def _subjects(asked: Question, groups: Subgroups) -> list[Phrase]:
    """For a note: the table's results, and then any scenarios that it shows beside them."""
    sides = [
        Phrase("the scenario ({name})", name=Condition(describe(scenario)))
        for scenario in asked.scenarios.values()
    ]
    result = sides[0] if len(sides) == 1 else Phrase("the difference")
    if groups.levels:
        return [
            Phrase("{result} where {group}", result=result, group=Condition(name))
            for name in groups.names
        ]
    return [result, *sides] if len(sides) == 2 else sides


class _Single(NamedTuple):
    """What one data set is asked for."""

    request: Request
    notes: list[Note]
    obstacle: str  # see ``Scenarios``


def _request(asked: Question, fit: SingleFit, groups: Subgroups) -> _Single:
    design, analysis = fit
    if asked.kind == "population":
        design.sample.require(Capability.POPULATION)
    if design.subtracted_offsets:
        raise ValueError(
            f"{asked.kind}() takes an offset only with family=. Make it an ordinary term, or write "
            f"the outcome as '{design.fitted_outcome}'."
        )
    with analysis.working():
        changes = [design.rows.changes(each, side) for side, each in asked.scenarios.items()]
        designs = list(map(design.rows.design, changes))
        obstacle = obstacle_to_scenarios(fit, designs, [x for each in changes for x in each])
        words, contrasts = list(map(describe, asked.scenarios.values())), _shown(asked, groups)
        request = for_scenarios(fit, words, changes, designs, groups.rows, contrasts)
    notes = small_groups(analysis, dict(zip(groups.names, groups.rows, strict=True)))
    for name in groups.columns:
        if name not in design.rows.covariates():
            effects = " and fixed effects" if design.panel else ""
            notes.append(_NOT_IN_THE_MODEL.note(variable=Names.of(name), effects=effects))
    return _Single(request, notes, obstacle)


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
    alike = notes.fits[0].design.sample.formed_among
    definition = _TOGETHER.note(whom=who) if is_population else _APART.note(whom=alike)
    own = [
        *own,
        *average_notes(found),
        *average_unit_notes(notes.fits[0], groups.rows[0] is not None),
        definition,
    ]
    sheet = sheet_of(notes, found, title, [], own)
    facts = [sheet.facts[0], fact, *groups.facts, *sheet.facts[1:]]
    return replace(
        sheet, facts=facts, quantity=quantity, formed_among=EVERYONE if is_population else alike
    )


def _as_ratio(words: Sheet, sides: list[str], of_test: list[Note]) -> Sheet:
    """From those of a difference, without its test of the groups."""
    value = "({}) / ({})".format(*sides)
    facts = [words.facts[0], Fact("Ratio", value, f"Ratio: {value}"), *words.facts[2:]]
    quantity = f"Ratio of mean {words.outcome}"
    title = words.title.replace(words.quantity, quantity)
    notes = [note for note in words.notes if note not in of_test]
    return replace(words, facts=facts, quantity=quantity, title=title, notes=notes)


def _test_of_groups(
    found: Inference, columns: list[int], groups: Subgroups
) -> tuple[WaldTest | None, list[Note]]:
    if not (groups.levels and found.analysis.has_errors):
        return None, []
    every, average = hypotheses.of_groups(found, columns, groups.names)
    rounding = np.broadcast_to(found.singles[0].quantity.rounding, found.estimates.se.shape)
    is_same = np.ptp(found.estimates.estimate[:, columns], axis=1) <= rounding[:, columns].max(1)
    if is_same.all():
        return every, [_SAME_RESULT.note()]
    if np.isnan(every.p_value):
        notes = [Note.verbatim(every.note)]
    else:
        statistic = f"F = {every.f_statistic:.2f} on {every.df} and {every.df_denominator:,.0f} df"
        result, caveat = Figure(f"{statistic}, {_p(every)}"), f" {every.note}".rstrip()
        notes = [_TEST.note(hypothesis=every.hypothesis, result=result, caveat=caveat)]
    if is_same[-1]:
        notes.append(_SAME_AVERAGE.note())
    elif not np.isnan(average.p_value) and found.analysis.fitted.fractions_add_up:
        result = Figure(_p(average))
        notes.append(_TEST.note(hypothesis="their Averages are equal", result=result, caveat=""))
    return every, notes


def _p(test: WaldTest) -> str:
    return f"p < {LEAST_P}" if test.p_value < LEAST_P else f"p = {p_value(test.p_value).text}"
