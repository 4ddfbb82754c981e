"""The weights of bootstrap draws, and the variance that their spread gives.

Rows, clusters and strata are numbered by what they hold. So a draw depends on neither the order of
the rows nor any label, and counts give the same draws as repeated rows.

There are n rows. A PSU is what was sampled independently: a cluster, or else a row.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from cce.core.arrays import Array

# A draw within strata goes this share of the way to Rao and Wu's, so that weights stay positive.
REACH = 0.95
# This multiplier scrambles 64-bit numbers. It is odd, so no two of them get the same product.
_ODD = np.uint64(0x9E3779B97F4A7C15)


class ReplicateVariance(NamedTuple):
    """The rule that a variance is the sum of the draws' squared deviations, each times a scale."""

    scales: Array  # (draws,)
    # Whether deviations are from the estimate, or else from the mean of the draws with a scale.
    is_about_estimate: bool = False

    @classmethod
    def of(cls, count: int, inflation: float = 1.0) -> "ReplicateVariance":
        """Return the rule for the sample variance of ``count`` draws, times ``inflation``."""
        return cls(np.full(count, inflation / max(count - 1, 1)))

    @property
    def inflation(self) -> float:
        """The factor by which the draws' sample variance is too small."""
        return float(self.scales.mean()) * (len(self.scales) - 1)

    def deviations(self, values: Array, estimate: Array) -> Array:
        """Return the draws' scaled deviations, whose cross-product is the covariance.

        The draws lie along the first axis of ``values``. A NaN is given a deviation of zero.
        """
        scales = self.scales.reshape(-1, *[1] * (values.ndim - 1))
        is_counted = ~np.isnan(values) & (scales > 0)
        if not self.is_about_estimate:
            estimate = np.where(is_counted, values, 0).sum(axis=0) / np.maximum(
                is_counted.sum(axis=0), 1
            )
        return np.where(is_counted, values - estimate, 0) * np.sqrt(scales)


class Reweighting(Protocol):
    """A source of weights for bootstrap draws."""

    def draw(self, number: int, rng: np.random.Generator) -> Array:
        """Return the (n,) weights of the draw with this number. Only replicates have zeros."""


@dataclass(frozen=True, eq=False)
class Exponential:
    """The bootstrap for independent rows or clusters, which gives each an exponential weight."""

    weights: Array  # (n,)
    group: Array  # (n,) rows of one group are reweighted together
    copies: Array  # the number of independent PSUs that each group stands for

    def draw(self, number: int, rng: np.random.Generator) -> Array:
        """Multiply each PSU's weight by an exponential variable, and a group's by their mean."""
        return self.weights * (rng.standard_gamma(self.copies) / self.copies)[self.group]


def numbered(keys: Sequence[Array]) -> Array:
    """Return (n,) numbers from 0 that rank the rows by the keys, with the last key first.

    Rows that are equal in every key share a number.
    """
    order = np.argsort(keys[-1])
    is_new = np.arange(len(order)) > 0
    if not np.diff(keys[-1][order]).all():  # The other keys matter only if the last has ties.
        order, is_new = sorted_by(keys), np.zeros(len(order), bool)
        for key in keys:
            ordered = key[order]
            is_new[1:] |= ordered[1:] != ordered[:-1]
    numbers = np.empty(len(order), np.int64)
    numbers[order] = np.cumsum(is_new)
    return numbers


def fingerprints(members: Array, copies: Array, group: Array) -> Array:
    """Return a hash for each group, which depends only on its members' numbers and copies."""
    sums = np.zeros(group.max() + 1, np.uint64)
    np.add.at(sums, group, _scrambled(members.astype(np.uint64)) * copies.astype(np.uint64))
    return sums


def _scrambled(numbers: Array) -> Array:
    """Scramble whole numbers, so that two sets of them almost never have the same sum.

    The products wrap round at 64 bits.
    """
    for _ in range(3):
        numbers = (numbers + np.uint64(1)) * _ODD
        numbers ^= numbers >> np.uint64(32)
    return numbers


def sorted_by(keys: Sequence[Array]) -> Array:
    """Return the order that ``np.lexsort`` gives, in steps between which Ctrl-C is seen."""
    order = np.arange(len(keys[0]))
    for key in keys:
        order = order[np.argsort(key[order], kind="stable")]
    return order


@dataclass(frozen=True, eq=False)
class WithinStrata:
    """The bootstrap for a stratified sample, which resamples the PSUs within each stratum."""

    weights: Array  # (n,)
    place: Array  # (n,) the position of each row's PSU, when all PSUs are listed by stratum
    sizes: Array  # the number of PSUs in each stratum

    def draw(self, number: int, rng: np.random.Generator) -> Array:
        """Resample one PSU fewer than each stratum has, and rescale (Rao and Wu 1988)."""
        sizes, starts = self.sizes, np.cumsum(self.sizes) - self.sizes
        picks = np.repeat(starts, sizes - 1) + rng.integers(np.repeat(sizes, sizes - 1))
        factors = np.bincount(picks, minlength=sizes.sum()) * np.repeat(sizes / (sizes - 1), sizes)
        return self.weights * (1 + REACH * (factors[self.place] - 1))
