"""Learns a knowledge graph: for each relation, a few rules that rank its subjects and its objects.

A round draws rivals for some of the relation's triples, mines bodies that tell the two apart, and
chooses among those and the rules so far. A last fit makes the scores probabilities.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from relearn.boost.links.choices import Choices, Preferences, stepwise
from relearn.boost.links.mining import Miner
from relearn.catalog.predicates import Predicate
from relearn.engine.engine import Engine
from relearn.engine.links.patterns import (
    MOST_STEPS,
    ClosedPath,
    Degree,
    DirectLink,
    Pattern,
    RuleSum,
    TripleMeasure,
    WeightedRule,
    amounts_at,
    suggests,
)
from relearn.engine.links.triples import ANY, NO_LIMIT, Queries, TripleGraph, TripleStep, is_among
from relearn.errors import Note, RelearnError, some
from relearn.formats.triples import COLUMNS, FOLD
from relearn.learning.optimizers import newton
from relearn.logic.clauses import Literal
from relearn.logic.terms import Var
from relearn.models.link_functions import expected
from relearn.models.links.graph_model import GraphModel
from relearn.models.links.graph_rules import FittedRule, LearnedRelation
from relearn.models.scorer import ObviousGuess
from relearn.runtime import progress, running, seconds_left, should_stop, warn
from relearn.task.facts.graph import Triples, example_triples, known_triples
from relearn.task.task import Task

USUAL_RULES = 20
"""For each relation. So many fit on one screen."""
_MINING_ROUNDS, _SETTLING_ROUNDS = (100, 150, 300), (600,)
"""The triples of each round. A new body looks too good, since its own rivals were not drawn. So
the last rounds mine nothing, and choose again among the bodies that were ever chosen."""
_RIVALS = 24
"""Drawn for each answer. Their weights let them stand for every entity."""
_FLATTENING = 0.75
"""Rivals are drawn by this power of their chances, since the next model may favour others."""
_PLAINNESS = 0.85
"""The share of a rule's evidence that counts, for each thing that makes it harder to read."""
_EDGES_PER_QUERY = 15_000
"""A path that takes more than this on average runs through hubs, and is too slow to rank by."""
_EDGES_TO_COUNT = 300_000
"""A rule's support and confidence are estimated from a sample of subjects beyond so many."""
_SUBJECTS_TO_CALIBRATE = 64
"""With their rivals, so many settle the two numbers that turn scores into probabilities."""
_MANY_RELATIONS = 7
"""With so many, the single steps alone take most of a scorecard's places for walks."""
_CLEAR_ABSENCE = 10
"""Where so many held-out pairs should have another link and hardly any has, that is by design."""


class _Lists(NamedTuple):
    """Queries with a row of `answers` each: the true one, and then a sample of the wrong ones."""

    queries: Queries
    answers: np.ndarray
    offsets: np.ndarray
    """The logarithm of how many entities each answer stands for."""
    totals: np.ndarray
    """Their scores by the rules that drew them. The true answer's is not known."""


def _drawn(rules: list[WeightedRule], queries: Queries, rng: np.random.Generator) -> _Lists:
    """Sample each query's wrong answers by their scores. Known answers are not wrong."""
    from relearn.engine.links.walks import systematic_sample

    graph, shape = queries.graph, (len(queries.starts), _RIVALS)
    drawn, chances, scores = np.full(shape, -1), np.ones(shape), np.zeros(shape)
    loops = graph.loops(queries.step)
    for rows, totals in RuleSum(rules, queries).tables(np.float32):
        starts = queries.starts[rows]
        totals[graph.following(queries.step, starts)] = -np.inf
        totals[np.flatnonzero(loops[starts]), starts[loops[starts]]] = -np.inf
        sizes = totals - totals.max(axis=1, keepdims=True, initial=-1e9)
        sizes *= _FLATTENING
        np.exp(sizes, out=sizes)
        systematic_sample(sizes, rng.random(len(sizes)), drawn[rows], chances[rows])
        scores[rows] = np.take_along_axis(totals, drawn[rows], 1)
    true = queries.hidden.clip(0)[:, None]
    offsets = np.where(drawn < 0, -np.inf, -np.log(chances))
    nothing = np.zeros((len(true), 1))
    answers = np.hstack([true, np.where(drawn < 0, true, drawn)])
    scores = np.where(drawn < 0, 0, scores)
    return _Lists(queries, answers, np.hstack([nothing, offsets]), np.hstack([nothing, scores]))


@dataclass
class _RelationSearch:
    graph: TripleGraph
    relation: str
    pairs: np.ndarray
    """The subject and the object of each of its known triples, in ascending order."""
    hides_all: bool
    max_rules: int
    max_steps: int
    rng: np.random.Generator

    def __post_init__(self) -> None:
        self.own = TripleStep(self.relation)
        self.too_slow: set[Pattern] = set()

    def _popular(self) -> list[WeightedRule]:
        """Each answer is as likely as it is common."""
        ends = (Degree(False, self.own), Degree(True, self.own.reversed))
        return [WeightedRule(TripleMeasure(pattern, "count"), math.log(2)) for pattern in ends]

    def guessed(self) -> LearnedRelation:
        """The obvious guess, which the search starts from."""
        rules, queries = self._popular(), Queries.of(self.graph, self.own, self.pairs[:, 0])
        rows = np.arange(len(self.pairs))
        values = [
            r.measure.values(1.0 * r.measure.pattern.at(queries, rows, self.pairs[:, 1]))
            for r in rules
        ]
        # A pair that is not known yet can have one more than any that is.
        return self._finished(rules, np.array(values), np.max(values, axis=1) + 1, np.ones(2))

    def learned(self) -> LearnedRelation:
        rules = self._popular()
        # More rules need more triples to settle their weights, and more bodies to choose from.
        breadth = min(math.ceil(math.sqrt(self.max_rules / USUAL_RULES)), 3)
        chosen: dict[Pattern, None] = {}
        for done, size in enumerate(_MINING_ROUNDS + _SETTLING_ROUNDS):
            pairs = self.rng.permutation(self.pairs)[: size * breadth]
            sides = [
                _drawn(
                    rules,
                    Queries(self.graph, step, ends[:, 0], ends[:, 1], self.hides_all),
                    self.rng,
                )
                for step, ends in ((self.own, pairs), (self.own.reversed, pairs[:, ::-1]))
            ]
            is_mining = done < len(_MINING_ROUNDS) and not should_stop()
            patterns = self._mined(sides, breadth) if is_mining else list(chosen)
            measures, choices = self._measured([rule.measure for rule in rules], patterns, sides)
            start = [rule.weight for rule in rules]
            fit = stepwise(choices, _preferences(measures), np.array(start), self.max_rules)
            rules = [*map(WeightedRule, (measures[n] for n in fit.chosen), fit.weights.tolist())]
            chosen |= dict.fromkeys(rule.measure.pattern for rule in rules)
            if should_stop():
                break
        values = choices.values[fit.chosen]
        tops, errors = values.max(axis=(1, 2), initial=1), np.sqrt(fit.covariance.diagonal())
        return self._finished(rules, values[:, :, 0], tops, errors)

    def _mined(self, sides: list[_Lists], breadth: int) -> list[Pattern]:
        """Each true pair is set against one rival, drawn by its chance (the Gumbel-max trick)."""
        true, rivals = [], []
        for lists in sides:
            luck = (lists.totals + lists.offsets + self.rng.gumbel(size=lists.totals.shape))[:, 1:]
            rival = lists.answers[np.arange(len(luck)), 1 + luck.argmax(axis=1)]
            order = slice(None, None, -1 if lists.queries.step.backward else 1)
            true.append(np.column_stack([lists.queries.starts, lists.queries.hidden][order]))
            rivals.append(np.column_stack([lists.queries.starts, rival][order]))
        mixed = self.rng.permutation(sum(map(len, true)))
        miner = Miner(self.graph, self.relation, np.vstack(true)[mixed], np.vstack(rivals)[mixed])
        return miner.patterns(self.max_steps, breadth)

    def _amounts(self, pattern: Pattern, sides: list[_Lists], is_new: bool) -> np.ndarray | None:
        found = []
        for queries, answers, *_ in sides if pattern not in self.too_slow else ():
            most_work = _EDGES_PER_QUERY * len(answers) if is_new else NO_LIMIT
            if (amounts := amounts_at(pattern, queries, answers, most_work)) is None:
                self.too_slow.add(pattern)
                return None
            found.append(amounts)
        return np.concatenate(found, axis=1, dtype=np.float32) if found else None

    def _measured(
        self, kept: list[TripleMeasure], patterns: list[Pattern], sides: list[_Lists]
    ) -> tuple[list[TripleMeasure], Choices]:
        """The `kept` measures come first, and then every form of their patterns and of these."""
        old = [measure.pattern for measure in kept]
        amounts = {p: self._amounts(p, sides, p not in old) for p in dict.fromkeys(old + patterns)}
        counted = {pattern: found for pattern, found in amounts.items() if found is not None}
        offered = (measure for each in counted.items() for measure in _forms(*each))
        measures = list(dict.fromkeys([*kept, *offered]))
        offsets = np.concatenate([lists.offsets for lists in sides], dtype=np.float32)
        values = np.empty((len(measures), *offsets.shape), dtype=np.float32)
        for row, measure in zip(values, measures, strict=True):
            row[:] = measure.values(counted[measure.pattern][int(measure.form == "weight")])
        return measures, Choices(values, offsets)

    def _finished(
        self, rules: list[WeightedRule], of_true: np.ndarray, tops: np.ndarray, errors: np.ndarray
    ) -> LearnedRelation:
        """For each rule: its measure of some true pairs, the most that was seen, and its error."""
        # Beyond what training saw, an effect is flat, as it is beyond any scorecard's last knot.
        rules = [r._replace(most=float(math.ceil(top))) for r, top in zip(rules, tops, strict=True)]
        intercept, slope = self._calibration(rules, np.array([r.weight for r in rules]) @ of_true)
        fitted = [
            FittedRule(
                rule._replace(weight=rule.weight * slope),
                error * slope,
                *self._coverage(rule.measure.pattern),
            )
            for rule, error in zip(rules, errors.tolist(), strict=True)
        ]
        fitted.sort(key=lambda each: -round(each.clarity, 6))
        return LearnedRelation(self.relation, len(self.pairs), intercept, fitted)

    def _calibration(self, rules: list[WeightedRule], of_true: np.ndarray) -> tuple[float, float]:
        """Platt's scaling: the intercept and the slope that fit the true pairs among all pairs."""
        starts, stands_for = [], []
        for group in self._subject_groups():
            some = self.rng.permutation(group)[:_SUBJECTS_TO_CALIBRATE]
            starts.append(some)
            stands_for.append(np.full(len(some), len(group) / max(len(some), 1)))
        wrong = _drawn(rules, Queries.of(self.graph, self.own, np.concatenate(starts)), self.rng)
        weights = np.concatenate(stands_for)[:, None] * np.exp(wrong.offsets[:, 1:])
        weights = np.append(np.full(len(of_true), len(self.pairs) / len(of_true)), weights)
        return _platt(np.append(of_true, wrong.totals[:, 1:]), len(of_true), weights)

    def _subject_groups(self) -> tuple[np.ndarray, np.ndarray]:
        """The relation's subjects, and all other entities. A sample must have some of each."""
        is_subject = np.bincount(self.pairs[:, 0], minlength=self.graph.size) > 0
        return np.flatnonzero(is_subject), np.flatnonzero(~is_subject)

    def _coverage(self, pattern: Pattern) -> tuple[int, int, bool]:
        """The true pairs and all the pairs for which a body holds, and whether that is exact."""
        graph = self.graph
        if isinstance(pattern, Degree):
            queries = Queries.of(graph, self.own, self.pairs[:, 0])
            support = (pattern.at(queries, np.arange(len(self.pairs)), self.pairs[:, 1]) > 0).sum()
            has_any = graph.degrees(pattern.step) > 0
            only_own = has_any[self.pairs[:, int(pattern.of_object)]].sum() - support
            return int(support), int(has_any.sum() * graph.size - only_own), True
        true = self.pairs[:, 0] * graph.size + self.pairs[:, 1]
        sums, is_exact = np.zeros(2), True
        for group in self._subject_groups():
            if isinstance(pattern, ClosedPath):
                group = self.rng.permutation(group[graph.degrees(pattern.steps[0])[group] > 0])
                cells, _, done = pattern.walked(
                    Queries.of(graph, self.own, group), None, _EDGES_TO_COUNT
                )
                rows, ends = np.divmod(cells, graph.size)
            else:
                queries, done = Queries.of(graph, self.own, group), len(group)
                rows, ends = pattern.reach(queries)
                holds = pattern.at(queries, rows, ends)
                rows, ends = rows[holds], ends[holds]
            found = is_among(group[rows] * graph.size + ends, true).sum(), len(rows)
            sums += np.array(found) * len(group) / max(done, 1)
            is_exact &= done == len(group)
        return min(round(sums[0]), len(true)), round(sums[1]), is_exact


def _forms(pattern: Pattern, amounts: np.ndarray) -> Iterator[TripleMeasure]:
    """A weight starts to tell at a round number somewhat under that of the usual true pair."""
    counts, of_true = amounts[0], amounts[1, :, 0]
    for form in pattern.forms if counts.any() else ():
        if form == "weight" and of_true.any():
            usual = float(np.median(of_true[of_true > 0]))
            yield TripleMeasure(pattern, form, 10.0 ** math.floor(math.log10(usual)))
        elif form == "any" or (form == "count" and counts.max() > 1):
            yield TripleMeasure(pattern, form)


def _preferences(measures: list[TripleMeasure]) -> Preferences:
    """Each further atom is harder to read, and so are "any relation" and weighted counts."""
    numbers: dict[object, int] = {}
    burdens, families = [], []
    for pattern, form, _ in measures:
        steps = [step for _, step, _ in pattern.atoms()]
        burdens.append(len(steps[1:]) + steps.count(ANY) + int(form == "weight"))
        # One path in two forms reads as a contradiction. A type and a popularity do not.
        family = (pattern, form) if isinstance(pattern, Degree) else pattern
        families.append(numbers.setdefault(family, len(numbers)))
    return Preferences(_PLAINNESS ** np.array(burdens), np.array(families))


def _platt(totals: np.ndarray, true: int, weights: np.ndarray) -> tuple[float, float]:
    """The first so many are true. The slope stays above 0, so that no order changes."""
    design, labels = np.array([np.ones(len(totals)), totals]), np.arange(len(totals)) < true
    usual, precision = np.array([0.0, 1.0]), np.diag([1e-4, 4.0])

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        scores = point @ design
        misfit = weights @ np.logaddexp(0, np.where(labels, -scores, scores))
        return float(misfit + (point - usual) @ precision @ (point - usual) / 2), scores

    def direction(point: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, float]:
        chances = expected(scores, "binary")
        gradient = design @ (weights * (labels - chances)) - precision @ (point - usual)
        hessian = (design * weights * chances * (1 - chances)) @ design.T + precision
        step = np.linalg.solve(hessian, gradient)
        return step, float(step @ gradient)

    start = np.array([-float(np.median(totals[:true])), 1.0])
    found = newton(
        loss, direction, start, tolerance=1e-6, project=lambda _, to: to if to[1] > 0.01 else None
    )
    return float(found.weights[0]), float(found.weights[1])


def _held_out_alone(graph: TripleGraph) -> np.ndarray:
    """For each relation, whether the `valid` fold hides every link between a held-out pair.

    Some splits hold out both directions together, or drop the pairs that training links. Training
    must then hide as much, or it would learn rules that can never hold in the test.
    """
    triples, count = graph.triples, len(graph.triples.relations)
    valid = triples.rows[triples.folds.get("valid", np.zeros(len(triples.rows), dtype=bool))]
    valid = valid[~triples.among(valid, graph.known)]

    def linked(rows: np.ndarray, own: int) -> np.ndarray:
        return np.bincount(rows[:, 1], graph.links(rows[:, 0], rows[:, 2]) > own, count)

    known, held = (np.bincount(rows[:, 1], minlength=count) for rows in (graph.known, valid))
    due, seen = held * linked(graph.known, 1) / known.clip(1), linked(valid, 0)
    # A relation with too few triples to tell goes the way of the whole graph.
    due, seen = (np.where(due >= _CLEAR_ABSENCE, each, each.sum()) for each in (due, seen))
    return np.asarray((due >= _CLEAR_ABSENCE) & (seen * _CLEAR_ABSENCE < due))


def fit_graph(task: Task, max_rules: int, max_steps: int, seed: int) -> GraphModel:
    """`max_rules` is for each relation of the task's true examples."""
    if max_steps > MOST_STEPS:
        raise RelearnError(f"A graph's paths have at most {MOST_STEPS} steps. Lower max_steps.")
    triples = Triples.of(task.catalog)
    graph = TripleGraph(triples, known_triples(task, task.known or task))
    wanted = np.unique(example_triples(task.subset(task.labels == 1))[:, 1]).tolist()
    hides_all, names = _held_out_alone(graph), list(triples.relation_numbers)
    relations, guesses, too_slow = [], [], 0
    for done, number in enumerate(wanted):
        progress("Learning the relations", done, len(wanted))
        pairs = graph.known[graph.known[:, 1] == number][:, ::2]
        rng = np.random.default_rng([seed, number])
        search = _RelationSearch(
            graph, names[number], pairs, bool(hides_all[number]), max_rules, max_steps, rng
        )
        with running(seconds_left() / (len(wanted) - done)):
            relations.append(search.learned())
            if should_stop():
                warn("The time limit was reached: this is the best model so far.")
        guesses.append(search.guessed())
        too_slow += len(search.too_slow)
    _tell(relations, int(hides_all[wanted].sum()), too_slow)
    model = GraphModel.of(task, graph, relations)
    words = "each relation's commonest subjects and objects"
    model.baseline = ObviousGuess(words, GraphModel.of(task, graph, guesses))
    return model


def telling_walks(
    task: Task, labels: Predicate | None, max_steps: int
) -> list[tuple[tuple[str, int], ...]]:
    """Where many tables link the rows of one, the paths that speak for the target's links.

    The usual scorecard tries the shortest walks first. Here those would all be single links, most
    of which can only rule a pair out. So the tables are read as a graph, to find others.
    """
    ends = [(argument.type, len(argument.columns)) for argument in task.target.arguments]
    is_among_one_table = len(ends) == 2 and ends[0] == ends[1] and ends[0][1] == 1
    if not is_among_one_table or task.target.world or task.target.kind != "binary":
        return []
    links = [p for p in task.evidence if [(a.type, len(a.columns)) for a in p.arguments] == ends]
    if len(links) < _MANY_RELATIONS or max_steps < 2:
        return []
    engine, x, y = Engine(task.catalog, task.vocabulary), Var("X"), Var("Y")
    own = labels.name if labels else task.target.head.predicate
    found = {p.name: engine.bindings([Literal(p.name, (x, y))], [x, y]) for p in links}
    found[own] = task.keys.filter(pa.array(task.labels == 1))
    parts = [
        pa.table(
            [
                rows[0].cast(pa.string()),
                pa.repeat(name, len(rows)),
                rows[1].cast(pa.string()),
                pa.repeat("", len(rows)),
            ],
            [*COLUMNS, FOLD],
        )
        for name, rows in found.items()
    ]
    triples = Triples.from_table(pa.concat_tables(parts).drop_null())
    pairs = triples.rows[triples.of_relations([own])][:, ::2]
    graph, rng = TripleGraph(triples, triples.rows), np.random.default_rng(0)
    search = _RelationSearch(graph, own, pairs, False, USUAL_RULES, min(max_steps, MOST_STEPS), rng)
    rules = (fitted.rule for fitted in search.learned().rules)
    bodies = (rule.measure.pattern for rule in rules if suggests(rule))
    paths = (
        [step for _, step, _ in b.atoms()] for b in bodies if isinstance(b, ClosedPath | DirectLink)
    )
    return [
        tuple((s.relation or "", int(s.backward)) for s in path)
        for path in paths
        if ANY not in path
    ]


def _tell(relations: list[LearnedRelation], hidden: int, too_slow: int) -> None:
    if hidden:
        warn(
            f"For {hidden:,} relations, no triple of train joins the two ends of a triple of "
            "valid. Training hid as much, so the rules take a linked pair to be unlikely. If new "
            "triples can join linked pairs, learn without --train, or without the fold valid."
        )
    if bare := [relation.name for relation in relations if not relation.rules]:
        warn(f"No rule ranks better than chance for {some(bare)}.")
    if too_slow:
        warn(
            Note(f"Paths that were not tried, as they run through too many triples: {too_slow:,}.")
        )
    if rough := sum(not rule.is_exact for relation in relations for rule in relation.rules):
        warn(Note(f"The support and confidence of {rough:,} rules come from a sample of subjects."))
