"""Asks the database how many of one column's values occur in another."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import Backend
from relearn.backends.sql import Node
from relearn.catalog.columns.profile import ColumnProfile
from relearn.catalog.columns.profiling import first_values, stacked_rows, text_values
from relearn.catalog.columns.value_sets import is_fetchable, value_sets
from relearn.catalog.reading import FOLDINGS, type_after

# If half of so many values are absent from a key, nine tenths of all will hardly be found.
_PROBED_VALUES = 30
# A larger union takes DuckDB longer to plan than two smaller ones.
_COLUMNS_PER_PROBE = 300


_Read = tuple[ColumnProfile, str]
"""A column under a reading."""


class CandidateJoin(NamedTuple):
    """Columns that may refer to others."""

    children: tuple[ColumnProfile, ...]
    parents: tuple[ColumnProfile, ...]

    @classmethod
    def of(cls, child: ColumnProfile, parent: ColumnProfile) -> CandidateJoin:
        return cls((child,), (parent,))


def _has_leading_zero(column: ColumnProfile) -> bool:
    return column.data_type == "text" and column.low.startswith("0") and column.longest > 1


def _as_text_reading(column: ColumnProfile) -> str:
    if column.stored_type == "text":
        return "text" if "uuid" in column.native_type.lower() else ""
    return "text:whole" if column.stored_type == "real" else "text"


def matching_readings(child: ColumnProfile, parent: ColumnProfile) -> tuple[str, str]:
    """Readings that make 7, 7.0, '7' and '007' one key. The parent keeps its own if it can."""
    as_they_are = child.reading, parent.reading
    is_text = [column.data_type == "text" for column in (child, parent)]
    if not any(is_text) or child.low is None or parent.low is None:
        return as_they_are
    if not (child.is_whole and parent.is_whole):
        if child.stored_type == parent.stored_type == "text" and parent.quirk in FOLDINGS:
            return FOLDINGS[parent.quirk], FOLDINGS[parent.quirk]
        both_uuid = all("uuid" in column.native_type.lower() for column in (child, parent))
        return as_they_are if both_uuid else (_as_text_reading(child), _as_text_reading(parent))
    if not is_text[1]:
        return parent.data_type, parent.reading
    if _has_leading_zero(parent) and parent.shortest == parent.longest:
        is_alike = child.shortest == child.longest == parent.longest
        return as_they_are if is_alike else (f"padded:{parent.longest}", "")
    if all(is_text) and _has_leading_zero(child) == _has_leading_zero(parent):
        if ("." in child.low) == ("." in parent.low):
            return as_they_are
    elif not (is_text[0] or "." in parent.low or (_has_leading_zero(parent) and parent.low != "0")):
        return _as_text_reading(child), ""
    return "integer" if is_text[0] else child.reading, "integer"


def match_spellings(pairs: Sequence[tuple[ColumnProfile, ColumnProfile]]) -> None:
    """Set the readings of joined columns, so that a database can compare them."""
    for (child, parent), (ours, theirs) in [(pair, matching_readings(*pair)) for pair in pairs]:
        child.reading = ours
        parent.reading = theirs or parent.reading
    # A parent's new type reaches its other children, and theirs; an empty column takes any type.
    for child, parent in [*pairs, *pairs]:
        if (child.data_type == "text") != (parent.data_type == "text"):
            changed, kept = (
                (parent, child) if child.present > parent.present == 0 else (child, parent)
            )
            if kept.can_join or not kept.present:
                is_text = kept.data_type == "text"
                changed.reading = _as_text_reading(changed) if is_text else kept.data_type


def _is_full_range(column: ColumnProfile) -> bool:
    return column.is_numeric and column.is_unique and column.high - column.low + 1 == column.present


def shares_found(backend: Backend, joins: Sequence[CandidateJoin]) -> list[float]:
    """For each join, the share of the children's distinct values that the parents hold."""
    shares = [0.0] * len(joins)
    queries = []
    fetched = {}
    for number, join in enumerate(joins):
        child, parent = join.children[0], join.parents[0]
        if len(join.children) == 1 and _lies_in_range(child, parent):
            shares[number] = 1.0
        elif len(join.children) == 1 and _can_compare_fetched(backend, child, parent):
            fetched[number] = child, parent
        else:
            queries.append(_inclusion_query(number, join))
    counts = [*stacked_rows(backend, queries), *_fetched_counts(backend, fetched)]
    for number, values, found in counts:
        shares[number] = found / values if values else 0.0
    return shares


def share_by_chance(backend: Backend, join: CandidateJoin) -> float:
    """The share of made-up codes that the parent holds: the child's, but for their first letter."""
    (child,), (parent,) = join
    (values,) = text_values(backend, [child], _PROBED_VALUES)
    decoys = {
        letter + text[1:]
        for text in values
        if text[:1].isalnum()
        for letter in (chr(ord(text[0]) - 1), chr(ord(text[0]) + 1))
        if letter.isalnum()
    }
    if not decoys:
        return 0.0
    is_decoy = exp.In(this=_as_text(parent), expressions=list(map(sql.value, sorted(decoys))))
    query = sql.select({"n": sql.count_rows()}, sql.table(parent.table.name), where=[is_decoy])
    return int(backend.query(query)["n"][0].as_py()) / len(decoys)


def _can_compare_fetched(backend: Backend, child: ColumnProfile, parent: ColumnProfile) -> bool:
    """Whether both are small, and hold text, or whole numbers that a double holds exactly."""
    if not (is_fetchable(backend, child) and is_fetchable(backend, parent)):
        return False
    sides = list(zip((child, parent), matching_readings(child, parent), strict=True))
    types = {type_after(reading, column.stored_type) for column, reading in sides}
    if types == {"text"}:
        return all(reading or "uuid" not in c.native_type.lower() for c, reading in sides)
    return types <= {"integer", "real"} and all(
        c.is_whole and (max(-c.low, c.high) < 2**53 if c.is_numeric else c.longest < 16)
        for c in (child, parent)
    )


def _fetched_counts(
    backend: Backend, pairs: dict[int, tuple[ColumnProfile, ColumnProfile]]
) -> Iterator[tuple[int, int, int]]:
    """What `_inclusion_query` gives for each numbered child and parent, worked out by Arrow."""
    tried: dict[_Read, list[tuple[int, _Read]]] = defaultdict(list)
    for number, (child, parent) in pairs.items():
        ours, theirs = matching_readings(child, parent)
        tried[child, ours].append((number, (parent, theirs)))
    parents = list(dict.fromkeys(parent for each in tried.values() for _, parent in each))
    keys = dict(_comparable_values(backend, parents))
    for read, values in _comparable_values(backend, list(tried)):
        for number, key in tried[read]:
            fewer, more = sorted((values, keys[key]), key=len)
            yield number, len(values), pc.is_in(more, fewer, skip_nulls=True).true_count


def _comparable_values(
    backend: Backend, reads: Sequence[_Read]
) -> Iterator[tuple[_Read, pa.Array]]:
    wanted = [(column, column.node(reading)) for column, reading in reads]
    for position, found in value_sets(backend, wanted):
        column, reading = reads[position]
        is_text = type_after(reading, column.stored_type) == "text"
        values = found.values.cast(pa.large_string() if is_text else pa.float64())
        if found.present < column.present:
            # A value that the reading cannot convert counts once, and is never found.
            values = pa.concat_arrays([values, pa.nulls(1, values.type)])
        yield reads[position], values


def _lies_in_range(child: ColumnProfile, parent: ColumnProfile) -> bool:
    """Whether the parent has every whole number from the child's least to its greatest."""
    is_range = child.is_numeric and _is_full_range(parent)
    return is_range and parent.low <= child.low and child.high <= parent.high


def _inclusion_query(number: int, join: CandidateJoin) -> Node:
    ours, theirs = {}, {}
    for position, (child, parent) in enumerate(zip(*join, strict=True)):
        child_reading, parent_reading = matching_readings(child, parent)
        ours[f"k{position}"] = child.node(child_reading)
        theirs[f"k{position}"] = parent.node(parent_reading)
    present = [sql.not_null(child.node()) for child in join.children]
    values = join.children[0].table.select(ours, *present, distinct=True)
    repeats = len(join.parents) == 1 and not join.parents[0].never_repeats
    keys = sql.select(theirs, sql.table(join.parents[0].table.name), distinct=repeats)
    found = exp.Count(this=sql.column("k0", "p"))
    same = sql.same_columns(ours, "c", "p")
    return sql.select(
        {"n": sql.value(number), "total": sql.count_rows(), "found": found},
        sql.subquery(values, "c"),
        joins=[exp.Join(this=sql.subquery(keys, "p"), side="LEFT", on=same)],
    )


def probed(backend: Backend, joins: Sequence[CandidateJoin]) -> list[CandidateJoin]:
    """The joins in which most of the child's first few values are found.

    All pairs are tried in one join, so the cost follows the columns rather than the pairs.
    """
    certain = [j for j in joins if j.children[0].is_numeric and _is_full_range(j.parents[0])]
    doubtful = set(joins) - set(certain)
    children = list(dict.fromkeys(join.children[0] for join in joins if join in doubtful))
    parents = list(dict.fromkeys(join.parents[0] for join in joins if join in doubtful))
    likely = set(certain)
    for start in range(0, len(children), _COLUMNS_PER_PROBE):
        ours = children[start : start + _COLUMNS_PER_PROBE]
        with _first_values_of(backend, ours) as values:
            for parent_start in range(0, len(parents), _COLUMNS_PER_PROBE):
                theirs = parents[parent_start : parent_start + _COLUMNS_PER_PROBE]
                query = _probe_query(values.copy(), theirs)
                for child, parent, found in stacked_rows(backend, [query]):
                    if found * 2 > min(_PROBED_VALUES, ours[child].distinct):
                        likely.add(CandidateJoin.of(ours[child], theirs[parent]))
    return [join for join in joins if join in likely]


def _as_text(column: ColumnProfile) -> Node:
    fits_bigint = column.is_numeric and column.is_whole
    return sql.cast(sql.cast(column.node(), "BIGINT") if fits_bigint else column.node(), "TEXT")


def _balanced_union(queries: Sequence[Node]) -> Node:
    """A long chain of unions would pass the depth that databases allow an expression."""
    if len(queries) <= 20:
        return sql.subquery(sql.union_all(queries), "u")
    groups = [_balanced_union(queries[i : i + 20]) for i in range(0, len(queries), 20)]
    outputs = ("n", "v")
    return _balanced_union([sql.select({k: sql.column(k) for k in outputs}, g) for g in groups])


@contextmanager
def _first_values_of(backend: Backend, columns: Sequence[ColumnProfile]) -> Iterator[Node]:
    """A subquery of each column's first values as text `v`, with the column's number `n`."""
    fetched = [number for number, column in enumerate(columns) if is_fetchable(backend, column)]
    queries = [
        sql.select(
            {"n": sql.value(number), "v": sql.column("v")},
            first_values(column, _as_text(column), _PROBED_VALUES),
        )
        for number, column in enumerate(columns)
        if not is_fetchable(backend, column)
    ]
    if not fetched:
        yield _balanced_union(queries)
        return
    numbers, texts = [], []
    wanted = [(columns[number], _as_text(columns[number])) for number in fetched]
    for position, found in value_sets(backend, wanted):
        first = found.values.sort()[:_PROBED_VALUES].to_pylist()
        numbers += [fetched[position]] * len(first)
        texts += first
    rows = pa.table({"n": pa.array(numbers, pa.int32()), "v": pa.array(texts, pa.string())})
    table = backend.work_table(rows)
    try:
        listed = sql.select({name: sql.column(name) for name in "nv"}, sql.table(table))
        yield _balanced_union([*queries, listed])
    finally:
        backend.drop(table)


def _probe_query(values: Node, parents: Sequence[ColumnProfile]) -> Node:
    keys = _balanced_union(
        [
            sql.select({"n": sql.value(number), "v": _as_text(key)}, sql.table(key.table.name))
            for number, key in enumerate(parents)
        ]
    )
    same = exp.EQ(this=sql.column("v", "c"), expression=sql.column("v", "p"))
    return sql.select(
        {"child": sql.column("n", "c"), "parent": sql.column("n", "p"), "found": sql.count_rows()},
        sql.subquery(values.this, "c"),
        joins=[exp.Join(this=sql.subquery(keys.this, "p"), on=same)],
        group=[sql.column("n", "c"), sql.column("n", "p")],
    )
