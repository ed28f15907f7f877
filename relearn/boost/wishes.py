"""The user's say in a scorecard: directions for columns, and factors to drop."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from relearn.boost.measurements.features import Feature
from relearn.boost.measurements.quantities import is_calendar
from relearn.catalog.predicates import Predicate
from relearn.catalog.rows import stored_column
from relearn.errors import RelearnError, nearest
from relearn.logic.kinds import kind_of
from relearn.logic.terms import MOMENT, Expr, Term
from relearn.models.factors import Factor
from relearn.task.task import Task

_SIGNS = {"+": 1, "up": 1, "-": -1, "down": -1}
_RISING_TESTS = {">": 1, ">=": 1, "<": -1, "=<": -1}


def _items(text: str | None) -> list[str]:
    return [item.strip() for item in (text or "").split(",") if item.strip()]


def _names(task: Task, predicate: Predicate) -> Iterator[str]:
    """What a user may call the value that a predicate gives."""
    if task.catalog.declarations is not None:
        yield predicate.name
    elif predicate.form == "column":
        table, column = stored_column(predicate, predicate.arguments[1].columns[0])
        yield from (f"{table}.{column}", column)


class Directions:
    """Reads `member.age:+, visit.minutes:-`: more age may only raise the score, and so on."""

    def __init__(self, task: Task, text: str | None) -> None:
        self._signs: dict[str, int] = {}
        usable = [
            p for p in task.evidence if p.arguments and p.arguments[-1].kind in ("number", "date")
        ]
        for item in _items(text):
            name, _, sign = (part.strip() for part in item.rpartition(":"))
            if sign.lower() not in _SIGNS or not name:
                raise RelearnError(
                    f"directions cannot read {item!r}. Write TABLE.COLUMN:+ where more may only "
                    "raise the score, or TABLE.COLUMN:- where it may only lower it."
                )
            found = [p for p in usable if name.casefold() in map(str.casefold, _names(task, p))]
            if not found:
                known = [each for p in usable for each in list(_names(task, p))[:1]]
                raise RelearnError(
                    f"directions names {name!r}, which is no column of numbers or dates that this "
                    f"task may use. {nearest(name, known)}"
                )
            self._signs |= {predicate.name: _SIGNS[sign.lower()] for predicate in found}

    def __call__(self, feature: Feature) -> int | None:
        """The way that a feature's effect must run: 1, -1, or 0 for either.

        None bars a feature that may rise or fall with such a column, as a trend does.
        """
        aggregate = feature.aggregate
        clock = aggregate.window.time if aggregate.window else None
        signs = {
            literal.args[-1]: self._signs[literal.predicate]
            for literal in aggregate.literals
            if literal.predicate in self._signs and literal.args[-1] != clock
        }
        if not signs:
            return 0
        found = {_slope(aggregate.value, signs)}
        for test in (literal for literal in aggregate.literals if literal.is_builtin):
            slope = _slope(Expr("-", test.args), signs)
            only_counts = aggregate.function == "count" or test in aggregate.part
            is_ordered = test.predicate in _RISING_TESTS and only_counts and not test.negated
            if slope != 0:
                found.add(slope * _RISING_TESTS[test.predicate] if slope and is_ordered else None)
        found.discard(0)
        is_unordered = aggregate.versus or kind_of(aggregate).reads == "category"
        if found and (len(found) > 1 or is_unordered):
            return None
        return found.pop() if found else 0


def _slope(term: Term | None, signs: dict[Term, int]) -> int | None:
    """The sign that a term's effect must have, given those of its variables. None if unclear."""
    if not isinstance(term, Expr) or term == MOMENT:
        return signs.get(term, 0) if term is not None else 0
    if is_calendar(term):
        return _slope(term.args[1], signs)
    slopes = [_slope(argument, signs) for argument in term.args]
    ways = {"-": (1, -1), "/": (1, -1), "days": (-1, 1), "years": (-1, 1)}.get(term.op)
    if None in slopes or (ways is None and any(slopes)):
        return None
    found = {(slope or 0) * way for slope, way in zip(slopes, ways or (), strict=False)} - {0}
    return None if len(found) > 1 else sum(found)


def dropped(factors: Sequence[Factor], text: str | None) -> set[int]:
    """The positions, from 0, of the factors that `3, 5` or words from their descriptions name."""
    positions: set[int] = set()
    for item in _items(text):
        if item.isdecimal():
            found = {int(item) - 1} & set(range(len(factors)))
        else:
            found = {
                n for n, f in enumerate(factors) if item.casefold() in f.description.casefold()
            }
        if not found:
            listed = "; ".join(f"{n} {factor.description}" for n, factor in enumerate(factors, 1))
            raise RelearnError(f"drop names no factor with {item!r}. They are: {listed or 'none'}.")
        positions |= found
    return positions
