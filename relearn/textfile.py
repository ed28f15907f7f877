"""The one place where text files are decoded, and where files are replaced whole."""

from __future__ import annotations

import codecs
import os
import re
import shutil
import stat
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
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
# Windows' code pages, and the commonest others. Rare ones win on short samples by chance.
_LATIN_CODE_PAGES = ("cp1252", "cp1250", "cp1254", "cp1257", "cp850", "iso8859-2", "mac-roman")
_OTHER_CODE_PAGES = (
    *("cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp866", "koi8-r"),
    *("cp932", "euc-jp", "cp949", "gb18030", "big5"),
)
_WESTERN_PUNCTUATION = "‘’“”–—…•€£°".encode("cp1252")
# Windows-1252 would put a sign such as £ or ³ where other code pages have a letter: £ód, Wroc³aw.
_SYMBOL_IN_WORD = re.compile(rb"[\xa3\xa5\xaf\xb3\xb9\xbe][a-z\xe0-\xff]")
_JUDGED_BYTES = 1 << 20  # Thousands of words; more would not change the verdict.
# A few accented names suit many code pages about equally, so how common each is counts too.
_PRIORS = {"cp1252": 1.45, "mac-roman": 0.6}
# SQLite and DuckDB both write their files in multiples of this many bytes.
_SMALLEST_PAGE = 512
_PRINT_START = "import sys; sys.stdout.buffer.write(open(sys.argv[1], 'rb').read(int(sys.argv[2])))"


def first_bytes(path: Path, count: int) -> bytes:
    """The start of a file. If it may be a database, another process reads it.

    Closing a file drops every POSIX lock that the process holds on it. Our caller may have that
    database open, and without its locks another writer's commits would be lost.
    """
    try:
        size = path.stat().st_size
        if size and size % _SMALLEST_PAGE == 0 and os.name == "posix":
            return _first_bytes_from_afar(path, count)
        with path.open("rb") as file:
            return file.read(count)
    except OSError as error:
        raise RelearnError(f"Cannot read {path}: {error.strerror}. Check the path.") from None


def _first_bytes_from_afar(path: Path, count: int) -> bytes:
    name = str(path.absolute())
    if head := shutil.which("head"):  # It starts ten times sooner than Python.
        command = [head, "-c", str(count), name]
    else:
        command = [sys.executable, "-I", "-S", "-c", _PRINT_START, name, str(count)]
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, check=False)
    if done.returncode:
        raise OSError(None, done.stderr.decode(errors="replace").rpartition(": ")[2].strip())
    return done.stdout


def database_in(path: Path) -> str | None:
    """`SQLite` or `DuckDB`, if the file is such a database."""
    start = first_bytes(path, 16) if path.is_file() else b""
    if start == b"SQLite format 3\0":
        return "SQLite"
    return "DuckDB" if start[8:12] == b"DUCK" and b"\0" in start else None


def check_not_database(path: Path) -> None:
    """Call it before opening a file that the user named: see `first_bytes`."""
    if kind := database_in(path):
        raise RelearnError(f"{path} is a {kind} database, not a text file. Name another file.")


def marked_encoding(start: bytes) -> str | None:
    """The encoding that a file's first bytes reveal: a byte-order mark, or UTF-16's zeros."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    sample = start[:4096]
    if sample.count(0) > len(sample) // 4:
        return "utf-16-le" if sample[1::2].count(0) > sample[::2].count(0) else "utf-16-be"
    return None


_detects_code_pages = ContextVar("relearn_detects_code_pages", default=True)


@contextmanager
def detecting_code_pages(detects: bool) -> Iterator[None]:
    """If not, text that is not UTF-8 is Windows-1252, as it was for version 1 models."""
    token = _detects_code_pages.set(detects)
    try:
        yield
    finally:
        _detects_code_pages.reset(token)


def _likeliest_code_page(data: bytes) -> str:
    """The code page of text that is not UTF-8, judged by its lines that are not plain ASCII."""
    lines = dict.fromkeys(line for line in data[:_JUDGED_BYTES].splitlines() if not line.isascii())
    sample = b"\n".join(lines)
    if not _detects_code_pages.get() or sample.translate(None, _WESTERN_PUNCTUATION).isascii():
        return "cp1252"
    import chardet  # Slow to import, and seldom needed.

    # Latin alphabets have an accent here and there; other scripts have whole words of such bytes.
    runs = re.findall(rb"[\x80-\xff]+", sample)
    is_latin = sum(map(len, runs)) < 2 * len(runs)
    candidates = _LATIN_CODE_PAGES if is_latin else _LATIN_CODE_PAGES + _OTHER_CODE_PAGES
    guesses = chardet.detect_all(sample, ignore_threshold=True, include_encodings=candidates)
    scores = {codecs.lookup(g["encoding"]).name: g["confidence"] for g in guesses if g["encoding"]}
    priors = _PRIORS | ({"cp1252": 0.5} if _SYMBOL_IN_WORD.search(sample) else {})
    for code_page in sorted(scores, key=lambda name: -scores[name] * priors.get(name, 1)):
        with suppress(UnicodeDecodeError):
            data.decode(code_page)
            return code_page
    return "cp1252"


def _decode_unmarked(data: bytes, origin: str, fault: int) -> str:
    """Text whose byte at `fault` is not UTF-8, in the code page that suits it best."""
    line = data.count(b"\n", 0, fault) + 1
    text = data.decode("utf-8", errors="surrogateescape")
    strays = len(_STRAY_BYTE.findall(text))
    valid = len(text) - len(text.encode("ascii", errors="ignore")) - strays
    if valid >= strays:  # UTF-8, into which someone pasted a little from a Western program.
        code_page = "cp1252"
        text = _STRAY_BYTE.sub(
            lambda stray: stray[0].encode(errors="surrogateescape").decode("cp1252", "replace"),
            text,
        )
    else:
        code_page = _likeliest_code_page(data[data.rfind(b"\n", 0, fault) + 1 :])
        text = data.decode(code_page, errors="replace")
    example = re.search(r"\w{0,15}[^\0-\x7f]\w{0,15}", text)
    warn(
        f"{origin}:{line}: not UTF-8, so read as {code_page.replace('cp125', 'Windows-125')}, "
        f"which gives {example and example[0]!r}. If that is wrong, save as UTF-8, or for tables "
        "use --set encoding=NAME."
    )
    return text


def _is_utf8_despite(data: bytes, encoding: str) -> bool:
    """Whether text is UTF-8, though a code page was named. Such bytes are rarely chance."""
    if data.isascii() or codecs.lookup(encoding).name.startswith("utf"):
        return False
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return False
    return True


def decode_text(data: bytes, origin: str, encoding: str | None = None) -> str:
    """Bytes as text with `\\n` line ends. `origin` names them in messages.

    A byte-order mark decides, and then valid UTF-8. Other text is in `encoding`, or without one
    in the code page that is detected, with a warning.
    """
    marked = marked_encoding(data)
    known = marked or encoding
    try:
        if (
            encoding
            and not marked
            and _detects_code_pages.get()
            and _is_utf8_despite(data, encoding)
        ):
            warn(f"{origin} is valid UTF-8, and was read so rather than as {encoding}.")
            known = "utf-8"
        text = data.decode(known or "utf-8")
    except LookupError:
        raise RelearnError(f"Unknown encoding {encoding!r}. Try utf-8 or cp1252.") from None
    except UnicodeDecodeError as error:
        if known:
            line = data.count(b"\n", 0, error.start) + 1
            raise RelearnError(f"{origin}:{line}: not valid {known}. Save it as UTF-8.") from None
        text = _decode_unmarked(data, origin, error.start)
    return text.lstrip("\ufeff").removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def read_bytes(path: str | Path) -> bytes:
    check_not_database(Path(path))
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise RelearnError(f"Cannot read {path}: {error.strerror}. Check the path.") from None


def read_text(path: str | Path, encoding: str | None = None) -> str:
    """A file's text, decoded as `decode_text` says."""
    return decode_text(read_bytes(path), str(path), encoding)


@contextmanager
def replacing(path: str | Path) -> Iterator[Path]:
    """A scratch path to write to, which takes the place of `path` only when all is written.

    The new file has the old one's mode and owner, and until then is private.
    """
    final = Path(path)
    in_place = final.exists() and not final.is_file()  # Such as /dev/stdout.
    final = final if in_place else final.resolve()
    scratch = final if in_place else final.with_name(f".{final.name}.{os.getpid()}.tmp")
    try:
        old = final.stat() if final.is_file() else None
        if old is not None:
            if os.access(final, os.R_OK) and database_in(final):
                raise RelearnError(
                    f"{path} holds data, and is never overwritten. Choose another path."
                )
            scratch.touch(mode=0o600)
        yield scratch
        if old is not None:
            _hand_down(old, scratch)
        if not in_place:
            scratch.replace(final)
    except OSError as error:
        cause = error.strerror or error
        raise RelearnError(f"Cannot write {path}: {cause}. Choose another path.") from None
    finally:
        if not in_place:
            with suppress(OSError):
                scratch.unlink()


def _hand_down(old: os.stat_result, new: Path) -> None:
    """Only a superuser may give a file away, but any member of a group may give it that group."""
    if hasattr(os, "chown"):
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
            with suppress(OSError):
                os.chown(new, owner, group)
    with suppress(OSError):  # Some file systems have no modes.
        new.chmod(stat.S_IMODE(old.st_mode))


def write_text(path: str | Path, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")  # A value may hold a line end.
