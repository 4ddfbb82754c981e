"""A survey's design, where only its replicate weights are known."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from cce.core.arrays import Array
from cce.core.note import Note
from cce.core.options import quoted
from cce.core.reweighting import Reweighting
from cce.core.sampling import IndependentRows
from cce.core.scatter import Scatter
from cce.exceptions import FailedDrawsWarning
from cce.runtime.lazy import lazy


@dataclass(frozen=True, eq=False)
class Replicated(IndependentRows):
    """A design known only by its replicate weights, which take the place of draws.

    The variance is the sum of the replicate estimates' squared deviations, each times its scale.
    As in R's survey package, one that cannot be fitted is left out, and the rest keep their scales.
    """

    replicates: Array  # (R, n) on the scale of ``weights``
    method: str  # with its settings, for tables
    scales: Array  # (R,)
    is_about_estimate: bool  # or else about the replicates' mean
    names: tuple[str, ...]
    lost: tuple[str, ...] = ()  # the names of those that were left out
    has_percentiles: ClassVar[bool] = False
    has_formula: ClassVar[bool] = False
    draws_label: ClassVar[str] = "replicate weights"

    @lazy
    def max_df(self) -> float:
        return max(np.linalg.matrix_rank(self.replicates @ self.replicates.T) - 1.0, 1.0)

    def scatter(self, made: Array) -> Scatter:
        return Scatter(self.scales[made], self.is_about_estimate)

    def deviations_of(self, statistic: Callable[[Array], Array], influences: Array) -> Array:
        estimates = np.array([statistic(weights) for weights in self.replicates])
        scatter = Scatter(self.scales, self.is_about_estimate)
        return scatter.deviations(estimates, statistic(self.weights))

    def keeping(self, is_enough: Callable[[Array], bool]) -> Self:
        kept = np.array([each.all() or is_enough(each) for each in self.replicates])
        if kept.all():
            return self
        if kept.sum() < 2:
            raise ValueError(
                f"Only {kept.sum()} of the replicate weights can be fitted: the others leave "
                "a term, or the subset, with no rows. Merge rare levels, or widen the subset."
            )
        names = np.array(self.names)
        lost, replicates, scales = (*self.lost, *names[~kept]), self.replicates, self.scales
        return replace(
            self, replicates=replicates[kept], scales=scales[kept], names=(*names[kept],), lost=lost
        )

    def cautions(self) -> Iterator[Note]:
        if self.lost:
            yield Note(
                f"{len(self.lost)} of {len(self.lost) + len(self.names)} replicate weights leave a "
                "term or the subset with no rows, and are left out. Standard errors can be too "
                "small.",
                FailedDrawsWarning,
                f"They are {quoted(self.lost, 4)}. Merge rare levels, or widen the subset.",
            )

    def count_draws(self, asked: int) -> int:
        return len(self.replicates)

    def describe_draws(self, count: int, seed: int) -> str:
        name = f"{count:,} replicate weights ({self.method})"
        return f"{name}, percentile limits" if self.has_percentiles else name

    def reweighting(self, content: Sequence[Array]) -> Reweighting:
        return self

    def draw(self, number: int, rng: np.random.Generator) -> Array:
        return self.replicates[number]


class BootstrapReplicated(Replicated):
    """Replicate weights that are themselves bootstrap draws."""

    has_percentiles = True
