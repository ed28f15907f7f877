"""`relearn evaluate`."""

from relearn.cli.options import (
    FoldSource,
    ModelName,
    Output,
    Session,
    Source,
    TaskOptions,
    TestFolds,
    TestFrom,
    Top,
)


def evaluate(
    source: Source,
    model: ModelName,
    task: TaskOptions,
    session: Session,
    out: Output,
    test: TestFolds = "",
    test_from: TestFrom = None,
    folds: FoldSource = None,
    top: Top = None,
) -> None:
    """Measure a model on the labelled examples."""
    from relearn.cli.views import results
    from relearn.evaluation.training import measured
    from relearn.models.scoring import with_top

    with session.connect_model(source, model, task) as (database, found):
        held_out = database.held_out(found, test, test_from=test_from, fold_source=folds)
        metrics = measured(found, with_top(held_out, top), "The test set")
    test = f"from {test_from}" if test_from else test
    protocol = found._details().get("protocol")
    result = metrics.as_dict() | {"protocol": protocol}
    out.show(result, lambda: results.evaluation(found, metrics, test))
