"""The methods that all results share: tidy, confint, tests, summary and plot.

A result has one or more tables, and the argument ``what`` names one, such as "ratios". A table has
a row for each of K fractions, perhaps a last row for the Average, and m columns. An ``Answer``
holds its numbers. ``Sheets`` add its words: the title, the facts above it and the notes below.
"""

from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cce.core.arrays import Array
from cce.core.note import NoteKind
from cce.core.options import LINEAR, quoted
from cce.core.phrases import Terms
from cce.core.terms import Term, find_terms
from cce.inference.hypotheses.wald import WaldTest, with_warning
from cce.inference.infer import Inference
from cce.inference.intervals.estimates import Estimates, Exponentiated
from cce.quantiles.grid import Grid, average_label, fraction_labels
from cce.report import layouts
from cce.report.sheet import Inferred, Sheets
from cce.report.table import PathLike, Table, Tabular
from cce.results.common import hypotheses
from cce.runtime.docstrings import documented

if TYPE_CHECKING:
    from cce.report.canvas import Canvas
    from cce.report.plots import Shown

TermNames = str | Sequence[str] | None
Labels = Mapping[str, str] | None
_CONSTANCY = NoteKind.defining(
    "The p-value for equal fractions is from a Wald test that the estimate is the same in every "
    "fraction."
)
_ABOUT_TESTS = NoteKind("In the test of {terms}: {caveat}")


@dataclass(frozen=True, eq=False)
class Answer:
    """The numbers of one of a result's tables: the fractions, and perhaps then the Average.

    Attributes
    ----------
    values : the estimates and their uncertainty, on the scale that is shown.
    terms : the columns, as a table shows them.
    key : the column of ``tidy`` that tells the table's columns apart, if there is one.
    names : the value of ``key`` for each of the table's columns.
    inference : the source of the numbers. It is None for a distribution, which is known exactly.
    columns : the positions of the table's columns in ``inference``.
    """

    values: Estimates
    grid: Grid
    terms: list[Term]
    key: str | None
    names: list[Any]
    inference: Inference | None = None
    columns: Sequence[int] = ()

    @classmethod
    def of(
        cls,
        inference: Inference,
        terms: list[Term],
        key: str | None = "term",
        names: list[Any] | None = None,
        first: int = 0,
    ) -> "Answer":
        """Return the answer that has a column of ``inference`` for each term, from ``first`` on."""
        columns = range(first, first + len(terms))
        names = names or [term.name for term in terms]
        values = inference.estimates.columns(columns)
        return cls(values, inference.analysis.grid, terms, key, names, inference, columns)

    def exponentiated(self) -> "Answer":
        """Return this answer with its logs turned into ratios."""
        return replace(self, values=Exponentiated.of(self.values))

    def places(self, asked: TermNames) -> list[int] | None:
        """Return the positions of the ``asked`` columns, or None if there was no request.

        A column may be named as ``tidy`` names it, or as a printed table does.
        """
        if asked is None:
            return None
        shown = {name: term.name for name, term in zip(self.names, self.terms, strict=True)}
        wanted = asked if isinstance(asked, Iterable) and not isinstance(asked, str) else [asked]
        return chosen([shown.get(name, name) for name in wanted], self.terms)

    def limits(self, level: float, simultaneous: bool, kept: list[int] | None) -> Sequence[Array]:
        """Return the lower and upper confidence limits of the ``kept`` columns, or of all."""
        kept = kept or list(range(len(self.terms)))
        values = self.values.columns(kept)
        if self.inference is None or not simultaneous:
            return values.interval(level)
        columns = [self.columns[j] for j in kept]
        return values.limits(self.inference.simultaneous_probabilities(level, columns))

    def tidy(self, level: float, kept: list[int] | None = None) -> pd.DataFrame:
        """Return a frame with a row for each cell, by fraction and then by column."""
        values = self.values.columns(kept) if kept else self.values
        rows, m = values.estimate.shape
        table: dict[str, Any] = {
            name: np.repeat(labels[:rows], m)
            for name, labels in fraction_columns(self.grid).items()
        }
        if self.key:
            table[self.key] = [self.names[j] for j in kept or range(m)] * rows
        numbers = inference_columns(values, level)
        return pd.DataFrame(table | {name: column.ravel() for name, column in numbers.items()})


class Result(Tabular):
    """The base class of results that have an estimate for each fraction.

    A subclass supplies a table's numbers in ``_answer``, and its words in ``_sheets``. The argument
    ``what`` picks one of several tables, and None picks the default.
    """

    # A subclass for which ``test_constant`` has no meaning gives the reason here.
    _not_constant = ""

    @abstractmethod
    def _answer(self, what: str | None) -> Answer:
        """Return the numbers of the table ``what``.

        They are its estimates with their uncertainty, and its columns' names. None stands for the
        result's default table.
        """

    @abstractmethod
    def _sheets(self, what: str | None) -> Sheets:
        """Return the table ``what`` with its words, and any columns that stand beside it."""

    def _warn(self, answer: Answer) -> None:
        """Raise the warnings that concern these numbers, unless they have been raised already.

        A result that is computed whole has raised them all when it was made.
        """

    def _reported(self, what: str | None) -> Answer:
        """Return a table's numbers, for a method that shows them, after any warnings."""
        answer = self._answer(what)
        self._warn(answer)
        return answer

    def _with_usual_average(self, sheets: Sheets, what: str | None) -> Sheets:
        """Return the table with the row of least squares that a flexible adjustment shows."""
        return sheets

    def _test_of_column(self, what: str | None, j: int) -> WaldTest | None:
        """Return the test that column j is the same in every fraction, or None if it cannot be."""
        if self._not_constant:
            raise ValueError(f"tests=True has no meaning here: {self._not_constant}")
        if what in ("shares", "contributions", "cumulative"):
            raise ValueError("tests=True does not apply to shares, which follow the widths.")
        answer = self._answer(what)
        return None if answer.terms[j].name == "Intercept" else _constancy_test(answer, [j])

    def _styled_sheets(
        self, what: str | None, kept: list[int] | None, style: layouts.Style
    ) -> Sheets:
        """Return the table with the rows that a style asks for, testing the ``kept`` columns."""
        sheets = self._sheets(what)
        sheets = self._with_usual_average(sheets, what) if style.ols else sheets
        if not style.tests:
            return sheets
        main = sheets.main
        p_values, by_caveat = [np.nan] * len(main.terms), dict[str, list[str]]()
        for j in range(len(main.terms)) if kept is None else kept:
            if (test := self._test_of_column(what, j)) is not None:
                p_values[j] = test.p_value
                by_caveat.setdefault(test.note, []).append(main.columns[j])
        notes = [_CONSTANCY.note()] + [
            _ABOUT_TESTS.note(terms=Terms.of(names), caveat=caveat)
            for caveat, names in by_caveat.items()
            if caveat
        ]
        # A wide table takes its notes from its first sheet.
        before = [replace(sheet, notes=sheet.notes + notes) for sheet in sheets.before]
        main = replace(main, constancy=p_values, notes=main.notes + notes)
        return Sheets(main, before, sheets.after)

    def _what(self, exponentiate: bool | None, ols: bool = False) -> str | None:
        """Return the ``what`` of the table that ``compare`` shows for this result."""
        if exponentiate:
            raise ValueError("exponentiate= applies to fits. For ratios, use tidy('ratios').")
        return None

    @documented
    def confint(
        self, level: float = 0.95, *, simultaneous: bool = False, what: str | None = None
    ) -> pd.DataFrame:
        """Confidence limits for the fractions.

        Parameters
        ----------
        {level, simultaneous, what}

        Returns
        -------
        DataFrame
            ``conf_low`` and ``conf_high``, indexed by fraction and by any term or group.

        Examples
        --------
        >>> from cce import cce, datasets
        >>> fit = cce("weight_change ~ quit_smoking", datasets.load_nhefs(), grid=2)
        >>> effect = fit.population({"quit_smoking": 1}, {"quit_smoking": 0})
        >>> effect.confint(simultaneous=True).round(1)
                  conf_low  conf_high
        fraction
        0-50%          0.1        2.6
        50-100%        2.3        5.2
        """
        answer = self._reported(what)
        fractions = fraction_labels(answer.grid)
        limits = answer.limits(level, simultaneous, None)
        index = cells(fractions, answer.names, answer.key or "")
        low, high = (limit[: len(fractions)].ravel() for limit in limits)
        table = pd.DataFrame({"conf_low": low, "conf_high": high}, index)
        return table if answer.key else table.droplevel(1)

    def test_constant(self, term: TermNames = None) -> WaldTest:
        """Test that a difference of scenarios is the same in every fraction.

        Other results refuse it, since their fractions differ by construction.

        Parameters
        ----------
        term : str or sequence of str, optional
            The groups of ``by`` to test; by default, all.

        Returns
        -------
        WaldTest
            It prints itself, and has ``statistic``, ``df`` and ``p_value``.

        Examples
        --------
        >>> from cce import cce, datasets
        >>> fit = cce("weight_change ~ quit_smoking", datasets.load_nhefs(), grid=2)
        >>> effect = fit.population({"quit_smoking": 1}, {"quit_smoking": 0})
        >>> effect.test_constant().p_value < 0.05
        True
        """
        if self._not_constant:
            raise ValueError(f"test_constant has no meaning here: {self._not_constant}")
        return of_differences(self._reported(None), term)

    @documented
    def summary(
        self,
        what: str | None = None,
        *,
        layout: str = "wide",
        digits: int | None = None,
        brackets: str = "se",
        stars: bool = False,
        terms: TermNames = None,
        labels: Labels = None,
        level: float = 0.95,
        tests: bool = False,
        ols: bool = True,
    ) -> Table:
        """Return the table that the result prints, with options.

        Parameters
        ----------
        {what, layout, digits, brackets, stars, terms, labels, level, tests, ols}

        Returns
        -------
        Table
            It prints itself, and has the exports, such as ``to_docx``.

        Examples
        --------
        >>> from cce import cce, datasets
        >>> fit = cce("weight_change ~ quit_smoking", datasets.load_nhefs(), grid=2)
        >>> table = fit.contributions().summary(brackets="ci", terms="quit_smoking")
        """
        style = layouts.Style(digits, brackets, level, stars, tests, ols)
        return self._table(what, terms, labels, layout, style)

    @documented
    def plot(
        self,
        what: str | None = None,
        *,
        terms: TermNames = None,
        labels: Labels = None,
        level: float = 0.95,
        simultaneous: bool = False,
        scale: str = LINEAR,
        ax: Any = None,
        path: PathLike | None = None,
    ) -> Any:
        """Plot the fractions with their intervals.

        Parameters
        ----------
        {what, terms, labels, level, simultaneous, scale, ax, path}

        Returns
        -------
        Axes or array of Axes
            What was drawn on.

        Examples
        --------
        >>> from cce import cce, datasets
        >>> fit = cce("weight_change ~ quit_smoking", datasets.load_nhefs(), grid=2)
        >>> effect = fit.population({"quit_smoking": 1}, {"quit_smoking": 0})
        >>> ax = effect.plot(simultaneous=True)
        """
        from cce.report import plots

        shown = self._shown(what, terms, labels, level, simultaneous)
        return self._draw(shown, plots.Canvas(ax, path, scale).with_scale_for(shown.sheet))

    def _draw(self, shown: "Shown", canvas: "Canvas") -> Any:
        """Draw the plot on the canvas, and return its axes. A subclass may draw another kind."""
        from cce.report import plots

        return plots.side_by_side(shown, canvas)

    def _shown(
        self, what: str | None, terms: TermNames, labels: Labels, level: float, simultaneous: bool
    ) -> "Shown":
        """Gather what a plot shows: the chosen columns, with their labels and confidence limits."""
        from cce.report.plots import Shown

        answer = self._reported(what)
        kept = answer.places(terms)
        sheets = self._sheets(what).select(kept, labels)
        limits = answer.limits(level, simultaneous, kept)
        return Shown(sheets, answer.grid, limits, level, simultaneous)

    def _table(
        self, what: str | None, terms: TermNames, labels: Labels, layout: str, style: layouts.Style
    ) -> Table:
        """Lay out the chosen columns of the table ``what``, after raising any warnings."""
        kept = self._reported(what).places(terms)
        sheets = self._styled_sheets(what, kept, style)
        return layouts.table_in_layout(sheets.select(kept, labels), layout, style)


def chosen(asked: TermNames, terms: Sequence[Term]) -> list[int] | None:
    """Return the positions of the ``asked`` terms, or None if ``asked`` is None."""
    if asked is not None and not (positions := find_terms(asked, terms)):
        raise ValueError("There is nothing to show. Give at least one term or row.")
    return None if asked is None else positions


def of_differences(answer: Answer, asked: TermNames) -> WaldTest:
    """Test that each ``asked`` column, or else every column, is the same in every fraction."""
    kept = list(dict.fromkeys(answer.places(asked) or range(len(answer.terms))))
    return with_warning(_constancy_test(answer, kept))


def _constancy_test(answer: Answer, kept: list[int]) -> WaldTest:
    """Test that the columns at these positions are each constant, and raise no warning."""
    assert answer.inference is not None
    columns = {answer.columns[j]: answer.terms[j].name for j in kept}
    subject = f"{quoted(columns.values())} {'is' if len(kept) == 1 else 'are each'}"
    return hypotheses.across_fractions(answer.inference, columns, subject, constant=True)


def cells(fractions: list[str], terms: list[str], name: str = "term") -> pd.MultiIndex:
    """Return the index (fraction, term) of a table's cells.

    Its levels are in the table's order, so that it can be sliced.
    """
    fraction, term = np.indices((len(fractions), len(terms))).reshape(2, -1)
    codes, distinct = pd.factorize(np.array(terms, object))  # Rows of at= may share a label.
    return pd.MultiIndex(
        [fractions, list(distinct)], [fraction, codes[term]], names=["fraction", name]
    )


def fraction_columns(grid: Grid) -> dict[str, list[Any]]:
    """Return the columns of ``tidy`` that name and bound the K fractions, and then the Average."""
    return {
        "fraction": [*fraction_labels(grid), average_label(grid)],
        "lower": [*grid[:-1], grid[0]],
        "upper": [*grid[1:], grid[-1]],
    }


def inference_columns(values: Inferred, level: float) -> dict[str, Array]:
    """Return the columns of ``tidy`` that hold the estimates and their uncertainty."""
    low, high = values.interval(level)
    return {
        "estimate": values.estimate,
        "std_error": values.se,
        "statistic": values.statistic,
        "df": values.df,
        "p_value": values.p_value,
        "conf_low": low,
        "conf_high": high,
    }
