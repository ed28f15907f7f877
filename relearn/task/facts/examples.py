"""The labelled examples of a fact source's predicate: listed, or from the closed world."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from relearn.backends import sql
from relearn.catalog.fact_predicates import WORLD
from relearn.catalog.predicates import Predicate, domain_name
from relearn.catalog.schema import Catalog
from relearn.logic.clauses import BUILTINS, Signature
from relearn.logic.modes import Bias, Mode, Placeholder
from relearn.logic.terms import Value
from relearn.task.targets.closed_world import combinations

Restriction = Mapping[int, Sequence[Value]]
"""For some argument positions, the only constants that an example may have there."""


class Labelled(NamedTuple):
    keys: pa.Table
    labels: np.ndarray
    weights: np.ndarray
    warnings: tuple[str, ...] = ()

    def with_world_weights(self, weights: Mapping[str, float]) -> Labelled:
        """Each example counts as many times as its world does. One of weight 0 is left out."""
        if not weights:
            return self
        scaled = self.weights * [weights.get(world, 1.0) for world in self.keys[WORLD].to_pylist()]
        kept = scaled > 0
        return Labelled(self.keys.filter(kept), self.labels[kept], scaled[kept], self.warnings)


def _widest(types: Iterable[pa.DataType]) -> pa.DataType:
    return max(types, key=[pa.int64(), pa.float64(), pa.string()].index, default=pa.string())


def _as_type(column: pa.ChunkedArray, wanted: pa.DataType) -> pa.ChunkedArray:
    if column.type == pa.float64() and wanted == pa.string():  # Arrow would write 1.0 as 1.
        return pa.chunked_array([list(map(str, column.to_pylist()))], wanted)
    return pc.cast(column, wanted, safe=False)


def _among(column: pa.ChunkedArray, values: Sequence[Value]) -> pa.ChunkedArray:
    if column.type == pa.string():
        return pc.is_in(column, pa.array(map(str, values), pa.string()))
    numbers = [float(value) for value in values if isinstance(value, int | float)]
    return pc.is_in(_as_type(column, pa.float64()), pa.array(numbers, pa.float64()))


class FactExamples:
    def __init__(
        self, catalog: Catalog, worlds: Sequence[str], target: Predicate, restriction: Restriction
    ) -> None:
        self._catalog = catalog
        self._worlds = pa.array(sorted(worlds), pa.string())
        self._target = target
        self._restriction = restriction
        self._columns = [argument.columns[0] for argument in target.arguments]
        self._keys = [WORLD, *self._columns] if worlds else self._columns

    def listed(self, true: Predicate, false: Predicate | None) -> Labelled:
        negatives = [self._atoms(false)] if false else []
        keys, labels = self._labelled(self._atoms(true), negatives)
        return Labelled(keys, labels, np.ones(len(labels)))

    def closed_world(self, true: Predicate, seed: int, sample: int | None = None) -> Labelled:
        """Every atom of the typed product that is not true is false; a sample may stand in."""
        domains = [self._constants(position) for position in range(len(self._columns))]
        sizes = [ends - starts for _, starts, ends in domains]
        chosen = combinations(sizes, max(len(self._worlds), 1), seed=seed, sample=sample)
        columns = [self._worlds.take(chosen.groups)] if len(self._worlds) else []
        for (values, starts, _), choice in zip(domains, chosen.choices, strict=True):
            columns.append(values.take(starts[chosen.groups] + choice))
        candidates = pa.table(dict(zip(self._keys, columns, strict=True)))
        keys, labels = self._labelled(self._atoms(true), [candidates])
        kept, positives = int((labels == 0).sum()), int(labels.sum())
        if len(chosen.groups) == chosen.total or not kept:
            return Labelled(keys, labels, np.ones(len(labels)))
        weight = max((chosen.total - positives) / kept, 1.0)
        note = (
            f"{self._target.name} has {chosen.total - positives:,} negative examples. A sample of "
            f"{kept:,} stands for them, each with weight {weight:.3g}."
        )
        return Labelled(keys, labels, np.where(labels == 1, 1.0, weight), (note,))

    def without_labels(self, labelled: Labelled, uncertain: Predicate) -> Labelled:
        """The same examples, with those that the source calls unknown left to be predicted."""
        atoms = self._atoms(replace(uncertain, arguments=uncertain.arguments[:-1]))
        is_example = self._labelled(labelled.keys, [atoms])[1] == 1
        is_unknown = self._labelled(atoms, [labelled.keys])[1][is_example] == 1
        return labelled._replace(labels=np.where(is_unknown, np.nan, labelled.labels))

    def with_values(self, labelled: Labelled, holder: Predicate) -> Labelled:
        """The same examples, each labelled by the number that follows its arguments in `holder`."""
        names = [
            *([holder.world] if holder.world else []),
            *(a.columns[0] for a in holder.arguments),
        ]
        query = sql.select({name: sql.column(name) for name in names}, sql.table(holder.table))
        *keys, values = self._catalog.backend.query(query).columns
        own = labelled.keys.columns
        keys = [_as_type(key, like.type).to_pylist() for key, like in zip(keys, own, strict=True)]
        value_of = dict(zip(zip(*keys, strict=True), values.to_pylist(), strict=True))
        rows = zip(*(column.to_pylist() for column in own), strict=True)
        return labelled._replace(labels=np.array([value_of[row] for row in rows], dtype=float))

    def _rows(self, predicate: Predicate, positions: Sequence[int]) -> pa.Table:
        """A predicate's facts in the source's worlds, with columns named as the target's at
        `positions`."""
        columns = {WORLD: sql.column(predicate.world)} if predicate.world else {}
        for position, argument in zip(positions, predicate.arguments, strict=True):
            columns[self._columns[position]] = sql.column(argument.columns[0])
        table = self._catalog.backend.query(sql.select(columns, sql.table(predicate.table)))
        if predicate.world:
            table = table.filter(pc.is_in(table[WORLD], self._worlds))
        for position in set(positions).intersection(self._restriction):
            table = table.filter(
                _among(table[self._columns[position]], self._restriction[position])
            )
        return table

    def _atoms(self, predicate: Predicate) -> pa.Table:
        table = self._rows(predicate, range(len(self._columns)))
        if predicate.world or not len(self._worlds):
            return table
        rows, worlds = np.divmod(np.arange(len(table) * len(self._worlds)), len(self._worlds))
        return table.take(rows).add_column(0, WORLD, self._worlds.take(worlds))

    def _constants(self, position: int) -> tuple[pa.ChunkedArray, np.ndarray, np.ndarray]:
        """An argument's constants, and where those of each world start and end among them."""
        domain = self._catalog.vocabulary[domain_name(self._target.arguments[position].type), 1]
        table = self._rows(domain, [position])
        table = table.sort_by([(name, "ascending") for name in table.column_names])
        values = table[self._columns[position]]
        if not domain.world:
            ends = np.full(max(len(self._worlds), 1), len(table))
            return values, np.zeros_like(ends), ends
        numbers = pc.index_in(table[WORLD], self._worlds).to_numpy()
        counts = np.bincount(numbers, minlength=len(self._worlds))
        return values, np.cumsum(counts) - counts, np.cumsum(counts)

    def _labelled(self, true: pa.Table, others: list[pa.Table]) -> tuple[pa.Table, np.ndarray]:
        """The sorted, distinct keys of all the tables, and which of them are in the first."""
        tables = [true, *others]
        # Whole numbers sort many times faster than text: `order` numbers the rows' keys so far.
        order = np.zeros(sum(map(len, tables)), dtype=np.int64)
        coded = {}
        for key in self._keys:
            wanted = _widest(table[key].type for table in tables if len(table))
            chunks = [chunk for table in tables for chunk in _as_type(table[key], wanted).chunks]
            values, codes = coded[key] = _sorted_codes(pa.chunked_array(chunks, wanted))
            if (int(order.max(initial=0)) + 1) * len(values) >= 2**62:
                order = np.unique(order, return_inverse=True)[1]
            order = order * len(values) + codes
        ranked = np.argsort(order, kind="stable")  # Of equal atoms, the true one stays first.
        firsts = ranked[np.diff(order[ranked], prepend=-1) != 0]
        keys = {key: values.take(codes[firsts]) for key, (values, codes) in coded.items()}
        return pa.table(keys), (firsts < len(true)).astype(float)


def _sorted_codes(column: pa.ChunkedArray) -> tuple[pa.Array, np.ndarray]:
    """The distinct values in order, and each row's position among them."""
    values = pc.unique(column).sort()
    return values, pc.index_in(column, values).to_numpy()


def head_constants(bias: Bias, target: Signature) -> Restriction:
    """Where every head mode has a constant, no clause could cover any other."""
    modes = [mode.args for mode in bias.heads if mode.signature == target]
    columns = enumerate(zip(*modes, strict=True))
    return {
        position: list(dict.fromkeys(column))
        for position, column in columns
        if not any(isinstance(argument, Placeholder) for argument in column)
    }


def bias_for(
    declared: Bias, target: Predicate, constants: Restriction, evidence: Sequence[Predicate]
) -> Bias:
    """The source's modes over the evidence, or modes from the types if it has none."""
    heads = declared.heads
    if constants or all(mode.signature != target.signature for mode in heads):
        arguments = tuple(
            constants[k][0] if k in constants else Placeholder("+", argument.type)
            for k, argument in enumerate(target.arguments)
        )
        others = (mode for mode in heads if mode.signature != target.signature)
        heads = (Mode(target.name, arguments), *others)
    if not declared.bodies:
        bodies = tuple(mode for p in evidence for mode in _implied_modes(p, bool(target.arguments)))
        return replace(declared, heads=heads, bodies=bodies, derived=True)
    usable = {predicate.signature for predicate in evidence}
    bodies = tuple(m for m in declared.bodies if m.signature in usable or m.predicate in BUILTINS)
    return replace(declared, heads=heads, bodies=bodies)


def _implied_modes(predicate: Predicate, head_has_arguments: bool) -> list[Mode]:
    """Enter by any one entity; a category is a constant or a variable, and a number is compared."""
    arguments = predicate.arguments
    entries: list[int | None] = [k for k, a in enumerate(arguments) if a.kind == "identifier"]
    if not entries:
        entries += range(len(arguments))
    if not head_has_arguments or not arguments:
        entries.append(None)
    modes = [
        Mode(
            predicate.name,
            tuple(
                Placeholder("+" if k == entry else marker if a.kind == "category" else "-", a.type)
                for k, a in enumerate(arguments)
            ),
        )
        for entry in entries
        for marker in ("#", "-")
    ]
    for argument in arguments:
        if argument.kind == "number":
            pair = (Placeholder("+", argument.type), Placeholder("#", argument.type))
            modes += [Mode(comparison, pair) for comparison in (">=", "=<")]
    return list(dict.fromkeys(modes))
