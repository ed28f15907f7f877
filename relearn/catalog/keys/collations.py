"""Gives one spelling to text that a column's collation holds to be one value.

Every engine compares text byte for byte for us. So where the database ignores letter case, a key
is read as its parent spells it, and a category as most rows do.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import Backend
from relearn.catalog.columns.profile import ColumnProfile
from relearn.catalog.columns.profiling import measure, single_rows, stacked_rows
from relearn.catalog.keys.inclusion import CandidateJoin, shares_found
from relearn.catalog.reading import FOLDINGS, labelling
from relearn.catalog.rows import Respelling
from relearn.runtime import warn

_MOST_SPELLINGS = 400
"""Spellings of a column that are merged by listing them. With more it is no category."""


def _folding(column: ColumnProfile) -> str:
    is_plain_text = column.stored_type == "text" and column.reading in ("", *FOLDINGS.values())
    return FOLDINGS.get(column.quirk, "") if is_plain_text else ""


def merge_spellings(
    backend: Backend,
    columns: Sequence[ColumnProfile],
    pairs: Iterable[tuple[ColumnProfile, ColumnProfile]],
) -> None:
    """Set the readings of such columns. `pairs` are the joined ones, each child with its parent."""
    parents = {child: parent for child, parent in pairs if _folding(parent)}
    parents = {child: parent for child, parent in parents.items() if child.stored_type == "text"}
    roots = {child: _root(child, parents) for child in parents}
    distinct_roots = list(dict.fromkeys(roots.values()))
    for root, varies in zip(distinct_roots, _has_variants(backend, distinct_roots), strict=True):
        info = root.table.info
        if varies and (root.name,) in (info.primary_key, *info.unique_keys):
            # The database tells apart what we would merge, such as É and é under NOCASE.
            for child in [child for child in roots if roots[child] is root]:
                child.reading = ""
                del roots[child]
        elif varies:
            roots[root] = root
    foldings = {root: _folding(root) for root in distinct_roots}
    for root in distinct_roots:
        root.reading = ""
    for child, root in roots.items():
        child.reading = Respelling(root.table.name, root.name, foldings[root]).reading
    joined = {*roots, *distinct_roots}
    loose = [
        c for c in columns if c not in joined and _folding(c) and c.distinct <= _MOST_SPELLINGS
    ]
    _merge_labels(backend, [column for column in loose if column.present])


def check_declared(backend: Backend, declared: Sequence[CandidateJoin]) -> None:
    """Warn of keys that the database may match by more than letter case, as by accents."""
    loose = [
        join
        for join in declared
        if any(map(_folding, join.parents)) and all(c.present for c in join.children + join.parents)
    ]
    for join, share in zip(loose, shares_found(backend, loose), strict=True):
        if share < 1:
            warn(
                f"Some values of {join.children[0].full_name} match no row of "
                f"{join.parents[0].table.name} in any letter case, and join nothing. If its "
                "collation ignores accents or spaces too, spell them alike."
            )


def _root(column: ColumnProfile, parents: dict[ColumnProfile, ColumnProfile]) -> ColumnProfile:
    seen = set()
    while column in parents and column not in seen:
        seen.add(column)
        column = parents[column]
    return column


def _has_variants(backend: Backend, columns: Sequence[ColumnProfile]) -> list[bool]:
    """Whether each column spells some value in more than one way."""
    read = [column for column in columns if column.present]
    queries = [
        sql.select(
            {
                name: exp.Count(this=exp.Distinct(expressions=[column.node(reading)]))
                for name, reading in (("spellings", ""), ("values", _folding(column)))
            },
            sql.table(column.table.name),
        )
        for column in read
    ]
    counts = dict(zip(read, single_rows(backend, queries), strict=True))
    return [len(set(counts.get(column, ()))) > 1 for column in columns]


def _merge_labels(backend: Backend, columns: Sequence[ColumnProfile]) -> None:
    queries = [
        sql.select(
            {"n": sql.value(number), "v": sql.column("v"), "rows": sql.count_rows()},
            sql.subquery(column.table.select({"v": column.node("")}), "s"),
            where=[sql.not_null(sql.column("v"))],
            group=[sql.column("v", "s")],
        )
        for number, column in enumerate(columns)
    ]
    found: list[dict[str, Counter[str]]] = [defaultdict(Counter) for _ in columns]
    for number, text, rows in sorted(stacked_rows(backend, queries)):
        found[number][text.strip(" ").lower()][text.strip(" ")] += rows
        found[number][text.strip(" ").lower()][text] += 0
    changed = []
    for column, labels in zip(columns, found, strict=True):
        if mixed := [seen.most_common(1)[0][0] for seen in labels.values() if len(seen) > 1]:
            column.reading = labelling(mixed if column.quirk == "caseless" else ())
            changed.append(column)
    measure(backend, changed)
