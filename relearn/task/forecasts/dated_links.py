"""A link table with a date, asked about as a forecast: which items will each entity have next?"""

from __future__ import annotations

from dataclasses import replace

from sqlglot import exp

from relearn.catalog.dates.roles import is_date
from relearn.catalog.layout import StoredTable
from relearn.catalog.vocabulary import derive_vocabulary
from relearn.errors import Note, RelearnError
from relearn.task.draft import Draft
from relearn.task.forecasts.examples import forecast_task
from relearn.task.question.forecast import Field
from relearn.task.question.spans import Span
from relearn.task.question.target_text import require_place
from relearn.task.targets.link import link_predicates, with_link_keys
from relearn.task.task import Task
from relearn.task.time.coverage import coverage
from relearn.task.time.moment_column import checked_time_place

_ROUND_HORIZONS = ("1h", "6h", "1d", "7d", "28d", "3mo", "1y")
_WINDOWS = 10
"""A chosen horizon fits so often into the data, which leaves moments to learn from and to test."""


def dated_link_task(draft: Draft, table: StoredTable) -> Task:
    """The task of `list(table.item)` for the link's first key. Its spec says so from then on."""
    spec, layout = draft.spec, with_link_keys(draft.stored, table)
    link, entities, _ = link_predicates(
        layout, layout.by_name[table.name], derive_vocabulary(layout)
    )
    entity, item = link.arguments
    if len(item.columns) != 1:
        raise RelearnError(
            f"With time, an item needs a key of one column, and {table.name} has "
            f"{' and '.join(item.columns)}. Join them into one in a view."
        )
    own_table = entities.table != table.name
    asked = replace(
        spec,
        target=f"list({_spelled(table, item.columns[0])})",
        entity=str(entities.table) if own_table else f"{table.name}.{entity.columns[0]}",
        time=f"{table.name}.{spec.time}" if spec.time in table.by_name else spec.time,
    )
    asked = replace(asked, horizon=spec.horizon or str(_chosen_horizon(draft, str(asked.time))))
    task = forecast_task(Draft(draft.catalog, asked))
    note = (
        f"With time, {table.name} is a forecast: --for {asked.entity} --horizon {asked.horizon} "
        f'--target "{asked.target}".{"" if spec.horizon else " --horizon sets another length."}'
    )
    return replace(task, warnings=(Note(note), *task.warnings))


def _spelled(table: StoredTable, column: str) -> str:
    parts = filter(None, (table.name.schema, table.name.name, column))
    return ".".join(exp.to_identifier(part).sql() for part in parts)


def _chosen_horizon(draft: Draft, time: str) -> Span:
    table, column = checked_time_place(require_place(time, draft.stored, "--time"))
    assert column is not None
    date, unit = Field(column.name, column.reading, column.data_type), is_date(column)
    cover = coverage(draft.catalog, table.name, date, Span(1, "d" if unit else ""))
    if cover is None:
        raise RelearnError(f"{time} holds no times. Leave out --time.")
    length = (cover.end - cover.first) / _WINDOWS
    if not unit:
        return Span(max(int(length), 1), "")
    spans = [
        s for s in map(Span.parse, _ROUND_HORIZONS) if s.unit != "h" or column.data_type != "date"
    ]
    days = length.total_seconds() / 86_400
    return max(
        (span for span in spans if span.days <= days), key=lambda s: s.days, default=spans[0]
    )
