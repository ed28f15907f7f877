"""A conjunction's groundings, per binding of some variables, as sums of products of counts.

Each component is counted once and cached: by `array_products` if its relations are small and every
step fits, and otherwise by the engine, through `database_counts`.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from relearn.catalog.predicates import domain_name
from relearn.engine.example_tables import head_variables
from relearn.engine.workspace import Cache
from relearn.logic.canonical import canonical_body
from relearn.logic.clauses import Literal, Signature
from relearn.logic.terms import Var
from relearn.mln.counting.array_products import MAX_CELLS, Contractor
from relearn.mln.counting.database_counts import DatabaseCounts
from relearn.mln.counting.positive_parts import Conjunction, positive_parts, types_in
from relearn.mln.data.coding import Atoms, Coding, located

CACHE_BYTES = 600_000_000
"""A count for each pair of a thousand constants takes 8 MB, and a search reuses dozens."""
_DENSE_CELLS = 100_000
"""Up to so many keys, an array of all of them is small, and ten times quicker to look up in."""

_HEADS = head_variables(64)


class CountFactor(NamedTuple):
    """A count for each key of some types. With `keys`, only the counts that are not 0."""

    types: tuple[str, ...]
    values: np.ndarray
    keys: np.ndarray | None = None

    @property
    def nbytes(self) -> int:
        return self.values.nbytes * (1 if self.keys is None else 2)

    def at(self, keys: np.ndarray) -> np.ndarray:
        if self.keys is None:
            return self.values.take(keys)
        places, found = located(self.keys, keys)
        return np.where(found, self.values[places], 0.0) if len(self.keys) else np.zeros(len(keys))

    def support(self) -> np.ndarray:
        return np.flatnonzero(self.values) if self.keys is None else self.keys


class Product(NamedTuple):
    """`sign` times the factors, each read at the values of some variables."""

    sign: int
    factors: tuple[tuple[CountFactor, tuple[Var, ...]], ...]


class _Form(NamedTuple):
    """A component in canonical form, over the first `arity` of the engine's head variables."""

    body: Conjunction
    arity: int


class Factors:
    """The counts of components on one coding. `join_limit` and `ahead` are `DatabaseCounts`'s."""

    def __init__(self, coding: Coding, join_limit: float, ahead: bool) -> None:
        self.coding, self.view = coding, coding.view
        self.types = {signature: d.types for signature, d in self.view.declared.items()}
        self.types |= {signature: (name,) for signature, name in self.view.domain_types.items()}
        self._contractor = Contractor(coding, self.facts)
        self._database = DatabaseCounts(coding, self.types, join_limit, ahead)
        self._facts: dict[Signature, Atoms] = {}
        self._small: dict[Signature, bool] = {}
        self._witnesses: dict[tuple, str] = {}
        self._forms: dict[tuple[Conjunction, tuple[Var, ...]], _Form] = {}
        self._outgrown: set[_Form] = set()
        self._cache = Cache(CACHE_BYTES)

    def facts(self, predicate: Signature) -> Atoms:
        """The true atoms among the constants that are numbered."""
        if predicate not in self._facts:
            types = self.types[predicate]
            if predicate in self.view.domain_types:
                atoms = self.coding.everything(types)
            elif predicate not in self.view.source_rows or all(map(self.coding.is_whole, types)):
                atoms = self.coding.atoms(types, self.view.facts(predicate))
            else:
                atom = Literal(predicate[0], _HEADS[: len(types)])
                atoms = self.coding.decoded(
                    types, self._database.listed((atom,), atom.variables)[0]
                )
            self._facts[predicate] = atoms
        return self._facts[predicate]

    def forget(self) -> None:
        """Free the cached counts now: the garbage collector is blind to their size."""
        self._cache.clear()
        self._forms.clear()

    def is_small(self, predicate: Signature) -> bool:
        """Whether the predicate is counted as an array."""
        if predicate not in self._small:
            types = self.types[predicate]
            self._small[predicate] = self.view.is_fetched(predicate) and self._fits_an_array(types)
        return self._small[predicate]

    def products(self, conjunction: Conjunction, bound: Sequence[Var]) -> list[Product]:
        """The sum whose value, for a binding of `bound`, is the number of groundings."""
        found: dict[Conjunction, tuple[CountFactor, tuple[Var, ...]]] = {}

        def is_counted(part: Conjunction) -> bool:
            form, variables = self._form(part, bound)
            if (factor := self._without_queries(form)) is not None:
                found[part] = factor, variables
            return factor is not None

        def counted(part: Conjunction) -> tuple[CountFactor, tuple[Var, ...]]:
            if part not in found and not is_counted(part):
                form, variables = self._form(part, bound)
                found[part] = self._queried(form), variables
            return found[part]

        terms = positive_parts(conjunction, bound, self.types, is_counted)
        return [Product(sign, tuple(map(counted, parts))) for sign, parts in terms]

    def prefetch(self, questions: Iterable[tuple[Conjunction, Sequence[Var]]]) -> None:
        """Ask the database at once for all that `products` will need of it for these."""

        def is_small(part: Conjunction) -> bool:
            return all(self.is_small(literal.signature) for literal in part)

        forms = dict.fromkeys(
            self._form(part, bound)[0]
            for conjunction, bound in questions
            for term in positive_parts(conjunction, bound, self.types, is_small)
            for part in term.parts
            if not is_small(part)
        )
        missing = [form for form in forms if self._without_queries(form) is None]
        if missing:
            self._database.prefetch(map(self._question, missing))

    def witnesses(
        self, literal: Literal, kept: tuple[Var, ...], types: Mapping[Var, str], once: bool
    ) -> Literal:
        """An atom over `kept`: some values of the other variables, or one, satisfy the literal."""
        question = (literal, kept, tuple(types[v] for v in literal.variables), once)
        if question not in self._witnesses:
            name = self._witnesses[question] = self.view.tables.unused_name("$witness")
            domains = [Literal(domain_name(types[v]), (v,)) for v in literal.variables]
            body, wanted = (*domains, literal), tuple(types[variable] for variable in kept)
            self.types[name, len(kept)] = wanted
            self._small[name, len(kept)] = is_small = self._fits_an_array(wanted)
            if is_small:
                found = None if literal.is_builtin else self._by_arrays(body, kept)
                found = found or self._factor(wanted, *self._database.listed(body, kept))
                keys = found.support()
                keys = keys[found.at(keys) == 1] if once else keys
                self._facts[name, len(kept)] = self.coding.decoded(wanted, keys)
            else:
                self._database.derive(name, body, kept, once=once)
        return Literal(self._witnesses[question], kept)

    def introduce(self, body: Iterable[Literal]) -> None:
        """Let the engine know the witnesses in this body that were worked out in the client."""
        for signature in (literal.signature for literal in body):
            is_of_view = signature in self.view.declared or signature in self.view.domain_types
            if not is_of_view and signature in self._facts:
                self._database.define(signature, self._facts[signature])

    def _fits_an_array(self, types: Sequence[str]) -> bool:
        return (
            self.view.origin.counting != "sql"
            and all(self.view.domain(name).is_cheap for name in types)
            and self.coding.cells(types) <= MAX_CELLS
        )

    def _form(self, part: Conjunction, bound: Sequence[Var]) -> tuple[_Form, tuple[Var, ...]]:
        """A component's canonical form, and the variables of `bound` that it uses."""
        used = {term for literal in part for term in literal.args}
        variables = tuple([variable for variable in bound if variable in used])
        form = self._forms.get((part, variables))
        if form is None:
            heads = dict(zip(variables, _HEADS, strict=False))
            body = canonical_body([literal.substitute(heads) for literal in part], heads.values())
            form = self._forms[part, variables] = _Form(body, len(variables))
        return form, variables

    def _without_queries(self, form: _Form) -> CountFactor | None:
        factor: CountFactor | None = self._cache.get(form)
        if factor is not None or form in self._outgrown:
            return factor
        first = form.body[0].signature
        if len(form.body) == 1 and not form.arity and first in self.view.domain_types:
            factor = CountFactor((), self.coding.sizes(self.types[first][0]).astype(float))
        else:
            factor = self._by_arrays(form.body, _HEADS[: form.arity])
        if factor is None:
            self._outgrown.add(form)
        else:
            self._cache.put(form, factor)
        return factor

    def _by_arrays(self, body: Conjunction, variables: Sequence[Var]) -> CountFactor | None:
        if not all(self.is_small(literal.signature) for literal in body):
            return None
        types = types_in(body, self.types)
        values = self._contractor.count(body, variables, types)
        return None if values is None else CountFactor(tuple(types[v] for v in variables), values)

    def _queried(self, form: _Form) -> CountFactor:
        body, variables = self._question(form)
        types = types_in(body, self.types)
        wanted = tuple(types[variable] for variable in variables)
        factor = self._factor(wanted, *self._database.counts(body, variables))
        self._cache.put(form, factor)
        return factor

    def _question(self, form: _Form) -> tuple[Conjunction, Sequence[Var]]:
        self.introduce(form.body)
        return form.body, _HEADS[: form.arity]

    def _factor(self, types: tuple[str, ...], keys: np.ndarray, counts: np.ndarray) -> CountFactor:
        cells = self.coding.cells(types)
        if len(types) <= 1 or cells <= _DENSE_CELLS:
            return CountFactor(types, np.bincount(keys, counts, cells).astype(float))
        order = np.argsort(keys)
        return CountFactor(types, counts[order], keys[order])
