"""One thread for BLAS, while cce works."""

import os
import threading
from functools import cache
from typing import Any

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
