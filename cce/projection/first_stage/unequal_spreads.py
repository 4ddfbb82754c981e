"""A check for outcomes whose spread is far greater in a few rows than in all the others.

If covariates multiply the outcome strongly, the few rows with the greatest means decide every
least-squares slope. A sample usually holds too few of them, and the first stage fits them worst. So
the slopes can be biased in every fraction, and their standard errors too small. A log link takes
out what its terms multiply, and is left with the same trouble if its formula is far from right.
"""

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from cce.core.arrays import TINY, Array
from cce.core.coordinates import working_coordinates
from cce.projection.first_stage.regressors.covariates import Covariates
from cce.projection.first_stage.scales import NormalScores

# Spreads are too unequal if their squared coefficient of variation passes this many times the root
# of the number of rows. It was chosen on the random studies of docs/coverage.md.
_MOST_VARIATION = 0.05
# The nodes and weights of Gauss-Hermite quadrature, for a standard normal variable.
_NODES, _WEIGHTS = hermegauss(7)


def row_spreads(covariates: Covariates, y: Array) -> Array:
    """Return the standard deviation of y in each row of the subsample, over y's range.

    It comes from a working model, in which the outcome's normal scores are linear in the first
    stage's basis, with normal errors.
    """
    subsample = covariates.subsample
    shares = subsample.weights / subsample.weights.sum()
    scale = NormalScores(y, shares)
    scores, W = scale.forward(y), covariates.basis(subsample.X)
    Z = working_coordinates(W, shares).design(W)
    fitted = Z @ (shares * scores @ Z)
    errors = np.sqrt(shares @ np.square(scores - fitted)) * _NODES
    outcomes = scale.back(fitted + errors[:, None]) / (np.ptp(y) or 1.0)
    deviations = outcomes - np.average(outcomes, axis=0, weights=_WEIGHTS)
    return np.sqrt(np.average(np.square(deviations), axis=0, weights=_WEIGHTS))


def are_unequal(spreads: Array, weights: Array, effective_rows: float) -> bool:
    """Return whether weighted spreads vary too much for a sample of so many effective rows."""
    mean, mean_square = np.average([spreads, np.square(spreads)], axis=1, weights=weights)
    return bool(mean_square / max(mean**2, TINY) - 1 > _MOST_VARIATION * np.sqrt(effective_rows))
