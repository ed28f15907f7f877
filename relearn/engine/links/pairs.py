"""What a measure of pairs supplies, and the queries that take measures for some entities.

In a link table, a link is never evidence for itself: a linked pair is measured as if that one link
were absent, by taking its part out of each count. For a `list` target nothing need be taken out,
since the links are past and the question is about the future.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Literal, NamedTuple, Self

from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import TableName
from relearn.backends.sql import Node
from relearn.catalog.predicates import Vocabulary
from relearn.engine.links.graph import Association, LinkGraph, PathLimits, Scene, Slot, Totals
from relearn.engine.links.steps import (
    Keep,
    best,
    col,
    cols,
    grouped,
    join,
    or_zero,
    ratio,
    real,
    source,
    when,
)
from relearn.errors import RelearnError

OWN_OR_POPULAR = 0b11
"""The bits of `sources` that any model's candidates have. Each measure's paths have the next."""
_OWN_CANDIDATES = 2
"""An entity's own past gives so many times as many candidates as a path: it is the best source."""
PAIR = {"e": "pairs.e", "i": "pairs.i"}
"""Joins a step to the pairs that are being measured."""


class Offer(NamedTuple):
    """What a task has for measures to read."""

    horizon: float | None = None
    """In days, for a `list` target."""
    is_one_table: bool = False
    """Whether a link table's two keys refer to one table, as when people follow people."""
    is_mirrored: bool = False
    """Whether such a link and its reverse are one fact, and so are always hidden together."""
    entity_attributes: Sequence[Association] = ()
    item_attributes: Sequence[Association] = ()
    matching_attributes: Sequence[tuple[Association, Association]] = ()
    """One of the entity and one of the item, whose values are of one sort."""
    item_numbers: Sequence[Association] = ()
    other_links: Sequence[Association] = ()


@dataclass(frozen=True)
class PairMeasure:
    """One number for each pair of an entity and an item. Each kind is a class in `measures.py`."""

    days: float | None = None
    """A look-back, a half-life or a period. Without it, all of the past counts alike."""
    through: tuple[Association, ...] = ()
    """The columns of other tables that it reads."""

    kind: ClassVar[str]
    """Its name in model files, which never changes."""
    title: ClassVar[str]
    """Its words, with the blanks that `PairWords` fills."""
    evidence: ClassVar[str] = "{value}: {some}"
    """The words for what `behind` finds."""
    guess: ClassVar[str] = ""
    """If ranking by it alone is an obvious guess, the words for that."""
    unknown: ClassVar[str] = "unknown"
    """What a pair without a value is called."""
    unit: ClassVar[Literal["share", "count", "mean"]] = "mean"
    """The aggregate whose values its own are written like."""
    about: ClassVar[Literal["pair", "item", "entity", "past"]] = "pair"
    """What its value depends on. `past` is the pair's own rows."""
    direction: ClassVar[int] = 0
    """1 where a larger value never speaks against a pair."""
    needs_time: ClassVar[bool] = False
    needs_days: ClassVar[bool] = False
    associations: ClassVar[int] = 0
    """How many `through` holds."""

    @classmethod
    def proposed(cls, offer: Offer) -> list[Self]:
        """The measures of this kind that are worth trying, the plainest first."""
        return [] if cls.needs_time and not offer.horizon else [cls()]

    def totals(self, name: str) -> Totals:
        """The sums that the graph must take for it. `name` is its own, to name them after."""
        return Totals()

    def paths(self, queries: PairQueries) -> exp.Select | None:
        """`e`, `i` and a `value` for the pairs that it leads to. The best become candidates."""
        return None

    def step(self, queries: PairQueries, pairs: TableName) -> TableName | exp.Select | None:
        """A `value` by `e` and `i`, or by `i` if it is about the item. It is joined as `name`."""
        return queries.paths(self)

    def value(self, queries: PairQueries, name: str) -> Node:
        """The measure, over the sources that `PairQueries.measured` joins. NULL is unknown."""
        return or_zero(col(f"{name}.value"))

    def behind(self, queries: PairQueries, e: int, i: int) -> exp.Select | None:
        """The things that one pair owes its value to: each one's `part`, and then its name."""
        return None

    @property
    def slots(self) -> list[Slot]:
        return [slot for association in self.through for slot in association]

    def check(self, vocabulary: Vocabulary, *, has_time: bool) -> None:
        """Raise `RelearnError` if a measure that was read from a file cannot be taken."""
        is_timed = self.days is not None or self.needs_time
        has_days = not self.needs_days if self.days is None else self.days > 0
        if (is_timed and not has_time) or not has_days or len(self.through) != self.associations:
            raise RelearnError(f"its measure {self.kind} does not fit its target")
        for slot in self.slots:
            slot.argument(vocabulary)


def measure_name(position: int) -> str:
    """What the column of the measure at this position is called, in every step."""
    return f"measure_{position + 1}"


def source_bit(position: int) -> int:
    """The bit of `sources` that is set for the candidates of the measure at this position."""
    return (OWN_OR_POPULAR + 1) << position


class MeasuredGraph(LinkGraph):
    """A graph with the totals that these measures need."""

    def __init__(
        self, scene: Scene, measures: Sequence[PairMeasure], limits: PathLimits, keep: Keep
    ) -> None:
        self.measures = tuple(measures)
        totals = [measure.totals(measure_name(n)) for n, measure in enumerate(measures)]
        super().__init__(scene, totals, limits, keep)


class PairQueries:
    """Queries about the entities in `asked`, a step with the column `e`.

    Each entity has at least `least` candidates, if there are so many items. With `new`, that is
    besides those that it has a row for, and their measurements are not to be read.
    """

    def __init__(
        self,
        graph: MeasuredGraph,
        asked: TableName,
        keep: Keep,
        least: int = 0,
        *,
        new: bool = False,
    ) -> None:
        self.graph, self.asked, self.keep = graph, asked, keep
        self.width = max(graph.limits.candidates, least)
        self._is_static = graph.forecast is None
        self._new, self._looks_past_own = new, new or self._is_static
        self.corrects_paths = self._is_static and not new
        """Whether paths must be measured without each pair's own link."""
        self._paths: dict[PairMeasure, TableName | None] = {}

    def of_asked(self, step: TableName, *names: str) -> exp.Select:
        columns = cols(*(f"everyone.{name}" for name in ("e", *names)))
        among = join(self.asked, "asked", {"e": "everyone.e"})
        return sql.select(columns, source(step, "everyone"), joins=[among])

    @cached_property
    def own(self) -> TableName:
        """The links of the entities asked about."""
        return self.keep("own_links", self.of_asked(self.graph.links, "i", "place"))

    @cached_property
    def _had(self) -> TableName:
        """Their pairs that are not worth proposing by a path: with `new`, all that have a row."""
        if not self._new or self.graph.seen == self.graph.links:
            return self.own
        return self.keep("had", self.of_asked(self.graph.seen, "i"))

    def _on_shelf(self, rows: str) -> list[exp.Join]:
        """The join, if one is needed, that keeps only the items that may be suggested."""
        if self.graph.scene.shelf is None:
            return []
        return [join(self.graph.shelf, "shelf", {"i": f"{rows}.i"})]

    def seeds(self) -> exp.Select:
        """The entities' own links from which paths start: a limited number per entity."""
        is_followed = col("place") <= self.graph.limits.per_entity
        return sql.select(cols("e", "i"), source(self.own, "own"), where=[is_followed])

    def paths(self, measure: PairMeasure) -> TableName | None:
        """`PairMeasure.paths`, kept so that candidates and measurements share them."""
        if measure not in self._paths:
            query = measure.paths(self)
            self._paths[measure] = self.keep(f"{measure.kind}_paths", query) if query else None
        return self._paths[measure]

    # Candidates.

    def every_pair(self) -> exp.Select:
        columns = cols("asked.e", "items.i") | {"sources": sql.value(OWN_OR_POPULAR)}
        items = join(self.graph.shelf, "items", {})
        return sql.select(columns, source(self.asked, "asked"), joins=[items])

    def candidates(self, further: TableName | None = None) -> exp.Select:
        """`e`, `i`, and in `sources` a bit for each way to the pair. `further` pairs have none."""
        if self.graph.limits.is_exhaustive:
            return self.every_pair()
        strongest = [] if self._is_static else [col("own.place") <= _OWN_CANDIDATES * self.width]
        own = sql.select(
            cols("own.e", "own.i"),
            source(self.own, "own"),
            joins=self._on_shelf("own"),
            where=strongest,
        )
        ways: list[tuple[int, TableName | exp.Select]] = [(1, own), (2, self._popular())]
        for position, measure in enumerate(self.graph.measures):
            if paths := self.paths(measure):
                ways.append((source_bit(position), self._proposed(paths)))
        if further:
            ways.append((0, further))
        rows = sql.union_all(
            sql.select(
                cols("e", "i") | {"bit": sql.cast(sql.value(bit), "BIGINT")}, source(way, "way")
            )
            for bit, way in ways
        )
        sources = {"sources": sql.cast(exp.Sum(this=col("bit")), "BIGINT")}
        return grouped(cols("e", "i"), sources, source(rows, "ways"))

    def _popular(self) -> exp.Select:
        """The most popular items. An entity without links gets these alone."""
        degrees = grouped(cols("e"), {"degree": sql.count_rows()}, source(self._had, "had"))
        joins = [join(degrees, "totals", {"e": "asked.e"}, left=True)]
        reach = sql.value(self.width)
        if self._looks_past_own:
            reach = reach + or_zero(col("totals.degree"))
        within = col("liked.place") <= reach
        joins.append(exp.Join(this=source(self.graph.shelf, "liked"), on=within))
        return sql.select(cols("asked.e", "liked.i"), source(self.asked, "asked"), joins=joins)

    def _proposed(self, paths: TableName) -> exp.Select:
        """The pairs that a path leads to most strongly, among those that are not linked."""
        unlinked = sql.select(
            cols("path.e", "path.i", "path.value"),
            source(paths, "path"),
            joins=[
                *self._on_shelf("path"),
                join(self._had, "own", {"e": "path.e", "i": "path.i"}, left=True),
            ],
            where=[sql.is_null(col("own.e"))],
        )
        return best(unlinked, "e", "value", "i", self.width)

    # Measurements.

    def measured(self, pairs: TableName) -> exp.Select:
        """The columns that `candidates` gives, `is_linked`, `item_place`, and each measure."""
        graph = self.graph
        joins = [
            join(graph.links, "own", PAIR, left=True),
            join(graph.item_totals, "item", {"i": "pairs.i"}, left=True),
            join(graph.entity_totals, "entity", {"e": "pairs.e"}, left=True),
            join(graph.population, "population", {}),
        ]
        columns = cols("pairs.e", "pairs.i", "pairs.sources")
        if self._new and graph.seen != graph.links:
            joins.append(join(graph.seen, "had", PAIR, left=True))
            columns["is_linked"] = when(sql.not_null(col("had.e")))
        else:
            columns["is_linked"] = when(sql.not_null(col("own.e")))
        columns["item_place"] = col("item.place")
        for position, measure in enumerate(graph.measures):
            name = measure_name(position)
            if (step := measure.step(self, pairs)) is not None:
                keys = {"i": "pairs.i"} if measure.about == "item" else PAIR
                joins.append(join(step, name, keys, left=True))
            columns[name] = real(measure.value(self, name))
        return sql.select(columns, source(pairs, "pairs"), joins=joins)

    def itself(self) -> Node:
        """1 where a count includes the pair's own link and must not, else 0."""
        return when(sql.not_null(col("own.e"))) if self._is_static else sql.value(0)

    def seed_count(self) -> Node:
        """How many of the entity's links paths start from, without the pair's own."""
        if not self._is_static:
            return col("entity.followed")
        return col("entity.followed") - when(col("own.place") <= self.graph.limits.per_entity)

    def item_share(self, holders: str = "degree") -> Node:
        """One of the item's totals, as a share of all entities."""
        others = or_zero(col(f"item.{holders}")) - self.itself()
        return or_zero(ratio(others, col("population.size")))
