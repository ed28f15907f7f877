"""Opens any source as a backend to count in, and the catalog of what it holds."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from relearn.backends.addresses import is_address
from relearn.backends.base import Backend, TableName
from relearn.backends.duckdb import DuckDBBackend
from relearn.catalog.options import ReadOptions
from relearn.catalog.schema import Catalog
from relearn.errors import RelearnError
from relearn.formats.facts import FactSource
from relearn.runtime import collecting_rarely
from relearn.sources.databases import (
    SQLITE,
    Access,
    copy_by_sqlalchemy,
    database_kind,
    is_for_sqlalchemy,
    located,
    shown,
)
from relearn.sources.recognition import Format, recognise
from relearn.textfile import detecting_code_pages

if TYPE_CHECKING:
    from relearn.task.task_file import TaskFile


@dataclass(frozen=True)
class Source:
    location: Any
    """A path, an address or a connection; for a task file, the source that it names."""
    backend: Backend
    """Where the counting happens."""
    home: Backend | None = None
    """The source's own database, which can hold results. Files have none."""
    facts: Catalog | None = None
    """The catalog of a fact source. That of tables depends on the task's options."""
    task_file: TaskFile | None = None
    options: Mapping[str, Any] = field(default_factory=dict)

    @property
    def may_change(self) -> bool:
        """Whether others can write to the data while it is open here."""
        return self.home is self.backend and getattr(self.backend, "path", None) is None

    @property
    def is_database(self) -> bool:
        """Whether its tables are read where they lie, or copied, only when a task needs them."""
        return self.home is not None or is_for_sqlalchemy(self.location)

    @property
    def fact_tables(self) -> frozenset[TableName]:
        if self.facts is None:
            return frozenset()
        return frozenset(predicate.table for predicate in self.facts.vocabulary)

    def is_beside_facts(self, target: str | None) -> bool:
        """Whether a target is in a table of the user's own, in a database of loaded facts."""
        if self.home is None or not target:
            return False
        own = {table.name for table in self.backend.outline()} - self.fact_tables
        spelled = target.replace('"', "").casefold() + "."
        return any(spelled.startswith(f"{name}.".casefold()) for name in own)

    def close(self) -> None:
        self.backend.close()


@collecting_rarely()
def open_source(
    source: Any, access: Access, options: Mapping[str, Any], program: str | Path | None = None
) -> Source:
    """`program` supplies the declarations of Alchemy `.db` files that have none."""
    with detecting_code_pages(not ReadOptions.of(options).is_version_1):
        return _open(located(source), access, options, program)


def _open(
    source: Any, access: Access, options: Mapping[str, Any], program: str | Path | None
) -> Source:
    found = format_of(source, program)
    if found == "triples" and ("header" in options or options.get("as_table")):
        found = "tables"
    if found == "tables" and options.get("triples"):  # Its cells are names, to be left as they are.
        options = {"keep_case": True, "missing": "", **options}
    if found == "task":
        return _open_task_file(source, access, options, program)
    kind = database_kind(source) if found == "database" else None
    if found == "tables" or kind is SQLITE:
        from relearn.sources.tables import open_tables

        copy = open_tables(
            source, options, threads=access.threads, memory=access.memory, wait=access.wait
        )
        return Source(source, copy, getattr(copy, "original", None), options=options)
    if kind is None and found == "database":
        return Source(source, copy_by_sqlalchemy(source, access), options=options)
    from relearn.sources.facts import load_facts, stored_catalog

    if kind is None:
        backend: Backend = DuckDBBackend(threads=access.threads, memory=access.memory)
    else:
        backend = kind.open(source, access)
    try:
        if kind is None:
            facts = load_facts(read_facts(source, found, program, options), backend)
            return Source(source, backend, None, facts, options=options)
        return Source(source, backend, backend, stored_catalog(backend), options=options)
    except BaseException:
        backend.close()
        raise


def format_of(source: Any, program: str | Path | None = None) -> Format:
    if isinstance(source, Path):
        return recognise(source, program)
    is_list = isinstance(source, list | tuple)
    if isinstance(source, Mapping) or (is_list and all(isinstance(p, str | Path) for p in source)):
        return "tables"
    if database_kind(source) or is_for_sqlalchemy(source):
        return "database"
    what = shown(source) if is_address(source) else f"a {type(source).__name__}"
    raise RelearnError(
        f"Cannot connect to {what}. Give a path, a database's address, an open connection, "
        "or data frames by name, as in {'customer': frame}."
    )


def read_facts(
    path: Path,
    found: Format,
    program: str | Path | None = None,
    options: Mapping[str, Any] | None = None,
) -> FactSource:
    if found == "triples":
        from relearn.formats.triples import read_triples

        return read_triples(path, ReadOptions.of(options).encoding)
    if found == "cplint":
        from relearn.formats.cplint import read_cplint

        return read_cplint(path)
    if found == "aleph":
        from relearn.formats.aleph import read_aleph

        return read_aleph(path)
    if found == "popper":
        from relearn.formats.popper import read_popper

        return read_popper(path)
    if found == "boostsrl":
        from relearn.formats.boostsrl import read_boostsrl

        return read_boostsrl(path)
    from relearn.formats.alchemy import read_alchemy

    return read_alchemy(path, None if program is None else Path(program))


def _open_task_file(
    path: Path, access: Access, options: Mapping[str, Any], program: str | Path | None
) -> Source:
    from relearn.task.task_file import read_task_file

    task_file = read_task_file(path)
    if format_of(located(task_file.source), program) == "task":
        raise RelearnError(f"{path}: its source is a task file. Name the data itself.")
    named = open_source(task_file.source, access, {**task_file.spec.options, **options}, program)
    return replace(named, task_file=task_file)
