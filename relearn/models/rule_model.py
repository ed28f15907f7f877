"""Models whose score is a function of a weighted sum over clauses."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from math import inf
from weakref import WeakKeyDictionary

import numpy as np
from sqlglot import exp

from relearn.backends import sql
from relearn.backends.sql import Node
from relearn.catalog.predicates import Vocabulary
from relearn.engine.counter import Counter, Counts
from relearn.engine.scoring import ScoringQuery, safe_exp
from relearn.errors import RelearnError
from relearn.logic.clauses import Clause
from relearn.models.base import Model
from relearn.models.class_sql import class_stages
from relearn.models.coverage import counted_rules
from relearn.models.evidence import evidence_for
from relearn.models.factors import Factor
from relearn.models.present import leaks_at_present
from relearn.models.reasons import best_reasons, opening_words, reason_names, with_reasons_sql
from relearn.models.rules import Reason
from relearn.models.top_links import ClauseScorer, promising_blocks
from relearn.task.spec import Leak
from relearn.task.task import Task

__all__ = ["RuleModel", "counted_rules", "safe_exp"]

_COUNTS_IN_QUERY: WeakKeyDictionary[ScoringQuery, dict[Clause, Node]] = WeakKeyDictionary()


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

    def _counter(self, task: Task) -> Counter:
        return Counter(task, self._vocabulary(task), join_limit=inf)

    def _counts(self, counter: Counter) -> list[Counts]:
        """For each rule, the examples where it fires and what its effect is multiplied by."""
        return self._multiples(counter.counts(self._clauses))

    def _multiples(self, groundings: Sequence[Counts]) -> list[Counts]:
        if self.counts_groundings:
            return list(groundings)
        return [Counts(counts.rows, np.ones(len(counts.rows))) for counts in groundings]

    def _scores(self, task: Task) -> np.ndarray:
        return self._scores_from(self._counts(self._counter(task)), len(task))

    def _scores_from(self, counted: Sequence[Counts], size: int) -> np.ndarray:
        totals = np.tile(self._offsets().astype(float), (size, 1))
        for counts, effects in zip(counted, self._effect_rows(), strict=True):
            totals[counts.rows] += counts.values[:, None] * effects
        return self._link(totals)

    def contributions(self, task: Task) -> np.ndarray:
        """Work out what each of `factors` adds to each example's sum.

        Args:
            task: The examples.

        Returns:
            An array of examples by factors by sums. There is one sum, unless the target has many
            classes.
        """
        counted, effects = self._counts(self._counter(task)), self._effect_rows()
        added = np.zeros((len(task), len(self.factors), effects.shape[1]))
        for number, factor in enumerate(self.factors):
            for rule in factor.rules:
                rows, times, _ = counted[rule - 1]
                added[rows, number] += times[:, None] * effects[rule - 1]
        return added

    def _leaks_at_present(self, task: Task) -> list[Leak]:
        factors = [[self._clauses[rule - 1] for rule in factor.rules] for factor in self.factors]
        return leaks_at_present(task, factors, self.contributions, self._counter)

    def level_labels(self, task: Task) -> list[np.ndarray]:
        """Tell which level of each of `factors` each example is at.

        Args:
            task: The examples.

        Returns:
            For each factor, a label per example. A yes-or-no rule's is "yes" or "no".
        """
        counted = self._counts(self._counter(task))
        holds = (counted[factor.rules[0] - 1].dense(len(task)) > 0 for factor in self.factors)
        return [np.where(each, "yes", "no").astype(object) for each in holds]

    def _candidate_pairs(self, task: Task, top: int) -> Iterator[Task]:
        def scores(groundings: Sequence[Counts], size: int) -> np.ndarray:
            return self._scores_from(self._multiples(groundings), size)

        return promising_blocks(
            ClauseScorer(self._clauses, self._vocabulary(task), scores), task, top
        )

    def _reasons(self, task: Task) -> list[Reason]:
        counter = self._counter(task)
        reasons = []
        fired = zip(self.rules, self._counts(counter), self._effect_rows(), strict=True)
        for rule, counts, effects in fired:
            if len(counts.rows) and rule.clause is not None:
                count = float(counts.values[0])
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
        return query.select(*self._scoring_stages(query))

    def _reason_words(self, task: Task, count: int) -> np.ndarray:
        added = self.contributions(task)
        predicted = (added.sum(axis=1) + self._offsets()).argmax(axis=1)
        words = np.empty(added.shape[:2], dtype=object)
        levels = self.level_labels(task)
        for number, factor in enumerate(self.factors):
            opening = opening_words(factor)
            words[:, number] = opening if factor.form == "rule" else opening + levels[number]
        added[:, [self._is_constant(factor) for factor in self.factors]] = 0
        return best_reasons(added[np.arange(len(task)), :, predicted], words, count)

    def _is_constant(self, factor: Factor) -> bool:
        """A rule without conditions raises every score, and so is no reason for any."""
        return factor.form == "rule" and not self._clauses[factor.rules[0] - 1].body

    def _query_with_reasons(self, count: int) -> exp.Query:
        target = self.frame.target
        query = ScoringQuery(target, self.frame.vocabulary)
        first, *later = self._scoring_stages(query)
        carried: dict[str, Node] = {}

        def carry(wish: str, node: Node) -> Node:
            carried[name := query.column_name(wish)] = node
            return sql.column(name)

        factors = []
        for number, factor in enumerate(self.factors, 1):
            if self._is_constant(factor):
                continue
            effects = self._effect_rows()[np.array(factor.rules) - 1]
            by_output = {
                output: carry(f"effect_{number}_{output}", self._factor_sql(query, factor, output))
                for output in np.flatnonzero(effects.any(axis=0)).tolist()
            }
            effect = by_output.get(0, sql.value(0))
            if target.kind == "classes" and by_output:
                pairs = ((sql.value(target.classes[k]), node) for k, node in by_output.items())
                effect = sql.case(pairs, sql.value(0))
                effect.set("this", sql.column("prediction"))
            words = sql.value(opening_words(factor))
            if factor.form != "rule":
                words = sql.joined(words, carry(f"level_{number}", self._level_sql(query, factor)))
            factors.append((effect, words))
        passed_on = ({**stage, **{name: sql.column(name) for name in carried}} for stage in later)
        scored = query.select({**first, **carried}, *passed_on)
        assert isinstance(scored, exp.Select)
        names = reason_names(count, target)
        return with_reasons_sql(scored, target.key_columns, list(later[-1]), factors, names)

    def _scoring_stages(self, query: ScoringQuery) -> list[Mapping[str, Node]]:
        """The SELECT lists that lead from the counts to the score columns."""
        totals = self._totals_sql(query)
        names = [f"total_{k + 1}" for k in range(len(totals))] if len(totals) > 1 else ["total"]
        sums = dict(zip(map(query.column_name, names), totals, strict=True))
        columns = [sql.column(name) for name in sums]
        if self.frame.target.kind == "classes":
            return [sums, *class_stages(self.frame.target, [*map(safe_exp, columns)])]
        return [sums, self._link_sql(columns)]

    def _totals_sql(self, query: ScoringQuery) -> list[Node]:
        totals: list[Node] = [sql.cast(sql.value(float(o)), "DOUBLE") for o in self._offsets()]
        for number, effects in enumerate(self._effect_rows(), 1):
            count = self._count_sql(query, number)
            for which in np.flatnonzero(effects):
                term = self._term(count.copy(), float(effects[which]))
                totals[which] = exp.Add(this=totals[which], expression=term)
        return totals

    def _factor_sql(self, query: ScoringQuery, factor: Factor, output: int = 0) -> Node:
        """What a factor adds to one sum, as `contributions` gives it. For a query's first stage."""
        (number,) = factor.rules
        effect = float(self._effect_rows()[number - 1, output])
        return self._term(self._count_sql(query, number), effect)

    def _level_sql(self, query: ScoringQuery, factor: Factor) -> Node:
        """The label of each example's level, as `level_labels` gives it."""
        is_absent = sql.is_null(self._count_sql(query, factor.rules[0]))
        return sql.case([(is_absent, sql.value("no"))], sql.value("yes"))

    def _count_sql(self, query: ScoringQuery, number: int) -> Node:
        """The count of the rule at this position, from 1. A query gets its CTE only once."""
        known = _COUNTS_IN_QUERY.setdefault(query, {})
        clause = self.rules[number - 1].clause
        assert clause is not None
        if clause not in known:
            known[clause] = query.count(f"rule_{number}", clause)
        return known[clause].copy()

    def _term(self, count: Node, effect: float) -> Node:
        if self.counts_groundings:
            return exp.Mul(this=sql.coalesce(count, sql.value(0)), expression=sql.value(effect))
        return sql.case([(sql.is_null(count), sql.value(0))], sql.value(effect))
