"""Digests that tell whether a step would do again what it has done."""

from __future__ import annotations

import hashlib
import json
from pathlib import Path
from typing import Any

from relearn.catalog.digest import table_digests
from relearn.database import Database
from relearn.textfile import check_not_database
from relearn.version import __version__


def fingerprint(*parts: Any) -> str:
    text = json.dumps([__version__, *parts], sort_keys=True, default=repr)
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def file_digest(path: object) -> str | None:
    """None for whatever is not a file."""
    if not isinstance(path, str | Path) or not Path(path).is_file():
        return None
    check_not_database(Path(path))
    with Path(path).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:32]


def data_fingerprint(database: Database) -> str:
    """Of the rows and of what the source declares; never of relearn's own tables."""
    source, made = database._source, database._made_tables()
    tables = [table for table in source.backend.tables() if table.name not in made]
    declared = source.facts and source.facts.declarations
    file = source.task_file
    asked = file and (file.learner, file.settings, file.folds, file.group, file.forward, file.spec)
    folds = file and file_digest(file.folds)
    return fingerprint(table_digests(source.backend, tables), declared, asked, folds)
