"""Conditional compound expectation regression (García-Pareja and Bottai).

>>> from cce import cce, datasets, quartiles
>>> fit = cce("weight_change ~ quit_smoking + age", datasets.load_nhefs(), grid=quartiles)
>>> fit.coef().round(1)
          Intercept  quit_smoking  age
fraction
0-25%           1.3           2.0 -0.2
25-50%          6.0           2.0 -0.1
50-75%          9.8           2.9 -0.1
75-100%        18.5           5.8 -0.2

Each row is one fraction of people who are alike, ordered by outcome. Each number is a term's effect
on that fraction's mean, if the quantiles are linear; ``backend="projection"`` does not need that.
``print(fit)`` adds standard errors, and ``fit.plot()`` draws the table.

``help(cce.cce)`` describes the arguments. ``compound_expectation`` splits the mean of one sample.
"""

from cce import datasets
from cce.api import cce, compare, compound_expectation, decompose, pool
from cce.backends.convex.backend import CvxpyBackend
from cce.backends.convex.koenker import KoenkerBackend
from cce.design.study.replicates import Replicates
from cce.exceptions import (
    CCEWarning,
    CrossingWarning,
    FailedDrawsWarning,
    FewClustersWarning,
    FewDrawsWarning,
    FewRowsWarning,
    HeavyTailWarning,
    MassPointWarning,
    MisfitWarning,
    NotEstimableWarning,
    OverlapWarning,
    SimilarLevelsWarning,
    SolverError,
    SparseTermWarning,
    SuspectValuesWarning,
)
from cce.quantiles.grid import deciles, quartiles, quintiles
from cce.quantiles.process import QuantileProcess
from cce.runtime.version import VERSION as __version__

__all__ = [
    "CCEWarning",
    "CrossingWarning",
    "CvxpyBackend",
    "FailedDrawsWarning",
    "FewClustersWarning",
    "FewDrawsWarning",
    "FewRowsWarning",
    "HeavyTailWarning",
    "KoenkerBackend",
    "MassPointWarning",
    "MisfitWarning",
    "NotEstimableWarning",
    "OverlapWarning",
    "QuantileProcess",
    "Replicates",
    "SimilarLevelsWarning",
    "SolverError",
    "SparseTermWarning",
    "SuspectValuesWarning",
    "__version__",
    "cce",
    "compare",
    "compound_expectation",
    "datasets",
    "deciles",
    "decompose",
    "pool",
    "quartiles",
    "quintiles",
]
