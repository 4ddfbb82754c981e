"""The user's own objects in a fit. They must neither change later, nor stop it being pickled."""

import copy
import dis
import io
import os
import pickle
import sysconfig
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from types import BuiltinFunctionType, CellType, CodeType, FunctionType, ModuleType
from typing import Any, Generic, TypeVar

import cloudpickle

T = TypeVar("T")

_MADE: ContextVar["list[Portable[Any]] | None"] = ContextVar("cce_portables", default=None)
_READS = ("LOAD_GLOBAL", "LOAD_NAME")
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
    copied: T = _Copier()(value)
    return copied


class _Copier:
    """``copy.deepcopy`` shares every function, so this goes through pickle, which has a hook."""

    def __init__(self) -> None:
        self._copies: dict[int, tuple[Any, Any]] = {}  # with the original, so that its id holds

    def __call__(self, value: Any) -> Any:
        if id(value) in self._copies:
            return self._copies[id(value)][1]
        try:
            return self._remember(value, self._through_pickle(value))
        except Exception:  # it holds a lock or a connection, say
            return self._by_attribute(value)

    def _remember(self, value: Any, copied: Any) -> Any:
        return self._copies.setdefault(id(value), (value, copied))[1]

    def _through_pickle(self, value: Any) -> Any:
        stream, held, function = io.BytesIO(), list[Any](), self._function

        class Writer(pickle.Pickler):
            def persistent_id(self, part: Any) -> int | None:
                is_global = isinstance(part, BuiltinFunctionType) and isinstance(
                    part.__self__, ModuleType | None
                )
                if not (is_global or isinstance(part, type | ModuleType | FunctionType)):
                    return None
                held.append(function(part) if isinstance(part, FunctionType) else part)
                return len(held) - 1

        class Reader(pickle.Unpickler):
            def persistent_load(self, number: int) -> Any:
                return held[number]

        Writer(stream).dump(value)
        stream.seek(0)
        return Reader(stream).load()

    def _by_attribute(self, value: Any) -> Any:
        if isinstance(value, dict):
            copied = self._remember(value, copy.copy(value))
            copied.update({key: self(each) for key, each in value.items()})
            return copied
        with suppress(Exception):
            attributes = vars(value)
            copied = self._remember(value, copy.copy(value))
            vars(copied).update({name: self(each) for name, each in attributes.items()})
            return copied
        return value

    def _function(self, function: FunctionType) -> Any:
        code = function.__code__
        if id(function) in self._copies:
            return self._copies[id(function)][1]
        if _is_of_a_library(function):
            return function
        given, cells = function.__globals__, tuple(CellType() for _ in code.co_freevars)
        names = {name: given[name] for name in given if name.startswith("__")}
        copied = self._remember(function, FunctionType(code, names, function.__name__, None, cells))
        names.update({name: self(given[name]) for name in _global_names(code) if name in given})
        for cell, original in zip(cells, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # a variable that has no value yet
                cell.cell_contents = self(original.cell_contents)
        for name in ("__defaults__", "__kwdefaults__", "__dict__"):
            setattr(copied, name, self(getattr(function, name)))
        return copied


def _is_of_a_library(function: FunctionType) -> bool:
    source = function.__code__.co_filename
    return source.startswith(_LIBRARIES) or "site-packages" in source


def _global_names(code: CodeType) -> set[str]:
    """Those that it, or any function inside it, may read."""
    inner = (_global_names(each) for each in code.co_consts if isinstance(each, CodeType))
    read = (step.argval for step in dis.get_instructions(code) if step.opname in _READS)
    return set(read).union(*inner)
