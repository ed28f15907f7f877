"""`relearn examples`."""

from typing import Annotated

from relearn.cli.options import (
    AsOf,
    NoFormulaGuard,
    Output,
    Session,
    Source,
    TaskOptions,
    TestFrom,
    text_option,
)


def examples(
    source: Source,
    task: TaskOptions,
    session: Session,
    out: Output,
    test_from: TestFrom = None,
    as_of: AsOf = None,
    output: Annotated[
        str | None, text_option("--output", "FILE", "Write a .csv, .tsv or .parquet file.")
    ] = None,
    no_formula_guard: NoFormulaGuard = False,
) -> None:
    """Write a task's examples: keys, as_of and label."""
    from relearn.cli.terminal import print_text
    from relearn.cli.views import parts
    from relearn.formats.table_output import check_table_path, csv_text, write_table_file
    from relearn.runtime import running, warn

    session.refuse_other_settings()
    with running() as run, session.connect(source) as database:
        if output is not None:
            check_table_path(output)
            database.check_output(output)
        built = database.task(**task.as_keywords(), test_from=test_from, seed=session.seed or 0)
        for message in built.warnings:
            warn(message)
        table = database.examples(built, test_from=test_from, as_of=as_of)
    result = {"columns": table.column_names, "examples": len(table), "warnings": run.warnings}
    if output is not None:
        write_table_file(table, output, formula_guard=not no_formula_guard)
        out.show(result, lambda: [parts.text(f"Wrote {len(table):,} examples to {output}.")])
    elif out.json:
        out.show(result | {"rows": [list(row.values()) for row in table.to_pylist()]}, list)
    else:
        print_text(csv_text(table, formula_guard=not no_formula_guard))
