"""numba's compiler, spared the work that plain loops over arrays do not need.

Left alone, numba optimises each helper by itself, makes it callable from Python and from C, and
then optimises it again in every caller. Here a kernel and its helpers are optimised once, as one
module. Whatever this pipeline cannot compile goes to numba's own.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from numba.core import compiler, typed_passes, types, untyped_passes
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_machinery import PassManager
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate
from numba.extending import lower_builtin

from motlang_backends.numerics.lean_lowering import LeanLowering, PlainExtremes

_PASSES = (
    untyped_passes.TranslateByteCode,
    untyped_passes.FixupArgs,
    untyped_passes.IRProcessing,
    PlainExtremes,
    untyped_passes.DeadBranchPrune,
    untyped_passes.GenericRewrites,
    untyped_passes.ReconstructSSA,
    typed_passes.NopythonTypeInference,
    typed_passes.PreLowerStripPhis,
    typed_passes.IRLegalization,
    typed_passes.AnnotateTypes,
    LeanLowering,
    typed_passes.NoPythonBackend,
)
# How the names of the functions that unpack Python's arguments begin.
_WRAPPER = "_ZN7cpython"


class LeanCompiler(compiler.Compiler):
    """A `pipeline_class` for `numba.jit`."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._arguments = arguments

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        try:
            return super().compile_extra(function)
        except Exception:
            # A construct that needs another pass, or a numba that has changed inside.
            return compiler.Compiler(*self._arguments).compile_extra(function)

    def define_pipelines(self) -> list[PassManager]:
        state, passes = self.state, PassManager("lean")
        library = _Helper if state.flags.no_compile else _Whole
        state.library = library(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        state.typingctx = _Remembering(state.typingctx)
        for step in _PASSES:
            passes.add_pass(step)
        passes.finalize()
        return [passes]


def helper_type(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """The type of `function` inside other kernels, which take in its code unoptimised."""
    helpers: dict[tuple[Any, ...], Any] = {}

    class Call(AbstractTemplate):
        key = function

        def generic(self, given: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
            if keywords:
                return None
            arguments = tuple(map(types.unliteral, given))
            if arguments not in helpers:
                flags = compiler.Flags()
                cpu_target.options.parse_as_flags(flags, options)
                flags.no_compile = flags.no_cpython_wrapper = True
                contexts = cpu_target.typing_context, cpu_target.target_context
                helpers[arguments] = compiler.compile_extra(
                    *contexts, function, arguments, None, flags, {}, pipeline_class=LeanCompiler
                )
            return helpers[arguments].signature

    @lower_builtin(function, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        helper = helpers[signature.args]
        context.add_linking_libs([helper.library])
        return context.call_internal(builder, helper.fndesc, signature, values)

    return types.Function(Call)


class _Whole(JITCodeLibrary):
    """A kernel that Python calls: optimised once, but for the wrapper, which has no loops."""

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if function.name.startswith(_WRAPPER):
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout


class _Helper(_Whole):
    """Code that is only linked into others, so it needs no machine code of its own."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Remembering:
    """A typing context that resolves each operator once, not in each round of each inference."""

    _answers: dict[tuple[Any, ...], Any] = {}

    def __init__(self, context: Any) -> None:
        self._context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, arguments: Any, keywords: Any) -> Any:
        # To resolve a library's function is also to pick its strict or its loose version.
        if keywords or getattr(function, "typing_key", range) not in (range, len):
            return self._context.resolve_function_type(function, arguments, keywords)
        question = function, *arguments
        if self._answers.get(question) is None:
            self._answers[question] = self._context.resolve_function_type(function, arguments, {})
        return self._answers[question]

    def resolve_setitem(self, *question: Any) -> Any:
        if self._answers.get(question) is None:
            self._answers[question] = self._context.resolve_setitem(*question)
        return self._answers[question]
