"""True atoms, looked up by the constants that they hold, for walks that start at an example."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from relearn.backends.base import DataType
from relearn.engine.batches import TypedQuery
from relearn.learning.settings import setting
from relearn.logic.clauses import Literal, Signature
from relearn.logic.terms import Expr, Term, Value, Var
from relearn.mln.data.atom_tables import WORLD, in_worlds, one_column
from relearn.mln.data.coding import Atoms
from relearn.mln.data.row_samples import GROUP_SIZE, spread_places, spread_rows
from relearn.mln.data.view import View
from relearn.mln.search.cut_short import counting_cuts, note_cut
from relearn.mln.search.symbols import Symbol, Symbols
from relearn.runtime import should_stop

T = TypeVar("T")

_ATOMS_PER_WORLD = 2
"""A chain that leaves an atom without arguments needs only a start in each predicate."""
_ALL_ATOMS = 2**30
"""More atoms than a walk could hold, and a number that every database can multiply."""


@dataclass(kw_only=True)
class ChainSettings:
    """How far the walks go that find the variable literals, and how many chains they give.

    None lifts a limit.
    """

    atoms_per_constant: int | None = setting(
        60, "How many atoms of one predicate a walk sees at each constant.", minimum=1
    )
    group_constants: int | None = setting(24, "The most constants in a connected group.", minimum=2)
    group_branching: int | None = setting(
        3, "How many constants a group takes over one link from one constant.", minimum=1
    )
    chains_per_atom: int | None = setting(4000, "The most ground chains from one atom.", minimum=1)
    embeddings: int | None = setting(12, "How many chains of one shape are extended.", minimum=1)
    max_chains: int | None = setting(
        100_000, "The most chains that fill one table whose columns are literals.", minimum=1
    )
    chain_shapes: bool = setting(
        True, "Tell ground chains apart by the constants that they come back to."
    )


class _Constant(NamedTuple):
    type: str
    world: str | None
    value: Value


class GroundAtoms:
    """In a literal, a constant is a number that stands for its type, its world and its value.

    Of a relation that stays in the database, only the atoms that a walk reaches are fetched.
    """

    def __init__(
        self, symbols: Symbols, usable: Sequence[Symbol], settings: ChainSettings | None = None
    ) -> None:
        self.settings = settings or ChainSettings()
        self._symbols, self._usable, self._view = symbols, usable, symbols.counts.view
        self._numbers: dict[_Constant, int] = {}
        self._constants: list[_Constant] = []
        self._indexes: dict[tuple[Signature, int | None], FactsByConstant] = {}
        self._around: dict[Term, list[list[Literal]]] = {}
        self._neighbours: dict[Term, frozenset[Term]] = {}
        self._in_world: dict[int, list[list[Literal]]] = {}
        remote = [symbol for symbol in usable if not self._view.is_fetched(symbol.predicate)]
        self._remote_types = {name for symbol in remote for name in symbol.types}
        self._fetched: set[Term] = set()
        self._missed: dict[Term, None] | None = None

    def literals(self, name: str, atoms: Atoms) -> list[Literal]:
        """A symbol's atoms, which have only its open arguments."""
        worlds = [self._world(number) for number in atoms.worlds]
        columns = [
            atoms.coding.values(type_name, atoms.worlds, codes).to_pylist()
            for type_name, codes in zip(atoms.types, atoms.codes, strict=True)
        ]
        return [
            self._literal(name, atoms.types, world, values)
            for world, *values in zip(worlds, *columns, strict=True)
        ]

    def around(self, constant: Term) -> list[list[Literal]]:
        """The atoms that hold a constant, in one list per symbol and position."""
        if constant not in self._around:
            if self._is_unfetched(constant):
                if self._missed is not None:
                    self._missed[constant] = None
                    return []
                self._fetch([constant])
            self._around[constant] = [atoms for atoms in self._holding(constant) if atoms]
        return self._around[constant]

    def neighbours(self, constant: Term) -> frozenset[Term]:
        """The constants that share an atom with this one."""
        if constant in self._neighbours:
            return self._neighbours[constant]
        found = frozenset(t for atoms in self.around(constant) for atom in atoms for t in atom.args)
        if constant in self._around:
            self._neighbours[constant] = found
        return found

    def in_world(self, world: int) -> list[list[Literal]]:
        """A few atoms of each symbol: where a chain goes from an atom without arguments."""
        if world not in self._in_world:
            name = self._world(world)
            for predicate in dict.fromkeys(symbol.predicate for symbol in self._usable):
                self._load(predicate, None, [name], [])
            found = (self._atoms(symbol, None, name, None) for symbol in self._usable)
            self._in_world[world] = [atoms for atoms in found if atoms]
        return self._in_world[world]

    def settled(self, walk: Callable[[], T]) -> T:
        """What a walk finds, with a batch of queries for each step outwards and not each constant.

        The walk is run as if the constants not yet fetched had no atoms. All those that it asked
        about are then fetched together, and it is run again, until it asks about no new one.
        """
        results: list[T] = []
        while not results or not should_stop():
            missed: dict[Term, None] = {}
            self._missed = missed
            with counting_cuts() as cuts:
                results.append(walk())
            self._missed = None
            if not missed:
                for name, times in cuts.items():
                    note_cut(name, times)
                break
            self._fetch(missed)
        # When time runs out, the last walk may have been cut off before it had gone as far.
        return results[-2] if should_stop() and len(results) > 1 else results[-1]

    def _world(self, number: int) -> str | None:
        return self._view.worlds[number] if self._view.worlds else None

    def _literal(
        self, name: str, types: Sequence[str], world: str | None, values: Iterable[Value]
    ) -> Literal:
        numbers = []
        for type_name, value in zip(types, values, strict=True):
            constant = _Constant(type_name, world, value)
            if constant not in self._numbers:
                self._numbers[constant] = len(self._constants)
                self._constants.append(constant)
            numbers.append(self._numbers[constant])
        return Literal(name, tuple(numbers))

    def _meaning(self, constant: Term) -> _Constant:
        assert isinstance(constant, int)
        return self._constants[constant]

    def _is_unfetched(self, constant: Term) -> bool:
        return self._meaning(constant).type in self._remote_types and constant not in self._fetched

    def _places(self, symbol: Symbol, type_name: str) -> list[int]:
        """The open arguments of this type, as positions in the symbol's predicate."""
        places = self._view.places_of(type_name, symbol.predicate)
        return [place for place in places if place not in dict(symbol.constants)]

    def _fetch(self, constants: Iterable[Term]) -> None:
        wanted = list(constants)
        self._fetched.update(wanted)
        for type_name in dict.fromkeys(self._meaning(constant).type for constant in wanted):
            own = [found for found in map(self._meaning, wanted) if found.type == type_name]
            places = ((s.predicate, p) for s in self._usable for p in self._places(s, type_name))
            for predicate, place in dict.fromkeys(places):
                self._load(predicate, place, [c.world for c in own], [c.value for c in own])

    def _index(self, predicate: Signature, place: int | None) -> FactsByConstant:
        if (predicate, place) not in self._indexes:
            most = (
                _ATOMS_PER_WORLD
                if place is None
                else self.settings.atoms_per_constant or _ALL_ATOMS
            )
            described = [p for p, _ in self._symbols.of(predicate)[0].constants]
            index = self._indexes[predicate, place] = FactsByConstant(place, described, most)
            if self._view.is_fetched(predicate):
                index.add(self._view.facts(predicate))
        return self._indexes[predicate, place]

    def _load(
        self, predicate: Signature, place: int | None, worlds: list, values: list[Value]
    ) -> None:
        if not self._view.is_fetched(predicate):
            index = self._index(predicate, place)
            index.add(_facts_holding(self._view, predicate, index, worlds, values))

    def _holding(self, constant: Term) -> Iterator[list[Literal]]:
        type_name, world, value = self._meaning(constant)
        for symbol in self._usable:
            for place in self._places(symbol, type_name):
                atoms = self._atoms(symbol, place, world, value)
                yield [atom for atom in atoms if not self._symbols.is_trivial(atom)]

    def _atoms(
        self, symbol: Symbol, place: int | None, world: str | None, value: Value | None
    ) -> list[Literal]:
        types = self._view.declared[symbol.predicate].types
        fixed = [self._view.constant(types[p], constant) for p, constant in symbol.constants]
        rows, size = self._index(symbol.predicate, place).find(world, value, fixed)
        note_cut("atoms_per_constant", place is not None and size > len(rows))
        return [self._literal(symbol.name, symbol.types, world, row) for row in rows]


class FactsByConstant:
    """Groups atoms by their world, the constant at `place`, and the values at `described`.

    A group shows at `most` so many, evenly spread over their sorted order.
    """

    def __init__(self, place: int | None, described: Sequence[int], most: int) -> None:
        self.place, self.most = place, most
        self._described = [f"a{position}" for position in described]
        self._groups: dict[tuple, tuple[list[np.ndarray], int, int, int]] = {}

    def keys_of(self, columns: Sequence[str]) -> list[str]:
        """Those of a table's columns that make the groups."""
        wanted = (WORLD, f"a{self.place}", *self._described)
        return [name for name in wanted if name in columns]

    def add(self, atoms: pa.Table) -> None:
        """Whole groups of atoms or, with their sizes in `GROUP_SIZE`, what those groups show."""
        keys = self.keys_of(atoms.column_names)
        shown = [n for n in atoms.column_names if n not in (WORLD, GROUP_SIZE, *self._described)]
        if order := dict.fromkeys([*keys, *shown]):
            atoms = atoms.sort_by([(name, "ascending") for name in order])
        columns = {name: np.array(atoms[name].to_pylist(), dtype=object) for name in order}
        begins = np.arange(len(atoms)) == 0
        for name in keys:
            begins[1:] |= columns[name][1:] != columns[name][:-1]
        starts = np.flatnonzero(begins)
        ends = np.append(starts, len(atoms))[1:]
        has_sizes = GROUP_SIZE in atoms.column_names
        sizes = np.asarray(atoms[GROUP_SIZE])[starts] if has_sizes else ends - starts
        open_columns = [columns[name] for name in shown]
        groups = zip(starts, ends, sizes, *(columns[name][starts] for name in keys), strict=True)
        for start, end, size, *key in groups:
            self._groups[tuple(key)] = open_columns, start, end, int(size)

    def find(
        self, world: str | None, constant: Value | None, values: Sequence[Value]
    ) -> tuple[list[tuple[Value, ...]], int]:
        """What a group shows, without the described arguments, and how many atoms it has."""
        key = tuple(part for part in (world, constant, *values) if part is not None)
        if key not in self._groups:
            return [], 0
        columns, start, end, size = self._groups[key]
        rows = (start + spread_places(end - start, self.most)).tolist()
        # Walks take the first few, and first rows are all alike: opening balances, say.
        turn = zlib.crc32(str(constant).encode()) % len(rows)
        return [tuple([c[row] for c in columns]) for row in rows[turn:] + rows[:turn]], size


def _facts_holding(
    view: View,
    predicate: Signature,
    index: FactsByConstant,
    worlds: Sequence[str | None],
    constants: Sequence[Value],
) -> pa.Table:
    """What the index's groups of these constants, in these worlds, would show. One query."""
    variables = tuple(Var(f"a{position}") for position in range(predicate[1]))
    body = [Literal(predicate[0], variables)]
    if index.place is not None:
        options = Expr("list", tuple(dict.fromkeys(constants)))
        body.append(Literal("member", (variables[index.place], options)))
    names = None if view.worlds is None else sorted({str(world) for world in worlds})
    block = view.knowing([predicate]).plan(body, variables, names)
    cells = {v.name: block.scope[v][0] for v in (Var(WORLD), *variables) if v in block.scope}
    if not cells:
        return view.facts(predicate)
    types: dict[str, DataType] = {name: cell.data_type for name, cell in cells.items()}
    rows = TypedQuery(block.select({name: cell.node() for name, cell in cells.items()}), types)
    backend = view.catalog.backend
    shown = spread_rows(rows, index.keys_of(list(cells)), index.most, backend.dialect)
    found = backend.query(shown.select)
    found = found if WORLD in cells else in_worlds(found, names)
    atoms = pa.table({name: one_column([found[name]]) for name in found.column_names[:-1]})
    return view.typed(atoms, predicate).append_column(GROUP_SIZE, found[GROUP_SIZE])
