"""A transitive clause at depth 2, counted in the database where grounding it would be too large.

In `same(A,B):p :- same(A,C), same(C,B)`, depth 2 lets only the other clauses derive the two atoms
of the body. That is the first round, a noisy-or of counts. Different values of C then use different
atoms, so each is an independent chance p·q(A,C)·q(C,B) of the head. Atoms with equal counts have
equal q, and the database need only count each example's values of C by the two atoms' counts.

`oversized_recursion` tells by counting, before any grounding, whether a clause is that large.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from relearn.catalog.fact_predicates import WORLDS
from relearn.engine.counter import Counter
from relearn.engine.engine import COUNT, JOIN_LIMIT, WORLD, Engine
from relearn.logic.clauses import AnnotatedClause, Clause, Literal
from relearn.logic.definitions import unbound_variables
from relearn.logic.terms import Var
from relearn.lpad.infer import grounding
from relearn.lpad.infer.body_plans import named_variables
from relearn.lpad.infer.example_derivations import Derivation, derivations_for
from relearn.models.link_functions import chances
from relearn.task.task import AnyTask, Task

_EXAMPLES, _FIRST_ROUND = "$$example", "$$first_round"
_LEAST_MISS = 1e-17
"""Keeps the logarithm of one less a chance finite where the chance is 1."""
_PARTS_PER_GROUNDING = 2
"""The grounder holds at least a call and a choice for each."""
_PARTS_IF_TRANSITIVE = 40
"""A clause that joins the target with itself links ever more atoms, so later rounds dwarf the
first. This draws the line at 100,000 groundings, as among 46 constants that all match."""


class TwoRounds(NamedTuple):
    """The parameters θ = −log(1−p) are those of `clauses`, whose last is the recursive one."""

    clauses: list[int]
    direct: Any
    """Examples by first-round clauses: their groundings for the example itself."""
    atoms: Any
    """The same for each distinct row of counts among the atoms of the first round."""
    bodies: np.ndarray
    """For each kind of grounding of the recursive clause, its body atoms' rows in `atoms`."""
    groundings: Any
    """Examples by kinds: how many groundings of that kind derive the example."""

    def intensity(self, theta: np.ndarray) -> np.ndarray:
        """−log(1−P) of each example."""
        miss = self._parts(theta)[-1]
        return np.asarray(self.direct @ theta[:-1] - self.groundings @ np.log(miss))

    def gradient(self, theta: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """The gradient in `theta` of a sum over the examples, given its slope in each intensity."""
        p, q, miss = self._parts(theta)
        by_kind = (self.groundings.T @ slopes) / miss
        by_atom = np.zeros(self.atoms.shape[0])
        for place in range(q.shape[1]):
            others = np.delete(q, place, axis=1).prod(axis=1)
            np.add.at(by_atom, self.bodies[:, place], by_kind * p * others * (1 - q[:, place]))
        first = self.direct.T @ slopes + self.atoms.T @ by_atom
        return np.append(first, by_kind @ q.prod(axis=1) * (1 - p))

    def reaches(self) -> Any:
        """Examples by clauses: above 0 where the clause has a part in a proof of the example."""
        through = sum(self.groundings @ self.atoms[rows] for rows in self.bodies.T)
        recursive = sparse.csr_array(self.groundings.sum(axis=1)[:, None])
        return sparse.hstack([self.direct + through, recursive], format="csc")

    def _parts(self, theta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        p, q = float(chances(theta[-1])), chances(self.atoms @ theta[:-1])[self.bodies]
        return p, q, np.maximum(1 - p * q.prod(axis=1), _LEAST_MISS)


def can_count(task: Task, derivation: Derivation) -> bool:
    """Whether the target's clauses are one such recursive clause, and others over the data."""
    dependencies, target = derivation.dependencies, derivation.target
    own = [derivation.clauses[number] for number, _ in dependencies.heads.get(target, ())]
    recursive = [c for c in own if any(literal.signature == target for literal in c.body)]
    return (
        derivation.depth == 2
        and task.target.moment is None
        and all(len(argument.columns) == 1 for argument in task.target.arguments)
        and dependencies.heads.keys() & set(derivation.needed) == {target}
        and len(own) > len(recursive) == 1
        and all(map(_has_listable_head, own))
        and _differences(recursive[0]) is not None
    )


def _has_listable_head(clause: AnnotatedClause) -> bool:
    head = clause.heads[0]
    is_plain = len(clause.heads) == 1 and not clause.single_choice and head.variables == head.args
    return is_plain and bool(head.args) and not unbound_variables(Clause(head, clause.body))


def _differences(clause: AnnotatedClause) -> list[Literal] | None:
    """Tests that keep the head out of its own body, where it would add nothing.

    None unless each recursive literal is the head with the body's one other variable in a place of
    its own. That is what keeps any two groundings from sharing an atom.
    """
    head = clause.heads[0]
    inner = named_variables(clause) - set(head.variables)
    places = [
        [k for k, term in enumerate(literal.args) if term != head.args[k]]
        for literal in clause.body
        if literal.signature == head.signature
    ]
    calls = [literal for literal in clause.body if literal.signature == head.signature]
    if len(inner) != 1 or any(len(own) != 1 for own in places) or any(c.negated for c in calls):
        return None
    changed = {place: call.args[place] for call, (place,) in zip(calls, places, strict=True)}
    if len(changed) < len(calls) or set(changed.values()) != inner:
        return None
    return [Literal("\\=", (term, head.args[place])) for place, term in changed.items()]


def count_two_rounds(counter: Counter, derivation: Derivation) -> TwoRounds:
    """The counts for the counter's examples, where `can_count`."""
    task, target = counter.task, derivation.target
    numbers = [number for number, _ in derivation.dependencies.heads[target]]
    numbers.sort(key=lambda n: any(x.signature == target for x in derivation.clauses[n].body))
    *first, recursive = (derivation.clauses[number] for number in numbers)
    engine = Engine(task.catalog, task.vocabulary)
    table, atoms = _first_round(engine, task, first)
    engine = engine.define(_FIRST_ROUND, table).define(_EXAMPLES, numbered_examples(task))
    try:
        found, kinds = _second_round(engine, recursive)
    finally:
        for name in (_FIRST_ROUND, _EXAMPLES):
            engine.release((name, target[1] + 1))
    rows = np.column_stack([found[kind.name].to_numpy() for kind in kinds]).astype(np.int64)
    firsts, kind_of = _distinct([*rows.T])
    cells = found[COUNT].to_numpy(), (found["example"].to_numpy(), kind_of)
    groundings = sparse.csr_array(cells, shape=(len(task), len(firsts)))
    direct = counter.matrix([Clause(clause.heads[0], clause.body) for clause in first])
    return TwoRounds(numbers, direct, atoms, rows[firsts], groundings)


def numbered_examples(task: Task) -> pa.Table:
    """The examples as a relation for the engine: their world, arguments and position."""
    target = task.target
    names = [f"a{k}" for k in range(len(target.arguments))]
    if target.world:
        names.insert(0, WORLD.name)
    keys = task.keys.select(target.key_columns).rename_columns(names)
    return keys.append_column("number", pa.array(np.arange(len(task))))


def _first_round(
    engine: Engine, task: Task, clauses: Sequence[AnnotatedClause]
) -> tuple[pa.Table, Any]:
    """Each atom that the clauses may derive with the number of its row of counts, and the rows."""
    like = numbered_examples(task).drop_columns("number").schema
    in_a_world = [Literal(WORLDS, (Var("$world"),))] if task.target.world else []
    tables = []
    for clause in clauses:
        renaming = {variable: Var(f"$v{k}") for k, variable in enumerate(clause.variables)}
        body = [literal.substitute(renaming) for literal in (*in_a_world, *clause.body)]
        head = clause.heads[0].substitute(renaming)
        found = engine.bindings(body, head.variables, task.worlds or None).drop_null()
        tables.append(found.rename_columns([*like.names, COUNT]))
    is_alike = len({table.schema for table in tables}) == 1
    schema = tables[0].schema if is_alike else like.append(pa.field(COUNT, pa.float64()))
    every = pa.concat_tables(table.cast(schema) for table in tables)
    every = every.append_column("clause", [np.repeat(range(len(tables)), [*map(len, tables)])])
    every = every.sort_by([(name, "ascending") for name in like.names])  # The same on any backend.
    codes = [pc.index_in(every[name], pc.unique(every[name])).to_numpy() for name in like.names]
    firsts, atom_of = _distinct(codes)
    cells = every[COUNT].to_numpy(), (atom_of, every["clause"].to_numpy())
    counts = sparse.csc_array(cells, shape=(len(firsts), len(clauses)))
    columns = (counts[:, [k]].toarray().ravel().astype(np.int64) for k in range(len(clauses)))
    rows, row_of = _distinct(columns)
    atoms = every.select(like.names).take(firsts).append_column("row", [row_of])
    return atoms, counts.tocsr()[rows]


def _second_round(engine: Engine, clause: AnnotatedClause) -> tuple[pa.Table, list[Var]]:
    """The clause's groundings, counted by example and by the rows of its body's atoms."""
    clause_variables = {variable: Var(f"$v{k}") for k, variable in enumerate(clause.variables)}
    head, example = clause.heads[0], Var("example")
    body = [Literal(_EXAMPLES, (*head.args, example))]
    kinds: list[Var] = []
    for literal in (*clause.body, *(_differences(clause) or ())):
        if literal.signature == head.signature:
            kinds.append(Var(f"row{len(kinds)}"))
            literal = Literal(_FIRST_ROUND, (*literal.args, kinds[-1]))
        body.append(literal)
    renamed = [literal.substitute(clause_variables) for literal in body]
    return engine.bindings(renamed, [example, *kinds]), kinds


def _distinct(columns: Iterable[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Groups equal rows of small whole numbers. Returns each group's first row, and each row's
    group."""
    firsts = kinds = np.zeros(1, dtype=np.int64)
    for column in columns:
        packed = kinds * (int(column.max(initial=0)) + 1) + column
        _, firsts, kinds = np.unique(packed, return_index=True, return_inverse=True)
    return firsts, kinds


class Cut(NamedTuple):
    """A recursive clause that is too large to ground, and the greatest depth that is not."""

    clause: AnnotatedClause
    depth: int


def oversized_recursion(
    task: AnyTask, clauses: Sequence[AnnotatedClause], counters: Sequence[Counter]
) -> Cut | None:
    """A clause whose first round alone would pass the grounder's limit, if the rest is counted."""
    for counter, shallow in zip(counters, derivations_for(task, clauses, 1), strict=True):
        if not shallow.grounded and counter.task.target.moment is None:
            for number, _ in shallow.counted:
                if shallow.clauses[number] != clauses[number]:
                    size = _first_round_size(counter, shallow, clauses[number].body)
                    calls = sum(x.signature == shallow.target for x in clauses[number].body)
                    parts = _PARTS_PER_GROUNDING if calls == 1 else _PARTS_IF_TRANSITIVE
                    if size * parts > grounding.MAX_SIZE:
                        can = size < JOIN_LIMIT and _counts_two_rounds(task, clauses)
                        return Cut(clauses[number], 2 if can else 1)
    return None


def _counts_two_rounds(task: AnyTask, clauses: Sequence[AnnotatedClause]) -> bool:
    pairs = zip(task.parts, derivations_for(task, clauses, 2), strict=True)
    return all(can_count(part, derivation) or not derivation.grounded for part, derivation in pairs)


def _first_round_size(counter: Counter, shallow: Derivation, body: Sequence[Literal]) -> float:
    """The groundings of the body's joins, over the examples that the other clauses may derive."""
    task, target = counter.task, counter.task.target
    joins = [literal for literal in body if not literal.negated and not literal.is_builtin]
    is_stored = all(x.signature == shallow.target or x.signature in task.vocabulary for x in joins)
    if not is_stored or any(len(argument.columns) != 1 for argument in target.arguments):
        return 0.0
    derived = np.unique(np.concatenate([c.rows for c in counter.counts(shallow.counted_clauses)]))
    atoms = numbered_examples(task).drop_columns("number").take(derived)
    if not len(atoms) or not atoms.num_columns:
        return 0.0
    engine = Engine(task.catalog, task.vocabulary, math.inf).define(shallow.target[0], atoms)
    try:
        return float(engine.bindings(joins)[COUNT].to_numpy().sum())
    finally:
        engine.release(shallow.target)
