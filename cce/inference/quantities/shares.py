"""Intervals for percent contributions, which cannot leave 0 to 100."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from cce.core.arrays import Array
from cce.core.integrals import contribution_shares
from cce.inference.draws.bootstrap import Draws
from cce.inference.intervals.estimates import Estimates

PERCENT = (0.0, 100.0)
# A standard error below this many percentage points is rounding error.
_ROUNDING = 1e-9
# From this coefficient of variation in a curve's total, noise distorts its shares.
_NOISY = 0.2


def share_degrees(df: Array) -> Array:
    """(K, m) from the means' (K + 1, m): a share rests on its own fraction and on the total."""
    return np.minimum(df[:-1], df[-1])


def without_rounding(se: Array) -> Array:
    """The standard errors of shares, with zero where only rounding error is left."""
    return se * (se > _ROUNDING)


def are_noisy(draws: Draws) -> Array:
    """(m,) whether each curve's total is too uncertain for its shares' intervals to hold."""
    totals = draws.absolute.sum(axis=1)
    return np.sqrt(draws.variance(totals)) > _NOISY * np.median(np.nan_to_num(totals), axis=0)


def bootstrap_shares(
    estimate: Array, net: Array, draws: Draws, kind: str, df: Array, supported: Array
) -> Estimates:
    """For (K, m) shares of the components ``net``. Only ``supported`` columns get intervals.

    A share is built from absolute values, so no draw of it falls below zero, even where the truth
    is zero. A draw whose component has changed sign therefore counts as that far below.
    """
    shares = contribution_shares(draws.net, draws.absolute, kind)
    se = without_rounding(np.sqrt(draws.variance(shares)))
    se = np.where(supported & ~np.isnan(estimate), se, np.nan)
    sizes = draws.absolute if kind == "absolute" else np.abs(draws.net)
    reversal = np.maximum(-draws.net * np.sign(net), 0) / np.where(sizes > 0, sizes, np.inf)
    signed = shares * (1 - 2 * reversal)
    each = sparse.eye_array(estimate.shape[1], format="csr")
    return replace(draws.estimates(estimate, se, share_degrees(df), signed, each), bounds=PERCENT)
