"""The data as backends and inference see it: arrays only."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from cce.core.arrays import Array
from cce.core.coordinates import Coordinates


@dataclass(frozen=True, eq=False)
class Sample:
    """n complete rows with positive weights. The arrays are read-only and the package's own."""

    X: Array  # (n, q)
    y: Array  # (n,)
    weights: Array  # sampling weights times counts; they add up to `size`
    coordinates: Coordinates  # in which the weighted mean of z z' is the identity
    sampling: Array | None = None  # None when all are equal
    counts: Array | None = None
    cluster: Array | None = None  # numbers from 0, in the order of the sorted labels
    event: Array | None = None  # False where the outcome is right-censored

    def __post_init__(self) -> None:
        for array in (self.X, self.y, self.weights):
            array.flags.writeable = False

    @cached_property
    def size(self) -> int:
        """The number of observations: rows, or the sum of the counts."""
        return len(self.y) if self.counts is None else int(self.counts.sum())

    @cached_property
    def effective_size(self) -> float:
        """Kish's effective number of observations."""
        if self.sampling is None:
            return self.size
        return float(self.size**2 / (self.weights @ self.sampling))

    @cached_property
    def clusters(self) -> int | None:
        """The number of clusters."""
        return None if self.cluster is None else int(self.cluster.max()) + 1

    @property
    def is_simple(self) -> bool:
        """Whether rows are independent draws of equal standing."""
        return self.sampling is None and self.cluster is None

    @property
    def units(self) -> int:
        """The number of independent units: clusters, or else observations."""
        return self.clusters or self.size

    @property
    def correction(self) -> float:
        """G / (G - 1) for G units, which makes a sum of squared scores unbiased for a mean."""
        return self.units / max(self.units - 1, 1)

    @property
    def unit_of(self) -> Array:
        """Each row's cluster, or else its own number."""
        return np.arange(len(self.y)) if self.cluster is None else self.cluster

    @property
    def unit_weights(self) -> Array:
        """Each row's factor in the score of its independent unit: its cluster, or itself."""
        if self.cluster is not None or self.counts is None:
            return self.weights / self.size
        return self.weights / np.sqrt(self.counts) / self.size

    def unit_sums(self, factors: Array, Z: Array) -> Array:
        """The sum of weight times factor times z, over each cluster or for each row."""
        weights = self.unit_weights * factors
        if self.cluster is None:
            return weights[:, None] * Z
        pointers = np.arange(len(Z) + 1, dtype=np.int32)
        return sparse.csc_array((weights, self.cluster, pointers), (self.clusters, len(Z))) @ Z
