"""Finds a column that all but determines the label, in tables and in fact sources alike.

The columns tried are those of the example's own row and of the rows one join away. Each is asked
to predict the label alone. So are the sums, differences and products of the example's own numbers.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import DataType, TableName
from relearn.backends.sql import Node
from relearn.catalog.join_graph import JoinGraph
from relearn.catalog.predicates import Argument, Predicate
from relearn.catalog.rows import Read, read_table, stored_column
from relearn.runtime import warn
from relearn.task.spec import Leak
from relearn.task.task import Task
from relearn.task.time.leaks import DETERMINES
from relearn.task.time.row_samples import mid_ranks

_EXAMPLES_PER_LABEL = 2_000
"""A sample of this size tells a near-perfect column from a merely good one."""
_LEAST_EXAMPLES = 20
"""Among fewer, some column fits the labels by chance."""
_MOST_PATHS = 150
"""Each path costs a query. Those past this many are not checked for leaks."""
_MOST_ROWS = 20_000_000
"""A larger table is not checked for leaks, as joining it would hold up every task."""
_MOST_COMBINED = 12
"""These three keep the check to a small part of the time that learning takes."""


class _Path(NamedTuple):
    """From the examples to the rows of one table."""

    anchor: Predicate
    ties: tuple[tuple[str, str], ...]
    """Pairs of a key column of the examples and the column of `anchor` that equals it."""
    parent: Predicate | None = None
    """The row predicate of the table that `anchor`, a foreign key, leads on to."""

    @property
    def is_own_row(self) -> bool:
        tied = tuple(column for _, column in self.ties)
        return self.anchor.form == "row" and tied == self.anchor.arguments[0].columns

    @property
    def is_in_the_past(self) -> bool:
        """Whether it leads to other rows that a date of their own puts before the moment."""
        anchor = self.anchor
        if self.is_own_row or self.parent or anchor.owner or anchor.dated_by is None:
            return False
        return stored_column(anchor, anchor.dated_by).table == anchor.table


class _Value(NamedTuple):
    read: Read
    data_type: DataType
    holder: Predicate


def determining_columns(task: Task) -> list[Leak]:
    """Without moments such a column may be honest, and so may a row from before the moment."""
    labelled, target = _without_repeats(task.labelled()), task.target
    own = target.moment.table if target.moment else None
    timeless = tuple(p for p in task.evidence if not p.dated_by or p.table == own)
    # A forecast's label is made from later rows than any it sees, so dated rows cannot leak it.
    leaks = _leaks(replace(labelled, evidence=timeless) if target.forecast else labelled)
    if task.repeats_entities and len(labelled):
        # A column that is overwritten as time passes, such as a status, gives away the last labels.
        is_latest = pc.equal(labelled.moments, pc.max(labelled.moments)).fill_null(False)
        leaks += _leaks(replace(labelled.subset(np.asarray(is_latest)), evidence=timeless))
    # A store's size may well settle its sales at every moment.
    may_be_honest = target.moment is None or (task.repeats_entities and target.kind == "numeric")
    return [replace(leak, used=True) if may_be_honest else leak for leak in leaks]


def _leaks(task: Task) -> list[Leak]:
    sample = _sample(task)
    if len(sample) < _LEAST_EXAMPLES or np.ptp(sample.labels) == 0:
        return []
    own_numbers: dict[str, np.ndarray] = {}
    features = [*_head_features(sample), *_joined_features(sample, own_numbers)]
    if alone := [suspect for suspect, values in features if determines(values, sample)]:
        return alone
    for one, other, values in _combined(own_numbers):
        if determines(values, sample):
            pairs = [(one, other), (other, one)] if task.target.moment else [(one, other)]
            return [Leak(a, f"together with {b}, {DETERMINES}") for a, b in pairs]
    return []


def _combined(numbers: dict[str, np.ndarray]) -> Iterator[tuple[str, str, pa.Array]]:
    """A total is its price times its quantity, and a delay the difference of two times."""
    for one, other in itertools.combinations(sorted(numbers)[:_MOST_COMBINED], 2):
        for operation in (np.add, np.subtract, np.multiply):
            values = operation(numbers[one], numbers[other])
            yield one, other, pa.array(values, from_pandas=True)


def _without_repeats(task: Task) -> Task:
    """Ready-made splits each hold every example, whose copies would seem to predict each other."""
    declarations, world = task.catalog.declarations, task.target.world
    if declarations is None or world is None or len(declarations.splits) < 2:
        return task
    training, test = next(iter(declarations.splits.values()))
    is_in_first = pc.is_in(task.keys[world], pa.array([*training, *test]))
    return task.subset(np.flatnonzero(is_in_first.to_numpy()))


def _sample(task: Task) -> Task:
    """Evenly spaced examples of each label, weighted to stand for the rest."""
    is_binary = task.target.kind == "binary"
    groups = (
        [np.flatnonzero(task.labels == y) for y in (0, 1)] if is_binary else [np.arange(len(task))]
    )
    steps = [len(group) // _EXAMPLES_PER_LABEL + 1 for group in groups]
    chosen = [group[::step] for group, step in zip(groups, steps, strict=True)]
    sample = task.subset(np.concatenate(chosen))
    sample.weights[:] *= np.repeat(steps, [len(group) for group in chosen])
    return sample


def _head_features(task: Task) -> Iterator[tuple[Leak, pa.Array]]:
    if task.catalog.declarations is not None:
        for number, argument in enumerate(task.target.arguments, 1):
            name = f"Argument {number} of {task.target.head.predicate}"
            yield Leak(name, DETERMINES), task.keys[argument.columns[0]].combine_chunks()


def _paths(task: Task) -> Iterator[_Path]:
    heads, world = task.target.arguments, task.target.world
    head_types = [argument.type for argument in heads]

    def same_world(predicate: Predicate) -> tuple[tuple[str, str], ...]:
        return ((world, predicate.world),) if world and predicate.world else ()

    for predicate in task.evidence:
        in_world = same_world(predicate)
        is_like_head = [argument.type for argument in predicate.arguments] == head_types
        if predicate.form == "relation" and len(heads) > 1 and is_like_head:
            pairs = zip(heads, predicate.arguments, strict=True)
            yield _Path(predicate, in_world + tuple(t for h, a in pairs for t in _ties(h, a)))
        if in_world and not set(head_types) & {argument.type for argument in predicate.arguments}:
            yield _Path(predicate, in_world)
    usable, whole = JoinGraph(task.evidence), JoinGraph(task.vocabulary)
    for step in usable.crossings() if len(heads) == 2 else ():
        # Another table with both keys of a link, such as reviews beside purchases.
        rows = next((p for p in task.evidence if p.table == step.table and p.form == "row"), None)
        if rows and [step.start.type, step.end.type] == head_types:
            yield _Path(rows, _ties(heads[0], step.start) + _ties(heads[1], step.end))
    for head in heads:
        for predicate, position in usable.entries(head.type):
            argument = predicate.arguments[position]
            if len(argument.columns) != len(head.columns):
                continue
            ties = same_world(predicate) + _ties(head, argument)
            if predicate.form != "column" or position == 1:
                yield _Path(predicate, ties)
            elif parent := whole.rows_of(predicate.arguments[1].type):
                yield _Path(predicate, ties, parent)


def _ties(head: Argument, argument: Argument) -> tuple[tuple[str, str], ...]:
    return tuple(zip(head.columns, argument.columns, strict=True))


def _values(task: Task, path: _Path) -> dict[str, _Value]:
    """What can be read at the end of a path, by the name that a warning gives it."""
    end = path.parent or path.anchor
    is_facts = task.catalog.declarations is not None
    tied = {column for _, column in path.ties}
    values = {}
    for predicate in [end] if end.form == "relation" else task.evidence:
        for number, argument in enumerate(predicate.arguments, 1):
            is_value = predicate.form == "relation" or (predicate.form == "column" and number == 2)
            is_value &= is_facts or argument.kind != "identifier"
            if predicate.table == end.table and is_value and not tied >= set(argument.columns):
                read = _read(predicate, argument.columns[0])
                name = str(stored_column(predicate, argument.columns[0]))
                name = f"{predicate.name}/{len(predicate.arguments)}" if is_facts else name
                values[f"{name}\0{number}"] = _Value(read, argument.data_types[0], predicate)
    return values


def _read(predicate: Predicate, column: str) -> Read:
    return column, dict(predicate.reading).get(column, "")


def _affordable_paths(task: Task) -> list[_Path]:
    """The nearest paths, less those into huge tables. The tables left unchecked are named."""
    too_large = {table.name for table in task.catalog.tables if table.rows > _MOST_ROWS}
    every = sorted(_paths(task), key=lambda path: path.anchor.form != "row")
    paths = [path for path in every if path.anchor.table not in too_large][:_MOST_PATHS]
    ends = [{str((path.parent or path.anchor).table) for path in each} for each in (every, paths)]
    if unchecked := sorted(ends[0] - ends[1]):
        more = f" and {len(unchecked) - 5} more" if len(unchecked) > 5 else ""
        warn(f"Too large or too far to check for leaks: {', '.join(unchecked[:5])}{more}.")
    return paths


def _joined_features(
    task: Task, own_numbers: dict[str, np.ndarray]
) -> Iterator[tuple[Leak, pa.Array]]:
    """Each column at the end of each path. `own_numbers` gains those of the example's own row."""
    backend = task.catalog.backend
    paths = _affordable_paths(task)
    if not paths:
        return
    names = {name: f"k{number}" for number, name in enumerate(task.keys.column_names)}
    content = {names[name]: task.keys[name] for name in names} | {"n": np.arange(len(task))}
    if task.examples.moments is not None:
        content["moment"] = task.examples.moments.take(task.rows)
    means: dict[str, pa.Array] = {}
    examples = backend.work_table(pa.table(content))
    try:
        for path in paths:
            values = _values(task, path)
            answer = backend.query(_query(path, examples, names, list(values.values())))
            at = pc.index_in(pa.array(np.arange(len(task))), answer["n"].cast(pa.int64()))
            has_rows, whole = pc.is_valid(at), _rows_at(task, path)
            if not path.is_own_row and determines(has_rows, task):
                yield whole, has_rows
                continue
            if path.anchor.form != "row" and whole.table:
                yield whole, answer["rows"].take(at).fill_null(0)
            for number, (label, value) in enumerate(values.items()):
                name = label.partition("\0")[0]
                suspect = Leak(name, DETERMINES, path.is_in_the_past or bool(value.holder.known_at))
                for summary in ("low", "high", "mean", "sum"):
                    if f"{summary}{number}" in answer.column_names:
                        yield suspect, answer[f"{summary}{number}"].take(at).combine_chunks()
                if f"mean{number}" in answer.column_names:
                    # Of two teams or two drugs, the label may tell which has more of something.
                    mean = answer[f"mean{number}"].take(at).combine_chunks()
                    if path.is_own_row:
                        own_numbers[name] = mean.to_numpy(zero_copy_only=False)
                    if (other := means.setdefault(label, mean)) is not mean:
                        yield suspect, pc.subtract(mean, other)
    finally:
        backend.drop(examples)


def _rows_at(task: Task, path: _Path) -> Leak:
    """The suspicion that having rows at a path's end, or their number, gives the label away."""
    end, anchor = path.parent or path.anchor, path.anchor
    if task.catalog.declarations is not None:
        return Leak(f"{end.name}/{len(end.arguments)}", DETERMINES)
    if path.parent:  # It is the example's own key that tells.
        return Leak(str(stored_column(anchor, anchor.arguments[1].columns[0])), DETERMINES)
    key = str(stored_column(anchor, path.ties[-1][1]))
    return Leak(key, DETERMINES, path.is_in_the_past, str(end.table))


def _query(path: _Path, examples: TableName, keys: dict[str, str], values: list[_Value]) -> Node:
    wanted: dict[str, dict[Read, str]] = {"t": {}, "p": {}}

    def column(read: Read, side: str) -> Node:
        return sql.column(wanted[side].setdefault(read, f"c{len(wanted[side])}"), side)

    def is_past(predicate: Predicate, time: str, side: str) -> Node:
        moment: Node = sql.column("moment", "e")
        moment = sql.cast(moment, "DATE") if time in predicate.whole_days else moment
        return exp.LT(this=column(_read(predicate, time), side), expression=moment)

    def in_time(predicate: Predicate, side: str) -> list[Node]:
        return [is_past(predicate, predicate.dated_by, side)] if predicate.dated_by else []

    def join(predicate: Predicate, side: str, on: list[Node]) -> exp.Join:
        rows = read_table(predicate.table, {alias: read for read, alias in wanted[side].items()})
        return exp.Join(this=sql.subquery(rows, side), on=sql.all_of(on))

    anchor, parent = path.anchor, path.parent
    outputs: dict[str, Node] = {"n": sql.column("n", "e"), "rows": sql.count_rows()}
    for number, (read, data_type, holder) in enumerate(values):
        node = column(read, side := "p" if parent else "t")
        if holder.known_at:
            node = sql.case([(is_past(holder, holder.known_at, side), node)])
        value = sql.cast(node, "TEXT") if data_type in ("text", "boolean") else node
        outputs[f"low{number}"] = exp.Min(this=value)
        outputs[f"high{number}"] = exp.Max(this=value.copy())
        if data_type in ("integer", "real"):
            outputs[f"mean{number}"] = exp.Avg(this=sql.cast(value.copy(), "DOUBLE"))
            outputs[f"sum{number}"] = exp.Sum(this=sql.cast(value.copy(), "DOUBLE"))
    onward = []
    if parent is not None:
        on = [
            exp.EQ(this=column(_read(anchor, a), "t"), expression=column(_read(parent, b), "p"))
            for a, b in _ties(anchor.arguments[1], parent.arguments[0])
        ]
        onward.append(join(parent, "p", on + in_time(parent, "p")))
    on = [
        exp.EQ(this=sql.column(keys[key], "e"), expression=column(_read(anchor, name), "t"))
        for key, name in path.ties
    ]
    is_own_row = path.is_own_row or parent is not None or anchor.owner is not None
    joins = [join(anchor, "t", on if is_own_row else on + in_time(anchor, "t")), *onward]
    return sql.select(outputs, sql.table(examples, "e"), joins=joins, group=[sql.column("n", "e")])


_MISTAKES_LEFT = 0.1
"""A leak leaves at most this share of the mistakes that always guessing one label makes."""
_LEAST_MISTAKES = 5
"""Fewer than these can be removed by luck."""
_RANK_CORRELATION = 0.98
"""Honest predictors of a number, even its own last value, seldom come this close."""
_LEAST_PER_VALUE = 4
"""A value that is seen less often would fit any labels."""
_LEAST_PER_RANGE = 20
"""The same, for a range of numbers whose ends are chosen to fit."""
_MOST_RANGES = 30
"""Each costs a pass over all values and classes."""


def determines(values: pa.Array | pa.ChunkedArray, task: Task) -> bool:
    """`values` has one for each of the task's examples, which are all labelled."""
    # Missing values rank last, as a value of their own.
    ranks = np.asarray(pc.rank(values, tiebreaker="dense"), np.intp) - 1
    is_ordered = not (pa.types.is_string(values.type) or pa.types.is_large_string(values.type))
    is_missing = np.asarray(pc.is_null(values))
    if ranks.max() == 0:
        return False
    labels = np.unique(task.labels, return_inverse=True)[1]
    if task.target.kind == "numeric":
        return _explains(ranks, labels) or (is_ordered and _follows(ranks, labels, ~is_missing))
    if _classifies(ranks, labels, task.weights, is_ordered):
        return True
    # Such as a reason for cancelling, which is filled in for just one of many outcomes.
    if labels.max() < 2 or not is_missing.any():
        return False
    is_that_class = labels == np.bincount(labels[~is_missing]).argmax()
    return _classifies(
        is_missing.astype(np.intp), is_that_class.astype(np.intp), task.weights, False
    )


def _follows(ranks: np.ndarray, labels: np.ndarray, is_known: np.ndarray) -> bool:
    """Whether a number rises or falls with the label, where most examples have one."""
    ranks, labels = ranks[is_known], labels[is_known]
    if 2 * len(ranks) < len(is_known) or not np.ptp(ranks) or not np.ptp(labels):
        return False
    return bool(abs(np.corrcoef(mid_ranks(ranks), mid_ranks(labels))[0, 1]) >= _RANK_CORRELATION)


def _explains(ranks: np.ndarray, labels: np.ndarray) -> bool:
    """Whether the examples of each value have nearly the same number, as a price band's have."""
    places, sizes = mid_ranks(labels), np.bincount(ranks)
    means = np.where(sizes >= _LEAST_PER_VALUE, np.bincount(ranks, places) / sizes, places.mean())
    return bool(np.mean((places - means[ranks]) ** 2) <= (1 - _RANK_CORRELATION**2) * places.var())


def _classifies(
    ranks: np.ndarray, labels: np.ndarray, weights: np.ndarray, is_ordered: bool
) -> bool:
    if len(labels) - np.bincount(labels).max() < _LEAST_MISTAKES:
        return False
    weight = np.zeros((ranks.max() + 1, labels.max() + 1))
    np.add.at(weight, (ranks, labels), weights)
    usual = weight.sum(axis=0).argmax()
    guess = np.where(np.bincount(ranks) >= _LEAST_PER_VALUE, weight.argmax(axis=1), usual)
    right = weight[np.arange(len(weight)), guess].sum()
    if is_ordered:
        ranges = min(weight.shape[1], len(labels) // _LEAST_PER_RANGE, _MOST_RANGES)
        right = max(right, _right_by_ranges(weight, max(ranges, 2)))
    return bool(weight.sum() - right <= _MISTAKES_LEFT * (weight.sum() - weight[:, usual].sum()))


def _right_by_ranges(weight: np.ndarray, ranges: int) -> float:
    """The most weight that is guessed right by cutting the values into ranges of one label each."""
    below = np.vstack([np.zeros(weight.shape[1]), weight.cumsum(axis=0)])
    best = below.max(axis=1)
    for _ in range(ranges - 1):
        best = (below + np.maximum.accumulate(best[:, None] - below)).max(axis=1)
    return float(best[-1])
