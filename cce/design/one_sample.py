"""Reading one sample, by the same rules as the outcome of a formula."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cce.design.frames import Frame, as_column, take
from cce.design.rows import Selection, event_indicator, select
from cce.design.sampling import make_sample
from cce.design.values import numbers
from cce.sample import Sample


@dataclass(frozen=True, eq=False)
class OneSample:
    """A sample whose only term is the constant, and the words that describe it."""

    name: str
    sample: Sample
    selection: Selection
    sources: dict[str, str]  # as in ``Design``


def read_one_sample(x: Any, event: Any, **by_row: Any) -> OneSample:
    """Check and convert the arguments of ``compound_expectation``."""
    name = _name(x, "x")
    columns = {name: as_column(x, name)}
    frame = Frame(pd.DataFrame(index=x.index) if isinstance(x, pd.Series) else dict(columns))
    if event is not None:
        columns["event="] = frame.beside(event, "event")
    given = {role: value for role, value in by_row.items() if value is not None}
    extras = {role: frame.beside(value, role) for role, value in given.items()}
    selection = select(columns, extras, len(frame))
    columns, extras = (
        {key: take(column, selection.keep, key) for key, column in group.items()}
        for group in (columns, extras)
    )
    y = numbers(columns[name], name).copy()
    seen = None if event is None else event_indicator(columns["event="], "event")
    sample = make_sample(np.ones((len(y), 1)), y, seen, extras, ["the mean"])
    sources = {role: _name(value, "an array") for role, value in given.items()}
    return OneSample(name, sample, selection, sources)


def _name(values: Any, otherwise: str) -> str:
    name = getattr(values, "name", None)
    return name if isinstance(name, str) and name else otherwise
