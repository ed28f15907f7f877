"""A conjunction's groundings, per binding of some variables, as sums of products of counts.

The conjunction is split into components, each counted once and cached. A negated literal is an
anti-join where one positive literal binds it, and is otherwise expanded by inclusion–exclusion,
so the database never lists a complement.
"""

from __future__ import annotations

import itertools
import math
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa

from relearn.catalog.predicates import domain_name
from relearn.engine.engine import TooLarge
from relearn.logic.clauses import Literal, Signature, variables_of
from relearn.logic.terms import Value, Var
from relearn.mln.counting.array_products import MAX_CELLS, Contractor
from relearn.mln.data.coding import Atoms, Coding, located
from relearn.mln.data.view import WORLD, View

CACHE_BYTES = 600_000_000

Conjunction: TypeAlias = tuple[Literal, ...]


class Factor(NamedTuple):
    """A count for each key of some types. With `keys`, only the counts that are not 0."""

    types: tuple[str, ...]
    values: np.ndarray
    keys: np.ndarray | None = None

    def at(self, keys: np.ndarray) -> np.ndarray:
        if self.keys is None:
            return self.values.take(keys)
        places, found = located(self.keys, keys)
        return np.where(found, self.values[places], 0.0) if len(self.keys) else np.zeros(len(keys))

    def support(self) -> np.ndarray:
        return np.flatnonzero(self.values) if self.keys is None else self.keys


class Product(NamedTuple):
    sign: int
    factors: tuple[tuple[Factor, tuple[Var, ...]], ...]


class Factors:
    """Counts components with small arrays where `arrays` allows and they fit, else by queries.

    When `frugal`, a component of small relations that outgrows the arrays is `TooLarge`: it is a
    wide cycle, on which one query would cost as much as thousands of other counts.
    """

    def __init__(self, view: View, *, arrays: bool = True, frugal: bool = False) -> None:
        self.view = view
        self.coding = Coding(view)
        self._arrays = arrays
        self._frugal = frugal
        self._contractor = Contractor(self.coding, self.facts)
        self._types = {signature: d.types for signature, d in view.declared.items()}
        self._types |= {(domain_name(t), 1): (t,) for d in view.declarations for t in d.types}
        self._facts: dict[Signature, Atoms] = {}
        self._small: dict[Signature, bool] = {}
        self._witnesses: dict[tuple, str] = {}
        self._undefined: set[Signature] = set()
        self._cache: OrderedDict[tuple[Conjunction, int], Factor | None] = OrderedDict()
        self._cached_bytes = 0

    def facts(self, predicate: Signature) -> Atoms:
        if predicate not in self._facts:
            types = self._types[predicate]
            is_domain = predicate not in self.view.declared
            table = self.view.domain(types[0]) if is_domain else self.view.facts(predicate)
            self._facts[predicate] = self.coding.atoms(types, table)
        return self._facts[predicate]

    def forget(self) -> None:
        """Free the cached counts now: the garbage collector is blind to their size."""
        self._cache.clear()
        self._cached_bytes = 0

    def is_small(self, predicate: Signature) -> bool:
        if predicate not in self._small:
            cells = self.coding.cells(self._types[predicate])
            self._small[predicate] = self._arrays and cells <= MAX_CELLS
        return self._small[predicate]

    def products(self, conjunction: Conjunction, bound: Sequence[Var]) -> list[Product]:
        """The sum whose value, for a binding of `bound`, is the number of groundings."""
        sums = [self._sum(component, bound) for component in _components(conjunction, bound)]
        return [
            Product(math.prod([p.sign for p in parts]), sum([p.factors for p in parts], ()))
            for parts in itertools.product(*sums)
        ]

    def witnesses(
        self, literal: Literal, kept: tuple[Var, ...], types: Mapping[Var, str], once: bool
    ) -> Literal:
        """An atom over `kept`: some values of the other variables, or one, satisfy the literal."""
        question = (literal, kept, tuple(types[v] for v in literal.variables))
        if question not in self._witnesses:
            name = self._witnesses[question] = f"$witness {len(self._witnesses)}"
            domains = [Literal(domain_name(types[v]), (v,)) for v in literal.variables]
            found = self._listed(
                (*domains, literal), kept, {v: types[v] for v in literal.variables}
            )
            keys = found.support()
            for suffix, chosen in (("", keys), (" once", keys[found.at(keys) == 1])):
                signature = (name + suffix, len(kept))
                self._types[signature] = found.types
                self._facts[signature] = self.coding.decoded(found.types, chosen)
                self._undefined.add(signature)
        return Literal(self._witnesses[question] + " once" * once, kept)

    def _sum(self, component: Conjunction, bound: Sequence[Var]) -> list[Product]:
        body, variables = _standardised(component, bound)
        key = (body, len(variables))
        if key in self._cache:
            self._cache.move_to_end(key)
        else:
            self._remember(key, self._counted(body, _SHARED[: len(variables)]))
        factor = self._cache[key]
        if factor is not None:
            return [Product(1, ((factor, variables),))]
        loose = _loose_negations(component)[0]
        rest = tuple(literal for literal in component if literal != loose)
        domains = self._domains([v for v in loose.variables if v not in bound], (loose,), rest)
        excluded = self.products(tuple(dict.fromkeys((*rest, loose.negate()))), bound)
        return self.products(rest + domains, bound) + [p._replace(sign=-p.sign) for p in excluded]

    def _counted(self, body: Conjunction, variables: Sequence[Var]) -> Factor | None:
        """None stands for a body that needs inclusion–exclusion first."""
        types = self._variable_types(body)
        wanted = tuple(types[variable] for variable in variables)
        if all(self.is_small(literal.signature) for literal in body):
            values = self._contractor.count(body, variables, types)
            if values is not None:
                return Factor(wanted, values)
            if self._frugal and self.coding.cells(wanted) <= MAX_CELLS:
                raise TooLarge(body, self.coding.cells(list(types.values())))
        if _loose_negations(body):
            return None
        positive = tuple(literal for literal in body if not literal.negated)
        return self._queried(
            self._domains(variables_of(body), body, positive) + body, variables, wanted
        )

    def _listed(
        self, body: Conjunction, variables: Sequence[Var], types: Mapping[Var, str]
    ) -> Factor:
        """Counts a body whose variables are all bound, with comparisons and complements."""
        wanted = tuple(types[variable] for variable in variables)
        if all(not literal.is_builtin and self.is_small(literal.signature) for literal in body):
            values = self._contractor.count(body, variables, types)
            if values is not None:
                return Factor(wanted, values)
        return self._queried(body, variables, wanted)

    def _queried(
        self, body: Conjunction, variables: Sequence[Var], wanted: tuple[str, ...]
    ) -> Factor:
        found = self._bindings(body, variables)
        keys = self.coding.atoms(wanted, found, [v.name for v in variables]).keys()
        counts = np.asarray(found["_count"].cast(pa.float64(), safe=False).fill_null(0))
        if len(wanted) <= 1:
            return Factor(
                wanted, np.bincount(keys, counts, self.coding.cells(wanted)).astype(float)
            )
        order = np.argsort(keys)
        return Factor(wanted, counts[order], keys[order])

    def _bindings(self, body: Conjunction, variables: Sequence[Var]) -> pa.Table:
        for signature in [literal.signature for literal in body]:
            if signature in self._undefined:
                self._undefined.remove(signature)
                table = self.coding.table(self._facts[signature])
                self.view.define(signature[0], table, self._types[signature])
        body = tuple(literal if literal.is_builtin else self._spelled(literal) for literal in body)
        found = self.view.engine.bindings(body, variables, self.view.worlds)
        if self.view.worlds is not None and WORLD not in found.column_names:
            return self.view.in_every_world(found)  # The body reads only facts of all worlds.
        return found

    def _spelled(self, literal: Literal) -> Literal:
        pairs = zip(literal.args, self._types[literal.signature], strict=True)
        terms = [
            self.view.constant(t, term) if isinstance(term, Value) else term for term, t in pairs
        ]
        return literal._replace(args=tuple(terms))

    def _variable_types(self, body: Conjunction) -> dict[Var, str]:
        return {
            term: type_name
            for literal in body
            for term, type_name in zip(literal.args, self._types[literal.signature], strict=True)
            if type(term) is Var
        }

    def _domains(
        self, variables: Sequence[Var], typed_by: Conjunction, bound_by: Conjunction
    ) -> Conjunction:
        types, bound = self._variable_types(typed_by), variables_of(bound_by)
        return tuple(Literal(domain_name(types[v]), (v,)) for v in variables if v not in bound)

    def _remember(self, key: tuple[Conjunction, int], factor: Factor | None) -> None:
        while self._cached_bytes > CACHE_BYTES:
            self._cached_bytes -= _bytes(self._cache.popitem(last=False)[1])
        self._cache[key] = factor
        self._cached_bytes += _bytes(factor)


_SHARED = tuple(Var(f"S{number}") for number in range(64))
_SUMMED = tuple(Var(f"L{number}") for number in range(256))


def _bytes(factor: Factor | None) -> int:
    return 0 if factor is None else factor.values.nbytes * (1 if factor.keys is None else 2)


def _loose_negations(body: Conjunction) -> list[Literal]:
    """The negated literals on several variables that no one positive literal binds."""
    scopes = [set(literal.variables) for literal in body if not literal.negated]
    return [
        literal
        for literal in body
        if literal.negated
        and len(literal.variables) != 1
        and not any(scope.issuperset(literal.variables) for scope in scopes)
    ]


def _components(conjunction: Conjunction, bound: Sequence[Var]) -> list[Conjunction]:
    groups: list[tuple[set, Conjunction]] = []
    for literal in conjunction:
        summed = {term for term in literal.args if type(term) is Var and term not in bound}
        members: Conjunction = (literal,)
        for group in [group for group in groups if not summed.isdisjoint(group[0])]:
            groups.remove(group)
            summed, members = summed | group[0], group[1] + members
        groups.append((summed, members))
    return [members for _, members in groups]


def _standardised(
    component: Conjunction, bound: Sequence[Var]
) -> tuple[Conjunction, tuple[Var, ...]]:
    """A cheap normal form for the cache, and the variables of `bound` that the component uses."""
    used = {term for literal in component for term in literal.args}
    variables = tuple([variable for variable in bound if variable in used])
    names: dict = dict(zip(variables, _SHARED, strict=False))

    def outline(literal: Literal) -> tuple:
        places = [variables.index(term) if term in variables else 99 for term in literal.args]
        return min(places, default=0), literal.predicate, literal.negated, places

    body = []
    for literal in sorted(component, key=outline) if len(component) > 1 else component:
        for term in literal.args:
            if type(term) is Var and term not in names:
                names[term] = _SUMMED[len(names)]
        terms = tuple([names.get(term, term) for term in literal.args])
        body.append(Literal(literal.predicate, terms, literal.negated))
    return tuple(body), variables
