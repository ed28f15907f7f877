"""What to measure of a scope for each example: counts, shares, sums, extremes, latest values."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from relearn.boost.factors.columns import MOST_CATEGORIES
from relearn.boost.measurements import histories
from relearn.boost.measurements.categories import FAR_VALUES, Categories
from relearn.boost.measurements.graph import Graph
from relearn.boost.measurements.histories import whole_past
from relearn.boost.measurements.quantities import (
    Quantities,
    Quantity,
    compared,
    difference,
    is_age,
    is_calendar,
)
from relearn.boost.measurements.scopes import Attribute, Literals, Node, Scope, joined
from relearn.catalog.dates.roles import ends_a_period
from relearn.engine.counter import Counter
from relearn.learning.thresholds import calendar_cuts, round_cuts
from relearn.logic.clauses import Aggregate, Literal, Versus
from relearn.logic.kinds import KINDS, Kind, kind_of
from relearn.logic.kinds.base import Subject
from relearn.logic.kinds.pace import SPAN_COST, Pace, Variant, within
from relearn.logic.terms import Expr, Value, Var

_FILTER_CUTS = 6
"""The thresholds at which related rows are counted, as in "payments with a balance below 0"."""
_COMMON_VALUES = 12
"""Only so many of a category's values get a share and windows, besides their count."""
_MOST_EQUALITIES, _MOST_DIVIDED = 10, 6
"""Pairs of columns to test for equality or subtract, and dated amounts to divide."""
_FEW_NUMBERS = 8
"""Of dated rows with more columns of numbers, only the means are looked at first."""
_SHORT_HISTORY, _MOST_SHRUNK_ROWS = 200, 500_000
"""A longer history is hardly moved by shrinking, and its group's mean reads the whole table."""
_ORDERS = ("<", "=<", ">", ">=")
_TIMES_APART = (("weekday", ">=", 6), ("hour", "<", 6))
"""Weekends and nights."""


class Feature(NamedTuple):
    """A measurement, with what the search needs to know of it."""

    aggregate: Aggregate
    scope: Scope
    cost: float
    """Minus the logarithm of its prior chance of being the feature that matters."""
    attribute: Attribute | None = None
    filter: Literals = ()
    """What it asks of the groundings that it counts, with the test last."""
    quantity: Quantity | None = None
    direction: int = 0
    output: int | None = None
    categories: tuple[Value, ...] = ()
    """For a category: the values that it may name, commonest first."""
    is_held_back: bool = False
    """Of dated rows: it is measured only once another feature of its subject shows promise."""
    guess: str = ""
    """For an obvious guess at the label, which one: the `last` value, the `usual` one, that of a
    `season` ago, or that `scaled` by growth. All are in the label's unit but `recency`."""

    @property
    def subject(self) -> Hashable:
        """Equal for the features that measure one thing, in other ways or over other windows."""
        if kind_of(self.aggregate).reads == "category":
            return self.scope.body, self.aggregate.value
        return self.scope.body, self.quantity.key if self.quantity else self.filter


class FeatureMaker:
    """Lists a scope's features. It lists more once it has seen what values a quantity takes."""

    def __init__(self, graph: Graph, root: Scope) -> None:
        self.graph, self.root = graph, root
        self.quantities = Quantities(graph, root)
        self._fewest = least_support(len(graph.task))
        self.categories = Categories(graph)
        self._paces: dict[Var | None, Pace] = {}
        self._wholes: dict[Hashable, dict[Aggregate, Feature]] = defaultdict(dict)
        self._second_thoughts: dict[Hashable, list[Feature]] = defaultdict(list)

    def prepare(self, scopes: Iterable[Scope]) -> None:
        """Fetch, in one batch, the categories that these scopes' features will name."""
        self.categories.fetch(scopes)

    def measure_pace(self, scope: Scope, counter: Counter) -> None:
        """Find the windows that suit a dated scope. A filtered one takes those of all its rows."""
        if scope.clock and scope.clock.variable not in self._paces:
            pace = histories.pace_of(scope, counter, counts_days=self.quantities.counts_days)
            self._paces[scope.clock.variable] = pace

    def pace(self, scope: Scope) -> Pace:
        assert scope.clock is not None
        return self._paces[scope.clock.variable]

    def has_rows(self, scope: Scope) -> bool:
        """False for a dated scope whose pace showed that hardly any example has a row in it."""
        return scope.clock is None or self._paces[scope.clock.variable].examples >= self._fewest

    def features(self, scope: Scope) -> list[Feature]:
        found = []
        if not scope.is_root:
            for number, aggregate in enumerate([Aggregate("count", scope.body), *scope.measures]):
                found.append(Feature(aggregate, scope, scope.cost + bool(number)))
        if not scope.is_brief:
            found += self._detailed(scope, scope.cost + math.log(1 + len(scope.attributes)))
        if scope.direction:
            # Leaving out an example's own link lowers every count, but may raise a share.
            found = [f for f in found if not (f.filter and f.aggregate.function == "share")]
        found = [feature._replace(direction=scope.direction) for feature in found]
        return self.in_time(found) + list(self._valid_now(scope, found))

    def _valid_now(self, scope: Scope, features: Sequence[Feature]) -> Iterator[Feature]:
        """The totals over the rows that have begun and not yet ended, as open loans have."""
        dates = [a for a in scope.attributes if a.kind == "date" and len(a.chain) == 1]
        ends = [a for a in dates if ends_a_period(a.argument.columns[0]) and not a.dates_its_row]
        for end in ends[:2] if scope.clock and not scope.filters else ():
            for feature in features:
                is_near = feature.attribute is None or len(feature.attribute.chain) <= 1
                is_plain = is_near and end.chain[0] not in feature.aggregate.body
                if is_plain and feature.aggregate.function in ("count", "sum"):
                    current = within(whole_past(scope, feature.aggregate), until=end.chain[0])
                    yield feature._replace(aggregate=current, cost=feature.cost + SPAN_COST)

    def in_time(self, features: Iterable[Feature]) -> list[Feature]:
        """The features as they are, or for a dated scope each over the first windows to try."""
        found = []
        for feature in features:
            if (clock := feature.scope.clock) is None:
                found.append(feature)
                continue
            feature = feature._replace(aggregate=whole_past(feature.scope, feature.aggregate))
            self._wholes[feature.subject][feature.aggregate] = feature
            if feature.aggregate.function == "count" and not feature.filter:
                found += self._activity(feature)
            elif not feature.is_held_back:
                whole, pace = feature.aggregate, self._paces[clock.variable]
                found += _variants(
                    feature, kind_of(whole).first_look(whole, _subject_of(feature), pace)
                )
        return found

    def over_every_window(self, features: Iterable[Feature]) -> list[Feature]:
        """Features of a dated scope that are too likely to matter for a mere first look."""
        found = []
        for feature in features:
            assert feature.scope.clock is not None
            whole = whole_past(feature.scope, feature.aggregate)
            pace = self._paces[feature.scope.clock.variable]
            found += _variants(
                feature, kind_of(whole).closer_look(whole, _subject_of(feature), pace)
            )
            if whole.function == "count":
                found += self._activity(feature._replace(aggregate=whole))
        return found

    def _activity(self, count: Feature) -> list[Feature]:
        """From the count of rows over the whole past: how many there were of late, and when."""
        assert count.scope.clock is not None
        pace, subject = self._paces[count.scope.clock.variable], _subject_of(count)
        found = [count, *_variants(count, pace.every_span(count.aggregate))]
        for kind, cost in _proposed("times", subject):
            whole = count.aggregate._replace(function=kind.name)
            dearer = count._replace(cost=count.cost + cost)
            found += _variants(dearer, kind.first_look(whole, subject, pace))
        return found

    def closer_look(self, promising: Feature) -> list[Feature]:
        """A dated feature's subject over every window, and for a quantity its thresholds too."""
        scope, quantity = promising.scope, promising.quantity
        kin = self._wholes[promising.subject].values()
        found = self.over_every_window(
            f
            for f in kin
            if f.aggregate.function == promising.aggregate.function or kind_of(f.aggregate).may_fade
        )
        found += self.in_time(f._replace(is_held_back=False) for f in list(kin) if f.is_held_back)
        if quantity and not scope.filters:
            found += self.in_time(self._at_thresholds(scope, quantity, promising.cost))
        return found

    def second_thoughts(self, promising: Feature) -> list[Feature]:
        """The kinds that wait until their column has shown promise."""
        return self.in_time(self._second_thoughts.pop(_column_of(promising), ()))

    def has_second_thoughts(self, promising: Feature) -> bool:
        return _column_of(promising) in self._second_thoughts

    def _now_or_later(self, feature: Feature) -> Iterator[Feature]:
        if kind_of(feature.aggregate).is_second_thought:
            waiting = self._second_thoughts[_column_of(feature)]
            waiting.append(feature._replace(is_held_back=False))
        else:
            yield feature

    def shrunk(self, promising: Feature) -> Iterator[Feature]:
        """A mean or a share of a short history, drawn toward that of everyone's recent rows."""
        own, scope = promising.aggregate, promising.scope
        if not scope.clock or scope.labelled or own.versus or own.function not in ("mean", "share"):
            return
        pace, example = self.pace(scope), set(self.graph.task.target.head.variables)
        is_direct = len(scope.body) == 1 and not example.isdisjoint(scope.body[0].variables)
        if is_direct and pace.rows <= _SHORT_HISTORY and scope.events <= _MOST_SHRUNK_ROWS:
            body = tuple(literal for literal in own.body if literal not in scope.body)
            group, _ = pace.recent(whole_past(scope, own._replace(body=body)))
            for each in dict.fromkeys([own, whole_past(scope, own), pace.recent(own)[0]]):
                yield promising._replace(
                    aggregate=each.against("toward", group), cost=promising.cost + 1, guess=""
                )

    def against_own_amounts(self, promising: Sequence[Feature]) -> list[Feature]:
        """Dated amounts as multiples of the example's own: a balance against a loan's payments."""
        amounts = [f for f in promising if f.quantity and self.quantities.is_divisible(f.quantity)]
        dated = [f for f in amounts if f.scope.clock and f.aggregate.function in ("mean", "sum")]
        dated = [f for f in dated if not f.aggregate.versus][:_MOST_DIVIDED]
        own = [q for q in self.quantities.of(self.root) if self.quantities.is_divisor(q)]
        return [
            feature._replace(
                aggregate=feature.aggregate._replace(
                    versus=Versus("/", Aggregate("max", divisor.chain, divisor.term))
                ),
                cost=feature.cost + 1.5,
            )
            for feature in dated
            for divisor in [
                q for q in own if self.quantities.are_alike(feature.attribute, q.attribute)
            ][:2]
        ]

    def _detailed(self, scope: Scope, cost: float) -> Iterator[Feature]:
        for attribute in scope.attributes:
            yield from self._of_attribute(scope, attribute, cost + 0.3 * len(attribute.chain))
        # "The mean points of the results with a grid below 5" is past what a reader can picture.
        is_cut = scope.clock is not None and any(x.predicate in _ORDERS for x in scope.body)
        for quantity in () if is_cut else self.quantities.of(scope):
            yield from self._of_quantity(scope, quantity, cost + 0.3 * len(quantity.chain))
        yield from self._distinct_things(scope, cost)
        for ratio in self.quantities.ratios(scope):
            yield from self._of_quantity(scope, ratio, cost + 1.5)
        if not scope.filters and scope.steps <= 1 and not scope.is_planned:
            yield from self._of_the_calendar(scope, cost + 1)
            yield from self._of_pairs(scope, cost + 1)

    def _of_attribute(self, scope: Scope, attribute: Attribute, cost: float) -> Iterator[Feature]:
        if attribute.test and not (scope.clock and self._is_seldom_missing(attribute.test)):
            # Running sums can count the dated rows that have something, and not those that lack it.
            test = attribute.test._replace(negated=False) if scope.clock else attribute.test
            yield from _tested(scope, attribute, (*attribute.chain, test), cost, True)
        if attribute.kind == "text":
            yield from self._of_text(scope, attribute, cost)
        if attribute.kind != "category":
            return
        assert attribute.variable is not None and attribute.place is not None
        separator, tags = self.categories.tags(attribute)
        for tag in tags:
            test = Literal("=", (Expr("has_tag", (attribute.variable, separator, tag)), 1))
            rarity = math.log(len(tags))
            yield from _tested(scope, attribute, (*attribute.chain, test), cost + rarity, True)
        if scope.is_root and not tags:
            own = Aggregate("max", attribute.chain, attribute.variable)
            named = tuple(self.categories.values(attribute, MOST_CATEGORIES))
            if named:
                yield Feature(own, scope, cost, attribute, categories=named)
        elif not tags and not self.categories.names_the_entity(scope, attribute):
            yield from self._of_related_category(scope, attribute, cost)

    def _of_text(self, scope: Scope, attribute: Attribute, cost: float) -> Iterator[Feature]:
        assert attribute.variable is not None
        is_near = scope.steps <= 1 and not scope.filters and len(attribute.chain) <= 2
        words = self.categories.words(attribute) if is_near else []
        for word in words if scope.is_root else words[: 2 * FAR_VALUES]:
            test = Literal("=", (Expr("has_word", (attribute.variable, word)), 1))
            rarity = math.log(len(words))
            yield from _tested(scope, attribute, (*attribute.chain, test), cost + rarity, False)

    def _is_seldom_missing(self, test: Literal) -> bool:
        """The rows that have such a column are nearly all the rows, and a twin of their count."""
        predicate = self.graph.task.vocabulary.get(test.signature)
        return predicate is not None and test.negated and self.graph.missing_share(predicate) < 0.1

    def _of_related_category(
        self, scope: Scope, attribute: Attribute, cost: float
    ) -> Iterator[Feature]:
        assert attribute.variable is not None
        values = self.categories.worth_counting(scope, attribute)
        is_busy = scope.clock is not None and self._paces[scope.clock.variable].is_busy
        common = _COMMON_VALUES // 3 if is_busy and len(attribute.chain) > 1 else _COMMON_VALUES
        if is_busy and len(self.categories.values(attribute, FAR_VALUES + 1)) <= FAR_VALUES:
            common = FAR_VALUES  # A short list of kinds is read whole: the rarest may matter most.
        for rank, value in enumerate(values[:common] if is_busy else values):
            test = (*attribute.chain, Literal("=", (attribute.variable, value)))
            rarity = math.log(min(len(values), 5 + rank))
            for feature in _tested(scope, attribute, test, cost + rarity, rank < common):
                yield feature._replace(is_held_back=is_busy and not feature.aggregate.part)
        body = joined(scope.body, attribute.chain)
        subject = _subject(scope, attribute)._replace(categories=len(values))
        for kind, extra in _proposed("category", subject):
            named = tuple(values) if kind.yields == "category" else ()
            aggregate = Aggregate(kind.name, body, attribute.variable, categories=named)
            feature = Feature(aggregate, scope, cost + extra, attribute, categories=named)
            yield from self._now_or_later(feature)

    def _of_quantity(self, scope: Scope, quantity: Quantity, cost: float) -> Iterator[Feature]:
        body, attribute = joined(scope.body, quantity.chain), quantity.attribute
        if scope.is_root:  # The greatest of one value is that value.
            own, is_derived = Aggregate("max", body, quantity.term), len(quantity.key) > 1
            yield Feature(own, scope, cost + is_derived, attribute, quantity=quantity)
            return
        cost += 1
        subject = _subject(scope, attribute)._replace(
            adds_up=quantity.may_sum,
            has_true_zero=quantity.is_column and self.quantities.unit(attribute).may_divide,
            has_known_unit=self.quantities.unit(attribute).kind != "unknown",
        )
        is_wide = scope.clock is not None and _own_numbers(scope) > _FEW_NUMBERS
        for kind, extra in () if scope.direction else _proposed("number", subject):
            aggregate = Aggregate(kind.name, body, quantity.term)
            waits = is_wide and kind.name != "mean"
            feature = Feature(
                aggregate, scope, cost + extra, attribute, quantity=quantity, is_held_back=waits
            )
            yield from self._now_or_later(feature)
        if scope.fan >= 1.5 and not scope.clock:
            yield from self._at_thresholds(scope, quantity, cost)

    def _at_thresholds(self, scope: Scope, quantity: Quantity, cost: float) -> Iterator[Feature]:
        for test in self._thresholds(quantity):
            has_share = test.predicate not in ("<", "=<") or is_age(quantity)
            chain = (*quantity.chain, test)
            for feature in _tested(scope, quantity.attribute, chain, cost + 1.5, has_share):
                is_count = feature.aggregate.function == "count"
                yield feature._replace(is_held_back=is_count and has_share)

    def _thresholds(self, quantity: Quantity) -> list[Literal]:
        seen, term = self.quantities.quantiles(quantity), quantity.term
        if seen is None:
            return []
        if is_age(quantity):
            spans = histories.spans_between(seen[4], seen[-5], self.quantities.counts_days)
            return [compared(term, "=<", span) for span in spans]
        if is_calendar(term):
            cuts = calendar_cuts(seen, _FILTER_CUTS)
        elif quantity.attribute.argument.data_types != ("real",):
            cuts = round_cuts(seen.round(), _FILTER_CUTS)
        else:
            cuts = round_cuts(seen[2:-2], _FILTER_CUTS - 1)
        if seen[0] < 0 < seen[-1] and not is_calendar(term):
            cuts = np.union1d(cuts, [0])
        if seen[0] == seen[20] == 0 and len(cuts):  # Often nothing: the first question is "any?".
            later = [
                compared(term, test, cut) for cut in cuts[cuts > seen[150]] for test in (">=", "<")
            ]
            return [compared(term, ">", 0), compared(term, "=<", 0), *later]
        return [compared(term, test, cut) for cut in cuts for test in (">=", "<")]

    def _of_the_calendar(self, scope: Scope, cost: float) -> Iterator[Feature]:
        """When in the week or the day the example's own events fall, and those of related rows."""
        dates = [a for a in scope.attributes if a.kind == "date" and len(a.chain) <= 2]
        dates = [date for date in dates if not self.quantities.is_birth(date)]
        if scope.clock:
            dates = [scope.clock] if self.quantities.counts_days else []
        for date in dates[: 2 if scope.is_root else 1]:
            assert date.variable is not None
            has_hours = date.argument.data_types == ("timestamp",)
            for part, comparison, bound in _TIMES_APART[: 1 + has_hours]:
                term = Expr(part, (date.variable,))
                if scope.is_root:
                    quantity = Quantity(date, date.chain, term, (date.place, part))
                    yield from self._of_quantity(scope, quantity, cost)
                else:
                    test = (*date.chain, compared(term, comparison, bound))
                    yield from _tested(scope, date, test, cost + 1, True)

    def _distinct_things(self, scope: Scope, cost: float) -> Iterator[Feature]:
        for node in () if scope.is_root else scope.nodes:
            predicate, position = node.arrival or (None, None)
            if predicate and position is not None and len(node.chain) <= 1:
                is_row = predicate.form == "column" and position == 0
                may_repeat = node.chain or len(scope.body) > 1 or len(predicate.arguments) > 2
                if may_repeat and not is_row and len(predicate.arguments[position].columns) == 1:
                    body = joined(scope.body, node.chain)
                    distinct = Aggregate("distinct", body, node.variable)
                    yield Feature(distinct, scope, cost + 3)

    def _of_pairs(self, scope: Scope, cost: float) -> Iterator[Feature]:
        """Whether one amount is above another and by how much, and whether two things are one."""
        pairs, equalities = self.quantities.comparisons(scope), self._equalities(scope)
        cost += math.log(max(len(pairs) + len(equalities), 1))
        for one, other in pairs:
            test = (*joined(one.chain, other.chain), Literal(">", (one.term, other.term)))
            yield from _tested(scope, one.attribute, test, cost, True)
        for one, other in pairs[:_MOST_EQUALITIES] if scope.is_root else ():
            yield from self._of_quantity(scope, difference(one, other), cost)
        for rivals in self.quantities.rivals(scope):
            yield from self._of_quantity(scope, rivals, cost - 1)
        for test in equalities:
            yield from _tested(scope, None, test, cost, True)

    def _equalities(self, scope: Scope) -> list[Literals]:
        """The same thing, or the same category, at the end of two routes."""
        if scope.clock:
            return []  # A test that mixes the example with its history cannot use running sums.
        things = [n for n in scope.nodes if n.type and (scope.is_root or n.chain)]
        own_things = [n for n in self.root.nodes if n.type and (scope.is_root or n.chain)]
        categories = [a for a in scope.attributes if a.kind == "category"][:40]
        own_categories = [a for a in self.root.attributes if a.kind == "category"][:40]

        def pairs(near: list, own: list) -> Iterable[tuple]:
            return (
                itertools.combinations(near, 2) if scope.is_root else itertools.product(near, own)
            )

        alike = [(a, b) for a, b in pairs(things, own_things) if a.type == b.type]
        alike = [pair for pair in alike if all(map(_has_key, pair))]
        alike += [
            pair
            for pair in pairs(categories, own_categories)
            if self.categories.share_values(*pair) and not any(a.is_of_the_day for a in pair)
        ]
        return [
            (*joined(a.chain, b.chain), Literal("=", (a.variable, b.variable)))
            for a, b in alike[:_MOST_EQUALITIES]
            if a.variable != b.variable
        ]


def least_support(examples: int) -> int:
    """A measurement that fewer examples have can show nothing."""
    return int(np.clip(examples // 60, 1, 5))


def _column_of(feature: Feature) -> Hashable:
    attribute, quantity = feature.attribute, feature.quantity
    return feature.scope.body, quantity.key if quantity else attribute and attribute.variable


def _subject(scope: Scope, attribute: Attribute | None) -> Subject:
    is_near = attribute is None or len(attribute.chain) <= 1
    return Subject(scope.fan, scope.clock is not None, bool(scope.filters), is_near)


def _subject_of(feature: Feature) -> Subject:
    is_filtered = bool(feature.filter or feature.scope.filters or feature.scope.labelled)
    return _subject(feature.scope, feature.attribute)._replace(is_filtered=is_filtered)


def _proposed(reads: str, subject: Subject) -> Iterator[tuple[Kind, float]]:
    """The kinds that read such a thing and suit the subject, each with its further cost."""
    for kind in KINDS.values():
        if kind.reads == reads and (cost := kind.cost_for(subject)) is not None:
            yield kind, cost


def _variants(feature: Feature, variants: Iterable[Variant]) -> list[Feature]:
    return [feature._replace(aggregate=each, cost=feature.cost + extra) for each, extra in variants]


def _own_numbers(scope: Scope) -> int:
    return sum(a.kind == "number" and len(a.chain) <= 1 for a in scope.attributes)


def _has_key(node: Node) -> bool:
    predicate, position = node.arrival or (None, None)
    return predicate is None or position is None or bool(predicate.arguments[position].columns)


def _tested(
    scope: Scope, attribute: Attribute | None, test: Literals, cost: float, has_share: bool
) -> Iterator[Feature]:
    """How many groundings pass a test, and what share. The example itself passes, or does not."""
    if scope.is_root:
        yield Feature(Aggregate("share", test[:-1], part=test[-1:]), scope, cost, attribute, test)
        return
    yield Feature(Aggregate("count", joined(scope.body, test)), scope, cost, attribute, test)
    if has_share:
        part = tuple(literal for literal in test if literal not in scope.body)
        yield Feature(Aggregate("share", scope.body, part=part), scope, cost + 0.5, attribute, test)
