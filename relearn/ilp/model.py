"""A theory: rules that hold or do not. An example is positive if any rule covers it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from relearn.errors import RelearnError
from relearn.logic.clauses import Clause
from relearn.logic.printing import clause_text
from relearn.metrics.confusion import Confusion
from relearn.models.count_helpers import as_program
from relearn.models.coverage import counted_rules
from relearn.models.frame import Frame
from relearn.models.noisy_or import NoisyOrModel, counting_text
from relearn.models.rules import Rule
from relearn.models.scorer import TaskSource
from relearn.models.scoring import task_of
from relearn.task.task import AnyTask, Task

_RULE_PROBABILITY = 0.5
"""Di Mauro, Bellodi and Riguzzi's, so that examples with more derivations rank higher."""


class TheoryModel(NoisyOrModel):
    """The score is 0 where no rule holds, and 1 − 0.5^groundings, so at least 0.5, elsewhere."""

    kind = "theory"
    training_confusion = Confusion(0, 0, 0, 0)

    @classmethod
    def learned(cls, task: Task, clauses: Sequence[Clause]) -> Self:
        frame = Frame.of(task, (condition for clause in clauses for condition in clause.body))
        model = cls(frame, counted_rules(task, clauses, [_RULE_PROBABILITY] * len(clauses)))
        model.training_confusion = model.confusion(task)
        return model

    def confusion(self, data: TaskSource | AnyTask) -> Confusion:
        """The confusion matrix on the labelled examples of `data`, a database or a task.

        >>> import relearn
        >>> with relearn.connect("fixtures/facts/trains/trains.b") as db:
        ...     db.learn(learner="aleph").confusion(db).false_positives
        0
        """
        task = task_of(self, data).parts[0].labelled()
        is_covered = self._scores(task) > 0
        cells = [(is_covered == said) & (task.labels == k) for said in (1, 0) for k in (1, 0)]
        return Confusion(*(round(float(np.sum(task.weights[cell]))) for cell in cells))

    def _effect_text(self, rule: Rule) -> str:
        return "predicts positive"

    def _confusion(self, task: AnyTask | None = None) -> Confusion:
        return self.training_confusion if task is None else self.confusion(task)

    def _program_text(self, format: str) -> str:
        if format != "prolog":
            return super()._program_text(format)
        self._check_sayable_in_logic()
        clauses, helpers = as_program((clause, 1.0) for clause in self._clauses)
        plain = [*clauses, *(helper.clause for helper in helpers if helper.least == 1)]
        lines = [clause_text(Clause(clause.heads[0], clause.body)) + "\n" for clause in plain]
        return "".join(lines + [counting_text(helper) for helper in helpers if helper.least > 1])

    def _parameters(self) -> dict[str, Any]:
        return {"confusion": self.training_confusion._asdict()}

    @classmethod
    def _restore(cls, frame: Frame, rules: tuple[Rule, ...], parameters: Mapping[str, Any]) -> Self:
        model = cls(frame, rules)
        model.training_confusion = Confusion(**parameters["confusion"])
        if not all(type(count) is int for count in model.training_confusion):
            raise RelearnError("its confusion matrix holds something other than counts")
        return model
