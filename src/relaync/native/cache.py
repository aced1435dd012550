"""A disk cache for compiled kernels that avoids three traps of Numba's own.

Numba misses a change to a callee in another file, so our key covers every source file of the package that holds
kernels. It shares one index per function, which two processes starting at once can corrupt, so each of our entries is
a file of its own, renamed into place. It raises when no folder is writable, where we just compile again.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import uuid
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, serialize


@functools.cache
def _source_digest() -> str:
    digest = hashlib.sha256(numba.__version__.encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source = path.read_bytes()
        if path.parent.name == "native" or b"relaync.native" in source:
            digest.update(source)
    return digest.hexdigest()


class _Entries:
    """Stands in for Numba's index file: one file per signature, which starts with the digest of the sources."""

    def __init__(self, folder: str, stem: str) -> None:
        self._stem = os.path.join(folder, stem)

    def _path(self, key: Any) -> Path:
        return Path(f"{self._stem}.{hashlib.sha256(repr(key[:2]).encode()).hexdigest()[:24]}.nbc")

    def load(self, key: Any) -> Any:
        with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError), self._path(key).open("rb") as file:
            if file.read(64) == _source_digest().encode():
                return pickle.load(file)
        return None

    def save(self, key: Any, data: Any) -> None:
        path = self._path(key)
        draft = path.with_suffix(f".{uuid.uuid4().hex}")
        try:
            draft.write_bytes(_source_digest().encode() + serialize.dumps(data))
            draft.replace(path)
        except OSError:
            with contextlib.suppress(OSError):
                draft.unlink()


def enable_cache(dispatcher: Any) -> None:
    """Give a Numba dispatcher the disk cache, if any of Numba's cache folders is writable."""
    with contextlib.suppress(RuntimeError, AttributeError, OSError):
        cache = caching.FunctionCache(dispatcher.py_func)
        cache._cache_file = _Entries(cache.cache_path, cache._impl.filename_base)
        dispatcher._cache = cache
