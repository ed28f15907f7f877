"""Certain rules evaluated bottom-up, a stratum at a time; recursion is semi-naive."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import pyarrow as pa
import pyarrow.compute as pc
from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import DataType
from relearn.catalog.fact_predicates import WORLDS, signature_text, typed_array, without_role
from relearn.engine.engine import COUNT, WORLD, Engine
from relearn.engine.workspace import workspace_of
from relearn.errors import RelearnError
from relearn.logic.clauses import AnnotatedClause, Clause, Literal, Signature, variables_of
from relearn.logic.definitions import Conjunction, by_head, calls, strata
from relearn.logic.terms import Expr, Term, Var

MAX_COUNTING_ROUNDS = 300
"""How deep a recursion that computes new numbers may go. Any other recursion ends by itself."""

MAX_FACTS = 20_000_000
"""How many facts the rules of one predicate may derive."""

_SQL_TYPES: dict[DataType, str] = {"integer": "BIGINT", "real": "DOUBLE", "text": "TEXT"}


@dataclass
class Derived:
    tables: dict[Signature, pa.Table] = field(default_factory=dict)
    """Each defined predicate's facts, given and derived: `_world` if it has any, then arguments."""
    failures: dict[Signature, str] = field(default_factory=dict)
    """Why a predicate has no table, with the line of its rule."""


def materialise(engine: Engine, rules: Sequence[AnnotatedClause]) -> Derived:
    """The least model of stratified rules over the engine's facts."""
    definitions = by_head(rules)
    origins = {rule.heads[0].signature: rule.origin for rule in reversed(rules)}
    called = {call.signature for clauses in definitions.values() for call in calls(clauses)}
    derived = Derived()
    for stratum in strata(definitions):
        clauses = [clause for signature in stratum for clause in definitions[signature]]
        needs = [call.signature for call in calls(clauses)]
        failure = next((derived.failures[s] for s in needs if s in derived.failures), None)
        if failure is None:
            try:
                tables = _Stratum(engine, stratum, clauses).tables()
            except RelearnError as error:
                name = signature_text(without_role(stratum[0]))
                failure = f"{origins[stratum[0]]}: cannot work out {name}. {error}"
        if failure is not None:
            derived.failures |= dict.fromkeys(stratum, failure)
            continue
        derived.tables |= tables
        for signature in called.intersection(tables):
            engine = engine.define(signature[0], tables[signature])
    return derived


def _copy(target: Signature, source: str) -> Clause:
    variables = tuple(Var(f"X{position}") for position in range(target[1]))
    return Clause(Literal(target[0], variables), (Literal(source, variables),))


def _check_size(facts: float) -> None:
    if facts > MAX_FACTS:
        raise RelearnError(f"It has over {MAX_FACTS:,} facts. Make its rules more specific.")


def _newest(signature: Signature) -> Signature:
    return f"$$new:{signature[0]}", signature[1]


class _Stratum:
    """Predicates that call each other, and no others that are still to be worked out."""

    def __init__(self, engine: Engine, members: Sequence[Signature], clauses: list[Clause]) -> None:
        self._members = members
        self._base: list[Clause] = []
        self._recursive: list[Clause] = []
        for clause in clauses:
            own = [call for call in calls([clause]) if call.signature in members]
            if any(call.negated for call in own):
                raise RelearnError("It depends on its own negation.")
            (self._recursive if own else self._base).append(clause)
        self._base += [_copy(s, s[0]) for s in members if s in engine.vocabulary]
        self._engine = engine
        self._has_worlds = any(
            engine.vocabulary[call.signature].world
            for call in calls(self._base + self._recursive)
            if call.signature in engine.vocabulary
        )

    def tables(self) -> dict[Signature, pa.Table]:
        queries = {s: self._union(s, self._base) for s in self._members}
        if self._recursive:
            queries = self._fixpoint(queries)
        backend = self._engine.backend
        tables = {s: backend.query(q.limit(MAX_FACTS + 1, copy=False)) for s, q in queries.items()}
        _check_size(max(table.num_rows for table in tables.values()))
        if self._recursive:
            for signature in self._members:
                self._engine.release(signature)
        # An undefined result, such as a division by zero, is no fact.
        return {signature: pc.drop_null(table) for signature, table in tables.items()}

    def _fixpoint(self, first: dict[Signature, exp.Query]) -> dict[Signature, exp.Query]:
        """Join only what the last round added with everything known, until nothing is added."""
        for signature, query in first.items():
            self._engine = self._engine.define(signature[0], query)
            renamed = replace(self._engine.vocabulary[signature], name=_newest(signature)[0])
            self._engine = Engine(self._engine.catalog, self._engine.vocabulary.extended([renamed]))
        steps = [step for clause in self._recursive for step in self._with_one_newest(clause)]
        counts = any(lit.predicate == "is" for clause in steps for lit in clause.literals)
        for round_number in itertools.count():
            if counts and round_number > MAX_COUNTING_ROUNDS:
                raise RelearnError(
                    f"It still makes new numbers after {MAX_COUNTING_ROUNDS} rounds. Bound them."
                )
            before = self._engine
            for signature in self._members:
                fresh = self._union(
                    signature, steps, without=_copy(signature, signature[0]), on=before
                )
                self._engine = self._engine.define(_newest(signature)[0], fresh)
            growing = [s for s in self._members if self._rows(_newest(s))]
            for signature in growing:
                both = [_copy(signature, name) for name, _ in (signature, _newest(signature))]
                self._engine = self._engine.define(signature[0], self._union(signature, both))
                _check_size(self._rows(signature))
            in_use = {self._engine.vocabulary[s].table for s in self._members}
            for signature in [*self._members, *map(_newest, self._members)]:
                if before.vocabulary[signature].table not in in_use:
                    before.release(signature)
            if not growing:
                break
        for signature in self._members:
            self._engine.release(_newest(signature))
        return {s: self._union(s, [_copy(s, s[0])]) for s in self._members}

    def _with_one_newest(self, clause: Clause) -> Iterator[Clause]:
        body = clause.literals
        for k, literal in enumerate(body):
            if literal.signature in self._members:
                newest = literal._replace(predicate=_newest(literal.signature)[0])
                yield Clause(clause.head, (*body[:k], newest, *body[k + 1 :]))

    def _rows(self, signature: Signature, engine: Engine | None = None) -> float:
        engine = engine or self._engine
        return workspace_of(engine.catalog).statistics.rows(engine.vocabulary[signature].table)

    def _union(
        self,
        signature: Signature,
        clauses: Sequence[Clause],
        without: Clause | None = None,
        on: Engine | None = None,
    ) -> exp.Query:
        """The distinct heads of the clauses for this predicate, each column in its widest type."""
        engine = on or self._engine
        own = [clause for clause in clauses if clause.head.signature == signature]
        added = [self._heads(engine, c) for c in own if self._may_hold(engine, c)]
        removed = [self._heads(engine, c) for c in [without] if c and self._may_hold(engine, c)]
        names = [WORLD.name] if self._has_worlds else []
        names += [f"a{k}" for k in range(signature[1])]
        found = [{head.types[name] for head in added + removed} for name in names]
        widest: list[DataType] = [
            max(types, key=list(_SQL_TYPES).index, default="text") for types in found
        ]
        types: dict[str, DataType] = dict(zip(names, widest, strict=True))
        if not added:
            return _Heads({n: sql.value(None) for n in names}, {}, None).select(types)
        rows = sql.subquery(sql.union_all(head.select(types) for head in added), "derived")
        query = sql.select({n: sql.column(n) for n in names or [COUNT]}, rows, distinct=True)
        if not removed:
            return query
        return exp.Except(this=query, expression=removed[0].select(types), distinct=True)

    def _may_hold(self, engine: Engine, clause: Clause) -> bool:
        """An empty table's columns have no true type, so its clauses must not widen the others."""
        return all(call.negated or self._rows(call.signature, engine) for call in calls([clause]))

    def _heads(self, engine: Engine, clause: Clause) -> _Heads:
        body = clause.literals
        if self._has_worlds and not any(
            engine.vocabulary[call.signature].world for call in calls([clause]) if not call.negated
        ):
            body = (Literal(WORLDS, (Var("$world"),)), *body)
        engine, body = _with_lists_as_tables(engine, body)
        # Numbered names, since SQL would not tell the variables `Ab` and `AB` apart.
        renaming = {variable: Var(f"$v{k}") for k, variable in enumerate(clause.variables)}
        head = clause.head.substitute(renaming)
        query = engine.typed_select([lit.substitute(renaming) for lit in body], head.variables)
        terms: dict[str, Term] = {WORLD.name: WORLD} if self._has_worlds else {}
        terms |= {f"a{k}": argument for k, argument in enumerate(head.args)}
        columns, types = {}, {}
        for name, term in terms.items():
            is_variable = isinstance(term, Var)
            columns[name] = sql.column(str(term), "body") if is_variable else sql.value(term)
            types[name] = query.columns[str(term)] if is_variable else _constant_type(term)
        return _Heads(columns, types, query.select)


def _with_lists_as_tables(engine: Engine, body: Conjunction) -> tuple[Engine, Conjunction]:
    """To the engine `member` is only a test. Where it has to give values, they get a table."""
    bound = set(variables_of(lit for lit in body if not lit.negated and not lit.is_builtin))
    literals = list(body)
    for position, literal in enumerate(body):
        match literal:
            case Literal("member", (Var() as item, Expr(_, values)), False) if item not in bound:
                table = pa.table({"item": pc.unique(typed_array(values))})
                engine = engine.define(f"$$list{position}", table)
                literals[position] = Literal(f"$$list{position}", (item,))
    return engine, tuple(literals)


def _constant_type(value: Term) -> DataType:
    if isinstance(value, int) and abs(value) < 2**63:
        return "integer"
    return "real" if isinstance(value, float) else "text"


@dataclass
class _Heads:
    """A clause's head columns over the query of its body; without a body, no rows."""

    columns: dict[str, sql.Node]
    types: dict[str, DataType]
    body: exp.Query | None

    def select(self, types: dict[str, DataType]) -> exp.Select:
        columns = {n: sql.cast(node, _SQL_TYPES[types[n]]) for n, node in self.columns.items()}
        columns = columns or {COUNT: sql.value(1)}
        if self.body is None:
            return sql.select(columns, where=[sql.value(False)])
        holds = exp.GT(this=sql.column(COUNT, "body"), expression=sql.value(0))
        return sql.select(columns, sql.subquery(self.body, "body"), where=[holds])
