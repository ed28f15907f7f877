"""Binds the names in a question about the future to a source's tables, keys and columns."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import TableName
from relearn.backends.sql import Node
from relearn.catalog import names
from relearn.catalog.dates.roles import is_date
from relearn.catalog.join_graph import JoinGraph, KeyHop
from relearn.catalog.layout import ColumnName, Layout, StoredColumn, StoredTable, find_table
from relearn.catalog.predicates import Argument, Vocabulary
from relearn.catalog.rows import is_stored, origin
from relearn.catalog.vocabulary import link_keys
from relearn.errors import RelearnError, nearest
from relearn.task.question.forecast import (
    MOMENT_COLUMN,
    Entities,
    Field,
    Formula,
    Measure,
    RouteStep,
)
from relearn.task.question.target_text import Place, find_place, require_place
from relearn.task.question.text import (
    OF_ROWS,
    Call,
    Excerpt,
    Written,
    call_number,
    parse_arithmetic,
)
from relearn.task.question.types import FAMILIES, TypeChecker
from relearn.task.resolved import Counterpart
from relearn.task.time.timing import Timing

_LONGEST_ROUTE = 4
"""Client, disposition, account, transaction takes two hops; twice that is ample."""
_MOST_WALKS = 2_000
"""Walks of each length that are followed further, so that a dense schema cannot explode."""


_NO_TABLE = StoredTable(TableName(""), 1, ())


def entity_places(text: str, layout: Layout) -> list[Place]:
    """What `--for` names: a table, a column that is not a table's key, or several columns."""
    parts = [text] if find_place(text, layout) else re.findall(r"""(?:"[^"]*"|[^,])+""", text)
    places = [require_place(parts[0] if parts else text, layout, "--for")]
    table = places[0].table
    for part in parts[1:]:
        own = find_place(f"{table.name}.{part.strip()}", layout)
        places.append(own or require_place(part.strip(), layout, "--for"))
    if len(places) > 1:
        _check_combinable(places, layout)
    key = [column.name for _, column in places if column]
    if set(key) == set(table.primary_key):
        places, key = [Place(table)], []
    if not key and not table.primary_key:
        keys = [c.name for c in table.columns if names.is_key_name(c.name)] or ["COLUMN"]
        raise RelearnError(
            f"{table.name} has no key, so its rows cannot be followed over time. "
            f"Name the column that tells the entities apart, as in --for {table.name}.{keys[0]}."
        )
    if MOMENT_COLUMN in map(str.casefold, key or table.primary_key):
        raise RelearnError(
            f"{table.name} is keyed by {MOMENT_COLUMN}, so its rows are moments already. Predict "
            "one of its columns with --time, or name the entities' own table with --for."
        )
    return places


def _check_combinable(places: Sequence[Place], layout: Layout) -> None:
    if len(set(places)) < len(places):
        raise RelearnError("--for names a key twice. Name each once.")
    if len({table.name for table, _ in places}) > 1 or not all(column for _, column in places):
        # The columns that refer to the tables which were named mean the same.
        wanted = [table.name for table, column in places if not column]
        for table in layout.tables if len(wanted) == len(places) else ():
            keys = [key for key in link_keys(layout, table) if key.ref_table in wanted]
            if sorted(key.ref_table for key in keys) == sorted(wanted):
                same = ",".join(f"{table.name}.{name}" for key in keys for name in key.columns)
                raise RelearnError(f"Several keys are columns of one table, as in --for {same}.")
        raise RelearnError(
            "Several keys in --for must be columns of one table. Join them in a view."
        )
    for table, column in places:
        if column and column.data_type in ("date", "timestamp", "other"):
            raise RelearnError(
                f"{table.name}.{column.name} cannot tell one series from another. Leave it out of "
                "--for: the moments tell the time."
            )


def with_entity_key(layout: Layout, entity: Place) -> Layout:
    """The layout in which the column that names the entities is a key, with a type of its own."""
    table, column = entity
    if column is None:
        return layout
    name = ColumnName(table.name, column.name)
    is_joined = any(name in group for group in layout.shared_keys) or any(
        (table.name, (column.name,)) in ((key.table, key.columns), (key.ref_table, key.ref_columns))
        for key in layout.foreign_keys
    )
    columns = tuple(replace(c, kind="identifier") if c is column else c for c in table.columns)
    return replace(
        layout,
        tables=tuple(replace(t, columns=columns) if t is table else t for t in layout.tables),
        shared_keys=layout.shared_keys if is_joined else (*layout.shared_keys, (name,)),
    )


def subject_of(call: Call, layout: Layout) -> Place:
    """The table that a call measures, and the column if it names one."""
    text = call.subject.text
    if text == "*":
        raise call.subject.error("name the table whose rows are counted, as in count(orders).")
    if arithmetic := _arithmetic(call, layout):
        return Place(_table_of(arithmetic, layout))
    try:
        place = require_place(text, layout, "name")
    except RelearnError as error:
        raise call.subject.error(str(error)) from None
    if place.column is None and call.function not in OF_ROWS:
        usual = [c.name for c in place.table.columns if c.kind == "number"] or ["COLUMN"]
        raise call.subject.error(
            f"{call.function} needs a column, as in {call.function}({text}.{usual[-1]})."
        )
    if place.column and call.function == "until":
        raise call.subject.error(f"until takes a table, as in until({place.table.name}).")
    if place.column and call.function == "any":
        raise call.subject.error(
            f"any takes a table, as in any({place.table.name} where {place.column.name} = 1)."
        )
    return place


def _arithmetic(call: Call, layout: Layout) -> Written | None:
    """What a call such as `sum(lines.quantity * price)` works out for each row."""
    takes_numbers = call.function in ("sum", "mean", "min", "max", "first", "last")
    is_name = find_place(call.subject.text, layout) is not None
    return parse_arithmetic(call.subject) if takes_numbers and not is_name else None


def _table_of(arithmetic: Written, layout: Layout) -> StoredTable:
    """The table that an expression names, or else the only one that has all its columns."""
    columns = list(arithmetic.tree.find_all(exp.Column))
    for column in columns:
        if named := ".".join(part.name for part in column.parts[:-1]):
            if table := find_table(named, layout.by_name):
                return layout.by_name[table]
            hint = nearest(named, map(str, layout.by_name))
            raise arithmetic.place.around(column).error(f"there is no table {named!r}. {hint}")
    holders = [t for t in layout.tables if all(names.find(c.name, t.by_name) for c in columns)]
    if len(holders) != 1:
        raise arithmetic.place.error(
            "these must be columns of one table. Name it, as in sum(lines.quantity * price)."
        )
    return holders[0]


class Passage(NamedTuple):
    """A step of a route, before it is matched with the columns of the source at hand."""

    table: TableName
    entry: tuple[str, ...]
    exit: tuple[str, ...] = ()


class Binder:
    """Turns what was written into formulas over the source that `source` stands for.

    Without an `entity`, they are about the source as a whole.
    """

    _date_remedy = "Name it with --time {table}.COLUMN, or under dated_by in a task file."

    def __init__(
        self, source: Counterpart, vocabulary: Vocabulary, timing: Timing, entity: Place | None
    ) -> None:
        self._source, self._timing = source, timing
        self._layout = source.layout
        self._graph = JoinGraph(p for p in vocabulary if not p.name.startswith("$"))
        self._table, self._column = _NO_TABLE, None
        self.arguments: tuple[Argument, ...] = ()
        """The entities, if there are any, as the arguments of a predicate."""
        if entity is None:
            self._date_remedy = "Name it under dated_by in a task file."
            return
        self._table, self._column = self._layout.by_name[entity.table.name], entity.column
        key = (entity.column.name,) if entity.column else self._table.primary_key
        self.arguments = (next(a for a in self._keys(self._table.name) if a.columns == key),)

    @property
    def size(self) -> int:
        """How many entities there are."""
        return (self._column.distinct or 0) if self._column else self._table.rows

    def event_tables(self, hidden: Sequence[Place]) -> Iterator[tuple[TableName, Field]]:
        """The dated tables that hold the entities' key, each with its date."""
        left_out = {table.name for table, column in hidden if column is None}
        holders = {p.table: None for a in self.arguments for p, _ in self._graph.entries(a.type)}
        for table in (self._layout.by_name[name] for name in holders if name not in left_out):
            if table.dated_by and not self._source.match(table.name, table.dated_by).problem:
                yield self._name_now(table.name), self._field(table.name, table.dated_by)

    def entities(self) -> Entities:
        table, column = self._table, self._column
        if not self.arguments:
            return Entities(table.name, (), "period")
        name = column.name if column else table.name.name
        words = [w for w in names.words(name) if not (column and w in names.KEY_WORDS)] or [name]
        return Entities(
            self._name_now(table.name),
            self._fields(table.name, self.arguments[0].columns),
            " ".join([*words[:-1], names.singular(words[-1])]),
            column is not None,
            self._date(table.name),
            self._first_rows(),
        )

    def _first_rows(self) -> RouteStep | None:
        if self._timing.first_rows is None:
            return None
        table, key = self._timing.first_rows
        return self._step(Passage(table, (key,)))

    def formula(self, written: Written, *, is_future: bool, is_test: bool) -> tuple[Formula, str]:
        """An expression about an entity, and the family of its value.

        `is_future` says whether its calls without a look-back measure the horizon, or all the past.
        """
        measures = tuple(self._measure(call, is_future) for call in written.calls)
        own = {self._column.name: self._column} if self._column else self._table.by_name
        return self._formula(written, self._table, own, measures, is_test, is_inside_call=False)

    def _formula(
        self,
        written: Written,
        table: StoredTable,
        columns: dict[str, StoredColumn],
        measures: tuple[Measure, ...],
        is_test: bool,
        is_inside_call: bool = True,
    ) -> tuple[Formula, str]:
        """Outside the calls, the name `as_of` stands for the example's moment."""
        tree, fields = exp.Paren(this=written.tree.copy()), {}
        read: dict[str, Field] = {}
        for node in list(tree.find_all(exp.Column)):
            is_moment = node.sql().casefold() == MOMENT_COLUMN and not names.find(
                node.name, columns
            )
            if is_moment and not is_inside_call:
                node.replace(sql.column(MOMENT_COLUMN))
                continue
            name = self._column_name(node, written.place, table, columns)
            field = self._field(table.name, name)
            if (time := self._written_at(table.name, name)) is not None:
                earlier = dict(self._timing.of(table.name).until_then)[name]
                field = replace(field, known_at=time.name, until_then=earlier)
            fields[field.name] = read[name] = field
            if time is not None:
                fields.setdefault(time.name, time)
            named = sql.column(field.name)
            place = written.place.around(node)
            named.meta.update(start=place.start, end=place.end - 1)
            node.replace(named)
        for call in tree.find_all(exp.Placeholder):
            place = written.calls[call_number(call) or 0].place
            call.meta.update(start=place.start, end=place.end - 1)

        def family_of(node: Node) -> str:
            number = call_number(node)
            if number is None and node.name not in fields:
                return ""  # The moment, which may be a date or a number.
            data_type = fields[node.name].data_type if number is None else _type(measures[number])
            return FAMILIES.get(data_type, data_type)

        flags = {f.name for name, f in read.items() if columns[name].kind == "boolean"}
        checker = TypeChecker(written.place, family_of, flags)
        checked = checker.checked(tree.this, is_test=is_test)
        return Formula(checked.sql(), tuple(fields.values()), measures), checker.family(checked)

    def _column_name(
        self, node: Node, place: Excerpt, table: StoredTable, columns: dict[str, StoredColumn]
    ) -> str:
        place = place.around(node)
        if table is _NO_TABLE:
            raise place.error("without --for, a column stands only inside a call such as sum(...).")
        qualifier = ".".join(part.name for part in node.parts[:-1])
        if qualifier and find_table(qualifier, [table.name]) is None:
            raise place.error(f"only the columns of {table.name} may stand here.")
        stored = {name: column for name, column in columns.items() if is_stored(column.reading)}
        name = names.find(node.name, stored)
        if name is None:
            hint = " Text goes in single quotes." if node.this.args.get("quoted") else ""
            raise place.error(
                f"{table.name} has no column {node.name!r}. {nearest(node.name, stored)}{hint}"
            )
        return self._readable(table, stored[name], place).name

    def _readable(self, table: StoredTable, column: StoredColumn, place: Excerpt) -> StoredColumn:
        if column.doubt or column.data_type == "other":
            raise place.error(column.doubt or f"{column.name} has a type that cannot be compared.")
        return column

    def _measure(self, call: Call, is_future: bool) -> Measure:
        stored = self._timing.without_additions(self._layout)
        named = subject_of(call, stored)
        table, column = self._layout.by_name[named.table.name], named.column
        is_future = is_future and call.look_back is None
        if call.function == "until" and not is_future:
            raise call.place.error("until looks ahead, so it stands in --target or --assuming.")
        if table.name == self._table.name:  # That no key leads back to it is the plainer fault.
            self._route(call, table)
        is_timeless = self._is_timeless(call, table, is_future)
        if not is_timeless:
            self._check_dated(call, table)
        route, may_repeat = self._route(call, table)
        value = None
        if column:
            value = self._field(table.name, self._readable(table, column, call.subject).name)
        if value and call.function in ("sum", "mean") and not _is_summable(value):
            raise call.subject.error(f"{call.function} needs numbers, and {value.name} has none.")
        condition = arithmetic = None
        if written := _arithmetic(call, stored):
            arithmetic = self._worked_out(written, table)
            value = Field(arithmetic.sql, "", "real")
        if call.condition:
            condition, _ = self._formula(call.condition, table, table.by_name, (), True)
        read = [column] if column and not is_date(column) else []
        if arithmetic:
            read = [
                table.by_name[names.find(f.name, table.by_name) or ""] for f in arithmetic.fields
            ]
        steps = [self._step(passage) for passage in route]
        date = None if is_timeless else self._measured_by(table, read, is_future)
        steps[-1] = replace(steps[-1], date=date)
        skips_own_row = self._skips_own_row(table)
        is_told_apart = skips_own_row or call.function in ("first", "last")
        return Measure(
            call.function,
            tuple(steps),
            value,
            condition,
            is_future,
            call.look_back,
            self._fields(table.name, table.primary_key if is_told_apart else ()),
            may_repeat,
            arithmetic,
            skips_own_row,
        )

    def _is_timeless(self, call: Call, table: StoredTable, is_future: bool) -> bool:
        return False

    def _skips_own_row(self, table: StoredTable) -> bool:
        return False

    def _measured_by(
        self, table: StoredTable, read: Sequence[StoredColumn], is_future: bool
    ) -> Field | None:
        """A value counts when it is filled in: a deal's revenue, when the deal closes."""
        if time := next(filter(None, (self._written_at(table.name, c.name) for c in read)), None):
            return time
        happened_at = self._timing.of(table.name).happened_at
        if is_future and happened_at:
            return self._field(table.name, happened_at)
        return self._date(table.name)

    def _written_at(self, table: TableName, name: str) -> Field | None:
        """The time at which a column gets its value, where that is after its row came to be."""
        timing = self._timing.of(table)
        if name not in dict(timing.until_then):
            return None
        return self._field(table, dict(timing.known_at)[name])

    def _worked_out(self, written: Written, table: StoredTable) -> Formula:
        formula, family = self._formula(written, table, table.by_name, (), False)
        is_dated = any(field.data_type in ("date", "timestamp") for field in formula.fields)
        if is_dated or family not in ("number", ""):
            raise written.place.error(
                "only numbers can be worked out here, as in quantity * price."
            )
        return formula

    def _check_dated(self, call: Call, table: StoredTable) -> None:
        if table.dated_by:
            date = table.by_name[table.dated_by]
            holder = origin(table.name, date.name, date.reading)[0]
            if holder == table.name or holder != self._table.name or self._column:
                return
        if not table.rows:
            raise call.subject.error(f"{table.name} has no rows.")
        doubts = [column.doubt for column in table.columns if column.doubt]
        raise call.subject.error(
            doubts[0]
            if doubts
            else f"{table.name} has no date that says when a row came to be. "
            + self._date_remedy.format(table=table.name)
            + self._dated_child(table)
        )

    def _dated_child(self, table: StoredTable) -> str:
        """Products have no date, but their order lines do, and those may be what was meant."""
        for key in self._layout.foreign_keys:
            if key.ref_table == table.name and self._layout.by_name[key.table].dated_by:
                return f" Or measure rows that have one, such as {key.table}.{key.columns[0]}."
        return ""

    def _route(self, call: Call, table: StoredTable) -> tuple[list[Passage], bool]:
        """The plainest way from the entities to a table, and whether it may reach a row twice."""
        if not self.arguments:
            if call.via:
                raise call.via.error("without --for every row counts, and no key leads to it.")
            return [Passage(table.name, ())], False
        routes = dict(self._routes(table.name))
        if not routes:
            raise call.subject.error(
                f"no key leads from {self._table.name} to other rows of {table.name}. "
                + self._route_remedy(call, table)
            )
        if call.via:
            known = {name for route in routes for name in _landmarks(route)}
            via = names.find(call.via.text.strip('"'), known)
            if via is None:
                hint = nearest(call.via.text, known)
                raise call.via.error(f"no way to {table.name} goes by {call.via.text}. {hint}")
            routes = {route: rank for route, rank in routes.items() if via in _landmarks(route)}
        best = [route for route, rank in routes.items() if rank == min(routes.values())]
        if len(best) > 1:
            shared = set.intersection(*(set(_landmarks(route)) for route in best))
            ways = [next((n for n in _landmarks(r) if n not in shared), "KEY") for r in best[:5]]
            raise call.subject.error(
                f"several keys lead to {table.name}. Say which, as in "
                + " or ".join(f"{call.function}({call.subject.text} via {way})" for way in ways)
                + "."
            )
        return list(best[0]), routes[best[0]][0]

    def _route_remedy(self, call: Call, table: StoredTable) -> str:
        return "Declare one in a task file, or name a key column with --for TABLE.COLUMN."

    def _routes(self, table: TableName) -> Iterator[tuple[tuple[Passage, ...], tuple[bool, int]]]:
        """Each route with its rank: those that only go down to children first, then the shorter."""
        (own,) = self.arguments
        walks = self._graph.walks(
            own.type, _LONGEST_ROUTE, _MOST_WALKS, lambda h: h.predicate.table != table
        )
        for walk in walks:
            end = walk[-1].end if walk else own.type
            goes_up = any(hop.exit != 0 or hop.predicate.form == "relation" for hop in walk)
            for key in self._keys(table):
                is_own_key = table == self._table.name and key == own and not self._column
                if key.type == end and key.columns and not is_own_key:
                    route = (*_passages(walk), Passage(table, key.columns))
                    yield route, (goes_up, len(route))

    def _keys(self, table: TableName) -> list[Argument]:
        own = (p for p in self._graph.predicates if p.table == table)
        return list(dict.fromkeys(a for p in own for a in p.arguments if a.kind == "identifier"))

    def _step(self, passage: Passage) -> RouteStep:
        table = passage.table
        entry, exit = self._fields(table, passage.entry), self._fields(table, passage.exit)
        return RouteStep(self._name_now(table), entry, exit, self._date(table))

    def _name_now(self, table: TableName) -> TableName:
        if table not in self._source.tables:
            raise RelearnError(f"This source lacks the table {table}, which the question is about.")
        return self._source.tables[table].name

    def _date(self, table: TableName) -> Field | None:
        name = self._layout.by_name[table].dated_by
        return self._field(table, name) if name else None

    def _fields(self, table: TableName, columns: Sequence[str]) -> tuple[Field, ...]:
        return tuple(self._field(table, name) for name in columns)

    def _field(self, table: TableName, name: str) -> Field:
        match, timing = self._source.match(table, name), self._timing.of(table)
        if match.problem:
            raise RelearnError(match.problem)
        data_type = self._layout.by_name[table].by_name[name].data_type
        is_later_date = name in dict(timing.until_then) and data_type in ("date", "timestamp")
        is_hidden = is_later_date or (name, name) in timing.known_at
        return Field(match.name, match.reading, data_type, name in timing.whole_days, is_hidden)


def _passages(walk: Sequence[KeyHop]) -> list[Passage]:
    """Into a row by one key and out by another is two hops, but one passage through the table."""
    passages: list[Passage] = []
    for hop in walk:
        predicate = hop.predicate
        entry, exit = (predicate.arguments[side].columns for side in (hop.entry, hop.exit))
        if passages and not hop.is_to_many and passages[-1][::2] == (predicate.table, entry):
            entry = passages.pop().entry
        passages.append(Passage(predicate.table, entry, exit))
    return passages


def _landmarks(route: Sequence[Passage]) -> list[str]:
    """The names by which `via` can pick this route."""
    return [name for step in route for name in (str(step.table), *step.entry, *step.exit)]


def _is_summable(field: Field) -> bool:
    return field.data_type in ("integer", "real", "boolean")


def _type(measure: Measure) -> str:
    if measure.function == "any":
        return "boolean"
    if measure.value is None or measure.function not in ("min", "max", "first", "last"):
        return "real"
    is_counted = measure.value.data_type == "boolean" and measure.function in ("min", "max")
    return "integer" if is_counted else measure.value.data_type
