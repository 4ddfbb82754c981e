"""The sampling design: which rows are independent, and how much each stands for.

It turns influences into a covariance, and makes a bootstrap draw's weights. Estimators see only
its ``weights``.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Protocol, Self

import numpy as np
from scipy import sparse

from cce.core.arrays import Array

# A draw within strata goes this share of the way to Rao and Wu's, so that weights stay positive.
_REACH = 0.95


class Reweighting(Protocol):
    """Makes the weights of bootstrap draws."""

    def draw(self, number: int, rng: np.random.Generator) -> Array:
        """(n,) the weights of this draw. Only replicates have zeros."""


@dataclass(frozen=True, eq=False)
class _Exponential:
    weights: Array  # (n,)
    group: Array  # (n,) rows of one group are reweighted together
    copies: Array  # the number of independent PSUs that each group stands for

    def draw(self, number: int, rng: np.random.Generator) -> Array:
        """A PSU's weight is multiplied by an exponential variable, and a group's by their mean."""
        return self.weights * (rng.standard_gamma(self.copies) / self.copies)[self.group]


def _sorted_by(keys: Sequence[Array]) -> Array:
    """``np.lexsort``, in steps between which Ctrl-C is seen."""
    order = np.arange(len(keys[0]))
    for key in keys:
        order = order[np.argsort(key[order], kind="stable")]
    return order


@dataclass(frozen=True, eq=False)
class _WithinStrata:
    weights: Array  # (n,)
    place: Array  # (n,) of each row's PSU, when all PSUs are listed by stratum
    sizes: Array  # the number of PSUs in each stratum

    def draw(self, number: int, rng: np.random.Generator) -> Array:
        """Resample one PSU fewer than each stratum has, and rescale (Rao and Wu 1988)."""
        sizes, starts = self.sizes, np.cumsum(self.sizes) - self.sizes
        picks = np.repeat(starts, sizes - 1) + rng.integers(np.repeat(sizes, sizes - 1))
        factors = np.bincount(picks, minlength=sizes.sum()) * np.repeat(sizes / (sizes - 1), sizes)
        return self.weights * (1 + _REACH * (factors[self.place] - 1))


@dataclass(frozen=True, eq=False)
class SamplingDesign(ABC):
    """A *PSU* is what was sampled independently: a cluster, or else a row.

    A row with a count stands for that many rows.
    """

    counts: Array  # (n,)
    sampling: Array  # (n,) sampling weights, with a mean of one over the observations
    outside: int  # the PSUs that were sampled, but have no row among these

    # Whether the draws mimic the estimates' distribution, and not just their variance.
    has_percentiles: ClassVar[bool] = True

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
        """G / (G - 1) for G PSUs, which makes a sum of squared scores unbiased for a mean."""
        sampled = self.psus + self.outside
        return sampled / max(sampled - 1, 1)

    def deviations(self, scores: Array) -> Array:
        """Rows whose cross-product is the covariance. The scores already add up to zero."""
        return scores * self.correction**0.5

    def cross_product(self, scores: Array) -> Array:
        """The covariance of estimates whose ``scores`` these are."""
        deviations = self.deviations(scores)
        return deviations.T @ deviations

    def mean_and_covariance(self, values: Array) -> tuple[Array, Array]:
        """Of the weighted mean of (n, m) values."""
        mean = self.weights @ values / self.size
        return mean, self.cross_product(self.scores(np.ones(len(values)), values - mean))

    @property
    @abstractmethod
    def description(self) -> str:
        """What follows the kind of standard error in a table."""

    @property
    @abstractmethod
    def is_simple(self) -> bool:
        """Whether rows are independent draws of equal standing."""

    @property
    @abstractmethod
    def psus(self) -> int:
        """The number of independent PSUs that have rows."""

    @property
    @abstractmethod
    def max_df(self) -> float:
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
    """Each observation is a PSU."""

    description = ""

    @property
    def max_df(self) -> float:
        return np.inf

    @property
    def inflation(self) -> float:
        return 1.0

    @property
    def is_simple(self) -> bool:
        return not self.is_weighted

    @property
    def psus(self) -> int:
        return self.size

    @property
    def score_factors(self) -> Array:
        """(n,) so that a row's squared score is the sum of those of the PSUs it stands for."""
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
            order = _sorted_by(keys)
        is_new = np.zeros(len(order), bool)
        for key in keys:
            ordered = key[order]
            is_new[1:] |= ordered[1:] != ordered[:-1]
        group = np.empty(len(order), np.int64)
        group[order] = np.cumsum(is_new)
        return _Exponential(self.weights, group, np.bincount(group, self.counts))


@dataclass(frozen=True, eq=False)
class Clusters(SamplingDesign):
    """Each cluster is a PSU."""

    cluster: Array  # (n,) numbers from 0, in the order of the sorted labels
    is_simple = False

    @property
    def description(self) -> str:
        return ", clustered"

    def take(self, order: Array) -> Self:
        """The same design, for the rows in another order."""
        counts, sampling, cluster = (x[order] for x in (self.counts, self.sampling, self.cluster))
        return replace(self, counts=counts, sampling=sampling, cluster=cluster)

    @cached_property
    def psus(self) -> int:
        return int(self.cluster.max()) + 1

    @property
    def max_df(self) -> float:
        return self.psus - 1.0

    @property
    def inflation(self) -> float:
        """Exponential weights on G clusters give (G - 1) / (G + 1) of a mean's variance."""
        return (self.psus + 1) / (self.psus - 1)

    def scores(self, factors: Array, Z: Any) -> Array:
        entries = (self.weights / self.size * factors, self.cluster, np.arange(Z.shape[0] + 1))
        return sparse.csc_array(entries, (self.psus, Z.shape[0])) @ Z

    def reweighting(self, content: Sequence[Array]) -> Reweighting:
        return _Exponential(self.weights, self.cluster, np.ones(self.psus))


@dataclass(frozen=True, eq=False)
class Strata(Clusters):
    """Clusters, or single rows, sampled with replacement within each stratum."""

    stratum: Array  # (PSUs,) in increasing order
    sizes: Array  # (strata,) the PSUs sampled in each, with or without rows; at least 2
    is_by_row: bool

    @property
    def description(self) -> str:
        return ", stratified" if self.is_by_row else ", stratified and clustered"

    @property
    def max_df(self) -> float:
        return max(self.psus - len(self.sizes), 1.0)

    @property
    def inflation(self) -> float:
        return _REACH**-2

    def deviations(self, scores: Array) -> Array:
        """From the stratum's mean. One more row for each stratum stands for its absent PSUs."""
        present = np.bincount(self.stratum)
        means = np.add.reduceat(scores, np.cumsum(present) - present) / self.sizes[:, None]
        correction = self.sizes / (self.sizes - 1)
        return np.vstack(
            [
                (scores - means[self.stratum]) * np.sqrt(correction)[self.stratum, None],
                means * np.sqrt(correction * (self.sizes - present))[:, None],
            ]
        )

    def reweighting(self, content: Sequence[Array]) -> Reweighting:
        """Single rows are numbered by their content, so that row order does not matter."""
        psu = self.cluster
        if self.is_by_row:
            psu = np.argsort(_sorted_by([self.sampling, *content, self.stratum[psu]]))
        absent = self.sizes - np.bincount(self.stratum)
        place = psu + (np.cumsum(absent) - absent)[self.stratum[psu]]
        return _WithinStrata(self.weights, place, self.sizes)


@dataclass(frozen=True, eq=False)
class Replicated(IndependentRows):
    """A design known only by its replicate weights, which take the place of draws.

    The variance is ``scale`` times the replicate estimates' sum of squared deviations.
    """

    replicates: Array  # (R, n) on the scale of ``weights``
    method: str
    scale: float
    has_percentiles: ClassVar[bool] = False

    @cached_property
    def max_df(self) -> float:
        return max(np.linalg.matrix_rank(self.replicates @ self.replicates.T) - 1.0, 1.0)

    @property
    def inflation(self) -> float:
        return self.scale * (len(self.replicates) - 1)

    def mean_and_covariance(self, values: Array) -> tuple[Array, Array]:
        means = self.replicates @ values / self.replicates.sum(axis=1)[:, None]
        return self.weights @ values / self.size, self.of_replicates(means)

    def of_replicates(self, estimates: Array) -> Array:
        """The covariance, from (R, m) estimates with each set of weights."""
        deviations = estimates - estimates.mean(axis=0)
        return self.scale * deviations.T @ deviations

    def reweighting(self, content: Sequence[Array]) -> Reweighting:
        return self

    def draw(self, number: int, rng: np.random.Generator) -> Array:
        return self.replicates[number]


class BootstrapReplicated(Replicated):
    """Replicate weights that are themselves bootstrap draws."""

    has_percentiles = True
