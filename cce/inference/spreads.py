"""The three ways in which a quantity's sampling spread can be known. See ``standard_errors``."""

from abc import ABC, abstractmethod
from itertools import islice

import numpy as np

from cce.core.arrays import Array, blocks
from cce.core.note import Note
from cce.inference.intervals.degrees import bootstrap_df, normal_df, sandwich_df
from cce.inference.intervals.estimates import Estimates
from cce.inference.intervals.percentiles import PercentileEstimates, combined
from cce.inference.quantities.quantity import OfCurves, Quantity
from cce.runtime.lazy import lazy


class Spread(ABC):
    """That of a (k, m) quantity."""

    def __init__(self, quantity: Quantity) -> None:
        self.quantity, self.analysis = quantity, quantity.analysis
        # The number of independent pieces behind it, less one: clusters, draws, or infinity.
        self.max_df = self.analysis.sample.sampling.max_df
        self._rows = np.nan_to_num(quantity.design_rows)

    @abstractmethod
    def variances(self) -> Array:
        """(k, m)"""

    @abstractmethod
    def joint(self, columns: list[int]) -> Array:
        """The covariance of these columns' fractions, by fraction and then by column."""

    def df(self) -> Array:
        """(K + 1, m) for the means of the quantity's design rows."""
        return sandwich_df(self.analysis.fitted, self._rows, self.quantity.back)

    def estimates(self, se: Array, df: Array) -> Estimates:
        """With what their limits need."""
        return Estimates(self.quantity.estimate, se, df, bounds=self.quantity.bounds)

    def notes(self) -> list[Note]:
        """Of the draws that were lost."""
        return []


class ByAnalytic(Spread):
    """From the covariance of the components, for a quantity that is linear in them."""

    def variances(self) -> Array:
        return self.analysis.covariance.variances(self._rows) / self.analysis.widths**2

    def joint(self, columns: list[int]) -> Array:
        matrix = self.analysis.covariance.joint(self._rows[columns])
        widths = np.repeat(self.analysis.widths[:-1], len(columns))
        matrix /= widths
        matrix /= widths[:, None]
        return matrix

    def df(self) -> Array:
        return self.analysis.covariance.df(self._rows)

    def notes(self) -> list[Note]:
        return list(self.analysis.covariance.failures)


class ByDeviations(Spread):
    """From the quantity's own influences."""

    def variances(self) -> Array:
        return np.array([np.square(each).sum(axis=0) for each in self.quantity.deviations()])

    def joint(self, columns: list[int]) -> Array:
        fractions = islice(self.quantity.deviations(), len(self.analysis.fractions))
        deviations = np.hstack([each[:, columns] for each in fractions])
        return deviations.T @ deviations

    def df(self) -> Array:
        rule = normal_df if self.quantity.is_linearised else sandwich_df
        return rule(self.analysis.fitted, self._rows, self.quantity.back)


class ByDraws(Spread):
    """From the quantity's value in each draw."""

    quantity: OfCurves

    def __init__(self, quantity: OfCurves) -> None:
        super().__init__(quantity)
        self._draws = quantity.curves.draws
        self.max_df = min(len(self._draws) - 1.0, self.max_df)

    @lazy
    def _values(self) -> Array:
        return self.quantity.value(self._draws.parts)

    def variances(self) -> Array:
        estimate, combination = self.quantity.estimate, self.quantity.combination
        result = np.empty_like(estimate)
        for block in blocks(0, combination.shape[0], self._values[..., 0].size):
            values = combined(self._values, combination[block])
            result[:, block] = self._draws.variance(values, estimate[:, block])
        return result

    def joint(self, columns: list[int]) -> Array:
        """Correlations come from the draws that reach every fraction with a standard error."""
        K, scatter = len(self.analysis.fractions), self._draws.scatter
        values = combined(self._values[:, :K], self.quantity.combination[columns])
        values, estimate = (
            values.reshape(len(values), -1),
            self.quantity.estimate[:K, columns].ravel(),
        )
        deviation = np.sqrt(self._draws.variance(values, estimate))
        values[np.isnan(values[:, ~np.isnan(deviation)]).any(axis=1)] = np.nan
        centred = scatter.deviations(values, estimate)
        length = np.sqrt((centred**2).sum(axis=0))
        scaled = centred * (deviation / np.where(length > 0, length, 1.0))
        return scaled.T @ scaled

    def df(self) -> Array:
        rule = bootstrap_df if self._draws.has_percentiles else sandwich_df
        if self._draws.is_normal:
            rule = normal_df
        return rule(self.analysis.fitted, self._rows, self.quantity.back)

    def estimates(self, se: Array, df: Array) -> Estimates:
        quantity, draws = self.quantity, self._draws
        if not draws.has_percentiles:
            return super().estimates(se, df)
        values = quantity.for_limits(draws.parts) or [self._values]
        drawn = values, quantity.combination, draws.scatter.inflation
        return PercentileEstimates(
            quantity.estimate, se, df, *drawn, draws.are_given, bounds=quantity.bounds
        )

    def notes(self) -> list[Note]:
        is_estimable = ~np.isnan(self.quantity.curves.parts.net.sum(axis=1))
        short = self._draws.shortfall_notes(self.analysis.fractions, is_estimable)
        return self._draws.failure_notes() + short
