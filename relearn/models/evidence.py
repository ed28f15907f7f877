"""The actual rows that make a rule fire for one example, in words."""

from __future__ import annotations

import datetime
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from relearn.catalog.predicates import Vocabulary
from relearn.catalog.rows import stored_column
from relearn.engine.counter import Counter
from relearn.engine.partial_joins import COUNT, column_names
from relearn.logic.clauses import Aggregate, AggregateTest, Clause, Literal
from relearn.logic.kinds import yield_of
from relearn.logic.printing import literal_text
from relearn.logic.terms import Expr, Term, Var
from relearn.models.words import describe, value_text

_SHOWN = 5
"""So many of a rule's groundings are told, which keeps an explanation short."""


def evidence_for(clause: Clause, counter: Counter, *, tells_value: bool = True) -> list[str]:
    """A line per grounding, up to a few. `counter` is of a task with just the one example.

    `tells_value` is for a rule that is one test: whether a line gives the value that passed it.
    """
    lines = list(_groundings(clause.head, Aggregate("count", clause.literals), counter))
    for test in clause.body:
        if isinstance(test, AggregateTest):
            aggregate = test.aggregate
            if aggregate.categories:  # The reader wants the category, and not that it passed.
                aggregate = aggregate._replace(part=())
            value = float(counter.aggregates(clause.head, [aggregate])[0, 0])
            told = describe(Clause(clause.head, (test,)), counter.task)
            found = amount_text(aggregate, value)
            if len(clause.body) > 1:
                lines.append(f"{told} (here {found})")
            elif tells_value:
                lines.append(f"here {found}")
            lines += _groundings(clause.head, aggregate, counter)
    return lines


def amount_text(aggregate: Aggregate, value: float) -> str:
    """The value of a measurement, without the digits that nobody reads."""
    if math.isnan(value):
        return "unknown"
    if aggregate.categories:
        return value_text(aggregate.categories[int(value) - 1]) if value else "another"
    if yield_of(aggregate) == "share":
        return f"{value:.0%}"
    term = aggregate.value
    if isinstance(term, Expr) and term.op == "days" and isinstance(term.args[0], datetime.date):
        return str(term.args[0] + datetime.timedelta(days=round(value)))
    return value_text(float(round(value) if abs(value) >= 1000 else f"{value:.4g}"))


def _groundings(head: Literal, aggregate: Aggregate, counter: Counter) -> Iterator[str]:
    body = aggregate.body + aggregate.part
    facts = [literal for literal in body if not literal.is_builtin and not literal.negated]
    variables = list(dict.fromkeys(v for literal in facts for v in literal.variables))
    if not facts:
        return
    rows = counter.groundings_in(head, aggregate, variables, _SHOWN + 1).to_pylist()
    told = [_told(facts, row, counter.vocabulary) for row in rows[:_SHOWN]]
    common = [fact for fact in told[0] if all(fact in others for others in told)] if told else []
    if len(told) > 1 and common:
        yield "; ".join(common)
        told = [[fact for fact in found if fact not in common] for found in told]
    for found, row in zip(told, rows, strict=False):
        yield "; ".join(found) + (f" ({row[COUNT]:,.0f} times)" if row[COUNT] > 1 else "")
    if len(rows) > _SHOWN:
        yield "and more"


def _values(term: Term, width: int, row: Mapping[str, Any]) -> list[Any]:
    return [row[name] for name in column_names(term, width)] if isinstance(term, Var) else [term]


def _told(facts: Sequence[Literal], row: Mapping[str, Any], vocabulary: Vocabulary) -> list[str]:
    """`card (card_id 7, type gold)` for a table's row; the ground atom for a fact."""
    table_rows: dict[tuple[str, Term], dict[str, Any]] = {}
    atoms = []
    for literal in facts:
        predicate = vocabulary[literal.signature]
        values = [
            _values(term, len(argument.columns), row)
            for term, argument in zip(literal.args, predicate.arguments, strict=True)
        ]
        if predicate.form == "relation":
            ground = tuple(
                "null" if value is None else value for group in values for value in group
            )
            atoms.append(literal_text(Literal(literal.predicate, ground)))
            continue
        cells = table_rows.setdefault((predicate.arguments[0].type, literal.args[0]), {})
        for argument, group in zip(predicate.arguments, values, strict=True):
            stored = (stored_column(predicate, name) for name in argument.columns)
            names = [c.column if c.table == predicate.table else str(c) for c in stored]
            cells.update(zip(names, group, strict=False))
    described = [
        f"{table} ({', '.join(f'{name} {value_text(value)}' for name, value in cells.items())})"
        for (table, _), cells in table_rows.items()
        if cells
    ]
    return described + atoms
