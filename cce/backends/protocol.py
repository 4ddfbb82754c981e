"""What a backend must do, and what the built-in ones do besides."""

from typing import Protocol, runtime_checkable

from cce.core.arrays import Array
from cce.core.process import QuantileProcess
from cce.core.sample import Sample
from cce.inference.covariance import CovarianceSource


class Backend(Protocol):
    """An estimator of b(p). Tables show its ``name`` attribute, or else its class's name."""

    def fit(self, X: Array, y: Array, weights: Array) -> QuantileProcess:
        """Estimate the process from an (n, q) design, n outcomes and n positive weights."""


@runtime_checkable
class AsymptoticBackend(Protocol):
    """A backend with an asymptotic covariance. Internal: users' backends get the bootstrap."""

    def covariance_name(self, sample: Sample) -> str:
        """For tables."""

    def fit_with_covariance(self, sample: Sample) -> tuple[QuantileProcess, CovarianceSource]:
        """The process, and its covariance on any grid."""


def fit_process(backend: Backend, X: Array, y: Array, weights: Array) -> QuantileProcess:
    """Call any backend, and check what it returns."""
    process = backend.fit(X, y, weights)
    if not isinstance(process, QuantileProcess):
        raise TypeError(
            f"The backend's fit returned {type(process).__name__}. "
            "It must return cce.QuantileProcess(knots, values)."
        )
    if process.values.shape[1] != X.shape[1]:
        raise ValueError(
            f"The backend returned {process.values.shape[1]} coefficients at each level, but the "
            f"design has {X.shape[1]} terms. Give values a column for each column of X."
        )
    return process
