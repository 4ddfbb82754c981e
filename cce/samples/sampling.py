"""The sampling design: which rows are independent, and how much each stands for.

The design turns influences into a covariance, says how many degrees of freedom that has, and makes
a bootstrap draw's weights. Estimators see only its ``weights``.

There are n rows and m estimates. A row with a *count* (a frequency weight) stands for that many
*observations*. A *PSU* (primary sampling unit) is what was sampled independently: a cluster, or
else an observation. A row's *influence* is how fast an estimate moves with the row's weight. A
PSU's *score* is the weighted sum of its rows' influences, over the number of observations.

Influences that come in blocks go to ``covariance``. Others are first reduced to ``scores``, which
are linear in them, and those go to ``cross_product``. No caller squares scores itself.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy import sparse

from cce.core.arrays import Array
from cce.core.note import Note, NoteKind
from cce.core.options import counted, quoted
from cce.core.phrases import Figure
from cce.exceptions import FailedDrawsWarning, SuspectValuesWarning
from cce.runtime.lazy import lazy
from cce.runtime.work import in_batches
from cce.samples.reweighting import (
    REACH,
    Exponential,
    ReplicateVariance,
    Reweighting,
    WithinStrata,
    fingerprints,
    numbered,
    sorted_by,
)

_IGNORED_REPLICATES = NoteKind(
    "Replicate weights are ignored where the full weight is zero, as it is in {rows}, so the "
    "standard errors can differ from R's.",
    SuspectValuesWarning,
    "To count them, use weights=data.w.clip(lower=1e-9).",
)
_LOST_REPLICATES = NoteKind(
    "{lost} of {total} replicate weights leave a term or the subset with no rows, and are left "
    "out. Standard errors can be too small.",
    FailedDrawsWarning,
    "They are {names}. Merge rare levels, or widen the subset.",
)


class Estimated(NamedTuple):
    """A covariance matrix. One that is no sum of squares may have had its eigenvalues clipped."""

    matrix: Array  # positive semidefinite
    unclipped: Array | None = None  # the matrix before clipping, or None if there can be none


@dataclass(frozen=True, eq=False)
class SamplingDesign(ABC):
    """The rows' counts and sampling weights, and the way that the rows form PSUs."""

    counts: Array  # (n,) the number of observations that each row stands for
    sampling_weights: Array  # (n,) with a mean of one over the observations
    outside: int  # the number of PSUs that were sampled, but have no row among these

    # Whether the draws mimic the estimates' distribution, and not just their variance.
    has_percentiles: ClassVar[bool] = True
    # Whether the design is known well enough for a formula to give the covariance.
    has_sandwich: ClassVar[bool] = True
    draws_label: ClassVar[str] = "bootstrap"
    # If the design has no bootstrap, this message says why.
    no_draws: ClassVar[str] = ""
    # Whether a covariance is just the sum of the rows' own squared influences.
    is_by_row_alone: ClassVar[bool] = False

    @lazy
    def weights(self) -> Array:
        """The (n,) sampling weights times the counts. They add up to ``size``."""
        weights = self.counts * self.sampling_weights
        weights.flags.writeable = False
        return weights

    @lazy
    def size(self) -> int:
        """The number of observations: the sum of the counts."""
        return int(self.counts.sum())

    @lazy
    def effective_size(self) -> float:
        """Kish's effective number of observations."""
        return (
            self.size**2 / float(self.weights @ self.sampling_weights)
            if self.is_weighted
            else self.size
        )

    @lazy
    def is_weighted(self) -> bool:
        """Whether the sampling weights differ."""
        return bool((self.sampling_weights != 1).any())

    @property
    def has_counts(self) -> bool:
        """Whether any row stands for several."""
        return self.size > len(self.counts)

    @property
    def psu_of_rows(self) -> Array | None:
        """The (n,) number of each row's PSU, or None if the rows are independent."""
        return None

    @property
    def clusterings(self) -> list[Array]:
        """Each division of the rows into groups that may be dependent, as (n,) numbers."""
        return [] if self.psu_of_rows is None else [self.psu_of_rows]

    @property
    def is_clustered(self) -> bool:
        """Whether the PSUs are groups of rows."""
        return False

    @property
    def score_factors(self) -> Array:
        """The (n,) factors from an independent row's influence to its score, given its count."""
        return self.sampling_weights * np.sqrt(self.counts) / self.size

    @property
    def correction(self) -> float:
        """The factor G / (G - 1), for G PSUs, that makes a mean's variance unbiased."""
        sampled = self.psus + self.outside
        return sampled / max(sampled - 1, 1)

    def deviations(self, scores: Array) -> Array:
        """Return rows whose squares are the PSUs' shares of a variance.

        The scores must add up to zero.
        """
        return scores * self.correction**0.5

    def estimated(self, scores: Array) -> Estimated:
        """Return the covariance of the estimates that have these ``scores``."""
        deviations = self.deviations(scores)
        return Estimated(deviations.T @ deviations)

    def cross_product(self, scores: Array) -> Array:
        """Return the covariance of the estimates that have these ``scores``, as a plain matrix."""
        return self.estimated(scores).matrix

    def covariance_of(self, statistic: Callable[[Array], Array], influences: Array) -> Array:
        """Return the (m, m) covariance of a statistic, which is a function of the weights.

        Its (n, m) influences must have mean zero. Replicate weights evaluate the statistic itself,
        and the other designs use only the influences.
        """
        return self.cross_product(self.scores(np.ones(len(influences)), influences))

    def mean_and_covariance(self, values: Array) -> tuple[Array, Array]:
        """Return the weighted mean of (n, m) values, and the covariance of that mean."""
        mean = self.weights @ values / self.size
        return mean, self.covariance_of(lambda w: w @ values / w.sum(), values - mean)

    def thinned(self, rows: Array, factors: Array) -> "SamplingDesign":
        """Return the design of some of the rows, with their weights multiplied by ``factors``.

        Strata are left out.
        """
        counts, weights = self.counts[rows], self.sampling_weights[rows] * factors
        weights *= counts.sum() / (counts @ weights)
        if (cluster := self.psu_of_rows) is None:
            return IndependentRows(counts, weights, 0)
        return Clusters(counts, weights, 0, np.unique(cluster[rows], return_inverse=True)[1])

    def _numbered(self, content: Sequence[Array]) -> Array:
        """Return a number for each row that depends only on its content and sampling weight."""
        return numbered([self.sampling_weights, *content] if self.is_weighted else content)

    def count_draws(self, asked: int) -> int:
        """Return how many draws are made when the user asks for this many."""
        return asked

    def describe_draws(self, count: int, seed: int) -> str:
        """Return the words that describe the draws in a table."""
        return f"bootstrap ({count:,} draws, seed {seed}), percentile limits"

    def scatter(self, made: Array) -> ReplicateVariance:
        """Return the rule that turns draws into a variance.

        ``made`` is True for the draws that did not fail.
        """
        return ReplicateVariance.of(int(made.sum()), self.inflation)

    def keeping(self, is_enough: Callable[[Array], bool]) -> Self:
        """Return the design without the draws whose zero weights leave too little to fit.

        ``is_enough`` judges one draw's weights. Only replicate weights have any zeros.
        """
        return self

    def cautions(self) -> Iterator[Note]:
        """Yield a note for each reason not to trust the standard errors under this design."""
        yield from ()

    @property
    @abstractmethod
    def description(self) -> str:
        """The words that follow the kind of standard error in a table, such as ", clustered"."""

    @property
    @abstractmethod
    def is_simple(self) -> bool:
        """Whether the observations are independent, and all have the same sampling weight."""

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
    def psus_among(self, rows: Array) -> int:
        """Count the PSUs that have any of the rows where ``rows`` is True."""

    @abstractmethod
    def scores(self, factors: Array, Z: Array) -> Array:
        """Return the scores of the influences ``factors * Z``: a row for each PSU or replicate.

        ``factors`` is (n,), and multiplies the rows of Z, which is (n, m).
        """

    @abstractmethod
    def covariance(self, influences: Iterable[tuple[slice, Array]]) -> Estimated:
        """Return the covariance from influences with mean zero, which come a block at a time.

        Each block is a slice of the rows, with their (rows, m) influences.
        """

    @abstractmethod
    def reweighting(self, content: Sequence[Array]) -> Reweighting:
        """Return the object that makes the weights of bootstrap draws.

        ``content`` holds the columns that tell rows apart, the most telling one last.
        """


@dataclass(frozen=True, eq=False)
class IndependentRows(SamplingDesign):
    """A design in which each observation is a PSU."""

    description = ""
    is_by_row_alone: ClassVar[bool] = True

    @property
    def max_df(self) -> float:
        """Infinity, since independent rows put no cap on the degrees of freedom."""
        return np.inf

    @property
    def inflation(self) -> float:
        """One, since the variance of the bootstrap draws needs no correction."""
        return 1.0

    @property
    def is_simple(self) -> bool:
        """Whether there are no sampling weights, so that the sample is a simple random one."""
        return not self.is_weighted

    @property
    def psus(self) -> int:
        """The number of independent sampling units, which here is the number of observations."""
        return self.size

    def psus_among(self, rows: Array) -> int:
        """Count the observations where ``rows`` is True, with any frequency weights."""
        return int(self.counts[rows].sum())

    def scores(self, factors: Array, Z: Array) -> Array:
        """Return the (n, m) influences ``factors * Z``, each row scaled for its weight.

        The cross-product of these scores gives the covariance.
        """
        return (self.score_factors * factors)[:, None] * Z

    def covariance(self, influences: Iterable[tuple[slice, Array]]) -> Estimated:
        """Return the sandwich covariance of independent rows, from blocks of their influences."""
        factors = self.score_factors[:, None]
        products = in_batches(
            lambda block: self.cross_product(block[1] * factors[block[0]]), influences
        )
        return Estimated(sum(products, np.zeros(1)))

    def reweighting(self, content: Sequence[Array]) -> Reweighting:
        """Return exponential weights, with identical observations reweighted as one group."""
        group = self._numbered(content)
        return Exponential(self.weights, group, np.bincount(group, self.counts))


@dataclass(frozen=True, eq=False)
class Clusters(SamplingDesign):
    """A design in which each cluster is a PSU."""

    cluster: Array  # (n,) numbers from 0, in the order of the sorted labels
    is_simple = False
    is_by_row: bool = field(default=False, kw_only=True)  # True if each row is a PSU, in strata

    @property
    def description(self) -> str:
        """The words ", clustered", which follow the kind of standard error in a table."""
        return ", clustered"

    @property
    def psu_of_rows(self) -> Array:
        """The (n,) number of each row's cluster."""
        return self.cluster

    @property
    def is_clustered(self) -> bool:
        """Whether the sampling units are groups of rows, rather than single rows."""
        return not self.is_by_row

    def take(self, order: Array) -> Self:
        """Return the same design, for the rows in another order."""
        counts, sampling, cluster = (
            column[order] for column in (self.counts, self.sampling_weights, self.cluster)
        )
        return replace(self, counts=counts, sampling_weights=sampling, cluster=cluster)

    @lazy
    def psus(self) -> int:
        """The number of clusters, which are the primary sampling units."""
        return int(self.cluster.max()) + 1

    def psus_among(self, rows: Array) -> int:
        """Count the clusters that have any of the rows where ``rows`` is True."""
        return int(np.count_nonzero(np.bincount(self.cluster[rows])))

    @property
    def max_df(self) -> float:
        """The cap on the degrees of freedom: the number of clusters less one."""
        return self.psus - 1.0

    @property
    def inflation(self) -> float:
        """The factor (G + 1) / (G - 1), for G clusters.

        Exponential weights on the clusters give only (G - 1) / (G + 1) of a mean's variance.
        """
        return (self.psus + 1) / (self.psus - 1)

    def scores(self, factors: Array, Z: Any) -> Array:
        """Return the (clusters, m) weighted totals of the influences ``factors * Z``, over n."""
        entries = (self.weights / self.size * factors, self.cluster, np.arange(Z.shape[0] + 1))
        return sparse.csc_array(entries, (self.psus, Z.shape[0])) @ Z

    def covariance(self, influences: Iterable[tuple[slice, Array]]) -> Estimated:
        """Return the cluster-robust covariance, from blocks of the rows' influences."""
        return self.estimated(self.totals(influences))

    def totals(self, influences: Iterable[tuple[slice, Array]]) -> Array:
        """Return the (PSUs, m) ``scores`` of influences that come a block at a time."""
        scores = None
        for rows, block in influences:
            if scores is None:
                scores = np.zeros((self.psus, block.shape[1]))
            add_by_cluster(
                scores, self.cluster[rows], block * (self.weights[rows, None] / self.size)
            )
        assert scores is not None
        return scores

    def reweighting(self, content: Sequence[Array]) -> Reweighting:
        """Return the source of bootstrap weights, which gives each cluster an exponential one.

        Clusters are numbered by their ``content``, so that a draw does not depend on their labels.
        """
        place = np.argsort(np.argsort(self._by_content(content)))
        return Exponential(self.weights, place[self.cluster], np.ones(self.psus))

    def _by_content(self, content: Sequence[Array]) -> Array:
        """Return numbers that order the PSUs by their kinds of row, then by how many of each."""
        kind = self._numbered(content)
        first = np.unique(self.cluster.astype(np.int64) * len(kind) + kind, return_index=True)[1]
        of_kinds = fingerprints(kind[first], np.ones(len(first)), self.cluster[first])
        return numbered([fingerprints(kind, self.counts, self.cluster), of_kinds])


def add_by_cluster(totals: Array, cluster: Array, scores: Array) -> None:
    """Add some rows' scores to their clusters' totals."""
    present, place = np.unique(cluster, return_inverse=True)
    ones = sparse.csc_array((np.ones(len(place)), place, np.arange(len(place) + 1)))
    totals[present] += ones @ scores


@dataclass(frozen=True, eq=False)
class Strata(Clusters):
    """Clusters, or single rows, sampled with replacement within each stratum."""

    stratum: Array  # (PSUs,) the number of each PSU's stratum, in increasing order
    sizes: Array  # (strata,) the PSUs sampled in each, with or without rows; at least 2

    @property
    def description(self) -> str:
        """The words that follow the kind of standard error in a table, such as ", stratified"."""
        return ", stratified" if self.is_by_row else ", stratified and clustered"

    @property
    def max_df(self) -> float:
        """The cap on the degrees of freedom: the sampling units less the strata, and at least 1."""
        return max(self.psus - len(self.sizes), 1.0)

    @property
    def inflation(self) -> float:
        """The factor by which the variance of the stratified bootstrap's draws is too small."""
        return REACH**-2

    def deviations(self, scores: Array) -> Array:
        """Return the scores' scaled deviations from the means of their strata.

        One more row for each stratum stands for its PSUs that have no rows, whose scores are zero.
        """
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
        """Return the source of bootstrap weights, which resamples the units within each stratum.

        Units and strata are numbered by their ``content``, so that a draw depends on no labels.
        """
        of_psus = self._by_content(content)
        of_strata = fingerprints(of_psus, np.ones(self.psus), self.stratum)
        strata = sorted_by([self.sizes, of_strata])
        stratum, sizes = np.argsort(strata)[self.stratum], self.sizes[strata]
        absent = sizes - np.bincount(stratum)
        place = np.argsort(sorted_by([of_psus, stratum])) + (np.cumsum(absent) - absent)[stratum]
        return WithinStrata(self.weights, place[self.cluster], sizes)


@dataclass(frozen=True, eq=False)
class Replicated(IndependentRows):
    """A design known only by its replicate weights, which take the place of draws.

    The variance is the sum of the replicate estimates' squared deviations, each times its scale.
    As in R's survey package, one that cannot be fitted is left out, and the rest keep their scales.
    """

    replicates: Array  # (R, n) on the scale of ``weights``
    method: str  # the method's name and settings, as tables show them
    scales: Array  # (R,) the factor of each replicate's squared deviation
    is_about_estimate: bool  # whether deviations are from the estimate, not the replicates' mean
    names: tuple[str, ...]  # the names of the R replicates
    left_out: int  # the number of rows that have replicate weights, but a full weight of zero
    lost: tuple[str, ...] = ()  # the names of the replicates that could not be fitted
    has_percentiles: ClassVar[bool] = False
    has_sandwich: ClassVar[bool] = False
    draws_label: ClassVar[str] = "replicate weights"
    is_by_row_alone: ClassVar[bool] = False

    @lazy
    def max_df(self) -> float:
        """The cap on the degrees of freedom: the replicate weights' rank less 1, and at least 1."""
        return max(np.linalg.matrix_rank(self.replicates @ self.replicates.T) - 1.0, 1.0)

    def scatter(self, made: Array) -> ReplicateVariance:
        """Return the survey's rule for a variance, over the replicates where ``made`` is True."""
        return ReplicateVariance(self.scales[made], self.is_about_estimate)

    def deviations(self, scores: Array) -> Array:
        """Return the scores unchanged, since they are already the replicates' scaled deviations."""
        return scores

    def scores(self, factors: Array, Z: Array) -> Array:
        """Return the scaled deviations of the mean of ``factors * Z``, a row for each replicate."""
        return self._scatter_of(lambda weights: (weights * factors) @ Z / self.size)

    def covariance_of(self, statistic: Callable[[Array], Array], influences: Array) -> Array:
        """Return the covariance of a statistic, from its value under each replicate's weights.

        The ``influences`` are not used.
        """
        return self.cross_product(self._scatter_of(statistic))

    def covariance(self, influences: Iterable[tuple[slice, Array]]) -> Estimated:
        """Return the covariance of the influences' weighted mean over the replicate weights.

        The influences come as blocks of rows.
        """
        totals = np.zeros(1)
        for rows, block in influences:
            totals = totals + np.vstack([self.weights[rows], self.replicates[:, rows]]) @ block
        return self.estimated(self._variance.deviations(totals[1:], totals[0]) / self.size)

    def thinned(self, rows: Array, factors: Array) -> SamplingDesign:
        """Return the design of some rows, with weights and replicates multiplied by ``factors``."""
        design = super().thinned(rows, factors)
        replicates = self.replicates[:, rows] * (design.weights / self.weights[rows])
        weights = design.sampling_weights
        return replace(self, counts=design.counts, sampling_weights=weights, replicates=replicates)

    def _scatter_of(self, statistic: Callable[[Array], Array]) -> Array:
        """Return a statistic's scaled deviations over the replicates, with a row for each."""
        estimates = np.array([statistic(weights) for weights in self.replicates])
        return self._variance.deviations(estimates, statistic(self.weights))

    @property
    def _variance(self) -> ReplicateVariance:
        """The survey's rule that turns the replicates' estimates into a variance."""
        return ReplicateVariance(self.scales, self.is_about_estimate)

    def keeping(self, is_enough: Callable[[Array], bool]) -> Self:
        """Return the design without the replicates whose zero weights leave too little to fit.

        ``is_enough`` judges one replicate's weights. Raise an error if fewer than two are left.
        """
        kept = np.array([weights.all() or is_enough(weights) for weights in self.replicates])
        if kept.all():
            return self
        if kept.sum() < 2:
            raise ValueError(
                f"Only {kept.sum()} of the replicate weights can be fitted: the others leave "
                "a term, or the subset, with no rows. Merge rare levels, or widen the subset."
            )
        names = np.array(self.names)
        lost = (*self.lost, *names[~kept])
        replicates, scales = self.replicates, self.scales
        return replace(
            self, replicates=replicates[kept], scales=scales[kept], names=(*names[kept],), lost=lost
        )

    def cautions(self) -> Iterator[Note]:
        """Yield warnings of rows that the replicates must ignore, and of replicates dropped."""
        if self.left_out:
            yield _IGNORED_REPLICATES.note(rows=Figure(counted(self.left_out, "row")))
        if lost := len(self.lost):
            total = lost + len(self.names)
            yield _LOST_REPLICATES.note(lost=lost, total=total, names=quoted(self.lost, 4))

    def count_draws(self, asked: int) -> int:
        """Return the number of replicates, however many draws the user asked for."""
        return len(self.replicates)

    def describe_draws(self, count: int, seed: int) -> str:
        """Return words for a table, such as "80 replicate weights (brr)"."""
        name = f"{count:,} replicate weights ({self.method})"
        return f"{name}, percentile limits" if self.has_percentiles else name

    def reweighting(self, content: Sequence[Array]) -> Reweighting:
        """Return the design itself, whose replicate weights take the place of bootstrap weights."""
        return self

    def draw(self, number: int, rng: np.random.Generator) -> Array:
        """Return the (n,) weights of the replicate with this number. Nothing is random."""
        return self.replicates[number]


class BootstrapReplicated(Replicated):
    """Replicate weights that are themselves bootstrap draws."""

    has_percentiles = True
