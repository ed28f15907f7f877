"""What is known of a source: its tables, keys and predicates, and what its files declare."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from relearn.backends.base import Backend, DataType, TableName
from relearn.catalog.predicates import Kind, Predicate, Vocabulary
from relearn.logic.clauses import AnnotatedClause, Signature
from relearn.logic.modes import Bias


@dataclass(frozen=True)
class CatalogColumn:
    name: str
    data_type: DataType
    kind: Kind
    distinct: int | None = None
    nulls: int | None = None
    comment: str = field(default="", kw_only=True)
    """What the database's own documentation says of the column."""
    low: float | None = field(default=None, kw_only=True)
    high: float | None = field(default=None, kw_only=True)
    """The least and the greatest value of a column of numbers."""


@dataclass(frozen=True)
class Table:
    name: TableName
    rows: int
    columns: tuple[CatalogColumn, ...]
    primary_key: tuple[str, ...] = ()
    key_declared: bool = False
    comment: str = field(default="", kw_only=True)


@dataclass(frozen=True)
class ForeignKey:
    table: TableName
    columns: tuple[str, ...]
    ref_table: TableName
    ref_columns: tuple[str, ...]
    declared: bool = False


@dataclass(frozen=True)
class Declarations:
    """What a fact source (cplint, Aleph, Alchemy, BoostSRL) says besides its facts."""

    format: str
    targets: tuple[Signature, ...] = ()
    bias: Bias = field(default_factory=Bias)
    worlds: tuple[str, ...] = ()
    folds: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """Each fold's worlds."""
    splits: Mapping[str, tuple[tuple[str, ...], tuple[str, ...]]] = field(default_factory=dict)
    """Fixed splits, as training worlds and test worlds."""
    positives: Mapping[Signature, Predicate] = field(default_factory=dict)
    """Positive examples kept apart from the facts; otherwise a target's facts are its positives."""
    negatives: Mapping[Signature, Predicate] = field(default_factory=dict)
    """Atoms listed as false."""
    closed_world: bool = True
    """Whether negatives are the typed product of each world's constants, or only those listed."""
    settings: Mapping[str, Any] = field(default_factory=dict)
    """Learner settings, under our names. They apply where the user has set nothing."""
    program: tuple[AnnotatedClause, ...] = ()
    """The file's own probabilistic clauses: the initial program, and fixed background ones."""
    extras: Mapping[str, Any] = field(default_factory=dict)
    """JSON values that only one family of learners reads."""


@dataclass(eq=False)
class Catalog:
    backend: Backend
    tables: tuple[Table, ...]
    vocabulary: Vocabulary
    foreign_keys: tuple[ForeignKey, ...] = ()
    candidate_keys: tuple[ForeignKey, ...] = ()
    """Possible joins that the data cannot decide. They are shown, never used."""
    declarations: Declarations | None = None
    warnings: tuple[str, ...] = ()

    @property
    def is_small(self) -> bool:
        """On more rows one query keeps the cores busy, and several at once only cost memory."""
        return sum(table.rows for table in self.tables) <= 2_000_000
