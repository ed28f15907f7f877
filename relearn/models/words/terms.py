"""Columns, arithmetic and comparisons in words, as seen from one thing in a tree."""

from __future__ import annotations

import datetime
import itertools
import re
from collections.abc import Callable
from typing import NamedTuple

from relearn.logic.clauses import Literal
from relearn.logic.terms import MOMENT, START, STEP, Expr, Term, Var, is_constant
from relearn.models.words.grammar import compound, flagged, not_if, series
from relearn.models.words.things import Property, Thing, ThingTree
from relearn.models.words.values import (
    AMOUNTS,
    DATE_RELATIONS,
    ORDERS,
    RELATIONS,
    duration,
    gap_text,
    value_text,
    weekdays,
)

_OPERATIONS = {"+": "plus", "-": "minus", "*": "times", "/": "divided by"}
_OF_THE_EXAMPLE = {MOMENT: "now", START: "the period's start", STEP: "step"}
_STARTS = (MOMENT, START)
_CALENDAR = {"weekday": "day of the week", "hour": "hour", "month": "month", "year": "year"}
_SAME = {"weekday": "on the same weekday", "hour": "at the same hour", "month": "in the same month"}
WHEN = (
    "in the last ",
    "in the next ",
    "running on ",
    "running in ",
    "on that day",
    "on the day ",
    "at the same time",
    *_SAME.values(),
)
"""How the phrases begin that follow a noun as they stand."""
_DATE_ENDING = re.compile(r" (date|on|at|time|timestamp|ts|dt)$|^date of ")
_READ_AS_UTC = re.compile(r"zone|%z|epoch|utc", re.IGNORECASE)
_ORDINALS = ("first", "second", "third", "fourth", "fifth", "sixth")
LEVEL = "(0.5 is level)"
"""Follows `a / (|a| + |b|)`, whose scale nobody would guess."""


class ComparisonWords(NamedTuple):
    """A test as its subject and what is said of it: `balance`, `below 0`."""

    subject: str
    said: str
    verb: str = "is"


class TermWords:
    """With `name_subject` false, a lone example goes unsaid: `age`, not `the customer's age`."""

    def __init__(self, tree: ThingTree, name_subject: bool = False) -> None:
        self.tree = tree
        self.unsaid = tree.roots[0] if len(tree.roots) == 1 and not name_subject else None

    def name(self, thing: Thing) -> str:
        """How to refer to a thing that has been introduced."""
        if thing is self.unsaid or thing is self.tree.world:
            return "it"
        pool = dict.fromkeys([*self.tree.multiple, *self.tree.things.values()])
        alike = [t for t in pool if t.title == thing.title and bool(t.parent) == bool(thing.parent)]
        if len(alike) > 1 and alike.index(thing) < len(_ORDINALS):
            ordinal = _ORDINALS[alike.index(thing)]
            return f"the {ordinal} {thing.title}" if thing.parent else f"the {ordinal}"
        return f"the {thing.title}" if thing.is_definite else f"that {thing.title}"

    def column(self, owner: Thing, noun: str, near: Thing | None = None) -> str:
        """A column, under the name of the row that holds it unless that row is `near`."""
        anchor = owner.anchor
        roles: list[str] = []
        for thing in owner.lineage():
            if thing is anchor or thing is near:
                break
            if (not roles or thing.title != thing.noun) and not anchor.is_fact:
                roles.insert(0, thing.title)
        words = " of the ".join([noun, *roles[::-1]]) if roles[1:] else compound(*roles, noun)
        if near and near.anchor is anchor:
            return words
        if anchor is self.unsaid or anchor is self.tree.world:
            return f"its own {words}" if near else words
        if anchor.parent is None:
            return f"{self.name(anchor)}'s {words}"
        return compound(anchor.noun, words)

    def term(self, term: Term, near: Thing | None = None) -> str:
        if term in self.tree.values:
            found = self.tree.values[term]
            return self.column(found.owner, found.noun.removeprefix("has "), near)
        if term in self.tree.things:
            return self.name(self.tree.things[term])
        if isinstance(term, Var):
            return "something"
        if not isinstance(term, Expr):
            return value_text(term)
        return _OF_THE_EXAMPLE.get(term) or self._expression(term, near)

    def _expression(self, term: Expr, near: Thing | None) -> str:
        def told(argument: Term) -> str:
            is_nested = isinstance(argument, Expr) and argument.op in _OPERATIONS
            return f"({self.term(argument, near)})" if is_nested else self.term(argument, near)

        op, args = term
        if op == "list":
            return series([told(argument) for argument in args], "or")
        if op in ("days", "hours", "years") and len(args) == 2:
            return self._span(op, args[0], args[1], near)
        if op in _CALENDAR:
            return self._calendar(term, near)
        if op == "position" and len(args) == 2:
            return (
                told(args[0])
                if args[1] in (True, "yes")
                else f"{told(args[0])} being {told(args[1])}"
            )
        if op == "has_word":
            return f"{told(args[0])} includes “{args[1]}”"
        if op in ("tags", "has_tag"):
            cell = told(args[0])
            return f"number of {cell}" if op == "tags" else f"{cell} includes {args[2]}"
        if rivals := _portion_of(term):
            return f"{told(rivals[0])} against {told(rivals[1])} {LEVEL}"
        return _arithmetic(op, args, told)

    def event(self, term: Term, near: Thing | None) -> str:
        """A date as the event that it marks: `signup date` gives `signup`."""
        words = self.term(term, near)
        found = self.tree.values.get(term)
        if found and _DATE_ENDING.fullmatch(f" {words}") and found.owner.noun:
            return f"the {found.owner.title}"
        return _DATE_ENDING.sub("", words) if found else words

    def _span(self, unit: str, start: Term, end: Term, near: Thing | None) -> str:
        if isinstance(start, datetime.date):  # A date as a number, counted from some fixed day.
            return self.term(end, near)
        first, second = self.event(start, near), self.event(end, near)
        born = re.fullmatch(r"(.*?) ?(date of birth|birth|birthdate|birthday|born)", first)
        if born and unit == "years":
            age = compound(born[1], "age") if born[1] else "age"
            return f"{age} in years" if end == MOMENT else f"{age} at {second}"
        if MOMENT in (start, end):
            return f"{unit} since {first}" if end == MOMENT else f"{unit} until {second}"
        return f"{unit} from {first} to {second}"

    def _calendar(self, term: Expr, near: Thing | None) -> str:
        when = "" if term.args[0] in _STARTS else f" of {self.term(term.args[0], near)}"
        return f"{_CALENDAR[term.op]}{when}{self._zone(term) if term.op == 'hour' else ''}"

    def _zone(self, term: Expr) -> str:
        """The time zone in which a part of a timestamp is read, if the timestamp has one."""
        if len(term.args) > 1:
            return f" ({term.args[1]})"
        found = self.tree.values.get(term.args[0])
        if found is None or found.predicate is None:
            return ""
        reading = dict(found.predicate.reading).get(found.predicate.arguments[-1].columns[0], "")
        return " (UTC)" if _READ_AS_UTC.search(reading) else ""

    def comparison(self, literal: Literal, near: Thing | None = None) -> ComparisonWords:
        """A built-in literal. A negated one also holds where a value is missing."""
        # Prolog's `@<` orders names too, and reads as `<` does.
        literal = literal._replace(predicate=literal.predicate.removeprefix("@"))
        relation, (left, right) = literal.predicate, literal.args
        if literal.negated and relation == "\\=":
            found = self.comparison(Literal("=", literal.args), near)
            return found._replace(said=f"{found.said} or missing")
        if (relation, right) == ("=", MOMENT) and self._dates_its_row(self.tree.values.get(left)):
            return ComparisonWords("", "at the same time")
        found = self._special(relation, left, right, near) or self._plain(literal, near)
        if not literal.negated:
            return found
        if found.verb == "includes":
            return found._replace(verb="does not include")
        return found._replace(said=f"not {found.said}")

    def coming_period(
        self, tests: list[Literal], near: Thing
    ) -> tuple[ComparisonWords, tuple[Literal, Literal]] | None:
        """Two tests that put a date, or the time from one date to another, in the days to come."""
        for before, after in itertools.permutations(tests, 2):
            match before, after:
                case (
                    Literal("<", (Expr("days", (Expr() as now, Var() as start)), int(days)), False),
                    Literal(">=", (Expr("days", (then, Var() as end)), 0), False),
                ) if now == then:
                    said = "on that day" if days == 1 else f"in the next {days} days"
                    if start is not end:
                        return ComparisonWords("", f"running {said}"), (before, after)
                    found = self.tree.values.get(start)
                    is_its_date = found is None or found.noun in ("date", "day")
                    subject = "" if is_its_date else self.event(start, near)
                    return ComparisonWords(subject, said), (before, after)
        return None

    def _plain(self, literal: Literal, near: Thing | None) -> ComparisonWords:
        relation, (left, right) = literal.predicate, literal.args
        if relation in ORDERS and type(right) is int:
            right = float(right)  # An amount gets thousands separators; a code does not.
        found = self.tree.values.get(left)
        is_flag = found is not None and found.kind == "boolean" and found.owner is near
        if found is not None and is_flag and relation == "=" and right in (0, 1):
            return ComparisonWords("", not_if(not right) + flagged(found.noun))
        is_date = isinstance(right, datetime.date) or (found is not None and found.kind == "date")
        said = (DATE_RELATIONS if is_date else RELATIONS)[relation] + self.term(right, near)
        if relation in ("=", "is") and not is_constant(right):
            said = f"the same as {said}"
        return ComparisonWords(self.term(left, near), said)

    def _special(
        self, relation: str, left: Term, right: Term, near: Thing | None
    ) -> ComparisonWords | None:
        """Tests that read better around a date or a cell than around the number made of it."""
        if relation == "=" and isinstance(left, Expr) and (said := like_the_moment(left, right)):
            found = self.tree.values.get(left.args[-1])
            is_its_date = (
                found is None or self._dates_its_row(found) or found.noun in ("date", "day")
            )
            return ComparisonWords("" if is_its_date else self.event(left.args[-1], near), said)
        if not isinstance(left, Expr) or not isinstance(right, int | float):
            return None
        if left.op in ("has_tag", "has_word"):
            holds = (relation in ("=", ">=")) == (right == 1) or relation == ">"
            verb = "includes" if holds else "does not include"
            return ComparisonWords(
                self.term(left.args[0], near),
                str(left.args[2]) if left.op == "has_tag" else f"“{left.args[1]}”",
                verb,
            )
        if left.op == "weekday":
            said = weekdays(relation, right) + self._zone(left)
            if left.args[0] in _STARTS:
                return ComparisonWords("the day", said.removeprefix("on "))
            return ComparisonWords(self.term(left.args[0], near), said)
        if left.op != "days" or relation not in AMOUNTS or isinstance(left.args[0], datetime.date):
            return None
        start, end = left.args
        later = start in _STARTS or (end not in _STARTS and not self._is_nearer(start, end))
        subject, other = (end, start) if later else (start, end)
        is_past = other == MOMENT and not later and right > 0
        if is_past and relation == "=<" and self._dates_its_row(self.tree.values.get(subject)):
            return ComparisonWords("", f"in the {last(*duration(right))}")
        beside = None if other == MOMENT else self.term(other, near)
        said = gap_text(relation, right, beside, later=later)
        return ComparisonWords(self.term(subject, near), said, "was" if is_past else "is")

    def _is_nearer(self, one: Term, other: Term) -> bool:
        """Whether the first date belongs to a related row, and the second to the example."""
        owners = [self.tree.values[t].owner for t in (one, other) if t in self.tree.values]
        return [owner.is_definite for owner in owners] == [False, True]

    @staticmethod
    def _dates_its_row(found: Property | None) -> bool:
        if found is None or found.predicate is None or found.owner.is_definite:
            return False
        return found.predicate.arguments[-1].columns == (found.predicate.dated_by,)


def like_the_moment(left: Expr, right: Term) -> str | None:
    """Where a date lies, if a part of it is set equal to that part of the moment."""
    match right:
        case Expr(part, (moment,)) if part == left.op and moment in _STARTS:
            return _SAME.get(part)
        case Expr("days", (datetime.date(), moment)) if moment in _STARTS:
            return "on that day"
        case Expr("+", (Expr("days", (datetime.date(), moment)), int(days))) if moment in _STARTS:
            side = "after" if days > 0 else "before"
            return f"on the day {side}" if abs(days) == 1 else f"on the day {abs(days)} days {side}"
    return None


def last(number: str, unit: str) -> str:
    """`last 90 days`, but `last year`."""
    return f"last {unit}" if number == "1" else f"last {number} {unit}"


def _arithmetic(op: str, args: tuple[Term, ...], told: Callable[[Term], str]) -> str:
    if op in _OPERATIONS and len(args) == 2:
        return f"{told(args[0])} {_OPERATIONS[op]} {told(args[1])}"
    if op == "abs":
        return f"size of {told(args[0])}"
    return f"{op}({', '.join(map(told, args))})"


def _portion_of(term: Expr) -> tuple[Term, Term] | None:
    """`a` and `b`, if the term is `a / (|a| + |b|)`."""
    if term.op != "/" or not isinstance(whole := term.args[1], Expr) or whole.op != "+":
        return None
    sizes = [part.args[0] for part in whole.args if isinstance(part, Expr) and part.op == "abs"]
    return (sizes[0], sizes[1]) if len(sizes) == 2 and sizes[0] == term.args[0] else None
