"""Bootstrap draws: made once and shared, on this machine's cores or on any joblib backend."""

import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import joblib
import numpy as np

from cce.backends.protocol import Backend, HoldsRows, PreparesDraws, fit_process
from cce.core.arrays import Array
from cce.exceptions import CCEWarning, warn
from cce.inference.draws.draws import COARSE_LEVELS, Draws, OfRows, gathered, under_each_weighting
from cce.quantiles.integrals import COEFFICIENTS, Components, Curves, Integrals, integrate
from cce.runtime.portable import Portable
from cce.runtime.threads import JoblibBlock
from cce.runtime.work import Job, Resources, working_on
from cce.samples.reweighting import Reweighting
from cce.samples.sample import Sample

# A draw's coefficients are kept by the percent, so that most other grids need no new draws.
_KEPT_LEVELS = np.union1d(np.arange(101) / 100, COARSE_LEVELS)
# A cluster that loses a worker loses the data on it. The missing draws are then sent again.
_ATTEMPTS = 4
# Between two reports of progress, where results do not come one by one.
_DRAWS_PER_WORKER = 8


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


@dataclass(frozen=True, eq=False)
class _Plan:
    """All that a draw needs. One object, so that a cluster is sent it once."""

    backend: Backend
    X: Array
    y: Array
    reweighting: Reweighting
    edges: Array
    curves: Curves

    def __sizeof__(self) -> int:
        # joblib scatters to Dask, rather than sends with every task, whatever reports being large.
        return 2**16 + self.X.nbytes + 3 * self.y.nbytes


def run_draws(
    backend: Backend,
    sample: Sample,
    edges: Array,
    curves: Curves,
    seeds: list[np.random.SeedSequence],
    resources: Resources,
) -> list[Integrals | str]:
    """For each seed, the integrals of a reweighted fit, or the reason why it failed."""
    results: dict[int, Integrals | str] = {}
    if resources.block.has_lost_its_cluster():
        warn("The cluster that this fit was made on has gone, so its draws run here.", CCEWarning)
        resources = replace(resources, block=JoblibBlock())
    with resources.block.reopened(), resources.job("Bootstrap") as job:
        # Draws share the stop signal, but neither the bar nor further threads.
        each = Job(stop=job.stop)
        parallel = _runner(resources, getattr(backend, "parallel_preference", "threads"))
        plan = _Plan(backend, sample.X, sample.y, sample.reweighting(), edges, curves)
        for attempt in range(1, _ATTEMPTS + 1):
            tasks = [
                joblib.delayed(_draw)(plan, each, number, seed)
                for number, seed in enumerate(seeds)
                if number not in results
            ]
            try:
                for number, result in parallel(tasks):
                    results[number] = result
                    job.advance(1 / len(seeds))
                break
            except BaseException as error:
                if attempt == _ATTEMPTS or not _is_lost_worker(error):
                    raise
    return [results[number] for number in range(len(seeds))]


def _runner(resources: Resources, prefer: str) -> Callable[[list[Any]], Iterator[Any]]:
    """Runs tasks as the caller's joblib configuration allows, and yields results as they come."""
    try:
        executor = joblib.parallel.get_active_backend(prefer=prefer)[0]
    except ValueError:  # the configuration requires shared memory
        prefer = "threads"
        executor = joblib.parallel.get_active_backend(prefer=prefer)[0]
    is_alone = resources.is_small and getattr(executor, "uses_threads", False)
    workers = resources.n_jobs or resources.block.jobs() or (1 if is_alone else -1)
    parallel = partial(joblib.Parallel, workers, prefer=prefer, max_nbytes=None)

    def run(tasks: list[Any]) -> Iterator[Any]:
        if executor.supports_return_generator:
            yield from parallel(return_as="generator")(tasks)
            return
        with parallel() as pool:  # multiprocessing returns only whole lists
            batch = _DRAWS_PER_WORKER * joblib.effective_n_jobs(workers)
            for first in range(0, len(tasks), batch):
                yield from pool(tasks[first : first + batch])

    return run


def _is_lost_worker(error: BaseException) -> bool:
    names = {kind.__name__ for kind in type(error).__mro__}
    return bool(names & {"CancelledError", "KilledWorker", "CommClosedError"})


def _draw(plan: _Plan, job: Job, number: int, seed: np.random.SeedSequence) -> tuple[int, Any]:
    weights = plan.reweighting.draw(number, np.random.default_rng(seed))
    backend, X, y = plan.backend, plan.X, plan.y
    if not (kept := weights > 0).all():
        backend = backend.for_rows(kept) if isinstance(backend, HoldsRows) else backend
        X, y, weights = X[kept], y[kept], weights[kept]
    with working_on(job):
        job.advance()
        try:
            process = fit_process(backend, X, y, weights)
            return number, integrate(process, plan.edges, plan.curves)
        except MemoryError:
            raise
        except Exception as error:  # a backend may raise anything; it is counted and shown
            return number, f"{type(error).__name__}: {error}"
