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
    from relearn.evaluation.training import beside_guess
    from relearn.models.scoring import with_top

    with session.connect_model(source, model, task) as (database, found):
        held_out = database.held_out(found, test, test_from=test_from, fold_source=folds)
        metrics, guess = beside_guess(found, with_top(held_out, top))
    test = f"from {test_from}" if test_from else test
    protocol = found._details().get("protocol")
    result = metrics.as_dict() | {"protocol": protocol}
    result["baseline"] = (
        guess and {"description": guess.description} | guess.figures["test"].as_dict()
    )
    out.show(result, lambda: results.evaluation(found, metrics, test, guess))
