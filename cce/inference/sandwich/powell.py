"""The covariance of the paper's Appendix B, for a process that is known at fixed levels.

At level p, the coefficients' covariance rests on H(p), the mean of f z z'. Here z is a design row
in working coordinates, and f is the outcome's density at that row's p-quantile. H(p) is estimated
with Powell's kernel, as in R's ``summary.rq(se = "ker")``. There are q terms and K fractions.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri

from cce.core.arrays import Array
from cce.inference.diagnostics import rounding_error
from cce.inference.fitted_grid import FittedGrid
from cce.inference.sandwich.covariance import Covariance, Sandwich
from cce.quantiles.integrals import components
from cce.quantiles.process import QuantileProcess
from cce.runtime.work import current_job, thread_map
from cce.samples.sample import Sample
from cce.samples.sampling import Estimated


class PowellSource:
    """The inverse of H(p) at each level of a process, from which any grid's covariance follows."""

    def __init__(self, process: QuantileProcess, sample: Sample) -> None:
        self.process, self.sample = process, sample
        self._on_plane = 10 * rounding_error(sample)
        Z = sample.coordinates.design(sample.X)
        levels = range(len(process.knots))
        self.inverses = np.array(thread_map(lambda j: self._inverse_hessian(Z, j), levels))

    def __call__(self, fitted: FittedGrid) -> Covariance:
        return _AppendixB(fitted, _LevelScores(self, fitted.edges))

    def residuals(self, j: int) -> Array:
        """Return the (n,) residuals at the j-th level, with exact zeros for rows on the plane."""
        residual = self.sample.y - self.sample.X @ self.process.values[j]
        return np.where(np.abs(residual) <= self._on_plane, 0.0, residual)

    def _inverse_hessian(self, Z: Array, j: int) -> Array:
        """Return the (q, q) inverse of H(p) at the j-th level, with a normal kernel for f."""
        current_job().advance()
        sample, level, residual = self.sample, self.process.knots[j], self.residuals(j)
        half = hall_sheather(level, sample.size)
        width = (ndtri(level + half) - ndtri(level - half)) * _spread(residual, sample)
        if width == 0:  # an exact fit
            return np.zeros((Z.shape[1],) * 2)
        density = np.exp(-0.5 * np.minimum(np.abs(residual) / width, 30) ** 2)
        density *= sample.weights / (sample.size * width * np.sqrt(2 * np.pi))
        return np.linalg.pinv((Z.T * density) @ Z, hermitian=True)


class _AppendixB(Sandwich):
    """The covariance of Appendix B on one grid."""

    def df(self, contrasts: Array) -> Array:
        """Return the sampling design's df: infinite for independent rows, G - 1 for G clusters."""
        return np.full((len(self.fitted.edges), len(contrasts)), self.fitted.sample.sampling.max_df)

    def _estimated(self, scores: Array) -> Estimated:
        """Return the covariance from scores: their cross-product, or a complex design's own."""
        # In a simple sample, ``_LevelScores`` yields a root of the covariance, not PSUs' scores.
        is_root = self.fitted.sample.sampling.is_simple
        return Estimated(scores.T @ scores) if is_root else super()._estimated(scores)


def hall_sheather(level: float, n: float) -> float:
    """Return Hall and Sheather's bandwidth, in levels, halved until it fits inside (0, 1)."""
    z = ndtri(level)
    density = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    half = (ndtri(0.975) ** 2 * 1.5 * density**2 / (2 * z * z + 1) / n) ** (1 / 3)
    while half >= min(level, 1 - level):
        half /= 2
    return float(half)


def _spread(residual: Array, sample: Sample) -> float:
    """Return the smaller of the residuals' SD and IQR / 1.34, reading weights as repeated rows.

    If the IQR is zero, the SD is returned.
    """
    weights, size = sample.weights, sample.size
    deviations = residual - weights @ residual / size
    deviation = np.sqrt(weights @ deviations**2 / max(size - 1, 1))
    if (weights == 1).all():
        low, high = np.quantile(residual, [0.25, 0.75])
    else:
        order = np.argsort(residual)
        ordered, reached = residual[order], np.cumsum(weights[order])
        # R's type 7 quantile is the mean of the sorted values over a stretch of one observation.
        low, high = (
            np.diff(np.clip(reached, start, start + 1), prepend=start) @ ordered
            for start in (0.25 * (size - 1), 0.75 * (size - 1))
        )
    return float(min(deviation, (high - low) / 1.34) if high > low else deviation)


class _LevelScores:
    """The ``Scores`` of a process that is known at fixed levels.

    A component is a weighted sum over the levels, and so is its score. For independent rows of
    equal weight, the covariance has a closed form. What is yielded is then a square root of that
    covariance, whose rows are not PSUs.
    """

    def __init__(self, source: PowellSource, edges: Array) -> None:
        self._source, self.coordinates = source, source.sample.coordinates
        levels = source.process.knots
        # The integration rule is (K, levels): the weight of each level in each component.
        self._rule = components(QuantileProcess(levels, np.eye(len(levels))), edges)

    def __iter__(self) -> Iterator[Array]:
        source, sample = self._source, self._source.sample
        levels, q = source.process.knots, sample.X.shape[1]
        if sample.sampling.is_simple:
            # A square root of the Brownian bridge kernel turns the double sum into a cross-product.
            bridge = np.linalg.cholesky(np.minimum.outer(levels, levels) - np.outer(levels, levels))
            for rule in self._rule:
                used = np.flatnonzero(rule)
                mixed = np.tensordot((rule[used, None] * bridge[used]).T, source.inverses[used], 1)
                yield mixed.reshape(-1, q) / np.sqrt(sample.size)
            return
        Z = self.coordinates.design(sample.X)
        for rule in self._rule:
            scores = np.zeros(1)
            for j in np.flatnonzero(rule).tolist():
                below = (1 - np.sign(source.residuals(j))) / 2
                on_plane = below == 0.5
                if on_plane.any():
                    # These rows count as partly below, so that the share below equals the level.
                    short = levels[j] * sample.size - sample.weights @ (below == 1)
                    below[on_plane] = np.clip(short / sample.weights[on_plane].sum(), 0, 1)
                at_level = sample.sampling.scores(levels[j] - below, Z)
                scores = scores + at_level @ (rule[j] * source.inverses[j])
            yield scores
