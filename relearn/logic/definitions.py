"""Predicates defined by certain clauses: their order, their safety, and unfolding them."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

from relearn.logic.clauses import (
    STANDARD_ORDER,
    AnnotatedClause,
    Clause,
    Literal,
    Signature,
    variables_of,
)
from relearn.logic.terms import Term, Var, term_variables

Definitions: TypeAlias = Mapping[Signature, Sequence[Clause]]
Conjunction: TypeAlias = tuple[Literal, ...]


def by_head(rules: Iterable[AnnotatedClause]) -> dict[Signature, list[Clause]]:
    definitions: dict[Signature, list[Clause]] = {}
    for rule in rules:
        definitions.setdefault(rule.heads[0].signature, []).append(Clause(rule.heads[0], rule.body))
    return definitions


def calls(clauses: Iterable[Clause]) -> list[Literal]:
    """The body literals that name a predicate."""
    return [lit for clause in clauses for lit in clause.literals if not lit.is_builtin]


def dependencies(definitions: Definitions) -> dict[Signature, frozenset[Signature]]:
    """Every predicate that each defined one calls, directly or not."""
    direct = {s: {lit.signature for lit in calls(clauses)} for s, clauses in definitions.items()}
    found = {}
    for signature, called in direct.items():
        reached, frontier = set(called), called
        while frontier := {far for near in frontier for far in direct.get(near, ())} - reached:
            reached |= frontier
        found[signature] = frozenset(reached)
    return found


def strata(definitions: Definitions) -> list[tuple[Signature, ...]]:
    """Groups of predicates that call each other, each after all the groups that it calls."""
    needs = {s: reached | {s} for s, reached in dependencies(definitions).items()}
    groups: dict[frozenset[Signature], list[Signature]] = {}
    for signature in sorted(needs, key=lambda s: (len(needs[s]), s)):
        groups.setdefault(needs[signature], []).append(signature)
    return [tuple(group) for group in groups.values()]


def bound_variables(body: Iterable[Literal]) -> set[Var]:
    """The variables that a body gives values to, in whatever order its literals stand."""
    positive = [literal for literal in body if not literal.negated]
    bound = set(variables_of(literal for literal in positive if not literal.is_builtin))
    flows = [lit.args for lit in positive if lit.is_builtin and lit.predicate in ("is", "member")]
    equalities = [lit.args for lit in positive if lit.signature == ("=", 2)]
    flows += equalities + [pair[::-1] for pair in equalities]
    while fresh := {
        target
        for target, source in flows
        if isinstance(target, Var) and target not in bound and set(term_variables(source)) <= bound
    }:
        bound |= fresh
    return bound


def unbound_variables(clause: Clause) -> list[Var]:
    """The variables that the clause needs but does not bind: with any, it is not a table."""
    needed = [*clause.head.variables]
    inside_negation: set[Var] = set()
    for literal in clause.literals:
        if literal.is_builtin:
            needed += literal.variables
        elif literal.negated:
            needed += [variable for variable in literal.variables if variable in inside_negation]
            inside_negation.update(literal.variables)
    bound = bound_variables(clause.literals)
    return [variable for variable in dict.fromkeys(needed) if variable not in bound]


def reordering_warning(clause: AnnotatedClause, given: Iterable[Var]) -> str | None:
    """A warning if Prolog would run a negation or `\\=` before a variable of it has its value.

    Prolog answers such a test for any value at all, and we wait for the value. `given` are the
    variables that the call binds. A comparison in that place is an error to Prolog, not an answer.
    """
    known = [Literal("", tuple(given))]
    for place, literal in enumerate(clause.body):
        if literal.negated or literal.predicate in ("\\=", *STANDARD_ORDER):
            before = bound_variables([*known, *clause.body[:place]])
            late = bound_variables([*known, *clause.body]) - before
            if variable := next((v for v in literal.variables if v in late), None):
                return (
                    f"{clause.origin}: the body was reordered, so that its test on {variable} runs "
                    "after the goal that binds it. Prolog, ProbLog and cplint run the test first, "
                    "and may give another answer. Put that goal before the test."
                )
    return None


def _resolved(call: Literal, clause: Clause, fresh: Iterator[Var]) -> Conjunction:
    """The clause's body as it reads for this call."""
    binding: dict[Var, Term] = {}
    equalities = []
    for formal, actual in zip(clause.head.args, call.args, strict=True):
        if isinstance(formal, Var) and formal not in binding:
            binding[formal] = actual
        else:
            known = binding[formal] if isinstance(formal, Var) else formal
            equalities.append(Literal("=", (actual, known)))
    binding |= {variable: next(fresh) for variable in clause.variables if variable not in binding}
    return (*equalities, *(literal.substitute(binding) for literal in clause.literals))


def unfolded(clause: Clause, definitions: Definitions) -> Iterator[Clause]:
    """Clauses that together say the same, with calls of `definitions` replaced by their bodies.

    A negated call stays unless each of its predicate's clauses is a single built-in test.
    """
    taken = set(clause.variables)
    fresh = (v for n in itertools.count(1) if (v := Var(f"_U{n}")) not in taken)
    choices: list[list[Conjunction]] = []
    for literal in clause.literals:
        ways: list[Conjunction] = [(literal,)]
        if literal.signature in definitions and not literal.is_builtin:
            bodies = [_resolved(literal, each, fresh) for each in definitions[literal.signature]]
            if not literal.negated:
                ways = bodies
            elif all(len(body) == 1 and body[0].is_builtin for body in bodies):
                ways = [tuple(body[0].negate() for body in bodies)]
        choices.append(ways)
    for choice in itertools.product(*choices):
        yield Clause(clause.head, tuple(itertools.chain(*choice)))


def with_tests_unfolded(clause: AnnotatedClause, tests: Definitions) -> AnnotatedClause:
    """A probabilistic clause with its calls of `tests`, which have one clause each, unfolded."""
    whole = Clause(Literal("", clause.variables), clause.body)
    return replace(clause, body=next(unfolded(whole, tests)).literals)
