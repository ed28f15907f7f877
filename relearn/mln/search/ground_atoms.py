"""True atoms, looked up by the constants that they hold, for walks that start at an example."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from relearn.logic.clauses import Literal
from relearn.logic.terms import Term
from relearn.mln.data.coding import Atoms
from relearn.mln.search.symbols import Symbol, Symbols

_MAX_FAN_OUT = 60
"""Of the atoms that hold a constant at one position, so many are looked at, evenly spread."""


class GroundAtoms:
    """A constant is one number, made of its type, its world and its code."""

    def __init__(self, symbols: Symbols, usable: Sequence[Symbol]) -> None:
        self._symbols, self._usable, self._coding = symbols, usable, symbols.counts.coding
        self._types = sorted({t for d in symbols.counts.view.declarations for t in d.types})
        self._indexes: dict[tuple[str, int], tuple[np.ndarray, np.ndarray]] = {}
        self._around: dict[Term, list[list[Literal]]] = {}
        self._neighbours: dict[Term, frozenset[Term]] = {}

    def literals(self, name: str, atoms: Atoms) -> list[Literal]:
        columns = [self._constants(atoms, position).tolist() for position in atoms.positions]
        return [Literal(name, row) for row in zip(*columns, strict=True)] or [
            Literal(name) for _ in range(len(atoms))
        ]

    def around(self, constant: Term) -> list[list[Literal]]:
        """The atoms that hold a constant, in one list per symbol and position."""
        if constant not in self._around:
            self._around[constant] = [atoms for atoms in self._holding(constant) if atoms]
        return self._around[constant]

    def neighbours(self, constant: Term) -> frozenset[Term]:
        if constant not in self._neighbours:
            found = (
                term for atoms in self.around(constant) for atom in atoms for term in atom.args
            )
            self._neighbours[constant] = frozenset(found)
        return self._neighbours[constant]

    def in_world(self, world: int) -> list[list[Literal]]:
        """A few atoms of each symbol: where a chain goes from an atom without arguments."""
        found = []
        for symbol in self._usable:
            facts = self._symbols.facts(symbol)
            found.append(
                self.literals(symbol.name, facts.take(np.flatnonzero(facts.worlds == world)[:2]))
            )
        return [atoms for atoms in found if atoms]

    def _constants(self, atoms: Atoms, position: int) -> np.ndarray:
        type_name = atoms.types[position]
        places = self._coding.places(type_name, atoms.worlds, atoms.codes[position])
        return places * len(self._types) + self._types.index(type_name)

    def _holding(self, constant: Term) -> Iterator[list[Literal]]:
        assert isinstance(constant, int)
        type_name = self._types[constant % len(self._types)]
        for symbol in self._usable:
            for position in [p for p, name in enumerate(symbol.types) if name == type_name]:
                facts = self._symbols.facts(symbol)
                if (symbol.name, position) not in self._indexes:
                    constants = self._constants(facts, position)
                    order = np.argsort(constants, kind="stable")
                    self._indexes[symbol.name, position] = constants[order], order
                constants, order = self._indexes[symbol.name, position]
                first, end = constants.searchsorted([constant, constant + 1])
                if end > first:
                    rows = order[first : end : (end - first - 1) // _MAX_FAN_OUT + 1]
                    # Walks take the first few, and first rows are all alike: opening balances, say.
                    rows = np.roll(rows, constant // len(self._types))
                    atoms = self.literals(symbol.name, facts.take(rows))
                    yield [atom for atom in atoms if not self._symbols.is_trivial(atom)]
