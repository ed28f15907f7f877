"""The predicates of a fact source: their names, argument types and kinds."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from relearn.backends.base import DataType, TableName
from relearn.catalog.predicates import Argument, Kind, Predicate
from relearn.catalog.schema import CatalogColumn, Table
from relearn.logic.clauses import BUILTINS, Signature
from relearn.logic.modes import Bias, Mode, Placeholder
from relearn.logic.values import PADDED_NUMBER

WORLD = "world"
"""The column that names a fact's world."""
WORLDS = "$$world"
"""The unary predicate that holds, in each world, of that world's name."""

FALSE, TRUE, LISTED = "$false:", "$true:", "$listed:"
"""Prefixes of the predicates that hold a predicate's atoms listed as false, its positive examples
where those are kept apart from its facts, and both together."""
_TABLE_SUFFIXES = {FALSE: "_neg", TRUE: "_pos", LISTED: "_examples"}

_FEW_VALUES = 30
"""Undeclared symbols that recur are a category up to this many, and past it name things."""
_MANY_VALUES = 100
"""A type declared as constants is a category up to this many. Past it, only text that recurs."""


def with_role(role: str, signature: Signature) -> Signature:
    return role + signature[0], signature[1]


def without_role(signature: Signature) -> Signature:
    name, arity = signature
    role = next((role for role in _TABLE_SUFFIXES if name.startswith(role)), "")
    return name.removeprefix(role), arity


def signature_text(signature: Signature) -> str:
    return f"{signature[0]}/{signature[1]}"


def distinct_name(wanted: str, taken: set[str]) -> str:
    """`wanted`, numbered if need be to differ from the folded names in `taken`, which it joins."""
    name, number = wanted, 1
    while name.casefold() in taken:
        number += 1
        name = f"{wanted}_{number}"
    taken.add(name.casefold())
    return name


def _sql_name(text: str) -> str:
    return re.sub(r"\W+", "_", text).strip("_")[:55] or "unnamed"


def table_name_for(predicate: str, taken: set[str]) -> TableName:
    for role, suffix in _TABLE_SUFFIXES.items():
        if predicate.startswith(role):
            predicate = predicate.removeprefix(role) + suffix
    if predicate == WORLDS:
        predicate = "worlds"
    elif predicate.startswith("$") and not predicate.startswith("$goal"):
        predicate = f"{predicate[1:]}_constants"
    return TableName(distinct_name(_sql_name(predicate), taken))


def column_names(types: Sequence[str]) -> list[str]:
    taken = {WORLD, "probability", "fold"}
    return [distinct_name(_sql_name(name), taken) for name in types]


def typed_array(values: Sequence[object]) -> pa.Array:
    """Integers, reals, or text when anything is no number or too large to hold exactly."""
    kinds = set(map(type, values))
    if kinds and kinds <= {int, float}:
        try:
            return pa.array(values, pa.int64() if kinds == {int} else pa.float64())
        except (OverflowError, pa.ArrowInvalid):
            pass
    return pa.array(values if kinds == {str} else [str(value) for value in values], pa.string())


def data_type(column: pa.ChunkedArray | pa.Array) -> DataType:
    if pa.types.is_integer(column.type):
        return "integer"
    return "real" if pa.types.is_floating(column.type) else "text"


def all_modes(bias: Bias) -> list[Mode]:
    disjunctive = [mode for head in bias.disjunctive_heads for mode in head.modes]
    return [*bias.heads, *disjunctive, *bias.bodies]


class Typing:
    """What a source's declarations say about its predicates' arguments."""

    def __init__(self, bias: Bias, types: Mapping[Signature, Sequence[str]] | None = None) -> None:
        self.declared: dict[tuple[Signature, int], list[str]] = defaultdict(list)
        """Every type that an argument is declared with. The first is its type."""
        self.sizes: dict[str, int] = {}
        """How many constants each type has, once that is known."""
        self._constants: set[str] = set()
        self._ordered: set[str] = set()
        self._entities: set[str] = set()
        for signature, names in (types or {}).items():
            for position, name in enumerate(names):
                self.declared[signature, position].append(name)
            if len(names) == 1 or len(set(names)) > 1:
                self._entities.add(names[0])
        for mode in all_modes(bias):
            self._read(mode)

    def _read(self, mode: Mode) -> None:
        for position, argument in enumerate(mode.args):
            if not isinstance(argument, Placeholder):
                continue
            if "#" in argument.marker:
                self._constants.add(argument.type)
            if mode.predicate in ("<", "=<", ">", ">="):
                self._ordered.add(argument.type)
            if mode.predicate not in BUILTINS:
                if argument.type not in self.declared[mode.signature, position]:
                    self.declared[mode.signature, position].append(argument.type)
                if argument.marker == "+":
                    self._entities.add(argument.type)

    def type_of(self, signature: Signature, position: int) -> str | None:
        return next(iter(self.declared.get((without_role(signature), position), ())), None)

    def treat_as_entities(self, types: Iterable[str]) -> None:
        self._entities.update(types)

    def kind(self, type_name: str, column: pa.ChunkedArray) -> Kind:
        """Whether the values name things, sort them into categories, or measure them."""
        stored = data_type(column)
        if stored == "real" or (type_name in self._ordered and _is_numeric(column)):
            return "number"
        distinct = pc.count_distinct(column).as_py()
        recurs = 0 < 2 * distinct <= len(column)
        distinct = max(distinct, self.sizes.get(type_name, 0))
        if type_name in self._constants:
            if distinct <= _MANY_VALUES or (stored == "text" and recurs):
                return "category"
        elif type_name in self._entities:
            return "identifier"
        if _is_numeric(column):
            return "number"
        return "category" if recurs and distinct <= _FEW_VALUES else "identifier"

    def predicate(
        self, name: str, table_name: TableName, table: pa.Table, types: Sequence[str]
    ) -> Predicate:
        """The predicate over a table whose columns are `WORLD`, if any, and then the arguments."""
        columns = argument_columns(table, len(types))
        arguments = tuple(
            Argument((c,), (data_type(table[c]),), type_name, self.kind(type_name, table[c]))
            for c, type_name in zip(columns, types, strict=True)
        )
        world = WORLD if WORLD in table.column_names else None
        return Predicate(name, table_name, arguments, world=world)


def described_tables(predicates: Iterable[Predicate], rows: Mapping[str, int]) -> tuple[Table, ...]:
    """The predicates' tables in name order, given each table's number of rows."""
    tables = []
    for predicate in sorted(predicates, key=lambda each: each.table.name):
        world = [CatalogColumn(predicate.world, "text", "identifier")] if predicate.world else []
        own = [CatalogColumn(a.columns[0], a.data_types[0], a.kind) for a in predicate.arguments]
        tables.append(Table(predicate.table, rows[predicate.table.name], (*world, *own)))
    return tuple(tables)


def argument_columns(table: pa.Table, arity: int) -> list[str]:
    return list(table.column_names[table.num_columns - arity :])


def _is_numeric(column: pa.ChunkedArray) -> bool:
    """Numbers, or text that is numbers but for a few spellings such as `null`."""
    if data_type(column) != "text":
        return True
    values = pc.unique(column)
    numerals = pc.sum(pc.match_substring_regex(values, PADDED_NUMBER)).as_py() or 0
    return numerals > 0 and len(values) - numerals <= min(3, numerals / 2)


def visible(signatures: Collection[Signature]) -> list[Signature]:
    """The signatures that a user wrote, in order."""
    return sorted(signature for signature in signatures if not signature[0].startswith("$"))
