"""The words of Alchemy's files, and how constants are spelled in them."""

from __future__ import annotations

import math
import re
from typing import NamedTuple, NoReturn

from relearn.errors import RelearnError
from relearn.logic.terms import Value

STRING = r'"(?:[^"\\\n]|\\.)*"'
_NUMBER = r"(?:\d+\.\d+|\d+\.(?=[eE][-+]?\d)|\.\d+|\d+)(?:[eE][-+]?\d+)?"
_COMMENT = re.compile(rf"({STRING})|//[^\n]*|/\*.*?(?:\*/|\Z)", re.DOTALL)
# A hyphen belongs to a constant or a predicate's name; after a variable it subtracts.
_TOKEN = re.compile(
    rf"""(?P<string>{STRING})
    |(?P<number>{_NUMBER}(?![\w']))
    |(?P<word>\?[^\W\d]\w*|(?:[A-Z]|\d+[^\W\d])[\w']*(?:-[\w']+)*|\w[\w']*(?:(?:-[\w']+)+(?=\())?)
    |(?P<symbol><=>|=/=|=>|<=|>=|!=|\.\.\.|\#include|\S)""",
    re.VERBOSE,
)
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
_BARE = re.compile(r"(?:[^\W\d_]|\d+[^\W\d])[\w']*(?:-[\w']+)*|-?\d+(?:\.\d+)?")
_KEYWORDS = ("exist", "forall")


class UnsupportedFeature(RelearnError):
    """A part of Alchemy's language that we do not run."""


class AlchemyToken(NamedTuple):
    kind: str
    text: str
    line: int
    column: int


def without_comments(text: str) -> str:
    """The text with its comments blanked, so that lines and columns stay where they were."""
    if "/" not in text:
        return text
    return _COMMENT.sub(lambda found: found[1] or re.sub(r"[^\n]", " ", found[0]), text)


def arguments_text(count: int) -> str:
    return "1 argument" if count == 1 else f"{count} arguments"


def is_variable(word: str) -> bool:
    return word[0].islower() or word[0] == "_"


def is_quantifier(word: str) -> bool:
    return word.lower() in _KEYWORDS


def _is_bare(text: str) -> bool:
    if not _BARE.fullmatch(text) or is_variable(text) or is_quantifier(text):
        return False
    return "-" not in text[1:] or text[0].isascii()


def constant_value(spelling: str) -> str | int:
    """Quotes stay only where they tell a string from the bare constant of the same letters."""
    if spelling[0] != '"':
        return int(spelling) if _INTEGER.fullmatch(spelling) else spelling
    inside = re.sub(r"\\(.)", lambda m: "\n" if m[1] == "n" else m[1], spelling[1:-1])
    return spelling if _is_bare(inside) else inside


def is_quoted(value: Value) -> bool:
    return isinstance(value, str) and value[:1] == value[-1:] == '"' and _is_bare(value[1:-1])


def constant_text(value: Value) -> str:
    """
    >>> [constant_text(value) for value in ("Anna", 7, "big dog")]
    ['Anna', '7', '"big dog"']
    """
    text = str(value)
    if _is_bare(text) or is_quoted(text) or (isinstance(value, float) and math.isfinite(value)):
        return text
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n") + '"'


class Tokens:
    """A cursor over a file's tokens. Past the end it stays on a token of kind `end`."""

    def __init__(self, text: str, origin: str) -> None:
        self.origin = origin
        self._tokens = [
            AlchemyToken(str(found.lastgroup), found[0], number, found.start() + 1)
            for number, line in enumerate(without_comments(text).split("\n"), 1)
            for found in _TOKEN.finditer(line)
        ]
        last = self._tokens[-1] if self._tokens else AlchemyToken("", "", 1, 1)
        self._tokens.append(AlchemyToken("end", "", last.line, last.column + len(last.text)))
        self.position = 0
        self.marks_variables = any(t.kind == "word" and t.text[0] == "?" for t in self._tokens)
        """Whether variables are written `?x`, as in pracmln. Other words are then constants."""

    def is_variable(self, token: AlchemyToken) -> bool:
        if token.kind != "word":
            return False
        return token.text[0] == "?" if self.marks_variables else is_variable(token.text)

    def peek(self, ahead: int = 0) -> AlchemyToken:
        return self._tokens[min(self.position + ahead, len(self._tokens) - 1)]

    def starts_line(self, ahead: int = 0) -> bool:
        token = self.peek(ahead)
        return token.kind == "end" or token.line != self.peek(ahead - 1).line

    def on_line(self, ahead: int = 0) -> str:
        """The text of the token so far ahead, or nothing if that token starts a new line."""
        return "" if self.starts_line(ahead) else self.peek(ahead).text

    def take(self) -> AlchemyToken:
        token = self.peek()
        if token.kind != "end":
            self.position += 1
        return token

    def accept(self, *texts: str) -> bool:
        found = self.peek().text in texts
        if found:
            self.position += 1
        return found

    def expect(self, text: str) -> None:
        if not self.accept(text):
            self.expected(repr(text))

    def word(self, what: str) -> str:
        if self.peek().kind != "word":
            self.expected(what)
        return self.take().text

    def after_parentheses(self, ahead: int) -> int:
        """How far ahead the token after the group that opens at `ahead` is."""
        depth = 0
        while self.peek(ahead).kind != "end":
            depth += {"(": 1, ")": -1}.get(self.peek(ahead).text, 0)
            ahead += 1
            if depth == 0:
                break
        return ahead

    def expected(self, what: str) -> NoReturn:
        found = self.peek()
        self.fail(f"expected {what}, not {repr(found.text) if found.text else 'the end'}.")

    def fail(self, message: str, at: AlchemyToken | None = None) -> NoReturn:
        raise RelearnError(f"{self._place(at)}: {message}")

    def refuse(self, features: str, remedy: str, at: AlchemyToken | None = None) -> NoReturn:
        raise UnsupportedFeature(f"{self._place(at)}: {features} are not supported. {remedy}")

    def _place(self, at: AlchemyToken | None) -> str:
        token = at or self.peek()
        return f"{self.origin}:{token.line}:{token.column}"
