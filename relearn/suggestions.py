"""Questions that a source can answer, as arguments of `relearn learn`.

Each form of question has a function that proposes it, the likeliest first. On a small source a
proposal is kept only once its examples have been built, and their labels vary.
"""

from __future__ import annotations

import datetime
import itertools
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from sqlglot import exp

from relearn.backends import sql
from relearn.catalog import names
from relearn.catalog.columns.units import unit_of_column
from relearn.catalog.dates import roles
from relearn.catalog.join_graph import parent_routes
from relearn.catalog.layout import StoredColumn, StoredTable, TableCatalog
from relearn.catalog.rows import origin, read_table
from relearn.catalog.schema import Catalog
from relearn.catalog.vocabulary import link_keys
from relearn.errors import RelearnError
from relearn.models.words.grammar import a, plural
from relearn.runtime import progress, running, unheard
from relearn.task.from_tables import table_task
from relearn.task.question.forecast import Field
from relearn.task.question.spans import Span, as_moment
from relearn.task.spec import TaskSpec
from relearn.task.targets.unfinished import STATE_WORDS, states_of, unfinished
from relearn.task.time.coverage import coverage
from relearn.task.time.moment_column import borrowed_column, likely_time, names_a_snapshot

_MOST_SHOWN, _MOST_TRIED = 5, 3
"""Questions in all, and proposals of each form."""
_HORIZONS = tuple(map(Span.parse, ("1d", "7d", "14d", "28d", "2mo", "3mo", "6mo", "1y")))
_STEPS = {"1h": 24, "1d": 7, "1w": 4, "1mo": 3, "3mo": 4, "1y": 2}
"""The periods of a series, each with how many of them people plan for."""
_WINDOWS = 6
"""A horizon must fit so often into the data, to leave moments to learn from and to test."""
_FEWEST_PERIODS, _FEWEST_EXAMPLES, _FEWEST_ENTITIES, _SAMPLED = 24, 40, 20, 5_000
_RAREST = 0.02
_OUTCOME = re.compile(
    r"y|label|target|class|outcome|response|churn.*|default.*|fraud.*|attrition|won|converted"
    r"|cancell?ed|late|bad|survived|returned|disputed|success.*|failed"
)
_PARTY = re.compile(
    r"customer|client|user|member|patient|subscriber|account|household|student|buyer|donor"
    r"|guest|player|driver|employee|visitor|case"
)
_NO_TOTALS = frozenset({"tax", "discount", "freight", "tip", "rank", "ranking"})
_FLAGS = {"entity": "--for", "time": "--time", "horizon": "--horizon", "steps": "--steps"}
_FLAGS |= {"target": "--target", "where": "--where", "assuming": "--assuming"}
_DAY = datetime.timedelta(days=1)


class Suggestion(NamedTuple):
    description: str
    spec: TaskSpec

    def as_dict(self) -> dict[str, Any]:
        given = ((flag, getattr(self.spec, name)) for name, flag in _FLAGS.items())
        arguments = [str(word) for pair in given if pair[1] for word in pair]
        return {"description": self.description, "arguments": arguments}


class _Events(NamedTuple):
    """A table whose rows happen, each at a date of its own or of its parent."""

    table: StoredTable
    date: StoredColumn
    days: float
    """From the first to the last."""

    @property
    def amount(self) -> StoredColumn | None:
        """Its likeliest column to add up: money or a count, or else the last of no known unit."""
        numbers = [c for c in self.table.columns if c.kind == "number"]
        units = {
            column: unit_of_column(column)
            for column in numbers
            if (column.low or 0) >= 0 and (column.nulls or 0) <= self.table.rows / 5
            if not names.has_word(column.name, _NO_TOTALS)
        }
        for kind in ("amount", "count"):
            if found := next((c for c, unit in units.items() if unit.kind == kind), None):
                return found
        # Without a quantity beside it, a price is what was paid.
        others = [c for c in units if names.words(c.name)[-1:] == ("price",)]
        others = others or [c for c in units if units[c].kind == "unknown" and len(numbers) <= 2]
        return others[-1] if others else None


class _History(NamedTuple):
    """The events of each of some entities."""

    events: _Events
    entity: str
    """As `--for` names them."""
    noun: str
    key: StoredColumn
    gap: float
    """The usual days from one of an entity's days with a row to the next."""
    is_regular: bool
    """Whether every entity has a row for each period, as readings and daily totals do."""


def suggested_questions(catalog: Catalog) -> list[dict[str, Any]]:
    """Up to five, of different forms: each one's `description` and `arguments`."""
    if not isinstance(catalog, TableCatalog):
        declared = catalog.declarations.targets if catalog.declarations else ()
        asked = (Suggestion(f"Where does {name} hold?", TaskSpec(name)) for name, _ in declared)
        return [proposal.as_dict() for proposal in asked][:_MOST_SHOWN]
    progress("Looking for questions")
    source, kept = _Proposer(catalog), list[Suggestion]()
    forms = (source.outcomes, source.lateness, source.lapses, source.series, source.follow_ups)
    with unheard(), running():
        for form in (
            *forms,
            source.items,
            source.amounts,
            source.totals,
            source.waits,
            source.links,
        ):
            if len(kept) < _MOST_SHOWN:
                tried = itertools.islice(form(), _MOST_TRIED)
                kept += itertools.islice((p for p in tried if _makes_sense(catalog, p.spec)), 1)
    return [proposal.as_dict() for proposal in kept]


def _makes_sense(catalog: TableCatalog, spec: TaskSpec) -> bool:
    if not catalog.is_small:
        return True
    try:
        task = table_task(catalog, replace(spec, options=catalog.options)).labelled()
    except RelearnError:
        return False
    if len(task) < (_FEWEST_EXAMPLES if task.target.arguments else _FEWEST_PERIODS):
        return False
    commonest = np.unique(task.labels, return_counts=True)[1].max() / len(task)
    is_ranking = task.target.is_list or len(task.target.arguments) == 2
    return bool(task.evidence) and (is_ranking or commonest <= 1 - _RAREST)


class _Proposer:
    def __init__(self, catalog: TableCatalog) -> None:
        self._catalog, self._layout = catalog, catalog.layout
        filled = (table for table in catalog.tables if table.rows >= _FEWEST_PERIODS)
        self._tables = sorted(filled, key=lambda table: (table.is_view, -table.rows))
        self._history = cache(self._measured_history)

    def _noun(self, table: StoredTable) -> str:
        """What a row is called, without the words that every table's name has."""
        every = [set(names.words(each.name.name)) for each in self._layout.tables]
        common = set.intersection(*every) if len(every) > 1 else set()
        words = [w for w in names.words(table.name.name) if w not in {*common, "dataset", "data"}]
        if not 0 < len(words) <= 3:
            return "row"
        return " ".join([*words[:-1], names.singular(words[-1])])

    # A column that is there already

    def outcomes(self) -> Iterator[Suggestion]:
        places = [(t, c) for t in self._tables if not self._is_calendar(t) for c in t.columns]
        for table, column in sorted(places, key=lambda place: -self._likeness_to_label(*place)):
            if self._likeness_to_label(table, column) <= 0:
                return
            target, who, what = _spelled(table, column), a(self._noun(table)), _words(column.name)
            spec = TaskSpec(target, likely_time(self._layout, table))
            states = states_of(self._catalog.backend, table, column)
            telling = (s.value for s in states if _OUTCOME.fullmatch(str(s.value).lower()))
            if column.kind != "category" or (value := next(telling, None)) is None:
                yield Suggestion(f"What will “{what}” be for {who}?", spec)
                continue
            still_open = unfinished(table, column, states, [value])
            spec = replace(
                spec, target=f"{target}={value}", assuming=still_open and still_open.test
            )
            yield Suggestion(f"Will {who}'s {what} be {value}?", spec)

    def _likeness_to_label(self, table: StoredTable, column: StoredColumn) -> float:
        words, values = names.words(column.name), column.distinct or 0
        is_few = column.kind == "boolean" or (column.kind == "category" and 2 <= values <= 8)
        if (
            column.name in table.primary_key
            or not (is_few or column.kind == "number")
            or values < 2
        ):
            return 0
        is_last = column is table.columns[-1]
        if names.squashed(column.name) == names.squashed(table.name.name):
            return 3
        if any(map(_OUTCOME.fullmatch, words)) and (is_few or len(words) == 1):
            return 3 + is_last / 2
        # In a log of events, a state says only which step a row records.
        if is_few and names.has_word(column.name, STATE_WORDS - {"state"}) and table.primary_key:
            return 0 if "marital" in words else 2.5
        is_subject = len(self._tables) == 1 or any(
            key.ref_table == table.name and self._layout.by_name[key.table].rows > table.rows
            for key in self._layout.foreign_keys
        )
        is_alone = len(self._tables) == 1 and not table.dated_by
        return 0.5 if is_last and ((is_subject and column.kind == "boolean") or is_alone) else 0

    def _is_calendar(self, table: StoredTable) -> bool:
        date = table.by_name.get(table.dated_by or "")
        is_daily = date is not None and date.distinct == table.rows and date.data_type == "date"
        return is_daily and not any(column.kind == "number" for column in table.columns)

    def lateness(self) -> Iterator[Suggestion]:
        for table in (table for table in self._tables if table.dated_by):
            dates = [c for c in table.columns if roles.is_date(c) and c.name != table.dated_by]
            plans = [c for c in dates if roles.is_planned(c.name)]
            ends = [c for c in dates if roles.is_ending(c.name, table.name.name) and c not in plans]
            # Fewer rows reach the last stage, and that is the one which was promised.
            for plan, end in itertools.product(plans, sorted(ends, key=lambda c: -(c.nulls or 0))):
                asked = (
                    f"{a(self._noun(table))}'s {_words(end.name)} be after its {_words(plan.name)}"
                )
                target = f"{_spelled(table, end)}>{plan.name}"
                yield Suggestion(
                    f"Will {asked}?", TaskSpec(target, likely_time(self._layout, table))
                )

    def links(self) -> Iterator[Suggestion]:
        for table in self._tables:
            keys = link_keys(self._layout, table)
            repeats = all(table.rows >= 2 * (c.distinct or 0) for c in table.columns)
            if len(keys) == len(table.columns) == 2 and repeats:
                one, other = (self._noun(self._layout.by_name[key.ref_table]) for key in keys)
                yield Suggestion(f"Which {other} goes with which {one}?", TaskSpec(_spelled(table)))

    # Events, and whose they are

    @cached_property
    def _events(self) -> list[_Events]:
        found = []
        for table in self._tables:
            date = self._date_of(table)
            if date and not names_a_snapshot(date.name) and not self._is_calendar(table):
                field = Field(date.name, date.reading, date.data_type)
                if cover := coverage(self._catalog, table.name, field, Span(1, "d")):
                    found.append(_Events(table, date, (cover.end - cover.first) / _DAY))
        return found

    def _date_of(self, table: StoredTable) -> StoredColumn | None:
        """Its own date, or that of the parent whose lines it holds."""
        for name, (route, *others) in parent_routes(self._layout, table).items():
            holder = self._layout.by_name[name]
            date = holder.by_name.get(holder.dated_by or "")
            is_event = holder is table or (
                len(route) == 1 and not _PARTY.search(self._noun(holder))
            )
            if date and roles.is_date(date) and is_event and not others and not date.doubt:
                return borrowed_column(self._layout, route, date) if route else date
        return None

    def _keys(self, table: StoredTable) -> Iterator[tuple[StoredColumn, str, str]]:
        """The keys that repeat, each with how `--for` names its entities and what they are."""
        parents = {key.columns: key.ref_table for key in link_keys(self._layout, table)}
        for column in table.columns:
            parent = self._layout.by_name.get(parents.get((column.name,)))  # type: ignore[arg-type]
            is_key = parent or (column.kind == "identifier" and names.is_key_name(column.name))
            is_filled = (column.nulls or 0) < table.rows / 5
            if is_key and is_filled and 2 <= (column.distinct or 0) <= table.rows / 1.2:
                words = [w for w in names.words(column.name) if w not in names.KEY_WORDS]
                noun = self._noun(parent) if parent else " ".join(words)
                yield column, _spelled(parent) if parent else _spelled(table, column), noun

    def _histories(self, *, regular: bool) -> Iterator[_History]:
        """People before things, and rows with a date of their own before their lines."""
        found = [
            (events, *each)
            for events in self._events
            for each in self._keys(events.table)
            if regular or (each[0].distinct or 0) >= _FEWEST_ENTITIES
            if not names.has_word(each[0].name, names.CATEGORY_WORDS)
            # As the first or the second player of a match, each key has only a part of a history.
            if not self._has_rival(events.table, each[0]) or names.subject(each[0].name) == each[2]
        ]
        found.sort(key=lambda each: (not _PARTY.search(each[3]), *_unlikeliness(each[0])))
        for each in found[: 2 * _MOST_TRIED]:
            if (history := self._history(*each)) and history.is_regular == regular:
                yield history

    def _measured_history(
        self, events: _Events, key: StoredColumn, entity: str, noun: str
    ) -> _History | None:
        at = sql.column("at")
        summaries = {
            "times": exp.Count(this=exp.Distinct(expressions=[at.copy()])),
            "days": exp.Count(this=exp.Distinct(expressions=[sql.cast(at.copy(), "DATE")])),
            "first": exp.Min(this=at.copy()),
            "last": exp.Max(this=at.copy()),
        }
        rows = self._per_key(events.table, key, {"at": events.date}, summaries)
        again = [row for row in rows if row["days"] > 1]
        if len(again) < max(len(rows) / 5, 2):
            return None
        lengths = np.array([_days(row["first"], row["last"]) for row in again])
        gaps, steps = (lengths / [row[n] - 1 for row in again] for n in ("days", "times"))
        is_steady = np.ptp(np.quantile(steps, [0.1, 0.9])) <= 0.1 * np.median(steps)
        is_regular = bool(is_steady and np.median(lengths / steps) >= _FEWEST_PERIODS)
        gap = float(np.median(steps if is_regular else gaps))
        return _History(events, entity, noun, key, gap, is_regular)

    def _per_key(
        self,
        table: StoredTable,
        key: StoredColumn,
        columns: Mapping[str, StoredColumn],
        summaries: Mapping[str, sql.Node],
    ) -> list[dict[str, Any]]:
        read = {alias: (c.name, c.reading) for alias, c in {"key": key, **columns}.items()}
        query = sql.select(
            summaries,
            sql.subquery(read_table(table.name, read), "events"),
            where=[sql.not_null(sql.column(alias)) for alias in read],
            group=[sql.column("key")],
        )
        first = query.order_by(sql.column("key")).limit(_SAMPLED)
        return list(self._catalog.backend.query(first).to_pylist())

    def _paced(self) -> Iterator[tuple[_History, TaskSpec, str]]:
        """Histories, each with a horizon in which most of its active entities come again."""
        for history in self._histories(regular=False):
            if horizon := _horizon(2 * history.gap, history.events.days):
                look_back = Span(3 * horizon.count, horizon.unit)
                where = f"count({self._rows(history)}, {look_back}) > 0"
                spec = TaskSpec(entity=history.entity, horizon=str(horizon), where=where)
                yield history, spec, f"in the next {horizon.words}"

    def _rows(self, history: _History, column: StoredColumn | None = None) -> str:
        """What a call measures, with `via` where several keys lead there."""
        table, key = history.events.table, history.key
        return _spelled(table, column) + f" via {_name(key.name)}" * self._has_rival(table, key)

    def _has_rival(self, table: StoredTable, key: StoredColumn) -> bool:
        """Whether another key of a table leads where this one does."""
        parents = {each.columns: each.ref_table for each in link_keys(self._layout, table)}
        return list(parents.values()).count(parents.get((key.name,))) > 1  # type: ignore[arg-type]

    def lapses(self) -> Iterator[Suggestion]:
        for history, spec, when in self._paced():
            rows = plural(self._noun(history.events.table))
            yield Suggestion(
                f"Will an active {history.noun} have no {rows} {when}?",
                replace(spec, target=f"count({self._rows(history)}) = 0"),
            )

    def amounts(self) -> Iterator[Suggestion]:
        for history, spec, when in self._paced():
            if amount := history.events.amount:
                total = f"{_total(amount)} in {plural(self._noun(history.events.table))}"
                yield Suggestion(
                    f"What will be an active {history.noun}'s {total} {when}?",
                    replace(spec, target=f"sum({self._rows(history, amount)})"),
                )

    def waits(self) -> Iterator[Suggestion]:
        for history, spec, _ in self._paced():
            yield Suggestion(
                f"How many days until an active {history.noun}'s next "
                f"{self._noun(history.events.table)}?",
                replace(spec, target=f"until({self._rows(history)})"),
            )

    def items(self) -> Iterator[Suggestion]:
        for history, spec, when in self._paced():
            table = history.events.table
            holders = [
                each.table
                for each in self._events
                if each.table is table
                or origin(each.table.name, *_read(each.date))[0] == table.name
            ]
            for holder in holders if _PARTY.search(history.noun) else ():
                for key, entity, noun in self._keys(holder):
                    is_thing = entity not in (history.entity, _spelled(table)) and "." not in entity
                    is_kind = names.has_word(key.name, names.CATEGORY_WORDS)
                    is_dated = is_thing and self._dates(holder, key)
                    if (
                        is_thing
                        and not (is_kind or is_dated)
                        and (key.distinct or 0) >= _FEWEST_ENTITIES
                    ):
                        yield Suggestion(
                            f"Which {plural(noun)} will {a(history.noun)} have in "
                            f"{plural(self._noun(holder))} {when}?",
                            replace(spec, target=f"list({_spelled(holder, key)})", where=None),
                        )

    def _dates(self, table: StoredTable, key: StoredColumn) -> bool:
        """Whether a key leads to the event that dates the row, such as its race."""
        date = next(each.date for each in self._events if each.table is table)
        holder = origin(table.name, *_read(date))[0]
        keys = link_keys(self._layout, table)
        return any((k.columns, k.ref_table) == ((key.name,), holder) for k in keys)

    def follow_ups(self) -> Iterator[Suggestion]:
        """Rows that only some of their parents get, and about once each, such as refunds."""
        dated = {each.table.name: each for each in self._events if each.table.dated_by}
        for child in dated.values():
            for key in link_keys(self._layout, child.table):
                parent, column = dated.get(key.ref_table), child.table.by_name[key.columns[0]]
                having = column.distinct or 0
                if (
                    not parent
                    or having > 0.7 * parent.table.rows
                    or child.table.rows > 1.5 * having
                ):
                    continue
                start = borrowed_column(self._layout, (key,), parent.date)
                firsts = {name: exp.Min(this=sql.column(name)) for name in ("start", "at")}
                rows = self._per_key(
                    child.table, column, {"start": start, "at": child.date}, firsts
                )
                lags = [_days(row["start"], row["at"]) for row in rows]
                if not lags or np.quantile(lags, 0.1) < 0:
                    continue
                if horizon := _horizon(float(np.quantile(lags, 0.9)), parent.days):
                    yield Suggestion(
                        f"Will {a(self._noun(parent.table))} have any "
                        f"{plural(self._noun(child.table))} within {horizon.counted}?",
                        TaskSpec(
                            f"any({_spelled(child.table)})",
                            _spelled(parent.table, parent.date),
                            horizon=str(horizon),
                        ),
                    )

    # Series

    def series(self) -> Iterator[Suggestion]:
        for history in self._histories(regular=True):
            events = history.events
            if events.amount and (period := _period(history.gap, events.days)):
                keys = [key for key, *_ in self._keys(events.table)]
                cells = np.prod([float(key.distinct or 1) for key in keys[:2]])
                is_grid = len(keys) > 1 and cells > max(key.distinct or 0 for key in keys[:2])
                entity, noun = history.entity, history.noun
                if is_grid:
                    entity = ",".join(_spelled(events.table, key) for key in keys[:2])
                    noun = " and ".join(noun for *_, noun in list(self._keys(events.table))[:2])
                yield _of_series(
                    events, period, self._noun(events.table), entity, f" for each {noun}"
                )

    def totals(self) -> Iterator[Suggestion]:
        for events in sorted(self._events, key=_unlikeliness):
            gap = events.days / max((events.date.distinct or 1) - 1, 1)
            is_series = events.date.distinct == events.table.rows and not any(
                self._keys(events.table)
            )
            # A period should hold enough rows for its total to be more than noise.
            least = gap if is_series else max(1, 2 * gap - 1, 15 * events.days / events.table.rows)
            is_readings = any(h.events is events for h in self._histories(regular=True))
            if (events.amount or not is_readings) and (period := _period(least, events.days)):
                yield _of_series(events, period, self._noun(events.table), None, "")


def _unlikeliness(events: _Events) -> tuple[bool, bool, int]:
    """Rows with an amount first, and those that record much before mere tallies of them."""
    is_money = events.amount is not None and unit_of_column(events.amount).dimension == "money"
    return events.amount is None, not is_money, -len(events.table.columns)


def _of_series(
    events: _Events, period: Span, noun: str, entity: str | None, whose: str
) -> Suggestion:
    table, amount, steps = events.table, events.amount, _STEPS[str(period)]
    target = f"sum({_spelled(table, amount)})" if amount else f"count({_spelled(table)})"
    name = "quarter" if period.count == 3 else period.words
    what = _total(amount) if amount else f"number of {plural(noun)}"
    return Suggestion(
        f"What will be the {what}{whose} in each of the next {steps} {name}s?",
        TaskSpec(target, entity=entity, horizon=str(period), steps=str(steps)),
    )


def _horizon(wanted: float, days: float) -> Span | None:
    """The shortest usual one that is long enough, or else the longest that the data allows."""
    fitting = [span for span in _HORIZONS if span.days * _WINDOWS <= days]
    usual = next((span for span in fitting if span.days >= 0.9 * wanted), None)
    return usual or next((span for span in fitting[::-1] if span.days >= wanted / 6), None)


def _period(least: float, days: float) -> Span | None:
    period = next((s for s in map(Span.parse, _STEPS) if s.days >= 0.9 * least), None)
    return period if period and period.days * _FEWEST_PERIODS <= days else None


def _days(start: Any, end: Any) -> float:
    return float((as_moment(end) - as_moment(start)) / _DAY)


def _read(column: StoredColumn) -> tuple[str, str]:
    return column.name, column.reading


def _name(text: str) -> str:
    return str(exp.to_identifier(text).sql())


def _spelled(table: StoredTable, column: StoredColumn | None = None) -> str:
    parts = (table.name.schema, table.name.name, column.name if column else None)
    return ".".join(map(_name, filter(None, parts)))


def _words(name: str) -> str:
    return " ".join(names.words(name)) or name


def _total(amount: StoredColumn) -> str:
    words = _words(amount.name)
    return words if "total" in words else f"total {words}"
