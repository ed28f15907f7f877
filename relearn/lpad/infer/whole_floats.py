"""Notices when a program on its own matches 1 with 1.0: one value to us, and two to Prolog."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from relearn.logic.clauses import AnnotatedClause, Literal
from relearn.runtime import warn


class WholeFloat(float):
    """A float such as 1.0, which warns if it is ever found equal to an integer.

    Only a run can tell whether the two meet. Arithmetic gives plain numbers, so `=:=` is silent.
    """

    __slots__ = ()
    __hash__ = float.__hash__

    def __eq__(self, other: object) -> bool:
        is_equal = float(self) == other
        if is_equal and type(other) is int:
            warn(
                "An integer was matched with an equal float, as 1 with 1.0. To Prolog and ProbLog "
                "they differ, so their answer may too. Write both alike, or compare with =:=."
            )
        return is_equal


def watched(value: Any) -> Any:
    return WholeFloat(value) if type(value) is float and value.is_integer() else value


def watched_literal(literal: Literal) -> Literal:
    if float not in map(type, literal.args):
        return literal
    return literal._replace(args=tuple(map(watched, literal.args)))


def watched_clauses(clauses: Sequence[AnnotatedClause]) -> list[AnnotatedClause]:
    def watched_clause(clause: AnnotatedClause) -> AnnotatedClause:
        if (
            not clause.body
            and len(clause.heads) == 1
            and float not in map(type, clause.heads[0][1])
        ):
            return clause
        heads, body = (tuple(map(watched_literal, part)) for part in (clause.heads, clause.body))
        return replace(clause, heads=heads, body=body)

    return list(map(watched_clause, clauses))
