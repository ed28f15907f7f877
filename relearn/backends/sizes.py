"""Reads an amount of memory, which every engine spells in its own way."""

from __future__ import annotations

import re

from relearn.errors import RelearnError

_SIZE = re.compile(r"(?i)\s*(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(i?)b?|b|bytes)\s*")


def memory_bytes(size: str) -> int:
    """The bytes in a size such as `4G`, `4GB` or `512 MiB`.

    >>> memory_bytes("4G"), memory_bytes("1.5 kib")
    (4000000000, 1536)
    """
    match = _SIZE.fullmatch(str(size))
    if match is None or not float(match[1]):
        raise RelearnError(f"{size!r} will not do for memory: use a size such as 4GB.")
    power = " kmgt".index((match[2] or " ").lower())
    return int(float(match[1]) * (1024 if match[3] else 1000) ** power)
