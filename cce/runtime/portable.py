"""Holding the user's own objects in a fit, such as a function in the formula or a backend.

Such an object must not change a fit after it is made, so the fit keeps a deep copy, or "snapshot".
Nor may it stop the fit from being pickled. So an object that cannot be pickled is left out, and
only a step that needs it raises an error.
"""

import io
import os
import pickle
import sysconfig
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from types import CellType, FunctionType
from typing import Any, Generic, TypeVar, cast

import cloudpickle

T = TypeVar("T")

# The portables made so far inside ``snapshot_on_exit``, or None outside that block.
_MADE: ContextVar["list[Portable[Any]] | None"] = ContextVar("cce_portables", default=None)
# The folders of the standard library, of installed packages, and of cce itself.
_LIBRARIES = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    str(Path(__file__).parent.parent) + os.sep,
)


@contextmanager
def snapshot_on_exit() -> Iterator[None]:
    """Take a snapshot of each ``Portable`` that is made inside the block, when the block ends.

    Until then, a ``Portable`` holds the user's very object.
    """
    made: list[Portable[Any]] = []
    token = _MADE.set(made)
    try:
        yield
    finally:
        _MADE.reset(token)
    for portable in made:
        portable._held = [snapshot(portable.get())]


class Portable(Generic[T]):
    """A function, backend or value of the user's, carried through a pickle if it can be.

    ``name`` describes the object, for the error that is raised if it was lost.
    """

    def __init__(self, name: str, value: T) -> None:
        self._name = name
        self._held = [value]  # empty if the value was lost in a pickle
        if (made := _MADE.get()) is not None:
            made.append(self)

    def get(self) -> T:
        """Return the object, or raise an error that names it if it was lost in a pickle."""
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


def snapshot(value: T) -> T:
    """Return a deep copy, in which the user's functions keep the values that they now refer to.

    Classes, modules and the functions of libraries are shared with the original, as is anything
    that cannot be copied.
    """
    stream = io.BytesIO()
    shared = list[Any]()

    class Writer(cloudpickle.Pickler):
        def persistent_id(self, part: Any) -> int | None:
            if not _is_shared(part):
                return None
            shared.append(part)
            return len(shared) - 1

        def reducer_override(self, part: Any) -> Any:
            if isinstance(part, FunctionType):
                # cloudpickle saves only the name of a function that can be imported. A copy of the
                # function cannot be, so it is saved with the values that it refers to.
                original = part
                part = FunctionType(
                    part.__code__, part.__globals__, None, part.__defaults__, part.__closure__
                )
                part.__kwdefaults__, part.__dict__ = original.__kwdefaults__, original.__dict__
            return super().reducer_override(part)

    class Reader(pickle.Unpickler):
        def persistent_load(self, number: int) -> Any:
            return shared[number]

    with suppress(Exception):  # pickling runs arbitrary code
        Writer(stream).dump(value)
        return cast(T, Reader(io.BytesIO(stream.getvalue())).load())
    return value


def _is_shared(part: Any) -> bool:
    """Return whether a snapshot should refer to this very object, rather than copy it."""
    if isinstance(part, FunctionType):
        source = part.__code__.co_filename
        return source.startswith(_LIBRARIES) or "site-packages" in source
    if part is None or isinstance(part, CellType | int | float | str | bytes):
        return False
    try:  # what is pickled by its name is one of a kind
        return isinstance(part, type) or isinstance(part.__reduce_ex__(4), str)
    except Exception:  # a module, a lock or a connection, say
        return True
