"""Simulated models for the coverage study. Each gives a frame, cce's arguments and the truth."""

from functools import cache
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import stats

from cce import cce, datasets

FORMULA = "y ~ a + b + c"


def covariates(rng, n):
    a, b, c = rng.random(n) < 0.4, rng.uniform(0, 2, n), rng.normal(size=n)
    return pd.DataFrame({"a": a * 1.0, "b": b, "c": c})


def location_scale(frame, error, spread=1.0):
    """y = 1 + a + b / 2 + c / 4 + (1 + spread (a / 2 + b / 4)) error."""
    scale = 1 + spread * (frame.a / 2 + frame.b / 4)
    return frame.assign(y=1 + frame.a + frame.b / 2 + frame.c / 4 + scale * error)


@cache
def location_scale_truth(law, grid, spread=1.0):
    means = [law.expect(lb=law.ppf(a), ub=law.ppf(b)) / (b - a) for a, b in pairwise(grid)]
    return np.array([1, 1, 0.5, 0.25]) + np.outer(means, [1, spread / 2, spread / 4, 0])


LOGNORMAL, T4, NORMAL = stats.lognorm(1), stats.t(4), stats.norm()


def section5(rng, n):
    return "y ~ x + z", datasets.simulate_section5(n, rng.integers(2**31)), {}


def lognormal(rng, n):
    return FORMULA, location_scale(covariates(rng, n), rng.lognormal(size=n)), {}


def t4(rng, n):
    return FORMULA, location_scale(covariates(rng, n), rng.standard_t(4, n)), {}


def shift(rng, n):
    return FORMULA, location_scale(covariates(rng, n), rng.normal(size=n), spread=0.0), {}


def balanced(rng, n):
    frame = pd.DataFrame({"a": np.arange(n) % 2, "b": np.arange(n) // 2 % 2, "c": 0})
    return "y ~ a + b", location_scale(frame, rng.normal(size=n)), {}


def clustered(rng, n):
    """100 clusters; a is shared by a cluster, and errors within one correlate at 0.3."""
    group = np.arange(n) % 100
    frame = covariates(rng, n).assign(a=1.0 * (rng.random(100) < 0.4)[group], group=group)
    error = 0.3**0.5 * rng.normal(size=100)[group] + 0.7**0.5 * rng.normal(size=n)
    return FORMULA, location_scale(frame, error), {"cluster": "group"}


def weighted(rng, n):
    """Lognormal errors; the chance of being sampled rises fivefold with the error."""
    error = rng.normal(size=4 * n)
    chance = 0.2 + 0.8 * stats.norm.cdf(error)
    taken = np.flatnonzero(rng.random(4 * n) < chance)[:n]
    frame = location_scale(covariates(rng, n), np.exp(error[taken]))
    return FORMULA, frame.assign(w=1 / chance[taken]), {"weights": "w"}


def whole_days(rng, n):
    frame = covariates(rng, n)
    days = np.exp(1 + 0.3 * frame.a + 0.1 * frame.b + 0.05 * frame.c + 0.9 * rng.normal(size=n))
    return FORMULA, frame.assign(y=np.ceil(days)), {}


@cache
def whole_days_truth(grid):
    """No linear model holds here, so the target is the fit to four million simulated rows."""
    formula, frame, _ = whole_days(np.random.default_rng(0), 4_000_000)
    return cce(formula, frame, grid, se="none").coef().to_numpy()


CASES = {
    "Section 5 model": (section5, lambda grid: datasets.section5_truth(grid).to_numpy()),
    "Heteroscedastic lognormal": (lognormal, lambda grid: location_scale_truth(LOGNORMAL, grid)),
    "t(4)": (t4, lambda grid: location_scale_truth(T4, grid)),
    "Location shift": (shift, lambda grid: location_scale_truth(NORMAL, grid, 0.0)),
    "Balanced 2 x 2": (balanced, lambda grid: location_scale_truth(NORMAL, grid)[:, :3]),
    "100 clusters": (clustered, lambda grid: location_scale_truth(NORMAL, grid)),
    "Informative weights": (weighted, lambda grid: location_scale_truth(LOGNORMAL, grid)),
    "Whole-day stays": (whole_days, whole_days_truth),
}
