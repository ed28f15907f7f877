"""A liftable program: each grounding of each rule is an independent chance of the target."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
from sqlglot import exp

from relearn.backends import sql
from relearn.backends.sql import Node
from relearn.engine.scans import mentions_moment
from relearn.errors import RelearnError
from relearn.logic.clauses import Clause, Literal, variables_of
from relearn.logic.printing import body_text, literal_text
from relearn.models.count_helpers import Helper, as_program
from relearn.models.frame import Frame, plain_literals
from relearn.models.link_functions import chances, intensities
from relearn.models.rule_model import RuleModel, counted_rules, safe_exp
from relearn.models.rules import Rule
from relearn.runtime import warn
from relearn.task.task import Task


class NoisyOrModel(RuleModel):
    """probability = 1 − Π (1 − weight)^count. A rule contributes −count × log(1 − weight)."""

    kind = "noisy-or"
    weight_name = "probability"
    counts_groundings = True

    @classmethod
    def of(cls, task: Task, clauses: Sequence[Clause], probabilities: Iterable[float]) -> Self:
        """Make a model of some clauses.

        Args:
            task: The training task. Each rule's covered examples are counted on it.
            clauses: The rules, each with the target as its head.
            probabilities: For each, the chance that one grounding of its body makes the target
                true.

        Returns:
            The model, for a learner's `_fit` to return.

        Examples:
            >>> task = db.task("member.cancelled")
            >>> base_rate = NoisyOrModel.of(task, [Clause(task.target.head)], [0.25])
            >>> round(base_rate.explain(db, 1001).probability, 6)
            0.25
        """
        frame = Frame.of(task, (condition for clause in clauses for condition in clause.body))
        weights = [float(probability) for probability in probabilities]
        return cls(frame, counted_rules(task, clauses, weights, annotated=True))

    def _check(self) -> None:
        if not all(0 <= rule.weight <= 1 for rule in self.rules):
            raise RelearnError("a rule's probability lies outside 0 to 1")
        super()._check()

    def _effects(self) -> np.ndarray:
        return intensities([rule.weight for rule in self.rules])

    def _link(self, totals: np.ndarray) -> np.ndarray:
        return chances(totals[:, 0])

    def _link_sql(self, totals: Sequence[Node]) -> Mapping[str, Node]:
        none_fires = safe_exp(exp.Neg(this=totals[0].copy()))
        return {"probability": exp.Sub(this=sql.value(1), expression=none_fires)}

    def _program_text(self, format: str) -> str:
        from relearn.formats.lpad import program_text

        if format not in ("lpad", "problog"):
            return super()._program_text(format)
        self._check_sayable_in_logic()
        weights = (rule.weight for rule in self.rules)
        clauses, helpers = as_program(zip(self._clauses, weights, strict=True))
        text = program_text(clauses + [h.clause for h in helpers if h.least == 1], format)
        program, ending, _ = text.partition(":- end_lpad.\n")
        counting = "".join(counting_text(helper) for helper in helpers if helper.least > 1)
        return program + counting + ending

    def _check_sayable_in_logic(self) -> None:
        literals = plain_literals(c for clause in self._clauses for c in clause.body)
        if any(mentions_moment(term) for literal in literals for term in literal.args):
            raise RelearnError(
                "A rule counts days to each example's moment, which a logic program cannot say. "
                "Export the model as sql or json."
            )
        if self.frame.target.moment and any(p.dated_by for p in self.frame.predicates):
            warn("A logic program hides no later rows: give it only those before each moment.")

    def _parameters(self) -> dict[str, Any]:
        return {}

    @classmethod
    def _restore(cls, frame: Frame, rules: tuple[Rule, ...], parameters: Mapping[str, Any]) -> Self:
        return cls(frame, rules)


def counting_text(helper: Helper) -> str:
    """Plain Prolog, which cplint and ProbLog both run: an LPAD alone cannot count."""
    own = variables_of(literal for literal in helper.body if not literal.negated)
    grounding = literal_text(Literal("row", own))
    return (
        f"{literal_text(helper.atom)} :- findall({grounding}, ({body_text(helper.body)}), Found_), "
        f"sort(Found_, Rows_), length(Rows_, Count_), Count_ >= {helper.least}.\n"
    )
