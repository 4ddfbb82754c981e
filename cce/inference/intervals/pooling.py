"""Rubin's rules, for estimates from several imputed data sets."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from cce.core.arrays import ROUNDING, Array
from cce.inference.intervals.degrees import LEAST_DEGREES, MOST_DEGREES
from cce.inference.intervals.estimates import Estimates
from cce.inference.intervals.percentiles import PercentileEstimates


def deviations(estimates: Sequence[Array]) -> Array:
    """From their mean, scaled so that their cross-product is the variance that imputation adds."""
    m, mean = len(estimates), np.mean(estimates, axis=0)
    found = np.array(estimates) - mean
    return found * (np.abs(found) > ROUNDING * np.abs(mean)) * ((1 + 1 / m) / (m - 1)) ** 0.5


def pooled_se(estimates: Sequence[Array], errors: Sequence[Array]) -> Array:
    """The root of the mean variance within imputations, plus that between them."""
    return np.sqrt(np.mean(np.square(errors), axis=0) + (deviations(estimates) ** 2).sum(axis=0))


def pool_estimates(parts: Sequence[Estimates]) -> Estimates:
    """With Barnard and Rubin's degrees of freedom, and percentile limits if every part has them."""
    estimates = [part.estimate for part in parts]
    estimate, se = np.mean(estimates, axis=0), pooled_se(estimates, [part.se for part in parts])
    df = pooled_df(complete_df(parts), _share_between(parts), len(parts))
    drawn = [part for part in parts if isinstance(part, PercentileEstimates)]
    if len(drawn) < len(parts):
        return Estimates(estimate, se, df, bounds=parts[0].bounds)
    # All the draws together, with the imputations spread so that their variance is Rubin's.
    centres = estimate + deviations(estimates) * len(parts) ** 0.5
    draws = [
        np.concatenate([c + part.shifts(version=k) for c, part in zip(centres, drawn, strict=True)])
        for k in range(len(drawn[0].draws))
    ]
    columns = sparse.eye_array(estimate.shape[1], format="csr")
    return PercentileEstimates(
        estimate,
        se,
        df,
        draws,
        columns,
        1.0,
        drawn[0].noun,
        drawn[0].for_each,
        bounds=parts[0].bounds,
    )


def complete_df(parts: Sequence[Estimates]) -> Array:
    """The harmonic mean of the imputations' own degrees of freedom."""
    each = [np.minimum(np.nan_to_num(part.df, nan=MOST_DEGREES), MOST_DEGREES) for part in parts]
    return 1 / np.mean(np.reciprocal(each), axis=0)


def pooled_df(complete: Any, share: Any, imputations: int, restrictions: int = 1) -> Any:
    """``1 / df = 1 / large + 1 / observed``, where imputation adds this share of the variance.

    ``large`` would hold if each data set had infinite df: Rubin's, or for a joint test that of Li,
    Raghunathan and Rubin (1991). ``observed`` allows for their own (Barnard and Rubin 1999).
    """
    t = restrictions * (imputations - 1)
    if restrictions == 1 or t <= 4:
        over_large = 2 * share**2 / (t * (1 + 1 / restrictions))
    else:
        over_large = share**2 / (4 * share**2 + (t - 4) * (1 - 2 * (1 - share) / t) ** 2)
    observed = np.maximum(complete * (1 - 2 / (complete + 3)) * (1 - share), LEAST_DEGREES)
    return 1 / (over_large + 1 / observed)


def missing_information(parts: Sequence[Estimates], df: Array) -> Array:
    """The fraction of the information that is missing, given the pooled degrees of freedom."""
    between = _share_between(parts)
    return between + (1 - between) * 2 / (df + 3)


def _share_between(parts: Sequence[Estimates]) -> Array:
    """The share of the pooled variance that imputation adds."""
    estimates = [part.estimate for part in parts]
    total = pooled_se(estimates, [part.se for part in parts]) ** 2
    return (deviations(estimates) ** 2).sum(axis=0) / np.where(total > 0, total, np.inf)
