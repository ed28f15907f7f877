"""`relearn predict`."""

import sys
from typing import Annotated, Any

from relearn.cli.options import (
    Among,
    AsOf,
    Interval,
    ModelName,
    New,
    NoFormulaGuard,
    Output,
    Reasons,
    Session,
    Source,
    TaskOptions,
    TestFolds,
    Top,
    text_option,
)


def predict(
    source: Source,
    model: ModelName,
    task: TaskOptions,
    session: Session,
    out: Output,
    test: TestFolds = "",
    as_of: AsOf = None,
    output: Annotated[
        str | None, text_option("--output", "FILE", "Write a .csv, .tsv or .parquet file.")
    ] = None,
    into: Annotated[
        str | None, text_option("--into", "TABLE", "Write a table in the database, or in --store.")
    ] = None,
    top: Top = None,
    new: New = False,
    among: Among = None,
    reasons: Reasons = 0,
    interval: Interval = None,
    no_formula_guard: NoFormulaGuard = False,
) -> None:
    """Score every example, the unlabelled too."""
    from relearn.cli.terminal import print_text
    from relearn.cli.views import answers, parts
    from relearn.formats.table_output import check_table_path, csv_text, write_table_file

    notes = []
    with session.connect_model(source, model, task) as (database, found):
        asked: dict[str, Any] = {"top": top, "reasons": reasons, "new": new, "among": among}
        asked |= {"interval": database._interval(interval), "among": database._among(among)}
        if output is not None:
            check_table_path(output)
            database.check_output(output)
        if into is not None:
            count = database.predict_into(into, found, test=test, label=model, as_of=as_of, **asked)
            notes.append(f"Wrote {count:,} predictions to {into} in {database.store.place}.")
        if into is None or output is not None or out.json:
            table = found.predict(database.to_score(found, test, as_of=as_of), **asked)
    if output is not None:
        write_table_file(table, output, formula_guard=not no_formula_guard)
        notes.append(f"Wrote {len(table):,} predictions to {output}.")
    if out.json:
        out.show(answers.predictions_as_dict(table, found), list)
    elif notes or sys.stdout.isatty():
        out.show({}, lambda: map(parts.text, notes) if notes else answers.predictions(table))
    else:
        print_text(csv_text(table, formula_guard=not no_formula_guard))
