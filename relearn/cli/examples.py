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
    from relearn.cli.table_output import give_table
    from relearn.errors import Note
    from relearn.formats.table_output import check_table_path
    from relearn.runtime import running, warn
    from relearn.task.reading import reading

    session.refuse_other_settings()
    with running() as run, session.connect(source) as database:
        if output is not None:
            check_table_path(output)
            database.check_output(output)
        built = database.task(**task.as_keywords(), test_from=test_from, seed=session.seed or 0)
        for message in (*built.warnings, *map(Note, reading(built))):
            warn(message)
        table = database.examples(built, test_from=test_from, as_of=as_of)
    give_table(
        table,
        output,
        out,
        run.warnings,
        formula_guard=not no_formula_guard,
        what=f"{len(table):,} examples",
    )
