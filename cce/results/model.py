"""A fitted process, before any grid is chosen. Fits on different grids share one."""

from dataclasses import dataclass, replace

from cce.backends.protocol import AsymptoticBackend, Backend, fit_process
from cce.core.process import QuantileProcess
from cce.core.sample import Sample
from cce.inference.bootstrap import Bootstrap
from cce.inference.diagnostics import Diagnostics
from cce.inference.kinds import Asymptotic, Bootstrapped, NoErrors, Uncertainty
from cce.runtime.work import Resources

_TIES = ", because the outcome has ties"


@dataclass(frozen=True, eq=False)
class Model:
    """The process, and the means of finding standard errors for it."""

    sample: Sample
    terms: list[str]
    process: QuantileProcess
    backend_name: str
    uncertainty: Uncertainty
    on_ties: Uncertainty  # the kind for a grid with fractions on mass points
    diagnostics: Diagnostics
    resources: Resources


def fit_model(
    sample: Sample,
    terms: list[str],
    backend: Backend,
    se: str,
    draws: int,
    seed: int,
    resources: Resources,
) -> Model:
    """Run the backend once. ``se`` may be "auto": asymptotic, or on ties the bootstrap."""
    bootstrapped = Bootstrapped(Bootstrap(backend, sample, draws, seed, resources))
    uncertainty: Uncertainty
    with resources.job("Fitting"):
        if se in ("asymptotic", "auto"):
            assert isinstance(backend, AsymptoticBackend)
            process, source = backend.fit_with_covariance(sample)
            uncertainty = Asymptotic(backend.covariance_name(sample), source, bootstrapped)
        else:
            process = fit_process(backend, sample.X, sample.y, sample.weights)
            uncertainty = NoErrors(len(terms)) if se == "none" else bootstrapped
    name = str(getattr(backend, "name", type(backend).__name__))
    on_ties = replace(bootstrapped, reason=_TIES) if se == "auto" else uncertainty
    diagnostics = Diagnostics(sample, process)
    return Model(sample, terms, process, name, uncertainty, on_ties, diagnostics, resources)
