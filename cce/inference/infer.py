"""The one way from any quantity to its estimates, standard errors and limits.

A ``Quantity`` is a (k, m) table of estimates, and a *cell* is one entry of it. Its k rows are
usually the K fractions and then the Average. A ``Spread`` measures its sampling variance: by a
formula, by its own influences or by draws. ``infer`` chooses the spread, and pools the results if
there are several imputations. "df" stands for degrees of freedom.
"""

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

# Shares have no interval if the total that is shared out, their whole, has this p-value or more.
_WEAK = 0.05


class Spread(ABC):
    """A way to measure the sampling variance of a (k, m) quantity.

    ``StandardErrors.method`` chooses the subclass.
    """

    def __init__(self, quantity: Quantity) -> None:
        self.quantity, self.analysis = quantity, quantity.analysis
        # The df are at most the number of clusters or draws, less one. With neither it is infinite.
        self.max_df = self.analysis.sample.sampling.max_df
        self._rows, self._slopes = map(np.nan_to_num, (quantity.design_rows, quantity.slopes))
        # Means take any allowances exactly. Other quantities have them as noise in their draws.
        self._allowances = quantity.allowances if quantity.is_of_means else None

    def variances(self) -> Array:
        """Return the (k, m) variances of the estimates, with any allowances."""
        if not self._allowances:
            return self._variances()
        added = self._allowances.variances(self._slopes) / self.analysis.widths**2
        variances = self._variances()
        if self._allowances.skips_zero_variance:
            added *= np.sqrt(variances) > self.quantity.rounding
        return variances + added

    def joint(self, columns: list[int]) -> Array:
        """Return the covariance of these columns' fractions, with any allowances.

        It is ordered by fraction and then by column.
        """
        matrix = self._joint(columns)
        if len(self.analysis.sample.sampling.clusterings) > 1:
            # Clipping a two-way covariance's eigenvalues may have raised its variances.
            variances = self._variances()[: len(self.analysis.fractions), columns].ravel()
            factors = np.sqrt(variances / np.maximum(np.diag(matrix), TINY))
            matrix *= np.outer(factors, factors)
        if self._allowances:
            matrix += self._divided_by_widths(self._allowances.joint(self._slopes[..., columns, :]))
        return matrix

    @abstractmethod
    def _variances(self) -> Array:
        """Return the (k, m) variances, before ``_allowances`` are added."""

    @abstractmethod
    def _joint(self, columns: list[int]) -> Array:
        """Return the covariance of these columns' fractions, before ``_allowances`` are added."""

    def _divided_by_widths(self, matrix: Array) -> Array:
        """Turn a joint covariance of components into that of means, in place, and return it."""
        widths = np.repeat(self.analysis.widths[:-1], len(matrix) // len(self.analysis.fractions))
        matrix /= widths
        matrix /= widths[:, None]
        return matrix

    def df(self) -> Array:
        """Return the (K + 1, m) degrees of freedom for the means of the quantity's design rows."""
        return sandwich_df(self.analysis.fitted, self._rows, self.quantity.back)

    def estimates(self, se: Array, df: Array) -> Estimates:
        """Return the quantity's estimates, together with all that their limits need."""
        return Estimates(self.quantity.estimate, se, df, bounds=self.quantity.bounds)

    def notes(self) -> list[Note]:
        """Return notes on any draws that were lost, or on a covariance that was clipped."""
        return []


class ByAnalytic(Spread):
    """The spread of a quantity that is linear in the components, from their covariance."""

    def _variances(self) -> Array:
        """Return the (K + 1, m) variances of the means, from the fit's analytic covariance."""
        return variances_along(self.analysis.covariance, self._slopes) / self.analysis.widths**2

    def _joint(self, columns: list[int]) -> Array:
        """Return the analytic covariance of these columns' means, by fraction and then column."""
        covariance, coordinates = self.analysis.covariance, self.analysis.sample.coordinates
        return self._divided_by_widths(
            joint_along(covariance, self._slopes[..., columns, :], coordinates)
        )

    def df(self) -> Array:
        """Return the (K + 1, m) degrees of freedom of the analytic variances."""
        return self.analysis.covariance.df(self._rows)

    def notes(self) -> list[Note]:
        """Return the analytic covariance's notes, such as that its eigenvalues were clipped."""
        return list(self.analysis.covariance.notes)


class ByInfluences(Spread):
    """The spread of a quantity that has a sandwich of its own, from its rows' influences."""

    def _variances(self) -> Array:
        """Return the (k, m) variances of the estimates, by the quantity's own sandwich."""
        return self.quantity.variances()

    def _joint(self, columns: list[int]) -> Array:
        """Return the sandwich covariance of these columns, by fraction and then by column."""
        return self.quantity.joint(columns)

    def df(self) -> Array:
        """Return the (K + 1, m) degrees of freedom of the sandwich variances."""
        rule = normal_df if self.quantity.is_linearised else sandwich_df
        return rule(self.analysis.fitted, self._rows, self.quantity.back)

    def notes(self) -> list[Note]:
        """Return the notes on the quantity's sandwich, such as that it was clipped."""
        return self.quantity.sandwich_notes()


class ByDraws(Spread):
    """The spread of a quantity's values over bootstrap, replicate or normal draws."""

    quantity: OfCurves

    def __init__(self, quantity: OfCurves) -> None:
        super().__init__(quantity)
        self._draws = (
            quantity.curves.draws_without_allowances if self._allowances else quantity.curves.draws
        )
        self.max_df = min(len(self._draws) - 1.0, self.max_df)

    @lazy
    def _drawn_values(self) -> Array:
        """The (draws, k, r) values for the r curves that the quantity's columns combine."""
        return self.quantity.value(self._draws.parts)

    def _variances(self) -> Array:
        """Return the (k, m) variances of the estimates, from their spread over the draws."""
        estimate, combination = self.quantity.estimate, self.quantity.combination
        variances = np.empty_like(estimate)
        for block in blocks(0, combination.shape[0], self._drawn_values[..., 0].size):
            values = combined(self._drawn_values, combination[block])
            variances[:, block] = self._draws.variance(values, estimate[:, block])
        return variances

    def _joint(self, columns: list[int]) -> Array:
        """Return the draws' covariance of these columns' fractions.

        Each variance uses all the draws that reach its fraction. The correlations come from the
        draws that reach every fraction with a standard error.
        """
        K = len(self.analysis.fractions)
        scatter = self._draws.scatter
        values = combined(self._drawn_values[:, :K], self.quantity.combination[columns])
        values = values.reshape(len(values), -1)
        estimate = self.quantity.estimate[:K, columns].ravel()
        se = np.sqrt(self._draws.variance(values, estimate))
        values[np.isnan(values[:, ~np.isnan(se)]).any(axis=1)] = np.nan
        centred = scatter.deviations(values, estimate)
        length = np.sqrt((centred**2).sum(axis=0))
        scaled = centred * (se / np.where(length > 0, length, 1.0))
        return scaled.T @ scaled

    def df(self) -> Array:
        """Return the (K + 1, m) degrees of freedom, by the rule that suits this kind of draw."""
        rule = bootstrap_df if self._draws.has_percentiles else sandwich_df
        if self._draws.is_normal:
            rule = normal_df
        return rule(self.analysis.fitted, self._rows, self.quantity.back)

    def estimates(self, se: Array, df: Array) -> Estimates:
        """Return the estimates with percentile limits if the draws give them, or else t limits.

        Any allowances, which are extra variances, are added to the draws as normal noise.
        """
        quantity, draws = self.quantity, self._draws
        if not draws.has_percentiles:
            return super().estimates(se, df)
        values = quantity.for_limits(draws.parts) or [self._drawn_values]
        if self._allowances:
            noise = self._allowances.noise(draws, quantity.curves.slopes)
            values = [for_limit + noise / self.analysis.widths for for_limit in values]
        drawn = values, quantity.combination, draws.scatter.inflation
        return PercentileEstimates(
            quantity.estimate,
            se,
            df,
            *drawn,
            draws.noun,
            draws.draws_per_request,
            bounds=quantity.bounds,
        )

    def notes(self) -> list[Note]:
        """Return the notes on draws that failed, and on those that did not reach a fraction."""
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
    """Return the estimates of a quantity, with their standard errors and limits.

    ``quantities`` holds one quantity, or the same quantity from each of several imputations, which
    are pooled. Shares get no standard errors if their whole does not clearly differ from zero.
    """
    inference = Inference([_SingleInference(quantity) for quantity in quantities])
    wholes = [whole for quantity in quantities if (whole := quantity.whole()) is not None]
    if wholes and all(single.spread for single in inference.singles):
        p_values = Inference(list(map(_SingleInference, wholes))).estimates.p_value
        inference = Inference(inference.singles, is_weak=p_values[0] >= _WEAK)
    return inference


def estimate(quantities: Sequence[Quantity]) -> Array:
    """Return the point estimates that ``infer`` would give, without waiting for any draws."""
    return np.mean([quantity.estimate for quantity in quantities], axis=0)


class _SingleInference:
    """The estimates and standard errors of one quantity in one data set, before any pooling.

    Attributes
    ----------
    spread : None if there are no standard errors.
    own_notes : the notes of the quantity and of its spread.
    description, label : the kind of standard error, in full and in a word or two.
    analytic : the fit's closed-form covariance, or None if draws are used or there is none.
    """

    def __init__(self, quantity: Quantity) -> None:
        self.quantity, self.analysis = quantity, quantity.analysis
        errors = self.analysis.errors
        method = None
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
        """Return the covariance of these columns' fractions, by fraction and then by column.

        Where ``_estimates`` has set a cell's standard error to zero or NaN, that cell's row and
        column become zero or NaN too.
        """
        is_usable = np.sign(self.estimates.se[: len(self.analysis.fractions), columns]).ravel()
        if self.spread is None:
            return np.outer(is_usable, is_usable)
        with self.analysis.working():
            matrix = self.spread.joint(columns)
        matrix *= is_usable
        matrix *= is_usable[:, None]
        return matrix


def _estimates(quantity: Quantity, spread: Spread | None) -> Estimates:
    """Return a quantity's estimates, with their standard errors and degrees of freedom.

    A standard error is zero where it is only rounding error. It is NaN where there is no estimate,
    or where the estimate rests on a single row.
    """
    if spread is None:
        return Estimates.without_errors(quantity.estimate)
    se = np.sqrt(spread.variances())
    se[se <= quantity.rounding] = 0.0
    is_lone = quantity.analysis.diagnostics.rests_on_one_row(
        quantity.design_rows, quantity.lone_cosine
    )
    se[is_lone | np.isnan(quantity.estimate)] = np.nan
    df = quantity.df(spread.df()) if quantity.own_df is None else quantity.own_df
    return spread.estimates(se, np.minimum(df, quantity.max_df))


@dataclass(frozen=True, eq=False)
class Inference:
    """A quantity's estimates and their uncertainty, pooled over any imputations.

    Joint results are ordered by fraction and then by column, and leave out the Average.
    """

    singles: list[_SingleInference]  # one for each imputation
    is_weak: Array | bool = False  # (m,) for shares: whether their whole may be zero

    @property
    def analysis(self) -> Analysis:
        """The first imputation's analysis, whose grid and terms all the others share."""
        return self.singles[0].analysis

    @lazy
    def estimates(self) -> Estimates:
        """The (k, m) estimates, with their standard errors and limits."""
        by_imputation = [single.estimates for single in self.singles]
        pooled = (
            by_imputation[0] if len(by_imputation) == 1 else pooling.pool_estimates(by_imputation)
        )
        return replace(pooled, se=np.where(self.is_weak, np.nan, pooled.se))

    @property
    def missing_information(self) -> Array:
        """The (k, m) fractions of missing information, for a result pooled over imputations."""
        by_imputation = [single.estimates for single in self.singles]
        return pooling.missing_information(by_imputation, self.estimates.df)

    def simultaneous_probabilities(self, level: float, columns: Sequence[int]) -> Array:
        """Return each column's probability for ``limits``, at which its K intervals all cover."""
        level = confidence_level(level)
        return np.array([simultaneous_probability(self.covariance([j]), level) for j in columns])

    def covariance(self, columns: list[int]) -> Array:
        """Return the covariance of these columns' cells, within plus between imputations."""
        within, between = self._within(columns), self._between(columns)
        return within if between is None else within + between.T @ between

    def cells(self, columns: list[int], names: list[str]) -> Cells:
        """Return these columns' cells, with all that a Wald test of them needs.

        ``names`` has one name for each cell.
        """
        parts = [single.estimates for single in self.singles]
        shifts = None
        drawn = [part for part in parts if isinstance(part, PercentileEstimates)]
        if len(drawn) == len(parts):
            shifts = np.vstack(
                [self._flat_fractions(part.columns(columns).shifts()) for part in drawn]
            )
        df = parts[0].df if len(parts) == 1 else pooling.complete_df(parts)
        max_df = min(single.spread.max_df if single.spread else np.nan for single in self.singles)
        estimate = self._flat_fractions(self.estimates.estimate[:, columns])
        df = self._flat_fractions(df[:, columns])
        return Cells(
            names, estimate, self._within(columns), df, max_df, self._between(columns), shifts
        )

    def _within(self, columns: list[int]) -> Array:
        """Return the mean, over the imputations, of the covariance of these columns' cells."""
        total = self.singles[0].joint(columns)
        for single in self.singles[1:]:
            total += single.joint(columns)
        total /= len(self.singles)
        return total

    def _between(self, columns: list[int]) -> Array | None:
        """Return a row for each imputation, or None if there is only one data set.

        The rows' cross-product is the covariance that imputation adds to these columns' cells.
        """
        by_imputation = [
            self._flat_fractions(single.estimates.estimate[:, columns]) for single in self.singles
        ]
        return pooling.deviations(by_imputation) if len(by_imputation) > 1 else None

    def _flat_fractions(self, values: Array) -> Array:
        """Drop the Average from (..., k, m) values, and flatten the rest to (..., K m)."""
        return values[..., : len(self.analysis.fractions), :].reshape(*values.shape[:-2], -1)
