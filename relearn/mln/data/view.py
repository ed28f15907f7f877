"""Any source as Markov logic sees it: typed predicates, their true atoms, and domains by world."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from relearn.catalog.predicates import Predicate, Vocabulary, domain_name
from relearn.catalog.schema import Catalog
from relearn.engine.counter import Counter
from relearn.engine.engine import COUNT, Engine
from relearn.errors import RelearnError
from relearn.logic.clauses import Body, Literal, Signature
from relearn.logic.markov import Declaration, Network
from relearn.logic.terms import Term, Value, Var
from relearn.mln.data.atom_tables import (
    common_type,
    converted,
    distinct,
    fits,
    one_column,
    storable,
)
from relearn.mln.data.bins import Bins
from relearn.mln.data.relations import (
    Relation,
    as_declared,
    declared_relation,
    named_constants,
    offered_relations,
    with_numbered_rows,
)
from relearn.mln.data.timed_predicates import (
    Summary,
    is_offered,
    seen_numbers,
    seen_values,
    summaries_of,
)
from relearn.runtime import warn
from relearn.task.task import AnyTask, Task

WORLD = "_world"
DEFAULT_BINS = 4
MAX_VALUES = 12
_MAX_COPIED_FACTS = 250_000
"""A fact that lies in no world is copied into each. A search does without more than so many."""

_unique_numbers = itertools.count()


class View:
    """Tables of atoms have the columns `_world`, where the source has worlds, and a0, a1...

    A target's true atoms come from labels alone, never from the source.
    """

    def __init__(
        self,
        catalog: Catalog,
        vocabulary: Vocabulary,
        worlds: Sequence[str] | None,
        constants: Mapping[str, tuple[Value, ...]],
    ) -> None:
        self.catalog = catalog
        self.worlds = None if worlds is None else tuple(sorted(worlds))
        self.constants = dict(constants)
        self.relations: dict[Signature, Relation] = {}
        if catalog.declarations and catalog.declarations.format == "alchemy":
            vocabulary = as_declared(vocabulary)
        self._source = Engine(catalog, with_numbered_rows(vocabulary))
        self._vocabulary = vocabulary
        self._read: dict[Signature, pa.Table] = {}
        self._examples: dict[Signature, pa.Table] = {}
        self._source_types: dict[str, set[str]] = {}
        self._as_stored: set[Signature] = set()
        self._domains: dict[str, pa.Table] = {}
        self._defined: list[Signature] = []

    def __enter__(self) -> View:
        return self

    def __exit__(self, *_: object) -> None:
        """Drop the work tables."""
        for signature in self._defined:
            self.engine.release(signature)
        self._defined.clear()
        vars(self).pop("engine", None)

    @property
    def declarations(self) -> tuple[Declaration, ...]:
        return tuple(relation.declaration for relation in self.relations.values())

    @cached_property
    def declared(self) -> dict[Signature, Declaration]:
        return {declaration.signature: declaration for declaration in self.declarations}

    @cached_property
    def engine(self) -> Engine:
        """Knows each predicate of the view and each type's domain. Pass it `worlds`."""
        tables: dict[tuple[str, tuple[str, ...]], pa.Table] = {
            (domain_name(name), (name,)): self.domain(name)
            for declaration in self.declarations
            for name in declaration.types
        }
        for signature, declaration in self.declared.items():
            facts = self.facts(signature)
            if signature not in self._as_stored or facts.schema != self._read[signature].schema:
                tables[declaration.name, declaration.types] = facts
        engine = self._source
        for (name, types), table in tables.items():
            engine = engine.define(name, storable(table), types)
            self._defined.append((name, len(types)))
        return engine

    def define(self, name: str, table: pa.Table, types: tuple[str, ...]) -> None:
        """Let `engine` know one more relation."""
        self.engine = self.engine.define(name, storable(table), types)
        self._defined.append((name, len(types)))

    def facts(self, predicate: Signature | str) -> pa.Table:
        """The true atoms."""
        if isinstance(predicate, str):
            predicate = next(s for s in self.relations if s[0] == predicate)
        return self._typed(self._read[predicate], self.declared[predicate].types)

    def atoms(self, task: Task) -> pa.Table:
        """The task's examples, row for row, as atoms of its target."""
        return self._typed(_example_atoms(task), self.declared[task.target.head.signature].types)

    def domain(self, type_name: str) -> pa.Table:
        """Each world's constants: those the source lists, those in atoms, and the program's."""
        if type_name not in self._domains:
            parts = [
                table.select([*self._world_column, f"a{position}"])
                for signature, table in (*self._read.items(), *self._examples.items())
                for position, name in enumerate(self.declared[signature].types)
                if name == type_name
            ]
            parts += [self._fetched(listing, (0,)) for listing in self._listings(type_name)]
            parts = [part for part in parts if part.num_rows]
            named = self.constants.get(type_name, ())
            kind = common_type([part.schema.types[-1] for part in parts], named)
            values = pa.array([converted(value, kind) for value in named], kind)
            parts.append(self.in_every_world(pa.table({"a0": values})))
            schema = parts[-1].schema
            parts = [part.rename_columns(schema.names).cast(schema) for part in parts]
            self._domains[type_name] = distinct(pa.concat_tables(parts))
        return self._domains[type_name]

    def constant(self, type_name: str, value: Value) -> Value:
        """A program's constant as the data spells it: `3` is `"3"` among texts."""
        return converted(value, self.domain(type_name)["a0"].type)

    def common_values(self, predicate: Signature, position: int) -> list[Value]:
        """The values of an argument that a search may put in clauses: the commonest, sorted."""
        found = self._read[predicate][f"a{position}"].value_counts().to_pylist()
        found.sort(key=lambda entry: (-entry["counts"], entry["values"]))
        return sorted(entry["values"] for entry in found[:MAX_VALUES])

    def source_literals(self, literal: Literal) -> Body:
        """The conjunction over the source's predicates that this atom stands for."""
        relation = self.relations[literal.signature]
        if relation.summary:
            example, value = literal.args
            if not isinstance(value, Value):
                raise RelearnError(f"{literal.predicate} needs a constant as its value here.")
            return relation.summary.conditions(example, value, relation.bins.get(1))
        if relation.source is None:
            return (literal._replace(negated=False),)
        terms: list[Term] = [Var(f"_V{next(_unique_numbers)}") for _ in relation.source.arguments]
        tests: tuple[Literal, ...] = ()
        for place, (position, term) in enumerate(
            zip(relation.positions, literal.args, strict=True)
        ):
            number = terms[position]
            if place not in relation.bins:
                terms[position] = term
            elif isinstance(term, Value) and isinstance(number, Var):
                tests += relation.bins[place].tests(term, number)
            else:
                raise RelearnError(
                    f"{literal.predicate} holds numbers in bins, and this needs a constant bin "
                    "in place of the variable."
                )
        return Literal(relation.source.name, tuple(terms)), *tests

    @property
    def _world_column(self) -> list[str]:
        return [] if self.worlds is None else [WORLD]

    def _add(self, relation: Relation, bin_count: int | None = None) -> None:
        """Read a relation. With a `bin_count`, choose bins for its numbers."""
        signature, types = relation.declaration.signature, relation.declaration.types
        if relation.source is None:
            columns = {f"a{position}": pa.nulls(0) for position in range(len(types))}
            worlds = {name: pa.array([], pa.string()) for name in self._world_column}
            self.relations[signature], self._read[signature] = relation, pa.table(worlds | columns)
            return
        table = self._fetched(relation.source, relation.positions)
        bins = dict(relation.bins)
        for place, argument in enumerate(relation.arguments):
            name = f"a{place}"
            if bin_count and argument.kind == "number":
                chosen = Bins.of_numbers(table[name], bin_count)
                bins |= {place: chosen} if chosen else {}
            if place in bins:
                labels = bins[place].labelled(table[name])
                table = table.set_column(table.column_names.index(name), name, labels)
                self.constants[types[place]] = bins[place].labels
            elif argument.kind != "number":
                self._source_types.setdefault(types[place], set()).add(argument.type)
        complete = table.drop_null()
        is_plain = all(len(argument.columns) == 1 for argument in relation.arguments)
        if is_plain and not bins and relation.source.signature == signature and complete == table:
            self._as_stored.add(signature)
        self.relations[signature] = replace(relation, bins=bins)
        self._read[signature] = distinct(complete) if bins else complete

    def _add_summaries(
        self, counter: Counter, summaries: Sequence[Summary], bin_count: int | None = None
    ) -> None:
        """Read what each example sees. Without a `bin_count`, bins are those already named."""
        examples = _example_atoms(counter.task)
        numbers = seen_numbers(counter, [summary for summary in summaries if summary.function])
        for summary in summaries:
            declaration, bins, rows = summary.declaration, None, examples
            named = self.constants.get(declaration.types[1], ())
            if summary.function:
                values = next(numbers)
                bins = Bins.of_numbers(values, bin_count) if bin_count else Bins.of_labels(named)
                if bins:
                    values = bins.labelled(values)
                    self.constants[declaration.types[1]] = bins.labels
            else:
                places, values = seen_values(counter, summary, self._categories(summary, named))
                rows = examples.take(places)
            self._read[declaration.signature] = rows.append_column("a1", values).drop_null()
            self.relations[declaration.signature] = Relation(
                declaration, bins={1: bins} if bins else {}, summary=summary
            )

    def _categories(self, summary: Summary, named: Sequence[Value]) -> pa.Array:
        """The commonest values of the summary's column, and those that a program names."""
        value = Var("Value")
        column = Literal(summary.body[-1].predicate, (Var("Row"), value))
        found = self._source.bindings((column,), [value])
        found = pa.table({"value": one_column([found[value.name]]), COUNT: found[COUNT]})
        values = found.sort_by([(COUNT, "descending"), ("value", "ascending")])["value"]
        wanted = [converted(name, values.type) for name in named if fits(name, values.type)]
        return pa.array(dict.fromkeys([*values[:MAX_VALUES].to_pylist(), *wanted]), values.type)

    def _add_target(self, task: Task, declaration: Declaration, hidden: bool) -> None:
        examples = _example_atoms(task)
        labelled = [] if hidden else [examples.filter(task.labels == 1)]
        if task.known is not None:
            known = _example_atoms(task.known).filter(task.known.labels == 1)
            if self.worlds is not None:
                known = known.filter(pc.is_in(known[WORLD], pa.array(self.worlds, pa.string())))
            labelled.append(known)
        signature = declaration.signature
        self.relations[signature] = Relation(declaration)
        self._read[signature] = distinct(pa.concat_tables([examples.slice(0, 0), *labelled]))
        self._examples[signature] = examples
        for name, argument in zip(declaration.types, task.target.arguments, strict=True):
            self._source_types.setdefault(name, set()).add(argument.type)

    def _listings(self, type_name: str) -> list[Predicate]:
        """The source's own lists of a type's constants."""
        relations = self.relations.values()
        if any(r.summary and r.declaration.types[0] == type_name for r in relations):
            return []  # Nothing was read about the rows that are no examples.
        names = self._source_types.get(type_name, {type_name})
        return [
            predicate
            for predicate in self._vocabulary
            if len(predicate.arguments) == 1
            and predicate.arguments[0].type in names
            and (predicate.form == "row" or predicate.name in map(domain_name, names))
        ]

    def _fetched(self, predicate: Predicate, positions: Sequence[int]) -> pa.Table:
        variables = tuple(Var(f"V{position}") for position in range(len(predicate.arguments)))
        wanted = [variables[position] for position in positions]
        worlds = self.worlds if predicate.world else None
        found = self._source.bindings((Literal(predicate.name, variables),), wanted, worlds)
        found = found.filter(pc.greater(found["_count"], 0))
        names = [WORLD] if worlds is not None else []
        table = found.select(names)
        for place, variable in enumerate(wanted):
            parts = [found[n] for n in found.column_names if n.partition("#")[0] == variable.name]
            table = table.append_column(f"a{place}", one_column(parts))
        return table if predicate.world else self.in_every_world(table)

    def in_every_world(self, table: pa.Table) -> pa.Table:
        if self.worlds is None:
            return table
        worlds, rows = np.divmod(np.arange(len(self.worlds) * len(table)), max(len(table), 1))
        columns = {name: table[name].take(rows) for name in table.column_names}
        return pa.table({WORLD: pa.array(self.worlds, pa.string()).take(worlds), **columns})

    def _typed(self, table: pa.Table, types: Sequence[str]) -> pa.Table:
        fields = [(name, pa.string()) for name in self._world_column]
        fields += [(f"a{p}", self.domain(name)["a0"].type) for p, name in enumerate(types)]
        return table.cast(pa.schema(fields)) if fields else table


def view_of(
    task: AnyTask,
    network: Network | None = None,
    *,
    hide_targets: bool = False,
    bins: int = DEFAULT_BINS,
    complete: bool = False,
) -> View:
    """A task's worlds under a network's declarations, or else under all that the task may use.

    A target's true atoms are the positive examples of the task, unless `hide_targets`, and those
    of `task.known`. `complete` adds to a network's declarations all that the task may use.
    """
    first = task.parts[0]
    worlds = None if first.target.world is None else {w for p in task.parts for w in p.worlds}
    constants = named_constants(network) if network else {}
    view = View(task.catalog, first.vocabulary, worlds and sorted(worlds), constants)  # type: ignore[arg-type]
    targets = {part.target.head.signature: part for part in task.parts}
    summaries = {summary.declaration.signature: summary for summary in summaries_of(first)}
    if network and summaries:
        _refuse_other_moments(network, {*summaries}, first)
        named = [
            summaries[d.signature]._replace(declaration=d)
            for d in network.declarations
            if d.signature in summaries
        ]
        view._add_summaries(Counter(first, join_limit=math.inf), named)
    for declaration in network.declarations if network else ():
        if declaration.signature in targets:
            view._add_target(targets[declaration.signature], declaration, hide_targets)
        elif declaration.signature not in summaries:
            relation = _declared(declaration, view)
            _refuse_leak(relation, task)
            view._add(relation)
    for signature, part in targets.items():
        if signature not in view.relations:
            types = tuple(argument.type for argument in part.target.arguments)
            declaration = Declaration(signature[0], types, _exclusive(task.catalog, signature))
            view._add_target(part, declaration, hide_targets)
    if network is None or complete:
        if first.target.moment:
            evidence = Vocabulary(first.evidence)
            new = [s for signature, s in summaries.items() if signature not in view.relations]
            view._add_summaries(Counter(first), [s for s in new if is_offered(s, evidence)], bins)
        else:
            for relation in _usable_relations(task, view):
                if relation.declaration.signature not in view.relations:
                    view._add(relation, bins)
        for signature, relation in view.relations.items():
            for position in relation.value_positions:
                name = relation.declaration.types[position]
                values = (*view.constants.get(name, ()), *view.common_values(signature, position))
                view.constants[name] = tuple(dict.fromkeys(values))
    return view


def view_of_catalog(
    catalog: Catalog, network: Network, worlds: Iterable[str] | None = None
) -> View:
    """A source's facts under a network's declarations, by default in all its worlds."""
    if worlds is None and catalog.declarations and catalog.declarations.worlds:
        worlds = catalog.declarations.worlds
    chosen = None if worlds is None else list(worlds)
    view = View(catalog, catalog.vocabulary, chosen, named_constants(network))
    for declaration in network.declarations:
        view._add(_declared(declaration, view))
    return view


def _declared(declaration: Declaration, view: View) -> Relation:
    relation = declared_relation(declaration, view._vocabulary, view.constants)
    if relation is None and view.catalog.declarations is None and view.catalog.tables:
        view._vocabulary[declaration.signature]  # Only a file of facts can omit a predicate.
    return relation or Relation(declaration)


def _refuse_leak(relation: Relation, task: AnyTask) -> None:
    source = relation.source
    for target in (part.target for part in task.parts):
        if source and target.source and source.signature == target.source.signature:
            raise RelearnError(
                f"{source.name} holds the labels of {target.text}, so it cannot be evidence. "
                f"Write the target as {target.head.predicate}."
            )
        if source and source.dated_by and target.moment:
            raise RelearnError(
                f"{source.name} is dated, and a Markov logic network cannot cut facts off at each "
                "example's moment. Use a summary of it, as the structure learners do, or another "
                "learner."
            )


def _refuse_other_moments(network: Network, summaries: set[Signature], task: Task) -> None:
    """Another example's summary may tell of rows that lie in this one's future."""
    for clause in network.clauses:
        seen = [atom for atom in clause.atoms if atom.signature in summaries]
        own = [atom for atom in clause.atoms if atom.signature == task.target.head.signature]
        if seen and own and len({atom.args[0] for atom in (*seen, *own)}) > 1:
            raise RelearnError(
                f"{clause.origin or 'A clause'}: {seen[0].predicate} is read at each example's own "
                f"moment. Give it the same first argument as {own[0].predicate}."
            )


def _usable_relations(task: AnyTask, view: View) -> Iterable[Relation]:
    for predicate in {p.signature: p for part in task.parts for p in part.evidence}.values():
        if view.worlds and not predicate.world:
            rows = next((t.rows for t in task.catalog.tables if t.name == predicate.table), 0)
            if rows * (len(view.worlds) - 1) > _MAX_COPIED_FACTS:
                warn(
                    f"{predicate.name} is left out: its {rows:,} facts lie in no mega-example, and "
                    f"a Markov logic network would copy them into all {len(view.worlds):,}."
                )
                continue
        for relation in offered_relations(view._vocabulary[predicate.signature]):
            exclusive = _exclusive(task.catalog, relation.declaration.signature)
            yield replace(relation, declaration=relation.declaration._replace(exclusive=exclusive))


def _exclusive(catalog: Catalog, predicate: Signature) -> tuple[int, ...]:
    extras = catalog.declarations.extras if catalog.declarations else {}
    return tuple(extras.get("exclusive", {}).get(predicate[0], ()))


def _example_atoms(task: Task) -> pa.Table:
    keys, world = task.keys, task.target.world
    table = keys.select([world]).rename_columns([WORLD]) if world else keys.select([])
    place = table.num_columns
    for position, argument in enumerate(task.target.arguments):
        # In a forecast one entity is many examples, which its moments tell apart.
        width = len(argument.columns) + bool(task.target.forecast)
        columns = keys.columns[place : place + width]
        table = table.append_column(f"a{position}", one_column(columns))
        place += len(columns)
    return table
