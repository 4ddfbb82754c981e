"""The quantile function of one sample, by sorting or by Kaplan and Meier's estimator."""

import numpy as np

from cce.backends.protocol import Backend
from cce.core.arrays import Array
from cce.quantiles.process import QuantileProcess
from cce.quantiles.solution import OrderStatistics
from cce.samples.sample import CensoredSample, RestrictedSample, Sample


class EmpiricalBackend:
    """Steps at the observed values. They are sorted once, for the fit and for every draw."""

    def __init__(self, y: Array) -> None:
        self._values, self._place = np.unique(y, return_inverse=True)

    def fit(self, X: Array, y: Array, weights: Array) -> QuantileProcess:
        """See ``Backend``."""
        reached = np.cumsum(_masses(self._place, weights))
        return _steps(self._values, reached / reached[-1])

    def for_rows(self, kept: Array) -> "EmpiricalBackend":
        """See ``HoldsRows``."""
        return EmpiricalBackend(self._values[self._place[kept]])

    def solution(self, X: Array, y: Array, weights: Array) -> OrderStatistics:
        """See ``SuppliesSolution``."""
        return OrderStatistics(self.fit(X, y, weights))


class KaplanMeierBackend:
    """Steps at the events. If the largest time is censored, the top is not identified."""

    no_covariance = "the estimator for censored outcomes has no closed-form covariance"

    def __init__(self, y: Array, event: Array) -> None:
        self._event = event
        self._values, self._place = np.unique(y, return_inverse=True)

    def fit(self, X: Array, y: Array, weights: Array) -> QuantileProcess:
        """See ``Backend``."""
        deaths = np.bincount(self._place, weights * self._event)
        at_risk = np.cumsum(_masses(self._place, weights)[::-1])[::-1]
        reached = 1 - np.cumprod(1 - deaths / at_risk)
        return _steps(self._values[deaths > 0], reached[deaths > 0])

    def for_rows(self, kept: Array) -> "KaplanMeierBackend":
        """See ``HoldsRows``."""
        return KaplanMeierBackend(self._values[self._place[kept]], self._event[kept])


class RestrictedBackend(KaplanMeierBackend):
    """Up to a horizon, which counts as an event. The pseudo-observations give its covariance."""

    no_covariance = ""

    def solution(self, X: Array, y: Array, weights: Array) -> OrderStatistics:
        """See ``SuppliesSolution``."""
        return OrderStatistics(self.fit(X, y, weights))


def for_one_sample(sample: Sample, rows: Array | slice = slice(None)) -> Backend:
    """The estimator for these rows, with no covariates."""
    if not isinstance(sample, CensoredSample):
        return EmpiricalBackend(sample.y[rows])
    kind = RestrictedBackend if isinstance(sample, RestrictedSample) else KaplanMeierBackend
    return kind(sample.y[rows], sample.is_uncensored[rows])


def _masses(place: Array, weights: Array) -> Array:
    # Long doubles keep the running sums of a million weights exact to a double's last digit.
    return np.bincount(place, weights).astype(np.longdouble)


def _steps(values: Array, reached: Array) -> QuantileProcess:
    knots = np.append(0.0, reached.astype(float))
    return QuantileProcess(knots, values[:, None], identified=(0.0, knots[-1]))
