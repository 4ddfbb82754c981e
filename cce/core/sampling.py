"""The sampling design: which rows are independent, and how much each stands for.

It turns influences into a covariance, and makes a bootstrap draw's weights. Estimators see only
its ``weights``.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from cce.core.arrays import Array


@dataclass(frozen=True, eq=False)
class Reweighting:
    """Makes the weights of bootstrap draws."""

    weights: Array  # (n,)
    group: Array  # (n,) rows of one group are reweighted together
    copies: Array  # the number of independent units that each group stands for

    def draw(self, rng: np.random.Generator) -> Array:
        """A unit's weight is multiplied by an exponential variable, and a group's by their mean."""
        return self.weights * (rng.standard_gamma(self.copies) / self.copies)[self.group]


@dataclass(frozen=True, eq=False)
class SamplingDesign(ABC):
    """A *unit* is what was sampled independently. A row with a count stands for that many rows."""

    counts: Array  # (n,)
    sampling: Array  # (n,) sampling weights, with a mean of one over the observations

    @cached_property
    def weights(self) -> Array:
        """(n,) sampling weights times counts. They add up to ``size``."""
        weights = self.counts * self.sampling
        weights.flags.writeable = False
        return weights

    @cached_property
    def size(self) -> int:
        """The number of observations: the sum of the counts."""
        return int(self.counts.sum())

    @cached_property
    def effective_size(self) -> float:
        """Kish's effective number of observations."""
        return self.size**2 / float(self.weights @ self.sampling) if self.is_weighted else self.size

    @cached_property
    def is_weighted(self) -> bool:
        """Whether the sampling weights differ."""
        return bool((self.sampling != 1).any())

    @property
    def has_counts(self) -> bool:
        """Whether any row stands for several."""
        return self.size > len(self.counts)

    @property
    def correction(self) -> float:
        """G / (G - 1) for G units, which makes a sum of squared scores unbiased for a mean."""
        return self.units / max(self.units - 1, 1)

    def cross_product(self, scores: Array) -> Array:
        """The covariance of estimates whose ``scores`` these are."""
        return scores.T @ scores * self.correction

    @property
    @abstractmethod
    def is_simple(self) -> bool:
        """Whether rows are independent draws of equal standing."""

    @property
    @abstractmethod
    def units(self) -> int:
        """The number of independent units."""

    @property
    @abstractmethod
    def rank(self) -> float:
        """The most degrees of freedom that the design leaves a covariance."""

    @property
    @abstractmethod
    def inflation(self) -> float:
        """The factor by which the variance of the draws is too small."""

    @abstractmethod
    def scores(self, factors: Array, Z: Array) -> Array:
        """One row for each cluster, or else each row, from the influences ``factors * Z``."""

    @abstractmethod
    def reweighting(self, content: Sequence[Array]) -> Reweighting:
        """``content`` holds the columns that tell rows apart, the most telling one last."""


@dataclass(frozen=True, eq=False)
class IndependentRows(SamplingDesign):
    """Each observation is a unit."""

    rank = np.inf
    inflation = 1.0

    @property
    def is_simple(self) -> bool:
        return not self.is_weighted

    @property
    def units(self) -> int:
        return self.size

    @property
    def score_factors(self) -> Array:
        """(n,) so that a row's squared score is the sum of those of the units it stands for."""
        return self.sampling * np.sqrt(self.counts) / self.size

    def scores(self, factors: Array, Z: Array) -> Array:
        return (self.score_factors * factors)[:, None] * Z

    def reweighting(self, content: Sequence[Array]) -> Reweighting:
        """Identical observations are grouped, and numbered by their content.

        So the draws do not depend on row order, and counts give the same draws as repeated rows.
        """
        keys = [self.sampling, *content] if self.is_weighted else content
        order = np.argsort(keys[-1])
        if not np.diff(keys[-1][order]).all():
            order = np.lexsort(keys)
        is_new = np.zeros(len(order), bool)
        for key in keys:
            ordered = key[order]
            is_new[1:] |= ordered[1:] != ordered[:-1]
        group = np.empty(len(order), np.int64)
        group[order] = np.cumsum(is_new)
        return Reweighting(self.weights, group, np.bincount(group, self.counts))


@dataclass(frozen=True, eq=False)
class Clusters(SamplingDesign):
    """Each cluster is a unit."""

    cluster: Array  # (n,) numbers from 0, in the order of the sorted labels
    is_simple = False

    @cached_property
    def units(self) -> int:
        return int(self.cluster.max()) + 1

    @property
    def rank(self) -> float:
        return self.units - 1.0

    @property
    def inflation(self) -> float:
        """Exponential weights on G clusters give (G - 1) / (G + 1) of a mean's variance."""
        return (self.units + 1) / (self.units - 1)

    def scores(self, factors: Array, Z: Any) -> Array:
        entries = (self.weights / self.size * factors, self.cluster, np.arange(Z.shape[0] + 1))
        return sparse.csc_array(entries, (self.units, Z.shape[0])) @ Z

    def reweighting(self, content: Sequence[Array]) -> Reweighting:
        return Reweighting(self.weights, self.cluster, np.ones(self.units))
