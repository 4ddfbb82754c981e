"""Outcomes up to a horizon: ``horizon=`` and ``censoring=``, and the follow-up that they need."""

from collections.abc import Sequence
from dataclasses import replace
from decimal import ROUND_FLOOR, Decimal, localcontext
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cce.core.arrays import Array
from cce.core.options import counted
from cce.design.columns.frames import Frame
from cce.design.columns.labels import as_labels, combined
from cce.samples.sample import RestrictedSample, Sample

# The strata of ``censoring`` must have this many rows on average.
_LEAST_ROWS = 10


class Grouping(NamedTuple):
    """A division of the rows, as by a factor: its name, its levels, and (n,) places among those."""

    name: str
    levels: Sequence[Any]
    codes: Array

    def named(self, level: int) -> str:
        """Such as "arm = 'control'"."""
        value = self.levels[level]
        return f"{self.name} = {value!r}" if isinstance(value, str) else f"{self.name} = {value}"

    def longest(self, y: Array) -> Array:
        """Of each level's times."""
        found = np.full(len(self.levels), -np.inf)
        np.maximum.at(found, self.codes, y)
        return found

    def ends_censored(self, y: Array, event: Array) -> Array:
        """For each level, whether anyone is left when its follow-up ends."""
        is_last = y == self.longest(y)[self.codes]
        return np.bincount(self.codes, is_last & ~event, len(self.levels)) > 0


def checked_horizon(horizon: Any, censoring: Any = None) -> float:
    """The user's, or infinity for none."""
    if horizon is None:
        if censoring is not None:
            raise ValueError("censoring= applies to a restricted mean. Give horizon= too.")
        return np.inf
    if (
        isinstance(horizon, bool)
        or not isinstance(horizon, Real)
        or not 0 < float(horizon) < np.inf
    ):
        raise ValueError(
            f"horizon must be a positive, finite number, in the units of the time; got {horizon!r}."
        )
    return float(horizon)


def read_censoring(frame: Frame, given: Any) -> tuple[dict[str, pd.Series], str]:
    """Its columns, each under a role of its own; and their names, for a table."""
    names = [given] if isinstance(given, str) else given
    is_listed = isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)
    if is_listed and not names:
        raise ValueError("censoring= is an empty list. Give a column's name, or leave it out.")
    if is_listed and (len(names) != len(frame) or set(names) <= set(frame.names)):
        return {f"censoring {x}": frame[x].rename(x) for x in names}, " and ".join(names)
    return {"censoring": frame.beside(given, "censoring").rename("censoring")}, "an array"


def strata_of(columns: Sequence[pd.Series], size: int) -> Grouping:
    """One for each combination of these columns' values, in a sample of so many observations."""
    each = [as_labels(column, str(column.name), sort=True) for column in columns]
    codes = combined(each)
    firsts = np.unique(codes, return_index=True)[1]
    if len(firsts) > 1 and size < _LEAST_ROWS * len(firsts):
        raise ValueError(
            f"censoring= makes {len(firsts):,} strata of {counted(size, 'row')}, and each needs a "
            "Kaplan-Meier curve of its own. Merge levels, or cut a number: pd.qcut(x, 5)."
        )
    values = [[labels.categories[k] for k in labels.codes[firsts]] for labels in each]
    levels = (
        values[0]
        if len(each) == 1
        else [f"({', '.join(map(str, x))})" for x in zip(*values, strict=True)]
    )
    return Grouping(", ".join(str(column.name) for column in columns), levels, codes)


def capped(y: Array, horizon: float, event: Array | None = None) -> Array:
    """The outcomes up to the horizon."""
    if not (y if event is None else y[event]).min() < horizon:
        first = "The least outcome is" if event is None else "The first event is at"
        raise ValueError(
            f"{first} {(y if event is None else y[event]).min():g}, so every row has the horizon "
            f"of {horizon:g} as its mean. Give a longer one, in the units of the time."
        )
    return np.minimum(y, horizon)


def restricted(
    sample: Sample,
    times: Array,
    event: Array | None,
    horizon: float,
    strata: Grouping | None = None,
    factors: Sequence[Grouping] = (),
) -> Sample:
    """From a sample of the capped times. Each stratum and level must be followed to the horizon."""
    if event is None:
        if strata is not None:
            raise ValueError("censoring= needs a censored outcome. Write it as Surv(time, event).")
        return replace(sample, horizon=horizon)
    everyone = Grouping("", [""], np.zeros(len(times), np.int64))
    short = []
    for grouping in (everyone, *filter(None, [strata]), *factors):
        longest = grouping.longest(times)
        is_short = (longest < horizon) & grouping.ends_censored(times, event)
        for level in map(int, np.flatnonzero(is_short)):
            short.append((longest[level], "" if grouping is everyone else grouping.named(level)))
    if short:
        longest, name = min(short)
        whose = f" of the rows with {name}" if name else ""
        cure = ", or merge that level with another" if name else ""
        raise ValueError(
            f"horizon={horizon:g} lies past the follow-up{whose}, so the mean up to it cannot be "
            f"estimated. The longest possible is {_rounded_down(longest)}: give that or less{cure}."
        )
    parts = sample.X, sample.y, sample.coordinates, sample.sampling, event & (times <= horizon)
    return RestrictedSample(*parts, (strata or everyone).codes, horizon=horizon)


def _rounded_down(value: float) -> str:
    """So that the number which is printed will do."""
    with localcontext(prec=6, rounding=ROUND_FLOOR):
        return f"{(+Decimal(repr(float(value)))).normalize():f}"
