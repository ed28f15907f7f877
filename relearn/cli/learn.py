"""`relearn learn`."""

from typing import Annotated, Any

from relearn.cli.options import (
    FoldSource,
    LearnerOptions,
    Output,
    Session,
    Source,
    TaskOptions,
    TestFolds,
    TestFrom,
    TimeLimit,
    Top,
    text_option,
)
from relearn.cli.parameters import Option


def learn(
    source: Source,
    task: TaskOptions,
    method: LearnerOptions,
    session: Session,
    out: Output,
    train: Annotated[str, text_option("--train", "F,..", "The source's folds to learn from.")] = "",
    test: TestFolds = "",
    test_from: TestFrom = None,
    folds: FoldSource = None,
    name: Annotated[str | None, text_option("--name", "NAME", "Store the model so.")] = None,
    output: Annotated[
        str | None, text_option("--output", "FILE", "Write the JSON model file.")
    ] = None,
    time_limit: TimeLimit = None,
    top: Top = None,
    clauses: Annotated[bool, Option("--clauses", help="Print each rule as logic too.")] = False,
) -> None:
    """Learn rules for a target."""
    with session.connect(source, method.program) as database, database._snapshot():
        learner = method.make(database, session, time_limit=time_limit)
        if name is not None:  # Before any data is read, since trying a write ends a snapshot.
            database.check_storable(name)
        asked: dict[str, Any] = task.as_keywords() | {"test_from": test_from}
        built = database.task(**asked, seed=learner.seed, learner=learner)
        held: dict[str, Any] = {
            "train": train,
            "test": test,
            "test_from": test_from,
            "folds": folds,
        }
        training = database.train(built, learner, **held, name=name, output=output, top=top)
        notes = [f"Stored as {name} in {database.store.place}."] if name else []
    notes += [f"Wrote {output}."] if output else []

    def view() -> list[Any]:
        from relearn.cli.views import parts, results  # Slow to import, and JSON needs neither.

        return [*results.training(training, clauses=clauses), parts.lines(*map(parts.text, notes))]

    out.show(training.as_dict() | {"name": name}, view)
