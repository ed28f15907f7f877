"""`relearn infer`."""

from contextlib import nullcontext
from typing import Annotated, Any

from relearn.cli.options import Output, Session, TimeLimit, text_option
from relearn.cli.parameters import Option, Positional

_METHOD_HELP = "auto or exact; for an MLN also mcsat, lazy-mcsat, gibbs or bp."


def infer(
    program: Annotated[
        str, Positional(metavar="PROGRAM", help="An LPAD or ProbLog .pl, or an Alchemy .mln.")
    ],
    session: Session,
    out: Output,
    data: Annotated[str | None, text_option("--data", "SOURCE", "Facts for the program.")] = None,
    query: Annotated[
        list[str] | None, text_option("--query", "Q", "An atom, or an MLN's predicate. Repeatable.")
    ] = None,
    evidence: Annotated[
        list[str] | None, text_option("--evidence", "LITERAL", "What is known. Repeatable.")
    ] = None,
    method: Annotated[str, Option("--method", metavar="NAME", help=_METHOD_HELP)] = "auto",
    map: Annotated[bool, Option("--map", help="Find the most probable state.")] = False,
    output: Annotated[
        str | None, text_option("--output", "FILE", "Also write Alchemy's result format.")
    ] = None,
    time_limit: TimeLimit = None,
) -> None:
    """Answer queries on a probabilistic program."""
    from relearn import api
    from relearn.cli.views import answers
    from relearn.runtime import running
    from relearn.textfile import write_text

    if output is not None:
        from relearn.sources.protection import check_output

        check_output(output, data)
        check_output(output, program)
    with (
        api.as_program(program) as readable,
        nullcontext() if data is None else session.connect(data, str(readable)) as database,
        running(time_limit),
    ):
        asked: dict[str, Any] = {"data": database, "method": method, "map": map, **session.settings}
        result = api.infer(readable, query or (), evidence or (), **asked)
    if output is not None:
        from relearn.formats.alchemy.writer import results_text

        write_text(output, results_text(result.probabilities, result.true))
    out.show(result.as_dict(), lambda: answers.inference(result))
