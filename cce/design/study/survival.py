"""Right-censored outcomes: the event indicator, and the times."""

import re

import numpy as np
import pandas as pd

from cce.core.arrays import Array
from cce.core.coordinates import robust_scale
from cce.core.options import counted, quoted
from cce.exceptions import SuspectValuesWarning, warn

# Times closer than this share of their spread are tied. R's survival package has the same figure.
_TIED = np.finfo(float).eps ** 0.5


def survival_times(times: Array, name: str) -> Array:
    """Make equal the times that differ only by rounding: their order decides who is at risk."""
    if (times < 0).any() and not re.search(r"\blog\w*\(", name):
        warn(
            f"The time {name!r} is negative in {counted((times < 0).sum(), 'row')} (down to "
            f"{times.min():g}). If that is a code for missing, replace it with NaN.",
            SuspectValuesWarning,
        )
    distinct, place = np.unique(times, return_inverse=True)
    spread = robust_scale(distinct - distinct[len(distinct) // 2])
    is_new = np.append(True, np.diff(distinct) > _TIED * spread)
    return distinct[is_new][np.cumsum(is_new) - 1][place]


def event_indicator(column: pd.Series, name: str) -> Array:
    """True for an event and False for censoring, from 0/1 or booleans and nothing else."""
    distinct = list(pd.unique(column))
    if odd := [value for value in distinct if isinstance(value, str) or value not in (0, 1)]:
        raise ValueError(
            f"The event {name!r} must be 0/1 or boolean (1 for an event, 0 for censored), but "
            f"holds {quoted(odd, 4)}. Write a condition, as in Surv(time, status == 2)."
        )
    event = np.asarray(column).astype(bool)
    if not event.any():
        raise ValueError(f"The event {name!r} is 0 in every row used: all outcomes are censored.")
    return event
