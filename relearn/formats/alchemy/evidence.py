"""Evidence and queries: the lines of a `.db` file, and atoms typed on a command line.

A line gives a true, false, unknown or soft atom, or a function's value.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NoReturn, TypeAlias

from relearn.errors import RelearnError, nearest
from relearn.formats.alchemy.syntax import constant, function_predicate, listed
from relearn.formats.alchemy.tokens import (
    STRING,
    Tokens,
    arguments_text,
    constant_value,
    without_comments,
)
from relearn.formats.alchemy.writer import literal_text
from relearn.logic.clauses import Literal
from relearn.logic.markov import Declaration
from relearn.logic.terms import Term, Value, Var

Row: TypeAlias = tuple[Value, ...]

_CONSTANT = rf'(?:{STRING}|[^\s,()"=]+)'
_ARGUMENT = re.compile(_CONSTANT)
_LINE = re.compile(
    rf"""\s*(?:([!?])\s*|({_CONSTANT})\s*=\s*)?({STRING}|[\w'-]+)\s*
    \(\s*((?:{_CONSTANT}\s*(?:,\s*{_CONSTANT}\s*)*)?)\)\s*(?:\.|([-+.\d]\S*))?\s*""",
    re.VERBOSE,
)


class _Values(dict[str, Any]):
    """Each spelling's constant, or None if it is not one. Equal constants share an object."""

    def __missing__(self, spelling: str) -> Value | None:
        bare = spelling.strip()
        self[spelling] = value = constant_value(bare) if _ARGUMENT.fullmatch(bare) else None
        return value


@dataclass
class Evidence:
    """Each predicate's atoms with their truth: 1, 0, a probability, or None for unknown."""

    atoms: dict[str, dict[Row, float | None]] = field(default_factory=lambda: defaultdict(dict))

    def read(self, text: str, origin: str, declaration: Callable[[str], Declaration]) -> None:
        """`declaration` raises a `RelearnError` for a name that it does not know."""
        values, declared = _Values(), cache(declaration)
        # Most lines are like an earlier one but for their constants, and skip the full pattern.
        openings: dict[str, tuple[dict[Row, float | None], int, float | None]] = {}
        for number, line in enumerate(without_comments(text).split("\n"), 1):
            opening, _, rest = line.partition("(")
            if opening in openings and rest[-1:] == ")":
                atoms, arity, truth = openings[opening]
                row = tuple(map(values.__getitem__, rest[:-1].split(",")))
                if len(row) == arity and None not in row and atoms.setdefault(row, truth) == truth:
                    continue
            found = _LINE.fullmatch(line)
            if found is None and not line.strip():
                continue
            try:
                if found is None:
                    _refuse(line)
                mark, result, name, arguments, probability = found.groups()
                row = tuple(map(values.__getitem__, _ARGUMENT.findall(arguments)))
                if result:
                    name, row = function_predicate(name), (values[result], *row)
                predicate = declared(str(values[name]))
                self._add(predicate, row, _truth(mark, probability))
            except RelearnError as error:
                raise RelearnError(f"{origin}:{number}: {error}") from None
            if not result:
                openings[opening] = self.atoms[predicate.name], len(row), _truth(mark, None)

    def _add(self, predicate: Declaration, row: Row, truth: float | None) -> None:
        if len(row) != len(predicate.types):
            raise RelearnError(
                f"{predicate.name} has {arguments_text(len(row))} here, but is declared as "
                f"{predicate.name}({', '.join(predicate.types)})."
            )
        if self.atoms[predicate.name].setdefault(row, truth) != truth:
            atom = literal_text(Literal(predicate.name, row))
            raise RelearnError(f"an earlier line gives {atom} another truth value. Keep one.")


def _refuse(line: str) -> NoReturn:
    shown = line.strip()
    shown = shown if len(shown) < 60 else f"{shown[:57]}..."
    raise RelearnError(
        f"cannot read {shown!r}. Write one atom a line: P(A,B), !P(A,B), ?P(A,B) or P(A,B) 0.7."
    )


def _truth(mark: str | None, probability: str | None) -> float | None:
    if mark == "?":
        return None
    if probability is None:
        return 0 if mark else 1
    try:
        truth = float(probability)
    except ValueError:
        raise RelearnError(f"{probability} is not a probability. Write it like 0.7.") from None
    if not 0 <= truth <= 1:
        raise RelearnError(
            f"{probability} is not a probability, and real-valued terms (hybrid networks) are "
            "not supported. Bin the number instead."
        )
    return 1 - truth if mark else truth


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
