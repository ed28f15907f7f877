"""`relearn propositionalize`."""

from typing import Annotated

from relearn.cli.options import NoFormulaGuard, Output, Session, Source, TaskOptions, text_option


def propositionalize(
    source: Source,
    task: TaskOptions,
    session: Session,
    out: Output,
    output: Annotated[
        str | None, text_option("--output", "FILE", "Write a .csv, .tsv or .parquet file.")
    ] = None,
    no_formula_guard: NoFormulaGuard = False,
) -> None:
    """Flatten the source into one table of true and false, with a row per example."""
    from relearn.cli.terminal import print_text
    from relearn.cli.views import parts
    from relearn.formats.table_output import check_table_path, csv_text, write_table_file
    from relearn.mln.propositionalization import propositionalize as flattened
    from relearn.runtime import running

    with running() as run, session.connect(source) as database:
        if output is not None:
            check_table_path(output)
            database.check_output(output)
        chosen = database.task(**task.as_keywords(), seed=session.seed or 0)
        table = flattened(chosen, **session.settings)
    result = {"columns": table.column_names, "examples": len(table), "warnings": run.warnings}
    if output is not None:
        write_table_file(table, output, formula_guard=not no_formula_guard)
        note = f"Wrote {len(table):,} rows of {table.num_columns:,} columns to {output}."
        out.show(result, lambda: [parts.text(note)])
    elif out.json:
        out.show(result | {"rows": [list(row.values()) for row in table.to_pylist()]}, list)
    else:
        print_text(csv_text(table, formula_guard=not no_formula_guard))
