"""How a statistic's draws give its variance."""

from typing import NamedTuple

import numpy as np

from cce.core.arrays import Array


class Scatter(NamedTuple):
    """The variance is the sum of the draws' squared deviations, each times its scale."""

    scales: Array  # (draws,)
    is_about_estimate: bool = False  # or else about the mean of the draws that have a scale

    @classmethod
    def of(cls, count: int, inflation: float = 1.0) -> "Scatter":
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
