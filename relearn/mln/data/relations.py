"""Which Markov logic predicates a source offers, and what each means in the source's terms.

A program is refused if its clauses would show an example its own label, or its future.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

from relearn.catalog.predicates import Argument, Predicate, Vocabulary
from relearn.catalog.reading import POSITION
from relearn.errors import RelearnError
from relearn.logic.clauses import Signature
from relearn.logic.markov import Declaration, Network
from relearn.logic.terms import Value
from relearn.mln.data.bins import Bins
from relearn.mln.data.timed_predicates import TimedSummary
from relearn.task.task import AnyTask, Task

_VALUE_KINDS = ("category", "boolean", "number")
_ROW = "_relearn_row"
_PART = re.compile(r"(.+)_arg(\d+)")


@dataclass(frozen=True)
class Relation:
    """The arguments `positions` of a source predicate, with some numbers put in bins.

    Without a `source` it is a `summary` or a target, or has no facts.
    """

    declaration: Declaration
    source: Predicate | None = None
    positions: tuple[int, ...] = ()
    bins: Mapping[int, Bins] = field(default_factory=dict)
    summary: TimedSummary | None = None

    @property
    def arguments(self) -> tuple[Argument, ...]:
        return tuple(self.source.arguments[p] for p in self.positions) if self.source else ()

    @property
    def value_positions(self) -> tuple[int, ...]:
        """The arguments that describe rather than identify: a search fills them with constants."""
        if self.summary:
            return (1,)
        return tuple(p for p, arg in enumerate(self.arguments) if arg.kind in _VALUE_KINDS)

    @property
    def is_foreign_key(self) -> bool:
        return bool(self.source and self.source.form == "column" and not self.value_positions)


def offered_relations(predicate: Predicate) -> Iterator[Relation]:
    """A relation has at most one value, so a wide predicate is split: `atom_arg3(atom, charge)`."""
    kinds = [argument.kind for argument in predicate.arguments]
    keys = [position for position, kind in enumerate(kinds) if kind == "identifier"]
    values = [position for position, kind in enumerate(kinds) if kind in _VALUE_KINDS]
    if predicate.form == "row" or predicate.name.startswith("$"):
        return
    if len(keys) + len(values) == len(kinds) and len(values) <= 1:
        yield _relation(predicate.name, predicate, range(len(kinds)))
    else:
        for value in values:
            yield _relation(f"{predicate.name}_arg{value + 1}", predicate, [*keys, value])


def _relation(name: str, predicate: Predicate, positions: range | list[int]) -> Relation:
    arguments = [predicate.arguments[position] for position in positions]
    types = tuple(f"{name}_value" if arg.kind == "number" else arg.type for arg in arguments)
    return Relation(Declaration(name, types), predicate, tuple(positions))


def declared_relation(
    declaration: Declaration, vocabulary: Vocabulary, constants: Mapping[str, tuple[Value, ...]]
) -> Relation | None:
    """The relation that a program's declaration names, with the bins that its constants name."""
    if declaration.signature in vocabulary or declaration.signature in vocabulary.unavailable:
        source, positions = vocabulary[declaration.signature], tuple(range(len(declaration.types)))
    else:
        whole = _PART.fullmatch(declaration.name)
        parts = (
            relation
            for predicate in vocabulary
            if whole and predicate.name == whole[1]
            for relation in offered_relations(predicate)
            if relation.declaration.signature == declaration.signature
        )
        part = next(parts, None)
        if part is None or part.source is None:
            return None
        source, positions = part.source, part.positions
    bins = {
        place: found
        for place, (position, name) in enumerate(zip(positions, declaration.types, strict=True))
        if source.arguments[position].kind == "number"
        and (found := Bins.of_labels(constants.get(name, ())))
    }
    return Relation(declaration, source, positions, bins)


def named_constants(network: Network) -> dict[str, tuple[Value, ...]]:
    """By type, the constants that a network lists or that its clauses name."""
    found = {name: dict.fromkeys(values) for name, values in network.constants.items()}
    for clause in network.clauses:
        for literal in clause.literals:
            if not literal.is_builtin:
                types = network.declared[literal.signature].types
            elif literal.predicate in ("=", "\\=") and len(literal.variables) == 1:
                types = (network.variable_types(clause)[literal.variables[0]],) * 2
            else:
                continue
            for term, name in zip(literal.args, types, strict=True):
                if isinstance(term, Value):
                    found.setdefault(name, {})[term] = None
    return {name: tuple(values) for name, values in found.items()}


def with_numbered_rows(vocabulary: Vocabulary) -> Vocabulary:
    """A row of a table without a key needs a constant: its position."""
    return vocabulary.extended(
        replace(
            predicate,
            arguments=(
                replace(predicate.arguments[0], columns=(_ROW,), data_types=("integer",)),
                *predicate.arguments[1:],
            ),
            reading=(*predicate.reading, (_ROW, POSITION)),
        )
        for predicate in vocabulary
        if predicate.arguments and not predicate.arguments[0].columns
    )


def as_declared(vocabulary: Vocabulary) -> Vocabulary:
    """Alchemy's files are Markov logic already: every argument is just a constant of its type."""
    return vocabulary.extended(
        replace(p, arguments=tuple(replace(arg, kind="identifier") for arg in p.arguments))
        for p in vocabulary
    )


def refuse_leak(relation: Relation, task: AnyTask) -> None:
    """A relation may neither hold a target's labels, nor be dated in a task with moments."""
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


def refuse_other_moments(network: Network, summaries: set[Signature], task: Task) -> None:
    """Another example's summary may tell of rows that lie in this one's future."""
    for clause in network.clauses:
        seen = [atom for atom in clause.atoms if atom.signature in summaries]
        own = [atom for atom in clause.atoms if atom.signature == task.target.head.signature]
        if seen and own and len({atom.args[0] for atom in (*seen, *own)}) > 1:
            raise RelearnError(
                f"{clause.origin or 'A clause'}: {seen[0].predicate} is read at each example's own "
                f"moment. Give it the same first argument as {own[0].predicate}."
            )
