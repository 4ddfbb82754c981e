"""A survey's design, where only its replicate weights are known."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from cce.core.arrays import Array
from cce.core.reweighting import Reweighting
from cce.core.sampling import IndependentRows
from cce.exceptions import SolverError
from cce.runtime.lazy import lazy


@dataclass(frozen=True, eq=False)
class Replicated(IndependentRows):
    """A design known only by its replicate weights, which take the place of draws.

    The variance is ``scale`` times the replicate estimates' sum of squared deviations.
    """

    replicates: Array  # (R, n) on the scale of ``weights``
    method: str
    scale: float
    has_percentiles: ClassVar[bool] = False
    has_formula: ClassVar[bool] = False
    draws_label: ClassVar[str] = "replicate weights"

    @lazy
    def max_df(self) -> float:
        return max(np.linalg.matrix_rank(self.replicates @ self.replicates.T) - 1.0, 1.0)

    @property
    def inflation(self) -> float:
        return self.scale * (len(self.replicates) - 1)

    def deviations_of(self, statistic: Callable[[Array], Array], influences: Array) -> Array:
        estimates = np.array([statistic(weights) for weights in self.replicates])
        return (estimates - estimates.mean(axis=0)) * self.scale**0.5

    def count_draws(self, asked: int) -> int:
        return len(self.replicates)

    def describe_draws(self, count: int, seed: int) -> str:
        name = f"{count:,} replicate weights ({self.method})"
        return f"{name}, percentile limits" if self.has_percentiles else name

    def allow_failures(self, failures: Sequence[str]) -> None:
        if failures:
            raise SolverError(
                f"{len(failures)} replicate weights could not be fitted, and the variance needs "
                f"them all. Their zeros may leave a level with no rows: merge rare levels. "
                f"The first failed with {failures[0]}"
            )

    def reweighting(self, content: Sequence[Array]) -> Reweighting:
        return self

    def draw(self, number: int, rng: np.random.Generator) -> Array:
        return self.replicates[number]


class BootstrapReplicated(Replicated):
    """Replicate weights that are themselves bootstrap draws."""

    has_percentiles = True
