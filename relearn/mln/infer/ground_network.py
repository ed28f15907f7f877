"""A ground Markov network as flat arrays, and the ways to make it smaller."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

OPEN = -1
"""The value of an atom that is neither true (1) nor false (0) yet."""

_PROPAGATION_ROUNDS = 50
"""Each round is a pass over all hard clauses. What is still open after these is left to the
solver."""


class Unsatisfiable(Exception):
    """No state satisfies the hard clauses. Callers turn this into an error that names them."""


def ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """`arange(start, start + length)` for each pair, end to end."""
    ends = np.cumsum(lengths)
    return np.arange(ends[-1] if len(ends) else 0) + np.repeat(starts - (ends - lengths), lengths)


def fingerprints(members: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """64 bits for each run of `members` that tell it from any other set (SplitMix64, summed)."""
    mixed = (members.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(factor)
    sums = np.concatenate([np.zeros(1, np.uint64), np.cumsum(mixed ^ (mixed >> np.uint64(31)))])
    ends = np.cumsum(widths)
    return np.asarray(sums[ends] - sums[ends - widths])


@dataclass(frozen=True, eq=False)
class GroundNetwork:
    """Clauses over atoms 0 to `size` - 1.

    `literals` holds the clauses end to end, `widths[c]` for each. The literal `2a + v` is true
    when atom `a` has the value `v`. No clause holds an atom twice. A hard clause has an infinite
    weight. A block is a hard clause of positive literals of which only one may be true.
    """

    size: int
    widths: np.ndarray
    literals: np.ndarray
    weights: np.ndarray
    is_block: np.ndarray

    @classmethod
    def of(
        cls,
        size: int,
        clauses: Sequence[tuple[float, Sequence[int]]],
        blocks: Sequence[Sequence[int]] = (),
    ) -> GroundNetwork:
        """A network from weights with their literals, and the atoms of each block."""
        rows = [*clauses, *((np.inf, [2 * atom + 1 for atom in block]) for block in blocks)]
        return cls(
            size,
            np.array([len(literals) for _, literals in rows], np.int64),
            np.array([literal for _, literals in rows for literal in literals], np.int64),
            np.array([weight for weight, _ in rows], float),
            np.arange(len(rows)) >= len(clauses),
        )

    @cached_property
    def starts(self) -> np.ndarray:
        return np.concatenate([[0], np.cumsum(self.widths)])

    @cached_property
    def atoms(self) -> np.ndarray:
        """The atom of each entry of `literals`."""
        return self.literals >> 1

    @cached_property
    def owners(self) -> np.ndarray:
        """The clause of each entry of `literals`."""
        return np.repeat(np.arange(len(self.widths)), self.widths)

    @property
    def is_hard(self) -> np.ndarray:
        return np.asarray(self.weights == np.inf)

    @cached_property
    def block_of(self) -> np.ndarray:
        """The clause that is each atom's block, or -1."""
        block = np.full(self.size, -1)
        inside = self.is_block[self.owners]
        block[self.atoms[inside]] = self.owners[inside]
        return block

    def per_clause(self, entries: np.ndarray) -> np.ndarray:
        """How many of each clause's literals are under this mask."""
        return np.bincount(self.owners[entries], minlength=len(self.widths))

    def satisfied(self, state: np.ndarray) -> np.ndarray:
        true = self.per_clause(state[self.atoms] == (self.literals & 1))
        return np.where(self.is_block, true == 1, true > 0)

    def score(self, state: np.ndarray) -> float:
        """The weight of the satisfied soft clauses; minus infinity if a hard one is violated."""
        satisfied, hard = self.satisfied(state), self.is_hard
        return float(self.weights[satisfied & ~hard].sum()) if satisfied[hard].all() else -np.inf

    def component_scores(self, states: np.ndarray) -> np.ndarray:
        """For each state, the weight of each component's true soft clauses, at its lowest atom."""
        of_clause = self.components[self.atoms[self.starts[:-1]]]
        soft = np.where(self.is_hard, 0, self.weights)
        return np.array(
            [np.bincount(of_clause, soft * self.satisfied(s), self.size) for s in states]
        )

    def best_of(self, states: np.ndarray) -> np.ndarray:
        """A state in which each component is as in the one of these that suits it best."""
        best = self.component_scores(states).argmax(0)[self.components]
        return np.asarray(states[best, np.arange(self.size)])

    def unit_log_odds(self) -> np.ndarray:
        """What each atom's unit clauses say of it."""
        unit = self.widths == 1
        literals = self.literals[self.starts[:-1][unit]]
        signed = np.where(literals & 1, self.weights[unit], -self.weights[unit])
        return np.bincount(literals >> 1, signed, self.size).astype(float)

    def with_weights(self, weights: np.ndarray) -> GroundNetwork:
        """A copy that keeps whatever was worked out from the literals."""
        network = copy.copy(self)
        object.__setattr__(network, "weights", weights)
        return network

    def with_clauses(self, chosen: np.ndarray) -> GroundNetwork:
        literals = self.literals[chosen[self.owners]]
        return GroundNetwork(
            self.size, self.widths[chosen], literals, self.weights[chosen], self.is_block[chosen]
        )

    def with_units(self, atoms: np.ndarray, log_odds: np.ndarray) -> GroundNetwork:
        """The network and one more positive unit clause for each of these atoms."""
        return GroundNetwork(
            self.size,
            np.concatenate([self.widths, np.ones(len(atoms), np.int64)]),
            np.concatenate([self.literals, 2 * atoms + 1]),
            np.concatenate([self.weights, log_odds]),
            np.concatenate([self.is_block, np.zeros(len(atoms), bool)]),
        )

    def part(self, atoms: np.ndarray) -> GroundNetwork:
        """The network over the atoms under this mask, which must be whole components."""
        if atoms.all():
            return self
        kept = self.with_clauses(self.per_clause(atoms[self.atoms]) > 0)
        literals = 2 * (np.cumsum(atoms) - 1)[kept.atoms] + (kept.literals & 1)
        return replace(kept, size=int(atoms.sum()), literals=literals)

    @cached_property
    def components(self) -> np.ndarray:
        """For each atom, the lowest atom that a chain of clauses joins it to."""
        linked = self.owners[1:] == self.owners[:-1]
        left, right = self.atoms[:-1][linked], self.atoms[1:][linked]
        # Union-find on all edges at once: join the ends' labels, then shorten the paths.
        label = np.arange(self.size)
        while len(left):
            np.minimum.at(label, np.maximum(left, right), np.minimum(left, right))
            while not np.array_equal(label, jumped := label[label]):
                label = jumped
            apart = label[left] != label[right]
            left, right = label[left[apart]], label[right[apart]]
        return label

    @property
    def is_alone(self) -> np.ndarray:
        """The atoms that only soft unit clauses speak of."""
        alone = np.ones(self.size, bool)
        alone[self.atoms[((self.widths > 1) | self.is_hard)[self.owners]]] = False
        return alone

    def propagated(self) -> tuple[np.ndarray, GroundNetwork]:
        """The values that hard clauses force, and the network over the atoms that stay `OPEN`."""
        values = np.full(self.size, OPEN, np.int8)
        hard = self.with_clauses(self.is_hard)
        for rounds_left in range(_PROPAGATION_ROUNDS, -1, -1):
            is_open = values[hard.atoms] == OPEN
            true = hard.per_clause(values[hard.atoms] == (hard.literals & 1))
            left = hard.per_clause(is_open)
            if np.any((true + left == 0) | (hard.is_block & (true > 1))):
                raise Unsatisfiable
            last = is_open & ((true == 0) & (left == 1))[hard.owners]
            rivals = is_open & (hard.is_block & (true == 1))[hard.owners]
            if rounds_left <= 1:  # Stop with every block either settled or whole.
                last[:] = False
            if not (last.any() or rivals.any()):
                break
            values[hard.atoms[last]] = hard.literals[last] & 1
            values[hard.atoms[rivals]] = 0
        known = values[self.atoms]
        undecided = (self.per_clause(known == (self.literals & 1)) == 0) & (self.weights != 0)
        entries = (known == OPEN) & undecided[self.owners]
        shortened = replace(self, widths=self.per_clause(entries), literals=self.literals[entries])
        return values, shortened.with_clauses(shortened.widths > 0).part(values == OPEN)
