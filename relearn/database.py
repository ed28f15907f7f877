"""`connect` and `Database`: the Python face, which the commands use too.

This file is mostly the reference of each method. The work is done by the parts that a `Database`
holds: `Catalogs` reads the source, `TaskBuilder` gathers examples, `SplitChooser` divides them,
and `Store` keeps models.
"""

from __future__ import annotations

import datetime
from collections.abc import Iterable
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from typing import Any, Self, TypeAlias

import pyarrow as pa

from relearn.backends.base import TableName
from relearn.backends.snapshots import in_one_snapshot
from relearn.catalog.options import SOURCE_SETTINGS
from relearn.catalog.schema import Catalog
from relearn.errors import RelearnError, nearest
from relearn.evaluation.comparison import Comparison, compare
from relearn.evaluation.split_chooser import SplitChooser, fold_names, with_moment_at
from relearn.evaluation.splits import Split
from relearn.evaluation.training import Training, train_and_test
from relearn.evaluation.validation import CrossValidation, cross_validate
from relearn.learning.base import Learner
from relearn.learning.lineup import Lineup, labelled_learners, task_setter
from relearn.learning.registry import DEFAULT_LEARNER, learner_class
from relearn.metrics import Metrics
from relearn.models.base import Model
from relearn.models.scoring import task_of, task_to_score, with_top
from relearn.runtime import progress, running
from relearn.sources.catalogs import Catalogs
from relearn.sources.databases import DEFAULT_WAIT, Access, shown
from relearn.sources.description import description
from relearn.sources.protection import check_output
from relearn.sources.source import open_source
from relearn.sources.task_builder import TaskBuilder
from relearn.store import outputs
from relearn.store.locating import is_same_database, no_store, own_store, separate_store
from relearn.store.runs import RunRecord, record
from relearn.store.store import Store, check_name
from relearn.task.example_table import example_table
from relearn.task.spec import TaskSpec
from relearn.task.task import AnyTask
from relearn.thread_pools import one_numeric_thread

Names: TypeAlias = str | Iterable[str]
Length: TypeAlias = str | float | datetime.timedelta
"""Such as `"28d"`, or a number where time is a number."""


def connect(
    source: Any,
    *,
    store: Any = None,
    threads: int | None = None,
    memory: str | None = None,
    wait: float = DEFAULT_WAIT,
    program: str | Path | None = None,
    **options: Any,
) -> Database:
    """Open a path, an address, an open connection, or a dict of data frames.

    `store` is another database for models and predictions. `wait` is the seconds to wait for a
    lock. `program` declares the predicates of a lone Alchemy `.db`. `options` say how to read the
    data, such as `date_order`.
    """
    for name in options.keys() - set(SOURCE_SETTINGS):
        raise RelearnError(f"A source has no setting {name!r}. {nearest(name, SOURCE_SETTINGS)}")
    return Database(source, store, Access(threads, memory, wait), options, program)


class Database:
    """An open source. Make one with `connect`, and close it or use it in a `with` block."""

    def __init__(
        self,
        source: Any,
        store: Any,
        access: Access,
        options: dict[str, Any],
        program: str | Path | None,
    ) -> None:
        progress("Reading the source")
        self._source = open_source(source, access, options, program)
        self._catalogs = Catalogs(self._source, access, program, self._made_tables)
        self._tasks = TaskBuilder(self._catalogs, options)
        self._splits = SplitChooser(self._source.task_file)
        # A name that `check_storable` has just passed, which `train` need not check again.
        self._just_checked: str | None = None
        self._own_store = own_store(self._source)
        is_separate = store is not None and not is_same_database(self._source, store)
        self._store = separate_store(store, access) if is_separate else self._own_store

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Database {shown(self._source.location)}>"

    def close(self) -> None:
        """Drop the work tables. A connection that was handed in stays open."""
        self._catalogs.close()

    # Tasks

    @property
    def catalog(self) -> Catalog:
        """The tables, keys and predicates."""
        return self._catalogs.whole()

    @property
    def dialect(self) -> str:
        """The SQL that the source's own database speaks; for files, DuckDB's."""
        return (self._source.home or self._source.backend).dialect

    @property
    def has_task(self) -> bool:
        """Whether the source is a task file that names a target."""
        return bool(self._source.task_file and self._source.task_file.spec.target)

    @in_one_snapshot
    def describe(self, task: AnyTask | str | None = None) -> dict[str, Any]:
        """Tables, keys and column kinds; with a task, its examples, modes and leak warnings."""
        if task is None and not self.has_task:
            return description(self.catalog)
        built = self._as_task(task)
        return description(built.catalog, built)

    def task(
        self,
        target: str | None = None,
        *,
        time: str | None = None,
        exclude: Names = (),
        entity: str | None = None,
        horizon: Length | None = None,
        where: str | None = None,
        assuming: str | None = None,
        every: Length | None = None,
        test_from: Any = None,
        seed: int = 0,
        learner: Learner | None = None,
    ) -> AnyTask:
        """What to predict, and the examples to learn it from.

        `target` is a column, a comparison, a link table or a predicate. Without one it is the
        source's own, or, for a generative `learner`, every predicate. `time` names the column of
        each example's moment, and `exclude` the tables and columns that no rule may use. `seed`
        decides which negatives are sampled.

        With `entity`, a table or a key column, the task is a forecast: `target` measures the
        `horizon` after each moment, and moments lie `every` so long apart. `where` tests an
        entity's past, and says who is an example. `assuming` tests its future, and narrows only
        training and testing. With `time` alone, `horizon` is how long a label takes to be known.

        `train` counts a forecast's moments from its `test_from`. Giving that date here too saves
        making the labels twice.

        An unknown name or a mistake in a condition raises `RelearnError`, which points at it.

        >>> with connect("fixtures/gym") as db:
        ...     db.task("count(visit) = 0", entity="member", horizon="28d").keys.column_names
        ['member_id', 'as_of']
        """
        generative = learner is not None and learner.generative
        question = {"entity": entity, "horizon": horizon, "where": where, "assuming": assuming}
        spec = self._tasks.spec(target, time, exclude, **question, every=every)
        if spec.entity and (start := self._splits.test_from(test_from)) is not None:
            spec = replace(spec, test_from=str(start))
        # A program's clauses may name a table that no key leads to.
        joined_only = not getattr(learner, "program", None)
        return self._tasks.build(spec, seed, generative, joined_only=joined_only)

    def examples(
        self, task: AnyTask | str | None = None, *, test_from: Any = None, as_of: Any = None
    ) -> pa.Table:
        """A task's examples as an Arrow table: the key, `as_of` if it has time, and `label`.

        A forecast's moments are counted from `test_from`, as in `train`. With `as_of` the rows are
        those that would be scored at that moment, and have no label.

        >>> with connect("fixtures/gym") as db:
        ...     db.examples("member.cancelled").column_names
        ['member_id', 'label']
        """
        built = with_moment_at(self._as_task(task), self._splits.test_from(test_from))
        if as_of is not None and not built.spec.entity:
            raise RelearnError("--as-of is for a forecast. Give --for and --horizon too.")
        if as_of is not None:
            built = self._tasks.build(replace(built.spec, as_of=str(as_of)))
        return example_table(built)

    def task_for(self, spec: TaskSpec) -> AnyTask:
        """The task that a model remembers, on this data."""
        return self._tasks.rebuild(spec)

    def held_out(
        self,
        model: Model,
        folds: Names = (),
        *,
        test_from: Any = None,
        fold_source: str | Path | None = None,
    ) -> AnyTask:
        """The model's task on some examples whose labels are hidden from it; else on everything.

        They are those of the `folds` named, or those from the moment `test_from` on. `fold_source`
        is the column or file that holds the folds, where the source does not.
        """
        names = fold_names(folds)
        start = self._splits.test_from(test_from, names)
        task = task_of(model, self, **({"test_from": str(start)} if start is not None else {}))
        return self._splits.test_side(task, names, start, fold_source)

    def to_score(self, model: Model, folds: Names = (), *, as_of: Any = None) -> AnyTask:
        """The examples that `predict` scores: those of the `folds` named, or else all.

        A forecast's are at the moment `as_of`: without it the task file's, or the end of the data.
        """
        if fold_names(folds) and as_of is not None:
            raise RelearnError("Choose one of --test and --as-of.")
        if fold_names(folds):
            return self.held_out(model, folds)
        return task_to_score(model, self, self.as_of if as_of is None else as_of)

    @property
    def as_of(self) -> str | None:
        """The moment at which the task file asks for a forecast's scores, if it does."""
        return self._source.task_file.as_of if self._source.task_file else None

    # Learning

    @in_one_snapshot
    def learn(
        self,
        task: AnyTask | str | None = None,
        learner: Learner | str | None = None,
        *,
        name: str | None = None,
    ) -> Model:
        """Learn from every labelled example. With `name`, store the model and its figures."""
        if name is not None:
            return self.train(task, learner, name=name).model
        chosen = self._as_learner(learner)
        return chosen.fit(self._as_task(task, chosen))

    @one_numeric_thread()
    @in_one_snapshot
    def train(
        self,
        task: AnyTask | str | None = None,
        learner: Learner | str | None = None,
        *,
        train: Names = (),
        test: Names = (),
        test_from: Any = None,
        folds: str | Path | None = None,
        name: str | None = None,
        output: str | Path | None = None,
        top: int | None = None,
    ) -> Training:
        """Learn from the folds `train`, and measure on them and on the folds `test`.

        `folds` is the column or file that holds them, where the source has none of its own. On a
        task with time, `test_from` is a date instead: moments from then on are the test, and
        training uses only the labels known by then. `name` stores the model, and `output` writes
        its file. `top` is the k of a link or `list` target's ranking figures. A fold or a date that
        leaves either side empty raises `RelearnError`.

        >>> with connect("fixtures/gym") as db:
        ...     task = db.task("count(visit) = 0", entity="member", horizon="28d")
        ...     db.train(task, "liftcover", test_from="2025-04-01").test.examples > 0
        True
        """
        if name is not None and name != self._just_checked:
            self.check_storable(name)
        self._just_checked = None
        if output is not None:
            self.check_output(output)
        run = RunRecord("learn", name)
        chosen = self._as_learner(learner)
        built, split = self._splits.one_split(
            self._as_task(task, chosen), fold_names(train), fold_names(test), test_from, folds
        )
        training = train_and_test(with_top(built, top), chosen, split)
        if output is not None:  # First, so that the work is safe whatever befalls the store.
            training.model.save(output)
        if name is not None:
            progress("Storing")
            with self.store.writing():
                self.store.save(name, training.model, training.metrics)
                record(self.store, run.ended("done"))
        return training

    @one_numeric_thread()
    @in_one_snapshot
    def cross_validate(
        self,
        task: AnyTask | str | None = None,
        learner: Learner | str | None = None,
        *,
        folds: int | str | Path | None = None,
        group: str | None = None,
        forward: bool | None = None,
        seed: int | None = None,
        time_limit: float | None = None,
        workers: int = 1,
        top: int | None = None,
    ) -> CrossValidation:
        """`folds` is a number, a column or a file; without it the source's own, else 5.

        `group` names a column whose values stay whole; `forward` tests each period on those
        before it, and is the default where one entity has labels at many moments.
        `seed` is the learner's unless given. The folds share `time_limit`.
        On Linux, `workers` processes may share the folds of a small local source.
        `top` is the k of a link or `list` target's ranking figures.
        """
        chosen = self._as_learner(learner)
        with running() as run:
            labelled, splits = self._folds(task, chosen, folds, group, forward, seed)
            result = cross_validate(with_top(labelled, top), chosen, splits, time_limit, workers)
        return replace(result, warnings=tuple(run.warnings))

    @one_numeric_thread()
    @in_one_snapshot
    def compare(
        self,
        task: AnyTask | str | None = None,
        learners: Lineup = (),
        *,
        folds: int | str | Path | None = None,
        group: str | None = None,
        forward: bool | None = None,
        seed: int | None = None,
        metric: str | None = None,
        time_limit: float | None = None,
        workers: int = 1,
    ) -> Comparison:
        """Cross-validate several learners on the same folds, and test each against the best.

        `learners` holds instances, or names with any settings, as in `"rrr:minacc=0.9"`. A dict
        gives each a label of your own. `metric` ranks them: without it, `auc_pr`, or `accuracy`
        for many classes, or `rmse` for a number. Each learner has the whole `time_limit` for its
        folds. The other arguments are those of `cross_validate`.

        The result prints as a table, and `rows()` has the same as dicts. A learner that cannot
        take the task gets a row with its `error`. If none can, this raises `RelearnError`.

        >>> with connect("fixtures/facts/schools.pl") as db:
        ...     sorted(row["learner"] for row in db.compare(learners=["rrr", "sls"]).rows())
        ['rrr', 'sls']
        """
        chosen = labelled_learners(learners, self.learner)
        with running() as run:
            labelled, splits = self._folds(task, task_setter(chosen), folds, group, forward, seed)
        result = compare(
            labelled, chosen, splits, metric=metric, time_limit=time_limit, workers=workers
        )
        return replace(result, warnings=tuple(dict.fromkeys((*run.warnings, *result.warnings))))

    @one_numeric_thread()
    @in_one_snapshot
    def propositionalize(self, task: AnyTask | str | None = None, **settings: Any) -> pa.Table:
        """A row per example, with a true-or-false column for each chain of related facts."""
        from relearn.mln.propositionalization import propositionalize

        return propositionalize(self._as_task(task), **settings)

    def learner(self, name: str | None = None, /, **settings: Any) -> Learner:
        """A learner by name. A task file supplies the name and settings that are not given."""
        file = self._source.task_file
        usual = (file and file.learner) or DEFAULT_LEARNER
        inherited = file.settings if file and name in (None, usual) else {}
        return learner_class(name or usual)(**{**inherited, **settings})

    # The store

    @property
    def store(self) -> Store:
        self._catalogs.check_open()
        if self._store is None:
            raise no_store(self._source.location)
        return self._store

    def check_storable(self, name: str) -> None:
        """Fail now if a model could not be stored under this name."""
        check_name(name)
        self.store.check_writable()
        self._just_checked = name

    def check_output(self, path: str | Path) -> None:
        """Fail now if this file cannot be written, or holds the data."""
        check_output(path, self._source.location)

    def save_model(self, name: str, model: Model, **metrics: Metrics) -> None:
        """Store a model, with its figures by split, in the place of any of that name."""
        self.check_storable(name)
        self._just_checked = None
        self.store.save(name, model, metrics)

    def load_model(self, name: str) -> Model:
        return self.store.load(name)

    def load_program(
        self,
        path: str | Path,
        target: str | None = None,
        *,
        time: str | None = None,
        exclude: Names = (),
        **question: Any,
    ) -> Model:
        """An LPAD, ProbLog or Markov logic program, with its own weights, as a model."""
        from relearn.inference import model_from_program

        return model_from_program(
            Path(path), self, self._tasks.spec(target, time, exclude, **question)
        )

    def drop_model(self, name: str) -> None:
        self.store.drop(name)

    def models(self) -> list[dict[str, Any]]:
        """Each stored model's name, learner, target, size, date and figures."""
        return self.store.listing()

    @one_numeric_thread()
    @in_one_snapshot
    def predict_into(
        self,
        table: str,
        model: Model | str,
        *,
        test: Names = (),
        top: int | None = None,
        label: str | None = None,
        as_of: Any = None,
        reasons: int = 0,
        new: bool = False,
    ) -> int:
        """Write predictions to a table beside the store, and return their number.

        `label` is what the store records as the table's model, if `model` is not a name.
        `top`, `as_of`, `reasons` and `new` are those of `Model.predict`.
        """
        from relearn.store.scoring import scores_to_write, uuid_keys

        name = outputs.table_name(table)
        outputs.check_replaceable(self.store, name)
        found = self.load_model(model) if isinstance(model, str) else model
        task = self.to_score(found, test, as_of=as_of)
        is_beside = self._store is self._own_store and self._source.home is self._source.backend
        content = scores_to_write(
            found, task, top, reasons, in_place=is_beside and not fold_names(test), new=new
        )
        model_name = model if isinstance(model, str) else label
        return outputs.write_predictions(self.store, name, content, model_name, uuid_keys(task))

    def _snapshot(self) -> AbstractContextManager[None]:
        return self._source.backend.snapshot()

    def _made_tables(self) -> frozenset[TableName]:
        return outputs.made_tables(self._own_store) if self._own_store else frozenset()

    def _as_task(self, task: AnyTask | str | None, learner: Learner | None = None) -> AnyTask:
        if task is None or isinstance(task, str):
            return self.task(task, seed=learner.seed if learner else 0, learner=learner)
        if not isinstance(task, AnyTask):
            given = type(task).__name__
            raise RelearnError(f"Expected a task or a target such as 'loan.status', not {given}.")
        return task

    def _folds(
        self,
        task: AnyTask | str | None,
        learner: Learner,
        folds: int | str | Path | None,
        group: str | None,
        forward: bool | None,
        seed: int | None,
    ) -> tuple[AnyTask, list[Split]]:
        built, seed = self._as_task(task, learner), learner.seed if seed is None else seed
        return self._splits.cross_validation(built, folds, group, forward, seed)

    def _as_learner(self, learner: Learner | str | None) -> Learner:
        if learner is None or isinstance(learner, str):
            return self.learner(learner)
        if not isinstance(learner, Learner):
            raise RelearnError(
                f"Expected a learner's name or an instance such as Boost(), not {learner!r}."
            )
        return learner
