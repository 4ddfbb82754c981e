"""Count how often intervals cover the truth, or exclude zero."""

import numpy as np


def cells(estimate, limits):
    """(3, 10, q): estimates and limits. No interval counts as the single point of its estimate."""
    estimate = np.reshape(estimate, (10, -1))
    low, high = (np.reshape(limits[side], estimate.shape) for side in ("conf_low", "conf_high"))
    return np.where(np.isnan(low), estimate, [estimate, low, high])


def tidy_cells(tidy):
    return cells(tidy.estimate, tidy)


def covers(found, truth):
    slack = 1e-9 * (1 + np.abs(truth))
    return (found[:, 1] <= truth + slack) & (truth - slack <= found[:, 2])


def percent_covered(found, truth):
    return 100 * covers(found, truth).mean(axis=0)


def excludes_zero(limits):
    return ((limits.conf_low > 0) | (limits.conf_high < 0)).to_numpy()


def by_decile(false):
    """From (..., 10): the percent of all the cells, and of the lowest and the highest decile."""
    percent = 100 * np.reshape(false, (-1, 10)).mean(axis=0)
    return f"{percent.mean():.1f} ({percent[0]:.1f}, {percent[-1]:.1f})"
