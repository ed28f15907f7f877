"""`relearn export`."""

from typing import Annotated, Any

from relearn.cli.options import (
    Among,
    AsOf,
    Interval,
    ModelName,
    New,
    OptionalSource,
    Output,
    Reasons,
    Session,
    TaskOptions,
    TestFolds,
    Top,
    text_option,
)
from relearn.cli.parameters import Option
from relearn.errors import RelearnError

_DIALECT_HELP = (
    "For sql and dbt: duckdb, postgres, sqlite, spark, snowflake, bigquery, clickhouse or mysql."
)


def export(
    model: ModelName,
    task: TaskOptions,
    session: Session,
    out: Output,
    source: OptionalSource = None,
    format: Annotated[
        str,
        Option(
            "--format",
            metavar="FORMAT",
            help="sql, dbt, json, lpad, problog, prolog, mln, db or dot.",
        ),
    ] = "sql",
    dialect: Annotated[str | None, text_option("--dialect", "D", _DIALECT_HELP)] = None,
    output: Annotated[str | None, text_option("--output", "FILE", "Write a file instead.")] = None,
    test: TestFolds = "",
    as_of: AsOf = None,
    reasons: Reasons = 0,
    interval: Interval = None,
    top: Top = None,
    new: New = False,
    among: Among = None,
) -> None:
    """Print a model as one SQL query or dbt model, as JSON or as a program."""
    from relearn.api import detached_model, names_a_file
    from relearn.cli.terminal import print_json, print_text
    from relearn.models.exported_sql import holds_any_table
    from relearn.sources.protection import check_output
    from relearn.textfile import write_text

    session, dbt_source = session.without("source")
    session.refuse_other_settings()
    asked: dict[str, Any] = {
        "reasons": reasons,
        "source": dbt_source,
        "top": top,
        "new": new,
        "among": among,
    }
    asked["interval"] = interval
    if output is not None:
        check_output(output, source)
    if test and format != "db":
        raise RelearnError("--test goes with --format db. Leave it out.")
    if format == "db":
        from relearn.mln.model import database_text

        if source is None:
            raise RelearnError("--format db writes a source's facts. Name the SOURCE too.")
        with session.connect_model(source, model, task) as (database, connected):
            text = database_text(connected, database.held_out(connected, test))
    elif source is not None:
        with session.connect_model(source, model, task) as (database, connected):
            # A source may be named only for the store in it.
            data = database if holds_any_table(database._source.backend, connected) else None
            if format in ("sql", "dbt"):
                as_of, asked["interval"] = as_of or database.as_of, database._interval(interval)
                asked["among"] = database._among(among)
            text = connected.export(
                format, dialect or database.dialect, as_of=as_of, data=data, **asked
            )
    elif found := detached_model(model, session.store):
        text = found.export(format, dialect or "duckdb", as_of=as_of, **asked)
    elif names_a_file(model) and format in ("lpad", "problog", "mln"):
        from relearn.inference import rewritten

        text = rewritten(model, format)
    else:
        raise RelearnError(f"{model} is not a JSON model file. Name its SOURCE too.")
    if output is not None:
        write_text(output, text.removesuffix("\n") + "\n")
    if out.json and format != "json":
        print_json({"format": format, "text": text})
    elif out.json or output is None:
        print_text(text)
