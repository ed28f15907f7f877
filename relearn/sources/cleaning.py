"""Turns a DuckDB table of text into a typed one, losing no row and no value.

Types are guessed from the first rows. The database then converts every row, and any value that
does not fit goes back into the guess, so the result does not depend on the order of the rows.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace

import pyarrow as pa
from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import Backend, TableName
from relearn.backends.sql import Node
from relearn.catalog import names
from relearn.catalog.options import MISSING_NUMBERS, ReadOptions
from relearn.catalog.profile import stacked_rows
from relearn.errors import RelearnError
from relearn.runtime import warn
from relearn.sources.cell_types import (
    CellType,
    call,
    cell_type,
    cleaned,
    one_of,
    proven_decimal,
    typed,
    unless_missing,
)

_FIRST_ROWS = 100
_MORE_VALUES = 5_000
_MISFITS = 200
_MOST_ROUNDS = 8
_MOST_LABELS = 200


@dataclass
class _Column:
    name: str
    values: set[str]
    found: CellType = field(default_factory=lambda: CellType("empty"))


@dataclass
class Findings:
    """What the values proved of the way in which the files were written."""

    date_orders: set[str] = field(default_factory=set)
    decimals: set[str] = field(default_factory=set)


class Cleaner:
    def __init__(
        self,
        backend: Backend,
        table: TableName,
        origin: str,
        options: ReadOptions,
        findings: Findings,
    ) -> None:
        self.backend, self.table, self.origin = backend, table, origin
        self.options, self.findings = options, findings
        self.columns: list[_Column] = []

    def write(
        self,
        rows: exp.Select,
        delimiter: str | None,
        as_text: Collection[str],
        bare: Collection[str] = (),
    ) -> None:
        """Make the table from a query. Its columns of other types than text pass as they are.

        The columns in `bare` are known to need no trimming.
        """
        schema = self.backend.query(rows.limit(0)).schema
        texts = [f.name for f in schema if f.type in (pa.string(), pa.large_string())]
        outputs: dict[str, Node] = {name: sql.column(name) for name in schema.names}
        trimmed = {
            name: (unless_missing if name in bare else cleaned)(
                sql.column(name), self.options.missing
            )
            for name in texts
        }
        self.backend.write_table(self.table, sql.select(outputs | trimmed, sql.subquery(rows, "r")))
        start = self.backend.query(sql.select(outputs, sql.table(self.table)).limit(_FIRST_ROWS))
        texts = [name for name in texts if names.find(name, as_text) is None]
        self.columns = [_Column(name, set(start[name].to_pylist()) - {None}) for name in texts]
        self._decide(self.columns)
        unsure = [column for column in self.columns if self._needs_more(column)]
        self._add_values(unsure, [sql.not_null(sql.column(c.name)) for c in unsure], _MORE_VALUES)
        self._fit_every_row()
        self._settle_decimals(delimiter)
        self.findings.date_orders |= {c.found.order for c in self.columns if c.found.order}
        changes = self._in_one_case() | {
            column.name: typed(sql.column(column.name), column.found.form)
            for column in self.columns
            if column.found.form not in ("text", "empty")
        }
        if changes:
            self.backend.write_table(
                self.table, sql.select(outputs | changes, sql.table(self.table))
            )

    def _decide(self, columns: Sequence[_Column]) -> None:
        for column in columns:
            column.found = cell_type(sorted(column.values), column.name, self.options)

    def _needs_more(self, column: _Column) -> bool:
        """Whether later rows could make the type narrower, which no misfit would reveal."""
        if column.found.form == "empty" or column.found.doubt:
            return True
        if all(text.lower() in MISSING_NUMBERS for text in column.values):
            return True
        is_digits = all(len(text) in (6, 8) and text.isdigit() for text in column.values)
        return is_digits and not names.is_key_name(column.name)

    def _add_values(
        self, columns: Sequence[_Column], conditions: Sequence[Node], limit: int
    ) -> None:
        queries = []
        for number, (column, condition) in enumerate(zip(columns, conditions, strict=True)):
            values = sql.select(
                {"v": sql.column(column.name)},
                sql.table(self.table),
                where=[condition],
                distinct=True,
            )
            # In the order of a hash, the values are spread over the whole range.
            spread = sql.select({"v": sql.column("v")}, sql.subquery(values, "d"))
            spread = spread.order_by(call("hash", sql.column("v")), copy=False).limit(
                limit, copy=False
            )
            queries.append(
                sql.select(
                    {"n": sql.value(number), "v": sql.column("v")}, sql.subquery(spread, "s")
                )
            )
        for number, text in stacked_rows(self.backend, queries):
            columns[number].values.add(text)
        self._decide(columns)

    def _misfit(self, column: _Column) -> Node:
        text = sql.column(column.name)
        is_blank = one_of(exp.Lower(this=text.copy()), MISSING_NUMBERS)
        return sql.all_of([sql.is_null(typed(text, column.found.form)), exp.Not(this=is_blank)])

    def _fit_every_row(self) -> None:
        columns = self.columns
        for _ in range(_MOST_ROUNDS):
            columns = [c for c in columns if c.found.form not in ("text", "empty")]
            if not columns:
                return
            counts = {f"c{n}": call("count_if", self._misfit(c)) for n, c in enumerate(columns)}
            misfits = self.backend.query(sql.select(counts, sql.table(self.table))).columns
            columns = [c for c, count in zip(columns, misfits, strict=True) if count[0].as_py()]
            self._add_values(columns, [self._misfit(column) for column in columns], _MISFITS)
        for column in columns:
            column.found = CellType("text")

    def _settle_decimals(self, delimiter: str | None) -> None:
        """Is 1,234 a thousand and more, or one and a bit? Other columns and files may tell."""
        proven = {proven_decimal(column.found, column.values) for column in self.columns} - {None}
        self.findings.decimals |= {mark for mark in proven if mark}
        doubtful = [c for c in self.columns if c.found.doubt and c.found.form != "text"]
        for column in doubtful:
            marks = proven or ({"."} if delimiter in (",", None) else self.findings.decimals)
            if len(marks) != 1 and column.found.form != "real":
                raise RelearnError(
                    f"{self.origin}: column {column.name} holds numbers such as "
                    f"{column.found.doubt!r}, whose mark may be for decimals or for thousands. "
                    "Name the decimal mark with --set decimal=comma or --set decimal=point."
                )
            if marks == {","}:
                options = replace(self.options, decimal=",")
                column.found = cell_type(sorted(column.values), column.name, options)
            elif not marks and delimiter == ";":
                warn(
                    f"{self.origin}: {column.found.doubt!r} in column {column.name} was read with "
                    "a decimal point. If the point marks thousands, use --set decimal=comma."
                )

    def _in_one_case(self) -> dict[str, Node]:
        """For a column of labels spelled Yes, yes and YES, the commonest spelling throughout."""
        columns = [
            column.name
            for column in self.columns
            if column.found.form == "text" and not names.is_key_name(column.name)
        ]
        if self.options.keep_case or not columns:
            return {}
        variety = {name: call("approx_count_distinct", sql.column(name)) for name in columns}
        (sizes,) = self.backend.query(sql.select(variety, sql.table(self.table))).to_pylist()
        columns = [name for name in columns if 1 < sizes[name] <= 2 * _MOST_LABELS]
        queries = [
            sql.select(
                {"n": sql.value(number), "v": sql.column(name), "rows": sql.count_rows()},
                sql.table(self.table),
                where=[sql.not_null(sql.column(name))],
                group=[sql.column(name, self.table.name)],
            )
            for number, name in enumerate(columns)
        ]
        spellings: dict[str, dict[str, Counter[str]]] = {name: {} for name in columns}
        for number, text, rows in sorted(stacked_rows(self.backend, queries)):
            spellings[columns[number]].setdefault(text.casefold(), Counter())[text] = rows
        return {name: node for name in columns if (node := self._respelled(name, spellings[name]))}

    def _respelled(self, name: str, labels: dict[str, Counter[str]]) -> Node:
        mixed = [seen for seen in labels.values() if len(seen) > 1]
        rows = sum(seen.total() for seen in labels.values())
        if not mixed or len(labels) > min(_MOST_LABELS, rows // 2):
            return None
        usual = [seen.most_common(1)[0][0] for seen in mixed]
        warn(
            f"{self.origin}: in column {name}, {' and '.join(map(repr, mixed[0]))} were read as "
            "one value. To keep letter case apart, use --set keep_case=true."
        )
        branches = [
            (one_of(sql.column(name), s), sql.value(u)) for s, u in zip(mixed, usual, strict=True)
        ]
        return sql.case(branches, sql.column(name))
