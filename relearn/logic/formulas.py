"""First-order formulas, and their conversion to weighted clauses as Alchemy does it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from relearn.errors import RelearnError
from relearn.logic.clauses import Literal
from relearn.logic.markov import HARD, WeightedClause
from relearn.logic.terms import Expr, Substitution, Value, Var, term_variables

MAX_CLAUSES = 200_000
"""The most clauses that one formula may become."""
_MOST_UNDIVIDED_ATOMS = 10
"""A truth table of so many atoms has 1,024 rows, each of which may become a clause."""


@dataclass(frozen=True)
class Connective:
    """`op` is `!`, `^`, `v`, `=>`, `<=>`, or `*` for an atom that stands for both its signs."""

    op: str
    parts: tuple[Formula, ...]


@dataclass(frozen=True)
class Quantified:
    """No other quantifier of the formula binds `variable`, and it occurs nowhere outside."""

    exists: bool
    variable: Var
    scope: Formula


Formula: TypeAlias = Literal | Connective | Quantified
Domain: TypeAlias = Callable[[Var], Sequence[Value]]


def literals_of(formula: Formula) -> Iterator[Literal]:
    if isinstance(formula, Literal):
        yield formula
    else:
        for part in formula.parts if isinstance(formula, Connective) else (formula.scope,):
            yield from literals_of(part)


def mapped(formula: Formula, change: Callable[[Literal], Literal]) -> Formula:
    if isinstance(formula, Literal):
        return change(formula)
    if isinstance(formula, Quantified):
        return Quantified(formula.exists, formula.variable, mapped(formula.scope, change))
    return Connective(formula.op, tuple(mapped(part, change) for part in formula.parts))


def substituted(formula: Formula, substitution: Substitution) -> Formula:
    return mapped(formula, lambda literal: literal.substitute(substitution))


def signed_variants(formula: Formula) -> Iterator[Formula]:
    """A formula for each way to read its starred atoms as true or false."""
    if isinstance(formula, Literal):
        yield formula
    elif isinstance(formula, Quantified):
        for scope in signed_variants(formula.scope):
            yield Quantified(formula.exists, formula.variable, scope)
    elif formula.op == "*":
        yield from (formula.parts[0], Connective("!", formula.parts))
    else:
        for parts in itertools.product(*map(signed_variants, formula.parts)):
            yield Connective(formula.op, parts)


class _Disjunction(NamedTuple):
    literals: tuple[Literal, ...]
    existential: tuple[Var, ...] = ()


def clausal_form(
    formula: Formula, weight: float, domain: Domain, origin: str = ""
) -> list[WeightedClause]:
    """The formula's clauses, which share its weight equally.

    Several unit conjuncts count as one clause: their negation, under the opposite weight.
    """
    found = _Converter(domain, weight == HARD, origin).clauses(formula, True, {})
    if weight == HARD:
        return [WeightedClause(c.literals, HARD, c.existential, origin) for c in found]
    units = [c for c in found if len(c.literals) == 1 and not c.existential]
    signed = [(c, 1) for c in found if len(c.literals) != 1 or c.existential]
    if len(units) == 1:
        signed.append((units[0], 1))
    elif units:
        negated = dict.fromkeys(unit.literals[0].negate() for unit in units)
        signed.append((_Disjunction(tuple(negated)), -1))
    return [
        WeightedClause(c.literals, sign * weight / len(signed) + 0.0, c.existential, origin)
        for c, sign in signed
    ]


def undivided_form(
    formula: Formula, weight: float, domain: Domain, origin: str = ""
) -> list[WeightedClause]:
    """Clauses that give a world the formula's whole weight for each of its true groundings.

    There is one for each row of the truth table in which the formula is false, so a false grounding
    breaks exactly one of them, and a true grounding none.
    """
    divided = clausal_form(formula, weight, domain, origin)
    if weight == HARD or len(divided) < 2:
        return divided
    found = _Converter(domain, False, origin).clauses(formula, True, {})
    atoms = list(dict.fromkeys(x._replace(negated=False) for c in found for x in c.literals))
    if _has_quantifier(formula) or len(atoms) > _MOST_UNDIVIDED_ATOMS:
        raise RelearnError(
            f"{origin}: this formula is several clauses under one weight, which works for at most "
            f"{_MOST_UNDIVIDED_ATOMS} atoms and no quantifier. Name a part with a new predicate."
        )
    rows = itertools.product(*((atom, atom.negate()) for atom in atoms))
    broken = [row for row in rows if any(set(c.literals) <= set(row) for c in found)]
    return [WeightedClause(row, weight, (), origin) for row in broken]


def _has_quantifier(formula: Formula) -> bool:
    if isinstance(formula, Connective):
        return any(map(_has_quantifier, formula.parts))
    return isinstance(formula, Quantified)


class _Converter:
    def __init__(self, domain: Domain, is_hard: bool, origin: str) -> None:
        self.domain, self.is_hard, self.origin = domain, is_hard, origin
        self.copies: dict[Var, int] = {}

    def clauses(self, formula: Formula, holds: bool, bound: Substitution) -> list[_Disjunction]:
        """The conjunctive normal form of the formula, or unless `holds` of its negation."""
        if isinstance(formula, Literal):
            return [_Disjunction(((formula if holds else formula.negate()).substitute(bound),))]
        if isinstance(formula, Quantified):
            return self._quantified(formula, holds, bound)
        op, parts = formula.op, formula.parts
        if op == "!":
            return self.clauses(parts[0], not holds, bound)
        if op == "=>":
            op, parts = "v", (Connective("!", parts[:1]), parts[1])
        elif op == "<=>":
            backwards = Connective("v", (parts[0], Connective("!", parts[1:])))
            op, parts = "^", (backwards, Connective("=>", parts))
        converted = [self.clauses(part, holds, bound) for part in parts]
        if (op == "^") != holds:
            return self._distributed(converted)
        self._check_size(sum(map(len, converted)))
        return list(itertools.chain(*converted))

    def _quantified(self, node: Quantified, holds: bool, bound: Substitution) -> list[_Disjunction]:
        copy = self.copies[node.variable] = self.copies.get(node.variable, -1) + 1
        variable = Var(f"{node.variable.name}_{copy}_") if copy else node.variable
        inside = self.clauses(node.scope, holds, {**bound, node.variable: variable})
        using = [c for c in inside if any(variable in lit.variables for lit in c.literals)]
        if node.exists != holds or not using:
            return inside
        # A single disjunction stays first-order, so that it suits any domain.
        is_single = len(using if self.is_hard else inside) == 1
        if is_single and not _in_function(variable, using[0]) and _only_exists(node.scope, holds):
            lifted = _Disjunction(using[0].literals, (variable, *using[0].existential))
            return [lifted if c is using[0] else c for c in inside]
        values = self.domain(node.variable)
        self._check_size(len(inside) ** min(len(values), 64))
        cases = [self.clauses(node.scope, holds, {**bound, node.variable: v}) for v in values]
        return self._distributed(cases)

    def _distributed(self, alternatives: list[list[_Disjunction]]) -> list[_Disjunction]:
        self._check_size(math.prod(map(len, alternatives)))
        return [
            _Disjunction(
                tuple(dict.fromkeys(literal for c in choice for literal in c.literals)),
                tuple(dict.fromkeys(variable for c in choice for variable in c.existential)),
            )
            for choice in itertools.product(*alternatives)
        ]

    def _check_size(self, clauses: int) -> None:
        if clauses > MAX_CLAUSES:
            raise RelearnError(
                f"{self.origin}: this formula becomes more than {MAX_CLAUSES:,} clauses. "
                "Name a part of it, such as a conjunction under EXIST, with a predicate of its own."
            )


def _in_function(variable: Var, clause: _Disjunction) -> bool:
    terms = [arg for literal in clause.literals for arg in literal.args if isinstance(arg, Expr)]
    return any(variable in term_variables(term) for term in terms)


def _only_exists(formula: Formula, holds: bool) -> bool:
    """Whether every quantifier is existential once negations are moved inwards."""
    if isinstance(formula, Literal):
        return True
    if isinstance(formula, Quantified):
        return formula.exists == holds and _only_exists(formula.scope, holds)
    signs = {"!": [not holds], "=>": [not holds, holds]}.get(formula.op, [holds])
    if formula.op == "<=>":
        return all(_only_exists(part, sign) for part in formula.parts for sign in (True, False))
    return all(map(_only_exists, formula.parts, itertools.cycle(signs)))
