"""Rubin's rules, for estimates from several imputed data sets.

The pooled estimate is the mean over the imputations. Its variance is their mean variance
(*within*), plus 1 + 1 / m times the variance of the m estimates (*between*). Throughout, ``parts``
holds one ``Estimates`` for each imputation.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from cce.core.arrays import ROUNDING, Array
from cce.inference.intervals.degrees import LEAST_DEGREES, MOST_DEGREES
from cce.inference.intervals.estimates import Estimates
from cce.inference.intervals.percentiles import PercentileEstimates


def deviations(estimates: Sequence[Array]) -> Array:
    """Return the imputations' scaled deviations from their mean estimate.

    They are scaled so that their cross-product is the variance that imputation adds. A deviation
    that is only rounding error is set to zero.
    """
    m, mean = len(estimates), np.mean(estimates, axis=0)
    centred = np.array(estimates) - mean
    return centred * (np.abs(centred) > ROUNDING * np.abs(mean)) * ((1 + 1 / m) / (m - 1)) ** 0.5


def pooled_se(estimates: Sequence[Array], errors: Sequence[Array]) -> Array:
    """Return the root of the mean variance within imputations plus the variance between them.

    This is Rubin's rule, so with M imputations the variance between is multiplied by 1 + 1 / M.
    """
    return np.sqrt(np.mean(np.square(errors), axis=0) + (deviations(estimates) ** 2).sum(axis=0))


def pool_estimates(parts: Sequence[Estimates]) -> Estimates:
    """Pool the imputations' estimates, with Barnard and Rubin's degrees of freedom.

    The result has percentile limits if every imputation has them.
    """
    estimates = [part.estimate for part in parts]
    estimate, se = np.mean(estimates, axis=0), pooled_se(estimates, [part.se for part in parts])
    df = pooled_df(complete_df(parts), _share_between(parts), len(parts))
    drawn = [part for part in parts if isinstance(part, PercentileEstimates)]
    if len(drawn) < len(parts):
        return Estimates(estimate, se, df, bounds=parts[0].bounds)
    # The draws are pooled, with the imputations' centres spread so that the variance is Rubin's.
    centres = estimate + deviations(estimates) * len(parts) ** 0.5
    draws = [
        np.concatenate(
            [centre + part.shifts(version=k) for centre, part in zip(centres, drawn, strict=True)]
        )
        for k in range(len(drawn[0].draws))
    ]
    identity = sparse.eye_array(estimate.shape[1], format="csr")
    return PercentileEstimates(
        estimate,
        se,
        df,
        draws,
        identity,
        1.0,
        drawn[0].noun,
        drawn[0].draws_per_request,
        bounds=parts[0].bounds,
    )


def complete_df(parts: Sequence[Estimates]) -> Array:
    """Return the complete-data degrees of freedom: the harmonic mean of the imputations' df."""
    capped_df = [
        np.minimum(np.nan_to_num(part.df, nan=MOST_DEGREES), MOST_DEGREES) for part in parts
    ]
    return 1 / np.mean(np.reciprocal(capped_df), axis=0)


def pooled_df(complete: Any, share: Any, imputations: int, restrictions: int = 1) -> Any:
    """Return the degrees of freedom of a pooled estimate, or of a joint test.

    ``complete`` is the complete-data df, and ``share`` is the share of the variance that imputation
    adds. Then ``1 / df = 1 / large + 1 / observed``.

    ``large`` would hold if each data set had infinite df: it is Rubin's, or for a joint test that
    of Li, Raghunathan and Rubin (1991). ``observed`` allows for the data sets' finite df (Barnard
    and Rubin 1999).
    """
    t = restrictions * (imputations - 1)
    if restrictions == 1 or t <= 4:
        over_large = 2 * share**2 / (t * (1 + 1 / restrictions))
    else:
        over_large = share**2 / (4 * share**2 + (t - 4) * (1 - 2 * (1 - share) / t) ** 2)
    observed = np.maximum(complete * (1 - 2 / (complete + 3)) * (1 - share), LEAST_DEGREES)
    return 1 / (over_large + 1 / observed)


def missing_information(parts: Sequence[Estimates], df: Array) -> Array:
    """Return the fraction of missing information, given the pooled degrees of freedom."""
    between = _share_between(parts)
    return between + (1 - between) * 2 / (df + 3)


def _share_between(parts: Sequence[Estimates]) -> Array:
    """Return the share of the pooled variance that imputation adds."""
    estimates = [part.estimate for part in parts]
    total = pooled_se(estimates, [part.se for part in parts]) ** 2
    return (deviations(estimates) ** 2).sum(axis=0) / np.where(total > 0, total, np.inf)
