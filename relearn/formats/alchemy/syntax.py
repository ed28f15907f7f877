"""One formula of a `.mln` file. Tightest first: `!`, `^`, `v`, `=>`, `<=>`, quantifiers."""

from __future__ import annotations

from collections.abc import Callable, Container
from typing import TypeVar

from relearn.formats.alchemy.tokens import Tokens, constant_value, is_quantifier
from relearn.logic.clauses import Literal
from relearn.logic.formulas import Connective, Formula, Quantified
from relearn.logic.terms import Expr, Term, Value, Var

T = TypeVar("T")

COMPARISONS = {"=": "=", "!=": "=", "<": "<", "<=": "=<", ">": ">", ">=": ">="}
_SYMBOLS = COMPARISONS | {"=/=": "="}
_UNEQUAL = ("!=", "=/=")
ARITHMETIC = {"+": "+", "-": "-", "*": "*", "/": "//", "%": "mod"}
_PRECEDENCE = (("+", "-"), ("*", "/", "%"))  # The loosest first, as with the connectives.
_CONNECTIVES = (("<=>",), ("=>",), ("v", "|"), ("^", ","))  # The comma is Tuffy's.
_NAMED_COMPARISONS = {"lessThan": "<", "lessThanEq": "=<"}
_NAMED_COMPARISONS |= {"greaterThan": ">", "greaterThanEq": ">="}
_NAMED_ARITHMETIC = {"plus": "+", "minus": "-", "times": "*", "dividedBy": "//", "mod": "mod"}


def listed(tokens: Tokens, item: Callable[[], T], closing: str = ")") -> tuple[T, ...]:
    """Items between commas, up to and including the closing bracket."""
    if tokens.accept(closing):
        return ()
    items = [item()]
    while tokens.accept(","):
        items.append(item())
    tokens.expect(closing)
    return tuple(items)


def constant(tokens: Tokens) -> Value:
    sign = "-" if tokens.peek(1).kind == "number" and tokens.accept("-") else ""
    if tokens.peek().kind not in ("word", "number", "string"):
        tokens.expected("a constant")
    return constant_value(sign + tokens.take().text)


class FormulaParser:
    """Reads one formula, and notes the variables marked with `+`."""

    def __init__(self, tokens: Tokens, predicates: Container[str], functions: Container[str]):
        self.tokens, self.predicates, self.functions = tokens, predicates, functions
        self.per_constant: dict[Var, None] = {}
        self.stars = 0
        self._scope: dict[str, Var] = {}
        self._free: dict[str, Var] = {}
        self._taken: set[str] = set()

    def formula(self, level: int = 0) -> Formula:
        if level == len(_CONNECTIVES):
            return self._operand()
        op = _CONNECTIVES[level][0]
        parts = [self.formula(level + 1)]
        while self.tokens.accept(*_CONNECTIVES[level]):
            parts.append(self.formula(level + 1))
            if op in ("=>", "<=>"):
                parts = [Connective(op, tuple(parts))]
        return parts[0] if len(parts) == 1 else Connective(op, tuple(parts))

    def _operand(self) -> Formula:
        tokens = self.tokens
        if tokens.accept("!"):
            return Connective("!", (self._operand(),))
        if tokens.accept("*"):
            self.stars += 1
            return Connective("*", (self._atom(),))
        first = tokens.peek()
        if first.text == "[":
            tokens.refuse("indivisible formulas", "Remove the square brackets.")
        if is_quantifier(first.text) and tokens.peek(1).kind == "word":
            return self._quantified()
        opening = 0 if first.text == "(" else 1 if tokens.on_line(1) == "(" else None
        following = tokens.on_line(1 if opening is None else tokens.after_parentheses(opening))
        if first.text in ("+", "-") or following in _SYMBOLS or following in ARITHMETIC:
            return self._comparison()
        if not tokens.accept("("):
            return self._atom()
        inside = self.formula()
        tokens.expect(")")
        return inside

    def _quantified(self) -> Formula:
        exists = self.tokens.take().text.lower() == "exist"
        names = [self._variable_name()]
        while self.tokens.accept(","):
            names.append(self._variable_name())
        outer = self._scope
        bound = {name: self._fresh(name) for name in names}
        self._scope = outer | bound
        formula = self.formula()
        self._scope = outer
        for variable in reversed(bound.values()):
            formula = Quantified(exists, variable, formula)
        return formula

    def _variable_name(self) -> str:
        if not self.tokens.is_variable(self.tokens.peek()):
            self.tokens.expected("a variable, which starts in lower case")
        return self.tokens.take().text

    def _fresh(self, name: str) -> Var:
        name = name[1].lower() + name[2:] if name[0] == "?" else name
        while name in self._taken:
            name += "'"
        self._taken.add(name)
        return Var(name)

    def _variable(self) -> Var:
        name = self._variable_name()
        if name not in self._scope and name not in self._free:
            self._free[name] = self._fresh(name)
        return self._scope.get(name) or self._free[name]

    def _atom(self) -> Literal:
        tokens = self.tokens
        start = tokens.peek()
        quoted = start.kind == "string" and tokens.on_line(1) == "("
        name = str(constant_value(tokens.take().text)) if quoted else tokens.word("an atom")
        args = listed(tokens, self._term) if tokens.on_line() == "(" and tokens.take() else ()
        if name not in self.predicates:
            if name == "substr":
                tokens.refuse("string predicates (substr)", "Give it as data.", start)
            if len(args) == 2:
                name = _NAMED_COMPARISONS.get(name, name)
        return Literal(name, args)

    def _comparison(self) -> Literal:
        left = self._term()
        if self.tokens.peek().text not in _SYMBOLS:
            self.tokens.expected("a comparison")
        symbol = self.tokens.take().text
        return Literal(_SYMBOLS[symbol], (left, self._term()), symbol in _UNEQUAL)

    def _term(self, level: int = 0) -> Term:
        if level == len(_PRECEDENCE):
            return self._factor()
        term = self._term(level + 1)
        while self.tokens.on_line() in _PRECEDENCE[level]:
            term = Expr(ARITHMETIC[self.tokens.take().text], (term, self._term(level + 1)))
        return term

    def _factor(self) -> Term:
        tokens = self.tokens
        if tokens.accept("+"):
            variable = self._variable()
            self.per_constant[variable] = None
            return variable
        if tokens.accept("("):
            term = self._term()
            tokens.expect(")")
            return term
        first = tokens.peek()
        if first.kind == "word" and tokens.on_line(1) == "(":
            return self._application()
        if tokens.is_variable(first):
            return self._variable()
        return constant(tokens)

    def _application(self) -> Expr:
        tokens = self.tokens
        start = tokens.take()
        name = start.text
        if name in self.predicates:
            tokens.refuse("real-valued terms (hybrid networks)", "Bin the number instead.", start)
        tokens.expect("(")
        args = listed(tokens, self._term)
        if name in self.functions:
            return Expr(function_predicate(name), args)
        if name == "succ" and len(args) == 1:
            return Expr("+", (args[0], 1))
        if name in _NAMED_ARITHMETIC and len(args) == 2:
            return Expr(_NAMED_ARITHMETIC[name], args)
        if name == "concat":
            tokens.refuse("string functions (concat)", "Give it as data.", start)
        tokens.fail(f"the function {name} is not declared. Add 'type {name}(type)' above.", start)


FUNCTION_PREFIX = "isReturnValueOf"


def function_predicate(name: str) -> str:
    """Alchemy's name for the predicate of a function's value, followed by its arguments."""
    return FUNCTION_PREFIX + name
