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
    from relearn.cli.table_output import give_table
    from relearn.formats.table_output import check_table_path
    from relearn.mln.propositionalization import propositionalize as flattened
    from relearn.runtime import running

    with running() as run, session.connect(source) as database:
        if output is not None:
            check_table_path(output)
            database.check_output(output)
        chosen = database.task(**task.as_keywords(), seed=session.seed or 0)
        table = flattened(chosen, **session.settings)
    give_table(table, output, out, run.warnings, formula_guard=not no_formula_guard)
