"""Which examples a rule covers: counted for display, and as a query."""

from __future__ import annotations

from collections.abc import Iterable
from math import inf

from sqlglot import exp

from relearn.catalog.predicates import Vocabulary
from relearn.engine.counter import Counter
from relearn.engine.scoring import ScoringQuery
from relearn.logic.clauses import Clause
from relearn.logic.printing import clause_text
from relearn.models.frame import Frame, plain_literals
from relearn.models.rules import Rule
from relearn.models.words import describe, readable
from relearn.task.forecasts.rows import standing_alone
from relearn.task.task import Task


def counted_rules(
    task: Task,
    clauses: Iterable[Clause],
    weights: Iterable[float],
    *,
    vocabulary: Vocabulary | None = None,
    annotated: bool = False,
) -> list[Rule]:
    """Rules with readable variables, their words, and the examples of `task` that they cover.

    `vocabulary` is the one to count with. `annotated` writes the weight as the head's probability.
    """
    named = [readable(clause, task) for clause in clauses]
    counter = Counter(task, vocabulary, join_limit=inf)
    rules = []
    for clause, weight, counts in zip(named, weights, counter.counts(named), strict=True):
        labels, stands_for = task.labels[counts.rows], task.weights[counts.rows]
        positives = negatives = None
        if task.target.kind == "binary":
            positives, negatives = (round(stands_for[labels == k].sum()) for k in (1, 0))
        text = clause_text(clause, weight if annotated else None)
        rules.append(
            Rule(text, describe(clause, task), float(weight), positives, negatives, clause)
        )
    return rules


def covering_query(frame: Frame, rule: Rule) -> exp.Query | None:
    if rule.clause is None:
        return None
    head = rule.clause.head
    fitting = [target for target in frame.targets if target.head.signature == head.signature]
    if len(frame.targets) == 1 and frame.target.kind == "classes":
        fitting = [frame.target]
    body = [literal for literal in plain_literals(rule.clause.body) if not literal.is_builtin]
    if not fitting or any(literal.signature not in frame.vocabulary for literal in body):
        return None
    query = ScoringQuery(fitting[0], frame.vocabulary).covered(rule.clause)
    return standing_alone(query, fitting[0].question)
