"""`relearn compare`."""

from typing import Annotated

from relearn.cli.cv import FoldOptions, usual_workers
from relearn.cli.options import Output, Session, Source, TaskOptions, TimeLimit, text_option


def compare(
    source: Source,
    task: TaskOptions,
    session: Session,
    splitting: FoldOptions,
    out: Output,
    learners: Annotated[
        list[str] | None,
        text_option("--learner", "NAME[:KEY=VALUE,..]", "A learner to compare. Repeatable."),
    ] = None,
    program: Annotated[
        str | None, text_option("--program", "FILE", "Clauses for the learners that take them.")
    ] = None,
    metric: Annotated[
        str | None, text_option("--metric", "FIGURE", "What ranks them, such as auc_roc.")
    ] = None,
    time_limit: TimeLimit = None,
) -> None:
    """Cross-validate several learners on the same folds, and test each against the best."""
    from relearn.cli.views.results import comparison
    from relearn.learning.lineup import labelled_learners, task_setter

    with session.connect(source, program) as database:
        shared = session.settings | ({"program": program} if program else {})
        chosen = labelled_learners(learners or (), database.learner, shared)
        setter = task_setter(chosen)
        result = database.compare(
            database.task(**task.as_keywords(), seed=setter.seed, learner=setter),
            chosen,
            **splitting.as_keywords(),
            metric=metric,
            time_limit=time_limit,
            workers=usual_workers(session),
        )
    out.show(result.as_dict(), lambda: comparison(result))
