"""Running the weighted bootstrap, on this machine's cores or on any joblib backend."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import joblib
import numpy as np

from cce.backends.protocol import Backend, HoldsRows, fit_process
from cce.core.arrays import Array
from cce.exceptions import CCEWarning, warn
from cce.quantiles.integrals import Curves, Integrals, integrate
from cce.runtime.threads import JoblibBlock
from cce.runtime.work import Job, Resources, working_on
from cce.samples.reweighting import Reweighting
from cce.samples.sample import Sample

# A cluster that loses a worker loses the data on it. The missing draws are then sent again.
_ATTEMPTS = 4
# Between two reports of progress, where results do not come one by one.
_DRAWS_PER_WORKER = 8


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
