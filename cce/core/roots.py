"""The square root of a covariance."""

import numpy as np

from cce.core.arrays import LONG_ROUNDING, Array


def covariance_root(covariance: Array, least: float, rounding: Array) -> Array:
    """R, with R'R the covariance. It moves smoothly with the data, whatever the cells' scales.

    An eigenvalue of the correlations below ``least`` is taken for rounding error, and so is a
    cell's standard deviation below its ``rounding``.
    """
    deviation = np.sqrt(np.maximum(np.diag(covariance), 0))
    # A cell that is fixed but for rounding has an arbitrary correlation, and must not spread it.
    varies = deviation > np.minimum(rounding, LONG_ROUNDING * deviation.max())
    scale = np.where(varies, deviation, np.inf)
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    return (vectors * np.sqrt(np.where(values > least, values, 0))) @ vectors.T * deviation
