"""The compound expectation of one sample or one distribution."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from cce.backends.distributions import Distribution
from cce.backends.one_sample import for_one_sample
from cce.core.arrays import Array
from cce.core.note import Fact, Note
from cce.core.options import choice
from cce.design.one_sample import OneSample
from cce.inference.analysis import Analysis, Model
from cce.inference.intervals.estimates import Estimates
from cce.inference.process_model import ProcessModel
from cce.inference.quantities.curves import Coefficients
from cce.inference.quantities.means import Means
from cce.inference.quantities.shares import OneSampleShares
from cce.inference.standard_errors import ErrorOptions
from cce.quantiles.grid import Grid, average_label, fraction_labels, widths_and_total
from cce.quantiles.integrals import Components, contribution_shares, integrate, with_total
from cce.quantiles.process import QuantileProcess
from cce.report import layouts
from cce.report.sheet import Facts
from cce.report.table import PathLike, Table, Tabular
from cce.results.common import views
from cce.results.common.facts import rows_fact, sample_facts
from cce.results.common.notes import Collector, inferred, warn_of_cautions
from cce.runtime.lazy import lazy
from cce.runtime.work import Resources

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class CompoundExpectation(Tabular):
    """A mean split into fractions, from ``compound_expectation``.

    Attributes
    ----------
    grid : tuple
        The edges of the fractions.
    """

    grid: Grid
    _parts: Components  # (K, 1)
    _quantile: Callable[[Array], Array]
    _name: str
    _errors: Callable[[], "_Errors"]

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

    def tidy(self, what: str = "means", level: float = 0.95) -> pd.DataFrame:
        """The "means" or the "contributions", with the columns of ``Fit.tidy``, less ``term``."""
        is_means = choice("what", what, ("means", "contributions")) == "means"
        values = self._found.means if is_means else self._found.shares
        table = views.tidy_cells(values, self.grid, [self._name], level)
        return table.drop(columns="term").iloc[: len(self.grid) - 1].copy()

    def summary(
        self,
        *,
        digits: int | None = None,
        brackets: str = "se",
        level: float = 0.95,
        labels: Mapping[str, str] | None = None,
    ) -> Table:
        """The paper's Table 1. See ``Fit.summary``; ``labels`` renames the outcome or a column."""
        found, others = self._found, dict(labels or {})
        name = others.pop(self._name, self._name)
        return layouts.one_sample(
            f"Compound expectation of {name}",
            found.facts,
            [*fraction_labels(self.grid), average_label(self.grid)],
            (found.means, found.shares, self.quantiles.to_numpy()),
            found.notes,
            layouts.Style(digits, brackets, level),
            others,
        )

    def plot(
        self,
        *,
        labels: Mapping[str, str] | None = None,
        scale: str = "linear",
        ax: "Axes | None" = None,
        path: PathLike | None = None,
    ) -> "Axes":
        """Plot the quantile curve, with each component shaded and its contribution written."""
        from cce.report import plots

        if labels and set(labels) != {self._name}:
            self.summary(labels=labels)  # it refuses a name that neither the plot nor the table has
        # Dense near the ends, where the curve is steep.
        levels = np.sin(np.linspace(0.01, np.pi / 2 - 0.01, 1500)) ** 2
        levels = np.union1d(levels, np.clip(self.grid, levels[0], levels[-1]))
        parts = (self.means.to_numpy(), self.contributions.to_numpy(), self.mean)
        return plots.quantile_curve(
            levels,
            self._quantile(levels),
            self.grid,
            *parts,
            (labels or {}).get(self._name, self._name),
            plots.Canvas(ax, path, scale),
        )

    @lazy
    def _found(self) -> "_Errors":
        return self._errors()

    def _series(self, values: Array, name: str) -> pd.Series:
        return pd.Series(
            values.copy(), pd.Index(fraction_labels(self.grid), name="fraction"), name=name
        )


@dataclass(frozen=True, eq=False)
class _Errors:
    """What a table needs beyond the estimates. It may take draws, so it waits to be asked for."""

    means: Estimates  # (K + 1, 1)
    shares: Estimates  # (K, 1)
    facts: Facts
    notes: list[Note]


def of_distribution(law: Distribution, grid: Grid) -> CompoundExpectation:
    """A distribution is known exactly, so it has no standard errors."""
    parts = Components(*(each[:, None] for each in law.integrals(np.array(grid))))
    errors = partial(_no_errors, law.name, grid, parts)
    return CompoundExpectation(grid, parts, law.quantile, law.name, errors)


def of_sample(one: OneSample, grid: Grid, options: ErrorOptions) -> CompoundExpectation:
    """From the model of its constant."""
    sample, resources = one.sample, Resources(cells=len(one.sample.y))
    model = ProcessModel(sample, [one.name], for_one_sample(sample), options, resources)
    parts = integrate(model.process, np.array(grid)).components(np.array(grid))
    errors = partial(_sample_errors, one, model, grid)
    return CompoundExpectation(grid, parts, partial(_quantile, model.process), one.name, errors)


def _quantile(process: QuantileProcess, levels: Array) -> Array:
    return process(levels)[:, 0]


def _no_errors(name: str, grid: Grid, parts: Components) -> _Errors:
    means = Estimates.without_errors(with_total(parts.net) / widths_and_total(grid)[:, None])
    shares = Estimates.without_errors(contribution_shares(parts, "absolute"))
    return _Errors(means, shares, [Fact("Distribution", name)], [])


def _sample_errors(one: OneSample, model: Model, grid: Grid) -> _Errors:
    analysis = Analysis(model, grid)
    warn_of_cautions([analysis])
    curve = Coefficients(analysis)
    means, shares = inferred([Means(curve)]), inferred([OneSampleShares(curve, "absolute")])
    facts = [rows_fact(one.selection, one.sample), *sample_facts(one.sample, one.sources)]
    if one.sample.is_censored:
        facts.append(Fact("Estimator", "Kaplan-Meier", "Kaplan-Meier estimates"))
    kind = means.singles[0]
    facts.append(Fact("Standard errors", kind.description, f"Standard errors: {kind.label}"))
    return _Errors(means.estimates, shares.estimates, facts, Collector().for_table(means))
