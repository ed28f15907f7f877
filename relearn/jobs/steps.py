"""The steps of one model: validate, learn, predict and report."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any, ClassVar, TypeAlias

from relearn.catalog.reach import Need
from relearn.database import Database
from relearn.errors import RelearnError
from relearn.formats.table_output import write_table_file
from relearn.jobs.fingerprints import data_fingerprint, file_digest, fingerprint
from relearn.jobs.job import JobEntry, Scoring
from relearn.learning.base import Learner
from relearn.metrics import Metrics
from relearn.runtime import was_interrupted
from relearn.store import outputs
from relearn.task.task import AnyTask

Result: TypeAlias = dict[str, Any]
"""JSON values, kept in `relearn.runs`. With the key `kept`, the gate held the new model back."""

Finish: TypeAlias = Callable[[Result], None]
"""Records a step as finished. Called inside a step's transaction, it joins it."""

_FIRST_KEYS = ("into", "output", "top")


@dataclass
class Work:
    """What one model's steps share."""

    entry: JobEntry
    database: Database
    results: dict[str, Result] = field(default_factory=dict)

    @cached_property
    def learner(self) -> Learner:
        program = {"program": self.entry.program} if self.entry.program else {}
        return self.database.learner(self.entry.learner, **{**self.entry.settings, **program})

    @cached_property
    def task(self) -> AnyTask:
        entry, learner = self.entry, self.learner
        asked: dict[str, Any] = {"time": entry.time, "exclude": entry.exclude, **entry.question}
        return self.database.task(
            entry.target, **asked, keep=entry.keep, seed=learner.seed, learner=learner
        )

    @cached_property
    def data(self) -> str:
        entry = self.entry
        spec = self.database._tasks.spec(entry.target, entry.time, entry.exclude, **entry.question)
        return data_fingerprint(self.database, Need.of(spec, joined_only=not entry.program))

    @property
    def recipe(self) -> list[Any]:
        """All that decides which model is learned."""
        entry = self.entry
        task = entry.target, entry.time, entry.exclude, entry.options
        learner = self.learner.name, self.learner.get_params(), file_digest(entry.program)
        # Left out where there is none, so that the steps of older jobs still stand.
        timing = [entry.question, entry.test_from] if entry.question or entry.test_from else []
        return [self.data, task, learner, *timing, *entry.keep]

    def stored_digest(self) -> str | None:
        rows = self.database.store.select("models", ("definition",), model=self.entry.name)
        return fingerprint(rows[0]["definition"]) if rows else None

    def writing(self) -> AbstractContextManager[Any]:
        if was_interrupted():  # The best model so far must not pass for a finished one.
            raise KeyboardInterrupt
        return self.database.store.writing()


@dataclass
class Step(ABC):
    work: Work
    name: ClassVar[str]
    is_needed_later: ClassVar[bool] = False

    @abstractmethod
    def inputs(self) -> list[Any]:
        """What the step depends on."""

    def still_stands(self, result: Result) -> bool:
        """Whether what an earlier run made is there as it was left."""
        return True

    @abstractmethod
    def run(self, finish: Finish) -> None:
        """Do the work, and call `finish` once."""


class Validate(Step):
    name = "validate"
    is_needed_later = True

    def inputs(self) -> list[Any]:
        choice = self.work.entry.validate or {}
        return [self.work.recipe, choice, file_digest(choice.get("folds"))]

    def run(self, finish: Finish) -> None:
        work = self.work
        found = work.database.cross_validate(work.task, work.learner, **(work.entry.validate or {}))
        with work.writing():
            finish({"kind": found.mean.kind, "cv": found.mean.figures})


class Learn(Step):
    name = "learn"
    is_needed_later = True

    def inputs(self) -> list[Any]:
        return [self.work.recipe, self.work.results.get("validate"), self.work.entry.gate]

    def still_stands(self, result: Result) -> bool:
        return bool(result["model"] == self.work.stored_digest())

    def run(self, finish: Finish) -> None:
        work = self.work
        if self._held_back(finish):
            return
        training = work.database.train(work.task, work.learner, test_from=work.entry.test_from)
        metrics = training.metrics
        if validated := work.results.get("validate"):
            metrics["cv"] = Metrics(**validated["cv"], kind=validated["kind"])
        with work.writing():
            if not self._held_back(finish):  # Another job may have stored a better one meanwhile.
                work.database.store.save(work.entry.name, training.model, metrics)
                finish({"model": work.stored_digest(), "rules": len(training.model.rules)})

    def _held_back(self, finish: Finish) -> bool:
        work, gate = self.work, self.work.entry.gate
        if gate is None:
            return False
        stored = work.database.store.figures(work.entry.name).get("cv", {})
        objection = gate.objection(work.results["validate"]["cv"], stored)
        if objection is None:
            return False
        if (kept := work.stored_digest()) is None:
            raise RelearnError(f"The gate stopped the model, and none is stored: {objection}.")
        finish({"model": kept, "kept": objection})
        return True


class Predict(Step):
    name = "predict"

    @property
    def scoring(self) -> Scoring:
        return self.work.entry.predict or Scoring()

    def inputs(self) -> list[Any]:
        work = self.work
        # Newer keys count only where they are set, so that the steps of older jobs still stand.
        usual = asdict(Scoring())
        asked = {k: v for k, v in asdict(self.scoring).items() if v != usual[k] or k in _FIRST_KEYS}
        return [work.data, work.entry.options, work.stored_digest(), asked]

    def still_stands(self, result: Result) -> bool:
        into = self.scoring.into
        if into and self.work.entry.name != outputs.maker(self.work.database.store, into):
            return False
        return bool(result["file"] == file_digest(self.scoring.output))

    def run(self, finish: Finish) -> None:
        database, name, scoring = self.work.database, self.work.entry.name, self.scoring
        asked: dict[str, Any] = {
            "top": scoring.top,
            "reasons": scoring.reasons,
            "new": scoring.new,
            "among": scoring.among,
        }
        asked["interval"] = database._interval(scoring.interval)
        asked["among"] = database._among(scoring.among)
        rows = 0
        if scoring.output:
            database.check_output(scoring.output)
            model = database.load_model(name)
            table = model.predict(database.to_score(model, as_of=scoring.as_of), **asked)
            write_table_file(table, scoring.output, formula_guard=scoring.formula_guard)
            rows = len(table)
        if scoring.into:
            rows = database.predict_into(scoring.into, name, as_of=scoring.as_of, **asked)
        finish({"rows": rows, "file": file_digest(scoring.output)})


class Report(Step):
    name = "report"

    def inputs(self) -> list[Any]:
        return [self.work.data, self.work.stored_digest(), self.work.entry.report]

    def still_stands(self, result: Result) -> bool:
        return bool(result["file"] == file_digest(self.work.entry.report))

    def run(self, finish: Finish) -> None:
        from relearn.report import write_report

        database, name, path = self.work.database, self.work.entry.name, str(self.work.entry.report)
        database.check_output(path)
        models = {name: database.load_model(name)}
        write_report(path, database, models, test_from=self.work.entry.test_from)
        finish({"file": file_digest(path)})


def steps_of(entry: JobEntry) -> list[type[Step]]:
    steps: list[type[Step]] = [Validate, Learn, Predict, Report]
    asked = entry.validate, True, entry.predict, entry.report
    return [step for step, setting in zip(steps, asked, strict=True) if setting is not None]
