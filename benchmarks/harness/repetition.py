"""Repeat a fit on many seeded samples, or with an ordinary row left out."""

import warnings

import joblib
import numpy as np

from cce import CCEWarning


def repeated(function, samples):
    """Run ``function(seed)`` for each sample, and stack the arrays that it returns by name."""
    results = joblib.Parallel(-1)(joblib.delayed(quietly)(function, s) for s in range(samples))
    return {key: np.array([result[key] for result in results]) for key in results[0]}


def quietly(function, seed):
    with warnings.catch_warnings(action="ignore", category=CCEWarning):
        return function(seed)


def ordinary(rng, y, count):
    """Choose rows at random, but none from the outer twentieths of y, which do move a tail."""
    return rng.choice(np.flatnonzero(y.between(*y.quantile([0.05, 0.95]))), count)
