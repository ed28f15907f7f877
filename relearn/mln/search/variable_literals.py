"""The set of variable literals that describes the surroundings of some atoms.

There are two methods in Dinh's thesis: by connected groups (Algorithm 1, for HGSM and HDSM) and
by g-chains (Algorithms 7 and 8, for DMSP). Both return the atoms' own literal first.
"""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

from relearn.logic.clauses import Literal
from relearn.logic.terms import Term, Var
from relearn.mln.data.coding import Atoms
from relearn.mln.search.chains import Chain, chain_link, maximal_chains, open_terms, shape
from relearn.mln.search.cut_short import capped, note_cut
from relearn.mln.search.disjunctions import canonical
from relearn.mln.search.ground_atoms import GroundAtoms
from relearn.mln.search.symbols import Symbol, variable
from relearn.runtime import should_stop

Method: TypeAlias = Callable[[GroundAtoms, Symbol, Atoms, int], list[Literal]]


def _seeds(ground: GroundAtoms, symbol: Symbol, atoms: Atoms) -> Iterator[tuple[Literal, int]]:
    for atom, world in zip(ground.literals(symbol.name, atoms), atoms.worlds, strict=True):
        if len(set(atom.args)) == len(atom.args) and not should_stop():
            yield atom, int(world)


def _closeness(ground: GroundAtoms, seed: Literal, atom: Literal, known: Sequence[Term]) -> tuple:
    """How each argument lies to what is known. Atoms that agree in this lead to like chains."""
    return tuple(
        known.index(term)
        if term in known
        else -1 - sum(2**i for i, own in enumerate(seed.args) if term in ground.neighbours(own))
        for term in atom.args
    )


def by_groups(ground: GroundAtoms, symbol: Symbol, atoms: Atoms, length: int) -> list[Literal]:
    """Algorithm 1: variabilize the widest group, then fit the others to its literals."""
    groups: list[list[Literal]] = []
    considered: set[Literal] = set()
    for seed, world in _seeds(ground, symbol, atoms):
        if seed not in considered or not seed.args:
            groups.append(connected_group(ground, seed, world, length))
            considered.update(groups[-1])
    found = _Captured(symbol.atom)
    for group in sorted(groups, key=len, reverse=True):
        found.capture(group)
    return list(found.literals)


def connected_group(ground: GroundAtoms, seed: Literal, world: int, length: int) -> list[Literal]:
    """The atoms among the constants nearest to `seed`, breadth first.

    In real data a connected group is a whole world, hence the cut. A second constant reached over
    the same link counts as one step further than the first.
    """
    group, ticks, settings = {seed: None}, itertools.count(), ground.settings
    starts = [] if seed.args else [atoms[0] for atoms in ground.in_world(world)]
    group.update(dict.fromkeys(starts))
    depth = {term: int(bool(starts)) for atom in group for term in atom.args}
    queue: list[tuple[int, int, int, Literal]] = []

    def offer(constant: Term, distance: int) -> None:
        for atoms in ground.around(constant) if depth[constant] < length - 1 else ():
            new = [atom for atom in atoms if not depth.keys() >= set(atom.args)]
            new.sort(key=lambda atom: sum(_closeness(ground, seed, atom, ())))
            for rank, atom in enumerate(capped(new, settings.group_branching, "group_branching")):
                heapq.heappush(queue, (distance + 1 + rank, next(ticks), depth[constant] + 1, atom))

    for constant in list(depth):
        offer(constant, 0)
    while queue and len(depth) < (settings.group_constants or math.inf):
        distance, _, steps, atom = heapq.heappop(queue)
        group[atom] = None
        for constant in [term for term in dict.fromkeys(atom.args) if term not in depth]:
            depth[constant] = steps
            offer(constant, distance)
    note_cut("group_constants", bool(queue))
    for constant in depth:
        among = (
            a for atoms in ground.around(constant) for a in atoms if depth.keys() >= set(a.args)
        )
        group.update(dict.fromkeys(among))
    return list(group)


class _Captured:
    """Variable literals, which each further group reuses where it can."""

    def __init__(self, head: Literal) -> None:
        self.head = head
        self.literals = {head: None}
        self._by_predicate: dict[str, list[Literal]] = {}
        self._variables = map(variable, itertools.count(len(head.args)))

    def capture(self, group: Sequence[Literal]) -> None:
        names: dict[Term, Term] = dict(zip(group[0].args, self.head.args, strict=True))
        earlier = {name: list(literals) for name, literals in self._by_predicate.items()}
        for atom in group[1:]:
            if not names.keys() >= set(atom.args):
                taken, options = set(names.values()), earlier.get(atom.predicate, ())
                reusable = (_reusing(atom, literal, names, taken) for literal in options)
                reused = next(filter(None, reusable), None)
                names |= reused or {
                    term: next(self._variables)
                    for term in dict.fromkeys(atom.args)
                    if term not in names
                }
            literal = Literal(atom.predicate, tuple(names[term] for term in atom.args))
            if literal not in self.literals:
                self.literals[literal] = None
                self._by_predicate.setdefault(atom.predicate, []).append(literal)


def _reusing(
    atom: Literal, literal: Literal, names: dict[Term, Term], taken: set[Term]
) -> dict[Term, Term] | None:
    """Names for the atom's new constants that make it this literal, if those are not `taken`."""
    new: dict[Term, Term] = {}
    for constant, name in zip(atom.args, literal.args, strict=True):
        if constant not in names and constant not in new:
            if name in taken or name in new.values():
                return None
            new[constant] = name
        elif names.get(constant, new.get(constant)) != name:
            return None
    return new


def by_chains(ground: GroundAtoms, symbol: Symbol, atoms: Atoms, length: int) -> list[Literal]:
    """Algorithm 7: variabilize one g-chain of each kind.

    Its g-link ignores whether a chain comes back to an earlier constant, so with `chain_shapes`
    its shape counts too.
    """

    def kind(chain: Chain) -> tuple:
        return chain_link(chain), shape(chain) if ground.settings.chain_shapes else ()

    names = _ChainNames(symbol.atom)
    links: set[tuple] = set()
    conjunctions: set[Chain] = set()
    for seed, world in _seeds(ground, symbol, atoms):
        chains = g_chains(ground, seed, world, length)
        for chain in capped(chains, ground.settings.chains_per_atom, "chains_per_atom"):
            if kind(chain) in links:
                continue
            links.update(kind(chain[:n]) for n in range(2, len(chain) + 1))
            conjunction = _conjunction(chain)
            if conjunction not in conjunctions:  # The same cycle, walked the other way.
                conjunctions.add(conjunction)
                names.variabilize(chain)
    return list(names.literals)


def g_chains(ground: GroundAtoms, seed: Literal, world: int, length: int) -> Iterator[Chain]:
    """The longest chains from `seed`. Of the atoms that would continue one alike, only one does."""

    def successors(chain: Chain) -> Iterator[Literal]:
        known = [term for atom in chain for term in atom.args]
        lists = [atoms for term in open_terms(chain) for atoms in ground.around(term)]
        for atoms in lists if known or len(chain) > 1 else ground.in_world(world):
            yield from {_closeness(ground, seed, a, known): a for a in reversed(atoms)}.values()

    return maximal_chains((seed,), successors, length)


def _conjunction(chain: Chain) -> Chain:
    names = {term: Var(f"c{term}") for atom in chain for term in atom.args}
    literals = [Literal(atom.predicate, tuple(names[term] for term in atom.args)) for atom in chain]
    return canonical((literals[0].negate(), *literals[1:]))


class _ChainNames:
    """Algorithm 8. The same link from the same variable leads to the same new variable."""

    def __init__(self, head: Literal) -> None:
        self.head = head
        self.literals = {head: None}
        self._reached: dict[tuple, list[Var]] = {}
        self._variables = map(variable, itertools.count(len(head.args)))

    def variabilize(self, chain: Chain) -> None:
        names: dict[Term, Term] = dict(zip(chain[0].args, self.head.args, strict=True))
        for atom in chain[1:]:
            way = (atom.predicate, *(names.get(term) for term in atom.args))
            for position, constant in enumerate(atom.args):
                if constant not in names:
                    used = self._reached.setdefault((way, position), [])
                    if all(name in names.values() for name in used):
                        used.append(next(self._variables))
                    names[constant] = next(name for name in used if name not in names.values())
            self.literals[Literal(atom.predicate, tuple(names[term] for term in atom.args))] = None
