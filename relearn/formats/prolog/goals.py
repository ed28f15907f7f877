"""Prolog goals as literals, bodies as plain conjunctions, and walks over a body's goals."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator

from relearn.errors import RelearnError
from relearn.formats.prolog.terms import (
    LIST,
    OPEN_LIST,
    PrologTerm,
    Struct,
    arguments_of,
    is_ground,
    is_list,
    is_plain_list,
    operands,
    parts,
    prolog_text,
    variables_in,
)
from relearn.logic.arithmetic import FUNCTIONS, evaluator
from relearn.logic.clauses import STANDARD_ORDER, Clause, Literal, Signature, variables_of
from relearn.logic.printing import term_text
from relearn.logic.terms import Expr, Term, Value, Var
from relearn.logic.values import NUMBER_TEST_BOUND, ArithmeticTerm, as_number

Conjunction = tuple[Literal, ...]

MAX_ALTERNATIVES = 1000
"""How many conjunctions the disjunctions of one body may multiply out to."""
_LONGEST_RANGE = 100_000
"""A written `between/3` becomes a list of its numbers, so it must be of a modest length."""
_WITH_VARIABLES = "with variables inside"

_TERM_TESTS = {"=": "=", "==": "=", "\\=": "\\=", "\\==": "\\=", "dif": "\\="}
_TERM_TESTS |= {name: name for name in STANDARD_ORDER}
_NUMBER_TESTS = {"=:=": "=", "=\\=": "\\=", "<": "<", "=<": "=<", ">": ">", ">=": ">="}
ARITHMETIC_GOALS = frozenset({"is", *_NUMBER_TESTS})
_NAMED_NUMBERS = {"pi": math.pi, "e": math.e, "inf": math.inf}

_PURE = frozenset(
    {"is/2", "member/2", "memberchk/2"}
    | {f"{name}/1" for name in ("number", "float", "integer", "var", "nonvar", "ground", "atomic")}
)
# Prolog's own predicates that have no meaning over tables, as name/arity.
_PROCEDURAL = frozenset(
    """!/0 findall/3 findall/4 setof/3 bagof/3 aggregate_all/3 forall/2 once/1 ignore/1 catch/3
    call/1 call/2 call/3 call/4 assert/1 asserta/1 assertz/1 retract/1 retractall/1 =../2
    functor/3 arg/3 copy_term/2 atom/1 compound/1 is_list/1 write/1
    writeln/1 print/1 format/1 format/2 format/3 nl/0 read/1 halt/0 halt/1 shell/1 consult/1
    atom_concat/3 atom_length/2 atom_chars/2 atom_codes/2 atom_number/2 sub_atom/5 sort/2 msort/2
    random/1 between/3 *->/2""".split()  # noqa: SIM905
)
NEGATIONS = ("\\+", "not", "tnot")
"""The spellings of negation as failure. `tnot` is the one of tabled Prologs."""
_CONTROL = frozenset({",", ";", "->", "forall", *NEGATIONS})


class Unsupported(RelearnError):
    """Valid Prolog that cannot run over tables. `construct` names it."""

    def __init__(self, construct: str, origin: str = "") -> None:
        place = f"{origin}: " if origin else ""
        remedy = ". Rewrite the clause without it, or list its answers as facts."
        if construct.endswith(_WITH_VARIABLES):
            remedy = (
                ": that could make unbounded terms, and programs must be function-free. Give its "
                "parts arguments of their own, or count with numbers."
            )
        super().__init__(f"{place}relearn cannot run {construct}{remedy}")
        self.construct = construct


def indicator(term: PrologTerm) -> str:
    name, arguments = parts(term)
    return f"{name}/{len(arguments)}" if name else prolog_text(term)


def is_built_in(goal: PrologTerm) -> bool:
    """Whether the goal calls one of Prolog's own predicates, be it one that we can run or not."""
    name, arguments = parts(goal)
    is_test = len(arguments) == 2 and (name in _TERM_TESTS or name in _NUMBER_TESTS)
    return is_test or name == LIST or indicator(goal) in _PURE or indicator(goal) in _PROCEDURAL


def constant(term: PrologTerm) -> Value:
    """A ground term as a table's value. A list or other compound term becomes its text."""
    if isinstance(term, str | int | float):
        return term
    if is_plain_list(term):
        return f"[{','.join(map(term_text, parts(term)[1]))}]"  # type: ignore[arg-type]
    if isinstance(term, Var) or not is_ground(term):
        is_any_list = parts(term)[0] in (LIST, OPEN_LIST)
        shape = "a list" if is_any_list else f"the term {indicator(term)}"
        raise Unsupported(f"{shape} {_WITH_VARIABLES}")
    if is_list(term) or (number := value_of(term)) is None:
        return prolog_text(term)
    name = ArithmeticTerm(prolog_text(term))
    name.number = number
    return name


def argument(term: PrologTerm) -> Term:
    return term if isinstance(term, Var) else constant(term)


def atom(term: PrologTerm) -> Literal:
    """A head or a fact."""
    name, arguments = parts(term)
    if not name or name in (LIST, OPEN_LIST, ",", ";", ":-", "->", "\\+", ":", "::"):
        raise Unsupported(f"{indicator(term)} in place of an atom")
    return Literal(name, tuple(argument(each) for each in arguments))


def expression(term: PrologTerm) -> Term:
    """An arithmetic term."""
    if not isinstance(term, Struct):
        return _NAMED_NUMBERS.get(term, term) if isinstance(term, str) else term
    name, arguments = "**" if term.name == "^" else term.name, tuple(map(expression, term.args))
    if len(arguments) == 1 and name in ("+", "-", "float", "integer"):
        unary = {"+": arguments[0], "-": Expr("-", (0, *arguments))}
        unary |= {"float": Expr("*", (1.0, *arguments)), "integer": Expr("round", arguments)}
        return unary[name]
    if (name, len(arguments)) in FUNCTIONS:
        return Expr(name, arguments)
    if spelled_out := _by_other_functions(name, arguments):
        return spelled_out
    raise Unsupported(f"the function {indicator(term)}")


def value_of(term: PrologTerm) -> int | float | None:
    """The number that a term without variables works out to, if any."""
    try:
        return as_number(evaluator(expression(term), {})(())) if is_ground(term) else None
    except (Unsupported, OverflowError):
        return None


def _by_other_functions(name: str, arguments: tuple[Term, ...]) -> Expr | None:
    def of(op: str, *operands: Term) -> Expr:
        return Expr(op, operands)

    match name, arguments:
        case "div", (x, y):
            return of("//", of("-", x, of("mod", x, y)), y)
        case "rem", (x, y):
            return of("-", x, of("*", y, of("//", x, y)))
        case "truncate", (x,):
            return of("+", of("max", of("floor", x), 0), of("min", of("ceiling", x), 0))
        case "log", (base, x):
            return of("/", of("log", x), of("log", base))
        case "<<", (x, y):
            return of("*", x, of("**", 2, y))
        case ">>", (x, y):
            return of("floor", of("/", x, of("**", 2, y)))
        case "sign", (x,):
            above, below = of("ceiling", of("max", x, 0)), of("floor", of("min", x, 0))
            return of("+", of("min", above, 1), of("max", below, -1))
    return None


def literal(goal: PrologTerm) -> Literal:
    """A goal that is one atom or built-in test, perhaps negated."""
    match goal:
        case Struct("\\+" | "not" | "tnot", (negated,)):
            return literal(negated).negate()
        case Struct(name, (left, right)) if name in _TERM_TESTS:
            return Literal(_TERM_TESTS[name], (argument(left), argument(right)))
        case Struct(name, (left, right)) if name in _NUMBER_TESTS:
            return Literal(_NUMBER_TESTS[name], (expression(left), expression(right)))
        case Struct("is", (left, right)):
            return Literal("is", (argument(left), expression(right)))
        case Struct("member" | "memberchk", (item, items)):
            if is_list(items):
                listed = Expr("list", tuple(map(constant, parts(items)[1])))
                return Literal("member", (argument(item), listed))
            return Literal("member", (argument(item), argument(items)))
        case Struct("between", (int(low), int(high), item)) if high - low < _LONGEST_RANGE:
            return Literal("member", (argument(item), Expr("list", tuple(range(low, high + 1)))))
        case Struct("number" | "float", (item,)):
            return Literal(">=", (argument(item), NUMBER_TEST_BOUND))
        case Struct("integer", (item,)):
            return Literal("=", (argument(item), Expr("floor", (argument(item),))))
    if isinstance(goal, Var):
        raise Unsupported("a variable as a goal")
    if indicator(goal) in _PROCEDURAL:
        raise Unsupported("the cut (!)" if goal == "!" else indicator(goal))
    return atom(goal)


def _without_implied_tests(body: Conjunction) -> Conjunction:
    """Drop `number(X)` where another comparison of X with a number or variable implies it."""
    orders = [lit for lit in body if lit.predicate in ("<", "=<", ">", ">=") and not lit.negated]
    compared = variables_of(lit for lit in orders if lit.args[1:] != (NUMBER_TEST_BOUND,))
    implied = {Literal(">=", (variable, NUMBER_TEST_BOUND)) for variable in compared}
    return tuple(lit for lit in body if lit not in implied)


class BodyTranslator:
    """Multiplies one clause's body out into conjunctions, any of which proves it.

    A negated conjunction needs a predicate of its own, whose clauses gather in `auxiliary`.
    Its name starts with `$` and holds `label`, which must differ from clause to clause.
    """

    def __init__(self, head: PrologTerm, body: PrologTerm, label: str) -> None:
        self._inputs = frozenset(variables_in(head))
        self._occurrences = Counter([*variables_in(head), *variables_in(body)])
        self._label = label
        self._named = 0
        self.auxiliary: list[Clause] = []

    def alternatives(self, goal: PrologTerm) -> list[Conjunction]:
        return [_without_implied_tests(body) for body in self._extended([()], goal)]

    def named(self, variables: Iterable[Var], bodies: Iterable[Conjunction]) -> Literal:
        """A new atom that holds when any of the bodies does."""
        self._named += 1
        head = Literal(f"$goal{self._label}_{self._named}", tuple(variables))
        self.auxiliary += [Clause(head, body) for body in bodies]
        return head

    def _extended(self, bodies: list[Conjunction], goal: PrologTerm) -> list[Conjunction]:
        match goal:
            case "true" | "otherwise" | Struct("nonvar" | "ground" | "atomic", (_,)):
                return bodies
            case "fail" | "false" | Struct("var", (_,)):  # Over tables, every variable has a value.
                return []
            case Struct(",", members):
                for member in members:
                    bodies = self._extended(bodies, member)
                return bodies
            case Struct(";" | "->", _):
                return self._branches(bodies, operands(goal, ";"))
            case Struct("\\+" | "not" | "tnot", (negated,)):
                return [longer for body in bodies for longer in self._negated(body, negated)]
        if (simpler := _by_other_goals(goal)) is not None:
            return self._extended(bodies, simpler)
        added = literal(goal)
        return [(*body, added) for body in bodies]

    def _branches(self, bodies: list[Conjunction], branches: list[PrologTerm]) -> list[Conjunction]:
        found: list[Conjunction] = []
        for branch in branches:
            condition = arguments_of(branch, "->", 2)[:1]
            found += self._extended(bodies, Struct(",", parts(branch)[1]) if condition else branch)
            if len(found) > MAX_ALTERNATIVES:
                raise Unsupported(f"a body of over {MAX_ALTERNATIVES:,} alternatives")
            if condition:
                # Prolog commits to the condition's first answer. A mere test has no other.
                shared = set(self._shared(condition[0]))
                if any(shared - set(variables_of(body)) - self._inputs for body in bodies):
                    raise Unsupported("an if-then-else whose condition binds a variable")
                if branch is not branches[-1]:
                    bodies = self._extended(bodies, Struct("\\+", condition))
        return found

    def _shared(self, goal: PrologTerm) -> list[Var]:
        """The goal's variables that the rest of the clause uses too."""
        inside = Counter(variables_in(goal))
        return [variable for variable, n in inside.items() if n < self._occurrences[variable]]

    def _negated(self, before: Conjunction, goal: PrologTerm) -> list[Conjunction]:
        ways = self.alternatives(goal)
        if () in ways:
            return []
        shared = self._shared(goal)
        # \+ \+ r(X,_) is not r(X,_): it has one grounding however many r has.
        if all(len(way) == 1 and not way[0].negated for way in ways):
            return [(*before, *(way[0].negate() for way in ways))]
        context = tuple(lit for lit in before if not lit.negated)
        bodies = [way if set(shared) <= _bound_by(way) else context + way for way in ways]
        return [(*before, self.named(shared, bodies).negate())]


def _by_other_goals(goal: PrologTerm) -> PrologTerm | None:
    """The goal in terms of simpler ones, if it is a shorthand."""
    match goal:
        case Struct("call", (Struct() | str() as called, *more)):
            name, arguments = parts(called)
            return Struct(name, (*arguments, *more)) if more else called
        case Struct("forall", (condition, action)):
            return Struct("\\+", (Struct(",", (condition, Struct("\\+", (action,)))),))
        case Struct("member", (item, items)) if is_list(items) and not is_ground(items):
            return Struct(";", tuple(Struct("=", (item, each)) for each in parts(items)[1]))
    return None


def _bound_by(body: Conjunction) -> set[Var]:
    return set(variables_of(lit for lit in body if not lit.negated and not lit.is_builtin))


def signature_of(term: PrologTerm) -> Signature:
    name, arguments = parts(term)
    return name, len(arguments)


def negated_goal(goal: PrologTerm) -> PrologTerm | None:
    """What the goal negates, or None if it is no negation."""
    name, arguments = parts(goal)
    return arguments[0] if name in NEGATIONS and len(arguments) == 1 else None


def goals_in(body: PrologTerm) -> Iterator[PrologTerm]:
    """The goals of a body, out of its conjunctions, disjunctions and negations."""
    if isinstance(body, Struct) and body.name in _CONTROL:
        for member in body.args:
            yield from goals_in(member)
    else:
        yield body


def with_goals(body: PrologTerm, change: Callable[[PrologTerm], PrologTerm]) -> PrologTerm:
    """The body with each of its goals changed, from left to right."""
    if isinstance(body, Struct) and body.name in _CONTROL:
        return Struct(body.name, tuple([with_goals(member, change) for member in body.args]))
    return change(body)
