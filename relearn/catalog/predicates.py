"""Predicates: how logic reads tables."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Literal, TypeAlias

from relearn.backends.base import DataType, TableName
from relearn.errors import RelearnError, nearest
from relearn.logic.clauses import Signature

Kind: TypeAlias = Literal["identifier", "category", "boolean", "number", "date", "text", "unusable"]


@dataclass(frozen=True)
class Argument:
    """One argument of a predicate.

    It has several columns for a composite key, and none for the rows of a table without a key.
    Arguments of one `type` may share a variable.
    """

    columns: tuple[str, ...]
    data_types: tuple[DataType, ...]
    type: str
    kind: Kind = "identifier"


@dataclass(frozen=True)
class Predicate:
    """A view of one table as a set of facts.

    - `row`: `loan(L)` holds for each row of the table.
    - `column`: `loan_amount(L, Amount)` holds for each row whose value is not NULL. A foreign key
      is a column like any other: `loan_account(L, Account)`. Literals on one row share one scan.
    - `relation`: each argument is a column, as in a fact file or a link table. A NULL matches only
      a variable that occurs nowhere else.
    """

    name: str
    table: TableName
    arguments: tuple[Argument, ...]
    form: Literal["row", "column", "relation"] = "relation"
    world: str | None = None
    """The text column that names the world. Without it, the facts hold in every world."""
    dated_by: str | None = None
    """The column that must lie before an example's moment, in a task with a time column."""
    has_repeats: bool = False
    """True for a `relation` whose table may hold a fact twice."""
    reading: tuple[tuple[str, str], ...] = ()
    """Columns that must be converted before use, each with how: see `catalog.reading`."""
    known_at: str | None = None
    """A second column that must lie before the moment, even on the example's own row. Until then
    the value counts as missing: the date of a return, or a label whose horizon has not passed."""
    whole_days: tuple[str, ...] = ()
    """Those of `dated_by` and `known_at` that hold only a day, and so count as its end."""
    owner: Argument | None = None
    """The key of the example's table in these rows. An example always sees the rows that it owns,
    as an order sees its own lines, though they are dated at its very moment."""

    @property
    def signature(self) -> Signature:
        return self.name, len(self.arguments)

    @property
    def dating_columns(self) -> tuple[str, ...]:
        """The columns that decide which examples see a fact. Without any, all of them do."""
        owning = self.owner.columns if self.owner else ()
        return tuple(filter(None, (self.dated_by, self.known_at, *owning)))


def domain_name(type_name: str) -> str:
    """The name of the unary predicate that lists a type's constants, world by world."""
    return f"${type_name}"


class Vocabulary:
    """The predicates that clauses may name. Immutable."""

    def __init__(
        self,
        predicates: Iterable[Predicate] = (),
        unavailable: Mapping[Signature, str] | None = None,
    ) -> None:
        """`unavailable` gives the error for each predicate whose definition we cannot run."""
        self._predicates = {predicate.signature: predicate for predicate in predicates}
        self.unavailable = dict(unavailable or {})

    def __iter__(self) -> Iterator[Predicate]:
        return iter(self._predicates.values())

    def __contains__(self, signature: Signature) -> bool:
        return signature in self._predicates

    def __getitem__(self, signature: Signature) -> Predicate:
        predicate = self._predicates.get(signature)
        if predicate is not None:
            return predicate
        if signature in self.unavailable:
            raise RelearnError(self.unavailable[signature])
        wanted = f"{signature[0]}/{signature[1]}"
        known = (f"{name}/{arity}" for name, arity in self._predicates if not name.startswith("$"))
        raise RelearnError(f"The data has no predicate {wanted}. {nearest(wanted, known)}")

    def get(self, signature: Signature) -> Predicate | None:
        return self._predicates.get(signature)

    def extended(self, predicates: Iterable[Predicate]) -> Vocabulary:
        """A copy with these predicates added, replacing any of the same signature."""
        return Vocabulary([*self, *predicates], self.unavailable)
