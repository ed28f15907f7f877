"""Keeps output files off the user's data."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from relearn.errors import RelearnError
from relearn.runtime import warn
from relearn.sources.databases import database_kind, located
from relearn.sources.recognition import holds_tables


def check_output(output: str | Path, source: Any) -> None:
    """Fail before the work if `output` cannot be written, or is a database or part of `source`."""
    path, source = Path(output), located(source)
    if path.is_dir() or not path.parent.is_dir():
        cause = "it is a folder" if path.is_dir() else f"there is no folder {path.parent}"
        raise RelearnError(f"Cannot write {path}: {cause}. Choose another path.")
    if path.exists() and not path.is_file():  # Such as /dev/stdout.
        return
    if not os.access(path.parent, os.W_OK):
        raise RelearnError(f"Cannot write {path}: its folder is read-only. Choose another path.")
    in_source = isinstance(source, Path) and path.resolve().is_relative_to(source.resolve())
    is_table = path.suffix.lower() in (".csv", ".tsv", ".parquet")
    if path.exists():
        is_data = in_source and (
            source.is_file() or (path.suffix != ".json" and holds_tables(path))
        )
        if is_data or database_kind(path):
            raise RelearnError(f"{path} holds data, and is never overwritten. Choose another path.")
    elif in_source and is_table:
        warn(f"{path} lies in the source's folder, so next time it will be read as a table.")
