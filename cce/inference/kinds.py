"""The kinds of standard error that ``se=`` chooses among. None of them depends on a grid."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from cce.core.arrays import Array
from cce.core.integrals import Curves
from cce.inference.bootstrap import Bootstrap, BootstrapCovariance, Draws
from cce.inference.covariance import Covariance, CovarianceSource
from cce.inference.degrees import Degrees
from cce.inference.intervals import Estimates


class Uncertainty(Protocol):
    """How a model finds its standard errors."""

    @property
    def description(self) -> str:
        """For tables."""

    def covariance(self, degrees: Degrees) -> Covariance:
        """Of the components on the grid of ``degrees``, and so of whatever is linear in them."""

    def draws(self, edges: Array, curves: Curves) -> Draws:
        """For whatever is not: contributions, rearranged curves and transformed outcomes."""

    def for_draws(self) -> "Uncertainty":
        """The kind that ``draws`` stands for."""


@dataclass(frozen=True)
class Bootstrapped:
    """``se="bootstrap"``, or the default's choice for the ``reason`` given."""

    bootstrap: Bootstrap
    reason: str = ""

    @property
    def description(self) -> str:
        draws, seed = self.bootstrap.draws, self.bootstrap.seed
        return f"bootstrap ({draws:,} draws, seed {seed}), percentile limits{self.reason}"

    def covariance(self, degrees: Degrees) -> Covariance:
        return BootstrapCovariance(self.bootstrap(degrees.edges), degrees)

    def draws(self, edges: Array, curves: Curves) -> Draws:
        return self.bootstrap(edges, curves)

    def for_draws(self) -> Uncertainty:
        return self


@dataclass(frozen=True)
class Asymptotic:
    """``se="asymptotic"``."""

    name: str
    source: CovarianceSource
    otherwise: Bootstrapped

    @property
    def description(self) -> str:
        return f"asymptotic ({self.name})"

    def covariance(self, degrees: Degrees) -> Covariance:
        return self.source(degrees)

    def draws(self, edges: Array, curves: Curves) -> Draws:
        return self.otherwise.draws(edges, curves)

    def for_draws(self) -> Uncertainty:
        return self.otherwise


@dataclass(frozen=True)
class NoErrors:
    """``se="none"``: every standard error is NaN, and nothing is computed."""

    terms: int
    description = "none"

    def covariance(self, degrees: Degrees) -> Covariance:
        return _Unknown(len(degrees.edges) - 1)

    def draws(self, edges: Array, curves: Curves) -> Draws:
        none = np.empty((0, len(edges) - 1, curves.count(self.terms)))
        return Draws(none, none, (), np.nan, 1.0)

    def for_draws(self) -> Uncertainty:
        return self


@dataclass(frozen=True)
class _Unknown:
    fractions: int
    rank = np.nan

    def variances(self, contrasts: Array) -> Array:
        return np.full((self.fractions + 1, len(contrasts)), np.nan)

    def joint(self, contrasts: Array) -> Array:
        return np.full((self.fractions * len(contrasts),) * 2, np.nan)

    def estimates(self, estimate: Array, se: Array, contrasts: Array) -> Estimates:
        return Estimates.without_errors(estimate)
