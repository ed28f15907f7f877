"""The numbers that each row of a scope has: columns, ages, differences and ratios.

Units decide which of them mean something. A year less a birth year does, and a latitude less a
position does not.
"""

from __future__ import annotations

import datetime
import itertools
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from relearn.boost.measurements.graph import Graph
from relearn.boost.measurements.scopes import Attribute, Literals, Scope, joined
from relearn.catalog import names
from relearn.catalog.columns.units import Unit, comparable, unit_of
from relearn.engine.expressions import TEMPORAL
from relearn.logic.clauses import Literal
from relearn.logic.terms import MOMENT, Expr, Term

EPOCH = datetime.date(1970, 1, 1)
_MOST_OWN_PAIRS, _MOST_RELATED_PAIRS = 20, 3
"""Pairs of columns to subtract. Each is a query, and related rows cost more to read."""
_MOST_COMPARISONS = 30
"""Pairs grow with the square of the columns, and each is a query."""
_FEWEST_AMOUNT_VALUES = 24
"""A column with fewer values is a level or a small count, and not worth dividing or comparing."""
_MONTHS = 12
"""Weekdays, quarters and months come round often enough to be learned. Finer parts do not."""


class Quantity(NamedTuple):
    """A number that each grounding of a scope has, once `chain` is added."""

    attribute: Attribute
    chain: Literals
    term: Term
    key: tuple[Hashable, ...]
    """The same for this quantity in every scope."""
    may_sum: bool = False

    @property
    def is_column(self) -> bool:
        return self.term == self.attribute.variable


def is_calendar(term: Term | None) -> bool:
    """Whether the term is a date, as days since 1970."""
    return isinstance(term, Expr) and term.op == "days" and term.args[0] == EPOCH


def is_age(quantity: Quantity) -> bool:
    """Whether it is how long before the example's moment a row came to be."""
    is_relative = isinstance(quantity.term, Expr) and MOMENT in quantity.term.args
    return is_relative and quantity.attribute.dates_its_row


def compared(term: Term, comparison: str, bound: float) -> Literal:
    """The test of a term against a number. A date is tested against a date."""
    if is_calendar(term):
        assert isinstance(term, Expr)
        return Literal(comparison, (term.args[1], EPOCH + datetime.timedelta(days=int(bound))))
    return Literal(comparison, (term, plain_number(bound)))


def plain_number(number: float) -> int | float:
    return int(number) if abs(number) < 1e15 and number == int(number) else float(number)


class Quantities:
    """Lists the quantities of scopes. It lists more once it has seen what values they take."""

    def __init__(self, graph: Graph, root: Scope) -> None:
        self.graph, self.root = graph, root
        self._seen: dict[tuple[Hashable, ...], np.ndarray] = {}
        self.calendar_columns: dict[str, None] = {}
        """The names of the columns that were left out for only numbering a week, day or minute."""
        self._ratios: dict[Literals, dict[Quantity, None]] = {}
        moment = graph.task.target.moment
        self.counts_days = moment is not None and moment.arguments[1].data_types[0] in TEMPORAL
        self._own_date = next((a for a in root.attributes if a.kind == "date"), None)

    def unit(self, attribute: Attribute) -> Unit:
        assert attribute.place is not None and attribute.place[1] is not None
        return unit_of(self.graph.task.catalog, attribute.place[0], attribute.place[1])

    def observe(self, quantity: Quantity, values: np.ndarray) -> None:
        """Learn a quantity's range from its least, mean and greatest value per example."""
        if quantity.key not in self._seen and np.isfinite(values).any():
            ordered = np.sort(values[np.isfinite(values)])
            self._seen[quantity.key] = ordered[np.linspace(0, len(ordered) - 1, 201).astype(int)]

    def quantiles(self, quantity: Quantity) -> np.ndarray | None:
        """Its values at every half percent, once it has been observed."""
        return self._seen.get(quantity.key)

    def of(self, scope: Scope) -> Iterator[Quantity]:
        """A scope's columns of numbers, its dates as ages, and the gaps between two of a kind."""
        numbers = [a for a in scope.attributes if a.kind == "number"]
        dates = [a for a in scope.attributes if a.kind == "date"]
        yield from filter(None, (self._numbered(scope, attribute) for attribute in numbers))
        yield from filter(None, (self._dated(scope, attribute) for attribute in dates))
        pairs = itertools.chain(self._date_pairs(scope, dates), self._number_pairs(scope, numbers))
        yield from itertools.islice(
            pairs, _MOST_OWN_PAIRS if scope.is_root else _MOST_RELATED_PAIRS
        )

    def _numbered(self, scope: Scope, attribute: Attribute) -> Quantity | None:
        assert attribute.variable is not None
        unit, key = self.unit(attribute), (attribute.place,)
        if self.graph.task.target.moment is not None and not scope.is_root:
            if attribute.dates_its_row and not scope.clock:
                return Quantity(
                    attribute, attribute.chain, Expr("-", (MOMENT, attribute.variable)), key
                )
            if attribute.dates_its_row or (scope.clock and unit.kind in ("year", "calendar_part")):
                return None  # Windows say when rows happened, and do not age as the calendar does.
        has_moments = self.graph.task.target.moment is not None
        if (
            scope.is_root
            and has_moments
            and unit.kind == "calendar_part"
            and (unit.high or 0) > _MONTHS
        ):
            self.calendar_columns[attribute.argument.columns[0]] = None
            return None  # "Day 22 to 24" would only remember the luck of a few past days.
        if not scope.is_root and not unit.may_average:
            return None
        may_sum = unit.may_sum and len(attribute.chain) <= 2
        return Quantity(attribute, attribute.chain, attribute.variable, key, may_sum)

    def _dated(self, scope: Scope, attribute: Attribute) -> Quantity | None:
        """A date is best told as an age, if the example has a moment or a date of its own."""
        assert attribute.variable is not None
        if scope.clock or (scope.is_root and self.is_moment(attribute)):
            return None
        if self.counts_days:
            term = Expr(self._age_unit(attribute), (attribute.variable, MOMENT))
        elif self._own_date and not scope.is_root:
            return _between(attribute, self._own_date, self._age_unit(attribute))
        else:
            term = Expr("days", (EPOCH, attribute.variable))
        return Quantity(attribute, attribute.chain, term, (attribute.place,))

    def _age_unit(self, attribute: Attribute) -> str:
        return "years" if self.is_birth(attribute) else "days"

    def is_birth(self, attribute: Attribute) -> bool:
        return self.unit(attribute).kind == "birth_date"

    def is_moment(self, attribute: Attribute) -> bool:
        moment = self.graph.task.target.moment
        return bool(attribute.place and moment and attribute.place[0].name == moment.name)

    def _date_pairs(self, scope: Scope, dates: Sequence[Attribute]) -> Iterator[Quantity]:
        for first, second in itertools.combinations(dates, 2):
            start, end = (first, second) if self.is_birth(first) else (second, first)
            is_of_moment = scope.is_root and (self.is_moment(first) or self.is_moment(second))
            # Two dates that each say when their row came to be are usually one date, borrowed.
            is_borrowed = not scope.is_root and first.dates_its_row and second.dates_its_row
            if not is_of_moment and not is_borrowed and not self.is_birth(end):
                yield _between(start, end, self._age_unit(start))
                if all(date.argument.data_types == ("timestamp",) for date in (start, end)):
                    yield _between(start, end, "hours")

    def _number_pairs(self, scope: Scope, numbers: Sequence[Attribute]) -> Iterator[Quantity]:
        """The same column at the ends of two routes, and any two years."""
        if not scope.is_root:
            return
        yield from (
            _between(*p, "-")
            for p in itertools.combinations(numbers, 2)
            if p[0].place == p[1].place and not p[0].is_of_the_day
        )
        years = [attribute for attribute in numbers if self.unit(attribute).dimension == "year"]
        # The later comes first, so that the difference is an age and not less than nothing.
        years.sort(key=lambda a: (self.unit(a).kind == "birth_year", -(self.unit(a).high or 0)))
        yield from (
            _between(*p, "-") for p in itertools.combinations(years, 2) if p[0].place != p[1].place
        )

    def divide(self, promising: Iterable[tuple[Scope, Quantity]]) -> None:
        """Offer the first few of these amounts as multiples of the example's own."""
        amounts = [
            (scope, quantity)
            for scope, quantity in dict.fromkeys(promising)
            if self.is_divisible(quantity)
        ]
        own = [q for scope, q in amounts if scope.is_root and self.is_divisor(q)][:4]
        related = [(scope, q) for scope, q in amounts if not scope.is_root and not scope.clock][:3]
        rising = sorted(own, key=lambda quantity: np.median(self._seen[quantity.key]))
        ratios = [(self.root, *pair) for pair in itertools.combinations(rising, 2)]
        ratios += [(*amount, divisor) for amount in related for divisor in own[:2]]
        for scope, dividend, divisor in ratios:
            if not self._belong_together(dividend.attribute, divisor.attribute):
                continue
            ratio = _between(dividend.attribute, divisor.attribute, "/")
            self._ratios.setdefault(scope.body, {})[ratio._replace(may_sum=dividend.may_sum)] = None

    def _belong_together(self, one: Attribute, other: Attribute) -> bool:
        """Not if they are in other tables and known to be unlike, as a distance and an altitude."""
        first, second = self.unit(one), self.unit(other)
        is_open = "unknown" in (first.kind, second.kind) or "money" in (
            first.dimension,
            second.dimension,
        )
        is_alike = (first.kind, first.dimension) == (second.kind, second.dimension)
        return one.chain[:-1] == other.chain[:-1] or is_open or is_alike

    def ratios(self, scope: Scope) -> list[Quantity]:
        return list(self._ratios.get(scope.body, ()))

    def is_divisible(self, quantity: Quantity) -> bool:
        return self._is_amount(quantity) and self.unit(quantity.attribute).may_divide

    def is_divisor(self, quantity: Quantity) -> bool:
        """It may be 0 now and then, which leaves the ratio unknown, but never negative."""
        if not self.is_divisible(quantity):
            return False
        seen = self._seen[quantity.key]
        return bool(seen[0] >= 0 and np.quantile(seen, 0.25) > 0)

    def are_alike(self, one: Attribute | None, other: Attribute) -> bool:
        """Whether two columns are known to be in one unit, such as money."""
        return one is not None and self.unit(one).dimension == self.unit(other).dimension != ""

    def _is_amount(self, quantity: Quantity) -> bool:
        seen = self._seen.get(quantity.key)
        has_values = seen is not None and len(np.unique(seen)) > _FEWEST_AMOUNT_VALUES
        return quantity.is_column and has_values

    def rivals(self, scope: Scope) -> Iterator[Quantity]:
        """One of the example's own numbers against its like: `home_rank` against `away_rank`."""
        numbers = [a for a in scope.attributes if a.kind == "number" and len(a.chain) == 1]
        pairs = itertools.combinations(numbers if scope.is_root else (), 2)
        for one, other in itertools.islice((p for p in pairs if _are_rivals(*p)), _MOST_OWN_PAIRS):
            gap, unit = _between(one, other, "-"), self.unit(one)
            if unit.may_divide or unit.kind == "rank":
                assert isinstance(gap.term, Expr)
                whole = Expr("+", tuple(Expr("abs", (part,)) for part in gap.term.args))
                term = Expr("/", (gap.term.args[0], whole))
                yield gap._replace(term=term, key=(*gap.key, "portion"))
            elif unit.may_average:
                yield gap

    def comparisons(self, scope: Scope) -> list[tuple[Quantity, Quantity]]:
        """Pairs of amounts in one unit, whose ranges overlap enough to ask which is greater."""

        def ranged(found: Iterable[Quantity]) -> list[tuple[Quantity, float, float]]:
            amounts = itertools.islice(filter(self._is_amount, found), 2 * _MOST_COMPARISONS)
            return [(q, self._seen[q.key][10], self._seen[q.key][-11]) for q in amounts]

        own = ranged(self.of(scope))
        others = [] if scope.is_root or scope.clock else ranged(self.of(self.root))
        ranked: list[tuple[float, int, tuple[Quantity, Quantity]]] = []
        for (one, low, high), (other, start, end) in itertools.chain(
            itertools.combinations(own, 2), itertools.product(own, others)
        ):
            overlap = (min(high, end) - max(low, start)) / (max(high, end) - min(low, start) or 1)
            units = self.unit(one.attribute), self.unit(other.attribute)
            # Along a history, like ranges alone would set points against the number of a round.
            is_known = not scope.clock or units[0].dimension == units[1].dimension
            is_known &= self._belong_together(one.attribute, other.attribute)
            if overlap > 0.1 and is_known and comparable(*units):
                length = len(joined(one.chain, other.chain))
                ranked.append((length - 2 * overlap, len(ranked), (one, other)))
        most = _MOST_COMPARISONS if scope.is_root else _MOST_COMPARISONS // 5
        return [pair for _, _, pair in sorted(ranked)[:most]]


def _are_rivals(one: Attribute, other: Attribute) -> bool:
    """Whether two columns' names differ only in their first word, which then names a role."""
    (role, *first), (rival, *second) = (
        names.words(a.argument.columns[0]) or [""] for a in (one, other)
    )
    return bool(first) and first == second and role != rival and not first[-1].isdigit()


def difference(one: Quantity, other: Quantity) -> Quantity:
    return _between(one.attribute, other.attribute, "-")


def _between(first: Attribute, second: Attribute, operator: str) -> Quantity:
    assert first.variable is not None and second.variable is not None
    term = Expr(operator, (first.variable, second.variable))
    key = (first.place, operator, second.place)
    return Quantity(first, joined(first.chain, second.chain), term, key)
