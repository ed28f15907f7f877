"""Each atom's probability given all the others, as one query."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

from sqlglot import exp

from relearn.backends import sql
from relearn.backends.sql import Node
from relearn.catalog.predicates import Vocabulary
from relearn.engine.scoring import ScoringQuery, safe_exp
from relearn.logic.markov import WeightedClause
from relearn.mln.counting.flip_rules import FlipRule
from relearn.task.spec import Target


def _sum(terms: Sequence[Node]) -> Node:
    """A balanced tree, since a network may have thousands of clauses."""
    if len(terms) < 2:
        return terms[0] if terms else sql.cast(sql.value(0), "DOUBLE")
    middle = len(terms) // 2
    right = _sum(terms[middle:])
    return exp.Add(
        this=_sum(terms[:middle]), expression=exp.Paren(this=right) if middle > 1 else right
    )


def mattering_query(target: Target, vocabulary: Vocabulary, rules: Sequence[FlipRule]) -> exp.Query:
    """The keys of the examples whose flip count, the signed sum of these rules, is not zero."""
    query = ScoringQuery(target, vocabulary)
    if len(rules) == 1:
        return query.covered(rules[0].clause)
    counts = [sql.coalesce(query.count("rule", rule.clause), sql.value(0)) for rule in rules]
    gained, lost = (
        _sum([count for count, rule in zip(counts, rules, strict=True) if rule.sign == sign])
        for sign in (1, -1)
    )
    return query.where(exp.NEQ(this=gained, expression=lost))


def conditional_query(
    target: Target,
    vocabulary: Vocabulary,
    clauses: Iterable[tuple[WeightedClause, Sequence[FlipRule]]],
    exclusive: Sequence[int],
) -> exp.Query:
    query = ScoringQuery(target, vocabulary)
    soft: list[Node] = []
    hard: list[Node] = []
    for number, (clause, rules) in enumerate(clauses, 1):
        for sign, rule in rules:
            count = sql.coalesce(query.count(f"rule_{number}", rule), sql.value(0))
            weight = sql.value(float(sign if clause.is_hard else sign * clause.weight))
            term = exp.Mul(this=count, expression=sql.cast(weight, "DOUBLE"))
            (hard if clause.is_hard else soft).append(term)
    total, forced, odds = map(query.column_name, ("total", "forced", "odds"))
    sums = {total: _sum(soft)} | ({forced: _sum(hard)} if hard else {})
    if not exclusive:
        one = sql.cast(sql.value(1), "DOUBLE")
        against = exp.Add(this=one.copy(), expression=safe_exp(exp.Neg(this=sql.column(total))))
        probability: Node = exp.Div(this=one, expression=exp.Paren(this=against), typed=True)
        if hard:
            tests = ((exp.GT, 1), (exp.LT, 0))
            cases = [
                (op(this=sql.column(forced), expression=sql.value(0)), sql.value(p))
                for op, p in tests
            ]
            probability = sql.case(cases, probability)
        return query.select(sums, {"probability": probability})
    inside = {name for position in exclusive for name in target.arguments[position].columns}

    def over_block(function: type[exp.Func], name: str) -> Node:
        keys = [sql.column(key) for key in target.key_columns if key not in inside]
        return exp.Window(this=function(this=sql.column(name)), partition_by=keys or None)

    stages: list[Mapping[str, Node]] = [sums]
    if hard:
        is_allowed = exp.EQ(this=sql.column(forced), expression=over_block(exp.Max, forced))
        stages.append({total: sql.case([(is_allowed, sql.column(total))], sql.value(-1e300))})
    below_best = exp.Sub(this=sql.column(total), expression=over_block(exp.Max, total))
    share = exp.Div(this=sql.column(odds), expression=over_block(exp.Sum, odds), typed=True)
    return query.select(*stages, {odds: safe_exp(below_best)}, {"probability": share})
