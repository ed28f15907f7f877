"""Questions about the future on public data, with their training, validation and test periods."""

from __future__ import annotations

import datetime
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import duckdb
import numpy as np

import relearn
from relearn.task.task import Task

Dates = tuple[str, str]
"""From one day up to, but without, another."""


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
    if not question.labels:
        return data / question.folder
    folder = scratch / Path(question.labels).stem
    if not folder.exists():
        folder.mkdir(parents=True)
        for path in (data / question.folder).iterdir():
            (folder / path.name).symlink_to(path)
        labels = duckdb.read_csv(str(data / question.labels)).project("* EXCLUDE split")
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
        first, end = (np.datetime64(datetime.date.fromisoformat(day)) for day in dates)
        return (moments >= first) & (moments < end)

    training, scored = map(between, getattr(question, period))
    step = question.test_step if period == "test" else 1
    scored &= np.isin(moments, np.unique(moments[scored])[::step])
    return task.subset(training), replace(task.subset(scored), known=task)
