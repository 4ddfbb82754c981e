"""The kinds of standard error that ``se=`` chooses among. None of them depends on a grid."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from cce.backends.protocol import Backend, SuppliesSolution, fit_process
from cce.core.arrays import Array
from cce.inference.draws.bootstrap import Bootstrap
from cce.inference.draws.normal import NormalDraws, cells_for
from cce.inference.fitted_grid import FittedGrid
from cce.inference.kinds import few_draws
from cce.inference.kinds.uncertainty import Analytic, Fitted, Uncertainty
from cce.inference.sandwich.covariance import Covariance, winsorized_covariance
from cce.inference.sandwich.powell import PowellSource
from cce.quantiles.process import QuantileProcess
from cce.quantiles.solution import AtFixedLevels, OrderStatistics, Solution, WithJumps
from cce.samples.sample import Sample


def _asymptotic(backend: Backend, sample: Sample, bootstrap: Bootstrap) -> Fitted:
    if not sample.sampling.has_sandwich:
        return _bootstrapped(backend, sample, bootstrap)
    solution = _solution(backend, sample)
    return Fitted(solution.process, _by_analytic(solution, sample, bootstrap))


def _bootstrapped(backend: Backend, sample: Sample, bootstrap: Bootstrap) -> Fitted:
    return _process_alone(backend, sample, Uncertainty(bootstrap))


def _no_errors(backend: Backend, sample: Sample, bootstrap: Bootstrap) -> Fitted:
    return _process_alone(backend, sample, Uncertainty(None))


def automatic(backend: Backend, sample: Sample, bootstrap: Bootstrap) -> Fitted:
    """With ``se`` left out: asymptotic where that is available and holds, else the bootstrap."""
    if _no_covariance(backend) or not sample.sampling.has_sandwich:
        kind = Uncertainty(bootstrap, is_deferred=sample.defers_draws)
        return _process_alone(backend, sample, kind)
    solution = _solution(backend, sample)
    kind = _by_analytic(solution, sample, bootstrap)
    sandwich = kind.analytic if isinstance(solution, WithJumps) else None
    return Fitted(solution.process, kind, partial(_on_ties, sandwich, sample, bootstrap))


Kind = Callable[[Backend, Sample, Bootstrap], Fitted]
KINDS: dict[str, Kind] = {"asymptotic": _asymptotic, "bootstrap": _bootstrapped, "none": _no_errors}


def _by_analytic(solution: Solution, sample: Sample, bootstrap: Bootstrap) -> Uncertainty:
    analytic = _analytic(solution, sample)
    if analytic.influences is None:
        return Uncertainty(bootstrap, analytic)
    on_cells = partial(_on_cells, sample, solution.process)
    normal = NormalDraws(on_cells, analytic.covariance, bootstrap.count, bootstrap.seed)
    return Uncertainty(bootstrap, analytic, normal=normal)


def _on_cells(sample: Sample, process: QuantileProcess, edges: Array) -> FittedGrid:
    return FittedGrid(sample, process, cells_for(edges, sample))


def _on_ties(sandwich: Analytic | None, sample: Sample, bootstrap: Bootstrap) -> Uncertainty:
    analytic = None
    if sandwich is not None and few_draws.is_very_large(sample):
        analytic = few_draws.beside(sandwich, bootstrap)
    return Uncertainty(bootstrap, analytic, ", because the outcome has ties", is_deferred=True)


def _process_alone(backend: Backend, sample: Sample, kind: Uncertainty) -> Fitted:
    return Fitted(fit_process(backend, sample.X, sample.y, sample.weights), kind)


def _solution(backend: Backend, sample: Sample) -> Solution:
    if obstacle := _no_covariance(backend):
        raise ValueError(
            f"Asymptotic standard errors are not available: {obstacle}. "
            "Leave se out, or use se='bootstrap'."
        )
    assert isinstance(backend, SuppliesSolution)
    return backend.solution(sample.X, sample.y, sample.weights)


def _no_covariance(backend: Backend) -> str:
    is_supplied = isinstance(backend, SuppliesSolution)
    otherwise = "" if is_supplied else "this backend supplies no asymptotic covariance"
    return str(getattr(backend, "no_covariance", "")) or otherwise


def _analytic(solution: Solution, sample: Sample) -> Analytic:
    def asymptotic(name: str, covariance: Callable[[FittedGrid], Covariance]) -> Analytic:
        return Analytic(f"asymptotic ({name})", "asymptotic", covariance)

    match solution:
        case WithJumps(jumps=jumps):
            # These load numba, which one sample does not need.
            from cce.inference.sandwich.exact import exact_sandwich
            from cce.inference.sandwich.influence import Influences

            sandwich = asymptotic("sandwich", partial(exact_sandwich, jumps))
            return replace(sandwich, influences=partial(Influences, jumps, sample.X))
        case AtFixedLevels(process):
            name = "Powell kernel" if sample.sampling.is_simple else "Powell kernel, sandwich"
            return asymptotic(name, PowellSource(process, sample))
        case OrderStatistics():
            return asymptotic("from the Winsorized values", winsorized_covariance)
    raise TypeError(f"There is no covariance for a solution of type {type(solution).__name__}.")
