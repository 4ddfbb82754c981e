"""The data as backends and inference see it: arrays only."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cce.arrays import Array
from cce.coordinates import Coordinates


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
    def needs_sandwich(self) -> bool:
        """Whether rows are anything but independent draws of equal standing."""
        return self.sampling is not None or self.cluster is not None

    @property
    def unit_weights(self) -> Array:
        """Each row's factor in the score of its independent unit: its cluster, or itself."""
        if self.cluster is not None or self.counts is None:
            return self.weights / self.size
        return self.weights / np.sqrt(self.counts) / self.size
