"""A sum of rule weights: in log-odds, in a score per class, or in a number's own units."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
from sqlglot import exp

from relearn.backends import sql
from relearn.backends.sql import Node
from relearn.catalog.predicates import Vocabulary
from relearn.engine.known_labels import label_predicate, label_vocabulary
from relearn.errors import RelearnError
from relearn.models.figures_text import rounded_text
from relearn.models.frame import Frame, plain_literals
from relearn.models.link_functions import expected
from relearn.models.rule_model import RuleModel, safe_exp
from relearn.models.rules import Rule
from relearn.task.task import Task


class AdditiveModel(RuleModel):
    """The score is the intercept plus the weight of each rule that holds.

    With many classes there is a score for each, and `outputs` says to which a rule adds. With
    `per_grounding`, a rule adds its weight once for each grounding, as in Markov logic.
    `supports` has the number of training examples that each rule covers.
    """

    kind = "additive"

    def __init__(
        self,
        frame: Frame,
        rules: Iterable[Rule],
        intercepts: Iterable[float],
        outputs: Iterable[int],
        supports: Iterable[int],
        per_grounding: bool = False,
    ) -> None:
        super().__init__(frame, rules)
        self.intercepts = tuple(map(float, intercepts))
        self.outputs = tuple(map(int, outputs))
        self.supports = tuple(map(int, supports))
        self.counts_groundings = per_grounding

    def rule_values(self, task: Task) -> np.ndarray:
        """Examples by rules: the number by which each rule's weight is multiplied."""
        values = np.zeros((len(task), len(self.rules)))
        for rule, counts in enumerate(self._counts(self._counter(task))):
            values[counts.rows, rule] = counts.values
        return values

    def _effects(self) -> np.ndarray:
        weights = np.array([rule.weight for rule in self.rules])
        return np.eye(len(self.intercepts))[list(self.outputs)] * weights[:, None]

    def _offsets(self) -> np.ndarray:
        return np.array(self.intercepts)

    def _link(self, totals: np.ndarray) -> np.ndarray:
        scores = expected(totals, self.frame.target.kind)
        return scores if self.frame.target.kind == "classes" else scores[:, 0]

    def _link_sql(self, totals: Sequence[Node]) -> Mapping[str, Node]:
        (total,) = totals
        if self.frame.target.kind == "numeric":
            return {"prediction": total.copy()}
        odds_against = safe_exp(exp.Neg(this=total.copy()))
        whole = exp.Paren(this=exp.Add(this=sql.value(1), expression=odds_against))
        return {"probability": exp.Div(this=sql.value(1), expression=whole, typed=True)}

    def _vocabulary(self, task: Task) -> Vocabulary:
        labels = label_predicate(task)
        used = {lit.signature for clause in self._clauses for lit in plain_literals(clause.body)}
        if labels is None or labels.signature not in used:
            return task.vocabulary
        if task.catalog.declarations is None and labels.signature not in task.vocabulary:
            raise RelearnError(
                f"This model reads the labels of related rows, but the data has no {self.target}. "
                "Score data that has them, or learn with --set related_labels=false."
            )
        return label_vocabulary(task, task.known)

    def _effect_text(self, rule: Rule) -> str:
        position, kind = self.rules.index(rule), self.frame.target.kind
        if kind == "numeric":
            return f"{rounded_text(rule.weight, '+')}; {self.supports[position]:,} examples"
        each = " for each grounding" if self.counts_groundings else ""
        return f"odds × {rounded_text(math.exp(min(rule.weight, 700)))}{each}"

    def _details(self) -> dict[str, Any]:
        classes = self.frame.target.classes
        if classes:
            return {"intercepts": dict(zip(map(str, classes), self.intercepts, strict=True))}
        return {"intercept": self.intercepts[0]}

    def _parameters(self) -> dict[str, Any]:
        return {
            "intercepts": list(self.intercepts),
            "outputs": list(self.outputs),
            "supports": list(self.supports),
            "per_grounding": self.counts_groundings,
        }

    @classmethod
    def _restore(cls, frame: Frame, rules: tuple[Rule, ...], parameters: Mapping[str, Any]) -> Self:
        lists = (parameters[name] for name in ("intercepts", "outputs", "supports"))
        intercepts, outputs, supports = lists
        return cls(frame, rules, intercepts, outputs, supports, bool(parameters["per_grounding"]))

    def _check(self) -> None:
        sums = len(self.frame.target.classes) or 1
        if len(self.intercepts) != sums or not all(map(math.isfinite, self.intercepts)):
            raise RelearnError(f"it needs {sums} finite intercepts")
        is_parallel = len(self.outputs) == len(self.supports) == len(self.rules)
        if not is_parallel or not all(0 <= output < sums for output in self.outputs):
            raise RelearnError("its outputs and supports do not match its rules")
        super()._check()
