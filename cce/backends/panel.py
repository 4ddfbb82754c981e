"""A fixed effect for each unit: Canay's (2011) two steps, corrected for the effects' noise.

A *unit* is a panel's subject. From each row's outcome we subtract the effect that its unit's
*other* rows show. That leaves the row with independent noise, which biases each fraction towards
the mean effect. Those other rows also show the noise's variance, v.

The rows are fitted as they are, giving the process b1, and with that noise doubled, giving b2. The
estimate is 2 b1 - b2. This is simulation-extrapolation (Cook and Stefanski 1994), with a two-point
distribution in place of the simulation. There are n rows.
"""

from typing import NamedTuple

import numpy as np

from cce.core.arrays import ROUNDING, TINY, Array, over_rows
from cce.quantiles.process import QuantileProcess
from cce.samples.within import within_fit, without_effects
from cce.simplex.solve import solve

# The errors' skewness is taken as at most this, so that one outlier cannot set it.
_MOST_SKEW = 2.0


class TwoStepBackend:
    """The backend for a panel's fixed effects, which ``y ~ x | unit`` selects."""

    name = "exact, in two steps, corrected for noise in the fixed effects"
    estimator = "integrated two-step quantile regression"
    no_covariance = "the formula for them ignores the estimation of the fixed effects"

    def __init__(self, unit: Array) -> None:
        self._unit = unit

    def fit(self, X: Array, y: Array, weights: Array) -> QuantileProcess:
        """Fit the process without and with added noise, and extrapolate to no noise."""
        adjusted, spread, skew = _without_the_others_effect(X, y, weights, self._unit)
        # The added noise takes two values, ``up`` and ``-down``, with mean 0, variance 1 and this
        # skewness. Each row appears at both, weighted by their chances.
        chance_up = (1 - skew / np.sqrt(4 + skew**2)) / 2
        up, down = np.sqrt((1 - chance_up) / chance_up), np.sqrt(chance_up / (1 - chance_up))
        b1 = solve(X, adjusted, weights)
        b2 = solve(
            np.vstack([X, X]),
            np.concatenate([adjusted + spread * up, adjusted - spread * down]),
            np.concatenate([weights * chance_up, weights * (1 - chance_up)]),
        )
        return _extrapolated(b1, b2)


class _AdjustedOutcomes(NamedTuple):
    """Each row's outcome in the average unit, and the noise that the adjustment leaves in it."""

    y: Array  # (n,)
    spread: Array  # (n,) the noise's standard deviation, which is the root of v
    skew: Array  # (n,) the noise's skewness


def _without_the_others_effect(
    X: Array, y: Array, weights: Array, unit: Array
) -> _AdjustedOutcomes:
    """Subtract from each outcome the fixed effect that the other rows of its unit show.

    The other rows count by their shares of the unit's weight. A bootstrap draw reweights whole
    units, so it does not change those shares.
    """

    def of_others(values: Array) -> Array:
        """Return, for each row, the sum of the values over the other rows of its unit."""
        return np.bincount(unit, values)[unit] - values

    effects, residuals = within_fit(X, y, weights, unit)
    share_in_unit = weights / np.bincount(unit, weights)[unit]
    others_share = of_others(share_in_unit)
    others = np.bincount(unit)[unit] - 1.0
    adjusted = without_effects(y, effects, weights, unit)
    adjusted -= of_others(share_in_unit * residuals) / others_share

    scale = np.abs(residuals).max() + TINY  # Dividing by this keeps cubes in range.
    errors = residuals / scale
    errors -= (np.bincount(unit, errors) / np.bincount(unit))[unit]
    unit_squares = np.bincount(unit, errors**2)[unit]
    others_squares = unit_squares - errors**2 * (others + 1) / others
    # Where the others are tied, the root of a rounding error would be far from small.
    variance = np.maximum(others_squares - ROUNDING * unit_squares, 0) / (others - 1)
    spread = scale * np.sqrt(variance * of_others(share_in_unit**2)) / others_share

    # These moments are unbiased, and pooled over the units. The noise is minus the mean of the
    # others' errors, so its skewness has the opposite sign.
    rows = others + 1
    shares = weights / weights.sum()
    second_moment = shares @ (errors**2 * rows / others)
    third_moment = shares @ (errors**3 * rows**2 / (others * (others - 1)))
    skew = np.clip(third_moment / (second_moment**1.5 + TINY), -_MOST_SKEW, _MOST_SKEW)
    return _AdjustedOutcomes(adjusted, spread, -skew / np.sqrt(others))


def _extrapolated(b1: QuantileProcess, b2: QuantileProcess) -> QuantileProcess:
    """Return the step process 2 b1 - b2, on the knots of both."""
    # The knots form two sorted runs, which a stable sort merges quickly.
    knots = np.sort(np.concatenate([b1.knots, b2.knots]), kind="stable")
    knots = knots[np.append(True, np.diff(knots) > 0)]
    values = np.empty((len(knots) - 1, b1.values.shape[1]))

    def at(process: QuantileProcess, levels: Array) -> Array:
        """Return the values of the steps that start at or span these increasing levels."""
        first, stop = np.searchsorted(process.knots, levels[[0, -1]], "right")
        steps = np.searchsorted(process.knots[first:stop], levels, "right") + (first - 1)
        return process.values.take(steps, axis=0)

    def fill(block: slice) -> None:
        np.subtract(2 * at(b1, knots[block]), at(b2, knots[block]), out=values[block])

    over_rows(fill, len(values), values.shape[1] // 2)
    return QuantileProcess(knots, values)
