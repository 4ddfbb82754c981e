"""Simulated and real populations with a treatment, and their true fractions under either arm.

Each population has an outcome y, a treatment t whose two arms differ in their covariates, and a
group g that goes with those covariates too.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy import special, stats

from benchmarks.populations import two_groups
from cce import deciles
from tests.helpers import sorted_means

ARMS, TRUE_ROWS = ({"t": 1}, {"t": 0}), 3_000_000


def means(y, weights=1.0):
    return sorted_means(np.asarray(y), deciles, np.asarray(weights))


@dataclass(frozen=True)
class Simulated:
    """A simulated population in which z is uniform, and x is normal and shifted if treated."""

    formula: str
    shift: float
    quantile: Callable  # of x, z, t and the level
    is_right: bool = True

    def covariates(self, rng, n):
        t = (rng.random(n) < 0.5).astype(int)
        x, z = rng.normal(size=n) + self.shift * t, rng.random(n)
        return pd.DataFrame({"t": t, "x": x, "z": z, "g": 1 * (x + rng.normal(size=n) > 0.4)})

    def sample(self, rng, n):
        rows = self.covariates(rng, n)
        return rows.assign(y=self.quantile(rows.x, rows.z, rows.t, rng.random(n)))

    @cache  # noqa: B019 (the populations live as long as the process)
    def large(self):
        rng = np.random.default_rng(0)
        rows, level = self.covariates(rng, TRUE_ROWS), rng.random(TRUE_ROWS)
        both = [np.asarray(self.quantile(rows.x, rows.z, t, level)) for t in (0, 1)]
        return rows.assign(y=np.where(rows.t, both[1], both[0])), both, level

    def fractions(self, t, among):
        rows, both, _ = self.large()
        return means(both[t][np.asarray(among(rows))])

    def alike(self):
        """Return many rows, and an unbiased draw of each one's mean in each fraction."""
        rows, level = (whole[: TRUE_ROWS // 3] for whole in self.large()[::2])
        draws = [self.quantile(rows.x, rows.z, rows.t, (k + level) / 10) for k in range(10)]
        return rows, np.column_stack(draws)


@dataclass(frozen=True)
class Real:
    """A real population with discrete covariates, whose arms can be reweighted exactly."""

    name: str
    is_right = False

    @cache  # noqa: B019
    def large(self):
        rows, covariates = two_groups.population(self.name)
        first = rows[covariates[0]]
        rows = rows.assign(
            t=rows[two_groups.GROUPS[self.name]].astype(int), g=1 * (first > first.median())
        )
        return (rows.assign(cell=rows.groupby(covariates).ngroup()).reset_index(drop=True),)

    @property
    def formula(self):
        return two_groups.formulas(self.name)["linear"].replace("~", "~ t +")

    def sample(self, rng, n):
        (rows,) = self.large()
        return rows.iloc[rng.integers(len(rows), size=n)]

    def fractions(self, t, among):
        (rows,) = self.large()
        arm, wanted = rows[rows.t == t], rows.cell[among(rows)].value_counts()
        return means(arm.y, arm.cell.map(wanted / arm.cell.value_counts()).fillna(0))

    def alike(self):
        (rows,) = self.large()
        cell = rows.groupby(["cell", "t"]).ngroup()
        return rows, np.array([means(y) for _, y in rows.y.groupby(cell)])[cell]


def normal(x, z, t, p):
    return 10 + x + t + special.ndtri(p)


def skewed(x, z, t, p):
    return 10 + x + 2 * z + t + np.exp(0.3 * x + 0.3 * t) * (-np.log1p(-p) - 1)


def costs(x, z, t, p):
    zeros = special.expit(-0.8 - 0.6 * x - 0.4 * t)
    level = np.clip((p - zeros) / (1 - zeros), 0, 1)
    size = np.maximum(60 + 12 * x + 20 * z + 15 * t, 1) / (1 - zeros)
    return size * np.exp(0.8 * special.ndtri(level) - 0.32)


def counts(x, z, t, p):
    mean = np.maximum(8 + (1.5 + 0.5 * t) * x + 3 * z + 2 * t, 0.1)
    return np.floor(np.log1p(-p) / np.log(mean / (1 + mean)))  # geometric


def long_tails(x, z, t, p):
    return 2 * x - 3 * z + t * (1 + x / 2) + (1 + z) * stats.logistic.ppf(p)


def lognormal(x, z, t, p):
    return np.exp(x / 2 + z / 2 + t / 4 + special.ndtri(p) / 2)


def curved(x, z, t, p):
    return 10 + x + 0.15 * x**2 + t + special.ndtri(p)


POPULATIONS = {
    "normal, simulated": Simulated("y ~ t + x", 1.0, normal),
    "skewed, simulated": Simulated("y ~ t + x + z", 0.75, skewed),
    "costs with zeros, simulated": Simulated("y ~ t + x + z", 0.5, costs),
    "counts, simulated": Simulated("y ~ t * x + z", 0.75, counts),
    "long tails, simulated": Simulated("y ~ t * x + z", 1.0, long_tails),
    "lognormal mean, simulated": Simulated("y ~ t + x + z", 0.75, lognormal, False),
    "curved mean, simulated": Simulated("y ~ t + x", 1.0, curved, False),
    **{
        name: Real(name)
        for name in ("CPSSW8 earnings", "CPS1988 wages", "rwm5yr visits", "flights' delays")
    },
}


def gap_formula(formula):
    return formula.replace("t + ", "", 1) if "~ t + " in formula else formula.replace("t * ", "", 1)
