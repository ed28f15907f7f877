"""What the engine's batching saves over a query per clause."""

from __future__ import annotations

import itertools
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.harness import Context, Table, isolated


def _clauses(task: Any) -> list[Any]:
    """Every pair of a test on one end of the link with a test on the other, or on both."""
    from relearn.engine.engine import Engine
    from relearn.logic.clauses import Clause, Literal
    from relearn.logic.terms import Var

    engine, (first, second) = Engine(task.catalog), task.target.head.args
    person = task.target.arguments[0].type

    def about(end: Any) -> Iterator[Any]:
        for predicate in task.evidence:
            types = [argument.type for argument in predicate.arguments]
            if person not in types:
                continue
            args = [
                end if i == types.index(person) else Var(f"{t}{i}") for i, t in enumerate(types)
            ]
            literal = Literal(predicate.name, tuple(args))
            yield literal
            for other in (variable for variable in literal.variables if variable is not end):
                values = sorted(set(engine.bindings([literal], [other])[other.name].to_pylist()))
                yield from (literal.substitute({other: value}) for value in values[:12])

    pairs = itertools.product(about(first), list(about(second)))
    return [Clause(task.target.head, pair) for pair in pairs]


def _count(source: Path, batched: bool) -> tuple[int, int, float]:
    import relearn
    from relearn.engine.counter import Counter
    from relearn.engine.engine import Engine

    with relearn.connect(source, threads=1) as db:
        task: Any = db.task()
        clauses, backend = _clauses(task), task.catalog.backend
        clauses = clauses if batched else clauses[:: len(clauses) // 200]
        statements, started = backend.statement_count, time.perf_counter()
        if batched:
            Counter(task).counts(clauses)
        else:
            for clause in clauses:
                Engine(task.catalog).bindings(clause.body, clause.head.variables)
        return len(clauses), backend.statement_count - statements, time.perf_counter() - started


def run(context: Context) -> Iterator[Table]:
    table = Table(
        "The counting engine",
        "Two-literal clauses for `advisedby` on all 16,714 UW-CSE examples, in DuckDB on one "
        "thread, from a cold cache. The first row times an even sample of the second's clauses.",
    )
    for way, batched in (("one query per clause", False), ("one batch", True)):
        measured = isolated(_count, context.data / "cplint" / "uwcselearn.pl", batched)
        clauses, statements, seconds = measured.value
        row = {"way": way, "clauses": clauses, "statements": statements}
        table.add(row | {"ms per clause": 1000 * seconds / clauses})
    yield table
