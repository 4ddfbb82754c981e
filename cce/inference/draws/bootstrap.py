"""Bootstrap draws, made once and shared, and the standard errors that come from them."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cce.backends.protocol import Backend, PreparesDraws
from cce.core.arrays import Array, blocks
from cce.core.integrals import COEFFICIENTS, Curves, Integrals, with_total
from cce.core.process import QuantileProcess
from cce.core.sample import Sample
from cce.exceptions import SolverError
from cce.inference.draws.resampling import run_draws
from cce.inference.intervals.degrees import Degrees
from cce.inference.intervals.estimates import Estimates
from cce.inference.intervals.percentiles import PercentileEstimates
from cce.runtime.portable import Portable
from cce.runtime.work import Resources, current_job, thread_map

# Draws that miss a fraction are the extreme ones, so an SE from the rest would be too small.
LEAST_SHARE_OF_DRAWS = 0.95
# A draw's coefficients are kept by the percent, so that most other grids need no new draws, and
# more finely in the tails. A summary over the rows takes fewer cells, since each costs a pass.
_TAILS = np.array([0.0001, 0.0005, 0.002, 0.005])
_COARSE_LEVELS = np.unique(
    [*np.arange(0, 101, 5) / 100, 0.01, 0.02, 0.98, 0.99, *_TAILS, *1 - _TAILS]
)
_KEPT_LEVELS = np.union1d(np.arange(101) / 100, _COARSE_LEVELS)

# From a process in steps and the rows' weights, (2, K, m): components, net and absolute.
Summary = Callable[[QuantileProcess, Array], Array]


@dataclass(frozen=True, eq=False)
class Draws:
    """The components of m curves in each draw that did not fail; NaN where one stopped short."""

    net: Array  # (draws, K, m)
    absolute: Array
    failures: tuple[str, ...]
    max_df: float  # the degrees of freedom behind any of its variances
    inflation: float  # see ``SamplingDesign``,
    has_percentiles: bool  # for both

    def variance(self, values: Array) -> Array:
        """The variance of a statistic whose draws run along the first axis."""
        reached = ~np.isnan(values)
        count = reached.sum(axis=0)
        centre = np.where(reached, values, 0).sum(axis=0) / np.maximum(count, 1)
        squares = (np.where(reached, values - centre, 0) ** 2).sum(axis=0)
        enough = (count >= LEAST_SHARE_OF_DRAWS * len(values)) & (count >= 2)
        return self.inflation * squares / np.where(enough, count - 1, np.nan)

    def estimates(
        self, estimate: Array, se: Array, df: Array, values: Array, contrasts: Any
    ) -> Estimates:
        """With intervals, for a statistic whose draws are ``values @ contrasts.T``."""
        if not self.has_percentiles:
            return Estimates(estimate, se, df)
        return PercentileEstimates(estimate, se, df, values, contrasts, self.inflation)


def coarse_levels(edges: Array) -> Array:
    """The edges of the cells in which a draw's process is given to a summary over the rows."""
    return np.union1d(edges, _COARSE_LEVELS)


class Bootstrap:
    """The draws of one model. Asking again costs nothing, and other curves reuse the seeds."""

    def __init__(
        self, backend: Backend, sample: Sample, draws: int, seed: int, resources: Resources
    ) -> None:
        self.draws = sample.design.count_draws(draws)
        self.seed = seed
        self._fewer: dict[int, Bootstrap] = {}
        self._backend = Portable("The backend", backend)
        self._sample, self._resources = sample, resources
        self._done: dict[Any, tuple[Array, list[Integrals | str]]] = {}
        self._lock = threading.Lock()

    def __call__(self, edges: Array, curves: Curves = COEFFICIENTS) -> Draws:
        results = self._results(edges, curves)
        return self._gathered([r if isinstance(r, str) else r.components(edges) for r in results])

    def first(self, draws: int) -> "Bootstrap":
        """So many of these draws, which are shared in the same way."""
        fewer = Bootstrap(self._backend.get(), self._sample, draws, self.seed, self._resources)
        return self._fewer.setdefault(draws, fewer)

    def over_rows(self, edges: Array, summary: Summary) -> Draws:
        """A summary of each draw's weights and process on ``coarse_levels``, with no new fit."""
        results, seeds = self._results(edges, COEFFICIENTS), self._seeds()
        reweighting = self._sample.reweighting()

        def one(number: int) -> Array | str:
            current_job().advance(1 / self.draws)
            if isinstance(result := results[number], str):
                return result
            weights = reweighting.draw(number, np.random.default_rng(seeds[number]))
            return summary(result.as_steps(coarse_levels(edges)), weights)

        with self._resources.job("Averaging"):
            return self._gathered(thread_map(one, range(self.draws)))

    def _results(self, edges: Array, curves: Curves) -> list[Integrals | str]:
        with self._lock:
            cells, results = self._done.get(curves.key, (np.empty(0), []))
            if not np.isin(edges, cells).all():
                kept = _KEPT_LEVELS if curves is COEFFICIENTS else edges
                cells = np.union1d(edges, np.union1d(cells, kept))
                results = self._run(cells, curves)
                self._done[curves.key] = cells, results
        return results

    def _run(self, cells: Array, curves: Curves) -> list[Integrals | str]:
        backend, sample, resources = self._backend.get(), self._sample, self._resources
        if isinstance(backend, PreparesDraws):
            with resources.job():
                backend = backend.for_draws(sample.X, sample.y, sample.weights)
        return run_draws(backend, sample, cells, curves, self._seeds(), resources)

    def _seeds(self) -> list[np.random.SeedSequence]:
        return np.random.SeedSequence(self.seed).spawn(self.draws)

    def _gathered(self, results: list[Any]) -> Draws:
        """From each draw's two kinds of component, or the reason why it failed."""
        failures = tuple(result for result in results if isinstance(result, str))
        parts = [result for result in results if not isinstance(result, str)]
        design = self._sample.design
        design.allow_failures(failures)
        if len(parts) < 2:
            raise SolverError(
                f"{len(failures)} of {self.draws} bootstrap draws failed, which leaves no standard "
                f"errors. The first failed with {failures[0]}"
            )
        net, absolute = map(np.array, zip(*parts, strict=True))
        max_df = min(len(net) - 1.0, design.max_df)
        return Draws(net, absolute, failures, max_df, design.inflation, design.has_percentiles)

    @property
    def description(self) -> str:
        """For tables."""
        return self._sample.design.describe_draws(self.draws, self.seed)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_lock"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())


class BootstrapCovariance:
    """See ``Covariance``."""

    def __init__(self, draws: Draws, degrees: Degrees) -> None:
        self.draws, self.max_df, self._degrees = draws, draws.max_df, degrees

    def variances(self, contrasts: Array) -> Array:
        """See ``Covariance``."""
        values = with_total(self.draws.net)
        result = np.empty((values.shape[1], len(contrasts)))
        for block in blocks(0, len(contrasts), values[..., 0].size):
            result[:, block] = self.draws.variance(values @ contrasts[block].T)
        return result

    def joint(self, contrasts: Array) -> Array:
        """Correlations come from the draws that reach every fraction with a standard error."""
        values = (self.draws.net @ contrasts.T).reshape(len(self.draws.net), -1)
        deviation = np.sqrt(self.draws.variance(values))
        whole = values[~np.isnan(values[:, ~np.isnan(deviation)]).any(axis=1)]
        centred = whole - whole.mean(axis=0)
        length = np.sqrt((centred**2).sum(axis=0))
        scaled = centred * (deviation / np.where(length > 0, length, 1.0))
        return scaled.T @ scaled

    def estimates(self, estimate: Array, se: Array, contrasts: Array) -> Estimates:
        """See ``Covariance``."""
        means = with_total(self.draws.net) / self._degrees.widths[:, None]
        df = self._degrees.of_bootstrap(contrasts)
        return self.draws.estimates(estimate, se, df, means, contrasts)
