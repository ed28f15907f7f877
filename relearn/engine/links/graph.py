"""The steps that all pairs share: the links, numbered, with their totals and similar items.

In every step `e` numbers an entity and `i` an item, both in the order of their keys. A step is
built when it is first needed, so a model pays only for what it measures.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import TableName
from relearn.backends.sql import Node
from relearn.catalog.predicates import Argument, Predicate, Vocabulary
from relearn.catalog.rows import Read, read_table
from relearn.engine.calendar_terms import microseconds
from relearn.engine.group_constants import rounded_sql
from relearn.engine.links.measures import PERIODS, Association, PairMeasure, PathLimits
from relearn.engine.links.steps import (
    Keep,
    best_with_bar,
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
LEAST_TOGETHER = 2
"""Items are similar only if so many entities have both. One is no pattern, and most have one."""
_DOUBT = 5.0
"""Added under the cosine, so that two rare items which met by chance do not seem the most alike."""
_STRENGTH_HORIZONS = 3
"""The half-life, in horizons, by which an entity's links are ordered before they are capped."""
_MOST_HALVINGS = 20
"""An older row still counts this little. PostgreSQL refuses a power that underflows."""
TREND_PERIODS = 4
"""A trend sets the last period against so many."""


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


def cosine(together: Node, one: Node, other: Node) -> Node:
    """How alike two items are, from how many entities have both, and how many have each."""
    return ratio(together, exp.Sqrt(this=real(one) * real(other)) + _DOUBT)


def key_names(stem: str, count: int) -> list[str]:
    return [f"{stem}_{number}" for number in range(count)]


def _read(predicate: Predicate, argument: Argument, names: Sequence[str]) -> dict[str, Read]:
    reading = dict(predicate.reading)
    return {a: (c, reading.get(c, "")) for a, c in zip(names, argument.columns, strict=True)}


def _distinct(query: exp.Query, names: Sequence[str]) -> exp.Select:
    present = [sql.not_null(col(name)) for name in names]
    return sql.select(cols(*names), source(query, "stored"), where=present, distinct=True)


class LinkGraph:
    """`measures` are all that will be asked of it."""

    def __init__(
        self, scene: Scene, measures: Sequence[PairMeasure], limits: PathLimits, keep: Keep
    ) -> None:
        self.scene, self.measures, self.limits, self.keep = scene, tuple(measures), limits, keep
        target = scene.target
        self.forecast = target.forecast
        self.entity_keys = key_names("key", len(target.arguments[0].columns))
        self.item_keys = key_names("item", 1 if self.forecast else len(target.arguments[1].columns))
        self._associations: dict[tuple[Association, str], TableName] = {}

    def name_of(self, measure: PairMeasure) -> str:
        """What the measure's column is called, in every step that has a part of it."""
        return f"measure_{self.measures.index(measure) + 1}"

    def _of_kind(self, *kinds: str) -> list[tuple[str, PairMeasure]]:
        return [(self.name_of(m), m) for m in self.measures if m.kind in kinds]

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
        sums["strength"] = _faded(_STRENGTH_HORIZONS * self.forecast.horizon.days)
        for name, measure in self._of_kind("times", "periods"):
            if measure.days:
                sums[name] = (_faded if measure.kind == "times" else _periods)(measure.days)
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
        """`i` and the key. A `list` target's items are those seen before the moment."""
        keys = self.item_keys
        if self.forecast:
            listed = sql.select(cols(*keys), source(self._history, "history"), distinct=True)
        else:
            listed = self._universe(1, keys)
        number = {"i": place((), (), map(col, keys))}
        return self.keep("items", sql.select(number | cols(*keys), source(listed, "item_keys")))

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

    def _numbers(self, rows: str, *, entities: bool = True, items: bool = True) -> list[exp.Join]:
        """The joins that give rows of keys their `entities.e` and `items.i`."""
        sides = [(self.entities, "entities", self.entity_keys)] * entities
        sides += [(self.items, "items", self.item_keys)] * items
        return [join(step, alias, {k: f"{rows}.{k}" for k in keys}) for step, alias, keys in sides]

    @cached_property
    def links(self) -> TableName:
        """A row for each linked pair, with its history and its `place` among the entity's."""
        columns = cols("entities.e", "items.i")
        if self.forecast:
            summed = [name for name, m in self._of_kind("times", "periods") if m.days]
            columns |= cols(*(f"known.{name}" for name in ("times", "last", "first", *summed)))
        strongest = [col("known.strength")] if self.forecast else []
        luck = shuffled(col("entities.e"), col("items.i"))
        columns["place"] = place(["entities.e"], strongest, [luck, col("items.i")])
        rows = source(self._history if self.forecast else self._stored_links(), "known")
        return self.keep("links", sql.select(columns, rows, joins=self._numbers("known")))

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
        sums |= {name: _within(m.days) for name, m in self._of_kind("activity") if m.days}
        return self.keep("entity_totals", grouped(cols("e"), sums, source(self.links, "links")))

    @cached_property
    def population(self) -> TableName:
        """One row, with the `size` that an item's popularity is a share of."""
        everyone = self.entity_totals if self.forecast else self.entities
        size = {"size": real(sql.count_rows())}
        return self.keep("population", sql.select(size, source(everyone, "everyone")))

    @cached_property
    def item_totals(self) -> TableName:
        """For every item: its degrees, its history, and its `place` by recent popularity."""
        sums = self._degrees()
        if self.forecast:
            sums["lately"] = _within(self.forecast.horizon.days)
            sums["repeaters"] = total(when(col("first") > col("last")))
            sums |= {"last": exp.Min(this=col("last")), "first": exp.Max(this=col("first"))}
        for name, measure in self._of_kind("popularity", "trend"):
            if measure.days:
                sums[name] = _within(measure.days)
                if measure.kind == "trend":
                    sums[f"{name}_before"] = _within(TREND_PERIODS * measure.days)
        counted = grouped(cols("i"), sums, source(self.links, "links"))
        columns = cols("items.i") | {name: or_zero(col(f"counted.{name}")) for name in sums}
        liked = [columns[name].copy() for name in ("lately", "degree") if name in sums]
        columns["place"] = place((), liked, [col("items.i")])
        beside = join(counted, "counted", {"i": "items.i"}, left=True)
        return self.keep(
            "item_totals", sql.select(columns, source(self.items, "items"), joins=[beside])
        )

    @cached_property
    def neighbours(self) -> TableName:
        """For each item `j`, the items `i` most like it, with the counts behind their `cosine`."""
        ends = {"j": col("one.i"), "i": col("other.i")}
        halves = grouped(
            ends,
            {"together": sql.count_rows()},
            source(self.followed, "one"),
            [join(self.followed, "other", {"e": "one.e"})],
            [col("one.i") < col("other.i")],
        )
        halves.set("having", exp.Having(this=sql.count_rows() >= LEAST_TOGETHER))
        half = self.keep("together", halves)
        both = sql.union_all(
            sql.select({"j": col(a), "i": col(b)} | cols("together"), source(half, "half"))
            for a, b in (("j", "i"), ("i", "j"))
        )
        degrees = {"of_j": col("one.followed"), "of_i": col("other.followed")}
        alike = sql.select(
            cols("pair.j", "pair.i", "pair.together")
            | degrees
            | {"cosine": cosine(col("pair.together"), *(d.copy() for d in degrees.values()))},
            source(both, "pair"),
            joins=[
                join(self.item_totals, "one", {"i": "pair.j"}),
                join(self.item_totals, "other", {"i": "pair.i"}),
            ],
        )
        kept = best_with_bar(alike, "j", "cosine", "i", self.limits.neighbours)
        return self.keep("neighbours", kept)

    # Other tables.

    def values(self, association: Association, side: str) -> TableName:
        """The distinct pairs of an `e` or an `i`, as `side` says, and a value `v` that it has."""
        if (association, side) not in self._associations:
            keys = self.entity_keys if side == "e" else self.item_keys
            numbers = self._numbers("stored", entities=side == "e", items=side == "i")
            number = col("entities.e" if side == "e" else "items.i")
            rows = source(self._visible(association, keys, ["v"]), "stored")
            query = sql.select(
                {side: number} | cols("stored.v"), rows, joins=numbers, distinct=True
            )
            self._associations[association, side] = self.keep("attribute", query)
        return self._associations[association, side]

    def group_counts(self, association: Association) -> TableName:
        """For each value `v` of the entities and each item, the `holders` that have both."""
        if (association, "groups") not in self._associations:
            query = grouped(
                cols("member.v", "links.i"),
                {"holders": real(sql.count_rows())},
                source(self.values(association, "e"), "member"),
                [join(self.links, "links", {"e": "member.e"})],
            )
            self._associations[association, "groups"] = self.keep("group_counts", query)
        return self._associations[association, "groups"]

    def other_links(self, association: Association) -> TableName:
        """The `rows` that another table has for each pair."""
        if (association, "") not in self._associations:
            rows = source(self._visible(association, self.entity_keys, self.item_keys), "stored")
            count = {"rows": real(sql.count_rows())}
            query = grouped(cols("entities.e", "items.i"), count, rows, self._numbers("stored"))
            self._associations[association, ""] = self.keep("other_links", query)
        return self._associations[association, ""]

    def _visible(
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


def _faded(half_life: float) -> Node:
    """The number of rows, each halved for every half-life of its age."""
    halvings = ratio(col("age"), sql.value(half_life))
    is_old = col("age") > _MOST_HALVINGS * half_life
    capped = sql.case([(is_old, real(sql.value(_MOST_HALVINGS)))], halvings)
    return rounded_sql(total(exp.Pow(this=real(sql.value(0.5)), expression=capped)), DECIMALS)


def _periods(length: float) -> Node:
    """How many of the latest periods have a row."""
    count: Node = None
    for number in range(PERIODS):
        inside = sql.all_of([col("age") > number * length, col("age") <= (number + 1) * length])
        has_row = exp.Max(this=when(inside))
        count = has_row if count is None else exp.Add(this=count, expression=has_row)
    return count


def _within(days: float) -> Node:
    """The number of links whose last row is at most so old."""
    return total(when(col("last") <= days))
