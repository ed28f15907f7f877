"""Measures every column of a source, in a few statements of portable SQL."""

from __future__ import annotations

import decimal
import functools
import math
import operator
from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import (
    Backend,
    ColumnInfo,
    TableInfo,
    UnreadableData,
    warn_skipped,
)
from relearn.backends.sql import Node
from relearn.catalog.columns.profile import ColumnProfile, TableProfile
from relearn.catalog.columns.value_sets import is_fetchable, value_sets
from relearn.catalog.reading import FINITE
from relearn.runtime import warn

EXACT_ROWS = 500_000
"""A larger table has its distinct values counted on a sample."""
SAMPLE_ROWS = 100_000
"""About so many rows of a large table are sampled, which bounds the work of profiling it."""
_SIEVE = 31
"""Hashing text is slow, so on a very large table only one row in this prime many is hashed."""
_LAST_VALUES = 20  # Words sort after digits, so the odd ones among numbers are found there.
_FIGURES_PER_STATEMENT = 800  # PostgreSQL allows 1,664 output columns.
_COLUMNS_PER_QUERY = 40  # Each has at most seven figures, so that several such queries fit.
_QUERIES_PER_STATEMENT = 40  # Beyond this, planning a statement costs more than a round trip.


def single_rows(backend: Backend, queries: Sequence[exp.Select]) -> list[list[Any]]:
    """The one row of each query. Many travel in one statement, side by side."""
    rows: list[list[Any]] = []
    for batch in _batches(queries):
        widths = [len(query.expressions) for query in batch]
        outputs = {
            f"q{number}_{output.alias_or_name}": sql.column(output.alias_or_name, f"q{number}")
            for number, query in enumerate(batch)
            for output in query.expressions
        }
        first, *others = (sql.subquery(query, f"q{number}") for number, query in enumerate(batch))
        joins = [exp.Join(this=other, kind="CROSS") for other in others]
        answer = backend.query(sql.select(outputs, first, joins=joins))
        values = (column[0].as_py() for column in answer.columns)
        rows.extend([next(values) for _ in range(width)] for width in widths)
    return rows


def _batches(queries: Sequence[exp.Select]) -> Iterator[list[exp.Select]]:
    batch: list[exp.Select] = []
    width = 0
    for query in queries:
        width += len(query.expressions)
        if batch and (width > _FIGURES_PER_STATEMENT or len(batch) == _QUERIES_PER_STATEMENT):
            yield batch
            batch, width = [], len(query.expressions)
        batch.append(query)
    if batch:
        yield batch


def stacked_rows(backend: Backend, queries: Sequence[Node]) -> list[tuple[Any, ...]]:
    """All rows of queries that have the same columns."""
    rows: list[tuple[Any, ...]] = []
    for start in range(0, len(queries), _QUERIES_PER_STATEMENT):
        answer = backend.query(sql.union_all(queries[start : start + _QUERIES_PER_STATEMENT]))
        rows.extend(zip(*(column.to_pylist() for column in answer.columns), strict=True))
    return rows


def _plain(column: ColumnProfile) -> Node:
    """UUIDs and enumerations lack some of text's functions."""
    node = column.node()
    return sql.cast(node, "TEXT") if column.data_type == "text" else node


def _extent_figures(column: ColumnProfile) -> dict[str, Node]:
    figures: dict[str, Node] = {"present": exp.Count(this=column.node())}
    if column.data_type in ("text", "integer", "real"):
        figures |= {"low": exp.Min(this=_plain(column)), "high": exp.Max(this=_plain(column))}
    if column.data_type == "text":
        figures["shortest"] = exp.Min(this=exp.Length(this=_plain(column)))
        figures["longest"] = exp.Max(this=exp.Length(this=_plain(column)))
    if column.data_type == "real":
        has_fraction = exp.NEQ(this=column.node(), expression=exp.Floor(this=column.node()))
        figures["is_whole"] = exp.EQ(
            this=exp.Count(this=sql.case([(has_fraction, sql.value(1))])), expression=sql.value(0)
        )
    if column.stored_type in ("date", "timestamp") and not column.reading:
        finite = exp.Count(this=column.node(FINITE))
        figures["endless"] = exp.Sub(this=exp.Count(this=column.node()), expression=finite)
    return figures


def _variety_figures(column: ColumnProfile) -> dict[str, Node]:
    if column.data_type == "other":
        return {}
    distinct = exp.Count(this=exp.Distinct(expressions=[_plain(column)]))
    return {"seen": exp.Count(this=column.node()), "distinct": distinct}


def _measure_fetched(backend: Backend, columns: Sequence[ColumnProfile]) -> None:
    """The figures of `_extent_figures` and `_variety_figures`, worked out by Arrow."""
    dated = [c for c in columns if c.stored_type in ("date", "timestamp") and not c.reading]
    wanted = [(c, _plain(c)) for c in columns] + [(c, c.node(FINITE)) for c in dated]
    present: dict[ColumnProfile, int] = {}
    for position, found in value_sets(backend, wanted):
        column = wanted[position][0]
        if position >= len(columns):
            column.endless = max(present[column] - found.present, 0)
            continue
        present[column] = column.present = column.seen = found.present
        column.distinct = len(found.values)
        if column.data_type == "real":
            column.is_whole = True  # Until a fraction is seen.
        if found.present and column.data_type in ("text", "integer", "real"):
            _measure_extent(column, found.values)
        _scale(column, found.rows)


def _measure_extent(column: ColumnProfile, values: pa.Array) -> None:
    column.low, column.high = pc.min_max(values).as_py().values()
    if column.data_type == "text":
        column.shortest, column.longest = pc.min_max(pc.utf8_length(values)).as_py().values()
    elif pa.types.is_decimal(values.type):
        column.is_whole = all(number == int(number) for number in values.to_pylist())
    elif pa.types.is_floating(values.type):
        column.is_whole = not pc.not_equal(values, pc.floor(values)).true_count
        if pc.is_nan(values).true_count:  # Arrow skips it, where SQL puts it above every number.
            column.high = math.nan


def _scale(column: ColumnProfile, rows: int) -> None:
    """Make figures that were taken on `rows` rows fit the table's, if it has changed meanwhile.

    What matters is kept: whether any value is missing, and whether any repeats.
    """
    table = column.table
    if rows == table.rows:
        return
    present = max(table.rows - (rows - column.present), 0)
    if table.rows <= EXACT_ROWS and column.data_type != "other":
        column.distinct = present if column.never_repeats else min(column.distinct, present - 1)
        column.distinct, column.seen = max(column.distinct, 0), present
    column.present = present


def _measure(backend: Backend, columns: Sequence[ColumnProfile], *, on_sample: bool) -> None:
    wanted: dict[TableProfile, list[tuple[ColumnProfile, dict[str, Node]]]] = {}
    for column in columns:
        figures = {} if on_sample else _extent_figures(column)
        if on_sample or column.table.rows <= EXACT_ROWS:
            figures |= _variety_figures(column)
        wanted.setdefault(column.table, []).append((column, figures))
    step = _COLUMNS_PER_QUERY
    parts = [
        (t, asked[i : i + step]) for t, asked in wanted.items() for i in range(0, len(asked), step)
    ]
    queries = []
    for table, asked in parts:
        nodes = [sql.count_rows(), *(node for _, figures in asked for node in figures.values())]
        outputs = {f"f{number}": node for number, node in enumerate(nodes)}
        whole = sql.select(outputs, sql.table(table.name)) if not on_sample else None
        queries.append(whole or table.select(outputs))
    for (_, asked), (rows, *found) in zip(parts, single_rows(backend, queries), strict=True):
        values = iter(found)
        for column, figures in asked:
            for figure, value in zip(figures, values, strict=False):
                if value is not None:
                    setattr(column, figure, value)
            if not on_sample:
                _scale(column, rows)


def measure(backend: Backend, columns: Sequence[ColumnProfile]) -> None:
    """Fill in the figures of these columns, under their present readings."""
    for column in columns:
        column.low = column.high = None
    _measure_fetched(backend, [column for column in columns if is_fetchable(backend, column)])
    _measure(backend, [c for c in columns if not is_fetchable(backend, c)], on_sample=False)
    for column in columns:
        if column.is_numeric:
            is_exact = isinstance(column.high, decimal.Decimal | int) and column.is_whole
            column.is_long = is_exact and max(-column.low, column.high) >= 2**63
            number = int if column.data_type == "integer" or column.is_long else float
            column.low, column.high = number(column.low), number(column.high)
            in_range = abs(column.low) < 2**63 and abs(column.high) < 2**63
            column.is_whole = in_range and (column.is_whole or column.data_type == "integer")
    large = [column for column in columns if column.table.rows > EXACT_ROWS]
    for table in dict.fromkeys(column.table for column in large):
        table.sample = table.sample or _sample_condition(backend, table)
    _measure(backend, large, on_sample=True)
    for column in large:
        # A sample can miss every repeat of a key that goes round in step with the row number.
        if column.is_numeric and column.is_whole and column.high - column.low + 1 < column.present:
            column.distinct = min(column.distinct, max(column.seen - 1, 0))


def _sample_condition(backend: Backend, table: TableProfile) -> Node:
    """Rows are chosen by their values, so that every run and every database picks the same."""
    one_in = table.rows // SAMPLE_ROWS
    full = [column for column in table.columns.values() if column.present * 2 > table.rows]
    integers = [c for c in full if c.stored_type == "integer" and not c.reading]
    # A range far wider than the table may hold a few scattered values, such as round amounts.
    keys = [c for c in integers if table.rows // 2 <= c.high - c.low <= table.rows * 20]
    if keys:
        return one_value_in(one_in, keys[0].node(), True)
    sieve = _sieve(backend, table, full) if one_in >= _SIEVE else None
    if sieve is None:
        return _by_hash(full, one_in)
    return sql.case([(sieve, _by_hash(full, one_in / _SIEVE))], sql.value(False))


def _sieve(backend: Backend, table: TableProfile, full: Sequence[ColumnProfile]) -> Node:
    """Cheap arithmetic that one row in `_SIEVE` passes; None if the values are too regular."""
    plain = [column for column in full if not column.reading]
    numbers = [column.node() for column in plain if column.stored_type == "integer"][:3]
    for time in [column for column in plain if column.stored_type == "timestamp"][:1]:
        minute = exp.Extract(this=exp.var("MINUTE"), expression=time.node())
        numbers.append(sql.cast(minute, "BIGINT"))
    if len(numbers) < 2:  # One column alone would keep all the rows of a few of its values.
        return None
    remainders = [number % _SIEVE * weight for weight, number in enumerate(numbers, 1)]
    sieve = (functools.reduce(operator.add, remainders) % _SIEVE).eq(0)
    counted = sql.select({"n": sql.count_rows()}, sql.table(table.name), where=[sieve.copy()])
    share = backend.query(counted)["n"][0].as_py() * _SIEVE / table.rows
    return sieve if 0.8 < share < 1.2 else None


def _by_hash(full: Sequence[ColumnProfile], one_in: float) -> Node:
    parts = [c for c in full if c.stored_type in ("integer", "text", "date", "timestamp")][:4]
    text = sql.value("")
    for column in parts or [c for c in full if c.stored_type == "real"][:4]:
        part = sql.coalesce(sql.cast(column.node(""), "TEXT"), sql.value(""))
        text = exp.DPipe(this=text, expression=part)
    return _hashes_low(text, one_in)


def one_value_in(one_in: int, value: Node, is_whole: bool) -> Node:
    """A test that about one in so many different values pass, the same on every database."""
    if not is_whole:
        return _hashes_low(sql.cast(value, "TEXT"), one_in)
    prime = next(n for n in range(one_in + 6, 3 * one_in + 20) if _is_prime(n))
    return exp.EQ(this=exp.Mod(this=value, expression=sql.value(prime)), expression=sql.value(0))


def _hashes_low(text: Node, one_in: float) -> Node:
    return exp.LT(this=exp.MD5(this=text), expression=sql.value(f"{int(0xFFFFFF // one_in):06x}"))


def _is_prime(number: int) -> bool:
    return all(number % divisor for divisor in range(2, math.isqrt(number) + 1))


def profile_tables(backend: Backend, infos: Sequence[TableInfo]) -> list[TableProfile]:
    counts = [
        sql.select({"n": sql.value(number), "rows": sql.count_rows()}, sql.table(info.name))
        for number, info in enumerate(infos)
    ]
    tables = [unmeasured(info) for info in infos]
    for number, rows in stacked_rows(backend, counts):
        tables[number].rows = int(rows)
    columns = [c for table in tables if table.rows for c in table.columns.values()]
    measure(backend, columns)
    endless = [column for column in columns if column.endless]
    for column in endless:
        column.reading = FINITE
        warn(f"{column.full_name} holds infinite dates, which were read as missing values.")
    measure(backend, endless)
    return tables


def profile_readable(backend: Backend, infos: Sequence[TableInfo]) -> list[TableProfile]:
    """`profile_tables`, which names and leaves out each table that fails to be read."""
    try:
        return profile_tables(backend, infos)
    except UnreadableData as error:
        if len(infos) <= 1:
            warn_skipped(infos[0], error)
            return []
    half = len(infos) // 2
    return profile_readable(backend, infos[:half]) + profile_readable(backend, infos[half:])


def unmeasured(info: TableInfo) -> TableProfile:
    """The profile of a table that has not been read: as if it had no rows."""
    table = TableProfile(info)
    table.columns = {column.name: _unmeasured(table, column) for column in info.columns}
    return table


def _unmeasured(table: TableProfile, column: ColumnInfo) -> ColumnProfile:
    name, data_type, native_type, comment, quirk = column
    return ColumnProfile(table, name, data_type, native_type, comment=comment, quirk=quirk)


def first_values(column: ColumnProfile, value: Node, limit: int, *, desc: bool = False) -> Node:
    """A subquery of the first distinct values of an expression over a column, as `v`."""
    query = column.table.select({"v": value}, sql.not_null(value.copy()), distinct=True)
    query.set("order", exp.Order(expressions=[exp.Ordered(this=sql.column("v"), desc=desc)]))
    query.set("limit", exp.Limit(expression=sql.value(limit)))
    return sql.subquery(query, "s")


def text_values(backend: Backend, columns: Sequence[ColumnProfile], limit: int) -> list[list[str]]:
    """Each column's first distinct values, and its last few, as text."""
    values = [{str(column.low), str(column.high)} for column in columns]
    # Arrow does not spell reals as databases do.
    fetched = [
        n for n, c in enumerate(columns) if is_fetchable(backend, c) and c.data_type != "real"
    ]
    for position, found in value_sets(backend, [(columns[n], _plain(columns[n])) for n in fetched]):
        ordered = found.values.sort()
        ends = ordered[:limit].to_pylist() + ordered[-_LAST_VALUES:].to_pylist()
        values[fetched[position]].update(map(str, ends))
    queries = [
        sql.select(
            {"n": sql.value(n), "v": sql.cast(sql.column("v"), "TEXT")},
            first_values(
                columns[n], _plain(columns[n]), _LAST_VALUES if desc else limit, desc=desc
            ),
        )
        for n in sorted(set(range(len(columns))) - set(fetched))
        for desc in ((False, True) if columns[n].distinct > limit else (False,))
    ]
    for number, text in stacked_rows(backend, queries):
        values[number].add(text)
    return [sorted(found) for found in values]


def are_unique(
    backend: Backend, keys: Sequence[Sequence[ColumnProfile]], *, where_present: bool = False
) -> list[bool]:
    """Whether each group of columns tells all its table's rows apart. Exact, on any table.

    With `where_present`, the rows that lack one of the values do not count.
    """
    queries = []
    for key in keys:
        columns = {f"k{number}": column.node() for number, column in enumerate(key)}
        gaps = [c for c in key if where_present and c.present < c.table.rows]
        kept = sql.select(
            {}, sql.table(key[0].table.name), where=(sql.not_null(c.node()) for c in gaps)
        )
        rows = kept.select(*sql.select(columns).expressions).distinct()
        # Both counts come from one statement, and so agree though rows be arriving.
        total = exp.Subquery(this=kept.select(sql.count_rows()))
        counted = sql.select({"n": sql.count_rows()}, sql.subquery(rows, "s"))
        queries.append(sql.select({"n": sql.column("n"), "m": total}, sql.subquery(counted, "c")))
    return [distinct == rows for distinct, rows in single_rows(backend, queries)]
