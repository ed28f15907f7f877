"""Asks the engine about the constants that a coding numbers, and codes its answers."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np
import pyarrow as pa

from relearn.engine.batches import run_all
from relearn.engine.engine import COUNT, Engine, TooLarge
from relearn.logic.clauses import Literal, Signature
from relearn.logic.terms import Value, Var
from relearn.mln.counting.binding_counts import BindingCounter, BindingCounts
from relearn.mln.counting.positive_parts import ArgumentTypes, Conjunction, types_in
from relearn.mln.data.atom_tables import WORLD, example_atoms_table, in_worlds, storable
from relearn.mln.data.coding import Atoms, Coding

Question = tuple[Conjunction, Sequence[Var]]
"""A positive conjunction, and its head variables: those that it is counted per binding of."""


class DatabaseCounts:
    """A variable of a type that is not wholly numbered is joined with the constants that are.

    So the size of an answer depends on the examples, and not on the facts.
    """

    def __init__(
        self, coding: Coding, types: ArgumentTypes, join_limit: float, ahead: bool
    ) -> None:
        """With `ahead`, one query counts for all the values that a search may put in a clause."""
        self._coding, self._view, self._types = coding, coding.view, types
        self._join_limit, self._ahead = join_limit, ahead
        self._anchors: dict[str, str] = {}

    def prefetch(self, questions: Iterable[Question]) -> None:
        """Count these together, so that `counts` finds them in the engine's cache."""
        bodies = [self._body(*question) for question in questions]
        self._answers(bodies, abandonable=True)

    def counts(self, body: Conjunction, variables: Sequence[Var]) -> tuple[np.ndarray, np.ndarray]:
        """The keys of the bindings that have groundings, and their counts."""
        asked = self._body(body, variables)
        answer = self._answers([asked])[asked[0]]
        if isinstance(answer, TooLarge):
            raise answer
        table = storable(answer.bindings).take(answer.rows)
        return self._coded(table, answer.values, body, variables)

    def listed(self, body: Conjunction, variables: Sequence[Var]) -> tuple[np.ndarray, np.ndarray]:
        """As `counts`, by a query of its own, for a body that may compare and negate."""
        facts = tuple(literal for literal in body if not literal.is_builtin)
        asked = self._body(facts, variables)[0] + tuple(x for x in body if x.is_builtin)
        query = self._engine([asked]).typed_select(asked, variables, self._view.worlds)
        (table,) = run_all(self._view.catalog, [query])
        values = np.asarray(table[COUNT].cast(pa.float64(), safe=False).fill_null(0))
        return self._coded(table, values, facts, variables)

    def derive(self, name: str, body: Conjunction, variables: Sequence[Var], *, once: bool) -> None:
        """Keep in the database the bindings that have a grounding or, if `once`, just one."""
        facts = tuple(spelled(self._coding, self._types, x) for x in body if not x.is_builtin)
        asked = (*facts, *(literal for literal in body if literal.is_builtin))
        rows = self._engine([asked]).relation(asked, variables, self._view.worlds, once=once)
        self._view.tables.define(name, rows, self._types[name, len(variables)])

    def define(self, signature: Signature, atoms: Atoms) -> None:
        """Let the engine know a relation that the client made, unless it does."""
        if signature not in self._view.tables.engine.vocabulary:
            self._view.tables.define(signature[0], self._coding.table(atoms), atoms.types)

    def _answers(
        self, bodies: Sequence[tuple[Conjunction, int]], *, abandonable: bool = False
    ) -> dict[Conjunction, BindingCounts | TooLarge]:
        engine = self._engine([body for body, _ in bodies])
        choices = self._choices if self._ahead else None
        counter = BindingCounter(engine, self._view.origin.shared, choices)
        return counter.counts(bodies, abandonable=abandonable)

    def _engine(self, bodies: Iterable[Conjunction]) -> Engine:
        names = (literal.signature for body in bodies for literal in body if not literal.is_builtin)
        return Engine(self._view.catalog, self._view.knowing(names).vocabulary, self._join_limit)

    def _choices(self, predicate: Signature, position: int) -> list[Value]:
        view, relation = self._view, self._view.relations.get(predicate)
        if relation is None or position not in relation.value_positions:
            return []
        type_name = relation.declaration.types[position]
        return [view.constant(type_name, v) for v in view.common_values(predicate, position)]

    def _body(self, body: Conjunction, variables: Sequence[Var]) -> tuple[Conjunction, int]:
        """The body as the engine must see it, and the most bindings that it can have."""
        coding, types = self._coding, types_in(body, self._types)
        partly = [variable for variable in variables if not coding.is_whole(types[variable])]
        anchors = [Literal(self._anchor(types[variable]), (variable,)) for variable in partly]
        bindings = coding.cells([types[variable] for variable in variables])
        return (*map(partial(spelled, coding, self._types), body), *anchors), bindings

    def _anchor(self, type_name: str) -> str:
        """A relation with at least the type's numbered constants.

        If it can, it holds those of the examples of all folds, which then share their counts.
        """
        if type_name not in self._anchors:
            view, domain = self._view, self._view.domain(type_name)
            places = [(p, n) for p in view.targets for n in view.places_of(type_name, p)]
            tasks = view.targets
            tables = [
                example_atoms_table(tasks[p], tasks[p].examples.keys).select(
                    [*view.origin.world_column, f"a{n}"]
                )
                for p, n in places
            ]
            of_all, own = domain.united(tables), self._coding.listed(type_name)
            if domain.united([of_all, own]).num_rows == of_all.num_rows:
                name = f"$examples {type_name}"
                view.tables.share(name, lambda: of_all, [type_name], (domain.kind, *places))
            else:
                name = view.tables.unused_name("$numbered")
                view.tables.define(name, own, [type_name])
            self._anchors[type_name] = name
        return self._anchors[type_name]

    def _coded(
        self, table: pa.Table, values: np.ndarray, body: Conjunction, variables: Sequence[Var]
    ) -> tuple[np.ndarray, np.ndarray]:
        worlds, types = self._view.worlds, types_in(body, self._types)
        if worlds is not None and WORLD not in table.column_names:  # Facts of all worlds.
            table, values = in_worlds(table, worlds), np.tile(values, len(worlds))
        names = [variable.name for variable in variables]
        atoms, is_known = self._coding.found([types[v] for v in variables], table, names)
        is_known &= values != 0
        return atoms.keys()[is_known], values[is_known]


def spelled(coding: Coding, types: ArgumentTypes, literal: Literal) -> Literal:
    """The literal with its constants as the data spells them."""
    pairs = zip(literal.args, types[literal.signature], strict=True)
    terms = [
        coding.view.constant(t, term) if isinstance(term, Value) else term for term, t in pairs
    ]
    return literal._replace(args=tuple(terms))
