"""Time in a panel or a series: the formula's ``lag``, and whether rows follow each other.

A time may be stored as whole numbers, dates, ordered levels, or codes such as 201912. Each form is
turned into "period numbers", in which consecutive periods differ by 1. A "unit" is a panel's
subject.
"""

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
# A step of more than this many times the shortest is not taken for absent periods. It is put down
# to the way that dates are written, as in the step from 201912 to 202001.
_LONGEST_GAP = 10
# The range of the numbers that may be years.
_YEARS = (1900, 2100)
# The seconds in a week.
_WEEK = 7 * 86_400


def lag(data: Any, k: Any = 1, *, time: Any = None, unit: Any = None, **others: Any) -> pd.Series:
    """Return each row's value k periods earlier in its unit; or with no ``time``, k rows above.

    The value is missing where there is no such row.
    """
    k = others.pop("n", others.pop("offset", k))  # dplyr's name for it, and formulaic's
    if others:
        raise ValueError(f"lag has no argument {min(others)}. Write lag(x, k=1, time=year)")
    if np.size(k) != 1 or not isinstance(k := np.ravel(k).tolist()[0], int | float) or k % 1:
        raise ValueError("a lag is one whole number. For several, write lag(x, 1) + lag(x, 2)")
    values = as_column(data, "x")
    k = int(k)
    units = (
        np.zeros(len(values), int)
        if unit is None
        else pd.factorize(_column_argument(unit, "unit"))[0]
    )
    if time is None:
        periods = pd.Series(units).groupby(units).cumcount().to_numpy()
    else:
        periods = period_numbers(_column_argument(time, "time"))
    known = np.flatnonzero((units >= 0) & ~np.isnan(periods))
    keys = pd.MultiIndex.from_arrays([units[known], periods[known]])
    if not keys.is_unique:
        cure = ". Name the unit, as in lag(x, time=year, unit=id)"
        raise ValueError(
            "several rows have the same time"
            + (cure if unit is None else " in one unit. Keep one row for each")
        )
    earlier = keys.get_indexer(pd.MultiIndex.from_arrays([units[known], periods[known] - k]))
    if time is not None and (earlier < 0).all():
        step = np.diff(np.unique(periods[known])).min(initial=np.inf)
        raise ValueError(
            f"no row is {abs(k)} after another, and times are {step:g} or more apart. Set k"
        )
    places = np.full(len(values), -1)
    places[known] = np.where(earlier < 0, -1, known[earlier])
    return values.reindex(places).set_axis(getattr(data, "index", values.index))


def lead(data: Any, k: Any = 1, **options: Any) -> pd.Series:
    """Return each row's value k periods later. The arguments are those of ``lag``."""
    return lag(data, -np.asarray(options.pop("n", k)), **options)


def _column_argument(given: Any, argument: str) -> pd.Series:
    """Return ``time=`` or ``unit=`` as a standard column, and refuse a name in quotes."""
    if np.ndim(given) == 0:
        raise ValueError(f"{argument}= takes a column with no quotes, as in {argument}={given}")
    return as_column(given, argument)


def period_numbers(time: pd.Series) -> Array:
    """Return the (n,) number of each row's period, with NaN where the time is missing.

    Whole numbers are kept as they are. Dates, in any form, and ordered levels are counted in their
    own step. A column that cannot be a time raises a ValueError.
    """
    if isinstance(time.dtype, pd.CategoricalDtype):
        if time.cat.categories.dtype.kind == "O" and time.cat.ordered:
            return np.where(time.isna(), np.nan, time.cat.codes)
        time = as_column(np.asarray(time), "time")
    if time.dtype == object and pd.api.types.infer_dtype(time) == "period":
        return np.where(time.isna(), np.nan, pd.PeriodIndex(time).asi8)
    if time.dtype.kind == "M":
        return _periods_of_dates(time)
    if time.dtype.kind not in "fi" or (time % 1 > 0).any():
        raise ValueError("its time must be whole numbers, dates or an ordered categorical")
    return _periods_of_codes(time.astype(float))


def _periods_of_dates(time: pd.Series) -> Array:
    """Return the (n,) period numbers of dates, counted from the earliest.

    Dates that share one time of day count in months if each month has one date, or if all lie near
    a month's end. Failing that, they count in weekdays if they span over a week, and fall on all
    five weekdays and on no weekend. Any others count in seconds. The counts are then divided by
    their greatest common divisor, so that quarterly dates, say, are 1 apart.
    """
    local = time.dt.tz_localize(None)
    known = local.dropna().drop_duplicates().dt
    counts = 12 * local.dt.year + local.dt.month
    is_month_end = (known.days_in_month - known.day < 5).all() and counts.nunique() > 1
    is_daily = len(set(known.time)) == 1
    if not is_daily or not (is_month_end or counts.nunique() == time.nunique()):
        clock = local if is_daily else time  # a day may have 23 hours, but an hour is an hour
        counts = (clock - clock.min()).dt.total_seconds().round()
        if is_daily and set(known.weekday) == {0, 1, 2, 3, 4} and counts.max() > _WEEK:
            days = (counts / _WEEK * 7).round() + local.min().weekday()
            counts = 5 * (days // 7) + days % 7
    elapsed = (counts - counts.min()).to_numpy(float, na_value=np.nan)
    return elapsed / max(np.gcd.reduce(np.nan_to_num(elapsed).astype(np.int64)), 1)


def _periods_of_codes(time: pd.Series) -> Array:
    """Return the (n,) period numbers of whole numbers, which may be codes for dates.

    Dates may be written as 20191231, months as 201912, and quarters as 20194. Years with weeks are
    refused, and any other numbers are kept as they are.
    """
    known = time.dropna()
    # The year is followed by four digits for a date, two for a month, or one for a quarter.
    for digits, periods in ((4, 1231), (2, 12), (1, 4)):
        year, rest = divmod(known, 10**digits)
        min_years = 1 if digits == 4 else 2
        if not year.between(*_YEARS).all() or year.nunique() < min_years or rest.min() < 1:
            continue
        if digits == 4:
            dates = pd.to_datetime(
                time.astype("Int64").astype(str), format="%Y%m%d", errors="coerce"
            )
            if dates.count() == len(known):
                return _periods_of_dates(dates)
        elif rest.max() <= periods:
            return np.asarray(periods * (time // 10**digits) + time % 10**digits)
        elif digits == 2 and rest.max() <= 53:
            raise ValueError(
                "its time looks like years and weeks. Make dates of it: "
                "pd.to_datetime(data.week.astype(str) + '1', format='%G%V%u')"
            )
    return np.asarray(time)


def is_time(name: str, values: pd.Series | pd.Index) -> bool:
    """Return whether a column is named as a time, or holds dates or years."""
    distinct = pd.Index(list(values.dropna()[:10_000].unique()))
    if distinct.dtype.kind in "fiu" and len(distinct):
        return is_named_as_time(name) or (
            _YEARS[0] <= distinct.min() <= distinct.max() <= _YEARS[1]
        )
    return is_named_as_time(name) or distinct.inferred_type in ("datetime64", "period")


def is_named_as_time(name: str) -> bool:
    """Return whether a name suggests a time, as "year" and "visit_date" do."""
    return bool(_TIME_NAME.fullmatch(name))


def steps_between_rows(time: pd.Series, unit: Array) -> Array | None:
    """Return the steps in time from each row to the next row of its unit.

    The shortest step between a unit's sorted times counts as 1, and a step is negative where rows
    are out of order. Return None if the column does not look like a time: it has no period numbers,
    a time repeats within a unit, or the shortest step is not also the median one.
    """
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
