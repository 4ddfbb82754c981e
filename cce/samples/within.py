"""Fixed effects by least squares, with no matrix of dummies. ``unit`` numbers the units from 0."""

import numpy as np
from scipy import sparse

from cce.core.arrays import Array
from cce.core.coordinates import triangular_factor


def unit_means(values: Array, weights: Array, unit: Array) -> Array:
    """(units, columns): the weighted means of (n, columns) values."""
    shares = weights / np.bincount(unit, weights)[unit]
    return sparse.csc_array((shares, unit, np.arange(len(unit) + 1))) @ values


def within_fit(X: Array, y: Array, weights: Array, unit: Array) -> tuple[Array, Array]:
    """Each unit's effect in the regression of y on X and the units, and the (n,) residuals.

    X starts with the constant. Its columns need not be independent within units.
    """
    both = np.column_stack([X[:, 1:], y])
    means = unit_means(both, weights, unit)
    both -= means.take(unit, axis=0)
    factor = triangular_factor(both, np.zeros(X.shape[1]), weights)
    scale = np.maximum(np.hypot.reduce(factor[:, :-1], axis=0), np.finfo(float).tiny)
    slopes = np.linalg.lstsq(factor[:, :-1] / scale, factor[:, -1], rcond=None)[0] / scale
    return means[:, -1] - means[:, :-1] @ slopes, both[:, -1] - both[:, :-1] @ slopes


def average_effect(effects: Array, weights: Array, unit: Array) -> float:
    """That of the *average unit*, among which each counts by its rows' mean weight."""
    return float(np.average(effects, weights=np.bincount(unit, weights) / np.bincount(unit)))


def without_effects(y: Array, effects: Array, weights: Array, unit: Array) -> Array:
    """The outcomes that the rows would have in the average unit."""
    return y - (effects - average_effect(effects, weights, unit))[unit]
