"""The quantile function of one sample, by sorting or by Kaplan and Meier's estimator."""

import numpy as np

from cce.arrays import Array
from cce.process import QuantileProcess


def empirical_process(y: Array, weights: Array, event: Array | None) -> QuantileProcess:
    """Steps at the observed values. If the largest is censored, the top is not identified."""
    values, group = np.unique(y, return_inverse=True)
    # Long doubles keep the running sums of a million weights exact to a double's last digit.
    mass = np.bincount(group, weights).astype(np.longdouble)
    if event is None:
        reached = np.cumsum(mass) / np.cumsum(mass)[-1]
    else:
        deaths = np.bincount(group, weights * event)
        at_risk = np.cumsum(mass[::-1])[::-1]
        values, reached = values[deaths > 0], (1 - np.cumprod(1 - deaths / at_risk))[deaths > 0]
    knots = np.append(0.0, reached.astype(float))
    return QuantileProcess(knots, values[:, None], identified=(0.0, knots[-1]))
