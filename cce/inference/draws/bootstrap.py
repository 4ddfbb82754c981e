"""Bootstrap draws, made once and shared."""

import threading
from typing import Any

import numpy as np

from cce.backends.protocol import Backend, PreparesDraws
from cce.core.arrays import Array
from cce.inference.draws.draws import COARSE_LEVELS, Draws, OfRows, gathered, under_each_weighting
from cce.inference.draws.resampling import run_draws
from cce.quantiles.integrals import COEFFICIENTS, Components, Curves, Integrals
from cce.runtime.portable import Portable
from cce.runtime.work import Resources
from cce.samples.sample import Sample

# A draw's coefficients are kept by the percent, so that most other grids need no new draws.
_KEPT_LEVELS = np.union1d(np.arange(101) / 100, COARSE_LEVELS)


class Bootstrap:
    """A ``DrawSource`` that fits again. All curves share the seeds."""

    def __init__(
        self,
        backend: Portable[Backend],
        sample: Sample,
        count: int,
        seed: int,
        resources: Resources,
    ) -> None:
        self.count, self.seed = sample.sampling.count_draws(count), seed
        self.description = sample.sampling.describe_draws(self.count, seed)
        self.label = sample.sampling.draws_label
        self._fewer: dict[int, Bootstrap] = {}
        self._backend, self._sample, self._resources = backend, sample, resources
        self._done: dict[Any, tuple[Array, list[Integrals | str]]] = {}
        self._lock = threading.Lock()

    def first(self, count: int) -> "Bootstrap":
        """So many of these draws, which are shared in the same way."""
        fewer = Bootstrap(self._backend, self._sample, count, self.seed, self._resources)
        return self._fewer.setdefault(count, fewer)

    def of_curves(self, edges: Array, curves: Curves) -> Draws:
        """See ``DrawSource``."""
        results = self._results(edges, curves)
        parts = [each if isinstance(each, str) else each.components(edges) for each in results]
        return gathered(parts, self._sample.sampling)

    def of_rows(self, edges: Array, curves: OfRows) -> Draws:
        """See ``DrawSource``. The coefficients' draws serve, so there is no new fit."""
        results, cells = self._results(edges, COEFFICIENTS), np.union1d(edges, COARSE_LEVELS)

        def one(number: int, weights: Array) -> Components | str:
            if isinstance(result := results[number], str):
                return result
            return curves.drawn(result.as_steps(cells), weights)

        with self._resources.job("Averaging"):
            return under_each_weighting(self._sample, self.count, self.seed, one)

    def _results(self, edges: Array, curves: Curves) -> list[Integrals | str]:
        with self._lock:
            cells, results = self._done.get(curves.key, (np.empty(0), []))
            if not np.isin(edges, cells).all():
                kept = _KEPT_LEVELS if curves is COEFFICIENTS else edges
                cells = np.union1d(edges, np.union1d(cells, kept))
                results = self._run(cells, curves)
                if curves is not COEFFICIENTS:  # of other curves, only the latest are kept
                    self._done = {k: v for k, v in self._done.items() if k == COEFFICIENTS.key}
                self._done[curves.key] = cells, results
        return results

    def _run(self, cells: Array, curves: Curves) -> list[Integrals | str]:
        backend, sample, resources = self._backend.get(), self._sample, self._resources
        if isinstance(backend, PreparesDraws):
            with resources.job():
                backend = backend.for_draws(sample.X, sample.y, sample.weights)
        seeds = np.random.SeedSequence(self.seed).spawn(self.count)
        return run_draws(backend, sample, cells, curves, seeds, resources)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_lock"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())
