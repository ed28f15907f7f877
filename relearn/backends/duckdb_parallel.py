"""Runs small DuckDB queries side by side.

Planning a small query costs more than running it, and DuckDB plans on one thread per connection.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager
from queue import SimpleQueue

import duckdb
import pyarrow as pa


class Lanes:
    """Further connections to one database, for the length of a `with` block."""

    def __init__(self, cursors: list[duckdb.DuckDBPyConnection]) -> None:
        self._cursors = cursors
        self._idle: SimpleQueue[duckdb.DuckDBPyConnection] = SimpleQueue()
        for cursor in cursors:
            self._idle.put(cursor)
        self._threads = ThreadPoolExecutor(len(cursors))
        self._sent: deque[Future[pa.Table]] = deque()

    def __enter__(self) -> Lanes:
        return self

    def __exit__(self, *_: object) -> None:
        while unfinished := [query for query in self._sent if not (query.cancel() or query.done())]:
            self.interrupt()  # Again and again, since a query that has yet to start misses it.
            wait(unfinished, timeout=0.02)
        self._threads.shutdown()
        while self._cursors:
            self._cursors.pop().close()

    def interrupt(self) -> None:
        for cursor in self._cursors:
            cursor.interrupt()

    def results(
        self, queries: Iterable[str], waiting: Callable[[], AbstractContextManager[None]]
    ) -> Iterator[pa.Table]:
        """Each query's result, in order. The next queries are made while earlier ones run."""
        for query in queries:
            self._sent.append(self._threads.submit(self._run, query))
            if len(self._sent) > 2 * len(self._cursors):
                yield self._oldest(waiting)
        while self._sent:
            yield self._oldest(waiting)

    def _oldest(self, waiting: Callable[[], AbstractContextManager[None]]) -> pa.Table:
        with waiting():
            self._sent[0].result()
        return self._sent.popleft().result()

    def _run(self, query: str) -> pa.Table:
        cursor = self._idle.get()
        try:
            return cursor.sql(query).to_arrow_table()
        finally:
            self._idle.put(cursor)
