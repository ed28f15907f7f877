"""`relearn cv`."""

import os
from dataclasses import asdict, dataclass
from typing import Annotated, Any

from relearn.cli.options import (
    LearnerOptions,
    Output,
    Session,
    Source,
    TaskOptions,
    TimeLimit,
    Top,
    text_option,
)
from relearn.cli.parameters import Option

_MOST_WORKERS = 4
"""The usual five folds leave four to share, and each process needs memory of its own."""


@dataclass(frozen=True)
class FoldOptions:
    folds: Annotated[
        str | None,
        text_option("--folds", "K|COLUMN|FILE.csv", "Without it, the source's own folds, else 5."),
    ] = None
    group: Annotated[
        str | None, text_option("--group", "COLUMN", "Keep each of its values in one fold.")
    ] = None
    forward: Annotated[
        bool | None,
        Option(
            "--forward/--no-forward",
            help="Test each period on those before it. The default for forecasts.",
        ),
    ] = None

    def as_keywords(self) -> dict[str, Any]:
        return asdict(self)


def usual_workers(session: Session) -> int:
    return session.threads or min(os.cpu_count() or 1, _MOST_WORKERS)


def cv(
    source: Source,
    task: TaskOptions,
    method: LearnerOptions,
    session: Session,
    splitting: FoldOptions,
    out: Output,
    time_limit: TimeLimit = None,
    top: Top = None,
) -> None:
    """Cross-validate a learner."""
    from relearn.cli.views import results

    with session.connect(source, method.program) as database, database._snapshot():
        learner = method.make(database, session)
        built = database.task(**task.as_keywords(), seed=learner.seed, learner=learner)
        result = database.cross_validate(
            built,
            learner,
            **splitting.as_keywords(),
            time_limit=time_limit,
            top=top,
            workers=usual_workers(session),
        )
    out.show(result.as_dict(), lambda: results.cross_validation(result))
