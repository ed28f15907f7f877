"""Terms and built-in literals as SQL.

What they mean is set down in `logic/values.py` and `logic/arithmetic.py`.
"""

from __future__ import annotations

import datetime
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import DataType
from relearn.backends.sql import Node
from relearn.catalog.reading import try_cast
from relearn.engine import calendar_terms
from relearn.errors import RelearnError
from relearn.logic.clauses import Literal
from relearn.logic.printing import literal_text, term_text
from relearn.logic.terms import MOMENT, START, STEP, Expr, Term, Value, Var, is_constant
from relearn.logic.values import BETWEEN_WORDS, PADDED_NUMBER, number_in, text_as_time

WORLD = Var("_world")
AS_OF = Var("_moment")
OF_THE_EXAMPLE = {MOMENT: AS_OF, START: Var("_start"), STEP: Var("_step")}
"""The terms that an example itself gives a value, each with the variable that carries it."""

NUMERIC = ("integer", "real")
TEMPORAL = ("date", "timestamp")
OPERATORS: Mapping[str, Any] = {
    "=": exp.EQ,
    "\\=": exp.NEQ,
    "<": exp.LT,
    "=<": exp.LTE,
    ">": exp.GT,
    ">=": exp.GTE,
}


class Cell(NamedTuple):
    """One SQL value: a column of a source, or a computed tree."""

    data_type: DataType
    source: str | None = None
    column: str | None = None
    tree: Node = None

    def node(self) -> Node:
        """A fresh tree, since a sqlglot node can have only one parent."""
        return self.tree.copy() if self.column is None else sql.column(self.column, self.source)


Scope = Mapping[Var, tuple[Cell, ...]]
"""Each bound variable's cells: several for a composite key, none for a keyless table's row."""


def type_of(constant: Value) -> DataType:
    if isinstance(constant, bool):
        return "boolean"
    if isinstance(constant, int | float):
        return "integer" if isinstance(constant, int) else "real"
    if isinstance(constant, datetime.date):
        return "timestamp" if isinstance(constant, datetime.datetime) else "date"
    return "text"


def coerced(constant: Value, data_type: DataType) -> Value:
    """A text constant as the date or truth value that it spells, beside a column of that type."""
    if isinstance(constant, str):
        if data_type == "boolean":
            return {"true": True, "false": False}.get(constant, constant)
        if data_type in TEMPORAL:
            return text_as_time(constant) or constant
    return constant


def cells(term: Term, scope: Scope, beside: DataType = "other") -> tuple[Cell, ...]:
    if isinstance(term, Var):
        return scope[term]
    if isinstance(term, Expr):
        given = None if term.args else OF_THE_EXAMPLE.get(term)
        return scope[given] if given else (_evaluate(term, scope),)
    constant = coerced(term, beside)
    return (Cell(type_of(constant), tree=sql.value(constant)),)


def _single(term: Term, scope: Scope, beside: DataType = "other") -> Cell:
    found = cells(term, scope, beside)
    if len(found) != 1:
        raise RelearnError(f"{term_text(term)} stands for a row, which has no single value.")
    return found[0]


def as_number(cell: Cell) -> Cell:
    """The value as a number; NULL where it is none."""
    if cell.data_type in NUMERIC:
        return cell
    if cell.data_type == "text" and isinstance(cell.tree, exp.Literal):
        # PostgreSQL converts a constant before it looks at any guard.
        return Cell("real", tree=sql.cast(sql.value(number_in(cell.tree.name)), "DOUBLE"))
    if cell.data_type == "text":
        # A cast alone would take `nan`, `1_000` or `1d`, depending on the database.
        is_numeral = exp.RegexpLike(this=cell.node(), expression=sql.value(PADDED_NUMBER))
        return Cell("real", tree=sql.case([(is_numeral, try_cast(cell.node(), "DOUBLE"))]))
    if cell.data_type == "boolean":
        return Cell("integer", tree=sql.cast(cell.node(), "INT"))
    return Cell("real", tree=sql.cast(exp.Null(), "DOUBLE"))


def number(term: Term, scope: Scope) -> Cell:
    """The term as a 64-bit number, so that no engine overflows early or computes in decimals."""
    cell = as_number(_single(term, scope))
    if cell.column is None and not is_constant(term):
        return cell
    wide = "BIGINT" if cell.data_type == "integer" else "DOUBLE"
    return Cell(cell.data_type, tree=sql.cast(cell.node(), wide))


def _quotient(dividend: Cell, divisor: Cell) -> Node:
    nonzero = exp.Nullif(this=divisor.node(), expression=sql.value(0))
    return exp.Div(this=sql.cast(dividend.node(), "DOUBLE"), expression=nonzero, typed=True)


def _whole(node: Node) -> Cell:
    return Cell("integer", tree=sql.cast(node, "BIGINT"))


def _toward_zero(real: Node) -> Cell:
    negative = exp.LT(this=real.copy(), expression=sql.value(0))
    return _whole(sql.case([(negative, exp.Ceil(this=real.copy()))], exp.Floor(this=real)))


def _time(function: str, term: Term, scope: Scope) -> Cell:
    cell = _single(term, scope, "date")
    if cell.data_type not in TEMPORAL:
        raise RelearnError(f"{function} works on dates, but {term_text(term)} is not one.")
    return cell


def _as_date(cell: Cell) -> Node:
    return cell.node() if cell.data_type == "date" else sql.cast(cell.node(), "DATE")


def _days(scope: Scope, *ends: Term) -> Cell:
    dates = (_as_date(_time("days", end, scope)) for end in ends)
    return Cell("integer", tree=calendar_terms.days(*dates))


def _years(scope: Scope, *ends: Term) -> Cell:
    times = (_time("years", end, scope).node() for end in ends)
    return Cell("integer", tree=calendar_terms.years(*times))


def _hours(scope: Scope, *ends: Term) -> Cell:
    times = (_time("hours", end, scope).node() for end in ends)
    return Cell("real", tree=calendar_terms.hours(*times))


def _calendar_part(name: str, scope: Scope, term: Term, zone: Term | None = None) -> Cell:
    """A date without a time of day is the same date in every zone."""
    cell = _time(name, term, scope)
    if zone is not None and cell.data_type == "timestamp":
        cell = Cell("timestamp", tree=calendar_terms.in_zone(cell.node(), str(zone)))
    if name != "weekday":
        return Cell("integer", tree=calendar_terms.part(name, cell.node()))
    days = Cell("integer", tree=calendar_terms.days_since_a_monday(_as_date(cell)))
    return _infix(exp.Add, _modulo(days, number(7, scope)), number(1, scope))


def _replaced(text: Node, old: str, new: str) -> Node:
    return exp.Replace(this=text, expression=sql.value(old), replacement=sql.value(new))


def _has_word(cell: Node, word: str) -> Node:
    """1 or 0; NULL for a missing cell. Only REPLACE works alike in every database."""
    text: Node = exp.Lower(this=cell)
    # SQLite lowers only the letters of English.
    capitals = {letter.upper(): letter for letter in word if not letter.isascii()}
    for old, new in (capitals | dict.fromkeys(BETWEEN_WORDS, " ")).items():
        if len(old) == 1 and old != new:
            text = exp.Replace(this=text, expression=sql.value(old), replacement=sql.value(new))
    spaced = exp.Paren(this=sql.joined(" ", text, " "))
    place = exp.StrPosition(this=spaced, substr=sql.value(f" {word} "))
    return sql.cast(exp.Sign(this=place), "BIGINT")


def _has_tag(cell: Node, separator: str, tag: str) -> Node:
    """1 or 0; NULL for a missing cell. One space on either side of a separator is ignored."""
    text = exp.Trim(this=cell)
    for spaced in (f"{separator} ", f" {separator}"):
        text = _replaced(text, spaced, separator)
    opened = exp.DPipe(this=sql.value(separator), expression=text)
    enclosed = exp.Paren(this=exp.DPipe(this=opened, expression=sql.value(separator)))
    place = exp.StrPosition(this=enclosed, substr=sql.value(f"{separator}{tag}{separator}"))
    return sql.cast(exp.Sign(this=place), "BIGINT")


def _tag_count(cell: Node, separator: str) -> Node:
    """One more than the separators, but 0 for a blank cell."""
    shortened = _replaced(cell.copy(), separator, separator[1:])
    separators = exp.Length(this=cell.copy()) - exp.Length(this=shortened)
    is_blank = exp.Trim(this=cell).eq(sql.value(""))
    return sql.cast(sql.case([(is_blank, sql.value(0))], separators + 1), "BIGINT")


def _of_tags(function: Callable[..., Node], scope: Scope, term: Term, *texts: Term) -> Cell:
    cell = _single(term, scope)
    text = cell.node() if cell.data_type == "text" else sql.cast(cell.node(), "TEXT")
    return Cell("integer", tree=function(text, *map(str, texts)))


_OF_TIMES_AND_TEXT: Mapping[tuple[str, int], Callable[..., Cell]] = {
    ("days", 2): _days,
    ("years", 2): _years,
    ("hours", 2): _hours,
    **{
        (name, arity): partial(_calendar_part, name)
        for name in ("year", "month", "weekday", "hour")
        for arity in (1, 2)
    },
    ("has_word", 2): partial(_of_tags, _has_word),
    ("has_tag", 3): partial(_of_tags, _has_tag),
    ("tags", 2): partial(_of_tags, _tag_count),
}


def _snapped(value: Term, comparison: Term, thresholds: tuple[Term, ...], scope: Scope) -> Cell:
    """The first of the thresholds that the value passes: a bin, named by its edge."""
    edges = [_single(threshold, scope) for threshold in thresholds]
    tests = [holds(Literal(str(comparison), (value, t)), scope) for t in thresholds]
    tree = sql.case(zip(tests, (edge.node() for edge in edges), strict=True))
    if edges[0].data_type in NUMERIC:
        return Cell("real", tree=sql.cast(tree, "DOUBLE"))
    return Cell("timestamp", tree=sql.cast(tree, "TIMESTAMP"))


def _position(value: Term, options: tuple[Term, ...], scope: Scope) -> Cell:
    tests = [holds(Literal("=", (value, option)), scope) for option in options]
    branches = [(test, sql.value(number)) for number, test in enumerate(tests, 1)]
    other = sql.not_null(_single(value, scope).node()), sql.value(0)
    return Cell("integer", tree=sql.case([*branches, other]))


def _evaluate(expression: Expr, scope: Scope) -> Cell:
    if expression.op == "position":
        return _position(expression.args[0], expression.args[1:], scope)
    if expression.op == "snap":
        return _snapped(expression.args[0], expression.args[1], expression.args[2:], scope)
    if special := _OF_TIMES_AND_TEXT.get((expression.op, len(expression.args))):
        return special(scope, *expression.args)
    function = _FUNCTIONS.get((expression.op, len(expression.args)))
    if function is None:
        raise RelearnError(f"Cannot compute {term_text(expression)}: no such arithmetic function.")
    return function(*(number(argument, scope) for argument in expression.args))


def _widest(*operands: Cell) -> DataType:
    return "integer" if all(cell.data_type == "integer" for cell in operands) else "real"


def _infix(operator: Any, left: Cell, right: Cell) -> Cell:
    tree = operator(this=left.node(), expression=right.node())
    return Cell(_widest(left, right), tree=exp.Paren(this=tree))


def _negative(only: Cell) -> Cell:
    return Cell(only.data_type, tree=exp.Paren(this=exp.Neg(this=exp.Paren(this=only.node()))))


def _modulo(left: Cell, right: Cell) -> Cell:
    """It has the divisor's sign, as in Prolog and unlike SQL's `%`."""
    floor = _whole(exp.Floor(this=_quotient(left, right)))
    return _infix(exp.Sub, left, _infix(exp.Mul, right, floor))


def _power(base: Cell, exponent: Cell) -> Cell:
    """NULL for a root of a negative number and for a division by zero, which engines differ on."""
    zero = Cell("integer", tree=sql.value(0))
    is_whole = exp.EQ(this=exponent.node(), expression=exp.Floor(this=exponent.node()))
    cases = [
        compare(">", base, zero),
        sql.all_of([compare("=", base, zero), compare(">=", exponent, zero)]),
        sql.all_of([compare("<", base, zero), is_whole]),
    ]
    power = exp.Pow(this=base.node(), expression=exponent.node())
    return Cell("real", tree=sql.case([(exp.or_(*cases, copy=False), power)]))


def _lesser_or_greater(wants_lesser: bool, left: Cell, right: Cell) -> Cell:
    """LEAST and GREATEST would skip a NULL on some engines and not on others."""
    first, second = (left, right) if wants_lesser else (right, left)
    ways = [(compare("=<", left, right), first.node()), (compare(">", left, right), second.node())]
    return Cell(_widest(left, right), tree=sql.case(ways))


def _real(function: Any, only: Cell) -> Cell:
    return Cell("real", tree=function(this=only.node()))


def _real_from_zero(function: Any, test: Any, only: Cell) -> Cell:
    """A function that exists only where its argument passes the test against zero."""
    defined = test(this=only.node(), expression=sql.value(0))
    return Cell("real", tree=sql.case([(defined, function(this=only.node()))]))


def _rounded(only: Cell) -> Cell:
    """Halves go away from zero; PostgreSQL's ROUND takes them to even."""
    half = exp.Mul(this=exp.Sign(this=only.node()), expression=sql.value(0.5))
    return _toward_zero(exp.Add(this=only.node(), expression=half))


_FUNCTIONS: Mapping[tuple[str, int], Callable[..., Cell]] = {
    ("+", 2): partial(_infix, exp.Add),
    ("-", 2): partial(_infix, exp.Sub),
    ("*", 2): partial(_infix, exp.Mul),
    ("/", 2): lambda left, right: Cell("real", tree=exp.Paren(this=_quotient(left, right))),
    ("//", 2): lambda left, right: _toward_zero(_quotient(left, right)),
    ("mod", 2): _modulo,
    ("**", 2): _power,
    ("min", 2): partial(_lesser_or_greater, True),
    ("max", 2): partial(_lesser_or_greater, False),
    ("+", 1): lambda only: only,
    ("-", 1): _negative,
    ("abs", 1): lambda only: Cell(only.data_type, tree=exp.Abs(this=only.node())),
    ("exp", 1): partial(_real, exp.Exp),
    ("log", 1): partial(_real_from_zero, exp.Ln, exp.GT),
    ("sqrt", 1): partial(_real_from_zero, exp.Sqrt, exp.GTE),
    ("sin", 1): partial(_real, exp.Sin),
    ("cos", 1): partial(_real, exp.Cos),
    ("tan", 1): partial(_real, exp.Tan),
    ("atan", 1): partial(_real, exp.Atan),
    ("floor", 1): lambda only: _whole(exp.Floor(this=only.node())),
    ("ceiling", 1): lambda only: _whole(exp.Ceil(this=only.node())),
    ("round", 1): _rounded,
}
"""The SQL of each of `logic.arithmetic.FUNCTIONS`."""


def _family(data_type: DataType) -> str:
    return "number" if data_type in NUMERIC else "time" if data_type in TEMPORAL else data_type


def compare(comparison: str, left: Cell, right: Cell) -> Node:
    """Text beside a number is read as a number; other unlike types are never equal."""
    if comparison[0] == "@":
        return _in_standard_order(comparison[1:], left, right)
    families = {_family(left.data_type), _family(right.data_type)}
    ordered = comparison not in ("=", "\\=")
    # A fact file's column of numbers is text if it also holds words.
    two_text_columns = families == {"text"} and left.tree is None and right.tree is None
    if len(families) == 1 and not (ordered and two_text_columns):
        return OPERATORS[comparison](this=left.node(), expression=right.node())
    if comparison == "\\=":
        known = [sql.not_null(left.node()), sql.not_null(right.node())]
        return sql.all_of([*known, fails(compare("=", left, right))])
    if "number" in families or two_text_columns:
        left, right = as_number(left), as_number(right)
        return OPERATORS[comparison](this=left.node(), expression=right.node())
    return sql.value(False)


def _in_standard_order(comparison: str, left: Cell, right: Cell) -> Node:
    """Prolog's `@<` and its like: numbers come first, then times, then text."""

    def rank(cell: Cell) -> Node:
        is_number = sql.not_null(as_number(cell).node())
        other = sql.value(1 if cell.data_type in TEMPORAL else 2)
        return sql.case([(is_number, sql.value(0)), (sql.not_null(cell.node()), other)])

    test = OPERATORS[comparison]
    by_rank = test(this=rank(left), expression=rank(right))
    ways: list[tuple[Node, Node]] = [(exp.NEQ(this=rank(left), expression=rank(right)), by_rank)]
    is_number = exp.EQ(this=rank(left), expression=sql.value(0))
    ways.append((is_number, compare(comparison, as_number(left), as_number(right))))
    is_alike = _family(left.data_type) == _family(right.data_type)
    return sql.case(ways, test(this=left.node(), expression=right.node()) if is_alike else None)


def equal(left: tuple[Cell, ...], right: tuple[Cell, ...]) -> Node:
    if not left or len(left) != len(right):
        return sql.value(False)
    return sql.all_of(compare("=", one, other) for one, other in zip(left, right, strict=True))


def fails(condition: Node) -> Node:
    """Negation as failure: true where the condition is false or unknown."""
    return exp.Not(this=sql.coalesce(condition, sql.value(False)))


def _is_member(term: Term, options: tuple[Term, ...], scope: Scope) -> Node:
    cell = _single(term, scope)
    others = [_single(option, scope, cell.data_type) for option in options]
    alike = [other for other in others if _family(other.data_type) == _family(cell.data_type)]
    if alike and len(alike) == len(others):
        return exp.In(this=cell.node(), expressions=[other.node() for other in alike])
    tests = [compare("=", cell, other) for other in others]
    return exp.Paren(this=exp.or_(*tests, copy=False)) if tests else sql.value(False)


def holds(literal: Literal, scope: Scope) -> Node:
    """The condition under which a built-in literal is true."""
    if literal.negated:
        return fails(holds(literal.negate(), scope))
    if len(literal.args) != 2:
        raise RelearnError(f"{literal_text(literal)} needs two arguments.")
    first, second = literal.args
    if literal.predicate == "member":
        assert isinstance(second, Expr)
        return _is_member(first, second.args, scope)
    if literal.predicate == "is":
        return compare("=", _single(first, scope), number(second, scope))
    right = cells(second, scope)
    left = cells(first, scope, right[0].data_type if right else "other")
    right = cells(second, scope, left[0].data_type) if left else right
    if len(left) == len(right) == 1:
        return compare(literal.predicate, left[0], right[0])
    if left and right and literal.predicate in ("=", "\\="):
        return equal(left, right) if literal.predicate == "=" else fails(equal(left, right))
    raise RelearnError(f"Cannot test {literal_text(literal)}: a row has no value to compare.")
