"""Prolog terms as read. Atoms and strings are `str`, numbers are numbers, variables are `Var`."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

from relearn.logic.printing import atom_text, term_text
from relearn.logic.terms import Var

LIST = "[]"
"""The name of a proper list, whose items are its arguments."""
OPEN_LIST = "[|]"
"""The name of a list with an unknown tail, which is its last argument."""
PLAIN_VALUES = frozenset({str, int, float})


class Struct(NamedTuple):
    """A compound term. Chains of `,` and of `;` are flat, so that long bodies are not deep."""

    name: str
    args: tuple[PrologTerm, ...]


PrologTerm: TypeAlias = Struct | Var | str | int | float


def parts(term: PrologTerm) -> tuple[str, tuple[PrologTerm, ...]]:
    """The name and arguments of a callable term; an empty name for a number or variable."""
    if isinstance(term, Struct):
        return term
    return (term if isinstance(term, str) else ""), ()


def arguments_of(term: PrologTerm, name: str, arity: int | None = None) -> tuple[PrologTerm, ...]:
    """The arguments of a `name/arity` term, and none for any other term."""
    if isinstance(term, Struct) and term.name == name and arity in (None, len(term.args)):
        return term.args
    return ()


def is_list(term: PrologTerm) -> bool:
    return isinstance(term, Struct) and term.name == LIST


def is_plain_list(term: PrologTerm) -> bool:
    """Whether it is a list of names and numbers, as data files have by the thousand."""
    return (
        type(term) is Struct and term.name == LIST and PLAIN_VALUES.issuperset(map(type, term[1]))
    )


def operands(term: PrologTerm, operator: str) -> list[PrologTerm]:
    """The members of a conjunction or a disjunction, however it is bracketed."""
    members = arguments_of(term, operator)
    return [leaf for member in members for leaf in operands(member, operator)] or [term]


def variables_in(term: PrologTerm) -> Iterator[Var]:
    if isinstance(term, Var):
        yield term
    elif isinstance(term, Struct):
        for argument in term.args:
            yield from variables_in(argument)


def is_ground(term: PrologTerm) -> bool:
    return next(variables_in(term), None) is None


def prolog_text(term: PrologTerm) -> str:
    """Text that reads back as the same term.

    >>> prolog_text(Struct("ring", (Struct(LIST, ("a", "B")), 1.5)))
    "ring([a,'B'],1.5)"
    """
    if not isinstance(term, Struct):
        return term_text(term)
    items = [prolog_text(argument) for argument in term.args]
    if term.name == LIST:
        return f"[{','.join(items)}]"
    if term.name == OPEN_LIST and len(items) > 1:
        return f"[{','.join(items[:-1])}|{items[-1]}]"
    return f"{atom_text(term.name)}({','.join(items)})"
