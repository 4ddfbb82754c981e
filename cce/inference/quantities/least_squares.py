"""Least squares with the sampling design's standard errors, to set beside the Average."""

import numpy as np

from cce.core.arrays import Array
from cce.core.sample import Sample


def least_squares(sample: Sample) -> tuple[Array, Array]:
    """(q,) the coefficients and their standard errors; for a panel, with its fixed effects."""
    found = sample.design.deviations_of(sample.least_squares, sample.least_squares_influences())
    return sample.least_squares(sample.weights), np.hypot.reduce(found, axis=0)
