"""A fitted process on a grid: what a covariance, or its degrees of freedom, is found from."""

from dataclasses import dataclass

from cce.core.arrays import Array
from cce.quantiles.process import QuantileProcess
from cce.samples.sample import Sample


@dataclass(frozen=True, eq=False)
class FittedGrid:
    """A sample, its process, and the K + 1 edges of the fractions."""

    sample: Sample
    process: QuantileProcess
    edges: Array
    residuals: Array | None = None  # (K, n), if the fractions' means come from least squares
