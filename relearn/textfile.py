"""The one place where text files are decoded, and where files are replaced whole."""

from __future__ import annotations

import codecs
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from relearn.errors import RelearnError
from relearn.runtime import warn

# UTF-32 first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STRAY_BYTE = re.compile("[\udc80-\udcff]")


def marked_encoding(start: bytes) -> str | None:
    """The encoding that a file's first bytes reveal: a byte-order mark, or UTF-16's zeros."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    sample = start[:4096]
    if sample.count(0) > len(sample) // 4:
        return "utf-16-le" if sample[1::2].count(0) > sample[::2].count(0) else "utf-16-be"
    return None


def _as_windows_text(data: bytes) -> str:
    """Windows-1252 throughout, or only for the stray bytes of a file that is mostly UTF-8."""
    text = data.decode("utf-8", errors="surrogateescape")
    strays = len(_STRAY_BYTE.findall(text))
    if len(text) - len(text.encode("ascii", errors="ignore")) < 2 * strays:
        return data.decode("cp1252", errors="replace")
    return _STRAY_BYTE.sub(
        lambda stray: stray[0].encode(errors="surrogateescape").decode("cp1252", "replace"), text
    )


def read_text(path: str | Path, encoding: str | None = None) -> str:
    """A file's text with `\\n` line ends. Unmarked text is UTF-8, failing that Windows-1252."""
    try:
        data = Path(path).read_bytes()
    except OSError as error:
        raise RelearnError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    known = marked_encoding(data) or encoding
    try:
        text = data.decode(known or "utf-8")
    except LookupError:
        raise RelearnError(f"Unknown encoding {encoding!r}. Try utf-8 or cp1252.") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        if known:
            raise RelearnError(f"{path}:{line}: not valid {known}. Save it as UTF-8.") from None
        warn(f"{path}:{line}: not UTF-8, so read as Windows-1252. If that is wrong, save as UTF-8.")
        text = _as_windows_text(data)
    return text.lstrip("\ufeff").removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")


@contextmanager
def replacing(path: str | Path) -> Iterator[Path]:
    """A scratch path to write to, which takes the place of `path` only when all is written."""
    final = Path(path)
    in_place = final.exists() and not final.is_file()  # Such as /dev/stdout.
    final = final if in_place else final.resolve()
    scratch = final if in_place else final.with_name(f".{final.name}.{os.getpid()}.tmp")
    try:
        yield scratch
        if not in_place:
            scratch.replace(final)
    except OSError as error:
        cause = error.strerror or error
        raise RelearnError(f"Cannot write {path}: {cause}. Choose another path.") from None
    finally:
        if not in_place:
            with suppress(OSError):
                scratch.unlink()


def write_text(path: str | Path, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")
