"""The one way from any quantity to its estimates, standard errors and limits."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cce.core.arrays import TINY, Array, blocks
from cce.core.note import Note
from cce.core.options import confidence_level
from cce.inference.analysis import Analysis
from cce.inference.hypotheses.wald import Cells
from cce.inference.intervals import pooling
from cce.inference.intervals.degrees import bootstrap_df, normal_df, sandwich_df
from cce.inference.intervals.estimates import Estimates, simultaneous_probability
from cce.inference.intervals.percentiles import PercentileEstimates, combined
from cce.inference.quantities.quantity import OfCurves, Quantity
from cce.inference.sandwich.covariance import joint_along, variances_along
from cce.inference.standard_errors import Method
from cce.runtime.lazy import lazy

# A share has no interval if the p-value of its whole is this or more.
_WEAK = 0.05


class Spread(ABC):
    """How a (k, m) quantity's sampling spread is known. ``standard_errors`` chooses the kind."""

    def __init__(self, quantity: Quantity) -> None:
        self.quantity, self.analysis = quantity, quantity.analysis
        # The number of independent pieces behind it, less one: clusters, draws, or infinity.
        self.max_df = self.analysis.sample.sampling.max_df
        self._rows, self._slopes = map(np.nan_to_num, (quantity.design_rows, quantity.slopes))
        # Means take any allowances exactly. Other quantities have them as noise in their draws.
        self._allowances = quantity.allowances if quantity.is_of_means else None

    def variances(self) -> Array:
        """(k, m)"""
        if not self._allowances:
            return self._variances()
        added = self._allowances.variances(self._slopes) / self.analysis.widths**2
        own = self._variances()
        if self._allowances.spares_ties:
            added *= np.sqrt(own) > self.quantity.rounding
        return own + added

    def joint(self, columns: list[int]) -> Array:
        """The covariance of these columns' fractions, by fraction and then by column."""
        matrix = self._joint(columns)
        if len(self.analysis.sample.sampling.clusterings) > 1:  # clipping may have raised them
            variances = self._variances()[: len(self.analysis.fractions), columns].ravel()
            factors = np.sqrt(variances / np.maximum(np.diag(matrix), TINY))
            matrix *= np.outer(factors, factors)
        if self._allowances:
            matrix += self._of_means(self._allowances.joint(self._slopes[..., columns, :]))
        return matrix

    @abstractmethod
    def _variances(self) -> Array: ...

    @abstractmethod
    def _joint(self, columns: list[int]) -> Array: ...

    def _of_means(self, matrix: Array) -> Array:
        """From the joint covariance of components, in place."""
        widths = np.repeat(self.analysis.widths[:-1], len(matrix) // len(self.analysis.fractions))
        matrix /= widths
        matrix /= widths[:, None]
        return matrix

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

    def _variances(self) -> Array:
        return variances_along(self.analysis.covariance, self._slopes) / self.analysis.widths**2

    def _joint(self, columns: list[int]) -> Array:
        covariance, coordinates = self.analysis.covariance, self.analysis.sample.coordinates
        return self._of_means(joint_along(covariance, self._slopes[..., columns, :], coordinates))

    def df(self) -> Array:
        return self.analysis.covariance.df(self._rows)

    def notes(self) -> list[Note]:
        return list(self.analysis.covariance.notes)


class ByInfluences(Spread):
    """From the quantity's own influences."""

    def _variances(self) -> Array:
        return self.quantity.variances()

    def _joint(self, columns: list[int]) -> Array:
        return self.quantity.joint(columns)

    def df(self) -> Array:
        rule = normal_df if self.quantity.is_linearised else sandwich_df
        return rule(self.analysis.fitted, self._rows, self.quantity.back)

    def notes(self) -> list[Note]:
        return self.quantity.sandwich_notes()


class ByDraws(Spread):
    """From the quantity's value in each draw."""

    quantity: OfCurves

    def __init__(self, quantity: OfCurves) -> None:
        super().__init__(quantity)
        self._draws = quantity.curves.plain_draws if self._allowances else quantity.curves.draws
        self.max_df = min(len(self._draws) - 1.0, self.max_df)

    @lazy
    def _values(self) -> Array:
        return self.quantity.value(self._draws.parts)

    def _variances(self) -> Array:
        estimate, combination = self.quantity.estimate, self.quantity.combination
        result = np.empty_like(estimate)
        for block in blocks(0, combination.shape[0], self._values[..., 0].size):
            values = combined(self._values, combination[block])
            result[:, block] = self._draws.variance(values, estimate[:, block])
        return result

    def _joint(self, columns: list[int]) -> Array:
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
        if self._allowances:
            noise = self._allowances.noise(draws, quantity.curves.slopes)
            values = [each + noise / self.analysis.widths for each in values]
        drawn = values, quantity.combination, draws.scatter.inflation
        return PercentileEstimates(
            quantity.estimate, se, df, *drawn, draws.noun, draws.for_each, bounds=quantity.bounds
        )

    def notes(self) -> list[Note]:
        is_estimable = ~np.isnan(self.quantity.curves.parts.net.sum(axis=1))
        labels = [*self.analysis.fractions, "the Average"]
        short = self._draws.shortfall_notes(labels, is_estimable)
        return self._draws.failure_notes() + short


_SPREADS: dict[Method, Callable[[Any], Spread]] = {
    "analytic": ByAnalytic,
    "influences": ByInfluences,
    "draws": ByDraws,
}


def infer(quantities: Sequence[Quantity]) -> "Inference":
    """For one quantity; or for the same of each of several imputations, which are pooled."""
    found = Inference([_Single(quantity) for quantity in quantities])
    wholes = [whole for quantity in quantities if (whole := quantity.whole()) is not None]
    if wholes and all(each.spread for each in found.singles):
        p_values = Inference(list(map(_Single, wholes))).estimates.p_value
        found = Inference(found.singles, is_weak=p_values[0] >= _WEAK)
    return found


def estimate(quantities: Sequence[Quantity]) -> Array:
    """The estimates of ``infer`` alone, which wait for no draws."""
    return np.mean([quantity.estimate for quantity in quantities], axis=0)


class _Single:
    """One quantity of one analysis."""

    def __init__(self, quantity: Quantity) -> None:
        self.quantity, self.analysis = quantity, quantity.analysis
        errors, method = self.analysis.errors, None
        if errors.exist and not np.isnan(quantity.estimate).all():
            can_be_drawn = isinstance(quantity, OfCurves)
            method = errors.method(quantity.is_linear, quantity.has_sandwich, can_be_drawn)
        with self.analysis.working():
            self.spread = _SPREADS[method](quantity) if method else None
            self.estimates = _estimates(quantity, self.spread)
            self.own_notes = quantity.notes() + (self.spread.notes() if self.spread else [])
            self.description, self.label = errors.words(method)
            if self.spread:
                self.description += quantity.allowances.words(np.nan_to_num(quantity.slopes))
        self.analytic = None if method == "draws" else errors.analytic

    def joint(self, columns: list[int]) -> Array:
        """A cell whose standard error was screened becomes zero, or NaN, along with it."""
        is_usable = np.sign(self.estimates.se[: len(self.analysis.fractions), columns]).ravel()
        if self.spread is None:
            return np.outer(is_usable, is_usable)
        with self.analysis.working():
            matrix = self.spread.joint(columns)
        matrix *= is_usable
        matrix *= is_usable[:, None]
        return matrix


def _estimates(quantity: Quantity, spread: Spread | None) -> Estimates:
    """A standard error is zero where only rounding is left, and NaN where nothing supports it."""
    if spread is None:
        return Estimates.without_errors(quantity.estimate)
    se = np.sqrt(spread.variances())
    se[se <= quantity.rounding] = 0.0
    is_lone = quantity.analysis.diagnostics.rests_on_one_row(
        quantity.design_rows, quantity.lone_cosine
    )
    se[is_lone | np.isnan(quantity.estimate)] = np.nan
    return spread.estimates(se, np.minimum(quantity.df(spread.df()), quantity.max_df))


@dataclass(frozen=True, eq=False)
class Inference:
    """What ``infer`` finds. Joint results run by fraction and then by column, with no Average."""

    singles: list[_Single]
    is_weak: Array | bool = False  # (m,) for shares

    @property
    def analysis(self) -> Analysis:
        """The first; they all share its grid and terms."""
        return self.singles[0].analysis

    @lazy
    def estimates(self) -> Estimates:
        """(k, m), with their standard errors and limits."""
        parts = [each.estimates for each in self.singles]
        found = parts[0] if len(parts) == 1 else pooling.pool_estimates(parts)
        return replace(found, se=np.where(self.is_weak, np.nan, found.se))

    @property
    def missing_information(self) -> Array:
        """(k, m), if it is pooled."""
        parts = [each.estimates for each in self.singles]
        return pooling.missing_information(parts, self.estimates.df)

    def limits(self, level: float, simultaneous: bool, columns: Sequence[int]) -> Sequence[Array]:
        """For these columns. If ``simultaneous``, each column's K intervals cover together."""
        values = self.estimates.columns(columns)
        if not simultaneous:
            return values.interval(level)
        joints, level = (self.covariance([j]) for j in columns), confidence_level(level)
        return values.limits(np.array([simultaneous_probability(each, level) for each in joints]))

    def covariance(self, columns: list[int]) -> Array:
        """Of these columns' cells."""
        within, between = self._within(columns), self._between(columns)
        return within if between is None else within + between.T @ between

    def cells(self, columns: list[int], names: list[str]) -> Cells:
        """What a test of these columns needs. ``names`` has one for each of their cells."""
        parts, shifts = [each.estimates for each in self.singles], None
        drawn = [part for part in parts if isinstance(part, PercentileEstimates)]
        if len(drawn) == len(parts):
            shifts = np.vstack([self._flat(part.columns(columns).shifts()) for part in drawn])
        df = parts[0].df if len(parts) == 1 else pooling.complete_df(parts)
        max_df = min(each.spread.max_df if each.spread else np.nan for each in self.singles)
        estimate, df = (self._flat(x[:, columns]) for x in (self.estimates.estimate, df))
        return Cells(
            names, estimate, self._within(columns), df, max_df, self._between(columns), shifts
        )

    def _within(self, columns: list[int]) -> Array:
        total = self.singles[0].joint(columns)
        for each in self.singles[1:]:
            total += each.joint(columns)
        total /= len(self.singles)
        return total

    def _between(self, columns: list[int]) -> Array | None:
        each = [self._flat(single.estimates.estimate[:, columns]) for single in self.singles]
        return pooling.deviations(each) if len(each) > 1 else None

    def _flat(self, values: Array) -> Array:
        return values[..., : len(self.analysis.fractions), :].reshape(*values.shape[:-2], -1)
