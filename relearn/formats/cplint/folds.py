"""Folds, which a file may list or compute.

Computed folds need lists and order, which tables lack, so a small interpreter of pure Prolog
answers `fold/2`. It has no side effects, and a budget of steps.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeAlias

from relearn.formats.prolog.clauses import head_and_body
from relearn.formats.prolog.goals import Unsupported, constant, indicator
from relearn.formats.prolog.terms import (
    LIST,
    OPEN_LIST,
    PrologTerm,
    Struct,
    arguments_of,
    is_list,
    parts,
    prolog_text,
)
from relearn.logic.terms import Var

Bindings: TypeAlias = dict[Var, PrologTerm]

MAX_STEPS = 3_000_000
"""A file may compute its folds, and that might never end. Past this it is given up."""
_ARITHMETIC: dict[str, Callable[[Any, Any], Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "//": operator.floordiv,
    "mod": operator.mod,
}
_COMPARISONS: dict[str, Callable[[Any, Any], bool]] = {
    "<": operator.lt,
    "=<": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "=:=": operator.eq,
    "=\\=": operator.ne,
}


def _items(term: PrologTerm) -> tuple[PrologTerm, ...]:
    if not is_list(term):
        raise Unsupported(f"{prolog_text(term)[:40]} in place of a list")
    return parts(term)[1]


def _value(term: PrologTerm) -> int:
    match term:
        case int() if abs(term) < 2**63:
            return term
        case Struct(name, (left, right)) if name in _ARITHMETIC:
            return _value(_ARITHMETIC[name](_value(left), _value(right)))
    raise Unsupported(f"{prolog_text(term)[:40]} in place of a whole number")


def _holds(test: str, left: PrologTerm, right: PrologTerm) -> bool:
    if test in _COMPARISONS:
        return _COMPARISONS[test](_value(left), _value(right))
    return left == right if test == "==" else left != right


def _text(items: Iterable[PrologTerm]) -> str:
    text = "".join(str(constant(item)) for item in items)
    if len(text) > 10_000:
        raise Unsupported("so long a name")
    return text


def _sorted_set(items: Iterable[PrologTerm]) -> Struct:
    return Struct(LIST, tuple(sorted(set(items), key=lambda item: (type(item) is str, str(item)))))


def _subtract(whole: PrologTerm, part: PrologTerm) -> Struct:
    removed = set(_items(part))
    return Struct(LIST, tuple(item for item in _items(whole) if item not in removed))


# Each gives its predicate's last argument from the others.
_FUNCTIONS: dict[str, Callable[..., PrologTerm]] = {
    "append/3": lambda first, second: Struct(LIST, _items(first) + _items(second)),
    "append/2": lambda lists: Struct(
        LIST, tuple(i for each in _items(lists) for i in _items(each))
    ),
    "subtract/3": _subtract,
    "sort/2": lambda items: _sorted_set(_items(items)),
    "length/2": lambda items: len(_items(items)),
    "atom_concat/3": lambda *items: _text(items),
    "atomic_list_concat/2": lambda items: _text(_items(items)),
}


class Interpreter:
    def __init__(self, clauses_for: Callable[[str, int], Sequence[PrologTerm]]) -> None:
        self._clauses_for = clauses_for
        self._steps = 0

    def answers(self, clause: PrologTerm) -> list[PrologTerm]:
        """The clause's head, once for each proof of its body."""
        head, body = head_and_body(clause)
        try:
            return [self._resolved(head, bindings) for bindings in self._solve(body, {})]
        except RecursionError:
            raise Unsupported("a recursion this deep") from None
        except ZeroDivisionError:
            raise Unsupported("a division by zero") from None

    def _spend(self, steps: int) -> None:
        self._steps += steps
        if self._steps > MAX_STEPS:
            raise Unsupported(f"a computation of over {MAX_STEPS:,} steps")

    def _resolved(self, term: PrologTerm, bindings: Bindings) -> PrologTerm:
        while isinstance(term, Var) and term in bindings:
            term = bindings[term]
        if not isinstance(term, Struct):
            return term
        self._spend(len(term.args))
        arguments = tuple(self._resolved(argument, bindings) for argument in term.args)
        if term.name == OPEN_LIST and is_list(arguments[-1]):
            return Struct(LIST, arguments[:-1] + _items(arguments[-1]))
        return Struct(term.name, arguments)

    def _unified(self, left: PrologTerm, right: PrologTerm, known: Bindings) -> Iterator[Bindings]:
        bindings, pairs = dict(known), [(left, right)]
        while pairs:
            self._spend(1)
            left, right = (self._resolved(term, bindings) for term in pairs.pop())
            if left == right:
                continue
            if isinstance(right, Var) or parts(right)[0] == OPEN_LIST:
                left, right = right, left
            if isinstance(left, Var):
                bindings[left] = right
            elif isinstance(right, Var):
                bindings[right] = left
            elif (start := arguments_of(left, OPEN_LIST)) and is_list(right):
                items, split = _items(right), len(start) - 1
                if len(items) < split:
                    return
                pairs += zip(start, (*items[:split], Struct(LIST, items[split:])), strict=True)
            elif isinstance(left, Struct) and indicator(left) == indicator(right):
                pairs += zip(left.args, parts(right)[1], strict=True)
            else:
                return
        yield bindings

    def _solve(self, goal: PrologTerm, bindings: Bindings) -> Iterator[Bindings]:
        self._spend(1)
        match goal:
            case "true" | Struct(",", ()):
                yield bindings
            case Struct(",", (first, *rest)):
                for extended in self._solve(first, bindings):
                    yield from self._solve(Struct(",", tuple(rest)), extended)
            case Struct(";", branches):
                for branch in branches:
                    yield from self._solve(branch, bindings)
            case Struct("\\+" | "not", (negated,)):
                if next(self._solve(negated, bindings), None) is None:
                    yield bindings
            case Struct("findall" | "setof" | "bagof" as name, (template, condition, result)):
                while pair := arguments_of(condition, "^", 2):
                    condition = pair[1]
                found = [
                    self._resolved(template, each) for each in self._solve(condition, bindings)
                ]
                items = _sorted_set(found) if name == "setof" else Struct(LIST, tuple(found))
                yield from self._unified(result, items, bindings)
            case _:
                yield from self._call(self._resolved(goal, bindings), bindings)

    def _call(self, goal: PrologTerm, bindings: Bindings) -> Iterator[Bindings]:
        name, arguments = parts(goal)
        match goal:
            case Struct("=", (left, right)):
                yield from self._unified(left, right, bindings)
            case Struct(_, (left, right)) if name in ("\\=", "\\==", "==", *_COMPARISONS):
                if _holds(name, left, right):
                    yield bindings
            case Struct("is", (result, formula)):
                yield from self._unified(result, _value(formula), bindings)
            case Struct("member", (item, items)):
                for each in _items(items):
                    yield from self._unified(item, each, bindings)
            case Struct("between", (low, high, item)):
                for number in range(_value(low), _value(high) + 1):
                    yield from self._unified(item, number, bindings)
            case Struct("numlist", (low, high, result)):
                self._spend(max(_value(high) - _value(low), 0))
                numbers = Struct(LIST, tuple(range(_value(low), _value(high) + 1)))
                yield from self._unified(result, numbers, bindings)
            case _ if indicator(goal) in _FUNCTIONS:
                value = _FUNCTIONS[indicator(goal)](*arguments[:-1])
                yield from self._unified(arguments[-1], value, bindings)
            case _:
                yield from self._call_defined(goal, bindings)

    def _call_defined(self, goal: PrologTerm, bindings: Bindings) -> Iterator[Bindings]:
        name, arguments = parts(goal)
        clauses = self._clauses_for(name, len(arguments))
        if not clauses:
            raise Unsupported(indicator(goal))
        for clause in clauses:
            head, body = head_and_body(self._renamed(clause, self._steps))
            for extended in self._unified(goal, head, bindings):
                yield from self._solve(body, extended)

    def _renamed(self, term: PrologTerm, suffix: int) -> PrologTerm:
        if isinstance(term, Struct):
            return Struct(term.name, tuple(self._renamed(each, suffix) for each in term.args))
        return Var(f"{term.name} {suffix}") if isinstance(term, Var) else term


def read_folds(
    clauses: Iterable[tuple[PrologTerm, str]],
    clauses_for: Callable[[str, int], Sequence[PrologTerm]],
    warnings: list[str],
) -> dict[str, tuple[str, ...]]:
    """Each fold's worlds, from the clauses of `fold/2` and their `file:line`."""
    folds: dict[str, tuple[str, ...]] = {}
    interpreter = Interpreter(clauses_for)
    for clause, origin in clauses:
        try:
            for answer in interpreter.answers(clause):
                name, members = parts(answer)[1]
                worlds = dict.fromkeys(str(constant(member)) for member in _items(members))
                folds.setdefault(str(constant(name)), tuple(worlds))
        except Unsupported as error:
            warnings.append(
                f"{origin}: this fold is left out, since relearn cannot run {error.construct}. "
                "List its worlds."
            )
    return folds
