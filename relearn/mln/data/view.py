"""Any source as Markov logic sees it: typed predicates, their true atoms, and domains by world."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import pyarrow as pa
import pyarrow.compute as pc
from sqlglot import exp

from relearn.backends.base import TableName
from relearn.catalog.predicates import Predicate, Vocabulary, domain_name
from relearn.catalog.schema import Catalog
from relearn.engine.counter import Counter
from relearn.engine.engine import Engine
from relearn.errors import RelearnError
from relearn.logic.clauses import Body, Literal, Signature
from relearn.logic.markov import Declaration, Network
from relearn.logic.terms import Term, Value, Var
from relearn.mln.data.atom_tables import WORLD, converted, distinct, example_atoms_table, storable
from relearn.mln.data.domains import Domain
from relearn.mln.data.relations import (
    Relation,
    as_declared,
    declared_relation,
    named_constants,
    offered_relations,
    refuse_leak,
    refuse_other_moments,
    with_numbered_rows,
)
from relearn.mln.data.shared_results import SharedRelation, SharedResults
from relearn.mln.data.source_rows import (
    Counting,
    Origin,
    SourceRows,
    commonest_values,
    summary_facts,
)
from relearn.mln.data.timed_predicates import DEFAULT_PATHS, TimedSummary, is_offered, summaries_of
from relearn.runtime import warn
from relearn.task.facts.from_facts import MAX_COPIED_FACTS
from relearn.task.task import AnyTask, Task

DEFAULT_BINS = 4
"""Quartiles: each bin is a predicate more for a search to combine."""
MAX_VALUES = 12
"""How many of a category's values become constants by default: enough for the months."""


class View:
    """Tables of atoms have the columns `_world`, where the source has worlds, and a0, a1...

    A target's true atoms come from labels alone, never from the source. The other relations stay
    in the database unless they are small, or `facts` asks for them.
    """

    def __init__(
        self,
        origin: Origin,
        vocabulary: Vocabulary,
        constants: Mapping[str, tuple[Value, ...]],
        max_values: int = MAX_VALUES,
    ) -> None:
        self.origin, self.catalog, self.worlds = origin, origin.catalog, origin.worlds
        self.constants, self.max_values = dict(constants), max_values
        self.relations: dict[Signature, Relation] = {}
        self.source_rows: dict[Signature, SourceRows] = {}
        self.targets: dict[Signature, Task] = {}
        self.paths_left_out = 0
        """How many paths of joins were too far down the list to be summarised."""
        self.tables = ViewEngine(origin)
        if self.catalog.declarations and self.catalog.declarations.format == "alchemy":
            vocabulary = as_declared(vocabulary)
        self._vocabulary, self._numbered = vocabulary, with_numbered_rows(vocabulary)
        self._held: dict[Signature, pa.Table] = {}
        """The atoms that the client made: those of targets and summaries."""
        self._source_types: dict[str, set[str]] = {}
        self._domains: dict[str, Domain] = {}
        self._commonest: dict[tuple[Signature, int], list[Value]] = {}
        self._fresh_numbers = itertools.count()

    def __enter__(self) -> View:
        return self

    def __exit__(self, *_: object) -> None:
        self.tables.release()
        self._domains.clear()

    @property
    def declarations(self) -> tuple[Declaration, ...]:
        return tuple(relation.declaration for relation in self.relations.values())

    @cached_property
    def declared(self) -> dict[Signature, Declaration]:
        return {declaration.signature: declaration for declaration in self.declarations}

    @cached_property
    def domain_types(self) -> dict[Signature, str]:
        """The predicate that lists each type's constants."""
        return {(domain_name(t), 1): t for d in self.declarations for t in d.types}

    @property
    def engine(self) -> Engine:
        """Knows each predicate of the view and each type's domain. Pass it `worlds`."""
        return self.knowing([*self.declared, *self.domain_types])

    def knowing(self, signatures: Iterable[Signature]) -> Engine:
        """As `engine`, but it need know only these, and what was added to `tables`."""
        for signature in dict.fromkeys(signatures):
            if signature in self.tables.engine.vocabulary:
                continue
            if signature in self.declared:
                self._introduce_relation(self.declared[signature])
            else:
                self._introduce_domain(signature[0], self.domain_types[signature])
        return self.tables.engine

    def is_fetched(self, predicate: Signature) -> bool:
        """Whether the client has, or may as well have, all the predicate's true atoms."""
        return predicate not in self.source_rows or self.source_rows[predicate].is_fetched

    def has_facts(self, predicate: Signature) -> bool:
        rows = self.source_rows.get(predicate)
        return rows.kinds is not None if rows else self._held[predicate].num_rows > 0

    def facts(self, predicate: Signature) -> pa.Table:
        """All the true atoms, fetched if need be."""
        rows = self.source_rows.get(predicate)
        return self.typed(rows.table if rows else self._held[predicate], predicate)

    def atoms(self, task: Task) -> pa.Table:
        """The task's examples, row for row, as atoms of its target."""
        return self.typed(example_atoms_table(task), task.target.head.signature)

    def typed(self, table: pa.Table, predicate: Signature) -> pa.Table:
        """A table of the predicate's atoms, with each constant in its domain's Arrow type."""
        fields = [(name, pa.string()) for name in self.origin.world_column]
        types = self.declared[predicate].types
        fields += [(f"a{p}", self.domain(name).kind) for p, name in enumerate(types)]
        return table.cast(pa.schema(fields)) if fields else table

    def domain(self, type_name: str) -> Domain:
        """Each world's constants: those the source lists, those in atoms, and the program's."""
        if type_name not in self._domains:
            examples = {p: example_atoms_table(task) for p, task in self.targets.items()}
            held = [
                table.select([*self.origin.world_column, f"a{place}"])
                for signature, table in (*self._held.items(), *examples.items())
                for place in self.places_of(type_name, signature)
            ]
            places = [
                (rows, place)
                for signature, rows in self.source_rows.items()
                for place in self.places_of(type_name, signature)
            ]
            places += [(self.rows_of(listing, (0,)), 0) for listing in self._listings(type_name)]
            named = self.constants.get(type_name, ())
            self._domains[type_name] = Domain(self.origin, places, held, named, self.tables.upload)
        return self._domains[type_name]

    def places_of(self, type_name: str, predicate: Signature) -> list[int]:
        """The predicate's arguments of this type."""
        return [p for p, name in enumerate(self.declared[predicate].types) if name == type_name]

    def rows_of(self, predicate: Predicate, positions: Sequence[int]) -> SourceRows:
        """Some arguments of one of the source's own predicates."""
        return SourceRows(self.origin, self._numbered[predicate.signature], tuple(positions))

    def constant(self, type_name: str, value: Value) -> Value:
        """A program's constant as the data spells it: `3` is `"3"` among texts."""
        return converted(value, self.domain(type_name).kind)

    def common_values(self, predicate: Signature, position: int) -> list[Value]:
        """The values of an argument that a search may put in clauses: the commonest, sorted."""
        return sorted(self._ranked_values(predicate, position)[: self.max_values])

    def has_rare_values(self, predicate: Signature, position: int) -> bool:
        """Whether `common_values` leaves some out."""
        return len(self._ranked_values(predicate, position)) > self.max_values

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
        terms: list[Term] = [
            Var(f"_V{next(self._fresh_numbers)}") for _ in relation.source.arguments
        ]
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

    def _ranked_values(self, predicate: Signature, position: int) -> list[Value]:
        if (predicate, position) not in self._commonest:
            rows, most = self.source_rows.get(predicate), self.max_values + 1
            self._commonest[predicate, position] = (
                rows.commonest(position, most)
                if rows
                else commonest_values(self._held[predicate][f"a{position}"], most)
            )
        return self._commonest[predicate, position]

    def _introduce_relation(self, declaration: Declaration) -> None:
        name, types, rows = *declaration[:2], self.source_rows.get(declaration.signature)
        kinds = [self.domain(type_name).kind for type_name in types]
        if rows is None or not self.tables.read(name, rows, types, kinds):
            self.tables.define(name, self.facts(declaration.signature), types)

    def _introduce_domain(self, name: str, type_name: str) -> None:
        domain = self.domain(type_name)
        rows = domain.only_listing()
        if rows is None or not self.tables.read(name, rows, [type_name], [domain.kind]):
            content = domain.table if domain.is_cheap else domain.select().select
            self.tables.define(name, content, [type_name])

    def _add(self, relation: Relation, bin_count: int | None = None) -> None:
        """Add a relation of the source. With a `bin_count`, choose bins for its numbers."""
        signature, types = relation.declaration.signature, relation.declaration.types
        if relation.source is None:
            columns = {f"a{position}": pa.nulls(0) for position in range(len(types))}
            worlds = {name: pa.array([], pa.string()) for name in self.origin.world_column}
            self.relations[signature], self._held[signature] = relation, pa.table(worlds | columns)
            return
        rows = replace(self.rows_of(relation.source, relation.positions), bins=relation.bins)
        rows = rows.with_chosen_bins(bin_count) if bin_count else rows
        for place, argument in enumerate(relation.arguments):
            if place in rows.bins:
                self.constants[types[place]] = rows.bins[place].labels
            elif argument.kind != "number":
                self._source_types.setdefault(types[place], set()).add(argument.type)
        self.relations[signature] = replace(relation, bins=rows.bins)
        self.source_rows[signature] = rows

    def _add_summaries(
        self, counter: Counter, summaries: Sequence[TimedSummary], bin_count: int | None = None
    ) -> None:
        found = summary_facts(counter, summaries, self.constants, bin_count, self.max_values)
        for relation, atoms in found:
            declaration = relation.declaration
            if relation.bins:
                self.constants[declaration.types[1]] = relation.bins[1].labels
            self.relations[declaration.signature] = relation
            self._held[declaration.signature] = atoms

    def _add_target(self, task: Task, declaration: Declaration, hidden: bool) -> None:
        examples = example_atoms_table(task)
        labelled = [] if hidden else [examples.filter(task.labels == 1)]
        if task.known is not None:
            known = example_atoms_table(task.known).filter(task.known.labels == 1)
            if self.worlds is not None:
                known = known.filter(pc.is_in(known[WORLD], pa.array(self.worlds, pa.string())))
            labelled.append(known)
        signature = declaration.signature
        self.relations[signature], self.targets[signature] = Relation(declaration), task
        self._held[signature] = distinct(pa.concat_tables([examples.slice(0, 0), *labelled]))
        for name, argument in zip(declaration.types, task.target.arguments, strict=True):
            self._source_types.setdefault(name, set()).add(argument.type)

    def _add_all_usable(
        self, task: AnyTask, summaries: Iterable[TimedSummary], bins: int, paths: int
    ) -> None:
        """Add whatever else the task may use, and name the values that a search may try."""
        first = task.parts[0]
        if first.target.moment:
            evidence = Vocabulary(first.evidence)
            new = [s for s in summaries if s.declaration.signature not in self.relations]
            offered = [summary for summary in new if is_offered(summary, evidence)]
            self.paths_left_out = len({s.rank for s in offered if s.rank >= paths})
            self._add_summaries(Counter(first), [s for s in offered if s.rank < paths], bins)
        else:
            for relation in _usable_relations(task, self):
                if relation.declaration.signature not in self.relations:
                    self._add(relation, bins)
        for signature, relation in self.relations.items():
            for position in relation.value_positions:
                name = relation.declaration.types[position]
                values = (*self.constants.get(name, ()), *self.common_values(signature, position))
                self.constants[name] = tuple(dict.fromkeys(values))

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


def view_of(
    task: AnyTask,
    network: Network | None = None,
    *,
    hide_targets: bool = False,
    bins: int = DEFAULT_BINS,
    complete: bool = False,
    counting: Counting = "auto",
    max_values: int = MAX_VALUES,
    max_time_paths: int = DEFAULT_PATHS,
) -> View:
    """A task's worlds under a network's declarations, or else under all that the task may use.

    A target's true atoms are the positive examples of the task, unless `hide_targets`, and those
    of `task.known`. `complete` adds to a network's declarations all that the task may use.
    """
    first = task.parts[0]
    worlds = None if first.target.world is None else {w for p in task.parts for w in p.worlds}
    constants = named_constants(network) if network else {}
    shared = SharedResults(task.catalog, first.examples)
    origin = Origin(task.catalog, _sorted(worlds), shared, counting)
    view = View(origin, first.vocabulary, constants, max_values)
    targets = {part.target.head.signature: part for part in task.parts}
    summaries = {summary.declaration.signature: summary for summary in summaries_of(first)}
    if network and summaries:
        refuse_other_moments(network, {*summaries}, first)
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
            refuse_leak(relation, task)
            view._add(relation)
    for signature, part in targets.items():
        if signature not in view.relations:
            types = tuple(argument.type for argument in part.target.arguments)
            declaration = Declaration(signature[0], types, _exclusive(task.catalog, signature))
            view._add_target(part, declaration, hide_targets)
    if network is None or complete:
        view._add_all_usable(task, summaries.values(), bins, max_time_paths)
    return view


def view_of_catalog(
    catalog: Catalog,
    network: Network,
    worlds: Iterable[str] | None = None,
    counting: Counting = "auto",
) -> View:
    """A source's facts under a network's declarations, by default in all its worlds."""
    if worlds is None and catalog.declarations and catalog.declarations.worlds:
        worlds = catalog.declarations.worlds
    origin = Origin(catalog, _sorted(worlds), SharedResults(catalog), counting)
    view = View(origin, catalog.vocabulary, named_constants(network))
    for declaration in network.declarations:
        view._add(_declared(declaration, view))
    return view


def _sorted(worlds: Iterable[str] | None) -> tuple[str, ...] | None:
    return None if worlds is None else tuple(sorted(worlds))


def _declared(declaration: Declaration, view: View) -> Relation:
    relation = declared_relation(declaration, view._vocabulary, view.constants)
    if relation is None and view.catalog.declarations is None and view.catalog.tables:
        view._vocabulary[declaration.signature]  # Only a file of facts can omit a predicate.
    return relation or Relation(declaration)


def _usable_relations(task: AnyTask, view: View) -> Iterable[Relation]:
    for predicate in {p.signature: p for part in task.parts for p in part.evidence}.values():
        if view.worlds and not predicate.world:
            rows = next((t.rows for t in task.catalog.tables if t.name == predicate.table), 0)
            if rows * (len(view.worlds) - 1) > MAX_COPIED_FACTS:
                warn(
                    f"{predicate.name} is left out: its {rows:,} facts lie in no world, and "
                    f"a Markov logic network would copy them into all {len(view.worlds):,}."
                )
                continue
        for relation in offered_relations(view._vocabulary[predicate.signature]):
            exclusive = _exclusive(task.catalog, relation.declaration.signature)
            yield replace(relation, declaration=relation.declaration._replace(exclusive=exclusive))


def _exclusive(catalog: Catalog, predicate: Signature) -> tuple[int, ...]:
    extras = catalog.declarations.extras if catalog.declarations else {}
    return tuple(extras.get("exclusive", {}).get(predicate[0], ()))


class ViewEngine:
    """`engine` knows only what was added, so no clause can reach labels under the source's name."""

    def __init__(self, origin: Origin) -> None:
        self._origin = origin
        self.engine = Engine(origin.catalog, Vocabulary())
        self._numbers = itertools.count()
        self._own_tables: list[TableName] = []
        self._shared: list[SharedRelation] = []
        """Held so that their tables outlive the queries."""

    def read(
        self, name: str, rows: SourceRows, types: Sequence[str], kinds: Sequence[pa.DataType]
    ) -> bool:
        """Add a relation of the source: where it lies, or else as a copy inside the database.

        False if it has no atoms, or if the database cannot spell its constants in these `kinds`.
        """
        if rows.kinds is None or not rows.can_select(kinds):
            return False
        predicate = rows.as_stored(name, kinds)
        if predicate is None:
            self.share(
                name, lambda: rows.select(dict(enumerate(kinds))).select, types, (rows.key, *kinds)
            )
        else:
            self.engine = self.engine.knowing(predicate)
        return True

    def define(self, name: str, content: pa.Table | exp.Query, types: Sequence[str]) -> None:
        """Add a relation that holds labels, or that is this view's own for another reason."""
        predicate = self._stored(name, content, types)
        self._own_tables.append(predicate.table)
        self.engine = self.engine.knowing(predicate)

    def share(
        self,
        name: str,
        content: Callable[[], pa.Table | exp.Query],
        types: Sequence[str],
        key: tuple,
    ) -> None:
        """Add a relation whose table other folds reuse, if they give the same name and `key`."""
        relation = self._origin.shared.relation(
            (name, key), lambda: self._stored(name, content(), types)
        )
        self._shared.append(relation)
        self.engine = self.engine.knowing(relation.predicate)

    def unused_name(self, stem: str) -> str:
        return f"{stem} {next(self._numbers)}"

    def upload(self, table: pa.Table) -> TableName:
        """A work table that lasts until `release`."""
        self._own_tables.append(self.engine.backend.work_table(table))
        return self._own_tables[-1]

    def release(self) -> None:
        """Drop the work tables that no other fold can use."""
        while self._own_tables:
            self.engine.backend.drop(self._own_tables.pop())
        self._shared.clear()
        self.engine = Engine(self._origin.catalog, Vocabulary())

    def _stored(self, name: str, content: pa.Table | exp.Query, types: Sequence[str]) -> Predicate:
        rows = storable(content) if isinstance(content, pa.Table) else content
        return self.engine.stored(name, rows, types)
