"""A fitted process on a grid: what a covariance, or its degrees of freedom, is found from."""

from dataclasses import dataclass

import numpy as np

from cce.core.arrays import USERS_ROUNDING, Array
from cce.quantiles.process import QuantileProcess
from cce.samples.sample import Sample

LEAST_ROWS = 10


@dataclass(frozen=True, eq=False)
class FittedGrid:
    """A sample, its process, and the K + 1 edges of the fractions."""

    sample: Sample
    process: QuantileProcess
    edges: Array
    residuals: Array | None = None  # (K, n), if the fractions' means come from least squares

    @property
    def scores(self) -> list[Array] | None:
        """Each fraction's (PSUs, q), where fixed effects keep the residuals from showing them."""
        return None

    @property
    def least_rows(self) -> int:
        """That a fraction should have."""
        return max(LEAST_ROWS, self.sample.X.shape[1])

    @property
    def has_few_rows(self) -> Array:
        """(K,) allowing for any weights."""
        rows = self.sample.sampling.effective_size * np.diff(self.edges)
        return rows < self.least_rows - USERS_ROUNDING
