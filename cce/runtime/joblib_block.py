"""The caller's ``joblib.parallel_config``, kept for work that waits until after its block."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import joblib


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
