"""Keeps the locks that other connections of this process hold on a DuckDB file.

POSIX drops all of a process's locks on a file as soon as it closes any descriptor of that file.
DuckDB does just that when a second instance in one process looks at the file, or lets go of it.
Another process could then write to it unnoticed, and one side's commits would be lost.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def keeping_locks(path: Path | None) -> Iterator[None]:
    """Afterwards, lock the file again for whoever in this process still has it open."""
    try:
        yield
    finally:
        if path is not None and sys.platform != "win32":  # Windows locks belong to a handle.
            _lock_again(path)


def _lock_again(path: Path) -> None:
    import fcntl

    modes = {fd: fcntl.fcntl(fd, fcntl.F_GETFL) & os.O_ACCMODE for fd in _descriptors(path)}
    if not modes:
        return
    # As DuckDB does: the whole file, for itself if it may write, and else shared with readers.
    descriptor = max(modes, key=modes.__getitem__)
    kind = fcntl.LOCK_SH if modes[descriptor] == os.O_RDONLY else fcntl.LOCK_EX
    with suppress(OSError):
        fcntl.lockf(descriptor, kind | fcntl.LOCK_NB)


def _descriptors(path: Path) -> list[int]:
    found = []
    with suppress(OSError):
        file = path.stat()
        for name in os.listdir("/dev/fd"):
            with suppress(OSError):  # The listing's own descriptor is closed by now.
                if os.path.samestat(os.fstat(int(name)), file):
                    found.append(int(name))
    return found
