"""Subgroups' effects, shares and contributions against the truth.

python -m benchmarks.accuracy.adjustment.subgroups [subgroups] [contributions]

The populations are those of benchmarks/populations/two_arms.py.
"""

import sys
from functools import partial

import numpy as np

from benchmarks.harness.counting import covers, tidy_cells
from benchmarks.harness.repetition import repeated
from benchmarks.harness.report import publish, table
from benchmarks.populations.true_fractions import plane
from benchmarks.populations.two_arms import (
    ARMS,
    POPULATIONS,
    gap_formula,
)
from cce import cce

SAMPLES = {500: 100, 2500: 100, 20_000: 50}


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
