"""numba's cache, made safe for upgrades, read-only installs and ranks that compile at once.

numba keeps a compiled function while its own file is unchanged, though it holds the code and the
constants of every file that it calls. Here it is kept while all of the package is unchanged.

numba numbers a function's compiled versions as they come. Two ranks that save different versions at
the same moment take the same number, and a later run loads the wrong code. Here each version's file
is named after its signature.

Of the processes that need a version at the same moment, one compiles it. The others sleep on a file
lock and then load it. The lock only saves work: a process that cannot use it compiles for itself.

This is the one use of numba's private interface.
"""

import fcntl
import hashlib
import time
from contextlib import ExitStack, suppress
from functools import cache, partial
from pathlib import Path
from typing import IO, Any

from numba.core import event
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys

#: The kind of numba event that recurs while another process compiles a kernel for this one.
WAITING = "dolfinx_mortar:waiting"
# Seconds after which the holder of a lock is taken to be suspended. No kernel needs so long.
_PATIENCE = 120.0
_POLL = 0.02
# The open lock files of the kernels that are being compiled, each of which calls the next.
_compilations: list[ExitStack] = []


@cache
def _source_stamp() -> str:
    """A digest of the package's sources. Their dates would change with each copy of an image."""
    root, digest = Path(__file__).parents[1], hashlib.sha256()
    for path in sorted(root.rglob("*.py")):
        if path.is_file():  # An editor's lock is a broken link with the name of a source.
            digest.update(f"{path.relative_to(root)}\0".encode() + path.read_bytes())
    return digest.hexdigest()


def _locked(file: IO[bytes], mode: int) -> bool:
    try:
        fcntl.flock(file, mode | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _lock_or_wait(file: IO[bytes]) -> None:
    """Lock a file until it is closed, or else wait for the process that has locked it.

    Those that wait go on together, so a holder that fails does not make them compile in turn.
    """
    if not _locked(file, fcntl.LOCK_EX):
        deadline = time.monotonic() + _PATIENCE
        while not _locked(file, fcntl.LOCK_SH) and time.monotonic() < deadline:
            with event.trigger_event(WAITING):
                time.sleep(_POLL)


class _Files(IndexDataCacheFile):
    def name_of(self, key: Any) -> str:
        return self._data_name(int(hashlib.sha256(repr(key).encode()).hexdigest()[:15], 16))

    def _load_index(self) -> dict[Any, str]:
        # numba reads the signatures before the stamp; old ones may name types that have moved.
        with suppress(ImportError, AttributeError):
            return super()._load_index()
        return {}

    def save(self, key: Any, data: Any) -> None:
        name = self.name_of(key)
        self._save_data(name, data)
        self._save_index(self._load_index() | {key: name})


class _Cache(FunctionCache):
    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file = _Files(self.cache_path, self._impl.filename_base, _source_stamp())

    def load_overload(self, signature: Any, context: Any) -> Any:
        # numba would first import all that its compiler needs, which takes longer than the loading.
        rtsys.initialize(context)
        if (loaded := self._load_overload(signature, context)) is not None:
            return loaded
        name = self._cache_file.name_of(self._index_key(signature, context.codegen()))
        with suppress(OSError):  # The folder may be read-only, or its file system have no locks.
            lock = Path(self.cache_path, f"{name}.lock")
            _lock_or_wait(_compilations[-1].enter_context(lock.open("a+b")))
        return self._load_overload(signature, context)

    def save_overload(self, signature: Any, data: Any) -> None:
        with suppress(OSError):  # A full disk costs only a compilation in the next run.
            super().save_overload(signature, data)


def _compile(dispatcher: Any, signature: Any) -> Any:
    """Load or compile one version of a kernel, and release its lock however that ends."""
    with global_compiler_lock, ExitStack() as files:
        _compilations.append(files)
        files.callback(_compilations.pop)
        return type(dispatcher).compile(dispatcher, signature)


def cached[D](dispatcher: D) -> D:
    """Cache a jitted function beside its source, or else in the user's cache folder, if any."""
    jitted: Any = dispatcher
    if hasattr(jitted, "py_func"):  # Not so under NUMBA_DISABLE_JIT.
        with suppress(RuntimeError):  # No folder can be written to.
            vars(jitted)["_cache"] = _Cache(jitted.py_func)
            vars(jitted)["compile"] = partial(_compile, jitted)
    return dispatcher
