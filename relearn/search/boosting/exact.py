"""Rules for labels that have no noise.

There the likelihood rewards every restatement of a rule, since it lets the weights grow, so what
counts instead is how many examples a set of rules gets wrong.
"""

from __future__ import annotations

import numpy as np

from relearn.search.boosting.columns import Columns
from relearn.search.boosting.ensemble import Term
from relearn.search.boosting.losses import Objective
from relearn.search.boosting.shortlist import RuleSet
from relearn.search.boosting.weights import Weights, collapsed, fit_weights

STIFFNESS = 0.1
_NEARLY_NONE = 0.03


def fewest_exact_rules(
    columns: Columns, objective: Objective, rules: RuleSet, max_rules: int
) -> RuleSet | None:
    """The rules that are needed to classify the examples, if these get nearly all of them right."""
    terms = list(rules.terms)
    for output, conjunction in rules.terms:
        # "Neither this nor that" reads better as a rule for each, if those will do.
        if len(conjunction) > 1 and not any(split.above for split in conjunction):
            terms += [Term(output, (split._replace(above=True),)) for split in conjunction]
    terms = list(dict.fromkeys(terms))
    outputs = np.array([term.output for term in terms], dtype=int)
    covered = [np.flatnonzero(columns.covers(term.conjunction)) for term in terms]
    design, patterns = collapsed(covered, objective)

    def fitted(kept: list[int]) -> tuple[Weights, float]:
        zero = Weights(objective.baseline(), np.zeros(len(kept)), outputs[kept])
        weights = fit_weights(design[:, kept], patterns, zero, STIFFNESS)
        return weights, _errors(weights.scores(design[:, kept]), patterns)

    kept = list(range(len(terms)))
    weights, errors = fitted(kept)
    limit = _NEARLY_NONE * fitted([])[1]
    if errors > limit:
        return None
    costs = [columns.cost(term.conjunction) + len(term.conjunction) for term in terms]
    for rule in sorted(kept, key=lambda rule: -costs[rule]):
        fewer = [other for other in kept if other != rule]
        lighter, wrong = fitted(fewer)
        if wrong <= min(errors + 1, limit) + 1e-6:
            kept, weights, errors = fewer, lighter, wrong
    signs = np.array([columns.required_sign(terms[rule].conjunction) for rule in kept])
    if len(kept) > max_rules or np.any(weights.rules * signs < 0):
        return None
    return RuleSet(tuple(terms[rule] for rule in kept), weights)


def _errors(scores: np.ndarray, patterns: Objective) -> float:
    if patterns.kind == "binary":
        right = np.where(scores > 0, patterns.targets, 1 - patterns.targets)[:, 0]
    else:
        right = patterns.targets[np.arange(len(scores)), scores.argmax(axis=1)]
    return float(patterns.weights @ (1 - right))
