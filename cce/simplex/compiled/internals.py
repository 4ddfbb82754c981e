"""Every use that we make of numba's internals, to compile and run the kernels faster.

If a later numba lacks any of them, importing this module fails and ``jit`` falls back on plain
njit. So numba's version needs no upper bound. benchmarks/results.md shows what each part is worth.
"""

from typing import Any

from llvmlite import binding
from numba import types
from numba.core import cgutils, codegen, compiler, compiler_machinery, cpu, lowering, typed_passes
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, intrinsic, lower_getattr_generic, models, register_model


class _CompactLower(lowering.Lower):
    """A lowering that asks LLVM for compact code.

    The hot loops are vectorised by hand (see ``lanes``), and unrolling every short loop around them
    would triple the time to compile.
    """

    def pre_lower(self) -> None:
        """Mark the function to be optimised for size, before numba lowers it to LLVM.

        If Python never calls the function, its machine code is left to its callers.
        """
        super().pre_lower()
        self.function.attributes.add("optsize")
        if self.flags.no_cpython_wrapper:
            _leave_to_callers(self.library, self.context.get_env_name(self.fndesc))


def _leave_to_callers(library: Any, environment: str) -> None:
    """Keep numba from optimising a helper and making machine code of it on its own.

    numba would do that once for the helper, and again in every caller, though only the kernel's
    copy ever runs. All that numba needs of the helper's own code is one variable, named
    ``environment``.
    """

    def finalize() -> None:
        stub = f'@"{environment}" = common global i8* null'
        library.codegen._add_module(binding.parse_assembly(stub))
        library._finalized = True

    library._optimize_final_module, library._finalize_final_module = lambda: None, finalize


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _CompactLowering(typed_passes.NativeLowering):
    _name = "cce_compact_lowering"
    lowering_class = _CompactLower


class _Compiler(compiler.CompilerBase):
    """numba's usual pipeline, with the compact lowering in place of its own."""

    def define_pipelines(self) -> list[Any]:
        """Return numba's nopython pipeline, with the compact lowering in place of its own."""
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [
            (_CompactLowering if step is typed_passes.NativeLowering else step, description)
            for step, description in pipeline.passes
        ]
        pipeline.finalize()
        return [pipeline]


# Kernels allocate nothing. That lets numba drop reference counting, whose atomic updates would
# otherwise cost more than a pivot.
OPTIONS = {
    "_nrt": False,
    "no_rewrites": True,
    "no_cfunc_wrapper": True,
    "pipeline_class": _Compiler,
}
HELPER_OPTIONS = {"no_cpython_wrapper": True}

# Touch now what compilation will need later, while a fallback is still possible.
_NEEDED = (
    lowering.Lower.pre_lower,
    typed_passes.NativeLowering.lowering_class,
    compiler.DefaultPassBuilder.define_nopython_pipeline,
    codegen.CPUCodeLibrary._optimize_final_module,
    codegen.CPUCodeLibrary._finalize_final_module,
    codegen.JITCPUCodegen._add_module,
    cgutils.gep_inbounds,
    cgutils.alloca_once_value,
    *(
        getattr(cpu.CPUTargetOptions, name)
        for name in {*OPTIONS, *HELPER_OPTIONS} - {"pipeline_class"}
    ),
)


class _Reference(types.Type):
    """The numba type of a pointer to a named tuple, whose fields read as the tuple's do."""

    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(name=f"cce.Reference({target})")

    @property
    def mangling_args(self) -> tuple[str, tuple[()]]:
        """The name that stands for this type in compiled symbols: just the tuple's class name."""
        return self.target.instance_class.__name__, ()


@register_model(_Reference)
class _ReferenceModel(models.PrimitiveModel):
    def __init__(self, manager: Any, reference: _Reference) -> None:
        pointer = manager.lookup(reference.target).get_value_type().as_pointer()
        super().__init__(manager, reference, pointer)


@infer_getattr
class _Fields(AttributeTemplate):
    """The typing rule that gives a reference's fields the types of the tuple's."""

    key = _Reference

    def generic_resolve(self, reference: _Reference, name: str) -> Any:
        """Return the numba type of the field ``name`` of the named tuple that is pointed to."""
        return reference.target[reference.target.fields.index(name)]


@lower_getattr_generic(_Reference)
def _read_field(context: Any, builder: Any, reference: _Reference, address: Any, name: str) -> Any:
    """Emit the LLVM load of the field ``name``, from the named tuple at ``address``."""
    index = reference.target.fields.index(name)
    return builder.load(cgutils.gep_inbounds(builder, address, 0, index))


@intrinsic
def by_reference(typing: Any, named_tuple: Any) -> Any:
    """Return a stand-in for a named tuple, with the same fields, that is passed as one pointer.

    numba passes a tuple of arrays as every field of every array: hundreds of words to each call.
    The stand-in is valid until the function that made it returns.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return cgutils.alloca_once_value(builder, args[0])

    return _Reference(named_tuple)(named_tuple), emit
