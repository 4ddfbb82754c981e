"""A fitted process, before any grid is chosen. Fits on different grids share one."""

from collections.abc import Callable
from dataclasses import dataclass

from cce.backends.protocol import Backend
from cce.core.options import choice, whole_number
from cce.core.process import QuantileProcess
from cce.core.ranks import Ranks, find_ranks
from cce.core.sample import Sample
from cce.inference.diagnostics import Diagnostics
from cce.inference.draws.bootstrap import Bootstrap
from cce.inference.kinds.registry import KINDS, Kind, automatic
from cce.inference.kinds.uncertainty import Uncertainty
from cce.runtime.lazy import lazy
from cce.runtime.work import Resources


@dataclass(frozen=True, eq=False)
class Model:
    """The process, and the means of finding standard errors for it."""

    as_given: Sample
    sample: Sample  # see ``Sample.for_residuals``
    terms: list[str]
    process: QuantileProcess
    backend_name: str
    uncertainty: Uncertainty
    on_ties: Callable[[], Uncertainty] | None  # the kind for a grid with fractions on mass points
    diagnostics: Diagnostics
    resources: Resources

    @lazy
    def ranks(self) -> Ranks:
        """Of the sample's rows."""
        with self.resources.job("Ranking"):
            return find_ranks(self.sample, self.process, self.diagnostics.on_plane)


@dataclass(frozen=True)
class ErrorOptions:
    """The arguments ``se``, ``draws`` and ``seed``, checked."""

    kind: Kind
    draws: int
    seed: int

    @classmethod
    def of(cls, se: str | None, draws: int, seed: int) -> "ErrorOptions":
        """From the user's values."""
        kind = automatic if se is None else KINDS[choice("se", se, KINDS)]
        return cls(kind, whole_number("draws", draws, 2), whole_number("seed", seed, 0))


def fit_model(
    sample: Sample, terms: list[str], backend: Backend, errors: ErrorOptions, resources: Resources
) -> Model:
    """Run the backend once."""
    bootstrap = Bootstrap(backend, sample, errors.draws, errors.seed, resources)
    with resources.job("Fitting"):
        process, uncertainty, on_ties = errors.kind(backend, sample, bootstrap)
    name = str(getattr(backend, "name", type(backend).__name__))
    diagnostics = Diagnostics(sample.for_residuals(), process)
    kinds = uncertainty, on_ties
    return Model(sample, diagnostics.sample, terms, process, name, *kinds, diagnostics, resources)
