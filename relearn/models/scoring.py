"""A model applied to data: scores, the table of predictions, and the figures."""

from __future__ import annotations

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pyarrow as pa

from relearn.engine.example_tables import group_numbers
from relearn.errors import RelearnError
from relearn.metrics import Metrics, Outcome, measure, measure_together
from relearn.metrics.ranking import USUAL_TOP
from relearn.models.filtered_ranks import ranks_pair_by_pair
from relearn.models.intervals import BOUNDS, ErrorScale
from relearn.models.ranked_links import (
    check_ranking,
    is_known_link,
    is_on_shelf,
    ranked_lists,
    with_shelf,
)
from relearn.models.reasons import reason_names, with_reason_columns
from relearn.models.scorer import Scorer, TaskSource
from relearn.models.text_cleaning import readied
from relearn.runtime import warn
from relearn.task.facts.graph import is_graph
from relearn.task.forecasts.rows import meets_where
from relearn.task.question.forecast import Forecast
from relearn.task.spec import END_OF_DATA, Target
from relearn.task.targets.link import is_sampled_link
from relearn.task.task import AnyTask, JointTask, Task
from relearn.task.time.leaks import leak_text, reads

UNWEIGHTED: dict[str, Any] = {"weights": None, "counts": None}
"""The changes to a spec under which each row is scored once, and needs no weight."""


def task_of(model: Scorer, data: TaskSource | AnyTask, **changes: Any) -> AnyTask:
    """The model's task on a database, with any `changes` to its spec. A task stays as it is."""
    if isinstance(data, Task | JointTask):
        return data
    if not hasattr(data, "task_for"):
        raise RelearnError("A model scores a database or a task. Open one with relearn.connect.")
    # An older model has its weights only among its settings.
    spec = replace(model.frame.spec, weights=model.provenance.settings.get("weights"))
    return readied(model, data.task_for(replace(spec, **changes)))


def task_to_score(model: Scorer, data: TaskSource | AnyTask, as_of: Any = None) -> AnyTask:
    """Every example. For a forecast, those at the moment `as_of`, or at the end of the data."""
    if as_of is not None:
        require_forecast(model)
        if isinstance(data, Task | JointTask):
            raise RelearnError("A task has moments of its own. With as_of, pass the database.")
    if model.frame.target.forecast is None:
        return task_of(model, data, **UNWEIGHTED)
    return task_of(model, data, as_of=END_OF_DATA if as_of is None else str(as_of), **UNWEIGHTED)


def require_forecast(model: Scorer) -> Forecast:
    if model.frame.target.forecast is None:
        raise RelearnError(
            "--as-of is for a forecast, which is learned with --for and --horizon. "
            f"The examples of {model.target} are the rows as they are. Leave it out."
        )
    return model.frame.target.forecast


def errors_for(model: Scorer, interval: Any) -> ErrorScale:
    """What gives a model's intervals, if it has any and `interval` is a share."""
    if isinstance(interval, bool) or not isinstance(interval, Real) or not 0 < float(interval) < 1:
        raise RelearnError(f"--interval is a share between 0 and 1, such as 0.8, not {interval!r}.")
    target = model.frame.target
    if target.kind != "numeric":
        raise RelearnError(f"--interval is for a number, and {target.text} is none. Leave it out.")
    if taken := [key for key in target.key_columns if key.casefold() in BOUNDS]:
        raise RelearnError(
            f"The key column {taken[0]} has the name that a bound needs. "
            "Learn from a view that calls it something else."
        )
    if model.summary is None or model.summary.errors is None:
        raise RelearnError(
            "This model has no held-out errors to make an interval from. Learn it again with "
            "boost, on enough examples and with the time to hold some out."
        )
    return model.summary.errors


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


def best_rows(owners: np.ndarray, chances: np.ndarray, top: int) -> np.ndarray:
    """Each owner's `top` likeliest rows, best first. Of equals, the earlier row wins."""
    order = np.lexsort([-chances, owners])
    ranks = np.arange(len(order)) - np.searchsorted(owners[order], owners[order])
    return order[ranks < top]


def _best_of_each(table: pa.Table, target: Target, top: int) -> np.ndarray:
    """The entity is all but the last argument."""
    entity = target.key_columns[: len(target.key_columns) - len(target.arguments[-1].columns)]
    groups = group_numbers([table[name].combine_chunks() for name in entity], len(table))
    return best_rows(groups, table.columns[-1].to_numpy(), top)


def _scored(model: Scorer, task: Task, top: int | None, reasons: int, new: bool) -> pa.Table:
    table, names = _table(model, task), reason_names(reasons, task.target)
    rows = np.flatnonzero(is_on_shelf(task) & ~is_known_link(task) if new else is_on_shelf(task))
    rows = rows if top is None else rows[_best_of_each(table.take(rows), task.target, top)]
    is_whole = top is None and len(rows) == len(task)
    table = table if is_whole else table.take(rows)
    if not names:
        return table
    ascending = np.sort(rows)
    words = model._reason_words(task if is_whole else task.subset(ascending), reasons)
    return with_reason_columns(table, names, words[np.searchsorted(ascending, rows)])


def _best_of_all_pairs(model: Scorer, task: Task, top: int, reasons: int, new: bool) -> pa.Table:
    """For a link task whose examples are only a sample of the pairs."""
    blocks = model._candidate_pairs(task, top)
    best = pa.concat_tables(_scored(model, b, top, reasons, new) for b in blocks)
    return best.sort_by([(name, "ascending") for name in task.target.arguments[0].columns])


def _predictions(model: Scorer, task: Task, top: int | None, reasons: int, new: bool) -> pa.Table:
    check_ranking(task.target, top, new)
    if top is None and (task.target.is_list or is_sampled_link(task)):
        warn(f"These are each entity's best {USUAL_TOP} pairs. --top changes how many.")
        top = USUAL_TOP
    if (table := model._recommended(task, top, reasons, new)) is not None:
        return table
    if top and is_sampled_link(task):
        return _best_of_all_pairs(model, task, top, reasons, new)
    return _scored(model, task, top, reasons, new)


def _warn_of_leaks(model: Scorer, task: Task) -> None:
    """A model that was learned before there was a test of the present takes it now."""
    if model.frame.target.moment is None or task.catalog.declarations is not None:
        return
    leaks = [x for x in model.leaks if any(reads(p, x) for p in model.frame.predicates)]
    for leak in leaks if model.reading else model._leaks_at_present(task):
        warn(
            f"{leak_text(leak)}, and this model reads it. If it tells the future, these scores "
            f"are wrong: learn again with --exclude {leak.table or leak.column}."
        )


def predictions(
    model: Scorer,
    data: TaskSource | AnyTask,
    top: int | None = None,
    reasons: int = 0,
    new: bool = False,
    among: str | None = None,
) -> pa.Table:
    task = task_of(model, data)
    first = with_shelf(model, task.parts[0], among)
    if isinstance(task, Task):
        _warn_of_leaks(model, task)
        table, question = _predictions(model, first, top, reasons, new), task.target.of_rows
        if question and len(task.target.arguments) > 1:  # Links are ranked for every entity.
            table = table.filter(meets_where(task.catalog.backend, question, table))
        return table
    tables = [_predictions(model, part, top, reasons, new) for part in task.parts]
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
    return united.select([name for name in united.column_names if name not in last] + last)


def with_top(task: AnyTask, top: int | None) -> AnyTask:
    """The task whose ranking figures are about each entity's `top` best items."""
    if top is None:
        return task
    check_ranking(task.parts[0].target, top, False)
    return replace(task, top=int(top)) if isinstance(task, Task) else task


def outcome_of(model: Scorer, task: Task, *, ranks: bool = True, effort: float = 1.0) -> Outcome:
    """The scores beside the labels. With `ranks`, a link target's lists are ranked too.

    Where there are too many lists to rank them all, `effort` scales the size of the sample.
    """
    if len(task) and (own := model._outcome(task, effort)) is not None:
        return own
    found, target = scores(model, task), task.target
    is_link = ranks and len(target.arguments) == 2 and target.kind == "binary" and len(task) > 0
    lists = ranked_lists(model, task, found, effort) if is_link else None
    places = ranks_pair_by_pair(model, task, effort) if is_link and is_graph(task.catalog) else None
    # A user's weights have no unit, so the figures still count the rows.
    weights = (
        task.weights / task.weights.mean() if task.spec.weights and len(task) else task.weights
    )
    return Outcome(target.kind, task.labels, found, weights, lists, places)


def evaluation(model: Scorer, data: TaskSource | AnyTask, top: int | None = None) -> Metrics:
    task = with_top(task_of(model, data), top).labelled()
    if isinstance(task, JointTask):
        parts = task.parts
        return measure_together({p.target.text: outcome_of(model, p, ranks=False) for p in parts})
    return measure(*outcome_of(model, task))
