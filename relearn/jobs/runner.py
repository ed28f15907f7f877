"""Runs a job's steps, skipping what has been done on the same data, and records each."""

from __future__ import annotations

import json
import time
import traceback
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import asdict, dataclass, replace
from typing import Any, TypeAlias

from relearn.database import connect
from relearn.errors import RelearnError
from relearn.jobs.fingerprints import fingerprint
from relearn.jobs.job import Job, JobEntry
from relearn.jobs.steps import Result, Step, Work, steps_of
from relearn.runtime import running
from relearn.sources.databases import Access
from relearn.store.locating import separate_store
from relearn.store.runs import RunRecord, Status, begin, last_finished, record
from relearn.store.store import Store
from relearn.store.tables import now

Log: TypeAlias = Callable[[dict[str, Any]], None]


@dataclass(frozen=True)
class StepOutcome:
    """`status` is one of the store's, or `skipped`, `blocked` (by a failure) or `would run`."""

    step: str
    status: str
    seconds: float = 0.0
    result: Result | None = None
    error: str | None = None
    is_failure: bool = False


@dataclass(frozen=True)
class JobOutcome:
    job: str
    run_id: str
    steps: tuple[StepOutcome, ...]
    warnings: tuple[str, ...]

    @property
    def succeeded(self) -> bool:
        return not any(step.is_failure for step in self.steps)

    def as_dict(self) -> dict[str, Any]:
        return asdict(self) | {"succeeded": self.succeeded}


class Runner:
    """`dry_run` reads the data and says what would run. `force` skips nothing."""

    def __init__(self, job: Job, log: Log, *, dry_run: bool = False, force: bool = False) -> None:
        self.job = job
        self.run_id = uuid.uuid4().hex[:12]
        self._sink = log
        self._dry_run = dry_run
        self._force = force

    def run(self) -> JobOutcome:
        self._log("job started", dry_run=self._dry_run)
        outcomes = []
        with running(on_warning=lambda message: self._log("warning", message=message)) as run:
            for entry in self.job.entries:
                for outcome in self._run_entry(entry):
                    self._log("step finished", **asdict(outcome))
                    outcomes.append(outcome)
        result = JobOutcome(self.job.name, self.run_id, tuple(outcomes), tuple(run.warnings))
        self._log("job finished", succeeded=result.succeeded)
        return result

    def _log(self, event: str, **facts: Any) -> None:
        stamp = f"{now().isoformat(timespec='milliseconds')}Z"
        known = {name: value for name, value in facts.items() if value is not None}
        self._sink(
            {"time": stamp, "job": self.job.name, "run_id": self.run_id, "event": event} | known
        )

    def _run_entry(self, entry: JobEntry) -> Iterator[StepOutcome]:
        """A failure stops only the later steps that need this one."""
        job = self.job
        work: Work | None = None
        halted: str | None = None
        with ExitStack() as opened:
            for kind in steps_of(entry):
                run = RunRecord(
                    f"{entry.name}/{kind.name}", entry.name, job.name, run_id=self.run_id
                )
                if halted:
                    yield StepOutcome(run.step, halted)
                    continue
                started = time.perf_counter()
                try:
                    work = work or self._open(entry, opened)
                    outcome = self._run_step(kind(work), run)
                except KeyboardInterrupt:
                    self._record_failure(work, run, "interrupted", "Interrupted.")
                    self._log("job interrupted", step=run.step)
                    raise
                except Exception as error:
                    outcome = self._failed(work, run, error)
                if kind.is_needed_later and outcome.status in ("failed", "would run"):
                    halted = "blocked" if outcome.status == "failed" else outcome.status
                yield replace(outcome, seconds=round(time.perf_counter() - started, 3))

    def _open(self, entry: JobEntry, opened: ExitStack) -> Work:
        job = self.job
        database = connect(
            entry.source,
            store=job.store,
            threads=job.threads,
            memory=job.memory,
            wait=job.wait,
            program=entry.program,
            **entry.options,
        )
        return Work(entry, opened.enter_context(database))

    def _run_step(self, step: Step, run: RunRecord) -> StepOutcome:
        work, store = step.work, step.work.database.store
        run = replace(run, fingerprint=fingerprint(step.inputs()))
        earlier = None if self._force else last_finished(store, run)
        if earlier is not None and step.still_stands(earlier):
            work.results[step.name] = earlier
            status = "skipped"
        elif self._dry_run:
            return StepOutcome(run.step, "would run", result={"examples": len(work.task)})
        else:
            self._log("step started", step=run.step)
            store.check_writable()
            begin(store, run)

            def finish(result: Result) -> None:
                work.results[step.name] = result
                record(store, run.ended(_status(result), json.dumps(result)))

            if work.database._source.may_change:  # An earlier step's task saw older rows.
                vars(work).pop("task", None)
            with work.database._snapshot():
                step.run(finish)
            status = _status(work.results[step.name])
        result, gate = work.results[step.name], work.entry.gate
        alarms = "kept" in result and gate is not None and gate.fail
        return StepOutcome(run.step, status, result=result, is_failure=alarms)

    def _failed(self, work: Work | None, run: RunRecord, error: Exception) -> StepOutcome:
        message = str(error)
        if not isinstance(error, RelearnError):
            message = f"{type(error).__name__}: {error}"
            self._log("traceback", step=run.step, text="".join(traceback.format_exception(error)))
        self._record_failure(work, run, "failed", message)
        return StepOutcome(run.step, "failed", error=message, is_failure=True)

    def _record_failure(self, work: Work | None, run: RunRecord, status: Status, why: str) -> None:
        if self._dry_run:
            return
        with suppress(Exception):  # The store may be what failed. The log still has the cause.
            if (store := self._store(work)) is not None:
                store.check_writable()
                record(store, run.ended(status, error=why))

    def _store(self, work: Work | None) -> Store | None:
        if work is not None:
            return work.database.store
        location = self.job.store
        return None if location is None else separate_store(location, Access(wait=self.job.wait))


def _status(result: Result) -> Status:
    return "kept" if "kept" in result else "done"
