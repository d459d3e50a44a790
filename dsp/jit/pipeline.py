"""A shorter way through numba's compiler, since a first use waits for it.

- Passes for what no kernel uses are left out: closures, `with`, array expressions and unrolling.
- A kernel that another calls is only linked in. numba would also optimise and assemble it alone, with a Python wrapper.
  A shared one is called by its address.
- Each call's types are resolved once, and lowering.py writes less code.
- LLVM optimises once, and leaves the Python wrapper as it is.
- Allocation, `min` and `max` come from primitives.py.

Whatever this cannot compile goes numba's usual way.
"""

from functools import cache
from types import ModuleType
from typing import Any

from llvmlite import binding
from numba import types
from numba.core import cgutils, compiler, ir, typed_passes
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_machinery import FunctionPass, PassManager, register_pass
from numba.core.dispatcher import Dispatcher
from numba.core.runtime import rtsys
from numba.core.typing.templates import AbstractTemplate

from gridsniff.dsp.jit import sharing
from gridsniff.dsp.jit.lowering import LeanLowering
from gridsniff.dsp.jit.primitives import STAND_INS

_LEFT_OUT = {
    *(
        "IRProcessing",
        "WithLifting",
        "InlineClosureLikes",
        "MakeFunctionToJitFunction",
        "InlineInlinables",
        "InlineOverloads",
    ),
    *("RewriteSemanticConstants", "RewriteDynamicRaises", "DeadBranchPrune", "NopythonRewrites"),
    *("FindLiterallyCalls", "LiteralUnroll", "LiteralPropagationSubPipelinePass"),
    *("NoPythonSupportedFeatureValidation", "AnnotateTypes", "DumpParforDiagnostics"),
}


binding.set_option("gridsniff", "-unroll-runtime=false")  # copies of loops that lanes have widened already
_RESOLVED: dict[Any, Any] = {}  # signatures, by function and arguments


class _Library(JITCodeLibrary):  # type: ignore[misc]
    def add_ir_module(self, module: Any) -> None:
        """Unchecked and unoptimised, as the whole module gets both."""
        for function in module.functions if module.name == "wrapper" else ():
            if function.blocks:
                function.attributes.update(("noinline", "optnone"))
        parsed = binding.parse_assembly(cgutils.normalize_ir_text(str(module)))
        parsed.data_layout = self._codegen._data_layout
        self._final_module.link_in(parsed)

    def _optimize_final_module(self) -> None:
        passes, builder = self._codegen._module_pass_manager(opt=2)
        passes.run(self._final_module, builder)


class _LinkedLibrary(_Library):
    def add_linking_library(self, library: Any) -> None:
        if library is not rtsys.library:  # its caller has that
            super().add_linking_library(library)

    def _optimize_final_module(self) -> None:
        """Its caller's module does that."""

    def _finalize_final_module(self) -> None:
        for function in self._final_module.functions:
            if not function.is_declaration and function.linkage == binding.Linkage.external:
                function.linkage = "linkonce_odr"  # which numba would set on a copy
        self._finalized = True


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.BaseNativeLowering):  # type: ignore[misc]
    _name, lowering_class = "gridsniff_lowering", LeanLowering

    def __init__(self) -> None:
        super().__init__()


class _Remembering:
    """A typing context that resolves each call once. Inference asks several times over, and kernels make the same calls."""

    def __init__(self, context: Any) -> None:
        self._context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, arguments: Any, keywords: Any) -> Any:
        if keywords or not isinstance(function, types.Function):
            return self._context.resolve_function_type(function, arguments, keywords)
        if (key := (function, *arguments)) not in _RESOLVED:
            _RESOLVED[key] = self._context.resolve_function_type(function, arguments, keywords)
        return _RESOLVED[key]


@register_pass(mutates_CFG=True, analysis_only=False)
class _Inference(typed_passes.BaseTypeInference):  # type: ignore[misc]
    _name = "gridsniff_inference"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> Any:
        context, state.typingctx = state.typingctx, _Remembering(state.typingctx)
        try:
            return super().run_pass(state)
        finally:
            state.typingctx = context


def _linked(function: Any, state: Any) -> Any:
    """What a kernel calls in place of the kernel `function`. It is compiled with the caller's options."""
    typing, target, flags = state.typingctx, state.targetctx, state.flags.copy()
    flags.no_compile = flags.no_cpython_wrapper = True

    def marker() -> None:
        """Stands for the function in numba's tables."""

    @cache
    def signature_for(arguments: tuple[Any, ...]) -> Any:
        library = _LinkedLibrary(target.codegen(), function.__name__)
        result = compiler.compile_extra(typing, target, function, arguments, None, flags, {}, library, LeanCompiler)
        target.insert_user_function(result.fndesc, result.fndesc, [library])
        described[result.signature.args] = result.fndesc
        return result.signature

    class Template(AbstractTemplate):  # type: ignore[misc]
        key = marker

        def generic(self, arguments: Any, keywords: Any) -> Any:
            return signature_for(tuple(map(types.unliteral, arguments)))

        def get_impl_key(self, signature: Any) -> Any:
            return described[signature.args]

    described: dict[tuple[Any, ...], Any] = {}
    typing.insert_global(marker, types.Function(Template))
    return marker


_CALLED: dict[Any, Any] = {}


def _stand_in(kernel: Any, state: Any) -> Any:
    if kernel not in _CALLED:
        is_shared = sharing.full_name(kernel) in sharing.SHARED
        _CALLED[kernel] = sharing.by_address(kernel) if is_shared else _linked(kernel.py_func, state)
    return _CALLED[kernel]


@register_pass(mutates_CFG=False, analysis_only=False)
class _Substitution(FunctionPass):  # type: ignore[misc]
    _name = "gridsniff_substitution"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        named: dict[str, tuple[Any, Any]] = {}  # by variable: what it holds, and the assignment
        for step in (step for block in state.func_ir.blocks.values() for step in block.find_insts(ir.Assign)):
            value, operation = step.value, getattr(step.value, "op", None)
            if isinstance(value, ir.Global):
                named[step.target.name] = value.value, step
            elif operation == "getattr" and isinstance(owner := named.get(value.value.name, [None])[0], ModuleType):
                named[step.target.name] = getattr(owner, value.attr), step
            elif operation == "call" and value.func.name in named and not value.kws:
                callee, naming = named[value.func.name]
                if isinstance(callee, Dispatcher):
                    stand_in = _stand_in(callee, state)
                else:
                    stand_in = STAND_INS.get(callee) if len(value.args) == 2 else None
                if stand_in:
                    naming.value = ir.Global(callee.__name__, stand_in, naming.loc)
        return True


_OWN_PASSES = {typed_passes.NopythonTypeInference: _Inference, typed_passes.NativeLowering: _Lowering}


class LeanCompiler(compiler.CompilerBase):  # type: ignore[misc]
    def compile_extra(self, function: Any) -> Any:
        state = self.state
        given = state.typingctx, state.targetctx, function, state.args, state.return_type, state.flags, state.locals
        try:
            return super().compile_extra(function)
        except Exception:  # such as a newer numba's
            return compiler.compile_extra(*given)

    def define_pipelines(self) -> list[Any]:
        state, lean = self.state, PassManager("lean")
        if state.library is None:
            state.library = _Library(state.targetctx.codegen(), state.func_id.func_qualname)
            state.library.enable_object_caching()
        for step, description in compiler.DefaultPassBuilder.define_nopython_pipeline(state).passes:
            if step is typed_passes.NopythonTypeInference:
                lean.add_pass(_Substitution, "substitute")
            if step.__name__ not in _LEFT_OUT:
                lean.add_pass(_OWN_PASSES.get(step, step), description)
        lean.finalize()
        return [lean]
