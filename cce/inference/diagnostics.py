"""Measurements that show where standard errors cannot be trusted."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from cce.core.arrays import LONG_ROUNDING, Array, blocks, median, over_rows
from cce.core.coordinates import robust_scale, working_coordinates
from cce.quantiles.process import QuantileProcess
from cce.runtime.lazy import lazy
from cce.samples.sample import Sample

# A fraction is searched for tied rows in pieces no wider than this, at this many levels in each.
_WIDEST_PIECE, _LOOKS = 0.1, 4
# As multiples of a fraction's width: the weight on the plane that marks it, and the mean weight of
# its outcome values that does.
_ON_PLANE, _COMMON = 0.1, 0.3
# A value of the outcome with this share of all the weight is a mass point wherever the plane lies.
_MASS_POINT = 0.05
# A share of tied rows is judged on about this many rows.
_TIE_ROWS = 10_000
# Rounding error in a result, relative to the outcome's spread and to its size.
_OF_SPREAD, _OF_SIZE = 1e-11, 4e-16
# A row whose leverage is this near 1 is fitted exactly. A contrast with this cosine needs it.
_LONE, DEPENDS = 1e-13, 1e-4
# A term with more effective rows than this is never rare, so its values need not be counted.
_NEVER_RARE = 5000
# The tail is the 2 sqrt(n) most extreme rows, up to this share of them; too few say nothing.
_TAIL_SHARE, _LEAST_TAIL = 0.05, 10


class _TailRule(NamedTuple):
    """A tail of k rows meets it if both estimates of its shape pass ``least + margin / sqrt(k)``.

    The shape is one over the tail index, so the variance is infinite from 1/2.
    """

    least_hill: float
    least_pareto: float
    margin: float

    def is_met(self, hill: float, pareto: float, k: int) -> bool:
        return bool(min(hill - self.least_hill, pareto - self.least_pareto) > self.margin / k**0.5)


_MAY_BE_HEAVY = _TailRule(least_hill=0.5, least_pareto=0.3, margin=0.5)
_CLEARLY_HEAVY = _TailRule(least_hill=0.5, least_pareto=0.4, margin=1.0)


@dataclass(frozen=True, eq=False)
class Support:
    """How much data stands behind each term.

    Attributes
    ----------
    rows, clusters : (q,) the effective number behind the term's least-squares coefficient.
    pinned : (q,) the mean leverage that those rows have on the other terms. Within about this of
        level 0 or 1, the plane rests on the extreme row of each small group and no longer moves.
    is_indicator : (q,) whether the term takes just two values.
    lone : (r, q) working coordinates of the rows that are fitted exactly at every level. Their
        noise cannot be seen, so a contrast that depends on one has no standard error.
    """

    rows: Array
    clusters: Array
    pinned: Array
    is_indicator: Array
    lone: Array


class HeavyTail(NamedTuple):
    """A tail whose variance may be infinite."""

    tail_index: float
    is_clear: bool


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """The measurements of one fitted process, each made when it is first needed."""

    sample: Sample
    process: QuantileProcess
    least_rounding: float = 0.0  # that of the outcomes, if fixed effects have been taken from them

    @lazy
    def support(self) -> Support:
        """How much data stands behind each term."""
        found, varying = _term_support(self.sample), self.sample.varying
        if varying is self.sample:
            return found
        within = np.append(np.inf, _term_support(varying).clusters[1:])  # but for the Intercept
        return replace(found, clusters=np.minimum(found.clusters, within))

    @lazy
    def unweighted(self) -> Support:
        """The same, if there were no sampling weights."""
        X, sampling = (
            self.sample.X,
            replace(self.sample.sampling, sampling_weights=np.ones(len(self.sample.y))),
        )
        return _term_support(
            Sample(X, self.sample.y, working_coordinates(X, sampling.weights), sampling)
        )

    @lazy
    def heavy_tails(self) -> dict[str, HeavyTail]:
        """For "lower" and "upper", the tail if its index seems below 2, where variances end."""
        return _heavy_tails(self.sample, self.process, self._rounding)

    @lazy
    def is_perfect(self) -> bool:
        """Whether every row lies on one plane."""
        X, y, process = self.sample.X, self.sample.y, self.process
        plane = process.values[len(process.values) // 2]
        distances = (np.abs(y[block] - X[block] @ plane).max() for block in blocks(0, *X.shape))
        return all(distance <= self.on_plane for distance in distances)

    def on_mass_points(self, edges: Array) -> Array:
        """(K,) whether ties in the outcome undermine each fraction's asymptotic standard errors."""
        # Wide fractions would hide the ties inside them. The mean over a single one has few kinks.
        pieces = np.ceil(np.diff(edges) / _WIDEST_PIECE - LONG_ROUNDING).astype(int)
        starts = np.cumsum([0, *pieces] if len(pieces) > 1 else [0, 1])
        finer = np.interp(np.arange(starts[-1] + 1), starts, edges)
        marked = _on_mass_points(self.sample, self.process, finer, self.on_plane)
        return np.logical_or.reduceat(marked, starts[:-1])

    def pinned(self, edges: Array) -> Array:
        """(K, q) whether a term's coefficient stands still in a fraction. See ``Support``."""
        middles = (edges[:-1] + edges[1:]) / 2
        return np.minimum(middles, 1 - middles)[:, None] < self.support.pinned

    def rounding(self, contrasts: Array) -> Array:
        """(m,) the size of rounding error in each contrast."""
        return self._rounding * np.hypot.reduce(self.sample.coordinates.rows(contrasts), axis=1)

    def rests_on_one_row(self, contrasts: Array, cosine: float = DEPENDS) -> Array:
        """(m,) whether a contrast depends on a row that is fitted exactly at every level."""
        rows, lone = self.sample.coordinates.rows(contrasts), self.support.lone
        scale = np.outer(np.hypot.reduce(rows, axis=1), np.hypot.reduce(lone, axis=1))
        return (np.abs(rows @ lone.T) > cosine * scale).any(axis=1)

    @property
    def on_plane(self) -> float:
        """A row whose residual is no larger lies on the plane."""
        return 100 * self._rounding

    @lazy
    def _rounding(self) -> float:
        return max(rounding_error(self.sample), self.least_rounding)


def _term_support(sample: Sample) -> Support:
    """Measure it from each row's least-squares leverage on each term."""
    X, coordinates = sample.X, sample.coordinates
    n, q = X.shape
    terms = coordinates.to_original / np.hypot.reduce(coordinates.to_original, axis=0)
    sampling = sample.sampling
    by_cluster = [(x, np.zeros((q, x.max() + 1))) for x in sampling.clusterings]

    def of_block(block: slice) -> tuple[Array, Array]:
        Z = coordinates.columns(X[block])
        weights = sample.weights[block]
        counts = sampling.counts[block] if sampling.has_counts else 1.0
        leverage = np.einsum("ij,ij->j", Z, Z) * weights / sample.size
        shares = np.square(terms.T @ Z)
        elsewhere = (leverage - shares * (weights / sample.size)) / counts
        shares *= weights * weights / counts
        for cluster, totals in by_cluster:
            for j in range(q):
                np.add.at(totals[j], cluster[block], shares[j])
        each = shares / counts if sampling.has_counts else shares
        sums = [np.einsum("ij,ij->i", shares, x) for x in (each, elsewhere)]
        return np.array([shares.sum(axis=1), *sums]), Z.T[(leverage > 1 - _LONE) & (counts == 1)]

    # The clusters' sums are shared, so one thread makes them.
    sums, lone = zip(*over_rows(of_block, n, min(q, 16), alone=bool(by_cluster)), strict=True)
    second, fourth, spent = np.sum(sums, axis=0)
    each = [second**2 / np.square(totals).sum(axis=1) for _, totals in by_cluster]
    clusters = np.min([*each, np.full(q, np.inf)], axis=0)
    rows = second**2 / fourth
    is_indicator = np.array(
        [rows[j] < _NEVER_RARE and len(np.unique(X[:, j])) == 2 for j in range(q)]
    )
    if sample.size <= q + 1:  # one residual says nothing of its own spread
        lone = (np.eye(q),)
    return Support(rows, clusters, spent / second, is_indicator, np.concatenate(lone))


def rounding_error(sample: Sample) -> float:
    """A standard error below this, for a contrast of unit length, is rounding error."""
    if sample.has_link:  # its coefficients have no unit
        return _OF_SPREAD
    middle = median(sample.y)
    return _OF_SPREAD * robust_scale(sample.y - middle) + _OF_SIZE * abs(middle)


def _on_mass_points(
    sample: Sample, process: QuantileProcess, edges: Array, tolerance: float
) -> Array:
    """Mark the fractions in which the fitted plane rests on many tied rows.

    Whether it happens to rest there varies from sample to sample. So once it does in any fraction,
    or one value of the outcome is a mass point by itself, every fraction that lies on common values
    of the outcome is marked too.
    """
    ordered = np.sort(sample.y)
    if (ordered[1:] != ordered[:-1]).all() and not sample.sampling.has_counts:
        return np.zeros(len(edges) - 1, bool)
    # Any vertex holds q rows, so up to twice as many count as no tie.
    least = 2 * sample.X.shape[1]
    marked = _weight_on_plane(sample, process, edges, tolerance, least) > _ON_PLANE * np.diff(edges)
    value = pd.factorize(sample.y, sort=True)[0]
    mass = np.bincount(value, sample.weights) / sample.size
    common = np.where(np.bincount(value, sample.sampling.counts) > least, mass, 0.0)
    if marked.any() or common.max() > _MASS_POINT:
        running = np.interp(
            edges, np.append(0, mass.cumsum()), np.append(0, (mass * common).cumsum())
        )
        marked |= np.diff(running) > _COMMON * np.diff(edges) ** 2
    return marked


def _weight_on_plane(
    sample: Sample, process: QuantileProcess, edges: Array, tolerance: float, least: int
) -> Array:
    """(K,) its mean over a few levels in each fraction, where over ``least`` rows are tied."""
    stride = max(len(sample.y) // _TIE_ROWS, 1)
    X, y, weights = sample.X[::stride], sample.y[::stride], sample.weights[::stride]
    counts = sample.sampling.counts[::stride]
    tallies = np.array([weights / weights.sum(), counts])
    looks = (np.arange(_LOOKS) + 0.5) / _LOOKS
    levels = np.concatenate([low + (high - low) * looks for low, high in pairwise(edges)])
    planes = process(np.clip(levels, process.knots[0], process.knots[-1]))
    on_plane = np.zeros((2, len(levels)))
    for block in blocks(0, len(y), len(levels)):
        distance = planes @ X[block].T
        distance -= y[block]
        on_plane += tallies[:, block] @ (np.abs(distance, out=distance) <= tolerance).T
    share = np.where(on_plane[1] > least, on_plane[0], 0.0)
    return share.reshape(-1, _LOOKS).mean(axis=1)


def _heavy_tails(sample: Sample, process: QuantileProcess, rounding: float) -> dict[str, HeavyTail]:
    count = int(min(2 * sample.size**0.5, sample.size * _TAIL_SHARE))
    plane = process(0.5)[0]
    if count < _LEAST_TAIL or np.isnan(plane).any() or sample.is_censored:
        return {}
    residual, found = sample.y - sample.X @ plane, {}
    for side, distance in (("lower", -residual), ("upper", residual)):
        extreme = np.argpartition(distance, -min(count + 1, len(distance)))[-count - 1 :]
        extreme = extreme[np.argsort(-distance[extreme])]
        # The tail is the largest ``count`` observations. A row stands for a run of them.
        reached = sample.sampling.counts[extreme].cumsum()
        threshold = distance[extreme[np.argmax(reached > count)]]
        if threshold <= rounding:
            continue
        ends = np.minimum(reached, count)
        copies, tail = np.diff(ends, prepend=0), np.maximum(distance[extreme], threshold)
        hill = copies @ np.log(tail / threshold) / count
        # Hill's estimate is inflated by a threshold near zero. The excesses' own shape is not:
        # it comes from the probability-weighted moments of a generalised Pareto distribution.
        excess, above = copies * (tail - threshold) / count, ends - (copies + 1) / 2
        first, second = excess.sum(), excess @ above / (count - 1)
        shape = 2 - first / (first - 2 * second) if first > 2 * second else 0.0
        if _MAY_BE_HEAVY.is_met(hill, shape, count):
            found[side] = HeavyTail(1 / hill, _CLEARLY_HEAVY.is_met(hill, shape, count))
    return found
