"""An open source, and the catalogs that have been read from it."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from relearn.backends.base import TableName
from relearn.catalog.reach import Need, tables_to_read
from relearn.catalog.schema import Catalog
from relearn.errors import RelearnError
from relearn.runtime import progress
from relearn.sources.databases import Access, shown
from relearn.sources.rereading import reading_changes
from relearn.sources.source import Source, open_source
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
        self._closed = False

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            for source in (self.source, *self._rereadings.values()):
                source.close()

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

    def tables_needed(
        self, need: Need | None, options: Mapping[str, Any]
    ) -> list[TableName] | None:
        """None stands for all. Files have been read already, so nothing is saved on them."""
        if need is None or not self.source.is_database:
            return None
        outline = self.source.backend.outline()
        needed = [table.name for table in tables_to_read(outline, need, options)]
        return None if len(needed) == len(outline) else needed

    def _source_for(self, spec: TaskSpec) -> tuple[Source, str]:
        """The source as this task needs it read, and a text that tells such readings apart."""
        changes = reading_changes(self.source, spec)
        if not changes:
            return self.source, ""
        key = json.dumps(changes)
        if key not in self._rereadings:
            self._rereadings[key] = self._open_again({**self.source.options, **changes})
        return self._rereadings[key], key
