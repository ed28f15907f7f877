"""Learns a recommender, and decides whether a link table is better served by one or by rules."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from relearn.boost.factors.search import Limits
from relearn.boost.level_names import RangeNames
from relearn.boost.levels import FittedCurve, LevelMaker
from relearn.boost.links.examples import TrainingPairs, link_folds, training_pairs
from relearn.boost.links.proposals import proposed_measures, unused_tables
from relearn.boost.links.ranking import Ranker, RankerSearch
from relearn.boost.validation import lift_of
from relearn.catalog.vocabulary import plain_name
from relearn.engine.links.graph import PathLimits
from relearn.engine.links.pairs import OWN_OR_POPULAR, PairMeasure, source_bit
from relearn.errors import Note, RelearnError
from relearn.learning.time_budget import share_of_time
from relearn.logic.clauses import Aggregate
from relearn.metrics import Outcome, measure
from relearn.metrics.ranking import RankedLists
from relearn.models.base import Model
from relearn.models.factors import Factor, Level, Summary
from relearn.models.figures_text import percent_text
from relearn.models.frame import Frame
from relearn.models.link_functions import expected
from relearn.models.links.labelled import LabelledPairs
from relearn.models.links.recommender import RecommenderModel
from relearn.models.links.wording import PairWords
from relearn.models.rules import Provenance, Rule
from relearn.models.scorer import ObviousGuess
from relearn.models.scoring import outcome_of
from relearn.runtime import progress, should_stop, unheard, warn
from relearn.task.task import Task

_FEWEST_LINKS = 300
"""With fewer links, hiding some leaves too few to learn from, and paths through them are rare."""
_MOST_CONTESTED = 50_000
"""With more links than this, trying rules as well would take minutes."""
_DESCRIBED = 200_000
"""So many candidates give each level's share and rate to the digits that are shown."""


def can_recommend(task: Task) -> bool:
    """Whether the target is a `list`, or a link table of a source of tables."""
    is_link = task.catalog.declarations is None and len(task.target.arguments) == 2
    return task.target.is_list or is_link


def best_for_links(
    task: Task, recommender: Callable[[Task], Model], rules: Callable[[Task], Model]
) -> Model:
    """A recommender, unless there are few links, or rules over other tables predict them better."""
    links = task.labels.sum()
    if links < _FEWEST_LINKS or task.labels.all():
        return rules(task)
    has_other_tables = any(predicate.form != "row" for predicate in task.evidence)
    if links > _MOST_CONTESTED or not has_other_tables:
        return recommender(task)
    is_hidden = link_folds(task, np.random.default_rng(0)) == 0
    known = task.subset(~is_hidden)
    train, test = replace(known, known=known), replace(task.subset(is_hidden), known=known)
    progress("Trying a recommender and rules")
    with share_of_time(0.6), unheard():
        qualities = [_quality(outcome_of(fit(train), test)) for fit in (recommender, rules)]
    return (recommender if qualities[0] > qualities[1] else rules)(task)


def _quality(outcome: Outcome) -> float:
    """Both the order within each list, and the order of all pairs, count."""
    figures = measure(*outcome)
    return (figures.map_at_k or 0.0) + (figures.average_precision or 0.0)


def fit_recommender(task: Task, limits: Limits, rng: np.random.Generator) -> RecommenderModel:
    """Choose factors without the held-out lists, measure on those, and then weigh them on all."""
    measures = proposed_measures(task)
    with share_of_time(0.6):
        data = training_pairs(task, measures, rng)
    search = data and RankerSearch(data, limits, rng)
    if not data or not search or not search.can_learn_from(np.ones_like(data.is_held_out)):
        raise RelearnError(
            f"{task.target.text} has nothing to learn from: that takes links to items that were "
            "seen before, and pairs without a link. Check the target, or shorten --horizon."
        )
    everything, held_out = np.ones_like(data.is_held_out), None
    is_testable = search.can_learn_from(~data.is_held_out) and search.can_learn_from(
        data.is_held_out
    )
    progress("Choosing factors")
    with share_of_time(0.7):
        entries = search.chosen(~data.is_held_out if is_testable else everything)
    if is_testable and not should_stop():
        held_out = _held_out(
            data, search.fitted(entries, ~data.is_held_out, limits.max_rules), task.top
        )
    progress("Fitting weights")
    model = _model(task, data, search.fitted(entries, everything, limits.max_rules), held_out)
    number = _best_guess(data, ~data.is_held_out if is_testable else everything, task.top)
    of_guess = held_out and _held_out(
        data, search.by_one_measure(number, ~data.is_held_out), task.top
    )
    guess = _model(task, data, search.by_one_measure(number, everything), of_guess)
    baseline = ObviousGuess(PairWords(task).guess(data.measures[number]), guess, guess.held_out)
    ours, theirs = (each.held_out.map_at_k if each.held_out else None for each in (model, guess))
    if (
        model.factors
        and limits.slopes
        and ours is not None
        and theirs is not None
        and ours < theirs
    ):
        warn(
            f"No factor improved on the obvious guess, {baseline.description}, on held-out "
            "links. So that is the model."
        )
        model = copy.copy(guess)
    model.baseline = baseline
    model.provenance = Provenance(unused=tuple(unused_tables(task, measures)))
    _warn_of_limits(model)
    return model


def _best_guess(data: TrainingPairs, lists: np.ndarray, k: int) -> int:
    """Of the popular items and one's own, the measure whose order is best on these lists."""
    pairs, labels = data.labelled[:2]
    rows = pairs.popular_first(lists[pairs.entities] & (pairs.sources & OWN_OR_POPULAR > 0))

    def quality(number: int) -> float:
        ranked = RankedLists.of(pairs.entities[rows], pairs.values[number, rows], labels[rows], k)
        return ranked.figures.get("map_at_k", 0.0)

    return max((n for n, each in enumerate(data.measures) if each.guess), key=quality)


def _is_candidate(data: TrainingPairs, ranker: Ranker) -> np.ndarray:
    """A finished model follows only the paths that its factors measure."""
    bits = OWN_OR_POPULAR + sum(source_bit(curve.term.column) for curve in ranker.curves)
    return np.asarray(data.labelled.pairs.sources & bits > 0)


def _held_out(data: TrainingPairs, ranker: Ranker, k: int) -> Outcome:
    pairs, labels, _, unseen = data.labelled
    rows = np.flatnonzero(data.is_held_out[pairs.entities])
    weights = data.weights
    part = LabelledPairs(
        pairs.take(rows), labels[rows], weights[rows], unseen[data.is_held_out[unseen]]
    )
    scores = expected(ranker.totals(part.pairs.values), "binary")
    return part.outcome(scores, _is_candidate(data, ranker)[rows], k)


def _model(
    task: Task, data: TrainingPairs, ranker: Ranker, held_out: Outcome | None
) -> RecommenderModel:
    words, (pairs, labels) = PairWords(task), data.labelled[:2]
    rows = np.flatnonzero(_is_candidate(data, ranker))
    step = max(len(rows) // _DESCRIBED, 1)
    rows = rows[(labels[rows] == 1) | (np.arange(len(rows)) % step == 0)]
    labels = labels[rows]
    weights = data.weights[rows] * np.where(labels == 1, 1, step)
    sizes = [
        _spread(curve, pairs.values[curve.term.column, rows], labels, weights) + 1e-12
        for curve in ranker.curves
    ]
    writer, measures, factors = _FactorWriter(task, words, labels, weights), [], []
    for curve, size in sorted(
        zip(ranker.curves, sizes, strict=True), key=lambda c: -round(c[1], 9)
    ):
        measures.append(data.measures[curve.term.column])
        values = pairs.values[curve.term.column, rows]
        factors.append(writer.factor(curve, measures[-1], values, size / sum(sizes)))
    rate = float(np.average(labels, weights=weights))
    summary = Summary(words.question(), (rate,), examples="candidates")
    if held_out is not None:
        rows = np.flatnonzero(data.is_held_out[pairs.entities] & _is_candidate(data, ranker))
        scores = expected(ranker.totals(pairs.values[:, rows]), "binary")
        lift = lift_of(data.labelled.labels[rows], scores, data.weights[rows])
        summary = replace(
            summary, held_out=measure(*held_out), lift=lift, held_out_by=data.held_out_by
        )
    frame, intercept = frame_of(task, measures, data.limits), ranker.intercept + writer.shift
    return RecommenderModel(frame, writer.rules, intercept, factors, measures, data.limits, summary)


def _spread(
    curve: FittedCurve, values: np.ndarray, labels: np.ndarray, weights: np.ndarray
) -> float:
    """The standard deviation of its effect, with the true and the false pairs counting equally."""
    effects, shares = curve.weights @ curve.profile(values), np.zeros(len(labels))
    for side in (labels == 0, labels == 1):
        shares[side] = weights[side] / (2 * weights[side].sum())
    return float(np.sqrt(shares @ (effects - shares @ effects) ** 2))


class _FactorWriter:
    """Gathers the `rules` of factors, and the `shift` that their levels leave to the intercept."""

    def __init__(
        self, task: Task, words: PairWords, labels: np.ndarray, weights: np.ndarray
    ) -> None:
        self._head, self._words = task.target.head.predicate, words
        self._labels, self._weights = labels, weights
        self.rules: list[Rule] = []
        self.shift = 0.0

    def factor(
        self, curve: FittedCurve, measure: PairMeasure, values: np.ndarray, importance: float
    ) -> Factor:
        title, names = self._words.title(measure), RangeNames(Aggregate(measure.unit, ()), values)
        basis = curve.profile(values)
        maker = LevelMaker(curve.weights, curve.covariance, basis, self._labels, self._weights)
        lines, knots = maker.curve(curve, values, names)
        if (unknown := np.isnan(values)).any() or curve.term.has_unknown:
            profile = curve.profile(np.array([np.nan]))[:, 0]
            lines.append(maker.line(measure.unknown, unknown, profile, unknown=True))
        self.shift += maker.shift
        first, levels = len(self.rules), []
        for level, weight, covered, _ in lines:
            if covered is not None:
                words = names.slope(*level.slope) if level.slope else level.label
                counts = np.bincount(self._labels.astype(int), self._weights * covered, 2)
                negatives, positives = map(round, counts.tolist())
                clause = self._clause(title, level)
                self.rules.append(Rule(clause, f"{title}: {words}", weight, positives, negatives))
                level = replace(level, rule=len(self.rules))
            levels.append(level)
        positions, form = (
            tuple(range(first + 1, len(self.rules) + 1)),
            "slopes" if knots else "bands",
        )
        return Factor(title, importance, positions, form, tuple(levels), knots)  # type: ignore[arg-type]

    def _clause(self, title: str, level: Level) -> str:
        """The level in logic, over a predicate that is named after the measure."""
        name = plain_name("_".join(title.replace("'s", "").replace(",", "").split()))
        tests = [(">=", level.low), ("<", level.high)]
        if level.slope is not None:
            start, end = level.slope
            tests = [(">" if end > start else "<", start)]
        body = [f"{name}(A,B,X)", *(f"X {sign} {cut:g}" for sign, cut in tests if cut is not None)]
        text = f"\\+ {name}(A,B,_)" if level.unknown else ", ".join(body)
        return f"{self._head}(A,B) :- {text}."


def frame_of(task: Task, measures: list[PairMeasure], limits: PathLimits) -> Frame:
    """What a recommender with these measures must remember of its data."""
    frame = Frame.of(task, ())
    slots = [limits.item_table, *(slot for measure in measures for slot in measure.slots)]
    read = [slot.predicate(task.vocabulary) for slot in slots if slot]
    target = replace(task.target, kind="binary")  # A list's examples are labelled by its length.
    return replace(
        frame, targets=(target,), predicates=tuple(dict.fromkeys([*frame.predicates, *read]))
    )


def _warn_of_limits(model: RecommenderModel) -> None:
    if not model.factors and should_stop():
        warn("The search was stopped before it found a factor: every pair gets the same score.")
    elif not model.factors:
        warn(
            f"Nothing predicts {model.target} better than chance on held-out links, so every "
            "pair gets the same score."
        )
    elif model.held_out is not None and (missed := model.held_out.missed_by_candidates):
        warn(Note(f"The candidates miss {percent_text(missed)} of the held-out links."))
