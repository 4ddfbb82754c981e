"""What the first stage must know of fixed effects: each row's unit effect, and the spread about it.

A row's *unit effect* is the sum of its fixed effects. One that was fitted to the row itself would
draw its quantiles towards its own outcome, so both are leave-one-out estimates.
"""

from typing import NamedTuple

import numpy as np

from cce.core.arrays import LONG_ROUNDING, Array
from cce.core.terms import Part, Term
from cce.projection.first_stage.scales import OwnScale
from cce.projection.second_stage.least_squares import EVERY_ROW, least_squares
from cce.projection.second_stage.pseudo_outcomes import pseudo_outcome
from cce.samples.absorbed import AbsorbedSample

# In a set of fewer levels than this, with more rows to each than that, a row is not left out. The
# first stage could tell those levels apart, and read a row's outcome from what leaving it out did.
_FEW_LEVELS, _LONG = 50, 20
# Standardized values are rounded to so many decimals, so that rounding error breaks no tie.
_DECIMALS = 10


class UnitEffects(NamedTuple):
    """Further columns for the first stage, in standard deviations of the outcome on one scale."""

    columns: Array  # (n, m) the unit effect, and then the spread within each set
    errors: Array  # (n,) the unit effect's standard error

    @property
    def terms(self) -> list[Term]:
        """They are numbers like any other."""
        parts = (Part(f"|{j}", "", "") for j in range(self.columns.shape[1]))
        return [Term(part.variable, (part,), (part,)) for part in parts]


def unit_effects(sample: AbsorbedSample, scale: type[OwnScale]) -> UnitEffects:
    """By least squares on this scale. With several sets, leverage is taken as in a full table."""
    effects, weights = sample.effects, sample.weights
    outcome = _standardized(pseudo_outcome(sample).outcome(EVERY_ROW), weights)
    outcome = scale(outcome, weights).forward(outcome)
    plane = least_squares(sample, np.array([outcome]))
    residuals = plane.residuals(EVERY_ROW)[0]
    squares, spreads = np.square(residuals), []
    pooled, free, noise = (
        weights @ squares / sample.size,
        np.ones(len(weights)),
        np.zeros(len(weights)),
    )
    for j in effects.needed:
        codes = effects.codes[j]
        if len(effects.totals[j]) < min(_FEW_LEVELS, len(codes) / _LONG):
            spreads.append(np.sqrt(effects.sums(j, squares) / effects.totals[j]).take(codes))
            continue
        total = effects.totals[j].take(codes)
        others = np.maximum(total - weights, LONG_ROUNDING * total)
        # The variance of the other rows' mean, as a share of one row's; and theirs about that mean.
        share = np.clip((effects.sums(j, weights).take(codes) - weights**2) / others**2, 0, 1)
        about = (effects.sums(j, squares).take(codes) - weights * squares * total / others) / others
        is_known = share < 1 - 1e-6  # it takes two other rows
        variance = np.divide(about, 1 - share, out=pooled * total / others, where=is_known)
        variance[variance < LONG_ROUNDING * pooled] = 0.0
        free, noise = free * others / total, noise + variance * share
        spreads.append(np.sqrt(variance))
    effect = outcome - sample.X @ plane.coefficients[0] - residuals / free
    return UnitEffects(np.column_stack([effect, *spreads]).round(_DECIMALS), np.sqrt(noise))


def _standardized(values: Array, weights: Array) -> Array:
    centred = values - weights @ values / weights.sum()
    centred /= np.abs(centred).max() or 1.0
    return (centred / (np.sqrt(weights @ centred**2 / weights.sum()) or 1.0)).round(_DECIMALS)
