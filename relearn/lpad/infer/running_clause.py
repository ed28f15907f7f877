"""The parts of a running clause that need no table: its row of values, and its built-ins."""

from __future__ import annotations

import operator
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

from relearn.errors import RelearnError
from relearn.logic.arithmetic import evaluator
from relearn.logic.clauses import AnnotatedClause, Literal
from relearn.logic.printing import literal_text
from relearn.logic.terms import Expr, Term, Var, is_constant
from relearn.logic.values import NUMBER_TEST_BOUND, as_number, compare, plain
from relearn.lpad.infer.body_plans import Goal, place_of
from relearn.lpad.infer.whole_floats import watched
from relearn.runtime import warn

MAX_NEW_VALUES = 250_000
"""How many numbers one `is` in a recursion may make before we take it to be endless."""

Row: TypeAlias = tuple[Any, ...]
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


class RowLayout:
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
    clause: AnnotatedClause, goal: Literal, layout: RowLayout, is_recursive: bool, has_data: bool
) -> Callable[[Step], Step]:
    """What makes a built-in's step once the next is known. What it binds joins the layout.

    Arithmetic without a result fails. Over data that is how SQL skips a row, so nothing is said.
    In a program on its own it is a mistake that Prolog would stop at, and the user is told.
    """
    slots = dict(layout.variables)
    solutions = _solutions(goal, layout, has_data)
    made: set[Row] = set()
    is_watched = is_recursive and goal.predicate != "member" and isinstance(goal.args[1], Expr)
    check = None if has_data else _arithmetic_check(clause, goal, slots)

    def link(proceed: Step) -> Step:
        def run(row: Row, body: tuple[int, ...], count: int) -> None:
            try:
                found = solutions(row)
            except OverflowError:
                raise _endless(clause, goal) from None
            if check and (goal.negated or not found):
                check(row)
            for values in found:
                if is_watched:
                    made.add(values)
                    if len(made) > MAX_NEW_VALUES:
                        raise _endless(clause, goal)
                proceed(row + values, body, count)

        return run

    return link


def _solutions(goal: Literal, layout: RowLayout, has_data: bool) -> Callable[[Row], Sequence[Row]]:
    """Each way that the built-in holds: the value that it binds, or an empty tuple for a test."""
    left, right = goal.args
    if isinstance(right, Var) and right not in layout.variables:
        left, right = right, left
    if goal.predicate == "is" and not isinstance(right, Expr):
        right = Expr("+", (right,))
    slots = dict(layout.variables)
    is_binding = isinstance(left, Var) and left not in slots
    if is_binding:
        layout.extend([left])
    if goal.predicate == "member":
        assert isinstance(right, Expr)
        items = dict.fromkeys(map(plain, right.args))
        if is_binding:
            return lambda row: [(item,) for item in items]
        item_of = evaluator(left, slots)
        return lambda row: [()] if _is_among(item_of(row), items) != goal.negated else []
    right_of = evaluator(right, slots)
    if goal.predicate == "is" and not has_data:
        right_of = partial(_watched_result, right_of)
    if is_binding:
        return lambda row: [] if (value := right_of(row)) is None else [(value,)]
    left_of, test = evaluator(left, slots), "=" if goal.predicate == "is" else goal.predicate
    holds = partial(compare, test, has_written_name=str in (type(left), type(right)))
    return lambda row: [()] if holds(left_of(row), right_of(row)) != goal.negated else []


def _watched_result(result_of: Callable[[Row], Any], row: Row) -> Any:
    return watched(result_of(row))


def _is_among(value: Any, items: Collection[Any]) -> bool:
    return value in items or any(
        compare("=", value, item, has_written_name=isinstance(item, str))
        for item in items
        if type(item) is not type(value)
    )


def _arithmetic_check(
    clause: AnnotatedClause, goal: Literal, slots: Mapping[Var, int]
) -> Callable[[Row], None] | None:
    """What reports a row on which the goal's arithmetic has no result; None if it does none."""
    is_ordering = goal.predicate in ("<", "=<", ">", ">=") and NUMBER_TEST_BOUND not in goal.args
    sides = [side for side in goal.args if is_ordering or isinstance(side, Expr)]
    sides = list(goal.args[1:]) if goal.predicate == "is" else sides
    is_type_test = goal.args[1] == Expr("floor", goal.args[:1])
    if goal.predicate == "member" or is_type_test or not sides:
        return None
    results = [evaluator(side, slots) for side in sides]
    operands = [evaluator(leaf, slots) for side in sides for leaf in _leaves(side)]
    problem = f"{place_of(clause)}: cannot evaluate {literal_text(goal)}"

    def check(row: Row) -> None:
        if all(as_number(result(row)) is not None for result in results):
            return
        if all(as_number(operand(row)) is not None for operand in operands):
            raise RelearnError(
                f"{problem}: it divides by zero, or has no real result. Put a test before it."
            )
        warn(f"{problem} on a name, so it fails there. Prolog would stop with an error.")

    return check


def _leaves(term: Term) -> list[Term]:
    return [x for arg in term.args for x in _leaves(arg)] if isinstance(term, Expr) else [term]


def _endless(clause: AnnotatedClause, goal: Literal) -> RelearnError:
    return RelearnError(
        f"{place_of(clause)}: unbounded terms: {literal_text(goal)} makes ever more or ever larger "
        "numbers. Bound them with a comparison."
    )
