"""What a backend must do, and what the built-in ones may do besides.

A *backend* estimates the quantile process b(p): the q coefficients of a quantile regression, as a
function of the level p. It needs only ``fit``. Each other protocol here is an optional ability,
which callers detect with ``isinstance``.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from numbers import Real
from typing import Protocol, runtime_checkable

import numpy as np

from cce.core.arrays import USERS_ROUNDING, Array
from cce.quantiles.process import QuantileProcess
from cce.quantiles.solution import AtFixedLevels, Solution
from cce.runtime.docstrings import documented


class Backend(Protocol):
    """An estimator of the quantile process b(p).

    Tables show its ``name`` attribute, or else its class's name. If it has an attribute
    ``no_covariance``, that says why it gets no asymptotic standard errors.
    """

    def fit(self, X: Array, y: Array, weights: Array) -> QuantileProcess:
        """Estimate the process from an (n, q) design, n outcomes and n positive weights."""


@runtime_checkable
class SuppliesSolution(Protocol):
    """A backend whose process has an asymptotic covariance. Users' backends get the bootstrap."""

    def solution(self, X: Array, y: Array, weights: Array) -> Solution:
        """Fit the process, and return it with the plain data that its covariance needs."""


@runtime_checkable
class UsesTerms(Protocol):
    """A backend whose settings name terms."""

    def for_terms(self, terms: Sequence[str]) -> Backend:
        """Return a copy of the backend for a design with these terms."""


@runtime_checkable
class PreparesDraws(Protocol):
    """A backend that can share work among fits that differ only in their weights."""

    def for_draws(self, X: Array, y: Array, weights: Array) -> Backend:
        """Return a backend that refits these rows under other weights of like size."""


@runtime_checkable
class HoldsRows(Protocol):
    """A backend that keeps something for each row."""

    def for_rows(self, kept: Array) -> Backend:
        """Return a backend for the rows where ``kept`` is True."""


@runtime_checkable
class EstimatesEffects(Protocol):
    """A panel's backend whose fixed effects are not those of least squares."""

    def effects(self, X: Array, y: Array, weights: Array) -> Array:
        """Estimate the fixed effects, one for each unit."""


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


class PercentileBackend(ABC):
    """The base of backends that fit evenly spaced levels, from ``step`` to ``1 - step``."""

    def __init__(self, step: float = 0.01) -> None:
        # A step that is out of range gets a count that is not whole, and so is refused below.
        count = 1 / float(step) if isinstance(step, Real) and 0.001 <= float(step) < 0.34 else 0.5
        if abs(count - round(count)) > USERS_ROUNDING:
            raise ValueError(
                f"step must divide 1 evenly and lie between 0.001 and 1/3, as 0.01 or 0.05 do; "
                f"got {step!r}."
            )
        self._levels = np.arange(1, round(count)) / round(count)

    @abstractmethod
    def fit(self, X: Array, y: Array, weights: Array) -> QuantileProcess:
        """Estimate the process at the fixed levels, with the arguments of ``Backend.fit``."""

    @documented
    def solution(self, X: Array, y: Array, weights: Array) -> AtFixedLevels:
        """Run ``fit``, and mark it as having the paper's covariance. ``cce`` calls this for you.

        Parameters
        ----------
        {X, y}

        Returns
        -------
        object
            Its ``process`` is the result of ``fit``.

        Examples
        --------
        >>> import numpy as np
        >>> from cce import CvxpyBackend
        >>> X, y = np.ones((5, 1)), np.array([1.0, 2, 3, 4, 10])
        >>> CvxpyBackend(step=0.25).solution(X, y, np.ones(5)).process.knots.tolist()
        [0.25, 0.5, 0.75]
        """
        return AtFixedLevels(self.fit(X, y, weights))

    @property
    def _rule(self) -> str:
        """The words for the rule of integration, as the backend's name shows them."""
        return f"trapezoid rule over {len(self._levels)} levels"
