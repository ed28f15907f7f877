"""A job as plain data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from relearn.jobs.quality_gate import Gate


@dataclass(frozen=True)
class Scoring:
    into: str | None = None
    output: str | None = None
    top: int | None = None
    formula_guard: bool = True
    as_of: str | None = None
    reasons: int = 0
    new: bool = False
    among: str | None = None
    interval: float | None = None


@dataclass(frozen=True)
class JobEntry:
    """One model of a job. `validate` holds the arguments of `Database.cross_validate`."""

    name: str
    source: str = field(repr=False)
    target: str | None = None
    time: str | None = None
    exclude: tuple[str, ...] = ()
    keep: tuple[str, ...] = field(default=(), kw_only=True)
    learner: str | None = None
    program: str | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)
    validate: Mapping[str, Any] | None = None
    gate: Gate | None = None
    predict: Scoring | None = None
    report: str | None = None
    question: Mapping[str, str] = field(default_factory=dict)
    """A forecast's keys, as arguments of `Database.task`."""
    test_from: str | None = None


@dataclass(frozen=True)
class Job:
    name: str
    entries: tuple[JobEntry, ...]
    store: str | None = field(default=None, repr=False)
    threads: int | None = None
    memory: str | None = None
    wait: float = 3600.0
