"""The covariates that stand for fixed effects in the first stage: unit effects and spreads.

A row's *unit effect* is the sum of its fixed effects. Its *spread* in a set of effects is the
standard deviation of the residuals in its level. An estimate that was fitted to the row itself
would draw its quantiles towards its own outcome, so both are leave-one-out estimates. The sample
has n rows.
"""

from typing import NamedTuple

import numpy as np

from cce.core.arrays import LONG_ROUNDING, Array
from cce.core.terms import Part, Term
from cce.projection.first_stage.scales import OwnScale
from cce.projection.second_stage.least_squares import EVERY_ROW, least_squares
from cce.projection.second_stage.pseudo_outcomes import pseudo_outcome
from cce.samples.absorbed import AbsorbedSample

# In a set whose levels are both few and long, a row is not left out. The first stage could tell
# those levels apart, and read a row's outcome from what leaving it out did.
# The levels are few if there are fewer than this.
_FEW_LEVELS = 50
# The levels are long if they have more than this many rows each, on average.
_LONG = 20
# Standardized values are rounded to so many decimals, so that rounding error breaks no tie.
_DECIMALS = 10


class UnitEffects(NamedTuple):
    """Further columns for the first stage, in standard deviations of the outcome on one scale."""

    columns: Array  # (n, 1 + sets) the unit effect, and then the spread within each set
    errors: Array  # (n,) the unit effect's standard error

    @property
    def terms(self) -> list[Term]:
        """The terms that name these columns, each of which is treated as a numeric variable."""
        parts = (Part(f"|{j}", "", "") for j in range(self.columns.shape[1]))
        return [Term(part.variable, (part,), (part,)) for part in parts]


def unit_effects(sample: AbsorbedSample, scale: type[OwnScale]) -> UnitEffects:
    """Estimate each row's unit effect and spreads, by least squares on this scale.

    With several sets of effects, a row's leverage is taken to be what it would be in a full table,
    which has every combination of their levels.
    """
    effects, weights = sample.effects, sample.weights
    outcome = _standardized(pseudo_outcome(sample).outcome(EVERY_ROW), weights)
    outcome = scale(outcome, weights).forward(outcome)
    plane = least_squares(sample, np.array([outcome]))
    residuals = plane.residuals(EVERY_ROW)[0]
    squares = np.square(residuals)
    spreads = []
    pooled_variance = weights @ squares / sample.size
    one_minus_leverage = np.ones(len(weights))  # for each row, in the fixed effects alone
    effect_variance = np.zeros(len(weights))  # the variance of each row's unit effect
    for j in effects.needed:
        codes = effects.codes[j]
        if len(effects.totals[j]) < min(_FEW_LEVELS, len(codes) / _LONG):
            spreads.append(np.sqrt(effects.sums(j, squares) / effects.totals[j]).take(codes))
            continue
        total = effects.totals[j].take(codes)
        others = np.maximum(total - weights, LONG_ROUNDING * total)
        # ``share`` is the variance of the other rows' mean, as a share of one row's variance.
        # ``mean_square`` is that of the other rows' residuals, about their own mean.
        share = np.clip((effects.sums(j, weights).take(codes) - weights**2) / others**2, 0, 1)
        mean_square = (
            effects.sums(j, squares).take(codes) - weights * squares * total / others
        ) / others
        is_known = share < 1 - 1e-6  # A variance needs at least two other rows.
        variance = np.divide(
            mean_square, 1 - share, out=pooled_variance * total / others, where=is_known
        )
        variance[variance < LONG_ROUNDING * pooled_variance] = 0.0
        one_minus_leverage = one_minus_leverage * others / total
        effect_variance = effect_variance + variance * share
        spreads.append(np.sqrt(variance))
    effect = outcome - sample.X @ plane.coefficients[0] - residuals / one_minus_leverage
    return UnitEffects(
        np.column_stack([effect, *spreads]).round(_DECIMALS), np.sqrt(effect_variance)
    )


def _standardized(values: Array, weights: Array) -> Array:
    """Return the values with weighted mean 0 and standard deviation 1, rounded."""
    centred = values - weights @ values / weights.sum()
    centred /= np.abs(centred).max() or 1.0
    return (centred / (np.sqrt(weights @ centred**2 / weights.sum()) or 1.0)).round(_DECIMALS)
