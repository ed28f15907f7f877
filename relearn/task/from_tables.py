"""Builds a task on a source of tables."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pyarrow as pa

from relearn.catalog.layout import Layout, StoredTable, TableCatalog
from relearn.catalog.modes import derive_bias
from relearn.catalog.predicates import Predicate, Vocabulary
from relearn.catalog.schema import Catalog
from relearn.catalog.vocabulary import derive_vocabulary
from relearn.errors import RelearnError
from relearn.logic.modes import Bias, Mode, Placeholder
from relearn.task import evidence
from relearn.task.column_target import column_examples, column_of, with_row_key
from relearn.task.leaks import leak_warnings
from relearn.task.link_target import link_examples, link_predicate
from relearn.task.resolved import Counterpart, layout_from_json, layout_to_json
from relearn.task.spec import TaskSpec
from relearn.task.target_text import Place, TargetText, parse_target, require_place
from relearn.task.task import Task
from relearn.task.written_modes import written_bias


def table_task(catalog: Catalog, spec: TaskSpec, *, seed: int = 0) -> Task:
    """The task's own spec records every choice made here, under `options["resolved"]`.

    Given such a spec, the same task is built on whatever rows the catalog now has.
    """
    assert isinstance(catalog, TableCatalog)
    if not spec.target:
        raise RelearnError("Say what to predict, as in --target table.column.")
    options = {**catalog.options, **spec.options}
    resolved = options.get("resolved", {})
    layout = layout_from_json(resolved) if resolved else catalog.layout
    wanted = parse_target(spec.target, layout)
    if wanted.place.column is not None:
        layout = with_row_key(layout, wanted.place)
        wanted = parse_target(spec.target, layout)
    own = wanted.place.table
    recorded = derive_vocabulary(layout)
    link = None if wanted.place.column else link_predicate(layout, own, recorded)
    recorded = recorded.extended([link] if link else [])
    moment = _moment(spec.time, layout, wanted)
    if moment and moment.column:
        dating = evidence.dating_columns(layout, moment.table, moment.column)
        recorded = evidence.dated(recorded, dating)

    source = Counterpart(catalog, layout, resolved.get("date_order"))
    if link is not None:
        found = link_examples(source, recorded, link, options.get("negatives"), seed)
    else:
        found = column_examples(source, recorded, wanted, moment, resolved.get("labelling"))
    head_types = [argument.type for argument in found.target.arguments]
    head = Mode(found.target.head.predicate, tuple(Placeholder("+", t) for t in head_types))
    hidden = [wanted.place, *(require_place(text, layout, "--exclude") for text in spec.exclude)]
    bias, usable = _language(head, options.get("modes"), recorded, layout, hidden)
    _check_readable(usable, layout, hidden)
    if moment:
        evidence.check_comparable(usable, layout, moment)

    vocabulary = source.vocabulary(recorded)
    options["resolved"] = resolved or {
        **layout_to_json(layout),
        "date_order": options.get("date_order"),
        "labelling": found.labelling and found.labelling.to_json(),
    }
    task = Task(
        catalog,
        replace(spec, options=options),
        found.target,
        vocabulary,
        tuple(vocabulary[p.signature] for p in usable if p.signature in vocabulary),
        bias,
        found.examples,
        np.arange(len(found.examples)),
        found.labels,
        found.weights,
    )
    warnings = list(found.warnings)
    if not resolved:
        warnings += (
            evidence.unseen_warnings(task) + evidence.undated_warnings(task, layout)
            if moment
            else evidence.time_warnings(usable, layout, own)
        )
        warnings += _unjoined(usable, layout, own, hidden) + leak_warnings(task)
    else:
        problems = dict.fromkeys(filter(None, map(source.problem, usable)))
        warnings += list(problems)[:5]
    return replace(task, warnings=tuple(warnings))


def _moment(time: str | None, layout: Layout, wanted: TargetText) -> Place | None:
    if not time:
        return None
    own = wanted.place.table
    if wanted.place.column is None:
        raise RelearnError(
            f"--time needs a column as the target: a pair that is not in {own.name} has no date. "
            "Make a table of candidate pairs with a moment and a label, and predict that label."
        )
    place = Place(own, own.by_name[time]) if time in own.by_name else None
    place = place or require_place(time, layout, "--time")
    if place.column is None or place.table.name != own.name:
        example = f"{own.name}.{own.dated_by or 'COLUMN'}"
        raise RelearnError(f"--time must be a column of the target's table, as in {example}.")
    return place


def _language(
    head: Mode, written: list | None, vocabulary: Vocabulary, layout: Layout, hidden: list[Place]
) -> tuple[Bias, list[Predicate]]:
    if written:
        forbidden = [predicate for predicate in vocabulary if evidence.is_hidden(predicate, hidden)]
        return written_bias(head, written, vocabulary, forbidden)
    types = [arg.type for arg in head.args if isinstance(arg, Placeholder)]
    usable = evidence.usable_predicates(vocabulary, layout, types, hidden)
    return derive_bias(head, usable, layout), usable


def _check_readable(usable: list[Predicate], layout: Layout, hidden: list[Place]) -> None:
    """Guessing at an ambiguous date, or leaving it out, would quietly give another model."""
    for name in dict.fromkeys(predicate.table for predicate in usable):
        for column in layout.by_name[name].columns:
            if column.doubt and Place(layout.by_name[name], column) not in hidden:
                raise RelearnError(column.doubt)


def _unjoined(
    usable: list[Predicate], layout: Layout, own: StoredTable, hidden: list[Place]
) -> list[str]:
    seen = {predicate.table for predicate in usable} | {place.table.name for place in hidden}
    apart = [str(table.name) for table in layout.tables if table.rows and table.name not in seen]
    if not apart:
        return []
    listed = ", ".join(apart[:8]) + (f" and {len(apart) - 8} more" if len(apart) > 8 else "")
    return [f"Not used, since no join leads there from {own.name}: {listed}."]


def example_column(task: Task, name: str) -> pa.Array:
    """A column of the target's table, such as a fold or a group, for each of a task's examples."""
    resolved = task.spec.options["resolved"]
    assert isinstance(task.catalog, TableCatalog) and task.spec.target
    layout = layout_from_json(resolved)
    wanted = parse_target(task.spec.target, layout)
    own = wanted.place.table
    text = name if name.casefold().startswith(f"{own.name}.".casefold()) else f"{own.name}.{name}"
    column = require_place(text, layout, "column").column
    assert column is not None
    if column.name in task.keys.column_names:
        return task.keys[column.name].combine_chunks()
    if wanted.place.column is None:
        keys = " or ".join(task.keys.column_names)
        raise RelearnError(f"Pairs that are not in {own.name} have no {column.name}. Use {keys}.")
    source = Counterpart(task.catalog, layout, resolved.get("date_order"))
    return column_of(source, own, column, task.keys)
