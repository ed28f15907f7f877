"""The examples of a knowledge graph: its triples, or all the pairs of one relation."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from relearn.backends import sql
from relearn.catalog.predicates import Argument, domain_name
from relearn.catalog.schema import Catalog
from relearn.errors import RelearnError, nearest
from relearn.formats.triples import ALL_TRIPLES, COLUMNS, ENTITY, FOLD, FORMAT, predicate_name
from relearn.logic.clauses import Literal
from relearn.logic.modes import Bias
from relearn.logic.terms import Var
from relearn.task.facts.examples import FactExamples, bias_for
from relearn.task.spec import QUESTION_FIELDS, Target, TaskSpec
from relearn.task.targets.link import NEGATIVES
from relearn.task.task import Examples, Task

EVERY_RELATION = "every relation"

_read: WeakKeyDictionary[Catalog, Triples] = WeakKeyDictionary()


def is_graph(catalog: Catalog) -> bool:
    return catalog.declarations is not None and catalog.declarations.format == FORMAT


def is_of_triples(task: Task) -> bool:
    """Whether its examples are triples, which are all true, and not the pairs of one relation."""
    return is_graph(task.catalog) and len(task.target.arguments) == len(COLUMNS)


def _positions(column: pa.Array | pa.ChunkedArray, names: pa.Array) -> np.ndarray:
    return np.asarray(pc.index_in(column, names).fill_null(-1), dtype=np.int64)


@dataclass(frozen=True, eq=False)
class Triples:
    """A graph in numbers, which are positions among its sorted `entities` and `relations`."""

    entities: pa.Array
    relations: pa.Array
    rows: np.ndarray
    """The subject, relation and object of each distinct triple, in ascending order."""
    folds: dict[str, np.ndarray]
    """For each fold, which of `rows` are in it."""

    @classmethod
    def of(cls, catalog: Catalog) -> Triples:
        if catalog not in _read:
            table = sql.table(catalog.vocabulary[ALL_TRIPLES, len(COLUMNS) + 1].table)
            columns = {name: sql.column(name) for name in (*COLUMNS, FOLD)}
            _read[catalog] = cls.from_table(catalog.backend.query(sql.select(columns, table)))
        return _read[catalog]

    @classmethod
    def from_table(cls, table: pa.Table) -> Triples:
        """Its columns hold each triple's three names, and its fold."""
        subjects, relations, objects, folds = (column.cast(pa.string()) for column in table.columns)
        entities = pc.unique(pa.chunked_array([*subjects.chunks, *objects.chunks])).sort()
        empty = cls(entities, pc.unique(relations).sort(), np.zeros((0, 3), np.int64), {})
        coded = empty.coded(pa.table([subjects, relations, objects], COLUMNS))
        _, first, places = np.unique(empty.numbers(coded), return_index=True, return_inverse=True)
        masks = {
            name: np.bincount(places, np.asarray(pc.equal(folds, name))) > 0
            for name in sorted(filter(None, pc.unique(folds).to_pylist()))
        }
        return replace(empty, rows=coded[first], folds=masks)

    def coded(self, names: pa.Table) -> np.ndarray:
        """Rows like `rows`, from the columns `COLUMNS`. An unknown name is -1."""
        among = self.entities, self.relations, self.entities
        return np.column_stack([*map(_positions, (names[c] for c in COLUMNS), among)])

    def named(self, rows: np.ndarray) -> pa.Table:
        among = self.entities, self.relations, self.entities
        return pa.table([names.take(rows[:, n]) for n, names in enumerate(among)], COLUMNS)

    def numbers(self, rows: np.ndarray) -> np.ndarray:
        """One number for each triple, which ascends as they do."""
        return np.asarray(
            (rows[:, 0] * len(self.relations) + rows[:, 1]) * len(self.entities) + rows[:, 2]
        )

    def among(self, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        numbers, ascending = self.numbers(rows), np.sort(self.numbers(others))
        return np.asarray(np.append(ascending, -1)[np.searchsorted(ascending, numbers)] == numbers)

    @cached_property
    def relation_numbers(self) -> dict[str, int]:
        return {name: number for number, name in enumerate(self.relations.to_pylist())}

    def of_relations(self, names: Iterable[str]) -> np.ndarray:
        """Which of `rows` have one of these relations."""
        return np.isin(self.rows[:, 1], [self.relation_numbers.get(name, -1) for name in names])

    def relations_in(self, text: str) -> list[str]:
        """The relation that a user named, or several with commas between."""
        known = self.relation_numbers
        found = []
        for name in [text] if text in known else map(str.strip, text.split(",")):
            alike = [other for other in known if other.casefold() == name.casefold()]
            if name not in known and len(alike) != 1:
                raise RelearnError(f"The graph has no relation {name!r}. {nearest(name, known)}")
            found.append(name if name in known else alike[0])
        return list(dict.fromkeys(found))


def graph_task(catalog: Catalog, spec: TaskSpec, seed: int = 0) -> Task:
    """With one relation as its target, a task that any learner can take."""
    if spec.time or any(getattr(spec, name) for name in QUESTION_FIELDS):
        raise RelearnError("Triples have no dates or columns to ask about. Give only --target.")
    triples = Triples.of(catalog)
    wanted = triples.relations_in(spec.target) if spec.target else []
    if "excluded" not in spec.options:  # A model's other graphs need not have these relations.
        excluded = [name for text in spec.exclude for name in triples.relations_in(text)]
        spec = replace(spec, options={**spec.options, "excluded": excluded})
    if both := set(wanted) & set(spec.options["excluded"]):
        raise RelearnError(f"{min(both)} is both a target and excluded. Leave out one.")
    usable = [name for name in triples.relation_numbers if name not in spec.options["excluded"]]
    if len(wanted) == 1:
        return _relation_task(catalog, spec, wanted[0], usable, seed)
    is_asked = triples.of_relations(wanted or usable)
    arguments = [
        Argument((name,), ("text",), name if name == "relation" else ENTITY) for name in COLUMNS
    ]
    head = Literal("triple", tuple(Var(name.capitalize()) for name in COLUMNS))
    count = int(is_asked.sum())
    return Task(
        catalog,
        spec,
        Target(",".join(wanted) or EVERY_RELATION, head, tuple(arguments), ()),
        catalog.vocabulary,
        tuple(catalog.vocabulary[predicate_name(name), 2] for name in usable),
        Bias(),
        Examples(triples.named(triples.rows[is_asked])),
        np.arange(count),
        np.ones(count),
        np.ones(count),
        {name: np.flatnonzero(fold[is_asked]) for name, fold in triples.folds.items()},
        warnings=catalog.warnings,
    )


def _relation_task(
    catalog: Catalog, spec: TaskSpec, relation: str, usable: list[str], seed: int
) -> Task:
    assert catalog.declarations is not None
    triples, predicate = Triples.of(catalog), catalog.vocabulary[predicate_name(relation), 2]
    true = catalog.declarations.positives.get(predicate.signature, predicate)
    labelled = FactExamples(catalog, (), predicate, {}).closed_world(true, seed, NEGATIVES)
    evidence = tuple(catalog.vocabulary[predicate_name(n), 2] for n in usable if n != relation)
    ends = Var("A"), Var("B")
    universe = tuple(Literal(domain_name(ENTITY), (end,)) for end in ends)
    target = Target(
        relation, Literal(predicate.name, ends), predicate.arguments, universe, source=true
    )
    task = Task(
        catalog,
        spec,
        target,
        catalog.vocabulary,
        evidence,
        bias_for(Bias(), predicate, {}, evidence),
        Examples(labelled.keys),
        np.arange(len(labelled.labels)),
        labelled.labels,
        labelled.weights,
        warnings=(*catalog.warnings, *labelled.warnings),
    )
    if not triples.folds:
        return task
    # The absent pairs are dealt to the folds in the shares that the relation's triples have.
    is_own, asked = triples.of_relations([relation]), example_triples(task)
    sizes = np.array([(fold & is_own).sum() for fold in triples.folds.values()])
    dealt = np.random.default_rng(seed).choice(len(sizes), len(task), p=sizes / sizes.sum())
    folds = {
        name: np.flatnonzero(
            np.where(
                task.labels == 1, triples.among(asked, triples.rows[fold & is_own]), dealt == n
            )
        )
        for n, (name, fold) in enumerate(triples.folds.items())
    }
    return replace(task, folds=folds)


def example_triples(task: Task) -> np.ndarray:
    """Each example of a task on a graph, as `Triples.rows` has them."""
    keys = task.keys
    if not is_of_triples(task):
        keys = keys.append_column("relation", pa.repeat(task.target.text, len(keys)))
    return Triples.of(task.catalog).coded(keys)


def known_triples(task: Task, known: Task | None) -> np.ndarray:
    """The evidence for a task: the `known` examples that are true, and else the whole graph.

    Relations that are not asked about give their triples of the same folds.
    """
    triples = Triples.of(task.catalog)
    is_usable = ~triples.of_relations(task.spec.options["excluded"])
    if known is None:
        return np.asarray(triples.rows[is_usable])
    wanted = (
        triples.relations_in(task.spec.target) if task.spec.target else triples.relation_numbers
    )
    is_asked = triples.of_relations(wanted)
    is_known = triples.among(triples.rows, example_triples(known.subset(known.labels == 1)))
    is_held_out = np.zeros(len(is_known), dtype=bool)
    if not is_known[is_asked].all():
        for name, fold in triples.folds.items():
            own = is_known[fold & is_asked]
            if name != "train" and not (len(own) and own.all()):
                is_held_out |= fold
    return np.asarray(triples.rows[is_usable & np.where(is_asked, is_known, ~is_held_out)])
