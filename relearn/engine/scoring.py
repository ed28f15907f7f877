"""Per-example counts as one self-contained query, for scoring without relearn."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import TableName
from relearn.backends.sql import Node
from relearn.catalog.predicates import Vocabulary
from relearn.engine.counter import anchored_body, as_asked, moment_filter_of
from relearn.engine.example_tables import head_variables
from relearn.engine.expressions import AS_OF, OF_THE_EXAMPLE, OPERATORS, WORLD, Cell
from relearn.engine.group_constants import DECIMALS, rounded_sql
from relearn.engine.lift_constants import VALUE, Question, unlifted
from relearn.engine.named_queries import NamedQueries
from relearn.engine.partial_joins import Block, FromItem, Size
from relearn.engine.plan_joins import Planner
from relearn.engine.statistics import Statistics
from relearn.engine.windows.running_sql import window_query
from relearn.engine.windows.split_body import Splitter
from relearn.engine.windows.sql_parts import SqlContext
from relearn.engine.windows.time_scale import TimeScale, quotient
from relearn.errors import RelearnError
from relearn.logic.clauses import Aggregate, AggregateTest, Clause, Literal
from relearn.logic.kinds import formula_of
from relearn.logic.kinds.folds import RowFold, evaluated
from relearn.logic.terms import START, STEP, Var
from relearn.task.forecasts.queries import present_examples
from relearn.task.forecasts.window_edges import HORIZON_START
from relearn.task.question.forecast import MOMENT_COLUMN, STEP_COLUMN
from relearn.task.spec import Target

# SQLite joins at most 64 tables.
_MOST_JOINS = 40


def safe_exp(node: Node) -> Node:
    """e to this power, held where no engine reports an overflow or underflow."""
    low = exp.Greatest(this=node, expressions=[sql.value(-700)], ignore_nulls=True)
    return exp.Exp(this=exp.Least(this=low, expressions=[sql.value(700)], ignore_nulls=True))


class ScoringQuery:
    """Collects named CTEs over a target's examples, then finishes them with one SELECT."""

    def __init__(
        self, target: Target, vocabulary: Vocabulary, examples: exp.Select | None = None
    ) -> None:
        """A forecast is about the present, unless `examples` gives its keys at other moments."""
        self._target = target
        self._statistics = Statistics()
        self._planner = Planner(vocabulary, self._statistics, moment_filter_of(target))
        tables = [
            *(p.table for p in vocabulary),
            *(target.question.tables if target.question else ()),
        ]
        self._queries = NamedQueries(table.name for table in tables)
        self._columns = {name.casefold() for name in target.key_columns}
        self._measured: dict[Question | RowFold, str] = {}
        self._joined: list[str] = []
        self._key_columns: dict[Var, tuple[str, ...]] = (
            {WORLD: (target.world,)} if target.world else {}
        )
        for variable, argument in zip(
            head_variables(len(target.arguments)), target.arguments, strict=True
        ):
            self._key_columns[variable] = argument.columns
        if target.forecast:
            self._key_columns[AS_OF] = (MOMENT_COLUMN,)
        if target.forecast and target.forecast.steps:
            self._key_columns[OF_THE_EXAMPLE[STEP]] = (STEP_COLUMN,)
        self._value = self.column_name("value")
        usual = self._examples_query(vocabulary)
        self._examples = self._queries.add("examples", usual if examples is None else examples)

    def of_example(self, name: str) -> Node:
        """A column of the examples' own query, such as the moment."""
        return sql.column(self.column_name(name), self._examples)

    def column_name(self, wish: str) -> str:
        """A name that no key column has."""
        while wish.casefold() in self._columns:
            wish += "_"
        return wish

    def count(self, name: str, clause: Clause) -> Node:
        """Add a clause's CTE, and return its count: NULL for an example without groundings."""
        cte = self._queries.add(name, self._groundings(clause))
        self._joined.append(cte)
        return sql.column(self._value, cte)

    def value(self, head: Literal, aggregate: Aggregate) -> Node:
        """Add an aggregate's CTEs, and return its value: NULL where it is unknown."""
        *_, test = anchored_body(Clause(head, (AggregateTest(aggregate, "known"),)))
        assert isinstance(test, AggregateTest)
        used: dict[str, None] = {}
        value = self._aggregate(test.aggregate, used)
        self._joined += [cte for cte in used if cte not in self._joined]
        return value

    def covered(self, clause: Clause) -> exp.Query:
        """The keys of the examples that a clause covers."""
        cte = self._queries.add("rule", self._groundings(clause))
        return self._queries.attached_to(sql.select(self._keys(cte), sql.table(TableName(cte))))

    def where(self, condition: Node) -> exp.Query:
        """The keys of the examples whose counts meet a condition."""
        return self._queries.attached_to(self._beside_counts({}, [condition]))

    def select(self, *stages: Mapping[str, Node]) -> exp.Query:
        """The keys, and the last stage's columns. Each stage reads the one before it."""
        if taken := [name for name in stages[-1] if name.casefold() in self._columns]:
            raise RelearnError(
                f"The key column {taken[0]} has the name that the score needs. "
                "Learn from a view that calls it something else."
            )
        query = self._beside_counts(stages[0])
        for stage in stages[1:]:
            cte = self._queries.add("scores", query)
            query = sql.select(self._keys(cte) | dict(stage), sql.table(TableName(cte)))
        return self._queries.attached_to(query)

    def _beside_counts(self, columns: Mapping[str, Node], where: Sequence[Node] = ()) -> exp.Select:
        """Each example with these columns, which may read the counts."""

        def joined(ctes: Sequence[str], columns: Mapping[str, Node]) -> exp.Select:
            source = sql.table(TableName(self._examples))
            joins = map(self._outer_join, ctes)
            return sql.select(self._keys(self._examples) | dict(columns), source, joins=joins)

        ctes = self._joined
        moved: dict[str, str] = {}
        if len(ctes) > _MOST_JOINS:
            ctes = []
            for start in range(0, len(self._joined), _MOST_JOINS):
                group = self._joined[start : start + _MOST_JOINS]
                counts = {self.column_name(cte): sql.column(self._value, cte) for cte in group}
                ctes.append(self._queries.add("counts", joined(group, counts)))
                moved |= dict.fromkeys(group, ctes[-1])
        for node in [*columns.values(), *where]:
            for column in [c for c in node.find_all(exp.Column) if c.table in moved]:
                column.set("this", sql.name(self.column_name(column.table)))
                column.set("table", sql.name(moved[column.table]))
        query = joined(ctes, columns)
        query.set("where", exp.Where(this=sql.all_of(where)) if where else None)
        return query

    def _keys(self, source: str) -> dict[str, Node]:
        return {name: sql.column(name, source) for name in self._target.key_columns}

    def _outer_join(self, cte: str) -> exp.Join:
        on = sql.same_columns(self._target.key_columns, cte, self._examples)
        return exp.Join(this=sql.table(TableName(cte)), on=on, side="LEFT")

    def _examples_query(self, vocabulary: Vocabulary) -> exp.Select:
        target = self._target
        if forecast := target.forecast:
            now = "timestamp" if forecast.is_calendar else "real"
            self._cells: dict[Var, dict[str, Any]] = {
                variable: dict(zip(entity.columns, entity.data_types, strict=True))
                for variable, entity in zip(head_variables(1), target.arguments, strict=False)
            }
            self._cells[AS_OF] = {MOMENT_COLUMN: now}
            if forecast.starts_later:
                self._cells[OF_THE_EXAMPLE[START]] = {HORIZON_START: now}
            if forecast.steps:
                self._cells[OF_THE_EXAMPLE[STEP]] = {STEP_COLUMN: "integer"}
            return present_examples(forecast, target.entity_columns, with_start=True)
        body = list(
            Clause(target.head, anchored_body(Clause(target.head, target.universe))).literals
        )
        wanted = dict(self._key_columns)
        if target.moment is not None:
            # Read as a relation, the date keeps the examples whose moment is NULL.
            own_row = head_variables(1)[0]
            dated = replace(target.moment, form="relation")
            vocabulary = vocabulary.extended([dated])
            others = [lit for lit in body if vocabulary[lit.signature].table != dated.table]
            body = [*others, Literal(dated.name, (own_row, AS_OF))]
            wanted[AS_OF] = (self.column_name("as_of"),)
        block = Planner(vocabulary, self._statistics).plan(body, wanted)
        for literal in body:
            if not literal.is_builtin and vocabulary[literal.signature].has_repeats:
                # Entities that are read off a column that is no key may include NULL.
                cells = (cell for variable in literal.variables for cell in block.scope[variable])
                block.conditions += [sql.not_null(cell.node()) for cell in cells]
        self._cells = {
            variable: {
                name: cell.data_type
                for name, cell in zip(names, block.scope[variable], strict=True)
            }
            for variable, names in wanted.items()
        }
        columns = {
            name: cell.node()
            for variable, names in wanted.items()
            for name, cell in zip(names, block.scope[variable], strict=True)
        }
        return block.select(columns or {"one": sql.value(1)})

    def _anchor(self, outer_joins: Sequence[exp.Join] = ()) -> Block:
        alias = self._examples
        scope = {
            variable: tuple(Cell(data_type, alias, name) for name, data_type in columns.items())
            for variable, columns in self._cells.items()
        }
        key = frozenset(self._key_columns)
        table = TableName(alias)
        size = Size(
            self._statistics.rows(table),
            lambda variables: 1.0 if variables >= key else self._statistics.fan_out(table, ()),
        )
        return Block(FromItem(alias, sql.table(table)), scope, size, list(outer_joins))

    def _key_cells(self, block: Block) -> dict[str, Cell]:
        return {
            name: cell
            for variable, names in self._key_columns.items()
            for name, cell in zip(names, block.scope[variable], strict=True)
        }

    def _per_example(self, block: Block, measure: Node) -> exp.Select:
        return block.aggregated(self._key_cells(block), {self._value: measure})

    def _groundings(self, clause: Clause) -> exp.Select:
        body = anchored_body(clause)
        used: dict[str, None] = {}
        tests = [
            _passes(self._aggregate(test.aggregate, used), test)
            for test in body
            if isinstance(test, AggregateTest)
        ]
        anchor = self._anchor([self._outer_join(cte) for cte in used])
        anchor.conditions += tests
        block = self._planner.plan(Clause(clause.head, body).literals, self._key_columns, anchor)
        return self._per_example(block, block.groundings())

    def _aggregate(self, aggregate: Aggregate, used: dict[str, None]) -> Node:
        """The aggregate's value. `used` gains the CTEs that it reads."""

        def leaf(fold: RowFold | float) -> Node:
            if not isinstance(fold, RowFold):
                return sql.value(fold)
            asked = as_asked(fold)
            if asked not in self._measured:
                if isinstance(asked, Question):
                    query = self._measure(asked)
                else:
                    query = window_query(asked, self._windows)
                self._measured[asked] = self._queries.add(fold.name, query)
            used[self._measured[asked]] = None
            value = sql.column(self._value, self._measured[asked])
            return sql.coalesce(value, sql.value(0)) if fold.empty == 0 else value

        return evaluated(formula_of(aggregate), leaf, _OPERATORS)

    @cached_property
    def _windows(self) -> SqlContext:
        identity = {
            name: (variable, part)
            for variable, names in self._key_columns.items()
            for part, name in enumerate(names)
        }
        splitter, time_scale = Splitter(self._planner.vocabulary), TimeScale.of(self._target)
        parts = self._planner, splitter, time_scale, self._anchor
        return SqlContext(*parts, identity, self._value, self._queries)

    def _measure(self, question: Question) -> exp.Select:
        template = unlifted(question)
        outputs = [*self._key_columns, *([] if template.measure == "count" else [VALUE])]
        block = self._planner.plan(template.body, outputs, self._anchor())
        if template.measure == "count":
            return self._per_example(block, block.groundings())
        if template.measure == "distinct":
            return self._per_example(block, block.distinct_values(VALUE))
        if template.measure == "median":
            return block.median(self._key_cells(block), VALUE, self._value)
        if extreme := {"min": exp.Min, "max": exp.Max}.get(question.function):
            return self._per_example(block, extreme(this=block.scope[VALUE][0].node()))
        total: Node = block.total(VALUE)
        if question.function == "mean":
            total = exp.Div(this=total, expression=block.groundings(), typed=True)
        return self._per_example(block, rounded_sql(total, DECIMALS[question.function]))


def _passes(value: Node, test: AggregateTest) -> Node:
    if test.comparison in ("known", "unknown"):
        return sql.not_null(value) if test.comparison == "known" else sql.is_null(value)
    return OPERATORS[test.comparison](this=value, expression=sql.value(test.bound))


def _divided(dividend: Node, divisor: Node) -> Node:
    return exp.Paren(this=quotient(dividend, exp.Nullif(this=divisor, expression=sql.value(0))))


def _is_among(value: Node, *options: Node) -> Node:
    is_one = exp.In(this=value.copy(), expressions=list(options)) if options else sql.value(False)
    return sql.case([(is_one, sql.value(1)), (sql.not_null(value), sql.value(0))])


_OPERATORS: Mapping[str, Callable[..., Node]] = {
    "+": lambda left, right: exp.Paren(this=left + right),
    "-": lambda left, right: exp.Paren(this=left - right),
    "*": lambda left, right: exp.Paren(this=left * right),
    "/": _divided,
    "abs": lambda value: exp.Abs(this=value),
    "in": _is_among,
}
