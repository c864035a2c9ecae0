"""Numba's compiler without the passes that kernels have no use for.

Kernels have no closures, array expressions or `with` blocks, and count no references.
"""

from typing import Any

from numba.core import compiler, typed_passes, untyped_passes
from numba.core.compiler_machinery import PassManager

_PASSES = (
    untyped_passes.TranslateByteCode,
    untyped_passes.FixupArgs,
    untyped_passes.IRProcessing,
    untyped_passes.GenericRewrites,  # finds the constant indices of tuples
    untyped_passes.InlineInlinables,
    untyped_passes.ReconstructSSA,
    typed_passes.NopythonTypeInference,
    typed_passes.PreLowerStripPhis,
    typed_passes.AnnotateTypes,
    typed_passes.NativeLowering,
    typed_passes.NoPythonBackend,
)


class _QuickFlags(compiler.Flags):
    """Numba's flags with a quicker `values`: typing a kernel hashes them thousands of times."""

    def values(self) -> dict[str, Any]:
        """Return every flag's value by name."""
        return _DEFAULT_FLAGS | self._values


_DEFAULT_FLAGS = compiler.Flags().values()


class KernelCompiler(compiler.CompilerBase):
    """The pipeline for all kernels and routines."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.flags = _QuickFlags(self.state.flags)

    def define_pipelines(self) -> list[PassManager]:
        """Return the one pipeline to try."""
        manager = PassManager("kernel")
        for each in _PASSES:
            manager.add_pass(each, each.name())
        manager.finalize()
        return [manager]
