"""The tokens of one Prolog sentence."""

from __future__ import annotations

import math
import re
from typing import Any, NamedTuple

LAYOUT = r"(?:\s+|%[^\n]*|/\*(?s:.*?)\*/)*+"
_ESCAPE = r"\\(?:x[0-9a-fA-F]+\\?|[0-7]+\\?|u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8}|(?s:.))"
_TOKEN = re.compile(
    rf"""{LAYOUT}(?:
      (?P<word>[^\W\d]\w*)
    | (?P<punctuation>[()\[\]{{}},|])
    | (?P<code>0'(?:{_ESCAPE}|''|[^\n]))
    | (?P<radix>0x[0-9a-fA-F]+|0o[0-7]+|0b[01]+)
    | (?P<number>[0-9]+(?:_[0-9]+)*(?:\.[0-9]+)?(?:[eE][+-]?[0-9]+)?)
    | (?P<end>\.(?=\s|%|/\*|\Z))
    | (?P<quoted>'(?:[^'\\\n]+|''|{_ESCAPE})*+'|"(?:[^"\\]+|""|{_ESCAPE})*+"|`[^`\n]*`)
    | (?P<symbol>[!;]|(?:::|:-|<-|\\\+)(?=\\\+)|(?:(?!/\*)[-+*/\\^<>=~:.?@\#&$])+)
    | (?P<other>(?s:.)|\Z))""",
    re.VERBOSE,
)
_ESCAPED = dict(zip("abfnrtvse\n", [*"\a\b\f\n\r\t\v \x1b", ""], strict=True))
_LONGEST_NUMBER = 300
"""In characters. A number with many more digits overflows a float, so a longer one is not read."""


class Token(NamedTuple):
    """`kind` is name, quoted, variable, number, end, or the punctuation mark itself."""

    kind: str
    value: Any
    start: int
    end: int


class BadSyntax(Exception):
    """What is wrong, and at which offset of the text."""

    def __init__(self, problem: str, offset: int) -> None:
        self.problem, self.offset = problem, offset


def _unescaped(match: re.Match[str]) -> str:
    text = match[0]
    if text[0] != "\\":
        return text[0]
    digits = text[1:].rstrip("\\")
    if digits[:1] in tuple("01234567") or len(digits) > 1:
        code = int(digits, 8) if digits[0].isdigit() else int(digits[1:], 16)
        return chr(code) if code <= 0x10FFFF and not 0xD800 <= code <= 0xDFFF else "\ufffd"
    return _ESCAPED.get(text[1], text[1])


def unquoted(text: str) -> str:
    """The content of a quoted atom or string."""
    quote, content = text[0], text[1:-1]
    if "\\" in content or quote in content:
        return re.sub(f"{_ESCAPE}|{quote}{quote}", _unescaped, content)
    return content


def number(text: str) -> int | float:
    return int(text) if text.lstrip("-").replace("_", "").isdigit() else float(text)


def _numeric(kind: str, text: str, start: int) -> int | float:
    if kind == "code":
        return ord(unquoted(f"'{text[2:]}'") or "\n")
    if len(text) <= _LONGEST_NUMBER:
        value = int(text, 0) if kind == "radix" else number(text)
        if abs(value) < 1e308 and math.isfinite(value):
            return value
    raise BadSyntax("this number is too large. Put it in quotes if it is a name", start)


def _stray(text: str, start: int) -> str:
    if text.startswith("/*", start):
        return "this comment is never closed. End it with */"
    if text[start] in "'\"`":
        return f"this quote is never closed. End it with {text[start]}"
    return f"unexpected character {text[start]!r}. Remove it, or put it in quotes"


def string_warning(text: str, origin: str) -> str | None:
    """A warning if the text has a string and an atom of the same letters, which we take for one."""
    if '"' not in text:
        return None
    strings: dict[str, int] = {}
    atoms = set()
    for match in _TOKEN.finditer(text):
        quoted = match["quoted"] or ""
        if quoted[:1] == '"':
            strings.setdefault(unquoted(quoted), match.start("quoted"))
        elif text[match.end() : match.end() + 1] != "(":
            word = match["word"] or ""
            atoms.add(unquoted(quoted) if quoted else word if word[:1].islower() else None)
    for both in filter(atoms.__contains__, strings):
        line = text.count("\n", 0, strings[both]) + 1
        return f'{origin}:{line}: "{both}" and {both} are one value here, and two to Prolog.'
    return None


def sentence_tokens(text: str, offset: int) -> list[Token]:
    """The tokens from `offset` through the next full stop; none at the end of the text."""
    tokens: list[Token] = []
    for match in _TOKEN.finditer(text, offset):
        kind = match.lastgroup or ""
        value: Any = match[kind]
        start, end = match.span(kind)
        if kind == "word":
            kind = "variable" if value[0] == "_" or value[0].isupper() else "name"
        elif kind == "punctuation":
            kind = value
        elif kind == "symbol":
            kind = "name"
        elif kind == "quoted":
            value = unquoted(value)
        elif kind == "other":
            if value:
                raise BadSyntax(_stray(text, start), start)
            if tokens:
                raise BadSyntax("this clause never ends. Add a full stop", tokens[0].start)
            break
        elif kind != "end":
            kind, value = "number", _numeric(kind, value, start)
        tokens.append(Token(kind, value, start, end))
        if kind == "end":
            break
    return tokens
