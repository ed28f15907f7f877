"""Every kind of measure of a pair: its name, when it is proposed, its SQL and its words.

To add one, write its class here. The first line of its docstring is its row in the manual. Of two
measures that tell the same, the search keeps the one that comes first in this file.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import reduce
from typing import Any, Self, TypeVar

from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import TableName
from relearn.backends.sql import Node
from relearn.catalog.records import from_record, to_record
from relearn.engine.group_constants import rounded_sql
from relearn.engine.links.graph import DECIMALS, Association, LinkGraph, Totals, faded, links_within
from relearn.engine.links.pairs import PAIR, Offer, PairMeasure, PairQueries
from relearn.engine.links.steps import (
    best,
    best_with_bar,
    col,
    cols,
    grouped,
    join,
    or_zero,
    over,
    ratio,
    real,
    source,
    total,
    when,
)
from relearn.errors import RelearnError

KINDS: dict[str, type[PairMeasure]] = {}
"""Every kind by its stored name. The search, the model file and the manual all read this."""

TREND_PERIODS = 4
"""A trend sets the last period against so many."""
_IMAGINED = 3.0
"""Entities added under a rate, which keeps that of a rare item from being extreme."""
_UNLINKED = 5
"""So many items without links are candidates, for each of so many of an entity's tastes."""

_Kind = TypeVar("_Kind", bound=type[PairMeasure])


def _registered(kind: _Kind) -> _Kind:
    KINDS[kind.kind] = kind
    return kind


def measure_record(measure: PairMeasure) -> dict[str, Any]:
    """As a model file holds it."""
    return {"kind": measure.kind, "days": measure.days, "through": to_record(measure.through)}


def recorded_measure(record: Mapping[str, Any]) -> PairMeasure:
    """The inverse of `measure_record`."""
    if record["kind"] not in KINDS:
        raise RelearnError(f"its measure {record['kind']!r} is unknown. Upgrade relearn")
    days = from_record(float | None, record.get("days"), "measures.days")
    through = from_record(tuple[Association, ...], record.get("through", []), "measures.through")
    return KINDS[record["kind"]](days, through)


# Counts of links.


@_registered
class Popularity(PairMeasure):
    """The share of entities that have the item, ever and lately."""

    kind, about, unit = "popularity", "item", "share"
    title = "Share of {entities} with the {item}{window}"
    guess = "the most popular {items}{window}"

    @classmethod
    def proposed(cls, offer: Offer) -> list[Self]:
        return [cls(), cls(offer.horizon), cls(offer.horizon / 4)] if offer.horizon else [cls()]

    def totals(self, name: str) -> Totals:
        return Totals(of_item={name: links_within(self.days)} if self.days else {})

    def value(self, queries: PairQueries, name: str) -> Node:
        return queries.item_share(name if self.days else "degree")


@_registered
class Activity(PairMeasure):
    """The entity's number of items. It moves all its probabilities, and never their order."""

    kind, about, unit = "activity", "entity", "count"
    title = "Number of the {entity}'s {items}{window}"

    @classmethod
    def proposed(cls, offer: Offer) -> list[Self]:
        return [cls(), cls(offer.horizon), cls(3 * offer.horizon)] if offer.horizon else [cls()]

    def totals(self, name: str) -> Totals:
        return Totals(of_entity={name: links_within(self.days)} if self.days else {})

    def value(self, queries: PairQueries, name: str) -> Node:
        return or_zero(col(f"entity.{name if self.days else 'degree'}")) - queries.itself()


@_registered
class Trend(PairMeasure):
    """The entities that had the item lately, against those over four times as long."""

    kind, about, needs_days = "trend", "item", True
    title = "Trend of the {item}: last {length} against last {longer}"

    @classmethod
    def proposed(cls, offer: Offer) -> list[Self]:
        return [cls(offer.horizon / 4)] if offer.horizon else []

    def totals(self, name: str) -> Totals:
        assert self.days is not None
        before = links_within(TREND_PERIODS * self.days)
        return Totals(of_item={name: links_within(self.days), f"{name}_before": before})

    def value(self, queries: PairQueries, name: str) -> Node:
        earlier = ratio(col(f"item.{name}_before"), sql.value(TREND_PERIODS))
        return ratio(col(f"item.{name}") + _IMAGINED, earlier + _IMAGINED)


@_registered
class Periods(PairMeasure):
    """In how many of the last 6 horizons the entity had the item."""

    COUNT = 6
    kind, about, unit, needs_days = "periods", "past", "count", True
    title = f"Periods of {{length}} with the {{item}}, of the last {COUNT}"

    @classmethod
    def proposed(cls, offer: Offer) -> list[Self]:
        return [cls(offer.horizon)] if offer.horizon else []

    def totals(self, name: str) -> Totals:
        assert self.days is not None
        periods = (
            sql.all_of([col("age") > n * self.days, col("age") <= (n + 1) * self.days])
            for n in range(self.COUNT)
        )
        has_row: list[Node] = [exp.Max(this=when(inside)) for inside in periods]
        return Totals(of_pair={name: reduce(lambda a, b: exp.Add(this=a, expression=b), has_row)})

    def value(self, queries: PairQueries, name: str) -> Node:
        return or_zero(col(f"own.{name}"))


@_registered
class PairTimes(PairMeasure):
    """How often the entity has had the item, in all or with old rows counting less."""

    kind, about, unit, needs_time = "times", "past", "count", True
    title = "Times the {entity} had the {item}{halving}"
    guess = "the {items} that the {entity} has had most often{halving}"

    @classmethod
    def proposed(cls, offer: Offer) -> list[Self]:
        # The half-lives tell what is had lately, this season, and over the long run.
        return [*(cls(offer.horizon * n) for n in (1, 3, 12)), cls()] if offer.horizon else []

    def totals(self, name: str) -> Totals:
        return Totals(of_pair={name: faded(self.days)} if self.days else {})

    def value(self, queries: PairQueries, name: str) -> Node:
        return or_zero(col(f"own.{name if self.days else 'times'}"))


# What others have. Both kinds follow the path entity, item, entity, item.


def _summed(parts: exp.Select) -> exp.Select:
    value = {"value": rounded_sql(total(col("part")), DECIMALS)}
    return grouped(cols("e", "i"), value, source(parts, "parts"))


def _named_parts(parts: exp.Select, i: int, step: TableName, side: str, keys: list[str]) -> Node:
    """The `part` that each `via` adds to item `i`, with the key that `step` has for it."""
    return sql.select(
        cols("parts.part", *(f"named.{key}" for key in keys)),
        source(parts, "parts"),
        joins=[join(step, "named", {side: "parts.via"})],
        where=[col("parts.i").eq(i), col("parts.part") > 0],
    )


@_registered
class Together(PairMeasure):
    """How often the item goes with the entity's other items: their mean cosine similarity."""

    kind, direction = "together", 1
    title = "How often the {item} goes with the {entity}'s {items}"
    evidence = "often goes with {count} of the {entity}'s {items}: {some}"

    LEAST = 2
    """Items are similar only if so many entities have both. One is no pattern."""
    DOUBT = 5.0
    """Added under the cosine, so that two rare items which met by chance are not the most alike."""

    def _cosine(self, together: Node, one: Node, other: Node) -> Node:
        return ratio(together, exp.Sqrt(this=real(one) * real(other)) + self.DOUBT)

    def _neighbours(self, graph: LinkGraph) -> exp.Select:
        """For each item `j`, the items `i` most like it, with the counts behind their `cosine`."""
        halves = grouped(
            {"j": col("one.i"), "i": col("other.i")},
            {"together": sql.count_rows()},
            source(graph.followed, "one"),
            [join(graph.followed, "other", {"e": "one.e"})],
            [col("one.i") < col("other.i")],
        )
        halves.set("having", exp.Having(this=sql.count_rows() >= self.LEAST))
        half = graph.keep("together", halves)
        both = sql.union_all(
            sql.select({"j": col(a), "i": col(b)} | cols("together"), source(half, "half"))
            for a, b in (("j", "i"), ("i", "j"))
        )
        degrees = {"of_j": col("one.followed"), "of_i": col("other.followed")}
        cosine = self._cosine(col("pair.together"), col("one.followed"), col("other.followed"))
        alike = sql.select(
            cols("pair.j", "pair.i", "pair.together") | degrees | {"cosine": cosine},
            source(both, "pair"),
            joins=[
                join(graph.item_totals, "one", {"i": "pair.j"}),
                join(graph.item_totals, "other", {"i": "pair.i"}),
            ],
        )
        return best_with_bar(alike, "j", "cosine", "i", graph.limits.neighbours)

    def _parts(self, queries: PairQueries) -> exp.Select:
        """The `part` that each own item `via` adds to a pair."""
        graph, part = queries.graph, col("near.cosine")
        neighbours = graph.once("neighbours", None, lambda: self._neighbours(graph))
        joins = [join(neighbours, "near", {"j": "seed.i"})]
        if queries.corrects_paths:
            joins.append(join(queries.seeds(), "own", {"e": "seed.e", "i": "near.i"}, left=True))
            others = col("near.together") - 1
            without = self._cosine(others, col("near.of_j"), col("near.of_i") - 1)
            stays = sql.all_of([others >= self.LEAST, without > col("near.bar")])
            part = sql.case([(sql.is_null(col("own.e")), part)], when(stays, without))
        columns = cols("seed.e", "near.i") | {"via": col("seed.i"), "part": part}
        return sql.select(columns, source(queries.seeds(), "seed"), joins=joins)

    def paths(self, queries: PairQueries) -> exp.Select:
        return _summed(self._parts(queries))

    def value(self, queries: PairQueries, name: str) -> Node:
        return or_zero(ratio(col(f"{name}.value"), queries.seed_count()))

    def behind(self, queries: PairQueries, e: int, i: int) -> exp.Select:
        graph = queries.graph
        return _named_parts(self._parts(queries), i, graph.items, "i", graph.item_keys)


@_registered
class Similar(PairMeasure):
    """The share of the most similar entities that have the item."""

    kind, unit, direction = "similar", "share", 1
    title = "Share of the most similar {entities} with the {item}"
    evidence = "had by {count} of the most similar {entities}: {some}"

    def _peers(self, queries: PairQueries) -> TableName:
        """The entities `v` most like each, weighted by their squared cosine, but for a constant."""
        graph = queries.graph
        overlaps = grouped(
            cols("seed.e") | {"v": col("back.e")},
            {"common": real(sql.count_rows())},
            source(queries.seeds(), "seed"),
            [join(graph.followed_back, "back", {"i": "seed.i"})],
            [col("back.e").neq(col("seed.e"))],
        )
        weight = ratio(col("found.common") * col("found.common"), col("theirs.followed"))
        alike = sql.select(
            cols("found.e", "found.v", "found.common", "theirs.followed") | {"weight": weight},
            source(overlaps, "found"),
            joins=[join(graph.entity_totals, "theirs", {"e": "found.v"})],
        )
        kept = best_with_bar(alike, "e", "weight", "v", graph.limits.neighbours)
        columns = cols(*kept.named_selects) | {"whole": over(exp.Sum(this=col("weight")), ["e"])}
        return queries.keep("peers", sql.select(columns, source(kept, "kept")))

    def _parts(self, queries: PairQueries) -> exp.Select:
        """The `part` that each similar entity `via` adds to a pair.

        `lost` is what the weight of all similar entities falls by without the pair's own link.
        """
        graph, part, lost = queries.graph, col("peer.weight"), sql.value(0)
        joins = [join(graph.followed, "theirs", {"e": "peer.v"})]
        if queries.corrects_paths:
            own, back = ({"e": e, "i": "theirs.i"} for e in ("peer.e", "peer.v"))
            joins.append(join(queries.seeds(), "own", own, left=True))
            joins.append(join(graph.followed_back, "back", back, left=True))
            is_apart = exp.or_(sql.is_null(col("own.e")), sql.is_null(col("back.e")))
            others = col("peer.common") - 1
            without = ratio(others * others, col("peer.followed"))
            stays = without > col("peer.bar")
            # One that would drop out gives its place to another, which just missed the bar.
            instead = sql.case([(stays.copy(), without.copy())], col("peer.bar"))
            lost = sql.case([(is_apart.copy(), sql.value(0))], part - instead)
            part = sql.case([(is_apart, part)], when(stays, without))
        columns = cols("peer.e", "theirs.i", "peer.whole")
        columns |= {"via": col("peer.v"), "part": part, "lost": lost}
        return sql.select(columns, source(self._peers(queries), "peer"), joins=joins)

    def paths(self, queries: PairQueries) -> exp.Select:
        whole = rounded_sql(exp.Max(this=col("whole")) - total(col("lost")), DECIMALS)
        share = rounded_sql(or_zero(ratio(total(col("part")), whole)), DECIMALS - 3)
        return grouped(cols("e", "i"), {"value": share}, source(self._parts(queries), "parts"))

    def value(self, queries: PairQueries, name: str) -> Node:
        # To an entity without links, all others are equally similar.
        among_peers = queries.seed_count() > 0, or_zero(col(f"{name}.value"))
        return sql.case([among_peers], queries.item_share())

    def behind(self, queries: PairQueries, e: int, i: int) -> exp.Select:
        graph = queries.graph
        return _named_parts(self._parts(queries), i, graph.entities, "e", graph.entity_keys)


# The ages of rows.


@_registered
class PairSinceLast(PairMeasure):
    """The days since the entity last had the item."""

    kind, about, needs_time, unknown = "since_last", "past", True, "never"
    title = "{Units} since the {entity} last had the {item}"

    def value(self, queries: PairQueries, name: str) -> Node:
        return col("own.last")


@_registered
class Overdue(PairMeasure):
    """How long that has been, in the pair's usual gaps between rows."""

    kind, about, needs_time, unknown = "overdue", "past", True, "no gap yet"
    title = "Wait since the {entity} had the {item}, in its usual gaps"

    def value(self, queries: PairQueries, name: str) -> Node:
        usual_gap = ratio(col("own.first") - col("own.last"), col("own.times") - 1)
        return ratio(col("own.last"), usual_gap)


@_registered
class RepeatRate(PairMeasure):
    """The share of the item's entities that came back for it."""

    kind, about, unit, needs_time = "repeat_rate", "item", "share", True
    title = "Share of the {item}'s {entities} that had it again"

    def totals(self, name: str) -> Totals:
        return Totals(of_item={name: total(when(col("first") > col("last")))})

    def value(self, queries: PairQueries, name: str) -> Node:
        return ratio(col(f"item.{name}"), col("item.degree") + _IMAGINED)


@_registered
class ItemSinceLast(PairMeasure):
    """The days since the item's last row."""

    kind, about, needs_time, unknown = "item_since_last", "item", True, "never"
    title = "{Units} since any {entity} had the {item}"

    def totals(self, name: str) -> Totals:
        return Totals(of_item={name: exp.Min(this=col("last"))})

    def value(self, queries: PairQueries, name: str) -> Node:
        return sql.case([(col("item.degree") > 0, col(f"item.{name}"))])


@_registered
class ItemSinceFirst(ItemSinceLast):
    """The days since the item's first row."""

    kind = "item_since_first"
    title = "{Units} since the {item} first appeared"

    def totals(self, name: str) -> Totals:
        return Totals(of_item={name: exp.Max(this=col("first"))})


# Links among the rows of one table, where an entity and an item share their number.


@_registered
class Onward(PairMeasure):
    """Friends of friends, where both keys refer to one table. A busy go-between counts less."""

    kind, direction = "onward", 1
    title = "Paths of two links, with busy go-betweens counting less"

    @classmethod
    def proposed(cls, offer: Offer) -> list[Self]:
        return [cls()] if offer.is_one_table else []

    def paths(self, queries: PairQueries) -> exp.Select:
        part = ratio(sql.value(1), exp.Sqrt(this=col("between.followed")))
        ends = col("seed.e"), col("seed.i"), col("next.i")
        parts = sql.select(
            cols("seed.e", "next.i") | {"part": part},
            source(queries.seeds(), "seed"),
            joins=[
                join(queries.graph.followed, "next", {"e": "seed.i"}),
                join(queries.graph.entity_totals, "between", {"e": "seed.i"}),
            ],
            where=[ends[number - 1].neq(ends[number]) for number in range(3)],
        )
        return _summed(parts)


@_registered
class Returned(PairMeasure):
    """Whether the link back exists, where both keys refer to one table."""

    kind = "returned"
    title = "Links in the other direction"

    @classmethod
    def proposed(cls, offer: Offer) -> list[Self]:
        return [cls()] if offer.is_one_table and not offer.is_mirrored else []

    def paths(self, queries: PairQueries) -> exp.Select:
        return sql.select(
            {"e": col("links.i"), "i": col("links.e"), "value": real(sql.value(1))},
            source(queries.graph.links, "links"),
            joins=[join(queries.asked, "asked", {"e": "links.i"})],
            where=[col("links.e").neq(col("links.i"))],
        )


# Other tables.


def _values_of(step: TableName, side: str, number: int) -> exp.Select:
    """The values `v` of one entity or item, as `behind` gives them."""
    columns = {"part": sql.value(1)} | cols("has.v")
    return sql.select(columns, source(step, "has"), where=[col(f"has.{side}").eq(number)])


@_registered
class Direct(PairMeasure):
    """Another table's rows for the pair, such as views."""

    kind, unit, associations = "direct", "count", 1
    title = "Rows of {table} for the {entity} and the {item}"

    @classmethod
    def proposed(cls, offer: Offer) -> list[Self]:
        return [cls(through=(each,)) for each in offer.other_links]

    def paths(self, queries: PairQueries) -> exp.Select:
        graph = queries.graph

        def counts() -> exp.Select:
            rows = graph.visible(self.through[0], graph.entity_keys, graph.item_keys)
            count = {"value": real(sql.count_rows())}
            ends = cols("entities.e", "items.i")
            return grouped(ends, count, source(rows, "stored"), graph.numbers("stored"))

        return queries.of_asked(graph.once("other_links", self, counts), "i", "value")


@_registered
class Shared(PairMeasure):
    """The number of values, such as towns or tags, that the entity and the item both have."""

    kind, unit, associations = "shared", "count", 2
    title = "{Values} that the {entity} and the {item} share"

    @classmethod
    def proposed(cls, offer: Offer) -> list[Self]:
        return [cls(through=both) for both in offer.matching_attributes]

    def step(self, queries: PairQueries, pairs: TableName) -> exp.Select:
        ours, theirs = map(queries.graph.values, self.through, "ei")
        joins = [
            join(ours, "ours", {"e": "pairs.e"}),
            join(theirs, "theirs", {"i": "pairs.i", "v": "ours.v"}),
        ]
        count = {"value": sql.count_rows()}
        return grouped(cols(*PAIR.values()), count, source(pairs, "pairs"), joins)

    def behind(self, queries: PairQueries, e: int, i: int) -> exp.Select:
        ours, theirs = map(queries.graph.values, self.through, "ei")
        both = _values_of(ours, "e", e).join(join(theirs, "theirs", {"v": "has.v"}))
        return both.where(col("theirs.i").eq(i))


@_registered
class Taste(PairMeasure):
    """The share of the entity's items that have the item's brand, say."""

    kind, unit, associations = "taste", "share", 1
    title = "Share of the {entity}'s {items} with the same {value}"

    @classmethod
    def proposed(cls, offer: Offer) -> list[Self]:
        return [cls(through=(each,)) for each in offer.item_attributes]

    def _tastes(self, queries: PairQueries) -> exp.Select:
        """For each entity and value `v`, the number of its `items` that have it."""
        return grouped(
            cols("own.e", "has.v"),
            {"items": real(sql.count_rows())},
            source(queries.own, "own"),
            [join(queries.graph.values(self.through[0], "i"), "has", {"i": "own.i"})],
        )

    def paths(self, queries: PairQueries) -> exp.Select | None:
        """No link leads to an item without any, so its own columns must: a few for each value."""
        graph = queries.graph
        if graph.limits.item_table is None:
            return None
        unlinked = sql.select(
            cols("has.v", "has.i"),
            source(graph.values(self.through[0], "i"), "has"),
            joins=[join(graph.shelf, "shelf", {"i": "has.i"})],
            where=[col("shelf.degree").eq(0)],
        )
        # The highest keys are usually the newest.
        fresh = join(best(unlinked, "v", "i", "i", _UNLINKED), "fresh", {"v": "taste.v"})
        value = {"value": total(col("taste.items"))}
        liked = best(self._tastes(queries), "e", "items", "v", _UNLINKED)
        return grouped(cols("taste.e", "fresh.i"), value, source(liked, "taste"), [fresh])

    def step(self, queries: PairQueries, pairs: TableName) -> exp.Select:
        """How many of the entity's items have the item's value. Over several values, the mean."""
        values, tastes = queries.graph.values(self.through[0], "i"), self._tastes(queries)
        return grouped(
            cols(*PAIR.values()),
            {"value": exp.Avg(this=real(or_zero(col("taste.items"))))},
            source(pairs, "pairs"),
            [
                join(values, "has", {"i": "pairs.i"}),
                join(tastes, "taste", {"e": "pairs.e", "v": "has.v"}, left=True),
            ],
        )

    def value(self, queries: PairQueries, name: str) -> Node:
        itself = queries.itself()
        return or_zero(ratio(col(f"{name}.value") - itself, col("entity.degree") - itself))

    def behind(self, queries: PairQueries, e: int, i: int) -> exp.Select:
        return _values_of(queries.graph.values(self.through[0], "i"), "i", i)


@_registered
class Group(PairMeasure):
    """The item's popularity among the other entities of the same region, say."""

    kind, unit, associations = "group", "share", 1
    title = "Share with the {item}, among {entities} of the same {value}"

    @classmethod
    def proposed(cls, offer: Offer) -> list[Self]:
        return [cls(through=(each,)) for each in offer.entity_attributes]

    def _holders(self, graph: LinkGraph) -> TableName:
        """For each value `v` of the entities and each item, the `holders` that have both."""

        def counts() -> exp.Select:
            return grouped(
                cols("member.v", "links.i"),
                {"holders": real(sql.count_rows())},
                source(graph.values(self.through[0], "e"), "member"),
                [join(graph.links, "links", {"e": "member.e"})],
            )

        return graph.once("group_counts", self, counts)

    def paths(self, queries: PairQueries) -> exp.Select:
        """The favourites of each group that the entity is in."""
        groups = queries.graph.values(self.through[0], "e")
        liked = sql.select(cols("v", "i", "holders"), source(self._holders(queries.graph), "all"))
        return grouped(
            cols("member.e", "liked.i"),
            {"value": total(col("liked.holders"))},
            source(queries.of_asked(groups, "v"), "member"),
            [join(best(liked, "v", "holders", "i", queries.width), "liked", {"v": "member.v"})],
        )

    def step(self, queries: PairQueries, pairs: TableName) -> exp.Select:
        values = queries.graph.values(self.through[0], "e")
        sizes = grouped(cols("v"), {"size": real(sql.count_rows())}, source(values, "member"))
        others = or_zero(col("liked.holders")) - when(sql.not_null(col("own.e")))
        share = ratio(total(others), total(col("sizes.size") - 1) + _IMAGINED)
        liked = {"v": "member.v", "i": "pairs.i"}
        joins = [
            join(values, "member", {"e": "pairs.e"}),
            join(sizes, "sizes", {"v": "member.v"}),
            join(self._holders(queries.graph), "liked", liked, left=True),
            join(queries.own, "own", PAIR, left=True),
        ]
        return grouped(cols(*PAIR.values()), {"value": share}, source(pairs, "pairs"), joins)

    def value(self, queries: PairQueries, name: str) -> Node:
        return sql.coalesce(col(f"{name}.value"), queries.item_share())

    def behind(self, queries: PairQueries, e: int, i: int) -> exp.Select:
        return _values_of(queries.graph.values(self.through[0], "e"), "e", e)


@_registered
class ItemNumber(PairMeasure):
    """A number of the item's own, such as its price."""

    kind, about, associations = "item_number", "item", 1
    title = "The {item}'s {value}"

    @classmethod
    def proposed(cls, offer: Offer) -> list[Self]:
        return [cls(through=(each,)) for each in offer.item_numbers]

    def step(self, queries: PairQueries, pairs: TableName) -> exp.Select:
        numbers = source(queries.graph.values(self.through[0], "i"), "numbers")
        return grouped(cols("i"), {"value": exp.Max(this=col("v"))}, numbers)

    def value(self, queries: PairQueries, name: str) -> Node:
        return col(f"{name}.value")
