"""Working out, without a diagram, the parts of a lineage that share nothing with the rest."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from typing import TypeAlias

from relearn.lpad.infer.lineage import Choice, ChosenHead, Gate, Lineage, inputs_of

Chance: TypeAlias = tuple[float, float]
"""The logarithms of the probabilities of being true and false. Either may be all but 0."""

_Body: TypeAlias = tuple[int, ...]

SURE: Chance = (0.0, -math.inf)


def chance(probability: float, count: int = 1) -> Chance:
    """The chance that at least one of `count` independent events of this probability happens."""
    if probability in (0, 1):
        return SURE if probability else SURE[::-1]
    none = count * math.log1p(-probability)
    return math.log(-math.expm1(none)), none


def _log_sum(first: float, second: float) -> float:
    high, low = (first, second) if first > second else (second, first)
    return high if low == -math.inf else high + math.log1p(math.exp(low - high))


def both(first: Chance, second: Chance) -> Chance:
    return first[0] + second[0], _log_sum(first[1], first[0] + second[1])


def either(first: Chance, second: Chance) -> Chance:
    return _log_sum(first[0], first[1] + second[0]), first[1] + second[1]


def folded(
    lineage: Lineage, chances: Sequence[Sequence[Chance]]
) -> tuple[Lineage, list[Sequence[Chance]]]:
    """An equivalent lineage, and its choices' chances, with private parts as single choices.

    A gate is private when one wire reads it and all that it reads is private.
    """
    folder = _Folder(lineage, chances)
    done = 0
    for cycle in lineage.cycles:
        folder.add_gates(range(done, cycle.start))
        folder.add_cycle(cycle)
        done = cycle.stop
    folder.add_gates(range(done, len(lineage.gates)))
    return folder.result()


class _Folder:
    """Takes the old gates in order. Each ends up either private, as a mere chance, or rewired."""

    def __init__(self, lineage: Lineage, chances: Sequence[Sequence[Chance]]) -> None:
        self._old, self._old_chances = lineage, chances
        self._readers = Counter(used for gate in lineage.gates for used in inputs_of(gate))
        self._roots = set(inputs_of([lineage.roots]))
        self._outcomes = Counter(g.choice for g in lineage.gates if isinstance(g, ChosenHead))
        self._private: dict[int, Chance] = {}
        self._wires: dict[int, int] = {}
        self._kept_choices: dict[int, int] = {}
        self._gates: list[Gate] = []
        self._choices: list[Choice] = []
        self._chances: list[Sequence[Chance]] = []
        self._cycles: list[range] = []

    def result(self) -> tuple[Lineage, list[Sequence[Chance]]]:
        roots, cycles = self._rewired(self._old.roots), tuple(self._cycles)
        return Lineage(tuple(self._gates), tuple(self._choices), roots, cycles), self._chances

    def add_gates(self, numbers: range) -> None:
        for number in numbers:
            gate = self._old.gates[number]
            own = self._outcome(gate) if isinstance(gate, ChosenHead) else self._disjunction(gate)
            if own is None:
                self._wires[number] = len(self._gates) - 1
            elif self._readers[number] == 1 and number not in self._roots:
                self._private[number] = own
            else:
                self._wires[number] = self._new_variable(own)

    def add_cycle(self, cycle: range) -> None:
        """Copy gates that read each other. All get their new wires before any input is rewired."""
        members = [self._with_variables(self._grouped(self._old.gates[n])) for n in cycle]  # type: ignore[arg-type]
        self._cycles.append(range(len(self._gates), len(self._gates) + len(members)))
        self._wires.update(zip(cycle, self._cycles[-1], strict=True))
        for bodies in members:
            self._add_disjunction(bodies)

    def _outcome(self, gate: ChosenHead) -> Chance | None:
        """The gate's chance, if no other head of its choice is read. Else None: it stays a gate."""
        bits = self._old_chances[gate.choice]
        if self._outcomes[gate.choice] == 1:
            own = bits[gate.head] if gate.head < len(bits) else SURE
            for earlier in bits[: gate.head]:
                own = both(own, earlier[::-1])
            return own
        if gate.choice not in self._kept_choices:
            self._kept_choices[gate.choice] = len(self._choices)
            self._choices.append(self._old.choices[gate.choice])
            self._chances.append(bits)
        self._gates.append(ChosenHead(self._kept_choices[gate.choice], gate.head))
        return None

    def _disjunction(self, bodies: Sequence[_Body]) -> Chance | None:
        """The gate's chance, if no other gate reads its inputs. Else None: it stays a gate."""
        groups = self._grouped(bodies)
        if not any(groups):
            return groups.get((), SURE[::-1])
        self._add_disjunction(self._with_variables(groups))
        return None

    def _grouped(self, bodies: Sequence[_Body]) -> dict[_Body, Chance]:
        """For each conjunction of shared wires, the chance that the private ones complete it."""
        groups: dict[_Body, Chance] = {}
        private = self._private
        for body in bodies:
            own, shared = SURE, []
            for wire in body:
                if wire in private:
                    own = both(own, private[wire])
                elif ~wire in private:
                    own = both(own, private[~wire][::-1])
                else:
                    shared.append(wire)
            key = tuple(shared)
            groups[key] = either(groups[key], own) if key in groups else own
        return groups

    def _with_variables(self, groups: dict[_Body, Chance]) -> list[tuple[_Body, _Body]]:
        """Each conjunction's old shared wires, and a new variable for its private ones."""
        return [(key, () if c == SURE else (self._new_variable(c),)) for key, c in groups.items()]

    def _add_disjunction(self, bodies: list[tuple[_Body, _Body]]) -> None:
        self._gates.append(tuple(self._rewired(shared) + new for shared, new in bodies))

    def _new_variable(self, own: Chance) -> int:
        self._gates.append(ChosenHead(len(self._choices), 0))
        self._choices.append(Choice(-1))
        self._chances.append([own])
        return len(self._gates) - 1

    def _rewired(self, body: Sequence[int]) -> _Body:
        wires = self._wires
        return tuple([wires[wire] if wire >= 0 else ~wires[~wire] for wire in body])
