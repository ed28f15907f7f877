"""A model applied to data: scores, the table of predictions, and the figures."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from relearn.engine.example_tables import group_numbers
from relearn.errors import RelearnError
from relearn.metrics import Metrics, Outcome, measure, measure_together
from relearn.models.new_data import readied
from relearn.models.reasons import reason_names, with_reason_columns
from relearn.models.scorer import Scorer, TaskSource
from relearn.runtime import warn
from relearn.task.forecast import Forecast
from relearn.task.link_target import is_sampled_link
from relearn.task.spec import END_OF_DATA, Target
from relearn.task.task import AnyTask, JointTask, Task

USUAL_TOP = 10


def task_of(model: Scorer, data: TaskSource | AnyTask, **changes: Any) -> AnyTask:
    """The model's task on a database, with any `changes` to its spec. A task stays as it is."""
    if isinstance(data, Task | JointTask):
        return data
    if not hasattr(data, "task_for"):
        raise RelearnError("A model scores a database or a task. Open one with relearn.connect.")
    return readied(model, data.task_for(replace(model.frame.spec, **changes)))


def task_to_score(model: Scorer, data: TaskSource | AnyTask, as_of: Any = None) -> AnyTask:
    """Every example. For a forecast, those at the moment `as_of`, or at the end of the data."""
    if as_of is not None:
        require_forecast(model)
        if isinstance(data, Task | JointTask):
            raise RelearnError("A task has moments of its own. With as_of, pass the database.")
    if model.frame.target.forecast is None:
        return task_of(model, data)
    return task_of(model, data, as_of=END_OF_DATA if as_of is None else str(as_of))


def require_forecast(model: Scorer) -> Forecast:
    if model.frame.target.forecast is None:
        raise RelearnError(
            "--as-of is for a forecast, which is learned with --for and --horizon. "
            f"The examples of {model.target} are the rows as they are. Leave it out."
        )
    return model.frame.target.forecast


def scores(model: Scorer, task: Task) -> np.ndarray:
    """Per example a probability or a number; for many classes, a row of probabilities."""
    return model._scores(task)


def class_column(value: Any) -> str:
    return f"probability_{value}"


def _table(model: Scorer, task: Task) -> pa.Table:
    found, target = scores(model, task), task.target
    if target.kind == "classes":
        columns = {"prediction": pa.array(target.classes).take(found.argmax(axis=1))}
        columns["probability"] = found.max(axis=1)
        columns |= {class_column(value): found[:, k] for k, value in enumerate(target.classes)}
    else:
        columns = {"probability" if target.kind == "binary" else "prediction": found}
    return pa.table([*task.keys.columns, *columns.values()], [*task.keys.column_names, *columns])


def _best_of_each(table: pa.Table, target: Target, top: int) -> np.ndarray:
    """Each entity's `top` likeliest rows, best first. The entity is all but the last argument."""
    entity = target.key_columns[: len(target.key_columns) - len(target.arguments[-1].columns)]
    groups = group_numbers([table[name].combine_chunks() for name in entity], len(table))
    order = np.lexsort([-table.columns[-1].to_numpy(), groups])
    ranks = np.arange(len(order)) - np.searchsorted(groups[order], groups[order])
    return order[ranks < top]


def _scored(model: Scorer, task: Task, top: int | None, reasons: int) -> pa.Table:
    table, names = _table(model, task), reason_names(reasons, task.target)
    rows = np.arange(len(task)) if top is None else _best_of_each(table, task.target, top)
    table = table if top is None else table.take(rows)
    if not names:
        return table
    ascending = np.sort(rows)
    words = model._reason_words(task if top is None else task.subset(ascending), reasons)
    return with_reason_columns(table, names, words[np.searchsorted(ascending, rows)])


def _best_of_all_pairs(model: Scorer, task: Task, top: int, reasons: int) -> pa.Table:
    """For a link task whose examples are only a sample of the pairs."""
    blocks = model._candidate_pairs(task, top)
    best = pa.concat_tables(_scored(model, b, top, reasons) for b in blocks)
    return best.sort_by([(name, "ascending") for name in task.target.arguments[0].columns])


def _predictions(model: Scorer, task: Task, top: int | None, reasons: int) -> pa.Table:
    if top is not None and (len(task.target.arguments) < 2 or top < 1):
        raise RelearnError("top takes a positive number, and a link target. Leave it out.")
    if is_sampled_link(task):
        if top is None:
            warn(f"These are each entity's best {USUAL_TOP} pairs. --top changes how many.")
        return _best_of_all_pairs(model, task, top or USUAL_TOP, reasons)
    return _scored(model, task, top, reasons)


def predictions(
    model: Scorer, data: TaskSource | AnyTask, top: int | None = None, reasons: int = 0
) -> pa.Table:
    task = task_of(model, data)
    if isinstance(task, Task):
        return _predictions(model, task, top, reasons)
    tables = [_predictions(model, part, top, reasons) for part in task.parts]
    types: dict[str, set[pa.DataType]] = {}
    for field in (field for table in tables for field in table.schema):
        types.setdefault(field.name, set()).add(field.type)
    named = []
    for part, table in zip(task.parts, tables, strict=True):
        fields = [f if len(types[f.name]) == 1 else f.with_type(pa.string()) for f in table.schema]
        predicate = pa.repeat(part.target.head.predicate, len(table))
        named.append(table.cast(pa.schema(fields)).add_column(0, "predicate", predicate))
    united = pa.concat_tables(named, promote_options="default")
    last = ["probability", *reason_names(reasons, task.parts[0].target)]
    return united.select(sorted(united.column_names, key=lambda n: n in last and last.index(n) + 1))


def evaluation(model: Scorer, data: TaskSource | AnyTask) -> Metrics:
    task = task_of(model, data).labelled()
    outcomes = {
        part.target.text: Outcome(part.target.kind, part.labels, scores(model, part), part.weights)
        for part in task.parts
    }
    if isinstance(task, JointTask):
        return measure_together(outcomes)
    return measure(*outcomes[task.target.text])
