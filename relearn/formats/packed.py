"""Unpacks compressed files and zip archives into a scratch folder."""

from __future__ import annotations

import gzip
import zipfile
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import IO, Any

import pyarrow as pa

from relearn.errors import RelearnError

SUFFIXES = (".gz", ".gzip", ".zst", ".zstd", ".bz2", ".xz", ".zip")
_MARKS = {
    b"\x1f\x8b\x08": "gzip",
    b"\x28\xb5\x2f\xfd": "zstd",
    **{b"BZh%d1AY&SY" % level: "bz2" for level in range(1, 10)},
    b"\xfd7zXZ\0": "xz",
    b"PK\x03\x04": "zip",
}
# Tables shrink some 5 to 20 times. A large file that shrank far more may be made to fill the disk.
_MOST_GROWTH = 200
_ALWAYS_ALLOWED_BYTES = 1 << 30
_CHUNK_BYTES = 1 << 20


def packing(start: bytes) -> str | None:
    """The compression that a file's first bytes show, if any."""
    return next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)


def unpacked_name(name: str) -> str:
    """
    >>> unpacked_name("orders.csv.gz"), unpacked_name("orders.csv")
    ('orders.csv', 'orders.csv')
    """
    return Path(name).stem if Path(name).suffix.lower() in SUFFIXES else name


def unpack(path: Path, how: str, into: Path, origin: str) -> Path:
    """Unpack a file inside the empty folder `into`. Returns the new file, or a zip's folder."""
    room = max(_ALWAYS_ALLOWED_BYTES, _MOST_GROWTH * path.stat().st_size)
    target = into / unpacked_name(path.name)
    try:
        if how != "zip":
            with _decompressed(path, how) as stream:
                _copy(stream, target, room, origin)
            return target
        target.mkdir()
        with zipfile.ZipFile(path) as archive:
            for member in archive.infolist():
                # A member's name must not lead out of the folder.
                parts = PurePosixPath(member.filename.replace("\\", "/").replace(":", "_")).parts
                parts = tuple(part for part in parts if part.strip("./"))
                if parts and not member.is_dir():
                    with archive.open(member) as stream:
                        room -= _copy(stream, target.joinpath(*parts), room, origin)
        return target
    except RelearnError:
        raise
    except Exception as error:  # Each codec has its own errors for a damaged or locked file.
        raise RelearnError(
            f"Cannot unpack {origin}: {str(error).rstrip('.')}. Check that it was copied whole, or "
            "unpack it yourself."
        ) from None


def start_of(path: Path, how: str, count: int) -> bytes:
    """The first bytes of a compressed file's content. A zip archive or a damaged file has none."""
    with suppress(Exception), _decompressed(path, how) as stream:  # Each codec has its own errors.
        return bytes(stream.read(count))
    return b""


def _decompressed(path: Path, how: str) -> Any:
    if how == "gzip":
        return gzip.open(path)
    if how == "xz":
        import lzma  # Some builds of Python lack it.

        return lzma.open(path)
    return pa.input_stream(str(path), compression=how)


def _copy(stream: IO[bytes], target: Path, room: int, origin: str) -> int:
    """Write a stream of at most `room` bytes to a new file, and return its size."""
    target.parent.mkdir(parents=True, exist_ok=True)
    with target.open("xb") as file:
        while chunk := stream.read(_CHUNK_BYTES):
            file.write(chunk)
            if file.tell() > room:
                raise RelearnError(
                    f"{origin} unpacks to over {_MOST_GROWTH} times its size, the limit. "
                    "If you trust it, unpack it yourself."
                )
        return file.tell()
