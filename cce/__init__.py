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

Each row is one fraction of people with the same covariates, ordered by outcome. Each number is a
term's effect on that fraction's mean. ``print(fit)`` adds standard errors.

Functions
---------
cce                   A regression. ``backend="projection"`` makes the fractions add up to least
                      squares; ``y ~ x | unit`` absorbs fixed effects; ``horizon=`` splits a
                      restricted mean survival time.
compound_expectation  One sample's mean, with no covariates.
describe              Who is in each fraction of an outcome, and its share of each total.
decompose             The gap between two groups, and the part that their covariates explain.
compare               Several results side by side.
pool                  Fits to multiply imputed data, by Rubin's rules.

Results
-------
Fit                   From ``cce``. It has ``coef``, ``predictions`` and ``test_constant``.
Contributions         From ``fit.contributions()``: each fraction's share of an effect.
Scenarios             From ``fit.population()`` and ``fit.standardized()``: averages over the rows.
Balance               From the ``balance()`` of a scenario or a gap: how alike its arms are.
Check                 From ``fit.check()``: whether the model fits.
CompoundExpectation   From ``compound_expectation``.
Decomposition         From ``decompose``.
Description           From ``describe``.
Comparison            From ``compare``.

Each prints a table, and has ``tidy``, ``summary``, ``plot`` and exports such as ``to_docx``. A
``summary`` is a ``Table``, and a test is a ``WaldTest``. Every method has its own help, as in
``help(Fit.population)``.

Inputs
------
deciles, quintiles, quartiles   Grids of fractions.
Replicates                      A survey's replicate weights.
CvxpyBackend, KoenkerBackend    Other estimators. One of your own returns a ``QuantileProcess``.
datasets                        Real and simulated data to try.

Every warning is a ``CCEWarning``. One about a result also stands under its table.
"""

import importlib
from typing import TYPE_CHECKING

from cce import datasets
from cce.api import cce, compare, compound_expectation, decompose, describe, pool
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

if TYPE_CHECKING:
    from cce.inference.hypotheses.wald import WaldTest
    from cce.report.table import Table
    from cce.results.balance import Balance
    from cce.results.comparison import Comparison
    from cce.results.contributions import Contributions
    from cce.results.decomposition import Decomposition
    from cce.results.description import Description
    from cce.results.fit.fit import Fit
    from cce.results.model_check import Check
    from cce.results.one_sample import CompoundExpectation
    from cce.results.scenarios import Scenarios

# The result classes are loaded on first use, so that ``import cce`` is quick.
_RESULTS = {
    "Balance": "results.balance",
    "Check": "results.model_check",
    "Comparison": "results.comparison",
    "CompoundExpectation": "results.one_sample",
    "Contributions": "results.contributions",
    "Decomposition": "results.decomposition",
    "Description": "results.description",
    "Fit": "results.fit.fit",
    "Scenarios": "results.scenarios",
    "Table": "report.table",
    "WaldTest": "inference.hypotheses.wald",
}


def __getattr__(name: str) -> type:
    if name not in _RESULTS:
        raise AttributeError(f"module 'cce' has no attribute {name!r}")
    return getattr(importlib.import_module(f"cce.{_RESULTS[name]}"), name)


__all__ = [
    "Balance",
    "CCEWarning",
    "Check",
    "Comparison",
    "CompoundExpectation",
    "Contributions",
    "CrossingWarning",
    "CvxpyBackend",
    "Decomposition",
    "Description",
    "FailedDrawsWarning",
    "FewClustersWarning",
    "FewDrawsWarning",
    "FewRowsWarning",
    "Fit",
    "HeavyTailWarning",
    "KoenkerBackend",
    "MassPointWarning",
    "MisfitWarning",
    "NotEstimableWarning",
    "OverlapWarning",
    "QuantileProcess",
    "Replicates",
    "Scenarios",
    "SimilarLevelsWarning",
    "SolverError",
    "SparseTermWarning",
    "SuspectValuesWarning",
    "Table",
    "WaldTest",
    "__version__",
    "cce",
    "compare",
    "compound_expectation",
    "datasets",
    "deciles",
    "decompose",
    "describe",
    "pool",
    "quartiles",
    "quintiles",
]
