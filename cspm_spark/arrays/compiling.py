"""How kernels are compiled, and the array types that they share."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numba.extending
import numpy as np
from llvmlite import ir
from numba.core import event
from numpy.typing import NDArray

from cspm_spark.arrays.kernel_cache import Locator
from cspm_spark.progress import log

# Each kernel sees one dtype per argument, so it is compiled once.
Ids = NDArray[np.uint32]  # unsigned, so that indexing skips the test for negative positions
Ints = NDArray[np.int64]
Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compile to single-threaded code that releases the GIL and is cached on disk.

    Parallelism belongs to the engines, so a kernel never oversubscribes an executor.
    """
    compiled = numba.njit(nogil=True, error_model="numpy")(function)
    usual = numba.config.CACHE_LOCATOR_CLASSES  # for the user's own functions
    numba.config.CACHE_LOCATOR_CLASSES = f"{Locator.__module__}.{Locator.__name__}"
    if not numba.config.DISABLE_JIT:
        with suppress(RuntimeError):  # there is no folder for it
            compiled.enable_caching()
    numba.config.CACHE_LOCATOR_CLASSES = usual
    return cast(F, compiled)


class _FirstCompilation(event.Listener):  # type: ignore[misc]
    """Says why a run is slow, and lets the program put an idle core to work meanwhile."""

    def __init__(self) -> None:
        self.begun = False
        self.meanwhile: Callable[[], None] = lambda: None

    def on_start(self, started: Any) -> None:
        if not self.begun and started.data["dispatcher"].__module__.startswith("cspm_spark"):
            self.begun = True
            log.info("compiling for this machine; that happens once, and takes up to half a minute")
            self.meanwhile()

    def on_end(self, ended: Any) -> None:
        pass


first_compilation = _FirstCompilation()
event.register("numba:compile", first_compilation)


def helper(function: F) -> F:
    """Compile a function that only kernels call."""
    return cast(F, numba.extending.register_jitable(error_model="numpy")(function))


@numba.extending.intrinsic  # type: ignore[untyped-decorator]
def prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    """In a kernel, ask the processor for `array[index]` ahead of its use. Any index is safe."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        pointer, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        place = builder.bitcast(builder.gep(data, [arguments[1]]), pointer)
        builder.call(hint, [place, word(0), word(3), word(1)])

    return numba.void(array, numba.int64), emit
