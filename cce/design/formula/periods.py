"""Time in a panel or a series: the formula's ``lag``, and whether rows follow each other."""

import re
from typing import Any

import numpy as np
import pandas as pd

from cce.core.arrays import Array
from cce.design.columns.storage import as_column

_TIME_NAME = re.compile(
    r"(.*[_. ])?(t|time|date|period|wave|visit|round|y(ea)?r|season|quarter|month|(week)?day|week"
    r"|hour)s?",
    re.IGNORECASE,
)
# Longer steps than this many of the shortest are a way to write dates, as from 201912 to 202001.
_LONGEST_GAP = 10


def lag(data: Any, k: Any = 1, *, time: Any = None, unit: Any = None, **others: Any) -> pd.Series:
    """Each row's value k periods earlier in its unit; with no ``time``, k rows above."""
    k = others.pop("n", others.pop("offset", k))  # dplyr's name for it, and formulaic's
    if others:
        raise ValueError(f"lag has no argument {min(others)}. Write lag(x, k=1, time=year)")
    if np.size(k) != 1 or not isinstance(k := np.ravel(k).tolist()[0], int | float) or k % 1:
        raise ValueError("a lag is one whole number. For several, write lag(x, 1) + lag(x, 2)")
    values, k = as_column(data, "x"), int(k)
    units = np.zeros(len(values), int) if unit is None else pd.factorize(_named(unit, "unit"))[0]
    if time is None:
        periods = pd.Series(units).groupby(units).cumcount().to_numpy()
    else:
        periods = period_numbers(_named(time, "time"))
    known = np.flatnonzero((units >= 0) & ~np.isnan(periods))
    own = pd.MultiIndex.from_arrays([units[known], periods[known]])
    if not own.is_unique:
        whose = ". Name the unit, as in lag(x, time=year, unit=id)"
        raise ValueError(
            "several rows have the same time"
            + (whose if unit is None else " in one unit. Keep one row for each")
        )
    earlier = own.get_indexer(pd.MultiIndex.from_arrays([units[known], periods[known] - k]))
    if time is not None and (earlier < 0).all():
        step = np.diff(np.unique(periods[known])).min(initial=np.inf)
        raise ValueError(
            f"no row is {k} after another, and times are {step:g} or more apart. Set k"
        )
    places = np.full(len(values), -1)
    places[known] = np.where(earlier < 0, -1, known[earlier])
    return values.reindex(places).set_axis(getattr(data, "index", values.index))


def _named(given: Any, argument: str) -> pd.Series:
    if np.ndim(given) == 0:
        raise ValueError(f"{argument}= takes a column with no quotes, as in {argument}={given}")
    return as_column(given, argument)


def period_numbers(time: pd.Series) -> Array:
    """Whole numbers as they are; dates and ordered levels counted in their own step."""
    if isinstance(time.dtype, pd.CategoricalDtype):
        if time.cat.categories.dtype.kind == "O" and time.cat.ordered:
            return np.where(time.isna(), np.nan, time.cat.codes)
        time = as_column(np.asarray(time), "time")
    if time.dtype.kind == "M":
        local, known = time.dt.tz_localize(None), time.dropna().dt
        is_monthly = known.day.nunique() == 1 or known.is_month_end.all()
        counts = 12 * local.dt.year + local.dt.month
        if not is_monthly or counts.nunique() < time.nunique():
            counts = (local - local.min()).dt.total_seconds().round()
        found = (counts - counts.min()).to_numpy(float, na_value=np.nan)
        return found / max(np.gcd.reduce(np.nan_to_num(found).astype(np.int64)), 1)
    if time.dtype.kind not in "fi" or (time % 1 > 0).any():
        raise ValueError("its time must be whole numbers, dates or an ordered categorical")
    return time.to_numpy(float)


def is_named_as_time(name: str) -> bool:
    """As "year" and "visit_date" are."""
    return bool(_TIME_NAME.fullmatch(name))


def steps_between_rows(time: pd.Series, unit: Array) -> Array | None:
    """The periods from each row to the next of its unit; or None if the column is no time."""
    try:
        periods = pd.Series(period_numbers(time)).dropna()
    except ValueError:
        return None
    apart = periods.sort_values().groupby(pd.Series(unit)).diff().dropna()
    if apart.empty or not 0 < apart.min() == apart.quantile(0.5, "lower"):
        return None
    if apart.max() > _LONGEST_GAP * apart.min():
        periods, apart = periods.rank(method="dense"), pd.Series([1.0])
    return np.asarray(periods.groupby(pd.Series(unit)).diff().dropna() / apart.min())
