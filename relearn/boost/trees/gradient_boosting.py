"""Relational functional gradient boosting, which `rdn-boost` and `mln-boost` share."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from math import inf
from typing import Any, ClassVar

import numpy as np
from scipy.sparse import csc_array

from relearn.boost.factors.fit import Fit
from relearn.boost.factors.losses import Objective, Outcome
from relearn.boost.measurements.conditions import clause_of, with_constants
from relearn.boost.measurements.exploration import Explorer, Language
from relearn.boost.measurements.scopes import Literals
from relearn.boost.sampling import outcome_of
from relearn.boost.trees.regression_trees import Path, Regression
from relearn.engine.counter import Counter
from relearn.learning.base import PaperLearner
from relearn.learning.settings import setting
from relearn.learning.time_budget import share_of_time
from relearn.logic.clauses import Aggregate, AggregateTest, Body, Clause, Literal
from relearn.models.additive import AdditiveModel
from relearn.models.coverage import counted_rules
from relearn.models.frame import Frame
from relearn.models.link_functions import expected
from relearn.models.rules import Provenance
from relearn.runtime import progress, should_stop, warn
from relearn.task.task import AnyTask, Task


class GradientBoosting(PaperLearner):
    """Each round fits rules to Δ = label − probability, and adds them to the model."""

    takes_program = False
    per_grounding: ClassVar[bool]
    paper_settings: ClassVar[Mapping[str, Any]] = {"calibrate": False, "test_cost": 0.0}

    rounds: int = setting(20, "Gradient steps: the number of trees.", minimum=1)
    max_depth: int = setting(3, "The most tests on a path of a tree, or in a clause.", minimum=1)
    max_leaves: int = setting(8, "The most leaves of a tree.", minimum=2)
    negative_ratio: float = setting(2.0, "Negatives drawn per positive; 0 takes all.", minimum=0)
    calibrate: bool = setting(True, "Fit the intercept to all examples, undoing the sampling.")
    test_cost: float = setting(1.0, "How much a short test is preferred to a long one.", minimum=0)

    def _rules(self, regression: Regression) -> Iterator[tuple[Path, float]]:
        """One round's rules, with their weights: the leaves of a tree."""
        for leaf in regression.tree(self.max_depth, self.max_leaves):
            yield leaf, regression.weight(leaf)

    def _source_settings(self, task: AnyTask) -> Mapping[str, Any]:
        declarations = task.catalog.declarations
        return declarations.settings if declarations and declarations.format == "boostsrl" else {}

    def _fit(self, task: Task) -> AdditiveModel:
        rng, head = np.random.default_rng(self.seed), task.target.head
        with share_of_time(0.6):
            explorer = Explorer(task, Language(existential=True))
            sample = explorer.sample(rng)
            table = explorer.explore(sample, outcome_of(sample, rng))
        cost_of = table.existential_tests()
        tests, costs = list(cost_of), self.test_cost * np.array(list(cost_of.values()))
        counts = Counter(sample).matrix([clause_of(head, [test]) for test in tests])
        counts = counts if self.per_grounding else counts.sign()
        weights = self._boost(counts, costs, sample.labels, rng)
        paths = [path for path, weight in weights.items() if path != Path() and abs(weight) > 1e-9]
        if not paths:
            warn(f"No test tells the examples of {task.target.text} apart.")
        clauses = [_clause(head, path, tests) for path in paths]
        model = self._model(
            task, clauses, np.array([weights[path] for path in paths]), weights[Path()]
        )
        model.provenance = Provenance(unused=tuple(explorer.unused()))
        return model

    def _boost(
        self, counts: csc_array, costs: np.ndarray, labels: np.ndarray, rng: np.random.Generator
    ) -> dict[Path, float]:
        positives, negatives = np.flatnonzero(labels == 1), np.flatnonzero(labels == 0)
        wanted = min(len(negatives), max(1, round(self.negative_ratio * len(positives))))
        wanted = wanted if self.negative_ratio else len(negatives)
        # The log-odds of the sample that each round draws, and not of all the examples.
        start = np.log((len(positives) + 0.5) / (wanted + 0.5))
        scores = np.full(len(labels), start)
        by_example = counts.tocsr()
        weights: dict[Path, float] = defaultdict(float, {Path(): start})
        for done in range(self.rounds):
            rows = np.sort(np.append(positives, rng.choice(negatives, wanted, replace=False)))
            gradients = labels[rows] - expected(scores[rows], "binary")
            regression = Regression(by_example[rows].tocsc(), gradients, costs=costs)
            for path, weight in self._rules(regression):
                weights[path] += weight
                scores += weight * path.groundings(counts)
            progress("Boosting", done + 1, self.rounds)
            if should_stop():
                break
        return weights

    def _model(
        self, task: Task, clauses: Sequence[Clause], weights: np.ndarray, start: float
    ) -> AdditiveModel:
        """`start` is the intercept of the boosting itself, which saw only some of the negatives."""
        scores, supports = np.zeros(len(task)), []
        for counts, weight in zip(
            Counter(task, join_limit=inf).counts(clauses), weights, strict=True
        ):
            scores[counts.rows] += weight * (counts.values if self.per_grounding else 1)
            supports.append(round(task.weights[counts.rows].sum()))
        objective = Objective(Outcome("binary", task.labels, task.weights), task.labels, scores)
        constant = Fit.constant(objective, 1.0, np.float64).under(objective, 1e-12)
        return AdditiveModel(
            Frame.of(task, (condition for clause in clauses for condition in clause.body)),
            counted_rules(task, clauses, weights),
            [constant.intercept if self.calibrate else start],
            [0] * len(clauses),
            supports,
            self.per_grounding,
        )


def _clause(head: Literal, path: Path, tests: Sequence[Literals]) -> Clause:
    failed = [_negated(tests[test], head) for test in path.failed]
    return clause_of(head, [*(tests[test] for test in path.held), *failed], apart=True)


def _negated(test: Literals, head: Literal) -> Body:
    literals = with_constants(test, head.variables)
    if len(literals) == 1 and not literals[0].negated and not literals[0].is_builtin:
        return (literals[0].negate(),)
    return (AggregateTest(Aggregate("count", test), "<", 1),)
