"""Rules for labels that have no noise.

There the likelihood rewards every restatement of a rule, since it lets the weights grow, so what
counts instead is how many examples a set of rules gets wrong.
"""

from __future__ import annotations

import numpy as np

from relearn.boost.factors.columns import Columns
from relearn.boost.factors.ensemble import Term
from relearn.boost.factors.losses import Objective
from relearn.boost.factors.shortlist import RuleSet
from relearn.boost.factors.weights import Weights, collapsed, fit_weights

STIFFNESS = 0.1
_NEARLY_NONE = 0.03
_WEIGHT_COST = 2.0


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

    everything = list(range(len(terms)))
    fewest_errors, limit = fitted(everything)[1], _NEARLY_NONE * fitted([])[1]
    if fewest_errors > limit:
        return None

    def pruned(order: list[int]) -> list[int]:
        kept, errors = everything, fewest_errors
        for rule in order:
            fewer = [other for other in kept if other != rule]
            if (wrong := fitted(fewer)[1]) <= min(errors + 1, limit) + 1e-6:
                kept, errors = fewer, wrong
        return kept

    # Weights on two tests can also say "both", but less plainly than the rule that joins them.
    costs = [_cost(columns, term) for term in terms]
    dearest_first = sorted(everything, key=lambda rule: -costs[rule])
    joined_last = sorted(dearest_first, key=lambda rule: _asks_for_several(terms[rule]))
    enough = min(fewest_errors + 1, limit) + 1e-6
    choices = [pruned(dearest_first), pruned(joined_last)]
    choices += [[rule] for rule in everything if fitted([rule])[1] <= enough]
    naming_a_mistake = np.log(len(objective))
    kept = min(choices, key=lambda c: sum(costs[r] for r in c) + naming_a_mistake * fitted(c)[1])
    weights = fitted(kept)[0]
    signs = np.array([columns.required_sign(terms[rule].conjunction) for rule in kept])
    if len(kept) > max_rules or np.any(weights.rules * signs < 0):
        return None
    return RuleSet(tuple(terms[rule] for rule in kept), weights)


def is_shorter_than_labels(columns: Columns, objective: Objective, rules: RuleSet) -> bool:
    """Whether the rules are no fluke: a few, that take far less to describe than the labels.

    A dozen well-chosen rules can fit noisy labels exactly, and then predict worse.
    """
    constant = objective.constant_scores()
    deviance = 2 * objective.weights @ objective.losses(constant)
    return len(rules.terms) <= 3 and bool(
        4 * sum(_cost(columns, t) for t in rules.terms) < deviance
    )


def _cost(columns: Columns, term: Term) -> float:
    return columns.cost(term.conjunction) + len(term.conjunction) + _WEIGHT_COST


def _asks_for_several(term: Term) -> bool:
    return len(term.conjunction) > 1 and any(split.above for split in term.conjunction)


def _errors(scores: np.ndarray, patterns: Objective) -> float:
    if patterns.kind == "binary":
        right = np.where(scores > 0, patterns.targets, 1 - patterns.targets)[:, 0]
    else:
        right = patterns.targets[np.arange(len(scores)), scores.argmax(axis=1)]
    return float(patterns.weights @ (1 - right))
