"""Proposition 3's covariance for the exact process, with no bandwidth.

Cov(B_k, B_l) is the sum over events j in k and m in l of (min(p_j, p_m) - p_j p_m) M_j J M_m, over
n. The Brownian bridge kernel factorises, so running sums make it one pass.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np

from cce.arrays import Array, blocks
from cce.inference.covariance import quadratic_forms, satterthwaite, sum_of_squared_shares
from cce.inference.events import Events
from cce.runtime.jit import kernel
from cce.runtime.lanes import load, multiply, multiply_add, splat, store
from cce.runtime.vectors import dot
from cce.runtime.work import thread_map
from cce.sample import Sample


class BridgeCovariance:
    """The covariance for independent rows of equal standing."""

    rank = np.inf

    def __init__(self, events: Events, sample: Sample, edges: Array) -> None:
        self._events, self._sample = events, sample
        self._fractions = list(pairwise(edges.tolist()))
        self._gram = events.coordinates.gram
        sums = zip(*thread_map(self._sums, self._fractions, light=events.are_few), strict=True)
        # For each fraction: the sum of p M, the sum of (1 - p) M, and the double sum within it.
        self._rising, self._falling, self._within = map(np.array, sums)

    def variances(self, contrasts: Array) -> Array:
        """See ``Covariance``."""
        return (
            quadratic_forms(self._blocks, contrasts, self._events.coordinates) / self._sample.size
        )

    def joint(self, contrasts: Array) -> Array:
        """See ``Covariance``."""
        rows = self._events.coordinates.rows(contrasts)
        m, q = rows.shape
        lower = (rows @ self._rising @ self._gram).reshape(-1, q)
        result = lower @ (rows @ self._falling).reshape(-1, q).T
        for k, within in enumerate(self._within):
            own = slice(k * m, (k + 1) * m)
            block = rows @ within @ rows.T
            result[own, own] = (block + block.T) / 2
            result[own.stop :, own] = result[own, own.stop :].T
        result /= self._sample.size
        return result

    def degrees_of_freedom(self, contrasts: Array) -> Array:
        """Satterthwaite's, from each event's share of the variance, bounded by the design."""
        rows = self._events.coordinates.rows(contrasts)
        variances = self.variances(contrasts) * self._sample.size

        def squares(k: int) -> tuple[Array, Array, float]:
            low, high = self._fractions[k]
            moving = np.count_nonzero(self._events.size[slice(*self._events.span(low, high))])
            own, whole = (sum_of_squared_shares(self._shares(k, w), rows) for w in (False, True))
            # Rows that the plane passes without moving, at ties, have a share of zero.
            return own, whole, max(int(moving), self._sample.size * (high - low))

        own, whole, counts = zip(*thread_map(squares, range(len(self._fractions))), strict=True)
        cases = zip(variances, [*own, np.sum(whole, axis=0)], [*counts, sum(counts)], strict=True)
        # Each jump enters the double sum twice, hence the factor 4.
        by_events = np.array([satterthwaite(*case, noise=4.0) for case in cases])
        return np.minimum(by_events, self._design_bound(contrasts))

    def _design_bound(self, contrasts: Array) -> Array:
        """(K + 1, m): the most degrees of freedom that a fraction's effective rows can give.

        A row of high leverage stays in the basis for many events. Their shares are then not
        independent, and Satterthwaite's formula alone would count the row many times.
        """
        sample = self._sample
        rows = sample.coordinates.rows(contrasts)
        rows = rows / np.maximum(np.hypot.reduce(rows, axis=1), 1e-300)[:, None]

        def pairs() -> Iterator[tuple[Array, Array]]:
            for block in blocks(0, *sample.X.shape):
                Z = sample.coordinates.design(sample.X[block])
                yield Z, Z * np.sqrt(sample.weights[block] / sample.size)[:, None]

        kurtosis = np.maximum(sum_of_squared_shares(pairs(), rows), 1.0)
        widths = np.diff(self._fractions)[:, 0]
        return 3 + np.outer(np.append(widths, widths.sum()), sample.size / kurtosis) / 3

    @cached_property
    def _blocks(self) -> Array:
        before = np.cumsum(self._rising, axis=0)[:-1]
        across = (before @ self._gram @ self._falling[1:]).sum(axis=0)
        total = self._within.sum(axis=0) + across + across.T
        return np.concatenate([self._within, total[None]])

    def _sums(self, fraction: tuple[float, float]) -> tuple[Array, Array, Array]:
        rising, falling, half = np.zeros((3, *self._gram.shape))
        for block, vectors, size in self._events.between(*fraction):
            level = self._events.level[block]
            remaining = vectors.T * ((1 - level) * size)
            half += remaining @ _running(level * size, vectors, vectors @ self._gram, rising)
            falling += remaining @ vectors
        return rising, falling, half + half.T

    def _shares(self, k: int, of_total: bool) -> Iterator[tuple[Array, Array]]:
        """Pairs (d_j, n_j) such that (d_j'c)(n_j'c) is event j's share of the variance of c."""
        rising, passed = np.zeros((2, *self._gram.shape))
        falling = self._falling[k]
        if of_total:
            rising, falling = self._rising[:k].sum(axis=0), self._falling[k:].sum(axis=0)
        for block, vectors, size in self._events.between(*self._fractions[k]):
            level, weighted = self._events.level[block], vectors @ self._gram
            early, late = level * size, (1 - level) * size
            before = _running(early, vectors, weighted, rising)
            after = weighted @ falling - _running(late, vectors, weighted, passed)
            yield vectors, late[:, None] * before + early[:, None] * after


def _running(factors: Array, vectors: Array, weighted: Array, total: Array) -> Array:
    """Row j is weighted[j] times the sum of factor d d' over earlier events and half its own.

    ``total`` holds the sum over earlier blocks, and is updated.
    """
    result = np.empty(vectors.shape)
    _accumulate(factors, vectors, weighted, total, result)
    return result


@kernel
def _accumulate(factors: Array, vectors: Array, weighted: Array, total: Array, out: Array) -> None:
    """Four columns of ``total`` at a time, and then the odd ones, each read and updated at once."""
    q = len(total)
    for j in range(len(factors)):
        vector, left = vectors[j], weighted[j]
        own = 0.5 * dot(vector, left)
        for group in range(q // 4):
            step = multiply(splat(factors[j]), load(vector, 4 * group))
            sums = multiply(splat(own), step)
            for k in range(q):
                so_far = load(total, k * q + 4 * group)
                sums = multiply_add(splat(left[k]), so_far, sums)
                store(total, k * q + 4 * group, multiply_add(splat(vector[k]), step, so_far))
            store(out, j * q + 4 * group, sums)
        for column in range(q - q % 4, q):
            factor = factors[j] * vector[column]
            result = own * factor
            for k in range(q):
                result += left[k] * total[k, column]
                total[k, column] += vector[k] * factor
            out[j, column] = result
