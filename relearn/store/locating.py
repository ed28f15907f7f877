"""Finds the store that goes with a source."""

from __future__ import annotations

import os
from contextlib import closing, nullcontext, suppress
from pathlib import Path
from typing import Any

from relearn.backends.base import Backend
from relearn.errors import RelearnError
from relearn.sources.databases import (
    Access,
    is_for_sqlalchemy,
    located,
    only_read,
    open_database,
    shown,
)
from relearn.sources.source import Source, format_of
from relearn.store.store import Store


def separate_store(location: Any, access: Access) -> Store:
    """A store in a database of its own, which the first write makes if need be."""
    location = located(location)
    access = access._replace(create=True)

    def opened() -> closing[Backend]:
        if isinstance(location, Path) and not location.exists():
            _create(location, access)
        return closing(open_database(location, access))

    return Store(shown(location), opened, _path(location))


def _create(path: Path, access: Access) -> None:
    """Make an empty database appear whole, so that no kill or rival job meets half a header."""
    scratch = path.with_name(f".{os.getpid()}.{path.name}")
    try:
        with closing(open_database(scratch, access)) as backend, backend.transaction():
            pass
        with suppress(OSError):  # A rival was first; or, without links, the first write makes it.
            os.link(scratch, path)
    finally:
        scratch.unlink(missing_ok=True)


def existing_store(source: Any) -> Store:
    """The store in a database, or in the one that a task file names, without reading its data."""
    source = located(source)
    if format_of(source) == "task":
        from relearn.task.task_file import read_task_file

        source = located(read_task_file(source).source)
    if format_of(source) != "database":
        raise no_store(source)
    return separate_store(source, Access())


def no_store(source: Any) -> RelearnError:
    if is_for_sqlalchemy(source):
        return only_read(source)
    subject = "A dict of data frames is" if isinstance(source, dict) else f"{shown(source)} is"
    return RelearnError(
        f"{subject} not a database, so it holds no models or prediction tables. "
        "Name one with --store, such as --store models.duckdb."
    )


def own_store(source: Source) -> Store | None:
    """The store inside the source's database. Files have none."""
    home = source.home
    if home is None:
        return None
    return Store(shown(source.location), lambda: nullcontext(home), _path(source.location))


def is_same_database(source: Source, location: Any) -> bool:
    own, other = source.location, located(location)
    if isinstance(own, Path) and isinstance(other, Path):
        return other.exists() and own.exists() and own.samefile(other)
    return own is other or (isinstance(own, str) and own == other)


def _path(location: Any) -> Path | None:
    return location if isinstance(location, Path) else None
