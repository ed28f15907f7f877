"""Aleph's `gteq/2` and its like, without the clauses that only propose a threshold."""

from __future__ import annotations

from collections.abc import Sequence

from relearn.formats.prolog.clauses import head_and_body
from relearn.formats.prolog.terms import PrologTerm, Struct, is_ground, operands, parts
from relearn.logic.terms import Var

_TYPE_TESTS = ("number", "float", "integer", "nonvar", "ground", "true")


def as_plain_test(clauses: Sequence[PrologTerm]) -> list[PrologTerm | None]:
    """Each clause of a predicate that is only called on values, or None if no such call uses it.

    A cut after mere type tests goes when all that it guards is `p(X,X)`.
    """
    found: list[PrologTerm | None] = [None if _proposes(clause) else clause for clause in clauses]
    for place, clause in enumerate(found):
        if clause is None:
            continue
        head, body = head_and_body(clause)
        goals = operands(body, ",")
        if "!" not in goals or len(_variables(head)) < len(parts(head)[1]):
            continue
        is_typed = all(parts(goal)[0] in _TYPE_TESTS for goal in goals[: goals.index("!")])
        if is_typed and all(later is None or _is_identity(later) for later in found[place + 1 :]):
            rest = Struct(",", ("true", *(goal for goal in goals if goal != "!")))
            return [*found[:place], Struct(":-", (head, rest)), *[None] * len(found[place + 1 :])]
    return found


def _variables(head: PrologTerm) -> set[PrologTerm]:
    return {argument for argument in parts(head)[1] if isinstance(argument, Var)}


def _proposes(clause: PrologTerm) -> bool:
    """Whether it needs an argument without a value, or lazy evaluation's `[Pos,Neg]`."""
    head, body = head_and_body(clause)
    goals = operands(body, ",")
    guard = goals[: goals.index("!")] if "!" in goals else goals
    if any(Struct("var", (variable,)) in guard for variable in _variables(head)):
        return True
    first = parts(head)[1][:1]
    is_pair = bool(first) and parts(first[0])[0] == "[]" and len(parts(first[0])[1]) == 2
    return is_pair and not is_ground(first[0]) and goals[0] == "!"


def _is_identity(clause: PrologTerm) -> bool:
    head, body = head_and_body(clause)
    is_repeat = len(parts(head)[1]) == 2 and len(set(parts(head)[1])) == len(_variables(head)) == 1
    return is_repeat and all(parts(goal)[0] in _TYPE_TESTS for goal in operands(body, ","))
