"""How kernels are compiled and cached, and the array types that they share.

Numba watches only a kernel's own file, though the machine code also holds the helpers and
constants of other files. So each version of the source has a cache folder of its own.
"""

import hashlib
import pickle
import shutil
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, cast

import numba
import numba.extending
import numpy as np
from llvmlite import ir
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numpy.typing import NDArray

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
    compiled._cache = _KernelCache(function)
    return cast(F, compiled)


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


@cache
def _cache_folder(source: Path) -> Path:
    """For a package, a script, or the archive that holds either."""
    source = next(path for path in (source, *source.parents) if path.exists())
    files = sorted(source.rglob("*.py")) or [source]
    content = b"".join([numba.__version__.encode(), *map(Path.read_bytes, files)])
    home = numba.config.CACHE_DIR or (source if source.is_dir() else source.parent) / "__pycache__"
    return Path(home, f"kernels-{hashlib.sha256(content).hexdigest()[:20]}")


class _Locator(NamedTuple):
    """Numba asks it where a function's machine code is kept."""

    folder: Path
    module: str

    @staticmethod
    def from_function(function: Callable[..., Any], file: str) -> "_Locator":
        module, path = function.__module__, Path(file)
        source = path.parents[module.count(".") - 1] if "." in module else path
        return _Locator(_cache_folder(source), module)

    def ensure_cache_path(self) -> None:
        """The folder of a new version replaces those of the others."""
        if not self.folder.exists():
            self.folder.mkdir(parents=True, exist_ok=True)
            for other in {*self.folder.parent.glob("kernels-" + "[0-9a-f]" * 20)} - {self.folder}:
                shutil.rmtree(other, ignore_errors=True)

    def get_cache_path(self) -> str:
        return str(self.folder)

    def get_source_stamp(self) -> str:
        return self.folder.name

    def get_disambiguator(self) -> str:
        return self.module


class _KernelCache(FunctionCache):  # type: ignore[misc]
    """Numba's own cache fails on a folder that is read-only, and on a file that a power cut has
    left empty. Either only costs the time to compile."""

    _impl_class = type("_Located", (CompileResultCacheImpl,), {"_locator_classes": [_Locator]})
    has_missed = has_failed_to_save = False

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            found = super().load_overload(signature, context)
        except (OSError, EOFError, pickle.UnpicklingError):
            found = None
            with suppress(OSError):
                self.flush()
        if found is None and not _KernelCache.has_missed:
            _KernelCache.has_missed = True
            log.info("compiling for this machine; that happens once, and takes up to a minute")
        return found

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except (OSError, EOFError, pickle.UnpicklingError):
            if not _KernelCache.has_failed_to_save:
                _KernelCache.has_failed_to_save = True
                log.warning(
                    "compiled kernels cannot be kept in %s, so every process compiles its own; "
                    "set NUMBA_CACHE_DIR to a folder that only you can write to",
                    self.cache_path,
                )
