"""What the first stage must know of fixed effects: each row's level, and the spread about it.

Effects fitted to the row itself would pull its quantiles towards its own outcome, so both come from
the *other* rows of its levels. That leaves noise in the level, whose pull the model takes out.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from cce.core.arrays import LONG_ROUNDING, Array
from cce.core.terms import Part, Term
from cce.projection.least_squares import EVERY_ROW, LeastSquares, least_squares
from cce.projection.pseudo_outcomes import pseudo_outcome
from cce.samples.absorbed import AbsorbedSample

# Levels are found from normal scores, which a long tail cannot upset. But if least squares leaves
# less than this share of the variance, only the outcome's own scale is fine enough.
_FAR_APART = 0.1
# In a set of fewer levels than this, with more rows to each than that, a row counts in its own. The
# first stage could tell those levels apart, and read a row's outcome from what leaving it out did.
_FEW_LEVELS, _LONG = 50, 20


class Levels(NamedTuple):
    """Further columns for the first stage."""

    columns: Array  # (n, m) the level, and then the spread within each set
    noise: Array  # (n,) the level's standard error

    @property
    def terms(self) -> list[Term]:
        """They are numbers like any other."""
        parts = (Part(f"|{j}", "", "") for j in range(self.columns.shape[1]))
        return [Term(part.variable, (part,), (part,)) for part in parts]


def find_levels(sample: AbsorbedSample, plane: LeastSquares) -> Levels:
    """From the outcome's regression. With several sets, leverage is taken as in a full table."""
    effects, weights = sample.effects, sample.weights
    outcome = pseudo_outcome(sample).outcome(EVERY_ROW)
    whole = weights @ np.square(outcome - weights @ outcome / sample.size)
    if weights @ np.square(plane.residuals(EVERY_ROW)[0]) > _FAR_APART * whole > 0:
        place = np.unique(outcome, return_inverse=True)[1]
        mass = np.bincount(place, weights) / sample.size
        outcome = ndtri(np.clip(mass.cumsum() - mass / 2, LONG_ROUNDING, 1 - LONG_ROUNDING))[place]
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
    level = outcome - sample.X @ plane.coefficients[0] - residuals / free
    return Levels(np.column_stack([level, *spreads]), np.sqrt(noise))
