"""A model as rows of the rule tables."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from typing import Any

from relearn.catalog.rows import stored_column
from relearn.engine.dialects import render
from relearn.logic.clauses import Clause, Literal
from relearn.logic.printing import literal_text
from relearn.metrics import Metrics
from relearn.models.base import Model
from relearn.models.exported_sql import as_stored
from relearn.models.frame import plain_literals
from relearn.models.rules import Rule
from relearn.store.tables import Row, now


def model_row(name: str, model: Model) -> Row:
    return {
        "model": name,
        "learner": model.learner,
        "target": model.target,
        "settings": json.dumps(dict(model.provenance.settings)),
        "created_at": now(),
        "weight_name": model.weight_name,
        "rule_count": len(model.rules),
        "seconds": model.provenance.seconds,
        "warnings": json.dumps(list(model.warnings)),
        "definition": model.to_json(),
    }


def rule_rows(name: str, model: Model, dialect: str) -> list[Row]:
    owners = factor_ids(model)
    return [
        {
            "model": name,
            "rule_id": rule_id,
            "factor_id": owners[rule_id],
            "rule": rule.rule,
            "description": rule.description,
            "weight": float(rule.weight),
            "positives": rule.positives,
            "negatives": rule.negatives,
            "sql": _covering_sql(model, rule, dialect),
        }
        for rule_id, rule in enumerate(model.rules, 1)
    ]


def factor_ids(model: Model) -> dict[int, int]:
    """For each rule's id, that of its factor."""
    return {rule: number for number, f in enumerate(model.factors, 1) for rule in f.rules}


def factor_rows(name: str, model: Model) -> list[Row]:
    return [
        {
            "model": name,
            "factor_id": factor_id,
            "description": factor.description,
            "importance": float(factor.importance),
            "form": factor.form,
        }
        for factor_id, factor in enumerate(model.factors, 1)
    ]


def level_rows(name: str, model: Model) -> list[Row]:
    return [
        {
            "model": name,
            "factor_id": factor_id,
            "position": position,
            "label": factor.label_of(level),
            "effect": level.effect,
            "effect_low": level.interval[0],
            "effect_high": level.interval[1],
            "share": level.share,
            "observed": level.observed,
            "rule_id": level.rule,
        }
        for factor_id, factor in enumerate(model.factors, 1)
        for position, level in enumerate(factor.levels, 1)
    ]


def _covering_sql(model: Model, rule: Rule, dialect: str) -> str | None:
    query = model._covering_query(rule)
    return None if query is None else render(as_stored(query, model, dialect), dialect)


def literal_rows(name: str, model: Model) -> list[Row]:
    return [
        {
            "model": name,
            "rule_id": rule_id,
            "position": position,
            "role": role,
            "predicate": literal.predicate,
            "negated": literal.negated,
            **_origin(model, literal, role),
            "literal": literal_text(literal),
        }
        for rule_id, literals in enumerate(_literals(model), 1)
        for position, (role, literal) in enumerate(literals)
    ]


def _literals(model: Any) -> Iterator[list[tuple[str, Literal]]]:
    """Each rule's literals with their roles. A Markov logic clause has no head."""
    if model.kind == "composite":
        for member in model.members:
            yield from _literals(member)
    elif model.kind == "mln":
        for clause in model.network.clauses:
            yield [("disjunct", literal) for literal in clause.literals]
    else:
        program = model.clauses if model.kind == "lpad" else ()
        heads = {Clause(clause.heads[0], clause.body): clause.heads for clause in program}
        for clause in (rule.clause for rule in model.rules):
            if clause is None:
                yield []
            else:
                head = [("head", literal) for literal in heads.get(clause, [clause.head])]
                yield head + [("body", literal) for literal in plain_literals(clause.body)]


def _origin(model: Model, literal: Literal, role: str) -> Row:
    """The table and the column that a literal reads, where it reads one."""
    frame = model.frame
    if literal.signature in frame.vocabulary:
        predicate = frame.vocabulary[literal.signature]
    else:
        own = [target for target in frame.targets if target.head.signature == literal.signature]
        # One class against the rest has a head of its own, and the target's column.
        own = own or list(frame.targets if role == "head" and frame.target.classes else ())
        source = own[0].source if own else None
        if source is None:
            return {"table_name": None, "column_name": None}
        predicate = source
    if predicate.form != "column":
        return {"table_name": str(predicate.table), "column_name": None}
    stored = [stored_column(predicate, name) for name in predicate.arguments[-1].columns]
    return {"table_name": str(stored[0].table), "column_name": ", ".join(c for _, c in stored)}


def metric_rows(name: str, metrics: Mapping[str, Metrics]) -> list[Row]:
    """Each of several targets has a split of its own, such as `test:smokes`."""
    splits = dict(metrics)
    for split, figures in metrics.items():
        splits |= {f"{split}:{target}": own for target, own in figures.predicates.items()}
    return [
        {"model": name, "split": split, "metric": metric, "value": value}
        for split, figures in splits.items()
        for metric, value in figures.figures.items()
    ]
