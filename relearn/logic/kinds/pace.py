"""How a history's rows lie in time, and so which windows over it are worth trying."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

from relearn.logic.clauses import Aggregate, Versus

USUAL_ROWS = 10
"""The number of latest rows to average first."""
SPAN_COST, BLEND_COST = 1.0, 2.0
"""A plain window is preferred to a fading one, or to two set against each other."""
_LAST_ROWS = (1, 3, 5, 10, 20, 50)
_HALF_LIVES_READ = 10
"""A row this many half-lives old weighs a thousandth, and need not be read."""

Variant: TypeAlias = tuple[Aggregate, float]
"""An aggregate over a window, and what the window adds to its cost."""


def within(aggregate: Aggregate, **limits: Any) -> Aggregate:
    assert aggregate.window is not None
    return aggregate._replace(window=aggregate.window._replace(**limits))


class Pace(NamedTuple):
    """Each method takes an aggregate over the whole past, and gives it some windows."""

    spans: tuple[float, ...]
    """Ascending. Each is long enough to hold a row, and shorter than the usual history."""
    usual: float | None
    """The one of `spans` to try first."""
    rows: float
    """How many rows a fairly long history has."""
    comes_in_bursts: bool
    """Whether rows share days, as the lines of a basket do."""
    skips_days: bool = False
    """Whether many days have no row, so that counting those that do says something."""
    examples: int = 0
    """How many of the examples have any row."""
    history: float = 0.0
    """How far back a fairly long history goes."""

    @property
    def is_busy(self) -> bool:
        """Whether a recent window usually holds enough rows to stand for the whole past."""
        return self.rows > 3 * USUAL_ROWS

    def recent(self, whole: Aggregate) -> Variant:
        return (whole, 0.0) if self.usual is None else (within(whole, span=self.usual), SPAN_COST)

    def recent_rows(self, whole: Aggregate) -> Variant:
        """The last few rows, unless those would be only a part of one basket."""
        if self.comes_in_bursts:
            return self.recent(whole)
        if self.rows > USUAL_ROWS:
            return within(whole, last=USUAL_ROWS), SPAN_COST
        return whole, 0.0

    def every_span(self, whole: Aggregate, shortest: float = 0) -> Iterator[Variant]:
        return ((within(whole, span=span), SPAN_COST) for span in self.spans if span >= shortest)

    def earlier_spans(self, whole: Aggregate) -> Iterator[Variant]:
        """The stretch before each recent one, as long as that: 30 to 60 days ago."""
        for span in self.spans:
            if 2 * span <= self.history:
                yield within(whole, span=2 * span, gap=span), BLEND_COST

    def last_rows(
        self, whole: Aggregate, least: float = 1, most: float = math.inf
    ) -> Iterator[Variant]:
        for size in (size for size in _LAST_ROWS if least <= size <= most):
            if size < self.rows and (size == 1 or not self.comes_in_bursts):
                yield within(whole, last=size), SPAN_COST

    def blends(self, whole: Aggregate, *, is_total: bool) -> Iterator[Variant]:
        """Fading weights, and the recent level against the usual one."""
        if self.usual is None:
            return
        recent = [span for span in self.spans if span <= self.usual][-3:]
        for half_life in recent:
            yield within(whole, span=_HALF_LIVES_READ * half_life, half_life=half_life), BLEND_COST
        longer = next((span for span in self.spans if span >= 3 * self.usual), None)
        # A total over the whole past only grows, so it cannot stand for the usual level.
        if longer is None and (is_total or self.history < 3 * self.usual):
            longer = self.spans[-1]
            recent = [span for span in recent if 3 * span <= longer]
        usual = whole if longer is None else within(whole, span=longer)
        versus = Versus("/" if is_total else "-", usual)
        for span in recent[-2:]:
            yield within(whole, span=span)._replace(versus=versus), BLEND_COST + SPAN_COST
