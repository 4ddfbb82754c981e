"""Simulated populations that several test files use, and the closed forms of their fractions."""

import numpy as np
import pandas as pd
from scipy import stats

from cce import deciles

# The scenarios of being treated and untreated, for data whose arm is the column t.
ARMS = {"t": 1}, {"t": 0}


def shifted_groups(n, seed=0):
    """Simulate y = 10 + x + t + e, where x is one standard deviation higher in group g."""
    rng = np.random.default_rng(seed)
    g, t = rng.integers(2, size=(2, n))
    x, e = rng.normal(size=(2, n)) + np.outer([1, 0], g)
    return pd.DataFrame({"g": g, "t": t, "x": x, "e": e, "y": 10 + x + t + e})


def lognormal_groups(n, seed=0):
    """Simulate log y = (x + t + e) / 2, where x is one standard deviation higher in group g."""
    return shifted_groups(n, seed).assign(y=lambda d: np.exp((d.x + d.t + d.e) / 2))


def curved_quantiles(n, seed=0):
    """Simulate y = exp(x + a + e / 2), whose quantiles curve in x, which is uniform on 0 to 2."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.uniform(0, 2, n), "a": rng.integers(2, size=n)})
    return data.assign(y=np.exp(data.x + data.a + rng.normal(size=n) / 2))


def cubic_trend_panel(units=300):
    """Simulate ten years of each unit, with a cubic trend, raw powers of the year, and ages."""
    rng, (unit, t) = np.random.default_rng(0), np.divmod(np.arange(10 * units), 10)
    x, born = rng.normal(size=len(t)), rng.uniform(1940, 1980, units)[unit]
    y = rng.normal(size=units)[unit] + x + (t - 4) ** 3 / 100 + rng.normal(size=len(t))
    data = pd.DataFrame({"y": y, "x": x, "unit": unit, "year": 2000.0 + t, "born": born})
    return data.assign(year2=data.year**2, year3=data.year**3, age=data.year - born)


def normal_means(grid):
    """Return the mean of each fraction of the standard normal distribution."""
    return -np.diff(stats.norm.pdf(stats.norm.ppf(grid))) / np.diff(grid)


def lognormal_means(grid, sd=0.5):
    """Return the mean of each fraction of exp(sd * e), for a standard normal e."""
    return np.exp(sd**2 / 2) * np.diff(stats.norm.cdf(stats.norm.ppf(grid) - sd)) / np.diff(grid)


def lognormal_deciles_and_mean(mu, sigma):
    """Return the mean of each decile of exp(mu + sigma * e), and then its overall mean."""
    return np.exp(mu) * np.append(lognormal_means(deciles, sigma), np.exp(sigma**2 / 2))
