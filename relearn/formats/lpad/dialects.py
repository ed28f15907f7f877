"""Where ProbLog's arithmetic is not SWI-Prolog's, which is ours and cplint's.

| | SWI-Prolog | ProbLog |
|---|---|---|
| `-7 // 2` | -3 | -4 |
| `-7 rem 2` | -1 | 1 |
| `round(2.5)` | 3 | 2 |
| `integer(2.7)` | 3 | 2 |
| `4 / 2` | 2 | 2.0 |
"""

from __future__ import annotations

from collections.abc import Iterable

from relearn.formats.prolog.goals import ARITHMETIC_GOALS, signature_of
from relearn.formats.prolog.terms import PrologTerm, Struct, parts
from relearn.logic.terms import Expr, Term

_DIFFERING = frozenset({("//", 2), ("rem", 2), ("round", 1), ("integer", 1)})


def _of(name: str, *arguments: PrologTerm) -> Struct:
    return Struct(name, arguments)


def from_problog(goal: PrologTerm) -> PrologTerm:
    """A goal of ProbLog's as the goal that means the same to SWI-Prolog."""
    match goal:
        case Struct("once", (called,)):
            return Struct("call", (called,))
        case Struct(name, (left, right)) if name in ARITHMETIC_GOALS:
            return Struct(name, (left if name == "is" else _same(left), _same(right)))
    return goal


def _same(term: PrologTerm) -> PrologTerm:
    match term:
        case Struct("truncate", (Struct("/", pair),)):  # How `for_problog` writes our `//`.
            return Struct("//", tuple(map(_same, pair)))
        case Struct(name, arguments):
            term = Struct(name, tuple(map(_same, arguments)))
    match term:
        case Struct("//", pair):
            return Struct("div", pair)
        case Struct("rem", pair):
            return Struct("mod", pair)
        case Struct("integer", only):
            return Struct("truncate", only)
        case Struct("round", (x,)):
            # Rounding halves up and down gives neighbours at a tie, and one number elsewhere.
            up, down = _of("floor", _of("+", x, 0.5)), _of("ceiling", _of("-", x, 0.5))
            return _of("-", up, _of("*", _of("-", up, down), _of("mod", up, 2)))
    return term


def with_float_quotients(term: PrologTerm) -> PrologTerm:
    """In ProbLog `/` always gives a float. The number is the same, but it prints as one."""
    if not isinstance(term, Struct):
        return term
    arguments = tuple(map(with_float_quotients, term.args))
    if signature_of(term) == ("/", 2):
        return _of("/", _of("float", arguments[0]), arguments[1])
    return Struct(term.name, arguments)


def holds_differing_term(arguments: Iterable[PrologTerm]) -> bool:
    """Whether an argument holds arithmetic that the two would work out differently."""
    return any(
        signature_of(term) in _DIFFERING or holds_differing_term(parts(term)[1])
        for term in arguments
    )


def for_problog(term: Term) -> Term:
    """Our arithmetic as a term that gives the same number in ProbLog."""
    if not isinstance(term, Expr):
        return term
    arguments = tuple(map(for_problog, term.args))
    if term.op == "//":
        return Expr("truncate", (Expr("/", arguments),))
    if term.op == "round":
        half = Expr("*", (Expr("sign", arguments), 0.5))
        return Expr("truncate", (Expr("+", (*arguments, half)),))
    return Expr(term.op, arguments)
