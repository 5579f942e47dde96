"""numba's cache on disk, made safe for ranks that compile at once and for read-only installs.

numba numbers a function's compiled versions as they come. Two ranks that save different versions at
the same moment take the same number, and a later run loads the wrong code. Here each version's file
is named after its signature. This is the one use of numba's private interface.
"""

import hashlib
from contextlib import suppress
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile


class _Files(IndexDataCacheFile):
    def save(self, key: Any, data: Any) -> None:
        name = self._data_name(int(hashlib.sha256(repr(key).encode()).hexdigest()[:15], 16))
        self._save_data(name, data)
        self._save_index(self._load_index() | {key: name})


class _Cache(FunctionCache):
    def __init__(self, function: Any) -> None:
        super().__init__(function)
        impl = self._impl
        self._cache_file = _Files(
            self.cache_path, impl.filename_base, impl.locator.get_source_stamp()
        )

    def save_overload(self, signature: Any, data: Any) -> None:
        with suppress(OSError):  # A full disk costs only a compilation in the next run.
            super().save_overload(signature, data)


def cached[D](dispatcher: D) -> D:
    """Cache a jitted function beside its source, or else in the user's cache folder, if any."""
    jitted: Any = dispatcher
    if hasattr(jitted, "py_func"):  # Not so under NUMBA_DISABLE_JIT.
        with suppress(RuntimeError):  # No folder can be written to.
            jitted._cache = _Cache(jitted.py_func)
    return dispatcher
