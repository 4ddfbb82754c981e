"""A fixed effect for each unit: Canay's (2011) two steps, corrected for the effects' noise.

Each row loses the effect that its unit's *other* rows show. That leaves it with independent noise,
whose variance v those rows also show, and which biases each fraction towards the mean effect. The
rows are fitted as they are, giving b1, and with that noise doubled, giving b2. The estimate is
2 b1 - b2: simulation-extrapolation (Cook and Stefanski 1994), with two points for the simulation.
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
    """The backend that ``y ~ x | unit`` selects."""

    name = "exact, in two steps, corrected for noise in the fixed effects"
    estimator = "integrated two-step quantile regression"
    no_covariance = "the formula for them ignores the estimation of the fixed effects"

    def __init__(self, unit: Array) -> None:
        self._unit = unit

    def fit(self, X: Array, y: Array, weights: Array) -> QuantileProcess:
        """See ``Backend``."""
        left, spread, skew = _without_the_others_effect(X, y, weights, self._unit)
        # Two points with mean 0, variance 1 and this skewness, and the chance of the upper one.
        upper = (1 - skew / np.sqrt(4 + skew**2)) / 2
        up, down = np.sqrt((1 - upper) / upper), np.sqrt(upper / (1 - upper))
        once = solve(X, left, weights)
        twice = solve(
            np.vstack([X, X]),
            np.concatenate([left + spread * up, left - spread * down]),
            np.concatenate([weights * upper, weights * (1 - upper)]),
        )
        return _extrapolated(once, twice)


class _Left(NamedTuple):
    """For each row: its outcome in the average unit, and the noise in that."""

    y: Array
    spread: Array  # the root of v
    skew: Array


def _without_the_others_effect(X: Array, y: Array, weights: Array, unit: Array) -> _Left:
    """The other rows count by their weights within the unit, which no draw of whole units moves."""

    def of_others(values: Array) -> Array:
        return np.bincount(unit, values)[unit] - values

    effects, residuals = within_fit(X, y, weights, unit)
    own = weights / np.bincount(unit, weights)[unit]
    total, others = of_others(own), np.bincount(unit)[unit] - 1.0
    left = without_effects(y, effects, weights, unit)
    left -= of_others(own * residuals) / total

    scale = np.abs(residuals).max() + TINY  # which keeps cubes in range
    errors = residuals / scale
    errors -= (np.bincount(unit, errors) / np.bincount(unit))[unit]
    whole = np.bincount(unit, errors**2)[unit]
    squares = whole - errors**2 * (others + 1) / others
    # Where the others are tied, the root of a rounding error would be far from small.
    variance = np.maximum(squares - ROUNDING * whole, 0) / (others - 1)
    spread = scale * np.sqrt(variance * of_others(own**2)) / total

    # Unbiased moments, pooled over the units. The noise is less the mean of the others' errors.
    rows, shares = others + 1, weights / weights.sum()
    second = shares @ (errors**2 * rows / others)
    third = shares @ (errors**3 * rows**2 / (others * (others - 1)))
    skew = np.clip(third / (second**1.5 + TINY), -_MOST_SKEW, _MOST_SKEW)
    return _Left(left, spread, -skew / np.sqrt(others))


def _extrapolated(once: QuantileProcess, twice: QuantileProcess) -> QuantileProcess:
    """2 b1 - b2, on the knots of both."""
    knots = np.sort(np.concatenate([once.knots, twice.knots]), kind="stable")  # two runs: a merge
    knots = knots[np.append(True, np.diff(knots) > 0)]
    values = np.empty((len(knots) - 1, once.values.shape[1]))

    def at(part: QuantileProcess, levels: Array) -> Array:
        first, stop = np.searchsorted(part.knots, levels[[0, -1]], "right")
        steps = np.searchsorted(part.knots[first:stop], levels, "right") + (first - 1)
        return part.values.take(steps, axis=0)

    def fill(block: slice) -> None:
        np.subtract(2 * at(once, knots[block]), at(twice, knots[block]), out=values[block])

    over_rows(fill, len(values), values.shape[1] // 2)
    return QuantileProcess(knots, values)
