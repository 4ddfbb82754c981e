"""A caution for outcomes whose spread is far greater in a few rows than in all the others.

If covariates multiply the outcome strongly, the few rows with the greatest means decide every
least-squares slope. A sample usually holds too few of them, and the first stage fits them worst. So
the slopes tend to be too near zero in every fraction, and their standard errors too small.
"""

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from cce.core.arrays import TINY
from cce.core.coordinates import working_coordinates
from cce.core.note import Note
from cce.exceptions import MisfitWarning
from cce.projection.covariates import Covariates
from cce.projection.scales import NormalScores

# The caution is given if the spreads' squared coefficient of variation passes this many times the
# root of the rows. It was chosen on the random studies.
_MOST_VARIATION = 0.05
# The nodes and weights of Gauss-Hermite quadrature, for a standard normal variable.
_NODES, _WEIGHTS = hermegauss(7)


def unequal_spreads(covariates: Covariates, rows: float) -> list[Note]:
    """Return the caution if it applies, to a sample with this effective number of rows.

    A row's spread is its standard deviation under a working model, in which the outcome's normal
    scores are linear in the first stage's basis, with normal errors.
    """
    subsample = covariates.subsample
    shares = subsample.weights / subsample.weights.sum()
    scale = NormalScores(subsample.y, shares)
    scores, W = scale.forward(subsample.y), covariates.basis(subsample.X)
    Z = working_coordinates(W, shares).design(W)
    fitted = Z @ (shares * scores @ Z)
    errors = np.sqrt(shares @ np.square(scores - fitted)) * _NODES
    outcomes = scale.back(fitted + errors[:, None]) / (np.ptp(subsample.y) or 1.0)
    deviations = outcomes - np.average(outcomes, axis=0, weights=_WEIGHTS)
    spreads = np.sqrt(np.average(np.square(deviations), axis=0, weights=_WEIGHTS))
    variation = shares @ np.square(spreads) / max((shares @ spreads) ** 2, TINY) - 1
    if variation <= _MOST_VARIATION * np.sqrt(rows):
        return []
    text = (
        "The covariates make the outcome far more variable in a few rows than in the rest, and "
        "those rows decide the slopes. Every fraction, and the Average, can be biased towards "
        "zero, with too narrow an interval."
    )
    advice = "If the covariates multiply the outcome, use family='gamma', or model its log."
    return [Note(text, MisfitWarning, advice)]
