"""Where each part of a study's design came from, for the lines above a table."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Sources:
    """For each argument, a column's name, or "an array"; empty if it was not given."""

    weights: str = ""
    freq_weights: str = ""
    cluster: str = ""
    strata: str = ""
    subset: str = ""
    group: str = ""
    censoring: tuple[str, ...] = ()  # one for each of its columns
    unit: str = ""  # the first set of fixed effects
    time_unit: str = ""  # "days", if the times are durations
