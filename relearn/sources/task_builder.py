"""Turns what a caller asks of an open source into a task."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from relearn.catalog.reach import Need
from relearn.runtime import collecting_rarely, progress
from relearn.sources.catalogs import Catalogs
from relearn.task.facts.graph import graph_task, is_graph
from relearn.task.from_tables import table_task
from relearn.task.question.spans import span_text
from relearn.task.spec import TaskSpec
from relearn.task.task import AnyTask
from relearn.task.weights import weighted
from relearn.thread_pools import one_numeric_thread


class TaskBuilder:
    """`spec` writes a request down as plain data, and `build` gathers the examples for it.

    `given_options` are the reading options that the caller of `connect` named.
    """

    def __init__(self, catalogs: Catalogs, given_options: Mapping[str, Any]) -> None:
        self._catalogs = catalogs
        self._source = catalogs.source
        self._given_options = given_options

    def spec(
        self,
        target: str | None,
        time: str | None,
        exclude: str | Iterable[str],
        keep: str | Iterable[str] = (),
        **question: Any,
    ) -> TaskSpec:
        """The caller's request, laid over that of the task file if the source is one."""
        base = self._source.task_file.spec if self._source.task_file else TaskSpec()
        if isinstance(keys := question.get("entity"), list | tuple):
            question["entity"] = ",".join(keys)
        given: dict[str, Any] = {
            name: span_text(value) for name, value in question.items() if value is not None
        }
        given |= {"target": target or base.target, "time": time or base.time}
        given |= {"exclude": _joined(base.exclude, exclude), "keep": _joined(base.keep, keep)}
        return replace(base, options=self._source.options, **given)

    @one_numeric_thread()
    @collecting_rarely()
    def build(
        self, spec: TaskSpec, seed: int = 0, generative: bool = False, *, joined_only: bool = False
    ) -> AnyTask:
        """The task with its examples.

        A `generative` task with no target is about every predicate. With `joined_only`, tables
        that no key leads to are not read.
        """
        with self._source.backend.snapshot():
            catalog = self._catalogs.for_task(spec, Need.of(spec, joined_only=joined_only))
            progress("Gathering the examples")
            if catalog.declarations is None:
                task = table_task(catalog, replace(spec, weights=None, counts=None), seed=seed)
                return weighted(task, spec.weights, spec.counts)
            if is_graph(catalog):
                return graph_task(catalog, spec, seed)
            from relearn.task.facts.from_facts import fact_task

            every_predicate = generative and not spec.target
            return fact_task(catalog, spec, seed=seed, every_predicate=every_predicate)

    def rebuild(self, spec: TaskSpec) -> AnyTask:
        """The task that a model remembers. The caller's options win over the model's."""
        options = {**self._source.options, **spec.options, **self._given_options}
        return self.build(replace(spec, options=options))


def _joined(names: tuple[str, ...], more: str | Iterable[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys((*names, *((more,) if isinstance(more, str) else more))))
