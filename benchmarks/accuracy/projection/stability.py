"""How far the projection's cells move when a row is dropped, or the outcome is recoded.

python -m benchmarks.accuracy.projection.stability [ROWS ...]
"""

import sys
import warnings

import joblib
import numpy as np

from benchmarks.harness.repetition import ordinary
from benchmarks.harness.report import publish, table
from benchmarks.populations.any_size import CASES
from cce import CCEWarning, cce

# For each size: so many samples, and so many rows dropped from each in turn.
SIZES = {2000: (5, 6), 20_000: (2, 4), 200_000: (1, 3), 1_000_000: (1, 1)}


def moves(formula, data, dropped):
    """The greatest move of a cell in standard errors: for a dropped row, negation, and a unit."""

    def fitted(rows):
        return cce(formula, rows, backend="projection", n_jobs=1, se="none").coef().to_numpy()

    fit = cce(formula, data, backend="projection", n_jobs=1)
    own, se = fit.coef().to_numpy(), fit.se().to_numpy()

    def move(other):
        return np.nanmax(np.abs(other - own) / np.where(se > 0, se, np.inf))

    without = max(move(fitted(data[np.arange(len(data)) != row])) for row in dropped)
    negated, rescaled = (fitted(data.assign(y=data.y * factor)) / factor for factor in (-1, 1 / 7))
    return without, move(negated[::-1]), move(rescaled)


def one(name, n, seed):
    rng = np.random.default_rng([2040, n, seed])
    if (model := CASES[name](rng, n)) is None:
        return [np.nan] * 3
    with warnings.catch_warnings(action="ignore", category=CCEWarning):
        return moves(*model, ordinary(rng, model[1].y, SIZES[n][1]))


if __name__ == "__main__":
    from benchmarks.accuracy.projection import stability

    rows = []
    for n in map(int, sys.argv[1:] or SIZES):
        tasks = [(name, n, seed) for name in CASES for seed in range(SIZES[n][0])]
        found = joblib.Parallel(-1)(joblib.delayed(stability.one)(*task) for task in tasks)
        found = np.reshape(found, (len(CASES), -1, 3)).max(axis=1)
        print(n, *(f"\n  {name}: {each.round(2)}" for name, each in zip(CASES, found, strict=True)))
        count = np.isfinite(found[:, 0]).sum()
        rows.append([f"{n:,}", count, *(f"{x:.2f}" for x in np.nanmax(found, axis=0))])
    text = table(rows, ["rows", "populations", "one row dropped", "y negated", "y in another unit"])
    print(text) if sys.argv[1:] else publish("coverage.md", "stability", text)
