"""Count how often the intervals of contributions cover the truth, in fits that a study made."""

import warnings

import numpy as np

from benchmarks.harness.report import in_words
from cce import CCEWarning, deciles

KINDS = ("absolute", "net", "signed")
# A term's intervals are judged by themselves if at least this share of the samples give them.
OFTEN = 0.2


def limits(fit):
    """Return the (2, K, q) confidence limits of each kind of contribution."""
    return {k: fit.contributions(kind=k).confint().to_numpy().T.reshape(2, 10, -1) for k in KINDS}


def coverage(population, samples):
    """Return each cell's percent of samples with no miss, and the least among intervals given."""
    of_all, of_given = [], []
    with warnings.catch_warnings(action="ignore", category=CCEWarning):
        whole = population.fit(deciles)
        truths = {kind: whole.contributions(kind=kind).estimate.to_numpy() for kind in KINDS}
    for kind, truth in truths.items():
        low, high = samples[kind].swapaxes(0, 1)
        is_given = ~np.isnan(low).all(axis=1)
        misses = ((low > truth + 1e-9) | (high < truth - 1e-9)).sum(axis=0)
        is_often = is_given.mean(axis=0) >= OFTEN
        of_all.append(100 - 100 * misses / len(low))
        of_given.append(100 - 100 * (misses[:, is_often] / is_given.sum(axis=0)[is_often]).max())
    return np.array(of_all), min(of_given)


def described(cases):
    worst = min(cases, key=lambda name: cases[name][1])
    return (
        f"{in_words({name: case[0] for name, case in cases.items()})} Counting only the intervals "
        f"given, for terms that have one in a fifth of the samples, the least is "
        f"{cases[worst][1]:.0f} ({worst})."
    )
