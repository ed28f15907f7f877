"""Keeps a large file's parsed rows on disk, so that several passes need one batch in memory."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Iterator

import pyarrow as pa


class StagedTable:
    """A file's rows, parsed but not cleaned, in a nameless temporary file."""

    def __init__(self, schema: pa.Schema) -> None:
        self.schema = schema
        self.column_names: list[str] = schema.names
        self._file = tempfile.TemporaryFile(prefix="relearn-")  # noqa: SIM115 (`drop` closes it)

    def fill(self, rows: pa.RecordBatchReader, accepts: Callable[[pa.RecordBatch], bool]) -> bool:
        """Write the rows, unless a batch is not accepted. Returns whether all were."""
        with pa.ipc.new_stream(self._file, self.schema) as writer:
            for batch in rows:
                if not accepts(batch):
                    return False
                writer.write_batch(batch)
        return True

    def batches(self) -> Iterator[pa.Table]:
        """At least one batch, if only an empty one."""
        self._file.seek(0)
        is_empty = True
        for batch in pa.ipc.open_stream(self._file):
            is_empty = False
            yield pa.Table.from_batches([batch])
        if is_empty:
            yield self.schema.empty_table()

    def drop(self) -> None:
        self._file.close()
