"""Samples whose least squares absorbs any number of sets of fixed effects.

A *set* is one factor after the ``|`` of a formula, and has an effect for each of its *levels*. To
*absorb* the sets is to take them out of each column, in place of adding dummies.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import ClassVar

from cce.core.note import Fact, Note, NoteKind
from cce.core.options import counted
from cce.exceptions import FewRowsWarning
from cce.samples.capabilities import Capability
from cce.samples.sample import PanelSample, RestrictedSample, Sample
from cce.samples.sources import Sources
from cce.samples.within import FixedEffects

# With fewer rows than this to a level, the outer fractions are biased; see docs/coverage.md.
_LEAST_ROWS = 10

_SHORT_LEVELS = NoteKind(
    "With {rows:.1f} rows to each {level}, the outer fractions are biased, and their intervals "
    "can miss. The Average is not.",
    FewRowsWarning,
    "Use wider fractions.",
    "With {rows:.1f} rows to each {level}, the outer fractions are biased.",
)


@dataclass(frozen=True, eq=False)
class AbsorbedSample(Sample):
    """A sample for the projection, with one or more sets of fixed effects.

    The constant is the first column, and the levels of the first set are the *units*.
    """

    absorbed: FixedEffects = field(kw_only=True)
    names: tuple[str, ...] = field(kw_only=True)  # the name of each set
    # This sample's X holds the constant, and the other columns with the effects taken out.
    within: Sample = field(kw_only=True)

    cannot: ClassVar[Mapping[Capability, str]] = {
        capability: PanelSample.cannot[capability]
        for capability in (Capability.POPULATION, Capability.CHECK)
    }
    formed_among = "outcomes with the same covariates and fixed effects"

    @property
    def effects(self) -> FixedEffects:
        """The sets of fixed effects, as an object that takes them out of any column."""
        return self.absorbed

    @property
    def varying(self) -> Sample:
        """The sample with the fixed effects taken out of its terms."""
        return self.within

    def facts(self, sources: Sources) -> list[Fact]:
        """Return the lines above a table: each set of fixed effects with its number of levels.

        Any lines of a plain sample follow.
        """
        lines: list[Fact] = []
        for name, totals in zip(self.names, self.effects.totals, strict=True):
            value = counted(len(totals), "level")
            value += "" if lines else "; the Intercept and predictions are for the average one"
            lines.append(
                Fact(f"Fixed effects, {name}", value, f"Fixed effects for {name} ({value})")
            )
        return [*lines, *super().facts(sources)]

    def cautions(self) -> Iterator[Note]:
        """Yield a warning if the finest fixed effects have too few rows for the outer fractions."""
        finest = self.effects.needed[0]
        if (rows := len(self.y) / len(self.effects.totals[finest])) < _LEAST_ROWS - 0.5:
            yield _SHORT_LEVELS.note(rows=rows, level=self.names[finest])


@dataclass(frozen=True, eq=False)
class AbsorbedRestrictedSample(AbsorbedSample, RestrictedSample):
    """A sample with both absorbed fixed effects and censored times up to a horizon."""

    cannot: ClassVar[Mapping[Capability, str]] = {
        **RestrictedSample.cannot,
        **AbsorbedSample.cannot,
    }
