"""The measurements of a pair in plain words: as a factor's title, and as evidence for one pair."""

from __future__ import annotations

from collections.abc import Sequence

import pyarrow as pa

from relearn.catalog import names
from relearn.engine.links.graph import TREND_PERIODS
from relearn.engine.links.measurer import PairMeasurer
from relearn.engine.links.measures import PERIODS, Association, PairMeasure
from relearn.models.figures_text import percent_text, rounded_text
from relearn.models.words import Lexicon, value_text
from relearn.models.words.grammar import a, plural, series
from relearn.task.targets.link import item_argument
from relearn.task.task import Task

HISTORY = ("times", "since_last", "periods", "overdue")
SHARES = ("popularity", "repeat_rate", "similar", "taste", "group")
_NAMED = 3
"""So many items or entities are named as evidence, and the others are counted."""

_TITLES = {
    "times": "Times the {entity} had the {item}{halving}",
    "since_last": "{Units} since the {entity} last had the {item}",
    "periods": f"Periods of {{length}} with the {{item}}, of the last {PERIODS}",
    "overdue": "Wait since the {entity} had the {item}, in its usual gaps",
    "popularity": "Share of {entities} with the {item}{window}",
    "trend": "Trend of the {item}: last {length} against last {longer}",
    "repeat_rate": "Share of the {item}'s {entities} that had it again",
    "item_since_last": "{Units} since any {entity} had the {item}",
    "item_since_first": "{Units} since the {item} first appeared",
    "item_number": "The {item}'s {value}",
    "activity": "Number of the {entity}'s {items}{window}",
    "together": "How often the {item} goes with the {entity}'s {items}",
    "similar": "Share of the most similar {entities} with the {item}",
    "returned": "Links in the other direction",
    "onward": "Paths of two links, with busy go-betweens counting less",
    "taste": "Share of the {entity}'s {items} with the same {value}",
    "group": "Share with the {item}, among {entities} of the same {value}",
    "shared": "{Values} that the {entity} and the {item} share",
    "direct": "Rows of {table} for the {entity} and the {item}",
}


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
        when = f"in the next {self._forecast.horizon.words}"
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
        length = self._length(measure.days) if measure.days else ""
        value = self._value(measure.through[-1]) if measure.through else "value"
        tables = [slot.predicate(self._lexicon.vocabulary).table for slot in measure.slots]
        return _TITLES[measure.kind].format(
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
        )

    def amount(self, measure: PairMeasure, value: float) -> str:
        if value != value:
            return unknown_label(measure)
        return percent_text(value) if measure.kind in SHARES else rounded_text(value)

    def history(self, times: float, since_last: float) -> str:
        """Such as "had 4 times, last 9 days ago"."""
        if not times:
            return "never had before"
        ago = self._length(round(since_last) if since_last >= 1 else since_last)
        return f"had {_counted(times, 'time')}, last {ago} ago"

    def evidence(
        self, measure: PairMeasure, measurer: PairMeasurer, entity: int, item: int
    ) -> list[str]:
        """What a path or an attribute found for one pair, given by its positions."""
        if measure.kind in ("together", "similar"):
            keys = measurer.leading_ways(measure.kind, entity, item)
            if measure.kind == "together":
                opening = (
                    f"often goes with {len(keys):,} of the {self.entity}'s {plural(self.item)}"
                )
            else:
                opening = f"had by {len(keys):,} of the most similar {plural(self.entity)}"
            return [f"{opening}: {_some(_key_texts(keys))}"] if len(keys) else []
        if measure.kind in ("taste", "group", "shared"):
            values = list(map(value_text, measurer.values_of(measure, entity, item)))
            return [f"{self._value(measure.through[-1])}: {_some(values)}"] if values else []
        return []


def unknown_label(measure: PairMeasure) -> str:
    """The level of the pairs that have no value."""
    return {"since_last": "never", "overdue": "no gap yet"}.get(measure.kind, "unknown")


def _counted(number: float, noun: str) -> str:
    shown = f"{number:,.0f}" if number >= 10 else f"{round(number, 1):g}"
    return f"{shown} {noun if shown == '1' else plural(noun)}"


def _key_texts(keys: pa.Table) -> list[str]:
    return ["/".join(map(str, row.values())) for row in keys.to_pylist()]


def _some(texts: Sequence[str]) -> str:
    more = [f"{len(texts) - _NAMED:,} more"] if len(texts) > _NAMED else []
    return series([*texts[:_NAMED], *more])
