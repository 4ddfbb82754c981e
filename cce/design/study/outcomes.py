"""Outcomes that need more than reading: survival times, transforms, and log links.

Each can be given in a way that runs but answers the wrong question, as with an event that is coded
backwards, or an exposure whose log was forgotten. This module converts them and checks for that.

*Start-stop data* cuts each person's follow-up into several rows. It is not supported, so its signs
get a warning. Throughout, ``name`` is a column's name, for messages.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from cce.core.arrays import LARGEST_WHOLE, LONG_ROUNDING, ROUNDING, USERS_ROUNDING, Array
from cce.core.coordinates import robust_scale
from cce.core.note import Note, NoteKind
from cce.core.options import choice, counted, quoted
from cce.core.phrases import Figure, Names
from cce.design.columns.frames import Frame
from cce.design.columns.values import finite, numbers
from cce.design.study.horizon import Horizon, capped, in_days
from cce.exceptions import SuspectValuesWarning, warn
from cce.runtime.portable import Portable
from cce.samples.sampling import SamplingDesign

# Times closer than this share of their spread are tied. R's survival package has the same figure.
_TIED = np.finfo(float).eps ** 0.5
# Clusters are taken for start-stop data if independent rows would look so less often than this.
_BY_CHANCE = 0.001
_FROM_ZERO = "Each row is taken as a whole time from zero, which would make these results wrong."
_ONE_ROW = "Keep one row for each person, with the covariates at the start."
Function = Callable[[Array], Array]

_DELAYED_ENTRY = NoteKind(
    "By {start}, {rows} began after time zero, as in start-stop data. " + _FROM_ZERO,
    SuspectValuesWarning,
    _ONE_ROW,
)
_START_STOP = NoteKind(
    "No cluster has two {rows}, so each looks like one person's follow-up, cut into start-stop "
    "rows. " + _FROM_ZERO,
    SuspectValuesWarning,
    _ONE_ROW,
)


class Outcome(NamedTuple):
    """The outcomes of the rows used, as (n,) arrays."""

    y: Array  # capped at any horizon
    times: Array  # as they were recorded
    event: Array | None  # False where a time is censored


def read_outcome(
    column: pd.Series, name: str, horizon: Horizon, events: pd.Series | None, events_name: str
) -> Outcome:
    """Read a numeric outcome, or survival times with their events, up to any horizon."""
    times = (in_days if horizon.is_duration else numbers)(column, name).copy()
    event = None
    if events is not None:
        times = survival_times(times, name, horizon.length)
        event = event_indicator(events, events_name)
    y = capped(times, horizon.length, event) if horizon.is_finite else times
    return Outcome(y, times, event)


def survival_times(times: Array, name: str, horizon: float = np.inf) -> Array:
    """Return the times, with those that differ only by rounding made equal.

    Rounding must not order them, since their order decides who is at risk. Times that differ from
    the horizon only by rounding become the horizon. Negative times get a warning, unless the name
    shows that they are logs.
    """
    if (times < 0).any() and not re.search(r"\blog\w*\(", name):
        warn(
            f"The time {name!r} is negative in {counted((times < 0).sum(), 'row')} (down to "
            f"{times.min():g}). If that is a code for missing, replace it with NaN.",
            SuspectValuesWarning,
        )
    distinct, place = np.unique(times, return_inverse=True)
    spread = robust_scale(distinct - distinct[len(distinct) // 2])
    is_new = np.append(True, np.diff(distinct) > _TIED * spread)
    tie_group = np.cumsum(is_new) - 1
    tied_times = distinct[is_new]
    tied_times[tie_group[np.abs(distinct - horizon) <= _TIED * spread]] = horizon
    return tied_times[tie_group][place]


def event_indicator(column: pd.Series, name: str) -> Array:
    """Return True for an event and False for censoring, from 0/1 or booleans and nothing else."""
    distinct = list(pd.unique(column))
    if odd := [value for value in distinct if isinstance(value, str) or value not in (0, 1)]:
        raise ValueError(
            f"The event {name!r} must be 0/1 or boolean (1 for an event, 0 for censored), but "
            f"holds {quoted(odd, 4)}. {_how_to_code(name, distinct)}"
        )
    event = np.asarray(column).astype(bool)
    if not event.any():
        raise ValueError(f"The event {name!r} is 0 in every row used: all outcomes are censored.")
    if _is_named_as_censoring(name):
        warn(
            f"{name!r} is taken to be 1 for an event, but its name suggests that 1 means censored. "
            f"If so, give {name} == 0 as the event; if not, {name} == 1.",
            SuspectValuesWarning,
        )
    return event


def _is_named_as_censoring(name: str) -> bool:
    """Return whether a column's name, such as CDISC's CNSR, suggests that 1 means censored.

    A condition does not count, since it is the user's own choice. Nor does "cens", which is used
    with both meanings.
    """
    words = r"cnsr|(?<!un)(?<!not)(?<!not[_. ])censor|alive|survived|survivor"
    return bool(re.fullmatch(r"[\w.]+|`.*`", name) and re.search(words, name, re.IGNORECASE))


def _how_to_code(name: str, codes: list[Any]) -> str:
    """Return advice on writing the event as a condition, for a column with these codes."""
    is_text = any(isinstance(code, str) for code in codes)
    if is_text:
        ordered = [repr(code) for code in sorted(map(str, codes))]
    else:
        ordered = [f"{code:g}" for code in sorted(codes)]
    # The codes that read like censoring go first, so the last is the likeliest to be the event.
    ordered.sort(key=lambda code: not re.search(r"cens|alive|none|^'no", code, re.IGNORECASE))
    if _is_named_as_censoring(name) and "0" in ordered:
        return f"If 0 marks an event, as in CDISC's CNSR, write Surv(time, {name} == 0)."
    if len(codes) <= 2:
        return f"Write a condition for the event, as in Surv(time, {name} == {ordered[-1]})."
    return (
        f"These may be competing risks. If {ordered[0]} means censored, Surv(time, {name} != "
        f"{ordered[0]}) gives the time lived free of them all. Surv(time, {name} == {ordered[-1]}) "
        "counts the others as censoring: it gives the longer time of a world in which they do not "
        "occur, and only if the risks are independent."
    )


def delayed_entry(time: str, frame: Frame, keep: Array) -> list[Note]:
    """Return a note if some of the rows kept began after time zero, as in start-stop data.

    That can be seen only if the time is a column such as "tstop", and the data has its "tstart"
    too.
    """
    start = time.replace("stop", "start").replace("STOP", "START")
    if start == time or frame.names.count(start) != 1 or frame[start].dtype != float:
        return []
    if not (rows := (frame[start][keep] > 0).sum()):
        return []
    return [_DELAYED_ENTRY.note(start=Names.of(start), rows=Figure(counted(rows, "row")))]


def start_stop_rows(event: Array, sampling: SamplingDesign) -> list[Note]:
    """Return a note if the clusters look like people whose follow-up is cut into start-stop rows.

    In such data no cluster has two events; or, if events recur, no cluster has two censored rows.
    """
    clusterings = sampling.clusterings if sampling.is_clustered else []
    for cluster, (kind, flag) in product(
        clusterings, [("events", event), ("censored rows", ~event)]
    ):
        sizes = np.bincount(cluster)
        chance_if_independent = special.bdtr(1, sizes[sizes > 1], flag.mean()).prod()
        if np.bincount(cluster, flag).max() == 1 and chance_if_independent < _BY_CHANCE:
            return [_START_STOP.note(rows=kind)]
    return []


def _signed_square(values: Array) -> Array:
    """Invert the square root, in a way that stays increasing if a fitted quantile dips below 0."""
    return values * np.abs(values)


_NAMED: dict[str, tuple[Function, Function]] = {
    "log": (np.log, np.exp),
    "log1p": (np.log1p, np.expm1),
    "sqrt": (np.sqrt, _signed_square),
}


@dataclass(frozen=True)
class Transform:
    """A transform of the outcome: its name, and the inverse that leads back to the outcome."""

    name: str
    inverse: Portable[Function]

    def back(self, values: Array) -> Array:
        """Return values of the fitted scale on the outcome's own scale.

        Unlike the user's own function, this method can always be pickled.
        """
        return self.inverse.get()(values)


def transform_outcome(transform: Any, y: Array, outcome: str) -> tuple[Array, Transform]:
    """Apply a named transform or a (function, inverse) pair, checking both on the data.

    Return the transformed outcomes, and the ``Transform`` that undoes them.
    """
    if isinstance(transform, str):
        name = transform
        forward, inverse = _NAMED[choice("transform", transform, _NAMED)]
    elif (
        isinstance(transform, tuple | list)
        and len(transform) == 2
        and all(map(callable, transform))
    ):
        forward, inverse = transform
        name = getattr(forward, "__name__", "")
        name = name if name.isidentifier() else "transform"
    else:
        raise ValueError(
            "transform must be 'log', 'log1p', 'sqrt' or a pair (function, inverse); "
            f"got {transform!r}."
        )
    with np.errstate(all="ignore"):
        transformed = finite(np.array(forward(y.copy()), dtype=float), f"{name}({outcome})")
        restored = np.asarray(inverse(transformed.copy()), dtype=float)
    ordered = transformed[np.argsort(y)]
    if (np.diff(ordered) < -ROUNDING * np.abs(ordered[1:])).any():
        raise ValueError(
            f"The transform is not increasing over the values of {outcome!r}. Quantiles carry over "
            "only through an increasing function."
        )
    if not np.allclose(restored, y, rtol=USERS_ROUNDING, atol=LONG_ROUNDING * np.abs(y).mean()):
        raise ValueError(
            f"The second function of transform= is not the inverse of the first on {outcome!r}. "
            "Give a matching pair, such as (np.log, np.exp)."
        )
    return transformed, Transform(name, Portable("The inverse of the transform", inverse))


def check_for_log_link(y: Array, name: str, lacking: Callable[[Array], str]) -> None:
    """Raise an error if an outcome is negative, or if all are zero in the sample or in a level.

    ``lacking(rows)`` names any levels that none of those rows has.
    """
    if (y < 0).any():
        raise ValueError(
            f"family= needs outcomes of zero or more, but {name!r} is negative in "
            f"{counted((y < 0).sum(), 'row')} (down to {y.min():g}). Correct those rows, or for "
            "differences use backend='projection' in place of family=."
        )
    if not y.any():
        raise ValueError(f"{name!r} is zero in every row used, so it has no ratios.")
    if absent := lacking(y > 0):
        raise ValueError(
            f"{name!r} is zero in every row with {absent}, so that level has no ratio. Merge it "
            "with another, or leave its rows out with subset=."
        )


def check_offset(offset: Array, parts: Sequence[str]) -> None:
    """Raise an error for an offset whose range is too wide for the log of an exposure.

    ``parts`` are the expressions whose sum is the offset. One that mentions a log is trusted.
    """
    if (advice := log_of_exposure(parts)) and np.ptp(offset) > np.log(LARGEST_WHOLE):
        raise ValueError(
            f"The offset runs from {offset.min():g} to {offset.max():g}, and the mean is "
            f"multiplied by its exponential. {advice}"
        )


def log_of_exposure(parts: Sequence[str]) -> str:
    """Return the advice for an offset whose log was forgotten, or "" if it mentions a log."""
    if any("log" in part.lower() for part in parts):
        return ""
    logs = " + ".join(f"offset(log({part}))" for part in parts)
    return f"An offset is the log of an exposure, as in '+ {logs}'."
