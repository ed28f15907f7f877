"""An open source, and the catalogs that have been read from it."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from relearn.backends.base import TableName
from relearn.catalog import names
from relearn.catalog.reach import Need, tables_to_read
from relearn.catalog.schema import Catalog
from relearn.errors import RelearnError
from relearn.runtime import progress
from relearn.sources.databases import Access, shown
from relearn.sources.source import Source, open_source
from relearn.task.facts.graph import is_graph
from relearn.task.spec import TaskSpec


class Catalogs:
    """Reads the catalog that a task needs, and keeps it for the next task that needs the same.

    One source can have several. A task may correct keys or column kinds, may need only some of a
    database's tables, or may need its files read under other settings.

    `made_tables` names the tables that relearn itself wrote into the source, which are not data.
    """

    def __init__(
        self,
        source: Source,
        access: Access,
        program: str | Path | None,
        made_tables: Callable[[], frozenset[TableName]],
    ) -> None:
        self.source = source
        self.made_tables = made_tables
        self._open_again = partial(open_source, source.location, access, program=program)
        self._rereadings: dict[str, Source] = {}
        self._catalogs: dict[str, Catalog] = {}
        self._graphs: list[Catalog] = []
        self._closed = False

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            for source in (self.source, *self._rereadings.values()):
                source.close()
            for graph in self._graphs:
                graph.backend.close()

    def check_open(self) -> None:
        if self._closed:
            raise RelearnError(f"{shown(self.source.location)} was closed. Connect again.")

    def whole(self) -> Catalog:
        """The catalog of every table, as the source's own options have it."""
        return self.for_task(TaskSpec(options=self.source.options))

    def for_task(self, spec: TaskSpec, need: Need | None = None) -> Catalog:
        """The catalog under a task's options. With `need`, only of the tables within its reach."""
        self.check_open()
        (source, reading), options = self._source_for(spec), spec.options
        facts = source.facts
        if facts is not None and not source.is_beside_facts(spec.target):
            return facts
        if table := options.get("triples"):
            return self._graph_in(source, str(table))
        from relearn.catalog.discovery import read_catalog

        backend = source.backend
        with backend.snapshot():
            only = self.tables_needed(need, options)
            # What a model resolved when it was learned shapes its task, not the catalog.
            asked = [{**options, "resolved": None}, only, reading]
            key = json.dumps(asked, sort_keys=True, default=str)
            if key not in self._catalogs or self.source.may_change:
                progress("Finding keys and column kinds")
                ignored = self.made_tables() | self.source.fact_tables
                self._catalogs[key] = read_catalog(backend, options, ignored, only)
        return self._catalogs[key]

    def _graph_in(self, source: Source, table: str) -> Catalog:
        """A table of triples is copied, since its owner's database must gain no tables."""
        from relearn.sources.facts import copied_graph

        if table not in self._catalogs or self.source.may_change:
            self._graphs.append(copied_graph(source.backend, table))
            self._catalogs[table] = self._graphs[-1]
        return self._catalogs[table]

    def tables_needed(
        self, need: Need | None, options: Mapping[str, Any]
    ) -> list[TableName] | None:
        """None stands for all. Files have been read already, so nothing is saved on them."""
        if need is None or not self.source.is_database:
            return None
        outline = self.source.backend.outline()
        needed = [table.name for table in tables_to_read(outline, need, options)]
        is_all = len(needed) == len(outline) and not any(table.is_part for table in outline)
        return None if is_all else needed

    def _source_for(self, spec: TaskSpec) -> tuple[Source, str]:
        """The source as this task needs it read, and a text that tells such readings apart."""
        changes = reading_changes(self.source, spec)
        if not changes:
            return self.source, ""
        key = json.dumps(changes)
        if key not in self._rereadings:
            self._rereadings[key] = self._open_again({**self.source.options, **changes})
        return self._rereadings[key], key


def reading_changes(source: Source, spec: TaskSpec) -> dict[str, Any]:
    """The options to open the source with again for this task. Empty if it will do as it is.

    Files are read before any task is known. A task may then name one of several files that were
    made one table, or belong to a model that was learned under earlier rules of reading.
    """
    if not _is_files(source):
        return {}
    changes: dict[str, Any] = {}
    if source.facts is not None and is_graph(source.facts):
        # Three columns of names without a header may be a table after all.
        stem = Path(source.location).name.partition(".")[0]
        asked = (spec.target or "").casefold().partition(".")
        is_column = asked[0] in (stem.casefold(), names.snake(stem), "train") and asked[
            2
        ].startswith("column")
        return {"as_table": True} if is_column or "resolved" in spec.options else {}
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
