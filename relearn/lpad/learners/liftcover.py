"""LIFTCOVER, after Nguembang Fadja and Riguzzi: beam search for clauses, then lifted weights."""

from __future__ import annotations

import random
import sys
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, Literal

from relearn.errors import RelearnError
from relearn.learning.refinement import Candidate, ModeLanguage
from relearn.learning.settings import setting
from relearn.logic.clauses import Clause
from relearn.lpad.learners.base import lifted_rules
from relearn.lpad.learners.structure_base import StructureLearner
from relearn.lpad.search.clause_search import ClauseSearch
from relearn.lpad.search.clause_selection import grown, net_score, pruned, weighed_together
from relearn.lpad.search.likelihood import Fitted, Likelihood
from relearn.models.base import Model
from relearn.runtime import progress, should_stop
from relearn.task.task import AnyTask, Task

_SHORT_CLAUSES = 200
"""How many short clauses the greedy step tries. Those ranked lower have almost no gain."""


class LiftCover(StructureLearner):
    """Learn a few rules for the target, each an independent chance that it holds (a noisy-or)."""

    name = "liftcover"
    derived_defaults = MappingProxyType({"beam_size": 8, "passes": 12, "patience": 1})
    paper_settings = MappingProxyType(
        {
            **StructureLearner.paper_settings,
            "connected": True,
            "l1": 0.0,
            "passes": 1,
            "max_candidates": sys.maxsize,
            "weight_iterations": 10,
        }
    )

    beam_size: int = setting(100, "Clauses refined at each level (NB).", minimum=1)
    iterations: int = setting(10, "Most levels of the beam search (NI).", minimum=0)
    patience: int | None = setting(2, "Levels without progress that end a search.", minimum=1)
    heuristic: Literal["gain", "likelihood"] = setting(
        "gain", "Score a clause by what it adds to the theory, or alone as in the paper."
    )
    count_tests: bool = setting(True, "Let a condition ask for at least, or under, n rows.")
    passes: int = setting(1, "Most searches, each for what the theory still lacks.", minimum=1)
    max_candidates: int = setting(1000, "Clauses of a search that are weighed.", minimum=1)
    max_rules: int = setting(30, "Most rules with a body that pruning leaves.", minimum=1)

    def _source_settings(self, task: AnyTask) -> Mapping[str, Any]:
        """A LIFTCOVER file that is silent on regularisation means that system's own: L1 of 10."""
        declarations = task.catalog.declarations
        is_own_file = declarations is not None and declarations.extras.get("system") == self.name
        implied = {"l1": 10.0, "prior_b": 0.0} if is_own_file else {}
        return {**self._unless_published(implied), **super()._source_settings(task)}

    def _fit(self, task: Task) -> Model:
        given, fixed = self._starting_clauses(task)
        sample = self._sample(task)
        likelihood = Likelihood(sample, self._penalty, fixed, self._counts_once)
        language = ModeLanguage.of(sample, negation=self.negation)
        search = self._clause_search(language, likelihood, random.Random(self.seed))
        refiner = search.refiner
        roots, adopted = refiner.roots(), [refiner.adopted(clause) for clause in given]
        first = search.remember([*adopted, *(roots if self.default_rule else ())])
        theory = likelihood.fit(list(dict.fromkeys(first)))
        for done in range(self.passes):
            progress("Searching for rules", done, self.passes, theory.objective)
            found = self._candidates(search, theory, [*roots, *adopted])
            if not self.prune:
                clauses = list(dict.fromkeys(first + found[: self.max_candidates]))
                return self._model(task, self._weighed_clauses(task, clauses, fixed))
            better = self._improved(search, theory, first, found)
            gain = net_score(better, search.cost) - net_score(theory, search.cost)
            theory = better
            if gain < 1e-3 or should_stop():
                break
        return self._model(task, self._weighed(task, search.unpadded(theory), fixed))

    def _candidates(
        self, search: ClauseSearch, theory: Fitted, start: Sequence[Candidate]
    ) -> list[Clause]:
        found = search.beam(
            theory if self.heuristic == "gain" else search.likelihood.empty,
            start,
            width=self.beam_size,
            iterations=self.iterations,
            patience=self.patience,
        )
        return search.remember([scored.item for scored in found])

    def _improved(
        self, search: ClauseSearch, theory: Fitted, first: list[Clause], found: list[Clause]
    ) -> Fitted:
        """Weigh all the candidates at once, as the paper does, unless one alone does better."""
        likelihood = search.likelihood
        trials = [theory, weighed_together(theory, first + found[: self.max_candidates])]
        trials += [
            likelihood.fit([*theory.clauses, clause], theory)
            for clause in found[:3]
            if clause not in theory.clauses
        ]
        chosen = max(
            (pruned(trial, search.cost, self.max_rules) for trial in trials),
            key=lambda trial: net_score(trial, search.cost),
        )
        # Weighing ignores length, so it passes over short clauses that earn their cost.
        short = [clause for clause in found if search.known[clause].size <= 2][:_SHORT_CLAUSES]
        chosen = grown(chosen, first + short, search.cost, self.max_rules)
        for clause in [clause for clause in chosen.clauses if clause not in theory.clauses]:
            chosen = search.polished(chosen, clause)
        return pruned(chosen, search.cost)

    def _starting_clauses(self, task: Task) -> tuple[list[Clause], list[tuple[Clause, float]]]:
        """The program's clauses: those to weigh and refine, and those with fixed probabilities."""
        rules = lifted_rules(self._given_clauses(task), task)
        if rules is None:
            raise RelearnError(
                f"{self.program} is not liftable: liftcover starts only from clauses with the "
                "target as their one head and the data in their bodies. Use --learner slipcover."
            )
        fixed = [(clause, source.probabilities[0]) for clause, source in rules if source.fixed]
        return [clause for clause, source in rules if not source.fixed], fixed
