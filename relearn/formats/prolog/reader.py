"""Prolog text to terms with their lines. Nothing that is read is ever executed."""

from __future__ import annotations

import re
from collections.abc import Iterator

from relearn.errors import RelearnError
from relearn.formats.prolog.parser import Operators, Parser
from relearn.formats.prolog.terms import LIST, PrologTerm, Struct, arguments_of
from relearn.formats.prolog.tokens import LAYOUT, BadSyntax, number, sentence_tokens, unquoted

# Data files are nearly all flat ground facts, perhaps inside neg(..) or with a probability.
# One regular expression takes such a fact whole, many times faster than the parser.
_NAME = r"[a-z]\w*+"
_SIMPLE = rf"""(?:{_NAME}|-?[0-9]{{1,18}}(?:\.[0-9]++)?|'[^'\\\n]*+'|"[^"\\\n]*+")"""
_FRACTION = r"[01](?:\.[0-9]++)?"
_FLAT_LIST = rf"\[ *+{_SIMPLE} *+(?:, *+{_SIMPLE} *+)*+\]"
_ARGUMENT = rf" *+(?:{_SIMPLE}|{_FLAT_LIST}) *+"
_FLAT_FACT = re.compile(
    rf"""{LAYOUT}(?P<start>)
    (?: (?P<before>{_FRACTION})[ ]*+::[ ]*+ | (?P<wrapper>{_NAME})\( )??
    (?P<name>{_NAME})\( (?P<inside>(?-x:{_ARGUMENT}(?:,{_ARGUMENT})*+)) \)
    (?(wrapper)\)|(?(before)|(?:[ ]*+:[ ]*+(?P<after>{_FRACTION}))?)) \.(?=\s)""",
    re.VERBOSE,
)
_SIMPLES = re.compile(_SIMPLE)
_ARGUMENTS = re.compile(f"{_SIMPLE}|{_FLAT_LIST}")


class _Constants(dict[str, PrologTerm]):
    """Each spelling is converted once, and its occurrences share one object."""

    def __missing__(self, spelling: str) -> PrologTerm:
        text = spelling.strip()
        term: PrologTerm = text
        if text[0] == "[":
            term = Struct(LIST, tuple(self[item] for item in _SIMPLES.findall(text)))
        elif text[0] in "'\"":
            term = unquoted(text)
        elif not text[0].isalpha():
            term = number(text)
        self[spelling] = term
        return term


def read_terms(text: str, origin: str) -> Iterator[tuple[PrologTerm, int]]:
    """Each sentence of the text, with the line where it starts. `origin` names it in errors.

    >>> list(read_terms("% Two lines.\\nlikes(ann, 'Rock').", "tastes.pl"))
    [(Struct(name='likes', args=('ann', 'Rock')), 2)]
    """
    operators = Operators.standard()
    constant, flat_fact, new = _Constants().__getitem__, _FLAT_FACT.match, tuple.__new__
    offset = text.find("\n") if text.startswith("#!") and "\n" in text else 0
    line, counted = 1, 0
    term: PrologTerm
    while True:
        if match := flat_fact(text, offset):
            _, before, wrapper, name, inside, after = match.groups()
            is_plain = "'" not in inside and '"' not in inside and "[" not in inside
            spellings = inside.split(",") if is_plain else _ARGUMENTS.findall(inside)
            term = new(Struct, (name, tuple(map(constant, spellings))))
            if wrapper:
                term = new(Struct, (wrapper, (term,)))
            elif before:
                term = new(Struct, ("::", (number(before), term)))
            elif after:
                term = new(Struct, (":", (term, number(after))))
            start, offset = match.start(1), match.end()
        else:
            try:
                tokens = sentence_tokens(text, offset)
                if not tokens:
                    return
                term = Parser(tokens, operators).sentence()
            except BadSyntax as error:
                raise _syntax_error(error, text, origin) from None
            if term == "end_of_file":
                return
            _declare_operators(term, operators)
            start, offset = tokens[0].start, tokens[-1].end
        line += text.count("\n", counted, start)
        counted = start
        yield term, line


def read_term(text: str, origin: str) -> PrologTerm:
    """The one term of a short text, such as a query. Its full stop may be left out."""
    text = text.strip().removesuffix(".")
    terms = [term for term, _ in read_terms(f"{text} .", origin)] if text else []
    if len(terms) != 1:
        raise RelearnError(f"{origin}: expected one term, such as likes(ann,X), not {text!r}.")
    return terms[0]


def _declare_operators(sentence: PrologTerm, operators: Operators) -> None:
    match sentence:
        case Struct(":-", (Struct("op", (int(priority), str(fixity), names)),)):
            for name in arguments_of(names, LIST) or (names,):
                if isinstance(name, str) and name not in (",", ";", "|"):
                    operators.declare(priority, fixity, name)


def _syntax_error(error: BadSyntax, text: str, origin: str) -> RelearnError:
    line = text.count("\n", 0, error.offset) + 1
    column = error.offset - text.rfind("\n", 0, error.offset)
    return RelearnError(f"{origin}:{line}:{column}: syntax error: {error.problem}.")
