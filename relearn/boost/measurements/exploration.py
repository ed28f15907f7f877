"""Grows the table of features in a few large batches, each aimed by what the last one showed."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from relearn.boost import sampling
from relearn.boost.factors.guesses import best_guess
from relearn.boost.factors.losses import Outcome
from relearn.boost.factors.search import Limits
from relearn.boost.factors.selection import Card, ForwardSelection
from relearn.boost.measurements import roles
from relearn.boost.measurements.budget import Budget
from relearn.boost.measurements.features import Feature, FeatureMaker
from relearn.boost.measurements.graph import Graph
from relearn.boost.measurements.histories import whole_past
from relearn.boost.measurements.past_outcomes import guesses, past_outcomes
from relearn.boost.measurements.plans import planned_scopes, with_its_day
from relearn.boost.measurements.quantities import compared
from relearn.boost.measurements.related_labels import (
    guarded,
    label_features,
    label_scopes,
    narrower_scopes,
    shows_a_trend,
)
from relearn.boost.measurements.scopes import Literals, Scope, extensions, root_scope
from relearn.boost.measurements.seasons import Rhythm, parts_of_the_moment
from relearn.boost.measurements.series import Series
from relearn.boost.measurements.table import FeatureTable, measured, scope_of_set
from relearn.boost.measurements.walks import NamedWalk, link_scopes
from relearn.catalog.predicates import Predicate
from relearn.engine.counter import Counter
from relearn.logic.clauses import Aggregate
from relearn.logic.kinds import kind_of
from relearn.logic.terms import STEP
from relearn.models.rules import Unused
from relearn.runtime import progress, should_stop
from relearn.task.task import Task

_EFFORT = (500, 90, 40, 20)
"""For each batch, about how many small queries it may cost."""
_FEATURES_PER_EFFORT = 12
"""About what one query yields. It bounds a batch where queries are cheap and features many."""
_MOST_FIRST_JOINS = 200
_MOST_EXTENDED = 12
"""The scopes from which one batch takes a further join."""
_LEAST_LOOK, _FEWEST_WINDOWS = 12, 20
"""The effort that any history gets, and the features: its activity and a few means."""
_MOST_NARROWED = 12
"""The promising columns whose rows one batch looks at on their own."""
_MOST_CELLS = 60_000_000
"""Features times examples. A cell takes five bytes."""
_CELLS_AT_ONCE = 8_000_000
"""Values arrive in double precision, so these take 64 MB before they are packed."""
_LOOKED_AT_CLOSELY = 6
"""The subjects that one batch measures over every window."""
_LONG_HISTORY = 20
"""With more rows than this to an entity, a narrowed history is seldom more than counted."""
_SCOUT = Limits(max_factors=3, max_conditions=2, beam_size=2)
"""The quick search after each batch. Each may add this many factors to those of the last."""


class Language(NamedTuple):
    """What may be measured."""

    max_steps: int = 3
    labels: Predicate | None = None
    """The labels of training examples, if rules may read them."""
    existential: bool = False
    """Whether to ask only if rows exist, as classical relational learners do."""
    direction: Callable[[Feature], int | None] = lambda feature: 0
    """The way that the user wants a feature's effect to run: 1, -1, 0 for either, None for not."""
    walks: Sequence[NamedWalk] = ()
    """For a link target, the ways between its two ends that are to be measured first."""


class _Offer(NamedTuple):
    scope: Scope
    gain: float = 0.0


class Explorer:
    """Finds the features of a task."""

    def __init__(self, task: Task, language: Language) -> None:
        self.task, self.language = task, language
        labels, windows = language.labels, not language.existential
        links = [labels] if labels and len(task.target.arguments) == 2 else []
        self.graph = Graph(task, links, windows=windows)
        # Routes from one end alone must not run through links, the example's own among them.
        self.plain_graph = Graph(task, windows=windows)
        self.root = root_scope(self.plain_graph)
        if windows:
            self.root = with_its_day(self.plain_graph, self.root)
        self.maker = FeatureMaker(self.plain_graph, self.root)
        self._first = [self.root, *self._first_scopes()]
        self.budget = Budget(task, self._first, self.graph.largest_table)
        self.scout: Card | None = None
        """The factors that the search between batches has found so far."""
        self._asked: dict[Aggregate, Feature] = {}
        self._opened: dict[Literals, Scope] = {}
        self._waiting: list[Scope] = []
        self._looked_at: set[Hashable] = set()

    def sample(self, rng: np.random.Generator) -> Task:
        """The examples to measure. Where a table is too large for many, there are fewer."""
        examples, entities = self.budget.affordable_shares()
        size = min(sampling.SEARCH_SIZE, round(examples * len(self.task)))
        return sampling.sample_of(self.task, *sampling.drawn(self.task, size, rng, entities))

    def explore(
        self, sample: Task, outcome: Outcome, thinning: np.random.Generator | None = None
    ) -> FeatureTable:
        """Measure the examples of `sample`, whose labels are `outcome`.

        With `thinning`, plain cases may be left out on the way. The table is then about the
        attributes `examples` and `outcome`.
        """
        self.examples, self.outcome = sample, outcome
        self._counter = Counter(sample, abandonable=True)
        self.table = FeatureTable(sample)
        self.budget.use_sample(sample)
        scopes, closer = self._own_past()
        offers = [_Offer(guarded(s, self._counter)) for s in scopes if self.budget.affords(s)]
        for batch, effort in enumerate(_EFFORT):
            progress("Measuring", batch, len(_EFFORT))
            if batch:
                gains = self._gains(batch)
                offers, closer = list(self._next_offers(gains)), self._closer_look(gains)
            if batch == 1 and thinning:
                self._thin(thinning)
            features = closer + self._chosen_features(offers, effort)
            self._evaluate(features)
            if should_stop() or (batch and not features):
                break
        return self.table

    def _own_past(self) -> tuple[list[Scope], list[Feature]]:
        """The scopes to open first, and the features that are measured whatever else there is."""
        scopes, features, target = self._first, list[Feature](), self.task.target
        if self.language.existential or not self.language.max_steps:
            return scopes, features
        if target.moment and not target.forecast and len(target.arguments) == 1:
            series = Series(self.maker, self.language.labels)
            own = series.scopes(self._counter)
            scopes = [*own, *(scope for scope in scopes if not series.covers(scope))]
            features += series.features(self._counter)
        if rhythm := Rhythm.of(self.task):
            parts = parts_of_the_moment(self.task, rhythm)
            features += [Feature(Aggregate("max", (), part), self.root, 2.0) for part in parts]
        if target.forecast and target.forecast.steps:
            features.append(Feature(Aggregate("max", (), STEP), self.root, 2.0))
        near = [s for s in self._first if s.steps == 1 and not (s.labelled or s.is_brief)]
        near = [s for s in near if not s.is_planned and self.budget.affords(s)]
        for scope in near:
            if roles.has_rival(self.task, scope, near):
                self.maker.measure_pace(scope, self._counter)
        features += roles.records(self.maker, near)
        features += list(roles.differences(self.task, self.root, features))
        return scopes, self._newly_asked({f.aggregate: f for f in reversed(features)}.values())

    def _is_asked_about(self, scope: Scope) -> bool:
        """Whether it holds the rows that a forecast will count."""
        tables = (self.task.vocabulary.get(literal.signature) for literal in scope.body[-1:])
        is_forecast = self.task.target.forecast is not None
        is_near = not scope.filters and not scope.is_brief
        return (
            is_forecast and is_near and any(p and p.table in self.graph.asked_about for p in tables)
        )

    def _thin(self, rng: np.random.Generator) -> None:
        if self.scout is None or self.outcome.kind != "binary":
            return
        multiples = sampling.telling(self.outcome, self.scout.predictions(), rng)
        if len(rows := np.flatnonzero(multiples)) < len(multiples):
            weighted = replace(self.examples, weights=self.examples.weights * multiples)
            self.examples = weighted.subset(rows)
            self.outcome = self.outcome.weighted(self.outcome.weights * multiples).of_rows(rows)
            self._counter = Counter(self.examples, abandonable=True)
            self.table.keep_rows(rows)

    def unused(self) -> list[Unused]:
        """The tables that are evidence for the task, of which nothing was measured."""
        vocabulary = self.task.vocabulary

        def tables(bodies: Iterable[Literals]) -> set[object]:
            signatures = {literal.signature for body in bodies for literal in body}
            return {vocabulary[each].table for each in signatures if each in vocabulary}

        read = tables([self.task.target.universe, *(each.literals for each in self._asked)])
        too_large = tables(scope.body for scope in self.budget.refused)
        left = dict.fromkeys(p.table for p in self.plain_graph.predicates if p.table not in read)
        near = {j.predicate.table for n in self.root.nodes for j in self.plain_graph.joins(n.type)}
        sizes = {p.table: self.plain_graph.rows(p) for p in self.plain_graph.predicates}

        def reason(table: object) -> str:
            if table in too_large:
                return "joining it to the examples would take too long"
            if table in near:
                return "the search had no time left for it, among so many tables"
            return "it is too many joins away for the search"

        is_of_tables = self.task.catalog.declarations is None
        largest_first = sorted(left, key=lambda table: -sizes[table])
        return [Unused(str(t), reason(t)) for t in largest_first if is_of_tables or t in too_large]

    def _first_scopes(self) -> Iterator[Scope]:
        if not self.language.max_steps:
            return
        labels = self.language.labels
        near = extensions(self.plain_graph, self.root, _MOST_FIRST_JOINS)
        if not self.language.existential:
            near += roles.by_two_keys(self.root, near)
            near += list(planned_scopes(self.plain_graph, self.root, near))
        yield from near
        yield from link_scopes(self.graph, labels, 24, self.language.walks)
        if labels:
            yield from label_scopes(self.plain_graph, labels)

    def _gains(self, batch: int) -> dict[int, float]:
        """The columns that a quick search finds to beat chance, with their gains, best first.

        Requiring that much keeps noise from shaping the features, which later validation could
        not see. A column that the search passed over is often a twin of one that it chose.
        """
        if not len(self.table):
            return {}
        limits = replace(_SCOUT, max_factors=_SCOUT.max_factors * batch)
        guess = best_guess(self.table.columns, self.outcome)
        self._selection = ForwardSelection(self.table.columns, self.outcome, limits, guess)
        if self.scout is not None:
            self._selection.resume(self.scout)
        self._selection.grow()
        self._selection.prune()
        self.scout = self._selection.card
        merits = self._selection.net_gains().clip(0) / 4
        for number, gain in self.scout.gains().items():
            merits[number] = max(gain, 4 * merits[number]) + merits.max()
        ranked = np.argsort(-merits.round(6), kind="stable")[: np.count_nonzero(merits)]
        best: dict[Hashable, int] = {}
        for number in ranked.tolist():
            feature = self.table.features[number]
            best.setdefault(
                (feature.subject, feature.attribute, feature.aggregate.function), number
            )
        return {number: float(merits[number]) for number in best.values()}

    def _closer_look(self, gains: dict[int, float]) -> list[Feature]:
        """Every window, for the most promising subjects that have a history."""
        chosen: dict[Hashable, Feature] = {}
        for feature in (self.table.features[number] for number in gains):
            is_new = feature.scope.clock and feature.subject not in self._looked_at
            if is_new and len(chosen) < _LOOKED_AT_CLOSELY:
                chosen.setdefault(feature.subject, feature)
        self._looked_at.update(chosen)
        found = {new.aggregate: new for f in chosen.values() for new in self.maker.closer_look(f)}
        promising = [self.table.features[number] for number in gains]
        found |= {new.aggregate: new for new in self.maker.against_own_amounts(promising)}
        if not self.language.existential:
            waiting = [feature for feature in promising if self.maker.has_second_thoughts(feature)]
            for feature in waiting[:_LOOKED_AT_CLOSELY]:
                found |= {new.aggregate: new for new in self.maker.second_thoughts(feature)}
            leading = promising[:_MOST_NARROWED]
            found |= {new.aggregate: new for f in leading for new in self.maker.shrunk(f)}
            found |= {
                new.aggregate: new for new in roles.differences(self.task, self.root, leading)
            }
        new = [feature for aggregate, feature in found.items() if aggregate not in self._asked]
        self._asked |= found
        return new

    def _next_offers(self, gains: dict[int, float]) -> Iterator[_Offer]:
        by_scope: dict[Literals, float] = defaultdict(float)
        features = [self.table.features[number] for number in gains]
        for feature, gain in zip(features, gains.values(), strict=True):
            by_scope[feature.scope.body] = max(by_scope[feature.scope.body], gain)
        self.maker.quantities.divide((f.scope, f.quantity) for f in features if f.quantity)
        leading = self._leading(gains)
        for number, gain in leading.items():
            is_leading = gain == max(leading.values())
            yield from [_Offer(s, gain) for s in self._narrowed(number, is_leading=is_leading)]
        yield from self._sets(leading)
        yield from map(_Offer, self._waiting)
        extended = 0
        for scope in sorted(self._opened.values(), key=lambda s: (-by_scope[s.body], s.cost)):
            gain = by_scope[scope.body]
            yield from self._in_more_detail(scope, gain)
            is_open = scope.steps == 1 and not scope.filters
            may_extend = 0 < scope.steps < self.language.max_steps and extended < _MOST_EXTENDED
            if may_extend and (gain or is_open) and not scope.labelled and not scope.is_brief:
                extended += 1
                yield from (_Offer(s, gain / 4) for s in extensions(self.plain_graph, scope, 20))

    def _leading(self, gains: dict[int, float]) -> dict[int, float]:
        """The first few, less those that only echo a number of rows and are no factor."""
        if self.scout is None:
            return {}
        used, is_echo = self.scout.columns, self._selection.is_echo
        # With many classes, asking each whether a column is an echo would take too long.
        kept = (n for n in gains if n in used or self.outcome.classes or not is_echo(n))
        return {number: gains[number] for number in itertools.islice(kept, _MOST_NARROWED)}

    def _in_more_detail(self, scope: Scope, gain: float) -> Iterator[_Offer]:
        if scope.labelled:
            if gain and not scope.filters and not scope.clock:
                yield from (_Offer(s, gain) for s in narrower_scopes(self.maker, scope))
        elif not scope.is_brief:
            yield _Offer(scope, gain)
        elif gain and not (scope.clock and scope.filters and scope.fan > _LONG_HISTORY):
            yield _Offer(replace(scope, is_brief=False, cost=scope.cost + 0.5), gain)

    def _sets(self, gains: dict[int, float]) -> Iterator[_Offer]:
        if self.outcome.classes or self.language.existential:
            return
        for number, gain in gains.items():
            scope = scope_of_set(self.table, number, self.outcome.labels)
            if scope and scope.filters <= 2:
                # Its count alone is one query, so that is asked even where the rest must wait.
                yield _Offer(replace(scope, is_brief=True), math.inf)
                yield _Offer(scope, gain)

    def _narrowed(self, number: int, *, is_leading: bool) -> Iterator[Scope]:
        """The rows that a promising column is about."""
        feature = self.table.features[number]
        scope, quantity, attribute = feature.scope, feature.quantity, feature.attribute
        if scope.is_root or attribute is None or scope.filters >= 2 or self.scout is None:
            return
        test = feature.filter
        if quantity and (comparison := kind_of(feature.aggregate).beyond):
            cut = self.scout.best_cut(number, self.table.columns)
            seen = self.maker.quantities.quantiles(quantity)
            if seen is not None and seen[0] == 0 < cut <= seen[seen > 0].min(initial=np.inf):
                comparison, cut = {"<": "=<", ">=": ">"}[comparison], 0  # It only asks for any.
            test = (*quantity.chain, compared(quantity.term, comparison, cut))
        if test:
            # Along a history, "rows with points of 9 or more" must not look plainer than "points".
            cost = feature.cost - 1 if scope.clock else scope.cost + 2
            narrower = scope.filtered(test, attribute, cost)
            is_long = scope.clock is not None and scope.fan > _LONG_HISTORY
            yield replace(narrower, is_brief=is_long and not is_leading)

    def _chosen_features(self, offers: Iterable[_Offer], effort: float) -> list[Feature]:
        """The new features of the scopes that gain most for their effort, within `effort`."""

        def priority(offer: _Offer) -> tuple[bool, float, float]:
            scope, needed = offer.scope, self.budget.query_effort(offer.scope)
            worth = math.log1p(offer.gain) - scope.cost / 2 - math.log(needed)
            # Among many like tables, the larger have more to say.
            return self._comes_first(scope), round(worth, 1), scope.fan

        ranked = sorted(
            (o for o in offers if self.budget.affords(o.scope)), key=priority, reverse=True
        )
        self.maker.prepare(offer.scope for offer in ranked[:30])
        free = _MOST_CELLS // len(self.outcome) - len(self.table)
        room = min(1000 + effort * _FEATURES_PER_EFFORT, free)
        chosen: list[Feature] = []
        self._waiting, postponed = [], []
        histories = sum(offer.scope.clock is not None for offer in ranked)
        for scope, gain in ranked:
            has_room = (effort > 0 and len(chosen) < room) or scope.is_root
            is_too_slow = bool(chosen) and self.budget.query_effort(scope) > max(effort, 30)
            features = self._new_features(scope) if has_room and not is_too_slow else None
            if features and scope.clock:
                # No history may leave nothing for the others, unless it has shown a gain.
                share = (
                    effort / min(histories, 3) if self._comes_first(scope) else effort / histories
                )
                allowance = max(effort, 30) if gain else max(share, _LEAST_LOOK)
                features, rest = self._first_of(scope, features, allowance)
                postponed.append((scope, rest))
            histories -= scope.clock is not None
            needed = self.budget.effort(scope, features or ())
            is_over = scope.steps and not scope.clock and chosen and needed > max(effort, 30)
            if features is None or is_over:
                if not gain and scope.body not in self._opened:
                    self._waiting.append(scope)
                continue
            effort -= 0 if scope.is_root else needed
            self._opened[scope.body] = scope
            chosen += self._newly_asked(features)
        for scope, features in postponed:
            if features and effort > _LEAST_LOOK:
                features, _ = self._first_of(scope, features, effort)
                effort -= self.budget.effort(scope, features)
                chosen += self._newly_asked(features)
        return chosen

    def _comes_first(self, scope: Scope) -> bool:
        """However many tables there are, the example's own and the target's are measured."""
        return scope.is_root or (scope.body not in self._opened and self._is_asked_about(scope))

    def _first_of(
        self, scope: Scope, features: list[Feature], allowance: float
    ) -> tuple[list[Feature], list[Feature]]:
        """A history's likeliest features that the allowance pays for, and the rest.

        Those of its rows' parents come last, since each parent is another scan.
        """
        most = max(_FEWEST_WINDOWS, int(allowance / self.budget.effort(scope, features[:1])))
        if len(features) <= most:
            return features, []
        ranked = sorted(features, key=lambda f: (not f.guess, _is_remote(f), f.cost))
        return ranked[:most], ranked[most:]

    def _newly_asked(self, features: Iterable[Feature]) -> list[Feature]:
        new = [feature for feature in features if feature.aggregate not in self._asked]
        self._asked.update((feature.aggregate, feature) for feature in new)
        return new

    def _new_features(self, scope: Scope) -> list[Feature]:
        self.maker.measure_pace(scope, self._counter)
        if not self.maker.has_rows(scope):
            features = [
                Feature(whole_past(scope, Aggregate("count", scope.body)), scope, scope.cost)
            ]
        elif scope.labelled and self.language.labels:
            features = self.maker.in_time(label_features(self.task, self.language.labels, scope))
        else:
            self.maker.prepare([scope])
            features = (
                list(guesses(self.task, scope, self.maker.pace(scope))) if scope.clock else []
            )
            features += self.maker.over_every_window(past_outcomes(self.task, scope))
            features += self.maker.features(scope)
        if self.language.existential and not scope.is_root:
            # The extremes are asked only to find thresholds.
            features = [f for f in features if f.aggregate.function in ("count", "min", "max")]
            features = [f for f in features if not (f.attribute and f.attribute.kind == "absence")]
        new = {f.aggregate: f for f in reversed(features) if f.aggregate not in self._asked}
        return list(new.values())[::-1]

    def _evaluate(self, features: Sequence[Feature]) -> None:
        stride = max(100, _CELLS_AT_ONCE // len(self.outcome))
        for start in range(0, len(features), stride):
            if start and should_stop():
                return
            batch = features[start : start + stride]
            values = measured(self._counter, batch)
            ranges = defaultdict(list)
            for position, feature in enumerate(batch):
                if feature.quantity and kind_of(feature.aggregate).yields == "level":
                    ranges[feature.quantity].append(position)
            for quantity, positions in ranges.items():
                self.maker.quantities.observe(quantity, values[positions].ravel())
            # Of features that turn out equal, the table keeps the first: let that be the simplest.
            for position in sorted(range(len(batch)), key=lambda position: batch[position].cost):
                self._keep(batch[position], values[position])

    def _keep(self, feature: Feature, values: np.ndarray) -> None:
        if self.language.existential and not feature.scope.is_root:
            if feature.aggregate.function != "count":
                return
            values = np.minimum(values, 1)
        wanted = self.language.direction(feature)
        if wanted is None or wanted * feature.direction < 0:
            return
        if not feature.direction or shows_a_trend(feature, values, self.outcome):
            self.table.add(feature, values, wanted)


def _is_remote(feature: Feature) -> bool:
    """Whether it is about the parents of a scope's rows."""
    return feature.attribute is not None and len(feature.attribute.chain) > 1
