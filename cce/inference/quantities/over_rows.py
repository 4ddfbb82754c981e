"""Curves that are averaged over rows: all of them or a group, as observed or under a scenario."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cce.core.arrays import Array
from cce.exceptions import SolverError
from cce.inference.analysis import Analysis
from cce.inference.draws.draws import Draws
from cce.inference.quantities.curves import ModelCurves
from cce.quantiles.integrals import Components
from cce.quantiles.process import QuantileProcess
from cce.runtime.lazy import lazy


def as_shares(weights: Array) -> Array:
    """Of their sum, which a replicate may leave at zero."""
    if (total := weights.sum()) <= 0:
        raise SolverError("no row of a group is left")
    return weights / total


class Target(NamedTuple):
    """Whom a curve is for."""

    X: Array  # (n, q) the design that the sample's rows have, or would have
    among: Array | None = None  # (n,) True for the rows that count; by default, all

    def shares(self, weights: Array) -> Array:
        """(n,) each row's share of these people."""
        return as_shares(weights if self.among is None else weights * self.among)

    def mean_row(self, weights: Array) -> Array:
        """(q,)"""
        return self.shares(weights) @ self.X


class OverRows(ModelCurves):
    """A curve for each of some ``Target``, with the degrees of freedom of their mean design row."""

    # A mean row leans a little on every row, so it takes this much to lose its standard error.
    leaning = 0.3

    def __init__(self, analysis: Analysis, targets: Sequence[Target]) -> None:
        self.analysis, sampling = analysis, analysis.sample.sampling
        self.rows = np.array([each.mean_row(sampling.weights) for each in targets])
        # A group's own mean row is no better known than its PSUs allow.
        psus = [
            np.inf if each.among is None else sampling.psus_among(each.among) for each in targets
        ]
        self.max_df = np.maximum(np.subtract(psus, 1), 1)

    @abstractmethod
    def drawn(self, steps: QuantileProcess, weights: Array) -> Components:
        """See ``OfRows``."""

    @lazy
    def draws(self) -> Draws:
        return self.analysis.errors.draws.of_rows(self.analysis.edges, self)
