"""The kinds of standard error that ``se=`` chooses among. None of them depends on a grid."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from cce.backends.protocol import Backend, SuppliesSolution, fit_process
from cce.core.arrays import Array
from cce.core.integrals import Curves
from cce.core.sample import Sample
from cce.core.solution import AtFixedLevels, OrderStatistics, Solution, WithJumps
from cce.inference.draws.bootstrap import Bootstrap, BootstrapCovariance, Draws
from cce.inference.intervals.degrees import Degrees
from cce.inference.intervals.estimates import Estimates
from cce.inference.kinds.uncertainty import Fitted, Uncertainty
from cce.inference.sandwich.covariance import Covariance, CovarianceSource
from cce.inference.sandwich.exact import exact_sandwich
from cce.inference.sandwich.powell import PowellSource
from cce.inference.sandwich.winsorized import winsorized_covariance


@dataclass(frozen=True)
class Bootstrapped:
    """``se="bootstrap"``, or the default's choice for the ``reason`` given."""

    bootstrap: Bootstrap
    reason: str = ""
    is_deferred: bool = False
    label = "bootstrap"

    @property
    def description(self) -> str:
        return self.bootstrap.description + self.reason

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
    label = "asymptotic"
    is_deferred = False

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
    label = description = "none"
    is_deferred = False

    def covariance(self, degrees: Degrees) -> Covariance:
        return _Unknown(len(degrees.edges) - 1)

    def draws(self, edges: Array, curves: Curves) -> Draws:
        none = np.empty((0, len(edges) - 1, curves.count(self.terms)))
        return Draws(none, none, (), np.nan, 1.0, False)

    def for_draws(self) -> Uncertainty:
        return self


@dataclass(frozen=True)
class _Unknown:
    fractions: int
    max_df = np.nan

    def variances(self, contrasts: Array) -> Array:
        return np.full((self.fractions + 1, len(contrasts)), np.nan)

    def joint(self, contrasts: Array) -> Array:
        return np.full((self.fractions * len(contrasts),) * 2, np.nan)

    def estimates(self, estimate: Array, se: Array, contrasts: Array) -> Estimates:
        return Estimates.without_errors(estimate)


def _asymptotic(backend: Backend, sample: Sample, bootstrap: Bootstrap) -> Fitted:
    if not sample.design.has_formula:
        return _bootstrapped(backend, sample, bootstrap)
    if obstacle := _no_covariance(backend):
        raise ValueError(
            f"Asymptotic standard errors are not available: {obstacle}. "
            "Leave se out, or use se='bootstrap'."
        )
    assert isinstance(backend, SuppliesSolution)
    solution = backend.solution(sample.X, sample.y, sample.weights)
    kind = Asymptotic(*_covariance_of(solution, sample), Bootstrapped(bootstrap))
    return Fitted(solution.process, kind, kind)


def _bootstrapped(backend: Backend, sample: Sample, bootstrap: Bootstrap) -> Fitted:
    return _process_alone(backend, sample, Bootstrapped(bootstrap))


def _no_errors(backend: Backend, sample: Sample, bootstrap: Bootstrap) -> Fitted:
    return _process_alone(backend, sample, NoErrors(sample.X.shape[1]))


def automatic(backend: Backend, sample: Sample, bootstrap: Bootstrap) -> Fitted:
    """With ``se`` left out: asymptotic where that is available and holds, else the bootstrap."""
    if sample.defers_draws:
        return _process_alone(backend, sample, Bootstrapped(bootstrap, is_deferred=True))
    if _no_covariance(backend) or not sample.design.has_formula:
        return _bootstrapped(backend, sample, bootstrap)
    on_ties = Bootstrapped(bootstrap, ", because the outcome has ties", is_deferred=True)
    return _asymptotic(backend, sample, bootstrap)._replace(on_ties=on_ties)


Kind = Callable[[Backend, Sample, Bootstrap], Fitted]
KINDS: dict[str, Kind] = {"asymptotic": _asymptotic, "bootstrap": _bootstrapped, "none": _no_errors}


def _process_alone(backend: Backend, sample: Sample, kind: Uncertainty) -> Fitted:
    """For a kind that needs nothing else of the backend, and is the same on ties."""
    return Fitted(fit_process(backend, sample.X, sample.y, sample.weights), kind, kind)


def _no_covariance(backend: Backend) -> str:
    is_supplied = isinstance(backend, SuppliesSolution)
    otherwise = "" if is_supplied else "this backend supplies no asymptotic covariance"
    return str(getattr(backend, "no_covariance", "")) or otherwise


def _covariance_of(solution: Solution, sample: Sample) -> tuple[str, CovarianceSource]:
    match solution:
        case WithJumps(jumps=jumps):
            return "sandwich", partial(exact_sandwich, jumps)
        case AtFixedLevels(process):
            name = "Powell kernel" if sample.design.is_simple else "Powell kernel, sandwich"
            return name, PowellSource(process, sample)
        case OrderStatistics():
            return "from the Winsorized values", winsorized_covariance
    raise TypeError(f"There is no covariance for a solution of type {type(solution).__name__}.")
