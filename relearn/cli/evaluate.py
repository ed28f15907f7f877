"""`relearn evaluate`."""

from relearn.cli.options import ModelName, Output, Session, Source, TaskOptions, TestFolds


def evaluate(
    source: Source,
    model: ModelName,
    task: TaskOptions,
    session: Session,
    out: Output,
    test: TestFolds = "",
) -> None:
    """Measure a model on the labelled examples."""
    from relearn.cli.views import results
    from relearn.evaluation.training import measured

    with session.connect_model(source, model, task) as (database, found):
        metrics = measured(found, database.held_out(found, test), "The test set")
    protocol = found._details().get("protocol")
    result = metrics.as_dict() | {"protocol": protocol}
    out.show(result, lambda: results.evaluation(found, metrics, test))
