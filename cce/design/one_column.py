"""The input of ``compound_expectation``: one column of outcomes, with no formula or covariates.

It is read by the same rules as the outcome of a formula.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cce.design.columns.frames import Frame, read_column
from cce.design.columns.storage import take
from cce.design.specification import SamplingArguments
from cce.design.study.horizon import checked_horizon, restricted
from cce.design.study.lost_groups import ModelVariable, lost_groups
from cce.design.study.outcomes import read_outcome, start_stop_rows
from cce.design.study.row_selection import Selection, eligible, select
from cce.design.study.sampling_columns import make_sample, read_extras, sampling_design
from cce.design.study.totals import warn_of_totals
from cce.exceptions import SuspectValuesWarning, warn
from cce.samples.sample import Sample
from cce.samples.sources import Sources


@dataclass(frozen=True, eq=False)
class OneSample:
    """A sample whose only term is the constant, and the words that describe it."""

    name: str
    sample: Sample
    selection: Selection
    sources: Sources


def read_one_sample(x: Any, sampling: SamplingArguments, *, event: Any, horizon: Any) -> OneSample:
    """Check and convert the arguments of ``compound_expectation``."""
    horizon = checked_horizon(horizon)
    label = getattr(x, "name", None)
    name = label if isinstance(label, str) and label else "x"
    columns = {name: read_column(x, name)}
    frame = Frame(pd.DataFrame(index=x.index) if isinstance(x, pd.Series) else dict(columns))
    if event is not None:
        columns["event="] = frame.beside(event, "event")
    for role, value in sampling.given().items():
        if isinstance(value, str):
            raise ValueError(f"{role} must hold a value for each row, such as data[{value!r}].")
    extras, sources = read_extras(frame, sampling.given())
    selection = select(columns, extras, len(frame))
    warn_of_totals(columns, selection.keep, [name])
    notes = []
    if event is not None and selection.missing:
        events = [ModelVariable("event", columns["event="], is_event=True)]
        notes += lost_groups(events, columns, eligible(extras, len(frame)))
    columns = {key: take(column, selection.keep, key) for key, column in columns.items()}
    design = sampling_design(extras, selection.keep)
    # A computed Series keeps the name of its source, and is most likely boolean.
    is_stored = isinstance(event, pd.Series) and event.dtype.kind != "b"
    event_name = str((is_stored and event.name) or "event")
    y, times, has_event = read_outcome(
        columns[name], name, horizon, columns.get("event="), event_name
    )
    sources = replace(sources, time_unit="days" if horizon.is_duration else "")
    if has_event is not None:
        notes += start_stop_rows(has_event, design)
    for note in notes:
        warn(str(note), SuspectValuesWarning)
    constant = np.ones((len(y), 1))
    sample = make_sample(
        constant, y, None if horizon.is_finite else has_event, design, ["the mean"]
    )
    if horizon.is_finite:
        sample = restricted(sample, times, has_event, horizon.length)
    return OneSample(name, sample, selection, sources)
