"""Builds a task on a source of tables: for a column, for a link table, or for a forecast."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pyarrow as pa

from relearn.catalog.dates.roles import is_date
from relearn.catalog.layout import StoredTable, TableCatalog
from relearn.catalog.schema import Catalog
from relearn.catalog.vocabulary import derive_vocabulary
from relearn.errors import RelearnError
from relearn.task.draft import Draft
from relearn.task.forecasts.binding import entity_places
from relearn.task.forecasts.dated_links import dated_link_task
from relearn.task.forecasts.examples import WHOLE_SOURCE, forecast_task
from relearn.task.forecasts.rows import RowTests, own_moment_task, tested_tables, with_via_keys
from relearn.task.question.spans import Span
from relearn.task.question.target_text import (
    Place,
    TargetText,
    find_place,
    parse_target,
    require_place,
)
from relearn.task.question.text import asks_about_future, has_call
from relearn.task.resolved import Counterpart
from relearn.task.spec import Target, TaskSpec
from relearn.task.targets.column import (
    FoundExamples,
    column_examples,
    column_of,
    row_predicate,
    with_row_key,
)
from relearn.task.targets.comparison import compared_columns
from relearn.task.targets.link import link_examples, link_predicates, with_link_keys
from relearn.task.targets.unfinished import states_of, unfinished
from relearn.task.task import Task, row_numbers
from relearn.task.time.dating import Dating
from relearn.task.time.label_timing import time_labels
from relearn.task.time.moment_column import time_place_of, timed
from relearn.task.time.row_samples import SLIPS


def table_task(catalog: Catalog, spec: TaskSpec, *, seed: int = 0) -> Task:
    """The task's own spec records every choice made here, under `options["resolved"]`.

    Given such a spec, the same task is built on whatever rows the catalog now has.
    """
    assert isinstance(catalog, TableCatalog)
    if not spec.target:
        example = '"count(orders) = 0"' if spec.entity else "table.column"
        raise RelearnError(f"Say what to predict, as in --target {example}.")
    draft = Draft(catalog, spec)
    if spec.entity or draft.resolved.get(WHOLE_SOURCE):
        return forecast_task(draft)
    if _is_a_measure(draft, spec.target):
        if not (spec.time or spec.horizon):
            raise RelearnError(
                f"The target {spec.target!r} asks about the future. Say for how long, as in "
                "--horizon 28d, and of whom: --for customers, or --time orders.placed_on for each "
                "row from its own moment, or neither for one total."
            )
        return own_moment_task(draft) if spec.time else forecast_task(draft)
    table, label = place = parse_target(spec.target, draft.stored).place
    if label is None and spec.time:
        return dated_link_task(draft, table)
    _refuse_forecast_options(spec)
    keyed = with_row_key(draft.stored, place) if label else with_link_keys(draft.stored, table)
    draft.stored = draft.layout = keyed = with_via_keys(keyed, table.name, spec, with_target=False)
    wanted = parse_target(spec.target, keyed)
    time_place = time_place_of(spec.time, keyed, wanted) if spec.time else None
    return (
        _column_task(draft, wanted, time_place) if label else _link_task(draft, wanted.place, seed)
    )


def _is_a_measure(draft: Draft, target: str) -> bool:
    """Whether it is such as `count(orders) = 0`, and no name that merely has brackets."""
    may_be = asks_about_future(target) or (draft.spec.horizon and has_call(target))
    ends = range(target.find("("), len(target) + 1)
    return bool(may_be) and not any(find_place(target[:end], draft.stored) for end in ends)


def _refuse_forecast_options(spec: TaskSpec) -> None:
    for name in (name for name in ("every", "lead", "steps") if getattr(spec, name)):
        raise RelearnError(
            f"--{name} belongs to a target that measures the future, such as sum(sales.units), "
            f"and {spec.target} is there already. Leave it out."
        )
    if spec.horizon and not spec.time:
        raise RelearnError(
            "--horizon goes with --for or a measure such as count(orders), for a forecast, or with "
            "--time, for a table of labels."
        )


def _link_task(draft: Draft, place: Place, seed: int) -> Task:
    draft.hidden.append(place)
    draft.hide([])
    recorded = derive_vocabulary(draft.layout)
    link = link_predicates(draft.layout, place.table, recorded)
    source = draft.source()
    found = link_examples(
        source, recorded.extended(link), link, draft.options.get("negatives"), seed
    )
    if draft.spec.where or draft.spec.assuming:
        entities = draft.layout.by_name[link[1].table]
        key = entities.by_name[link[1].arguments[0].columns[0]] if link[1].has_repeats else None
        tests = RowTests(draft, source, recorded, Place(entities, key), None, None, [place])
        found = tests.narrowed(found)
    return draft.task(source, recorded.extended(link), found, place.table)


def _column_task(draft: Draft, wanted: TargetText, time_place: Place | None) -> Task:
    if compared := compared_columns(wanted, draft.layout):
        draft.layout, wanted = compared.layout, compared.wanted
        draft.hidden += [place for place in compared.outcomes if place != time_place]
    draft.hidden.append(wanted.place)
    outcomes = list(draft.hidden)
    draft.hide([*filter(None, [time_place]), *tested_tables(draft)])
    horizon = _horizon(draft.spec, time_place)
    moment, notes = _date(draft, wanted.place, time_place, horizon) if time_place else (None, [])
    own = draft.layout.by_name[wanted.place.table.name]
    recorded, source = derive_vocabulary(draft.layout), draft.source()
    if moment:
        recorded = draft.timing.dated(
            recorded, draft.layout, row_predicate(recorded, own).arguments[0]
        )
    # New rows have no label yet, nor the date on which it becomes known.
    later = [own.by_name[name] for pair in draft.timing.of(own.name).known_at for name in pair]
    for place in (*outcomes, *(Place(own, column) for column in later)):
        source.allow_absence(place)
    tests = None
    if draft.spec.where or draft.spec.assuming:
        tests = RowTests(draft, source, recorded, Place(own), moment, horizon, outcomes)
    labelling = draft.resolved.get("labelling")
    found = column_examples(
        source, recorded, wanted, moment, labelling, tests.choose if tests else None
    )
    if not (draft.resolved or draft.spec.assuming):
        notes += _unfinished_rows(draft, wanted.place, found.target)
    target = replace(
        found.target,
        text=compared.text if compared else found.target.text,
        horizon=horizon,
        shares_labels=draft.timing.shares_labels,
        knows_label_times=draft.timing.knows_label_times,
        of_rows=tests.question if tests else None,
    )
    found = _with_entities(found, source, Place(own), draft.timing.entity)
    if draft.timing.label_time:
        found = _with_label_times(found, source, own, draft.timing.label_time)
    found = found._replace(target=target, warnings=[*found.warnings, *notes])
    task = draft.task(source, recorded, found, own)
    return tests.checked(task) if tests else task


def _unfinished_rows(draft: Draft, label: Place, target: Target) -> list[str]:
    table, column = draft.stored.by_name[label.table.name], label.column
    if not target.positive_values or column is None or column.name not in table.by_name:
        return []
    states = states_of(draft.catalog.backend, table, column)
    if (found := unfinished(table, column, states, target.positive_values)) is None:
        return []
    return [
        f"{found.rows:,} rows of {table.name} {found.which} seem not to have ended, and count as "
        f'not {target.text}. To learn only from the others, add --assuming "{found.test}".'
    ]


def _horizon(spec: TaskSpec, time_place: Place | None) -> Span | None:
    if spec.horizon is None or time_place is None or time_place.column is None:
        return None
    horizon = Span.parse(spec.horizon, "--horizon")
    name = f"{time_place.table.name}.{time_place.column.name}"
    horizon.check_fits("--horizon", is_calendar=is_date(time_place.column), time_name=name)
    return horizon if horizon.count else Span(0, "d" if is_date(time_place.column) else "")


def _date(
    draft: Draft, label: Place, time_place: Place, horizon: Span | None
) -> tuple[Place, list[str]]:
    """Date the draft's tables. Returns the moment's column in the examples' table, and notes."""
    assert time_place.column is not None
    own, notes = label.table.name, []
    draft.layout, name = timed(draft.layout, own, time_place, draft.hidden)
    if not draft.resolved:
        is_calendar = is_date(time_place.column)
        draft.dating = Dating(draft.catalog, draft.layout, own, time_place, is_calendar=is_calendar)
        draft.decide_timing(own, name)
        notes = time_labels(draft.dating, label, name, horizon)
    draft.apply_timing()
    table = draft.layout.by_name[own]
    moment = Place(table, table.by_name[name])
    if time_place in draft.hidden or Place(time_place.table) in draft.hidden:
        draft.hidden.append(moment)
    return moment, notes


def _with_entities(
    found: FoundExamples, source: Counterpart, own: Place, entity: tuple[str, ...]
) -> FoundExamples:
    table, keys = own.table, found.examples.keys
    if not entity or any(source.match(table.name, name).problem for name in entity):
        return found
    numbers = row_numbers(column_of(source, table, table.by_name[name], keys) for name in entity)
    return found._replace(examples=replace(found.examples, entity_numbers=numbers))


def _with_label_times(
    found: FoundExamples, source: Counterpart, own: StoredTable, name: str
) -> FoundExamples:
    """Unless some labels never get their date: waiting only for the others would skew training."""
    if source.match(own.name, name).problem:
        return found
    times = column_of(source, own, own.by_name[name], found.examples.keys)
    is_undated = np.asarray(times.is_null()) & ~np.isnan(found.labels)
    if is_undated.sum() > SLIPS * np.count_nonzero(~np.isnan(found.labels)):
        return found
    times = times.cast(pa.timestamp("us"), safe=False)
    return found._replace(examples=replace(found.examples, label_times=times))


def example_rows(task: Task) -> tuple[Counterpart, Place]:
    """The source of a task on tables, and the target's place; for a measure, the entities'."""
    assert isinstance(task.catalog, TableCatalog) and task.spec.target
    draft, spec, question = Draft(task.catalog, task.spec), task.spec, task.target.question
    if question is None or not question.outcomes:
        return draft.source(), parse_target(task.spec.target, draft.stored).place
    if question.entities.are_examples:
        return draft.source(), Place(require_place(str(spec.time), draft.stored, "--time").table)
    if not spec.entity:
        raise RelearnError("One series for the whole source has no columns but as_of.")
    return draft.source(), entity_places(spec.entity, draft.stored)[0]


def example_place(task: Task, name: str) -> tuple[Counterpart, Place]:
    """A column of the examples' table, by the name that a user gave."""
    source, (own, _) = example_rows(task)
    text = name if name.casefold().startswith(f"{own.name}.".casefold()) else f"{own.name}.{name}"
    return source, require_place(text, source.layout, "column")


def example_column(task: Task, name: str) -> pa.Array:
    """A column of the target's table, such as a fold or a group, for each of a task's examples."""
    source, (own, column) = example_place(task, name)
    assert column is not None
    if column.name in task.keys.column_names:
        return task.keys[column.name].combine_chunks()
    forecast, width = task.target.forecast, len(own.primary_key)
    is_of_keys = forecast and (forecast.entities.is_column or forecast.entities.listed_from)
    if is_of_keys or len(task.target.arguments) > 1:
        keys = " or ".join(task.keys.column_names)
        whose = "The examples" if forecast else f"Pairs that are not in {own.name}"
        raise RelearnError(f"{whose} have no {column.name}. Use {keys}.")
    return column_of(source, own, column, task.keys.select(range(width)))
