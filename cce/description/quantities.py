"""The quantities of a description: means and shares by fraction, and concentration indices.

Each has a column for each of m lines, and takes its variance from its own influences.
"""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import repeat
from typing import NamedTuple

import numpy as np

from cce.backends.empirical import EmpiricalBackend
from cce.core.arrays import ROUNDING, Array, blocks
from cce.description.linearized import GroupedValues, Linearized, Support, variance_and_df
from cce.description.partition import Partition, Ranking
from cce.design.described import Line
from cce.inference.analysis import Analysis
from cce.inference.process_model import ProcessModel
from cce.inference.quantities.quantity import Quantity
from cce.inference.sandwich.covariance import Analytic, winsorized_covariance
from cce.inference.standard_errors import ErrorOptions, Offer
from cce.runtime.lazy import lazy
from cce.runtime.work import Resources
from cce.samples.sample import Sample
from cce.samples.sampling import Replicated


class DescriptionModel(ProcessModel):
    """The outcome's sample quantiles, and the lines that are described in its fractions.

    Attributes
    ----------
    ranges : (m, 2) the least and the greatest value of each line, counting a missing one as 0.
    is_proportion : (m,) whether a line holds only zeros and ones.
    """

    def __init__(self, sample: Sample, lines: Sequence[Line], resources: Resources) -> None:
        options, name = ErrorOptions.of(None, 2, 0), lines[0].term.name
        super().__init__(sample, [name], EmpiricalBackend(sample.y), options, resources)
        self.lines, self.ranking = lines, Ranking(sample)
        self.backend_name = self.estimator = "sample means, with tied outcomes shared in proportion"
        self.traits = replace(self.traits, assumes_linear_quantiles=False, has_kinks_on_ties=False)
        label, sampling = "asymptotic", sample.sampling
        if isinstance(sampling, Replicated):
            label = f"{len(sampling.replicates):,} replicate weights ({sampling.method})"
        covariance = partial(winsorized_covariance, self.process)
        description = f"{label}, allowing for the estimated edges"
        self.offer = Offer(self.offer.refits, Analytic(description, label, covariance, True))
        self.ranges = np.array([(values.min(), values.max()) for values in map(Line.values, lines)])
        self.is_proportion = np.array(
            [
                low >= 0 and high == 1 and np.isin(line.values(), [0, 1]).all()
                for line, (low, high) in zip(lines, self.ranges, strict=True)
            ]
        )

    @property
    def is_negative(self) -> Array:
        """The (m,) mask of the lines that have negative values, and so no shares or index."""
        return self.ranges[:, 0] < 0


class _Column(NamedTuple):
    """One line's (k,) estimates, with their variances and degrees of freedom."""

    estimate: Array
    variance: Array
    df: Array


class _OfLines(Quantity):
    """A quantity whose columns are computed one line at a time, so that they take little memory."""

    has_sandwich = True

    def __init__(self, analysis: Analysis) -> None:
        assert isinstance(analysis.model, DescriptionModel)
        self.analysis, self.model = analysis, analysis.model

    @abstractmethod
    def _column(self, j: int) -> _Column:
        """Compute the estimates of line j."""

    @lazy
    def _table(self) -> _Column:
        """The (k, m) estimates, variances and degrees of freedom."""
        with self.analysis.working():
            columns = list(map(self._column, range(len(self.model.lines))))
        return _Column(*np.transpose(columns, (1, 2, 0)))

    @property
    def estimate(self) -> Array:
        return self._table.estimate

    def variances(self) -> Array:
        return self._table.variance

    @property
    def own_df(self) -> Array:
        return self._table.df

    @property
    def design_rows(self) -> Array:
        return np.ones((len(self.model.lines), 1))

    @property
    def rounding(self) -> Array | float:
        return 100 * ROUNDING


class _ByFraction(_OfLines):
    """A quantity with a row for each fraction.

    Attributes
    ----------
    support : for each line whose column has been computed, the rows behind its cells.
    """

    def __init__(self, analysis: Analysis) -> None:
        super().__init__(analysis)
        self.partition = Partition(self.model.ranking, analysis.edges)
        self.support: dict[int, Support] = {}

    @abstractmethod
    def _cells(self, j: int, grouped: GroupedValues) -> Linearized:
        """Return the estimates of line j, with their influences."""

    def _column(self, j: int) -> _Column:
        grouped = GroupedValues(self.partition, self.model.lines[j])
        cells = self._cells(j, grouped)
        self.support[j] = grouped.support()
        return _Column(cells.estimate, *grouped.variances(cells))

    def joint(self, columns: list[int]) -> Array:
        K, sample = len(self.analysis.fractions), self.analysis.sample
        lines = [GroupedValues(self.partition, self.model.lines[j]) for j in columns]
        cells = [self._cells(*pair).cells(slice(K)) for pair in zip(columns, lines, strict=True)]

        def influences() -> Iterator[tuple[slice, Array]]:
            for rows in blocks(0, len(sample.y), K * len(columns)):
                by_line = list(map(GroupedValues.influences, lines, cells, repeat(rows)))
                yield rows, np.nan_to_num(np.stack(by_line, axis=-1)).reshape(-1, K * len(columns))

        return sample.sampling.covariance(influences()).matrix


class FractionMeans(_ByFraction):
    """The (K + 1, m) means of the lines in each fraction, and in the whole grid."""

    label = "Mean"

    @property
    def rounding(self) -> Array:
        low, high = self.model.ranges.T
        sizes = np.abs(self.estimate)
        return ROUNDING * (np.minimum(high - low, sizes) + sizes / 100)

    def _cells(self, j: int, grouped: GroupedValues) -> Linearized:
        return grouped.means()

    def _column(self, j: int) -> _Column:
        column = super()._column(j)
        line, sampling = self.model.lines[j], self.analysis.sample.sampling
        is_whole = (self.analysis.grid[0], self.analysis.grid[-1]) == (0, 1)
        if is_whole and not sampling.has_sandwich and line.is_missing is not None:
            # Each replicate has its own weight of rows with a value, as in R's svymean.
            values, has_value = line.values(), ~line.is_missing
            design = sampling.keeping(lambda weights: bool(weights[has_value].any()))
            variance = design.covariance_of(lambda w: w @ values[:, None] / (w @ has_value), values)
            column.variance[-1] = variance.item()
        return _Column(np.clip(column.estimate, *self.model.ranges[j]), *column[1:])


class FractionShares(_ByFraction):
    """The (K, m) percent of each line's total in each fraction, or up to its upper edge."""

    label, bounds = "Share (%)", (0.0, 100.0)

    def __init__(self, analysis: Analysis, are_cumulative: bool) -> None:
        super().__init__(analysis)
        self.are_cumulative = are_cumulative

    def _cells(self, j: int, grouped: GroupedValues) -> Linearized:
        shares = grouped.shares(self.are_cumulative)
        return (
            Linearized(*(part * np.nan for part in shares)) if self.model.is_negative[j] else shares
        )


class ConcentrationIndices(_OfLines):
    """The (1, m) indices 2 cov(w, R) / mean(w), where R is the outcome's mid-rank among everyone.

    That is twice the mean of R weighted by w, less twice its mean over the rows that have a value.
    For the outcome itself it is Gini's index.
    """

    label, bounds = "Concentration index", (-1.0, 1.0)

    def _column(self, j: int) -> _Column:
        line, sample = self.model.lines[j], self.analysis.sample
        if self.model.is_negative[j] or self.model.ranges[j, 1] == 0:
            return _Column(*np.full((3, 1), np.nan))
        rank, influences = self._mean_rank(line.values())
        usual_rank, of_usual = 0.5, np.zeros(len(sample.y))
        if line.is_missing is not None:
            usual_rank, of_usual = self._mean_rank(~line.is_missing)
        variance, df = variance_and_df(sample.sampling, 2 * (influences - of_usual)[:, None])
        return _Column(*np.array([[2 * (rank - usual_rank)], [variance], [df]]))

    def _mean_rank(self, values: Array) -> tuple[float, Array]:
        """Return the mean of the mid-ranks, weighted by (n,) values, and each row's influence.

        A row counts by its own rank, and also raises the ranks of all the rows above it.
        """
        ranking, weights = self.model.ranking, self.analysis.sample.weights
        values = values / (weights @ values / weights.sum())
        shares = ranking.totals(weights * values) / weights.sum()
        mid_ranks = (ranking.ranks[:-1] + ranking.ranks[1:]) / 2
        mean = float(shares @ mid_ranks)
        above = 1 - shares.cumsum() + shares / 2
        return mean, values * ranking.for_rows(mid_ranks - mean) + ranking.for_rows(above - mean)
