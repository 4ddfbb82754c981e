"""The result of ``compound_expectation``: the fractions of one sample or one distribution.

There are K fractions. A fraction's *component* is the integral of the quantile function over it,
which is its mean times its width.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cce.backends.distributions import Distribution
from cce.backends.empirical import for_one_sample
from cce.core.arrays import Array
from cce.core.note import Fact, Note
from cce.core.options import choice
from cce.core.terms import Term, Vocabulary
from cce.design.one_column import OneSample
from cce.inference.analysis import Analysis, Model
from cce.inference.infer import infer
from cce.inference.intervals.estimates import Estimates
from cce.inference.process_model import ProcessModel
from cce.inference.quantities.curves import Coefficients
from cce.inference.quantities.quantity import Means
from cce.inference.quantities.shares import OneSampleShares
from cce.inference.standard_errors import ErrorOptions
from cce.quantiles.grid import Grid, average_label, fraction_labels, widths_and_total
from cce.quantiles.integrals import Components, contribution_shares, integrate, with_total
from cce.quantiles.process import QuantileProcess
from cce.report import layouts
from cce.report.sheet import Facts, Sheet, Sheets
from cce.report.table import Table
from cce.results.checks.collector import Collector, cautions_of
from cce.results.checks.follow_up import few_at_risk
from cce.results.common.result import Answer, Labels, Result, TermNames
from cce.results.common.share_notes import shares_of_what
from cce.results.common.sheets import (
    AMONG_EVERYONE,
    rows_fact,
    sample_facts,
    up_to_horizon,
)
from cce.runtime.docstrings import documented
from cce.runtime.lazy import lazy
from cce.runtime.work import Resources

_COLUMNS = [Term("Mean"), Term("Contribution (%)")]
_SIGNED = "For signed shares of the mean, divide .components by their sum."
_HEADINGS = ["Mean", "Contribution (%)", "Upper quantile", "SE of mean", "SE of contribution"]


@dataclass(frozen=True, eq=False, repr=False)
class CompoundExpectation(Result):
    """A mean split into fractions, from ``compound_expectation``.

    Attributes
    ----------
    grid : tuple
        The edges of the fractions.
    """

    grid: Grid
    _parts: Components  # (K, 1) the fractions' components
    _quantile: Callable[[Array], Array]  # the quantile function
    _name: str  # the name of the outcome or the distribution
    _errors: Callable[[], "_Errors"]  # called once, when a table first needs standard errors
    _not_constant = "one sample's means rise by fraction. Use decompose to compare two groups."

    @property
    def means(self) -> pd.Series:
        """The mean of each fraction."""
        return self._series(self._parts.net[:, 0] / np.diff(self.grid), "mean")

    @property
    def components(self) -> pd.Series:
        """Each fraction's mean times its width. They add up to the mean."""
        return self._series(self._parts.net[:, 0], "component")

    @property
    def contributions(self) -> pd.Series:
        """Each fraction's percent of the integral of the absolute quantile function."""
        return self._series(contribution_shares(self._parts, "absolute")[:, 0], "contribution")

    @property
    def quantiles(self) -> pd.Series:
        """The quantile at each fraction's upper edge."""
        return self._series(self._quantile(np.array(self.grid[1:])), "quantile")

    @property
    def mean(self) -> float:
        """The mean over the range that the grid covers."""
        return float(self._parts.net.sum() / (self.grid[-1] - self.grid[0]))

    @documented
    def tidy(self, what: str = "means", level: float = 0.95) -> pd.DataFrame:
        """Return the numbers, with standard errors and intervals.

        Parameters
        ----------
        what : {"means", "contributions"}
            Each fraction's mean, or its percent of the whole.
        {level}

        Returns
        -------
        DataFrame
            A row for each fraction: ``fraction, lower, upper``, and ``estimate, std_error,
            statistic, df, p_value, conf_low, conf_high``.

        Examples
        --------
        >>> from cce import compound_expectation, datasets
        >>> one = compound_expectation(datasets.load_support().cost, grid=[0, 0.9, 1])
        >>> one.tidy("contributions")[["fraction", "estimate", "std_error"]].round(1)
          fraction  estimate  std_error
        0    0-90%      55.0        0.5
        1  90-100%      45.0        0.5
        """
        return self._reported(what).tidy(level).iloc[: len(self.grid) - 1].copy()

    def _warn(self, answer: Answer) -> None:
        """Raise the warnings about the standard errors, once. They are the same for every table."""
        self._notes.warn_once(self._computed_errors.warnings)

    @lazy
    def _notes(self) -> Collector:
        """A collector with no fits, which only sees that each warning is raised once."""
        return Collector()

    def _answer(self, what: str | None) -> Answer:
        """Return the estimates and uncertainty of the "means" (default) or "contributions"."""
        is_means = choice("what", what or "means", ("means", "contributions")) == "means"
        return self._computed_errors.means if is_means else self._computed_errors.shares

    def _sheets(self, what: str | None) -> Sheets:
        """Return the table of the "means" (default) or "contributions", with title and notes."""
        errors = self._computed_errors
        answer = self._answer(what)
        rows = [*fraction_labels(self.grid), average_label(self.grid)]
        title = f"Compound expectation of {self._name}{errors.up_to}"
        sheet = Sheet(
            *(title, errors.facts, rows, [], errors.means.values),
            notes=errors.notes + shares_of_what(self.grid, [self._parts], _SIGNED),
            totals=1,
            outcome=self._name,
            reaches_horizon=errors.reaches_horizon,
            quantity=self._name if answer is errors.means else "Contribution (%)",
            kind_of_error=errors.kind_of_error,
            vocabulary=Vocabulary(self._name, [], frozenset(_HEADINGS)),
        )
        return Sheets(sheet.with_values(answer.values, [answer.terms[0].name]))

    def _table(
        self, what: str | None, terms: TermNames, labels: Labels, layout: str, style: layouts.Style
    ) -> Table:
        """Lay out the table: by default the paper's Table 1, with shares and quantiles too."""
        if (what or "means", terms, layout) != ("means", None, "wide") or style.tests:
            return super()._table(what, terms, labels, layout, style)
        self._warn(self._computed_errors.means)
        shares_and_quantiles = self._computed_errors.shares.values, self.quantiles.to_numpy()
        return layouts.one_sample(self._sheets(what).main, *shares_and_quantiles, style, labels)

    def _draw(self, shown: Any, canvas: Any) -> Any:
        """Draw the means as a quantile curve, with each component shaded and its share written.

        Contributions get the usual plot.
        """
        from cce.report import plots

        if not shown.sheet.totals:
            return super()._draw(shown, canvas)
        return plots.quantile_curve(shown, canvas, self._quantile, self.contributions.to_numpy())

    @lazy
    def _computed_errors(self) -> "_Errors":
        """The standard errors, facts and notes, which are computed when first needed."""
        return self._errors()

    def _series(self, values: Array, name: str) -> pd.Series:
        """Return (K,) values as a series, labelled by fraction."""
        return pd.Series(
            values.copy(), pd.Index(fraction_labels(self.grid), name="fraction"), name=name
        )


@dataclass(frozen=True, eq=False)
class _Errors:
    """The parts of a table beyond its estimates: the standard errors, facts and notes.

    They may need draws, so they are computed only when they are asked for.
    """

    means: Answer
    shares: Answer
    facts: Facts
    notes: list[Note]
    warnings: list[Note]
    kind_of_error: str = "none"
    up_to: str = ""  # a horizon, for the title
    reaches_horizon: bool = False


def of_distribution(law: Distribution, grid: Grid) -> CompoundExpectation:
    """Return the fractions of a distribution, which is known exactly and has no standard errors."""
    parts = Components(*(integral[:, None] for integral in law.integrals(np.array(grid))))
    errors = partial(_no_errors, law.name, grid, parts)
    return CompoundExpectation(grid, parts, law.quantile, law.name, errors)


def of_sample(one: OneSample, grid: Grid, options: ErrorOptions) -> CompoundExpectation:
    """Return the fractions of one sample, from a model whose only term is the constant."""
    sample = one.sample
    resources = Resources(cells=len(one.sample.y))
    model = ProcessModel(sample, [one.name], for_one_sample(sample), options, resources)
    parts = integrate(model.process, np.array(grid)).components(np.array(grid))
    errors = partial(_sample_errors, one, model, grid)
    return CompoundExpectation(grid, parts, partial(_quantile, model.process), one.name, errors)


def _quantile(process: QuantileProcess, levels: Array) -> Array:
    """Return the quantiles at these levels, from a process that has a single column."""
    return process(levels)[:, 0]


def _no_errors(name: str, grid: Grid, parts: Components) -> _Errors:
    """Return a distribution's exact means and shares, in the form that a table needs."""
    values = (
        with_total(parts.net) / widths_and_total(grid)[:, None],
        contribution_shares(parts, "absolute"),
    )
    means, shares = (
        Answer(Estimates.without_errors(estimate), grid, [term], None, [term.name])
        for estimate, term in zip(values, _COLUMNS, strict=True)
    )
    return _Errors(means, shares, [Fact("Distribution", name)], [], [])


def _sample_errors(one: OneSample, model: Model, grid: Grid) -> _Errors:
    """Compute the standard errors of one sample's means and shares, with its facts and notes."""
    analysis = Analysis(model, grid)
    curve = Coefficients(analysis)
    means = infer([Means(curve)])
    shares = infer([OneSampleShares(curve, "absolute")])
    facts = [rows_fact(one.selection, one.sample), *sample_facts(one.sample, one.sources)]
    if one.sample.is_censored:
        facts.append(Fact("Estimator", "Kaplan-Meier", "Kaplan-Meier estimates"))
    else:
        facts.append(Fact("", "", "Estimator: the integrated sample quantiles"))
    single = means.singles[0]
    facts.append(Fact("Standard errors", single.description, f"Standard errors: {single.label}"))
    at_risk = few_at_risk(one.sample)
    notes = Collector().for_table(means, [*at_risk, AMONG_EVERYONE.note()])
    warnings = cautions_of([analysis]) + single.own_notes + shares.singles[0].own_notes + at_risk
    up_to = up_to_horizon(one.sample)
    reaches_horizon = analysis.reaches_horizon
    answers = Answer.of(means, _COLUMNS[:1], None), Answer.of(shares, _COLUMNS[1:], None)
    return _Errors(*answers, facts, notes, warnings, single.label, up_to, reaches_horizon)
