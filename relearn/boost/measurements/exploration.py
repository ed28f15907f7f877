"""Grows the table of features in a few large batches, each aimed by what the last one showed."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from relearn.boost.factors.columns import Split
from relearn.boost.factors.ensemble import Boosting, Ensemble
from relearn.boost.factors.losses import Objective
from relearn.boost.measurements.category_sets import scope_of_set
from relearn.boost.measurements.features import Feature, FeatureMaker, compared
from relearn.boost.measurements.graph import Graph
from relearn.boost.measurements.related_labels import (
    label_features,
    label_scopes,
    narrower_scopes,
    shows_a_trend,
)
from relearn.boost.measurements.scopes import Literals, Scope, extensions, root_scope
from relearn.boost.measurements.table import FeatureTable
from relearn.boost.measurements.walks import link_scopes
from relearn.catalog.predicates import Predicate
from relearn.engine.counter import Counter
from relearn.logic.clauses import Aggregate
from relearn.logic.terms import Var
from relearn.runtime import progress, should_stop
from relearn.task.task import Task

_EFFORT = (500, 90, 40, 20)
"""For each batch, about how many small queries it may cost."""
_ROWS_PER_EFFORT = 50_000
_FEATURES_PER_EFFORT = 12
_MOST_EXTENDED = 12
_MOST_CELLS = 200_000_000
_CELLS_AT_ONCE = 12_000_000
_SCOUT = Boosting(max_conditions=2, learning_rate=0.3, max_rounds=10)


class Language(NamedTuple):
    max_steps: int = 3
    labels: Predicate | None = None
    """The labels of training examples, if rules may read them."""
    existential: bool = False
    """Whether to ask only if rows exist, as classical relational learners do."""


class _Offer(NamedTuple):
    scope: Scope
    promise: float = 0.0


class Explorer:
    """`sample` has the examples to evaluate; rules must stay affordable on the whole of `task`."""

    def __init__(self, task: Task, sample: Task, objective: Objective, language: Language) -> None:
        self.task, self.sample, self.objective, self.language = task, sample, objective, language
        labels = language.labels
        self.graph = Graph(task, [labels] if labels and len(task.target.arguments) == 2 else [])
        # Routes from one end alone must not run through links, the example's own among them.
        self.plain_graph = Graph(task)
        self.root = root_scope(self.plain_graph)
        self.maker = FeatureMaker(self.plain_graph, self.root)
        self.table = FeatureTable(task.target.head, len(sample))
        self._counter = Counter(sample, abandonable=True)
        self._asked: set[Aggregate] = set()
        self._opened: dict[Literals, Scope] = {}
        self._waiting: list[Scope] = []
        self._ends = {part: _distinct_ends(part) for part in (task, sample)}
        self._rows_per_effort = float(_ROWS_PER_EFFORT)

    def explore(self, rng: np.random.Generator) -> FeatureTable:
        first = [self.root, *self._first_scopes()]
        usual = [
            self._rows(s, self.sample) for s in first if not s.is_brief and self._affordable(s)
        ]
        self._rows_per_effort = max(self._rows_per_effort, min(max(usual), 100 * len(self.sample)))
        offers = [_Offer(scope) for scope in first]
        for batch, effort in enumerate(_EFFORT):
            progress("Counting features", batch, len(_EFFORT))
            if batch:
                promises, scores = self._promises(rng)
                offers = list(self._next_offers(promises))
                self._sharpen(promises, scores)
            features = self._chosen_features(offers, effort)
            self._evaluate(features)
            if should_stop() or (batch and not features):
                break
        return self.table

    def _first_scopes(self) -> Iterator[Scope]:
        if not self.language.max_steps:
            return
        labels = self.language.labels
        yield from extensions(self.plain_graph, self.root, 200)
        yield from link_scopes(self.graph, labels, 24)
        if labels:
            yield from label_scopes(self.plain_graph, labels)

    def _promises(self, rng: np.random.Generator) -> tuple[dict[Split, float], np.ndarray]:
        """What each test gains in a short run of boosting, beyond chance; and the run's scores.

        Requiring that much keeps noise from shaping the features, which later validation could
        not see.
        """
        if not len(self.table):
            return {}, np.zeros_like(self.objective.targets)
        columns = self.table.columns()
        scout = Ensemble(columns, self.objective, _SCOUT, rng)
        while scout.rounds < _SCOUT.max_rounds and not should_stop():
            scout.boost()
        promises: dict[Split, float] = defaultdict(float)
        for step in scout.steps:
            conjunction = step.term.conjunction
            if step.gain > (1 + len(conjunction)) * math.log(10 + len(columns)):
                for split in conjunction:
                    promises[split] += step.gain / len(conjunction)
        return promises, scout.scores

    def _sharpen(self, promises: dict[Split, float], scores: np.ndarray) -> None:
        """Add a threshold to a strong column whose true one falls inside a bin."""
        table = self.table
        strongest: dict[int, Split] = {}
        for split in sorted(promises, key=lambda split: -promises[split])[:12]:
            feature = table.features[split.columns[0]]
            if len(table.cuts[split.columns[0]]) > 1 and not feature.direction:
                strongest.setdefault(split.columns[0], split)
        if self.objective.outputs > 1 or not strongest or should_stop():
            return
        model = np.hstack([scores, *self.objective.derivatives(scores)]).T
        aggregates = [table.features[column].aggregate for column in strongest]
        columns = Counter(self.sample).aggregates(table.head, aggregates).T
        for (column, split), values in zip(strongest.items(), columns, strict=True):
            if (cut := table.sharper_cut(split, values, *model)) is not None:
                table.add_cut(column, values, cut)

    def _next_offers(self, promises: dict[Split, float]) -> Iterator[_Offer]:
        by_scope: dict[Literals, float] = defaultdict(float)
        narrowed: dict[int, _Offer] = {}
        strongest = sorted(promises, key=lambda split: -promises[split])
        for split in strongest:
            column, promise = split.columns[0], promises[split]
            by_scope[self.table.features[column].scope.body] += promise
            if column not in narrowed and (scope := self._narrowed(split)):
                narrowed[column] = _Offer(scope, promise)
        self.maker.divide(self.table.features[split.columns[0]] for split in strongest)
        yield from narrowed.values()
        yield from self._sets({split: promises[split] for split in strongest[:12]})
        yield from map(_Offer, self._waiting)
        extended = 0
        for scope in sorted(self._opened.values(), key=lambda s: (-by_scope[s.body], s.cost)):
            promise = by_scope[scope.body]
            if scope.labelled:
                if promise and not scope.filters:
                    yield from (_Offer(s, promise) for s in narrower_scopes(self.maker, scope))
            elif scope.is_brief:
                if promise:
                    yield _Offer(replace(scope, is_brief=False, cost=scope.cost + 0.5), promise)
            else:
                yield _Offer(scope, promise)
                if not scope.filters:
                    yield from (_Offer(s, promise / 2) for s in self.maker.windows(scope))
                is_open = scope.steps == 1 and not scope.filters
                may_extend = 0 < scope.steps < self.language.max_steps and extended < _MOST_EXTENDED
                if may_extend and (promise or is_open):
                    extended += 1
                    further = extensions(self.plain_graph, scope, 20)
                    yield from (_Offer(s, promise / 4) for s in further)

    def _sets(self, promises: dict[Split, float]) -> Iterator[_Offer]:
        if not promises or self.objective.outputs > 1 or self.language.existential:
            return
        columns = self.table.columns()
        for split, promise in promises.items():
            scope = scope_of_set(self.table, columns, split.columns[0], self.objective)
            if scope and scope.filters <= 2:
                # Its count alone is one query, so that is asked even where the rest must wait.
                yield _Offer(replace(scope, is_brief=True), math.inf)
                yield _Offer(scope, promise)

    def _narrowed(self, split: Split) -> Scope | None:
        """The rows that a promising test is about."""
        feature = self.table.features[split.columns[0]]
        scope, quantity, attribute = feature.scope, feature.quantity, feature.attribute
        if scope.is_root or attribute is None or scope.filters >= 2:
            return None
        test = feature.filter
        if quantity and (comparison := {"min": "<", "max": ">="}.get(feature.aggregate.function)):
            test = (*quantity.chain, compared(quantity.term, comparison, self.table.cut(split)))
        return scope.filtered(test, attribute, scope.cost + 2) if test else None

    def _chosen_features(self, offers: Iterable[_Offer], effort: float) -> list[Feature]:
        """The new features of the scopes that promise most for their price, within `effort`."""

        def appeal(offer: _Offer) -> float:
            price = 1 + self._rows(offer.scope, self.sample) / self._rows_per_effort
            return round(math.log1p(offer.promise) - offer.scope.cost / 2 - math.log(price), 6)

        ranked = sorted((o for o in offers if self._affordable(o.scope)), key=appeal, reverse=True)
        self.maker.prepare(offer.scope for offer in ranked[:30])
        room = min(
            1000 + effort * _FEATURES_PER_EFFORT, _MOST_CELLS // len(self.sample) - len(self.table)
        )
        chosen: list[Feature] = []
        self._waiting = []
        for scope, promise in ranked:
            features = self._new_features(scope) if effort > 0 and len(chosen) < room else None
            price = self._price(scope, features or ())
            if features is None or (scope.steps and chosen and price > max(effort, 30)):
                self._waiting += [scope] * (not promise and scope.body not in self._opened)
                continue
            effort -= 0 if scope.is_root else price
            self._opened[scope.body] = scope
            self._asked.update(feature.aggregate for feature in features)
            chosen += features
        return chosen

    def _new_features(self, scope: Scope) -> list[Feature]:
        if scope.labelled and self.language.labels:
            features = list(label_features(self.task, self.language.labels, scope))
        else:
            self.maker.prepare([scope])
            features = self.maker.features(scope)
        if self.language.existential and not scope.is_root:
            # The extremes are asked only to find thresholds.
            features = [f for f in features if f.aggregate.function in ("count", "min", "max")]
            features = [f for f in features if not (f.attribute and f.attribute.kind == "absence")]
        return [feature for feature in features if feature.aggregate not in self._asked]

    def _price(self, scope: Scope, features: Iterable[Feature]) -> float:
        """Features of one attribute share a query."""
        queries = len(
            {
                (f.attribute.variable, bool(f.filter)) if f.attribute else f.aggregate
                for f in features
            }
        )
        return queries * (1 + self._rows(scope, self.sample) / self._rows_per_effort)

    def _rows(self, scope: Scope, task: Task) -> float:
        """About how many rows counting a scope joins."""
        starts = self._ends[task].get(scope.origin, len(task))
        return scope.fan * min(starts, len(task) / scope.last_fan)

    def _affordable(self, scope: Scope) -> bool:
        most = max(5e6, 4 * self.graph.largest_table, 100 * len(self.task))
        # The labels of an example's siblings take a query or two, and often say the most.
        if scope.labelled and scope.steps == 1 and self._rows(scope, self.sample) <= 1e7:
            most = max(most, 2e8)
        return self._rows(scope, self.task) <= most

    def _evaluate(self, features: Sequence[Feature]) -> None:
        stride = max(100, _CELLS_AT_ONCE // len(self.sample))
        for start in range(0, len(features), stride):
            if start and should_stop():
                return
            batch = features[start : start + stride]
            values = self._counter.aggregates(self.table.head, [f.aggregate for f in batch])
            ranges = defaultdict(list)
            for position, feature in enumerate(batch):
                if feature.quantity and feature.aggregate.function != "sum":
                    ranges[feature.quantity].append(position)
            for quantity, positions in ranges.items():
                self.maker.observe(quantity, values[:, positions].ravel())
            # Of features that turn out equal, the table keeps the first: let that be the simplest.
            for position in sorted(range(len(batch)), key=lambda position: batch[position].cost):
                feature, column = batch[position], values[:, position]
                if self.language.existential and not feature.scope.is_root:
                    if feature.aggregate.function != "count":
                        continue
                    column = np.minimum(column, 1)
                if not feature.direction or shows_a_trend(feature, column, self.objective):
                    self.table.add(feature, column)


def _distinct_ends(task: Task) -> dict[Var | None, int]:
    """For a link, how many different things stand at each end."""
    target = task.target
    if len(target.arguments) < 2:
        return {}
    return {
        variable: max(pc.count_distinct(task.keys[name]).as_py() for name in argument.columns)
        for variable, argument in zip(target.head.variables, target.arguments, strict=True)
    }
