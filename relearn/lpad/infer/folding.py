"""Working out, without a diagram, the parts of a lineage that share nothing with the rest."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from typing import TypeAlias

from relearn.lpad.infer.lineage import Choice, Gate, Lineage, Outcome, inputs_of

Chance: TypeAlias = tuple[float, float]
"""The logarithms of the probabilities of being true and false. Either may be all but 0."""

SURE: Chance = (0.0, -math.inf)


def chance(probability: float, count: int = 1) -> Chance:
    """That at least one of `count` independent events of this probability happens."""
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
    readers = Counter(used for gate in lineage.gates for used in inputs_of(gate))
    readers.update(inputs_of([lineage.roots]))
    outcomes = Counter(gate.choice for gate in lineage.gates if isinstance(gate, Outcome))
    in_cycle = {number for cycle in lineage.cycles for number in cycle}
    private: dict[int, Chance] = {}
    gates: list[Gate] = []
    choices: list[Choice] = []
    kept_chances: list[Sequence[Chance]] = []
    kept_choices: dict[int, int] = {}
    wires: dict[int, int] = {}
    cycles = []

    def new_variable(own: Chance) -> int:
        gates.append(Outcome(len(choices), 0))
        choices.append(Choice(-1))
        kept_chances.append([own])
        return len(gates) - 1

    def grouped(gate: Sequence[tuple[int, ...]]) -> dict[tuple[int, ...], Chance]:
        """For each conjunction of shared wires, the chance that the private ones complete it."""
        groups: dict[tuple[int, ...], Chance] = {}
        for body in gate:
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

    def with_variables(groups: dict[tuple[int, ...], Chance]) -> list[tuple[tuple[int, ...], ...]]:
        return [(key, () if own == SURE else (new_variable(own),)) for key, own in groups.items()]

    def rewired(body: Sequence[int]) -> tuple[int, ...]:
        return tuple([wires[wire] if wire >= 0 else ~wires[~wire] for wire in body])

    starts = {cycle.start: cycle for cycle in lineage.cycles}
    root_gates = set(inputs_of([lineage.roots]))
    for number, gate in enumerate(lineage.gates):
        own = None
        if number in in_cycle:
            if number in starts:
                members = [with_variables(grouped(lineage.gates[n])) for n in starts[number]]  # type: ignore[arg-type]
                cycles.append(range(len(gates), len(gates) + len(members)))
                wires.update(zip(starts[number], cycles[-1], strict=True))
                gates += [tuple(rewired(key) + new for key, new in bodies) for bodies in members]
            continue
        if not isinstance(gate, Outcome):
            groups = grouped(gate)
            if any(groups):
                gates.append(tuple(rewired(key) + new for key, new in with_variables(groups)))
            else:
                own = groups.get((), SURE[::-1])
        elif outcomes[gate.choice] == 1:
            bits = chances[gate.choice]
            own = bits[gate.head] if gate.head < len(bits) else SURE
            for earlier in bits[: gate.head]:
                own = both(own, earlier[::-1])
        else:
            if gate.choice not in kept_choices:
                kept_choices[gate.choice] = len(choices)
                choices.append(lineage.choices[gate.choice])
                kept_chances.append(chances[gate.choice])
            gates.append(Outcome(kept_choices[gate.choice], gate.head))
        if own is None:
            wires[number] = len(gates) - 1
        elif readers[number] == 1 and number not in root_gates:
            private[number] = own
        else:
            wires[number] = new_variable(own)
    return Lineage(
        tuple(gates), tuple(choices), rewired(lineage.roots), tuple(cycles)
    ), kept_chances
