"""Controlling the threads of other libraries while cce works: those of BLAS, and of joblib.

BLAS, which does numpy's linear algebra, is held to one thread. joblib's settings are the user's to
choose, in a "block" such as ``with joblib.parallel_config(...)``. A fit remembers the block in
which it was made, since its bootstrap may run after that block has ended.
"""

import os
import threading
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any, NamedTuple

import joblib
from threadpoolctl import ThreadpoolController


@cache
def _thread_pools() -> Any:
    """Return the threadpoolctl controller of the BLAS and other native thread pools."""
    return ThreadpoolController()


def _give_up_control() -> None:
    """Let other threads set limits on BLAS, after this thread has set one.

    From threadpoolctl 3.8, only the first thread to set a limit is obeyed. That lasts until it
    leaves a ``with`` block, so this function leaves a block that changes nothing. cce's own limit
    cannot be such a block, since the last job to finish may run in another thread.
    """
    with _thread_pools().limit(limits=None):
        pass


class _SerialBlas:
    """A context manager that holds BLAS to one thread while any job runs.

    cce's own threads fill the cores, and a fixed count keeps results independent of the machine.
    The limit is global, so the last job to finish restores the original.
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
        """Replace the lock in a forked child, where the thread that held it no longer exists."""
        self._lock = threading.Lock()


SERIAL_BLAS = _SerialBlas()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=SERIAL_BLAS.renew_lock)


class _Settings(NamedTuple):
    """The backend and ``n_jobs`` of a joblib block. Each is None if no block sets it."""

    backend: Any = None
    n_jobs: int | None = None

    @classmethod
    def now(cls) -> "_Settings":
        """Return this thread's joblib backend, if the user chose one, and its ``n_jobs``."""
        # With a preference or a requirement for threads, joblib would report one job.
        backend, n_jobs = joblib.parallel.get_active_backend(prefer=None, require=None)
        # joblib makes its default backend afresh on each call, so two calls give the same object
        # only if the user chose a backend.
        is_chosen = backend is joblib.parallel.get_active_backend(prefer=None, require=None)[0]
        return cls(backend if is_chosen else None, n_jobs)


class JoblibBlock:
    """The joblib settings that were in force when this object was made.

    A block that is open later, when the settings are needed, takes their place.
    """

    def __init__(self) -> None:
        self._kept = _Settings.now()

    def jobs(self) -> int | None:
        """Return the ``n_jobs`` of the open block, or else of the remembered one; or None."""
        now = _Settings.now()
        return self._kept.n_jobs if now == _Settings() else now.n_jobs

    def has_lost_its_cluster(self) -> bool:
        """Return whether the remembered settings apply, and name a Dask cluster that has gone."""
        client = getattr(self._kept.backend, "client", None)
        if client is None or _Settings.now() != _Settings():
            return False
        try:
            return client.status != "running" or not client.nthreads()
        except OSError:
            return True

    def reopened(self) -> AbstractContextManager[Any]:
        """Return a context manager that restores the remembered block, unless another is open."""
        if self._kept.backend is None or _Settings.now() != _Settings():
            return nullcontext()
        return joblib.parallel_config(backend=self._kept.backend, n_jobs=self._kept.n_jobs)

    def __getstate__(self) -> dict[str, Any]:
        return {"_kept": _Settings()}  # another process has its own cores
