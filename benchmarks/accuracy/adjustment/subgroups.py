"""Subgroups' effects, shares and contributions against the truth.

python -m benchmarks.accuracy.adjustment.subgroups [subgroups] [contributions]

Each population has an outcome y, a treatment t whose two arms differ in their covariates, and a
group g that goes with those covariates too.
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pandas as pd
from scipy import special, stats

from benchmarks.accuracy.adjustment import gaps
from benchmarks.harness.counting import covers, tidy_cells
from benchmarks.harness.repetition import repeated
from benchmarks.harness.report import publish, table
from benchmarks.populations.true_fractions import plane
from cce import cce, deciles
from tests.helpers import sorted_means

SAMPLES = {500: 100, 2500: 100, 20_000: 50}
ARMS, TRUE_ROWS = ({"t": 1}, {"t": 0}), 3_000_000


def means(y, weights=1.0):
    return sorted_means(np.asarray(y), deciles, np.asarray(weights))


@dataclass(frozen=True)
class Simulated:
    """x is normal, and ``shift`` higher among the treated. z is uniform."""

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
        """Rows, and an unbiased draw of each one's mean in each fraction."""
        rows, level = (each[: TRUE_ROWS // 3] for each in self.large()[::2])
        each = [self.quantile(rows.x, rows.z, rows.t, (k + level) / 10) for k in range(10)]
        return rows, np.column_stack(each)


@dataclass(frozen=True)
class Real:
    """Its covariates are discrete, so each arm's cells can be reweighted exactly."""

    name: str
    is_right = False

    @cache  # noqa: B019
    def large(self):
        rows, covariates = gaps.population(self.name)
        first = rows[covariates[0]]
        rows = rows.assign(
            t=rows[gaps.GROUPS[self.name]].astype(int), g=1 * (first > first.median())
        )
        return (rows.assign(cell=rows.groupby(covariates).ngroup()).reset_index(drop=True),)

    @property
    def formula(self):
        return gaps.formulas(self.name)["linear"].replace("~", "~ t +")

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


def truth(population):
    """(10, columns): the effect in each group, and everyone's shares of it."""

    def effect(among):
        return population.fractions(1, among) - population.fractions(0, among)

    difference = effect(lambda d: d.t >= 0)
    by_group = np.column_stack([effect(lambda d, g=g: d.g == g) for g in (0, 1)])
    return by_group, 100 * difference[:, None] / difference.sum()


def one(name, adjust, seed):
    data = POPULATIONS[name].sample(np.random.default_rng([2031, seed]), 2500)
    fit = cce(POPULATIONS[name].formula, data, backend="projection", n_jobs=1, seed=seed)
    by_group = fit.population(*ARMS, by="g", adjust=adjust).tidy().query("fraction != 'Average'")
    shares = fit.population(*ARMS, adjust=adjust).tidy("shares")
    return {"by": tidy_cells(by_group), "shares": with_any_interval(shares)}


def with_any_interval(tidy):
    """A weak effect's shares have none, and are not counted."""
    return tidy_cells(tidy) * (np.nan if tidy.std_error.isna().all() else 1)


def of_those_given(found, true):
    """The coverage of shares, if at least half of the samples have intervals."""
    given = (~np.isnan(found[:, 0])).sum(axis=0)
    return 100 * covers(found, true).sum(axis=0) / np.where(given >= len(found) / 2, given, np.nan)


def summed_up(cells):
    cells = np.concatenate([each.ravel() for each in cells])
    cells = cells[~np.isnan(cells)]
    return [f"{cells.mean():.1f}", f"{(cells < 85).sum():,} of {cells.size:,}"]


def subgroups():
    cells = {"flexible": ([], []), "linear": ([], [])}
    for name, population in POPULATIONS.items():
        true = truth(population)
        for adjust in list(cells)[: 1 + population.is_right]:
            found = repeated(partial(one, name, adjust), 50)
            for own, key, each in zip(cells[adjust], found, true, strict=True):
                own.append(of_those_given(found[key], each))
        type(population).large.cache_clear()
    rows = [[k, *summed_up(by), *summed_up(shares)] for k, (by, shares) in cells.items()]
    headers = ["adjustment", "by subgroup", "cells under 85", "shares", "cells under 85"]
    publish("coverage.md", "scenarios", table(rows, headers))


def additive(name):
    """With t in an interaction, its coefficient would be no effect."""
    return "y ~ t + " + gap_formula(POPULATIONS[name].formula).removeprefix("y ~ ")


def shares_of_t(name, n, seed):
    data = POPULATIONS[name].sample(np.random.default_rng([2032, n, seed]), n)
    fit = cce(additive(name), data, backend="projection", n_jobs=1, seed=seed)
    each = {kind: fit.contributions(kind=kind).tidy() for kind in ("signed", "absolute")}
    return {kind: with_any_interval(tidy[tidy.term == "t"]) for kind, tidy in each.items()}


def contributions():
    every = []
    for name in POPULATIONS:
        slopes = plane(additive(name), *POPULATIONS[name].alike())[:, 1:2]
        true = {"signed": slopes / slopes.sum(), "absolute": abs(slopes) / abs(slopes).sum()}
        for n, samples in SAMPLES.items():
            found = repeated(partial(shares_of_t, name, n), samples)
            every.append(np.array([of_those_given(found[k], 100 * true[k]) for k in true]))
        type(POPULATIONS[name]).large.cache_clear()
    text = "Mean coverage is {}, and {} cells are under 85.".format(*summed_up(every))
    publish("coverage.md", "projection's contributions", text)


if __name__ == "__main__":
    # Workers cannot import a cached function from __main__.
    from benchmarks.accuracy.adjustment import subgroups

    for section in sys.argv[1:] or ["subgroups", "contributions"]:
        getattr(subgroups, section)()
