"""The record of runs and job steps in `relearn.runs`."""

from __future__ import annotations

import datetime
import json
import platform
import uuid
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal, TypeAlias

from relearn.store.store import Store
from relearn.store.tables import now
from relearn.version import __version__

Status: TypeAlias = Literal["running", "done", "kept", "failed", "interrupted"]
"""`kept`: a quality gate kept the older model. A killed process leaves `running`."""


@dataclass(frozen=True)
class RunRecord:
    step: str
    model: str | None = None
    job: str | None = None
    fingerprint: str | None = None
    """A digest of the step's settings and data, to tell whether it must run again."""
    run_id: str = field(default_factory=lambda: uuid.uuid4().hex[:12])
    status: Status = "running"
    started_at: datetime.datetime = field(default_factory=now)
    finished_at: datetime.datetime | None = None
    result: str | None = None
    error: str | None = None

    def ended(
        self, status: Status, result: str | None = None, error: str | None = None
    ) -> RunRecord:
        return replace(self, status=status, finished_at=now(), result=result, error=error)


def record(store: Store, run: RunRecord) -> None:
    """Write the step's row, in the place of its earlier state."""
    versions = {"relearn_version": __version__, "python_version": platform.python_version()}
    with store.writing() as tables:
        tables.replace("runs", [asdict(run) | versions], run_id=run.run_id, step=run.step)


def begin(store: Store, run: RunRecord) -> None:
    """Record a step as running. Earlier runs of it that never ended are marked interrupted."""
    with store.writing() as tables:
        stale: dict[str, Any] = {"job": run.job, "step": run.step, "status": "running"}
        if rows := tables.select("runs", **stale).to_pylist():
            tables.replace("runs", [row | {"status": "interrupted"} for row in rows], **stale)
        record(store, run)


def last_finished(store: Store, run: RunRecord) -> dict[str, Any] | None:
    """The result of the step's latest finished run, if that had the same fingerprint."""
    rows = store.select("runs", job=run.job, step=run.step)
    finished = [row for row in rows if row["status"] in ("done", "kept")]
    latest = max(finished, key=lambda row: row["finished_at"], default=None)
    if latest is None or latest["fingerprint"] != run.fingerprint:
        return None
    return dict(json.loads(latest["result"]))
