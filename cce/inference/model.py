"""A fitted process, before any grid is chosen. Fits on different grids share one."""

from dataclasses import dataclass
from typing import cast

from cce.backends.protocol import Backend, EstimatesEffects
from cce.core.options import choice, whole_number
from cce.core.ranks import Ranks, find_ranks
from cce.core.sample import Sample
from cce.inference.diagnostics import Diagnostics
from cce.inference.draws.bootstrap import Bootstrap
from cce.inference.kinds.registry import KINDS, Kind, automatic
from cce.runtime.lazy import lazy
from cce.runtime.portable import Portable
from cce.runtime.work import Resources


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


class Model:
    """The process, from one run of the backend, and the means of finding its standard errors."""

    def __init__(
        self,
        sample: Sample,
        terms: list[str],
        backend: Backend,
        errors: ErrorOptions,
        resources: Resources,
    ) -> None:
        self.as_given, self.terms, self.resources = sample, terms, resources
        self.backend_name = str(getattr(backend, "name", type(backend).__name__))
        self._backend = Portable("The backend", backend)
        bootstrap = Bootstrap(self._backend, sample, errors.draws, errors.seed, resources)
        with resources.job("Fitting"):
            self.process, self.uncertainty, self.on_ties = errors.kind(backend, sample, bootstrap)
        self._has_own_effects = isinstance(backend, EstimatesEffects)
        self.sample = sample.for_residuals()
        self.diagnostics = Diagnostics(self.sample, self.process)

    @lazy
    def ranks(self) -> Ranks:
        """Of the sample's rows."""
        with self.resources.job("Ranking"):
            sample, given = self.sample, self.as_given
            if self._has_own_effects:
                backend = cast(EstimatesEffects, self._backend.get())
                sample = given.for_residuals(backend.effects(given.X, given.y, given.weights))
            return find_ranks(sample, self.process, self.diagnostics.on_plane)
