"""What is worth measuring of a task's pairs, and how far its paths can affordably be followed."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from relearn.backends.base import TableName
from relearn.catalog import names
from relearn.catalog.predicates import Argument, Predicate
from relearn.engine.links.graph import Association, PathLimits, Slot
from relearn.engine.links.measurer import PairMeasurer
from relearn.engine.links.measures import KINDS
from relearn.engine.links.pairs import Offer, PairMeasure
from relearn.errors import Note, some
from relearn.models.rules import Unused
from relearn.runtime import warn
from relearn.task.targets.link import hides_both_directions, item_argument, item_table
from relearn.task.task import Task

_MOST_OF_A_KIND = 6
"""Each attribute costs a join for every candidate, so only so many of each side are tried."""
_MOST_VALUES = 20
"""A table with more rows than this for each entity or item holds events, not attributes."""
_PATHS = 30_000_000
"""About so many paths are counted in a few seconds, and in under a gigabyte."""
_PATHS_AT_A_MOMENT = 4_000_000
"""A forecast counts them afresh at every moment, and the latest links tell it the most."""
_PATHS_PER_LINK = 100
"""Paths beyond so many run through hubs, and tell little."""
_FEW_PAIRS = 250_000
"""Up to so many pairs, all are ranked."""
_CANDIDATES_IN_ALL = 2_000_000
"""What one source of candidates may give for all entities together."""


def proposed_measures(task: Task) -> list[PairMeasure]:
    """Of two that tell the same, the earlier is the plainer."""
    offer = _OtherTables(task).offer()
    if task.horizon:
        offer = offer._replace(horizon=task.horizon.days)
    elif task.target.arguments[0].type == task.target.arguments[1].type:
        offer = offer._replace(is_one_table=True, is_mirrored=hides_both_directions(task))
    found: list[PairMeasure] = []
    for kind in KINDS.values():
        measures = kind.proposed(offer)
        found += measures[:_MOST_OF_A_KIND]
        if left := [_column(task, measure.slots[-1]) for measure in measures[_MOST_OF_A_KIND:]]:
            warn(
                f"A recommender tries {_MOST_OF_A_KIND} attributes of a kind, so not "
                f"{some(left)}. --exclude others to make room."
            )
    return found


def _column(task: Task, slot: Slot) -> str:
    return f"{slot.predicate(task.vocabulary).table}.{slot.argument(task.vocabulary).columns[0]}"


def unused_tables(task: Task, measures: list[PairMeasure]) -> list[Unused]:
    """The tables that keys lead to, but of which none of the measures reads anything."""
    read = {slot.predicate(task.vocabulary).table for m in measures for slot in m.slots}
    read |= task.target.forecast.tables if task.target.forecast else set()
    sides = (task.target.arguments[0].type, item_argument(task).type)
    read |= {p.table for p in task.vocabulary if p.form == "row" and p.arguments[0].type in sides}
    left = dict.fromkeys(p.table for p in task.evidence if p.table not in read)
    source = task.target.source
    reason = "a recommender reads only the links, and a few attributes of their two ends"
    return [Unused(str(table), reason) for table in left if not source or table != source.table]


class _OtherTables:
    """The attributes of the entities and the items, and other tables that link the two."""

    def __init__(self, task: Task) -> None:
        self._task = task
        self._entity, self._item = task.target.arguments[0], item_argument(task)
        self._tables = {table.name: table for table in task.catalog.tables}
        forecast, source = task.target.forecast, task.target.source
        self._links = forecast.outcomes[0].table if forecast else source and source.table
        self._has_condition = bool(forecast and forecast.outcomes[0].condition)
        self._slots: dict[TableName, dict[tuple[str, ...], Slot]] = defaultdict(dict)
        for predicate in task.evidence:
            # A value that becomes known later than its row would need a date of its own.
            if predicate.known_at is None and predicate.form != "row":
                self._add(predicate)

    def _add(self, predicate: Predicate) -> None:
        for position, argument in enumerate(predicate.arguments):
            if argument.columns:
                slot = Slot(*predicate.signature, position)
                self._slots[predicate.table].setdefault((*argument.columns, argument.type), slot)

    def _argument(self, slot: Slot) -> Argument:
        return slot.argument(self._task.vocabulary)

    def _from(self, side: Argument) -> Iterator[tuple[TableName, Association]]:
        for table, slots in self._slots.items():
            for start, end in itertools.permutations(slots.values(), 2):
                if self._argument(start).type == side.type:
                    yield table, Association(start, end)

    def _attributes(self, side: Argument, *kinds: str) -> list[Association]:
        """Those of the side's own table come first."""
        found = []
        for name, association in self._from(side):
            start, end = map(self._argument, association)
            table = self._tables[name]
            is_own = start.columns == table.primary_key
            owners = next((c.distinct for c in table.columns if c.name == start.columns[0]), 0)
            is_key = end.kind == "identifier" and end.columns != table.primary_key
            is_few = is_key and table.rows <= _MOST_VALUES * (owners or 0)
            is_plain = len(end.columns) == 1 and end.kind in kinds and name != self._links
            is_end = end.type in (self._entity.type, self._item.type) and not is_own
            if is_plain and (is_own or is_few) and not (is_end and self._are_unlike):
                found.append((not is_own, association))
        return [association for _, association in sorted(found, key=lambda each: each[0])]

    @property
    def _are_unlike(self) -> bool:
        return self._entity.type != self._item.type

    def _can_match(self, ours: Association, theirs: Association) -> bool:
        one, other = self._argument(ours.end), self._argument(theirs.end)
        is_namesake = names.squashed(one.columns[0]) == names.squashed(other.columns[0])
        return one.type == other.type or (is_namesake and one.data_types == other.data_types)

    def offer(self) -> Offer:
        groups, tastes = (
            self._attributes(side, "category", "boolean", "identifier")
            for side in (self._entity, self._item)
        )
        direct = [
            association
            for table, association in self._from(self._entity)
            if self._argument(association.end).type == self._item.type
            and (table != self._links or self._has_condition)
        ]
        matching = [pair for pair in itertools.product(groups, tastes) if self._can_match(*pair)]
        return Offer(
            entity_attributes=groups,
            item_attributes=tastes,
            matching_attributes=matching,
            item_numbers=self._attributes(self._item, "number"),
            other_links=direct,
        )


def first_limits(task: Task) -> PathLimits:
    """Those to start from. Items without links are known only if their table may be read."""
    rows = item_table(task)
    is_usable = rows is not None and any(p.table == rows.table for p in task.evidence)
    return PathLimits(item_table=Slot(*rows.signature, 0) if rows and is_usable else None)


def choose_limits(measurer: PairMeasurer) -> PathLimits:
    """Give a new measurer the widest limits that it can afford, and return them.

    The caps bite only on hubs, unless the links are very many.
    """
    graph, degrees = measurer.graph, measurer.degrees("e")
    entities, items = len(measurer.entities), len(measurer.items)
    most = _PATHS_AT_A_MOMENT if graph.forecast else _PATHS
    budget = float(np.clip(_PATHS_PER_LINK * degrees.sum(), _PATHS_AT_A_MOMENT, most))
    per_entity = _widest(lambda cap: (np.minimum(degrees, cap) ** 2).sum() / 2, budget)
    graph.limits = replace(graph.limits, per_entity=per_entity)
    has_hubs, degrees = degrees.max(initial=0) > per_entity, measurer.degrees("i")
    graph.limits = PathLimits(
        per_entity,
        _widest(lambda cap: degrees @ np.minimum(degrees, cap), budget),
        int(np.clip(budget // max(degrees.sum(), 1), 20, 100)),
        int(np.clip(_CANDIDATES_IN_ALL // max(entities, 1), 30, 100)),
        entities * items <= _FEW_PAIRS and items <= 1000,
        graph.limits.item_table,
    )
    if has_hubs or degrees.max(initial=0) > graph.limits.per_item:
        per_item = graph.limits.per_item
        warn(
            Note(f"Paths follow up to {per_entity} links of an entity, and {per_item} of an item.")
        )
    return graph.limits


def _widest(cost: Callable[[int], float], budget: float) -> int:
    caps = (1000, 500, 300, 200, 150, 100, 70, 50, 30, 20)
    return next((cap for cap in caps if cost(cap) <= budget), caps[-1])
