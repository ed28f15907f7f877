"""The statements of a `.mln` file: domains, declarations, weighted formulas and includes."""

from __future__ import annotations

import ast
import math
from collections.abc import Container
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from relearn.formats.alchemy import syntax
from relearn.formats.alchemy.syntax import COMPARISONS
from relearn.formats.alchemy.tokens import Tokens, UnsupportedFeature, arguments_text, is_quantifier
from relearn.logic.arithmetic import evaluator
from relearn.logic.formulas import Formula
from relearn.logic.markov import HARD, Declaration
from relearn.logic.terms import Expr, Value, Var
from relearn.runtime import warn
from relearn.textfile import read_text

_MAX_RANGE = 10_000_000
"""A range such as `{1,...,20}` is listed in memory. A longer one than this is refused."""
_LOGX_OF_ZERO = -100.0
"""pracmln's `logx` is `log`, with this in place of minus infinity."""
_PYTHON_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/"}
_WEIGHT_FUNCTIONS = ("log", "logx", "exp", "sqrt")


class Statement(NamedTuple):
    """A formula as written. `weight` is None when the file gives none."""

    formula: Formula
    weight: float | None
    per_constant: tuple[Var, ...]
    stars: int
    origin: str


@dataclass
class Program:
    """A `.mln` file. Its clauses depend on the data's constants: see `network_of`."""

    declarations: dict[str, Declaration] = field(default_factory=dict)
    functions: set[str] = field(default_factory=set)
    domains: dict[str, dict[Value, None]] = field(default_factory=dict)
    statements: list[Statement] = field(default_factory=list)
    facts: list[tuple[str, tuple[Value, ...]]] = field(default_factory=list)
    """The values that the file gives to its functions, as atoms of their predicates."""
    closed: set[str] = field(default_factory=set)
    """The predicates that Tuffy's `*` declares closed world. With any, the rest are open."""
    is_pracmlns: bool = False
    """Whether it is in pracmln's syntax, where a formula's clauses do not share out its weight."""

    @property
    def open_predicates(self) -> list[str]:
        """The predicates that the file itself asks to be open world."""
        return [name for name in self.declarations if self.closed and name not in self.closed]


def read_program(path: str | Path, *, declarations_only: bool = False) -> Program:
    return parse_program(read_text(path), str(path), declarations_only=declarations_only)


def parse_program(
    text: str, origin: str = "program", *, declarations_only: bool = False
) -> Program:
    """With `declarations_only`, formulas that use unsupported features are passed over."""
    program = Program()
    _Reader(program, Tokens(text, origin), {Path(origin).resolve()}, declarations_only).read()
    return program


@dataclass
class _Reader:
    program: Program
    tokens: Tokens
    included: set[Path]
    declarations_only: bool

    def read(self) -> None:
        tokens = self.tokens
        while tokens.peek().kind != "end":
            start = tokens.peek()
            try:
                self._statement()
            except UnsupportedFeature:
                if not self.declarations_only:
                    raise
                while tokens.peek() == start or not tokens.starts_line():
                    tokens.take()
            except RecursionError:
                tokens.fail("this is nested too deeply. Split it up.", start)
            if not tokens.starts_line() and tokens.peek(-1).text != ".":
                tokens.expected("a connective or a new line")

    def _statement(self) -> None:
        tokens = self.tokens
        first, second, third = (tokens.peek(ahead) for ahead in range(3))
        is_name = first.kind in ("word", "string") and not is_quantifier(first.text)
        declared = self.program.declarations
        if tokens.accept("#include"):
            self._include()
        elif first.text == "#":
            self._pracmln_directive()
        elif first.text == "*" and self._is_signature(1) and second.text not in declared:
            tokens.position += 2
            self.program.closed.add(second.text)
            self._declare(second.text, ())
        elif is_name and second.text == "=" and third.text == "{":
            self._domain()
        elif is_name and self._is_signature(1) and second.text != "v" and tokens.on_line(1):
            self._function()
        elif is_name and self._is_signature(0) and self._name() not in declared:
            name = self._name()
            tokens.take()
            self._declare(name, ())
        elif not self._function_value():
            self._formula()

    def _pracmln_directive(self) -> None:
        tokens = self.tokens
        if tokens.on_line(1) != "fixweight":
            tokens.refuse(f"directives such as #{tokens.on_line(1)}", "Remove the line.")
        self.program.is_pracmlns = True
        if not self.declarations_only:
            place = f"{tokens.origin}:{tokens.peek().line}"
            warn(f"{place}: #fixweight is ignored, so learning may change the next weight.")
        tokens.position += 2

    def _name(self) -> str:
        return str(syntax.constant_value(self.tokens.peek().text))

    def _is_signature(self, ahead: int) -> bool:
        """Whether a name and a list of types are all that is left of the line."""
        tokens = self.tokens
        if tokens.peek(ahead).kind not in ("word", "string") or tokens.on_line(ahead + 1) != "(":
            return False
        end = tokens.after_parentheses(ahead + 1)
        inside = [tokens.peek(n) for n in range(ahead + 2, end - 1)]
        continues = tokens.peek(end).text in ("^", "v", "|", "=>", "<=>")
        is_plain = all(t.kind in ("word", "string") or t.text in ",!" for t in inside)
        return is_plain and tokens.starts_line(end) and not continues

    def _include(self) -> None:
        tokens = self.tokens
        if tokens.peek().kind != "string":
            tokens.expected("a file name in double quotes")
        name = tokens.peek().text[1:-1]
        if name.lower().endswith((".cpp", ".cc", ".c", ".h", ".so")):
            tokens.refuse("linked C++ functions", "Give their values as data.")
        path = Path(tokens.origin).parent / name
        try:
            found = path.is_file()
        except (OSError, ValueError):
            found = False
        if not found:
            tokens.fail(f"cannot include {name}: put it beside this file, or mend its name.")
        tokens.take()
        if path.resolve() not in self.included:
            self.included.add(path.resolve())
            replace(self, tokens=Tokens(read_text(path), str(path))).read()

    def _domain(self) -> None:
        tokens = self.tokens
        name = self._name()
        tokens.position += 3
        start = tokens.peek()
        items = syntax.listed(
            tokens, lambda: None if tokens.accept("...") else syntax.constant(tokens), "}"
        )
        values = self.program.domains.setdefault(name, {})
        for before, item, after in zip((None, *items), items, (*items[1:], None), strict=False):
            if item is not None:
                values[item] = None
            elif type(before) is int and type(after) is int and 0 <= after - before <= _MAX_RANGE:
                values.update(dict.fromkeys(range(before, after)))
            else:
                tokens.fail(
                    f"a range rises between whole numbers at most {_MAX_RANGE:,} apart, "
                    "as in {1,...,20}.",
                    start,
                )

    def _function(self) -> None:
        value_type = self._name()
        self.tokens.take()
        name = self.tokens.take().text
        self.program.functions.add(name)
        self._declare(syntax.function_predicate(name), (value_type,))

    def _declare(self, name: str, leading: tuple[str, ...]) -> None:
        tokens = self.tokens

        def marked_type() -> tuple[str, bool]:
            if tokens.peek().kind not in ("word", "string"):
                tokens.expected("a type")
            return str(syntax.constant(tokens)), tokens.accept("!")

        tokens.expect("(")
        marked = syntax.listed(tokens, marked_type)
        exclusive = tuple(n for n, (_, mark) in enumerate(marked, len(leading)) if mark)
        types = leading + tuple(type_name for type_name, _ in marked)
        self.program.declarations[name] = Declaration(name, types, exclusive)

    def _function_value(self) -> bool:
        """Read `Ada = motherOf(Alan)` if that is what comes next."""
        tokens = self.tokens
        name = tokens.peek(2).text
        if tokens.on_line(1) != "=" or name not in self.program.functions:
            return False
        end = tokens.after_parentheses(3)
        words = [tokens.peek(n) for n in (0, *range(4, end))]
        has_variable = any(map(tokens.is_variable, words))
        if has_variable or not tokens.starts_line(end):
            return False
        value = syntax.constant(tokens)
        tokens.position += 2
        tokens.expect("(")
        args = (value, *syntax.listed(tokens, lambda: syntax.constant(tokens)))
        predicate = syntax.function_predicate(name)
        wanted = len(self.program.declarations[predicate].types) - 1
        if len(args) - 1 != wanted:
            tokens.fail(f"{name} is declared with {arguments_text(wanted)}.", words[0])
        self.program.facts.append((predicate, args))
        return True

    def _formula(self) -> None:
        tokens, program = self.tokens, self.program
        origin = f"{tokens.origin}:{tokens.peek().line}"
        weight = _computed_weight(tokens, program.declarations)
        program.is_pracmlns |= weight is not None or tokens.marks_variables
        weight = _written_weight(tokens) if weight is None else weight
        if tokens.peek().text == ":":
            tokens.refuse("utilities (decision networks)", "Keep only the weight.")
        parser = syntax.FormulaParser(tokens, program.declarations, program.functions)
        formula = parser.formula()
        if tokens.on_line() == "." and tokens.take():
            if weight is None:
                weight = HARD
            else:
                warn(f"{origin}: a formula with a weight is soft, despite its period.")
        program.statements.append(
            Statement(formula, weight, tuple(parser.per_constant), parser.stars, origin)
        )


def _computed_weight(tokens: Tokens, predicates: Container[str]) -> float | None:
    """pracmln's weight of the form `log(0.9/0.1)`, if one opens the statement."""
    start, first = tokens.peek(), _after_sign(tokens)
    name = tokens.peek(first).text
    if name not in _WEIGHT_FUNCTIONS or name in predicates or tokens.on_line(first + 1) != "(":
        return None
    end = tokens.after_parentheses(first + 1)
    if tokens.starts_line(end):  # A declaration of a predicate by that name.
        return None
    while tokens.on_line(end) in ("+", "-", "/") and tokens.on_line(end + 1):
        is_call = tokens.peek(end + 1).text in _WEIGHT_FUNCTIONS
        end = tokens.after_parentheses(end + 2 if is_call else end + 1)
    written = " ".join(tokens.take().text for _ in range(end))
    try:
        value = _value(ast.parse(written, mode="eval").body)
    except (SyntaxError, ValueError, OverflowError):
        value = None
    if value is None:
        tokens.fail(
            "this weight has no value. Write a number, or arithmetic with log. For a formula that "
            "never holds, write its negation and end it with a period.",
            start,
        )
    return float(value)


def _value(node: ast.expr) -> float | None:
    """pracmln's weights are Python. Only arithmetic is taken, and nothing is run."""
    match node:
        case ast.Constant(int() | float() as number):
            return number
        case ast.Call(ast.Name("logx"), [only]) if _value(only) == 0:
            return _LOGX_OF_ZERO
        case ast.Call(ast.Name(name), [only]) if name in _WEIGHT_FUNCTIONS:
            function, operands = name.removesuffix("x"), [only]
        case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, only):
            function, operands = "-" if isinstance(sign, ast.USub) else "+", [only]
        case ast.BinOp(left, operator, right) if type(operator) in _PYTHON_OPERATORS:
            function, operands = _PYTHON_OPERATORS[type(operator)], [left, right]
        case _:
            return None
    values = tuple(value for value in map(_value, operands) if value is not None)
    return evaluator(Expr(function, values), {})(()) if len(values) == len(operands) else None


def _written_weight(tokens: Tokens) -> float | None:
    """The number that opens a statement, unless it is the left side of a comparison."""
    first = _after_sign(tokens)
    if tokens.peek(first).kind != "number" or tokens.peek(first + 1).text in COMPARISONS:
        return None
    sign = tokens.take().text if first else ""
    number = tokens.take()
    if not math.isfinite(float(number.text)):
        tokens.fail("this weight is too large. End a hard formula with a period.", number)
    return float(sign + number.text)


def _after_sign(tokens: Tokens) -> int:
    """How far ahead the first token that is no sign lies."""
    return 1 if tokens.peek().text in ("+", "-") else 0
