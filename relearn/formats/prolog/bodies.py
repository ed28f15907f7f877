"""Walking and rewriting the goals of a clause's body."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from relearn.formats.prolog.terms import PrologTerm, Struct, parts
from relearn.logic.clauses import Signature

NEGATIONS = ("\\+", "not", "tnot")
"""The spellings of negation as failure. `tnot` is the one of tabled Prologs."""
_CONTROL = frozenset({",", ";", "->", "forall", *NEGATIONS})


def signature_of(term: PrologTerm) -> Signature:
    name, arguments = parts(term)
    return name, len(arguments)


def negated_goal(goal: PrologTerm) -> PrologTerm | None:
    """What the goal negates, or None if it is no negation."""
    name, arguments = parts(goal)
    return arguments[0] if name in NEGATIONS and len(arguments) == 1 else None


def goals_in(body: PrologTerm) -> Iterator[PrologTerm]:
    """The goals of a body, out of its conjunctions, disjunctions and negations."""
    if isinstance(body, Struct) and body.name in _CONTROL:
        for member in body.args:
            yield from goals_in(member)
    else:
        yield body


def with_goals(body: PrologTerm, change: Callable[[PrologTerm], PrologTerm]) -> PrologTerm:
    """The body with each of its goals changed, from left to right."""
    if isinstance(body, Struct) and body.name in _CONTROL:
        return Struct(body.name, tuple([with_goals(member, change) for member in body.args]))
    return change(body)
