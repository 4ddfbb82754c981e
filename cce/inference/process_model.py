"""The ``Model`` that every backend shares, whose fractions are integrals of a quantile process.

It fits the backend, and works out which kinds of standard error can be offered. Every backend gets
the bootstrap. One that supplies a ``Solution`` also gets an analytic covariance.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, cast

from cce.backends.protocol import Backend, EstimatesEffects, SuppliesSolution, fit_process
from cce.core.arrays import Array
from cce.inference.analysis import Model, Traits
from cce.inference.diagnostics import Diagnostics
from cce.inference.draws.bootstrap import Bootstrap
from cce.inference.draws.normal import NormalDraws, cells_for
from cce.inference.fitted_grid import FittedGrid, ProcessGrid
from cce.inference.sandwich.covariance import Analytic, Covariance, winsorized_covariance
from cce.inference.sandwich.powell import PowellSource
from cce.inference.standard_errors import ErrorOptions, Offer
from cce.quantiles.process import QuantileProcess
from cce.quantiles.solution import AtFixedLevels, OrderStatistics, Solution, WithJumps
from cce.runtime.lazy import lazy
from cce.runtime.portable import Portable
from cce.runtime.work import Resources
from cce.samples.sample import PanelSample, Sample
from cce.samples.within import average_effect, within_fit


class ProcessModel(Model):
    """A model whose fractions are the integrals of a backend's quantile process."""

    def __init__(
        self,
        sample: Sample,
        terms: list[str],
        backend: Backend,
        errors: ErrorOptions,
        resources: Resources,
        obstacle: str = "",
    ) -> None:
        """Fit the backend to the sample.

        ``obstacle`` says why the results can have no analytic covariance, if that is so.
        """
        self.sample_as_given, self.terms, self.resources = sample, terms, resources
        self.backend_name = str(getattr(backend, "name", type(backend).__name__))
        self.estimator = getattr(backend, "estimator", f"integrated quantiles, {self.backend_name}")
        self.traits = Traits(
            assumes_linear_quantiles=True,
            has_exact_fractions=getattr(backend, "has_exact_fractions", False),
            has_coefficient_curves=True,
            has_kinks_on_ties=True,
            has_variance_floor=False,
            is_doubly_robust=False,
            absorbs_effects=False,
        )
        self._backend = Portable("The backend", backend)
        bootstrap = Bootstrap(self._backend, sample, errors.draws, errors.seed, resources)
        self.options = errors
        self.offer = Offer(bootstrap)
        with resources.job("Fitting"):
            if errors.wants_analytic(sample, obstacle or _no_covariance(backend)):
                assert isinstance(backend, SuppliesSolution)
                solution = backend.solution(sample.X, sample.y, sample.weights)
                self.process = solution.process
                self.offer = _offer(solution, sample, bootstrap)
            else:
                self.process = fit_process(backend, sample.X, sample.y, sample.weights)
        self._has_own_effects = isinstance(backend, EstimatesEffects)
        self.sample = sample.with_effects_removed()
        self.diagnostics = Diagnostics(self.sample, self.process)

    def on_grid(self, edges: Array) -> FittedGrid:
        """Return the fit on a grid: the process integrated over the fractions between ``edges``."""
        return ProcessGrid(self.sample, edges, self.process)

    def standardized(self) -> Callable[..., Any]:
        """Return the class of curves that average the rows' conditional quantile functions."""
        from cce.inference.quantities import averaged  # This import is late, as it loads numba.

        return averaged.Standardized

    @property
    def quantile_fit(self) -> tuple[Sample, QuantileProcess]:
        """The sample, with any fixed effects taken out of y, and its fitted quantile process."""
        if not self._has_own_effects:
            return self.sample, self.process
        return self.sample_as_given.with_effects_removed(self._effects), self.process

    def fitted_effects(self) -> list[Array]:
        """Return the units' estimated fixed effects, as a list of one array."""
        return [self._effects]

    @lazy
    def _effects(self) -> Array:
        """Each unit's fixed effect, measured from the average unit.

        The effects are the backend's if it estimates any, and otherwise those of least squares.
        """
        panel = cast(PanelSample, self.sample_as_given)
        with self.resources.job():
            if self._has_own_effects:
                backend = cast(EstimatesEffects, self._backend.get())
                effects = backend.effects(panel.X, panel.y, panel.weights)
            else:
                effects = within_fit(panel.X, panel.y, panel.weights, panel.unit)[0]
        return effects - average_effect(effects, panel.weights, panel.unit)


def _offer(solution: Solution, sample: Sample, bootstrap: Bootstrap) -> Offer:
    """Return the bootstrap, the solution's covariance and, if it has influences, normal draws."""
    analytic = _analytic(solution, sample)
    if analytic.influences is None:
        return Offer(bootstrap, analytic)
    on_cells = partial(_on_cells, sample, solution.process)
    normal = NormalDraws(on_cells, analytic.covariance, bootstrap.count, bootstrap.seed)
    return Offer(bootstrap, analytic, normal)


def _on_cells(sample: Sample, process: QuantileProcess, edges: Array) -> FittedGrid:
    """Return the fit on the narrow cells of levels that normal draws use for this grid."""
    return ProcessGrid(sample, cells_for(edges, sample), process)


def _no_covariance(backend: Backend) -> str:
    """Return why the backend has no asymptotic covariance, or an empty string if it has one."""
    is_supplied = isinstance(backend, SuppliesSolution)
    default_reason = "" if is_supplied else "this backend supplies no asymptotic covariance"
    return str(getattr(backend, "no_covariance", "")) or default_reason


def _analytic(solution: Solution, sample: Sample) -> Analytic:
    """Return the asymptotic covariance that suits this kind of solution."""

    def asymptotic(name: str, covariance: Callable[[FittedGrid], Covariance]) -> Analytic:
        return Analytic(f"asymptotic ({name})", "asymptotic", covariance)

    match solution:
        case WithJumps(jumps=jumps):
            # These imports load numba, which the analysis of one sample does not need.
            from cce.inference.sandwich.exact_process import exact_sandwich
            from cce.inference.sandwich.influence import Influences

            sandwich = asymptotic("sandwich", partial(exact_sandwich, jumps))
            return replace(sandwich, influences=partial(Influences, jumps, sample.X))
        case AtFixedLevels(process):
            name = "Powell kernel" if sample.sampling.is_simple else "Powell kernel, sandwich"
            return asymptotic(name, PowellSource(process, sample))
        case OrderStatistics(process) if sample.is_censored:
            analytic = asymptotic(
                "from the pseudo-observations", partial(winsorized_covariance, process)
            )
            return replace(analytic, holds_on_ties=True)
        case OrderStatistics(process):
            return asymptotic("from the Winsorized values", partial(winsorized_covariance, process))
    raise TypeError(f"There is no covariance for a solution of type {type(solution).__name__}.")
