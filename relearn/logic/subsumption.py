"""θ-subsumption: whether one clause is at least as general as another."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

from relearn.logic.clauses import AggregateTest, Clause, Condition, Literal
from relearn.logic.terms import Expr, Term, Var

Binding = dict[Var, Term]


def match_terms(
    patterns: Sequence[Term], terms: Sequence[Term], binding: Binding
) -> Binding | None:
    """`binding` extended so that the patterns become the terms, if it can be."""
    if len(patterns) != len(terms):
        return None
    extended: Binding | None = dict(binding)
    for pattern, term in zip(patterns, terms, strict=True):
        assert extended is not None
        if isinstance(pattern, Var):
            if extended.setdefault(pattern, term) != term:
                return None
        elif isinstance(pattern, Expr) and isinstance(term, Expr) and pattern.op == term.op:
            extended = match_terms(pattern.args, term.args, extended)
            if extended is None:
                return None
        elif pattern != term:
            return None
    return extended


def match(pattern: Literal, literal: Literal, binding: Binding | None = None) -> Binding | None:
    if pattern.predicate != literal.predicate or pattern.negated != literal.negated:
        return None
    return match_terms(pattern.args, literal.args, binding or {})


def _lone_variables(body: Sequence[Condition], fixed: Iterable[Var]) -> set[Var]:
    """The variables that only a negated literal holds: they mean "for all", not "for some"."""
    literals = [c for c in body if isinstance(c, Literal)]
    bound = {v for literal in literals if not literal.negated for v in literal.variables}
    return {v for literal in literals for v in literal.variables} - bound - set(fixed)


def _embeddings(
    options: Sequence[tuple[Literal, Sequence[Literal]]], binding: Binding
) -> Iterator[Binding]:
    if not options:
        yield binding
        return
    pattern, candidates = options[0]
    for candidate in candidates:
        extended = match_terms(pattern.args, candidate.args, binding)
        if extended is not None:
            yield from _embeddings(options[1:], extended)


def _embeds(general: Sequence[Condition], specific: Sequence[Condition], binding: Binding) -> bool:
    options = []
    for condition in general:
        if isinstance(condition, AggregateTest):
            if condition.substitute(binding) not in specific:
                return False
            continue
        candidates = [
            other
            for other in specific
            if isinstance(other, Literal)
            and other.predicate == condition.predicate
            and other.negated == condition.negated
        ]
        if not candidates:
            return False
        options.append((condition, candidates))
    options.sort(key=lambda option: len(option[1]))
    if not any(pattern.negated for pattern, _ in options):
        return next(_embeddings(options, binding), None) is not None
    lone = _lone_variables(general, binding)
    lone_there = _lone_variables(specific, [t for t in binding.values() if isinstance(t, Var)])
    return any(
        len({found[v] for v in lone} & lone_there) == len(lone)
        for found in _embeddings(options, binding)
    )


def subsumes(general: Clause, specific: Clause) -> bool:
    binding = match(general.head, specific.head)
    return binding is not None and _embeds(general.body, specific.body, binding)


def equivalent(first: Clause, second: Clause) -> bool:
    """Whether they cover the same examples on any data. Their counts may still differ."""
    return subsumes(first, second) and subsumes(second, first)
