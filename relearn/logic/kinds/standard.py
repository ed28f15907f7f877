"""Counts, totals, levels and times: the kinds that any set of related rows has."""

from __future__ import annotations

from collections.abc import Iterator

from relearn.logic.clauses import Aggregate, AggregateTest
from relearn.logic.kinds.base import Kind, Subject, Wording
from relearn.logic.kinds.folds import Formula, RowFold, step
from relearn.logic.kinds.pace import SPAN_COST, Pace, Variant, within

_SEVERAL = 1.5
"""With fewer rows than this to an example, a mean or a sum only repeats the greatest value."""
_WEEK = 7


class _Total(Kind):
    """What counts and sums have in common."""

    empty = 0.0
    may_fade = True

    def first_look(self, whole: Aggregate, subject: Subject, pace: Pace) -> Iterator[Variant]:
        if subject.is_near or (self.reads == "rows" and not pace.is_busy):
            yield pace.recent(whole)
            if not pace.is_busy and pace.usual is not None:
                yield whole, 0.0

    def closer_look(self, whole: Aggregate, subject: Subject, pace: Pace) -> Iterator[Variant]:
        yield from super().closer_look(whole, subject, pace)
        yield from pace.earlier_spans(whole)
        if not subject.is_filtered:
            yield from pace.blends(whole, is_total=True)


class _Average(Kind):
    """What means and shares have in common."""

    may_fade = True

    def first_look(self, whole: Aggregate, subject: Subject, pace: Pace) -> Iterator[Variant]:
        yield pace.recent_rows(whole)

    def closer_look(self, whole: Aggregate, subject: Subject, pace: Pace) -> Iterator[Variant]:
        yield from super().closer_look(whole, subject, pace)
        yield from pace.last_rows(whole)
        yield from pace.blends(whole, is_total=False)


class _Extreme(Kind):
    def cost_for(self, subject: Subject) -> float | None:
        return None if subject.is_dated and subject.is_filtered else 0.0

    def first_look(self, whole: Aggregate, subject: Subject, pace: Pace) -> Iterator[Variant]:
        if subject.is_near:
            yield pace.recent(whole) if pace.is_busy else (whole, 0.0)


class Count(_Total):
    """The number of rows."""

    name = "count"
    reads, yields, operation = "rows", "count", "count"
    most_likeness = 0.8

    def formula(self, aggregate: Aggregate) -> Formula:
        return RowFold("count", aggregate.body, window=aggregate.window)

    def title(self, words: Wording) -> str:
        return f"number of {words.recent_rows()}"

    def statement(self, words: Wording, test: AggregateTest) -> str | None:
        window = test.aggregate.window
        return None if window and window.half_life else words.how_many(test)


class Distinct(Kind):
    """The number of different values, or of different things that the rows lead to."""

    name = "distinct"
    reads, yields, operation = "category", "count", "distinct"
    empty = 0.0

    def cost_for(self, subject: Subject) -> float | None:
        return 4.0 if subject.categories > 2 else None

    def first_look(self, whole: Aggregate, subject: Subject, pace: Pace) -> Iterator[Variant]:
        if subject.is_near:
            yield pace.recent(whole)
            if not pace.is_busy and pace.usual is not None:
                yield whole, 0.0

    def title(self, words: Wording) -> str:
        return f"number of different {words.kinds(words.recent_rows())}"

    def statement(self, words: Wording, test: AggregateTest) -> str | None:
        return words.how_many(test, different=True)


class Min(_Extreme):
    """The lowest value."""

    name, operation, adjective, beyond = "min", "min", "lowest", "<"


class Max(_Extreme):
    """The highest value."""

    name, operation, adjective, beyond = "max", "max", "highest", ">="


class Mean(_Average):
    """The mean. Over the last row alone, that row's value."""

    name, operation, adjective = "mean", "mean", "mean"

    def cost_for(self, subject: Subject) -> float | None:
        return 0.0 if subject.rows >= _SEVERAL else None

    def first_look(self, whole: Aggregate, subject: Subject, pace: Pace) -> Iterator[Variant]:
        yield from super().first_look(whole, subject, pace)
        if subject.is_near and pace.rows > 1 and not pace.comes_in_bursts:
            yield within(whole, last=1), SPAN_COST / 2


class Sum(_Total):
    """The total, of a [unit that adds up](#units)."""

    name, yields, operation, adjective = "sum", "total", "sum", "total"

    def cost_for(self, subject: Subject) -> float | None:
        if subject.rows < _SEVERAL or not subject.adds_up:
            return None
        # Where a total says no more than a mean, it may be of something that does not add up.
        return 0.0 if subject.has_known_unit else 1.0


class Share(_Average):
    """The share of the rows that pass a test."""

    name, reads, yields = "share", "test", "share"

    def formula(self, aggregate: Aggregate) -> Formula:
        whole = RowFold("count", aggregate.body, window=aggregate.window)
        return step("/", whole._replace(part=aggregate.part), whole)

    def title(self, words: Wording) -> str:
        if words.latest == 1:
            return f"latest {words.rows(many=False)} {words.part(as_verb=True, many=False)}"
        rows = words.recent_rows()
        # A second "with" would run on from the first.
        part = f"that {words.part(as_verb=True)}" if " with " in rows else words.part()
        return f"share of {rows} {part.replace('that where ', 'where ', 1)}"

    def statement(self, words: Wording, test: AggregateTest) -> str | None:
        return words.shared(test)


class _Since(Kind):
    reads, yields = "times", "age"
    needs_window = True
    unknown = "never"
    most_likeness = 0.8

    def formula(self, aggregate: Aggregate) -> Formula:
        return RowFold(self.operation, aggregate.body, window=aggregate.window, clock="age")

    def title(self, words: Wording) -> str:
        return f"{words.time_unit()} since the {self.operation} {words.rows(many=False)}"


class SinceLast(_Since):
    """The days since the latest row."""

    name, operation, cost = "since_last", "last", 0.5


class SinceFirst(_Since):
    """The days since the earliest row."""

    name, operation = "since_first", "first"

    def cost_for(self, subject: Subject) -> float | None:
        # The first row that passes a test would mostly tell of the first row, in more words.
        return None if subject.is_filtered else 1.0


class ActiveDays(Kind):
    """The number of days that have a row."""

    name = "active_days"
    reads, yields = "times", "count"
    empty = 0.0
    needs_window = True
    most_likeness = 0.5  # Busy days have rows of every kind.

    def formula(self, aggregate: Aggregate) -> Formula:
        return RowFold("distinct", aggregate.body, window=aggregate.window, clock="day")

    def cost_for(self, subject: Subject) -> float | None:
        return None if subject.is_filtered else 0.0

    def first_look(self, whole: Aggregate, subject: Subject, pace: Pace) -> Iterator[Variant]:
        if pace.comes_in_bursts and pace.skips_days:
            yield from pace.every_span(whole, shortest=_WEEK)

    def title(self, words: Wording) -> str:
        return f"{words.time_unit()} with {words.a_row()}"

    def statement(self, words: Wording, test: AggregateTest) -> str | None:
        return words.how_many(test, days=True)


class Median(Kind):
    """The middle value, which a few stray rows do not move."""

    name, operation, adjective = "median", "median", "median"
    is_second_thought = True

    def cost_for(self, subject: Subject) -> float | None:
        # The median of two rows is their mean. Its SQL joins each example to all of its rows.
        return 1.0 if 3 <= subject.rows <= 1000 else None

    def first_look(self, whole: Aggregate, subject: Subject, pace: Pace) -> Iterator[Variant]:
        yield from dict.fromkeys([(whole, 0.0), pace.recent(whole), pace.recent_rows(whole)])


class Latest(Kind):
    """The category of the latest row. Of rows with the same time, the rarest category counts."""

    name, operation = "latest", "last"
    reads, yields = "category", "category"
    needs_window = True

    def cost_for(self, subject: Subject) -> float | None:
        is_plain = subject.is_dated and not subject.is_filtered
        return 1.5 if is_plain and subject.categories > 1 else None

    def closer_look(self, whole: Aggregate, subject: Subject, pace: Pace) -> Iterator[Variant]:
        yield whole, 0.0

    def title(self, words: Wording) -> str:
        return f"{words.value()} of the latest {words.rows(many=False)}"
