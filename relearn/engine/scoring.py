"""Per-example counts as one self-contained query, for scoring without relearn."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import TableName
from relearn.backends.sql import Node
from relearn.catalog.predicates import Vocabulary
from relearn.engine.counter import ZERO_WHEN_EMPTY, anchored_body, cutoff_of
from relearn.engine.example_tables import head_variables
from relearn.engine.expressions import AS_OF, OPERATORS, WORLD, Cell
from relearn.engine.group_constants import DECIMALS
from relearn.engine.lift_constants import VALUE, Question, unlifted
from relearn.engine.partial_joins import Block, Size, Source
from relearn.engine.plan_joins import Planner
from relearn.engine.statistics import Statistics
from relearn.errors import RelearnError
from relearn.logic.clauses import Aggregate, AggregateTest, Clause, Literal
from relearn.logic.terms import Var
from relearn.task.spec import Target

# SQLite joins at most 64 tables.
_MOST_JOINS = 40


def safe_exp(node: Node) -> Node:
    """e to this power, held where no engine reports an overflow or underflow."""
    low = exp.Greatest(this=node, expressions=[sql.value(-700)], ignore_nulls=True)
    return exp.Exp(this=exp.Least(this=low, expressions=[sql.value(700)], ignore_nulls=True))


class ScoringQuery:
    """Collects named CTEs over a target's examples, then finishes them with one SELECT."""

    def __init__(self, target: Target, vocabulary: Vocabulary) -> None:
        self._target = target
        self._statistics = Statistics()
        self._planner = Planner(vocabulary, self._statistics, cutoff_of(target))
        self._tables = {predicate.table.name.casefold() for predicate in vocabulary}
        self._columns = {name.casefold() for name in target.key_columns}
        self._ctes: dict[str, Node] = {}
        self._measured: dict[Question, str] = {}
        self._joined: list[str] = []
        self._key_columns: dict[Var, tuple[str, ...]] = (
            {WORLD: (target.world,)} if target.world else {}
        )
        for variable, argument in zip(
            head_variables(len(target.arguments)), target.arguments, strict=True
        ):
            self._key_columns[variable] = argument.columns
        self._value = self.column_name("value")
        self._examples = self._add("examples", self._examples_query(vocabulary))

    def column_name(self, wish: str) -> str:
        """A name that no key column has."""
        while wish.casefold() in self._columns:
            wish += "_"
        return wish

    def count(self, name: str, clause: Clause) -> Node:
        """Add a clause's CTE, and return its count: NULL for an example without groundings."""
        cte = self._add(name, self._groundings(clause))
        self._joined.append(cte)
        return sql.column(self._value, cte)

    def covered(self, clause: Clause) -> exp.Query:
        """The keys of the examples that a clause covers."""
        cte = self._add("rule", self._groundings(clause))
        return self._finished(sql.select(self._keys(cte), sql.table(TableName(cte))))

    def where(self, condition: Node) -> exp.Query:
        """The keys of the examples whose counts meet a condition."""
        return self._finished(self._beside_counts({}, [condition]))

    def select(self, *stages: Mapping[str, Node]) -> exp.Query:
        """The keys, and the last stage's columns. Each stage reads the one before it."""
        if taken := [name for name in stages[-1] if name.casefold() in self._columns]:
            raise RelearnError(
                f"The key column {taken[0]} has the name that the score needs. "
                "Learn from a view that calls it something else."
            )
        query = self._beside_counts(stages[0])
        for stage in stages[1:]:
            cte = self._add("scores", query)
            query = sql.select(self._keys(cte) | dict(stage), sql.table(TableName(cte)))
        return self._finished(query)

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
                ctes.append(self._add("counts", joined(group, counts)))
                moved |= dict.fromkeys(group, ctes[-1])
        for node in [*columns.values(), *where]:
            for column in [c for c in node.find_all(exp.Column) if c.table in moved]:
                column.set("this", sql.name(self.column_name(column.table)))
                column.set("table", sql.name(moved[column.table]))
        query = joined(ctes, columns)
        query.set("where", exp.Where(this=sql.all_of(where)) if where else None)
        return query

    def _finished(self, query: exp.Select) -> exp.Query:
        ctes = [
            exp.CTE(this=body, alias=exp.TableAlias(this=sql.name(name)))
            for name, body in self._ctes.items()
        ]
        query.set("with_", exp.With(expressions=ctes))
        return query

    def _add(self, wish: str, query: Node) -> str:
        name, number = wish, 1
        while name.casefold() in self._tables:
            number += 1
            name = f"{wish}_{number}"
        self._tables.add(name.casefold())
        self._ctes[name] = query
        return name

    def _keys(self, source: str) -> dict[str, Node]:
        return {name: sql.column(name, source) for name in self._target.key_columns}

    def _outer_join(self, cte: str) -> exp.Join:
        on = sql.same_columns(self._target.key_columns, cte, self._examples)
        return exp.Join(this=sql.table(TableName(cte)), on=on, side="LEFT")

    def _examples_query(self, vocabulary: Vocabulary) -> exp.Select:
        target = self._target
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
        return Block(Source(alias, sql.table(table)), scope, size, list(outer_joins))

    def _per_example(self, block: Block, measure: Node) -> exp.Select:
        keys = {
            name: cell
            for variable, names in self._key_columns.items()
            for name, cell in zip(names, block.scope[variable], strict=True)
        }
        return block.aggregated(keys, {self._value: measure})

    def _groundings(self, clause: Clause) -> exp.Select:
        body = anchored_body(clause)
        used: dict[str, None] = {}
        tests = [
            OPERATORS[test.comparison](
                this=self._aggregate(test.aggregate, used), expression=sql.value(test.bound)
            )
            for test in body
            if isinstance(test, AggregateTest)
        ]
        anchor = self._anchor([self._outer_join(cte) for cte in used])
        anchor.conditions += tests
        block = self._planner.plan(Clause(clause.head, body).literals, self._key_columns, anchor)
        return self._per_example(block, block.groundings())

    def _aggregate(self, aggregate: Aggregate, used: dict[str, None]) -> Node:
        def measured(question: Question, zero_when_empty: bool) -> Node:
            if question not in self._measured:
                self._measured[question] = self._add(question.function, self._measure(question))
            used[self._measured[question]] = None
            value = sql.column(self._value, self._measured[question])
            return sql.coalesce(value, sql.value(0)) if zero_when_empty else value

        if aggregate.function == "share":
            part = measured(Question(aggregate.body + aggregate.part), True)
            whole = measured(Question(aggregate.body), False)
            return exp.Div(this=part, expression=whole, typed=True)
        question = Question(aggregate.body, aggregate.function, aggregate.value)
        return measured(question, aggregate.function in ZERO_WHEN_EMPTY)

    def _measure(self, question: Question) -> exp.Select:
        template = unlifted(question)
        outputs = [*self._key_columns, *([] if template.measure == "count" else [VALUE])]
        block = self._planner.plan(template.body, outputs, self._anchor())
        if template.measure == "count":
            return self._per_example(block, block.groundings())
        if template.measure == "distinct":
            return self._per_example(block, block.distinct_values(VALUE))
        value = block.scope[VALUE][0].node()
        if question.function in ("min", "max"):
            return self._per_example(
                block, (exp.Min if question[1] == "min" else exp.Max)(this=value)
            )
        total: Node = block.total(VALUE)
        if question.function == "mean":
            total = exp.Div(this=total, expression=block.groundings(), typed=True)
        return self._per_example(block, _rounded(total, DECIMALS[question.function]))


def _rounded(node: Node, decimals: int) -> Node:
    """Rounded by the same steps as on the client. Each engine's own ROUND differs."""
    scale = exp.Literal(this=f"1e{decimals}", is_string=False)
    shifted = exp.Add(this=exp.Mul(this=node, expression=scale), expression=sql.value(0.5))
    floor = sql.cast(exp.Floor(this=shifted), "DOUBLE")
    return exp.Div(this=floor, expression=scale.copy(), typed=True)
