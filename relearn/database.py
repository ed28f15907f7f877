"""`connect` and `Database`: the Python face, which the commands use too."""

from __future__ import annotations

import json
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self, TypeAlias

import pyarrow as pa

from relearn.backends.base import TableName
from relearn.catalog.options import SOURCE_SETTINGS
from relearn.catalog.schema import Catalog
from relearn.errors import RelearnError, nearest
from relearn.evaluation.comparison import Comparison, compare
from relearn.evaluation.folds import FoldsFile, chosen_splits, names_a_file
from relearn.evaluation.splits import Split, named_split
from relearn.evaluation.training import Training, train_and_test
from relearn.evaluation.validation import CrossValidation, cross_validate
from relearn.learning.base import Learner
from relearn.learning.lineup import Lineup, labelled_learners, task_setter
from relearn.learning.registry import DEFAULT_LEARNER, learner_class
from relearn.metrics import Metrics
from relearn.models.base import Model
from relearn.runtime import progress, running
from relearn.sources.databases import DEFAULT_WAIT, Access, shown
from relearn.sources.description import description
from relearn.sources.protection import check_output
from relearn.sources.source import open_source
from relearn.store import outputs
from relearn.store.locating import is_same_database, no_store, own_store, separate_store
from relearn.store.runs import RunRecord, record
from relearn.store.store import Store, check_name
from relearn.task.spec import TaskSpec
from relearn.task.task import AnyTask

Names: TypeAlias = str | Iterable[str]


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
        self._given_options = options
        self._catalogs: dict[str, Catalog] = {}
        self._closed = False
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
        if not self._closed:
            self._closed = True
            self._source.close()

    # Tasks

    @property
    def catalog(self) -> Catalog:
        """The tables, keys and predicates."""
        return self._catalog(self._source.options)

    @property
    def dialect(self) -> str:
        """The SQL that the source's own database speaks; for files, DuckDB's."""
        return (self._source.home or self._source.backend).dialect

    def describe(self, task: AnyTask | str | None = None) -> dict[str, Any]:
        """Tables, keys and column kinds; with a task, its examples, modes and leak warnings."""
        if task is None:
            return description(self.catalog)
        built = self._as_task(task)
        return description(built.catalog, built)

    def task(
        self,
        target: str | None = None,
        *,
        time: str | None = None,
        exclude: Names = (),
        seed: int = 0,
        learner: Learner | None = None,
    ) -> AnyTask:
        """What to predict. Without a target it is the source's own, or, for a generative
        `learner`, every predicate."""
        generative = learner is not None and learner.generative
        return self._build(self._spec(target, time, exclude), seed, generative)

    def task_for(self, spec: TaskSpec) -> AnyTask:
        """The task that a model remembers, on this data."""
        options = {**self._source.options, **spec.options, **self._given_options}
        return self._build(replace(spec, options=options))

    def held_out(self, model: Model, folds: Names = ()) -> AnyTask:
        """The model's task on these folds, whose labels are hidden from it; else on everything."""
        from relearn.models.scoring import task_of

        task = task_of(model, self)
        names = _listed(folds)
        return named_split(task, test=names).tasks(task)[1] if names else task

    # Learning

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

    def train(
        self,
        task: AnyTask | str | None = None,
        learner: Learner | str | None = None,
        *,
        train: Names = (),
        test: Names = (),
        name: str | None = None,
        output: str | Path | None = None,
    ) -> Training:
        """Learn from the folds `train`, and measure on them and on the folds `test`."""
        if name is not None:
            self.check_storable(name)
        if output is not None:
            self.check_output(output)
        run = RunRecord("learn", name)
        chosen = self._as_learner(learner)
        built = self._as_task(task, chosen)
        trained, tested = _listed(train), _listed(test)
        split: Split | None = named_split(built, trained, tested) if trained or tested else None
        training = train_and_test(built, chosen, split)
        if output is not None:  # First, so that the work is safe whatever befalls the store.
            training.model.save(output)
        if name is not None:
            progress("Storing")
            with self.store.writing():
                self.store.save(name, training.model, training.metrics)
                record(self.store, run.ended("done"))
        return training

    def cross_validate(
        self,
        task: AnyTask | str | None = None,
        learner: Learner | str | None = None,
        *,
        folds: int | str | Path | None = None,
        group: str | None = None,
        forward: bool = False,
        seed: int | None = None,
        time_limit: float | None = None,
        workers: int = 1,
    ) -> CrossValidation:
        """`folds` is a number, a column or a file; without it the source's own, else 5.

        `group` names a column whose values stay whole; `forward` tests each period on those
        before it. `seed` is the learner's unless given. The folds share `time_limit`.
        On Linux, `workers` processes may share the folds of a small local source.
        """
        chosen = self._as_learner(learner)
        with running() as run:
            labelled, splits = self._splits(task, chosen, folds, group, forward, seed)
            result = cross_validate(labelled, chosen, splits, time_limit, workers)
        return replace(result, warnings=tuple(run.warnings))

    def compare(
        self,
        task: AnyTask | str | None = None,
        learners: Lineup = (),
        *,
        folds: int | str | Path | None = None,
        group: str | None = None,
        forward: bool = False,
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
            labelled, splits = self._splits(task, task_setter(chosen), folds, group, forward, seed)
        result = compare(
            labelled, chosen, splits, metric=metric, time_limit=time_limit, workers=workers
        )
        return replace(result, warnings=tuple(dict.fromkeys((*run.warnings, *result.warnings))))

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
        self._check_open()
        if self._store is None:
            raise no_store(self._source.location)
        return self._store

    def check_storable(self, name: str) -> None:
        """Fail now if a model could not be stored under this name."""
        check_name(name)
        self.store.check_writable()

    def check_output(self, path: str | Path) -> None:
        """Fail now if this file cannot be written, or holds the data."""
        check_output(path, self._source.location)

    def save_model(self, name: str, model: Model, **metrics: Metrics) -> None:
        """Store a model, with its figures by split, in the place of any of that name."""
        self.check_storable(name)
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
    ) -> Model:
        """An LPAD, ProbLog or Markov logic program, with its own weights, as a model."""
        from relearn.inference import model_from_program

        return model_from_program(Path(path), self, self._spec(target, time, exclude))

    def drop_model(self, name: str) -> None:
        self.store.drop(name)

    def models(self) -> list[dict[str, Any]]:
        """Each stored model's name, learner, target, size, date and figures."""
        return self.store.listing()

    def predict_into(
        self,
        table: str,
        model: Model | str,
        *,
        test: Names = (),
        top: int | None = None,
        label: str | None = None,
    ) -> int:
        """Write predictions to a table beside the store, and return their number.

        `label` is what the store records as the table's model, if `model` is not a name.
        """
        from relearn.store.scoring import scores_to_write, uuid_keys

        name = outputs.table_name(table)
        outputs.check_replaceable(self.store, name)
        found = self.load_model(model) if isinstance(model, str) else model
        task = self.held_out(found, test)
        is_beside = self._store is self._own_store and self._source.home is self._source.backend
        content = scores_to_write(found, task, top, in_place=is_beside and not _listed(test))
        model_name = model if isinstance(model, str) else label
        return outputs.write_predictions(self.store, name, content, model_name, uuid_keys(task))

    def _check_open(self) -> None:
        if self._closed:
            raise RelearnError(f"{shown(self._source.location)} was closed. Connect again.")

    def _catalog(self, options: Any, target: str | None = None) -> Catalog:
        self._check_open()
        facts = self._source.facts
        if facts is not None and not self._source.is_beside_facts(target):
            return facts
        from relearn.catalog.discovery import read_catalog

        # What a model resolved when it was learned shapes its task, not the catalog.
        key = json.dumps({**options, "resolved": None}, sort_keys=True, default=str)
        if key not in self._catalogs or self._source.may_change:
            progress("Finding keys and column kinds")
            ignored = self._made_tables() | self._source.fact_tables
            self._catalogs[key] = read_catalog(self._source.backend, options, ignored=ignored)
        return self._catalogs[key]

    def _made_tables(self) -> frozenset[TableName]:
        return outputs.made_tables(self._own_store) if self._own_store else frozenset()

    def _spec(self, target: str | None, time: str | None, exclude: Names) -> TaskSpec:
        base = self._source.task_file.spec if self._source.task_file else TaskSpec()
        excluded = (exclude,) if isinstance(exclude, str) else tuple(exclude)
        excluded = tuple(dict.fromkeys(base.exclude + excluded))
        return TaskSpec(target or base.target, time or base.time, excluded, self._source.options)

    def _build(self, spec: TaskSpec, seed: int = 0, generative: bool = False) -> AnyTask:
        catalog = self._catalog(spec.options, spec.target)
        progress("Gathering the examples")
        if catalog.declarations is None:
            from relearn.task.from_tables import table_task

            return table_task(catalog, spec, seed=seed)
        from relearn.task.from_facts import fact_task

        return fact_task(catalog, spec, seed=seed, every_predicate=generative and not spec.target)

    def _as_task(self, task: AnyTask | str | None, learner: Learner | None = None) -> AnyTask:
        if task is None or isinstance(task, str):
            return self.task(task, seed=learner.seed if learner else 0, learner=learner)
        if not isinstance(task, AnyTask):
            given = type(task).__name__
            raise RelearnError(f"Expected a task or a target such as 'loan.status', not {given}.")
        return task

    def _splits(
        self,
        task: AnyTask | str | None,
        learner: Learner,
        folds: int | str | Path | None,
        group: str | None,
        forward: bool,
        seed: int | None,
    ) -> tuple[AnyTask, list[Split]]:
        """The labelled examples and their folds. A task file chooses where the caller has not."""
        if (file := self._source.task_file) and folds is None and group is None and not forward:
            folds, group, forward = file.folds, file.group, file.forward
        return chosen_splits(
            self._as_task(task, learner),
            _read_folds(folds),
            group=group,
            forward=forward,
            seed=learner.seed if seed is None else seed,
        )

    def _as_learner(self, learner: Learner | str | None) -> Learner:
        if learner is None or isinstance(learner, str):
            return self.learner(learner)
        if not isinstance(learner, Learner):
            raise RelearnError(
                f"Expected a learner's name or an instance such as Boost(), not {learner!r}."
            )
        return learner


def _read_folds(folds: Any) -> Any:
    if not names_a_file(folds):
        return folds
    from relearn.sources.tables import read_table_file

    if not Path(folds).is_file():
        raise RelearnError(f"There is no folds file {folds}. Check the path.")
    return FoldsFile(Path(folds), read_table_file(folds))


def _listed(folds: Names) -> Sequence[str]:
    names = folds.split(",") if isinstance(folds, str) else map(str, folds)
    return [name.strip() for name in names if name.strip()]
