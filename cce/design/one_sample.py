"""Reading one sample, by the same rules as the outcome of a formula."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cce.arrays import Array
from cce.design.frames import Frame, as_column, take
from cce.design.rows import event_indicator, select
from cce.design.values import numbers


@dataclass(frozen=True, eq=False)
class OneSample:
    """Complete rows with positive weights, and the words that describe them."""

    name: str
    y: Array
    weights: Array
    event: Array | None
    facts: list[tuple[str, str]]


def read_one_sample(x: Any, weights: Any, event: Any) -> OneSample:
    """Check and convert the arguments of ``compound_expectation``."""
    name = label if isinstance(label := getattr(x, "name", None), str) and label else "x"
    columns = {name: as_column(x, name)}
    frame = Frame(pd.DataFrame(index=x.index) if isinstance(x, pd.Series) else dict(columns))
    if event is not None:
        columns["event="] = frame.beside(event, "event")
    weighting = {} if weights is None else {"weights=": frame.beside(weights, "weights")}
    selection = select(columns, weighting, len(frame))
    kept = {key: take(column, selection.keep, key) for key, column in (columns | weighting).items()}
    y, facts = numbers(kept[name], name), [("Rows", selection.describe())]
    mass, seen = np.ones(len(y)), None
    if weights is not None:
        mass = kept["weights="].to_numpy(dtype=float)
        facts.append(("Weights", "given"))
    if event is not None:
        seen = event_indicator(kept["event="], "event")
        facts.append(
            ("Censored", f"{(~seen).sum():,} rows ({(~seen).mean():.0%}), by Kaplan-Meier")
        )
    return OneSample(name, y, mass, seen, facts)
