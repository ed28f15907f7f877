"""Runs the queries on links in a task's database, a block of entities at a time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import Backend, TableName
from relearn.engine.links.graph import PathLimits, Scene
from relearn.engine.links.pairs import MeasuredGraph, PairMeasure, PairQueries
from relearn.engine.links.steps import cols, grouped, source
from relearn.runtime import progress
from relearn.task.question.forecast import MOMENT_COLUMN
from relearn.task.question.spans import as_moment, shown
from relearn.task.targets.link import positions, without_dictionaries
from relearn.task.task import Task

_PAIRS_PER_BLOCK = 400_000
"""With the paths that lead to them, so many pairs take a few hundred megabytes."""


class MeasuredPairs(NamedTuple):
    """Pairs in ascending order. `entities` and `items` are positions in a `PairMeasurer`'s."""

    entities: np.ndarray
    items: np.ndarray
    sources: np.ndarray
    """As in `PairQueries.candidates`: 0 for a pair that is no candidate."""
    is_linked: np.ndarray
    item_places: np.ndarray
    """The item's place by popularity, from 1."""
    values: np.ndarray
    """A row for each measure. An unknown value is NaN."""

    def take(self, rows: np.ndarray) -> MeasuredPairs:
        return MeasuredPairs(*(each[..., rows] for each in self))

    def popular_first(self, chosen: np.ndarray) -> np.ndarray:
        """The rows under a mask, in the order that settles ties between equal scores."""
        rows = np.flatnonzero(chosen)
        return rows[np.argsort(self.item_places[rows], kind="stable")]


class WorkTables(ExitStack):
    """Work tables that are dropped together."""

    def __init__(self, backend: Backend) -> None:
        super().__init__()
        self.backend = backend

    def keep(self, _: str, content: pa.Table | exp.Query) -> TableName:
        name = self.backend.work_table(content)
        self.callback(self.backend.drop, name)
        return name

    def rows(self, content: pa.Table) -> exp.Select:
        """A query for rows that are held in Python."""
        names = [f"column_{number}" for number in range(content.num_columns)]
        held = self.keep("", content.rename_columns(names))
        return sql.select(cols(*names), source(held, "held"))


@contextmanager
def measuring(
    task: Task, measures: Sequence[PairMeasure], limits: PathLimits
) -> Iterator[PairMeasurer]:
    """For a `list` target, the task's examples must all have one moment.

    For a link table, the evidence is the links of `task.known`, or else all that the table has.
    """
    with WorkTables(task.catalog.backend) as tables:
        scene = Scene(task.target, task.vocabulary, shelf=task.shelf)
        if task.moments is not None:
            now = sql.value(shown(as_moment(task.moments[0].as_py())))
            examples = tables.rows(task.keys.drop_columns(MOMENT_COLUMN))
            scene = replace(scene, moment=sql.select({MOMENT_COLUMN: now}), examples=examples)
        elif task.known is not None:
            known = task.known.keys.filter(pa.array(task.known.labels == 1))
            scene = replace(scene, links=tables.rows(known))
        yield PairMeasurer(MeasuredGraph(scene, measures, limits, tables.keep), tables.backend)


class PairMeasurer:
    """Make one with `measuring`. A position here is one less than the number in SQL."""

    def __init__(self, graph: MeasuredGraph, backend: Backend) -> None:
        self.graph, self._backend = graph, backend

    def _keys(self, step: TableName, number: str, names: Sequence[str]) -> pa.Table:
        rows = self._backend.query(sql.select(cols(number, *names), source(step, "numbered")))
        return without_dictionaries(rows).sort_by(number).drop_columns(number).combine_chunks()

    @cached_property
    def entities(self) -> pa.Table:
        """The entities' keys, in the order of their numbers."""
        return self._keys(self.graph.entities, "e", self.graph.entity_keys)

    @cached_property
    def items(self) -> pa.Table:
        return self._keys(self.graph.items, "i", self.graph.item_keys)

    def entities_of(self, keys: pa.Table) -> np.ndarray:
        """The positions of the entities whose keys are a table's first columns; -1 if unknown."""
        return positions(keys.select(range(self.entities.num_columns)), self.entities)

    def items_of(self, keys: pa.Table) -> np.ndarray:
        """The item's number for each row of `keys`, whose last columns hold the item's key."""
        last = range(keys.num_columns - self.items.num_columns, keys.num_columns)
        return positions(keys.select(last), self.items)

    def degrees(self, side: str) -> np.ndarray:
        """The number of links of each entity (`e`), or of followed links of each item (`i`)."""
        links = self.graph.links if side == "e" else self.graph.followed
        query = grouped(cols(side), {"degree": sql.count_rows()}, source(links, "links"))
        return np.asarray(self._backend.query(query)["degree"], dtype=float)

    @contextmanager
    def _about(
        self, entities: np.ndarray, least: int = 0, *, new: bool = False
    ) -> Iterator[tuple[PairQueries, WorkTables]]:
        with WorkTables(self._backend) as tables:
            asked = tables.keep("", pa.table({"e": entities + 1}))
            yield PairQueries(self.graph, asked, tables.keep, least, new=new), tables

    def blocks(
        self,
        entities: np.ndarray,
        further: tuple[np.ndarray, np.ndarray] | None = None,
        *,
        candidates: bool = True,
        least: int = 0,
        new: bool = False,
    ) -> Iterator[MeasuredPairs]:
        """The candidates of these ascending entities, and any `further` entities beside items.

        `least` and `new` are those of `PairQueries`.
        """
        limits = self.graph.limits
        each = len(self.items) if limits.is_exhaustive else 4 * max(limits.candidates, least)
        step = max(_PAIRS_PER_BLOCK // max(each, 1), 1)
        for start in range(0, len(entities), step):
            progress("Measuring the candidates", start, len(entities))
            some = entities[start : start + step]
            with self._about(some, least, new=new) as (queries, tables):
                pairs = None
                if further is not None:
                    ends = np.unique(self.numbers(*further)[np.isin(further[0], some)])
                    e, i = np.divmod(ends, max(len(self.items), 1))
                    pairs = tables.keep("", pa.table({"e": e + 1, "i": i + 1, "sources": 0 * e}))
                if candidates or pairs is None:
                    pairs = tables.keep("", queries.candidates(pairs))
                rows = self._backend.query(queries.measured(pairs))
            yield self._unpacked(rows)

    def numbers(self, entities: np.ndarray, items: np.ndarray) -> np.ndarray:
        """One number for each pair, which ascends as the pairs do."""
        return np.asarray(entities.astype(np.int64) * len(self.items) + items)

    def _unpacked(self, rows: pa.Table) -> MeasuredPairs:
        e, i, sources, is_linked, places = (np.asarray(c, np.int64) for c in rows.columns[:5])
        order = np.argsort(self.numbers(e, i))
        values = np.empty((rows.num_columns - 5, len(rows)))
        for row, column in zip(values, rows.columns[5:], strict=True):
            row[:] = column.cast(pa.float64()).to_numpy()[order]
        return MeasuredPairs(
            e[order] - 1, i[order] - 1, sources[order], is_linked[order] > 0, places[order], values
        )

    def behind(self, measure: PairMeasure, entity: int, item: int) -> list[tuple[object, ...]]:
        """The names of the things that a pair owes its value to, chief first."""
        with self._about(np.array([entity])) as (queries, _):
            if (query := measure.behind(queries, entity + 1, item + 1)) is None:
                return []
            rows = [tuple(row.values()) for row in self._backend.query(query).to_pylist()]
        return [row[1:] for row in sorted(rows, key=lambda row: (-row[0], row[1:]))]
