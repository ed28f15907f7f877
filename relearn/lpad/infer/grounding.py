"""Grounding only what a query needs.

A call is a predicate with some arguments bound, as in magic sets, and has one table of answers.
Each new answer meets each clause waiting on that table once, which is the semi-naive fixpoint.
`Grounder` resolves the calls, `GoalSteps` runs a body, `Proofs` writes what is derived into the
ground program, and `Agenda` orders the work.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from relearn.errors import RelearnError
from relearn.logic.clauses import AnnotatedClause, Clause, Literal, Signature
from relearn.logic.definitions import reordering_warning
from relearn.logic.printing import clause_text
from relearn.logic.terms import Var, is_constant
from relearn.logic.values import plain
from relearn.lpad.infer.body_plans import Goal, Lookup, goals_of, named_variables, ordered, place_of
from relearn.lpad.infer.checks import Dependencies, with_probabilities
from relearn.lpad.infer.lineage import Choice, ChosenHead, GroundProgram, is_exhaustive
from relearn.lpad.infer.running_clause import (
    Row,
    RowLayout,
    Step,
    agreement,
    builtin_link,
    only_if,
    picker,
)
from relearn.runtime import warn

if TYPE_CHECKING:  # A program without data need not wait for the engine to be imported.
    from relearn.lpad.infer.lookups import Lookups

MAX_SIZE = 4_000_000
"""How many calls and ground clauses to hold at most: roughly 1.5 GB."""
_PLAIN = frozenset({str, int, float})
_OWN_FACTS = -1
"""In place of a clause's number: the predicate's facts in the data."""
_LookupShape: TypeAlias = tuple[tuple[Literal, ...], tuple[Var, ...], tuple[Var, ...]]
"""Literals over the data, the variables that are given, and those that are wanted."""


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


@dataclass
class GoalSteps:
    """For one clause. `procedure_of` gives the calls of a predicate with some places bound."""

    clause: AnnotatedClause
    stratum: int
    layout: RowLayout
    dependencies: Dependencies
    agenda: Agenda
    proofs: Proofs
    procedure_of: Callable[[Signature, tuple[int, ...]], Procedure]

    def link(self, goal: Goal) -> Callable[[Step], Step]:
        """What makes the goal's step once the next is known. Its variables join the layout."""
        layout = self.layout
        if isinstance(goal, Literal) and goal.is_builtin:
            recurs = any(self.dependencies.is_recursive(h.signature) for h in self.clause.heads)
            return builtin_link(self.clause, goal, layout, recurs, self.agenda.has_data)
        terms = goal.variables if isinstance(goal, Lookup) else goal.args
        bound = tuple(i for i, t in enumerate(terms) if is_constant(t) or t in layout.variables)
        free = [term for i, term in enumerate(terms) if i not in bound]
        key_of = layout.picker([terms[i] for i in bound])
        if isinstance(goal, Lookup):
            procedure = self.agenda.lookup(goal, bound)
        else:
            procedure = self.procedure_of(goal.signature, bound)
        if goal.negated:
            return partial(self._negation, goal, procedure, key_of, agreement(free, 0))
        is_consistent = agreement(free, layout.width)
        layout.extend(free)
        return lambda proceed: self._call(procedure, key_of, only_if(is_consistent, proceed))

    def _call(self, procedure: Procedure, key_of: Callable[[Row], Row], proceed: Step) -> Step:
        clause, grow, table_of = self.clause, self.agenda.grow, procedure.table

        def call(row: Row, body: tuple[int, ...], count: int) -> None:
            grow(clause)
            table = table_of(key_of(row))
            table.waiting.append((proceed, row, body, count))
            for values, wires, more in table.answers[:]:
                proceed(row + values, body + wires, count * more)

        return call

    def _negation(
        self,
        goal: Goal,
        procedure: Procedure,
        key_of: Callable[[Row], Row],
        is_consistent: Callable[[Row], bool] | None,
        proceed: Step,
    ) -> Step:
        """Wait for the call's answers, so that a certain one stops this grounding at once."""
        gates: dict[Row, int] = {}
        true, false = self.proofs.true, self.proofs.false

        def resume(table: CallTable, key: Row, row: Row, body: tuple[int, ...], count: int) -> None:
            if key not in gates:
                gates[key] = self._any_answer(goal, table, key, is_consistent)
            if gates[key] != true:
                proceed(row, body if gates[key] == false else (*body, ~gates[key]), count)

        def call(row: Row, body: tuple[int, ...], count: int) -> None:
            self.agenda.grow(self.clause)
            key = key_of(row)
            task = (resume, procedure.table(key), key, row, body, count)
            self.agenda.after_lower_strata(self.stratum, task)

        return call

    def _any_answer(
        self, goal: Goal, table: CallTable, key: Row, is_consistent: Callable[[Row], bool] | None
    ) -> int:
        """The gate of the disjunction of the table's answers, those still to come included."""
        bodies: list[tuple[int, ...]] = []

        def collect(values: Row, wires: tuple[int, ...], _: int) -> None:
            if is_consistent is None or is_consistent(values):
                bodies.append(wires)

        table.waiting.append((collect, (), (), 1))
        for answer in table.answers:
            collect(*answer)
        strata = self.dependencies.stratum
        is_complete = isinstance(goal, Lookup) or strata[goal.signature] < self.stratum
        if () in bodies or (is_complete and not bodies):
            return self.proofs.true if bodies else self.proofs.false
        gate = self.proofs.program.add(bodies)
        if isinstance(goal, Literal) and not is_complete:
            self.proofs.program.negated[gate] = place_of(self.clause), self._called(goal, key)
        return gate

    def _called(self, goal: Literal, key: Row) -> Literal:
        values, named = iter(key[1:]), named_variables(self.clause)
        terms = [next(values) if is_constant(t) or t in named else Var("_") for t in goal.args]
        return Literal(goal.predicate, tuple(terms))


class Proofs:
    """With `merging`, groundings that differ only in the data's rows are one counted `Choice`."""

    def __init__(self, clauses: Sequence[AnnotatedClause], agenda: Agenda, merging: bool) -> None:
        self.program = GroundProgram()
        self.true, self.false = self.program.add([()]), self.program.add([])
        self.clauses = list(clauses)
        """What choices refer to: the program's clauses, then one for each computed probability."""
        self._agenda, self._merging = agenda, merging
        self._instances: dict[Row, int] = {}
        self._choices: dict[Row, range] = {}
        self._outcomes: dict[ChosenHead, int] = {}

    def instance(self, number: int, probabilities: Row) -> int:
        """The number of a clause's copy with the probabilities that its body has worked out."""
        key = (number, *probabilities)
        if key not in self._instances:
            self._instances[key] = len(self.clauses)
            self.clauses.append(with_probabilities(self.clauses[number], probabilities))
        return self._instances[key]

    def of(
        self, clause: AnnotatedClause, grounding: Row, head: int, body: tuple[int, ...], count: int
    ) -> list[tuple[int, ...]]:
        """The body, joined to the event that the grounding's choice picks this head.

        A `grounding` is the clause's number, the world, and the values of its variables.
        """
        if clause.is_certain:
            self._agenda.grow(clause)
            return [body]
        if clause.single_choice:
            self._agenda.grow(clause)
            grounding, count = grounding[:2], 1
        choices = self._choices.get(grounding)
        if choices is None:
            # If some head must be chosen, the last needs no variable: it is what is left.
            width = len(clause.heads) - 1 if is_exhaustive(clause) else len(clause.heads)
            copies = 1 if self._merging and len(clause.heads) == 1 else count
            self._agenda.grow(clause, copies)
            known = self.program.choices
            choices = self._choices[grounding] = range(len(known), len(known) + copies)
            known += [Choice(grounding[0], width, count // copies)] * copies
        proofs = []
        for choice in choices:
            outcome = ChosenHead(choice, head)
            if outcome not in self._outcomes:
                self._outcomes[outcome] = self.program.add(outcome)
            proofs.append((*body, self._outcomes[outcome]))
        return proofs

    def conclude(
        self,
        gates: dict[Row, int],
        atom: Row,
        proof: tuple[int, ...],
        table: CallTable,
        free: Callable[[Row], Row],
    ) -> None:
        """Add a proof to the atom's gate, and wake those waiting on the table if it is news."""
        gate = gates.get(atom)
        if gate is None:
            gate = gates[atom] = self.program.add([])
        bodies = self.program.gates[gate]
        if not proof:
            bodies[:] = [()]
        elif not bodies or bodies[0]:
            bodies.append(proof)
        if gate not in table.seen:
            table.seen.add(gate)
            values, wires = free(atom), (gate,) if bodies[0] else ()
            table.answers.append((values, wires, 1))
            for proceed, row, body, count in table.waiting:
                self._agenda.ready.append((proceed, row + values, body + wires, count))


class CallTable:
    """One call. An answer is the free arguments' values, its gate if uncertain, and its count."""

    __slots__ = ("answers", "seen", "waiting")

    def __init__(self) -> None:
        self.answers: list[tuple[Row, tuple[int, ...], int]] = []
        self.seen: set[int] = set()
        self.waiting: list[tuple[Step, Row, tuple[int, ...], int]] = []


class Procedure(NamedTuple):
    """The calls of one shape. A key is the world, then the bound arguments."""

    tables: dict[Row, CallTable]
    start: Callable[[Row, CallTable], None]

    def table(self, key: Row) -> CallTable:
        """The call's table. The first time, the work that fills it is started."""
        table = self.tables.get(key)
        if table is None:
            table = self.tables[key] = CallTable()
            self.start(key, table)
        return table


class Agenda:
    """A task is a function and its arguments.

    Calls on the data wait until no task is ready, and then go to the database in one batch per
    join. Negations wait longest, since they need all the answers of what they negate.
    """

    def __init__(self, data: Lookups | None, max_size: int) -> None:
        self.ready: deque[tuple[Any, ...]] = deque()
        self.has_data = data is not None
        self._data, self._max_size, self._size = data, max_size, 0
        self._lookups: dict[_LookupShape, Procedure] = {}
        self._for_database: dict[_LookupShape, list[tuple[Row, CallTable]]] = {}
        self._negations: dict[int, list[tuple[Any, ...]]] = {}

    def run(self) -> None:
        ready = self.ready
        while ready or self._for_database or self._negations:
            while ready:
                task, *arguments = ready.popleft()
                task(*arguments)
            if self._for_database:
                self._ask_database(next(iter(self._for_database)))
            elif self._negations:  # Everything below the lowest stratum is now complete.
                ready.extend(self._negations.pop(min(self._negations)))

    def after_lower_strata(self, stratum: int, task: tuple[Any, ...]) -> None:
        self._negations.setdefault(stratum, []).append(task)

    def lookup(self, lookup: Lookup, bound: tuple[int, ...]) -> Procedure:
        """The calls of literals over the data with these of their variables bound."""
        given = tuple(lookup.variables[i] for i in bound)
        shape = (lookup.body, given, tuple(v for v in lookup.variables if v not in given))

        def start(key: Row, table: CallTable) -> None:
            self._for_database.setdefault(shape, []).append((key, table))

        return self._lookups.setdefault(shape, Procedure({}, start))

    def grow(self, clause: AnnotatedClause, amount: int = 1) -> None:
        """Count calls or ground clauses against the limit on memory."""
        self._size += amount
        if self._size > self._max_size:
            raise RelearnError(
                f"{place_of(clause)}: the ground program has passed {self._max_size:,} parts. Bind "
                "more of the query's arguments, put the clause's most selective literals first, or "
                "bound a recursion, as with --set depth=2."
            )

    def _ask_database(self, shape: _LookupShape) -> None:
        assert self._data is not None
        calls = self._for_database.pop(shape)
        found = self._data.answers(*shape, [key for key, _ in calls])
        for (_, table), rows in zip(calls, found, strict=True):
            table.answers += [(tuple(map(plain, values)), (), count) for values, count in rows]
            waiting, table.waiting = table.waiting, []
            for proceed, row, wires, count in waiting:
                for values, _, more in table.answers:
                    proceed(row + values, wires, count * more)
