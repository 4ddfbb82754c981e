"""The *propensity score*: a row's chance of being in an arm, by a logistic regression."""

import numpy as np

from cce.core.arrays import ROUNDING, Array
from cce.core.coordinates import independent_columns, working_coordinates
from cce.projection.second_stage.newton import LOGISTIC, decrement_under, newton

# Newton's method ends at this decrement: the squared length of its next step, in standard errors.
_DECREMENT = 0.001


def propensity_scores(X: Array, is_in: Array, weights: Array) -> Array:
    """Return each row's fitted chance of being in the arm.

    There is no penalty, so rows that the terms separate from the others get nearly 0 or 1.
    """
    X = np.column_stack([np.ones(len(X)), X])
    X = X[:, independent_columns(X, weights)]
    Z = working_coordinates(X, weights).design(X)

    def one_pass(_: Array, coefficients: Array) -> tuple[Array, Array, Array]:
        """Return the loss, the score and the information at these coefficients."""
        log_odds = Z @ coefficients[0]
        chances = LOGISTIC.mean(log_odds)
        loss = weights @ (LOGISTIC.cumulant(log_odds) - is_in * log_odds)
        information = (Z.T * (weights * (LOGISTIC.variance(chances) + ROUNDING**1.5))) @ Z
        return loss[None], (weights * (is_in - chances) @ Z)[None], information[None]

    solution = newton(one_pass, np.zeros((1, Z.shape[1])), decrement_under(_DECREMENT))
    return LOGISTIC.mean(Z @ solution.coefficients[0])
