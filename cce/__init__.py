"""Conditional compound expectation regression (García-Pareja and Bottai)."""

from cce import datasets
from cce.api import cce, compound_expectation
from cce.backends.convex.backend import CvxpyBackend
from cce.core.grid import deciles, quartiles, quintiles
from cce.core.process import QuantileProcess
from cce.exceptions import (
    CCEWarning,
    CrossingWarning,
    FailedDrawsWarning,
    FewClustersWarning,
    FewDrawsWarning,
    FewRowsWarning,
    HeavyTailWarning,
    MassPointWarning,
    NotEstimableWarning,
    SimilarLevelsWarning,
    SolverError,
    SparseTermWarning,
    SuspectValuesWarning,
)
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
    "MassPointWarning",
    "NotEstimableWarning",
    "QuantileProcess",
    "SimilarLevelsWarning",
    "SolverError",
    "SparseTermWarning",
    "SuspectValuesWarning",
    "__version__",
    "cce",
    "compound_expectation",
    "datasets",
    "deciles",
    "quartiles",
    "quintiles",
]
