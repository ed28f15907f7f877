"""The examples of a target that is a link table: its pairs, and pairs that it lacks."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import Backend
from relearn.backends.sql import Node
from relearn.catalog import names
from relearn.catalog.columns.profiling import single_rows
from relearn.catalog.join_graph import Crossing, JoinGraph
from relearn.catalog.layout import ColumnName, Layout, StoredColumn, StoredTable
from relearn.catalog.predicates import Argument, Predicate, Vocabulary, domain_name
from relearn.catalog.rows import read_table
from relearn.catalog.vocabulary import link_keys
from relearn.errors import Note, RelearnError
from relearn.logic.clauses import Literal
from relearn.logic.terms import Var
from relearn.task.resolved import Counterpart
from relearn.task.spec import Target
from relearn.task.targets.closed_world import combinations
from relearn.task.targets.column import FoundExamples, head_variable, row_predicate
from relearn.task.task import Examples, Task

NEGATIVES = 100_000
"""With more absent pairs than this, a sample of about this many stands for them all."""
SYMMETRIC = 0.9
"""With a smaller share of links returned, a link back is a fact of its own, and fair evidence."""
PAIRS_PER_BLOCK = 1_000_000
"""Scoring holds one block at a time, and this one takes some tens of megabytes."""


def _loose_keys(layout: Layout, table: StoredTable) -> list[StoredColumn]:
    """The columns, such as a `user_id` with no table of users, that make up a link's two keys."""
    keys = link_keys(layout, table)
    taken = {name for key in keys for name in key.columns}
    loose = [
        column
        for column in table.columns
        if names.is_key_name(column.name)
        and column.kind in ("identifier", "category")
        and column.name not in taken
        and (column.name,) != table.primary_key
    ]
    return loose if len(keys) + len(loose) == 2 else []


def with_link_keys(layout: Layout, table: StoredTable) -> Layout:
    """The layout, with a type for each of the link's keys that refers to no table."""
    loose = _loose_keys(layout, table)
    shared = {column for group in layout.shared_keys for column in group}
    added = [name for c in loose if (name := ColumnName(table.name, c.name)) not in shared]
    columns = tuple(replace(c, kind="identifier") if c in loose else c for c in table.columns)
    return replace(
        layout,
        tables=tuple(replace(t, columns=columns) if t is table else t for t in layout.tables),
        shared_keys=(*layout.shared_keys, *((name,) for name in added)),
    )


def link_predicates(layout: Layout, table: StoredTable, vocabulary: Vocabulary) -> list[Predicate]:
    """The pairs that a table links, whatever else it records, and the entities of each side."""
    own = [predicate for predicate in vocabulary if predicate.table == table.name]
    keys = link_keys(layout, table)
    rows = {
        frozenset(key.columns): row_predicate(vocabulary, layout.by_name[key.ref_table])
        for key in keys
    }
    if own[0].form == "relation":
        return [own[0], *rows.values()]
    values = {frozenset(p.arguments[1].columns): p.arguments[1] for p in own if p.form == "column"}
    for column in _loose_keys(layout, table):
        side, name = frozenset([column.name]), domain_name(f"{own[0].name}_{column.name}")
        rows[side] = Predicate(name, table.name, (values[side],), has_repeats=True)
    if len(rows) != 2:
        labels = [c.name for c in table.columns if c.kind in ("boolean", "category", "number")]
        held = "1 foreign key" if len(keys) == 1 else f"{len(keys)} foreign keys"
        raise RelearnError(
            f"{table.name} is no link table: it has {held}, not 2. Name a column to predict, as in "
            f"--target {table.name}.{labels[-1] if labels else 'COLUMN'}."
        )
    sides = sorted(rows, key=lambda side: min(map(list(table.by_name).index, side)))
    name = own[0].name
    while (name, 2) in vocabulary:
        name += "_link"
    link = Predicate(name, table.name, tuple(values[side] for side in sides), has_repeats=True)
    return [link, *(rows[side] for side in sides)]


def _sorted_rows(backend: Backend, predicate: Predicate) -> pa.Table:
    columns = [name for argument in predicate.arguments for name in argument.columns]
    read = {f"k{n}": (c, dict(predicate.reading).get(c, "")) for n, c in enumerate(columns)}
    outputs = {alias: sql.column(alias) for alias in read}
    present = [sql.not_null(sql.column(alias)) for alias in read]
    stored = sql.subquery(read_table(predicate.table, read), "stored")
    query = sql.select(outputs, stored, where=present, distinct=True)
    rows = without_dictionaries(backend.query(query))
    return rows.sort_by([(name, "ascending") for name in outputs])


def without_dictionaries(rows: pa.Table) -> pa.Table:
    """The same rows, with each enumerated column as its plain values, which sort and join."""
    plain = [
        f.with_type(f.type.value_type) if pa.types.is_dictionary(f.type) else f for f in rows.schema
    ]
    return rows.cast(pa.schema(plain))


def sampled_evenly(count: int, most: int) -> np.ndarray:
    """Up to `most` of so many positions, spread evenly, and ending with the last."""
    return np.linspace(count - 1, 0, min(count, most)).round().astype(np.int64)[::-1]


def item_argument(task: Task) -> Argument:
    """What a link or `list` target recommends."""
    forecast = task.target.forecast
    if forecast is None or forecast.listed is None:
        return task.target.arguments[-1]
    name, table = forecast.listed.name, forecast.outcomes[0].table
    held = (a for p in task.vocabulary if p.table == table for a in reversed(p.arguments))
    unknown = Argument((name,), (forecast.listed.data_type,), name, "category")
    return next((argument for argument in held if argument.columns == (name,)), unknown)


def positions(keys: pa.Table, entities: pa.Table) -> np.ndarray:
    """Where each key is among the entities; -1 for an orphan."""
    if not len(keys) or not len(entities):
        return np.full(len(keys), -1)
    names = [f"key_{number}" for number in range(entities.num_columns)]
    entities = entities.rename_columns(names)
    keys = keys.rename_columns(names).cast(entities.schema, safe=False)
    asked = keys.append_column("asked", pa.array(np.arange(len(keys))))
    held = entities.append_column("held", pa.array(np.arange(len(entities))))
    found = asked.join(held, entities.column_names, join_type="left outer").sort_by("asked")
    return np.asarray(found["held"].fill_null(-1).to_numpy())


def shelf_of(task: Task) -> pa.Table | None:
    """The keys of the only items that may be suggested, if there is such a limit."""
    if task.shelf is None:
        return None
    return without_dictionaries(task.catalog.backend.query(task.shelf.copy()))


def item_table(task: Task) -> Predicate | None:
    """The rows of the items' own table, if they have one."""
    wanted = item_argument(task).type
    rows = (p for p in task.vocabulary if p.form == "row" and p.arguments[0].type == wanted)
    return next((row for row in rows if row.arguments[0].columns), None)


def _distinct(numbers: np.ndarray) -> np.ndarray:
    ordered = np.sort(numbers)
    return ordered[np.diff(ordered, prepend=-1) != 0]


def _among(numbers: np.ndarray, ascending: np.ndarray) -> np.ndarray:
    return np.asarray(np.append(ascending, -1)[np.searchsorted(ascending, numbers)] == numbers)


class Pairs:
    """Every pair of two tables' rows. Pair `a * len(second) + b` is row `a` with row `b`."""

    def __init__(
        self,
        backend: Backend,
        vocabulary: Vocabulary,
        target: Target,
        shelf: pa.Table | None = None,
    ) -> None:
        self.target = target
        rows = [vocabulary[literal.signature] for literal in target.universe]
        self.first, self.second = (_sorted_rows(backend, predicate) for predicate in rows)
        if shelf is not None:
            self.second = self.second.filter(positions(self.second, shelf) >= 0)
        self.linked = np.zeros(0, dtype=np.int64)
        self.orphans = 0
        if target.source is not None and target.source.signature in vocabulary:
            links = _sorted_rows(backend, vocabulary[target.source.signature])
            self.linked = self.numbers(links)
            self.orphans = len(links) - len(self.linked)

    def ends(self, keys: pa.Table) -> np.ndarray:
        """For rows of two keys, the positions of the first above those of the second."""
        width = self.first.num_columns
        a = positions(keys.select(range(width)), self.first)
        return np.array([a, positions(keys.select(range(width, keys.num_columns)), self.second)])

    def numbers(self, keys: pa.Table) -> np.ndarray:
        """The distinct pairs among rows of two keys, in ascending order."""
        a, b = self.ends(keys)
        return _distinct((a * len(self.second) + b)[(a >= 0) & (b >= 0)])

    @classmethod
    def of(cls, task: Task) -> Pairs:
        return cls(task.catalog.backend, task.vocabulary, task.target, shelf_of(task))

    @property
    def count(self) -> int:
        return len(self.first) * len(self.second)

    def reversed(self, numbers: np.ndarray) -> np.ndarray:
        """For links among one table's rows: the same pairs the other way round."""
        a, b = np.divmod(numbers, max(len(self.second), 1))
        return np.asarray(b * len(self.second) + a)

    @property
    def is_symmetric(self) -> bool:
        """For such links: whether nearly each is one fact, told in both directions."""
        back = self.reversed(self.linked)
        has_reverse = _among(back, self.linked)[back != self.linked]
        return bool(has_reverse.sum() > SYMMETRIC * len(has_reverse))

    def examples(self, numbers: np.ndarray) -> Examples:
        a, b = np.divmod(numbers, max(len(self.second), 1))
        columns = [*self.first.take(a).columns, *self.second.take(b).columns]
        return Examples(pa.table(columns, names=list(self.target.key_columns)).combine_chunks())

    def labels(self, numbers: np.ndarray) -> np.ndarray:
        return _among(numbers, self.linked).astype(float)

    def task(self, like: Task, numbers: np.ndarray) -> Task:
        """A task like another, whose examples are these pairs, in ascending order."""
        return replace(
            like,
            examples=self.examples(numbers),
            rows=np.arange(len(numbers)),
            labels=self.labels(numbers),
            weights=np.ones(len(numbers)),
            folds={},
            splits={},
        )


def hides_both_directions(task: Task) -> bool:
    """Whether a link and its reverse are one fact, which the task's own test never parts."""
    first, second = task.target.arguments
    if first.type != second.type or not (pairs := Pairs.of(task)).is_symmetric:
        return False
    known = pairs.numbers(task.keys.filter(pa.array(task.labels == 1)))
    back = pairs.reversed(known)
    return bool((_among(back, pairs.linked) == _among(back, known)).all())


def is_sampled_link(task: Task) -> bool:
    """Whether the task is all of a link table's examples, but only some of its candidates."""
    is_link = task.catalog.declarations is None and len(task.target.arguments) == 2
    return is_link and len(task) == len(task.examples) and bool((task.weights != 1).any())


def candidate_blocks(task: Task, size: int = PAIRS_PER_BLOCK) -> Iterator[Task]:
    """Every possible pair of a link task, a few whole entities at a time."""
    pairs = Pairs.of(task)
    step = max(size // max(len(pairs.second), 1), 1) * max(len(pairs.second), 1)
    for start in range(0, pairs.count, step):
        yield pairs.task(task, np.arange(start, min(start + step, pairs.count)))


def _negative_count(setting: Any) -> int:
    text = str(NEGATIVES if setting is None else setting).replace("_", "")
    if not text.isdecimal() or int(text) < 1:
        raise RelearnError(f"negatives is a positive whole number, not {setting!r}.")
    return int(text)


def _sampled(
    pairs: Pairs, near: Iterable[pa.Table], wanted: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Every link and a stratified sample of the other pairs, ascending, with their weights."""
    if pairs.count - len(pairs.linked) <= wanted:
        return np.arange(pairs.count), np.ones(pairs.count)
    covered, strata = pairs.linked, []
    for keys in near:
        found = pairs.numbers(keys)
        strata.append(found[~_among(found, covered)])
        covered = _distinct(np.concatenate([covered, found]))
    strata = [stratum for stratum in strata if len(stratum)]
    share = max(wanted // (2 * len(strata) or 1), 1)
    rng = np.random.default_rng(seed)
    drawn = [rng.choice(stratum, min(share, len(stratum)), replace=False) for stratum in strata]
    sizes = [len(stratum) for stratum in strata]
    if rest := pairs.count - len(covered):
        # Some of those drawn belong to other strata, so more are drawn than are wanted.
        limit = -(-max(wanted - sum(map(len, drawn)), 1) * pairs.count // rest)
        counts = [np.array([len(pairs.first)]), np.array([len(pairs.second)])]
        a, b = combinations(counts, 1, seed=seed, limit=limit).choices
        uniform = a * len(pairs.second) + b
        drawn.append(uniform[~_among(uniform, covered)])
        sizes.append(rest)
    numbers = np.concatenate([pairs.linked, *drawn])
    each = [np.full(len(d), size / max(len(d), 1)) for d, size in zip(drawn, sizes, strict=True)]
    order = np.argsort(numbers)
    return numbers[order], np.concatenate([np.ones(len(pairs.linked)), *each])[order]


def link_examples(
    source: Counterpart, recorded: Vocabulary, parts: list[Predicate], negatives: Any, seed: int
) -> FoundExamples:
    """`parts` are those of `link_predicates`."""
    link, rows = parts[0], [source.predicate(side) for side in parts[1:]]
    first, second = (head_variable(argument.type) for argument in link.arguments)
    variables = (first, second) if first != second else (Var(f"{first}1"), Var(f"{first}2"))
    target = Target(
        str(link.table),
        Literal(link.name, variables),
        tuple(map(_key_argument, link.arguments, rows)),
        tuple(Literal(row.name, (v,)) for row, v in zip(rows, variables, strict=True)),
        source=link if source.problem(link) else source.predicate(link),
    )
    backend, vocabulary = source.catalog.backend, source.vocabulary(recorded)
    pairs = Pairs(backend, vocabulary, target)
    others = [p for p in vocabulary if target.source and p.table != target.source.table]
    near = near_pairs(backend, others, *(argument.type for argument in link.arguments))
    numbers, weights = _sampled(pairs, near, _negative_count(negatives), seed)
    labels = pairs.labels(numbers)
    drawn, absent = len(numbers) - len(pairs.linked), pairs.count - len(pairs.linked)
    warnings: list[str] = []
    if drawn < absent:
        warnings.append(
            Note(
                f"{drawn:,} of the {absent:,} pairs that are not in {link.table} were sampled as "
                "negatives, and weighted to stand for them all. --set negatives=N changes how many."
            )
        )
    if pairs.orphans:
        warnings.append(
            f"Pairs of {link.table} that refer to no row are left out: {pairs.orphans:,}."
        )
    if link.arguments[0].type == link.arguments[1].type and pairs.is_symmetric:
        warnings.append(
            f"{link.table} holds most links in both directions, so one gives the other away. "
            "A rule that reads the reverse link predicts nothing new. cv holds both out together."
        )
    if source.problem(link):  # Pairs can be scored where the link table is yet to be made.
        labels = np.full(len(labels), np.nan)
    return FoundExamples(target, pairs.examples(numbers), labels, weights, warnings=warnings)


def _key_argument(link: Argument, row: Predicate) -> Argument:
    """Named as in the link table, and typed as in the table that it refers to."""
    return replace(link, data_types=row.arguments[0].data_types)


_MOST_PATHS = 24
"""Each path costs two queries. Pairs on further paths are left to the uniform sample."""
_MOST_PAIRS = 3_000_000
"""A path that joins more rows than this is left to the uniform sample."""


def _columns(step: Crossing, side: str) -> dict[str, str]:
    """The key columns at a crossing's start (`s`) or end (`e`), by the alias that each gets."""
    argument = step.start if side == "s" else step.end
    return {f"{side}{n}": name for n, name in enumerate(argument.columns)}


def _rows(step: Crossing) -> Node:
    columns = _columns(step, "s") | _columns(step, "e")
    read = {alias: (name, dict(step.reading).get(name, "")) for alias, name in columns.items()}
    return read_table(step.table, read).distinct(copy=False)


def _join(path: tuple[Crossing, ...], outputs: dict[str, Node], left: Node, right: Node) -> Node:
    pairs = zip(_columns(path[0], "e"), _columns(path[1], "s"), strict=True)
    on = sql.all_of(
        exp.EQ(this=sql.column(a, "a"), expression=sql.column(b, "b")) for a, b in pairs
    )
    joins = [exp.Join(this=sql.subquery(right, "b"), on=on)]
    return sql.select(outputs, sql.subquery(left, "a"), joins=joins)


def _size_query(path: tuple[Crossing, ...]) -> Node:
    if len(path) == 1:
        return sql.select({"n": sql.count_rows()}, sql.table(path[0].table))

    def degrees(step: Crossing, side: str) -> Node:
        keys: dict[str, Node] = {name: sql.column(name) for name in _columns(step, side)}
        outputs = keys | {"n": sql.cast(sql.count_rows(), "DOUBLE")}
        return sql.select(outputs, sql.subquery(_rows(step), "r"), group=map(sql.column, keys))

    product = exp.Mul(this=sql.column("n", "a"), expression=sql.column("n", "b"))
    return _join(path, {"n": exp.Sum(this=product)}, degrees(path[0], "e"), degrees(path[1], "s"))


def _pairs_query(path: tuple[Crossing, ...]) -> Node:
    if len(path) == 1:
        return _rows(path[0])
    outputs: dict[str, Node] = {name: sql.column(name, "a") for name in _columns(path[0], "s")}
    outputs |= {name: sql.column(name, "b") for name in _columns(path[1], "e")}
    return _join(path, outputs, _rows(path[0]), _rows(path[1]))


def near_pairs(
    backend: Backend, predicates: Iterable[Predicate], start: str, end: str
) -> Iterator[pa.Table]:
    """For each path between two types, the smallest first, the keys at its two ends.

    Among billions of pairs, a uniform sample holds almost none of these, and a rule that follows
    such a path would seem never to be wrong. So they are sampled apart, with weights of their own.
    """
    paths = JoinGraph(predicates).connections(start, end)[:_MOST_PATHS]
    sizes = [size or 0 for (size,) in single_rows(backend, [_size_query(path) for path in paths])]
    for size, number in sorted(zip(sizes, range(len(paths)), strict=True)):
        if 0 < size <= _MOST_PAIRS:
            yield backend.query(_pairs_query(paths[number]))
