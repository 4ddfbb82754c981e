"""Conditional compound expectation regression (García-Pareja and Bottai)."""

from cce import datasets
from cce.api import cce, compound_expectation
from cce.backends.convex import CvxpyBackend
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
from cce.grid import deciles, quartiles, quintiles
from cce.process import QuantileProcess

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
    "cce",
    "compound_expectation",
    "datasets",
    "deciles",
    "quartiles",
    "quintiles",
]
