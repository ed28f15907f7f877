"""Holds the numerical libraries to one thread while relearn works, and restores them after.

Our matrices are small, so more BLAS threads only wait for each other and burn CPU. They also add
numbers in another order, which changes the last digits, and through them the model. The database
is where threads pay, and its own are set by `threads`.
"""

from __future__ import annotations

import functools
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

# Not OMP_NUM_THREADS, which would also hold Arrow to one thread. Each of these overrides it.
_BLAS_VARIABLES = (
    *("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"),
    *("BLIS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"),
)


class _Blas:
    """BLAS has one setting for the whole process, so the last caller to leave restores it."""

    def __init__(self) -> None:
        self.is_pinned = False
        self._lock = threading.Lock()
        self._callers = 0
        self._before: dict[str, tuple[Any, int]] = {}

    @contextmanager
    def limited(self, libraries: list[Any]) -> Iterator[None]:
        with self._lock:
            self._callers += 1
            for library in libraries:
                if library.filepath not in self._before:
                    self._before[library.filepath] = library, library.num_threads
                    _set_threads(library, 1)
        try:
            yield
        finally:
            with self._lock:
                self._callers -= 1
                while self._before and not self._callers:
                    _set_threads(*self._before.popitem()[1])


def _set_threads(library: Any, threads: int) -> None:
    # From 3.8, threadpoolctl ignores all Python threads but the first that set OpenBLAS's limit,
    # until that claim is cleared. Ours take turns under a lock, and any may be the last.
    clear_claim = getattr(library, "clear_controlling_thread", lambda force: None)
    clear_claim(force=True)
    library.set_num_threads(threads)
    clear_claim(force=False)


_blas = _Blas()


@functools.lru_cache(maxsize=1)
def _pools(modules_imported: int) -> Any:
    """The libraries loaded so far. Looking is slow, and only an import adds one."""
    from threadpoolctl import ThreadpoolController  # The command never needs it.

    return ThreadpoolController()


@contextmanager
def one_numeric_thread() -> Iterator[None]:
    """A block, or as a decorator a function, in which BLAS and OpenMP use one thread.

    It covers the libraries that are loaded when it starts. SciPy brings a BLAS of its own, so code
    that imports SciPy's solvers late enters this again after the import.
    """
    if _blas.is_pinned:
        yield
        return
    pools = _pools(len(sys.modules))
    blas, openmp = (pools.select(user_api=kind) for kind in ("blas", "openmp"))
    with openmp.limit(limits=1), _blas.limited(blas.lib_controllers):
        yield


def pin_for_process() -> None:
    """For a process that is ours alone: BLAS then starts no threads, and nothing is restored."""
    if "numpy" not in sys.modules:  # Each library reads its variable once, as it is loaded.
        os.environ.update(dict.fromkeys(_BLAS_VARIABLES, "1"))
        _blas.is_pinned = True
