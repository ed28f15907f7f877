"""`relearn features`."""

from typing import Annotated

from relearn.cli.options import (
    NoFormulaGuard,
    Output,
    Session,
    Source,
    TaskOptions,
    TestFrom,
    text_option,
)
from relearn.cli.parameters import Option
from relearn.errors import RelearnError


def features(
    source: Source,
    task: TaskOptions,
    session: Session,
    out: Output,
    count: Annotated[
        int, Option("--count", metavar="N", min=1, help="How many measurements.")
    ] = 100,
    test_from: TestFrom = None,
    format: Annotated[
        str, Option("--format", metavar="FORMAT", help="table, or sql for a query.")
    ] = "table",
    dialect: Annotated[
        str | None, text_option("--dialect", "D", "For sql, as in export. Default: the source's.")
    ] = None,
    output: Annotated[
        str | None, text_option("--output", "FILE", "Write a .csv, .tsv or .parquet file, or SQL.")
    ] = None,
    no_formula_guard: NoFormulaGuard = False,
) -> None:
    """Write the best time-safe measurements, for a model of your own."""
    from relearn.cli.table_output import give_table
    from relearn.cli.terminal import print_json, print_text
    from relearn.formats.table_output import check_table_path
    from relearn.runtime import running, warn
    from relearn.textfile import write_text

    session.refuse_other_settings()
    _check_format(format, dialect)
    seed = session.seed or 0
    with running() as run, session.connect(source) as database:
        if output is not None:
            if format == "table":
                check_table_path(output)
            database.check_output(output)
        built = database.task(**task.as_keywords(), test_from=test_from, seed=seed)
        for message in built.warnings:
            warn(message)
        if format == "sql":
            text = database.features_sql(built, count, dialect, test_from=test_from, seed=seed)
        else:
            table = database.features(built, count, test_from=test_from, seed=seed)
    if format == "sql":
        if output is not None:
            write_text(output, f"{text}\n")
        if out.json:
            print_json({"format": format, "text": text, "warnings": run.warnings})
        elif output is None:
            print_text(text)
        return
    give_table(table, output, out, run.warnings, formula_guard=not no_formula_guard)


def _check_format(format: str, dialect: str | None) -> None:
    if format not in ("table", "sql"):
        raise RelearnError(f"--format is table or sql here, not {format!r}.")
    if dialect and format != "sql":
        raise RelearnError("--dialect goes with --format sql.")
