"""Finding the caller's variables, so that a formula can use them.

By default a formula may use the names that Python would see at the call. A "frame" here is a frame
of Python's call stack, and not a data frame.
"""

import inspect
from collections import ChainMap
from collections.abc import Iterator, Mapping
from types import CodeType, FrameType
from typing import Any


def names_at(frame: FrameType | None) -> Mapping[str, Any]:
    """Return the names that are visible in a frame of the call stack, with their values.

    They are the frame's locals, then the locals of the functions that it is written inside, and
    then its globals. A comprehension, lambda or inner function holds only those outer variables
    that its code mentions, and a formula is just a string to it. So the outer frames are sought on
    the stack.
    """
    if frame is None:
        return {}
    scopes = [frame.f_locals]
    code = frame.f_code
    global_names = frame.f_globals
    while frame := frame.f_back:
        if any(nested is code for nested in _nested_code(frame.f_code)):
            if frame.f_code.co_flags & inspect.CO_OPTIMIZED:  # not a module or a class
                scopes.append(frame.f_locals)
            code = frame.f_code
    # An outer function that has returned, or runs in another thread, still hides these globals.
    if hidden := _outer_variables(code, global_names):
        global_names = {name: value for name, value in global_names.items() if name not in hidden}
    return ChainMap(*scopes, global_names)


def _nested_code(code: CodeType) -> Iterator[CodeType]:
    """Yield the code of each function, class or comprehension inside ``code``, at any depth."""
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield constant
            yield from _nested_code(constant)


def _outer_variables(code: CodeType, global_names: Mapping[str, Any]) -> set[str]:
    """Return the names of the local variables of the functions that enclose ``code``.

    The outermost function is looked up among the globals, by the qualified name of ``code``. If
    that name does not lead to it, the set is empty.
    """
    path, is_nested, _ = code.co_qualname.partition(".<locals>.")
    if not is_nested:
        return set()
    first, *rest = path.split(".")
    function = global_names.get(first)
    for name in rest:
        function = getattr(function, name, None)
    outermost = getattr(inspect.unwrap(function), "__code__", None) if callable(function) else None
    if outermost is None:
        return set()
    enclosing = (
        outer for outer in [outermost, *_nested_code(outermost)] if code in _nested_code(outer)
    )
    return {name for outer in enclosing for name in (*outer.co_varnames, *outer.co_cellvars)}
