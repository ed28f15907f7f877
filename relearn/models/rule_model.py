"""Models whose score is a function of a weighted sum over clauses."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from math import inf

import numpy as np
from sqlglot import exp

from relearn.backends import sql
from relearn.backends.sql import Node
from relearn.catalog.predicates import Vocabulary
from relearn.engine.counter import Counter
from relearn.engine.scoring import ScoringQuery, safe_exp
from relearn.errors import RelearnError
from relearn.logic.clauses import Clause
from relearn.models.base import Model
from relearn.models.class_sql import class_stages
from relearn.models.coverage import counted_rules
from relearn.models.evidence import evidence_for
from relearn.models.rules import Reason
from relearn.models.top_links import promising_blocks
from relearn.task.task import Task

__all__ = ["RuleModel", "counted_rules", "safe_exp"]


class RuleModel(Model):
    """score = link(offset + Σ effect × count), with one such sum per class if there are many.

    Every rule must have its `clause`.
    """

    counts_groundings: bool
    """Whether a rule adds its effect for each grounding, or once if it has any."""

    @abstractmethod
    def _effects(self) -> np.ndarray:
        """What each rule adds to the sum, or a row per rule of what it adds to each. Finite."""

    def _offsets(self) -> np.ndarray:
        """Each sum's value when no rule fires."""
        return np.zeros(1)

    @abstractmethod
    def _link(self, totals: np.ndarray) -> np.ndarray:
        """The scores, from a row of sums per example."""

    @abstractmethod
    def _link_sql(self, totals: Sequence[Node]) -> Mapping[str, Node]:
        """`_link` in SQL: the score columns by name. Many classes always take a softmax."""

    def _vocabulary(self, task: Task) -> Vocabulary:
        """The predicates to count with."""
        return task.vocabulary

    @property
    def _clauses(self) -> list[Clause]:
        return [rule.clause for rule in self.rules if rule.clause is not None]

    def _check(self) -> None:
        if len(self._clauses) != len(self.rules) or not np.isfinite(self._effect_rows()).all():
            raise RelearnError("a rule lacks its clause, or its weight is out of range")

    def _effect_rows(self) -> np.ndarray:
        return np.reshape(self._effects(), (len(self.rules), len(self._offsets())))

    def _scores(self, task: Task) -> np.ndarray:
        totals = np.tile(self._offsets().astype(float), (len(task), 1))
        counted = Counter(task, self._vocabulary(task), join_limit=inf).counts(self._clauses)
        for counts, effects in zip(counted, self._effect_rows(), strict=True):
            times = counts.values[:, None] if self.counts_groundings else 1.0
            totals[counts.rows] += times * effects
        return self._link(totals)

    def _candidate_pairs(self, task: Task, top: int) -> Iterator[Task]:
        return promising_blocks(self, task, top)

    def _reasons(self, task: Task) -> list[Reason]:
        counter = Counter(task, self._vocabulary(task), join_limit=inf)
        reasons = []
        fired = zip(self.rules, counter.counts(self._clauses), self._effect_rows(), strict=True)
        for rule, counts, effects in fired:
            if len(counts.rows) and rule.clause is not None:
                count = float(counts.values[0]) if self.counts_groundings else 1.0
                effect = float(effects[np.argmax(np.abs(effects))])
                evidence = evidence_for(rule.clause, counter)
                reasons.append(
                    Reason(
                        rule.rule, rule.description, rule.weight, count, count * effect, evidence
                    )
                )
        return reasons

    def _scoring_query(self) -> exp.Query:
        query = ScoringQuery(self.frame.target, self.frame.vocabulary)
        totals: list[Node] = [sql.cast(sql.value(float(o)), "DOUBLE") for o in self._offsets()]
        rules = zip(self._clauses, self._effect_rows(), strict=True)
        for number, (clause, effects) in enumerate(rules, 1):
            count = query.count(f"rule_{number}", clause)
            for which in np.flatnonzero(effects):
                term = self._term(count.copy(), float(effects[which]))
                totals[which] = exp.Add(this=totals[which], expression=term)
        names = [f"total_{k + 1}" for k in range(len(totals))] if len(totals) > 1 else ["total"]
        sums = dict(zip(map(query.column_name, names), totals, strict=True))
        columns = [sql.column(name) for name in sums]
        if self.frame.target.kind == "classes":
            return query.select(sums, *class_stages(self.frame.target, [*map(safe_exp, columns)]))
        return query.select(sums, self._link_sql(columns))

    def _term(self, count: Node, effect: float) -> Node:
        if self.counts_groundings:
            return exp.Mul(this=sql.coalesce(count, sql.value(0)), expression=sql.value(effect))
        return sql.case([(sql.is_null(count), sql.value(0))], sql.value(effect))
