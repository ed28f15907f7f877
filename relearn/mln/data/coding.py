"""A view's constants as small integers, world by world, and sets of ground atoms over them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from relearn.engine.engine import TooLarge
from relearn.errors import RelearnError
from relearn.logic.terms import Value
from relearn.mln.data.atom_tables import WORLD, one_column, positions_in, world_numbers
from relearn.mln.data.view import View

MAX_ATOMS = 50_000_000
"""The most atoms of one predicate that are ever listed."""


class TooMany(TooLarge):
    """Atoms, rather than the rows of a join, would not fit."""

    def __init__(self, message: str) -> None:
        RelearnError.__init__(self, message)
        self.rows = math.inf


class _Numbering(NamedTuple):
    values: pa.Array
    members: np.ndarray
    """Sorted `world * len(values) + value` of each world's constants."""
    starts: np.ndarray
    sizes: np.ndarray


class Coding:
    """Numbers each world's constants from 0, in sorted order.

    A tuple of constants then has a `key`: its place in an array of `shape`, whose first axis is
    the world and whose others are as long as the largest domain.

    Given what is `needed`, a large type is not listed. Only its constants that are `at_hand` and
    those in its table there are numbered or, if it has None there, all of them after all.
    """

    def __init__(self, view: View, needed: Mapping[str, pa.Table | None] | None = None) -> None:
        self.view, self.needed = view, needed
        self.world_count = 1 if view.worlds is None else len(view.worlds)
        self._domains: dict[str, _Numbering] = {}
        self._listed: dict[str, pa.Table] = {}
        self._whole: dict[str, bool] = {}
        self._widths: dict[str, int] = {}
        self._constants: dict[tuple[str, Value], np.ndarray] = {}

    @classmethod
    def of_examples(cls, view: View) -> Coding:
        """Numbers the constants of the targets' examples, and all the values of their blocks."""
        targets = (view.declared[predicate] for predicate in view.targets)
        return cls(view, {d.types[place]: None for d in targets for place in d.exclusive})

    def sizes(self, type_name: str) -> np.ndarray:
        """The number of constants in each world, be they numbered or not."""
        return self.view.domain(type_name).sizes

    def listed(self, type_name: str) -> pa.Table:
        """The constants that are numbered."""
        if type_name not in self._listed:
            domain = self.view.domain(type_name)
            more = None if self.needed is None else self.needed.get(type_name, domain.at_hand)
            is_whole = more is None or domain.is_cheap
            table = domain.table if is_whole else domain.united([domain.at_hand, more])
            self._listed[type_name] = table
            self._whole[type_name] = is_whole or table.num_rows == domain.sizes.sum()
        return self._listed[type_name]

    def is_whole(self, type_name: str) -> bool:
        """Whether all the type's constants are numbered."""
        self.listed(type_name)
        return self._whole[type_name]

    def width(self, type_name: str) -> int:
        if type_name not in self._widths:
            self._widths[type_name] = int(self._domain(type_name).sizes.max(initial=1))
        return self._widths[type_name]

    def shape(self, types: Sequence[str]) -> tuple[int, ...]:
        return (self.world_count, *map(self.width, types))

    def cells(self, types: Sequence[str]) -> int:
        return math.prod(self.shape(types))

    def groundings(self, types: Sequence[str]) -> np.ndarray:
        """The number of tuples in each world."""
        return math.prod(map(self.sizes, types), start=np.ones(self.world_count))

    def keys(
        self, types: Sequence[str], worlds: np.ndarray, codes: Sequence[np.ndarray]
    ) -> np.ndarray:
        if self.cells(types) >= 2**63:
            raise TooMany(f"There are too many combinations of {', '.join(types)} to number.")
        keys = worlds.astype(np.int64)
        for type_name, column in zip(types, codes, strict=True):
            keys = keys * self.width(type_name) + column
        return keys

    def decoded(self, types: Sequence[str], keys: np.ndarray) -> Atoms:
        worlds, *codes = np.unravel_index(keys, self.shape(types))
        return Atoms(self, tuple(types), worlds, tuple(codes))

    def atoms(self, types: Sequence[str], table: pa.Table, names: Sequence[str] = ()) -> Atoms:
        """The rows of a table whose columns `names`, by default a0, a1..., hold constants."""
        worlds = world_numbers(table, self.view.worlds)
        names = names or [f"a{position}" for position in range(len(types))]
        codes = [self._codes(t, worlds, table[n]) for t, n in zip(types, names, strict=True)]
        return Atoms(self, tuple(types), worlds, tuple(codes))

    def everything(self, types: Sequence[str]) -> Atoms:
        """Every tuple of every world."""
        return Atoms(self, (), np.arange(self.world_count), ()).completed(types, ())

    def constant(self, type_name: str, value: Value) -> np.ndarray:
        """A constant's code in each world."""
        if (type_name, value) not in self._constants:
            values = pa.array([self.view.constant(type_name, value)] * self.world_count)
            worlds = np.arange(self.world_count)
            self._constants[type_name, value] = self._codes(type_name, worlds, values)
        return self._constants[type_name, value]

    def values(self, type_name: str, worlds: np.ndarray, codes: np.ndarray) -> pa.Array:
        """The constants that these codes stand for."""
        domain = self._domain(type_name)
        members = domain.members[self.places(type_name, worlds, codes)]
        return domain.values.take(members % max(len(domain.values), 1))

    def table(self, atoms: Atoms) -> pa.Table:
        """The inverse of `atoms`."""
        table = pa.table({WORLD: pa.array(self.view.worlds or [""]).take(atoms.worlds)})
        for position, (name, codes) in enumerate(zip(atoms.types, atoms.codes, strict=True)):
            table = table.append_column(f"a{position}", self.values(name, atoms.worlds, codes))
        return table if self.view.worlds else table.drop_columns(WORLD)

    def places(self, type_name: str, worlds: np.ndarray, codes: np.ndarray) -> np.ndarray:
        """The constants' positions in `everything([type_name])`."""
        return self._domain(type_name).starts[worlds] + codes

    def found(
        self, types: Sequence[str], table: pa.Table, names: Sequence[str]
    ) -> tuple[Atoms, np.ndarray]:
        """As `atoms`, and a mask of the rows whose world and constants are all numbered.

        A constant that is not has the code −1.
        """
        worlds = world_numbers(table, self.view.worlds)
        is_known, codes = worlds >= 0, []
        for type_name, name in zip(types, names, strict=True):
            column, is_numbered = self._lookup(type_name, worlds, one_column([table[name]]))
            is_known &= is_numbered
            codes.append(np.where(is_numbered, column, -1))
        return Atoms(self, tuple(types), worlds, tuple(codes)), is_known

    def _codes(self, type_name: str, worlds: np.ndarray, column: pa.Array) -> np.ndarray:
        codes, is_numbered = self._lookup(type_name, worlds, column)
        if not is_numbered.all():
            raise RelearnError(
                f"{column[int(is_numbered.argmin())].as_py()!r} is not a constant of type "
                f"{type_name}. Declare it in the program."
            )
        return codes

    def _lookup(
        self, type_name: str, worlds: np.ndarray, column: pa.Array
    ) -> tuple[np.ndarray, np.ndarray]:
        domain = self._domain(type_name)
        positions = positions_in(column, domain.values)
        places, found = located(domain.members, worlds * len(domain.values) + positions)
        return places - domain.starts[worlds], found & (positions >= 0)

    def _domain(self, type_name: str) -> _Numbering:
        if type_name not in self._domains:
            table = self.listed(type_name)
            values = pc.unique(table["a0"])
            values = values.take(pc.sort_indices(values))
            worlds = world_numbers(table, self.view.worlds)
            members = np.sort(worlds * len(values) + positions_in(table["a0"], values))
            starts = np.searchsorted(members, np.arange(self.world_count + 1) * len(values))
            self._domains[type_name] = _Numbering(values, members, starts, np.diff(starts))
        return self._domains[type_name]


def located(sorted_keys: np.ndarray, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each key lies among the sorted ones, and whether it is there."""
    if not len(sorted_keys):
        return np.zeros(len(keys), dtype=np.int64), np.zeros(len(keys), dtype=bool)
    places = np.minimum(np.searchsorted(sorted_keys, keys), len(sorted_keys) - 1)
    return places, sorted_keys[places] == keys


@dataclass(eq=False)
class Atoms:
    """Tuples of constants, one per row.

    A row stands for `multiplicity` atoms. A `generic` row stands for those whose arguments are
    like its own one by one, but are distinct and unrelated: no fact or join links them.
    """

    coding: Coding
    types: tuple[str, ...]
    worlds: np.ndarray
    codes: tuple[np.ndarray, ...]
    multiplicity: np.ndarray | None = None
    generic: np.ndarray | None = None
    _keys: dict[tuple[int, ...], np.ndarray] = field(default_factory=dict)
    _matches: dict[tuple, tuple[np.ndarray, Atoms]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.worlds)

    @cached_property
    def positions(self) -> tuple[int, ...]:
        return tuple(range(len(self.types)))

    def keys(self, positions: tuple[int, ...] | None = None) -> np.ndarray:
        """The keys of the tuples cut down to these arguments."""
        positions = self.positions if positions is None else positions
        if positions not in self._keys:
            types, codes = [self.types[p] for p in positions], [self.codes[p] for p in positions]
            self._keys[positions] = self.coding.keys(types, self.worlds, codes)
        return self._keys[positions]

    def take(self, rows: np.ndarray) -> Atoms:
        return Atoms(
            self.coding,
            self.types,
            self.worlds[rows],
            tuple(column[rows] for column in self.codes),
            None if self.multiplicity is None else self.multiplicity[rows],
            None if self.generic is None else self.generic[rows],
        )

    def matching(
        self, equal: tuple[tuple[int, int], ...], constants: tuple[tuple[int, Value], ...]
    ) -> tuple[np.ndarray, Atoms]:
        """The rows where these pairs of arguments are equal, and these arguments are constants."""
        if (equal, constants) not in self._matches:
            mask = np.ones(len(self), dtype=bool)
            if equal and self.generic is not None:
                mask = ~self.generic
            for first, second in equal:
                mask &= self.codes[first] == self.codes[second]
            for position, value in constants:
                code = self.coding.constant(self.types[position], value)
                mask &= self.codes[position] == code[self.worlds]
            rows = np.flatnonzero(mask)
            self._matches[equal, constants] = rows, self.take(rows)
        return self._matches[equal, constants]

    def completed(self, types: Sequence[str], positions: Sequence[int]) -> Atoms:
        """Wider tuples: these rows at `positions`, with every constant in the other arguments."""
        worlds, columns = self.worlds, dict(zip(positions, self.codes, strict=True))
        for position, type_name in enumerate(types):
            if position not in columns:
                assert self.coding.is_whole(type_name), f"{type_name} is not listed"
                rows, column = repeated(self.coding.sizes(type_name)[worlds])
                worlds = worlds[rows]
                columns = {p: codes[rows] for p, codes in columns.items()} | {position: column}
        return Atoms(self.coding, tuple(types), worlds, tuple(columns[p] for p in sorted(columns)))


def repeated(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row number so many times, beside the number of the repetition."""
    total = int(times.sum())
    if total > MAX_ATOMS:
        raise TooMany(
            f"This would list {total:,} ground atoms one by one. Use shorter clauses, or fewer "
            "variables that no fact links."
        )
    rows = np.repeat(np.arange(len(times)), times)
    return rows, np.arange(total) - (np.cumsum(times) - times)[rows]
