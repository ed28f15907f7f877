"""Learns a recommender, and decides whether a link table is better served by one or by rules."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from relearn.boost.factors.limits import Limits
from relearn.boost.links.examples import TrainingPairs, link_folds, training_pairs
from relearn.boost.links.levels import CurveLevels
from relearn.boost.links.proposals import proposed_measures, unused_tables
from relearn.boost.links.ranking import Ranker, RankerSearch
from relearn.boost.validation import lift_of
from relearn.engine.links.measures import PairMeasure
from relearn.engine.links.pairs import OWN_OR_POPULAR, source_bit
from relearn.errors import Note, RelearnError
from relearn.learning.time_budget import share_of_time
from relearn.metrics import Outcome, measure
from relearn.models.base import Model
from relearn.models.factors import Summary
from relearn.models.figures_text import percent_text
from relearn.models.frame import Frame
from relearn.models.link_functions import expected
from relearn.models.links.labelled import LabelledPairs
from relearn.models.links.recommender import RecommenderModel
from relearn.models.links.wording import PairWords
from relearn.models.rules import Provenance, Rule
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
        merits = [_merit(outcome_of(fit(train), test)) for fit in (recommender, rules)]
    return (recommender if merits[0] > merits[1] else rules)(task)


def _merit(outcome: Outcome) -> float:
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
    model.provenance = Provenance(unused=tuple(unused_tables(task, measures)))
    _warn_of_limits(model)
    return model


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
    drafts = []
    for curve in ranker.curves:
        asked, values = data.measures[curve.term.column], pairs.values[curve.term.column, rows]
        drafts.append(CurveLevels(curve, asked, words.title(asked), values, labels, weights))
    sizes = {draft: draft.size + 1e-12 for draft in drafts}
    drafts.sort(key=lambda draft: -round(sizes[draft], 9))
    rules: list[Rule] = []
    head = task.target.head.predicate
    factors = [draft.factor(head, rules, sizes[draft] / sum(sizes.values())) for draft in drafts]
    rate = float(np.average(labels, weights=weights))
    summary = Summary(words.question(), (rate,), examples="candidates")
    if held_out is not None:
        rows = np.flatnonzero(data.is_held_out[pairs.entities] & _is_candidate(data, ranker))
        scores = expected(ranker.totals(pairs.values[:, rows]), "binary")
        lift = lift_of(data.labelled.labels[rows], scores, data.weights[rows])
        summary = replace(
            summary, held_out=measure(*held_out), lift=lift, held_out_by=data.held_out_by
        )
    measures = [draft.measure for draft in drafts]
    intercept = ranker.intercept + sum(draft.shift for draft in drafts)
    return RecommenderModel(
        frame_of(task, measures), rules, intercept, factors, measures, data.limits, summary
    )


def frame_of(task: Task, measures: list[PairMeasure]) -> Frame:
    """What a recommender with these measures must remember of its data."""
    frame = Frame.of(task, ())
    read = [slot.predicate(task.vocabulary) for measure in measures for slot in measure.slots]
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
