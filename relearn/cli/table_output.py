"""What the commands that give one table share: it goes to a file, as JSON, or as CSV."""

from __future__ import annotations

from collections.abc import Sequence

import pyarrow as pa

from relearn.cli.options import Output
from relearn.cli.terminal import print_text
from relearn.cli.views import parts
from relearn.formats.table_output import csv_text, write_table_file


def give_table(
    table: pa.Table,
    output: str | None,
    out: Output,
    warnings: Sequence[str],
    *,
    formula_guard: bool,
    what: str = "",
) -> None:
    """`what` says what was written, where its size alone would not."""
    result = {"columns": table.column_names, "examples": len(table), "warnings": warnings}
    if output is not None:
        write_table_file(table, output, formula_guard=formula_guard)
        what = what or f"{len(table):,} rows of {table.num_columns:,} columns"
        out.show(result, lambda: [parts.text(f"Wrote {what} to {output}.")])
    elif out.json:
        out.show(result | {"rows": [list(row.values()) for row in table.to_pylist()]}, list)
    else:
        print_text(csv_text(table, formula_guard=formula_guard))
