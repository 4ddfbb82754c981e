"""The levels of a factor that have nothing but zeros in a fraction.

Such a level's mean there is zero, and has no logarithm. But noise in the first stage can leave its
pseudo-outcomes a mean just above zero, and the fit would then give a tiny ratio with an interval.
"""

from collections.abc import Sequence

import numpy as np

from cce.core.arrays import ROUNDING, Array
from cce.core.terms import Term, formula_terms
from cce.projection.second_stage.pseudo_outcomes import pseudo_outcome
from cce.samples.sample import Sample

# A mean is clearly positive from this many standard errors above zero.
_CLEAR = 2.0


def terms_with_zero_levels(
    sample: Sample, terms: Sequence[Term], edges: Array, outcomes: Array
) -> list[str]:
    """Name, for each pseudo-outcome, a term with a level in which it is zero, or "" if none has.

    ``outcomes`` is (K + 1, n): the K fractions and then the whole grid, for n rows. A level counts
    as zero if its share of zeros reaches the fraction's upper edge, and the mean of its
    pseudo-outcomes is not clearly positive.
    """
    names = [""] * len(outcomes)
    upper_edges = np.append(edges[1:], edges[-1])
    if sample.y.all():
        return names
    observed_weights, weights = pseudo_outcome(sample).weights, sample.weights
    for term, columns in formula_terms(terms).items():
        # Irrational multipliers give each level of the term a different key.
        key = sample.X[:, columns] @ np.sqrt(np.arange(2, len(columns) + 2))
        distinct, level = np.unique(key, return_inverse=True)
        if len(distinct) > len(columns) + 1:  # The term is a number, and has no levels.
            continue
        zeros, totals = (
            np.bincount(level, observed_weights * (sample.y == 0)),
            np.bincount(level, observed_weights),
        )
        for k, (outcome, top) in enumerate(zip(outcomes, upper_edges, strict=True)):
            if (zeros_reach_edge := zeros > top * (1 - ROUNDING) * totals).any():
                sums = np.bincount(level, weights * outcome)
                deviations = outcome - (sums / np.bincount(level, weights))[level]
                squares = np.square(weights * deviations) / sample.sampling.counts
                if (
                    zeros_reach_edge & (sums <= _CLEAR * np.sqrt(np.bincount(level, squares)))
                ).any():
                    names[k] = term.name
    return names
