"""The test of the present: finds the factors that read the future, whatever they are called.

At the end of the data no future has been written. So a factor that reads it empties or jumps as
the moments near that end, and an honest one moves only as it usually does. No label is needed.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from relearn.catalog.predicates import Predicate
from relearn.catalog.rows import stored_column
from relearn.engine.counter import Counter
from relearn.logic.clauses import Aggregate, AggregateTest, Clause, Literal, Window, variables_of
from relearn.logic.terms import Var
from relearn.metrics.shift import Shift, quickening, shift_at_end
from relearn.models.frame import plain_literals
from relearn.runtime import progress, unheard
from relearn.task.forecasts.present import PeriodsOfExamples, present_of
from relearn.task.spec import Leak
from relearn.task.task import Task
from relearn.task.time.leaks import OVERWRITTEN, reads
from relearn.task.time.row_samples import SLIPS

_CLEAR_SIZE, _CLEAR_Z = math.log(2), 3.25
"""A factor fails if the share of some of its levels halves, by so many standard errors."""
_PART = 2 / 3
"""A factor that fails blames the part of it that moves most, if that moves this much as clearly."""
_CUTS = np.array([0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98])
_MORE_CHANGED = 0.3
"""If so many more of one level's rows changed later, the change may be what made the level."""
_DECISIVE = math.log(20)
"""Rows that are written because of an outcome multiply its odds by more than 20."""


class _Reading(NamedTuple):
    """Some rows that a factor measures, and the literals on each column that it reads of them."""

    rows: Aggregate
    columns: dict[Predicate, tuple[Literal, ...]]


def leaks_at_present(
    task: Task,
    factors: Sequence[Sequence[Clause]],
    contributions: Callable[[Task], np.ndarray],
    counter: Callable[[Task], Counter],
) -> list[Leak]:
    """The columns and tables through which some factors read the future of a task's source.

    Each factor is given as its clauses. `contributions` and `counter` are their model's.
    """
    target = task.target
    if not factors or target.moment is None or target.is_list or len(target.arguments) > 1:
        return []
    progress("Testing the present")
    present, periods = present_of(task)
    if not periods or not len(present):
        return []
    with unheard():
        effects = contributions(present)
        examiner = _Examiner(counter(present), periods)
        found: dict[tuple[str, str | None], Leak] = {}
        for clauses, effect in zip(factors, effects.transpose(1, 2, 0), strict=True):
            shift = max((examiner.shift(each) for each in effect), key=_clearness)
            is_decisive = target.kind != "numeric" and np.ptp(effect) > _DECISIVE
            # A rare level has few examples to lose. If it settles the outcome, losing all will do.
            least = _PART if is_decisive and shift.found in (0, 1) else 1
            fails = _clearness(shift) >= least
            blamed = list(examiner.blamed(clauses, shift, is_decisive, least)) if fails else []
            for leak in blamed or examiner.changed_later(clauses, effect[0]):
                found.setdefault((leak.column, leak.table), leak)
    return list(found.values())


def _clearness(shift: Shift) -> float:
    """1 or more for a shift that is both large and beyond doubt."""
    return min(shift.size / _CLEAR_SIZE, shift.z / _CLEAR_Z)


def _movement(shift: Shift) -> str:
    found, expected = shift.found, shift.expected
    if expected > 0.5:
        found, expected = 1 - found, 1 - expected
    how = "falls" if found < expected else "jumps"
    return f"{how} from {expected:.0%} of the examples to {found:.0%} as the data ends"


def _vanishes(shift: Shift) -> bool:
    return shift.found <= shift.expected / 10 or 1 - shift.found <= (1 - shift.expected) / 10


def _of_table(step: Predicate, shift: Shift, *, is_used: bool) -> Leak:
    """`step` is the join into a table whose very rows tell the future."""
    keys = (each.columns for each in step.arguments[::-1] if each.kind == "identifier")
    key = stored_column(step, next(filter(None, keys))[0])
    reason = f"it seems to be written later (a level of its factor {_movement(shift)})"
    return Leak(str(key), reason, is_used, str(step.table))


class _Examiner:
    """Measures the parts of a factor, to find the one that moves."""

    def __init__(self, counter: Counter, periods: Sequence[PeriodsOfExamples]) -> None:
        self._counter, self._periods = counter, periods
        self._task = task = counter.task
        forecast, moment = task.target.question, task.target.moment
        assert moment is not None
        self._own_tables = {
            moment.table,
            *(m.table for m in (forecast.outcomes if forecast else ())),
        }
        """A lull in these is a lull in the labels too, and no sign of a leak."""

    def shift(self, values: np.ndarray, among: np.ndarray | None = None) -> Shift:
        """The clearest shift in the share of examples that have a value, or one above any cut."""
        among = np.ones(len(values), bool) if among is None else among
        known = values[among & ~np.isnan(values)]
        distinct = np.unique(known)
        cuts = distinct[:-1]
        if len(cuts) > len(_CUTS):
            cuts = np.union1d(np.quantile(known, _CUTS, method="lower"), cuts[[0, -1]])
        groups = (np.isnan(values), *(values > cut for cut in cuts))
        shifts = [s for group in groups for s in self._shifts(group & among, ~group & among)]
        return max(shifts, key=_clearness)

    def _shifts(self, group: np.ndarray, others: np.ndarray) -> Iterator[Shift]:
        for numbers, times, following in self._periods:
            sizes = [np.bincount(numbers[rows], minlength=len(times)) for rows in (group, others)]
            yield shift_at_end(times, sizes[0], sizes[0] + sizes[1])
            if following is None:
                continue
            # Where entities keep their level until they leave, their leaving tells more.
            stays = following >= 0
            if stays.any() and np.mean(group[stays] != group[following[stays]]) < SLIPS:
                exits = [
                    np.bincount(numbers[rows & ~stays], minlength=len(times))
                    for rows in (group, others)
                ]
                yield quickening(times, np.array(exits)[:, :-1], np.array(sizes)[:, :-1])

    def changed_later(self, clauses: Sequence[Clause], effect: np.ndarray) -> Iterator[Leak]:
        """The columns whose levels differ in how often their rows were changed after the moment."""
        overwritten = [leak for leak in self._task.leaks if leak.reason == OVERWRITTEN]
        stamps = [
            p for p in self._task.vocabulary if p.known_at and any(reads(p, x) for x in overwritten)
        ]
        is_high = effect > effect.mean()
        for rows, columns in self._readings(clauses) if stamps else ():
            for (predicate, tests), stamp in itertools.product(columns.items(), stamps):
                if stamp.table != predicate.table or is_high.all() or not is_high.any():
                    continue
                has_passed = Literal(stamp.name, (tests[0].args[0], Var("_Stamp")))
                unchanged = self._measured(rows._replace(body=(*rows.body, has_passed)))
                is_changed = unchanged < self._count(rows)
                if abs(is_changed[is_high].mean() - is_changed[~is_high].mean()) >= _MORE_CHANGED:
                    name, when = (
                        stored_column(p, p.arguments[1].columns[0]) for p in (predicate, stamp)
                    )
                    reason = f"it owes its effect to rows whose {when.column} is after the moment"
                    yield Leak(str(name), reason, used=True)

    def blamed(
        self, clauses: Sequence[Clause], whole: Shift, is_decisive: bool, least: float
    ) -> Iterator[Leak]:
        """What a failing factor owes that to: rows that are missing, or else one of its columns.

        Events come and go with seasons, campaigns and feeds that stop. So they are left out only
        if they vanish outright, and had all but settled the outcome.
        """
        suspects: list[tuple[Shift, Predicate, Predicate | None, bool]] = []
        for rows, columns in self._readings(clauses):
            counts, step = self._count(rows), self._last_step(rows)
            if step and step.table in self._own_tables:
                step = None
            window = rows.window
            are_events = bool(
                window and (window.span or counts.sum() > 1.5 * np.count_nonzero(counts))
            )
            of_rows = self.shift((counts > 0).astype(float))
            if step and _clearness(of_rows) >= least and (not are_events or _vanishes(of_rows)):
                yield _of_table(step, of_rows, is_used=are_events and not is_decisive)
                return
            for predicate, tests in columns.items():
                shift = self.shift(self._per_row(rows, tests, counts), counts > 0)
                suspects.append((shift, predicate, step, are_events))
        if not suspects:
            return
        shift, predicate, step, are_events = max(suspects, key=lambda each: _clearness(each[0]))
        name = str(stored_column(predicate, predicate.arguments[1].columns[0]))
        reason = f"it seems to be written later (a level of its factor {_movement(whole)})"
        if not are_events:
            yield from [Leak(name, reason)] if _clearness(shift) >= _PART else ()
        elif _clearness(shift) >= least and _vanishes(shift) and _vanishes(whole):
            is_sure = is_decisive and step is not None
            yield Leak(name, reason, used=not is_sure)
            # Rows of a kind that is entered after the outcome would still count with the others.
            if is_sure and step and step.table == predicate.table and not predicate.known_at:
                yield _of_table(step, whole, is_used=False)

    def _last_step(self, rows: Aggregate) -> Predicate | None:
        """The join into the table whose rows are counted."""
        steps = [self._counter.vocabulary[x.signature] for x in rows.body if not x.is_builtin]
        keyed = (
            p for p in steps[::-1] if p.form == "relation" or p.arguments[-1].kind == "identifier"
        )
        return next((p for p in keyed if any(a.columns for a in p.arguments)), None)

    def _count(self, rows: Aggregate) -> np.ndarray:
        """With no join, the one row is the example's own."""
        return self._measured(rows) if rows.body else np.ones(len(self._task))

    def _measured(self, aggregate: Aggregate) -> np.ndarray:
        return self._counter.aggregates(self._task.target.head, [aggregate])[:, 0]

    def _per_row(
        self, rows: Aggregate, tests: tuple[Literal, ...], counts: np.ndarray
    ) -> np.ndarray:
        """A column's mean, or the share of rows that pass its tests. Their number plays no part."""
        literal, body = tests[0], tuple(dict.fromkeys((*rows.body, *tests)))
        value, argument = literal.args[1], self._counter.vocabulary[literal.signature].arguments[1]
        is_untested = len(tests) == 1 and isinstance(value, Var) and not literal.negated
        if is_untested and argument.kind == "number":
            return self._measured(rows._replace(function="mean", body=body, value=value))
        return self._measured(rows._replace(body=body)) / np.maximum(counts, 1)

    def _readings(self, clauses: Sequence[Clause]) -> Iterator[_Reading]:
        labels = self._task.target.source
        aggregates: dict[Aggregate, None] = {}
        for clause in clauses:
            if labels and any(x.signature == labels.signature for x in plain_literals(clause.body)):
                return  # Other examples' labels have their own time, and none of it is guessed.
            if plain := tuple(x for x in clause.body if isinstance(x, Literal)):
                aggregates[Aggregate("count", plain)] = None
            for test in (x for x in clause.body if isinstance(x, AggregateTest)):
                aggregates[test.aggregate] = None
                if test.aggregate.versus:
                    aggregates[test.aggregate.versus.other] = None
        for aggregate in aggregates:
            yield from self._split(aggregate)

    def _split(self, aggregate: Aggregate) -> Iterator[_Reading]:
        """The joins of a body apart from the values that it reads at their ends."""
        literals, vocabulary = aggregate.body + aggregate.part, self._counter.vocabulary
        head, window = self._task.target.head, aggregate.window
        facts = [x for x in literals if not x.is_builtin]

        def is_value(literal: Literal) -> bool:
            predicate, last = vocabulary[literal.signature], literal.args[-1]
            if predicate.form != "column" or (literal.negated and last in head.variables):
                return False
            is_joined = last in head.variables or any(last in x.args for x in facts if x != literal)
            is_join = (
                predicate.arguments[1].kind == "identifier" and is_joined and not literal.negated
            )
            return not is_join and predicate.arguments[1].columns != (predicate.dated_by,)

        values = [x for x in facts if is_value(x)]
        joins = [x.negate() if x.negated else x for x in facts if x not in values]
        joins += [x for x in values if window and window.time in x.args]
        bound = {*head.variables, *variables_of(joins)}
        columns = {}
        for literal in (x for x in values if x.args[0] in bound):
            own = set(literal.variables) - bound
            tests = (x for x in literals if x.is_builtin and own & set(x.variables))
            simple = [x for x in tests if set(x.variables) <= own | bound]
            columns[vocabulary[literal.signature]] = literal, *simple
        plain = window and Window(window.time, window.span, gap=window.gap)
        if plain is None or plain.time in bound:
            yield _Reading(Aggregate("count", tuple(joins), window=plain), columns)
