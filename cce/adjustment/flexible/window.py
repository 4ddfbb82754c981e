"""The rows of an arm that serve a narrow target.

A scenario that fixes a strong covariate puts everyone in a thin slice of the arm's outcomes. Few of
the arm's cuts fall there, and the regression weights do not single that slice out. The shape of the
result would then be the logistic curve's, whatever the data say. So such a target gets a model of
its own, from the rows whose prognostic scores lie in a *window* around its own. Among those rows it
is as wide as any other target.
"""

import numpy as np

from cce.adjustment.flexible.arm_model import Arm
from cce.core.arrays import USERS_ROUNDING, Array

# A window holds at least so many of the arm's effective rows, and so many for each column.
_LEAST_ROWS, _ROWS_PER_COLUMN = 100, 20
# The whole arm serves if the window would hold over this share of it.
_MOST_OF_THE_ARM = 0.75


def narrowed(arm: Arm, scores: Array, of_target: Array, noise: float) -> Arm:
    """Return the arm within a window around a target's scores, or the whole of it.

    ``scores`` is (n,) for the sample's rows, and ``noise`` the outcomes' spread around them. The
    bandwidth is that spread, and shrinks by the fifth root of the rows that lie within it. The
    window reaches past the target by its own width, kept between half a bandwidth and one.
    """
    distances = np.maximum(of_target.min() - scores, scores - of_target.max())
    own, shares = distances[arm.rows], arm.pseudo.weights[arm.rows]
    shares = shares / shares.sum()
    bandwidth = noise * max(arm.size * (shares @ (own <= noise)) / _LEAST_ROWS, 1) ** -0.2
    reach = np.clip(np.ptp(of_target), bandwidth / 2, bandwidth)
    least_share = max(_LEAST_ROWS, _ROWS_PER_COLUMN * len(arm.kept)) / arm.size
    if max(shares @ (own <= reach), least_share) > _MOST_OF_THE_ARM:
        return arm
    order = np.argsort(own)
    reach = max(reach, own[order[np.searchsorted(shares[order].cumsum(), least_share)]])
    window = distances <= reach + USERS_ROUNDING
    if shares @ window[arm.rows] > _MOST_OF_THE_ARM:
        return arm
    return Arm(arm.pseudo, arm.is_in, arm.name, window)
