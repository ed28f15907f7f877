"""Queries and evidence as they are typed on a command line."""

from __future__ import annotations

from collections.abc import Callable, Mapping

from relearn.errors import RelearnError, nearest
from relearn.formats.alchemy.syntax import constant, listed
from relearn.formats.alchemy.tokens import Tokens
from relearn.logic.clauses import Literal
from relearn.logic.markov import Declaration
from relearn.logic.terms import Term, Var


def _literals(tokens: Tokens, literal: Callable[[], Literal]) -> list[Literal]:
    found = [literal()]
    while tokens.accept(",", ";", "^"):
        found.append(literal())
    tokens.accept(".")
    if tokens.peek().kind != "end":
        tokens.expected("a comma or the end")
    return found


def query_atoms(text: str, declared: Mapping[str, Declaration], option: str) -> list[Literal]:
    """Atoms between commas. A predicate's name stands for all its atoms."""
    tokens = Tokens(text, f"{option} {text!r}")

    def term() -> Term:
        if tokens.is_variable(tokens.peek()):
            name = tokens.take().text.removeprefix("?")
            return Var(f"_{tokens.position}" if name == "_" else name)
        return constant(tokens)

    def atom() -> Literal:
        name = tokens.word("a predicate")
        if name not in declared:
            raise RelearnError(f"{option}: there is no predicate {name}. {nearest(name, declared)}")
        return Literal(name, listed(tokens, term)) if tokens.accept("(") else declared[name].atom

    return _literals(tokens, atom)


def evidence_literals(text: str) -> list[Literal]:
    """Ground atoms between commas, with `!` before the false ones."""
    tokens = Tokens(text.replace("\\+", "! "), f"--evidence {text!r}")

    def ground() -> Term:
        if tokens.is_variable(tokens.peek()):
            tokens.fail("evidence has no variables. Capitalise a constant, or put it in quotes.")
        return constant(tokens)

    def literal() -> Literal:
        negated = tokens.accept("!")
        name = tokens.word("a predicate")
        return Literal(name, listed(tokens, ground) if tokens.accept("(") else (), negated)

    return _literals(tokens, literal)
