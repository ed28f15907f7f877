"""The store: models as tables in the `relearn` schema of a database."""

from __future__ import annotations

import os
import unicodedata
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any

from relearn.backends.base import Backend
from relearn.errors import RelearnError, nearest
from relearn.metrics import Metrics
from relearn.models.base import Model
from relearn.models.file import loads
from relearn.store import rows
from relearn.store.migrations import migrate, stored_version
from relearn.store.tables import StoreTables

_LISTED = ("model", "learner", "target", "rule_count", "created_at")


class _Rehearsal(Exception):
    """Rolls back a transaction that only tested the way."""


class Store:
    """`opened` lends a backend for one operation, so that a file of its own is seldom locked."""

    def __init__(
        self, place: str, opened: Callable[[], AbstractContextManager[Backend]], path: Path | None
    ) -> None:
        self.place = place
        self.opened = opened
        self._path = path
        self._writing: StoreTables | None = None

    @contextmanager
    def writing(self) -> Iterator[StoreTables]:
        """One transaction on an up-to-date store. Operations inside it join it."""
        if self._writing is not None:
            yield self._writing
            return
        with self.opened() as backend, backend.transaction():
            tables = StoreTables(backend)
            migrate(tables, self.place)
            self._writing = tables
            try:
                yield tables
            finally:
                self._writing = None

    @contextmanager
    def reading(self) -> Iterator[StoreTables | None]:
        """None where nothing was ever stored."""
        if self._writing is not None:
            yield self._writing
        elif self._path is not None and not self._path.exists():
            yield None
        else:
            with self.opened() as backend:
                tables = StoreTables(backend)
                yield tables if stored_version(tables, self.place) else None

    def select(
        self, table: str, columns: tuple[str, ...] = (), **equal: Any
    ) -> list[dict[str, Any]]:
        with self.reading() as tables:
            return [] if tables is None else tables.select(table, columns, **equal).to_pylist()

    def check_writable(self) -> None:
        """Fail now, changing nothing, if a write after long work would fail."""
        if self._path is not None:
            check_permissions(self._path, "Name another database with --store.")
            if not self._path.exists():
                return
        with suppress(_Rehearsal), self.writing() as tables:
            if tables.backend.transactional:
                tables.replace("models", [], model="")
                raise _Rehearsal

    def save(self, name: str, model: Model, metrics: Mapping[str, Metrics] | None = None) -> None:
        """Store the model and its figures by split, in the place of any of that name."""
        check_name(name)
        with self.writing() as tables:
            dialect = tables.backend.dialect
            tables.replace("rules", rows.rule_rows(name, model, dialect), model=name)
            tables.replace("literals", rows.literal_rows(name, model), model=name)
            tables.replace("factors", rows.factor_rows(name, model), model=name)
            tables.replace("levels", rows.level_rows(name, model), model=name)
            held_out = {} if model.held_out is None else {"held_out": model.held_out}
            figures = rows.metric_rows(name, {**held_out, **(metrics or {})})
            tables.replace("metrics", figures, model=name)
            # Last, and loadable by itself: even without transactions no model is half there.
            tables.replace("models", [rows.model_row(name, model)], model=name)

    def load(self, name: str) -> Model:
        found = self.select("models", ("definition",), model=name)
        if not found:
            raise self._unknown(name)
        return loads(found[0]["definition"], f"the model {name} in {self.place}")

    def drop(self, name: str) -> None:
        if name not in self.names():
            raise self._unknown(name)
        self.check_writable()
        with self.writing() as tables:
            for table in ("models", "rules", "literals", "metrics", "factors", "levels"):
                tables.replace(table, [], model=name)

    def names(self) -> list[str]:
        return sorted(row["model"] for row in self.select("models", ("model",)))

    def figures(self, name: str) -> dict[str, dict[str, float | None]]:
        """A model's stored figures, by split."""
        by_split: dict[str, dict[str, float | None]] = {}
        for row in self.select("metrics", model=name):
            by_split.setdefault(row["split"], {})[row["metric"]] = row["value"]
        return {split: dict(sorted(by_split[split].items())) for split in sorted(by_split)}

    def listing(self) -> list[dict[str, Any]]:
        """What is stored, as JSON values, in name order."""
        return [
            row | {"created_at": str(row["created_at"])[:19], "metrics": self.figures(row["model"])}
            for row in sorted(self.select("models", _LISTED), key=lambda row: row["model"])
        ]

    def _unknown(self, name: str) -> RelearnError:
        names = self.names()
        remedy = nearest(name, names) if names else "Store one with learn --name."
        return RelearnError(f"There is no model {name!r} in {self.place}. {remedy}")


def check_name(name: str) -> None:
    if not name.strip() or any(unicodedata.category(c) in ("Cc", "Cs") for c in name):
        raise RelearnError(f"{name!r} will not do as a model's name. Use printable text.")


def check_permissions(path: Path, remedy: str) -> None:
    if not path.parent.is_dir():
        raise RelearnError(f"Cannot write to {path}: there is no folder {path.parent}. Make it.")
    # The mode is looked at too, since a superuser could write to a file marked read-only.
    for needed in (path, path.parent):
        if needed.exists() and not (os.access(needed, os.W_OK) and needed.stat().st_mode & 0o222):
            what = "it" if needed == path else "its folder"
            raise RelearnError(f"Cannot write to {path}: {what} is read-only. {remedy}")
