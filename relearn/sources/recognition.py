"""Tells what a file or folder holds: by its name, or by its content where the name does not."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Literal, TypeAlias

from relearn.errors import RelearnError, nearest
from relearn.sources.databases import database_kind
from relearn.textfile import first_bytes, marked_encoding, read_text

Format: TypeAlias = Literal[
    "database", "tables", "task", "cplint", "aleph", "popper", "alchemy", "boostsrl", "triples"
]

_BY_SUFFIX: dict[str, Format] = {
    ".toml": "task",
    **dict.fromkeys((".pl", ".pro", ".prolog", ".lpad", ".cpl"), "cplint"),
    **dict.fromkeys((".b", ".f", ".n"), "aleph"),
    ".db": "alchemy",
}
_BY_CONTENT: dict[Format, str] = {
    "task": r"^\s*source\s*=\s*[\"']",
    "cplint": r"^\s*(:-\s*\w+|(begin\(model|mode[hb]|output)\()|^[a-z]\w*\(.*\)\.\s*$",
}
_SNIFFED_BYTES = 1 << 16
"""A format is told from this much of a file's start, so a large file costs no more."""


def recognise(path: Path, program: str | Path | None = None) -> Format:
    """A Markov logic `program` declares the predicates of `.db` files, which may then be empty."""
    is_declared = program is not None and Path(program).suffix.lower() == ".mln"
    if path.is_dir():
        return _folder_format(path, is_declared)
    if not path.exists():
        if path.with_name(f"{path.name}.b").is_file():
            return "aleph"
        beside = [other.name for other in path.parent.glob("[!.]*")]
        hint = nearest(path.name, beside)
        remedy = hint if hint.startswith("Did you mean") else "Check the path."
        raise RelearnError(f"There is no file or folder {path}. {remedy}")
    if database_kind(path):
        return "database"
    return _file_format(path, is_declared)


def _file_format(path: Path, is_declared: bool) -> Format:
    suffix = path.suffix.lower()
    start = first_bytes(path, _SNIFFED_BYTES)
    text = start.decode(marked_encoding(start) or "utf-8", errors="replace")
    if suffix == ".db" and not start and not is_declared:
        raise RelearnError(f"{path} is empty. Check the path, or that the file was copied whole.")
    if suffix in (".duckdb", ".ddb", ".sqlite", ".sqlite3") or (suffix == ".db" and "\0" in text):
        raise RelearnError(f"{path} is not a DuckDB or SQLite database. It may be damaged.")
    if suffix == ".mln":
        raise RelearnError(f"{path} is a program. As the source, name its folder or a .db file.")
    if path.name in ("bk.pl", "exs.pl", "bias.pl") and _is_poppers(path.parent):
        return "popper"
    if suffix in _BY_SUFFIX:
        return _BY_SUFFIX[suffix]
    if holds_triples(path):
        return "triples"
    if suffix not in (".csv", ".tsv", ".jsonl", ".ndjson"):
        for found, pattern in _BY_CONTENT.items():
            if re.search(pattern, text, re.MULTILINE):
                return found
    if holds_tables(path):
        return "tables"
    if suffix == ".json":
        from relearn.formats.json_lines import refuse_json

        refuse_json(read_text(path), str(path))
    raise RelearnError(
        f"Cannot tell what {path} holds. Name a DuckDB or SQLite file, table files (CSV, TSV, "
        "Parquet, JSON Lines, xlsx), a task file, triples, or cplint, Aleph, Popper, Alchemy or "
        "BoostSRL data."
    )


def holds_tables(path: Path) -> bool:
    from relearn.sources.table_files import is_table_source

    return is_table_source(path)


def holds_triples(path: Path) -> bool:
    from relearn.formats import triples

    return triples.holds_triples(path)


def _is_boostsrls(folder: Path) -> bool:
    """Examples lie in `train/` and its like, or beside their facts in the folder itself."""
    inner = ("train/", "test/", "fold*/*/", "fold*/")
    if any(any(folder.glob(f"{depth}*pos.txt")) for depth in inner):
        return True
    return any(folder.glob("*pos.txt")) and any(folder.glob("*facts.txt"))


def _is_poppers(folder: Path) -> bool:
    return (folder / "exs.pl").is_file() and any(
        (folder / n).is_file() for n in ("bk.pl", "bias.pl")
    )


def _folder_format(folder: Path, is_declared: bool) -> Format:
    if _is_boostsrls(folder):
        return "boostsrl"
    if _is_poppers(folder):
        return "popper"
    if (is_declared or any(folder.glob("*.mln"))) and any(folder.glob("*.db")):
        return "alchemy"
    if holds_triples(folder):
        return "triples"
    if holds_tables(folder):
        return "tables"
    from relearn.sources.table_files import holds_table_files

    inner = [p for p in sorted(folder.glob("[!.]*")) if p.is_dir() and holds_table_files(p)]
    if inner:
        raise RelearnError(
            f"{folder} holds no table files itself. Name a folder such as {inner[0]}."
        )
    held = sorted(p.name for p in folder.glob("[!.]*") if p.is_file())
    remedy = f"Name one of its files, such as {folder / held[0]}." if held else "Check the path."
    raise RelearnError(f"{folder} holds no table files, nor Alchemy or BoostSRL data. {remedy}")
