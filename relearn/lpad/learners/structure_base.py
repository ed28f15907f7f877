"""What the searches for probabilistic logic programs share: the language and its refiners."""

from __future__ import annotations

import math
import random
import sys
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Literal

import numpy as np

from relearn.engine.counter import Counter, Counts
from relearn.learning.bottom_refinement import BottomRefiner, Seeding
from relearn.learning.conditions import merged
from relearn.learning.mode_refinement import ModeRefiner
from relearn.learning.refinement import ModeLanguage, RefinementLimits, Refiner
from relearn.learning.sampling import balanced_sample
from relearn.learning.settings import setting
from relearn.logic.clauses import Clause
from relearn.lpad.learners.base import ProbabilityLearner
from relearn.lpad.search.clause_search import ClauseSearch
from relearn.lpad.search.condition_pool import Counting, PoolRefiner
from relearn.lpad.search.likelihood import Fitted, Likelihood
from relearn.lpad.weights import noisy_or
from relearn.lpad.weights.sparse_counts import SparseCounts
from relearn.models.count_helpers import counted_once
from relearn.models.noisy_or import NoisyOrModel
from relearn.runtime import should_stop, warn
from relearn.task.task import AnyTask, Task


class StructureLearner(ProbabilityLearner):
    """Searches for clauses, then fits their probabilities."""

    derived_defaults: ClassVar[Mapping[str, Any]] = {}
    """Defaults that replace the declared ones where the modes come from a database's keys."""
    paper_settings: ClassVar[Mapping[str, Any]] = {
        **ProbabilityLearner.paper_settings,
        "prior_b": 0.0,
        "min_gain": 0.0,
        "prune": False,
        "patience": None,
        "heuristic": "likelihood",
        "default_rule": False,
        "count_tests": False,
        "groundings": "each",
        "sample_size": sys.maxsize,
    }

    prior_b: float = setting(0.5, "Imagined groundings that did not fire.", minimum=0)
    refinement: Literal["bottom", "mode", "conditions"] = setting(
        "bottom", "Where literals come from. Without written modes the default is conditions."
    )
    groundings: Literal["each", "once", "best"] = setting(
        "best", "Whether a condition counts for each matching row, once, or as fits best."
    )
    count_tests: bool = setting(False, "Let a condition ask for at least, or under, n rows.")
    negation: bool = setting(False, "Also try the negation of each body mode.")
    connected: bool = setting(False, "Each literal must share a variable with those before it.")
    prune: bool = setting(True, "Drop the rules that do not earn min_gain.")
    max_variables: int = setting(4, "Most variables in a clause (NV).", minimum=0)
    max_depth: int = setting(2, "Most literals between the head and a variable.", minimum=0)
    max_literals: int = setting(100, "Most literals, or conditions, in a body.", minimum=0)
    bottom_worlds: int = setting(4, "Worlds that seed bottom clauses (NInt).", minimum=1)
    bottoms_per_world: int = setting(4, "Bottom clauses from each of them (NA).", minimum=1)
    saturation_steps: int = setting(2, "Rounds of building a bottom clause (NS).", minimum=1)
    min_gain: float | None = setting(
        None, "Log-likelihood that each test in a rule must earn; none chooses.", minimum=0
    )
    min_probability: float = setting(0.0, "Drops rules up to this (WMin).", minimum=0, maximum=1)
    default_rule: bool = setting(True, "Allow a rule with no body, for the base rate.")
    sample_size: int = setting(20_000, "Most examples that the search looks at.", minimum=10)

    def _source_settings(self, task: AnyTask) -> Mapping[str, Any]:
        defaults: dict[str, Any] = {}
        if task.parts[0].bias.derived:
            defaults = {"refinement": "conditions", "max_depth": 3, "max_literals": 4}
            defaults |= {"max_variables": 6, **self.derived_defaults}
        elif task.catalog.declarations is None:
            defaults = {"max_variables": 6, "max_depth": 3}  # A table's literal holds one column.
        return self._unless_published(defaults) | dict(super()._source_settings(task))

    def _unless_published(self, defaults: Mapping[str, Any]) -> dict[str, Any]:
        """Defaults of ours give way to the paper's; what a file itself says does not."""
        paper = self._implied_settings()
        return {name: value for name, value in defaults.items() if name not in paper}

    @property
    def _counts_once(self) -> bool:
        """Whether whole clauses do, as under cplint's `single_var`. Conditions see to their own."""
        return self.groundings == "once" and self.refinement != "conditions"

    def _refiner(
        self, language: ModeLanguage, likelihood: Likelihood, rng: random.Random
    ) -> Refiner:
        limits = RefinementLimits(
            self.max_variables, self.max_depth, self.max_literals, self.connected
        )
        if self.refinement == "conditions":
            each, once = self.groundings != "once", self.groundings != "each"
            counting = Counting(each, once, once and self.count_tests)
            return PoolRefiner(language, limits, likelihood, counting, rng)
        if self.refinement == "mode":
            return ModeRefiner(language, limits, rng)
        seeding = Seeding(self.bottom_worlds, self.bottoms_per_world, self.saturation_steps)
        return BottomRefiner(language, limits, seeding, rng)

    def _sample(self, task: Task) -> Task:
        return balanced_sample(task, self.sample_size, self.seed)

    def _clause_search(
        self, language: ModeLanguage, likelihood: Likelihood, rng: random.Random
    ) -> ClauseSearch:
        refiner = self._refiner(language, likelihood, rng)
        cost = self.min_gain
        if cost is None:
            # Of n useless tests the luckiest gains about log(n / 16), as they overlap.
            cost = max(0.5, math.log(max(refiner.breadth, 1) / 16))
            if self.refinement == "conditions":
                cost = max(cost, math.log(len(likelihood.task)) / 2)
            elif self.l1:
                cost = 0.5  # A person chose the tests, and the penalty already holds weights down.
        return ClauseSearch(likelihood, refiner, cost)

    def _weighed(
        self, task: Task, theory: Fitted, fixed: Sequence[tuple[Clause, float]] = ()
    ) -> list[tuple[Clause, float]]:
        """The theory's clauses, weighed on all the examples by the chosen optimiser."""
        start = noisy_or.chances(theory.theta)
        return self._weighed_clauses(task, theory.clauses, fixed, start)

    def _weighed_clauses(
        self,
        task: Task,
        clauses: Sequence[Clause],
        fixed: Sequence[tuple[Clause, float]] = (),
        start: np.ndarray | None = None,
    ) -> list[tuple[Clause, float]]:
        clauses = [counted_once(clause) if self._counts_once else clause for clause in clauses]
        held = [probability for _, probability in fixed]
        labels, weights = task.labels, task.weights
        has_default = self.default_rule and labels.any()
        if has_default and not any(map(_is_default, clauses)):
            clauses = [*clauses, Clause(task.target.head)]
            start = None if start is None else np.append(start, 0.01)
        every = [*(clause for clause, _ in fixed), *clauses]
        counts = Counter(task, join_limit=math.inf).counts(every)
        if has_default:
            # Half an imagined positive that no other rule covers keeps every prediction above 0.
            counts = [
                Counts(np.append(found.rows, len(task)), np.append(found.values, 1))
                if _is_default(clause)
                else found
                for clause, found in zip(every, counts, strict=True)
            ]
            labels, weights = np.append(labels, 1), np.append(weights, 0.5)
        probabilities, _ = noisy_or.fit(
            noisy_or.Patterns.of(SparseCounts.of(counts, len(labels)).matrix(), labels, weights),
            self._fitting,
            fixed=np.array([*held, *[np.nan] * len(clauses)]),
            start=None if start is None else np.concatenate([held, start]),
        )
        learned = [
            (merged(clause, task.vocabulary), float(probability))
            for clause, probability in zip(clauses, probabilities[len(held) :], strict=True)
            if probability > self.min_probability
        ]
        learned.sort(key=lambda rule: (_is_default(rule[0]), -round(rule[1], 6)))
        return [*fixed, *learned]

    def _model(self, task: Task, rules: Sequence[tuple[Clause, float]]) -> NoisyOrModel:
        if all(_is_default(clause) for clause, _ in rules):
            self._say_why_nothing(task)
        return NoisyOrModel.of(task, [clause for clause, _ in rules], [p for _, p in rules])

    def _say_why_nothing(self, task: Task) -> None:
        if should_stop():
            cause = "the search was stopped before it found one"
        elif not np.any(task.labels == 0):
            cause = "every example is positive"
        elif not ModeLanguage.of(task).bodies:
            cause = "no column or body mode is usable. See relearn describe --target"
        else:
            cause = (
                "no test raises the likelihood enough. To accept weaker rules, lower min_gain; "
                "to search further, raise max_depth or max_variables"
            )
        warn(f"No rule was learned for {task.target.text}: {cause}.")


def _is_default(clause: Clause) -> bool:
    """Whether it holds once for every example."""
    return not clause.body and clause.head.variables == clause.head.args
