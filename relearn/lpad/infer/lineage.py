"""Ground programs as circuits of gates, and the part of one that some atoms depend on.

A gate is a `ChosenHead`, or a disjunction of bodies. A body is a conjunction of wires: a gate's
number, or `~number` for its negation.
"""

from __future__ import annotations

import operator
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

from relearn.logic.clauses import AnnotatedClause, Literal
from relearn.lpad.infer.checks import negative_cycle
from relearn.lpad.infer.graphs import strong_components

_ROUNDING = 1e-12
"""Heads that fall this little short of 1, as thirds do, are taken to sum to 1."""


class Choice(NamedTuple):
    """A ground clause's random choice of head, encoded in `width` Boolean variables.

    With `groundings` over 1 it stands for that many of a single-headed clause that differ
    only in the data's rows, and its variable says that at least one of them fires.
    """

    clause: int
    width: int = 1
    groundings: int = 1


class ChosenHead(NamedTuple):
    """The event that a choice picks this head."""

    choice: int
    head: int


Gate: TypeAlias = ChosenHead | Sequence[tuple[int, ...]]


def is_exhaustive(clause: AnnotatedClause) -> bool:
    """Whether a disjunction leaves no chance of choosing none of its heads."""
    return len(clause.heads) > 1 and sum(clause.probabilities) >= 1 - _ROUNDING


def boolean_parameters(clause: AnnotatedClause) -> list[float]:
    """The paper's π: each head's probability, given that no earlier head was chosen."""
    parameters, left = [], 1.0
    for probability in clause.probabilities:
        parameters.append(min(probability / left, 1.0) if left > 0 else 0.0)
        left -= probability
    if is_exhaustive(clause):  # Rounding must not leave a chance to heads that have none.
        last = max(k for k, probability in enumerate(clause.probabilities) if probability > 0)
        parameters[last] = parameters[-1] = 1.0
    return parameters


def inputs_of(gate: Gate) -> list[int]:
    if isinstance(gate, ChosenHead):
        return []
    return [wire if wire >= 0 else ~wire for body in gate for wire in body]


class Lineage(NamedTuple):
    """A circuit on its own, inputs first. Atoms whose proofs are alike have equal lineages."""

    gates: tuple[Gate, ...]
    choices: tuple[Choice, ...]
    roots: tuple[int, ...]
    """The wires that were asked for."""
    cycles: tuple[range, ...] = ()
    """The runs of gates that depend on each other."""


@dataclass
class GroundProgram:
    gates: list[Any] = field(default_factory=list)
    choices: list[Choice] = field(default_factory=list)
    negated: dict[int, tuple[str, Literal]] = field(default_factory=dict)
    """For each gate that a body negates, where it does so and the atom."""

    def add(self, gate: Gate) -> int:
        self.gates.append(gate)
        return len(self.gates) - 1

    def lineage(self, roots: Sequence[int]) -> Lineage:
        """The gates behind these wires, renumbered in the order of a depth-first walk."""
        source = self.gates
        gates: list[Gate] = []
        cycles = []
        choices: dict[int, int] = {}
        wires: dict[int, int] = {}

        def renumbered(body: Iterable[int]) -> tuple[int, ...]:
            return tuple([wires[wire] if wire >= 0 else ~wires[~wire] for wire in body])

        starts = [wire if wire >= 0 else ~wire for wire in roots]
        for members in strong_components(starts, lambda number: inputs_of(source[number])):
            first = members[0]
            gate = source[first]
            if isinstance(gate, ChosenHead):
                wires[first] = len(gates)
                gates.append(ChosenHead(choices.setdefault(gate.choice, len(choices)), gate.head))
            elif len(members) > 1 or first in inputs_of(gate):
                self._check_stratified(members)
                cycles.append(range(len(gates), len(gates) + len(members)))
                wires.update(zip(reversed(members), cycles[-1], strict=True))
                gates += [tuple(map(renumbered, source[member])) for member in reversed(members)]
            else:
                bodies = tuple(dict.fromkeys(map(renumbered, gate)))
                if len(bodies) == 1 and len(bodies[0]) == 1:
                    wires[first] = bodies[0][0]
                else:
                    wires[first] = len(gates)
                    gates.append(bodies)
        kept = tuple([self.choices[number] for number in choices])
        return Lineage(tuple(gates), kept, renumbered(roots), tuple(cycles))

    def _check_stratified(self, cycle: list[int]) -> None:
        for number in cycle:
            if number in self.negated:
                raise negative_cycle(*self.negated[number])

    def independent_groups(self, roots: Sequence[int]) -> list[list[int]]:
        """Positions in `roots`, grouped so that no two groups share a gate or a choice."""
        leader = list(range(len(roots)))

        def leader_of(position: int) -> int:
            while leader[position] != position:
                leader[position] = leader[leader[position]]
                position = leader[position]
            return position

        first_user: dict[int, int] = {}  # Choices are kept under ~number.
        for position, root in enumerate(roots):
            pending = [root if root >= 0 else ~root]
            while pending:
                number = pending.pop()
                if number in first_user:
                    leader[leader_of(first_user[number])] = position
                    continue
                first_user[number] = position
                if number >= 0:
                    gate = self.gates[number]
                    pending += [~gate.choice] if isinstance(gate, ChosenHead) else inputs_of(gate)
        groups: dict[int, list[int]] = {}
        for position in range(len(roots)):
            groups.setdefault(leader_of(position), []).append(position)
        return list(groups.values())


def combined(combine: Callable[[Any, Any], Any], operands: list[Any], neutral: Any) -> Any:
    """Combine in pairs: a long list of diagrams then costs n log n, whatever their order."""
    while len(operands) > 1:
        odd = operands[-1:] if len(operands) % 2 else []
        operands = [*map(combine, operands[::2], operands[1::2]), *odd]
    return operands[0] if operands else neutral


def truth_values(
    lineage: Lineage,
    variables: Sequence[Sequence[Any]],
    true: Any,
    after_each: Callable[[], None] = lambda: None,
) -> list[Any]:
    """The value of each root, given each choice's Boolean variables.

    Values are of any type with `&`, `|`, `~` and `==`: diagrams, or one bit per sampled world.
    A cycle takes its least fixpoint, so that no atom supports itself.
    """
    false = ~true
    values = [false] * len(lineage.gates)

    def wire_values(wires: Iterable[int]) -> list[Any]:
        return [values[wire] if wire >= 0 else ~values[~wire] for wire in wires]

    def value_of(gate: Gate) -> Any:
        after_each()
        if isinstance(gate, ChosenHead):
            own = variables[gate.choice]
            value = own[gate.head] if gate.head < len(own) else true
            for earlier in reversed(own[: gate.head]):
                value = ~earlier & value
            return value
        proofs = [combined(operator.and_, wire_values(body), true) for body in gate]
        return combined(operator.or_, proofs, false)

    done = 0
    for cycle in (*lineage.cycles, range(len(values), len(values))):
        for number in range(done, cycle.start):
            values[number] = value_of(lineage.gates[number])
        _settle(cycle, lineage.gates, values, value_of)
        done = cycle.stop
    return wire_values(lineage.roots)


def _settle(
    cycle: range, gates: Sequence[Gate], values: list[Any], value_of: Callable[[Gate], Any]
) -> None:
    """Work the cycle's gates out again and again, until no value changes."""
    users: dict[int, list[int]] = {number: [] for number in cycle}
    for number in cycle:
        for used in inputs_of(gates[number]):
            if used in cycle:
                users[used].append(number)
    pending, queued = deque(cycle), set(cycle)
    while pending:
        number = pending.popleft()
        queued.remove(number)
        value = value_of(gates[number])
        if value != values[number]:
            values[number] = value
            woken = [user for user in dict.fromkeys(users[number]) if user not in queued]
            queued.update(woken)
            pending.extend(woken)
