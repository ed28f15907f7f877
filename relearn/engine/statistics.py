"""Table sizes and join fan-outs, from which the planner picks an order and foresees explosions."""

from __future__ import annotations

from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import Backend, TableName

# Several columns together may have a group per row. Past this, each alone gives a cheap bound.
_MOST_ROWS_FOR_COMBINATIONS = 500_000


class Statistics:
    """Guesses, for SQL that is rendered without a database."""

    slack = 10.0
    """How much larger than its largest table a join may grow before its sides are aggregated."""

    def rows(self, table: TableName) -> float:
        return 1e4

    def fan_out(self, table: TableName, columns: tuple[str, ...]) -> float:
        """How many rows share a typical row's values in these columns.

        The mean is over rows, not values, so that one entity with a million rows shows.
        """
        return 10.0


class MeasuredStatistics(Statistics):
    """Asks the database, once for each figure."""

    slack = 2.0

    def __init__(self, backend: Backend, known_rows: dict[TableName, float]) -> None:
        self._backend = backend
        self._rows = known_rows
        self._fan_outs: dict[tuple[TableName, tuple[str, ...]], float] = {}

    def remember(self, table: TableName, rows: float) -> None:
        self._rows[table] = rows

    def remember_fan_out(self, table: TableName, columns: tuple[str, ...], rows: float) -> None:
        self._fan_outs[table, columns] = rows

    def rows(self, table: TableName) -> float:
        if table not in self._rows:
            counted = self._backend.query(sql.select({"n": sql.count_rows()}, sql.table(table)))
            self._rows[table] = float(counted["n"][0].as_py())
        return self._rows[table]

    def fan_out(self, table: TableName, columns: tuple[str, ...]) -> float:
        is_known = (table, columns) in self._fan_outs
        if len(columns) > 1 and not is_known and self.rows(table) > _MOST_ROWS_FOR_COMBINATIONS:
            return min(self.fan_out(table, (column,)) for column in columns)
        if not is_known:
            groups = sql.select(
                {"n": sql.cast(sql.count_rows(), "DOUBLE")},
                sql.table(table),
                where=[sql.not_null(sql.column(name)) for name in columns],
                group=[sql.column(name) for name in columns],
            )
            squares = exp.Sum(this=exp.Mul(this=sql.column("n"), expression=sql.column("n")))
            totals = {"squares": squares, "total": exp.Sum(this=sql.column("n"))}
            (found,) = self._backend.query(
                sql.select(totals, sql.subquery(groups, "g"))
            ).to_pylist()
            mean = found["squares"] / found["total"] if found["total"] else 1.0
            self._fan_outs[table, columns] = float(mean)
        return self._fan_outs[table, columns]
