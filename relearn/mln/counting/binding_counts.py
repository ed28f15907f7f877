"""Counts many bodies for each binding of their head variables, where `counter` has examples.

Bodies that differ only in their constants share a template, and are columns of one query. So a
result has a row for each binding, however many facts lie behind it.
"""

from __future__ import annotations

import itertools
import math
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import closing
from typing import NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa
from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import DataType
from relearn.backends.sql import Node
from relearn.engine.batches import TypedQuery, run_all
from relearn.engine.engine import Engine
from relearn.engine.expressions import WORLD, Cell, holds
from relearn.engine.lift_constants import (
    Question,
    Template,
    canonical_template,
    is_head_variable,
    lifted,
    narrowed,
)
from relearn.engine.partial_joins import COUNT
from relearn.engine.plan_joins import TooLarge
from relearn.engine.workspace import workspace_of
from relearn.logic.clauses import Literal, Signature, variables_of
from relearn.logic.terms import Value, Var
from relearn.mln.data.shared_results import SharedResults
from relearn.runtime import should_stop

_MOST_COLUMNS = 600
"""PostgreSQL returns at most 1,664 columns, and every database plans wide queries slowly."""
_MOST_CELLS = 4_000_000
"""Bindings times columns in one result: 32 MB, an eighth of the cache."""

Body: TypeAlias = tuple[Literal, ...]
Constants: TypeAlias = tuple[Value, ...]
Choices: TypeAlias = Callable[[Signature, int], Sequence[Value]]
"""The constants that later bodies are likely to have at an argument of a predicate."""


class BindingCounts(NamedTuple):
    """The counts that are not 0, and their `rows` in `bindings`.

    `bindings` has `_world` if the body has worlds, and a column for each head variable.
    """

    bindings: pa.Table
    rows: np.ndarray
    values: np.ndarray
    nbytes: int


class _Family(NamedTuple):
    """The bodies asked for that share a template, by their constants."""

    key: Hashable
    template: Template
    most_columns: int
    asked: dict[Constants, list[Body]]


class BindingCounter:
    """Bodies are positive, and name their head variables as `head_variables` does.

    Every world is counted, so that the folds of a source with worlds share results too.
    """

    def __init__(
        self, engine: Engine, shared: SharedResults, choices: Choices | None = None
    ) -> None:
        """With `choices`, a template is counted for all of them at once, if they are few enough."""
        self._engine, self._shared, self._choices = engine, shared, choices
        memoised = workspace_of(engine.catalog).memoised
        self._lifted, self._canonical = memoised(lifted), memoised(canonical_template)

    def counts(
        self, bodies: Iterable[tuple[Body, int]], *, abandonable: bool = False
    ) -> dict[Body, BindingCounts | TooLarge]:
        """Each body comes with the most bindings that it can have.

        If `abandonable`, a time limit or Ctrl-C leaves the remaining bodies out.
        """
        found: dict[Body, BindingCounts | TooLarge] = {}
        families: dict[Template, _Family] = {}
        for body, bindings in bodies:
            template, constants = self._lifted(Question(body), self._canonical)
            facts = (literal for literal in template.body if not literal.is_builtin)
            key = template, tuple([self._engine.vocabulary[fact.signature] for fact in facts])
            known = self._shared.get((key, constants))
            if known is not None:
                found[body] = known
                continue
            columns = min(_MOST_COLUMNS, _MOST_CELLS // max(bindings, 1) + 1)
            family = families.setdefault(template, _Family(key, template, columns, {}))
            family.asked.setdefault(constants, []).append(body)
        for family, constants, outcome in self._outcomes(families.values(), abandonable):
            if isinstance(outcome, BindingCounts):
                self._shared.put((family.key, constants), outcome)
            found.update(dict.fromkeys(family.asked.get(constants, ()), outcome))
        return found

    def _outcomes(
        self, families: Iterable[_Family], abandonable: bool
    ) -> Iterator[tuple[_Family, Constants, BindingCounts | TooLarge]]:
        sent: deque[tuple[_Family, Sequence[Constants]]] = deque()
        refused: list[tuple[_Family, Constants, TooLarge]] = []

        def queries() -> Iterator[TypedQuery]:
            for family in families:
                for template, members in self._jobs(family):
                    if abandonable and should_stop():
                        return
                    try:
                        query = self._query(template, members)
                    except TooLarge as refusal:
                        refused.extend((family, constants, refusal) for constants in members)
                    else:
                        sent.append((family, members))
                        yield query

        with closing(run_all(self._engine.catalog, queries())) as tables:
            for table in tables:
                family, members = sent.popleft()
                for constants, counts in zip(members, _columns(table, len(members)), strict=True):
                    yield family, constants, counts
        yield from refused

    def _jobs(self, family: _Family) -> Iterator[tuple[Template, Sequence[Constants]]]:
        """Queries, as a template and the constants of each column."""
        template, asked = family.template, list(family.asked)
        offered = [self._offered(template, variable) for variable, _ in template.parameters]
        if math.prod(map(len, offered)) <= family.most_columns:
            every = dict.fromkeys(itertools.product(*offered))
            if not every.keys().isdisjoint(asked):
                yield template, list(every)
                asked = [constants for constants in asked if constants not in every]
        for start in range(0, len(asked), family.most_columns):
            members = asked[start : start + family.most_columns]
            yield narrowed(template, members)[0], members

    def _offered(self, template: Template, parameter: Var) -> Sequence[Value]:
        """The choices for the argument that a parameter was lifted from."""
        value = next(literal.args[1] for literal in template.body if parameter in literal.args)
        fact = next(lit for lit in template.body if not lit.is_builtin and value in lit.args)
        return self._choices(fact.signature, fact.args.index(value)) if self._choices else ()

    def _query(self, template: Template, members: Sequence[Constants]) -> TypedQuery:
        """The groundings per binding and constants, then summed into a column for each member."""
        heads = sorted(filter(is_head_variable, variables_of(template.body)), key=str)
        parameters = [variable for variable, _ in template.parameters]
        sizes = {v: len({member[n] for member in members}) for n, v in enumerate(parameters)}
        block = self._engine.plan(template.body, [*heads, *parameters], few_values=sizes)
        keys = {v.name: block.scope[v][0] for v in (WORLD, *heads) if v in block.scope}
        types: dict[str, DataType] = {name: cell.data_type for name, cell in keys.items()}
        types |= {f"n{number}": "real" for number in range(len(members))}
        if not parameters:
            return TypedQuery(block.aggregated(keys, {"n0": block.groundings()}), types)
        cells = {v.name: block.scope[v][0] for v in parameters}
        grouped = block.aggregated(keys | cells, {COUNT: block.groundings()})
        scope = {v: (Cell(cells[v.name].data_type, "g", v.name),) for v in parameters}
        columns: dict[str, Node] = {name: sql.column(name) for name in keys}
        for number, member in enumerate(members):
            tests = (
                holds(Literal("=", pair), scope) for pair in zip(parameters, member, strict=True)
            )
            columns[f"n{number}"] = exp.Sum(this=sql.case([(sql.all_of(tests), sql.column(COUNT))]))
        group = [sql.column(name) for name in keys]
        return TypedQuery(sql.select(columns, sql.subquery(grouped, "g"), group=group), types)


def _columns(table: pa.Table, count: int) -> Iterator[BindingCounts]:
    """The last `count` columns of a result, each with the columns before them as its bindings."""
    names = [f"n{number}" for number in range(count)]
    bindings = table.drop_columns(names)
    for name in names:
        values = np.asarray(table[name].cast(pa.float64(), safe=False).fill_null(0))
        rows = np.flatnonzero(values)
        yield BindingCounts(
            bindings, rows, values[rows], 2 * rows.nbytes + bindings.nbytes // count
        )
