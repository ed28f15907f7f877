"""The atoms that a search combines: predicates, with their describing arguments made constants."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from relearn.logic.clauses import Literal, Signature
from relearn.logic.markov import WeightedClause
from relearn.logic.terms import Term, Value, Var
from relearn.mln.counting.counts import GroundingCounts
from relearn.mln.data.coding import Atoms
from relearn.mln.search.cut_short import note_cut

_NEARLY_ONE = 1.1
"""An atom's siblings on average, with itself. Real data has a few exceptions to any rule."""


def variable(number: int) -> Var:
    """A, B, ... Z, A1, B1..."""
    return Var(f"{chr(ord('A') + number % 26)}{number // 26 or ''}")


class Symbol(NamedTuple):
    """A predicate, or one value of it such as `client_sex=F`. `types` are its open arguments'."""

    name: str
    predicate: Signature
    types: tuple[str, ...]
    constants: tuple[tuple[int, Value], ...] = ()
    is_given: bool = False
    """True of a foreign key, which only ever leads to another row."""

    @property
    def atom(self) -> Literal:
        return Literal(self.name, tuple(map(variable, range(len(self.types)))))

    def arguments(self, terms: Sequence[Term]) -> tuple[Term, ...]:
        """The predicate's arguments, given the open ones."""
        filled = list(terms)
        for position, value in self.constants:
            filled.insert(position, value)
        return tuple(filled)


class Symbols:
    """A search's literals name symbols; `clause` turns them into the view's predicates."""

    def __init__(self, counts: GroundingCounts, only: Collection[Signature] | None = None) -> None:
        self.counts = counts
        self._by_name = {s.name: s for s in self._found() if only is None or s.predicate in only}
        self._by_predicate: dict[Signature, list[Symbol]] = {}
        for symbol in self._by_name.values():
            self._by_predicate.setdefault(symbol.predicate, []).append(symbol)
        self._facts: dict[str, Atoms] = {}
        self._determined: dict[str, list[int]] = {}
        self._implied: dict[tuple, bool] = {}
        view = counts.view
        self.populated = [s for s in self._by_name.values() if view.has_facts(s.predicate)]
        """The symbols with a true atom."""
        self.identities: set[str] = set()
        """Those that only relate things to themselves, and so lead nowhere."""
        self._reflexive: set[str] = set()
        self._find_loops([s for s in self.populated if len(s.types) == 2 and len({*s.types}) == 1])

    def __getitem__(self, name: str) -> Symbol:
        return self._by_name[name]

    def of(self, predicate: Signature) -> list[Symbol]:
        return self._by_predicate.get(predicate, [])

    def facts(self, symbol: Symbol) -> Atoms:
        """The true atoms among the numbered constants: all, if the learner `needs_all_facts`."""
        if symbol.name not in self._facts:
            self._facts[symbol.name] = self.among(
                symbol, self.counts.factors.facts(symbol.predicate)
            )
        return self._facts[symbol.name]

    def among(self, symbol: Symbol, atoms: Atoms) -> Atoms:
        """The symbol's own among its predicate's atoms: sorted, with only the open arguments."""
        atoms, fixed = atoms.matching((), symbol.constants)[1], dict(symbol.constants)
        keys = atoms.keys(tuple(p for p in atoms.positions if p not in fixed))
        return self.counts.coding.decoded(symbol.types, np.sort(keys))

    def determined(self, symbol: Symbol) -> list[int]:
        """The arguments that nearly always have one value, once the others are given."""
        if symbol.name not in self._determined:
            atom, total = self.literal(symbol.atom), self.counts.total
            places = range(len(symbol.types)) if len(symbol.types) > 1 else ()
            twins = {p: atom.substitute({variable(p): variable(len(symbol.types))}) for p in places}
            found = [
                p for p, twin in twins.items() if total([atom, twin]) <= _NEARLY_ONE * total([atom])
            ]
            self._determined[symbol.name] = found
        return self._determined[symbol.name]

    def unpadded(self, clause: Sequence[Literal]) -> list[Literal]:
        """The clause without each condition that another one nearly always makes true.

        Beside `directs(a,b)`, the condition `director(a)` narrows nothing down.
        """
        uses = Counter(term for literal in clause for term in set(literal.args))

        def is_padding(literal: Literal) -> bool:
            shared = [term for term in literal.args if uses[term] > 1]
            return (literal.negated and len(shared) == 1) and any(
                self._implies(other, literal, shared[0])
                for other in clause
                if other.negated
                and other.predicate != literal.predicate
                and shared[0] in other.args
            )

        padding = next(filter(is_padding, reversed(clause)), None)
        return (
            list(clause) if padding is None else self.unpadded([x for x in clause if x != padding])
        )

    def _implies(self, one: Literal, other: Literal, shared: Term) -> bool:
        key = tuple((literal.predicate, literal.args.index(shared)) for literal in (one, other))
        if key not in self._implied:
            own, others = (self.facts(self[name]).keys((place,)) for name, place in key)
            self._implied[key] = len(own) <= _NEARLY_ONE * np.isin(own, others).sum()
        return self._implied[key]

    def is_trivial(self, literal: Literal) -> bool:
        """Whether it is `p(x,x)` for a `p` that relates everything to itself."""
        return literal.predicate in self._reflexive and literal.args[0] == literal.args[1]

    def _find_loops(self, symbols: Sequence[Symbol]) -> None:
        for symbol in symbols:
            loop = symbol.atom._replace(args=symbol.atom.args[:1] * 2)
            loops, atoms = (self.counts.total([self.literal(x)]) for x in (loop, symbol.atom))
            if loops == atoms:
                self.identities.add(symbol.name)
            if loops == self.counts.coding.sizes(symbol.types[0]).sum():
                self._reflexive.add(symbol.name)

    def literal(self, literal: Literal) -> Literal:
        symbol = self._by_name[literal.predicate]
        if not symbol.constants:
            return literal
        return Literal(symbol.predicate[0], symbol.arguments(literal.args), literal.negated)

    def clause(self, literals: Iterable[Literal]) -> WeightedClause:
        return WeightedClause(tuple(map(self.literal, literals)))

    def _found(self) -> Iterator[Symbol]:
        for predicate, relation in sorted(self.counts.view.relations.items()):
            types = relation.declaration.types
            if len(relation.value_positions) != 1:
                yield Symbol(predicate[0], predicate, types, is_given=relation.is_foreign_key)
                continue
            (position,) = relation.value_positions
            rest = types[:position] + types[position + 1 :]
            note_cut("max_values", self.counts.view.has_rare_values(predicate, position))
            for value in self.counts.view.common_values(predicate, position):
                yield Symbol(f"{predicate[0]}={value}", predicate, rest, ((position, value),))
