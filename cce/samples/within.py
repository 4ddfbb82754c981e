"""Fixed effects by least squares, with no matrix of dummies. ``unit`` numbers the units from 0."""

import numpy as np
from scipy import sparse

from cce.core.arrays import Array
from cce.core.coordinates import triangular_factor


def unit_means(values: Array, weights: Array, unit: Array) -> Array:
    """(units, columns): the weighted means of (n, columns) values."""
    shares = weights / np.bincount(unit, weights)[unit]
    return sparse.csc_array((shares, unit, np.arange(len(unit) + 1))) @ values


def within_effects(X: Array, y: Array, weights: Array, unit: Array) -> Array:
    """Each unit's effect in the regression of y on X and the units. X starts with the constant."""
    return within_fit(X, y, weights, unit)[0]


def within_fit(X: Array, y: Array, weights: Array, unit: Array) -> tuple[Array, Array]:
    """Those effects, and the (n,) residuals."""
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


def within_regression(X: Array, y: Array, weights: Array, unit: Array) -> tuple[Array, Array]:
    """(q,) the coefficients, and (n, q) their influences.

    The Intercept is the mean of the units' effects, each unit weighted by its mean weight.
    """
    effects, total = within_effects(X, y, weights, unit), weights.sum()
    means = unit_means(X[:, 1:], weights, unit)
    deviations = X[:, 1:] - means[unit]
    slopes = weighted_solve(deviations, y - effects[unit], weights)
    residuals = y - effects[unit] - X[:, 1:] @ slopes
    gram = (deviations.T * weights) @ deviations / total
    of_slopes = np.linalg.solve(gram, deviations.T * residuals).T
    each = np.bincount(unit, weights) / np.bincount(unit)
    each /= each.sum()
    of_mean = (effects - each @ effects) * each * total / np.bincount(unit, weights)
    influences = np.column_stack([of_mean[unit] - of_slopes @ (each @ means), of_slopes])
    return np.append(each @ effects, slopes), influences


def weighted_solve(Z: Array, y: Array, weights: Array) -> Array:
    """Least squares, for well-conditioned columns."""
    scaled = Z.T * weights
    return np.linalg.solve(scaled @ Z, scaled @ y)
