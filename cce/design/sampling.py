"""From checked columns to a sample, with its weights and clusters."""

import numpy as np
import pandas as pd

from cce.arrays import Array
from cce.design import rows as row_rules
from cce.design.rank import full_rank_coordinates
from cce.sample import Sample


def make_sample(
    X: Array, y: Array, event: Array | None, extras: dict[str, pd.Series], terms: list[str]
) -> Sample:
    """``extras`` holds any columns for weights, freq_weights and cluster."""
    sampling = counts = cluster = None
    weights = np.ones(len(y))
    if "freq_weights" in extras:
        weights = counts = row_rules.whole_counts(np.array(extras["freq_weights"], dtype=float))
    if "weights" in extras:
        given = extras["weights"].to_numpy(dtype=float)
        if given.min() < given.max():
            sampling = given / given.max()
            sampling /= np.average(sampling, weights=weights)
            weights = weights * sampling
    if "cluster" in extras:
        cluster = row_rules.cluster_numbers(extras["cluster"])
    coordinates = full_rank_coordinates(X, weights, terms)
    if event is not None:
        try:
            full_rank_coordinates(X[event], weights[event], terms)
        except ValueError as error:
            raise ValueError(f"Among the rows with an event: {error}") from None
    return Sample(X, y, weights, coordinates, sampling, counts, cluster, event)
