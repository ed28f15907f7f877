"""Measures features into columns, and keeps those that say something new."""

from __future__ import annotations

import hashlib
import itertools
from collections.abc import Sequence

import numpy as np

from relearn.boost.factors.columns import Column, likeness
from relearn.boost.factors.conjunctions import LARGEST_SET
from relearn.boost.factors.terms import Check
from relearn.boost.measurements.conditions import check_conditions
from relearn.boost.measurements.features import Feature, least_support
from relearn.boost.measurements.quantities import is_calendar
from relearn.boost.measurements.scopes import Literals, Scope
from relearn.engine.counter import Counter
from relearn.logic.clauses import Aggregate, Clause, Literal, Window
from relearn.logic.kinds import kind_of, yield_of
from relearn.logic.terms import Expr, Var, is_constant
from relearn.task.task import Task, row_numbers

_COST_OF_LABELS, _TRUST_IN_LABELS = 5.0, 0.85
"""Other examples' labels only echo a cause, and new examples may have no labelled relatives."""
_MERE_CALENDAR = 0.7
"""With this share of its variance between moments, a column hardly tells entities apart."""
_EXAMPLES_PER_MOMENT = 50
"""So many show that share well enough."""
_YEARS = tuple(365 * count for count in (10, 5, *range(1, 30)))
_FAMILIAR_DAYS = (*_YEARS, 180, 90, 30, 60, 14, 7, 1, 2, 3, 0.5, 0.25, 0.125)
"""The lengths at which an age in days is best cut, the plainest first."""
_HUGE = 1e30
"""Beyond this a value overflows single precision as soon as it is multiplied."""


def measured(counter: Counter, features: Sequence[Feature]) -> np.ndarray:
    """A row per feature and a column per example. A category's values are numbered from 1."""
    head = counter.task.target.head
    own = {row: f for row, f in enumerate(features) if f.categories and f.scope.is_root}
    asked = [
        Aggregate("count", f.aggregate.body) if row in own else f.aggregate
        for row, f in enumerate(features)
    ]
    values = counter.aggregates(head, asked).T
    # One query serves all the values of the example's own category, when they are asked as clauses.
    named = [
        (row, number, Clause(head, (*f.aggregate.body, Literal("=", (f.aggregate.value, value)))))
        for row, f in own.items()
        if f.aggregate.value is not None
        for number, value in enumerate(f.categories, 1)
    ]
    for row in own:
        values[row] = np.where(values[row] > 0, 0, np.nan)
    for (row, number, _), counts in zip(named, counter.counts(c for *_, c in named), strict=True):
        values[row, counts.rows] = number
    return values.clip(-_HUGE, _HUGE)


def column_of(
    feature: Feature, values: np.ndarray, direction: int = 0, size: int | None = None
) -> Column:
    """`direction` is the user's, and overrules none that the feature must have."""
    aggregate = feature.aggregate
    reads_labels = bool(feature.direction or (feature.scope.labelled and not feature.scope.clock))
    is_flag = feature.scope.is_root and aggregate.function == "share"
    kind = "date" if is_calendar(aggregate.value) else "flag" if is_flag else "number"
    return Column(
        values,
        "category" if feature.categories else kind,  # type: ignore[arg-type]
        feature.cost + _COST_OF_LABELS if reads_labels else feature.cost,
        feature.direction or direction,
        feature.output,
        None if feature.scope.is_root else feature.subject,
        _TRUST_IN_LABELS if reads_labels else 1.0,
        not aggregate.versus and not (aggregate.window and aggregate.window.half_life),
        size=size,
        marks=_FAMILIAR_DAYS if _is_in_days(feature) else (),
        guess=feature.guess,
    )


def _is_in_days(feature: Feature) -> bool:
    aggregate, clock = feature.aggregate, feature.scope.clock
    if yield_of(aggregate) == "age":
        return clock is not None and clock.kind == "date"
    return isinstance(aggregate.value, Expr) and aggregate.value.op == "days"


def _is_a_count(feature: Feature) -> bool:
    aggregate = feature.aggregate
    return aggregate.function == "count" and not (feature.scope.labelled or aggregate.versus)


def _reads_no_entity(feature: Feature, head: Literal) -> bool:
    return set(head.variables).isdisjoint(feature.aggregate.variables)


def _digest(column: Column) -> bytes:
    return hashlib.sha1(column.codes.data, usedforsecurity=False).digest()


class FeatureTable:
    """`features` and `columns` run parallel."""

    def __init__(self, task: Task) -> None:
        self.head = task.target.head
        self.features: list[Feature] = []
        self.columns: list[Column] = []
        self._activity: dict[object, Column] = {}
        self._moments = None
        if task.target.forecast and task.moments is not None:
            moments = row_numbers([task.moments])
            is_crowded = 0 < moments.max() < len(task) // 10
            self._moments = moments if is_crowded else None
        self._sizes: dict[tuple[frozenset[Literal], Window | None], int] = {}
        self._digests: dict[bytes, int] = {}
        self._least_support = least_support(len(task))

    def __len__(self) -> int:
        return len(self.features)

    def add(self, feature: Feature, values: np.ndarray, direction: int = 0) -> None:
        """Keep a feature unless it is nearly constant, or bins the examples as another does."""
        if np.count_nonzero(values) < self._least_support:
            return
        if is_calendar(feature.aggregate.value) and not feature.scope.is_root:
            return  # It only served to find dates to count from.
        is_share = yield_of(feature.aggregate) == "share"
        if is_share and np.any(values > 1):
            return  # Its part has several groundings for one of the whole: "300%" would puzzle.
        column = column_of(feature, values.astype(np.float32), direction, self._size_of(feature))
        if column.bins < 2 or (feature.aggregate.function == "distinct" and np.nanmax(values) < 2):
            return
        # These are meant to be the same for all examples of a moment, and come round again.
        is_seasonal = feature.scope.is_planned or (
            feature.scope.is_root and _reads_no_entity(feature, self.head)
        )
        is_idle = self._is_activity_again(feature, column)
        if not feature.guess and (is_idle or (not is_seasonal and self._tells_the_moment(column))):
            return
        number = self._digests.setdefault(_digest(column), len(self))
        if _is_a_count(feature):  # If it is left out, its twin counts these rows just as well.
            counted = frozenset(feature.scope.body + feature.filter)
            for window in (feature.aggregate.window, None):
                self._sizes.setdefault((counted, window), number)
        if number == len(self) or feature.guess:
            self.features.append(feature)
            self.columns.append(column)

    def _size_of(self, feature: Feature) -> int | None:
        """The column that counts all the rows of which a feature reads some."""
        scope = feature.scope
        counts_them_all = _is_a_count(feature) and not feature.filter
        bodies = scope.wider if counts_them_all or scope.is_root else (scope.body, *scope.wider)
        keys = itertools.product(map(frozenset, bodies), (feature.aggregate.window, None))
        return next((self._sizes[key] for key in keys if key in self._sizes), None)

    def keep_rows(self, rows: np.ndarray) -> None:
        """From now on, the table is about the examples at these positions alone."""
        self.columns = [column.of_rows(rows) for column in self.columns]
        self._activity = {key: column.of_rows(rows) for key, column in self._activity.items()}
        self._digests = {_digest(column): n for n, column in enumerate(self.columns)}
        if self._moments is not None:
            self._moments = np.unique(self._moments[rows], return_inverse=True)[1]

    def _is_activity_again(self, feature: Feature, column: Column) -> bool:
        """Whether a count of some dated rows mostly tells how many there are of all of them.

        "Days with a purchase of 8 ounces" would then only be a puzzling name for "days with a
        purchase". Unfiltered counts cost less, and so are added first.
        """
        aggregate, scope = feature.aggregate, feature.scope
        limit = kind_of(aggregate).most_likeness
        if scope.clock is None or scope.labelled or limit is None:
            return False
        key = aggregate.function, aggregate.window, aggregate.versus is None
        if not feature.filter and not scope.filters:
            self._activity[key] = column
            return False
        return key in self._activity and likeness(column, self._activity[key]) > limit

    def _tells_the_moment(self, column: Column) -> bool:
        """Whether all entities have much the same value at each moment, as those of one shop do."""
        if self._moments is None or column.kind == "category":
            return False
        step = max(1, len(self._moments) // (_EXAMPLES_PER_MOMENT * (self._moments.max() + 1)))
        moments, ranks = self._moments[::step], column.ranks[column.codes[::step]]
        ranks -= ranks.mean()
        between = (np.bincount(moments, ranks) ** 2 / np.bincount(moments).clip(1)).sum()
        return bool(between > _MERE_CALENDAR * (ranks @ ranks))

    def existential_tests(self) -> dict[Literals, float]:
        """Every test that plain literals can make, of related rows or own values, and its cost."""
        tests = {}
        for number, (feature, column) in enumerate(zip(self.features, self.columns, strict=True)):
            if not feature.scope.is_root:
                tests[feature.aggregate.body] = feature.cost
                continue
            sides = (True, False) if feature.quantity else (True,)
            checks = [Check(number, side, cut) for cut in column.cuts.tolist() for side in sides]
            if feature.categories:
                checks = [Check(number, True, members=(int(check.cut),)) for check in checks]
            bodies = (Clause(self.head, check_conditions(feature, c)).literals for c in checks)
            tests |= dict.fromkeys(bodies, feature.cost)
        return tests


_CLEAR = 3.0
"""How many standard errors from 0 a member's effect must be."""


def scope_of_set(table: FeatureTable, number: int, labels: np.ndarray) -> Scope | None:
    """The rows of the category that one column counts, with those of the categories like it."""
    feature = table.features[number]
    if feature.scope.is_root or feature.attribute is None or _counted(feature) is None:
        return None
    kin = [k for k, other in enumerate(table.features) if _counted(other) == _counted(feature)]
    effects, errors = _effects(np.array([table.columns[k].codes for k in kin]), labels)
    own = effects[kin.index(number)]
    is_alike = (effects * np.sign(own) > _CLEAR * errors) & (np.abs(effects) > abs(own) / 2)
    members = np.array(kin)[is_alike].tolist()
    if number not in members or not 1 < len(members) <= min(LARGEST_SET, len(kin) - 1):
        return None
    values = sorted((table.features[member].filter[-1].args[1] for member in members), key=str)
    test = Literal("member", (feature.filter[-1].args[0], Expr("list", tuple(values))))
    cost = feature.scope.cost + 1 + len(members)
    return feature.scope.filtered((*feature.filter[:-1], test), feature.attribute, cost)


def _counted(feature: Feature) -> object:
    """Equal for the features that each count the rows of one value of the same category."""
    test = feature.filter[-1] if feature.filter else None
    if test is None or test.predicate != "=" or feature.aggregate.function != "count":
        return None
    if not isinstance(test.args[0], Var) or not is_constant(test.args[1]):
        return None
    return feature.scope.body, test.args[0], feature.aggregate.window, feature.aggregate.versus


def _effects(counts: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What each count adds to the label given the others, with its standard error."""
    design, labels = counts - counts.mean(axis=1, keepdims=True), labels - labels.mean()
    inverse = np.linalg.inv(design @ design.T + np.eye(len(design)))
    effects = inverse @ (design @ labels)
    return effects, (labels - effects @ design).std() * np.sqrt(inverse.diagonal())
