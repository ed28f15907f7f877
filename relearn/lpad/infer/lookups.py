"""The groundings of a body for many bindings of some of its variables: what a grounder asks."""

from __future__ import annotations

import datetime
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import pyarrow as pa

from relearn.backends.base import ARROW_TYPES, DataType, TableName
from relearn.catalog.predicates import Argument, Predicate, Vocabulary
from relearn.catalog.reading import POSITION
from relearn.catalog.schema import Catalog
from relearn.engine.engine import JOIN_LIMIT, first_rows
from relearn.engine.example_tables import EXAMPLE, Anchor, Columns
from relearn.engine.expressions import AS_OF, WORLD
from relearn.engine.partial_joins import COUNT, Block, column_names
from relearn.engine.plan_joins import Planner
from relearn.engine.scans import MomentFilter
from relearn.engine.workspace import workspace_of
from relearn.errors import RelearnError
from relearn.logic.clauses import Literal
from relearn.logic.printing import body_text
from relearn.logic.terms import Var
from relearn.logic.values import number_in, number_printed_as

Row: TypeAlias = tuple[Any, ...]
Found: TypeAlias = Sequence[tuple[Row, int]]
"""Values of the wanted variables, each with its number of groundings."""

MAX_ROWS = 4_000_000
"""The grounder holds every answer in memory. Past this many, the query is refused."""
_ROWS_PER_TRIP = 2000
"""About how many rows can be fetched for the price of one more query."""


class Context(NamedTuple):
    """Where and when a question is asked. `row` is the example's own, which is never cut off."""

    world: str | None = None
    moment: Any = None
    row: Any = None


class _Shape(NamedTuple):
    body: tuple[Literal, ...]
    given: tuple[Var, ...]
    wanted: tuple[Var, ...]


def _names_owner(predicate: Predicate) -> bool:
    return predicate.owner == predicate.arguments[-1]


class Lookups:
    """Answers are kept. When a deep recursion keeps coming back for a few more keys, the body's
    whole result is fetched instead, as soon as that costs no more than the trips made so far.
    """

    def __init__(
        self, catalog: Catalog, vocabulary: Vocabulary | None = None, timed: TableName | None = None
    ) -> None:
        """`timed` is the examples' table, in a task whose contexts have moments."""
        self.catalog = catalog
        known = catalog.vocabulary if vocabulary is None else vocabulary
        self.vocabulary = Vocabulary(map(_with_numbered_rows, known), known.unavailable)
        self._timed = timed
        self._workspace = workspace_of(catalog)
        self._known: dict[_Shape, dict[Row, Found]] = {}
        self._complete: set[_Shape] = set()
        self._trips: Counter[_Shape] = Counter()

    def answers(
        self,
        body: tuple[Literal, ...],
        given: tuple[Var, ...],
        wanted: tuple[Var, ...],
        keys: Sequence[Row],
    ) -> list[Found]:
        """For each key, which is a `Context` and the values of `given`, its sorted groundings."""
        shape = _Shape(body, given, wanted)
        known = self._known.setdefault(shape, {})
        types = [self._argument(body, variable).data_types for variable in given]
        has_worlds = self._has_worlds(body)
        stored = [
            (
                key[0].world if has_worlds else None,
                key[0].moment,
                self._own_row(shape, key),
                *map(_stored, key[1:], types),
            )
            for key in keys
        ]
        if shape not in self._complete:
            missing = [k for k in dict.fromkeys(stored) if k not in known and None not in k[3:]]
            if missing and not self._fetched_whole(shape):
                for own_row in dict.fromkeys(key[2] for key in missing):
                    self._fetch(shape, types, [key for key in missing if key[2] is own_row])
        return [known.get(key, ()) for key in stored]

    def values(self, columns: Sequence[Any]) -> list[Any]:
        """One argument's Arrow columns as constants; a composite key gives tuples."""
        lists = [self._constants(column) for column in columns]
        return lists[0] if len(lists) == 1 else list(zip(*lists, strict=True))

    def _constants(self, column: Any) -> list[Any]:
        values = _python_values(column)
        if self.catalog.declarations is None or not pa.types.is_string(column.type):
            return values
        # A fact file's column of numbers is text if it also holds words.
        read = ((text, number_printed_as(text)) for text in set(values) - {None})
        numbers = {text: number for text, number in read if number is not None}
        return [numbers.get(text, text) for text in values] if numbers else values

    def _argument(self, body: Sequence[Literal], variable: Var) -> Argument:
        literal = next(x for x in body if variable in x.args and not (x.negated or x.is_builtin))
        return self.vocabulary[literal.signature].arguments[literal.args.index(variable)]

    def _has_worlds(self, body: Sequence[Literal]) -> bool:
        return any(not x.is_builtin and self.vocabulary[x.signature].world for x in body)

    def _own_row(self, shape: _Shape, key: Row) -> Var | None:
        """The given variable, if any, that stands for the example's own row."""
        if self._timed is None:
            return None
        scanned = [x for x in shape.body if x.args and not x.is_builtin]
        rows = {x.args[0] for x in scanned if self.vocabulary[x.signature].table == self._timed}
        rows |= {x.args[-1] for x in scanned if _names_owner(self.vocabulary[x.signature])}
        pairs = zip(shape.given, key[1:], strict=True)
        return next((v for v, value in pairs if v in rows and value == key[0].row), None)

    def _fetched_whole(self, shape: _Shape) -> bool:
        self._trips[shape] += 1
        trips = self._trips[shape]
        # A try costs a query of its own, so each waits for four times as many trips as the last.
        if self._timed is not None or trips not in (3, 12, 48, 192, 768):
            return False
        limit = trips * _ROWS_PER_TRIP
        keys = [WORLD, *shape.given] if self._has_worlds(shape.body) else list(shape.given)
        planner = Planner(self.vocabulary, self._workspace.statistics, None, 100 * limit)
        try:
            block = planner.plan(shape.body, [*keys, *shape.wanted])
        except RelearnError:  # Only the keys make the body small, or bind its world.
            return False
        if block.size.rows > 100 * limit:
            return False
        columns, counts = self._rows(block, [*keys, *shape.wanted], limit)
        if columns is None:
            return False
        raw = [list(zip(*map(_python_values, own), strict=True)) for own in columns[: len(keys)]]
        worlds = [w for (w,) in raw.pop(0)] if WORLD in keys else [None] * len(counts)
        nothing = [None] * len(counts)
        known = self._known[shape]
        known.clear()
        self._file(
            known, zip(worlds, nothing, nothing, *raw, strict=True), columns[len(keys) :], counts
        )
        self._complete.add(shape)
        return True

    def _fetch(self, shape: _Shape, types: list[tuple[DataType, ...]], keys: list[Row]) -> None:
        worlds, moments, own_rows, *values = zip(*keys, strict=True)
        columns: Columns = {}
        if self._has_worlds(shape.body):
            columns[WORLD] = [(pa.array(worlds, pa.string()), "text")]
        if self._timed is not None:
            columns[AS_OF] = [(pa.array(moments), "timestamp")]
        for variable, data_types, parts in zip(shape.given, types, values, strict=True):
            columns[variable] = [
                (pa.array(part, ARROW_TYPES.get(data_type, pa.string())), data_type)
                for part, data_type in zip(zip(*parts, strict=True), data_types, strict=True)
            ]
        moment_filter = self._timed and MomentFilter(self._timed, own_rows[0])
        anchor = Anchor(columns, len(keys), self._workspace)
        planner = Planner(self.vocabulary, self._workspace.statistics, moment_filter, JOIN_LIMIT)
        outputs = [EXAMPLE, *shape.wanted]
        found, counts = self._rows(
            planner.plan(shape.body, outputs, anchor.block()), outputs, MAX_ROWS
        )
        if found is None:
            raise RelearnError(
                f"{body_text(shape.body)} has over {MAX_ROWS:,} answers. Bind more of the query's "
                "arguments, or narrow the clause with a constant."
            )
        key_of = dict(zip(anchor.of_example.tolist(), keys, strict=True))
        known = self._known[shape]
        known.update(dict.fromkeys(keys, ()))
        self._file(known, map(key_of.get, found[0][0].to_pylist()), found[1:], counts)
        del anchor
        self._workspace.sweep()

    def _rows(
        self, block: Block, variables: list[Var], limit: int
    ) -> tuple[list[list[Any]] | None, list[float]]:
        """Each variable's columns, sorted and without NULLs, or None past the limit; the counts."""
        scopes = [block.scope[variable] for variable in variables]
        names = [column_names(Var(f"c{i}"), len(cells)) for i, cells in enumerate(scopes)]
        keys = {
            n: c
            for own, cells in zip(names, scopes, strict=True)
            for n, c in zip(own, cells, strict=True)
        }
        query = first_rows(block.aggregated(keys, {COUNT: block.groundings()}), limit + 1)
        table = self.catalog.backend.query(query)
        if table.num_rows > limit:
            return None, []
        table = table.drop_null()
        if keys:  # Databases collate text in their own ways.
            table = table.sort_by([(name, "ascending") for name in keys])
        return [[table[name] for name in own] for own in names], table[COUNT].to_pylist()

    def _file(
        self, known: dict[Row, Any], keys: Any, columns: list[Any], counts: list[float]
    ) -> None:
        rows = zip(*map(self.values, columns), strict=True) if columns else [()] * len(counts)
        for key, row, count in zip(keys, rows, counts, strict=True):
            if not known.get(key):
                known[key] = []
            known[key].append((row, int(count)))


def _with_numbered_rows(predicate: Predicate) -> Predicate:
    """The rows of a table without a key go by their position, so that a variable can hold one."""
    if predicate.form == "relation" or predicate.arguments[0].columns:
        return predicate
    row = replace(predicate.arguments[0], columns=("_row",), data_types=("integer",))
    reading = (*predicate.reading, ("_row", POSITION))
    return replace(predicate, arguments=(row, *predicate.arguments[1:]), reading=reading)


def _python_values(column: Any) -> list[Any]:
    if pa.types.is_decimal(column.type):
        is_whole = column.type.scale == 0
        return [v if v is None else int(v) if is_whole else float(v) for v in column.to_pylist()]
    if pa.types.is_timestamp(column.type):
        column = column.cast(pa.timestamp("us"), safe=False)
    values: list[Any] = column.to_pylist()
    return values


def _stored(value: Any, data_types: tuple[DataType, ...]) -> Row | None:
    """A constant as an argument's columns hold it, or None if they cannot."""
    parts = value if type(value) is tuple else (value,)
    if len(parts) != len(data_types):
        return None
    stored = tuple(map(_as_type, parts, data_types))
    return None if None in stored else stored


def _as_type(value: Any, data_type: DataType) -> Any:
    if data_type in ("integer", "real"):
        value = number_in(value) if isinstance(value, str) else value
        if not isinstance(value, int | float):
            return None
        if data_type == "real":
            return float(value)
        return int(value) if abs(value) < 2**63 and value == int(value) else None
    if data_type == "boolean":
        return {"true": True, "false": False}.get(str(value).lower())
    if data_type in ("date", "timestamp"):
        with suppress(ValueError):
            moment = datetime.datetime.fromisoformat(str(value))
            if data_type == "timestamp":
                return moment
            return moment.date() if moment.time() == datetime.time() else None
        return None
    return str(value)
