"""A fitted process, before any grid is chosen. Fits on different grids share one."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

from cce.backends.protocol import EXACT, Backend, EstimatesEffects
from cce.core.arrays import Array
from cce.core.note import Note
from cce.core.options import choice, whole_number
from cce.inference.diagnostics import Diagnostics
from cce.inference.draws.bootstrap import Bootstrap
from cce.inference.fitted_grid import FittedGrid
from cce.inference.kinds.registry import KINDS, automatic
from cce.inference.kinds.uncertainty import Uncertainty
from cce.inference.ranks import Ranks, find_ranks
from cce.quantiles.process import QuantileProcess
from cce.runtime.lazy import lazy
from cce.runtime.portable import Portable
from cce.runtime.work import Resources
from cce.samples.sample import PanelSample, Sample
from cce.samples.within import average_effect, within_effects


@dataclass(frozen=True)
class ErrorOptions:
    """The arguments ``se``, ``draws`` and ``seed``, checked."""

    se: str | None
    draws: int
    seed: int

    @classmethod
    def of(cls, se: str | None, draws: int, seed: int) -> "ErrorOptions":
        """From the user's values."""
        se = None if se is None else choice("se", se, KINDS)
        return cls(se, whole_number("draws", draws, 2), whole_number("seed", seed, 0))


class Model(ABC):
    """A fit before any grid is chosen, and the means of finding its standard errors."""

    as_given: Sample
    sample: Sample  # see ``Sample.for_residuals``
    terms: list[str]
    backend_name: str
    process: QuantileProcess
    uncertainty: Uncertainty
    on_ties: Callable[[], Uncertainty] | None = None  # for a grid with fractions on mass points
    # Whether it takes them to be linear in the terms. Its estimates then have kinks on ties.
    has_linear_quantiles = True
    is_default = False  # the exact process, with no censoring or fixed effects
    diagnostics: Diagnostics
    resources: Resources

    @abstractmethod
    def on_grid(self, edges: Array) -> FittedGrid:
        """With a process whose integrals over these fractions are the components."""

    @property
    def quantile_fit(self) -> tuple[Sample, QuantileProcess]:
        """The rows, and the process that gives their quantiles."""
        return self.sample, self.process

    def notes(self, edges: Array) -> list[Note]:
        """What a table on this grid must say about the estimator."""
        return []

    @lazy
    def ranks(self) -> Ranks:
        """Of the sample's rows."""
        with self.resources.job("Ranking"):
            return find_ranks(*self.quantile_fit, self.diagnostics.on_plane)


class ProcessModel(Model):
    """Its fractions are the integrals of a backend's process."""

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
        self.is_default = self.backend_name == EXACT
        self._backend = Portable("The backend", backend)
        bootstrap = Bootstrap(self._backend, sample, errors.draws, errors.seed, resources)
        kind = automatic if errors.se is None else KINDS[errors.se]
        with resources.job("Fitting"):
            self.process, self.uncertainty, self.on_ties = kind(backend, sample, bootstrap)
        self._has_own_effects = isinstance(backend, EstimatesEffects)
        self.sample = sample.for_residuals()
        self.diagnostics = Diagnostics(self.sample, self.process)

    def on_grid(self, edges: Array) -> FittedGrid:
        return FittedGrid(self.sample, self.process, edges)

    @property
    def quantile_fit(self) -> tuple[Sample, QuantileProcess]:
        if not self._has_own_effects:
            return self.sample, self.process
        return self.as_given.for_residuals(self.effects), self.process

    @lazy
    def effects(self) -> Array:
        """Of a panel's units, from the average unit: the backend's own, or least squares'."""
        given = cast(PanelSample, self.as_given)
        with self.resources.job():
            if self._has_own_effects:
                backend = cast(EstimatesEffects, self._backend.get())
                found = backend.effects(given.X, given.y, given.weights)
            else:
                found = within_effects(given.X, given.y, given.weights, given.unit)
        return found - average_effect(found, given.weights, given.unit)
