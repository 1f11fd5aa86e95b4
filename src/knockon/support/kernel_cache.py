"""Compiled kernels on disk, in place of Numba's own cache.

That one notices a change to a kernel's own file, but not to a kernel or constant that it takes from another, so an
upgrade could keep running old code. It also stops the run if it has nowhere to write, or meets a damaged file.
"""

import hashlib
import os
import pickle
import shutil
import sys
import time
from contextlib import suppress
from functools import cache
from pathlib import Path

import numba
from numba.core import caching, compiler, serialize

from knockon.support.cache import PACKAGE, cache_folder, store
from knockon.support.notices import tell_once
from knockon.support.untyped import NumbaObject
from knockon.support.version import __version__

_KEPT_SECONDS = 30 * 86_400
_ELSEWHERE = "To keep them, set NUMBA_CACHE_DIR to a folder of your own with some space."


@cache
def engine_digest() -> str:
    sources = sorted((PACKAGE / "engine").rglob("*.py"), key=Path.as_posix)
    text = b"".join(path.read_bytes().replace(b"\r\n", b"\n") for path in sources)
    return hashlib.sha256(__version__.encode() + text).hexdigest()[:16]


@cache
def _kernels_folder() -> Path | None:
    """This engine's. Those that no run has used for a month are removed."""
    if (root := cache_folder()) is None:
        return None
    folder = root / f"kernels-{engine_digest()}"
    with suppress(OSError):
        os.utime(folder)
    with suppress(OSError):
        for other in root.glob("kernels-*"):
            if other.stat().st_mtime < time.time() - _KEPT_SECONDS:
                shutil.rmtree(other, ignore_errors=True)
    return folder


@cache
def _names_stored() -> frozenset[str]:
    """When this run first looked."""
    with suppress(OSError):
        if (folder := _kernels_folder()) is not None:
            return frozenset(path.name.rpartition("-")[0] for path in folder.iterdir())
    return frozenset()


class KernelCache(caching.NullCache):  # type: ignore[misc]
    """One file for each kernel and signature, which starts with the SHA-256 of the rest."""

    def __init__(self, name: str) -> None:
        self._name = name

    def has_any(self) -> bool:
        return self._name in _names_stored()

    def load_overload(self, signature: NumbaObject, context: NumbaObject) -> NumbaObject:
        context.refresh()
        if (path := self._path(signature, context.codegen())) is None or not os.path.isfile(path):  # noqa: PTH113
            return None
        with suppress(Exception):
            content = path.read_bytes()
            if hashlib.sha256(content[32:]).digest() == content[:32]:
                return compiler.CompileResult._rebuild(context, *pickle.loads(content[32:]))  # noqa: SLF001
        tell_once("The cache of compiled kernels is damaged, so they are compiled again.")
        return None

    def save_overload(self, signature: NumbaObject, compiled: NumbaObject) -> None:
        if (path := self._path(signature, compiled.codegen)) is None:
            tell_once(f"There is no folder for a cache, so kernels are compiled again for each run. {_ELSEWHERE}")
        elif not compiled.library.has_dynamic_globals:  # which are addresses in this process
            content = serialize.dumps(compiled._reduce())  # noqa: SLF001
            try:
                store(path, hashlib.sha256(content).digest() + content)
            except OSError as error:
                tell_once(f"Kernels are compiled without the cache ({error.strerror}). {_ELSEWHERE}")

    def _path(self, signature: NumbaObject, codegen: NumbaObject) -> Path | None:
        key = repr((signature, codegen.magic_tuple(), numba.__version__, numba.config.BOUNDSCHECK, sys.version))
        folder = _kernels_folder()
        return folder and folder / f"{self._name}-{hashlib.sha256(key.encode()).hexdigest()[:24]}"
