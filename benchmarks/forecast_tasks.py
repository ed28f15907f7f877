"""Questions about the future on public data, with their training, validation and test periods."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import duckdb
import numpy as np

import relearn
from relearn.task.task import Task
from relearn.task.time.periods import period_from

Dates = tuple[str | None, str | None]
"""From one day up to, but without, another. None is no bound."""


@dataclass(frozen=True)
class Question:
    """`options` are those of `Database.task`. A period is its training days and its scored days."""

    folder: str
    entity: str
    """The column by which the peer finds an example's history."""
    options: Mapping[str, Any]
    validation: tuple[Dates, Dates]
    test: tuple[Dates, Dates]
    test_step: int = 1
    """Of the test period's moments, every so-manieth is scored."""
    labels: str = ""
    """A file of given labels, which joins the folder as the table `outlook`."""
    moments_from: str | None = None
    """The day that a forecast's moments are counted from."""
    tables: Mapping[str, str] = field(default_factory=dict)
    """Where the published files are not the task's tables as they stand: a query for each."""
    is_frozen: bool = False
    """Whether the scored examples may read only the labels of training."""


def _f1(name: str, horizon: str) -> Question:
    options = {"target": f"outlook.{name}", "time": "outlook.as_of", "horizon": horizon}
    validation = ("1950-01-01", "2002-01-01"), ("2002-03-01", "2010-01-01")
    test = ("1950-01-01", "2010-01-01"), ("2010-01-01", "2030-01-01")
    return Question(
        "tables/f1",
        "driverId",
        options,
        validation,
        test,
        labels=f"tables/f1-tasks/{name}.csv",
    )


def _journey(target: str) -> Question:
    options = {"target": target, "entity": "transactions.household_id", "horizon": "28d"}
    options |= {"where": "count(transactions, 56d) > 0", "every": "7d"}
    validation = ("2017-04-09", "2017-07-10"), ("2017-08-06", "2017-09-04")
    test = ("2017-06-04", "2017-09-04"), ("2017-10-01", "2017-11-27")
    return Question(
        "journey", "household_id", options, validation, test, 4, moments_from="2017-10-01"
    )


def _flights(**options: str) -> Question:
    actual = tuple(f"flights.{name}" for name in ("dep_time", "dep_delay", "arr_time", "air_time"))
    asked = {"target": "flights.arr_delay>15", "time": "flights.time_hour", "exclude": actual}
    validation = ("2013-01-01", "2013-08-01"), ("2013-08-01", "2013-10-01")
    test = ("2013-01-01", "2013-10-01"), ("2013-10-01", "2013-11-01")
    return Question("flights", "origin", asked | options, validation, test)


QUESTIONS = {
    "f1 dnf": _f1("dnf", "30d"),
    "f1 top3": _f1("top3", "30d"),
    "f1 position": _f1("position", "60d"),
    "journey churn": _journey("count(transactions) = 0"),
    "journey spend": _journey("sum(transactions.sales_value)"),
    "flights": _flights(),
    "flights, delays known after 12 hours": _flights(horizon="12h"),
    "journey coupons": _journey("any(coupon_redemptions)"),
    "f1 team points": Question(
        "tables/f1",
        "constructorId",
        {"target": "sum(results.points)", "entity": "constructors", "horizon": "60d"}
        | {"assuming": "any(results)", "every": "30d"},
        (("1950-01-01", "1994-11-01"), ("1995-01-01", "2002-11-01")),
        (("1950-01-01", "2002-11-01"), ("2003-01-01", "2009-11-01")),
    ),
    "planes idle": Question(
        "flights",
        "tailnum",
        {"target": "count(flights) = 0", "entity": "planes", "horizon": "14d", "every": "14d"}
        | {"where": "count(flights, 90d) > 0"},
        (("2013-02-01", "2013-07-01"), ("2013-07-15", "2013-09-15")),
        (("2013-02-01", "2013-09-15"), ("2013-10-01", "2013-12-15")),
    ),
}


def folder_of(question: Question, data: Path, scratch: Path) -> Path:
    """The folder of table files to learn from."""
    source = data / question.folder
    if not question.labels and not question.tables:
        return source
    folder = scratch / hashlib.sha256(repr(question).encode()).hexdigest()[:12]
    if folder.exists():
        return folder
    folder.mkdir(parents=True)
    with duckdb.connect(config={"file_search_path": str(source), "threads": 1}) as connection:
        for name, query in question.tables.items():
            connection.sql(query).write_parquet(str(folder / f"{name}.parquet"))
        for path in () if question.tables else source.iterdir():
            (folder / path.name).symlink_to(path)
        if question.labels:
            labels = connection.read_csv(str(data / question.labels)).project("* EXCLUDE split")
            labels.write_csv(str(folder / "outlook.csv"))
    return folder


def split_task(db: relearn.Database, question: Question, period: str) -> tuple[Task, Task]:
    """The training examples and the scored ones, which see every label from before their moment."""
    task = db.task(**question.options)
    if question.moments_from:
        task = db.task_for(replace(task.spec, test_from=question.moments_from))
    task = task.labelled().parts[0]
    moments = np.array(task.moments.to_numpy(zero_copy_only=False), dtype="datetime64[s]")

    def between(dates: Dates) -> np.ndarray:
        first, end = dates
        return (moments >= np.datetime64(first or "0001")) & (
            moments < np.datetime64(end or "9999")
        )

    training, scored = map(between, getattr(question, period))
    # No label of training may become known only after the first scored moment.
    training &= period_from(task, str(moments[scored].min())).train
    step = question.test_step if period == "test" else 1
    scored &= np.isin(moments, np.unique(moments[scored])[::step])
    known = task.subset(training) if question.is_frozen else task
    return task.subset(training), replace(task.subset(scored), known=known)
