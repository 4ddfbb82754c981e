"""What other libraries' threads do while cce works: BLAS's, and joblib's."""

import os
import threading
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any, NamedTuple

import joblib
from threadpoolctl import ThreadpoolController


@cache
def _thread_pools() -> Any:
    return ThreadpoolController()


def _give_up_control() -> None:
    """From threadpoolctl 3.8, only the first thread to set a limit is obeyed.

    That lasts until it leaves a ``with`` block, so this leaves one that changes nothing. Our own
    limit cannot be such a block, since the last job to finish may run in another thread.
    """
    with _thread_pools().limit(limits=None):
        pass


class _SerialBlas:
    """Holds BLAS to one thread while any job runs.

    Our own threads fill the cores, and a fixed count keeps results independent of the machine.
    The limit is global, so the last job to finish restores it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._limit = _thread_pools().limit(limits=1, user_api="blas")
                _give_up_control()
            self._users += 1

    def __exit__(self, *details: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._limit.restore_original_limits()
                _give_up_control()

    def renew_lock(self) -> None:
        self._lock = threading.Lock()


SERIAL_BLAS = _SerialBlas()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=SERIAL_BLAS.renew_lock)


class _Settings(NamedTuple):
    """Each is None if no block sets it."""

    backend: Any = None
    n_jobs: int | None = None

    @classmethod
    def now(cls) -> "_Settings":
        # With a preference or a requirement for threads, joblib would report one job.
        backend, n_jobs = joblib.parallel.get_active_backend(prefer=None, require=None)
        # It makes its default backend afresh on each call, and keeps only one that was chosen.
        is_chosen = backend is joblib.parallel.get_active_backend(prefer=None, require=None)[0]
        return cls(backend if is_chosen else None, n_jobs)


class JoblibBlock:
    """The settings in force where it was made. A block that is open later takes their place."""

    def __init__(self) -> None:
        self._kept = _Settings.now()

    def jobs(self) -> int | None:
        """The ``n_jobs`` that applies, if any does."""
        now = _Settings.now()
        return self._kept.n_jobs if now == _Settings() else now.n_jobs

    def has_lost_its_cluster(self) -> bool:
        """Whether the settings that apply name a Dask cluster that has since gone."""
        client = getattr(self._kept.backend, "client", None)
        if client is None or _Settings.now() != _Settings():
            return False
        try:
            return client.status != "running" or not client.nthreads()
        except OSError:
            return True

    def reopened(self) -> AbstractContextManager[Any]:
        """The same block again, unless another is open."""
        if self._kept.backend is None or _Settings.now() != _Settings():
            return nullcontext()
        return joblib.parallel_config(backend=self._kept.backend, n_jobs=self._kept.n_jobs)

    def __getstate__(self) -> dict[str, Any]:
        return {"_kept": _Settings()}  # another process has its own cores
