"""Finds the columns that sum up a row's later history, such as a lifetime total or a last date.

A cause of a customer's orders, such as their plan, cannot know the luck in them. So the orders are
dealt into two halves by their days. Among customers with the same plan, more in one half goes with
more in the other, or with neither. But among customers with the same total, more in one half must
mean less in the other. That shows a column to be made from the rows, whatever its formula.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow.compute as pc
from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import Backend
from relearn.backends.sql import Node
from relearn.catalog.columns.profiling import one_value_in
from relearn.catalog.dates.roles import is_date
from relearn.catalog.layout import Layout, StoredColumn, StoredTable
from relearn.catalog.reading import converted
from relearn.catalog.rows import read_table
from relearn.catalog.schema import ForeignKey
from relearn.task.time.moment_column import borrowed_column
from relearn.task.time.row_samples import FEWEST_ROWS, as_floats, concordance, mid_ranks

_PARENTS = 3_000
"""So many parents tell a correlation to within 0.02."""
_MOST_AMOUNTS = 8
"""Of a wider table only so many columns are summed. The count of rows stands for the rest."""
_TRADE_OFF = 0.2
"""A partial correlation of minus this much, and this much below the plain one, is a trade-off."""
_CLEAR = 4.5
"""In standard errors. Every column is tried against every amount."""


def summaries_of(
    backend: Backend,
    layout: Layout,
    key: ForeignKey,
    columns: Sequence[StoredColumn],
    moment: StoredColumn | None,
) -> Iterator[StoredColumn]:
    """Those of a parent's `columns` that were worked out from its rows in the key's own table.

    With `moment`, which is a column of the parent, only the rows from then on matter.
    """
    child, parent = layout.by_name[key.table], layout.by_name[key.ref_table]
    amounts = [c for c in child.columns if c.kind in ("boolean", "number")]
    amounts = sorted(amounts, key=lambda c: (c.kind != "boolean", c.name))[:_MOST_AMOUNTS]
    one_in = parent.rows // _PARENTS
    history = backend.query(_history(layout, key, amounts, moment, one_in))
    if len(history) < 3 * FEWEST_ROWS:
        return
    own = _rows(parent, [parent.by_name[key.ref_columns[0]], *columns], one_in)
    parents = backend.query(own)
    if parents["c0"].type != history["key"].type:
        history = history.set_column(0, "key", history["key"].cast(parents["c0"].type))
    history = history.take(pc.index_in(parents["c0"], history["key"]))
    read = {name: as_floats(history[name]) for name in history.column_names[1:]}
    counts = [np.nan_to_num(read[f"rows{half}"]) for half in (0, 1)]
    if np.count_nonzero(counts[0] + counts[1] > 1) < 0.3 * np.count_nonzero(sum(counts)):
        return
    # Where each parent has a set number of rows, the halves trade off whatever the column.
    are_free = all(np.ptp(n) for n in counts) and np.corrcoef(counts)[0, 1] > -_TRADE_OFF
    halves = [counts] if are_free else []
    for number in range(len(amounts)):
        sums = [np.nan_to_num(read[f"sum{number}_{half}"]) for half in (0, 1)]
        means = [s / np.where(n > 0, n, np.nan) for s, n in zip(sums, counts, strict=True)]
        halves += [sums, means] if are_free else [means]
    for number, column in enumerate(columns, 1):
        values = as_floats(parents[f"c{number}"])
        is_total = not is_date(column) and any(_is_made_of(values, *pair) for pair in halves)
        if is_total or _follows_last_row(column, values, read["first"], read["last"]):
            yield column


def _follows_last_row(
    column: StoredColumn, values: np.ndarray, first: np.ndarray, last: np.ndarray
) -> bool:
    """Whether it is the date of the latest of several rows, or the time since then."""
    has_several = last - first >= 1
    if np.count_nonzero(has_several) < FEWEST_ROWS:
        return False
    values, first, last = values[has_several], first[has_several], last[has_several]
    if is_date(column):
        return bool(np.mean(np.abs(values - last) < 1) >= 0.8)
    is_varied = len(np.unique(values)) >= FEWEST_ROWS
    return is_varied and abs(concordance(values, last)) >= 0.97 > abs(concordance(values, first))


def _is_made_of(values: np.ndarray, one: np.ndarray, other: np.ndarray) -> bool:
    """Whether the two halves trade off among parents with the same value."""
    is_known = ~(np.isnan(values) | np.isnan(one) | np.isnan(other))
    ranks = [mid_ranks(each[is_known]) for each in (values, one, other)]
    size = len(ranks[0])
    if size < 3 * FEWEST_ROWS or any(np.ptp(each) == 0 for each in ranks):
        return False
    (_, with_one, with_other), (_, _, plain), _ = np.corrcoef(ranks)
    unexplained = (1 - with_one**2) * (1 - with_other**2)
    if unexplained < 1e-9:  # Each row repeats the parent's value, as instalments do.
        return False
    partial = (plain - with_one * with_other) / unexplained**0.5
    return bool(partial < min(plain, 0) - max(_TRADE_OFF, _CLEAR / size**0.5))


def _rows(table: StoredTable, columns: Sequence[StoredColumn], one_in: int) -> exp.Select:
    """The columns as `c0`, `c1` and so on, in the rows of a sample of the first one's values."""
    reads = {f"c{n}": (column.name, column.reading) for n, column in enumerate(columns)}
    key = sql.column("c0")
    where: list[Node] = [sql.not_null(key.copy())]
    if one_in > 1:
        where.append(one_value_in(one_in, key, columns[0].data_type == "integer"))
    rows = sql.subquery(read_table(table.name, reads), "listed")
    return sql.select({name: sql.column(name) for name in reads}, rows, where=where)


def _history(
    layout: Layout,
    key: ForeignKey,
    amounts: Sequence[StoredColumn],
    moment: StoredColumn | None,
    one_in: int,
) -> exp.Select:
    """For each parent: its `first` and `last` date, and its rows and sums in each half."""
    child = layout.by_name[key.table]
    columns = [child.by_name[key.columns[0]], child.by_name[str(child.dated_by)], *amounts]
    date, where = sql.column("c1"), []
    if moment is not None:
        where.append(date.copy() >= sql.column(f"c{len(columns)}"))
        columns.append(borrowed_column(layout, (key,), moment))
    # With the month too, rows that come on the first of every month are dealt in turn.
    day, month = (exp.Extract(this=exp.var(u), expression=date.copy()) for u in ("DAY", "MONTH"))
    parity = sql.cast(day + month, "BIGINT") % 2
    outputs: dict[str, Node] = {"key": sql.column("c0")}
    outputs |= {"first": exp.Min(this=date.copy()), "last": exp.Max(this=date.copy())}
    for half in (0, 1):
        outputs[f"rows{half}"] = exp.Count(this=sql.case([(parity.eq(half), sql.value(1))]))
        for number, amount in enumerate(amounts):
            value = _as_number(sql.column(f"c{number + 2}"), amount)
            outputs[f"sum{number}_{half}"] = exp.Sum(this=sql.case([(parity.eq(half), value)]))
    rows = sql.subquery(_rows(child, columns, one_in), "history")
    return sql.select(outputs, rows, where=where, group=[sql.column("c0")])


def _as_number(value: Node, column: StoredColumn) -> Node:
    value = converted(value, "bit") if column.data_type == "text" else value
    return sql.cast(sql.cast(value, "INT") if column.data_type == "boolean" else value, "DOUBLE")
