"""Where each part of a study's design came from, for the lines above a table."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Sources:
    """The origin of each argument: a column's name, "an array", or empty if it was not given."""

    weights: str = ""
    freq_weights: str = ""
    cluster: str = ""
    strata: str = ""
    subset: str = ""
    group: str = ""
    censoring: tuple[str, ...] = ()  # one name for each column of censoring=
    unit: str = ""  # the first set of fixed effects
    time_unit: str = ""  # "days", if the times are durations
