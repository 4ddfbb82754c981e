"""The names that a formula may use by default: those that Python would see at the call."""

import inspect
from collections import ChainMap
from collections.abc import Iterator, Mapping
from types import CodeType, FrameType
from typing import Any


def names_at(frame: FrameType | None) -> Mapping[str, Any]:
    """The frame's own, those of the functions that it is written inside, and its globals.

    A comprehension, lambda or inner function holds only those outer variables that its code
    mentions, and a formula is just a string to it. So the outer frames are sought on the stack.
    """
    if frame is None:
        return {}
    scopes, code, names = [frame.f_locals], frame.f_code, frame.f_globals
    while frame := frame.f_back:
        if any(each is code for each in _inside(frame.f_code)):
            if frame.f_code.co_flags & inspect.CO_OPTIMIZED:  # not a module or a class
                scopes.append(frame.f_locals)
            code = frame.f_code
    # An outer function that has returned, or runs in another thread, still hides these globals.
    if hidden := _outer_variables(code, names):
        names = {name: value for name, value in names.items() if name not in hidden}
    return ChainMap(*scopes, names)


def _inside(code: CodeType) -> Iterator[CodeType]:
    for each in code.co_consts:
        if isinstance(each, CodeType):
            yield each
            yield from _inside(each)


def _outer_variables(code: CodeType, names: Mapping[str, Any]) -> set[str]:
    """Those of the functions around this code, as far as its qualified name leads to them."""
    path, is_nested, _ = code.co_qualname.partition(".<locals>.")
    if not is_nested:
        return set()
    first, *rest = path.split(".")
    function = names.get(first)
    for name in rest:
        function = getattr(function, name, None)
    outermost = getattr(inspect.unwrap(function), "__code__", None) if callable(function) else None
    if outermost is None:
        return set()
    around = (each for each in [outermost, *_inside(outermost)] if code in _inside(each))
    return {name for each in around for name in (*each.co_varnames, *each.co_cellvars)}
