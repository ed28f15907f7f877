"""What every learner has in common: its settings, `fit`, and the warnings that go with it."""

from __future__ import annotations

import dataclasses
import time
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar, Self, dataclass_transform

import numpy as np

from relearn.backends.snapshots import in_one_snapshot
from relearn.catalog.schema import Table
from relearn.errors import Note, RelearnError, nearest, some
from relearn.learning.settings import Setting, setting, settings_of
from relearn.models.base import Model
from relearn.models.composite import CompositeModel
from relearn.models.rules import Provenance, Unused
from relearn.runtime import (
    collecting_rarely,
    held_back,
    running,
    seconds_left,
    should_stop,
    stopping_on_interrupt,
    warn,
    was_interrupted,
)
from relearn.task.draft import NO_JOIN
from relearn.task.facts.graph import is_of_triples
from relearn.task.reading import reading
from relearn.task.task import AnyTask, JointTask, Task
from relearn.task.time.leaks import leak_messages, with_leaks
from relearn.thread_pools import one_numeric_thread

EXCLUDED, EMPTY = "it was excluded", "it has no rows"
LEAKING = "its rows seem to give the label away"
UNJOINED = "no key leads to it from the examples"


@dataclass_transform(kw_only_default=True)
class _Settings:
    """Makes each subclass a keyword-only dataclass, and remembers which settings were given."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(kw_only=True)(cls)

    def __new__(cls, **given: Any) -> Self:
        known = [field.name for field in dataclasses.fields(cls)]  # type: ignore[arg-type]
        for name in given:
            if name not in known:
                owner = getattr(cls, "name", cls.__name__)
                raise RelearnError(f"{owner} has no setting {name!r}. {nearest(name, known)}")
        self = super().__new__(cls)
        vars(self)["_given"] = frozenset(given)
        return self


class Learner(_Settings, ABC):
    """A way to learn a model. The constructor stores settings, and `fit` does the work.

    Each learner adds settings of its own, which `settings()` and `relearn learners` explain. To
    write one, declare its settings with `setting`, and implement `_fit`.

    Attributes:
        program: A file of clauses: to weigh, or to start a search from.
        seed: Seeds every random choice.
        time_limit: The seconds after which `fit` returns the best model so far.

    Raises:
        RelearnError: A setting is unknown or out of range, or the learner takes no `program`.

    Examples:
        >>> relearn.LiftCover(time_limit=60).name
        'liftcover'
    """

    name: ClassVar[str]
    target_kinds: ClassVar[tuple[str, ...]] = ("binary",)
    """What `_fit` takes. Many classes are otherwise learned one against the rest."""
    generative: ClassVar[bool] = False
    """Whether, given no target, it learns every predicate."""
    takes_program: ClassVar[bool] = True

    program: str | Path | None = None
    """A file of clauses: to weigh, or to start a search from."""
    seed: int = setting(0, "Seeds every random choice.", minimum=0)
    time_limit: float | None = setting(None, "Seconds, then the best model so far.", minimum=0)

    def __post_init__(self) -> None:
        for name, declared in self.settings().items():
            setattr(self, name, declared.checked(getattr(self, name)))
        if self.program is not None and not self.takes_program:
            raise RelearnError(
                f"{self.name} does not start from a program. Leave out --program, or learn its "
                "weights with --learner emblem (an LPAD) or mln-weights (Markov logic)."
            )

    @classmethod
    def settings(cls) -> Mapping[str, Setting]:
        """List this learner's settings.

        Returns:
            By name, each one's `default`, `help`, `type`, `choices`, `minimum` and `maximum`.

        Examples:
            >>> relearn.Boost.settings()["seed"].help
            'Seeds every random choice.'
        """
        return settings_of(cls)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Give the value of every setting.

        Args:
            deep: Not read. scikit-learn passes it.

        Returns:
            The values by name, with `program`.

        Examples:
            >>> relearn.LiftCover(seed=7).get_params()["seed"]
            7
        """
        program = None if self.program is None else str(self.program)
        return {name: getattr(self, name) for name in self.settings()} | {"program": program}

    def set_params(self, **changes: Any) -> Self:
        """Change some settings in place, as scikit-learn's searches do.

        Args:
            **changes: The new values by name.

        Returns:
            This learner.

        Raises:
            RelearnError: A setting is unknown or out of range. Nothing has changed then.

        Examples:
            >>> relearn.LiftCover().set_params(seed=7).seed
            7
        """
        vars(self).update(vars(self.with_params(**changes)))
        return self

    def __sklearn_clone__(self) -> Self:
        """scikit-learn would pass every setting, and the defaults would then count as chosen."""
        return self.with_params()

    def with_params(self, **changes: Any) -> Self:
        """Copy this learner with some settings changed.

        Args:
            **changes: The new values by name.

        Returns:
            The copy. This learner stays as it is.

        Raises:
            RelearnError: A setting is unknown or out of range.

        Examples:
            >>> relearn.LiftCover(seed=7).with_params(time_limit=60).seed
            7
        """
        given = {name: getattr(self, name) for name in vars(self)["_given"]}
        changed = {
            name: getattr(self, name)
            for name, declared in self.settings().items()
            if getattr(self, name) != declared.default
        }
        return type(self)(**{"program": self.program, **given, **changed, **changes})

    @one_numeric_thread()
    @collecting_rarely()
    @in_one_snapshot
    def fit(self, task: AnyTask) -> Model:
        """Learn a model. At the time limit or on Ctrl-C it is the best so far, with a warning.

        Args:
            task: What `Database.task` returns. Only its labelled examples are used.

        Returns:
            The model. The learner itself does not change.

        Raises:
            RelearnError: The task has no labelled or no positive examples, or this learner cannot
                take its kind of target.

        Examples:
            >>> relearn.LiftCover(passes=1).fit(db.task("member.cancelled")).learner
            'liftcover'
        """
        started = time.perf_counter()
        learner = self._with_source_settings(task)
        task = learner._weighted(task)
        labelled = task.labelled()
        with running(learner.time_limit) as run, stopping_on_interrupt():
            for message in task.warnings:
                warn(message)
            _warn_if_splits_mix(labelled.parts[0])
            model, labelled = learner._fit_without_leaks(labelled)
            unused = _tell_unused(labelled, model)
            if seconds_left() <= 0:
                cause = "Interrupted" if was_interrupted() else "The time limit was reached"
                warn(f"{cause}: this is the best model so far.")
        seconds = time.perf_counter() - started
        leaks = tuple(leak for part in labelled.parts for leak in part.leaks)
        model.provenance = Provenance(
            self.name,
            learner.get_params(),
            seconds,
            tuple(run.warnings),
            unused,
            tuple(reading(labelled)),
            leaks,
        )
        return model

    @abstractmethod
    def _fit(self, task: Task) -> Model:
        """Learn one target. Check `should_stop` often, and `warn` why if nothing is learned."""

    def _fit_joint(self, task: JointTask) -> Model:
        """Learn several targets: one at a time, unless the learner knows better."""
        return CompositeModel.of(task, self._fit_each(list(task.parts)))

    def _weighted(self, task: AnyTask) -> AnyTask:
        """The task under any settings that weigh its examples, which every figure then follows."""
        return task

    def _source_settings(self, task: AnyTask) -> Mapping[str, Any]:
        """The settings that the source's own file asks of this learner."""
        return {}

    def _implied_settings(self) -> Mapping[str, Any]:
        """The defaults that other settings change, as `published` does."""
        return {}

    def _with_source_settings(self, task: AnyTask) -> Self:
        mine = vars(self.with_params())["_given"]
        asked = {**self._implied_settings(), **self._source_settings(task)}.items()
        return self.with_params(
            **{name: value for name, value in asked if name in self.settings() and name not in mine}
        )

    def _fit_without_leaks(self, task: AnyTask) -> tuple[Model, AnyTask]:
        """Search again without whatever fails the test of the present. Returns the last task."""
        if not isinstance(task, Task) or task.target.moment is None:
            return self._fit_any(task), task
        while True:
            with held_back() as said:
                model = self._fit_any(task)
            found = [] if was_interrupted() else model._leaks_at_present(task)
            # A user's own program is weighed as it is, and a second search needs time.
            if self.program is not None or should_stop():
                found = [replace(leak, used=True) for leak in found]
            before, task = task, with_leaks(task, found)
            for message in leak_messages(task, [x for x in task.leaks if x not in before.leaks]):
                warn(message)
            if task.evidence == before.evidence:
                for message in said:
                    warn(message)
                return model, task

    def _fit_any(self, task: AnyTask) -> Model:
        if isinstance(task, JointTask):
            return self._fit_joint(task)
        _check_labels(task)
        if task.target.is_list and "list" not in self.target_kinds:
            raise RelearnError(
                f"{self.name} cannot learn {task.target.text}, which takes a recommender. Use "
                "--learner boost, or for a link table leave out --time."
            )
        if is_of_triples(task) and "graph" not in self.target_kinds:
            raise RelearnError(
                f"{self.name} learns one relation of a graph at a time. Name it, as in --target "
                f"{task.keys['relation'][0]}, or use --learner boost."
            )
        if task.target.kind in self.target_kinds:
            return self._fit(task)
        if task.target.kind == "classes":
            classes = [task.one_against_rest(k) for k in range(len(task.target.classes))]
            return CompositeModel.of(task, self._fit_each(classes))
        raise RelearnError(
            f"{self.name} cannot predict the number {task.target.text}. Use --learner boost, or "
            f"make the target a comparison such as '{task.target.text}>10'."
        )

    def _fit_each(self, tasks: list[Task]) -> list[Model]:
        models = []
        for done, task in enumerate(tasks):
            with running(seconds_left() / (len(tasks) - done)):
                models.append(self._fit(task))
        return models


def _tell_unused(task: AnyTask, model: Model) -> tuple[Unused, ...]:
    """The tables that no key reaches, and those that the search itself gave up, with a warning."""
    unused = (*_out_of_reach(task), *model.unused)
    # A new task on tables has named those that no join leads to.
    is_told = any(text.startswith(NO_JOIN) for part in task.parts for text in part.warnings)
    silent = (EXCLUDED, LEAKING, UNJOINED) if is_told else (EXCLUDED, LEAKING)
    for reason in dict.fromkeys(each.reason for each in unused if each.reason not in silent):
        said = f"Not used, as {reason}: {some([u.table for u in unused if u.reason == reason])}."
        warn(Note(said) if reason == EMPTY else said)
    return unused


def _warn_if_splits_mix(task: Task) -> None:
    used = [
        n for n, sides in task.splits.items() if np.isin(np.concatenate(sides), task.rows).any()
    ]
    if len(used) > 1:
        warn(
            f"Training uses {len(used)} of the source's train-and-test splits. These usually "
            "repeat the same data, which inflates counts and lets test examples into training. "
            f"Choose one, as in --test {used[0]}."
        )


def _check_labels(task: Task) -> None:
    if not len(task):
        raise RelearnError(
            f"{task.target.text} has no labelled examples. Check the target and the chosen folds."
        )
    if task.target.kind == "binary" and not np.any(task.labels == 1):
        raise RelearnError(
            f"{task.target.text} has no positive examples among the {len(task):,} chosen. "
            "Check the target's values and the chosen folds."
        )


class PaperLearner(Learner):
    """A learner from a paper, whose defaults may improve on it.

    Each improvement is a setting of its own, and `paper_settings` has the value that turns it off.
    `published=true` applies them all, except where the user or the source's file has chosen.
    """

    paper_settings: ClassVar[Mapping[str, Any]] = {}

    published: bool = setting(False, "Run the paper's algorithm, without our changes to it.")

    def _implied_settings(self) -> Mapping[str, Any]:
        return self.paper_settings if self.published else {}


def _out_of_reach(task: AnyTask) -> list[Unused]:
    """The tables of which no column is evidence for the task, and which do not hold its target."""
    if task.catalog.declarations is not None:
        return []  # A file of facts says for itself, by its modes, what is to be used.
    read = {predicate.table for part in task.parts for predicate in part.evidence}
    for target in (part.target for part in task.parts):
        read.update(predicate.table for predicate in (target.source, target.moment) if predicate)
        vocabulary = task.parts[0].vocabulary
        read.update(vocabulary[x.signature].table for x in target.universe if not x.is_builtin)
    tables = (table for table in task.catalog.tables if table.name not in read)
    return [Unused(str(table.name), _reason(task, table)) for table in tables]


def _reason(task: AnyTask, table: Table) -> str:
    excluded = {name.strip('"').casefold() for name in task.spec.exclude}
    if excluded & {str(table.name).casefold(), table.name.name.casefold()}:
        return EXCLUDED
    if any(leak.table == str(table.name) for part in task.parts for leak in part.leaks):
        return LEAKING
    is_empty = not table.rows and getattr(table, "is_read", True)
    return EMPTY if is_empty else UNJOINED
