"""From checked columns to a sample, with its weights and clusters."""

from typing import Any

import numpy as np
import pandas as pd

from cce.core.arrays import Array
from cce.core.sample import CensoredSample, Sample
from cce.core.sampling import Clusters, IndependentRows, SamplingDesign
from cce.design import rows as row_rules
from cce.design.frames import Frame
from cce.design.rank import full_rank_coordinates


def read_extras(
    frame: Frame, by_row: dict[str, Any]
) -> tuple[dict[str, pd.Series], dict[str, str]]:
    """The columns for any weights, freq_weights and cluster, and their names."""
    extras, sources = {}, {}
    for role, value in by_row.items():
        if value is None:
            continue
        if isinstance(value, list | tuple) and value and len(value) < len(frame):
            _refuse_several_names(role, value, frame)
        is_name = isinstance(value, str)
        column = frame[value] if is_name else frame.beside(value, role)
        name = value if is_name else getattr(value, "name", None)
        sources[role] = name if isinstance(name, str) and name else "an array"
        extras[role] = column.rename(name if sources[role] == name else role)
    return extras, sources


def _refuse_several_names(role: str, names: Any, frame: Frame) -> None:
    if not all(isinstance(name, str) and name in frame.names for name in names):
        return
    combined = f"; for their combinations, cluster=data.groupby({list(names)}).ngroup()"
    raise ValueError(
        f"{role} takes one column, not a list of them. Write {role}={names[0]!r}"
        f"{combined * (role == 'cluster' and len(names) > 1)}."
    )


def make_sample(
    X: Array, y: Array, event: Array | None, extras: dict[str, pd.Series], terms: list[str]
) -> Sample:
    """``extras`` holds any columns for weights, freq_weights and cluster."""
    design = _sampling_design(extras, len(y))
    coordinates = full_rank_coordinates(X, design.weights, terms)
    if event is None:
        return Sample(X, y, coordinates, design)
    try:
        full_rank_coordinates(X[event], design.weights[event], terms)
    except ValueError as error:
        raise ValueError(f"Among the rows with an event: {error}") from None
    return CensoredSample(X, y, coordinates, design, event)


def _sampling_design(extras: dict[str, pd.Series], rows: int) -> SamplingDesign:
    counts = sampling = np.broadcast_to(1.0, rows)
    if (given := row_rules.whole_counts(extras)) is not None:
        counts = given
    if "weights" in extras and (weights := extras["weights"].to_numpy(float)).min() < weights.max():
        sampling = weights / weights.max()
        sampling /= np.average(sampling, weights=counts)
    if "cluster" not in extras:
        return IndependentRows(counts, sampling)
    cluster = extras["cluster"]
    return Clusters(counts, sampling, row_rules.cluster_numbers(cluster, cluster.name))
