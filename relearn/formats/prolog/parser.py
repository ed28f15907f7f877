"""Operator-precedence parsing of one sentence's tokens."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

from relearn.formats.prolog.terms import LIST, OPEN_LIST, PrologTerm, Struct, is_list, parts
from relearn.formats.prolog.tokens import BadSyntax, Token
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
            left, right = (priority - (side != "y") for side in (fixity[0], fixity[-1]))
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
