"""The measurements of a pair in plain words: as a factor's title, and as evidence for one pair."""

from __future__ import annotations

import math
from collections.abc import Sequence

from relearn.catalog import names
from relearn.engine.links.graph import Association
from relearn.engine.links.measures import TREND_PERIODS
from relearn.engine.links.pairs import PairMeasure
from relearn.models.figures_text import percent_text, rounded_text
from relearn.models.words import Lexicon, value_text
from relearn.models.words.grammar import a, plural, series
from relearn.models.words.questions import period_words
from relearn.task.targets.link import item_argument
from relearn.task.task import Task

_NAMED = 3
"""So many items or entities are named as evidence, and the others are counted."""


class PairWords:
    """The words for the pairs of one task."""

    def __init__(self, task: Task) -> None:
        self._lexicon, self._forecast = Lexicon(task), task.target.forecast
        self.entity = self._lexicon.noun(task.target.arguments[0].type)
        item = item_argument(task)
        column = " ".join(names.words(item.columns[0])).removesuffix(" id") or item.columns[0]
        self.item = self._lexicon.noun(item.type) if item.kind == "identifier" else column
        if self.item == self.entity:
            self.item = f"other {self.item}"
        self._unit = "day" if self._forecast is None or self._forecast.is_calendar else "period"

    def question(self) -> str:
        items = plural(self.item)
        if self._forecast is None:
            return f"Which {items} go with {a(self.entity)}?"
        table = " ".join(names.words(self._forecast.outcomes[0].table.name))
        when = period_words(self._forecast)
        return f"Which {items} will {a(self.entity)} have in {table} {when}?"

    def _length(self, days: float) -> str:
        if days < 1 and self._unit == "day":
            return _counted(days * 24, "hour")
        return _counted(days, self._unit)

    def _value(self, association: Association) -> str:
        predicate = association.end.predicate(self._lexicon.vocabulary)
        if predicate.form == "column":
            return self._lexicon.column(predicate)
        return self._lexicon.noun(association.end.argument(self._lexicon.vocabulary).type)

    def title(self, measure: PairMeasure) -> str:
        return self._filled(measure.title, measure)

    def guess(self, measure: PairMeasure) -> str:
        return self._filled(measure.guess, measure)

    def _filled(self, words: str, measure: PairMeasure, **more: str) -> str:
        length = self._length(measure.days) if measure.days else ""
        value = self._value(measure.through[-1]) if measure.through else "value"
        tables = [slot.predicate(self._lexicon.vocabulary).table for slot in measure.slots]
        return words.format(
            entity=self.entity,
            entities=plural(self.entity),
            item=self.item,
            items=plural(self.item),
            Units=plural(self._unit).capitalize(),
            length=length,
            longer=self._length(TREND_PERIODS * (measure.days or 1)),
            halving=length and f", halved every {length}",
            window=length and f", last {length}",
            value=value,
            Values=plural(value[:1].upper() + value[1:]),
            table=tables[0] if tables else "",
            **more,
        )

    def amount(self, measure: PairMeasure, value: float) -> str:
        if math.isnan(value):
            return measure.unknown
        return percent_text(value) if measure.unit == "share" else rounded_text(value)

    def history(self, times: float, since_last: float) -> str:
        """Such as "had 4 times, last 9 days ago"."""
        if not times:
            return "never had before"
        ago = self._length(round(since_last) if since_last >= 1 else since_last)
        return f"had {_counted(times, 'time')}, last {ago} ago"

    def evidence(self, measure: PairMeasure, behind: Sequence[tuple[object, ...]]) -> list[str]:
        """What a path or an attribute found for one pair. Keys are written as they are stored."""
        texts = ["/".join(map(value_text if measure.through else str, row)) for row in behind]
        if not texts:
            return []
        return [self._filled(measure.evidence, measure, count=f"{len(texts):,}", some=_some(texts))]


def _counted(number: float, noun: str) -> str:
    shown = f"{number:,.0f}" if number >= 10 else f"{round(number, 1):g}"
    return f"{shown} {noun if shown == '1' else plural(noun)}"


def _some(texts: Sequence[str]) -> str:
    more = [f"{len(texts) - _NAMED:,} more"] if len(texts) > _NAMED else []
    return series([*texts[:_NAMED], *more])
