"""A task: a target, its examples and their labels, on one catalog."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from sqlglot import exp

from relearn.backends.base import TableName
from relearn.catalog.predicates import Predicate, Vocabulary
from relearn.catalog.schema import Catalog
from relearn.errors import RelearnError, nearest
from relearn.logic.modes import Bias
from relearn.metrics.ranking import USUAL_TOP
from relearn.task.question.spans import Span
from relearn.task.spec import Leak, Target, TaskSpec


@dataclass(frozen=True, eq=False)
class Examples:
    """Who the examples are, without their labels. Tasks that share this object share counts.

    `keys` has the target's `key_columns`, sorted, so that no result depends on the backend.
    """

    keys: pa.Table
    moments: pa.Array | None = None
    entity_numbers: np.ndarray | None = None
    """Where one entity is an example at many moments: a number that its examples share."""
    label_times: pa.Array | None = None
    """Where each label is settled at a date of its own, such as that of a payment: that date."""
    starts: pa.Array | None = None
    """Where an example's window may begin after its moment: when it does."""
    passed_over: pa.Table | None = None
    """The keys of the rows whose labels `--where` or `--assuming` keeps from learning. As evidence
    about others they stay, as they will be there at scoring."""

    def take(self, rows: np.ndarray) -> Examples:
        return Examples(
            self.keys.take(rows),
            None if self.moments is None else self.moments.take(rows),
            None if self.entity_numbers is None else self.entity_numbers[rows],
            None if self.label_times is None else self.label_times.take(rows),
            None if self.starts is None else self.starts.take(rows),
            self.passed_over,
        )

    def __len__(self) -> int:
        return int(self.keys.num_rows)


@dataclass(frozen=True, eq=False)
class Task:
    """`rows` are positions in `examples`; `labels`, `weights` and `keys` run parallel to `rows`.

    A label is 0 or 1, a class number, or a number; NaN marks a row to predict. A weight is the
    number of examples that a sampled one stands for.
    """

    catalog: Catalog
    spec: TaskSpec
    target: Target
    vocabulary: Vocabulary
    """Every predicate of the source, dated as this task requires."""
    evidence: tuple[Predicate, ...]
    """What a search may use: no label, nothing excluded, nothing unusable."""
    bias: Bias
    examples: Examples
    rows: np.ndarray
    labels: np.ndarray
    weights: np.ndarray
    folds: Mapping[str, np.ndarray] = field(default_factory=dict)
    """The source's own folds, as positions in `examples`. They may overlap."""
    splits: Mapping[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    """The source's own fixed splits: training and test positions in `examples`."""
    known: Task | None = None
    """When scoring held-out rows, the examples whose labels may serve as evidence."""
    warnings: tuple[str, ...] = ()
    top: int = USUAL_TOP
    """For a link or `list` target, the k of the ranking figures."""
    calendars: tuple[TableName, ...] = ()
    """The tables about days that are known ahead."""
    shelf: exp.Select | None = None
    """For such a target, the keys of the only items that may be suggested."""
    leaks: tuple[Leak, ...] = ()
    """What seems to give the label away. Those that are not `used` are no `evidence`."""

    def __len__(self) -> int:
        return len(self.rows)

    def __repr__(self) -> str:
        return f"<Task {self.target.text}: {len(self):,} examples>"

    @property
    def parts(self) -> tuple[Task, ...]:
        return (self,)

    @cached_property
    def keys(self) -> pa.Table:
        return self.examples.keys.take(self.rows)

    @cached_property
    def moments(self) -> pa.Array | None:
        """Each example's moment: dates, timestamps or numbers. None in a task without time."""
        return None if self.examples.moments is None else self.examples.moments.take(self.rows)

    @property
    def horizon(self) -> Span | None:
        """How long after its moment a label becomes known, if the task says."""
        return self.target.horizon

    @property
    def repeats_entities(self) -> bool:
        """Whether one entity is an example at many moments, so that tests should run forward."""
        return self.examples.entity_numbers is not None

    @property
    def entity_numbers(self) -> np.ndarray:
        """For each example a number from 0 up, which the examples of one entity share."""
        numbers = self.examples.entity_numbers
        return self.rows if numbers is None else numbers[self.rows]

    @cached_property
    def worlds(self) -> tuple[str, ...]:
        """The worlds that these examples lie in; empty when the source has none."""
        if self.target.world is None:
            return ()
        return tuple(pc.unique(self.keys[self.target.world]).to_pylist())

    def subset(self, selection: np.ndarray) -> Task:
        """The examples at these positions of `rows`, or under this mask. Counts stay shared."""
        return replace(
            self,
            rows=self.rows[selection],
            labels=self.labels[selection],
            weights=self.weights[selection],
        )

    def labelled(self) -> Task:
        unlabelled = np.isnan(self.labels)
        return self.subset(~unlabelled) if unlabelled.any() else self

    def detached(self) -> Task:
        """The same examples on their own, so that queries touch no others. Folds are dropped."""
        examples = self.examples.take(self.rows)
        return replace(self, examples=examples, rows=np.arange(len(self)), folds={}, splits={})

    def in_folds(self, names: Iterable[str]) -> Task:
        chosen = np.zeros(len(self.examples), dtype=bool)
        for name in names:
            if name not in self.folds:
                raise RelearnError(f"The source has no fold {name!r}. {nearest(name, self.folds)}")
            chosen[self.folds[name]] = True
        return self.subset(chosen[self.rows])

    def one_against_rest(self, class_number: int) -> Task:
        """The binary task of one class of a many-class target."""
        value = self.target.classes[class_number]
        head = self.target.head._replace(predicate=f"{self.target.head.predicate}_{value}")
        target = replace(
            self.target, head=head, kind="binary", classes=(), positive_values=(value,)
        )
        labels = np.where(np.isnan(self.labels), np.nan, self.labels == class_number)
        return replace(self, target=target, labels=labels)


@dataclass(frozen=True, eq=False)
class JointTask:
    """Several target predicates of one source, learned and scored together."""

    spec: TaskSpec
    parts: tuple[Task, ...]

    def __len__(self) -> int:
        return sum(len(part) for part in self.parts)

    @property
    def catalog(self) -> Catalog:
        return self.parts[0].catalog

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(text for part in self.parts for text in part.warnings))

    def labelled(self) -> JointTask:
        return replace(self, parts=tuple(part.labelled() for part in self.parts))

    def in_folds(self, names: Iterable[str]) -> JointTask:
        chosen = list(names)
        return replace(self, parts=tuple(part.in_folds(chosen) for part in self.parts))


AnyTask = Task | JointTask


def row_numbers(columns: Iterable[pa.Array | pa.ChunkedArray]) -> np.ndarray:
    """For each row of some columns, a number from 0 up that it shares with the rows like it."""
    numbers = np.zeros(1, dtype=np.int64)
    for column in columns:
        distinct = pc.unique(column)
        numbers = numbers * len(distinct) + np.asarray(pc.index_in(column, distinct), np.int64)
        numbers = np.asarray(pc.dictionary_encode(pa.array(numbers)).indices, np.int64)
    return numbers
