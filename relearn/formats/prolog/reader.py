"""Prolog text to terms with their lines, by operator precedence. Nothing read is ever executed."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from relearn.errors import RelearnError
from relearn.formats.prolog.fact_runs import FLAT_FACT, FactRun, Spellings
from relearn.formats.prolog.terms import (
    LIST,
    OPEN_LIST,
    PrologTerm,
    Struct,
    arguments_of,
    is_list,
    parts,
)
from relearn.formats.prolog.tokens import BadSyntax, Token, sentence_tokens
from relearn.logic.terms import Var

MAX_DEPTH = 100
"""How deeply terms may nest. Conjunctions, disjunctions and lists may be of any length."""

# Standard Prolog, with the operators of cplint (`:`, `#`, `-#`) and of ProbLog (`::`, `<-`).
# Those of languages that we do not run are here too, so that only their own clauses are refused.
_STANDARD = (
    (1200, "xfx", ":- --> => <- :="),
    (1200, "fx", ":- ?-"),
    (1150, "fx", "dynamic discontiguous multifile table initialization meta_predicate"),
    (1150, "fx", "action mcaction map_query abducible"),
    (1100, "xfy", "; |"),
    (1050, "xfy", "-> *->"),
    (1000, "xfy", ","),
    (950, "xfx", ":: ~"),
    (900, "fy", "\\+ not tnot"),
    (700, "xfx", "= \\= == \\== @< @> @=< @>= =.. is =:= =\\= < > =< >= =@= \\=@= ~= as"),
    (700, "xfx", "#= #\\= #< #> #=< #>="),
    (600, "xfy", ":"),
    (500, "yfx", "+ - /\\ \\/ xor"),
    (500, "fx", "# -# ?"),
    (400, "yfx", "* / // mod rem div rdiv << >>"),
    (200, "xfx", "**"),
    (200, "xfy", "^"),
    (200, "fy", "- + \\"),
)
_CLOSERS = frozenset({")", "]", "}", ",", "|", "end"})


def read_terms(text: str, origin: str) -> Iterator[tuple[PrologTerm, int]]:
    """Each sentence of the text, with the line where it starts. `origin` names it in errors.

    >>> list(read_terms("% Two lines.\\nlikes(ann, 'Rock').", "tastes.pl"))
    [(Struct(name='likes', args=('ann', 'Rock')), 2)]
    """
    return read_terms_or_runs(text, origin, with_runs=False)  # type: ignore[return-value]


def read_terms_or_runs(
    text: str, origin: str, *, with_runs: bool = True
) -> Iterator[tuple[PrologTerm | FactRun, int]]:
    """As `read_terms`, but plain facts of one predicate that stand together come as one item."""
    operators, spellings = Operators.standard(), Spellings()
    offset = text.find("\n") if text.startswith("#!") and "\n" in text else 0
    line, counted, next_run = 1, 0, 0 if with_runs else len(text) + 1
    while True:
        term: PrologTerm | FactRun | None = None
        if offset >= next_run:
            term, start, next_run = spellings.run(text, offset)
        if term is not None:
            offset = next_run
        elif match := FLAT_FACT.match(text, offset):
            term, start, offset = spellings.fact(match), match.start("start"), match.end()
        else:
            try:
                tokens = sentence_tokens(text, offset)
                term = Parser(tokens, operators).sentence() if tokens else "end_of_file"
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


class Operator(NamedTuple):
    """An operator's priority, and the highest priority that each of its operands may have."""

    priority: int
    left: int
    right: int


@dataclass
class Operators:
    prefix: dict[str, Operator] = field(default_factory=dict)
    infix: dict[str, Operator] = field(default_factory=dict)

    @classmethod
    def standard(cls) -> Operators:
        operators = cls()
        for priority, fixity, names in _STANDARD:
            for name in names.split():
                operators.declare(priority, fixity, name)
        return operators

    def declare(self, priority: int, fixity: str, name: str) -> None:
        """Add a prefix or infix operator; any other declaration is ignored."""
        if fixity in ("fx", "fy", "xfx", "xfy", "yfx") and 0 < priority <= 1200:
            # An operand marked y may have the operator's own priority, and one marked x only less.
            left = priority if fixity[0] == "y" else priority - 1
            right = priority if fixity[-1] == "y" else priority - 1
            table = self.prefix if len(fixity) == 2 else self.infix
            table[name] = Operator(priority, left, right)


class Parser:
    def __init__(self, tokens: list[Token], operators: Operators) -> None:
        self._tokens = tokens
        self._operators = operators
        self._next = 0
        self._anonymous = 0

    def sentence(self) -> PrologTerm:
        term = self._term(1200, 0, in_list=False)
        self._expect("end", "an operator or a full stop")
        return term

    def _unexpected(self, token: Token, wanted: str) -> BadSyntax:
        found = "the full stop" if token.kind == "end" else repr(str(token.value)[:40])
        return BadSyntax(
            f"expected {wanted}, but found {found}. Look for a missing comma, bracket, quote or "
            "full stop just before",
            token.start,
        )

    def _expect(self, kind: str, wanted: str) -> None:
        token = self._tokens[self._next]
        if token.kind != kind:
            raise self._unexpected(token, wanted)
        self._next += 1

    def _infix_ahead(self, in_list: bool) -> str | None:
        kind, name, _, _ = self._tokens[self._next]
        is_name = kind == "name" or (kind in ",|" and not in_list)
        return name if is_name and name in self._operators.infix else None

    def _term(self, limit: int, depth: int, in_list: bool) -> PrologTerm:
        """A term of priority up to `limit`. In a list of terms, `,` and `|` end it."""
        if depth > MAX_DEPTH:
            start = self._tokens[self._next].start
            raise BadSyntax(f"terms nest over {MAX_DEPTH} deep. Split this one", start)
        left, priority = self._operand(limit, depth, in_list)
        while name := self._infix_ahead(in_list):
            operator = self._operators.infix[name]
            if operator.priority > limit or priority > operator.left:
                break
            depth += 1
            members = [left]
            if name in (",", ";", "|"):
                chain = (",",) if name == "," else (";", "|")
                while self._infix_ahead(in_list) in chain:
                    self._next += 1
                    members.append(self._term(operator.left, depth, in_list))
                name = chain[0]
            else:
                self._next += 1
                members.append(self._term(operator.right, depth, in_list))
            left, priority = Struct(name, tuple(members)), operator.priority
        return left

    def _operand(self, limit: int, depth: int, in_list: bool) -> tuple[PrologTerm, int]:
        token = self._tokens[self._next]
        if token.kind in _CLOSERS:
            raise self._unexpected(token, "a term")
        self._next += 1
        if token.kind == "number":
            return token.value, 0
        if token.kind == "variable":
            return self._variable(token.value), 0
        if token.kind == "(":
            term = self._term(1200, depth + 1, in_list=False)
            self._expect(")", "an operator or )")
            return term, 0
        if token.kind == "[":
            return self._list(depth), 0
        if token.kind == "{":
            return Struct("{}", self._items("}", depth)), 0
        following = self._tokens[self._next]
        if following.start == token.end:
            if following.kind == "(":
                self._next += 1
                arguments = self._items(")", depth)
                return Struct(token.value, arguments) if arguments else token.value, 0
            if following.kind == "number" and token[:2] == ("name", "-"):
                self._next += 1
                return -following.value, 0
        operator = self._operators.prefix.get(token.value) if token.kind == "name" else None
        if operator is None or not self._starts_term(following):
            return token.value, 0
        operand = self._term(min(operator.right, limit), depth + 1, in_list)
        return Struct(token.value, (operand,)), min(operator.priority, limit)

    def _starts_term(self, token: Token) -> bool:
        """Whether a prefix operator before this token has an operand, or is a plain atom."""
        if token[:2] == ("name", ":-"):  # As in `action :- ready.`
            return False
        if token.kind != "name" or token.value in self._operators.prefix:
            return token.kind not in _CLOSERS
        after = self._tokens[self._next + 1]
        is_operand = after.kind in _CLOSERS or (after.kind == "(" and after.start == token.end)
        return is_operand or token.value not in self._operators.infix

    def _variable(self, name: str) -> Var:
        if name == "_":
            self._anonymous += 1
            return Var(f"__{self._anonymous}")
        return Var(f"{name}_" if name.startswith("__") else name)

    def _sequence(self, closer: str, depth: int) -> tuple[PrologTerm, ...]:
        if self._tokens[self._next].kind == closer:
            return ()
        items = [self._term(1200, depth + 1, in_list=True)]
        while self._tokens[self._next].kind == ",":
            self._next += 1
            items.append(self._term(1200, depth + 1, in_list=True))
        return tuple(items)

    def _items(self, closer: str, depth: int) -> tuple[PrologTerm, ...]:
        items = self._sequence(closer, depth)
        self._expect(closer, f"a comma or {closer}")
        return items

    def _list(self, depth: int) -> Struct:
        items, name = self._sequence("]", depth), LIST
        if self._tokens[self._next].kind == "|":
            self._next += 1
            tail = self._term(1200, depth + 1, in_list=True)
            if is_list(tail):
                items += parts(tail)[1]
            else:
                items, name = (*items, tail), OPEN_LIST
        self._expect("]", "a comma or ]")
        return Struct(name, items)
