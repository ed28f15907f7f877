"""Writes what grounding derives into the ground program: choices, and the proofs of atoms."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from relearn.logic.clauses import AnnotatedClause
from relearn.lpad.infer.agenda import Agenda, CallTable
from relearn.lpad.infer.checks import with_probabilities
from relearn.lpad.infer.lineage import Choice, ChosenHead, GroundProgram, is_exhaustive
from relearn.lpad.infer.running_clause import Row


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
            width = len(clause.heads) - is_exhaustive(clause)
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
