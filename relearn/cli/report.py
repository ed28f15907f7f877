"""`relearn report`."""

from typing import Annotated

from relearn.cli.options import (
    Output,
    Session,
    Source,
    TaskOptions,
    TestFolds,
    TestFrom,
    text_option,
)


def report(
    source: Source,
    models: Annotated[
        list[str], text_option("--model", "M", "A stored name or a file. Repeat it to compare.")
    ],
    task: TaskOptions,
    session: Session,
    out: Output,
    output: Annotated[
        str, text_option("--output", "FILE.html", "Where to write the page; else report.html.")
    ] = "report.html",
    test: TestFolds = "",
    test_from: TestFrom = None,
) -> None:
    """Write one HTML page about models: their rules, figures and joins."""
    from rich.text import Text

    from relearn.api import detached_model, names_a_file
    from relearn.report import write_report

    with session.connect_model(source, models[0], task) as (database, first):
        found = {models[0]: first}
        for name in models[1:]:
            if not names_a_file(name):
                found[name] = database.load_model(name)
            else:
                saved = detached_model(name)
                found[name] = saved or database.load_program(name, **task.as_keywords())
        write_report(output, database, found, test, test_from=test_from)
    out.show({"output": output, "models": models}, lambda: [Text(f"Wrote {output}.")])
