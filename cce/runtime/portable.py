"""The user's own objects in a fit. They must neither change later, nor stop it being pickled."""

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

_MADE: ContextVar["list[Portable[Any]] | None"] = ContextVar("cce_portables", default=None)
_LIBRARIES = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    str(Path(__file__).parent.parent) + os.sep,
)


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


def snapshot(value: T) -> T:
    """A deep copy, in which the user's functions keep the values that they now refer to.

    Classes, modules and the functions of libraries are shared, as is what cannot be copied.
    """
    stream, shared = io.BytesIO(), list[Any]()

    class Writer(cloudpickle.Pickler):
        def persistent_id(self, part: Any) -> int | None:
            if not _is_shared(part):
                return None
            shared.append(part)
            return len(shared) - 1

        def reducer_override(self, part: Any) -> Any:
            if isinstance(part, FunctionType):  # a twin cannot be imported, so it goes by value
                own, part = (
                    part,
                    FunctionType(
                        part.__code__, part.__globals__, None, part.__defaults__, part.__closure__
                    ),
                )
                part.__kwdefaults__, part.__dict__ = own.__kwdefaults__, own.__dict__
            return super().reducer_override(part)

    class Reader(pickle.Unpickler):
        def persistent_load(self, number: int) -> Any:
            return shared[number]

    with suppress(Exception):  # pickling runs arbitrary code
        Writer(stream).dump(value)
        return cast(T, Reader(io.BytesIO(stream.getvalue())).load())
    return value


def _is_shared(part: Any) -> bool:
    if isinstance(part, FunctionType):
        source = part.__code__.co_filename
        return source.startswith(_LIBRARIES) or "site-packages" in source
    if part is None or isinstance(part, CellType | int | float | str | bytes):
        return False
    try:  # what is pickled by its name is one of a kind
        return isinstance(part, type) or isinstance(part.__reduce_ex__(4), str)
    except Exception:  # a module, a lock or a connection, say
        return True
