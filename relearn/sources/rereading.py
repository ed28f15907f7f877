"""Tells when a task needs its files read otherwise than they were on connecting.

Files are read before any task is known. A task may then name one of several files that were made
one table, or belong to a model that was learned under earlier rules of reading.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from relearn.catalog import names
from relearn.sources.source import Source
from relearn.task.spec import TaskSpec


def reading_changes(source: Source, spec: TaskSpec) -> dict[str, Any]:
    """The options to open the source with again for this task. Empty if it will do as it is."""
    if not _is_files(source):
        return {}
    changes: dict[str, Any] = {}
    rules = spec.options.get("file_rules")
    if rules is not None and rules != source.options.get("file_rules"):
        changes["file_rules"] = rules
    pieces = getattr(source.backend, "pieces", ())
    if pieces and not changes:
        tables = {names.squashed(table.name.name) for table in source.backend.outline()}
        named = set(map(names.squashed, _table_names(spec))) - tables
        apart = [p for p in pieces if names.squashed(p) in named or _is_in_a_condition(p, spec)]
        if apart:
            changes["apart"] = sorted(apart)
    return changes


def _is_files(source: Source) -> bool:
    """Whether it was copied from files, and these are still there."""
    paths = source.location if isinstance(source.location, list | tuple) else [source.location]
    return not source.is_database and all(
        isinstance(path, str | Path) and Path(path).exists() for path in paths
    )


def _table_names(spec: TaskSpec) -> Iterator[str]:
    """The tables that a task's model was learned on, and those that its options start with."""
    for table in spec.options.get("resolved", {}).get("tables", ()):
        yield table["name"][0]
    for text in filter(None, (spec.target, spec.time, spec.entity, *spec.exclude)):
        yield text.partition(".")[0]


def _is_in_a_condition(piece: str, spec: TaskSpec) -> bool:
    """Whether it is named inside a longer text, such as `count(orders_2023) = 0` or a mode.

    A name of one word, such as `2023` or `jan`, is more likely to be a value there.
    """
    if len(names.words(piece)) < 2 and (piece.isalpha() or piece.isdigit()):
        return False
    given = [spec.options.get(key, "") for key in ("tables", "modes", "names")]
    text = " ".join(map(str, (spec.target, spec.where, spec.assuming, *given))).casefold()
    spellings = "|".join(map(re.escape, (piece.casefold(), names.snake(piece))))
    return bool(re.search(rf"(?<!\w)(?:{spellings})(?![^\W_])", text))
