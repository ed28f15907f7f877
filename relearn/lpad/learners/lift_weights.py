"""lift-weights: the probabilities of a given liftable program."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import compress
from math import inf

import numpy as np

from relearn.engine.counter import Counter
from relearn.errors import RelearnError
from relearn.logic.clauses import AnnotatedClause
from relearn.lpad.infer.checks import Dependencies
from relearn.lpad.infer.example_derivations import check_labels_unread
from relearn.lpad.learners.base import WeightLearner, lifted_rules, warn_of_untested
from relearn.lpad.model import program_model
from relearn.lpad.weights import noisy_or
from relearn.lpad.weights.program_fitting import TheoryFitter, starting_points
from relearn.models.base import Model
from relearn.models.noisy_or import NoisyOrModel
from relearn.runtime import warn
from relearn.task.task import AnyTask, JointTask, Task


class LiftWeights(WeightLearner):
    """Fit the probabilities of given rules for the target, by EM or L-BFGS on their counts."""

    name = "lift-weights"

    def _fit(self, task: Task) -> Model:
        program = self._liftable_program(task)
        rules = lifted_rules(program, task)
        if rules is None:
            return self._fit_program(task, program)
        clauses = [clause for clause, _ in rules]
        sources = [source for _, source in rules]
        counts = Counter(task, join_limit=inf).matrix(clauses)
        given, free, untested = starting_points(sources, counts)
        warn_of_untested(list(compress(sources, untested)))
        fixed = np.where(free, np.nan, given)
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
        fit = TheoryFitter(task).fit(program, self._fitting)
        warn_of_untested([program[number] for number in sorted(fit.untested)])
        return program_model(task, fit.clauses)

    def _liftable_program(self, task: AnyTask) -> list[AnnotatedClause]:
        declarations = task.catalog.declarations
        if self.program is not None:
            program = self._given_clauses(task)
        elif declarations and declarations.program:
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
        return self._with_choices(program, task)
