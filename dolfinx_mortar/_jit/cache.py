"""numba's cache, made safe for upgrades, read-only installs and ranks that compile at once.

numba keeps a compiled function while its own file is unchanged, though it holds the code and the
constants of every file that it calls. Here it is kept while all of the package is unchanged.

numba numbers a function's compiled versions as they come. Two ranks that save different versions at
the same moment take the same number, and a later run loads the wrong code. Here each version's file
is named after its signature. This is the one use of numba's private interface.
"""

import hashlib
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.runtime import rtsys


@cache
def _source_stamp() -> str:
    """A digest of the package's sources. Their dates would change with each copy of an image."""
    root, digest = Path(__file__).parents[1], hashlib.sha256()
    for path in sorted(root.rglob("*.py")):
        if path.is_file():  # An editor's lock is a broken link with the name of a source.
            digest.update(f"{path.relative_to(root)}\0".encode() + path.read_bytes())
    return digest.hexdigest()


class _Files(IndexDataCacheFile):
    def _load_index(self) -> dict[Any, str]:
        # numba reads the signatures before the stamp; old ones may name types that have moved.
        with suppress(ImportError, AttributeError):
            return super()._load_index()
        return {}

    def save(self, key: Any, data: Any) -> None:
        name = self._data_name(int(hashlib.sha256(repr(key).encode()).hexdigest()[:15], 16))
        self._save_data(name, data)
        self._save_index(self._load_index() | {key: name})


class _Cache(FunctionCache):
    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file = _Files(self.cache_path, self._impl.filename_base, _source_stamp())

    def load_overload(self, signature: Any, context: Any) -> Any:
        # numba would first import all that its compiler needs, which takes longer than the loading.
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)
        return None

    def save_overload(self, signature: Any, data: Any) -> None:
        with suppress(OSError):  # A full disk costs only a compilation in the next run.
            super().save_overload(signature, data)


def cached[D](dispatcher: D) -> D:
    """Cache a jitted function beside its source, or else in the user's cache folder, if any."""
    jitted: Any = dispatcher
    if hasattr(jitted, "py_func"):  # Not so under NUMBA_DISABLE_JIT.
        with suppress(RuntimeError):  # No folder can be written to.
            vars(jitted)["_cache"] = _Cache(jitted.py_func)
    return dispatcher
