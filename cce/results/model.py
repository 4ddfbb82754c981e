"""A fitted process, before any grid is chosen. Fits on different grids share one."""

from dataclasses import dataclass

from cce.backends.protocol import AsymptoticBackend, Backend, fit_process
from cce.design.build import Design
from cce.inference import diagnostics
from cce.inference.bootstrap import Bootstrap
from cce.inference.covariance import CovarianceSource
from cce.process import QuantileProcess
from cce.runtime.work import Resources


@dataclass(frozen=True, eq=False)
class Checks:
    """The diagnostics that do not depend on the grid."""

    support: diagnostics.Support
    heavy_tails: dict[str, float]


@dataclass(frozen=True, eq=False)
class Model:
    """The process, and the means of finding standard errors for it."""

    design: Design
    process: QuantileProcess
    backend_name: str
    se: str
    covariance_name: str
    source: CovarianceSource | None  # None unless se is "asymptotic"
    bootstrap: Bootstrap | None  # None if se is "none"
    checks: Checks | None  # likewise
    floor: float  # a result below this, for a contrast of unit length, is rounding error
    resources: Resources


def fit_model(
    design: Design, backend: Backend, se: str, draws: int, seed: int, resources: Resources
) -> Model:
    """Run the backend once."""
    sample, source, covariance_name = design.sample, None, ""
    bootstrap = checks = None
    with resources.job("Fitting"):
        if se == "asymptotic":
            assert isinstance(backend, AsymptoticBackend)
            process, source = backend.fit_with_covariance(sample)
            covariance_name = backend.covariance_name(sample)
        else:
            process = fit_process(backend, sample.X, sample.y, sample.weights)
        floor = diagnostics.rounding_floor(sample)
        if se != "none":
            bootstrap = Bootstrap(backend, sample, draws, seed, resources)
            tails = diagnostics.heavy_tails(sample, process, floor)
            checks = Checks(diagnostics.term_support(sample), tails)
    name = str(getattr(backend, "name", type(backend).__name__))
    return Model(
        design, process, name, se, covariance_name, source, bootstrap, checks, floor, resources
    )
