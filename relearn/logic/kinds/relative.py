"""Kinds that set a history against itself, or against what was to be expected of it."""

from __future__ import annotations

from collections.abc import Iterator

from relearn.logic.clauses import Aggregate, Window
from relearn.logic.kinds.base import Kind, Subject, Wording
from relearn.logic.kinds.contrasts import PRIOR_ROWS
from relearn.logic.kinds.folds import Formula, Operation, RowFold, step
from relearn.logic.kinds.pace import Pace, Variant


class _AgainstItself(Kind):
    """The mean over a window, set against the same rows' earlier level."""

    yields = "contrast"
    needs_window = is_second_thought = True
    operator, earlier = "-", ""

    def formula(self, aggregate: Aggregate) -> Formula:
        assert aggregate.window is not None
        recent = RowFold("mean", aggregate.body, aggregate.value, aggregate.window)
        past = recent._replace(window=Window(aggregate.window.time, until=aggregate.window.until))
        return step(self.operator, recent, self.reference(past, aggregate.window))

    def reference(self, past: RowFold, window: Window) -> RowFold:
        """`past` is the mean over the whole past."""
        return past

    def cost_for(self, subject: Subject) -> float | None:
        is_history = subject.is_dated and subject.is_near and not subject.is_filtered
        return 1.5 if is_history and subject.rows >= 4 else None

    def first_look(self, whole: Aggregate, subject: Subject, pace: Pace) -> Iterator[Variant]:
        if pace.comes_in_bursts:
            yield pace.recent(whole)
        else:
            yield from pace.last_rows(whole, most=min(20, pace.rows / 2))

    closer_look = first_look

    def title(self, words: Wording) -> str:
        return f"{words.summary('mean')}{',' if (words.latest or 1) > 1 else ''} {self.earlier}"


class AgainstUsual(_AgainstItself):
    """The recent mean less that of the whole past."""

    name, earlier = "against_usual", "minus its usual"


class AgainstFirst(_AgainstItself):
    """The mean of the last few rows less that of as many first ones, as a sensor drifts."""

    name, earlier = "against_first", "minus what it was at first"

    def reference(self, past: RowFold, window: Window) -> RowFold:
        assert past.window is not None
        return past._replace(window=past.window._replace(first=window.last or 1))


class AgainstPeak(_AgainstItself):
    """The recent mean as a part of the highest value so far, of a unit that has a true zero."""

    name, operator, earlier = "against_peak", "/", "relative to its peak"

    def reference(self, past: RowFold, window: Window) -> RowFold:
        return past._replace(operation="max")

    def cost_for(self, subject: Subject) -> float | None:
        return super().cost_for(subject) if subject.has_true_zero else None


class Surprise(Kind):
    """The mean of outcomes less what was expected of each, so that a hard question answered or a
    strong team beaten counts for more. What is expected is the mean outcome of the earlier rows
    with the same other party. Both means are shrunk as if by five usual rows.

    Its `part` is the one literal that names the other party.
    """

    name, reads, yields = "surprise", "outcome", "contrast"
    empty = 0.0
    needs_window = True

    def formula(self, aggregate: Aggregate) -> Formula:
        rows = RowFold("count", aggregate.body + aggregate.part, aggregate.value, aggregate.window)
        party = aggregate.part[0].variables[-1]
        total = rows._replace(operation="sum", against=party)
        return step("/", total, step("+", rows, PRIOR_ROWS))

    def first_look(self, whole: Aggregate, subject: Subject, pace: Pace) -> Iterator[Variant]:
        yield whole, 0.0
        yield from pace.last_rows(whole, least=20, most=20)

    closer_look = first_look

    def title(self, words: Wording) -> str:
        beyond = f"beyond what is usual for the {words.party()}"
        return f"{words.value()} {beyond}, in {words.recent_rows()}"


class _Rhythm(Kind):
    reads, needs_window = "times", True

    def usual_gap(self, aggregate: Aggregate) -> Formula:
        first, last = self.age("first", aggregate), self.age("last", aggregate)
        days = last._replace(operation="distinct", clock="day")
        return step("/", step("-", first, last), step("-", days, 1.0))

    def age(self, end: Operation, aggregate: Aggregate) -> RowFold:
        return RowFold(end, aggregate.body, window=aggregate.window, clock="age")

    def cost_for(self, subject: Subject) -> float | None:
        return 2.0 if subject.rows >= 3 and not subject.is_filtered else None

    def first_look(self, whole: Aggregate, subject: Subject, pace: Pace) -> Iterator[Variant]:
        if pace.skips_days:
            yield whole, 0.0


class UsualGap(_Rhythm):
    """The mean days from one day with a row to the next."""

    name, yields = "usual_gap", "age"

    def formula(self, aggregate: Aggregate) -> Formula:
        return self.usual_gap(aggregate)

    def title(self, words: Wording) -> str:
        return f"usual {words.time_unit()} between {words.recent_rows()}"


class Lateness(_Rhythm):
    """The days since the latest row, as a multiple of the usual gap."""

    name, yields = "overdue", "contrast"

    def formula(self, aggregate: Aggregate) -> Formula:
        return step("/", self.age("last", aggregate), self.usual_gap(aggregate))

    def title(self, words: Wording) -> str:
        return f"time since the last {words.rows(many=False)} relative to the usual gap"
