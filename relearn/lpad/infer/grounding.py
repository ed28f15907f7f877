"""Grounding only what a query needs.

A call is a predicate with some arguments bound, as in magic sets, and has one table of answers.
Each new answer meets each clause waiting on that table once, which is the semi-naive fixpoint.
`agenda.py` orders that work, `goal_steps.py` runs a body, and `proofs.py` records the results.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from relearn.logic.clauses import AnnotatedClause, Clause, Literal, Signature
from relearn.logic.definitions import reordering_warning
from relearn.logic.printing import clause_text
from relearn.logic.terms import Var
from relearn.logic.values import plain
from relearn.lpad.infer.agenda import Agenda, CallTable, Procedure
from relearn.lpad.infer.body_plans import goals_of, ordered
from relearn.lpad.infer.checks import Dependencies
from relearn.lpad.infer.goal_steps import GoalSteps
from relearn.lpad.infer.proofs import Proofs
from relearn.lpad.infer.running_clause import Row, RowLayout, Step, agreement, picker
from relearn.runtime import warn

if TYPE_CHECKING:
    from relearn.lpad.infer.lookups import Lookups

MAX_SIZE = 4_000_000
"""How many calls and ground clauses to hold at most: roughly 1.5 GB."""
_PLAIN = frozenset({str, int, float})
_OWN_FACTS = -1
"""In place of a clause's number: the predicate's facts in the data."""


class GroundAnswer(NamedTuple):
    atom: Literal
    wire: int


class Grounding(NamedTuple):
    """A clause's head and the values of its variables, where its body may hold."""

    clause: int
    head: int
    values: tuple[tuple[Var, Any], ...] = ()

    def text(self, clauses: Sequence[AnnotatedClause]) -> str:
        clause = clauses[self.clause]
        values = {v: str(value) if type(value) is tuple else value for v, value in self.values}
        return clause_text(Clause(clause.heads[self.head], clause.body).substitute(values))


class Grounder:
    """Grows `program` as it is asked about atoms.

    A predicate without clauses is read from `data`, and one in `with_facts` has both. With
    `merging`, groundings that differ only in the data's rows become one counted `Choice`.
    `log` receives every grounding and its count. With a `depth`, a proof nests at most so many
    clauses that have a body, as under cplint's depth bound.
    """

    def __init__(
        self,
        dependencies: Dependencies,
        data: Lookups | None = None,
        with_facts: Collection[Signature] = (),
        *,
        merging: bool = True,
        log: dict[Grounding, int] | None = None,
        depth: int | None = None,
    ) -> None:
        self._agenda = Agenda(data, MAX_SIZE)
        self._proofs = proofs = Proofs(dependencies.clauses, self._agenda, merging)
        self.program, self.clauses = proofs.program, proofs.clauses
        self.true, self.false = proofs.true, proofs.false
        self._dependencies, self._with_facts = dependencies, with_facts
        self._log, self._depth = log, depth
        self._procedures: dict[tuple[Signature, tuple[int, ...], int | None], Procedure] = {}
        self._gates: dict[tuple[Signature, int | None], dict[Row, int]] = {}

    def answers(self, asked: Sequence[tuple[Any, Literal]]) -> list[list[GroundAnswer]]:
        """For each world and atom, the ground instances that may be true."""
        tables = []
        for world, atom in asked:
            bound = tuple(i for i, term in enumerate(atom.args) if not isinstance(term, Var))
            key = (world, *[plain(atom.args[i]) for i in bound])
            tables.append(self._procedure(atom.signature, bound, self._depth).table(key))
        self._agenda.run()
        return [
            self._instances(atom, table) for (_, atom), table in zip(asked, tables, strict=True)
        ]

    def wires(self, signature: Signature, keys: Sequence[Row]) -> list[int]:
        """The wire of each ground atom, given as its world and arguments."""
        procedure = self._procedure(signature, tuple(range(signature[1])), self._depth)
        tables = [procedure.table(key) for key in keys]
        self._agenda.run()
        return [(t.answers[0][1] or (self.true,))[0] if t.answers else self.false for t in tables]

    def _instances(self, atom: Literal, table: CallTable) -> list[GroundAnswer]:
        free = [term for term in atom.args if isinstance(term, Var)]
        found = []
        for values, wires, _ in table.answers:
            binding = dict(zip(free, values, strict=True))
            if tuple(binding[variable] for variable in free) == values:
                found.append(
                    GroundAnswer(atom.substitute(binding), wires[0] if wires else self.true)
                )
        return found

    def _procedure(
        self, signature: Signature, bound: tuple[int, ...], depth: int | None
    ) -> Procedure:
        """The calls of a predicate with these places bound, and so much depth left."""
        procedure = self._procedures.get((signature, bound, depth))
        if procedure is not None:
            return procedure
        matching = _head_index(self._dependencies, signature, bound, signature in self._with_facts)
        free = picker([i + 1 for i in range(signature[1]) if i not in bound])
        gates = self._gates.setdefault((signature, depth), {})
        clauses, proofs = self._dependencies.clauses, self._proofs
        compiled: dict[tuple[int, int], Callable[[Row, CallTable], None]] = {}

        def resolve(key: Row, table: CallTable) -> None:
            for head in matching(key):
                number, position = head
                clause = _reading_facts(signature) if number == _OWN_FACTS else clauses[number]
                terms = clause.heads[position].args
                if not clause.body and len(clause.heads) == 1 and Var not in map(type, terms):
                    if self._log is not None:
                        self._log[Grounding(number, 0)] = 1
                    for proof in proofs.of(clause, (number, key[0]), 0, (), 1):
                        proofs.conclude(gates, (key[0], *map(plain, terms)), proof, table, free)
                elif depth != 0 or number == _OWN_FACTS or not clause.body or _is_helper(signature):
                    if head not in compiled:
                        compiled[head] = self._compiled(clause, head, bound, free, depth)
                    compiled[head](key, table)

        ready = self._agenda.ready
        procedure = Procedure({}, lambda key, table: ready.append((resolve, key, table)))
        self._procedures[signature, bound, depth] = procedure
        return procedure

    def _compiled(
        self,
        clause: AnnotatedClause,
        place: tuple[int, int],
        bound: tuple[int, ...],
        free: Callable[[Row], Row],
        depth: int | None,
    ) -> Callable[[Row, CallTable], None]:
        """The clause as a chain of steps, for calls of one of its heads with these places bound."""
        dependencies, head = self._dependencies, clause.heads[place[1]]
        given = [head.args[i] for i in bound]
        goals = goals_of(clause, lambda s: place[0] == _OWN_FACTS or s not in dependencies.heads)
        layout = RowLayout((head, *goals), given)
        goals = ordered(clause, goals, layout.variables)
        if clause.origin and (note := reordering_warning(clause, layout.variables)):
            warn(note)
        below = depth if depth is None or _is_helper(head.signature) else depth - 1
        stratum = dependencies.stratum.get(head.signature, 0)
        callee = partial(self._procedure, depth=below)
        steps = GoalSteps(clause, stratum, layout, dependencies, self._agenda, self._proofs, callee)
        links = [steps.link(goal) for goal in goals]
        first = self._last_step(clause, place, layout, len(bound) + 1, free, depth)
        for link in reversed(links):
            first = link(first)
        constants, is_consistent = layout.constants, agreement(given, 1)

        def enter(key: Row, table: CallTable) -> None:
            if is_consistent is None or is_consistent(key):
                first((*key, table, *constants), (), 1)

        return enter

    def _last_step(
        self,
        clause: AnnotatedClause,
        place: tuple[int, int],
        layout: RowLayout,
        table_slot: int,
        free: Callable[[Row], Row],
        depth: int | None,
    ) -> Step:
        """The step that concludes the head, once the whole body may hold."""
        number, position = place
        head, proofs = clause.heads[position], self._proofs
        variables = [variable for variable in clause.variables if variable in layout.variables]
        atom_of, grounding_of = layout.picker(head.args), layout.picker(variables)
        probabilities_of = layout.picker(clause.computed)
        gates, log = self._gates[head.signature, depth], None if number == _OWN_FACTS else self._log

        def conclude(row: Row, body: tuple[int, ...], count: int) -> None:
            own = proofs.instance(number, probabilities_of(row)[1:]) if clause.computed else number
            chosen = proofs.clauses[own] if clause.computed else clause
            if log is not None:
                values = zip(variables, grounding_of(row)[1:], strict=True)
                log[Grounding(number, position, tuple(values))] = count
            for proof in proofs.of(chosen, (own, *grounding_of(row)), position, body, count):
                proofs.conclude(gates, atom_of(row), proof, row[table_slot], free)

        return conclude


def _head_index(
    dependencies: Dependencies, signature: Signature, bound: tuple[int, ...], has_facts: bool
) -> Callable[[Row], Iterator[tuple[int, int]]]:
    """From a call's key, each clause and head whose constants in the bound places match it."""
    indexes: dict[tuple[int, ...], dict[Row, list[tuple[int, int]]]] = {}
    clauses, bound_terms = dependencies.clauses, picker(bound)
    everywhere = tuple(range(1, len(bound) + 1))
    for head in dependencies.heads.get(signature, ()):
        places, constants = everywhere, bound_terms(clauses[head[0]].heads[head[1]].args)
        if not _PLAIN.issuperset(map(type, constants)):
            places = tuple(k for k in everywhere if type(constants[k - 1]) is not Var)
            constants = tuple(plain(constants[k - 1]) for k in places)
        indexes.setdefault(places, {}).setdefault(constants, []).append(head)
    if has_facts or signature not in dependencies.heads:
        indexes.setdefault((), {}).setdefault((), []).insert(0, (_OWN_FACTS, 0))
    searches = [(picker(places), index) for places, index in indexes.items()]
    return lambda key: (head for pick, index in searches for head in index.get(pick(key), ()))


def _is_helper(signature: Signature) -> bool:
    """Whether it only names a part of a written clause, and so adds no depth."""
    return signature[0].startswith("$")


def _reading_facts(signature: Signature) -> AnnotatedClause:
    """The clause that concludes a predicate from its own facts in the data."""
    atom = Literal(signature[0], tuple(Var(f"A{i}") for i in range(signature[1])))
    return AnnotatedClause((atom,), (1.0,), (atom,), fixed=True)
