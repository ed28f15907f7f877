"""Events that were fetched once, and which later aggregates they can serve."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np

from relearn.catalog.predicates import Predicate
from relearn.engine.expressions import Scope
from relearn.engine.windows.fetch_events import EventColumns, Request, ScanUse, request_for_test
from relearn.engine.windows.timeline import Selection, Timeline
from relearn.logic.clauses import Literal, variables_of
from relearn.logic.kinds.folds import Fold


class WindowJob(NamedTuple):
    """A measure, as the tests that its events must pass and the value that it reads of them."""

    measure: Fold
    use: ScanUse
    tests: frozenset[Literal]
    value: Request | None

    def requests(self, scope: Scope) -> Iterator[Request]:
        """The columns that it needs."""
        yield from (request_for_test(test, scope) for test in sorted(self.tests, key=repr))
        yield from [self.value] if self.value else ()


class Reading(NamedTuple):
    """Some columns of a scan's events, with the cells and the predicates that they were read by."""

    columns: EventColumns
    scope: Scope
    definitions: frozenset[Predicate]

    def serves(self, job: WindowJob, definitions: frozenset[Predicate]) -> bool:
        """Whether it has every column of a job, whose own predicates are `definitions`."""
        return (
            definitions <= self.definitions
            and all(variable in self.scope for variable in variables_of(job.tests))
            and all(request in self.columns.columns for request in job.requests(self.scope))
        )

    def selection(
        self, timeline: Timeline, tests: Collection[Literal], value: Request | None
    ) -> Selection:
        """The events that pass the tests and have the value."""
        events = self.columns
        masks = [events.passing(test, request_for_test(test, self.scope)) for test in tests]
        masks += [events.having_a_value(value)] if value else []
        passes = reduce(np.logical_and, masks) if masks else None
        return Selection(
            timeline, passes, events.columns[value] if value else None, events.lifetimes
        )


class Readings(NamedTuple):
    """The cache's entry for one scan. Each reading has its events in an order of its own."""

    held: tuple[Reading, ...] = ()

    @property
    def nbytes(self) -> int:
        return sum(reading.columns.nbytes for reading in self.held)

    def including(self, new: Reading, most_bytes: int) -> Readings:
        """With a new one first, and as many of the others as still say something and fit."""
        kept = Readings()
        for reading in (new, *self.held):
            is_covered = (
                bool(kept.held)
                and reading.definitions <= kept.held[0].definitions
                and reading.columns.columns.keys() <= kept.held[0].columns.columns.keys()
            )
            if not is_covered and kept.nbytes + reading.columns.nbytes <= most_bytes:
                kept = Readings((*kept.held, reading))
        return kept
