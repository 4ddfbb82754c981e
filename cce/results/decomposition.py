"""The result of ``decompose``: a gap between two groups, and the part that covariates explain.

A gap rests on three quantile curves: the reference group's, the *counterfactual* curve of that
group's model over the other group's rows, and the other group's. The explained part is the second
less the first, and the unexplained part is the third less the second.
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from cce.adjustment.entry import Adjusted, Method, adjust
from cce.adjustment.populations import for_gap
from cce.core.arrays import Array
from cce.core.note import Fact, Note, NoteKind
from cce.core.options import choice, counted
from cce.core.phrases import Condition, Phrase
from cce.core.terms import Term, formula_terms
from cce.design.study.groups import TwoGroups
from cce.inference.cautions import small_groups
from cce.inference.hypotheses.wald import WaldTest
from cce.inference.infer import Inference, infer
from cce.inference.intervals.estimates import Estimates
from cce.inference.quantities.quantity import Means
from cce.inference.single_fit import Fits, SingleFit
from cce.report.numbers import Writer
from cce.report.sheet import EVERYONE, Sheet, Sheets
from cce.results.balance import Balance
from cce.results.checks.collector import ZERO, Collector, collect, merged
from cce.results.checks.fitted_means import among_predictions
from cce.results.common.ratios import log_ratios, with_ratios
from cce.results.common.result import Answer, Result, TermNames, of_differences
from cce.results.common.sheets import (
    adjusted_for,
    sheet_of,
)
from cce.results.common.single import observed
from cce.results.common.usual_average import UsualAverage
from cce.runtime.docstrings import documented, with_defaults
from cce.runtime.lazy import lazy

if TYPE_CHECKING:
    from cce.report.canvas import Canvas
    from cce.report.plots import Shown

# Each part is a contrast of the three curves: reference, counterfactual and other.
_PARTS = {"gap": [-1, 0, 1], "explained": [-1, 1, 0], "unexplained": [0, -1, 1]}
# Five columns are estimated. Columns 0 to 2 are the gap, the explained part and the unexplained
# part. Column 3 is the reference group, and column 4 the other group.
_COLUMNS = np.array([*_PARTS.values(), [1, 0, 0], [0, 0, 1]], float)
_REMAINDER = Term("Remainder")

_OF_THE_REMAINDER = NoteKind.defining(
    "The Remainder is what the terms' linear parts leave of the explained part."
)
_DEFINITION = NoteKind.defining(
    "Fractions are formed among everyone in a group, ranked by outcome. The explained part is the "
    "change in the reference group ({reference}) if it had the other's covariates."
)


class _MeansByTerm(Means):
    """The explained part by term of the formula, and then the Remainder.

    The curves are one for each term, and then the gap's three. The terms' design rows add up to the
    explained part's, which would leave the Remainder a row of zeros. So it takes the explained
    part's.
    """

    @lazy
    def design_rows(self) -> Array:
        """The design row behind each column: each term's own, then the explained part's."""
        rows = self.curves.rows
        return np.vstack([rows[:-3], _PARTS["explained"] @ rows[-3:]])


class SingleGap(NamedTuple):
    """The decomposition of one data set. A pooled result has one for each imputation."""

    adjusted: Adjusted
    groups: TwoGroups
    notes: list[Note]

    @classmethod
    def of(cls, fit: SingleFit, groups: TwoGroups, method: Method) -> "SingleGap":
        """Find the three curves of one data set, with the notes on overlap and on small groups.

        The fit's design is the formula's, and its analysis that of ``groups.apart``.
        """
        with fit.analysis.working():
            (adjusted,) = adjust([for_gap(fit, groups, _COLUMNS)], method)
            analysis = adjusted.fit.analysis
            notes = adjusted.notes + small_groups(analysis, groups.rows)
        return cls(adjusted, groups, notes)

    @property
    def fit(self) -> SingleFit:
        """The fit that the curves rest on."""
        return self.adjusted.fit

    def misfit(self, parts: Estimates) -> list[Note]:
        """Return notes if the explained part is biased, or rests on a mean that cannot be.

        ``parts`` holds this data set's estimates of the five ``_COLUMNS``.
        """
        notes = self.adjusted.bias(parts.se[:, [1]], [(Phrase("the explained part"), _COLUMNS[1])])
        # The counterfactual means are the explained part plus the reference group's means.
        means = parts.estimate[:, [1, 3]].sum(axis=1)
        model = self.fit.analysis.model
        return notes + among_predictions(self.fit, [means], model.traits.is_doubly_robust)


@dataclass(frozen=True, eq=False, repr=False)
class Decomposition(Result):
    """A gap between two groups in each fraction of everyone, from ``decompose``.

    Its methods take ``what``: "parts" for the gap and its two parts, "ratios" for the same as
    factors that multiply, or "terms" for the explained part by term of the formula. The last of
    those is the "Remainder", which the terms leave over.

    Examples
    --------
    >>> from cce import datasets, decompose
    >>> gap = decompose("weight_change ~ age + sex", datasets.load_nhefs(), "quit_smoking", 2)
    >>> gap.summary(terms=["explained", "unexplained"], digits=1).to_frame()
               Explained Unexplained
    Fraction
    0-50%     -0.5 (0.1)   1.9 (0.5)
    50-100%   -0.5 (0.1)   4.2 (0.6)
    Average   -0.5 (0.1)   3.0 (0.5)
    >>> gap.confint().loc["50-100%"].round(1)
                 conf_low  conf_high
    part
    gap               2.5        5.0
    explained        -0.8       -0.3
    unexplained       3.0        5.4
    >>> ax = gap.plot("terms")
    """

    _gaps: tuple[SingleGap, ...]  # one for each imputation

    @documented
    def tidy(self, what: str = "parts", level: float = 0.95) -> pd.DataFrame:
        """Return the numbers, by fraction and then the Average.

        Parameters
        ----------
        what : {"parts", "ratios", "terms"}
            The gap and its two parts, as differences that add or as ratios that multiply; or the
            explained part by term of the formula.
        {level}

        Returns
        -------
        DataFrame
            ``fraction, lower, upper``; ``part`` ("gap", "explained" or "unexplained") or ``term``;
            and ``estimate, std_error, statistic, df, p_value, conf_low, conf_high``.

        Examples
        --------
        >>> from cce import datasets, decompose
        >>> gap = decompose("weight_change ~ age + sex", datasets.load_nhefs(), "quit_smoking", 2)
        >>> gap.tidy("terms")[["fraction", "term", "estimate"]].round(2).tail(3).head(2)
          fraction term  estimate
        6  Average  age     -0.52
        7  Average  sex      0.02
        """
        return self._reported(what).tidy(level)

    confint = with_defaults(Result.confint, what="parts")
    summary = with_defaults(Result.summary, what="parts")
    plot = with_defaults(Result.plot, what="parts")

    def test_constant(self, term: TermNames = "gap") -> WaldTest:
        """Test that the gap, a part of it or a term's share is the same in every fraction.

        Parameters
        ----------
        term : str or sequence of str
            "gap", "explained" or "unexplained"; or terms of the formula.

        Returns
        -------
        WaldTest
            It prints itself, and has ``statistic``, ``df`` and ``p_value``.

        Examples
        --------
        >>> from cce import datasets, decompose
        >>> gap = decompose("weight_change ~ age + sex", datasets.load_nhefs(), "quit_smoking", 2)
        >>> gap.test_constant("unexplained").p_value < 0.05
        True
        """
        names = [term] if isinstance(term, str) else term or []
        is_part = all(str(name).lower() in _PARTS for name in names)
        return of_differences(self._reported("parts" if is_part else "terms"), term)

    def balance(self) -> Balance:
        """How like the target each group is, before and after the weights that the estimate uses.

        The target is the other group, and the reference group is weighted to stand for it.

        Returns
        -------
        Balance
            It prints a table, and has ``tidy``, ``weights`` and ``plot``.

        Examples
        --------
        >>> from cce import datasets, decompose
        >>> gap = decompose("weight_change ~ age + sex", datasets.load_nhefs(), "quit_smoking", 2)
        >>> gap.balance().weights.sum().round(6).tolist()
        [1.0, 1.0]
        """
        self._warn(self._answer("parts"))
        other = list(self._gaps[0].groups.rows)[1]
        return Balance._of([gap.adjusted for gap in self._gaps], f"the group with {other}")

    def _draw(self, shown: "Shown", canvas: "Canvas") -> Any:
        """Plot the chosen columns in panels side by side, and return the axes."""
        from cce.report import plots

        return plots.side_by_side(shown, canvas, is_joined=True)

    @property
    def _fits(self) -> Fits:
        """The fit behind the gap in each imputed data set, or the only one if there are none."""
        return [gap.fit for gap in self._gaps]

    @lazy
    def _notes(self) -> Collector:
        """The collector of the fits' notes, which raises each warning only once."""
        return Collector(self._fits)

    @lazy
    def _parts(self) -> Inference:
        """The estimates of the five ``_COLUMNS``: the gap, its two parts, and the two groups."""
        return infer([Means(gap.adjusted.curves, _COLUMNS) for gap in self._gaps])

    @lazy
    def _log_ratios(self) -> Inference:
        """The gap and its two parts, as logs of ratios."""
        return log_ratios([gap.adjusted.curves for gap in self._gaps], _COLUMNS[:3])

    @lazy
    def _by_term(self) -> tuple[Inference, list[Term]]:
        """The explained part by term and then the Remainder, with the columns' terms."""
        curves = [gap.adjusted.by_term() for gap in self._gaps]
        terms = list(formula_terms(self._fits[0].design.encoder.named))
        count = len(terms)
        # The last row makes the Remainder: the explained part, less all the terms.
        combination = np.vstack([np.eye(count, count + 3), [*[-1] * count, *_PARTS["explained"]]])
        inference = infer([_MeansByTerm(single, combination) for single in curves])
        return inference, [*terms, _REMAINDER]

    @property
    def _group_notes(self) -> list[Note]:
        """The notes on overlap and on small groups, which are known without standard errors."""
        return merged([gap.notes for gap in self._gaps])

    @lazy
    def _cautions(self) -> list[Note]:
        """The notes on the groups, and on a model that fails for the other group's rows."""
        estimates = [single.estimates for single in self._parts.singles]
        return self._group_notes + collect(SingleGap.misfit, self._gaps, estimates)

    def _warn_on_fitting(self) -> None:
        """Raise the warnings about the groups, and the fits' warnings that cost little to find."""
        self._notes.warn_once(self._group_notes)
        self._notes.warn_on_fitting()

    def _warn(self, answer: Answer) -> None:
        """Raise any warnings not yet raised about the gap, its parts, and this table's numbers."""
        self._notes.warn(self._parts)
        self._notes.warn_once(self._cautions)
        self._notes.warn(answer.inference)

    def _answer(self, what: str | None) -> Answer:
        """Return the estimates and uncertainty of the table that ``what`` names.

        The default is "parts": the gap, and its explained and unexplained parts. "ratios" gives
        those as ratios, and "terms" splits the explained part by term.
        """
        if choice("what", what or "parts", ("parts", "ratios", "terms")) == "terms":
            return Answer.of(*self._by_term)
        inference = self._log_ratios if what == "ratios" else self._parts
        answer = Answer.of(inference, [Term(part.title()) for part in _PARTS], "part", list(_PARTS))
        return answer.exponentiated() if what == "ratios" else answer

    def _sheets(self, what: str | None) -> Sheets:
        """Return the table "parts", "ratios" or "terms", with its title, notes and side columns.

        Beside the parts and the ratios stand the two groups' means. Beside the terms stands the
        whole explained part.
        """
        parts = self._parts.estimates
        if what == "terms":
            inference, terms = self._by_term
            sheet = self._sheet(inference)
            title = f"Explained part of the {sheet.title[0].lower()}{sheet.title[1:]}, by term"
            # The Remainder's Average may be zero by construction, which needs no note.
            is_expected = not sheet.se[-1, -1] and np.count_nonzero(sheet.se == 0) == 1
            notes = [note for note in sheet.notes if not (is_expected and note.kind == ZERO)]
            sheet = replace(
                sheet, title=title, terms=terms, notes=[*notes, _OF_THE_REMAINDER.note()]
            )
            return Sheets(sheet, [], [sheet.with_values(parts.columns([1]), ["Explained"])])
        sheet = self._sheet(self._parts)
        after = []
        if what == "ratios":
            template = replace(
                self._sheet(self._parts, "over"), quantity=f"Ratio of mean {sheet.outcome}"
            )
            ratios = with_ratios(template, self._answer(what))
            groups = template.with_values(parts.columns([3, 4]), list(self._gaps[0].groups.rows))
            return Sheets(ratios, [replace(groups, notes=ratios.notes)])
        if not self._parts.analysis.model.traits.is_doubly_robust:
            after.append(sheet.with_values(self._observed_gap(), ["Observed gap"]))
        groups = sheet.with_values(parts.columns([3, 4]), list(self._gaps[0].groups.rows))
        main = sheet.with_values(parts.columns([0, 1, 2]), [part.title() for part in _PARTS])
        return Sheets(main, [groups], after)

    def _with_usual_average(self, sheets: Sheets, what: str | None) -> Sheets:
        """Return the table of the parts with least squares' row, if it is flexible."""
        if what not in (None, "parts") or not self._usual:
            return sheets
        groups = self._usual.under(sheets.before[0], [3, 4])
        return Sheets(self._usual.under(sheets.main, [0, 1, 2]), [groups], sheets.after)

    @lazy
    def _usual(self) -> UsualAverage | None:
        """The usual regression's row under a flexible adjustment's table; otherwise None."""
        return UsualAverage.of([gap.adjusted for gap in self._gaps], _COLUMNS)

    def _sheet(self, inference: Inference, versus: str = "less") -> Sheet:
        """Return a sheet with the gap's title, facts and notes. The caller names its columns.

        ``versus`` is the word between the two groups: "less" for differences, or "over" for ratios.
        """
        first = self._gaps[0]
        reference, other = first.groups.rows
        design = first.fit.design
        definition = _DEFINITION.note(reference=Condition(reference))
        title = f"Gap in mean {design.outcome} by fraction"
        result_notes = [*self._cautions, definition, adjusted_for(design)]
        sheet = sheet_of(self._notes, inference, title, [], result_notes)
        counts = design.sample.sampling.counts
        sizes = [counted(counts[rows].sum(), "row") for rows in first.groups.rows.values()]
        gap = f"{other} ({sizes[1]}) {versus} {reference} ({sizes[0]})"
        gap_fact = Fact("Gap", gap, f"Gap: {gap}")
        parts = self._parts.estimates.columns(range(len(_PARTS)))
        return replace(
            sheet,
            facts=[
                sheet.facts[0],
                gap_fact,
                *(fact for fact in sheet.facts[1:] if fact.topic != "reference levels"),
            ],
            writer=Writer.of(None, parts.estimate, parts.se),
            quantity=f"Difference in mean {design.outcome}",
            formed_among=EVERYONE,
        )

    def _observed_gap(self) -> Estimates:
        """Return the gap between the groups' observed fractions, with no standard errors."""
        means = self._parts.singles[0].quantity
        assert isinstance(means, Means)
        components = [observed(gap.fit, list(gap.groups.rows.values())) for gap in self._gaps]
        return Estimates.without_errors(
            np.diff(np.mean(list(map(means.value, components)), axis=0))
        )
