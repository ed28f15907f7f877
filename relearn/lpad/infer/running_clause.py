"""The parts of a running clause that need no table: its row of values, and its built-ins."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

from relearn.errors import RelearnError
from relearn.logic.clauses import AnnotatedClause, Literal
from relearn.logic.printing import literal_text
from relearn.logic.terms import Expr, Term, Var, is_constant
from relearn.lpad.infer.body_plans import Goal, place_of
from relearn.lpad.infer.builtins import Row, evaluator, holds, plain

MAX_NEW_VALUES = 250_000
"""How many numbers one `is` in a recursion may make before we take it to be endless."""

Step: TypeAlias = Callable[[Row, tuple[int, ...], int], None]
"""The rest of a clause. It takes the row, the wires of the body so far, and the number of
groundings that they stand for."""


def picker(positions: Sequence[int]) -> Callable[[Row], Row]:
    if len(positions) > 1:
        return operator.itemgetter(*positions)
    return operator.itemgetter(slice(positions[0], positions[0] + 1) if positions else slice(0))


def agreement(terms: Sequence[Term], start: int) -> Callable[[Row], bool] | None:
    """A test that a variable repeated in `terms`, which fill a row from `start`, has one value."""
    firsts = [
        start + terms.index(t) if isinstance(t, Var) else start + i for i, t in enumerate(terms)
    ]
    if len(set(firsts)) == len(terms):
        return None
    expected = picker(firsts)
    return lambda row: expected(row) == row[start : start + len(terms)]


def only_if(test: Callable[[Row], bool] | None, proceed: Step) -> Step:
    if test is None:
        return proceed
    return lambda row, body, count: proceed(row, body, count) if test(row) else None


class Layout:
    """A row holds the call's key, its table, the clause's constants, then each value as bound."""

    def __init__(self, goals: Iterable[Goal], key: Sequence[Term]) -> None:
        self.variables: dict[Var, int] = {}
        self.width = 1
        self.extend(key)
        atoms = [goal for goal in goals if isinstance(goal, Literal) and not goal.is_builtin]
        terms = [plain(term) for atom in atoms for term in atom.args if is_constant(term)]
        self.constants = tuple(dict.fromkeys(terms))
        self._constant_slots = {c: slot for slot, c in enumerate(self.constants, self.width + 1)}
        self.width += 1 + len(self.constants)

    def extend(self, terms: Iterable[Term]) -> None:
        for term in terms:
            if isinstance(term, Var):
                self.variables.setdefault(term, self.width)
            self.width += 1

    def picker(self, terms: Iterable[Term]) -> Callable[[Row], Row]:
        """From a row, the world and then these terms' values."""
        slots = [
            self.variables[term] if isinstance(term, Var) else self._constant_slots[plain(term)]
            for term in terms
        ]
        return picker([0, *slots])


def builtin_link(
    clause: AnnotatedClause, goal: Literal, layout: Layout, is_recursive: bool
) -> Callable[[Step], Step]:
    """What makes a built-in's step once the next is known. What it binds joins the layout."""
    solutions = _solutions(goal, layout)
    made: set[Row] = set()
    is_watched = is_recursive and goal.predicate != "member" and isinstance(goal.args[1], Expr)

    def link(proceed: Step) -> Step:
        def run(row: Row, body: tuple[int, ...], count: int) -> None:
            try:
                found = solutions(row)
            except OverflowError:
                raise _endless(clause, goal) from None
            except (ArithmeticError, ValueError, TypeError) as error:
                raise RelearnError(
                    f"{place_of(clause)}: cannot evaluate {literal_text(goal)}: {error}. Put a "
                    "test before it."
                ) from None
            for values in found:
                if is_watched:
                    made.add(values)
                    if len(made) > MAX_NEW_VALUES:
                        raise _endless(clause, goal)
                proceed(row + values, body, count)

        return run

    return link


def _solutions(goal: Literal, layout: Layout) -> Callable[[Row], Sequence[Row]]:
    """Each way that the built-in holds: the value that it binds, or an empty tuple for a test."""
    left, right = goal.args
    if isinstance(right, Var) and right not in layout.variables:
        left, right = right, left
    is_binding = isinstance(left, Var) and left not in layout.variables
    slots = dict(layout.variables)
    if is_binding:
        layout.extend([left])
    if goal.predicate == "member":
        assert isinstance(right, Expr)
        items: dict[Any, None] = dict.fromkeys(map(plain, right.args))
        if is_binding:
            return lambda row: [(item,) for item in items]
        item_of = evaluator(left, slots)
        return lambda row: [()] if (item_of(row) in items) != goal.negated else []
    right_of = evaluator(right, slots)
    if is_binding:
        return lambda row: [] if (value := right_of(row)) is None else [(value,)]
    left_of, test = evaluator(left, slots), goal.predicate
    return lambda row: [()] if holds(test, left_of(row), right_of(row)) != goal.negated else []


def _endless(clause: AnnotatedClause, goal: Literal) -> RelearnError:
    return RelearnError(
        f"{place_of(clause)}: unbounded terms: {literal_text(goal)} makes ever more or ever larger "
        "numbers. Bound them with a comparison."
    )
