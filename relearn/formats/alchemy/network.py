"""A program's formulas as a network of clauses, typed by its declarations or by a source's."""

from __future__ import annotations

import datetime
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

from relearn.errors import RelearnError, nearest
from relearn.formats.alchemy.program import Program, Statement
from relearn.formats.alchemy.syntax import FUNCTION_PREFIX
from relearn.formats.alchemy.tokens import arguments_text, constant_text, is_quoted
from relearn.logic import formulas
from relearn.logic.clauses import Literal
from relearn.logic.markov import Declaration, Network, WeightedClause, variable_types
from relearn.logic.terms import Expr, Term, Value, Var, is_constant


class Data(NamedTuple):
    """What a source knows: its predicates, and each type's constants in order."""

    declarations: Sequence[Declaration] = ()
    constants: Callable[[str], Sequence[Value]] = lambda _: ()
    some: Callable[[str], Sequence[Value]] | None = None
    """A few of a type's constants, where that is cheaper. They tell how all are spelled."""


def network_of(
    program: Program, data: Data | None = None, *, needs_weights: bool = False
) -> Network:
    """The program's clauses, in its order. A formula without a weight gets 0."""
    typer = _Typer(program, data or Data())
    statements = [s._replace(formula=typer.checked(s)) for s in program.statements]
    clauses: list[WeightedClause] = []
    for statement in statements:
        if needs_weights and statement.weight is None:
            raise RelearnError(
                f"{statement.origin}: this formula has no weight. Put one before it, end it with "
                "a period to make it hard, or learn its weight with --learner mln-weights."
            )
        clauses += _clauses(statement, typer, program.is_pracmlns)
    constants = {name: tuple(values) for name, values in typer.named.items() if values}
    return Network(tuple(typer.declared.values()), tuple(clauses), constants)


def like(value: Value, sample: Value) -> Value:
    """A constant from a file as a value of the same type as `sample`. Raises ValueError."""
    if isinstance(sample, str):
        return str(value)
    text = str(value).strip('"')
    if isinstance(sample, bool):
        # `index` raises the ValueError for any other word.
        return bool(("false", "true", "0", "1").index(text.lower()) % 2)
    if isinstance(sample, datetime.date):
        return type(sample).fromisoformat(text)
    return int(text) if isinstance(sample, int) else float(text)


def _flattened(literals: Iterable[Literal]) -> tuple[Literal, ...]:
    """The clause with a new variable for each function term, and a literal that pins it."""
    pinned: dict[Expr, Var] = {}
    pins: list[Literal] = []
    literals = tuple(literals)
    taken = {variable for literal in literals for variable in literal.variables}
    fresh = (v for n in itertools.count(1) if (v := Var(f"value{n}")) not in taken)

    def flat(term: Term, in_atom: bool) -> Term:
        if not isinstance(term, Expr):
            return term
        is_data = term.op.startswith(FUNCTION_PREFIX)
        term = Expr(term.op, tuple(flat(arg, is_data) for arg in term.args))
        if not (in_atom or is_data):
            return term
        if term not in pinned:
            value = pinned[term] = next(fresh)
            pin = Literal(term.op, (value, *term.args)) if is_data else Literal("=", (value, term))
            pins.append(pin.negate())
        return pinned[term]

    flats = [
        literal._replace(args=tuple(flat(arg, not literal.is_builtin) for arg in literal.args))
        for literal in literals
    ]
    return (*flats, *pins)


def _clauses(statement: Statement, typer: _Typer, is_undivided: bool) -> Iterator[WeightedClause]:
    converted = formulas.undivided_form if is_undivided else formulas.clausal_form
    types = typer.types_in(statement)
    choices = [typer.constants(types[variable]) for variable in statement.per_constant]
    if math.prod(map(len, choices)) * 2**statement.stars > formulas.MAX_CLAUSES:
        raise RelearnError(
            f"{statement.origin}: + and * make more than {formulas.MAX_CLAUSES:,} formulas of "
            "this one. Mark fewer variables."
        )
    for values in itertools.product(*choices):
        chosen = dict(zip(statement.per_constant, values, strict=True))
        for formula in formulas.signed_variants(formulas.substituted(statement.formula, chosen)):
            for clause in converted(
                formula,
                statement.weight or 0.0,
                lambda variable: typer.constants(types[variable]),
                statement.origin,
            ):
                yield replace(clause, literals=_flattened(clause.literals))


class _Typer:
    """Checks formulas against the declarations, and collects the constants that they name."""

    def __init__(self, program: Program, data: Data) -> None:
        self.in_data = cache(data.constants)
        self.some_in_data = cache(data.some) if data.some else self.in_data
        self.known = {declaration.name: declaration for declaration in data.declarations}
        self.renamed: dict[str, str] = {}
        for name, own in program.declarations.items():
            theirs = self.known.get(name, own)
            if len(theirs.types) != len(own.types):
                raise RelearnError(
                    f"The program declares {name} with {arguments_text(len(own.types))}, but the "
                    f"data has {len(theirs.types)}. Mend the declaration."
                )
            if name in self.known:
                self.renamed |= zip(own.types, theirs.types, strict=True)
        self.declared = {name: self._merged(own) for name, own in program.declarations.items()}
        self.named: dict[str, dict[Value, None]] = {}
        for name, values in program.domains.items():
            for value in values:
                self._named(value, self.renamed.get(name, name), f"The domain of {name}")

    def _merged(self, own: Declaration) -> Declaration:
        theirs = self.known.get(own.name)
        if theirs is None:
            return own._replace(types=tuple(self.renamed.get(name, name) for name in own.types))
        return theirs._replace(exclusive=own.exclusive or theirs.exclusive)

    def constants(self, type_name: str) -> list[Value]:
        return list(dict.fromkeys([*self.named.get(type_name, ()), *self.in_data(type_name)]))

    def _typed(self, value: Value, type_name: str, origin: str) -> Value:
        present = self.some_in_data(type_name)
        if not present:
            return value
        every = self.in_data(type_name) if is_quoted(value) else ()
        if value not in every and str(value)[1:-1] in every:
            return str(value)[1:-1]
        try:
            return like(value, present[0])
        except ValueError:
            raise RelearnError(
                f"{origin}: {constant_text(value)} cannot be a {type_name}, whose values look "
                f"like {constant_text(present[0])}."
            ) from None

    def _named(self, value: Value, type_name: str, origin: str) -> Value:
        value = self._typed(value, type_name, origin)
        self.named.setdefault(type_name, {})[value] = None
        return value

    def _declaration(self, name: str, arity: int, origin: str) -> Declaration:
        if name not in self.declared:
            if name not in self.known:
                hint = nearest(name, [*self.declared, *self.known])
                raise RelearnError(f"{origin}: the predicate {name} is not declared. {hint}")
            self.declared[name] = self.known[name]
        declaration = self.declared[name]
        if len(declaration.types) != arity:
            raise RelearnError(
                f"{origin}: {name} has {arguments_text(arity)} here, but is declared as "
                f"{name}({', '.join(declaration.types)})."
            )
        return declaration

    def types_in(self, statement: Statement) -> dict[Var, str]:
        origin = statement.origin
        literals = _flattened(formulas.literals_of(statement.formula))
        used = {
            literal.signature: self._declaration(*literal.signature, origin)
            for literal in literals
            if not literal.is_builtin
        }
        types = variable_types(literals, used)
        for literal in literals:
            untyped = [variable for variable in literal.variables if variable not in types]
            if untyped and "int" not in self.named:
                raise RelearnError(
                    f"{origin}: the type of {untyped[0]} is unknown. Use it in a predicate."
                )
            types |= dict.fromkeys(untyped, "int")
            wanted = () if literal.is_builtin else used[literal.signature].types
            for argument, type_name in zip(literal.args, wanted, strict=False):
                if isinstance(argument, Var) and types[argument] != type_name:
                    raise RelearnError(
                        f"{origin}: {argument} is both a {types[argument]} and a {type_name}. "
                        "Use two variables, or declare one type."
                    )
        return types

    def checked(self, statement: Statement) -> formulas.Formula:
        """The formula with each constant in the type of the data that it meets."""
        types, origin = self.types_in(statement), statement.origin

        def term(argument: Term, type_name: str | None, is_named: bool) -> Term:
            if isinstance(argument, Var):
                return argument
            if not isinstance(argument, Expr):
                if type_name is None:
                    return _number(argument)
                return (self._named if is_named else self._typed)(argument, type_name, origin)
            if argument.op in self.declared:
                inner = zip(argument.args, self.declared[argument.op].types[1:], strict=True)
                return Expr(argument.op, tuple(term(arg, name, True) for arg, name in inner))
            operands = tuple(term(arg, None, False) for arg in argument.args)
            for operand in operands:
                self._check_number(operand, types, origin)
            return Expr(argument.op, operands)

        def literal(atom: Literal) -> Literal:
            if not atom.is_builtin:
                pairs = zip(atom.args, self.declared[atom.predicate].types, strict=True)
                return atom._replace(args=tuple(term(arg, name, True) for arg, name in pairs))
            sides = [self._type_of(side, types) for side in atom.args]
            is_bound = atom.predicate != "=" and all(
                isinstance(_number(arg), int | float) for arg in atom.args if is_constant(arg)
            )
            name = None if is_bound else sides[0] or sides[1]
            for side in atom.args if is_bound and any(map(is_constant, atom.args)) else ():
                self._check_number(side, types, origin)
            return atom._replace(args=tuple(term(arg, name, False) for arg in atom.args))

        return formulas.mapped(statement.formula, literal)

    def _type_of(self, term: Term, types: Mapping[Var, str]) -> str | None:
        if isinstance(term, Expr) and term.op in self.declared:
            return self.declared[term.op].types[0]
        return types[term] if isinstance(term, Var) else None

    def _check_number(self, term: Term, types: Mapping[Var, str], origin: str) -> None:
        type_name = self._type_of(term, types)
        values = [term] if type_name is None else self.some_in_data(type_name)[:1]
        if values and isinstance(values[0], str):
            raise RelearnError(
                f"{origin}: {constant_text(values[0])} is not a number, so it cannot be used in "
                "arithmetic or compared with one."
            )


def _number(term: Term) -> Term:
    """A decimal constant as a number; anything else as it is."""
    try:
        return float(term) if isinstance(term, str) and term[-1:].isdigit() else term
    except ValueError:
        return term
