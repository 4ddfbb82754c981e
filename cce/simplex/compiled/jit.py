"""Compilation of the numba kernels: on first use, announced, and cached where possible.

Kernels allocate nothing. That lets numba drop reference counting, whose atomic updates would
otherwise cost more than a pivot.

numba notices a change only in the file of the function it cached. After editing a helper that a
kernel in another file calls, run ``make clean``.
"""

import gc
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import compiler, compiler_machinery, event, lowering, typed_passes

F = TypeVar("F", bound=Callable[..., Any])


class _CompactLower(lowering.Lower):
    """Asks LLVM for compact code. The hot loops are vectorised by hand (see ``lanes``), and
    unrolling every short loop around them would triple the time to compile."""

    def pre_lower(self) -> None:
        super().pre_lower()
        self.function.attributes.add("optsize")


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _CompactLowering(typed_passes.NativeLowering):
    _name = "cce_compact_lowering"
    lowering_class = _CompactLower


class _Compiler(compiler.CompilerBase):
    def define_pipelines(self) -> list[Any]:
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [
            (_CompactLowering if step is typed_passes.NativeLowering else step, description)
            for step, description in pipeline.passes
        ]
        pipeline.finalize()
        return [pipeline]


_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "_nrt": False,
    "no_rewrites": True,
    "no_cfunc_wrapper": True,
    "pipeline_class": _Compiler,
}
# Infinities carry meaning in the kernels, so the flags that assume them away stay off.
_VECTORISE = {"contract", "reassoc", "nsz"}


def kernel(function: F) -> F:
    """Compile a function that Python calls."""
    try:
        return cast(F, numba.njit(function, cache=True, fastmath=_VECTORISE, **_OPTIONS))
    except RuntimeError:  # no writable folder for the cache
        return cast(F, numba.njit(function, fastmath=_VECTORISE, **_OPTIONS))


def helper(function: F) -> F:
    """Compile a function that only kernels call."""
    return cast(F, numba.njit(function, no_cpython_wrapper=True, fastmath=_VECTORISE, **_OPTIONS))


def ordered_helper(function: F) -> F:
    """Compile a helper whose arithmetic must not be reordered."""
    return cast(F, numba.njit(function, no_cpython_wrapper=True, fastmath=False, **_OPTIONS))


class _Watcher(event.Listener):
    """Tells the user, once, why the first fit is slow. A cache hit raises no event.

    It also pauses the garbage collector, which would search the compiler's objects over and over.
    """

    announced = False
    paused_for: Any = None

    def on_start(self, started: Any) -> None:
        dispatcher = started.data["dispatcher"]
        if not (dispatcher.py_func.__module__ or "").startswith("cce."):
            return
        if not self.announced and sys.stderr is not None:
            self.announced = True
            print(
                "cce: compiling the solver for this machine (about ten seconds).", file=sys.stderr
            )
        if gc.isenabled():
            self.paused_for = dispatcher
            gc.disable()

    def on_end(self, ended: Any) -> None:
        if ended.data["dispatcher"] is self.paused_for:
            self.paused_for = None
            gc.enable()


event.register("numba:compile", _Watcher())
