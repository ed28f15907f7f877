"""lift-weights: the probabilities of a given liftable program."""

from __future__ import annotations

from collections.abc import Sequence
from math import inf

import numpy as np

from relearn.engine.counter import Counter
from relearn.errors import RelearnError
from relearn.logic.clauses import AnnotatedClause
from relearn.lpad.infer.checks import Dependencies
from relearn.lpad.learners.base import ProbabilityLearner, lifted_rules
from relearn.lpad.weights import noisy_or
from relearn.models.base import Model
from relearn.models.noisy_or import NoisyOrModel
from relearn.runtime import warn
from relearn.task.task import AnyTask, JointTask, Task


class LiftWeights(ProbabilityLearner):
    """Fit the probabilities of given rules for the target, by EM or L-BFGS on their counts."""

    name = "lift-weights"

    def _fit(self, task: Task) -> Model:
        program = self._liftable_program(task)
        rules = lifted_rules(program, task)
        if rules is None:
            return self._fit_program(task, program)
        clauses = [clause for clause, _ in rules]
        given = np.array([source.probabilities[0] for _, source in rules])
        fixed = np.where([source.fixed for _, source in rules], given, np.nan)
        counts = Counter(task, join_limit=inf).matrix(clauses)
        patterns = noisy_or.Patterns.of(counts, task.labels, task.weights)
        probabilities, _ = noisy_or.fit(patterns, self._fitting, fixed=fixed, start=given)
        missed = np.count_nonzero((task.labels == 1) & (counts @ np.ones(len(clauses)) == 0))
        if missed:
            warn(
                f"No clause covers {missed:,} of the positive examples, so they get probability 0. "
                "A clause without a body would give them the base rate."
            )
        return NoisyOrModel.of(task, clauses, probabilities)

    def _fit_joint(self, task: JointTask) -> Model:
        return self._fit_program(task, self._liftable_program(task))

    def _fit_program(self, task: AnyTask, program: Sequence[AnnotatedClause]) -> Model:
        """Several targets, or certain clauses that define the predicates in the bodies."""
        from relearn.lpad.model import program_model
        from relearn.lpad.weights.program_fitting import TheoryFitter

        return program_model(task, TheoryFitter(task).fit(program, self._fitting).clauses)

    def _liftable_program(self, task: AnyTask) -> list[AnnotatedClause]:
        declarations = task.catalog.declarations
        if self.program is not None:
            program = self._given_clauses(task)
        elif declarations and declarations.program:
            from relearn.lpad.infer.example_derivations import check_labels_unread

            program = list(declarations.program)
            check_labels_unread(task, program)
        else:
            raise RelearnError(
                "lift-weights weighs given clauses: pass --program FILE, or use --learner "
                "liftcover to find clauses too."
            )
        targets = {part.target.head.signature for part in task.parts}
        for clause in program:
            head = clause.heads[0]
            if len(clause.heads) > 1:
                flaw = "has several heads"
            elif head.signature not in targets and not clause.is_certain:
                flaw = f"gives a probability to {head.predicate}, which is not the target"
            elif head.signature in targets and Dependencies(
                program, targets - {head.signature}
            ).is_recursive(head.signature):
                flaw = f"defines {head.predicate}, which depends on itself"
            else:
                continue
            raise RelearnError(
                f"{clause.origin}: this clause {flaw}, so the program is not liftable. "
                "Use --learner emblem."
            )
        Dependencies(program).check_defined(sorted(targets), task.parts[0].vocabulary)
        return program
