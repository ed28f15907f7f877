"""`relearn explain`."""

from typing import Annotated

from relearn.cli.options import AsOf, ModelName, Output, Session, Source, TaskOptions
from relearn.cli.parameters import Positional


def explain(
    source: Source,
    model: ModelName,
    task: TaskOptions,
    session: Session,
    out: Output,
    key: Annotated[
        list[str] | None, Positional(metavar="KEY...", help="The values of the example's key.")
    ] = None,
    as_of: AsOf = None,
) -> None:
    """Show the rules and rows behind one score."""
    from relearn.cli.views import answers

    with session.connect_model(source, model, task) as (database, found):
        explanation = found.explain(database, *(key or ()), as_of=as_of or database.as_of)
    out.show(explanation.as_dict(), lambda: answers.explanation(explanation))
