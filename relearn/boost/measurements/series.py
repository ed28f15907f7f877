"""The earlier rows of the example's own table: by its whole key, by each part, and with no key.

Their labels hold the obvious guesses, such as the last value or that of a week ago.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from relearn.boost.measurements.features import Feature, FeatureMaker
from relearn.boost.measurements.histories import whole_past
from relearn.boost.measurements.related_labels import LABEL, OTHER, label_tests
from relearn.boost.measurements.scopes import (
    MOST_RELATED_ATTRIBUTES,
    Attribute,
    Literals,
    Node,
    Scope,
    joined,
    surroundings,
)
from relearn.boost.measurements.seasons import (
    WEEK,
    WEEKS_OF_A_YEAR,
    YEAR,
    Rhythm,
    Season,
    numbered_season,
    on_the_day,
    seasons,
)
from relearn.catalog.predicates import Predicate
from relearn.engine.counter import Counter
from relearn.logic.clauses import Aggregate, Literal
from relearn.logic.kinds import KINDS
from relearn.logic.kinds.base import Subject
from relearn.logic.kinds.pace import USUAL_ROWS, Pace, within
from relearn.logic.terms import MOMENT, Expr, Term, Var

Key = tuple[Predicate, ...]
"""Columns of the example's table. Its history is the earlier rows that agree with it in them."""

_MOST_KEYS, _MOST_NUMBERS = 4, 6
"""The columns that are tried as keys, and those that are set against their own past."""
_MOST_EVENTS, _MOST_OUTCOMES = 2_000_000, 250_000
"""A history with no key reads the whole table. Weighing each outcome by its party also sorts it."""
_SEASONS_AVERAGED = 4
_NEARLY_ALL = 0.9


class Series:
    """`labels` is None where other examples' labels may not be read."""

    def __init__(self, maker: FeatureMaker, labels: Predicate | None) -> None:
        self._maker, self._graph, self._task = maker, maker.graph, maker.graph.task
        target = self._task.target
        assert target.moment is not None
        self._example, self._table = target.head.variables[0], target.moment.table
        self._labels = labels if labels and labels.form == "column" else None
        self._rhythm = Rhythm.of(self._task)
        self._own = [a for a in maker.root.attributes if len(a.chain) == 1 and a.variable]
        columns = [
            p for p in self._graph.predicates if p.table == self._table and p.form == "column"
        ]
        self._dating = self._graph.dating(columns[0]) if columns else None
        self._events = self._graph.rows(target.moment)

        identifiers = [p for p in columns if p.arguments[1].kind == "identifier"]
        self._identifiers = sorted(identifiers, key=lambda p: -self._values(p))[:_MOST_KEYS]
        self._columns = [p for p in columns if p.name != target.moment.name and p != self._dating]
        self._whole_key: Key | None = None
        self._histories: dict[Key, Scope] = {}

    def scopes(self, counter: Counter) -> list[Scope]:
        """A scope of labels for each key, and one of all the columns for the whole key."""
        if self._dating is None:
            return []
        whole = self._whole_key = self._key_of_a_series(counter)
        keys: list[Key] = [] if whole is None else [whole, *((part,) for part in whole)]
        keys += [(part,) for part in self._identifiers]
        keys += list(itertools.combinations(self._identifiers[:3], 2))
        # Without a horizon, a class may be known only years after its row, as a loan's is.
        is_timely = self._task.target.kind == "numeric" or self._task.horizon is not None
        if is_timely and self._events <= _MOST_EVENTS:
            keys.append(())
        keys = [key for key in dict.fromkeys(keys) if key or keys[-1] == ()]
        self._histories = {key: self._history(key, rank) for rank, key in enumerate(keys)}
        found = [replace(s, labelled=OTHER) for s in self._histories.values() if self._labels]
        if whole is not None and len(whole) != 1 and whole in self._histories:
            found.append(self._with_columns(self._histories[whole]))
        return found

    def covers(self, scope: Scope) -> bool:
        """Whether a scope of other examples' labels is one of these under other names."""
        own = ([literal.predicate for literal in s.body] for s in self._histories.values())
        return bool(scope.labelled) and [literal.predicate for literal in scope.body] in own

    def _values(self, column: Predicate) -> int:
        return self._graph.distinct_values(column, 1) or 1

    def _key_of_a_series(self, counter: Counter) -> Key | None:
        """The fewest columns that, with the moment, tell the table's rows apart."""
        target = self._task.target
        assert target.moment is not None
        primary = set(target.arguments[0].columns)
        key = tuple(p for p in self._columns if primary.issuperset(p.arguments[1].columns))
        if primary == {name for p in (*key, target.moment) for name in p.arguments[1].columns}:
            return key
        if target.kind != "numeric":
            return None
        # Stores and brands are often numbered, under names that do not say so.
        possible = [
            p for p in self._columns if p.arguments[1].data_types in (("text",), ("integer",))
        ]
        possible = [p for p in possible if p.arguments[1].kind != "text"]
        possible.sort(key=lambda p: p.arguments[1].kind != "identifier")
        moments = self._graph.distinct_values(target.moment, 1) or self._events
        keys = (
            key
            for size in range(_MOST_KEYS)
            for key in itertools.combinations(possible[: _MOST_KEYS + 1], size)
            if moments * math.prod(map(self._values, key)) >= _NEARLY_ALL * self._events
        )
        for key in itertools.islice(keys, _MOST_KEYS):
            history = self._history(key, 0)
            latest = within(whole_past(history, Aggregate("count", history.body)), last=1)
            (tied,) = counter.aggregates(target.head, [latest]).T
            # It has a history, and that has one row at a time.
            if np.mean(tied > 0) > 0.5 and np.mean(tied[tied > 0] == 1) > _NEARLY_ALL:
                return key
        return None

    def _same(self, key: Key) -> Literals:
        shared = ((p.name, Var(f"Same_{p.name}")) for p in key)
        return tuple(Literal(n, (row, v)) for n, v in shared for row in (self._example, OTHER))

    def _peers(self, key: Key) -> Literals:
        """The rows of the example's own moment that agree with it in a key, itself among them."""
        assert self._dating is not None
        now = Var("Now")
        at_once = Literal(self._dating.name, (OTHER, now)), Literal("=", (now, MOMENT))
        return (*self._same(key), *at_once)

    def _history(self, key: Key, rank: int) -> Scope:
        assert self._dating is not None
        when = Var(f"Then{rank}")
        clock = Attribute(
            "date", (Literal(self._dating.name, (OTHER, when)),), when, (self._dating, 1)
        )
        combinations = math.prod(map(self._values, key))
        return Scope(
            self._same(key) or clock.chain,
            (),
            (),
            frozenset([self._task.target.arguments[0].type]),
            self._example,
            max(self._events / combinations, 2.0),
            steps=1,
            cost=1 + math.log(2 + rank),
            is_brief=True,
            clock=clock,
            events=self._events,
            is_shared=True,
        )

    def _with_columns(self, history: Scope) -> Scope:
        row = Node(OTHER, self._task.target.arguments[0].type)
        _, found = surroundings(
            self._graph, [row], 0, history.passed, None, MOST_RELATED_ATTRIBUTES
        )
        keys = {literal.predicate for literal in history.body}
        others = tuple(a for a in found if a.chain and a.chain[0].predicate not in keys)
        return replace(history, attributes=others, is_brief=False)

    def features(self, counter: Counter) -> Iterator[Feature]:
        """What is measured before anything else."""
        lively = {}
        for key, history in self._histories.items():
            self._maker.measure_pace(history, counter)
            if self._maker.has_rows(history):
                lively[key] = history
        for key, history in lively.items() if self._labels else ():
            yield from self._of_labels(key, replace(history, labelled=OTHER))
        for history in list(lively.values())[:1]:
            yield from self._against_its_past(history)
        # Rows about whole months are dated by the month's end, and so none is of the moment.
        moment = self._task.target.moment
        if self._whole_key and self._dating and moment and self._dating.name == moment.name:
            yield from self._against_its_peers(self._whole_key)

    # The labels of earlier rows

    def _level(self, history: Scope) -> Aggregate | None:
        """The mean label or the share of positives, over the whole past."""
        assert self._labels is not None
        body = (*history.body, Literal(self._labels.name, (OTHER, LABEL)))
        if self._task.target.kind == "numeric":
            return whole_past(history, Aggregate("mean", body, LABEL))
        if self._task.target.kind == "binary":
            ((_, test),) = label_tests(self._task)
            return whole_past(history, Aggregate("share", body, part=(test,)))
        return None

    def _of_labels(self, key: Key, history: Scope) -> Iterator[Feature]:
        if (level := self._level(history)) is None:
            return
        pace, cost = self._maker.pace(history), history.cost + 1
        found = [("last", within(level, last=1)), ("usual", pace.recent_rows(level)[0])]
        if key:
            found += [("usual", each) for each in self._shrunk(key, level, pace)]
        # A part of the key has the seasons of the whole, at the price of another scan for each.
        if self._rhythm and key in self._seasonal_keys():
            found += self._a_season_ago(level, pace, self._rhythm)
        elif key in self._seasonal_keys() and (length := numbered_season(self._task)):
            found += _so_many_ago(level, length) if pace.history > length else []
        for guess, aggregate in found:
            extra = 1.0 if aggregate.versus else 0.5
            yield Feature(aggregate, history, cost + extra, guess=guess)
        if len(key) == 1 and self._events <= _MOST_OUTCOMES:
            yield from self._beyond_expectation(key, history, level)

    def _seasonal_keys(self) -> list[Key]:
        if self._whole_key is not None:
            return [self._whole_key]
        return list(self._histories)[: None if self._task.target.kind == "numeric" else 1]

    def _shrunk(self, key: Key, level: Aggregate, pace: Pace) -> Iterator[Aggregate]:
        """Toward the history by the rest of the key, where a history of its own is often short."""
        if pace.rows > 10 * USUAL_ROWS and len(key) == 1:
            return
        for rest in itertools.combinations(key, len(key) - 1):
            wider = self._histories.get(rest) or self._history(rest, len(self._histories))
            if (rest or self._events <= _MOST_EVENTS) and (group := self._level(wider)):
                yield level.against("toward", group)

    def _a_season_ago(
        self, level: Aggregate, pace: Pace, rhythm: Rhythm
    ) -> Iterator[tuple[str, Aggregate]]:
        assert level.window is not None
        when, is_number = level.window.time, self._task.target.kind == "numeric"
        rows_a_day = pace.rows / max(pace.history, rhythm.step)
        for season in seasons(rhythm):
            is_filled = rows_a_day * max(season.width, rhythm.step) * _SEASONS_AVERAGED >= 1
            if is_filled and pace.history > season.days:
                alike = level._replace(body=(*level.body, *season.same_place(when)))
                yield "usual", within(alike, span=_SEASONS_AVERAGED * season.days)
                if is_number:
                    yield from _of_a_season(level, alike, season, rhythm)
        if is_number and rhythm.step <= WEEK and pace.history > WEEKS_OF_A_YEAR:
            hour = Season(1, ("hour",), 0).same_place(when) if rhythm.step < 1 else ()
            then = level._replace(body=(*level.body, on_the_day(when, -WEEKS_OF_A_YEAR), *hour))
            span = _SEASONS_AVERAGED * WEEK
            before = within(level, span=WEEKS_OF_A_YEAR + span, gap=WEEKS_OF_A_YEAR)
            yield "season", then
            yield "scaled", then.against("*", within(level, span=span).against("/", before))

    def _beyond_expectation(self, key: Key, history: Scope, level: Aggregate) -> Iterator[Feature]:
        outcome = _as_number(level)
        subject = Subject(history.fan, is_dated=True)
        for party in self._identifiers[:3] if outcome is not None else ():
            named = Literal(party.name, (OTHER, Var("Party")))
            for kind in (k for k in KINDS.values() if k.reads == "outcome" and party not in key):
                whole = Aggregate(kind.name, level.body, outcome, (named,), level.window)
                for aggregate, extra in kind.first_look(whole, subject, self._maker.pace(history)):
                    yield Feature(aggregate, history, history.cost + 2 + extra)

    # The other columns of the example's own row

    def _numbers(self) -> Iterator[tuple[Aggregate, Literal, str]]:
        """Each own number, the literal that reads it of another row, and how to compare the two."""
        units = ((a, self._maker.quantities.unit(a)) for a in self._own if a.kind == "number")
        keys = {column.name for column in self._whole_key or ()}
        amounts = [(a, u) for a, u in units if u.may_average and a.chain[0].predicate not in keys]
        for own, unit in amounts[:_MOST_NUMBERS]:
            theirs = Literal(own.chain[0].predicate, (OTHER, Var("Theirs")))
            yield Aggregate("max", own.chain, own.variable), theirs, "/" if unit.may_divide else "-"

    def _against_its_past(self, history: Scope) -> Iterator[Feature]:
        """Today's price against the usual one, the last, the first and the highest."""
        pace = self._maker.pace(history)
        for own, theirs, contrast in self._numbers():
            mean = whole_past(history, Aggregate("mean", (*history.body, theirs), theirs.args[1]))
            usual, _ = pace.recent_rows(mean)
            peak = usual._replace(function="max")
            pasts = [usual, within(mean, last=1), peak, within(mean, first=1)]
            for rank, past in enumerate(pasts):
                yield Feature(own.against(contrast, past), history, history.cost + 2 + rank / 2)
            # A guess from a season ago is off by what has changed since, such as the weather.
            for season in (
                seasons(self._rhythm) if self._rhythm and self._whole_key is not None else ()
            ):
                assert mean.window is not None
                alike = mean._replace(body=(*mean.body, *season.same_place(mean.window.time)))
                yield Feature(
                    own.against(contrast, within(alike, last=1)), history, history.cost + 3
                )

    def _against_its_peers(self, whole: Key) -> Iterator[Feature]:
        """A price against those of the store's other products that week, or of other stores."""
        for key in itertools.combinations(whole, len(whole) - 1):
            body = self._peers(key)
            scope = Scope(body, (), (), frozenset(), self._example, steps=1, cost=3.0)
            for own, theirs, contrast in self._numbers():
                mean = Aggregate("mean", joined(body, [theirs]), theirs.args[1])
                yield Feature(own.against(contrast, mean), scope, scope.cost + 2)


def _of_a_season(
    level: Aggregate, alike: Aggregate, season: Season, rhythm: Rhythm
) -> Iterator[tuple[str, Aggregate]]:
    """The value of a season ago, and what it would be after the growth since then."""
    # Where many rows share an hour, the latest alone would be that of the hour's end.
    is_crowded = rhythm.step < season.width / 2
    then = within(alike, span=season.days) if is_crowded else within(alike, last=1)
    yield "season", then
    recent = within(level, span=season.days)
    before = within(level, span=2 * season.days, gap=season.days)
    yield "scaled", then.against("*", recent.against("/", before))
    span = _SEASONS_AVERAGED * season.days
    yield (
        "scaled",
        within(alike, span=span).against("*", recent.against("/", within(level, span=span))),
    )
    # A leap year is a day longer, and the row of a whole year ago must still lie beyond the gap.
    gap = season.days + 1 if season.days == YEAR else season.days
    for rows in (1, 3):
        latest, earlier = within(level, last=rows), within(level, last=rows, gap=gap)
        yield "scaled", then.against("*", latest.against("/", earlier))
    if season.days < YEAR and not is_crowded:  # A holiday does not move the median.
        yield "usual", within(alike, last=_SEASONS_AVERAGED + 1)._replace(function="median")


def _so_many_ago(level: Aggregate, length: int) -> list[tuple[str, Aggregate]]:
    """Where time is a number, the value of a season ago, plain and scaled by the growth since."""
    then = within(level, span=length, gap=length - 1)
    before = within(level, span=2 * length, gap=length)
    return [
        ("season", then),
        ("scaled", then.against("*", within(level, span=length).against("/", before))),
    ]


def _as_number(level: Aggregate) -> Term | None:
    """The label as a number: itself, or 1 for a positive and else 0."""
    tests: Sequence[Literal] = level.part
    match tests:
        case ():
            return level.value
        case (Literal("=", (label, positive), False),):
            return Expr("position", (label, positive))
    return None
