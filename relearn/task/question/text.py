"""Reads the text of a question about the future: `count(orders where paid, 56d) > 0`.

It is a SQL expression with calls such as `count(...)` in it. The calls are cut out first, since
their insides are not SQL. sqlglot parses the rest, and only plain expressions are let through.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import sqlglot
from sqlglot import exp
from sqlglot.errors import ParseError, SqlglotError
from sqlglot.tokens import Token, TokenType

from relearn.backends.sql import Node
from relearn.errors import RelearnError, nearest
from relearn.task.question.spans import Span

OF_ROWS = ("count", "any", "until")
"""The functions that need no column."""
FUNCTIONS = (*OF_ROWS, "sum", "mean", "min", "max", "distinct", "first", "last", "list")
_SYNONYMS = {"avg": "mean", "average": "mean"}
_CALL = re.compile(rf"\b({'|'.join((*FUNCTIONS, *_SYNONYMS))})\s*\(", re.IGNORECASE)

COMPARISONS = (exp.EQ, exp.NEQ, exp.LT, exp.LTE, exp.GT, exp.GTE, exp.NullSafeEQ, exp.NullSafeNEQ)
TESTS = (*COMPARISONS, exp.And, exp.Or, exp.Not, exp.Is, exp.In, exp.Between, exp.Like, exp.ILike)
ARITHMETIC = (exp.Add, exp.Sub, exp.Mul, exp.Div, exp.Mod, exp.Neg)
# Nothing here can read another table, a file, a setting or the clock.
_ALLOWED = frozenset(
    [
        *TESTS,
        *ARITHMETIC,
        *(exp.Column, exp.Identifier, exp.Literal, exp.Boolean, exp.Null, exp.Paren, exp.Escape),
        *(exp.Case, exp.If, exp.Coalesce, exp.Nullif, exp.Greatest, exp.Least),
        *(exp.Abs, exp.Round, exp.Floor, exp.Ceil, exp.Sign, exp.Sqrt, exp.Ln, exp.Pow),
        *(exp.Lower, exp.Upper, exp.Trim, exp.Length, exp.Substring, exp.DPipe),
        *(exp.Cast, exp.DataType, exp.DataTypeParam, exp.Extract, exp.Var, exp.Interval),
        *(exp.Year, exp.Month, exp.Day, exp.TsOrDsToDate),
    ]
)
_MOST_STEPS = 400
"""Over a year of days. Exported SQL lists each step, and SQLite unites at most 500 queries."""
_DEEPEST = 100
"""Deeper expressions would exhaust Python's stack when they are written out as SQL."""


class Excerpt(NamedTuple):
    """A stretch of an option's text, which can point at itself in an error."""

    role: str
    whole: str
    start: int
    end: int

    @classmethod
    def of(cls, role: str, text: str) -> Excerpt:
        return cls(role, text, 0, len(text))

    @property
    def text(self) -> str:
        return self.whole[self.start : self.end].strip()

    def part(self, start: int, end: int) -> Excerpt:
        return self._replace(start=start, end=end)

    def around(self, node: Node) -> Excerpt:
        """The stretch that a parsed node came from, as far as sqlglot has noted it."""
        noted = [part.meta for part in node.walk() if "start" in part.meta]
        if not noted:
            return self
        return self.part(min(m["start"] for m in noted), max(m["end"] for m in noted) + 1)

    def error(self, message: str) -> RelearnError:
        start = self.end - len(self.whole[self.start : self.end].lstrip())
        return RelearnError(f"{self.role}, at character {start + 1} ({self.text!r}): {message}")


class Call(NamedTuple):
    """One call, with its names as they were written."""

    place: Excerpt
    function: str
    subject: Excerpt
    """`table` or `table.column`."""
    condition: Written | None = None
    look_back: Span | None = None
    via: Excerpt | None = None
    """The key or table to go by, where several lead to the subject."""


class Written(NamedTuple):
    """An expression, in which the placeholder `:m0` stands for the first of `calls`."""

    place: Excerpt
    tree: Node
    calls: tuple[Call, ...] = ()


def asks_about_future(target: str) -> bool:
    """Whether a target begins like a forecast's, rather than like a column's name."""
    return bool(_CALL.match(re.sub(r"(?i)^(\s|\(|not\b)*", "", target)))


def has_call(text: str) -> bool:
    return bool(_CALL.search(text))


def parse_steps(text: object, role: str = "--steps") -> int:
    """
    >>> parse_steps(" 8")
    8
    """
    spelled = str(text).strip()
    if not re.fullmatch("[0-9]{1,3}", spelled) or not 1 <= int(spelled) <= _MOST_STEPS:
        raise RelearnError(f"{role} is a whole number from 1 to {_MOST_STEPS}, not {text!r}.")
    return int(spelled)


def parse_question(text: str, role: str) -> Written:
    """Parse `--target`, `--where` or `--assuming`, which `role` names.

    >>> call, = parse_question("sum(orders.total where paid, 8w) > 0", "--where").calls
    >>> call.function, call.subject.text, call.condition.place.text, str(call.look_back)
    ('sum', 'orders.total', 'paid', '8w')
    """
    place = Excerpt.of(role, text)
    calls = tuple(_calls(place, _tokens(place)))
    for number, call in enumerate(calls):
        # Of the same length, so that the places of mistakes stay right.
        blanked = f":m{number}".ljust(call.place.end - call.place.start)
        text = text[: call.place.start] + blanked + text[call.place.end :]
    return Written(place, _expression(place, text, len(calls)), calls)


def call_number(node: Node) -> int | None:
    """Which call a node stands for, if it is a placeholder."""
    is_call = isinstance(node, exp.Placeholder) and re.fullmatch("m[0-9]{1,4}", node.name)
    return int(node.name[1:]) if is_call else None


def parse_recorded(text: str, calls: int) -> Node:
    """An expression from a model file, which is trusted no more than a user's."""
    return _expression(Excerpt.of("The model's question", text), text, calls)


def _tokens(place: Excerpt) -> list[Token]:
    try:
        tokens = sqlglot.tokenize(place.whole)
    except SqlglotError:
        opening = max(place.whole.rfind(mark) for mark in ("'", '"', "/*"))
        raise place.part(max(opening, 0), place.end).error("a quote is never closed.") from None
    for token in tokens:
        if token.token_type in (TokenType.SEMICOLON, TokenType.SELECT):
            raise _at(place, token).error(
                "only an expression may stand here, with no subquery or other statement."
            )
    return tokens


def _at(place: Excerpt, first: Token, last: Token | None = None) -> Excerpt:
    return place.part(first.start, (last or first).end + 1)


def _word(place: Excerpt, token: Token) -> str:
    """The token as it was typed, so that a quoted `"where"` is no keyword."""
    return _at(place, token).text.lower()


def _calls(place: Excerpt, tokens: Sequence[Token]) -> Iterator[Call]:
    position = 0
    while position < len(tokens) - 1:
        name = _word(place, tokens[position])
        name = _SYNONYMS.get(name, name)
        if name in FUNCTIONS and tokens[position + 1].token_type is TokenType.L_PAREN:
            closing = _closing(place, tokens, position + 1)
            whole = _at(place, tokens[position], tokens[closing])
            yield _call(whole, name, tokens[position + 2 : closing])
            position = closing
        position += 1


def _depths(tokens: Sequence[Token]) -> Iterator[int]:
    """How many brackets are open after each token."""
    depth = 0
    for token in tokens:
        depth += {TokenType.L_PAREN: 1, TokenType.R_PAREN: -1}.get(token.token_type, 0)
        yield depth


def _closing(place: Excerpt, tokens: Sequence[Token], opening: int) -> int:
    for position, depth in enumerate(_depths(tokens[opening:]), opening):
        if depth == 0:
            return position
    raise _at(place, tokens[opening]).error("this bracket is never closed.")


def _call(place: Excerpt, function: str, inside: Sequence[Token]) -> Call:
    if function == "count" and len(inside) > 1 and _word(place, inside[0]) == "distinct":
        function, inside = "distinct", inside[1:]
    parts: dict[str, list[Token]] = {"": []}
    current = ""
    for token, depth in zip(inside, _depths(inside), strict=True):
        word = _word(place, token)
        follows_name = parts[current] and parts[current][-1].token_type is not TokenType.DOT
        begins_part = word in (",", "where") or (word == "via" and current != "where")
        if depth or not begins_part or not follows_name:
            parts[current].append(token)
        elif word in parts:
            raise _at(place, token).error(f"{function} takes one {word!r} at most.")
        else:
            parts[current := word] = []
    for word, tokens in parts.items():
        if not tokens:
            wanted = {"": "a table", ",": "a look-back such as 56d", "where": "a condition"}
            raise place.error(f"{function} lacks {wanted.get(word, 'a key after via')}.")
    said = {word: _at(place, tokens[0], tokens[-1]) for word, tokens in parts.items()}
    condition = _condition(said["where"]) if "where" in said else None
    look_back = _look_back(said[","]) if "," in said else None
    if look_back and function == "until":
        raise said[","].error("until looks ahead, over the horizon, and takes no look-back.")
    return Call(place, function, said[""], condition, look_back, said.get("via"))


def parse_arithmetic(place: Excerpt) -> Written | None:
    """What a call measures, if it is no mere name but a sum or the like: `quantity * price`."""
    try:
        written = _condition(place)
    except RelearnError:
        return None
    is_name = isinstance(written.tree, exp.Column)
    return written if written.tree.find(exp.Column) and not is_name else None


def _condition(place: Excerpt) -> Written:
    padded = " " * place.start + place.whole[place.start : place.end]
    return Written(place, _expression(place, padded, 0))


def _look_back(place: Excerpt) -> Span:
    try:
        span = Span.parse(place.text.strip("'"), "the look-back")
    except RelearnError as error:
        raise place.error(str(error)) from None
    if not span.count:
        raise place.error("the look-back must be longer than 0.")
    return span


def _expression(place: Excerpt, text: str, calls: int) -> Node:
    try:
        tree = sqlglot.parse_one(text, into=exp.Condition)
    except ParseError as error:
        found = error.errors[0] if error.errors else {}
        end = found.get("col") if found.get("line") == 1 else None
        near = place.part(max(end - len(found.get("highlight") or " "), 0), end) if end else place
        raise near.error("this is not a whole SQL expression.") from None
    except (SqlglotError, RecursionError, ValueError, IndexError, AttributeError, TypeError):
        # On text that is far from SQL, sqlglot's parser can fail in any of these ways.
        raise place.error("this is not a SQL expression.") from None
    for node in tree.walk():
        node.comments = None
        number = call_number(node)
        if type(node) not in _ALLOWED and (number is None or number >= calls):
            raise place.around(node).error(_refusal(node))
        if not _is_plain(node):
            raise place.around(node).error("this is not a plain SQL expression.")
    return tree


def _is_plain(node: Node) -> bool:
    """A few allowed nodes can hold a name or a type that would reach the database unquoted."""
    if isinstance(node, exp.In):
        return bool(node.expressions)
    if isinstance(node, exp.Var):
        return node.name.isascii() and node.name.isalpha()
    if isinstance(node, exp.Interval):
        return isinstance(node.this, exp.Literal) and node.name.isdecimal()
    if isinstance(node, exp.Identifier):
        return isinstance(node.parent, exp.Column)
    if isinstance(node, exp.Literal) and not node.is_string:
        return bool(re.fullmatch(r"[0-9]*\.?[0-9]*([eE][+-]?[0-9]+)?", node.name))
    return bool(node.depth <= _DEEPEST)


def _refusal(node: Node) -> str:
    if isinstance(node, exp.AggFunc | exp.Any | exp.Exists) and node.key in (*FUNCTIONS, "avg"):
        return "one call cannot stand inside another. A condition tests the table's own columns."
    if isinstance(node, exp.Func):
        name = (node.name if isinstance(node, exp.Anonymous) else node.sql_name()).lower()
        return f"there is no function {name!r} here. {nearest(name, FUNCTIONS)}"
    return "only columns, values, tests and arithmetic may stand here."
