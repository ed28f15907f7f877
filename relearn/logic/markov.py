"""A Markov logic network in clausal form: typed predicates and weighted disjunctions."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

from relearn.logic.clauses import Literal, Signature, variables_of
from relearn.logic.terms import Value, Var, term_variables

HARD = math.inf
"""The weight of a clause that no world may violate."""


def uncertain_name(predicate: str) -> str:
    """The predicate that lists unknown atoms, each followed by its prior probability."""
    return f"$prior {predicate}"


class Declaration(NamedTuple):
    """A predicate and the types of its arguments.

    `exclusive` holds the positions that Alchemy marks with `!`: for each value of the other
    arguments, exactly one combination of these is true. Such a set of atoms is a block.
    """

    name: str
    types: tuple[str, ...] = ()
    exclusive: tuple[int, ...] = ()

    @property
    def signature(self) -> Signature:
        return self.name, len(self.types)

    @property
    def atom(self) -> Literal:
        """The atom with a variable of its own in each argument."""
        return Literal(self.name, tuple(Var(f"a{n + 1}") for n in range(len(self.types))))


@dataclass(frozen=True)
class WeightedClause:
    """A disjunction of literals, which may include comparisons.

    A grounding gives a constant to each variable that is not `existential`. It is true when some
    values of the existential variables make some literal true, and then adds `weight` to the
    logarithm of the world's probability. `origin` is `file:line`, for messages.
    """

    literals: tuple[Literal, ...]
    weight: float = 0.0
    existential: tuple[Var, ...] = ()
    origin: str = field(default="", compare=False)

    @property
    def is_hard(self) -> bool:
        return self.weight == HARD

    @property
    def variables(self) -> tuple[Var, ...]:
        return variables_of(self.literals)

    @property
    def universal(self) -> tuple[Var, ...]:
        return tuple(v for v in self.variables if v not in self.existential)

    @property
    def atoms(self) -> tuple[Literal, ...]:
        """The literals that are not comparisons."""
        return tuple(literal for literal in self.literals if not literal.is_builtin)

    def weighted(self, weight: float) -> WeightedClause:
        return replace(self, weight=float(weight))


@dataclass(frozen=True)
class Network:
    """`constants` are those that the program itself names: they join the domain of every world."""

    declarations: tuple[Declaration, ...] = ()
    clauses: tuple[WeightedClause, ...] = ()
    constants: Mapping[str, tuple[Value, ...]] = field(default_factory=dict)

    @cached_property
    def declared(self) -> dict[Signature, Declaration]:
        return {declaration.signature: declaration for declaration in self.declarations}

    @property
    def weights(self) -> tuple[float, ...]:
        return tuple(clause.weight for clause in self.clauses)

    def with_clauses(self, clauses: Iterable[WeightedClause]) -> Network:
        return replace(self, clauses=tuple(clauses))

    def with_weights(self, weights: Iterable[float]) -> Network:
        """The same clauses under these weights. Hard clauses stay hard."""
        pairs = zip(self.clauses, weights, strict=True)
        return self.with_clauses(c if c.is_hard else c.weighted(weight) for c, weight in pairs)

    def with_unit_clauses(self, predicates: Iterable[Signature] | None = None) -> Network:
        """Append a unit clause for each of these predicates (by default, all) that lacks one."""
        present = {
            clause.literals[0].signature
            for clause in self.clauses
            if len(clause.literals) == 1 and len(clause.universal) == len(clause.literals[0].args)
        }
        wanted = self.declared if predicates is None else dict.fromkeys(predicates)
        units = [WeightedClause((self.declared[s].atom,)) for s in wanted if s not in present]
        return self.with_clauses([*self.clauses, *units])

    def variable_types(self, clause: WeightedClause) -> dict[Var, str]:
        return variable_types(clause.literals, self.declared)


def variable_types(
    literals: Iterable[Literal], declared: Mapping[Signature, Declaration]
) -> dict[Var, str]:
    """Each variable's type: that of an argument it fills, or of a variable it is compared with."""
    types: dict[Var, str] = {}
    compared = []
    for literal in literals:
        if literal.is_builtin:
            compared.append(literal.variables)
            continue
        for argument, name in zip(literal.args, declared[literal.signature].types, strict=True):
            for variable in term_variables(argument):
                types.setdefault(variable, name)
    for variables in compared * len(compared):
        known = next((types[v] for v in variables if v in types), None)
        if known is not None:
            for variable in variables:
                types.setdefault(variable, known)
    return types
