"""Grounding only what a query needs.

A call is a predicate with some arguments bound, as in magic sets, and has one table of answers.
Each new answer meets each clause waiting on that table once, which is the semi-naive fixpoint.
Calls on the data wait until nothing else can run, then go to the database in one batch per join.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Collection, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from relearn.errors import RelearnError
from relearn.logic.clauses import AnnotatedClause, Clause, Literal, Signature
from relearn.logic.printing import clause_text
from relearn.logic.terms import Var, is_constant
from relearn.logic.values import plain
from relearn.lpad.infer.body_plans import Goal, Lookup, goals_of, named_variables, ordered, place_of
from relearn.lpad.infer.checks import Dependencies, with_probabilities
from relearn.lpad.infer.lineage import Choice, GroundProgram, Outcome, is_exhaustive
from relearn.lpad.infer.running_clause import (
    Layout,
    Row,
    Step,
    agreement,
    builtin_link,
    only_if,
    picker,
)
from relearn.runtime import without_collection

if TYPE_CHECKING:
    from relearn.engine.lookups import Lookups

MAX_SIZE = 4_000_000
"""How many calls and ground clauses to hold at most: roughly 1.5 GB."""
_PLAIN = frozenset({str, int, float})


class Table:
    """One call. An answer is the free arguments' values, its gate if uncertain, and its count."""

    __slots__ = ("answers", "seen", "waiting")

    def __init__(self) -> None:
        self.answers: list[tuple[Row, tuple[int, ...], int]] = []
        self.seen: set[int] = set()
        self.waiting: list[tuple[Step, Row, tuple[int, ...], int]] = []


class Procedure(NamedTuple):
    """The calls of one shape. A key is the world, then the bound arguments."""

    tables: dict[Row, Table]
    start: Callable[[Row, Table], None]


class Answer(NamedTuple):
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
        self.program = GroundProgram()
        self.clauses = list(dependencies.clauses)
        """What choices refer to: the program's clauses, then one for each computed probability."""
        self._instances_of: dict[Row, int] = {}
        self.true, self.false = self.program.add([()]), self.program.add([])
        self._dependencies, self._data, self._depth = dependencies, data, depth
        self._with_facts, self._merging, self._log = with_facts, merging, log
        self._procedures: dict[tuple[Any, ...], Procedure] = {}
        self._atoms: dict[tuple[Signature, int | None], dict[Row, int]] = {}
        self._choices: dict[Row, range] = {}
        self._outcomes: dict[Outcome, int] = {}
        self._agenda: deque[tuple[Any, ...]] = deque()
        self._for_database: dict[tuple[Any, ...], list[tuple[Row, Table]]] = {}
        self._negations: dict[int, list[tuple[Any, ...]]] = {}
        self._size = 0

    def answers(self, asked: Sequence[tuple[Any, Literal]]) -> list[list[Answer]]:
        """For each world and atom, the ground instances that may be true."""
        tables = []
        for world, atom in asked:
            bound = tuple(i for i, term in enumerate(atom.args) if not isinstance(term, Var))
            key = (world, *[plain(atom.args[i]) for i in bound])
            tables.append(self._table(self._procedure(atom.signature, bound, self._depth), key))
        self._run()
        return [
            self._instances(atom, table) for (_, atom), table in zip(asked, tables, strict=True)
        ]

    def wires(self, signature: Signature, keys: Sequence[Row]) -> list[int]:
        """The wire of each ground atom, given as its world and arguments."""
        procedure = self._procedure(signature, tuple(range(signature[1])), self._depth)
        tables = [self._table(procedure, key) for key in keys]
        self._run()
        return [(t.answers[0][1] or (self.true,))[0] if t.answers else self.false for t in tables]

    def _instances(self, atom: Literal, table: Table) -> list[Answer]:
        free = [term for term in atom.args if isinstance(term, Var)]
        found = []
        for values, wires, _ in table.answers:
            binding = dict(zip(free, values, strict=True))
            if tuple(binding[variable] for variable in free) == values:
                found.append(Answer(atom.substitute(binding), wires[0] if wires else self.true))
        return found

    def _run(self) -> None:
        agenda = self._agenda
        with without_collection():
            while agenda or self._for_database or self._negations:
                while agenda:
                    task, *arguments = agenda.popleft()
                    task(*arguments)
                if self._for_database:
                    self._ask_database(next(iter(self._for_database)))
                elif self._negations:  # Everything below the lowest stratum is now complete.
                    agenda.extend(self._negations.pop(min(self._negations)))

    def _ask_database(self, shape: tuple[Any, ...]) -> None:
        assert self._data is not None
        calls = self._for_database.pop(shape)
        body, given, wanted = shape
        found = self._data.answers(body, given, wanted, [key for key, _ in calls])
        for (_, table), rows in zip(calls, found, strict=True):
            table.answers += [(tuple(map(plain, values)), (), count) for values, count in rows]
            waiting, table.waiting = table.waiting, []
            for proceed, row, wires, count in waiting:
                for values, _, more in table.answers:
                    proceed(row + values, wires, count * more)

    def _table(self, procedure: Procedure, key: Row) -> Table:
        table = procedure.tables.get(key)
        if table is None:
            table = procedure.tables[key] = Table()
            procedure.start(key, table)
        return table

    def _grow(self, clause: AnnotatedClause, amount: int = 1) -> None:
        self._size += amount
        if self._size > MAX_SIZE:
            raise RelearnError(
                f"{place_of(clause)}: the ground program has passed {MAX_SIZE:,} parts. Bind more "
                "of the query's arguments, put the clause's most selective literals first, or "
                "bound a recursion, as with --set depth=2."
            )

    def _lookup(self, lookup: Lookup, bound: tuple[int, ...]) -> Procedure:
        given = tuple(lookup.variables[i] for i in bound)
        shape = (lookup.body, given, tuple(v for v in lookup.variables if v not in given))

        def start(key: Row, table: Table) -> None:
            self._for_database.setdefault(shape, []).append((key, table))

        return self._procedures.setdefault(shape, Procedure({}, start))

    def _procedure(
        self, signature: Signature, bound: tuple[int, ...], depth: int | None
    ) -> Procedure:
        procedure = self._procedures.get((signature, bound, depth))
        if procedure is not None:
            return procedure
        # Clauses are indexed by the constants that their heads have in the bound places.
        indexes: dict[tuple[int, ...], dict[Row, list[tuple[int, int]]]] = {}
        clauses = self._dependencies.clauses
        bound_terms, everywhere = picker(bound), tuple(range(1, len(bound) + 1))
        for head in self._dependencies.heads.get(signature, ()):
            places, constants = everywhere, bound_terms(clauses[head[0]].heads[head[1]].args)
            if not _PLAIN.issuperset(map(type, constants)):
                places = tuple(k for k in everywhere if type(constants[k - 1]) is not Var)
                constants = tuple(plain(constants[k - 1]) for k in places)
            indexes.setdefault(places, {}).setdefault(constants, []).append(head)
        if signature in self._with_facts or signature not in self._dependencies.heads:
            indexes.setdefault((), {}).setdefault((), []).insert(0, (-1, 0))
        searches = [(picker(places), index) for places, index in indexes.items()]
        free = picker([i + 1 for i in range(signature[1]) if i not in bound])
        atoms = self._atoms.setdefault((signature, depth), {})
        compiled: dict[tuple[int, int], Callable[[Row, Table], None]] = {}

        def resolve(key: Row, table: Table) -> None:
            for constants_of, index in searches:
                for head in index.get(constants_of(key), ()):
                    number, position = head
                    clause = clauses[number] if number >= 0 else _reading_facts(signature)
                    terms = clause.heads[position].args
                    if not clause.body and len(clause.heads) == 1 and Var not in map(type, terms):
                        atom = (key[0], *map(plain, terms))
                        if self._log is not None:
                            self._log[Grounding(number, 0)] = 1
                        for proof in self._proofs(clause, (number, key[0]), 0, (), 1):
                            self._conclude(atoms, atom, proof, table, free)
                        continue
                    if depth == 0 and number >= 0 and clause.body and not _is_helper(signature):
                        continue
                    if head not in compiled:
                        compiled[head] = self._compiled(clause, head, bound, free, depth)
                    compiled[head](key, table)

        procedure = Procedure({}, lambda key, table: self._agenda.append((resolve, key, table)))
        self._procedures[signature, bound, depth] = procedure
        return procedure

    def _compiled(
        self,
        clause: AnnotatedClause,
        place: tuple[int, int],
        bound: tuple[int, ...],
        free: Callable[[Row], Row],
        depth: int | None,
    ) -> Callable[[Row, Table], None]:
        """The clause as a chain of steps, for calls of one of its heads with these places bound."""
        number, position = place
        head = clause.heads[position]
        below = depth if depth is None or _is_helper(head.signature) else depth - 1
        goals = goals_of(clause, lambda s: number < 0 or s not in self._dependencies.heads)
        layout = Layout((head, *goals), [head.args[i] for i in bound])
        goals = ordered(clause, goals, layout.variables)
        constants, is_consistent = layout.constants, agreement([head.args[i] for i in bound], 1)
        stratum = self._dependencies.stratum.get(head.signature, 0)
        links = [self._link(clause, goal, layout, stratum, below) for goal in goals]
        atom_of = layout.picker(head.args)
        variables = [variable for variable in clause.variables if variable in layout.variables]
        grounding_of, log = layout.picker(variables), self._log if number >= 0 else None
        atoms, table_slot = self._atoms[head.signature, depth], len(bound) + 1

        probabilities_of = layout.picker(clause.computed)

        def conclude(row: Row, body: tuple[int, ...], count: int) -> None:
            own = self._instance(number, probabilities_of(row)[1:]) if clause.computed else number
            chosen = self.clauses[own] if clause.computed else clause
            if log is not None:
                values = zip(variables, grounding_of(row)[1:], strict=True)
                log[Grounding(number, position, tuple(values))] = count
            for proof in self._proofs(chosen, (own, *grounding_of(row)), position, body, count):
                self._conclude(atoms, atom_of(row), proof, row[table_slot], free)

        first: Step = conclude
        for link in reversed(links):
            first = link(first)

        def enter(key: Row, table: Table) -> None:
            if is_consistent is None or is_consistent(key):
                first((*key, table, *constants), (), 1)

        return enter

    def _instance(self, number: int, probabilities: Row) -> int:
        key = (number, *probabilities)
        if key not in self._instances_of:
            self._instances_of[key] = len(self.clauses)
            self.clauses.append(with_probabilities(self.clauses[number], probabilities))
        return self._instances_of[key]

    def _link(
        self, clause: AnnotatedClause, goal: Goal, layout: Layout, stratum: int, depth: int | None
    ) -> Callable[[Step], Step]:
        """What makes the goal's step once the next is known. Its variables join the layout."""
        if isinstance(goal, Literal) and goal.is_builtin:
            is_recursive = any(self._dependencies.is_recursive(h.signature) for h in clause.heads)
            return builtin_link(clause, goal, layout, is_recursive, self._data is not None)
        terms = goal.variables if isinstance(goal, Lookup) else goal.args
        bound = tuple(i for i, t in enumerate(terms) if is_constant(t) or t in layout.variables)
        free = [term for i, term in enumerate(terms) if i not in bound]
        key_of = layout.picker([terms[i] for i in bound])
        if isinstance(goal, Lookup):
            procedure = self._lookup(goal, bound)
        else:
            procedure = self._procedure(goal.signature, bound, depth)
        if goal.negated:
            is_consistent = agreement(free, 0)
            return lambda step: self._negation(
                clause, goal, procedure, key_of, is_consistent, stratum, step
            )
        is_consistent = agreement(free, layout.width)
        layout.extend(free)

        def link(proceed: Step) -> Step:
            proceed = only_if(is_consistent, proceed)

            def call(row: Row, body: tuple[int, ...], count: int) -> None:
                self._grow(clause)
                table = self._table(procedure, key_of(row))
                table.waiting.append((proceed, row, body, count))
                for values, wires, more in table.answers[:]:
                    proceed(row + values, body + wires, count * more)

            return call

        return link

    def _negation(
        self,
        clause: AnnotatedClause,
        goal: Goal,
        procedure: Procedure,
        key_of: Callable[[Row], Row],
        is_consistent: Callable[[Row], bool] | None,
        stratum: int,
        proceed: Step,
    ) -> Step:
        """Wait for the call's answers, so that a certain one stops this grounding at once."""
        gates: dict[Row, int] = {}
        is_lower = isinstance(goal, Lookup) or self._dependencies.stratum[goal.signature] < stratum

        def gate_of(table: Table, key: Row) -> int:
            """The disjunction of the table's answers, those still to come included."""
            bodies: list[tuple[int, ...]] = []

            def collect(values: Row, wires: tuple[int, ...], _: int) -> None:
                if is_consistent is None or is_consistent(values):
                    bodies.append(wires)

            table.waiting.append((collect, (), (), 1))
            for answer in table.answers:
                collect(*answer)
            if () in bodies or (is_lower and not bodies):
                return self.true if bodies else self.false
            gate = self.program.add(bodies)
            if isinstance(goal, Literal) and not is_lower:
                self.program.negated[gate] = place_of(clause), _called(goal, clause, key)
            return gate

        def resume(table: Table, key: Row, row: Row, body: tuple[int, ...], count: int) -> None:
            if key not in gates:
                gates[key] = gate_of(table, key)
            if gates[key] != self.true:
                proceed(row, body if gates[key] == self.false else (*body, ~gates[key]), count)

        def call(row: Row, body: tuple[int, ...], count: int) -> None:
            self._grow(clause)
            key = key_of(row)
            waiting = (resume, self._table(procedure, key), key, row, body, count)
            self._negations.setdefault(stratum, []).append(waiting)

        return call

    def _proofs(
        self, clause: AnnotatedClause, grounding: Row, head: int, body: tuple[int, ...], count: int
    ) -> list[tuple[int, ...]]:
        """The body, joined to the event that the grounding's choice picks this head."""
        if clause.is_certain:
            self._grow(clause)
            return [body]
        choices = self._choices.get(grounding)
        if choices is None:
            width = len(clause.heads) - is_exhaustive(clause)
            copies = 1 if self._merging and len(clause.heads) == 1 else count
            self._grow(clause, copies)
            known = self.program.choices
            choices = self._choices[grounding] = range(len(known), len(known) + copies)
            known += [Choice(grounding[0], width, count // copies)] * copies
        proofs = []
        for choice in choices:
            outcome = Outcome(choice, head)
            if outcome not in self._outcomes:
                self._outcomes[outcome] = self.program.add(outcome)
            proofs.append((*body, self._outcomes[outcome]))
        return proofs

    def _conclude(
        self,
        atoms: dict[Row, int],
        atom: Row,
        proof: tuple[int, ...],
        table: Table,
        free: Callable[[Row], Row],
    ) -> None:
        gate = atoms.get(atom)
        if gate is None:
            gate = atoms[atom] = self.program.add([])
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
                self._agenda.append((proceed, row + values, body + wires, count))


def _is_helper(signature: Signature) -> bool:
    """Whether it only names a part of a written clause, and so adds no depth."""
    return signature[0].startswith("$")


def _reading_facts(signature: Signature) -> AnnotatedClause:
    """The clause that concludes a predicate from its own facts in the data."""
    atom = Literal(signature[0], tuple(Var(f"A{i}") for i in range(signature[1])))
    return AnnotatedClause((atom,), (1.0,), (atom,), fixed=True)


def _called(goal: Literal, clause: AnnotatedClause, key: Row) -> Literal:
    values, named = iter(key[1:]), named_variables(clause)
    terms = [next(values) if is_constant(t) or t in named else Var("_") for t in goal.args]
    return Literal(goal.predicate, tuple(terms))
