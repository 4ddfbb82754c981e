"""Outcomes up to a horizon: ``horizon=`` and ``censoring=``, and the follow-up that they need."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import timedelta
from decimal import ROUND_FLOOR, Decimal, localcontext
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cce.core.arrays import Array
from cce.core.options import counted
from cce.design.columns.frames import Frame, several_columns
from cce.design.columns.labels import as_labels, combined
from cce.exceptions import SuspectValuesWarning, warn
from cce.samples.sample import RestrictedSample, Sample

# The strata of ``censoring`` must have this many rows on average.
_LEAST_ROWS = 10
# A horizon may be in the wrong unit if this share have an event by then, and the median time is so
# many times as long.
_ALMOST_NOBODY, _FAR_SHORT = 0.05, 5
_DAY, _VAGUE_UNITS = pd.Timedelta(days=1), ("Y", "M", "generic")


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


class Horizon(NamedTuple):
    """The time up to which a restricted mean runs, or infinity if there is none."""

    length: float = np.inf
    is_duration: bool = False  # If so, the times must be durations too, and all count in days.

    @property
    def is_finite(self) -> bool:
        return self.length < np.inf


def checked_horizon(horizon: Any, censoring: Any = None) -> Horizon:
    """Check the user's ``horizon=``, which ``censoring=`` needs."""
    if horizon is None:
        if censoring is not None:
            raise ValueError("censoring= applies to a restricted mean. Give horizon= too.")
        return Horizon()
    if isinstance(horizon, np.timedelta64) and np.datetime_data(horizon.dtype)[0] in _VAGUE_UNITS:
        raise ValueError(f"horizon={horizon!r} has no fixed length. Give it in days.")
    is_duration = isinstance(horizon, np.timedelta64 | timedelta)
    value = pd.Timedelta(horizon) / _DAY if is_duration else horizon
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise ValueError(
            f"horizon must be a positive, finite number, in the units of the time; got {horizon!r}."
        )
    return Horizon(float(value), is_duration)


def in_days(column: pd.Series, name: str) -> Array:
    """The times, for a horizon that is a duration."""
    if column.dtype.kind != "m":
        raise ValueError(
            f"horizon= is a duration, but {name!r} is not, so its unit is not known. Give the "
            f"horizon as a number, in the units of {name!r}."
        )
    return (column / _DAY).to_numpy(float, copy=True)


def read_censoring(frame: Frame, given: Any) -> tuple[dict[str, pd.Series], tuple[str, ...]]:
    """Its columns, each under a role of its own; and where each came from."""
    if isinstance(given, list | tuple) and not given:
        raise ValueError("censoring= is an empty list. Give a column's name, or leave it out.")
    parts = several_columns(given, [len(frame)], frame.names)
    names = [x if isinstance(x, str) else getattr(x, "name", None) or "censoring" for x in parts]
    columns = [frame[x] if isinstance(x, str) else frame.beside(x, "censoring") for x in parts]
    found = {f"censoring {k}": x.rename(str(names[k])) for k, x in enumerate(columns)}
    return found, tuple(x if isinstance(x, str) else "an array" for x in parts)


def strata_of(columns: Sequence[pd.Series], size: int, event: Array | None) -> Grouping:
    """One for each combination of these columns' values, in a sample of so many observations."""
    each = [as_labels(column, str(column.name), sort=True) for column in columns]
    codes = combined(each)
    firsts = np.unique(codes, return_index=True)[1]
    if len(firsts) > 1 and size < _LEAST_ROWS * len(firsts):
        raise ValueError(
            f"censoring= makes {len(firsts):,} strata of {counted(size, 'row')}, and each needs a "
            "Kaplan-Meier curve of its own. Merge levels, or cut a number: pd.qcut(x, 5)."
        )
    if event is not None and not event.all() and (event == event[firsts][codes]).all():
        raise ValueError(
            "censoring= names the strata within which censoring is independent of survival, such "
            "as the arms. These put the events apart from the censored rows, so nothing could "
            "stand in for those. Leave it out: Surv(time, event) already says who is censored."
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
    share = np.mean((y < horizon) & (True if event is None else event))
    if share < _ALMOST_NOBODY and _FAR_SHORT * horizon < (median := np.median(y)):
        warn(
            f"Only {share:.1%} of the rows have an event before the horizon of {horizon:g}, and "
            f"the median time is {median:.4g}. Check that the horizon is in the units of the time.",
            SuspectValuesWarning,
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
