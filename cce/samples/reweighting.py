"""The weights of bootstrap draws, and the variance that their spread gives.

Rows, clusters and strata are numbered by what they hold. So a draw depends on neither the order of
the rows nor any label, and counts give the same draws as repeated rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from cce.core.arrays import Array

# A draw within strata goes this share of the way to Rao and Wu's, so that weights stay positive.
REACH = 0.95
_ODD = np.uint64(0x9E3779B97F4A7C15)


class ReplicateVariance(NamedTuple):
    """The variance is the sum of the draws' squared deviations, each times its scale."""

    scales: Array  # (draws,)
    is_about_estimate: bool = False  # or else about the mean of the draws that have a scale

    @classmethod
    def of(cls, count: int, inflation: float = 1.0) -> "ReplicateVariance":
        """The sample variance of so many, times ``inflation``."""
        return cls(np.full(count, inflation / max(count - 1, 1)))

    @property
    def inflation(self) -> float:
        """The factor by which the draws' sample variance is too small."""
        return float(self.scales.mean()) * (len(self.scales) - 1)

    def deviations(self, values: Array, estimate: Array) -> Array:
        """Their cross-product along the first axis is the covariance. A NaN counts as none."""
        scales = self.scales.reshape(-1, *[1] * (values.ndim - 1))
        counts = ~np.isnan(values) & (scales > 0)
        if not self.is_about_estimate:
            estimate = np.where(counts, values, 0).sum(axis=0) / np.maximum(counts.sum(axis=0), 1)
        return np.where(counts, values - estimate, 0) * np.sqrt(scales)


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


def numbered(keys: Sequence[Array]) -> Array:
    """(n,) numbers from 0 in the order of the keys, the last one first. Equal rows share one."""
    order = np.argsort(keys[-1])
    is_new = np.arange(len(order)) > 0
    if not np.diff(keys[-1][order]).all():
        order, is_new = sorted_by(keys), np.zeros(len(order), bool)
        for key in keys:
            ordered = key[order]
            is_new[1:] |= ordered[1:] != ordered[:-1]
    numbers = np.empty(len(order), np.int64)
    numbers[order] = np.cumsum(is_new)
    return numbers


def fingerprints(members: Array, copies: Array, group: Array) -> Array:
    """For each group, a whole number that depends only on its members' numbers and their copies."""
    sums = np.zeros(group.max() + 1, np.uint64)
    np.add.at(sums, group, _scrambled(members.astype(np.uint64)) * copies.astype(np.uint64))
    return sums


def _scrambled(numbers: Array) -> Array:
    """So that two sets of them all but never have the same sum. Products wrap round."""
    for _ in range(3):
        numbers = (numbers + np.uint64(1)) * _ODD
        numbers ^= numbers >> np.uint64(32)
    return numbers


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
