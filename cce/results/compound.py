"""The compound expectation of one sample or one distribution."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from cce.arrays import Array
from cce.grid import Grid, average_label, fraction_labels
from cce.integrals import contribution_shares
from cce.report import layouts
from cce.report.table import Table, Tabular

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class CompoundExpectation(Tabular):
    """A mean split into fractions, from ``compound_expectation``."""

    grid: Grid
    _net: Array
    _absolute: Array
    _quantile: Callable[[Array], Array]
    _name: str
    _facts: list[tuple[str, str]]
    _notes: list[str]

    @property
    def means(self) -> pd.Series:
        """The mean of each fraction."""
        return self._series(self._net / np.diff(self.grid), "mean")

    @property
    def components(self) -> pd.Series:
        """Each fraction's mean times its width. They add up to the mean."""
        return self._series(self._net, "component")

    @property
    def contributions(self) -> pd.Series:
        """Each fraction's percent of the integral of the absolute quantile function."""
        shares = contribution_shares(self._net[:, None], self._absolute[:, None], "absolute")
        return self._series(shares[:, 0], "contribution")

    @property
    def quantiles(self) -> pd.Series:
        """The quantile at each fraction's upper edge."""
        return self._series(self._quantile(np.array(self.grid[1:])), "quantile")

    @property
    def mean(self) -> float:
        """The mean over the range that the grid covers."""
        return float(self._net.sum() / (self.grid[-1] - self.grid[0]))

    def summary(self, *, digits: int | None = None) -> Table:
        """The table, like the paper's Table 1. ``digits`` fixes the decimal places."""
        return layouts.one_sample(
            f"Compound expectation of {self._name}",
            self._facts,
            [*fraction_labels(self.grid), average_label(self.grid)],
            np.append(self.means, self.mean),
            self.contributions.to_numpy(),
            self.quantiles.to_numpy(),
            self._notes,
            digits,
        )

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Plot the quantile curve, with each component shaded and its contribution written."""
        from cce.report import plots

        # Dense near the ends, where the curve is steep.
        levels = np.sin(np.linspace(0.01, np.pi / 2 - 0.01, 1500)) ** 2
        levels = np.union1d(levels, np.clip(self.grid, levels[0], levels[-1]))
        parts = (self.means.to_numpy(), self.contributions.to_numpy(), self.mean)
        return plots.quantile_curve(
            levels, self._quantile(levels), self.grid, *parts, self._name, ax
        )

    def _series(self, values: Array, name: str) -> pd.Series:
        return pd.Series(
            values.copy(), pd.Index(fraction_labels(self.grid), name="fraction"), name=name
        )
