"""One table of a description, pooled over any imputations, with the counts behind its cells."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cce.core.arrays import Array
from cce.description.limits import DescribedEstimates, are_sparse
from cce.description.quantities import FractionMeans, FractionShares
from cce.inference.analysis import Analysis
from cce.inference.infer import Inference, infer


class Tabulated(NamedTuple):
    """A table of k rows and m lines. Its counts are means over the imputations, with ties shared.

    Attributes
    ----------
    inference : the estimates, all with standard errors.
    values : the same as they are shown, with none for a sparse cell.
    rows : (K + 1,) the observations in each fraction, and in the whole grid.
    ranges : (K + 1, 2) the least and the greatest outcome there.
    missing : (k, m) the observations that lack a value.
    is_sparse_overall : (m,) whether a line has only a handful of nonzero values in the whole grid.
    """

    inference: Inference
    values: DescribedEstimates
    rows: Array
    ranges: Array
    missing: Array
    is_sparse_overall: Array


def tabulated(analyses: Sequence[Analysis], what: str) -> Tabulated:
    """Compute the table of "means", "shares" or "cumulative" shares."""
    are_means, are_cumulative = what == "means", what == "cumulative"
    quantities = [
        FractionMeans(analysis) if are_means else FractionShares(analysis, are_cumulative)
        for analysis in analyses
    ]
    inference = infer(quantities)
    estimates, partitions = inference.estimates, [quantity.partition for quantity in quantities]
    supports = [list(quantity.support.values()) for quantity in quantities]
    missing, nonzero, effective = np.mean(supports, axis=0).transpose(1, 2, 0)
    rows = np.mean([partition.counts for partition in partitions], axis=0)
    ends = np.array([partition.ranges for partition in partitions])
    ranges = np.column_stack([ends[..., 0].min(axis=0), ends[..., 1].max(axis=0)])

    k, models = len(estimates.estimate), [quantity.model for quantity in quantities]
    is_sparse = are_sparse(nonzero, rows[:, None])
    is_sparse_overall = is_sparse[-1]
    if are_cumulative:
        is_sparse = are_sparse(nonzero.cumsum(axis=0), rows.cumsum()[:, None])
    is_proportion = np.all([model.is_proportion for model in models], axis=0) & are_means
    is_sparse = is_sparse[:k] & ~is_proportion & ~np.isnan(estimates.estimate)
    is_sparse[:, 0] &= estimates.se[:, 0] > 0  # The outcome's zeros are ties like any others.
    is_negative = np.any([model.is_negative for model in models], axis=0)
    greatest = np.where(is_proportion, 1.0, estimates.bounds[1])
    values = DescribedEstimates(
        estimates.estimate,
        np.where(is_sparse & (estimates.se > 0), np.nan, estimates.se),
        estimates.df,
        ranges=np.array([np.where(is_negative, -np.inf, 0.0), greatest]),
        is_proportion=is_proportion,
        effective_rows=effective[:k],
        is_sparse=is_sparse,
    )
    return Tabulated(inference, values, rows, ranges, missing[:k], is_sparse_overall)
