"""`connect` and `Database`: the Python face, which the commands use too.

This file is mostly the reference of each method. The work is done by the parts that a `Database`
holds: `Catalogs` reads the source, `TaskBuilder` gathers examples, `SplitChooser` divides them,
and `Store` keeps models.
"""

from __future__ import annotations

import datetime
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from typing import Any, Self, TypeAlias

import pyarrow as pa

from relearn.backends.base import TableName
from relearn.backends.snapshots import in_one_snapshot
from relearn.catalog.options import SOURCE_SETTINGS
from relearn.catalog.schema import Catalog
from relearn.engine.dialects import dialect_named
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
from relearn.models.scoring import UNWEIGHTED, task_of, task_to_score, with_top
from relearn.runtime import progress, running
from relearn.sources.catalogs import Catalogs
from relearn.sources.databases import DEFAULT_WAIT, Access, shown
from relearn.sources.description import description
from relearn.sources.protection import check_output
from relearn.sources.source import open_source
from relearn.sources.task_builder import TaskBuilder
from relearn.store import outputs
from relearn.store.locating import is_same_database, no_store, own_store, separate_store
from relearn.store.outputs import scores_to_write, uuid_keys
from relearn.store.runs import RunRecord, record
from relearn.store.store import Store, check_name
from relearn.suggestions import suggested_questions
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
    """Open a source of data, to describe it, learn from it and score it.

    Args:
        source: A file or a folder of files, a task file, a database's address, an open connection,
            or a dict of data frames by table name.
        store: Another database, for models and predictions. Without it they go into the source,
            which must then be a database.
        threads: How many threads the database may use. Without it, the database decides.
        memory: How much memory the database may use, such as `"4GB"`.
        wait: The seconds to wait for another process's lock.
        program: The Markov logic program that declares the predicates of a lone Alchemy `.db`.
        **options: How to read the data, such as `date_order="dmy"` or `delimiter=";"`.

    Returns:
        The open source. Close it, or use it in a `with` block.

    Raises:
        RelearnError: The source is missing, locked or unreadable, or an option is unknown.

    Examples:
        >>> with relearn.connect("fixtures/gym") as gym:
        ...     sorted(table["name"] for table in gym.describe()["tables"])
        ['complaint', 'member', 'visit']
    """
    for name in options.keys() - set(SOURCE_SETTINGS):
        raise RelearnError(f"A source has no setting {name!r}. {nearest(name, SOURCE_SETTINGS)}")
    return Database(source, store, Access(threads, memory, wait), options, program)


class Database:
    """An open source. Make one with `connect`, and close it or use it in a `with` block.

    Wherever a method takes a `task`, a target such as `"member.cancelled"` will do, and None stands
    for the source's own. Wherever it takes a `learner`, a name such as `"liftcover"` will do, and
    None stands for the task file's learner, or else `boost`.

    The examples of its methods, and of `Model`'s, begin from this one.

    Examples:
        >>> import relearn
        >>> db = relearn.connect("fixtures/gym", store="models.duckdb")
        >>> model = db.learn("member.cancelled", "liftcover")
        >>> db.close()
    """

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
        """Drop the work tables. A connection that was handed in stays open.

        Closing twice does no harm. Any later use raises `RelearnError`.

        Examples:
            >>> relearn.connect("fixtures/gym").close()
        """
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
        """Tell what relearn found in the source.

        Args:
            task: With it, the result also tells of the task's examples, modes and likely leaks.

        Returns:
            What `relearn describe --json` prints: `tables` with their column kinds, `foreign_keys`
            and `warnings`. For a task it has `targets` and `modes`, and without one `questions`.

        Raises:
            RelearnError: The target names no column or predicate.

        Examples:
            >>> len(db.describe()["foreign_keys"])
            2
        """
        if task is None and not self.has_task:
            return description(self.catalog) | {"questions": suggested_questions(self.catalog)}
        built = self._as_task(task)
        return description(built.catalog, built) | {"questions": []}

    def task(
        self,
        target: str | None = None,
        *,
        time: str | None = None,
        exclude: Names = (),
        entity: str | Sequence[str] | None = None,
        horizon: Length | None = None,
        where: str | None = None,
        assuming: str | None = None,
        every: Length | None = None,
        test_from: Any = None,
        seed: int = 0,
        learner: Learner | None = None,
        keep: Names = (),
        lead: Length | None = None,
        steps: int | None = None,
    ) -> AnyTask:
        """Say what to predict, and gather the examples to learn it from.

        Args:
            target: A column, a comparison, a link table or a predicate. Or a measure of the
                `horizon` after each moment, such as `count(visit) = 0`. Without it, the source's
                own.
            time: The column that holds each example's moment. Rows from then on are hidden from it.
                With a measure and no `entity`, each row of its table is asked about once.
            exclude: The tables and columns that no rule may use.
            entity: A table, a key column, or several of one table. With it the task is a forecast,
                whose examples are these entities at a series of moments. A measure with neither
                `entity` nor `time` is one series for the whole source.
            horizon: How far a forecast looks ahead, such as `"28d"`. With `time` alone, how long a
                label takes to be known.
            where: A test of what the model may see, which says who is an example.
            assuming: A test of anything, which narrows only training and testing.
            every: How far apart a forecast's moments lie.
            test_from: The date from which `train` will count a forecast's moments. Giving it here
                too saves making the labels twice.
            seed: Decides which negatives are sampled.
            learner: The learner that the task is for. A generative one, given no target, learns
                every predicate.
            keep: The columns that rules may use, though they would be hidden or left out as leaks.
            lead: How long after the moment the horizon begins.
            steps: How many horizons in a row to forecast from each moment. The key gains `step`.

        Returns:
            The task, to pass to `learn`, `train` or `cross_validate`.

        Raises:
            RelearnError: A name is unknown, or a condition has a mistake. The message points at it.

        Examples:
            >>> db.task("count(visit) = 0", entity="member", horizon="28d").keys.column_names
            ['member_id', 'as_of']
        """
        generative = learner is not None and learner.generative
        question = {"entity": entity, "horizon": horizon, "where": where, "assuming": assuming}
        spec = self._tasks.spec(
            target, time, exclude, keep, **question, every=every, lead=lead, steps=steps
        )
        is_forecast = spec.entity or (spec.horizon and not spec.time)
        if is_forecast and (start := self._splits.test_from(test_from)) is not None:
            spec = replace(spec, test_from=str(start))
        # A program's clauses may name a table that no key leads to.
        joined_only = not getattr(learner, "program", None)
        return self._tasks.build(spec, seed, generative, joined_only=joined_only)

    def examples(
        self, task: AnyTask | str | None = None, *, test_from: Any = None, as_of: Any = None
    ) -> pa.Table:
        """List a task's examples.

        Args:
            task: The task, or its target.
            test_from: The date from which a forecast's moments are counted, as in `train`.
            as_of: For a forecast, list the rows that would be scored at this moment, with no label.

        Returns:
            An Arrow table of the key, `as_of` if the task has time, and `label`.

        Raises:
            RelearnError: `as_of` is given, and the task is no forecast.

        Examples:
            >>> db.examples("member.cancelled").column_names
            ['member_id', 'label']
        """
        built = with_moment_at(self._as_task(task), self._splits.test_from(test_from))
        if as_of is not None and built.parts[0].target.forecast is None:
            raise RelearnError("--as-of is for a forecast. Give --for and --horizon too.")
        if as_of is not None:
            built = self._tasks.build(replace(built.spec, as_of=str(as_of)))
        return example_table(built)

    @one_numeric_thread()
    @in_one_snapshot
    def features(
        self,
        task: AnyTask | str | None = None,
        count: int = 100,
        *,
        test_from: Any = None,
        seed: int = 0,
    ) -> pa.Table:
        """Measure every example, for a model of your own. No value sees past its example's moment.

        Args:
            task: The task, or its target.
            count: The most measurements.
            test_from: Only the labels known by this date choose them. All examples are measured.
            seed: Seeds the sample that chooses them.

        Returns:
            An Arrow table: the columns of `examples`, and then the measurements, best first.

        Raises:
            RelearnError: The target is a `list`, or no example has a label.

        Examples:
            >>> db.features("member.cancelled", count=3).num_columns
            5
        """
        return self._chosen_features(task, count, test_from, seed).table()

    @one_numeric_thread()
    @in_one_snapshot
    def features_sql(
        self,
        task: AnyTask | str | None = None,
        count: int = 100,
        dialect: str | None = None,
        *,
        test_from: Any = None,
        seed: int = 0,
    ) -> str:
        """Give the table of `features` as one query, which runs without relearn.

        Args:
            task: The task, or its target.
            count: The most measurements.
            dialect: As for `Model.to_sql`. Without it, the source's own.
            test_from: As for `features`.
            seed: As for `features`.

        Returns:
            The query's text.

        Raises:
            RelearnError: As for `features`; or the dialect is unknown, or the target is a link.

        Examples:
            >>> '"label"' in db.features_sql("member.cancelled", count=3)
            True
        """
        dialect = dialect_named(dialect or self.dialect)
        return str(self._chosen_features(task, count, test_from, seed).query(dialect))

    def _chosen_features(
        self, task: AnyTask | str | None, count: int, test_from: Any, seed: int
    ) -> Any:
        from relearn.boost.feature_table import ChosenFeatures

        built, split = self._splits.one_split(self._as_task(task), (), (), test_from, None)
        return ChosenFeatures(built, split.tasks(built)[0] if split else built, count, seed)

    def task_for(self, spec: TaskSpec) -> AnyTask:
        """Build the task that a model remembers, on this data.

        Args:
            spec: The task as plain data, which a model keeps as `model.frame.spec`.

        Returns:
            The task, with this source's examples.

        Raises:
            RelearnError: The source lacks a table or a column that the task names.

        Examples:
            >>> db.task_for(model.frame.spec).keys.column_names
            ['member_id']
        """
        return self._tasks.rebuild(spec)

    def held_out(
        self,
        model: Model,
        folds: Names = (),
        *,
        test_from: Any = None,
        fold_source: str | Path | None = None,
    ) -> AnyTask:
        """Choose the examples to test a model on, and hide their labels from its rules.

        Args:
            model: The model whose task it is.
            folds: The names of the folds to test on.
            test_from: In place of `folds`, test on the examples from this moment on.
            fold_source: The column or file that holds the folds, where the source has none of its
                own.

        Returns:
            The model's task on those examples. With neither `folds` nor `test_from`, on all.

        Raises:
            RelearnError: Both `folds` and `test_from` are given, or a fold is unknown.

        Examples:
            >>> students = db.held_out(model, "student", fold_source="member.plan")
            >>> 0 < len(students) < len(db.held_out(model))
            True
        """
        names = fold_names(folds)
        start = self._splits.test_from(test_from, names)
        task = task_of(model, self, **({"test_from": str(start)} if start is not None else {}))
        return self._splits.test_side(task, names, start, fold_source)

    def to_score(self, model: Model, folds: Names = (), *, as_of: Any = None) -> AnyTask:
        """Choose the examples that `predict` scores.

        Args:
            model: The model whose task it is.
            folds: The names of the folds to score. Without them, every example.
            as_of: A forecast's moment. Without it the task file's, or else the end of the data.

        Returns:
            A task to pass to `Model.predict`.

        Raises:
            RelearnError: Both `folds` and `as_of` are given, or `as_of` is and the model is no
                forecast.

        Examples:
            >>> model.predict(db.to_score(model)).column_names
            ['member_id', 'probability']
        """
        if fold_names(folds) and as_of is not None:
            raise RelearnError("Choose one of --test and --as-of.")
        if names := fold_names(folds):
            return self._splits.test_side(task_of(model, self, **UNWEIGHTED), names, None, None)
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
        """Learn from every labelled example.

        Args:
            task: The task, or its target.
            learner: The learner, or its name.
            name: Store the model and its figures under this name.

        Returns:
            The model. Print it to read it.

        Raises:
            RelearnError: The task has no labelled examples, the learner cannot take its kind of
                target, or `name` is given and there is no store to write to.

        Examples:
            >>> db.learn("member.cancelled").learner
            'boost'
        """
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
        """Learn from some examples, and measure the model on them and on others.

        Args:
            task: The task, or its target.
            learner: The learner, or its name.
            train: The folds to learn from. Without them, all but those of `test`.
            test: The folds to hold out.
            test_from: On a task with time, a date in place of folds. Moments from then on are the
                test, and training uses only the labels known by then.
            folds: The column or file that holds the folds, where the source has none of its own.
            name: Store the model and its figures under this name.
            output: Write the model's file here.
            top: The k of a link or `list` target's ranking figures.

        Returns:
            The model, with its figures in training and in any test.

        Raises:
            RelearnError: A fold or a date leaves either side empty, or `name` or `output` cannot be
                written. Both are checked before learning starts.

        Examples:
            >>> task = db.task("member.cancelled", time="member.renews_on")
            >>> db.train(task, test_from="2025-11-01").test.examples > 0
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
            chosen._weighted(self._as_task(task, chosen)),
            fold_names(train),
            fold_names(test),
            test_from,
            folds,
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
        """Test on each fold in turn, after learning from the others.

        Args:
            task: The task, or its target.
            learner: The learner, or its name.
            folds: A number, or the column or file that holds them. Without it the source's own,
                else 5.
            group: A column whose equal values stay in one fold.
            forward: Whether to test each period on those before it. That is the default where one
                entity has labels at many moments.
            seed: Decides how examples are dealt into folds. Without it, the learner's.
            time_limit: The seconds that all the folds share.
            workers: On Linux, how many processes may share the folds of a small local source.
            top: The k of a link or `list` target's ranking figures.

        Returns:
            Each fold's model and figures, and their mean.

        Raises:
            RelearnError: The folds cannot be read, or one has no labelled examples.

        Examples:
            >>> result = db.cross_validate("member.cancelled", folds=2)
            >>> len(result.folds), result.mean.auc_roc > 0.5
            (2, True)
        """
        chosen = self._as_learner(learner)
        with running() as run:
            built = chosen._weighted(self._as_task(task, chosen))
            labelled, splits = self._folds(built, chosen, folds, group, forward, seed)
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

        Args:
            task: The task, or its target.
            learners: Instances, or names with any settings, as in `"rrr:minacc=0.9"`. A dict gives
                each a label of your own.
            folds: As for `cross_validate`.
            group: As for `cross_validate`.
            forward: As for `cross_validate`.
            seed: As for `cross_validate`.
            metric: The figure that ranks them. Without it `auc_pr`, or `accuracy` for many classes,
                or `rmse` for a number.
            time_limit: The seconds that each learner has for all its folds.
            workers: As for `cross_validate`.

        Returns:
            A row for each learner, the best first. It prints as a table. A learner that cannot take
            the task gets a row with its `error`.

        Raises:
            RelearnError: No learner can take the task, or `metric` does not apply to it.

        Examples:
            >>> with relearn.connect("fixtures/facts/schools.pl") as schools:
            ...     result = schools.compare(learners=["rrr", "sls"])
            >>> sorted(row["learner"] for row in result.rows())
            ['rrr', 'sls']
        """
        chosen = labelled_learners(learners, self.learner)
        with running() as run:
            setter = task_setter(chosen)
            built = self._as_task(task, setter)
            # The figures can be weighted only if every learner is.
            weighted = [learner._weighted(built) for learner in chosen.values()]
            is_agreed = all(each.spec == weighted[0].spec for each in weighted)
            built = weighted[0] if is_agreed else built
            labelled, splits = self._folds(built, setter, folds, group, forward, seed)
        result = compare(
            labelled, chosen, splits, metric=metric, time_limit=time_limit, workers=workers
        )
        return replace(result, warnings=tuple(dict.fromkeys((*run.warnings, *result.warnings))))

    @one_numeric_thread()
    @in_one_snapshot
    def propositionalize(self, task: AnyTask | str | None = None, **settings: Any) -> pa.Table:
        """Flatten a task into one table, for a learner that takes no related tables.

        Args:
            task: The task, or its target.
            **settings: Those of `relearn propositionalize --set`, such as `chain_length` and
                `max_columns`.

        Returns:
            An Arrow table with a row per example: its key, a true-or-false column for each chain of
            related facts, and `label`.

        Raises:
            RelearnError: A setting is unknown, or the task has several targets.

        Examples:
            >>> flat = db.propositionalize("member.cancelled", chain_length=2)
            >>> flat.column_names[0], flat.column_names[-1]
            ('member_id', 'label')
        """
        from relearn.mln.propositionalization import propositionalize

        return propositionalize(self._as_task(task), **settings)

    def learner(self, name: str | None = None, /, **settings: Any) -> Learner:
        """Make a learner. A task file supplies the name and the settings that are not given.

        Args:
            name: One of those that `relearn learners` lists. Without it the task file's, else
                `boost`.
            **settings: The learner's own settings.

        Returns:
            The learner, ready to `fit`.

        Raises:
            RelearnError: The name or a setting is unknown, or a value is out of range.

        Examples:
            >>> db.learner("liftcover", seed=7).seed
            7
        """
        file = self._source.task_file
        usual = (file and file.learner) or DEFAULT_LEARNER
        inherited = file.settings if file and name in (None, usual) else {}
        return learner_class(name or usual)(**{**inherited, **settings})

    # The store

    @property
    def store(self) -> Store:
        """Where models and predictions are kept: the `store` of `connect`, or else the source.

        Raises:
            RelearnError: The source is files, and `connect` was given no `store`.
        """
        self._catalogs.check_open()
        if self._store is None:
            raise no_store(self._source.location)
        return self._store

    def check_storable(self, name: str) -> None:
        """Fail now, before any long work, if a model could not be stored.

        Args:
            name: The name that the model would have.

        Raises:
            RelearnError: The name is blank or unprintable, or there is no store to write to.

        Examples:
            >>> db.check_storable("churn")
        """
        check_name(name)
        self.store.check_writable()
        self._just_checked = name

    def check_output(self, path: str | Path) -> None:
        """Fail now, before any long work, if a file could not be written.

        Args:
            path: Where the file would go.

        Raises:
            RelearnError: It cannot be written, or it holds the source's data.

        Examples:
            >>> db.check_output("churn.json")
        """
        check_output(path, self._source.location)

    def save_model(self, name: str, model: Model, **metrics: Metrics) -> None:
        """Store a model, in the place of any of that name.

        Args:
            name: Any printable text.
            model: The model.
            **metrics: Figures to store with it, by split, such as `train=` and `test=`.

        Raises:
            RelearnError: As for `check_storable`.

        Examples:
            >>> db.save_model("churn", model, train=model.evaluate(db))
        """
        self.check_storable(name)
        self._just_checked = None
        self.store.save(name, model, metrics)

    def load_model(self, name: str) -> Model:
        """Read a model from the store. `relearn.load_model` reads one from a file.

        Args:
            name: The name that it was stored under.

        Returns:
            The model.

        Raises:
            RelearnError: There is no store, or no such model in it.

        Examples:
            >>> db.save_model("churn", model)
            >>> db.load_model("churn").learner
            'liftcover'
        """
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
        """Read a program, with the weights written in it, as a model of this source.

        Args:
            path: An LPAD, ProbLog or Markov logic program.
            target: What it is to predict, as for `task`.
            time: As for `task`.
            exclude: As for `task`.
            **question: Such as `entity`, `horizon` and `where`, as for `task`.

        Returns:
            A model that predicts and explains as a learned one does.

        Raises:
            RelearnError: The program has a mistake, or does not fit the source or the target.

        Examples:
            >>> with open("churn.pl", "w") as file:
            ...     _ = file.write(model.export("lpad"))
            >>> db.load_program("churn.pl", "member.cancelled").predict(db).column_names
            ['member_id', 'probability']
        """
        from relearn.inference import model_from_program

        return model_from_program(
            Path(path), self, self._tasks.spec(target, time, exclude, **question)
        )

    def drop_model(self, name: str) -> None:
        """Remove a model from the store, with its rules and figures.

        Args:
            name: The name that it was stored under.

        Raises:
            RelearnError: There is no such model, or the store cannot be written.

        Examples:
            >>> db.save_model("draft", model)
            >>> db.drop_model("draft")
        """
        self.store.drop(name)

    def models(self) -> list[dict[str, Any]]:
        """List the stored models.

        Returns:
            In order of name, a dict for each: `model`, `learner`, `target`, `rule_count`,
            `created_at` and `metrics`.

        Raises:
            RelearnError: There is no store.

        Examples:
            >>> db.save_model("churn", model)
            >>> "churn" in [row["model"] for row in db.models()]
            True
        """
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
        among: str | None = None,
        interval: float | None = None,
    ) -> int:
        """Write predictions to a table in the store's database.

        Args:
            table: The table to make. One that relearn made earlier is replaced.
            model: The model, or the name that it is stored under.
            test: The folds to score. Without them, every example.
            top: As for `Model.predict`.
            label: What the store records as the table's model, if `model` is not a name.
            as_of: As for `Model.predict`.
            reasons: As for `Model.predict`.
            new: As for `Model.predict`.
            among: As for `Model.predict`.
            interval: As for `Model.predict`. Without it, any that the task file asks for.

        Returns:
            The number of rows written.

        Raises:
            RelearnError: There is no store to write to, or a table of yours has that name.

        Examples:
            >>> db.predict_into("scores", model) == len(db.examples("member.cancelled"))
            True
        """
        name = outputs.table_name(table)
        outputs.check_replaceable(self.store, name)
        found = self.load_model(model) if isinstance(model, str) else model
        task = self.to_score(found, test, as_of=as_of)
        is_beside = self._store is self._own_store and self._source.home is self._source.backend
        content = scores_to_write(
            found,
            task,
            top,
            reasons,
            in_place=is_beside and not fold_names(test),
            new=new,
            among=self._among(among),
            interval=self._interval(interval),
        )
        model_name = model if isinstance(model, str) else label
        return outputs.write_predictions(self.store, name, content, model_name, uuid_keys(task))

    def _interval(self, given: float | None) -> float | None:
        file = self._source.task_file
        return file.interval if given is None and file else given

    def _among(self, given: str | None) -> str | None:
        file = self._source.task_file
        return file.among if given is None and file else given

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
