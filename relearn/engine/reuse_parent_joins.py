"""Joins a parent body once, for all the refinements that only test its rows' columns."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from relearn.backends import sql
from relearn.backends.base import TableName
from relearn.backends.sql import Node
from relearn.catalog.predicates import Predicate, Vocabulary
from relearn.engine.example_tables import EXAMPLE, Anchor
from relearn.engine.expressions import AS_OF, Cell
from relearn.engine.lift_constants import Template, is_head_variable
from relearn.engine.partial_joins import COUNT, Block, FromItem, Size
from relearn.engine.plan_joins import Planner, TooLarge
from relearn.engine.workspace import Workspace
from relearn.logic.canonical import canonical_order, numbered
from relearn.logic.clauses import Literal
from relearn.logic.terms import Var

_ALIAS = "_parent"
# Storing a join costs about as much as running it twice.
_FEWEST_CHILDREN = 3
# Together these keep the stored joins to about half a gigabyte.
_MOST_ROWS = 8e6
_MOST_CELLS_HELD = 6e7


class _ParentColumn(NamedTuple):
    """A column of the row that a parent's variable stands for; without a predicate, its key."""

    row: Var
    predicate: Predicate | None = None


class Refinement(NamedTuple):
    """A template as `parent`, whose `columns` bind the variables that its tests read."""

    parent: tuple[Literal, ...]
    rows: tuple[Predicate, ...]
    """The made-up `row` predicates that the parent names."""
    columns: Mapping[Var, _ParentColumn]
    known: tuple[Var, ...]
    missing: tuple[Var, ...]


def as_refinement(template: Template, vocabulary: Vocabulary) -> Refinement | None:
    """Split off the literals that read a column which nothing else joins."""
    facts = [literal for literal in template.body if not literal.is_builtin]
    tests = [literal for literal in template.body if literal.is_builtin]
    uses = Counter(term for literal in facts for term in literal.args)
    tested = {variable for literal in tests for variable in literal.variables}
    known: list[Var] = []
    missing: list[Var] = []
    joins, columns = [], {}
    for literal in facts:
        predicate = vocabulary[literal.signature]
        row, value = literal.args if predicate.form == "column" else (None, None)
        is_free = isinstance(value, Var) and uses[value] == 1 and not is_head_variable(value)
        is_free &= predicate.known_at is None  # Whether it has a value depends on the moment.
        if isinstance(row, Var) and isinstance(value, Var) and is_free:
            if literal.negated and value in tested:
                return None
            columns[value] = _ParentColumn(row, predicate)
            (missing if literal.negated else known).append(value)
        elif literal.negated:
            return None
        else:
            joins.append(literal)
    scanned = {_scan(lit.args[0], vocabulary[lit.signature]) for lit in joins if lit.args}
    rows = []
    for variable in (*known, *missing):
        row, source = columns[variable]
        assert source is not None
        if _scan(row, source) not in scanned:
            if variable in missing:  # There may be no such row at all.
                return None
            scanned.add(_scan(row, source))
            name, key = f"\0{source.table}", source.arguments[:1]
            rows.append(replace(source, name=name, arguments=key, form="row"))
            joins.append(Literal(name, (row,)))
    if not columns:
        return None
    joined = dict.fromkeys(v for literal in (*joins, *tests) for v in literal.variables)
    heads = frozenset(filter(is_head_variable, joined))
    order, numbers = canonical_order(joins, heads)
    renaming = numbered(numbers, heads)
    columns |= {v: _ParentColumn(v) for v in joined if v in tested and (v in numbers or v in heads)}
    return Refinement(
        tuple(joins[position].substitute(renaming) for position in order),
        tuple(rows),
        {v: c._replace(row=renaming.get(c.row, c.row)) for v, c in columns.items()},
        tuple(known),
        tuple(missing),
    )


def _scan(row: object, predicate: Predicate) -> object:
    return None if predicate.form == "relation" else (row, predicate.table)


@dataclass(eq=False)
class Parent:
    """A work table with a row per grounding of a parent body."""

    table: TableName
    cells: Mapping[_ParentColumn, tuple[Cell, ...]]
    rows: float
    is_weighted: bool

    def block(self, refinement: Refinement) -> Block:
        """The parent's rows, with the refinement's variables bound to their columns."""
        scope = {
            v: self.cells[_ParentColumn(v)]
            for v in (EXAMPLE, AS_OF)
            if _ParentColumn(v) in self.cells
        }
        scope |= {variable: self.cells[column] for variable, column in refinement.columns.items()}
        conditions: list[Node] = [sql.not_null(scope[v][0].node()) for v in refinement.known]
        conditions += [sql.is_null(scope[v][0].node()) for v in refinement.missing]
        return Block(
            FromItem(_ALIAS, sql.table(self.table, _ALIAS)),
            scope,
            Size(self.rows, lambda _: self.rows),
            conditions=conditions,
            weights=[Cell("real", _ALIAS, COUNT)] if self.is_weighted else [],
        )


class Parents:
    """The parents joined so far for one anchor. The oldest go when they take too much room."""

    def __init__(self, anchor: Anchor, workspace: Workspace) -> None:
        self._anchor, self._workspace = anchor, workspace
        self._held: dict[int, Parent | None] = {}

    def find(self, key: int, children: list[Refinement], planner: Planner) -> Parent | None:
        """The parent with all the columns that its children read, if joining it pays."""
        wanted = dict.fromkeys(column for child in children for column in child.columns.values())
        held = self._held.get(key)
        if held is not None and wanted.keys() <= held.cells.keys():
            return held
        if len(children) < _FEWEST_CHILDREN or (held is None and key in self._held):
            return None
        self._held.pop(key, None)
        current = set(planner.vocabulary) if held else set()
        kept = [column for column in held.cells if column.predicate in current] if held else []
        self._held[key] = self._join(children[0], dict.fromkeys([*kept, *wanted]), planner)
        while sum(p.rows * len(p.cells) for p in self._held.values() if p) > _MOST_CELLS_HELD:
            oldest = next(old for old, parent in self._held.items() if parent)
            if oldest == key:
                break
            del self._held[oldest]
        return self._held[key]

    def _join(
        self, child: Refinement, wanted: Iterable[_ParentColumn], planner: Planner
    ) -> Parent | None:
        planner = replace(planner, vocabulary=planner.vocabulary.extended(child.rows))
        body, variables = list(child.parent), {}
        for number, column in enumerate(wanted):
            variables[column] = Var(f"_A{number}") if column.predicate else column.row
            if column.predicate:
                body.append(Literal(column.predicate.name, (column.row, variables[column])))
        nullable = [variable for column, variable in variables.items() if column.predicate]
        given = self._anchor.block().scope
        variables |= {_ParentColumn(v): v for v in (EXAMPLE, AS_OF) if v in given}

        def planned() -> Block:
            return planner.plan(body, variables.values(), self._anchor.block(), nullable=nullable)

        backend = self._workspace.backend
        try:
            block = planned()
        except TooLarge:
            return None
        rows = block.size.rows
        if rows > _MOST_ROWS:  # Skew inflates the estimate, and one scan is cheap beside many.
            rows = backend.query(planned().select({"n": sql.count_rows()}))["n"][0].as_py()
            if rows > _MOST_ROWS:
                return None
        nodes: dict[str, Node] = {}
        cells = {}
        for number, (column, variable) in enumerate(variables.items()):
            named = {f"c{number}_{part}": cell for part, cell in enumerate(block.scope[variable])}
            nodes |= {name: _stored(cell, column) for name, cell in named.items()}
            cells[column] = tuple(Cell(c.data_type, _ALIAS, name) for name, c in named.items())
        if block.weights:
            nodes[COUNT] = block.weighted()
        parent = Parent(backend.work_table(block.select(nodes)), cells, rows, bool(block.weights))
        self._workspace.drop_with(parent, parent.table)
        return parent


def _stored(cell: Cell, column: _ParentColumn) -> Node:
    """A decimal measure is converted here once, rather than in every child's query."""
    is_measure = column.predicate is not None and column.predicate.arguments[1].kind == "number"
    is_real = is_measure and cell.data_type == "real"
    return sql.cast(cell.node(), "DOUBLE") if is_real else cell.node()
