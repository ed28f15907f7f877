"""The clauses that are subsets of one bottom clause, and the moves between them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

from relearn.ilp.coverage import Coverage
from relearn.learning.refinement import variable
from relearn.learning.saturation import Bottom
from relearn.logic.clauses import Body, Clause, Literal, variables_of
from relearn.logic.terms import Var


class Piece(NamedTuple):
    """What one move adds to a clause: a literal of a bottom clause, or a whole condition.

    Sets of variables are bit masks, and leave out the head's.
    """

    body: Body
    holds: int = 0
    needs: tuple[int, ...] = (0,)
    """For each mode that allows the piece, the variables that must be bound before it."""


class LatticeNode(NamedTuple):
    """A clause: its pieces' positions, in an order that binds every input, and its cover."""

    chosen: tuple[int, ...]
    cover: int


class Lattice:
    """A piece restricts only the *part* of a clause that it shares variables with.

    So a longer clause's cover is its parent's, cut down to the cover of that one part.
    """

    def __init__(self, coverage: Coverage, head: Literal, pieces: Sequence[Piece]) -> None:
        self.pieces, self._coverage = pieces, coverage
        self._head_numbers = {old: number for number, old in enumerate(head.variables)}
        self._head = head.substitute({old: variable(n) for old, n in self._head_numbers.items()})
        self._renamed: dict[tuple[int, ...], Body] = {}
        self.root = LatticeNode((), *coverage.covers([Clause(head)]))
        self.part_covers: dict[tuple[int, ...], int] = {}
        self._variables = [variables_of(piece.body) for piece in pieces]
        self._needing: dict[int, set[int]] = defaultdict(set)
        for position, piece in enumerate(pieces):
            for need in piece.needs:
                self._needing[need].add(position)

    @classmethod
    def of_bottom(cls, coverage: Coverage, bottom: Bottom) -> Self:
        bits: dict[Var, int] = dict.fromkeys(bottom.head.variables, 0)

        def mask(variables: Iterable[Var]) -> int:
            # A set, so that a repeated variable adds its bit once.
            return sum({bits.setdefault(each, 1 << len(bits)) for each in variables})

        holds = {literal: mask(literal.variables) for literal, _, _ in bottom.body}
        needs: dict[Literal, tuple[int, ...]] = dict.fromkeys(holds, ())
        for literal, inputs, _ in bottom.body:
            needs[literal] += (mask(inputs),)
        return cls(coverage, bottom.head, [Piece((x,), holds[x], needs[x]) for x in holds])

    def clause(self, chosen: Sequence[int]) -> Clause:
        """Variables are numbered as they appear, so that like subsets give equal clauses."""
        numbers = dict(self._head_numbers)
        body: Body = ()
        for position in chosen:
            own = self._variables[position]
            key = position, *[numbers.setdefault(old, len(numbers)) for old in own]
            if key not in self._renamed:
                names = {old: variable(numbers[old]) for old in own}
                self._renamed[key] = tuple(
                    [c.substitute(names) for c in self.pieces[position].body]
                )
            body += self._renamed[key]
        return Clause(self._head, body)

    def bound(self, chosen: Iterable[int]) -> int:
        """The variables that these pieces bring."""
        variables = 0
        for position in chosen:
            variables |= self.pieces[position].holds
        return variables

    def addable(self, chosen: Sequence[int]) -> list[int]:
        """The other pieces whose inputs are bound."""
        return sorted(self._ready(self.bound(chosen)).difference(chosen))

    def unlocked(self, chosen: Sequence[int]) -> list[int]:
        """The pieces that can be added now, but could not before the last one was."""
        before = self._ready(self.bound(chosen[:-1])) if chosen else set()
        return sorted(self._ready(self.bound(chosen)) - before)

    def covers_with(self, node: LatticeNode, positions: Sequence[int]) -> list[int]:
        """The clause's cover with each of these pieces added."""
        bound, parts = self.bound(node.chosen), self._parts(node.chosen)
        shared = [self.pieces[position].holds & bound for position in positions]
        linked = {
            each: tuple(sorted(i for variables, part in parts if variables & each for i in part))
            for each in set(shared)
        }
        touched = [(*linked[each], i) for each, i in zip(shared, positions, strict=True)]
        return [node.cover & cover for cover in self._covers(touched)]

    def extended(self, node: LatticeNode, positions: Sequence[int]) -> list[LatticeNode]:
        """The clause with each of these pieces added."""
        covers = zip(positions, self.covers_with(node, positions), strict=True)
        return [LatticeNode((*node.chosen, position), cover) for position, cover in covers]

    def node(self, chosen: Sequence[int]) -> LatticeNode:
        cover = self.root.cover
        for part_cover in self._covers([part for _, part in self._parts(chosen)]):
            cover &= part_cover
        return LatticeNode(tuple(chosen), cover)

    def longer(self, node: LatticeNode) -> list[LatticeNode]:
        """The clause with any one piece added."""
        return self.extended(node, self.addable(node.chosen))

    def shorter(self, node: LatticeNode) -> list[LatticeNode]:
        """The clause without any one piece, where no other needs it."""
        subsets = (node.chosen[:i] + node.chosen[i + 1 :] for i in range(len(node.chosen)))
        return [self.node(order) for order in map(self._in_order, subsets) if order is not None]

    def _ready(self, bound: int) -> set[int]:
        """The pieces whose inputs are among these variables."""
        return set().union(*(found for need, found in self._needing.items() if not need & ~bound))

    def _in_order(self, chosen: Sequence[int]) -> list[int] | None:
        """The pieces in an order that binds every input, if there is one."""
        order: list[int] = []
        while len(order) < len(chosen):
            ready = [position for position in self.addable(order) if position in chosen]
            if not ready:
                return None
            order.append(ready[0])
        return order

    def _parts(self, chosen: Sequence[int]) -> list[tuple[int, tuple[int, ...]]]:
        """The groups of pieces that variables link, each with those variables."""
        parts: list[tuple[int, tuple[int, ...]]] = []
        for position in chosen:
            holds = self.pieces[position].holds
            linked = (*(i for others, part in parts if others & holds for i in part), position)
            parts = [part for part in parts if not part[0] & holds]
            parts.append((self.bound(linked), tuple(sorted(linked))))
        return parts

    def _covers(self, parts: Sequence[tuple[int, ...]]) -> list[int]:
        known = self.part_covers
        if new := [part for part in parts if part not in known]:
            covers = self._coverage.covers([self.clause(part) for part in new])
            known.update(zip(new, covers, strict=True))
        return [known[part] for part in parts]
