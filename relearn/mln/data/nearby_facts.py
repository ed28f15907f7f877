"""A few of the true atoms that hold each constant: the same few, wherever the relation lies."""

from __future__ import annotations

import zlib
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from relearn.backends.base import DataType
from relearn.engine.batches import TypedQuery
from relearn.logic.clauses import Literal, Signature
from relearn.logic.terms import Expr, Value, Var
from relearn.mln.data.atom_tables import WORLD, in_worlds, one_column
from relearn.mln.data.row_samples import GROUP_SIZE, spread_places, spread_rows
from relearn.mln.data.view import View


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


def facts_holding(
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
