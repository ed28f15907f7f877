"""What all tasks on tables share: what is hidden, what a search may use, and what is recorded."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from relearn.backends.base import TableName
from relearn.catalog.layout import Layout, StoredTable, TableCatalog
from relearn.catalog.modes import derive_bias
from relearn.catalog.predicates import Predicate, Vocabulary
from relearn.catalog.records import from_record, to_record
from relearn.catalog.rows import origin
from relearn.errors import Note, RelearnError
from relearn.logic.clauses import BUILTINS
from relearn.logic.modes import Bias, Mode, Placeholder, mode_from_json
from relearn.task import evidence
from relearn.task.inheritance import excluded_places, inherited_places
from relearn.task.question.target_text import Place, require_place
from relearn.task.resolved import Counterpart, layout_from_json, layout_to_json
from relearn.task.spec import Leak, TaskSpec
from relearn.task.targets.column import FoundExamples
from relearn.task.task import Task
from relearn.task.time import calendars
from relearn.task.time.dating import Dating
from relearn.task.time.determination import determining_columns
from relearn.task.time.hiding import hide_later_values
from relearn.task.time.leaks import leak_messages, numbering_columns, with_leaks
from relearn.task.time.timing import Timing

NO_JOIN = "Not used, since no join leads there"
"""How the warning about the tables that a task cannot reach begins."""
_PROBLEMS_SHOWN = 5
"""A source that lacks a whole table has a problem for each of its columns."""


class Draft:
    """A task in the making.

    Its spec will record every choice under `options["resolved"]`. Given such a spec, a draft
    repeats those choices on whatever rows the catalog now has.
    """

    def __init__(self, catalog: TableCatalog, spec: TaskSpec) -> None:
        self.catalog, self.spec = catalog, spec
        self.options = {**catalog.options, **spec.options}
        self.resolved: Mapping[str, Any] = self.options.get("resolved", {})
        self.stored = layout_from_json(self.resolved) if self.resolved else catalog.layout
        """The tables as they are stored, with the keys that the task needs."""
        self.layout = self.stored
        """The same, with the columns that are borrowed or computed for this task."""
        self.hidden: list[Place] = []
        self.timing = Timing()
        if "timing" in self.resolved:
            self.timing = from_record(Timing, self.resolved["timing"], "The model's timing")
        self.dating: Dating | None = None
        self._views: list[str] = []
        self._leaks: list[Leak] = []

    def hide(self, needed: Sequence[Place]) -> None:
        """Hide what the user excluded, and the views that are not `needed`."""
        self.hidden += excluded_places(self.spec.exclude, self.stored, self.catalog)
        self.hidden += inherited_places(self.hidden, self.stored, self.catalog)
        if not self.resolved and not self.options.get("modes"):
            self._views = _report_views(self.stored, [*self.hidden, *needed])
            self.hidden += [Place(self.stored.table(view)) for view in self._views]

    def joined_tables(self, start: TableName) -> set[TableName]:
        """The tables that keys connect with this one, but for the views that are not used."""
        groups = [{key.table, key.ref_table} for key in self.layout.foreign_keys]
        groups += [{table for table, _ in group} for group in self.layout.shared_keys]
        reached = {start}
        while new := {table for group in groups if group & reached for table in group} - reached:
            reached |= new
        return {table for table in reached if str(table) not in self._views}

    def decide_timing(self, start: TableName | None, moment: str | None = None) -> None:
        """Have `dating` decide when each row and each value becomes known, from this table on.

        Without a `start` the question is about the whole source, and so about every table.
        """
        assert self.dating is not None
        every = {name for name in self.layout.by_name if str(name) not in self._views}
        tables = self.joined_tables(start) if start else every
        self.dating.date_tables(tables, moment)
        self._leaks += hide_later_values(self.dating, tables, moment, self._kept())

    def _kept(self) -> set[str]:
        """What `--keep` names, spelled as the source spells it."""
        places = (require_place(text, self.stored, "--keep") for text in self.spec.keep)
        return {f"{t.name}.{column.name}" if column else str(t.name) for t, column in places}

    def apply_timing(self) -> None:
        """Date the layout as `dating` has just decided, or else as a model remembers."""
        self.timing = self.dating.timing if self.dating else self.timing
        self.layout = self.timing.applied(self.layout)
        left_out = {(table.name, column and column.name) for table, column in self.hidden}
        for each in self.timing.tables:
            for column in each.added:
                holder, name, _ = origin(each.table, column.name, column.reading)
                if left_out & {(holder, name), (holder, None)}:
                    self.hidden.append(Place(self.layout.by_name[each.table], column))

    def _overwritten(self) -> list[Place]:
        tables = [(self.layout.by_name[each.table], each) for each in self.timing.tables]
        return [Place(t, t.by_name[name]) for t, each in tables for name in each.overwritten]

    def source(self) -> Counterpart:
        return Counterpart(self.catalog, self.layout, self.resolved.get("date_order"))

    def task(
        self,
        source: Counterpart,
        recorded: Vocabulary,
        found: FoundExamples,
        own: StoredTable,
        **choices: Any,
    ) -> Task:
        """The finished task. `own` is the examples' table, and `choices` are recorded too."""
        target = found.target
        head = Mode(
            target.head.predicate, tuple(Placeholder("+", a.type) for a in target.arguments)
        )
        bias, usable = self._language(head, recorded)
        self._check_readable(usable)
        if target.moment:
            is_calendar = target.moment.arguments[1].data_types[0] in ("date", "timestamp")
            evidence.check_comparable(usable, self.layout, is_calendar)
        resolved = self.resolved or {
            **layout_to_json(self.stored),
            "date_order": self.options.get("date_order"),
            "labelling": found.labelling and found.labelling.to_json(),
            **({"timing": to_record(self.timing)} if self.dating else {}),
            **choices,
        }
        vocabulary = source.vocabulary(recorded)
        task = Task(
            self.catalog,
            replace(
                self.spec,
                exclude=(*self.spec.exclude, *self._views),
                keep=self.spec.keep if self.resolved else tuple(sorted(self._kept())),
                options=self.options | {"resolved": resolved},
            ),
            target,
            vocabulary,
            tuple(vocabulary[p.signature] for p in usable if p.signature in vocabulary),
            bias,
            found.examples,
            np.arange(len(found.examples)),
            found.labels,
            found.weights,
            calendars=self.timing.calendars,
        )
        if self.resolved:
            said = list(dict.fromkeys(filter(None, map(source.problem, usable))))[:_PROBLEMS_SHOWN]
            leaks = from_record(tuple[Leak, ...], resolved.get("leaks", []), "The model's leaks")
            task = with_leaks(task, leaks)
        else:
            task = self._without_leaks(task, usable)
            said = [*self._warnings(task, usable, own), *leak_messages(task)]
        return replace(task, warnings=(*found.warnings, *said))

    def _without_leaks(self, task: Task, usable: list[Predicate]) -> Task:
        used = {str(predicate.table) for predicate in usable}
        excluded = {f"{table.name}.{column.name}" for table, column in self.hidden if column}
        known = [*self._leaks, *numbering_columns(self.layout, usable)]
        known = [each for each in known if each.column.rpartition(".")[0] in used]
        task = with_leaks(task, [each for each in known if each.column not in excluded])
        return with_leaks(task, determining_columns(task))

    def _language(self, head: Mode, vocabulary: Vocabulary) -> tuple[Bias, list[Predicate]]:
        if written := self.options.get("modes"):
            forbidden = [p for p in vocabulary if evidence.is_hidden(p, self.hidden)]
            return written_bias(head, written, vocabulary, forbidden)
        types = [arg.type for arg in head.args if isinstance(arg, Placeholder)]
        if not head.args:  # The history of a whole source is that of its dated tables.
            types = [p.arguments[0].type for p in vocabulary if p.form == "row" and p.dated_by]
        usable = evidence.usable_predicates(
            vocabulary,
            self.layout,
            types,
            [*self.hidden, *self._overwritten()],
            self.timing.calendars,
        )
        return derive_bias(head, usable, self.layout), usable

    def _check_readable(self, usable: list[Predicate]) -> None:
        """Guessing at an ambiguous date, or leaving it out, would quietly give another model."""
        left_out = [(table.name, column) for table, column in self.hidden]
        for name in dict.fromkeys(predicate.table for predicate in usable):
            for column in self.layout.by_name[name].columns:
                if column.doubt and (name, column) not in left_out:
                    raise RelearnError(column.doubt)

    def _warnings(self, task: Task, usable: list[Predicate], own: StoredTable) -> list[str]:
        said: list[str] = []
        if self._views:
            views = evidence.some(self._views)
            said.append(Note(f"Views are not used unless a task file joins them: {views}."))
        used = {predicate.table for predicate in usable}
        if self.dating:
            said += self.dating.notes.messages(
                used, self.hidden, task.leaks
            ) + evidence.unseen_warnings(task)
        else:
            is_link = len(task.target.arguments) > 1
            said += evidence.time_warnings(usable, self.layout, own, is_link=is_link)
        used |= {place.table.name for place in self.hidden}
        filled = (table for table in self.layout.tables if table.rows or not table.is_read)
        if apart := [str(table.name) for table in filled if table.name not in used]:
            said.append(f"{NO_JOIN} from {own.name}: {evidence.some(apart)}.")
            said += calendars.hints(self.layout, apart) if self.dating else []
        return said


def _report_views(layout: Layout, needed: Sequence[Place]) -> list[str]:
    """The views of a database that declares its joins. They restate its tables, labels included."""
    if not any(key.declared for key in layout.foreign_keys):
        return []
    kept = {place.table.name for place in needed}
    kept |= {key.ref_table for key in layout.foreign_keys}
    kept |= {key.table for key in layout.foreign_keys if key.declared}
    return [str(table.name) for table in layout.tables if table.is_view and table.name not in kept]


def written_bias(
    head: Mode,
    written: Sequence[Mapping[str, Any]],
    vocabulary: Vocabulary,
    forbidden: Sequence[Predicate],
) -> tuple[Bias, list[Predicate]]:
    """The bias, and the predicates that it names: never the label, nor what is excluded."""
    modes = [mode_from_json(data) for data in written]
    signatures = dict.fromkeys(mode.signature for mode in modes if mode.predicate not in BUILTINS)
    named = [vocabulary[signature] for signature in signatures]
    for predicate in named:
        if predicate in forbidden:
            raise RelearnError(
                f"The task file has a mode for {predicate.name}, which is the label or is "
                "excluded. Remove that mode."
            )
    types = {arg.type for mode in modes for arg in mode.args if isinstance(arg, Placeholder)}
    wanted = [arg.type for arg in head.args if isinstance(arg, Placeholder)]
    if types.isdisjoint(wanted):
        raise RelearnError(
            f"None of the task file's modes can follow the head: give one the argument "
            f"+{wanted[0]}. relearn describe --target shows the derived modes to start from."
        )
    return Bias((head,), tuple(modes)), named
