"""The quantile function of one sample, by sorting or by Kaplan and Meier's estimator.

These backends serve where there are no covariates, so they ignore X. They keep the outcomes' sorted
order, and each fit only adds up a new set of weights.
"""

import numpy as np

from cce.backends.protocol import Backend
from cce.core.arrays import Array
from cce.quantiles.process import QuantileProcess
from cce.quantiles.solution import OrderStatistics
from cce.samples.sample import CensoredSample, RestrictedSample, Sample


class EmpiricalBackend:
    """The empirical quantile function, which has a step at each observed value.

    The values are sorted once, for the fit and for every draw.
    """

    def __init__(self, y: Array) -> None:
        self._values, self._value_index = np.unique(y, return_inverse=True)

    def fit(self, X: Array, y: Array, weights: Array) -> QuantileProcess:
        """Return the weighted empirical quantile function of the stored outcomes, as steps.

        X and y are not used.
        """
        cdf = np.cumsum(_masses(self._value_index, weights))
        return _steps(self._values, cdf / cdf[-1])

    def for_rows(self, kept: Array) -> "EmpiricalBackend":
        """Return a backend for the rows where ``kept`` is True."""
        return EmpiricalBackend(self._values[self._value_index[kept]])

    def solution(self, X: Array, y: Array, weights: Array) -> OrderStatistics:
        """Return the fitted process, marked as having the covariance of order statistics."""
        return OrderStatistics(self.fit(X, y, weights))


class KaplanMeierBackend:
    """Kaplan and Meier's quantile function, which has a step at each time of an event.

    If the largest time is censored, the highest levels are not identified.
    """

    no_covariance = "the estimator for censored outcomes has no closed-form covariance"

    def __init__(self, y: Array, event: Array) -> None:
        self._event = event
        self._values, self._value_index = np.unique(y, return_inverse=True)

    def fit(self, X: Array, y: Array, weights: Array) -> QuantileProcess:
        """Return the inverse of the weighted Kaplan-Meier curve of the stored times, as steps.

        X and y are not used.
        """
        deaths = np.bincount(self._value_index, weights * self._event)
        at_risk = np.cumsum(_masses(self._value_index, weights)[::-1])[::-1]
        cdf = 1 - np.cumprod(1 - deaths / at_risk)
        return _steps(self._values[deaths > 0], cdf[deaths > 0])

    def for_rows(self, kept: Array) -> "KaplanMeierBackend":
        """Return a backend for the rows where ``kept`` is True."""
        return KaplanMeierBackend(self._values[self._value_index[kept]], self._event[kept])


class RestrictedBackend(KaplanMeierBackend):
    """Kaplan and Meier's quantile function up to a horizon, where reaching it counts as an event.

    The sample's pseudo-observations give it a covariance.
    """

    no_covariance = ""

    def solution(self, X: Array, y: Array, weights: Array) -> OrderStatistics:
        """Return the fitted process, marked as having the covariance of order statistics."""
        return OrderStatistics(self.fit(X, y, weights))


def for_one_sample(sample: Sample, rows: Array | slice = slice(None)) -> Backend:
    """Return the backend that estimates these rows' quantile function, with no covariates."""
    if not isinstance(sample, CensoredSample):
        return EmpiricalBackend(sample.y[rows])
    kind = RestrictedBackend if isinstance(sample, RestrictedSample) else KaplanMeierBackend
    return kind(sample.y[rows], sample.is_uncensored[rows])


def _masses(value_index: Array, weights: Array) -> Array:
    """Return the total weight at each distinct value, given each row's index among the values."""
    # Long doubles keep the running sums of a million weights exact to a double's last digit.
    return np.bincount(value_index, weights).astype(np.longdouble)


def _steps(values: Array, cdf: Array) -> QuantileProcess:
    """Return the quantile function of sorted values, given the distribution function at each."""
    knots = np.append(0.0, cdf.astype(float))
    return QuantileProcess(knots, values[:, None], identified=(0.0, knots[-1]))
