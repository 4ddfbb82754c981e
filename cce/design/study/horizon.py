"""Outcomes up to a horizon: ``horizon=`` and ``censoring=``, and the follow-up that they need.

Where follow-up ends before everyone has had the event, the mean time cannot be estimated. The
*restricted mean* can: it is the mean of the time capped at a *horizon*. It needs follow-up that
reaches the horizon, which is checked here.

``censoring=`` names the *strata* within which censoring is independent of survival. Each gets its
own Kaplan-Meier curve. Throughout, ``event`` is (n,), and False where a time is censored.
"""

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
# A horizon may be in the wrong unit if less than this share of the rows have an event by then.
_ALMOST_NOBODY = 0.05
# For a warning of that, the median time must also be over this many times the horizon.
_FAR_SHORT = 5
_DAY = pd.Timedelta(days=1)
# These units of a numpy duration have no fixed length.
_VAGUE_UNITS = ("Y", "M", "generic")


class Grouping(NamedTuple):
    """A division of the rows into levels, as by a factor.

    ``codes`` is (n,), and holds the position of each row's level in ``levels``.
    """

    name: str
    levels: Sequence[Any]
    codes: Array

    def named(self, level: int) -> str:
        """Return the name of the level at this position, such as "arm = 'control'"."""
        value = self.levels[level]
        return f"{self.name} = {value!r}" if isinstance(value, str) else f"{self.name} = {value}"

    def longest(self, y: Array) -> Array:
        """Return the longest of the times ``y`` in each level."""
        longest = np.full(len(self.levels), -np.inf)
        np.maximum.at(longest, self.codes, y)
        return longest

    def ends_censored(self, y: Array, event: Array) -> Array:
        """Return whether each level has a censored row at its longest time.

        If so, someone is still at risk when the level's follow-up ends.
        """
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
    """Check the user's ``horizon=``, and that it is given if ``censoring=`` is."""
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
    """Return a column of durations in days, as a horizon that is a duration requires."""
    if column.dtype.kind != "m":
        raise ValueError(
            f"horizon= is a duration, but {name!r} is not, so its unit is not known. Give the "
            f"horizon as a number, in the units of {name!r}."
        )
    return (column / _DAY).to_numpy(float, copy=True)


def read_censoring(frame: Frame, given: Any) -> tuple[dict[str, pd.Series], tuple[str, ...]]:
    """Read the columns that ``censoring=`` gives.

    Return them by role ("censoring 0", "censoring 1" ...), and the source of each, which is its
    name, or words such as "5 groups of age".
    """
    if isinstance(given, list | tuple) and not given:
        raise ValueError("censoring= is an empty list. Give a column's name, or leave it out.")
    parts = several_columns(given, [len(frame)], frame.names)
    names = [
        part if isinstance(part, str) else getattr(part, "name", None) or "censoring"
        for part in parts
    ]
    columns = [
        frame[part] if isinstance(part, str) else frame.beside(part, "censoring") for part in parts
    ]
    by_role = {f"censoring {k}": column.rename(str(names[k])) for k, column in enumerate(columns)}
    return by_role, tuple(map(_source_of, parts, columns))


def _source_of(given: Any, column: pd.Series) -> str:
    """Return the words for one column of ``censoring=``. A Series keeps its source's name."""
    if isinstance(given, str):
        return given
    name = getattr(given, "name", None)
    return counted(column.nunique(), "group") + (f" of {name}" if name else "")


def strata_of(columns: Sequence[pd.Series], size: int, event: Array | None) -> Grouping:
    """Return the censoring strata: one for each combination of these columns' values.

    ``size`` is the number of observations. It is an error if the strata are too small, or if they
    separate the events from the censored rows.
    """
    labelled = [as_labels(column, str(column.name), sort=True) for column in columns]
    codes = combined(labelled)
    firsts = np.unique(codes, return_index=True)[1]  # the first row of each stratum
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
    values = [[labels.categories[k] for k in labels.codes[firsts]] for labels in labelled]
    levels = (
        values[0]
        if len(labelled) == 1
        else [f"({', '.join(map(str, stratum))})" for stratum in zip(*values, strict=True)]
    )
    return Grouping(", ".join(str(column.name) for column in columns), levels, codes)


def capped(y: Array, horizon: float, event: Array | None = None) -> Array:
    """Return the outcomes capped at the horizon.

    A horizon with no event before it is an error, and one that seems to be in the wrong unit gets a
    warning.
    """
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
    """Return the sample for a restricted mean, given a sample of the capped times.

    ``times`` are the times before capping. The whole sample, each stratum and each level of
    ``factors`` must be followed to the horizon, unless its last rows all had the event.
    """
    if event is None:
        if strata is not None:
            raise ValueError("censoring= needs a censored outcome. Write it as Surv(time, event).")
        return replace(sample, horizon=horizon)
    all_rows = Grouping("", [""], np.zeros(len(times), np.int64))
    short_follow_ups = []
    for grouping in (all_rows, *filter(None, [strata]), *factors):
        longest = grouping.longest(times)
        is_short = (longest < horizon) & grouping.ends_censored(times, event)
        for level in map(int, np.flatnonzero(is_short)):
            short_follow_ups.append(
                (longest[level], "" if grouping is all_rows else grouping.named(level))
            )
    if short_follow_ups:
        longest, name = min(short_follow_ups)
        whose = f" of the rows with {name}" if name else ""
        cure = ", or merge that level with another" if name else ""
        raise ValueError(
            f"horizon={horizon:g} lies past the follow-up{whose}, so the mean up to it cannot be "
            f"estimated. The longest possible is {_rounded_down(longest)}: give that or less{cure}."
        )
    return RestrictedSample(
        sample.X,
        sample.y,
        sample.coordinates,
        sample.sampling,
        event & (times <= horizon),
        (strata or all_rows).codes,
        horizon=horizon,
    )


def _rounded_down(value: float) -> str:
    """Format a time to six digits, rounded down so that the printed number is a valid horizon."""
    with localcontext(prec=6, rounding=ROUND_FLOOR):
        return f"{(+Decimal(repr(float(value)))).normalize():f}"
