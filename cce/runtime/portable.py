"""The user's own objects in a fit. They must neither change later, nor stop it being pickled."""

import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Generic, TypeVar

import cloudpickle

from cce.runtime.snapshot import snapshot

T = TypeVar("T")

_MADE: ContextVar["list[Portable[Any]] | None"] = ContextVar("cce_portables", default=None)


@contextmanager
def keeping_what_is_given() -> Iterator[None]:
    """Inside the block, a ``Portable`` holds the user's very object; afterwards, a snapshot."""
    made: list[Portable[Any]] = []
    token = _MADE.set(made)
    try:
        yield
    finally:
        _MADE.reset(token)
    for each in made:
        each._held = [snapshot(each.get())]


class Portable(Generic[T]):
    """A function, backend or value of the user's, carried through a pickle if it can be."""

    def __init__(self, name: str, value: T) -> None:
        self._name = name
        self._held = [value]
        if (made := _MADE.get()) is not None:
            made.append(self)

    def get(self) -> T:
        """The object, or an error that names it if it was lost on the way."""
        if not self._held:
            raise ValueError(
                f"{self._name} could not be carried through the pickle, and this step needs it. "
                "Define it in a module that both processes can import, or fit the model again."
            )
        return self._held[0]

    def __getstate__(self) -> dict[str, Any]:
        try:
            payload = cloudpickle.dumps(self._held)
        except Exception:  # pickling runs arbitrary code
            payload = pickle.dumps([])
        return {"name": self._name, "payload": payload}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._name = state["name"]
        try:
            self._held = pickle.loads(state["payload"])
        except Exception:  # typically a module that this process lacks
            self._held = []


class LeftBehind(Generic[T]):
    """Data of the user's that a fit can do without, and so never puts in a pickle."""

    def __init__(self, value: T | None = None) -> None:
        self.value = value

    def __reduce__(self) -> tuple[Any, ...]:
        return LeftBehind, ()
