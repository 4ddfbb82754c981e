"""A fitted process, before any grid is chosen. Fits on different grids share one."""

from dataclasses import dataclass

from cce.backends.protocol import AsymptoticBackend, Backend, fit_process
from cce.inference.bootstrap import Bootstrap
from cce.inference.diagnostics import Diagnostics
from cce.inference.uncertainty import Asymptotic, Bootstrapped, NoErrors, Uncertainty
from cce.process import QuantileProcess
from cce.runtime.work import Resources
from cce.sample import Sample


@dataclass(frozen=True, eq=False)
class Model:
    """The process, and the means of finding standard errors for it."""

    sample: Sample
    terms: list[str]
    process: QuantileProcess
    backend_name: str
    uncertainty: Uncertainty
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
    """Run the backend once."""
    bootstrapped = Bootstrapped(Bootstrap(backend, sample, draws, seed, resources))
    uncertainty: Uncertainty
    with resources.job("Fitting"):
        if se == "asymptotic":
            assert isinstance(backend, AsymptoticBackend)
            process, source = backend.fit_with_covariance(sample)
            uncertainty = Asymptotic(backend.covariance_name(sample), source, bootstrapped)
        else:
            process = fit_process(backend, sample.X, sample.y, sample.weights)
            uncertainty = NoErrors(len(terms)) if se == "none" else bootstrapped
    name = str(getattr(backend, "name", type(backend).__name__))
    return Model(sample, terms, process, name, uncertainty, Diagnostics(sample, process), resources)
