"""The candidates of some entities, and the measurements of pairs.

In a link table, a link is never evidence for itself: a linked pair is measured as if that one link
were absent, by taking its part out of each count. For a `list` target nothing need be taken out,
since the links are past and the question is about the future.
"""

from __future__ import annotations

from functools import cached_property

from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import TableName
from relearn.backends.sql import Node
from relearn.engine.group_constants import rounded_sql
from relearn.engine.links.graph import DECIMALS, LEAST_TOGETHER, TREND_PERIODS, LinkGraph, cosine
from relearn.engine.links.measures import PairMeasure
from relearn.engine.links.steps import (
    Keep,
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

OWN_OR_POPULAR = 0b11
"""The bits of `sources` that any model's candidates have. Each measure's paths have the next."""
_OWN_CANDIDATES = 2
"""An entity's own past gives so many times as many candidates as a path: it is the best source."""
_IMAGINED = 3.0
"""Entities added under a rate, which keeps that of a rare item from being extreme."""
_PAIR = {"e": "pairs.e", "i": "pairs.i"}
PROPOSING = ("together", "similar", "returned", "onward", "group", "direct")
"""The kinds of measure whose paths give candidates."""


def source_bit(position: int) -> int:
    """The bit of `sources` that is set for the candidates of the measure at this position."""
    return (OWN_OR_POPULAR + 1) << position


class PairQueries:
    """Queries about the entities in `asked`, a step with the column `e`.

    Each entity has at least `least` candidates, if there are so many items. With `new`, that is
    besides its own links, and their measurements are not to be read.
    """

    def __init__(
        self, graph: LinkGraph, asked: TableName, keep: Keep, least: int = 0, *, new: bool = False
    ) -> None:
        self.graph, self._asked, self._keep = graph, asked, keep
        self._width = max(graph.limits.candidates, least)
        self._is_static = graph.forecast is None
        self._looks_past_own = new or self._is_static
        self._corrects_paths = self._is_static and not new
        self._paths: dict[PairMeasure, TableName] = {}

    def _of_asked(self, step: TableName, *names: str) -> exp.Select:
        columns = cols(*(f"everyone.{name}" for name in ("e", *names)))
        among = join(self._asked, "asked", {"e": "everyone.e"})
        return sql.select(columns, source(step, "everyone"), joins=[among])

    @cached_property
    def own(self) -> TableName:
        """The links of the entities asked about."""
        return self._keep("own_links", self._of_asked(self.graph.links, "i", "place"))

    def _seeds(self) -> exp.Select:
        """The entities' own links from which paths start: a limited number per entity."""
        is_followed = col("place") <= self.graph.limits.per_entity
        return sql.select(cols("e", "i"), source(self.own, "own"), where=[is_followed])

    # Paths. Each gives `e`, `i` and a `value`, for the pairs that it reaches.

    def path(self, measure: PairMeasure) -> TableName:
        if measure not in self._paths:
            query = getattr(self, f"_{measure.kind}")(measure)
            self._paths[measure] = self._keep(f"{measure.kind}_paths", query)
        return self._paths[measure]

    def _summed(self, parts: exp.Select) -> exp.Select:
        value = {"value": rounded_sql(total(col("part")), DECIMALS)}
        return grouped(cols("e", "i"), value, source(parts, "parts"))

    def together_parts(self) -> exp.Select:
        """Entity, item, entity, item: the `part` that each own item `via` adds to a pair."""
        part = col("near.cosine")
        joins = [join(self.graph.neighbours, "near", {"j": "seed.i"})]
        if self._corrects_paths:
            joins.append(join(self._seeds(), "own", {"e": "seed.e", "i": "near.i"}, left=True))
            others = col("near.together") - 1
            without = cosine(others, col("near.of_j"), col("near.of_i") - 1)
            stays = sql.all_of([others >= LEAST_TOGETHER, without > col("near.bar")])
            part = sql.case([(sql.is_null(col("own.e")), part)], when(stays, without))
        columns = cols("seed.e", "near.i") | {"via": col("seed.i"), "part": part}
        return sql.select(columns, source(self._seeds(), "seed"), joins=joins)

    def _together(self, _: PairMeasure) -> exp.Select:
        return self._summed(self.together_parts())

    @cached_property
    def _peers(self) -> TableName:
        """The entities `v` most like each, weighted by their squared cosine, but for a constant."""
        graph = self.graph
        overlaps = grouped(
            cols("seed.e") | {"v": col("back.e")},
            {"common": real(sql.count_rows())},
            source(self._seeds(), "seed"),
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
        whole = {"whole": over(exp.Sum(this=col("weight")), ["e"])}
        return self._keep("peers", sql.select(cols(*kept.named_selects) | whole, source(kept, "k")))

    def similar_parts(self) -> exp.Select:
        """The same path from its other end: the `part` that each similar entity `via` adds.

        `lost` is what the weight of all similar entities falls by without the pair's own link.
        """
        part, lost = col("peer.weight"), sql.value(0)
        joins = [join(self.graph.followed, "theirs", {"e": "peer.v"})]
        if self._corrects_paths:
            back = {"e": "peer.v", "i": "theirs.i"}
            joins.append(join(self._seeds(), "own", {"e": "peer.e", "i": "theirs.i"}, left=True))
            joins.append(join(self.graph.followed_back, "back", back, left=True))
            is_apart = exp.or_(sql.is_null(col("own.e")), sql.is_null(col("back.e")))
            others = col("peer.common") - 1
            without = ratio(others * others, col("peer.followed"))
            stays = without > col("peer.bar")
            # One that would drop out gives its place to another, which just missed the bar.
            instead = sql.case([(stays.copy(), without.copy())], col("peer.bar"))
            lost = sql.case([(is_apart.copy(), sql.value(0))], part - instead)
            part = sql.case([(is_apart, part)], when(stays, without))
        columns = cols("peer.e", "theirs.i", "peer.whole") | {"via": col("peer.v")}
        return sql.select(
            columns | {"part": part, "lost": lost}, source(self._peers, "peer"), joins=joins
        )

    def _similar(self, _: PairMeasure) -> exp.Select:
        whole = rounded_sql(exp.Max(this=col("whole")) - total(col("lost")), DECIMALS)
        share = rounded_sql(or_zero(ratio(total(col("part")), whole)), DECIMALS - 3)
        return grouped(cols("e", "i"), {"value": share}, source(self.similar_parts(), "parts"))

    def _returned(self, _: PairMeasure) -> exp.Select:
        """Where both ends are of one kind: the link in the other direction."""
        columns = {"e": col("links.i"), "i": col("links.e"), "value": real(sql.value(1))}
        among = join(self._asked, "asked", {"e": "links.i"})
        is_other = col("links.e").neq(col("links.i"))
        rows = source(self.graph.links, "links")
        return sql.select(columns, rows, joins=[among], where=[is_other])

    def _onward(self, _: PairMeasure) -> exp.Select:
        """Where both ends are of one kind: two links in a row. A busy go-between counts less."""
        part = ratio(sql.value(1), exp.Sqrt(this=col("between.followed")))
        ends = col("seed.e"), col("seed.i"), col("next.i")
        parts = sql.select(
            cols("seed.e", "next.i") | {"part": part},
            source(self._seeds(), "seed"),
            joins=[
                join(self.graph.followed, "next", {"e": "seed.i"}),
                join(self.graph.entity_totals, "between", {"e": "seed.i"}),
            ],
            where=[ends[number - 1].neq(ends[number]) for number in range(3)],
        )
        return self._summed(parts)

    def _direct(self, measure: PairMeasure) -> exp.Select:
        rows = self._of_asked(self.graph.other_links(measure.through[0]), "i", "rows")
        return sql.select(cols("e", "i") | {"value": col("rows")}, source(rows, "other"))

    def _group(self, measure: PairMeasure) -> exp.Select:
        """The favourites of each group that the entity is in."""
        groups = self.graph.values(measure.through[0], "e")
        counts = source(self.graph.group_counts(measure.through[0]), "counts")
        liked = sql.select(cols("v", "i", "holders"), counts)
        favourites = best(liked, "v", "holders", "i", self._width)
        return grouped(
            cols("member.e", "liked.i"),
            {"value": total(col("liked.holders"))},
            source(self._of_asked(groups, "v"), "member"),
            [join(favourites, "liked", {"v": "member.v"})],
        )

    # Candidates.

    def every_pair(self) -> exp.Select:
        columns = cols("asked.e", "items.i") | {"sources": sql.value(OWN_OR_POPULAR)}
        items = join(self.graph.items, "items", {})
        return sql.select(columns, source(self._asked, "asked"), joins=[items])

    def candidates(self, further: TableName | None = None) -> exp.Select:
        """`e`, `i`, and in `sources` a bit for each way to the pair. `further` pairs have none."""
        if self.graph.limits.is_exhaustive:
            return self.every_pair()
        strongest = [col("place") <= _OWN_CANDIDATES * self._width] * (not self._is_static)
        own = sql.select(cols("e", "i"), source(self.own, "own"), where=strongest)
        ways: list[tuple[int, TableName | exp.Select]] = [(1, own), (2, self._popular())]
        for position, measure in enumerate(self.graph.measures):
            if measure.kind in PROPOSING:
                ways.append((source_bit(position), self._proposed(measure)))
        ways += [(0, further)] if further else []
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
        joins = [join(self.graph.entity_totals, "totals", {"e": "asked.e"}, left=True)]
        reach = sql.value(self._width)
        if self._looks_past_own:
            reach = reach + or_zero(col("totals.degree"))
        within = col("liked.place") <= reach
        joins.append(exp.Join(this=source(self.graph.item_totals, "liked"), on=within))
        return sql.select(cols("asked.e", "liked.i"), source(self._asked, "asked"), joins=joins)

    def _proposed(self, measure: PairMeasure) -> exp.Select:
        """The pairs that a path leads to most strongly, among those that are not linked."""
        unlinked = sql.select(
            cols("path.e", "path.i", "path.value"),
            source(self.path(measure), "path"),
            joins=[join(self.own, "own", {"e": "path.e", "i": "path.i"}, left=True)],
            where=[sql.is_null(col("own.e"))],
        )
        return best(unlinked, "e", "value", "i", self._width)

    # Measurements.

    def measured(self, pairs: TableName) -> exp.Select:
        """The columns that `candidates` gives, `is_linked`, `item_place`, and each measure."""
        graph = self.graph
        joins = [
            join(graph.links, "own", _PAIR, left=True),
            join(graph.item_totals, "item", {"i": "pairs.i"}, left=True),
            join(graph.entity_totals, "entity", {"e": "pairs.e"}, left=True),
            join(graph.population, "population", {}),
        ]
        columns = cols("pairs.e", "pairs.i", "pairs.sources")
        columns["is_linked"] = when(sql.not_null(col("own.e")))
        columns["item_place"] = col("item.place")
        for measure in graph.measures:
            name = graph.name_of(measure)
            if (step := self._by_pair(measure, pairs)) is not None:
                keys = {"i": "pairs.i"} if measure.kind == "item_number" else _PAIR
                joins.append(join(step, name, keys, left=True))
            columns[name] = real(self._value(measure, name))
        return sql.select(columns, source(pairs, "pairs"), joins=joins)

    def _itself(self) -> Node:
        """1 where a count includes the pair's own link and must not, else 0."""
        return when(sql.not_null(col("own.e"))) if self._is_static else sql.value(0)

    def _by_pair(self, measure: PairMeasure, pairs: TableName) -> TableName | exp.Select | None:
        """The step with the `value` that a measure rests on, if it needs one of its own."""
        if measure.kind in ("taste", "group", "shared"):
            return getattr(self, f"_{measure.kind}_of")(measure, source(pairs, "pairs"))
        if measure.kind == "item_number":
            numbers = source(self.graph.values(measure.through[0], "i"), "numbers")
            return grouped(cols("i"), {"value": exp.Max(this=col("v"))}, numbers)
        return self.path(measure) if measure.kind in PROPOSING else None

    def _taste_of(self, measure: PairMeasure, pairs: Node) -> exp.Select:
        """How many of the entity's items have the item's value. Over several values, the mean."""
        values = self.graph.values(measure.through[0], "i")
        tastes = grouped(
            cols("own.e", "has.v"),
            {"items": real(sql.count_rows())},
            source(self.own, "own"),
            [join(values, "has", {"i": "own.i"})],
        )
        return grouped(
            cols(*_PAIR.values()),
            {"value": exp.Avg(this=real(or_zero(col("taste.items"))))},
            pairs,
            [
                join(values, "has", {"i": "pairs.i"}),
                join(tastes, "taste", {"e": "pairs.e", "v": "has.v"}, left=True),
            ],
        )

    def _group_of(self, measure: PairMeasure, pairs: Node) -> exp.Select:
        """The share of the others with the entity's value who have the item."""
        values = self.graph.values(measure.through[0], "e")
        sizes = grouped(cols("v"), {"size": real(sql.count_rows())}, source(values, "member"))
        others = or_zero(col("liked.holders")) - when(sql.not_null(col("own.e")))
        share = ratio(total(others), total(col("sizes.size") - 1) + _IMAGINED)
        liked = {"v": "member.v", "i": "pairs.i"}
        joins = [
            join(values, "member", {"e": "pairs.e"}),
            join(sizes, "sizes", {"v": "member.v"}),
            join(self.graph.group_counts(measure.through[0]), "liked", liked, left=True),
            join(self.own, "own", _PAIR, left=True),
        ]
        return grouped(cols(*_PAIR.values()), {"value": share}, pairs, joins)

    def _shared_of(self, measure: PairMeasure, pairs: Node) -> exp.Select:
        """The number of values that the entity and the item both have."""
        ours, theirs = map(self.graph.values, measure.through, "ei")
        joins = [
            join(ours, "ours", {"e": "pairs.e"}),
            join(theirs, "theirs", {"i": "pairs.i", "v": "ours.v"}),
        ]
        return grouped(cols(*_PAIR.values()), {"value": sql.count_rows()}, pairs, joins)

    def _value(self, measure: PairMeasure, name: str) -> Node:
        """The measure, over the sources that `measured` joins. NULL is unknown."""
        found, itself = col(f"{name}.value"), self._itself()

        def counted(side: str, lifetime: str) -> Node:
            return or_zero(col(f"{side}.{name if measure.days else lifetime}"))

        def overall_share() -> Node:
            return or_zero(ratio(counted("item", "degree") - itself, col("population.size")))

        seeds = col("entity.followed")
        if self._is_static:
            seeds = seeds - when(col("own.place") <= self.graph.limits.per_entity)
        usual_gap = ratio(col("own.first") - col("own.last"), col("own.times") - 1)
        earlier = ratio(col(f"item.{name}_before"), sql.value(TREND_PERIODS))
        values = {
            "times": counted("own", "times"),
            "periods": counted("own", "times"),
            "since_last": col("own.last"),
            "overdue": ratio(col("own.last"), usual_gap),
            "popularity": overall_share(),
            "trend": ratio(col(f"item.{name}") + _IMAGINED, earlier + _IMAGINED),
            "repeat_rate": ratio(col("item.repeaters"), col("item.degree") + _IMAGINED),
            "item_since_last": col("item.last"),
            "item_since_first": col("item.first"),
            "item_number": found,
            "activity": counted("entity", "degree") - itself,
            "together": or_zero(ratio(found, seeds)),
            # To an entity without links, all others are equally similar.
            "similar": sql.case([(seeds > 0, or_zero(found.copy()))], overall_share()),
            "taste": or_zero(ratio(found - itself, col("entity.degree") - itself)),
            "group": sql.coalesce(found.copy(), overall_share()),
        }
        return values.get(measure.kind, or_zero(found.copy()))
