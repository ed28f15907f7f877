"""A `.mln` file as a network over one source's predicates and constants."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import pyarrow.compute as pc

from relearn.catalog.predicates import Predicate
from relearn.catalog.schema import Catalog
from relearn.formats.alchemy.network import Data, network_of
from relearn.formats.alchemy.program import Program, read_program
from relearn.formats.programs import read_as
from relearn.logic.formulas import literals_of
from relearn.logic.markov import Declaration, Network
from relearn.logic.terms import Value
from relearn.mln.data.relations import offered_relations
from relearn.mln.data.timed_predicates import summaries_of
from relearn.mln.data.view import DEFAULT_BINS, View, view_of, view_of_catalog
from relearn.task.task import AnyTask
from relearn.task.withheld import check_readable


def program_network(path: str | Path, task: AnyTask, *, needs_weights: bool = False) -> Network:
    """The file's network over a task's worlds. It declares the task's targets, used or not."""
    with read_as("mln", path):
        program = read_program(path)
    source = SourceTypes(task.catalog, task.parts[0].vocabulary, task)
    network = network_of(source.with_bins(program), source.data(), needs_weights=needs_weights)
    _check_labels_unread(task, network, str(path))
    missing = [d for d in source.targets if d.signature not in network.declared]
    return replace(network, declarations=(*network.declarations, *missing))


def _check_labels_unread(task: AnyTask, network: Network, origin: str) -> None:
    """Each target is scored given all the other predicates in its clauses."""
    targets = {part.target.head.signature: part for part in task.parts}
    summaries = {s.declaration.signature: s.body for s in summaries_of(task.parts[0])}
    for clause in network.clauses:
        used = {x.signature for atom in clause.atoms for x in summaries.get(atom.signature, [atom])}
        for target in sorted(used & targets.keys()):
            for signature in sorted(used - targets.keys()):
                check_readable(targets[target], signature, clause.origin or origin)


class SourceTypes:
    """The predicates that a program may use without declaring them, and their constants."""

    def __init__(
        self,
        catalog: Catalog,
        vocabulary: Iterable[Predicate],
        task: AnyTask | None = None,
        worlds: Sequence[str] | None = None,
    ) -> None:
        self.catalog, self.task, self.worlds = catalog, task, worlds
        self.declarations: dict[str, Declaration] = {}
        self.numeric: set[str] = set()
        is_alchemy = catalog.declarations is not None and catalog.declarations.format == "alchemy"
        for predicate in vocabulary:
            if predicate.name.startswith("$"):
                continue
            self._declare(predicate.name, tuple(argument.type for argument in predicate.arguments))
            for relation in () if is_alchemy else offered_relations(predicate):
                self._declare(*relation.declaration[:2])
                pairs = zip(relation.declaration.types, relation.arguments, strict=True)
                self.numeric |= {name for name, argument in pairs if argument.kind == "number"}
        self.summaries = []
        for summary in summaries_of(task.parts[0]) if task else ():
            self.summaries.append(self._declare(*summary.declaration[:2]))
            self.numeric.update(summary.declaration.types[1:] if summary.function else ())
        self.targets = [
            self._declare(part.target.head.predicate, tuple(a.type for a in part.target.arguments))
            for part in (task.parts if task else ())
        ]

    def _declare(self, name: str, types: tuple[str, ...]) -> Declaration:
        extras = self.catalog.declarations.extras if self.catalog.declarations else {}
        exclusive: Mapping[str, Sequence[int]] = extras.get("exclusive", {})
        self.declarations[name] = Declaration(name, types, tuple(exclusive.get(name, ())))
        return self.declarations[name]

    def data(self) -> Data:
        # A number is a bin's label or a bound in a program, and needs no converting.
        return Data(
            tuple(self.declarations.values()),
            lambda name: () if name in self.numeric else self._constants(name),
            lambda name: () if name in self.numeric else self._constants(name, 1),
        )

    def with_bins(self, program: Program) -> Program:
        """The program, with bins for each column of numbers that it marks with `+`."""
        marked = {
            type_name
            for statement in program.statements
            for literal in literals_of(statement.formula)
            if literal.predicate in self.declarations
            for argument, type_name in zip(
                literal.args, self.declarations[literal.predicate].types, strict=False
            )
            if argument in statement.per_constant and type_name in self.numeric
        }
        domains = dict(program.domains)
        for name in sorted(marked - set(domains)):
            with self._view_with(name) as view:
                bins = view.domain(name).bins(DEFAULT_BINS)
            domains[name] = dict.fromkeys(bins.labels if bins else self._constants(name))
        return replace(program, domains=domains)

    def _constants(self, type_name: str, most: int | None = None) -> list[Value]:
        """A type's constants in order: all, or at `most` so many."""
        if not any(type_name in d.types for d in self.declarations.values()):
            return []
        with self._view_with(type_name) as view:
            domain = view.domain(type_name)
            table = domain.table if most is None else domain.sample(most)
        values: list[Value] = pc.unique(table["a0"]).sort().to_pylist()
        return values

    def _view_with(self, type_name: str) -> View:
        having = [d for d in self.declarations.values() if type_name in d.types]
        usable = {p.name for part in self.task.parts for p in part.evidence} if self.task else None
        # One predicate will do: the view adds whatever the source lists for the type.
        chosen = [d for d in having if d in self.targets or usable is None or d.name in usable]
        if self.summaries:  # The predicates that they summarise may be dated.
            chosen = [d for d in (*self.targets, *self.summaries) if d in having] or chosen
        network = Network(tuple(chosen[:1] or having[:1]))
        if self.task is None:
            return view_of_catalog(self.catalog, network, self.worlds)
        owners = [p for p, d in zip(self.task.parts, self.targets, strict=True) if d in chosen]
        return view_of(owners[0] if owners else self.task.parts[0], network)
