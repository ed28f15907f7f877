"""Builds a task on a source of tables."""

from __future__ import annotations

from collections.abc import Sequence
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
from relearn.task.link_target import link_examples, link_predicates, with_link_keys
from relearn.task.resolved import Counterpart, layout_from_json, layout_to_json
from relearn.task.spec import TaskSpec
from relearn.task.target_text import Place, parse_target, require_place
from relearn.task.task import Task
from relearn.task.time_cutoff import clock_of, timed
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
    table, label = wanted.place
    layout = with_row_key(layout, wanted.place) if label else with_link_keys(layout, table)
    wanted = parse_target(spec.target, layout)
    clock = clock_of(spec.time, layout, wanted) if spec.time else None
    hidden = [wanted.place, *(require_place(text, layout, "--exclude") for text in spec.exclude)]
    is_chosen = resolved or options.get("modes")
    views = [] if is_chosen else _report_views(layout, [*hidden, clock or wanted.place])
    hidden += [Place(layout.table(view)) for view in views]
    as_stored, own, moment = layout, wanted.place.table, None
    if clock:
        layout, name = timed(layout, own.name, clock, hidden)
        own = layout.by_name[own.name]
        moment = Place(own, own.by_name[name])
        if clock in hidden or Place(clock.table) in hidden:
            hidden.append(moment)
    recorded = derive_vocabulary(layout)
    link = [] if label else link_predicates(layout, own, recorded)
    recorded = recorded.extended(link)
    recorded = evidence.dated(recorded, layout) if moment else recorded

    source = Counterpart(catalog, layout, resolved.get("date_order"))
    source.allow_absence(wanted.place)
    if link:
        found = link_examples(source, recorded, link, options.get("negatives"), seed)
    else:
        found = column_examples(source, recorded, wanted, moment, resolved.get("labelling"))
    head_types = [argument.type for argument in found.target.arguments]
    head = Mode(found.target.head.predicate, tuple(Placeholder("+", t) for t in head_types))
    bias, usable = _language(head, options.get("modes"), recorded, layout, hidden)
    _check_readable(usable, layout, hidden)
    if clock:
        evidence.check_comparable(usable, layout, clock)

    vocabulary = source.vocabulary(recorded)
    options["resolved"] = resolved or {
        **layout_to_json(as_stored),
        "date_order": options.get("date_order"),
        "labelling": found.labelling and found.labelling.to_json(),
    }
    task = Task(
        catalog,
        replace(spec, exclude=(*spec.exclude, *views), options=options),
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
    if views:
        warnings.append(
            f"Views are not used, since they restate the tables: {evidence.some(views)}. "
            "To use one, give it foreign_keys in a task file."
        )
    if not resolved:
        warnings += (
            evidence.unseen_warnings(task) + evidence.undated_warnings(task, layout)
            if moment
            else evidence.time_warnings(usable, layout, wanted.place)
        )
        warnings += _unjoined(usable, layout, own, hidden) + leak_warnings(task)
    else:
        problems = dict.fromkeys(filter(None, map(source.problem, usable)))
        warnings += list(problems)[:5]
    return replace(task, warnings=tuple(warnings))


def _report_views(layout: Layout, needed: Sequence[Place]) -> list[str]:
    """The views of a database that declares its joins. They restate its tables, labels included."""
    if not any(key.declared for key in layout.foreign_keys):
        return []
    kept = {place.table.name for place in needed}
    kept |= {key.ref_table for key in layout.foreign_keys}
    kept |= {key.table for key in layout.foreign_keys if key.declared}
    return [str(table.name) for table in layout.tables if table.is_view and table.name not in kept]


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
    left_out = [(table.name, column) for table, column in hidden]
    for name in dict.fromkeys(predicate.table for predicate in usable):
        for column in layout.by_name[name].columns:
            if column.doubt and (name, column) not in left_out:
                raise RelearnError(column.doubt)


def _unjoined(
    usable: list[Predicate], layout: Layout, own: StoredTable, hidden: list[Place]
) -> list[str]:
    seen = {predicate.table for predicate in usable} | {place.table.name for place in hidden}
    apart = [str(table.name) for table in layout.tables if table.rows and table.name not in seen]
    if not apart:
        return []
    return [f"Not used, since no join leads there from {own.name}: {evidence.some(apart)}."]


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
