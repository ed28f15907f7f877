"""The steps that all pairs share: the links, numbered, with their totals and similar items.

In every step `e` numbers an entity and `i` an item, both in the order of their keys. A step is
built when it is first needed, so a model pays only for what it measures.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import TableName
from relearn.backends.sql import Node
from relearn.catalog.predicates import Argument, Predicate, Vocabulary
from relearn.catalog.rows import Read, read_table
from relearn.engine.calendar_terms import microseconds
from relearn.engine.group_constants import rounded_sql
from relearn.engine.links.steps import (
    Keep,
    col,
    cols,
    grouped,
    join,
    or_zero,
    place,
    ratio,
    real,
    shuffled,
    source,
    total,
    when,
)
from relearn.engine.windows.time_scale import TimeScale
from relearn.task.forecasts.queries import ForecastQueries
from relearn.task.question.forecast import MOMENT_COLUMN
from relearn.task.spec import Target

DECIMALS = 9
"""Sums are rounded to so many, so that the order of addition cannot change a rank."""
_STRENGTH_HORIZONS = 3
"""The half-life, in horizons, by which an entity's links are ordered before they are capped."""
_MOST_HALVINGS = 20
"""An older row still counts this little. PostgreSQL refuses a power that underflows."""


class Slot(NamedTuple):
    """One argument of a predicate. It is found again in a source whose columns are renamed."""

    name: str
    arity: int
    position: int

    def predicate(self, vocabulary: Vocabulary) -> Predicate:
        return vocabulary[self.name, self.arity]

    def argument(self, vocabulary: Vocabulary) -> Argument:
        return self.predicate(vocabulary).arguments[self.position]


class Association(NamedTuple):
    """The pairs of values that two columns of one table hold, such as a product and its brand."""

    start: Slot
    end: Slot


@dataclass(frozen=True)
class PathLimits:
    """The caps that keep the cost in step with the number of links, whatever the hubs."""

    per_entity: int = 100
    """Paths follow so many of an entity's links: its strongest lately, or else a fixed sample."""
    per_item: int = 100
    """They follow so many of an item's links back to entities: a fixed sample."""
    neighbours: int = 50
    """The most similar items kept for each item, and the most similar entities for each entity."""
    candidates: int = 100
    """What each kind of path, and popularity, may add to an entity's candidates."""
    is_exhaustive: bool = False
    """Whether there are so few pairs that every item is a candidate."""
    item_table: Slot | None = None
    """The key of the items' own table. With it, one without links may be a candidate too."""


@dataclass(frozen=True)
class Totals:
    """Further sums by name, which are taken in the same pass as the graph's own."""

    of_pair: Mapping[str, Node] = field(default_factory=dict)
    """Over a pair's past rows, which each have an `age`. They become columns of `links`."""
    of_entity: Mapping[str, Node] = field(default_factory=dict)
    """Over an entity's `links`, for `entity_totals`."""
    of_item: Mapping[str, Node] = field(default_factory=dict)
    """Over an item's `links`, for `item_totals`."""


@dataclass(frozen=True)
class Scene:
    """What is known when pairs are measured.

    A `list` target has a `moment`, a query with one row, and `examples`, the keys of the entities
    that may be asked about then. For a link table, `links` may stand in for its rows.
    """

    target: Target
    vocabulary: Vocabulary
    moment: exp.Select | None = None
    examples: exp.Select | None = None
    links: exp.Select | None = None
    shelf: exp.Select | None = None
    """The keys of the only items that may be suggested."""


def key_names(stem: str, count: int) -> list[str]:
    return [f"{stem}_{number}" for number in range(count)]


def _read(predicate: Predicate, argument: Argument, names: Sequence[str]) -> dict[str, Read]:
    reading = dict(predicate.reading)
    return {a: (c, reading.get(c, "")) for a, c in zip(names, argument.columns, strict=True)}


def _distinct(query: exp.Query, names: Sequence[str]) -> exp.Select:
    present = [sql.not_null(col(name)) for name in names]
    return sql.select(cols(*names), source(query, "stored"), where=present, distinct=True)


class LinkGraph:
    def __init__(
        self, scene: Scene, totals: Sequence[Totals], limits: PathLimits, keep: Keep
    ) -> None:
        self.scene, self._totals, self.limits, self.keep = scene, totals, limits, keep
        target = scene.target
        self.forecast = target.forecast
        self.entity_keys = key_names("key", len(target.arguments[0].columns))
        self.item_keys = key_names("item", 1 if self.forecast else len(target.arguments[1].columns))
        self._steps: dict[Hashable, TableName] = {}

    def once(self, wish: str, key: Hashable, query: Callable[[], exp.Query]) -> TableName:
        """A step that serves every entity, and so is built only the first time that it is asked."""
        if (wish, key) not in self._steps:
            self._steps[wish, key] = self.keep(wish, query())
        return self._steps[wish, key]

    # The links.

    def _age(self, time: Node, moment: Node) -> Node:
        """In days, or where time is a number in its own units."""
        assert self.forecast is not None
        if not self.forecast.is_calendar:
            return real(moment) - real(time)
        return ratio(microseconds(moment) - microseconds(time), sql.value(TimeScale(True).day))

    @cached_property
    def _history(self) -> TableName:
        """For a `list` target, each pair's rows before the moment, summed up."""
        assert self.forecast is not None and self.scene.moment is not None
        moment = source(self.scene.moment.copy(), "moments")
        queries = ForecastQueries(self.forecast, self.entity_keys, moment, None)
        keys = cols(*self.entity_keys) | {self.item_keys[0]: col("value")}
        age = {"age": self._age(col("at"), col(MOMENT_COLUMN))}
        events = sql.select(keys | age, source(queries.past_items(), "past"))
        sums = {"times": sql.count_rows(), "last": exp.Min(this=col("age"))}
        sums["first"] = exp.Max(this=col("age"))
        sums["strength"] = faded(_STRENGTH_HORIZONS * self.forecast.horizon.days)
        sums |= {name: node for more in self._totals for name, node in more.of_pair.items()}
        present = [sql.not_null(col(name)) for name in self.entity_keys]
        return self.keep(
            "history", grouped(cols(*keys), sums, source(events, "events"), (), present)
        )

    def _universe(self, side: int, names: Sequence[str]) -> exp.Select:
        row = self.scene.vocabulary[self.scene.target.universe[side].signature]
        return _distinct(read_table(row.table, _read(row, row.arguments[0], names)), names)

    @cached_property
    def entities(self) -> TableName:
        """`e`, the key, and `is_asked`. Those with a past come first, whoever else is asked."""
        keys = self.entity_keys
        if self.scene.examples is None:
            flags = {"has_past": sql.value(1), "is_asked": sql.value(1)}
            listed = sql.select(cols(*keys) | flags, source(self._universe(0, keys), "listed"))
        else:
            names = self.scene.examples.named_selects
            asked = {key: sql.column(name) for key, name in zip(keys, names, strict=False)}
            both = [
                sql.select(
                    columns | {"has_past": sql.value(past), "is_asked": sql.value(1 - past)},
                    source(rows, "listed"),
                    distinct=True,
                )
                for columns, rows, past in (
                    (cols(*keys), self._history, 1),
                    (asked, self.scene.examples.copy(), 0),
                )
            ]
            flags = {name: exp.Max(this=col(name)) for name in ("has_past", "is_asked")}
            listed = grouped(cols(*keys), flags, source(sql.union_all(both), "everyone"))
        number = {"e": place((), [col("has_past")], map(col, keys))}
        columns = number | cols(*keys, "is_asked")
        return self.keep("entities", sql.select(columns, source(listed, "entity_keys")))

    @cached_property
    def items(self) -> TableName:
        """`i` and the key. A `list` target's are those seen before the moment, and then those
        that their table has by then."""
        keys, own, past_first = self.item_keys, self.limits.item_table, []
        if not self.forecast:
            listed = self._universe(1, keys)
        elif own is None:
            listed = sql.select(cols(*keys), source(self._history, "history"), distinct=True)
        else:
            places: list[TableName | exp.Query] = [
                self.visible(Association(own, own), keys, keys),
                self._history,
            ]
            both = sql.union_all(
                sql.select(cols(*keys) | {"has_past": sql.value(past)}, source(rows, "listed"))
                for past, rows in enumerate(places)
            )
            listed = grouped(
                cols(*keys), {"has_past": exp.Max(this=col("has_past"))}, source(both, "all_items")
            )
            past_first = [col("has_past")]
        number = {"i": place((), past_first, map(col, keys))}
        return self.keep("items", sql.select(number | cols(*keys), source(listed, "item_keys")))

    @cached_property
    def shelf(self) -> TableName:
        """The items `i` that may be suggested, each with its `place` among them by popularity."""
        if self.scene.shelf is None:
            return self.item_totals
        joins = [
            *self.numbers("allowed", entities=False),
            join(self.item_totals, "totals", {"i": "items.i"}),
        ]
        columns = cols("items.i", "totals.degree") | {"place": place((), (), [col("totals.place")])}
        rows = source(self.scene.shelf.copy(), "allowed")
        return self.keep("shelf", sql.select(columns, rows, joins=joins))

    @cached_property
    def seen(self) -> TableName:
        """The pairs that have any row, whether or not it passes a `list` target's condition."""
        if not self.forecast or not self.forecast.outcomes[0].condition:
            return self.links
        assert self.scene.moment is not None
        every = replace(self.forecast.outcomes[0], condition=None)
        forecast = replace(self.forecast, label=replace(self.forecast.label, measures=(every,)))
        moment = source(self.scene.moment.copy(), "moments")
        past = ForecastQueries(forecast, self.entity_keys, moment, None).past_items()
        keys = cols(*self.entity_keys) | {self.item_keys[0]: col("value")}
        rows = source(sql.select(keys, source(past, "past"), distinct=True), "had")
        ends = cols("entities.e", "items.i")
        return self.keep("seen", sql.select(ends, rows, joins=self.numbers("had")))

    def _stored_links(self) -> exp.Select:
        keys, link = [*self.entity_keys, *self.item_keys], self.scene.target.source
        if self.scene.links is not None:
            named = zip(keys, self.scene.links.named_selects, strict=True)
            columns = {key: sql.column(name) for key, name in named}
            return sql.select(columns, source(self.scene.links.copy(), "known"))
        assert link is not None
        link = self.scene.vocabulary[link.signature] if self._is_lost(link) else link
        entity, item = link.arguments
        read = _read(link, entity, self.entity_keys) | _read(link, item, self.item_keys)
        return _distinct(read_table(link.table, read), keys)

    def _is_lost(self, predicate: Predicate) -> bool:
        """Looking such a predicate up raises the error that says what the source lacks."""
        return predicate.signature in self.scene.vocabulary.unavailable

    def numbers(self, rows: str, *, entities: bool = True, items: bool = True) -> list[exp.Join]:
        """The joins that give rows of keys their `entities.e` and `items.i`."""
        sides = []
        if entities:
            sides.append((self.entities, "entities", self.entity_keys))
        if items:
            sides.append((self.items, "items", self.item_keys))
        return [join(step, alias, {k: f"{rows}.{k}" for k in keys}) for step, alias, keys in sides]

    @cached_property
    def links(self) -> TableName:
        """A row for each linked pair, with its history and its `place` among the entity's."""
        columns = cols("entities.e", "items.i")
        if self.forecast:
            summed = [name for more in self._totals for name in more.of_pair]
            columns |= cols(*(f"known.{name}" for name in ("times", "last", "first", *summed)))
        strongest = [col("known.strength")] if self.forecast else []
        luck = shuffled(col("entities.e"), col("items.i"))
        columns["place"] = place(["entities.e"], strongest, [luck, col("items.i")])
        rows = source(self._history if self.forecast else self._stored_links(), "known")
        return self.keep("links", sql.select(columns, rows, joins=self.numbers("known")))

    @cached_property
    def followed(self) -> TableName:
        """The links that paths follow."""
        is_kept = col("place") <= self.limits.per_entity
        return self.keep(
            "followed", sql.select(cols("e", "i"), source(self.links, "links"), where=[is_kept])
        )

    @cached_property
    def followed_back(self) -> TableName:
        """The links of `followed` that paths may also take backwards: a limited number per item."""
        order = {"place": place(["i"], (), [shuffled(col("i"), col("e")), col("e")])}
        placed = sql.select(cols("e", "i") | order, source(self.followed, "followed"))
        is_kept = col("place") <= self.limits.per_item
        query = sql.select(cols("e", "i"), source(placed, "placed"), where=[is_kept])
        return self.keep("followed_back", query)

    # Totals.

    def _degrees(self) -> dict[str, Node]:
        followed = total(when(col("place") <= self.limits.per_entity))
        return {"degree": real(sql.count_rows()), "followed": followed}

    @cached_property
    def entity_totals(self) -> TableName:
        """For each entity with links: its `degree`, and how many of them are `followed`."""
        sums = self._degrees()
        sums |= {name: node for more in self._totals for name, node in more.of_entity.items()}
        return self.keep("entity_totals", grouped(cols("e"), sums, source(self.links, "links")))

    @cached_property
    def population(self) -> TableName:
        """One row, with the `size` that an item's popularity is a share of."""
        everyone = self.entity_totals if self.forecast else self.entities
        size = {"size": real(sql.count_rows())}
        return self.keep("population", sql.select(size, source(everyone, "everyone")))

    @cached_property
    def item_totals(self) -> TableName:
        """For every item: its degrees, its totals, and its `place` by recent popularity."""
        sums = self._degrees()
        if self.forecast:
            sums["lately"] = links_within(self.forecast.horizon.days)
        sums |= {name: node for more in self._totals for name, node in more.of_item.items()}
        counted = grouped(cols("i"), sums, source(self.links, "links"))
        columns = cols("items.i") | {name: or_zero(col(f"counted.{name}")) for name in sums}
        liked = [columns[name].copy() for name in ("lately", "degree") if name in sums]
        columns["place"] = place((), liked, [col("items.i")])
        beside = join(counted, "counted", {"i": "items.i"}, left=True)
        return self.keep(
            "item_totals", sql.select(columns, source(self.items, "items"), joins=[beside])
        )

    # Other tables.

    def values(self, association: Association, side: str) -> TableName:
        """The distinct pairs of an `e` or an `i`, as `side` says, and a value `v` that it has."""

        def query() -> exp.Select:
            keys = self.entity_keys if side == "e" else self.item_keys
            numbers = self.numbers("stored", entities=side == "e", items=side == "i")
            number = col("entities.e" if side == "e" else "items.i")
            rows = source(self.visible(association, keys, ["v"]), "stored")
            return sql.select({side: number} | cols("stored.v"), rows, joins=numbers, distinct=True)

        return self.once("attribute", (association, side), query)

    def visible(
        self, association: Association, starts: Sequence[str], ends: Sequence[str]
    ) -> exp.Select:
        """The association's rows that have both values, and are there before the moment."""
        vocabulary = self.scene.vocabulary
        read: dict[str, Read] = {}
        for slot, names in zip(association, (starts, ends), strict=True):
            read |= _read(slot.predicate(vocabulary), slot.argument(vocabulary), names)
        shown, joins = cols(*(f"rows.{name}" for name in read)), []
        where = [sql.not_null(column.copy()) for column in shown.values()]
        predicate = association.end.predicate(vocabulary)
        if predicate.dated_by and self.scene.moment is not None:
            read["at"] = predicate.dated_by, dict(predicate.reading).get(predicate.dated_by, "")
            moment = col(f"moments.{MOMENT_COLUMN}")
            is_day = predicate.dated_by in predicate.whole_days
            where.append(col("rows.at") < (sql.cast(moment, "DATE") if is_day else moment))
            joins.append(join(self.scene.moment.copy(), "moments", {}))
        rows = source(read_table(predicate.table, read), "rows")
        return sql.select(shown, rows, joins=joins, where=where)


def faded(half_life: float) -> Node:
    """The number of rows, each halved for every half-life of its age."""
    halvings = ratio(col("age"), sql.value(half_life))
    is_old = col("age") > _MOST_HALVINGS * half_life
    capped = sql.case([(is_old, real(sql.value(_MOST_HALVINGS)))], halvings)
    return rounded_sql(total(exp.Pow(this=real(sql.value(0.5)), expression=capped)), DECIMALS)


def links_within(days: float) -> Node:
    """The number of links whose last row is at most so old."""
    return total(when(col("last") <= days))
