"""The weights of bootstrap draws."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from cce.core.arrays import Array

# A draw within strata goes this share of the way to Rao and Wu's, so that weights stay positive.
REACH = 0.95


class Reweighting(Protocol):
    """Makes the weights of bootstrap draws."""

    def draw(self, number: int, rng: np.random.Generator) -> Array:
        """(n,) the weights of this draw. Only replicates have zeros."""


@dataclass(frozen=True, eq=False)
class Exponential:
    """For independent rows or clusters."""

    weights: Array  # (n,)
    group: Array  # (n,) rows of one group are reweighted together
    copies: Array  # the number of independent PSUs that each group stands for

    def draw(self, number: int, rng: np.random.Generator) -> Array:
        """A PSU's weight is multiplied by an exponential variable, and a group's by their mean."""
        return self.weights * (rng.standard_gamma(self.copies) / self.copies)[self.group]


def sorted_by(keys: Sequence[Array]) -> Array:
    """``np.lexsort``, in steps between which Ctrl-C is seen."""
    order = np.arange(len(keys[0]))
    for key in keys:
        order = order[np.argsort(key[order], kind="stable")]
    return order


@dataclass(frozen=True, eq=False)
class WithinStrata:
    """For a stratified sample."""

    weights: Array  # (n,)
    place: Array  # (n,) of each row's PSU, when all PSUs are listed by stratum
    sizes: Array  # the number of PSUs in each stratum

    def draw(self, number: int, rng: np.random.Generator) -> Array:
        """Resample one PSU fewer than each stratum has, and rescale (Rao and Wu 1988)."""
        sizes, starts = self.sizes, np.cumsum(self.sizes) - self.sizes
        picks = np.repeat(starts, sizes - 1) + rng.integers(np.repeat(sizes, sizes - 1))
        factors = np.bincount(picks, minlength=sizes.sum()) * np.repeat(sizes / (sizes - 1), sizes)
        return self.weights * (1 + REACH * (factors[self.place] - 1))
