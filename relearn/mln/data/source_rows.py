"""The true atoms of one relation of the source, or of a summary at each example's moment.

Those of a relation stay in the database until they are asked for.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal as Choice
from typing import TypeAlias

import pyarrow as pa
import pyarrow.compute as pc
from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import DataType
from relearn.backends.sql import Node
from relearn.catalog.predicates import Predicate, Vocabulary
from relearn.catalog.reading import binning
from relearn.catalog.rows import origin, reread
from relearn.catalog.schema import Catalog
from relearn.engine.batches import TypedQuery
from relearn.engine.counter import Counter
from relearn.engine.engine import COUNT, Engine, arrow_data_type
from relearn.engine.expressions import NUMERIC, Cell, as_number
from relearn.engine.workspace import workspace_of
from relearn.logic.clauses import Literal
from relearn.logic.terms import Value, Var
from relearn.mln.data.atom_tables import (
    KEY_SEPARATOR,
    WORLD,
    converted,
    distinct,
    example_atoms_table,
    fits,
    in_worlds,
    one_column,
)
from relearn.mln.data.bins import Bins
from relearn.mln.data.relations import Relation
from relearn.mln.data.row_samples import commonest, quantiles
from relearn.mln.data.shared_results import SharedResults
from relearn.mln.data.timed_predicates import TimedSummary, seen_numbers, seen_values

Counting: TypeAlias = Choice["auto", "sql", "arrays"]

MOST_FETCHED_CONSTANTS = 10_000
"""Up to this size `auto` fetches a type, for the reason given below."""
MOST_FETCHED_FACTS = 50_000
"""Up to these sizes `auto` fetches a type or a relation. That takes a few milliseconds, and saves
a search thousands of queries that each take as long."""

_SPELLED_ALIKE = ("text", "integer")
"""The types that every database turns into the same text as Arrow does."""


@dataclass(frozen=True)
class Origin:
    """Where a view's facts come from, and how they are to be counted."""

    catalog: Catalog
    worlds: tuple[str, ...] | None
    shared: SharedResults
    counting: Counting = "auto"

    @property
    def world_column(self) -> list[str]:
        return [] if self.worlds is None else [WORLD]


@dataclass(frozen=True, eq=False)
class SourceRows:
    """The arguments `positions` of a predicate, as the columns a0, a1... A NULL makes no atom.

    `bins` maps the places of some numbers to their bins.
    """

    origin: Origin
    predicate: Predicate
    positions: tuple[int, ...]
    bins: Mapping[int, Bins] = field(default_factory=dict)

    @cached_property
    def is_fetched(self) -> bool:
        """Whether the client works on `table` rather than asking the database."""
        if self.origin.counting == "arrays" or not self._has_sql_form:
            return True
        is_per_constant = self.predicate.form != "relation" or len(self.positions) == 1
        most = MOST_FETCHED_CONSTANTS if is_per_constant else MOST_FETCHED_FACTS
        return self.origin.counting == "auto" and self.size <= most

    @cached_property
    def size(self) -> float:
        """The rows of the table behind it, in all worlds."""
        return workspace_of(self.origin.catalog).statistics.rows(self.predicate.table)

    @cached_property
    def table(self) -> pa.Table:
        """All the atoms. Those that lie in no world are in each."""
        table = self._raw()
        for place, bins in self.bins.items():
            name = f"a{place}"
            labels = bins.labelled(table[name])
            table = table.set_column(table.column_names.index(name), name, labels)
        table = distinct(table.drop_null()) if self.bins else table
        return table if self.predicate.world else in_worlds(table, self.origin.worlds)

    @cached_property
    def kinds(self) -> tuple[pa.DataType, ...] | None:
        """Each argument's Arrow type, or None if there are no atoms."""
        first = self._raw() if self.is_fetched else self._raw(limit=1)
        if not first.num_rows:
            return None
        kinds = first.schema.types[first.num_columns - len(self.positions) :]
        return tuple(pa.string() if p in self.bins else kind for p, kind in enumerate(kinds))

    def with_chosen_bins(self, count: int) -> SourceRows:
        """With about equally full bins for each argument that holds more than `count` numbers."""
        places = [n for n, p in enumerate(self.positions) if self._arguments[p].kind == "number"]
        chosen = {place: bins for place in places if (bins := self._chosen_bins(place, count))}
        return replace(self, bins={**self.bins, **chosen}) if chosen else self

    def commonest(self, place: int, most: int) -> list[Value]:
        """An argument's commonest values, the commonest first."""
        name = f"a{place}"
        if self.is_fetched:
            return commonest_values(self.table[name], most)
        origin = self.origin

        def asked() -> pa.Table:
            rows = self.select(worlds=origin.worlds)
            backend = origin.catalog.backend
            return backend.query(commonest(rows, name, most, backend.dialect))

        found = origin.shared.result(("commonest", self.key, origin.worlds, place, most), asked)
        values: list[Value] = one_column([found[name]]).to_pylist()
        return values

    @cached_property
    def key(self) -> tuple:
        """Equal for equal relations, whichever fold reads them."""
        return self.predicate, self.positions, tuple(self.bins.items())

    def can_select(self, kinds: Sequence[pa.DataType]) -> bool:
        """Whether `select` can spell the arguments as constants of these types."""
        return self._has_sql_form and all(
            _are_comparable(own, wanted) or (pa.types.is_integer(own) and wanted == pa.string())
            for own, wanted in zip(self.kinds or kinds, kinds, strict=True)
        )

    def as_stored(self, name: str, kinds: Sequence[pa.DataType]) -> Predicate | None:
        """The relation as a predicate over the source's own table, if that needs no copy."""
        predicate = self._binned
        is_plain = (
            self.kinds is not None
            and self.positions == tuple(range(len(predicate.arguments)))
            and all(len(argument.columns) == 1 for argument in predicate.arguments)
            and all(map(_are_comparable, self.kinds, kinds))
        )
        if not is_plain or (predicate.form == "relation" and not self._is_a_set()):
            return None
        return replace(predicate, name=name)

    def select(
        self,
        kinds: Mapping[int, pa.DataType] | None = None,
        worlds: Sequence[str] | None = None,
    ) -> TypedQuery:
        """The atoms, in every world unless `worlds` are given. Those in no world have no `_world`.

        With `kinds`, only the arguments at those places, as constants of those types.
        """
        engine, atom = self._engine(self._binned)
        block = engine.plan([atom], atom.variables, worlds)
        scope = [block.scope[atom.variables[position]] for position in self.positions]
        block.conditions += [sql.not_null(cell.node()) for cells in scope for cell in cells]
        found = {WORLD: block.scope[Var(WORLD)][0]} if self.predicate.world else {}
        for place in kinds or range(len(scope)):
            as_text = len(scope[place]) > 1 or (kinds and kinds[place] == pa.string())
            found[f"a{place}"] = _as_text(scope[place]) if as_text else scope[place][0]
        columns = {name: cell.node() for name, cell in found.items()} or {COUNT: sql.value(1)}
        query = block.select(columns)
        keeps_key = self.predicate.form != "relation" and (not kinds or 0 in kinds)
        width = len(atom.args) + 1 if self.predicate.world else len(atom.args)
        # Leaving a column out, or putting numbers in bins, can make two rows equal.
        if not keeps_key and (len(columns) < width or self.bins):
            query.set("distinct", exp.Distinct())
        types: dict[str, DataType] = {name: cell.data_type for name, cell in found.items()}
        return TypedQuery(query, types)

    @property
    def _arguments(self) -> tuple:
        return self.predicate.arguments

    @property
    def _has_sql_form(self) -> bool:
        """A composite key becomes one text, which must be the text that the client would make."""
        composite = [self._arguments[p] for p in self.positions if self._arguments[p].columns[1:]]
        return all(kind in _SPELLED_ALIKE for key in composite for kind in key.data_types)

    @cached_property
    def _binned(self) -> Predicate:
        """The predicate, reading each binned number as its label."""
        arguments, reading = list(self._arguments), dict(self.predicate.reading)
        for place, bins in self.bins.items():
            argument = arguments[self.positions[place]]
            (column,), (data_type,) = argument.columns, argument.data_types
            how = reading.get(column, "")
            before = origin(self.predicate.table, column, how)[2]
            labelled = binning(before, data_type == "text", bins.edges, bins.labels)
            reading[column] = reread(how, labelled)
            arguments[self.positions[place]] = replace(
                argument, data_types=("text",), kind="category"
            )
        return replace(self.predicate, arguments=tuple(arguments), reading=tuple(reading.items()))

    def _engine(self, predicate: Predicate) -> tuple[Engine, Literal]:
        variables = tuple(Var(f"V{position}") for position in range(len(predicate.arguments)))
        engine = Engine(self.origin.catalog, Vocabulary([predicate]))
        return engine, Literal(predicate.name, variables)

    def _raw(self, limit: int | None = None) -> pa.Table:
        """The atoms before binning, or any `limit` of them."""
        worlds = self.origin.worlds if self.predicate.world else None

        def fetched() -> pa.Table:
            engine, atom = self._engine(self.predicate)
            block = engine.plan([atom], atom.variables, worlds)
            scope = [block.scope[atom.variables[position]] for position in self.positions]
            cells = {f"a{n}#{i}": c for n, own in enumerate(scope) for i, c in enumerate(own)}
            block.conditions += [sql.not_null(cell.node()) for cell in cells.values()]
            cells |= {WORLD: block.scope[Var(WORLD)][0]} if worlds is not None else {}
            query = block.select(
                {name: c.node() for name, c in cells.items()} or {COUNT: sql.value(1)}
            )
            query.set("distinct", None if limit else exp.Distinct())
            found = engine.backend.query(query.limit(limit, copy=False) if limit else query)
            table = found.select([] if worlds is None else [WORLD])
            for n, own in enumerate(scope):
                parts = [found[f"a{n}#{i}"] for i in range(len(own))]
                table = table.append_column(f"a{n}", one_column(parts))
            return table

        key = ("rows", self.predicate, self.positions, worlds, limit)
        return self.origin.shared.result(key, fetched)

    def _chosen_bins(self, place: int, count: int) -> Bins | None:
        name, origin = f"a{place}", self.origin
        unbinned = replace(self, bins={})
        if self.is_fetched:
            return Bins.of_numbers(self._raw()[name], count)

        def asked() -> pa.Table:
            return cuts_of(origin, unbinned.select(worlds=origin.worlds), name, count)

        key = ("bins", unbinned.key, origin.worlds, place, count)
        return bins_at(origin.shared.result(key, asked), count)

    def _is_a_set(self) -> bool:
        """Whether each row of a fact file or link table is one atom: no repeats, and no NULL."""
        if self.predicate.has_repeats or self.bins:
            return False
        if self.is_fetched and not self.predicate.world:
            return bool(self._raw().num_rows == self.size)

        def asked() -> pa.Table:
            rows = sql.subquery(self.select().select, "r")
            return self.origin.catalog.backend.query(sql.select({"n": sql.count_rows()}, rows))

        return bool(
            self.origin.shared.result(("size", self.key), asked)["n"][0].as_py() == self.size
        )


def cuts_of(origin: Origin, rows: TypedQuery, name: str, count: int) -> pa.Table:
    """One row of quantiles that cut a column's finite numbers into `count` equal shares."""
    number = sql.cast(as_number(Cell(rows.columns[name], "r", name)).node(), "DOUBLE")
    is_finite = exp.LT(this=exp.Abs(this=number.copy()), expression=sql.value(math.inf))
    numbers = sql.select({name: number}, sql.subquery(rows.select, "r"), where=[is_finite])
    return origin.catalog.backend.query(quantiles(numbers, name, Bins.shares(count)))


def bins_at(cuts: pa.Table, count: int) -> Bins | None:
    """The bins for a result of `cuts_of`. None if there are no more numbers than bins."""
    (found,) = cuts.to_pylist()
    if found["distinct"] <= count:
        return None
    return Bins.of_cuts([found[f"q{n}"] for n in range(count - 1)], found["second"])


def commonest_values(column: pa.ChunkedArray, most: int) -> list[Value]:
    """The commonest first. Of equally common values, the lowest."""
    found = pc.value_counts(column).to_pylist()
    found.sort(key=lambda entry: (-entry["counts"], entry["values"]))
    return [entry["values"] for entry in found[:most]]


def _are_comparable(one: pa.DataType, other: pa.DataType) -> bool:
    return one == other or {arrow_data_type(one), arrow_data_type(other)} <= {*NUMERIC}


def _as_text(cells: Sequence[Cell]) -> Cell:
    first, *others = [sql.cast(cell.node(), "TEXT") for cell in cells]
    text: Node = first
    for part in others:
        text = exp.DPipe(
            this=exp.DPipe(this=text, expression=sql.value(KEY_SEPARATOR)), expression=part
        )
    return Cell("text", tree=text)


def summary_facts(
    counter: Counter,
    summaries: Sequence[TimedSummary],
    constants: Mapping[str, Sequence[Value]],
    bin_count: int | None,
    max_values: int,
) -> Iterator[tuple[Relation, pa.Table]]:
    """Each summary's relation and atoms. Without a `bin_count`, `constants` name the bins."""
    examples = example_atoms_table(counter.task)
    numbers = seen_numbers(counter, [summary for summary in summaries if summary.function])
    for summary in summaries:
        declaration, bins, rows = summary.declaration, None, examples
        named = constants.get(declaration.types[1], ())
        if summary.function:
            values = next(numbers)
            bins = Bins.of_numbers(values, bin_count) if bin_count else Bins.of_labels(named)
            values = bins.labelled(values) if bins else values
        else:
            categories = _categories(counter, summary, named, max_values)
            places, values = seen_values(counter, summary, categories)
            rows = examples.take(places)
        relation = Relation(declaration, bins={1: bins} if bins else {}, summary=summary)
        yield relation, rows.append_column("a1", values).drop_null()


def _categories(
    counter: Counter, summary: TimedSummary, named: Sequence[Value], most: int
) -> pa.Array:
    """The commonest values of the summary's column, and those that a program names."""
    value = Var("Value")
    column = Literal(summary.body[-1].predicate, (Var("Row"), value))
    found = Engine(counter.task.catalog, counter.vocabulary).bindings((column,), [value])
    found = pa.table({"value": one_column([found[value.name]]), COUNT: found[COUNT]})
    values = found.sort_by([(COUNT, "descending"), ("value", "ascending")])["value"]
    wanted = [converted(name, values.type) for name in named if fits(name, values.type)]
    return pa.array(dict.fromkeys([*values[:most].to_pylist(), *wanted]), values.type)
