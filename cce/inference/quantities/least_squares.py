"""Least squares with the sampling design's standard errors, to set beside the Average."""

import numpy as np

from cce.core.arrays import Array
from cce.core.sample import PanelSample, Sample
from cce.core.sampling import Replicated
from cce.core.within import unit_means, within_effects


def least_squares(sample: Sample) -> tuple[Array, Array]:
    """(q,) the coefficients and their standard errors; for a panel, with its fixed effects."""
    coordinates, design = sample.coordinates, sample.design
    Z = coordinates.design(sample.X)
    if isinstance(sample, PanelSample):
        working, influences = _within(sample)
    else:
        working = _solve(Z, sample.y, sample.weights)
        influences = Z * (sample.y - Z @ working)[:, None]
    if isinstance(design, Replicated):
        refits = np.array([_solve(Z, sample.y, weights) for weights in design.replicates])
        covariance = design.of_replicates(refits)
    else:
        covariance = design.mean_and_covariance(influences)[1]
    back = coordinates.to_original
    return working @ back, np.sqrt(np.maximum(((covariance @ back) * back).sum(axis=0), 0))


def _solve(Z: Array, y: Array, weights: Array) -> Array:
    scaled = Z.T * weights
    return np.linalg.solve(scaled @ Z, scaled @ y)


def _within(sample: PanelSample) -> tuple[Array, Array]:
    """The Intercept is the mean of the units' effects, each unit weighted by its mean weight."""
    X, y, weights, unit = sample.X, sample.y, sample.weights, sample.unit
    effects = within_effects(X, y, weights, unit)
    means = unit_means(X[:, 1:], weights, unit)
    deviations = X[:, 1:] - means[unit]
    slopes = _solve(deviations, y - effects[unit], weights)
    residuals = y - effects[unit] - X[:, 1:] @ slopes
    gram = (deviations.T * weights) @ deviations / sample.size
    of_slopes = np.linalg.solve(gram, deviations.T * residuals).T
    each = np.bincount(unit, weights) / np.bincount(unit)
    each /= each.sum()
    of_mean = (effects - each @ effects) * each * sample.size / np.bincount(unit, weights)
    influences = np.column_stack([of_mean[unit] - of_slopes @ (each @ means), of_slopes])
    to_working = sample.coordinates.to_working
    return np.append(each @ effects, slopes) @ to_working, influences @ to_working
