"""Where compiled kernels are kept, and when they are out of date. This leans on Numba's internals.

Numba watches only a kernel's own file, though the machine code also holds the helpers and
constants of other files. So a kernel is filed under the content of all that its module imports.
"""

import hashlib
import os
import re
import stat
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile

from cspm_spark.progress import log

_TRIED_VERSIONS = {(0, 68)}
_IMPORT = re.compile(rb"^(?:from ([\w.]+) import (\([^)]*\)|.*)|import ([\w.]+))", re.MULTILINE)


def keep_on_disk(compiled: Any) -> None:
    """If that cannot be done safely, each process compiles for itself."""
    function = compiled.py_func
    try:
        store = _store_for(function)
        source = Path(function.__code__.co_filename)
        name, stamp = store._impl.filename_base, _stamp(function.__module__, source)
        index = store._cache_file = IndexDataCacheFile(store.cache_path, name, stamp)
        installed = source.parent / "__pycache__"
        if store.cache_path != str(installed) and not numba.config.CACHE_DIR:
            # Numba passes over a folder that it cannot write to, with all that is ready there.
            ready, own = IndexDataCacheFile(str(installed), name, stamp), index.load
            index.load = lambda key: own(key) or _if_readable(ready, key)
    except (OSError, RuntimeError, AttributeError, TypeError) as error:
        _warn_once(type(error).__name__)
        return
    compiled._cache = store
    if numba.version_info.short in _TRIED_VERSIONS:
        with suppress(AttributeError, ImportError):
            _load_without_compiler(store)


@cache
def _warn_once(cause: str) -> None:
    log.warning(
        "compiled kernels cannot be kept (%s), so every process compiles its own; "
        "set NUMBA_CACHE_DIR to a folder that only you can write to",
        cause,
    )


def _if_readable(index: Any, key: Any) -> Any:
    with suppress(OSError):
        return index.load(key)


def _store_for(function: Callable[..., Any]) -> Any:
    try:
        return FunctionCache(function)
    except RuntimeError:  # a read-only installation and no home folder, as is common in containers
        usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, _private_folder()
        try:
            return FunctionCache(function)
        finally:
            numba.config.CACHE_DIR = usual


def _private_folder() -> str:
    """Whoever can write there can have this user run any code."""
    folder = os.path.join(tempfile.gettempdir(), f"cspm-kernels-{os.getuid()}")
    with suppress(FileExistsError):
        os.mkdir(folder, 0o700)
    found = os.lstat(folder)
    if not stat.S_ISDIR(found.st_mode) or found.st_uid != os.getuid() or found.st_mode & 0o022:
        raise PermissionError(folder)
    return folder


@cache
def _stamp(module: str, source: Path) -> str:
    package = sys.modules[module].__package__ or ""
    root = source.parents[package.count(".") + 1] if package else source.parent
    contents, waiting = {}, [source]
    while waiting:
        if (file := waiting.pop()) not in contents:
            contents[file], imported = _examined(file, root, package.partition(".")[0])
            waiting += imported
    return hashlib.sha256(b"".join(sorted(contents.values()))).hexdigest()


@cache
def _examined(file: Path, root: Path, package: str) -> tuple[bytes, list[Path]]:
    """Its hash, and the files of its own package that it imports."""
    text, names = file.read_bytes(), []
    for origin, members, whole in _IMPORT.findall(text):
        names += [origin or whole, *(origin + b"." + m for m in re.findall(rb"\w+", members))]
    ours = (name.decode().split(".") for name in names if name.startswith(package.encode()))
    files = (root.joinpath(*parts).with_suffix(".py") for parts in ours)
    return hashlib.sha256(text).digest(), [file for file in files if file.exists()]


def _load_without_compiler(store: Any) -> None:
    """Numba imports its whole compiler before it reads its cache, which needs only the runtime.

    That is a quarter of a small run. The shortcut is taken only with versions that it was tried
    on, and if it fails, Numba's own way is taken.
    """
    from numba.core.runtime import rtsys

    usual = store.load_overload

    def load(signature: Any, context: Any) -> Any:
        try:
            rtsys.initialize(context)
            return store._load_overload(signature, context)
        except Exception:
            return usual(signature, context)

    store.load_overload = load
