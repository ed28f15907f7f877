"""Each goal of a body as a step, which extends a row of values and hands it to the next."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from relearn.logic.clauses import AnnotatedClause, Literal, Signature
from relearn.logic.terms import Var, is_constant
from relearn.lpad.infer.agenda import Agenda, CallTable, Procedure
from relearn.lpad.infer.body_plans import Goal, Lookup, named_variables, place_of
from relearn.lpad.infer.checks import Dependencies
from relearn.lpad.infer.proofs import Proofs
from relearn.lpad.infer.running_clause import Row, RowLayout, Step, agreement, builtin_link, only_if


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
