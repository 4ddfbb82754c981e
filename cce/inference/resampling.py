"""Running the weighted bootstrap, on this machine's cores or on any joblib backend."""

from dataclasses import dataclass
from typing import Any

import joblib
import numpy as np

from cce.backends.protocol import Backend, PreparesDraws, fit_process
from cce.core.arrays import Array
from cce.core.integrals import Curves, Integrals, integrate
from cce.core.sample import Sample
from cce.core.sampling import Reweighting
from cce.runtime.work import Job, Resources, working_on

# A cluster that loses a worker loses the data on it. The missing draws are then sent again.
_ATTEMPTS = 4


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
    with resources.job("Bootstrap") as job:
        # Draws share the stop signal, but neither the bar nor further threads.
        each = Job(stop=job.stop)
        prefer = getattr(backend, "parallel_preference", "threads")
        if isinstance(backend, PreparesDraws):
            backend = backend.for_draws(sample.X, sample.y, sample.weights)
        plan = _Plan(backend, sample.X, sample.y, sample.reweighting(), edges, curves)
        for attempt in range(1, _ATTEMPTS + 1):
            tasks = [
                joblib.delayed(_draw)(plan, each, number, seed)
                for number, seed in enumerate(seeds)
                if number not in results
            ]
            parallel = joblib.Parallel(
                _workers(resources, prefer), prefer=prefer, return_as="generator", max_nbytes=None
            )
            try:
                for number, result in parallel(tasks):
                    results[number] = result
                    job.advance(1 / len(seeds))
                break
            except BaseException as error:
                if attempt == _ATTEMPTS or not _is_lost_worker(error):
                    raise
    return [results[number] for number in range(len(seeds))]


def _workers(resources: Resources, prefer: str) -> int:
    """The user's n_jobs; else that of an enclosing joblib.parallel_config; else every core."""
    if resources.n_jobs is not None:
        return resources.n_jobs
    executor, configured = joblib.parallel.get_active_backend(prefer=prefer)
    if getattr(executor, "uses_threads", False) and configured in (None, 1):
        # joblib reports one job for threads that were merely preferred.
        configured = joblib.parallel.get_active_backend()[1]
        return configured or (1 if resources.is_small else -1)
    return configured or -1


def _is_lost_worker(error: BaseException) -> bool:
    names = {kind.__name__ for kind in type(error).__mro__}
    return bool(names & {"CancelledError", "KilledWorker", "CommClosedError"})


def _draw(plan: _Plan, job: Job, number: int, seed: np.random.SeedSequence) -> tuple[int, Any]:
    weights = plan.reweighting.draw(np.random.default_rng(seed))
    with working_on(job):
        job.advance()
        try:
            process = fit_process(plan.backend, plan.X, plan.y, weights)
            return number, integrate(process, plan.edges, plan.curves)
        except MemoryError:
            raise
        except Exception as error:  # a backend may raise anything; it is counted and shown
            return number, f"{type(error).__name__}: {error}"
