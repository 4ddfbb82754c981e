"""The rows of an arm that serve a narrow target.

A scenario that fixes a strong covariate puts everyone in a thin slice of the arm's outcomes. Few of
the arm's cuts (the thresholds of its distribution regression) fall there, and the regression
weights do not single that slice out. The shape of the result would then be the logistic curve's,
whatever the data say. So such a target gets a model of its own, from the rows whose prognostic
scores lie in a *window* around the target's. Among those rows it is as wide as any other target.
"""

import numpy as np

from cce.adjustment.flexible.arm_model import Arm
from cce.core.arrays import USERS_ROUNDING, Array

# A window holds at least this many of the arm's effective rows.
_LEAST_ROWS = 100
# A window also holds at least this many effective rows for each of the arm's columns.
_ROWS_PER_COLUMN = 20
# The whole arm serves if the window would hold over this share of it.
_MOST_OF_THE_ARM = 0.75


def narrowed(arm: Arm, scores: Array, target_scores: Array, noise: float) -> Arm:
    """Return the part of an arm within a window around a target's scores, or the whole arm.

    ``scores`` has the (n,) prognostic scores of the sample's rows, and ``noise`` is the outcomes'
    spread around them. The bandwidth is that spread, and shrinks by the fifth root of the number of
    rows that lie within it. The window reaches past the target's range of scores by the width of
    that range, kept between half a bandwidth and one.
    """
    distances = np.maximum(target_scores.min() - scores, scores - target_scores.max())
    arm_distances, shares = distances[arm.rows], arm.pseudo.weights[arm.rows]
    shares = shares / shares.sum()
    bandwidth = noise * max(arm.size * (shares @ (arm_distances <= noise)) / _LEAST_ROWS, 1) ** -0.2
    reach = np.clip(np.ptp(target_scores), bandwidth / 2, bandwidth)
    least_share = max(_LEAST_ROWS, _ROWS_PER_COLUMN * len(arm.kept)) / arm.size
    if max(shares @ (arm_distances <= reach), least_share) > _MOST_OF_THE_ARM:
        return arm
    order = np.argsort(arm_distances)
    reach = max(reach, arm_distances[order[np.searchsorted(shares[order].cumsum(), least_share)]])
    window = distances <= reach + USERS_ROUNDING
    if shares @ window[arm.rows] > _MOST_OF_THE_ARM:
        return arm
    return Arm(arm.pseudo, arm.is_in, arm.name, window)
