"""The projection's scenarios, gaps and contributions against the truth; and their speed.

python -m benchmarks.scenarios [coverage] [contributions] [speed]

Each population has an outcome y, a treatment t whose two arms differ in their covariates, and a
group g that goes with those covariates too.
"""

import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pandas as pd
from scipy import special, stats

from benchmarks import gaps
from benchmarks.coverage import covers, quietly, repeated, tidy_cells
from benchmarks.report import entry, peak_megabytes, publish, table
from benchmarks.speed import in_turn
from benchmarks.true_fractions import plane
from benchmarks.workloads import seconds, simulate
from cce import cce, deciles, decompose
from tests.helpers import sorted_means

SAMPLES = {500: 100, 2500: 100, 20_000: 50}
ARMS, TRUE_ROWS = ({"t": 1}, {"t": 0}), 3_000_000
QUESTIONS = ["difference", "among", "by", "gap"]
# A formula gets a question's mean right if its Average is off by under so many standard errors.
RIGHT, GROSS = 0.5, 2.0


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
    kind: str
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
        terms = gaps.formulas(self.name)[self.kind].removeprefix("y ~ ")
        return f"y ~ t + {terms}" if self.kind == "linear" else f"y ~ t * ({terms})"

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
        f"{name}, {kind}": Real(name, kind)
        for name in ("CPSSW8 earnings", "CPS1988 wages", "rwm5yr visits", "flights' delays")
        for kind in ("flexible", "linear")
    },
}


def gap_formula(formula):
    return formula.replace("t + ", "", 1) if "~ t + " in formula else formula.replace("t * ", "", 1)


def truth(population):
    """(10, columns) for each question."""

    def effect(among):
        return population.fractions(1, among) - population.fractions(0, among)

    difference, treated = effect(lambda d: d.t >= 0), effect(lambda d: d.t == 1)
    explained = population.fractions(0, lambda d: d.t == 1) - population.fractions(
        0, lambda d: d.t == 0
    )
    return {
        "difference": difference[:, None],
        "among": treated[:, None],
        "by": np.column_stack([effect(lambda d, g=g: d.g == g) for g in (0, 1)]),
        "gap": np.column_stack([explained, treated]),
        "shares": 100 * difference[:, None] / difference.sum(),
    }


def one(name, n, seed):
    population = POPULATIONS[name]
    data, formula = population.sample(np.random.default_rng([2031, n, seed]), n), population.formula
    options = {"backend": "projection", "n_jobs": 1, "seed": seed}
    fit = cce(formula, data, **options)
    results = {
        "difference": fit.population(*ARMS),
        "among": fit.population(*ARMS, among="t"),
        "by": fit.population(*ARMS, by="g"),
        "gap": decompose(gap_formula(formula), data, "t", **options),
    }
    found = {}
    for question, result in results.items():
        tidy = result.tidy()
        tidy = tidy[tidy.part != "gap"] if question == "gap" else tidy
        is_average = tidy.fraction == "Average"
        found[question] = tidy_cells(tidy[~is_average])
        found[f"{question} Average"] = tidy[is_average][["estimate", "std_error"]].to_numpy().T
        found[f"{question} noted"] = any(
            "misspecified" in x.text for x in result._sheets(None).own.notes
        )
    return found | {"shares": with_any_interval(results["difference"].tidy("shares"))}


def with_any_interval(tidy):
    """A weak effect's shares have none, and are not counted."""
    return tidy_cells(tidy) * (np.nan if tidy.std_error.isna().all() else 1)


def measured(name, n, true):
    """For each question: (10, columns) coverage; its bias in standard errors; how often noted."""
    found, measures = repeated(partial(one, name, n), SAMPLES[n]), {}
    for question in QUESTIONS:
        estimates, errors = found[f"{question} Average"].swapaxes(0, 1)
        bias = np.abs(estimates.mean(axis=0) - true[question].mean(axis=0)) / errors.mean(axis=0)
        covered = 100 * covers(found[question], true[question]).mean(axis=0)
        measures[question] = covered, bias.max(), found[f"{question} noted"].mean()
    return measures | {"shares": (of_those_given(found["shares"], true["shares"]),)}


def of_those_given(found, true):
    """The coverage of shares, if at least half of the samples have intervals."""
    given = (~np.isnan(found[:, 0])).sum(axis=0)
    return 100 * covers(found, true).sum(axis=0) / np.where(given >= len(found) / 2, given, np.nan)


def summed_up(cells):
    cells = np.concatenate([each.ravel() for each in cells])
    cells = cells[~np.isnan(cells)]
    return [f"{cells.mean():.1f}", f"{(cells < 85).sum():,} of {cells.size:,}"]


def coverage():
    rows, kinds, notes, shares = [], {}, {}, []
    for name in POPULATIONS:
        population, true = POPULATIONS[name], truth(POPULATIONS[name])
        rows.append([name])
        for n in SAMPLES:
            found = measured(name, n, true)
            for covered, bias, noted in (found[question] for question in QUESTIONS):
                kind = "right" if population.is_right else "nearly" if bias < RIGHT else "wrong"
                kind = "gross" if bias > GROSS and not population.is_right else kind
                kinds.setdefault(kind, []).append(covered)
                notes.setdefault(kind, []).append(100 * noted)
            if population.is_right:
                shares.append(found["shares"][0])
            rows[-1].append(entry(np.hstack([found[question][0] for question in QUESTIONS])))
        type(population).large.cache_clear()
    words = {
        "right": "right, by construction",
        "nearly": f"off by under {RIGHT:g} standard errors",
        "wrong": f"off by {RIGHT:g} to {GROSS:g}",
        "gross": f"off by over {GROSS:g}",
    }
    lines = [
        [words[k], *summed_up(kinds[k]), f"{np.mean(notes[k]):.1f}"] for k in words if k in kinds
    ]
    lines.append(["right; shares of a difference", *summed_up(shares), ""])
    headers = ["the formula's Average is", "mean coverage", "cells under 85", "noted"]
    each = table(rows, ["population", *(f"n = {n:,}" for n in SAMPLES)])
    publish("coverage.md", "scenarios", f"{table(lines, headers)}\n\n{each}")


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
    for name in (name for name in POPULATIONS if not name.endswith("flexible")):
        slopes = plane(additive(name), *POPULATIONS[name].alike())[:, 1:2]
        true = {"signed": slopes / slopes.sum(), "absolute": abs(slopes) / abs(slopes).sum()}
        for n, samples in SAMPLES.items():
            found = repeated(partial(shares_of_t, name, n), samples)
            every.append(np.array([of_those_given(found[k], 100 * true[k]) for k in true]))
        type(POPULATIONS[name]).large.cache_clear()
    text = "Mean coverage is {}, and {} cells are under 85.".format(*summed_up(every))
    publish("coverage.md", "projection's contributions", text)


def printed(what, formula, data):
    """A function that prints the result. A difference starts from a fit that is already made."""
    if what == "gap":
        return lambda: str(decompose(formula, data, "g"))
    fit = cce(formula, data, backend="projection")
    return lambda: str(fit.population({"x1": 1}, {"x1": 0}))


def million():
    formula, data = simulate(10**6, 10)
    data["g"] = np.random.default_rng(0).random(len(data)) < 0.3 + 0.2 * data.x2
    for what in ("gap", "difference"):
        quietly(lambda _, what=what: printed(what, formula, data[:6000])(), 0)
    return formula, data


def peak(what):
    printed(what, *million())()
    print(peak_megabytes())


def speed():
    formula, data = million()
    names = {
        "difference": "`population`, a difference, printed, once the fit is made",
        "gap": "`decompose`, printed",
    }
    runs = [lambda: cce(formula, data, backend="projection").tidy()]
    runs += [printed(what, formula, data) for what in names]
    runs.append(lambda: decompose(formula, data, "g").tidy("terms"))
    fit, *times = in_turn([partial(seconds, run) for run in runs], 3)
    code = "from benchmarks.scenarios import peak; peak({!r})"
    peaks = [subprocess.check_output([sys.executable, "-c", code.format(x)]) for x in names]
    lines = zip([*names.values(), "its split by term"], times, [*peaks, None], strict=True)
    rows = [
        [x, f"{t:.1f}", f"{t / fit:.1f}", f"{float(mb):,.0f}" if mb else ""] for x, t, mb in lines
    ]
    headers = ["1,000,000 x 10", "seconds", "projection fits", "peak MB"]
    publish("performance.md", "gaps", table(rows, headers))


if __name__ == "__main__":
    from benchmarks import scenarios  # workers cannot import a cached function from __main__

    for section in sys.argv[1:] or ["coverage", "contributions", "speed"]:
        getattr(scenarios, section)()
