"""The data as backends and inference see it: arrays, with a class for each kind of study.

Each class also says which results its kind of study cannot give, and what a table must say about
it. There are n rows and q terms, and z is a row of the design in working coordinates. A *PSU* is
what was sampled independently: a cluster, or else a row. A *unit* is a panel's subject.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, Self

import numpy as np

from cce.core.arrays import Array
from cce.core.coordinates import Coordinates, independent_columns, working_coordinates
from cce.core.note import Fact, Note, NoteKind
from cce.core.options import counted
from cce.exceptions import FewRowsWarning
from cce.runtime.lazy import lazy
from cce.samples.capabilities import Capability
from cce.samples.kaplan_meier import KaplanMeier
from cce.samples.reweighting import Reweighting
from cce.samples.sampling import SamplingDesign
from cce.samples.sources import Sources
from cce.samples.within import (
    FixedEffects,
    within_fit,
    without_effects,
)

# A panel whose units have fewer rows than this, on average, gets a warning.
_LEAST_UNIT_ROWS = 8
_NO_RANKS = (
    "check() needs every row's rank, which {}. "
    "Compare standardized() under a more flexible formula instead."
)
_NO_QUANTILES = (
    "{}() rests on quantile regression, and family= fits only the fractions' means. "
    "Call it on a fit without family=."
)
_NOT_WITH_A_LINK = {
    Capability.LEAST_SQUARES: (
        "With family=, the Average is already the GLM's. Leave out ols=True."
    ),
    Capability.COMPONENTS: "Ratios do not add, so they have no components. Use contributions().",
    Capability.REARRANGE: (
        "rearrange= is not offered with family=. For ordered fractions, use population()."
    ),
    Capability.QUANTILES: _NO_QUANTILES.format("quantiles"),
    Capability.CHECK: _NO_QUANTILES.format("check"),
    Capability.CHOOSE_GRID: _NO_QUANTILES.format("choose_grid"),
}

_SHORT_UNITS = NoteKind(
    "Units have only {rows:.1f} rows on average. With fewer than {least}, the outer fractions are "
    "biased, and their intervals can miss.",
    FewRowsWarning,
    brief="With {rows:.1f} rows to a unit, the outer fractions are biased.",
)


@dataclass(frozen=True, eq=False)
class Sample:
    """A set of n complete rows with positive weights.

    The arrays are read-only, and are not shared with the user's data.
    """

    X: Array  # (n, q)
    y: Array  # (n,)
    coordinates: Coordinates  # those in which the weighted mean of z z' is the identity
    sampling: SamplingDesign
    horizon: float = field(default=np.inf, kw_only=True)  # the value at which y has been capped
    family: str = field(default="gaussian", kw_only=True)  # any other family has a log link
    offset: Array | None = field(default=None, kw_only=True)  # (n,) only with a log link

    # The results that this kind of study cannot give, each with its cause and cure.
    cannot: ClassVar[Mapping[Capability, str]] = {}
    # These words say among whom the fractions are formed.
    formed_among: ClassVar[str] = "people with the same covariates"
    # This advice is added to the note about an impossible fitted mean.
    impossible_mean_advice: ClassVar[str] = ""
    is_censored: ClassVar[bool] = False
    # Whether the default's draws wait until a standard error is needed.
    defers_draws: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self.X.flags.writeable = self.y.flags.writeable = False

    @property
    def weights(self) -> Array:
        """The (n,) weights that an estimator is given: sampling weights times counts."""
        return self.sampling.weights

    @property
    def size(self) -> int:
        """The number of observations, which is the sum of the weights."""
        return self.sampling.size

    @property
    def has_link(self) -> bool:
        """Whether the terms act on the log of a mean."""
        return self.family != "gaussian"

    @property
    def is_uncensored(self) -> Array:
        """The (n,) flags for outcomes that are known, and not just bounded from below."""
        return np.broadcast_to(True, len(self.y))

    @property
    def effects(self) -> FixedEffects:
        """The sample's fixed effects. A kind of sample that has none raises TypeError."""
        raise TypeError("This kind of sample has no fixed effects.")

    @property
    def varying(self) -> "Sample":
        """The sample with only the variation in the terms that the mean effects are found from.

        Fixed effects are taken out of the terms. Without any, this is the sample itself.
        """
        return self

    @property
    def psu_noun(self) -> str:
        """The word for a PSU in notes, such as "cluster"."""
        return "cluster"

    def can(self, capability: Capability) -> bool:
        """Return whether this kind of study can give a result."""
        return capability not in self._refusals

    def require(self, capability: Capability) -> None:
        """Raise an error, with its cause and cure, if this kind of study cannot give a result."""
        if not self.can(capability):
            raise ValueError(self._refusals[capability])

    @property
    def _refusals(self) -> Mapping[Capability, str]:
        """The reason for each feature that this sample cannot support, with any link's included."""
        return {**_NOT_WITH_A_LINK, **self.cannot} if self.has_link else self.cannot

    def facts(self, sources: Sources) -> list[Fact]:
        """Return the lines above a table that describe this kind of sample.

        ``sources`` says where each argument of the design came from.
        """
        if np.isinf(self.horizon):
            return []
        unit = f" {sources.time_unit}" if sources.time_unit else ""
        value = f"{self.horizon:g}{unit} ({self._up_to_the_horizon()})"
        return [Fact("Horizon", value, f"Restricted to a horizon of {value}")]

    def _up_to_the_horizon(self) -> str:
        """Return words for a table that count the rows which reached the horizon."""
        reached = float(self.sampling.counts @ (self.y >= self.horizon))
        return f"{counted(reached, 'row')} reached it"

    def clipped(self, low: float, high: float) -> Array:
        """Return the (n,) outcomes clipped to ``low`` and ``high``, and measured from ``low``."""
        return np.clip(self.y, low, high) - low

    def cautions(self) -> Iterator[Note]:
        """Yield a note for each reason not to trust this sample's standard errors."""
        yield from ()

    def reweighting(self) -> Reweighting:
        """Return the object that makes the weights of bootstrap draws."""
        return self.sampling.reweighting(self._content)

    @property
    def _content(self) -> list[Array]:
        """The columns that tell rows apart, with the most telling one, the outcome, last."""
        offset = [] if self.offset is None else [self.offset]
        return [*offset, *self.X.T[::-1], self.y]

    def without_link(self) -> Self:
        """Return the sample with no link, for a model of the distribution itself.

        Any offset becomes one more column of X, unless the other columns already span it.
        """
        plain = replace(self, family="gaussian", offset=None) if self.has_link else self
        if self.offset is None:
            return plain
        X = np.column_stack([self.X, self.offset])
        if len(independent_columns(X, self.weights)) < X.shape[1]:
            return plain
        return replace(plain, X=X, coordinates=working_coordinates(X, self.weights))

    def thinned(self, rows: Array, factors: Array) -> Self:
        """Return a sample of some rows, reweighted by ``factors`` so that they stand for all."""
        members: dict[str, Any] = {spec.name: getattr(self, spec.name) for spec in fields(self)}
        members |= {
            name: member[rows] for name, member in members.items() if isinstance(member, np.ndarray)
        }
        members["sampling"] = sampling = self.sampling.thinned(rows, factors)
        members["coordinates"] = working_coordinates(members["X"], sampling.weights)
        return replace(self, **members)

    def with_effects_removed(self, effects: Array | None = None) -> Self:
        """Return the sample with outcomes that can be compared with the fitted planes.

        Only a panel's outcomes need a change, for which ``effects`` may give the units' effects.
        """
        return self


@dataclass(frozen=True, eq=False)
class CensoredSample(Sample):
    """A sample whose outcome may be right-censored."""

    event: Array  # (n,) False where the outcome is censored

    cannot: ClassVar[Mapping[Capability, str]] = {
        Capability.LEAST_SQUARES: (
            "Least squares is biased by censoring. Leave out ols=True, or give horizon=."
        ),
        Capability.CHECK: _NO_RANKS.format("censoring hides"),
        Capability.BY_TERM: (
            "The split by term is a least-squares regression, which censoring biases. Give "
            "horizon=, or compare decompositions with and without a term."
        ),
        Capability.FLEXIBLE: (
            "The mean of a censored time cannot be estimated, so adjust='flexible' needs a "
            "horizon. Give horizon=, for the mean time lived within it."
        ),
        Capability.PROJECTION: (
            "The mean of a censored time cannot be estimated, so the projection needs a horizon. "
            "Give horizon=, for the mean time lived within it. With none, it needs "
            "backend='exact'."
        ),
    }
    is_censored = True

    @property
    def is_uncensored(self) -> Array:
        """The (n,) flags of the rows whose event was observed."""
        return self.event

    def facts(self, sources: Sources) -> list[Fact]:
        """Return the line above a table that counts the censored rows and the events."""
        events = float(self.sampling.counts @ self.event)
        rows = f"{counted(self.size - events, 'row')} ({1 - events / self.size:.0%})"
        rows += f"; {events:,.0f} had an event"
        return [Fact("Censored", rows, f"Censored: {rows}")]

    def reweighting(self) -> Reweighting:
        """Return the source of bootstrap weights, which tells rows apart by their events too."""
        return self.sampling.reweighting([self.event, *self._content])


@dataclass(frozen=True, eq=False)
class RestrictedSample(CensoredSample):
    """A sample of censored times, capped at a horizon.

    Within each stratum, censoring is taken to be independent of the times. These are the strata of
    ``censoring=``, and not those of a survey.
    """

    stratum: Array  # (n,) the number of each row's stratum, from 0

    cannot: ClassVar[Mapping[Capability, str]] = {
        Capability.CHECK: _NO_RANKS.format("censoring hides"),
        Capability.RANKS: (
            "A row's rank is not known once it is censored, or has reached the horizon. Without "
            "horizon=, ranks() gives a lower bound for it."
        ),
    }

    @lazy
    def is_uncensored(self) -> Array:  # type: ignore[override]
        """The (n,) flags of the rows that had the event, or were followed to the horizon."""
        return self.event | (self.y >= self.horizon)

    @lazy
    def curves(self) -> KaplanMeier:
        """The Kaplan-Meier curves of the strata, which give the pseudo-observations."""
        return KaplanMeier(self.y, self.event, self.weights, self.stratum, self.horizon)

    @lazy
    def observations(self) -> Array:
        """The (n,) pseudo-observations of the time lived within the horizon."""
        return self.curves.capped(slice(None), np.array([[self.horizon]]))[0]

    def facts(self, sources: Sources) -> list[Fact]:
        """Return the lines above a table, with one that says what is assumed of the censoring."""
        within = "taken to be independent of survival"
        if columns := " and ".join(sources.censoring):
            within += f" within {columns} ({self.stratum.max() + 1:,} strata)"
        return [*Sample.facts(self, sources), Fact("Censoring", within, f"Censoring is {within}")]

    def _up_to_the_horizon(self) -> str:
        """Return words that count the events, the rows censored, and those reaching the horizon."""
        counts = self.sampling.counts
        events, censored = float(counts @ self.event), float(counts @ ~self.is_uncensored)
        return (
            f"{counted(events, 'row')} had an event, {censored:,.0f} censored before it, "
            f"{self.size - events - censored:,.0f} reached it"
        )

    def clipped(self, low: float, high: float) -> Array:
        """Return the (n,) pseudo-observations of the time clipped to [low, high], less ``low``."""
        return np.diff(self.curves.capped(slice(None), np.array([[low], [high]])), axis=0)[0]

    def reweighting(self) -> Reweighting:
        """Return the source of bootstrap weights, which tells rows apart by censoring too.

        Rows count as identical only if their events and pseudo-observations are also the same.
        """
        return self.sampling.reweighting([self.observations, self.event, *self._content])


@dataclass(frozen=True, eq=False)
class PanelSample(Sample):
    """A sample whose units each have a fixed effect. The constant is the first column."""

    unit: Array  # (n,) the number of each row's unit, from 0

    cannot: ClassVar[Mapping[Capability, str]] = {
        Capability.POPULATION: (
            "population() needs the spread of the fixed effects, which their noise would inflate. "
            "Use standardized(), or drop the '|' from the formula and use cluster=."
        ),
        Capability.CHECK: _NO_RANKS.format("estimated fixed effects distort"),
    }
    formed_among = "each unit's own outcomes"
    impossible_mean_advice = (
        "If a few long units differ in their spread, put them among the terms: y ~ x + C(unit)."
    )
    defers_draws = True

    @lazy
    def effects(self) -> FixedEffects:  # type: ignore[override]
        """The units' fixed effects, for use in least squares."""
        return FixedEffects([self.unit], self.weights)

    @lazy
    def varying(self) -> Sample:  # type: ignore[override]
        """The sample with the units' means taken out of its terms, and the overall ones added."""
        X = self.effects.within(self.X)
        X[:, 1:] += self.weights @ self.X[:, 1:] / self.size
        return Sample(X, self.y, working_coordinates(X, self.weights), self.sampling)

    @property
    def psu_noun(self) -> str:
        """The word for a sampling unit in notes: "unit" if each is one, or else "cluster"."""
        return "unit" if self.sampling.psus == self.unit.max() + 1 else "cluster"

    def facts(self, sources: Sources) -> list[Fact]:
        """Return the lines above a table, led by one that names and counts the panel's units."""
        units = counted(self.unit.max() + 1, "unit")
        meaning = "the Intercept and predictions are for the average unit"
        value = f"{sources.unit} ({units}); {meaning}"
        return [Fact("Fixed effects", value, f"Fixed effects for {value}"), *super().facts(sources)]

    def cautions(self) -> Iterator[Note]:
        """Yield a warning if the units have too few rows, on average, to estimate their effects."""
        rows = len(self.unit) / (self.unit.max() + 1)
        if rows < _LEAST_UNIT_ROWS:
            yield _SHORT_UNITS.note(rows=rows, least=_LEAST_UNIT_ROWS)

    def with_effects_removed(self, effects: Array | None = None) -> Self:
        """Return the sample with the outcomes that its rows would have in the average unit.

        ``effects`` holds each unit's effect. By default they are found by least squares.
        """
        if effects is None:
            effects = within_fit(self.X, self.y, self.weights, self.unit)[0]
        return replace(self, y=without_effects(self.y, effects, self.weights, self.unit))
