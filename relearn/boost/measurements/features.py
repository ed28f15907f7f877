"""The numbers that a scope gives for each example: counts, shares, sums, extremes, differences."""

from __future__ import annotations

import datetime
import itertools
import math
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from relearn.boost.measurements.graph import Graph
from relearn.boost.measurements.scopes import Attribute, Literals, Node, Scope, joined
from relearn.engine.expressions import TEMPORAL
from relearn.engine.summaries import Frequent, Place
from relearn.learning.thresholds import calendar_cuts, round_cuts
from relearn.logic.clauses import Aggregate, Literal
from relearn.logic.terms import MOMENT, Expr, Term, Value, Var

EPOCH = datetime.date(1970, 1, 1)
WINDOWS = (1, 7, 30, 90, 180, 365, 730, 1825)
_NUMBERED_WINDOWS = (1, 2, 3, 5, *(digit * 10**power for power in range(1, 10) for digit in (1, 3)))
_NOW = Var("Now")
_FILTER_CUTS = 6
_FEW_VALUES = 12
_MOST_COMPARISONS = 30
_TIMES_APART = (("weekday", ">=", 6), ("hour", "<", 6))
"""Weekends and nights."""


class Quantity(NamedTuple):
    """A number that each grounding has: a column, or the days between two dates."""

    attribute: Attribute
    chain: Literals
    term: Term
    key: tuple[Hashable, ...]
    """The same for this quantity in every scope."""


class Feature(NamedTuple):
    aggregate: Aggregate
    scope: Scope
    cost: float
    """Minus the logarithm of its prior chance of being the feature that matters."""
    attribute: Attribute | None = None
    filter: Literals = ()
    """What it asks of the groundings that it counts, with the test last."""
    quantity: Quantity | None = None
    direction: int = 0
    output: int = -1


def is_calendar(term: Term | None) -> bool:
    """Whether the term is a date, as days since 1970."""
    return isinstance(term, Expr) and term.op == "days" and term.args[0] == EPOCH


def compared(term: Term, comparison: str, bound: float) -> Literal:
    if is_calendar(term):
        assert isinstance(term, Expr)
        return Literal(comparison, (term.args[1], EPOCH + datetime.timedelta(days=int(bound))))
    return Literal(comparison, (term, plain_number(bound)))


def plain_number(number: float) -> int | float:
    return int(number) if abs(number) < 1e15 and number == int(number) else float(number)


class FeatureMaker:
    """Lists a scope's features. It lists more once it has seen what values a quantity takes."""

    def __init__(self, graph: Graph, root: Scope) -> None:
        self.graph, self.root = graph, root
        self._values: dict[Place, Frequent] = {}
        self._seen: dict[tuple[Hashable, ...], np.ndarray] = {}
        self._ratios: dict[Literals, dict[Quantity, None]] = {}
        moment = graph.task.target.moment
        self._has_moment = moment is not None
        self._counts_days = moment is not None and moment.arguments[1].data_types[0] in TEMPORAL
        self._own_date = next((a for a in root.attributes if a.kind == "date"), None)

    def prepare(self, scopes: Iterable[Scope]) -> None:
        """Fetch, in one batch, the categories that these scopes' features will name."""
        attributes = (a for scope in scopes if not scope.is_brief for a in scope.attributes)
        self._values |= self.graph.frequent(
            a.place for a in attributes if a.kind == "category" and a.place
        )

    def observe(self, quantity: Quantity, values: np.ndarray) -> None:
        """Learn a quantity's range from its least, mean and greatest value per example."""
        if quantity.key not in self._seen and np.isfinite(values).any():
            ordered = np.sort(values[np.isfinite(values)])
            self._seen[quantity.key] = ordered[np.linspace(0, len(ordered) - 1, 201).astype(int)]

    def divide(self, features: Iterable[Feature]) -> None:
        """Offer the amounts behind the first few features as multiples of the example's own."""
        amounts = dict.fromkeys(
            (feature.scope, quantity)
            for feature in features
            if (quantity := feature.quantity) and self._is_amount(quantity)
        )
        own = [q for scope, q in amounts if scope.is_root and self._seen[q.key][0] >= 0][:4]
        related = [(scope, q) for scope, q in amounts if not scope.is_root][:3]
        rising = sorted(own, key=lambda quantity: self._seen[quantity.key][100])
        ratios = [(self.root, *pair) for pair in itertools.combinations(rising, 2)]
        ratios += [(*amount, divisor) for amount in related for divisor in own[:2]]
        for scope, dividend, divisor in ratios:
            if self._seen[divisor.key][0] > 0:
                ratio = _between(dividend.attribute, divisor.attribute, "/")
                self._ratios.setdefault(scope.body, {})[ratio] = None

    def _is_amount(self, quantity: Quantity) -> bool:
        seen = self._seen.get(quantity.key)
        is_column = quantity.term == quantity.attribute.variable
        return is_column and seen is not None and len(np.unique(seen)) > 2 * _FEW_VALUES

    def features(self, scope: Scope) -> list[Feature]:
        found = []
        if not scope.is_root:
            for number, aggregate in enumerate([Aggregate("count", scope.body), *scope.measures]):
                found.append(Feature(aggregate, scope, scope.cost + bool(number)))
        if not scope.is_brief:
            quantities = list(self.quantities(scope))
            cost = scope.cost + math.log(1 + len(scope.attributes))
            for attribute in scope.attributes:
                found += self._of_attribute(scope, attribute, cost + 0.3 * len(attribute.chain))
            for quantity in quantities:
                found += self._of_quantity(scope, quantity, cost + 0.3 * len(quantity.chain))
            found += self._distinct_things(scope, cost)
            for ratio in self._ratios.get(scope.body, ()):
                found += self._of_quantity(scope, ratio, cost + 2.5)
            if not scope.filters and scope.steps <= 1:
                found += self._of_the_calendar(scope, cost + 1)
                tests = [*self._comparisons(scope, quantities), *self._equalities(scope)]
                for subject, test in tests:
                    found += _tested(scope, subject, test, cost + 1 + math.log(len(tests)), True)
        if scope.direction:
            # Leaving out an example's own link lowers every count, but may raise a share.
            found = [f for f in found if not (f.filter and f.aggregate.function == "share")]
        return [feature._replace(direction=scope.direction) for feature in found]

    def values(self, attribute: Attribute, most: int) -> list[Value]:
        """The commonest values of a category."""
        assert attribute.place is not None
        return [value for value, _ in self._values[attribute.place][:most]]

    def quantities(self, scope: Scope) -> Iterator[Quantity]:
        dates = []
        for attribute in scope.attributes:
            if attribute.kind == "number":
                yield self._numbered(scope, attribute)
            elif attribute.kind == "date":
                dates.append(attribute)
                yield self._dated(scope, attribute)
        pairs: Iterable[tuple[Attribute, Attribute, str]]
        pairs = [(second, first, "days") for first, second in itertools.combinations(dates, 2)]
        if scope.is_root:
            numbers = [a for a in scope.attributes if a.kind == "number"]
            alike = (p for p in itertools.combinations(numbers, 2) if p[0].place == p[1].place)
            pairs = itertools.chain(pairs, ((*pair, "-") for pair in alike))
        for first, second, operator in itertools.islice(pairs, 20 if scope.is_root else 3):
            if not (operator == "days" and scope.is_root and self._is_moment(first, second)):
                yield _between(first, second, operator)

    def _is_moment(self, *attributes: Attribute) -> bool:
        moment = self.graph.task.target.moment
        return any(a.place and moment and a.place[0].name == moment.name for a in attributes)

    def _numbered(self, scope: Scope, attribute: Attribute) -> Quantity:
        """A number that dates its row, such as a season, is told as an age too."""
        assert attribute.variable is not None
        moment, head = self.graph.task.target.moment, self.graph.task.target.head
        if moment is None or scope.is_root or not _dates_its_row(attribute):
            return Quantity(attribute, attribute.chain, attribute.variable, (attribute.place,))
        chain = (*attribute.chain, Literal(moment.name, (*head.args, _NOW)))
        return Quantity(attribute, chain, Expr("-", (_NOW, attribute.variable)), (attribute.place,))

    def _dated(self, scope: Scope, attribute: Attribute) -> Quantity:
        """A date is best told as an age, if the example has a moment or a date of its own."""
        assert attribute.variable is not None
        if self._counts_days:
            term = Expr("days", (attribute.variable, MOMENT))
        elif self._own_date and not scope.is_root:
            return _between(attribute, self._own_date, "days")
        else:
            term = Expr("days", (EPOCH, attribute.variable))
        return Quantity(attribute, attribute.chain, term, (attribute.place,))

    def windows(self, scope: Scope) -> list[Scope]:
        """The scope's rows of the last so many days, for spans that divide them."""
        for quantity in self.quantities(scope) if self._has_moment and not scope.is_root else ():
            if _is_age(quantity):
                tests = [compared(quantity.term, "=<", days) for days in self._spans(quantity)]
                return [
                    scope.filtered((*quantity.chain, test), quantity.attribute, scope.cost + 1.5)
                    for test in tests
                ]
        return []

    def _spans(self, quantity: Quantity) -> list[int]:
        ages = self._seen.get(quantity.key)
        if ages is None:
            return []
        spans = WINDOWS if self._counts_days else _NUMBERED_WINDOWS
        return [span for span in spans if ages[4] <= span < ages[-5]][-5:]

    def _of_attribute(self, scope: Scope, attribute: Attribute, cost: float) -> Iterator[Feature]:
        if attribute.test:
            yield from _tested(scope, attribute, (*attribute.chain, attribute.test), cost, True)
        if attribute.kind != "category":
            return
        assert attribute.variable is not None
        is_near = scope.steps <= 1 and not scope.filters
        values = self.values(attribute, 150 if is_near else 20)
        for rank, value in enumerate(values):
            test = (*attribute.chain, Literal("=", (attribute.variable, value)))
            rarity = math.log(min(len(values), 5 + rank))
            yield from _tested(scope, attribute, test, cost + rarity, rank < _FEW_VALUES)
        if len(values) > 2 and not scope.is_root:
            body = joined(scope.body, attribute.chain)
            yield Feature(Aggregate("distinct", body, attribute.variable), scope, cost + 4)

    def _of_quantity(self, scope: Scope, quantity: Quantity, cost: float) -> Iterator[Feature]:
        body, attribute = joined(scope.body, quantity.chain), quantity.attribute
        functions: Sequence[str] = ("min", "max", "mean", "sum")
        if scope.is_root:
            functions, cost = ("max",), cost + len(quantity.key) - 1
        else:
            is_summable = (
                attribute.kind != "date" and not _is_age(quantity) and len(quantity.chain) <= 2
            )
            functions, cost = functions[: 2 if scope.fan < 1.5 else 3 + is_summable], cost + 1
        if scope.direction:
            functions = ()
        for function in functions:
            aggregate = Aggregate(function, body, quantity.term)
            yield Feature(
                aggregate, scope, cost + 0.5 * (function == "sum"), attribute, (), quantity
            )
        for test in self._thresholds(quantity) if scope.fan >= 1.5 else ():
            has_share = test.predicate != "<"
            yield from _tested(scope, attribute, (*quantity.chain, test), cost + 1.5, has_share)

    def _thresholds(self, quantity: Quantity) -> list[Literal]:
        seen = self._seen.get(quantity.key)
        if seen is None:
            return []
        if _is_age(quantity):
            return [compared(quantity.term, "=<", days) for days in self._spans(quantity)]
        if is_calendar(quantity.term):
            cuts = calendar_cuts(seen, _FILTER_CUTS)
        elif quantity.attribute.argument.data_types != ("real",):
            cuts = round_cuts(seen.round(), _FILTER_CUTS)
        else:
            cuts = round_cuts(seen[2:-2], _FILTER_CUTS - 1)
        if seen[0] < 0 < seen[-1] and not is_calendar(quantity.term):
            cuts = np.union1d(cuts, [0])
        return [compared(quantity.term, test, cut) for cut in cuts for test in (">=", "<")]

    def _of_the_calendar(self, scope: Scope, cost: float) -> Iterator[Feature]:
        """When in the week or the day the example's own dates fall, and those of related rows."""
        dates = [a for a in scope.attributes if a.kind == "date" and len(a.chain) <= 2]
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
                    yield Feature(Aggregate("distinct", body, node.variable), scope, cost + 3)

    def _comparisons(
        self, scope: Scope, quantities: Sequence[Quantity]
    ) -> list[tuple[Attribute, Literals]]:
        """One column above another, where their ranges overlap enough for that to be a question."""

        def comparable(found: Iterable[Quantity]) -> list[tuple[Quantity, float, float]]:
            amounts = itertools.islice(filter(self._is_amount, found), 60)
            return [(q, self._seen[q.key][10], self._seen[q.key][-11]) for q in amounts]

        own = comparable(quantities)
        others = [] if scope.is_root else comparable(self.quantities(self.root))
        ranked: list[tuple[float, int, Attribute, Literals]] = []
        for (one, low, high), (other, start, end) in itertools.chain(
            itertools.combinations(own, 2), itertools.product(own, others)
        ):
            overlap = (min(high, end) - max(low, start)) / (max(high, end) - min(low, start))
            if overlap > 0.1:
                test = (*joined(one.chain, other.chain), Literal(">", (one.term, other.term)))
                ranked.append((len(test) - 2 * overlap, len(ranked), one.attribute, test))
        most = _MOST_COMPARISONS if scope.is_root else _MOST_COMPARISONS // 5
        return [(attribute, test) for _, _, attribute, test in sorted(ranked)[:most]]

    def _equalities(self, scope: Scope) -> list[tuple[Attribute | None, Literals]]:
        """The same thing, or the same category, at the end of two routes."""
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
        alike += [pair for pair in pairs(categories, own_categories) if self._share_values(*pair)]
        return [
            (None, (*joined(a.chain, b.chain), Literal("=", (a.variable, b.variable))))
            for a, b in alike[: _MOST_COMPARISONS // 3]
            if a.variable != b.variable
        ]

    def _share_values(self, one: Attribute, other: Attribute) -> bool:
        if one.argument.data_types != other.argument.data_types:
            return False
        if one.place == other.place:
            return True
        first, second = set(self.values(one, 50)), set(self.values(other, 50))
        is_text = one.argument.data_types == ("text",)
        return is_text and len(first & second) >= max(3, len(first | second) / 2)


def _dates_its_row(attribute: Attribute) -> bool:
    place = attribute.place
    return place is not None and (place[0].dated_by,) == attribute.argument.columns


def _is_age(quantity: Quantity) -> bool:
    """Whether it is how long before the example's moment a row came to be."""
    is_relative = isinstance(quantity.term, Expr) and bool({MOMENT, _NOW} & set(quantity.term.args))
    return is_relative and _dates_its_row(quantity.attribute)


def _has_key(node: Node) -> bool:
    predicate, position = node.arrival or (None, None)
    return predicate is None or position is None or bool(predicate.arguments[position].columns)


def _between(first: Attribute, second: Attribute, operator: str) -> Quantity:
    assert first.variable is not None and second.variable is not None
    term = Expr(operator, (first.variable, second.variable))
    return Quantity(first, joined(first.chain, second.chain), term, (first.place, second.place))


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
